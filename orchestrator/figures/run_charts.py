"""The charts of one or more runs, and the labels that tell the runs apart.

Every function takes runs as the data of their results (see docs/results.md). A result may come
from an earlier release, so fields that were added later are read with `get`.
"""

import json
import math
import re
from collections.abc import Mapping, Sequence
from itertools import accumulate, cycle
from typing import Any, NamedTuple

from bsnode.wire.reports import TIME_COLUMNS, TRAFFIC_CLASSES
from orchestrator.figures.chart import GREY, PART_COLOURS, Chart, Series
from orchestrator.figures.styles import Style, style_of, told_apart
from orchestrator.options.schemes import short_name
from orchestrator.results.headline import headline_figures
from orchestrator.results.over_time import headline_rate
from orchestrator.results.totals import scheme_of, source_name

RunData = Mapping[str, Any]  # a `ResultData`, whose fields charts choose by name


class ProgressAxis(NamedTuple):
    """An x axis along which a run's rounds add up."""

    field: str | None  # the field of a round that is added up, or None to count the rounds
    factor: float  # from the field's unit to the axis' unit
    label: str


AXES = {
    "rounds": ProgressAxis(None, 1, "Rounds"),
    "bytes": ProgressAxis("message_bytes", 1, "Backhaul sent (message bytes)"),
    "time": ProgressAxis("seconds", 1e3, "Measured time (ms)"),
    "modelled": ProgressAxis("modelled_seconds", 1e3, "Modelled time (ms)"),
    "operations": ProgressAxis("operations", 1, "Real operations of all processors"),
}
LOG_AXES = ("bytes", "operations")  # along these, schemes are often decades apart
THROUGHPUT_LABEL = "Paper's throughput (bit/s/Hz/stream)"
SUM_RATE_LABEL = "Sum rate (bit/s/Hz)"
FEW_POINTS = 12  # a line with fewer has a marker at each
MAX_LABEL_CHARACTERS = 44

# For each field of a round that can be plotted: the chart's title, and the label of its y axis.
_QUANTITIES = {
    "sum_rate": ("Sum rate", SUM_RATE_LABEL),
    "throughput": ("The paper's measure", THROUGHPUT_LABEL),
    "error": ("Error against exact RZF", "Relative error against exact RZF"),
}
# A label gives the values of these options without their names.
_SELF_EXPLAINING_OPTIONS = ("routing", "codec", "backhaul", "transport")


def power_rule_of(run: RunData) -> str:
    """Return the name of a run's power rule, as tables and legends show it."""
    if run["spec"]["unit_norm"]:
        return "unit norm"
    return str(run["spec"].get("power", "common"))


def run_labels(runs: Sequence[RunData], legend: bool = False) -> list[str]:
    """Return a label for each run: its name, or its algorithm and what tells it from the others.

    A table has a column for the power rule, so its labels name the rule only where unnamed runs
    of one algorithm differ in it. The labels of a `legend` name it if any runs differ in it, but a
    name that only one run has is left as it is. Labels that are still the same get the start
    of their run's id.
    """
    labels = []
    names = [run["name"] for run in runs]
    differing = _differing_options(runs, among=runs)
    for run in runs:
        algorithm = run["spec"]["algorithm"]
        same_algorithm = [other for other in runs if other["spec"]["algorithm"] == algorithm]
        label = run["name"]
        if not label:
            words = [_algorithm_label(algorithm, runs), *_option_words(run["spec"], differing)]
            if len(words) == 1:
                first_two = _differing_options(runs, among=same_algorithm)[:2]
                words += _named_values(run["spec"], first_two)
            label = ", ".join(words)
        if len(label) > MAX_LABEL_CHARACTERS:
            label = label[: MAX_LABEL_CHARACTERS - 1] + "…"

        if run["name"] and names.count(run["name"]) == 1:
            names_rule = False
        elif legend:
            names_rule = _rules_differ(runs)
        else:
            names_rule = not run["name"] and _rules_differ(same_algorithm)
        if names_rule:
            label += f", {power_rule_of(run)}"
        labels.append(label)

    unique_labels = []
    for label, run in zip(labels, runs, strict=True):
        if labels.count(label) > 1:
            label += f" ({run['id'][:4]})"
        unique_labels.append(label)
    return unique_labels


