"""Runs side by side in a table, and the sentences that go with it.

The terminal, the report, the notebook and the dashboard all show these texts. Every function takes
runs as the data of their results (see docs/results.md). A result may come from an earlier release,
so fields that were added later are read with `get`.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from orchestrator.evaluation.loads import OVERLOAD_WARNING_START
from orchestrator.evaluation.processor_loads import BUSY_PROCESSOR_WARNING_START, processor_name
from orchestrator.evaluation.remarks import CARRIER_WARNING_START
from orchestrator.figures.chart import human_bytes, human_count
from orchestrator.figures.plain_text import table_text
from orchestrator.figures.run_charts import RunData, power_rule_of, run_labels
from orchestrator.results.headline import headline_figures
from orchestrator.results.over_time import headline_rate
from orchestrator.results.totals import (
    format_figure,
    format_mbps,
    has_cable_options,
    outcome_text,
    scheme_of,
)

TextTable = tuple[list[str], list[list[str]]]  # the headings, and the rows
RateData = Mapping[str, Any]  # a result's `rate`, or its mean over the blocks


class _TableLayout(NamedTuple):
    """What all rows of a comparison must agree on, since it decides columns and headings."""

    many_blocks: bool  # whether any run has several blocks
    has_deadline: bool  # whether the first run has one
    differing_sizes: list[str]  # those of `batch` and `symbols` in which the runs differ
    bandwidths_differ: bool

    def scope(self, words: str) -> str:
        """Return the end of a heading that says which blocks it covers, if there are several."""
        return f", {words}" if self.many_blocks else ""


def comparison_table(runs: Sequence[RunData]) -> TextTable:
    """Return the headings, and a row for each run. A column with nothing in it is left out."""
    differing_sizes = []
    for size in ("batch", "symbols"):
        if len({run["scenario"][size] for run in runs}) > 1:
            differing_sizes.append(size)
    bandwidths = {f"{run['spec'].get('bandwidth_mhz', 20):g}" for run in runs}
    layout = _TableLayout(
        many_blocks=any(len(run["blocks"]) > 1 for run in runs),
        has_deadline=bool(runs[0]["deadline"]),
        differing_sizes=differing_sizes,
        bandwidths_differ=len(bandwidths) > 1,
    )

    rows = []
    for label, run in zip(run_labels(runs), runs, strict=True):
        row = {"run": label}
        row |= _option_cells(run, layout)
        row |= _rate_cells(run, layout)
        row |= _convergence_cells(run, layout)
        row |= _traffic_cells(run, layout)
        row |= _computing_cells(run, layout)
        row |= _time_cells(run, layout)
        rows.append(row)
    headings = [heading for heading in rows[0] if any(row[heading] != "-" for row in rows)]
    return headings, [[row[heading] for heading in headings] for row in rows]


def comparison_text(runs: Sequence[RunData]) -> str:
    """Return these runs' table as text, between their network's sizes and their remarks."""
    table = table_text(*comparison_table(runs))
    return "\n".join([scenario_line(runs[0]), "", table, *legend(runs), *remarks(runs)])


def _shows_load(run: RunData) -> bool:
    """Return whether a run's Mbit/s are shown. They cover all rounds, also any past a deadline."""
    return has_cable_options(run) and not run["deadline"]


def _option_cells(run: RunData, layout: _TableLayout) -> dict[str, str]:
    cells = {"power": power_rule_of(run)}
    for size in layout.differing_sizes:
        cells[size] = str(run["scenario"][size])
    if layout.many_blocks:
        cells["blocks"] = str(len(run["blocks"]))
    cells["MHz"] = "-"
    if layout.bandwidths_differ and _shows_load(run):
        cells["MHz"] = f"{run['spec']['bandwidth_mhz']:g}"
    return cells


