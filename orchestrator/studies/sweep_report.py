"""A sweep's summary table, charts and report.

Functions here take `rows`, one for each run as in sweep.csv, and `names`, the columns of the
options that were varied. A run that diverged or failed counts with a rate of zero, but with the
rounds and bytes that it spent. A run that was refused does not count. One whose operations were not
all counted is left out of the figures of computing and energy.
"""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from orchestrator.figures.chart import (
    Chart,
    human_bytes,
    human_count,
    needs_log_axis,
)
from orchestrator.figures.option_labels import axis_label, is_logarithmic, value_label
from orchestrator.figures.report import write_page
from orchestrator.figures.run_charts import AXES, THROUGHPUT_LABEL, rate_cdf
from orchestrator.figures.run_table import TextTable
from orchestrator.figures.styles import Style, style_of, told_apart
from orchestrator.results.totals import Row, format_figure
from orchestrator.studies.confidence import format_with_band, mean_and_band
from orchestrator.studies.sweep_grid import SweepGrid

# For each column that can be charted: the chart's title, and the label of its y axis.
METRICS = {
    "delivered_mbps": ("Delivered over the whole carrier", "Delivered (Mbit/s)"),
    "sum_rate": ("Sum rate when the run ended", "Sum rate (bit/s/Hz)"),
    "p5_rate": ("The 5% user", "5% user's rate (bit/s/Hz)"),
    "deadline_sum_rate": ("Sum rate by the deadline", "Sum rate (bit/s/Hz)"),
    "best_sum_rate": ("Sum rate at the best round", "Sum rate (bit/s/Hz)"),
    "busiest_mbps": ("Load on the busiest cable", "Load on the busiest cable (Mbit/s)"),
    "throughput": ("The paper's throughput", THROUGHPUT_LABEL),
    "rounds": ("Rounds until the run ended", "Rounds"),
    "message_bytes": ("Backhaul until the run ended", "Backhaul sent (message bytes)"),
    "operations": ("Operations until the run ended", AXES["operations"].label),
    "total_gops": ("Computing for the whole carrier", "Load of all processors (GOPS)"),
    "watts": ("Power that the network draws", "Power drawn (W)"),
    "mbit_per_joule": ("Energy efficiency", "Energy efficiency (Mbit/J)"),
}
MAX_CDF_CURVES = 5
# The metrics that a run spends, however it ends.
_COSTS = ("rounds", "message_bytes", "operations", "total_gops", "watts")
# The metrics that need a count of operations, with their headings in the summary table.
_COMPUTING_HEADINGS = {
    "operations": "mean ops",
    "total_gops": "GOPS",
    "watts": "watts",
    "mbit_per_joule": "Mbit/J",
}
_GOOD_STATUSES = ("converged", "round_limit")
_OUTCOMES = ("done", "converged", "round_limit", "diverged", "failed", "refused")


def write_sweep_report(sweep: SweepGrid, rows: list[Row], folder: Path) -> Path:
    """Write a sweep's charts and report into a folder, and return the report's path."""
    ran = _not_refused(rows)
    has_deadline = _has_deadline(ran)
    left_out = set()
    if has_deadline:  # these are of the run's end, which may lie past the deadline
        left_out |= {"p5_rate", "throughput"}
    if not any(case.spec.speaks_of_cables for case in sweep.cases):
        left_out |= {"busiest_mbps", "total_gops"}

    charts = []
    for metric in METRICS:
        if metric in left_out:
            continue
        its_rows = [row for row in ran if has_metric(row, metric)]
        shown_if_zero = has_deadline and metric == "deadline_sum_rate"
        if shown_if_zero or any(row.get(metric) for row in its_rows):
            charts.append(metric_chart(its_rows, sweep.names, metric))
    charts.append(user_rates_chart(ran, sweep.names))

    paragraphs = [
        "Lines are means over seeds, and bands their 95% confidence intervals. A run that diverged "
        "or failed counts with a rate and throughput of zero, and with what it spent.",
        *sweep.notes,
        *caveats(rows),
    ]
    options = {"varied": sweep.names, "first": sweep.cases[0].spec.model_dump(mode="json")}
    table = summary_table(rows, sweep.names)
    return write_page(folder, "Sweep", table, paragraphs, charts, options)


