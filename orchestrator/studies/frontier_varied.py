"""A frontier for each value of one option: from what size, rate or speed on does a scheme win?

This module makes the queries, of which there is just one if no option is varied. After the search,
it puts the frontiers side by side in a table, a chart and a report.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from typing_extensions import TypedDict

from bsnode import __version__
from bsnode.errors import InputError
from bsnode.options import suggestion
from orchestrator.api.resolving import resolve_shared
from orchestrator.api.scheme_choice import parse_schemes
from orchestrator.figures.chart import Chart
from orchestrator.figures.option_labels import axis_label, is_logarithmic
from orchestrator.figures.plain_text import table_text
from orchestrator.figures.report import write_page
from orchestrator.figures.run_table import TextTable
from orchestrator.spec import Spec
from orchestrator.studies.frontier_charts import (
    NO_COOPERATION,
    RANK_LABELS,
    curve_label,
    curve_styles,
    points_by_curve,
)
from orchestrator.studies.frontier_points import (
    RANKED_FIGURE,
    Point,
    Rank,
    feasible_points,
    merit_by,
)
from orchestrator.studies.frontier_report import write_frontier_json
from orchestrator.studies.frontier_rests_on import overturning_changes
from orchestrator.studies.frontier_search import FORMAT_VERSION, FrontierData, FrontierQuery
from orchestrator.studies.frontier_standings import given_name, ranked_value, scheme_name
from orchestrator.studies.sweep_grid import values_to_vary

MAX_VALUES = 100


class VariedData(TypedDict):
    """Several frontiers, as `rzf frontier --vary ... --json` prints them."""

    format_version: int
    version: str
    vary: str  # the option's name
    values: list[Any]
    frontiers: list[FrontierData]  # one for each value


def make_queries(
    source: Any,
    options: dict[str, Any],
    vary: Mapping[str, Any],
    schemes: Any,
    seeds: int,
    verify: bool,
    rank: Rank,
) -> list[FrontierQuery]:
    """Return a query for each value of the one option in `vary`, or one query if it is empty.

    `schemes` replace the default ones. They are a list, a text with commas, or None.
    """
    added_schemes = parse_schemes(options.get("algorithm", ()))
    if isinstance(schemes, str):
        schemes = schemes.split(",")
    only_schemes = parse_schemes(schemes or ())
    if rank not in RANKED_FIGURE:
        hint = suggestion(str(rank), list(RANKED_FIGURE))
        raise InputError(f"a frontier cannot rank by {rank!r}{hint}")

    queries = []
    for case in _options_for_each_value(options, vary):
        spec, _ = resolve_shared([*added_schemes, *only_schemes], source, case)
        named_options = {*options, *vary}
        queries.append(
            FrontierQuery(spec, named_options, added_schemes, only_schemes, seeds, verify, rank)
        )
    return queries


def _options_for_each_value(
    options: dict[str, Any], vary: Mapping[str, Any]
) -> list[dict[str, Any]]:
    """Return the options with each value of the varied one, or just as they are if none varies."""
    if not vary:
        return [options]
    if len(vary) > 1:
        raise InputError("a frontier varies one option at a time; give --vary only once")
    [name] = vary
    variable_options = [option for option in Spec.model_fields if option != "algorithm"]
    if name not in variable_options:
        raise InputError(f"a frontier cannot vary {name!r}{suggestion(name, variable_options)}")
    values = values_to_vary(name, vary[name])
    if len(values) > MAX_VALUES:
        raise InputError(f"a frontier takes up to {MAX_VALUES} values of {name}; give fewer")
    return [options | {name: value} for value in values]


def join_frontiers(name: str, frontiers: list[FrontierData]) -> VariedData:
    """Return the frontiers as one answer, with the value that the option `name` has in each."""
    values = []
    for frontier in frontiers:
        # A frontier's spec is that of its runs, which have no deadline.
        value = frontier["deadline_ms"] if name == "deadline_ms" else frontier["spec"][name]
        if isinstance(value, list) and len(value) == 1:  # one value for all stations or users
            value = value[0]
        values.append(value)
    return VariedData(
        format_version=FORMAT_VERSION,
        version=__version__,
        vary=name,
        values=values,
        frontiers=frontiers,
    )


def write_varied(data: VariedData, folder: Path) -> Path:
    """Write frontier.json, the chart and the report into a folder, and return the report's path."""
    write_frontier_json(data, folder)
    options = {"vary": {data["vary"]: data["values"]}, "first": data["frontiers"][0]["spec"]}
    legend = ["A dash marks a scheme of which nothing fits."]
    return write_page(
        folder, "Frontiers", table(data), legend, [chart(data)], options, verdict(data)
    )


def as_text(data: VariedData) -> str:
    """Return the sentences and the table, for a terminal."""
    return "\n".join([*verdict(data), "", table_text(*table(data))])