def _rate_cells(run: RunData, layout: _TableLayout) -> dict[str, str]:
    """Return the cells that say what the users get, by their headings."""
    rate, _, _ = headline_figures(run)
    sum_rate, p5_rate = format_rates(rate)
    age_ms, fresh_sum_rate = _ageing(rate)
    carrier = run.get("carrier") or {}
    best = run.get("best_round")
    mean = layout.scope("mean")
    return {
        f"delivered{mean} (Mbit/s)": format_mbps(carrier.get("delivered_mbps")),
        f"sum rate{mean}": sum_rate,
        "5% user": p5_rate,
        "if fresh": format_or_dash(fresh_sum_rate, ".1f"),
        "age (ms)": format_or_dash(age_ms, ".3g"),
        "best round": f"{best['round']}: {best['rate']['sum']:.1f}" if best else "-",
    }


def _convergence_cells(run: RunData, layout: _TableLayout) -> dict[str, str]:
    """Return the cells that say how the run ended and how near RZF it came, by their headings."""
    _, _, rounds = headline_figures(run)
    carrier = run.get("carrier") or {}
    if run["deadline"] and not rounds:
        status = "too late"
    elif not carrier.get("fits", True):
        status = "does not fit"
    else:
        status = outcome_of(run)

    error = None
    within_1_percent: Mapping[str, Any] = {}
    if scheme_of(run)["aims_at_rzf"]:
        if run["deadline"]:
            error = run["deadline"]["error"]
        else:
            error = run["error"]
            within_1_percent = run["within_1_percent"] or {}

    last_block = layout.scope("last block")
    counted_blocks = last_block if layout.has_deadline else layout.scope("all blocks")
    return {
        "status": status,
        f"rounds{counted_blocks}": str(rounds),
        f"error{last_block}": format_or_dash(error, ".0e"),
        f"rounds to 1%{last_block}": format_or_dash(within_1_percent.get("round"), "d"),
        f"bytes to 1%{last_block}": human_bytes(within_1_percent.get("message_bytes")),
    }


def _traffic_cells(run: RunData, layout: _TableLayout) -> dict[str, str]:
    """Return the cells of bytes and of load, by their headings."""
    _, message_bytes, _ = headline_figures(run)
    backhaul = run["backhaul"]
    carrier = run.get("carrier") or {}
    busiest_mbps = None
    measured_mbps = None
    if _shows_load(run):
        busiest_mbps = backhaul.get("load", {}).get("busiest_mbps")
        measured_mbps = busiest_measured_cable(run).get("measured_mbps")

    bytes_heading = "bytes in all"
    if layout.has_deadline:
        bytes_heading = "bytes in time" + layout.scope("last block")
    station_heading = "busiest station"
    if layout.many_blocks or layout.has_deadline:
        station_heading += ", whole run"
    return {
        bytes_heading: human_bytes(message_bytes),
        station_heading: human_bytes(backhaul["busiest_station"]["message_bytes"]),
        "busiest cable (Mbit/s)": format_mbps(busiest_mbps),
        "with users' data (Mbit/s)": format_mbps(carrier.get("needed_mbps")),
        "measured (Mbit/s)": format_mbps(measured_mbps),
    }


def busiest_measured_cable(run: RunData) -> Mapping[str, Any]:
    """Return the direction of a cable with the highest measured load, or {} if none has one."""
    cables = [cable for cable in run["backhaul"].get("cables", []) if cable.get("measured_mbps")]
    return max(cables, key=lambda cable: cable["measured_mbps"], default={})


def _computing_cells(run: RunData, layout: _TableLayout) -> dict[str, str]:
    """Return the cells of operations, and of a whole carrier's GOPS and energy, by heading."""
    computing = run.get("computing") or {}
    carrier = run.get("carrier") or {}
    total_gops = computing.get("total_gops") if carrier else None
    operations_heading = "ops, whole run" if layout.has_deadline else "ops in all"
    return {
        operations_heading: human_count(computing.get("operations")),
        "GOPS": format_figure(total_gops),
        "Mbit/J": format_figure(carrier.get("mbit_per_joule")),
    }