def summary_table(rows: list[Row], names: list[str]) -> TextTable:
    """Return a line for each combination of options, with its means over the seeds.

    The last columns count how its runs ended. With a deadline, rates, rounds and bytes are those
    within it.
    """
    has_deadline = _has_deadline(rows)
    has_carrier = any("delivered_mbps" in row for row in rows)
    seen_outcomes = {"diverged", *map(_outcome, rows)}  # that none diverged is worth saying
    outcomes = [outcome for outcome in _OUTCOMES if outcome in seen_outcomes]
    computing_metrics = _shown_computing_metrics(rows, has_carrier)

    headings = ["case", "power"]
    if has_deadline:
        headings += ["sum rate in time", "5% user", "rounds in time", "bytes in time"]
    else:
        headings += ["sum rate (bit/s/Hz)", "5% user", "mean rounds", "mean bytes"]
    if has_carrier:
        headings.append("delivered (Mbit/s)")
    headings += [_COMPUTING_HEADINGS[metric] for metric in computing_metrics]
    headings += outcomes

    lines = []
    for label, group in _group_by(rows, names).items():
        line = [label, *_summary_cells(group, has_deadline)]
        if has_carrier:
            line.append(_delivered_cell(group))
        line += [_computing_cell(group, metric) for metric in computing_metrics]
        counts = Counter(map(_outcome, group))
        line += [str(counts[outcome]) for outcome in outcomes]
        lines.append(line)
    return headings, lines


def _summary_cells(group: list[Row], has_deadline: bool) -> list[str]:
    """Return the power rule, sum rate, 5% user's rate, rounds and bytes of a group of runs."""
    ran = _not_refused(group)
    if not ran:
        return ["-"] * 5
    prefix = "deadline_" if has_deadline else ""
    sum_rate, sum_rate_band = mean_and_band(_values(ran, prefix + "sum_rate"))
    rounds, _ = mean_and_band(_values(ran, prefix + "rounds"))
    message_bytes, _ = mean_and_band(_values(ran, prefix + "message_bytes"))
    return [
        _power_rule(ran[0]),
        format_with_band(sum_rate, sum_rate_band),
        f"{np.percentile(_user_rates(ran), 5):.2f}",
        f"{rounds:.1f}",
        human_bytes(message_bytes),
    ]


def _delivered_cell(group: list[Row]) -> str:
    delivered_mbps = _values(group, "delivered_mbps")
    if not delivered_mbps:
        return "-"
    mean, band = mean_and_band(delivered_mbps)
    return format_with_band(mean, band, ",.0f")


def _shown_computing_metrics(rows: list[Row], has_carrier: bool) -> list[str]:
    """Return the metrics of computing and energy that the summary table has columns for."""
    metrics = list(_COMPUTING_HEADINGS) if has_carrier else ["operations"]
    return [metric for metric in metrics if any(has_metric(row, metric) for row in rows)]


def _computing_cell(group: list[Row], metric: str) -> str:
    """Return a metric's mean over those runs of a group that have it, or a dash if none has."""
    values = _values([row for row in group if has_metric(row, metric)], metric)
    if not values:
        return "-"
    mean, _ = mean_and_band(values)
    return human_count(mean) if metric == "operations" else format_figure(mean)


def caveats(rows: list[Row]) -> list[str]:
    """Return sentences on the runs that were refused, or whose rates need care."""
    refusals = [f"Refused: {row['message']}" for row in rows if row["status"] == "refused"]
    lines = list(dict.fromkeys(refusals))
    estimated = [row for row in rows if row.get("rate_is_estimate")]
    if estimated:
        lines.append(
            f"The rates of {len(estimated)} runs are estimates; see the column rate_is_estimate."
        )
    ran = _not_refused(rows)
    uncounted = [row for row in ran if not has_metric(row, "operations")]
    if 0 < len(uncounted) < len(ran):
        lines.append(
            f"The operations of {len(uncounted)} runs were not all counted, so the figures of "
            "computing and energy leave them out."
        )
    runs_of_release = Counter(row.get("version") for row in rows)
    if runs_of_release["0.1.0"]:
        lines.append(
            f"{runs_of_release['0.1.0']} runs are from release 0.1.0, whose rates hang on the "
            "symbols drawn. To run them anew, choose another --out."
        )
    if runs_of_release["0.2.0"]:
        lines.append(
            f"{runs_of_release['0.2.0']} runs are from release 0.2.0, some of whose rates over "
            "several blocks, and of team, were wrong. To run them anew, choose another --out."
        )
    return lines