def _differing_options(runs: Sequence[RunData], among: Sequence[RunData]) -> list[str]:
    """Return the options of the first of `runs` in which the runs `among` differ."""
    differing = []
    for option in runs[0]["spec"]:
        if option in ("algorithm", "name", "power"):  # a label has its own place for these
            continue
        values = {json.dumps(run["spec"].get(option)) for run in among}
        if len(values) > 1:
            differing.append(option)
    return differing


def _algorithm_label(algorithm: str, runs: Sequence[RunData]) -> str:
    """Return an algorithm's short name, or `file.py:Class` if another has that short name too."""
    name = short_name(algorithm)
    others = {run["spec"]["algorithm"] for run in runs} - {algorithm}
    if any(short_name(other) == name for other in others):
        return re.split(r"[/\\]", algorithm)[-1]
    return name


def _option_words(spec: Mapping[str, Any], differing: list[str]) -> list[str]:
    """Return the source and the values that explain themselves, as far as runs differ in them."""
    words = []
    if "preset" in differing or "channel" in differing:
        words.append(source_name(spec))
    words += [spec[option] for option in _SELF_EXPLAINING_OPTIONS if option in differing]
    return words


def _named_values(spec: Mapping[str, Any], options: list[str]) -> list[str]:
    """Return words such as `damping 0.5` for those of these options that have a value."""
    words = []
    for option in options:
        values = spec["params"] if option == "params" else {option: spec.get(option)}
        words += [f"{name} {value}" for name, value in values.items() if value is not None]
    return words


def _rules_differ(runs: Sequence[RunData]) -> bool:
    return len({power_rule_of(run) for run in runs}) > 1


def run_style(run: RunData) -> Style:
    """Return the style of a run's scheme."""
    return style_of(short_name(run["spec"]["algorithm"]), run["name"])


def run_series(label: str, style: Style, x: list[Any], y: list[Any]) -> Series:
    """Return a run's line."""
    return style.series(label, x, y, markers=len(x) < FEW_POINTS)


def legend_entries(runs: Sequence[RunData]) -> list[tuple[RunData, str, Style]]:
    """Return each run with the label and the style of its line."""
    labels = run_labels(runs, legend=True)
    styles = told_apart([run_style(run) for run in runs])
    return list(zip(runs, labels, styles, strict=True))


def progress_chart(
    runs: Sequence[RunData], quantity: str, axis: str, most_points: int = 100_000
) -> Chart:
    """Return `sum_rate`, `throughput` or `error` after each round, against one of `AXES`.

    The last two are shown only for schemes that aim at RZF. A long line is thinned to about
    `most_points`. A run whose operations were not all counted has no line against operations.
    A scheme that does not iterate is a baseline: a level line, from where it has its result.
    """
    title, y_label = _QUANTITIES[quantity]
    chart = Chart(f"{quantity}-{axis}", title, AXES[axis].label, y_label)
    chart.log_x = axis in LOG_AXES
    chart.log_y = quantity == "error"
    baselines = []
    for run, label, style in legend_entries(runs):
        if quantity != "sum_rate" and not scheme_of(run)["aims_at_rzf"]:
            continue
        if axis == "operations" and not _counted_every_round(run):
            continue
        is_baseline = not scheme_of(run)["iterative"] and len(run["rounds"]) == 1
        points = []
        for x, row in zip(_x_after_each_round(run, quantity, axis), run["rounds"], strict=True):
            y = row.get(quantity)
            # A logarithmic axis has no place for 0, which is what `local` and `mr` send.
            off_the_axes = (chart.log_x and not x and not is_baseline) or (chart.log_y and not y)
            if y is not None and not off_the_axes:
                points.append((x, y))
        if points:
            step = 1 + len(points) // most_points
            thinned = [*points[:-1:step], points[-1]]
            xs, ys = zip(*thinned, strict=True)
            chart.series.append(run_series(label, style, list(xs), list(ys)))
            if is_baseline:
                baselines.append(chart.series[-1])

    last_xs = [series.x[-1] for series in chart.series if len(series.x) > 1]
    none_starts_at_zero = all(series.x[0] for series in chart.series if series not in baselines)
    if last_xs and max(last_xs) > 4 * min(last_xs) and none_starts_at_zero:
        chart.log_x = True  # or the slowest run would squash the others
    chart.stretch(baselines)
    if quantity == "throughput" and chart.series:
        chart.level = _exact_rzf_level(runs)
    return chart


