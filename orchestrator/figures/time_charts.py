"""The charts of runs of many blocks, block by block."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from orchestrator.figures.chart import PART_COLOURS, Chart, Series, colour_of, dashes_for
from orchestrator.figures.run_charts import SUM_RATE, RunData, run_labels
from orchestrator.results.totals import has_cable_options

TIME = "Time (ms)"
MOST_POINTS = 2000
QUANTITIES = {
    "rate": ("Sum rate over time", SUM_RATE),
    "age": ("Age of the shared CSI", "Age at first use (ms)"),
    "bytes": ("Bytes in each block", "Message bytes"),
}


def by_block(runs: Sequence[RunData], quantity: str) -> Chart:
    chart = Chart(f"{quantity}_by_block", QUANTITIES[quantity][0], TIME, QUANTITIES[quantity][1])
    algorithms = [run["spec"]["algorithm"] for run in runs]
    for run, label, dash in zip(
        runs, run_labels(runs, legend=True), dashes_for(algorithms), strict=True
    ):
        times, blocks = _sampled(run)
        y = [_figure(block, quantity) for block in blocks]
        if any(value is not None for value in y):
            colour = colour_of(run["spec"]["algorithm"])
            chart.series.append(Series(label, times, y, colour, dash, markers=len(y) < 12))
    return chart


def cables_by_block(run: RunData) -> Chart:
    """The directions with the highest peaks."""
    with_data = run["spec"].get("whole_carrier")
    y_label = "Messages and users' data (Mbit/s)" if with_data else "Messages (Mbit/s)"
    chart = Chart("cables_by_block", "The busiest cables over time", TIME, y_label)
    (times, blocks), loads = _sampled(run), dict[tuple[Any, Any], list[float | None]]()
    for i, cables in enumerate(block.get("cables") for block in blocks):
        if not cables or (with_data and cables["data_mbps"] is None):
            continue
        data = cables["data_mbps"] if with_data else [0] * len(cables["mbps"])
        for a, b, own, more in zip(cables["from"], cables["to"], cables["mbps"], data, strict=True):
            loads.setdefault((a, b), [None] * len(blocks))[i] = own + more
    busiest = sorted(loads, key=lambda ends: -max(load or 0 for load in loads[ends]))
    for ends, colour, dash in zip(busiest, PART_COLOURS, ("solid", "dash", "dot"), strict=False):
        chart.series.append(
            Series(
                "{} to {}".format(*ends), times, loads[ends], colour, dash, markers=len(times) < 12
            )
        )
    rates = {
        (own["from"], own["to"]): own["rate_mbps"] for own in run["backhaul"].get("cables", ())
    }
    if busiest and (rate := rates.get(busiest[0])):
        chart.level = "rate of {} to {}".format(*busiest[0]), rate
    return chart


def time_charts(runs: Sequence[RunData]) -> list[Chart]:
    """None for runs of one block."""
    if not any(run["spec"]["blocks"] > 1 or len(run["blocks"]) > 1 for run in runs):
        return []
    loads = cables_by_block(runs[0]) if has_cable_options(runs[0]) else by_block(runs, "bytes")
    return [by_block(runs, "rate"), loads]


def _sampled(run: RunData) -> tuple[list[float], Sequence[Mapping[str, Any]]]:
    """Of a long run, evenly spaced blocks that take turns in the period of shared CSI."""
    step = 1 + len(run["blocks"]) // MOST_POINTS
    while math.gcd(step, run["spec"].get("share_every", 1)) > 1:
        step += 1
    blocks = run["blocks"][::step]
    return [block["block"] * run["spec"]["block_ms"] for block in blocks], blocks


def _figure(block: Mapping[str, Any], quantity: str) -> Any:
    if quantity == "rate":
        return block["rate"] and block["rate"]["sum"]
    return block.get("age_ms" if quantity == "age" else "message_bytes")
