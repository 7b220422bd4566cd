"""Sums over rounds, and the short forms of a result."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

from bsnode.algorithms import Contract
from bsnode.wire.reports import COUNT_COLUMNS, FAULT_COLUMNS, TRAFFIC_CLASSES
from orchestrator.options.groups import FlatOptions
from orchestrator.options.schemes import short_name
from orchestrator.results.over_time import headline_rate
from orchestrator.results.schema import Brief, ResultData, Scheme, Totals

Row = dict[str, Any]  # a line of a table, whose columns depend on the table


def sum_totals(rounds: Sequence[Totals]) -> Totals:
    """Of rounds, or of earlier totals and the rounds since."""

    def added(rows: Sequence[Mapping[str, Any]], names: tuple[str, ...]) -> Row:
        return {
            name: None if rows and rows[0][name] is None else sum([row[name] for row in rows])
            for name in names
        }

    by_class = {
        c: added([row["by_class"][c] for row in rounds], COUNT_COLUMNS) for c in TRAFFIC_CLASSES
    }
    plain = added(rounds, (*COUNT_COLUMNS, *FAULT_COLUMNS, "hops", "seconds", "modelled_seconds"))
    return cast(Totals, plain | {"by_class": by_class})


def flatten_classes(row: Totals) -> Row:
    """With columns such as data_message_bytes in place of `by_class`."""
    by_class = {f"{c}_{k}": v for c, counts in row["by_class"].items() for k, v in counts.items()}
    return {name: value for name, value in row.items() if name != "by_class"} | by_class


def block_row(block: Mapping[str, Any]) -> Row:
    """A block's own figures, with columns such as mbps_3_to_core for each cable."""
    rate, cables = block["rate"] or {}, block.get("cables", {"from": [], "to": []})
    row = {"sum_rate": rate.get("sum"), "p5_rate": rate.get("p5"), "age_ms": block.get("age_ms")}
    row |= {
        name: block[name] for name in ("rounds", "message_bytes", "delivered_mbps") if name in block
    }
    for name in ("message_bytes", "mbps", "data_mbps"):
        for a, b, value in zip(cables["from"], cables["to"], cables.get(name) or (), strict=False):
            row[f"{name}_{a}_to_{b}"] = value
    return row


def source_name(spec: Mapping[str, Any]) -> str:
    source: str = spec["preset"] or spec["model"] or spec["channel"] or spec["positions"]
    return source.rpartition("/")[2]


def format_mbps(mbps: float | None) -> str:
    return "-" if mbps is None else f"{mbps:,.0f}" if mbps >= 100 else f"{mbps:.3g}"


def has_cable_options(data: Mapping[str, Any]) -> bool:
    return FlatOptions.model_construct(**data["spec"]).speaks_of_cables


def scheme_as_stored(contract: Contract) -> Scheme:
    return Scheme(
        iterative=contract.iterative,
        aims_at_rzf=contract.target == "rzf",
        needs=sorted(contract.needs),
        pattern=contract.pattern,
        output=contract.output,
        target=contract.target,
        options={name: option.help for name, option in contract.options.items()},
        power=contract.power,
    )


def scheme_of(data: Mapping[str, Any]) -> Scheme:
    """Results of releases 0.1.0 and 0.2.0 say less, and the rest follows from the name."""
    spec = data["spec"]
    name = spec["algorithm"]
    weights = name in ("cluster", "p-mmse", "p-rzf", "team", "l-mmse", "lp-mmse") or (
        name in ("local", "mr") and spec.get("power", "common") != "common"
    )
    implied = Scheme(
        iterative=name not in ("central", "local", "mr"),
        aims_at_rzf=name not in ("local", "mr"),
        needs=["heard", "fresh"] * (name == "team"),
        pattern="centre" if name == "central" else "users",
        output="weights" if weights else "rows" if spec["precoder"] else "symbols",
    )
    return cast(Scheme, implied | data.get("scheme", {}))


def stored_contract(data: Mapping[str, Any]) -> Contract:
    """Return the scheme's contract as far as a result keeps it, without loading the scheme."""
    scheme = scheme_of(data)
    fields = {
        "needs": scheme["needs"],
        "pattern": scheme["pattern"],
        "output": scheme["output"],
        "target": "rzf" if scheme["aims_at_rzf"] else None,
        "iterative": scheme["iterative"],
    }
    return Contract.model_validate(fields)


def outcome_text(status: str, scheme: Scheme) -> str:
    """For people. Only a scheme that iterates towards RZF converges, or reaches a limit."""
    converges = scheme["iterative"] and scheme["aims_at_rzf"]
    return "done" if status in ("converged", "round_limit") and not converges else status


def brief_of_result(data: ResultData) -> Brief:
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
        algorithm=short_name(spec["algorithm"]),
        routing=spec["routing"],
        codec=spec["codec"],
        rounds=len(data["rounds"]),
        message_bytes=data["backhaul"]["message_bytes"],
        outcome=outcome_text(data["status"], scheme_of(data)),
        sum_rate=rate["sum"] if (rate := headline_rate(data)) else None,
        seed=spec["seed"],
    )
