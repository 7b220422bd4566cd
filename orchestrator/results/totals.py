"""Sums over rounds, and short forms of a result for tables, lists and screens.

An argument called `data` is the result document that `schema.ResultData` describes. It may be of
an earlier release, and so lack some fields.
"""

from collections.abc import Mapping, Sequence
from typing import Any, cast

from bsnode.algorithms import Contract
from bsnode.wire.reports import COUNT_COLUMNS, FAULT_COLUMNS, TRAFFIC_CLASSES
from orchestrator.options.groups import FlatOptions
from orchestrator.options.schemes import short_name
from orchestrator.results.over_time import headline_rate
from orchestrator.results.schema import FINISHED_STATUSES, Brief, ResultData, Scheme, Totals

Row = dict[str, Any]  # a line of a table, whose columns depend on the table

_SUMMED_FIELDS = (*COUNT_COLUMNS, *FAULT_COLUMNS, "hops", "seconds", "modelled_seconds")


def sum_totals(rounds: Sequence[Totals]) -> Totals:
    """Return the sum of some rounds' counts and times. An earlier sum may be among them."""
    totals = _sum_fields(rounds, _SUMMED_FIELDS)
    totals["by_class"] = {}
    for traffic_class in TRAFFIC_CLASSES:
        counts = [row["by_class"][traffic_class] for row in rounds]
        totals["by_class"][traffic_class] = _sum_fields(counts, COUNT_COLUMNS)
    return cast(Totals, totals)


def _sum_fields(rows: Sequence[Mapping[str, Any]], names: tuple[str, ...]) -> Row:
    """Return each field's sum over the rows. One that was not measured stays None."""
    sums: Row = {}
    for name in names:
        if rows and rows[0][name] is None:
            sums[name] = None
        else:
            sums[name] = sum([row[name] for row in rows])  # a list is faster than a generator
    return sums


def flatten_classes(row: Totals) -> Row:
    """Return the row with columns such as `data_message_bytes` in place of `by_class`."""
    flat_row = {name: value for name, value in row.items() if name != "by_class"}
    for traffic_class, counts in row["by_class"].items():
        for name, count in counts.items():
            flat_row[f"{traffic_class}_{name}"] = count
    return flat_row


def block_row(block: Mapping[str, Any]) -> Row:
    """Return a block's summary as a flat row, with columns such as `mbps_3_to_core` for cables."""
    rate = block["rate"] or {}
    row = {"sum_rate": rate.get("sum"), "p5_rate": rate.get("p5"), "age_ms": block.get("age_ms")}
    for name in ("rounds", "message_bytes", "delivered_mbps"):
        if name in block:
            row[name] = block[name]
    if "answers" in block:  # of a run with radios
        row["slowest_answer_ms"] = max((answer["ms"] for answer in block["answers"]), default=None)
        row["missed_deadlines"] = block["missed_deadlines"]
        row["stale"] = " ".join(map(str, block["stale"]))
        row["measured_mbps"] = block["measured_mbps"]

    cables = block.get("cables", {})
    for name in ("message_bytes", "mbps", "data_mbps"):
        if not cables.get(name):
            continue
        for sender, receiver, value in zip(
            cables["from"], cables["to"], cables[name], strict=False
        ):
            row[f"{name}_{sender}_to_{receiver}"] = value
    return row


def source_name(spec: Mapping[str, Any]) -> str:
    """Return the name of the preset, model or file that a run's channel came from."""
    source: str = spec["preset"] or spec["model"] or spec["channel"] or spec["positions"]
    return source.rpartition("/")[2]  # without a file's folder


def format_mbps(mbps: float | None) -> str:
    """Return a rate in Mbit/s as text without its unit, such as "12.3" or "1,234"."""
    return format_figure(mbps)


def format_figure(value: float | None) -> str:
    """Return a figure with at least three digits, such as `2.61` or `3,070`, or `-` for None."""
    if value is None:
        return "-"
    if value >= 100:
        return f"{value:,.0f}"
    return f"{value:.3g}"


def has_cable_options(data: Mapping[str, Any]) -> bool:
    """Return whether the run was given any option of the cables or the carrier."""
    return FlatOptions.model_construct(**data["spec"]).speaks_of_cables


def scheme_as_stored(contract: Contract) -> Scheme:
    """Return a result's field `scheme`: what a scheme's contract declares, as plain values."""
    return Scheme(
        iterative=contract.iterative,
        aims_at_rzf=contract.target == "rzf",
        needs=sorted(contract.needs),
        pattern=contract.pattern,
        output=contract.output,
        target=contract.target,
        options={name: option.help for name, option in contract.options.items()},
        power=contract.power,
        counts_operations=contract.counts_operations,
    )


def scheme_of(data: Mapping[str, Any]) -> Scheme:
    """Return a result's field `scheme`, with whatever an earlier release left out filled in."""
    return cast(Scheme, _scheme_implied_by_name(data["spec"]) | data.get("scheme", {}))


def _scheme_implied_by_name(spec: Mapping[str, Any]) -> Scheme:
    """Return what releases 0.1.0 and 0.2.0 did not store about their built-in schemes."""
    name = spec["algorithm"]
    is_baseline = name in ("local", "mr")
    is_user_centric = name in ("cluster", "p-mmse", "p-rzf", "team", "l-mmse", "lp-mmse")
    scales_columns = spec.get("power", "common") != "common"
    if is_user_centric or (is_baseline and scales_columns):
        output = "weights"
    elif spec["precoder"]:
        output = "rows"
    else:
        output = "symbols"
    return Scheme(
        iterative=name != "central" and not is_baseline,
        aims_at_rzf=not is_baseline,
        needs=["heard", "fresh"] if name == "team" else [],
        pattern="centre" if name == "central" else "users",
        output=output,
    )


def stored_contract(data: Mapping[str, Any]) -> Contract:
    """Return the scheme's contract as far as a result keeps it, without loading the scheme."""
    scheme = scheme_of(data)
    fields = {
        "needs": scheme["needs"],
        "pattern": scheme["pattern"],
        "output": scheme["output"],
        "target": "rzf" if scheme["aims_at_rzf"] else None,
        "iterative": scheme["iterative"],
        "counts_operations": scheme.get("counts_operations", False),
    }
    return Contract.model_validate(fields)


def outcome_text(status: str, scheme: Scheme) -> str:
    """Return a run's status as screens show it.

    Only a scheme that iterates towards RZF can be said to converge, or to reach a limit on rounds.
    Any other is just "done".
    """
    iterates_towards_rzf = scheme["iterative"] and scheme["aims_at_rzf"]
    if status in FINISHED_STATUSES and not iterates_towards_rzf:
        return "done"
    return status


def brief_of_result(data: ResultData) -> Brief:
    """Return the result's line in a list of runs."""
    spec = data["spec"]
    rate = headline_rate(data)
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
        sum_rate=rate["sum"] if rate else None,
        seed=spec["seed"],
    )