def _time_cells(run: RunData, layout: _TableLayout) -> dict[str, str]:
    """Return the cells of measured and of modelled time, by their headings."""
    backhaul = run["backhaul"]
    modelled_ms = None
    if backhaul["modelled_seconds"]:
        modelled_ms = 1e3 * backhaul["modelled_seconds"]
    testbed_ms = None
    if backhaul.get("testbed_seconds") is not None:
        testbed_ms = 1e3 * backhaul["testbed_seconds"]
    latency_ms = backhaul["latency_ms"] or {}
    all_blocks = layout.scope("all blocks")
    return {
        f"time{all_blocks} (ms)": format_or_dash(1e3 * backhaul["seconds"], ".0f"),
        f"modelled{all_blocks} (ms)": format_or_dash(modelled_ms, ".4g"),
        f"testbed's own{all_blocks} (ms)": format_or_dash(testbed_ms, ".0f"),
        "latency p50 (ms)": format_or_dash(latency_ms.get("p50"), ".2f"),
    }


def format_or_dash(value: float | None, form: str) -> str:
    """Return a number in this format, such as `.1f`, or `-` for None."""
    return "-" if value is None else format(value, form)


def format_rates(rate: RateData | None) -> tuple[str, str]:
    """Return the sum rate and the 5% user's rate as texts. An estimate is marked with `~`."""
    if not rate:
        return "-", "-"
    mark = "~" if rate.get("estimate") else ""
    return f"{mark}{rate['sum']:.1f}", f"{mark}{np.percentile(rate['per_user'], 5):.2f}"


def outcome_of(run: RunData) -> str:
    """Return how a run ended: its status, or `done` for a scheme that does not converge to RZF."""
    return outcome_text(run["status"], scheme_of(run))


def _ageing(rate: RateData | None) -> tuple[float | None, float | None]:
    """Return the age of the CSI in ms, and the sum rate that fresh CSI would have given."""
    if not rate:
        return None, None
    figures = rate.get("ageing", rate)  # a mean over blocks has them at its top level
    return figures.get("age_ms"), figures.get("fresh_sum")


def legend(runs: Sequence[RunData]) -> list[str]:
    """Return the sentences that explain the units and the columns of these runs' table."""
    lines = [
        "Rates are in bit/s/Hz, under the power limits, on the whole channel; ~ marks an estimate."
    ]
    if any(scheme_of(run)["aims_at_rzf"] for run in runs):
        lines.append(
            "Error is against exact RZF. 1%: the paper's throughput stays within 1% of RZF's from "
            "there."
        )
    lines.append("Bytes are encoded messages, for the run's own batch and symbols.")
    if any(has_cable_options(run) for run in runs):
        whose = "the carrier's" if any(run.get("carrier") for run in runs) else "of those bytes"
        lines.append(f"Mbit/s are for the whole carrier. Modelled times are {whose}.")
    if any(_shows_load(run) and busiest_measured_cable(run) for run in runs):
        lines.append("Measured Mbit/s are the busiest cable's own bytes over the measured time.")

    counted = [run for run in runs if run.get("computing")]
    if counted:
        line = "Ops are real operations of all processors"
        if any(run.get("carrier") for run in counted):
            line += "; GOPS are the carrier's"
        if len(counted) < len(runs):
            line += "; a dash means not counted"
        lines.append(f"{line}.")
    return lines


def left_out_of_operations(runs: Sequence[RunData]) -> str:
    """Return a sentence that names the runs with no count of operations, or "" if all have one."""
    labelled = zip(run_labels(runs), runs, strict=True)
    labels = [label for label, run in labelled if not run.get("computing")]
    if not labels:
        return ""
    return (
        "Charts against operations leave out the runs whose operations were not all counted: "
        f"{'; '.join(labels)}."
    )


