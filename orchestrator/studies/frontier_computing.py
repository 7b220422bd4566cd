"""What a frontier says of computing and energy, in sentences and as a table.

It says nothing unless computing counts, which it does under a limit or in a ranking by energy.
"""

from orchestrator.evaluation.processor_loads import processor_name
from orchestrator.figures.report import Section
from orchestrator.results.totals import format_mbps
from orchestrator.studies.frontier_points import Point
from orchestrator.studies.frontier_search import FrontierData
from orchestrator.studies.frontier_standings import (
    best_of_each_scheme,
    computing_counts,
    scheme_name,
)

TITLE = "The computing of each scheme's best"
HEADINGS = (
    "scheme",
    "busiest station (GOPS)",
    "centre (GOPS)",
    "total (GOPS)",
    "watts",
    "Mbit per joule",
)
UNKNOWN_TITLE = "Not ranked, since their computing is unknown"
UNKNOWN_LEGEND = (
    "These got their computing for free. To rank one, count all its operations, and give its "
    "contract counts_operations=True."
)


def sections(data: FrontierData) -> list[Section]:
    """Return a table of each scheme's computing, and a list of the schemes that have no count."""
    if not computing_counts(data):
        return []
    rows = []
    for point in best_of_each_scheme(data):
        gops = point["busiest_gops"], point["centre_gops"], point["total_gops"]
        energy = f"{point['watts']:,.0f}", f"{point['mbit_per_joule']:#.3g}"
        rows.append([scheme_name(point), *map(format_gops, gops), *energy])
    parts = [Section(TITLE, (list(HEADINGS), rows))]

    unknown = [
        f"{point['label']}: {format_mbps(point['delivered_mbps'])} Mbit/s"
        for point in data["computing_unknown"]
    ]
    if unknown:
        parts.append(Section(UNKNOWN_TITLE, items=unknown, paragraphs=[UNKNOWN_LEGEND]))
    return parts


def verdict_lines(data: FrontierData, best: Point) -> list[str]:
    """Return lines on the winner's total computing, and on what a centre does with the pool."""
    if not computing_counts(data):
        return []
    lines = [
        f"It computes {format_gops(best['total_gops'])} GOPS in all, and the network draws "
        f"{best['watts']:,.0f} W."
    ]
    for answer in data["rests_on"]:
        centre = answer.get("centre")
        if centre:
            lines[0] += (
                f" With {answer['change']}, {scheme_name(centre)} delivers "
                f"{format_mbps(centre['delivered_mbps'])} Mbit/s, and computes "
                f"{format_gops(centre['total_gops'])} GOPS in all."
            )
    names = [scheme_name(point) for point in data["computing_unknown"]]
    if names:
        lines.append(f"The computing of {' and '.join(names)} is unknown, so it is listed apart.")
    return lines


def fullest_processor_in_words(point: Point) -> str:
    """Return words such as `170 GOPS at station 3, which has 180`, for a point under a limit."""
    fullest = point["fullest_processor"]
    assert fullest
    return (
        f"{format_gops(fullest['gops'])} GOPS at {processor_name(fullest['at'])}, which has "
        f"{format_gops(fullest['limit_gops'])}"
    )


def format_gops(gops: float) -> str:
    """Return GOPS as a whole number, or with three digits if they are few."""
    return f"{gops:,.0f}" if gops >= 100 else f"{gops:.3g}"