def _counted_every_round(run: RunData) -> bool:
    return all(row.get("operations") is not None for row in run["rounds"])


def _x_after_each_round(run: RunData, quantity: str, axis: str) -> list[float]:
    rows = run["rounds"]
    if quantity == "sum_rate" and axis == "modelled" and rows and "ready_seconds" in rows[0]:
        # A rate is reached only when stations could transmit, after any agreement on power.
        return [1e3 * row["ready_seconds"] for row in rows]
    field, factor, _ = AXES[axis]
    if field is None:
        return list(range(1, len(rows) + 1))
    return list(accumulate(row[field] * factor for row in rows))


def _exact_rzf_level(runs: Sequence[RunData]) -> tuple[str, float] | None:
    """Return the label and the throughput of exact RZF in the first run, if it has one."""
    throughputs = [run["reference"]["throughput"] for run in runs]
    first = throughputs[0]
    if not first:
        return None
    if all(throughput and abs(throughput / first - 1) < 1e-9 for throughput in throughputs):
        return "exact RZF", first
    return f"exact RZF of {run_labels(runs)[0]}", first


def rate_charts(
    runs: Sequence[RunData], axes: Sequence[str], most_points: int = 100_000
) -> list[Chart]:
    """Return the charts of rates. If rounds have rates, there is one for each of these `AXES`."""
    charts = [sum_rates(runs), user_rates(runs)]
    if any(run["rounds"] and "sum_rate" in run["rounds"][0] for run in runs):
        charts += [progress_chart(runs, "sum_rate", axis, most_points) for axis in axes]
    return charts


def sum_rates(runs: Sequence[RunData]) -> Chart:
    """Return a bar for the sum rate of each run, with a colour for each power rule."""
    chart = Chart("rates", "Sum rate", "Run", SUM_RATE_LABEL, kind="stacked")
    rated = _runs_with_rates(runs, legend=False)
    rules = dict.fromkeys(power_rule_of(run) for run in rated.values())
    # Each rule is a layer of the stack, and has the height 0 at the runs of other rules.
    for rule, colour in zip(rules, cycle(PART_COLOURS)):
        heights = []
        for run in rated.values():
            heights.append(_rate_of(run)["sum"] if power_rule_of(run) == rule else 0.0)
        chart.series.append(Series(f"power: {rule}", list(rated), heights, colour))
    return chart


def user_rates(runs: Sequence[RunData]) -> Chart:
    """Return the distribution of the users' rates in each run."""
    rated = _runs_with_rates(runs, legend=True)
    rates = {label: _rate_of(run)["per_user"] for label, run in rated.items()}
    return rate_cdf(rates, [run_style(run) for run in rated.values()])


def _runs_with_rates(runs: Sequence[RunData], legend: bool) -> dict[str, RunData]:
    """Return the runs that have a rate, by their labels."""
    labelled = zip(run_labels(runs, legend), runs, strict=True)
    return {label: run for label, run in labelled if headline_rate(run)}


def _rate_of(run: RunData) -> Mapping[str, Any]:
    """Return a run's rates. If it has a deadline, they are those that it reached by then."""
    rate, _, _ = headline_figures(run)
    return rate or {}