def metric_chart(rows: list[Row], names: list[str], metric: str) -> Chart:
    """Return the means of one of `METRICS` over the seeds, with their 95% intervals.

    The x axis is the first varied option that takes numbers, or else the first that is not the
    scheme, or else the scheme. The other options make the lines.
    """
    numeric_names = _numeric_options(rows, names)
    other_names = [name for name in names if name != "algorithm"]
    x_name = [*numeric_names, *other_names, "algorithm"][0]
    x_is_numeric = bool(numeric_names)

    title, y_label = METRICS[metric]
    chart = Chart(metric.replace("_", "-"), title, axis_label(x_name), y_label)
    if x_is_numeric:
        chart.log_x = is_logarithmic(x_name, [row[x_name] for row in rows])
    is_a_rate = "rate" in metric or "delivered" in metric or metric == "mbit_per_joule"
    if not is_a_rate:
        chart.log_y = needs_log_axis([row.get(metric) or 0 for row in rows])

    # Each scheme has a series of its own, for its colour, even if the x axis is the scheme.
    curves = _curves(rows, [name for name in names if name != x_name or name == "algorithm"])
    styles = told_apart([_style(group[0], rows) for group in curves.values()])
    for (label, group), style in zip(curves.items(), styles, strict=True):
        diverged = [row for row in group if row["status"] == "diverged"]
        if diverged:
            label += f" ({len(diverged)} of {len(group)} diverged)"
        rows_by_x = _rows_by_x(group, x_name, x_is_numeric)
        if x_name == "algorithm":
            scheme = group[0]["algorithm"]
            rows_by_x = {_given_names(rows).get(scheme, scheme): group}
        statistics = [mean_and_band(_values(rows_at_x, metric)) for rows_at_x in rows_by_x.values()]
        means, bands = np.array(statistics).T
        series = style.series(
            label,
            x=list(rows_by_x),
            y=means.tolist(),
            low=np.maximum(means - bands, 0).tolist(),
            high=(means + bands).tolist(),
            markers=True,
        )
        chart.series.append(series)
    return chart


def _rows_by_x(rows: list[Row], x_name: str, x_is_numeric: bool) -> dict[Any, list[Row]]:
    """Return the rows at each x: numbers in rising order, or categories in the order given."""
    rows_by_x: dict[Any, list[Row]] = {}
    if x_is_numeric:
        for row in sorted(rows, key=lambda row: row[x_name]):
            rows_by_x.setdefault(row[x_name], []).append(row)
    else:
        for row in rows:
            rows_by_x.setdefault(str(row[x_name]), []).append(row)
    return rows_by_x


