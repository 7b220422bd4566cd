"""A frontier for each value of one option: from what size, rate or speed on does a scheme win?"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from typing_extensions import TypedDict

from bsnode import __version__
from bsnode.errors import InputError
from bsnode.options import suggestion
from orchestrator.api.resolving import resolve_shared
from orchestrator.api.scheme_choice import parse_schemes
from orchestrator.figures.chart import Chart, dashes_for
from orchestrator.figures.report import write_page
from orchestrator.results.result import atomic_write, make_folder
from orchestrator.results.totals import format_mbps
from orchestrator.spec import Spec
from orchestrator.studies.frontier_charts import DELIVERED, NO_COOPERATION, curves, series_of
from orchestrator.studies.frontier_points import RANKED_FIGURE, Rank, feasible_points, merit_by
from orchestrator.studies.frontier_search import (
    FORMAT_VERSION,
    FrontierData,
    FrontierQuery,
)
from orchestrator.studies.sweep_grid import values_to_vary
from orchestrator.studies.sweep_report import axis_label

MOST_VALUES = 100
LABELS = {"sum": DELIVERED, "p5": "Delivered to the 5% user (Mbit/s)"}


class VariedData(TypedDict):
    format_version: int
    version: str
    vary: str
    values: list[Any]
    frontiers: list[FrontierData]


def make_queries(
    source: Any,
    options: dict[str, Any],
    vary: Mapping[str, Any],
    schemes: Any,
    seeds: int,
    verify: bool,
    rank: Rank,
) -> list[FrontierQuery]:
    """One, or one for each value. `schemes` is a list, or text with commas."""
    own = parse_schemes(options.get("algorithm", ()))
    only = parse_schemes(schemes.split(",") if isinstance(schemes, str) else schemes or ())
    cases = [options]
    if rank not in RANKED_FIGURE:
        raise InputError(
            f"a frontier cannot rank by {rank!r}{suggestion(str(rank), list(RANKED_FIGURE))}"
        )
    if len(vary) > 1:
        raise InputError("a frontier varies one option at a time")
    for name, values in vary.items():
        known = [option for option in Spec.model_fields if option != "algorithm"]
        if name not in known:
            raise InputError(f"a frontier cannot vary {name!r}{suggestion(name, known)}")
        if len(cases := [options | {name: v} for v in values_to_vary(name, values)]) > MOST_VALUES:
            raise InputError(f"a frontier takes up to {MOST_VALUES} values of {name}")
    specs = [resolve_shared([*own, *only], source, case)[0] for case in cases]
    return [
        FrontierQuery(spec, {*options, *vary}, own, only, seeds, verify, rank) for spec in specs
    ]


def join_frontiers(name: str, frontiers: list[FrontierData]) -> VariedData:
    values = [
        data["deadline_ms"] if name == "deadline_ms" else data["spec"][name] for data in frontiers
    ]
    values = [v[0] if isinstance(v, list) and len(v) == 1 else v for v in values]
    return VariedData(
        format_version=FORMAT_VERSION,
        version=__version__,
        vary=name,
        values=values,
        frontiers=frontiers,
    )


def _bests(data: VariedData) -> dict[str, list[Any]]:
    """Each scheme's best point for each value, or None where nothing of it fits."""
    each = [(curves(own), own["deadline_ms"]) for own in data["frontiers"]]
    merit = merit_by(data["frontiers"][0]["rank"])
    # A search among chosen schemes keeps only the best of those that send nothing per block, and
    # that may be another one for each value.
    silent = [own["no_cooperation"] for own in data["frontiers"]]
    always = set.intersection(*(set(shown) for shown, _ in each))
    for (shown, _), point in zip(each, silent, strict=True):
        for name in [name for name in shown if name not in always]:
            if not any(own["sends_per_block"] for own in shown[name]):
                del shown[name]
        shown[NO_COOPERATION] = [point] if point else []
    names = dict.fromkeys(name for shown, _ in each for name in shown)
    bests = {
        name: [
            max(feasible_points(shown.get(name, []), ms), key=merit, default=None)
            for shown, ms in each
        ]
        for name in names
    }
    if sum(points == silent for points in bests.values()) > 1:
        del bests[NO_COOPERATION]
    return bests


def table(data: VariedData) -> tuple[list[str], list[list[str]]]:
    rank = data["frontiers"][0]["rank"]
    rows = [
        [name, *(format_mbps(point and point[RANKED_FIGURE[rank]]) for point in points)]
        for name, points in _bests(data).items()
    ]
    return [
        LABELS[rank][0].lower() + LABELS[rank][1:],
        *(f"{data['vary']} {_shown(v)}" for v in data["values"]),
    ], rows


def verdict(data: VariedData) -> list[str]:
    lines = []
    for value, own in zip(data["values"], data["frontiers"], strict=True):
        words = "no point fits"
        if best := own["best"]:
            words = (
                f"{best['label']} delivers {format_mbps(best[RANKED_FIGURE[own['rank']]])} Mbit/s"
            )
            words += " to the 5% user" * (own["rank"] == "p5")
            if own["ties"]:
                words += f", in a tie with {' and '.join(p['algorithm'] for p in own['ties'])}"
        lines.append(f"With {data['vary']} {_shown(value)}, {words}.")
    return lines + list(dict.fromkeys(note for own in data["frontiers"] for note in own["notes"]))


def chart(data: VariedData) -> Chart:
    """A scheme of which nothing fits delivers 0."""
    rank = data["frontiers"][0]["rank"]
    found = Chart("frontier-varied", "Each scheme's best", axis_label(data["vary"]), LABELS[rank])
    numeric = all(type(value) in (int, float) for value in data["values"])
    x: list[Any] = data["values"] if numeric else list(map(_shown, data["values"]))
    order = sorted(range(len(x)), key=x.__getitem__) if numeric else range(len(x))
    found.log_x = numeric and 0 < 30 * min(x) < max(x)
    bests, own = _bests(data), data["frontiers"][0]["own"]
    for (name, points), dash in zip(bests.items(), dashes_for(list(bests)), strict=True):
        y = [points[i][RANKED_FIGURE[rank]] if points[i] else 0.0 for i in order]
        rules = [p["power"] for p in points if p and name != NO_COOPERATION] or ["stream"]
        found.series.append(series_of(name, rules, [x[i] for i in order], y, dash, own))
    return found


def write_varied(data: VariedData, folder: Path) -> Path:
    make_folder(folder)
    with atomic_write(folder / "frontier.json") as file:
        file.write(json.dumps(data).encode())
    about = {"vary": {data["vary"]: data["values"]}, "first": data["frontiers"][0]["spec"]}
    legend = ["A dash marks a scheme of which nothing fits the cables."]
    return write_page(folder, "Frontiers", table(data), legend, [chart(data)], about, verdict(data))


def _shown(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
