"""A frontier's points: each is a way of cooperating, run over the seeds."""

import math
from collections.abc import Callable
from typing import Any, Literal, NotRequired

from typing_extensions import TypedDict

Rank = Literal["sum", "p5"]
RANKED_FIGURE: dict[Rank, Literal["delivered_mbps", "p5_mbps"]] = {
    "sum": "delivered_mbps",
    "p5": "p5_mbps",
}


class Point(TypedDict):
    """Means over the seeds. `options`, beside the source, repeat the first seed's run."""

    label: str
    algorithm: str
    power: str
    options: dict[str, Any]
    fits: bool  # under every seed
    delivered_mbps: float
    delivered_band: float  # half of the 95% interval over the seeds, or over one seed's draws
    p5_mbps: float
    needed_mbps: float
    sum_rate: float
    sum_rate_band: float  # half of the 95% interval; 0 for one seed
    p5_rate: float
    busiest_mbps: float
    delivery_mbps: float  # of the users' data, on the busiest cable
    delay_ms: float
    modelled_ms: float
    message_bytes: float
    sends_per_block: bool
    draws: int  # of the fading, under each seed
    on_front: bool
    predicted_bytes: NotRequired[int]  # when verified, of the first seed
    measured_bytes: NotRequired[int]
    measured_wire_bytes: NotRequired[int | None]
    verified_mhz: NotRequired[float]  # the carrier that daemons ran in full
    predicted_mbps: NotRequired[float]  # on its busiest cable
    measured_mbps: NotRequired[float]
    worst_cable_error: NotRequired[float]  # of the prediction, as a share of the measured load


def feasible_points(points: list[Point], deadline_ms: float | None) -> list[Point]:
    return [p for p in points if p["fits"] and p["modelled_ms"] <= (deadline_ms or math.inf)]


def merit_by(rank: Rank) -> Callable[[Point], tuple[float, ...]]:
    """Of two that deliver the same, the one that asks less of the cables is the better."""

    def merit(point: Point) -> tuple[float, ...]:
        asks = point["needed_mbps"], point["options"].get("multicast", False)
        gives = point[RANKED_FIGURE[rank]], point["delivered_mbps"]
        return *(round(figure, 6) for figure in gives), *(-figure for figure in asks)

    return merit