def rate_cdf(rates: dict[str, list[float]], styles: list[Style]) -> Chart:
    """Return the cumulative distribution of users' rates, with a line for each label of `rates`.

    `styles` has the style of each line's scheme.
    """
    chart = Chart(
        "user-rates", "Users' rates", "Rate (bit/s/Hz per user)", "Cumulative share of users"
    )
    for label, style in zip(rates, told_apart(styles), strict=True):
        users = len(rates[label])
        shares: list[float | None] = [count / users for count in range(1, users + 1)]
        chart.series.append(style.series(label, sorted(rates[label]), shares))
    return chart


def traffic_charts(runs: Sequence[RunData]) -> list[Chart]:
    """Return the charts of bytes and of time."""
    charts = [bytes_by_class(runs), latency(runs), station_times(runs[0])]
    shaped = measured_against_modelled(runs)
    if shaped.series:
        charts.insert(0, shaped)
    return charts


def bytes_by_class(runs: Sequence[RunData]) -> Chart:
    """Return bars for each run's message bytes of statistics, of channel and of data."""
    chart = Chart("bytes-by-class", "Bytes by class", "Run", "Message bytes", kind="grouped")
    chart.log_y = True  # or a lean scheme would not show beside AMP
    for traffic, colour in zip(TRAFFIC_CLASSES, PART_COLOURS, strict=True):
        sizes = [run["backhaul"]["by_class"][traffic]["message_bytes"] for run in runs]
        if any(sizes):
            heights = [size or None for size in sizes]  # a logarithmic axis has no place for 0
            chart.series.append(Series(traffic, run_labels(runs), heights, colour))
    return chart


def latency(runs: Sequence[RunData]) -> Chart:
    """Return bars for the messages' latency, in those runs that measured it."""
    chart = Chart("latency", "Message latency", "Run", "One-way latency (ms)", kind="grouped")
    latencies_ms = {}
    for label, run in zip(run_labels(runs), runs, strict=True):
        if run["backhaul"]["latency_ms"]:
            latencies_ms[label] = run["backhaul"]["latency_ms"]
    if not latencies_ms:
        return chart
    for statistic, colour in zip(("p50", "p95", "max"), PART_COLOURS, strict=True):
        heights = [latency_ms[statistic] for latency_ms in latencies_ms.values()]
        chart.series.append(Series(statistic, list(latencies_ms), heights, colour))
    return chart


def measured_against_modelled(runs: Sequence[RunData]) -> Chart:
    """Return the measured time against the modelled, round by round.

    Only runs on shaped cables are shown: those whose real network has the model's delays and rates.
    """
    chart = Chart(
        "measured-against-modelled",
        "Measured against modelled time",
        AXES["modelled"].label,
        AXES["time"].label,
    )
    for run, label, style in legend_entries(runs):
        shaped = "testbed_seconds" in run["backhaul"]
        if not shaped or not run["backhaul"]["modelled_seconds"]:
            continue
        modelled_ms = list(accumulate(1e3 * row["modelled_seconds"] for row in run["rounds"]))
        measured_ms = list(accumulate(1e3 * row["seconds"] for row in run["rounds"]))
        step = math.ceil(len(modelled_ms) / FEW_POINTS)
        x = modelled_ms[::-step]  # backwards, so that the last round is among them
        y = measured_ms[::-step]
        chart.series.append(style.series(label, x, y, joined=False))

    if chart.series:
        longest_ms = max(max(series.x) for series in chart.series)
        diagonal: list[Any] = [0, longest_ms]
        chart.series.append(Series("equal", diagonal, diagonal, GREY, "dot", bare=True))
    return chart


def station_times(run: RunData) -> Chart:
    """Return a bar for each station, which shows what it spent its measured time on."""
    title = f"Time at each station: {run_labels([run])[0]}"
    chart = Chart("station-times", title, "Station", "Measured time (ms)", kind="stacked")
    numbers = [station["station"] for station in run["stations"]]
    for column, colour in zip(TIME_COLUMNS, PART_COLOURS, strict=True):
        times_ms = [1e3 * station[column] for station in run["stations"]]
        chart.series.append(Series(column.removesuffix("_seconds"), numbers, times_ms, colour))
    return chart
