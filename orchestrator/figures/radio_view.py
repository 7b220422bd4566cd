"""What screens show of a run with radios: the times to answer, missed deadlines, and the rate.

The terminal, the dashboard and a report all use these sentences, this table and these charts.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from orchestrator.figures import run_table
from orchestrator.figures.chart import PART_COLOURS, Chart, Series, human_bytes
from orchestrator.figures.plain_text import table_text
from orchestrator.figures.run_charts import SUM_RATE_LABEL, RunData, legend_entries, run_series
from orchestrator.figures.run_table import TextTable
from orchestrator.figures.styles import Style

CHARTED_BLOCKS = 500  # the latest
MISSED_STYLE = Style(PART_COLOURS[0], "square", "solid")
HEADINGS = ("station", "port", "answers", "missed", "stale", "median ms", "99% ms", "longest ms")

NOTE_ON_MISSED = "That counts blocks which were given up early, for a newer one."


def opening(run: RunData) -> list[str]:
    """Return sentences on how the radios have been answered, and on what that has cost."""
    radios = run["radios"]
    times = radios["answer_ms"]
    if not radios["blocks"] or not times:
        return ["No radio has given a block yet."]
    backhaul = run["backhaul"]
    bytes_per_block = backhaul["message_bytes"] / radios["blocks"]
    sentences = [
        f"In {radios['blocks']:,} blocks, radios were answered after {times['p50']:.3g} ms at the "
        f"median, and 99% within {times['p99']:.3g} ms. {radios['missed_deadlines']:,} of "
        f"{radios['answers']:,} answers missed the deadline of {run['spec']['deadline_ms']:g} ms.",
        NOTE_ON_MISSED if radios["missed_deadlines"] else "",
        run_table.rate_line(run),
        f"The stations sent each other {human_bytes(bytes_per_block)} a block.",
    ]
    return [sentence for sentence in sentences if sentence]


def table(run: RunData) -> TextTable:
    """Return a row for each station."""
    rows = []
    for station in run["radios"]["stations"]:
        counts = station["answers"], station["missed_deadlines"], station["stale_blocks"]
        times = ["-"] * 3
        if station["answer_ms"]:
            times = [f"{station['answer_ms'][name]:.1f}" for name in ("p50", "p99", "max")]
        rows.append(
            [str(station["station"]), station["url"], *(f"{count:,}" for count in counts), *times]
        )
    return list(HEADINGS), rows


def remarks(run: RunData) -> list[str]:
    """Return the run's message, its warnings and its notes."""
    lines = [run["message"], *run["warnings"], *run["notes"]]
    if run["over_time"] and run["over_time"]["estimate"]:
        lines.append(f"The rate is an estimate: {run['over_time']['estimate']}.")
    return [line for line in lines if line]


def as_text(run: RunData) -> str:
    """Return the sentences and the table, for a terminal."""
    lines = [*opening(run), run_table.scenario_line(run), "", table_text(*table(run))]
    return "\n".join(lines + remarks(run))


def charts(run: RunData) -> list[Chart]:
    """Return the times to answer and the rate, over the latest blocks."""
    blocks = run["blocks"][-CHARTED_BLOCKS:]
    [(_, scheme, style)] = legend_entries([run])

    times = Chart("answer_times", "The slowest answer of each block", "Block", "Time (ms)")
    times.level = ("deadline", run["spec"]["deadline_ms"])
    answered = [block for block in blocks if block["answers"]]
    missed = [block for block in answered if block["missed_deadlines"]]
    if answered:
        times.series.append(_series(scheme, answered, _slowest_ms(answered), style))
    if missed:
        series = _series("missed", missed, _slowest_ms(missed), MISSED_STYLE)
        series.joined = False
        series.markers = True
        times.series.append(series)

    rates = Chart("answered_rates", "Sum rate of what was answered", "Block", SUM_RATE_LABEL)
    scored = [block for block in blocks if block["rate"]]
    if scored:
        sums = [block["rate"]["sum"] for block in scored]
        rates.series.append(_series(scheme, scored, sums, style))
    return [times, rates]


def _slowest_ms(blocks: Sequence[Mapping[str, Any]]) -> list[float | None]:
    return [max(answer["ms"] for answer in block["answers"]) for block in blocks]


def _series(
    label: str, blocks: Sequence[Mapping[str, Any]], values: list[float | None], style: Style
) -> Series:
    numbers = [block["block"] for block in blocks]
    return run_series(label, style, numbers, values)