def remarks(runs: Sequence[RunData]) -> list[str]:
    """Return the messages, warnings and notes that a reader of these runs' table must see."""
    lines = []
    deadline_ms = runs[0]["spec"]["deadline_ms"]
    if deadline_ms:
        lines.append(
            "In tables and charts, rates, rounds and bytes are those within the deadline of "
            f"{deadline_ms:g} ms."
        )
    for label, run in zip(run_labels(runs), runs, strict=True):
        if run["message"] and (scheme_of(run)["aims_at_rzf"] or outcome_of(run) != "done"):
            lines.append(f"{label}: {run['message']}")
        excess_work = _excess_work(run)
        if excess_work and len(runs) > 1:  # a single run has this in its `carrier_line`
            lines.append(f"{label} does not fit: {excess_work}.")
        star = run["backhaul"]["star"]
        if star:
            lines.append(
                f"{label} is counted hop by hop between neighbours. As a star it needs "
                f"{human_bytes(star['message_bytes'])}, all at the centre, and "
                f"{human_bytes(star['busiest_link_bytes'])} on the busiest cable."
            )
        lines += run["warnings"] + run["notes"]
    for start in (OVERLOAD_WARNING_START, BUSY_PROCESSOR_WARNING_START, CARRIER_WARNING_START):
        lines = _merge_warnings(lines, start)
    return list(dict.fromkeys(lines))


def _merge_warnings(lines: list[str], start: str) -> list[str]:
    """Return the lines with only the first of those that begin with `start`, and their count."""
    alike = list(dict.fromkeys(line for line in lines if line.startswith(start)))
    if len(alike) < 2:
        return lines
    first, *others = alike
    merged = [line for line in lines if line not in others]
    merged[merged.index(first)] += f" The like holds for {len(others)} more of these runs."
    return merged


def scenario_line(run: RunData) -> str:
    """Return a sentence with the sizes of a run's network."""
    return (
        "{stations} stations ({antennas} antennas), {users} users ({streams} streams), "
        "{links} links; batch {batch}, symbols {symbols}."
    ).format(**run["scenario"])


def rate_line(run: RunData) -> str:
    """Return a sentence with a run's rates and what they assume, or "" if it has none."""
    rate, _, _ = headline_figures(run)
    if not rate:
        return ""
    conditions = []
    block_rate = rate
    if "blocks" in rate:
        conditions.append(f"mean of {rate['blocks']:,} blocks")
        # A mean does not say how the rates were found, but each block's own rate does.
        block_rates = (block["rate"] for block in reversed(run["blocks"]) if block["rate"])
        block_rate = next(block_rates, rate)
    conditions.append(f"power rule {power_rule_of(run)}")
    if block_rate.get("bound") == "hardening":
        conditions.append("hardening bound")
    if block_rate.get("prelog", 1) < 1:
        conditions.append(f"prelog {block_rate['prelog']:.3g}")
    if "cap" in block_rate:
        conditions.append(f"at most {block_rate['cap']:g} a stream")

    age_ms, fresh_sum_rate = _ageing(rate)
    if age_ms is not None:
        ageing = f"CSI {age_ms:.3g} ms old"
        if fresh_sum_rate is not None:
            ageing += f"; {fresh_sum_rate:.1f} if fresh"
        conditions.append(ageing)
    if run["spec"].get("predict"):
        conditions.append(f"predicted from {run['spec']['predict']} estimates")
    if run["deadline"]:
        conditions.append(f"within {run['deadline']['ms']:g} ms")
    sum_rate, p5_rate = format_rates(rate)
    return f"Sum rate {sum_rate} bit/s/Hz, 5% user {p5_rate} ({', '.join(conditions)})."


