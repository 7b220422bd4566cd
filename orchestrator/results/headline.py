"""A result's main figures, for the tables and charts that give each run a single line.

The functions take the result document that `schema.ResultData` describes.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from orchestrator.results.over_time import headline_rate
from orchestrator.results.totals import Row, flatten_classes, outcome_text, scheme_of


class HeadlineFigures(NamedTuple):
    """The rate that a run achieved, and the bytes and rounds that it spent on it."""

    rate: Mapping[str, Any] | None  # has at least `sum` and `per_user`; None if there is no rate
    message_bytes: int
    rounds: int


def headline_figures(run: Mapping[str, Any]) -> HeadlineFigures:
    """Return a run's rate, message bytes and rounds. The rate of many blocks is their mean.

    If the run had a deadline, only what was achieved within it counts, and the bytes and rounds
    are those of the last block.
    """
    rate = headline_rate(run)
    deadline = run["deadline"]
    if not deadline:
        return HeadlineFigures(rate, run["backhaul"]["message_bytes"], len(run["rounds"]))

    if rate and rate.get("within_deadline"):  # the mean over many blocks
        rate_in_time = rate["within_deadline"]
    elif deadline["rate"]:
        rate_in_time = deadline["rate"]
    else:  # no round ended in time
        rate_in_time = {"sum": 0.0, "per_user": _zero_user_rates(run)}

    rounds_in_time = _rounds_within_deadline(run)
    if "message_bytes" in deadline:
        message_bytes = deadline["message_bytes"]
    else:  # a result of an earlier release
        message_bytes = sum(row["message_bytes"] for row in rounds_in_time)
    return HeadlineFigures(rate_in_time, message_bytes, len(rounds_in_time))


def result_row(data: Mapping[str, Any]) -> Row:
    """Return a run's main figures as one flat row, such as a sweep has for each of its runs.

    A run whose options were refused has only a status and a message.
    """
    row: Row = {"status": data["status"], "message": data["message"]}
    if data["status"] == "refused":
        return row
    row["outcome"] = outcome_text(data["status"], scheme_of(data))

    headline = headline_figures(data)
    deadline_sum_rate = None
    if data["deadline"] and headline.rate:
        deadline_sum_rate = headline.rate["sum"]
        row["deadline_message_bytes"] = headline.message_bytes
        row["deadline_rounds"] = headline.rounds
        row["deadline_p5_rate"] = headline.rate.get("p5", 0.0)

    rate = headline_rate(data) or {}
    best_round = data.get("best_round")
    row |= {
        "rounds": len(data["rounds"]),
        "error": data["error"],
        "throughput": data["throughput"],
        "reference_throughput": data["reference"]["throughput"],
        "power": data["spec"].get("power", "common"),
        "sum_rate": rate.get("sum"),
        "p5_rate": rate.get("p5"),
        "ber": rate.get("ber"),
        "rate_is_estimate": bool(rate.get("estimate")),
        "deadline_sum_rate": deadline_sum_rate,
        "fresh_sum_rate": rate.get("ageing", {}).get("fresh_sum"),
        "best_round": best_round["round"] if best_round else None,
        "best_sum_rate": best_round["rate"]["sum"] if best_round else None,
    }
    row |= _backhaul_columns(data)
    computing = data.get("computing") or {}
    row["operations"] = computing.get("operations")
    row["total_gops"] = computing.get("total_gops")
    row["user_rates"] = (headline.rate or {}).get("per_user", _zero_user_rates(data))
    return row


def _backhaul_columns(data: Mapping[str, Any]) -> Row:
    """Return the columns on what the run sent, and on what its cables then deliver."""
    backhaul = data["backhaul"]
    columns: Row = {"busiest_mbps": backhaul.get("load", {}).get("busiest_mbps")}

    carrier = data.get("carrier") or {}
    for name, value in carrier.items():
        if name != "per_user_mbps":
            columns[name] = value

    within_1_percent = data["within_1_percent"] or {}
    columns["rounds_to_1_percent"] = within_1_percent.get("round")
    columns["message_bytes_to_1_percent"] = within_1_percent.get("message_bytes")

    for name, value in flatten_classes(backhaul).items():
        if not isinstance(value, dict | list | None):
            columns[name] = value
    columns["busiest_station_bytes"] = backhaul["busiest_station"]["message_bytes"]
    columns["busiest_link_bytes"] = backhaul["busiest_link"]["message_bytes"]
    return columns


def _rounds_within_deadline(run: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Return the rounds of the last block that ended within the deadline."""
    rounds = run["rounds"]
    last_round_in_time = run["deadline"]["round"] or 0
    last_block_rounds = [row for row in rounds if row["block"] == rounds[-1]["block"]]
    return [row for row in last_block_rounds if row["round"] <= last_round_in_time]


def _zero_user_rates(run: Mapping[str, Any]) -> list[float]:
    users: int = run["scenario"]["users"]
    return [0.0] * users
