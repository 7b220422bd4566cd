"""Where each scheme stands in a frontier: its best point, its short name, and what limits it.

A point is a scheme with certain options. The sentences, the tables and the bars all take their
points from here, so that they agree.
"""

from collections.abc import Mapping
from typing import Any

from orchestrator.results.totals import format_mbps
from orchestrator.studies.frontier_points import (
    RANKED_FIGURE,
    Point,
    feasible_points,
    is_feasible,
    is_on_statistics,
    meets_deadline,
    merit_by,
    processor_share,
)
from orchestrator.studies.frontier_search import FrontierData

PAPER_NAMES = {"bp": "BP", "amp": "AMP", "ccoi": "CCoI-aided AMP"}
HELD_BACK_BELOW = 0.995  # a point that delivers less of its radio rate is limited by the cables
# So is one that takes this share of a cable. The search has given up radio rate to make it fit.
NEARLY_FULL = 0.75
# The same for a processor. One step along a searched option often doubles the work.
NEARLY_FULL_PROCESSOR = 0.5


def best_of_each_scheme(data: FrontierData) -> list[Point]:
    """Return one point for each scheme: the winner, and then the others from the best down.

    The winner may deliver a little less than a point that ties with it, even of its own scheme.
    A scheme with no feasible point gets the one that asks least of processors and then of cables.
    """
    merit = merit_by(data["rank"])

    def weight(point: Point) -> tuple[float, float]:
        return max(processor_share(point), 1), point["busiest_mbps"]

    heaviest_first = sorted(data["points"], key=weight, reverse=True)
    worst_first = sorted(feasible_points(data["points"], data["deadline_ms"]), key=merit)
    candidates = [*heaviest_first, *worst_first, *data["ties"]]
    if data["best"]:
        candidates.append(data["best"])
    by_scheme = {}
    for point in candidates:  # a later point replaces an earlier
        by_scheme[point["algorithm"], is_on_statistics(point)] = point

    def standing(point: Point) -> tuple[bool, bool, tuple[float, ...]]:
        return point == data["best"], is_feasible(point, data["deadline_ms"]), merit(point)

    return sorted(by_scheme.values(), key=standing, reverse=True)


def scheme_name(point: Mapping[str, Any]) -> str:
    """Return the short name of a point's scheme, or of the winner of a `ChangedAnswer`."""
    name = given_name(point)
    if name:
        return name
    algorithm: str = point["algorithm"]
    name = PAPER_NAMES.get(algorithm, algorithm)
    if point["options"].get("covariances") == "statistics":
        return f"{name} on statistics"
    return name


def given_name(point: Mapping[str, Any]) -> str | None:
    """Return the `name=` of a point's scheme. A name for the whole frontier does not count."""
    if " name=" not in point["algorithm"]:
        return None
    name: str | None = point["options"].get("name")
    return name


def limit_of(data: FrontierData, point: Point) -> str:
    """Return what limits a point, in a word or two."""
    if not point["fits"]:
        return "does not fit"
    if not meets_deadline(point, data["deadline_ms"]):
        return "too late"
    if is_held_back(data, point):
        return "the cables"
    if nearly_fills_a_processor(point):
        return "a processor"
    if nearly_fills_a_cable(data, point):
        return "the cables"
    return "the radio"


def ranked_value(data: FrontierData, point: Point) -> str:
    """Return the figure that a point is ranked by, as text with no unit."""
    value = point[RANKED_FIGURE[data["rank"]]]
    if data["rank"] == "energy":
        return f"{value:#.3g}"
    return format_mbps(value)


def computing_counts(data: FrontierData) -> bool:
    """Return whether the frontier was found under a limit of computing, or ranked by energy."""
    spec = data["spec"]
    return bool(spec.get("gops") or spec.get("centre_gops") or data["rank"] == "energy")


def nearly_fills_a_processor(point: Point) -> bool:
    """Return whether a point takes so much of a processor that it had to spare it."""
    return processor_share(point) >= NEARLY_FULL_PROCESSOR


def radio_mbps(data: FrontierData, point: Point) -> float:
    """Return what a point would deliver if no cable held its users back."""
    bandwidth_mhz: float = data["spec"]["bandwidth_mhz"]
    return bandwidth_mhz * point["sum_rate"]


def nearly_fills_a_cable(data: FrontierData, point: Point) -> bool:
    """Return whether a point needs most of a cable, even if its busiest is the fastest."""
    cable_mbps = data["cable_mbps"]
    return bool(cable_mbps) and point["needed_mbps"] >= NEARLY_FULL * max(cable_mbps)


def is_held_back(data: FrontierData, point: Point) -> bool:
    """Return whether full cables keep a point's users from their radio rates."""
    return point["delivered_mbps"] < HELD_BACK_BELOW * radio_mbps(data, point)
