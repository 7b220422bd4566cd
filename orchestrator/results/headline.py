"""A result's main figures, as one flat row."""

from collections.abc import Mapping
from typing import Any

from orchestrator.results.over_time import headline_rate
from orchestrator.results.totals import Row, flatten_classes, outcome_text, scheme_of


def headline_figures(run: Mapping[str, Any]) -> tuple[Mapping[str, Any] | None, int, int]:
    """The rate, the message bytes and the rounds; with a deadline, those within it. Of many
    blocks, the rate is the mean."""
    whole = headline_rate(run)
    if not (deadline := run["deadline"]):
        return whole, run["backhaul"]["message_bytes"], len(run["rounds"])
    nothing = {"sum": 0.0, "per_user": [0.0] * run["scenario"]["users"]}
    rows = [row for row in run["rounds"] if row["block"] == run["rounds"][-1]["block"]]
    rows = [row for row in rows if row["round"] <= (deadline["round"] or 0)]
    size = deadline.get("message_bytes", sum(row["message_bytes"] for row in rows))
    return (whole or {}).get("within_deadline") or deadline["rate"] or nothing, size, len(rows)


def result_row(data: Mapping[str, Any]) -> Row:
    row = {"status": data["status"], "message": data["message"]}
    if data["status"] == "refused":
        return row
    row["outcome"] = outcome_text(data["status"], scheme_of(data))
    backhaul, near = data["backhaul"], data["within_1_percent"] or {}
    rate, deadline, (shown, size, rounds) = (
        headline_rate(data) or {},
        data["deadline"],
        headline_figures(data),
    )
    load, best = backhaul.get("load", {}), data.get("best_round")
    if deadline and shown:
        row |= {"deadline_message_bytes": size, "deadline_rounds": rounds}
        row["deadline_p5_rate"] = shown.get("p5", 0.0)
    return row | {
        "rounds": len(data["rounds"]),
        "error": data["error"],
        "throughput": data["throughput"],
        "reference_throughput": data["reference"]["throughput"],
        "power": data["spec"].get("power", "common"),
        "sum_rate": rate.get("sum"),
        "p5_rate": rate.get("p5"),
        "rate_is_estimate": bool(rate.get("estimate")),
        "deadline_sum_rate": shown["sum"] if deadline and shown else None,
        "fresh_sum_rate": rate.get("ageing", {}).get("fresh_sum"),
        "best_round": best and best["round"],
        "best_sum_rate": best and best["rate"]["sum"],
        "busiest_mbps": load.get("busiest_mbps"),
        **{k: v for k, v in (data.get("carrier") or {}).items() if k != "per_user_mbps"},
        "rounds_to_1_percent": near.get("round"),
        "message_bytes_to_1_percent": near.get("message_bytes"),
        **{
            k: v
            for k, v in flatten_classes(backhaul).items()
            if not isinstance(v, dict | list | None)
        },
        "busiest_station_bytes": backhaul["busiest_station"]["message_bytes"],
        "busiest_link_bytes": backhaul["busiest_link"]["message_bytes"],
        "user_rates": (shown or {}).get("per_user", [0.0] * data["scenario"]["users"]),
    }