def carrier_line(run: RunData) -> str:
    """Return what a run delivers on its whole carrier, or "" if it does not stand for one."""
    carrier = run.get("carrier")
    if not carrier:
        return ""
    bandwidth_mhz = run["spec"]["bandwidth_mhz"]
    start = f"On {bandwidth_mhz:g} MHz"
    delivered_mbps = carrier["delivered_mbps"]
    if not carrier["fits"]:
        outcome = "it does not fit, and delivers nothing"
        if delivered_mbps:
            mean = format_mbps(delivered_mbps)
            outcome = f"it delivers {mean} Mbit/s on average, and nothing in some blocks"
        causes = filter(None, (_excess_messages(run), _excess_work(run)))
        return f"{start} {outcome}: {', and '.join(causes)}."
    if delivered_mbps is None:
        return f"{start} its messages fit, with a delay of {carrier['delay_ms']:.3g} ms."

    radio_mbps = bandwidth_mhz * (headline_rate(run) or {})["sum"]
    limit = "No cable is full."
    if delivered_mbps < radio_mbps * (1 - 1e-9):
        limit = f"Full cables hold it below the radio's {format_mbps(radio_mbps)}."
    return (
        f"{start} it delivers {format_mbps(delivered_mbps)} Mbit/s, and "
        f"{format_mbps(carrier['p5_mbps'])} to the 5% user, with a delay of "
        f"{carrier['delay_ms']:.3g} ms. {limit}"
    )


def _excess_messages(run: RunData) -> str:
    """Return a clause on the cables that a run's messages exceed, or "" if there are none."""
    overloaded = run["backhaul"]["load"]["overloaded"]
    if not overloaded:
        return ""
    directions = "directions" if overloaded > 1 else "direction"
    return f"its messages alone exceed {overloaded} {directions} of the cables"


def _excess_work(run: RunData) -> str:
    """Return a clause on the processor that a whole carrier does not fit, or "" if none is."""
    carrier = run.get("carrier")
    fullest = (run.get("computing") or {}).get("fullest")
    if not carrier or carrier["fits"] or not fullest:
        return ""
    gops = format_figure(fullest["gops"])
    processor = processor_name(fullest["at"])
    limit = format_figure(fullest["limit_gops"])
    if fullest["gops"] > fullest["limit_gops"]:
        return f"its work takes {gops} GOPS at {processor}, which has {limit}"
    if _excess_messages(run):
        return ""
    # A result has only the mean over the blocks, and that may fit although some blocks do not.
    return (
        f"in those its work exceeds a processor (the fullest is {processor}, with a mean of {gops} "
        f"of its {limit} GOPS)"
    )


def computing_text(run: RunData) -> str:
    """Return a run's operations in words, or "" if they were not all counted.

    The GOPS follow if the user gave any option of the cables, the processors or the carrier.
    """
    computing = run.get("computing")
    if not computing:
        return ""
    operations = f"{human_count(computing['operations'])} operations"
    if not has_cable_options(run):
        return operations
    shares = f"busiest station {format_figure(max(computing['station_gops']))}"
    if computing["centre_gops"]:
        shares += f", centre {format_figure(computing['centre_gops'])}"
    total = f"{format_figure(computing['total_gops'])} GOPS"
    return f"{operations}; {total} for {run['spec']['bandwidth_mhz']:g} MHz ({shares})"


def energy_text(run: RunData) -> str:
    """Return the power that a whole carrier draws and its Mbit/J, or "" if they are unknown."""
    carrier = run.get("carrier") or {}
    if carrier.get("mbit_per_joule") is None:
        return ""
    return f"{format_figure(carrier['watts'])} W, {format_figure(carrier['mbit_per_joule'])} Mbit/J"


def computing_line(run: RunData) -> str:
    """Return sentences on a run's GOPS and energy, or "" where its table says all there is."""
    if not run.get("computing") or not has_cable_options(run):
        return ""
    line = f"Computing: {computing_text(run)}."
    energy = energy_text(run)
    if energy:
        line += f" Energy: {energy}."
    return line
