"""The points of a frontier, and which of two is the better.

A point is one way of cooperating: a scheme with certain options, stopped after a certain round.
It says what the users get over the whole carrier, and what that asks of cables and processors.
"""

import math
from collections.abc import Callable
from typing import Any, Literal, NotRequired

from typing_extensions import TypedDict

from orchestrator.results.schema import FullestProcessor

# What points are ranked by: what all users get together, what the 5% user gets, or what all get for
# each joule that the network draws.
Rank = Literal["sum", "p5", "energy"]
RANKED_FIGURE: dict[Rank, Literal["delivered_mbps", "p5_mbps", "mbit_per_joule"]] = {
    "sum": "delivered_mbps",
    "p5": "p5_mbps",
    "energy": "mbit_per_joule",
}


class Point(TypedDict):
    """One way of cooperating, with its figures as means over the seeds."""

    label: str  # the scheme and its searched options, in words
    algorithm: str  # the scheme's label, which all its points share
    power: str  # the power rule
    options: dict[str, Any]  # with the frontier's source, they repeat the first seed's run
    fits: bool  # whether its messages fit the cables, and its work the processors, under every seed
    delivered_mbps: float  # what all users get, once full cables have held them back
    delivered_band: float  # half of the 95% interval over the seeds, or over one seed's draws
    p5_mbps: float  # what the 5% user gets
    needed_mbps: float  # the busiest cable's load, with the users' data, if none were held back
    sum_rate: float  # the radio's rate in bit/s/Hz, whatever the cables can carry
    sum_rate_band: float  # half of the 95% interval; 0 for one seed
    p5_rate: float
    busiest_mbps: float  # the highest load of messages on a cable
    delivery_mbps: float  # the highest load of the users' data on a cable
    delay_ms: float  # from measuring the CSI until the last precoder is ready
    modelled_ms: float  # until it could transmit, with any exchange of statistics
    message_bytes: float
    sends_per_block: bool  # false if it exchanges nothing, or statistics alone
    draws: int  # of the fading, under each seed
    on_front: bool  # whether no other point has more radio rate at no more `needed_mbps`
    # Only a point whose operations were all counted has the next six.
    busiest_gops: NotRequired[float]  # at the station that computes most
    centre_gops: NotRequired[float]
    total_gops: NotRequired[float]
    fullest_processor: NotRequired[FullestProcessor | None]  # under any seed; None with no limit
    watts: NotRequired[float]
    mbit_per_joule: NotRequired[float]
    # Only a point that was verified on daemons has the rest. They are of its first seed.
    predicted_bytes: NotRequired[int]
    measured_bytes: NotRequired[int]
    measured_wire_bytes: NotRequired[int | None]
    verified_mhz: NotRequired[float]  # the carrier that daemons ran in full
    predicted_mbps: NotRequired[float]  # on its busiest cable
    measured_mbps: NotRequired[float]
    worst_cable_error: NotRequired[float]  # of the prediction, as a share of the measured load


class ChangedAnswer(TypedDict):
    """A frontier's answer after one assumption has been changed."""

    change: str  # in words that can follow "with", such as "twice the speed"
    best: str | None  # the winner's label, or None if nothing fits
    algorithm: str | None  # its scheme, as a point names it
    options: dict[str, Any] | None  # they repeat its run, with the change
    delivered_mbps: float
    # Its lead over the best point that sends nothing per block, as a share of that: 1 is twice as
    # much. It is None if there is no such point.
    gain: float | None
    overturns: bool  # another scheme wins, and the frontier's own winner does not tie with it
    halves_gain: bool  # less than half of the frontier's own gain is left
    centre: NotRequired[Point | None]  # if computing was pooled: the best point with a centre


def processor_share(point: Point) -> float:
    """Return the largest share of a processor that a point takes, which is 0 with no limit."""
    fullest = point.get("fullest_processor")
    if not fullest:
        return 0.0
    return fullest["gops"] / fullest["limit_gops"]


def meets_deadline(point: Point, deadline_ms: float | None) -> bool:
    return point["modelled_ms"] <= (deadline_ms or math.inf)


def is_feasible(point: Point, deadline_ms: float | None) -> bool:
    """Return whether a point fits and meets the deadline, so that it can win."""
    return point["fits"] and meets_deadline(point, deadline_ms)


def feasible_points(points: list[Point], deadline_ms: float | None) -> list[Point]:
    return [point for point in points if is_feasible(point, deadline_ms)]


def silent_points(points: list[Point]) -> list[Point]:
    """Return the points that send nothing per block. They may still exchange statistics."""
    return [point for point in points if not point["sends_per_block"]]


def is_on_statistics(point: Point) -> bool:
    """Return whether a point's scheme was told to share channel statistics in place of CSI."""
    return point["options"].get("covariances") == "statistics"


def merit_by(rank: Rank) -> Callable[[Point], tuple[float, ...]]:
    """Return a key for sorting points, under which the best point is the greatest.

    Of two points that deliver the same, the one that asks less of the cables is the better.
    """

    def merit(point: Point) -> tuple[float, ...]:
        return (
            round(point[RANKED_FIGURE[rank]], 6),
            round(point["delivered_mbps"], 6),
            -point["needed_mbps"],
            not point["options"].get("multicast", False),
        )

    return merit
