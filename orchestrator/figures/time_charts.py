"""The charts of runs of many coherence blocks, with time along the x axis."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from orchestrator.figures.chart import DASHES, PART_COLOURS, SHAPES, Chart, Series
from orchestrator.figures.run_charts import (
    FEW_POINTS,
    SUM_RATE_LABEL,
    RunData,
    legend_entries,
    run_series,
)
from orchestrator.results.totals import has_cable_options

TIME_LABEL = "Time (ms)"
MAX_POINTS = 2000  # of a line
# For each quantity of a block: the chart's title, and the label of its y axis.
QUANTITIES = {
    "rate": ("Sum rate over time", SUM_RATE_LABEL),
    "age": ("Age of the shared CSI", "Age at first use (ms)"),
    "bytes": ("Bytes in each block", "Message bytes"),
}

BlockData = Mapping[str, Any]  # an entry of a result's `blocks`
Direction = tuple[int | str, int | str]  # of a cable: from a station or a switch, to another


def time_charts(runs: Sequence[RunData]) -> list[Chart]:
    """Return the charts of rate and of load over time, or none if all runs have one block."""
    if not any(run["spec"]["blocks"] > 1 or len(run["blocks"]) > 1 for run in runs):
        return []
    if has_cable_options(runs[0]):
        return [by_block(runs, "rate"), cables_by_block(runs[0])]
    return [by_block(runs, "rate"), by_block(runs, "bytes")]


def by_block(runs: Sequence[RunData], quantity: str) -> Chart:
    """Return one of `QUANTITIES` over time, with a line for each run that has it."""
    title, y_label = QUANTITIES[quantity]
    chart = Chart(f"{quantity}_by_block", title, TIME_LABEL, y_label)
    for run, label, style in legend_entries(runs):
        times_ms, blocks = _sample_blocks(run)
        values = [_value_of(block, quantity) for block in blocks]
        if any(value is not None for value in values):
            chart.series.append(run_series(label, style, times_ms, values))
    return chart


def cables_by_block(run: RunData) -> Chart:
    """Return the load over time of the three directions of cables with the highest peaks."""
    with_data = bool(run["spec"].get("whole_carrier"))
    y_label = "Messages and users' data (Mbit/s)" if with_data else "Messages (Mbit/s)"
    chart = Chart("cables_by_block", "The busiest cables over time", TIME_LABEL, y_label)
    times_ms, blocks = _sample_blocks(run)
    loads_mbps = _loads_by_direction(blocks, with_data)
    if not loads_mbps:
        return chart

    def peak_mbps(direction: Direction) -> float:
        return max(load or 0 for load in loads_mbps[direction])

    busiest = sorted(loads_mbps, key=peak_mbps, reverse=True)
    markers = len(times_ms) < FEW_POINTS
    styles = zip(PART_COLOURS, DASHES, SHAPES, strict=False)
    for direction, (colour, dash, shape) in zip(busiest, styles, strict=False):
        series = Series(_name(direction), times_ms, loads_mbps[direction], colour, dash)
        series.marker = f"{shape}-open"
        series.markers = markers
        chart.series.append(series)

    for cable in run["backhaul"].get("cables", ()):
        if (cable["from"], cable["to"]) == busiest[0] and cable["rate_mbps"]:
            chart.level = (f"rate of {_name(busiest[0])}", cable["rate_mbps"])
    return chart


def _name(direction: Direction) -> str:
    sender, receiver = direction
    return f"{sender} to {receiver}"


def _loads_by_direction(
    blocks: Sequence[BlockData], with_data: bool
) -> dict[Direction, list[float | None]]:
    """Return each direction's Mbit/s in each block, or None where a block does not give them."""
    loads_mbps: dict[Direction, list[float | None]] = {}
    for index, block in enumerate(blocks):
        columns = block.get("cables")
        if not columns or (with_data and columns["data_mbps"] is None):
            continue
        for row, direction in enumerate(zip(columns["from"], columns["to"], strict=True)):
            mbps = columns["mbps"][row]
            if with_data:
                mbps += columns["data_mbps"][row]
            if direction not in loads_mbps:
                loads_mbps[direction] = [None] * len(blocks)
            loads_mbps[direction][index] = mbps
    return loads_mbps


def _sample_blocks(run: RunData) -> tuple[list[float], Sequence[BlockData]]:
    """Return the times in ms and the blocks to plot: all, or evenly spaced ones of a long run."""
    step = 1 + len(run["blocks"]) // MAX_POINTS
    # A step with a factor of the period of CSI sharing would show only some ages of the CSI.
    while math.gcd(step, run["spec"].get("share_every", 1)) > 1:
        step += 1
    blocks = run["blocks"][::step]
    times_ms = [block["block"] * run["spec"]["block_ms"] for block in blocks]
    return times_ms, blocks


def _value_of(block: BlockData, quantity: str) -> Any:
    if quantity == "age":
        return block.get("age_ms")
    if quantity == "bytes":
        return block.get("message_bytes")
    return block["rate"]["sum"] if block["rate"] else None