def verdict(data: VariedData) -> list[str]:
    """Return a sentence on the winner for each value, and then the frontiers' notes."""
    lines = []
    notes = []
    for value, frontier in zip(data["values"], data["frontiers"], strict=True):
        lines.append(f"With {data['vary']} {_format_value(value)}, {_winner_in_words(frontier)}.")
        notes += frontier["notes"]
    return lines + list(dict.fromkeys(notes))


def _winner_in_words(frontier: FrontierData) -> str:
    best = frontier["best"]
    if not best:
        return "no point fits"
    units = {"sum": "Mbit/s", "p5": "Mbit/s to the 5% user", "energy": "Mbit per joule"}
    words = f"{best['label']} delivers {ranked_value(frontier, best)} {units[frontier['rank']]}"
    if frontier["ties"]:
        rivals = " and ".join(scheme_name(point) for point in frontier["ties"])
        words += f", in a tie with {rivals}"
    overturning = overturning_changes(frontier)
    if overturning:
        words += f"; it is overturned {overturning}"
    return words


def table(data: VariedData) -> TextTable:
    """Return what each scheme delivers at best, with a column for each value."""
    first = data["frontiers"][0]
    label = RANK_LABELS[first["rank"]]
    headings = [label[0].lower() + label[1:]]
    headings += [f"{data['vary']} {_format_value(value)}" for value in data["values"]]
    rows = []
    all_points = _all_points_by_curve(data)
    for name, points in _best_points_by_curve(data).items():
        cells = [ranked_value(first, point) if point else "-" for point in points]
        if name != NO_COOPERATION:
            name = given_name(all_points[name][0]) or name
        rows.append([name, *cells])
    return headings, rows


def chart(data: VariedData) -> Chart:
    """Return what each scheme delivers at best, against the option. If nothing fits, that is 0."""
    first = data["frontiers"][0]
    rank = first["rank"]
    bests = Chart(
        "frontier-varied", "Each scheme's best", axis_label(data["vary"]), RANK_LABELS[rank]
    )
    values = data["values"]
    order = list(range(len(values)))
    if all(type(value) in (int, float) for value in values):  # `isinstance` would let bools in
        order.sort(key=lambda index: values[index])
        x = [values[index] for index in order]
        bests.log_x = is_logarithmic(data["vary"], x)
    else:
        x = [_format_value(value) for value in values]

    curves = _best_points_by_curve(data)
    all_points = _all_points_by_curve(data)
    styles = curve_styles({name: all_points.get(name, []) for name in curves})
    for name, points in curves.items():
        delivered_mbps = [point[RANKED_FIGURE[rank]] if point else 0.0 for point in points]
        y = [delivered_mbps[index] for index in order]
        feasible = [point for point in points if point]
        label = curve_label(name, feasible or all_points.get(name, []))
        series = styles[name].series(label, x, y, markers=True, bold=name in first["own"])
        bests.series.append(series)
    return bests


def _all_points_by_curve(data: VariedData) -> dict[str, list[Point]]:
    """Return each scheme's points in all frontiers, whether they fit or not."""
    all_points: dict[str, list[Point]] = {}
    for frontier in data["frontiers"]:
        for name, points in points_by_curve(frontier).items():
            all_points.setdefault(name, []).extend(points)
    return all_points


def _best_points_by_curve(data: VariedData) -> dict[str, list[Point | None]]:
    """Return each scheme's best point for each value, or None where none is feasible."""
    frontiers = data["frontiers"]
    curves_by_value = _curves_for_each_value(frontiers)
    merit = merit_by(frontiers[0]["rank"])
    names = dict.fromkeys(name for curves in curves_by_value for name in curves)
    best_points: dict[str, list[Point | None]] = {name: [] for name in names}
    for frontier, curves in zip(frontiers, curves_by_value, strict=True):
        for name in names:
            feasible = feasible_points(curves.get(name, []), frontier["deadline_ms"])
            if frontier["best"] in feasible:  # it may deliver a little less than one that ties
                best_points[name].append(frontier["best"])
            else:
                best_points[name].append(max(feasible, key=merit, default=None))

    baseline = [frontier["no_cooperation"] for frontier in frontiers]
    if list(best_points.values()).count(baseline) > 1:  # one scheme's curve is the very same
        del best_points[NO_COOPERATION]
    return best_points


def _curves_for_each_value(frontiers: list[FrontierData]) -> list[dict[str, list[Point]]]:
    """Return each frontier's points by curve, with one more curve for `NO_COOPERATION`.

    A search among chosen schemes keeps only the best of those that send nothing per block, and
    that may be another one for each value. Such a scheme's own curve would have gaps, so it is
    left out.
    """
    all_curves = [points_by_curve(frontier) for frontier in frontiers]
    in_every_frontier = set.intersection(*(set(curves) for curves in all_curves))
    curves_by_value = []
    for frontier, curves in zip(frontiers, all_curves, strict=True):
        shown = {}
        for name, points in curves.items():
            if name in in_every_frontier or any(point["sends_per_block"] for point in points):
                shown[name] = points
        baseline = frontier["no_cooperation"]
        shown[NO_COOPERATION] = [baseline] if baseline else []
        curves_by_value.append(shown)
    return curves_by_value


def _format_value(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
