"""Fills in what a frontier of release 0.2.0 lacks, so that it can be shown like a later one.

That release ranked points by their radio rate, and let no cable hold a user back.
"""

from typing import Any, cast

from orchestrator.studies.frontier_search import FrontierData

NOTE = (
    "This frontier is of release 0.2.0, in which no cable had a limit but the budget, and none "
    "held a user back. So it shows radio rates as delivered; search again to see what the cables "
    "let through."
)


def upgraded(data: Any) -> FrontierData:
    """Return a frontier with all fields of release 0.3.0. One that has them is not changed."""
    if "rank" in data:
        return cast(FrontierData, data)
    filled = data | {"rank": "sum", "cable_mbps": [], "ties": [], "own": []}
    if data["budget_mbps"] is not None:
        filled["cable_mbps"] = [data["budget_mbps"]] * 2
    filled["notes"] = [*data["notes"], NOTE]
    points = [_upgraded_point(point, data) for point in data["points"]]
    filled["points"] = sorted(points, key=lambda point: point["needed_mbps"])
    for name in ("best", "no_cooperation"):
        if data[name]:
            filled[name] = _upgraded_point(data[name], data)
    return cast(FrontierData, filled)


def _upgraded_point(point: dict[str, Any], data: Any) -> dict[str, Any]:
    bandwidth_mhz = data["spec"]["bandwidth_mhz"]
    budget_mbps = data["budget_mbps"]
    return point | {
        "power": point["options"].get("power", "stream"),
        "fits": budget_mbps is None or point["busiest_mbps"] <= budget_mbps,
        "delivered_mbps": bandwidth_mhz * point["sum_rate"],
        "delivered_band": bandwidth_mhz * point["sum_rate_band"],
        "p5_mbps": bandwidth_mhz * point["p5_rate"],
        "needed_mbps": point["busiest_mbps"] + point["delivery_mbps"],  # at most
        "delay_ms": point["modelled_ms"],
        "sends_per_block": point["busiest_mbps"] > 0,
        "draws": data["spec"].get("batch") or 1,
    }