def user_rates_chart(rows: list[Row], names: list[str]) -> Chart:
    """Return the distribution of the users' rates, with a line for each combination of options.

    Options that take numbers are held at their middle values. If no other options were varied,
    the first of them makes the lines.
    """
    numeric_names = _numeric_options(rows, names)
    only_numbers_vary = len(numeric_names) == len(names)
    held_names = numeric_names[1:] if only_numbers_vary else numeric_names
    held_values = []
    for name in held_names:
        values = sorted({row[name] for row in rows})
        middle = values[len(values) // 2]
        rows = [row for row in rows if row[name] == middle]
        held_values.append((name, middle))

    curves = _curves(rows, [name for name in names if name not in held_names])
    labels = list(curves)
    if only_numbers_vary and len(labels) > MAX_CDF_CURVES:
        labels = [labels[0], labels[round((len(labels) - 1) / 2)], labels[-1]]
    rates = {label: _user_rates(curves[label]) for label in labels}
    chart = rate_cdf(rates, [_style(curves[label][0], rows) for label in labels])
    if held_values:
        chart.title += " at " + ", ".join(f"{name} {value:g}" for name, value in held_values)
        chart.x_label += ", at " + ", ".join(value_label(*held) for held in held_values)
    return chart


def has_metric(row: Row, metric: str) -> bool:
    """Return whether a row belongs in a metric's chart.

    A figure that a scheme or a release never gives must not be drawn as zero.
    """
    if metric not in row:
        return False
    if metric in _COMPUTING_HEADINGS and row.get("operations") is None:
        return False
    if metric == "watts":  # it is known only with a rate, and a run without one still draws power
        return row[metric] is not None
    only_some_schemes_give_it = metric in ("throughput", "best_sum_rate", "mbit_per_joule")
    if only_some_schemes_give_it and row["status"] in _GOOD_STATUSES:
        return row[metric] is not None
    return True


def _values(rows: list[Row], metric: str) -> list[float]:
    """Return a metric of each run. It is 0 for a run that ended badly, unless it is a cost."""
    values = []
    for row in _not_refused(rows):
        if metric in _COSTS or row["status"] in _GOOD_STATUSES:
            values.append(row.get(metric) or 0)
        else:
            values.append(0)
    return values


def _given_names(rows: list[Row]) -> dict[str, str]:
    """Return the `name=` of those schemes that have one to themselves, by the schemes' labels.

    A name that several schemes share is the sweep's, and one that is varied is no scheme's.
    """
    pairs = {(row["algorithm"], row.get("name")) for row in rows}
    names_per_scheme = Counter(scheme for scheme, _ in pairs)
    schemes_per_name = Counter(name for _, name in pairs)
    return {
        scheme: name
        for scheme, name in pairs
        if name and names_per_scheme[scheme] == schemes_per_name[name] == 1
    }


def _style(row: Row, rows: list[Row]) -> Style:
    """Return the style of the scheme of one of these rows."""
    return style_of(row["algorithm"], _given_names(rows).get(row["algorithm"]))


def _group_by(rows: list[Row], names: list[str], legend: bool = False) -> dict[str, list[Row]]:
    """Return the rows that agree in these options, by labels such as `bp, beta 0.1`.

    A table names an option as the user typed it, and a `legend` in words.
    """
    given_names = _given_names(rows)
    groups: dict[str, list[Row]] = {}
    for row in rows:
        scheme = given_names.get(row["algorithm"]) or row["algorithm"]
        words = []
        for name in names:
            if name == "algorithm":
                words.append(scheme)
            elif isinstance(row[name], str):
                words.append(row[name])
            elif legend:
                words.append(value_label(name, row[name]))
            else:
                words.append(f"{name} {row[name]}".removesuffix(".0"))
        groups.setdefault(", ".join(words) or scheme, []).append(row)
    return groups


def _curves(rows: list[Row], names: list[str]) -> dict[str, list[Row]]:
    """Return the groups of `_group_by`, whose labels name the power rule if they differ in it.

    A name that the user gave a scheme is left as it is.
    """
    groups = _group_by(rows, names, legend=True)
    rules = {}
    for label, group in groups.items():
        rules[label] = " and ".join(sorted({_power_rule(row) for row in group}))
    if "power" in names or len(set(rules.values())) == 1:
        return groups
    given_names = _given_names(rows)
    curves = {}
    for label, group in groups.items():
        if rules[label] not in label and group[0]["algorithm"] not in given_names:
            label += f", {rules[label]}"
        curves[label] = group
    return curves


def _numeric_options(rows: list[Row], names: list[str]) -> list[str]:
    """Return those of these options whose values are all numbers, and not truth values."""
    return [name for name in names if all(type(row[name]) in (int, float) for row in rows)]


def _not_refused(rows: list[Row]) -> list[Row]:
    return [row for row in rows if row["status"] != "refused"]


def _has_deadline(rows: list[Row]) -> bool:
    return any("deadline_rounds" in row for row in rows)


def _user_rates(rows: list[Row]) -> list[float]:
    return [rate for row in rows for rate in row["user_rates"]]


# A row from an earlier release's journal may lack these two columns.
def _outcome(row: Row) -> str:
    return str(row.get("outcome", row["status"]))


def _power_rule(row: Row) -> str:
    return str(row.get("power", "common"))
