"""The charts of one or more runs."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate, cycle
from typing import Any

from bsnode.wire.reports import TIME_COLUMNS, TRAFFIC_CLASSES
from orchestrator.figures.chart import PART_COLOURS, Chart, Series, colour_of, dashes_for
from orchestrator.options.schemes import short_name
from orchestrator.results.headline import headline_figures
from orchestrator.results.over_time import headline_rate
from orchestrator.results.totals import scheme_of, source_name

RunData = Mapping[str, Any]  # a `ResultData`, whose fields charts choose by name
# An axis: the field that adds up along it, a factor, and its label.
AXES = {
    "rounds": (None, 1, "Rounds"),
    "bytes": ("message_bytes", 1, "Backhaul sent (message bytes)"),
    "time": ("seconds", 1e3, "Measured time (ms)"),
    "modelled": ("modelled_seconds", 1e3, "Modelled time (ms)"),
}
THROUGHPUT = "Paper's throughput (bit/s/Hz/stream)"
SUM_RATE = "Sum rate (bit/s/Hz)"
_PLAIN = "routing", "codec", "backhaul", "transport"  # options whose values speak for themselves
_QUANTITIES = {
    "sum_rate": ("Sum rate", SUM_RATE),
    "throughput": ("The paper's measure", THROUGHPUT),
    "error": ("Error against exact RZF", "Relative error against exact RZF"),
}


def power_rule_of(run: RunData) -> str:
    return str("unit norm" if run["spec"]["unit_norm"] else run["spec"].get("power", "common"))


def run_labels(runs: Sequence[RunData], legend: bool = False) -> list[str]:
    """A run's name; or its algorithm, and the options that tell it from the others. A `legend`
    has no column for the power rule, so it names that wherever the runs differ in it."""

    def differing(some: Sequence[RunData]) -> list[str]:
        keys = (key for key in runs[0]["spec"] if key not in ("algorithm", "name", "power"))
        return [k for k in keys if len({json.dumps(run["spec"].get(k)) for run in some}) > 1]

    found, anywhere = [], differing(runs)
    for run in runs:
        spec, words = run["spec"], [short_name(run["spec"]["algorithm"])]
        twins = [other for other in runs if other["spec"]["algorithm"] == spec["algorithm"]]
        if sum(short_name(other["spec"]["algorithm"]) == words[0] for other in runs) > len(twins):
            words = [re.split(r"[/\\]", spec["algorithm"])[-1]]
        if {"preset", "channel"} & set(anywhere):
            words.append(source_name(spec))
        words += [spec[key] for key in _PLAIN if key in anywhere]
        for key in differing(twins)[:2] if len(words) == 1 else ():
            own = spec[key] if key == "params" else {key: spec.get(key)}
            words += [f"{name} {value}" for name, value in own.items() if value is not None]
        label = run["name"] or ", ".join(words)
        label = label if len(label) <= 44 else label[:43] + "…"
        ruled = len(set(map(power_rule_of, runs if legend else [] if run["name"] else twins))) > 1
        found.append(f"{label}, {power_rule_of(run)}" if ruled else label)
    return [
        f"{label} ({run['id'][:4]})" if found.count(label) > 1 else label
        for label, run in zip(found, runs, strict=True)
    ]


def progress_chart(
    runs: Sequence[RunData], quantity: str, axis: str, most_points: int = 100_000
) -> Chart:
    field, factor, x_label = AXES[axis]
    title, y_label = _QUANTITIES[quantity]
    chart = Chart(f"{quantity}-{axis}", title, x_label, y_label)
    chart.log_x, chart.log_y = axis == "bytes", quantity == "error"
    algorithms = [run["spec"]["algorithm"] for run in runs]
    for run, label, dash in zip(
        runs, run_labels(runs, legend=True), dashes_for(algorithms), strict=True
    ):
        rows = run["rounds"] if quantity == "sum_rate" or scheme_of(run)["aims_at_rzf"] else []
        xs: Iterable[float] = accumulate(row[field] * factor if field else 1 for row in rows)
        if quantity == "sum_rate" and axis == "modelled" and rows and "ready_seconds" in rows[0]:
            xs = (1e3 * row["ready_seconds"] for row in rows)
        points = [(x, row.get(quantity)) for x, row in zip(xs, rows, strict=True)]
        # A logarithmic axis has no place for 0, which is what `local` and `mr` send.
        points = [
            (x, y)
            for x, y in points
            if y is not None and (x or not chart.log_x) and (y or not chart.log_y)
        ]
        if points:
            points = points[: -1 : 1 + len(points) // most_points] + points[-1:]
            x, y = map(list, zip(*points, strict=True))
            colour = colour_of(run["spec"]["algorithm"])
            chart.series.append(Series(label, x, y, colour, dash, markers=len(x) < 12))
    ends = [series.x[-1] for series in chart.series if len(series.x) > 1]
    if ends and max(ends) > 4 * min(ends) and all(series.x[0] for series in chart.series):
        chart.log_x = True  # or the slowest run would squash the others
    exact = [run["reference"]["throughput"] for run in runs]
    if quantity == "throughput" and exact[0] and chart.series:
        same = all(value and abs(value / exact[0] - 1) < 1e-9 for value in exact)
        chart.level = "exact RZF" if same else f"exact RZF of {run_labels(runs)[0]}", exact[0]
    return chart


def bytes_by_class(runs: Sequence[RunData]) -> Chart:
    chart = Chart("bytes-by-class", "Bytes by class", "Run", "Message bytes", kind="grouped")
    chart.log_y = True  # or a lean scheme would not show beside AMP
    for name, colour in zip(TRAFFIC_CLASSES, PART_COLOURS, strict=True):
        sizes = [run["backhaul"]["by_class"][name]["message_bytes"] for run in runs]
        if any(sizes):
            chart.series.append(Series(name, run_labels(runs), [n or None for n in sizes], colour))
    return chart


def latency(runs: Sequence[RunData]) -> Chart:
    chart = Chart("latency", "Message latency", "Run", "One-way latency (ms)", kind="grouped")
    found = {
        k: run["backhaul"]["latency_ms"] for k, run in zip(run_labels(runs), runs, strict=True)
    }
    found = {label: figures for label, figures in found.items() if figures}
    for name, colour in zip(("p50", "p95", "max") if found else (), PART_COLOURS, strict=False):
        chart.series.append(Series(name, list(found), [f[name] for f in found.values()], colour))
    return chart


def measured_against_modelled(runs: Sequence[RunData]) -> Chart:
    """Of runs on shaped cables, after each round."""
    axes = AXES["modelled"][2], AXES["time"][2]
    chart = Chart("measured-against-modelled", "Measured against modelled time", *axes)
    for run, label in zip(runs, run_labels(runs, legend=True), strict=True):
        if "testbed_seconds" in run["backhaul"] and run["backhaul"]["modelled_seconds"]:
            x, y = (
                list(accumulate(1e3 * row[name] for row in run["rounds"]))
                for name in ("modelled_seconds", "seconds")
            )
            step, colour = -(-len(x) // 12), colour_of(run["spec"]["algorithm"])
            chart.series.append(Series(label, x[::-step], y[::-step], colour, joined=False))
    if times := [time for series in chart.series for time in series.x]:
        ends: list[Any] = [0, max(times)]
        chart.series.append(Series("equal", ends, ends, "#8A8A8A", "dot", bare=True))
    return chart


def station_times(run: RunData) -> Chart:
    title = f"Time at each station: {run_labels([run])[0]}"
    chart = Chart("station-times", title, "Station", "Measured time (ms)", kind="stacked")
    numbers = [station["station"] for station in run["stations"]]
    for name, colour in zip(TIME_COLUMNS, PART_COLOURS, strict=True):
        times = [1e3 * station[name] for station in run["stations"]]
        chart.series.append(Series(name.removesuffix("_seconds"), numbers, times, colour))
    return chart


def rate_cdf(rates: dict[str, list[float]], algorithms: list[str]) -> Chart:
    chart = Chart(
        "user-rates", "Users' rates", "Rate (bit/s/Hz per user)", "Cumulative share of users"
    )
    for (label, values), name, dash in zip(
        rates.items(), algorithms, dashes_for(algorithms), strict=True
    ):
        shares: list[float | None] = [(i + 1) / len(values) for i in range(len(values))]
        chart.series.append(Series(label, sorted(values), shares, colour_of(name), dash))
    return chart


def user_rates(runs: Sequence[RunData]) -> Chart:
    rated = {
        label: run
        for label, run in zip(run_labels(runs, True), runs, strict=True)
        if headline_rate(run)
    }
    rates = {label: (headline_figures(run)[0] or {})["per_user"] for label, run in rated.items()}
    return rate_cdf(rates, [run["spec"]["algorithm"] for run in rated.values()])


def sum_rates(runs: Sequence[RunData]) -> Chart:
    """A bar for each run, with a colour for each power rule."""
    chart = Chart("rates", "Sum rate", "Run", SUM_RATE, kind="stacked")
    rated = {
        label: run for label, run in zip(run_labels(runs), runs, strict=True) if headline_rate(run)
    }
    for rule, colour in zip(dict.fromkeys(map(power_rule_of, rated.values())), cycle(PART_COLOURS)):
        sums = [
            (headline_figures(run)[0] or {})["sum"] * (power_rule_of(run) == rule)
            for run in rated.values()
        ]
        chart.series.append(Series(f"power: {rule}", list(rated), sums, colour))
    return chart


def rate_charts(
    runs: Sequence[RunData], axes: Sequence[str], most_points: int = 100_000
) -> list[Chart]:
    by_round = any("sum_rate" in row for run in runs for row in run["rounds"][:1])
    lines = [progress_chart(runs, "sum_rate", axis, most_points) for axis in axes if by_round]
    return [sum_rates(runs), user_rates(runs), *lines]


def traffic_charts(runs: Sequence[RunData]) -> list[Chart]:
    """Of traffic and time."""
    shaped = measured_against_modelled(runs)
    return [
        *[shaped] * bool(shaped.series),
        bytes_by_class(runs),
        latency(runs),
        station_times(runs[0]),
    ]
