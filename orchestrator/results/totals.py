"""Sums over rounds, and the short forms of a result."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

from bsnode.wire.reports import CLASSES, COUNTS, FAULTS
from orchestrator.results.schema import Brief, ResultData, Totals

Row = dict[str, Any]  # a line of a table, whose columns depend on the table


def totals(rounds: Sequence[Totals]) -> Totals:
    """Of rounds, or of earlier totals and the rounds since."""

    def added(rows: Sequence[Mapping[str, Any]], names: tuple[str, ...]) -> Row:
        return {
            name: None if rows and rows[0][name] is None else sum([row[name] for row in rows])
            for name in names
        }

    by_class = {c: added([row["by_class"][c] for row in rounds], COUNTS) for c in CLASSES}
    plain = added(rounds, (*COUNTS, *FAULTS, "hops", "seconds", "modelled_seconds"))
    return cast(Totals, plain | {"by_class": by_class})


def flattened(row: Totals) -> Row:
    """With columns such as data_message_bytes in place of `by_class`."""
    by_class = {f"{c}_{k}": v for c, counts in row["by_class"].items() for k, v in counts.items()}
    return {name: value for name, value in row.items() if name != "by_class"} | by_class


def source_name(spec: Mapping[str, Any]) -> str:
    source: str = spec["preset"] or spec["model"] or spec["channel"] or spec["positions"]
    return source.rpartition("/")[2]


def brief(data: ResultData) -> Brief:
    spec = data["spec"]
    return Brief(
        id=data["id"],
        name=data["name"],
        created=data["created"],
        status=data["status"],
        message=data["message"],
        error=data["error"],
        throughput=data["throughput"],
        source=source_name(spec),
        algorithm=spec["algorithm"],
        routing=spec["routing"],
        codec=spec["codec"],
        rounds=len(data["rounds"]),
        message_bytes=data["backhaul"]["message_bytes"],
    )
