"""A sweep's charts: a metric against the varied option, and the distribution of users' rates.

Functions here take `rows` and `names`, as those of `sweep_rows` do.
"""

import math
from typing import Any

import numpy as np

from orchestrator.figures.chart import (
    Chart,
    needs_log_axis,
)
from orchestrator.figures.option_labels import axis_label, is_logarithmic, value_label
from orchestrator.figures.run_charts import rate_cdf
from orchestrator.figures.styles import told_apart
from orchestrator.results.totals import Row
from orchestrator.studies.confidence import mean_and_band
from orchestrator.studies.sweep_rows import (
    CARRIER_LIMITS,
    METRICS,
    changes,
    curves_of,
    metric_values,
    not_refused,
    numeric_options,
    scheme_style,
    user_rates,
)

MAX_CDF_CURVES = 5
LOWEST_SHOWN_BER = 1e-6
_NEGLIGIBLE_BER = 1e-100  # as good as 0, so that no axis is fitted to it
# A sweep's main chart is of the first of these that its option changes.
_MAIN_METRICS = (
    "sum_rate",
    "deadline_sum_rate",
    "delivered_mbps",
    "ber",
    "mbit_per_joule",
    "message_bytes",
    "busiest_mbps",
    "modelled_seconds",
    "rounds",
    "operations",
    "total_gops",
)


def main_metric(rows: list[Row], names: list[str]) -> str:
    """Return the metric that shows best what the option of the x axis changes."""
    rows = not_refused(rows)
    x_name = _x_option(rows, names)
    if x_name in CARRIER_LIMITS and any(row.get("delivered_mbps") is not None for row in rows):
        return "delivered_mbps"  # even if it is 0 throughout, which the radio's rate would hide
    for metric in _MAIN_METRICS:
        if changes(rows, names, x_name, metric):
            return metric
    return "sum_rate"


def _x_option(rows: list[Row], names: list[str]) -> str:
    """Return the first varied option that takes numbers, or else any other, or else the scheme."""
    other_names = [name for name in names if name != "algorithm"]
    return [*numeric_options(rows, names), *other_names, "algorithm"][0]


def metric_chart(rows: list[Row], names: list[str], metric: str) -> Chart:
    """Return the means of one of `METRICS` over the seeds, with their 95% intervals.

    The x axis is the first varied option that takes numbers, or else the first that is not the
    scheme, or else the scheme. The other options make the lines. A scheme that keeps to one value
    of the x axis is a level line.
    """
    x_name = _x_option(rows, names)
    x_is_numeric = bool(numeric_options(rows, names))
    every_x = [row[x_name] for row in rows]

    title, y_label = METRICS[metric]
    chart = Chart(metric.replace("_", "-"), title, axis_label(x_name), y_label)
    if x_is_numeric:
        chart.log_x = is_logarithmic(x_name, every_x)
    is_a_rate = "rate" in metric or "delivered" in metric or metric == "mbit_per_joule"
    if not is_a_rate:
        chart.log_y = needs_log_axis([row.get(metric) or 0 for row in rows])

    # Each scheme has a series of its own, for its colour, even if the x axis is the scheme.
    curves = curves_of(rows, [name for name in names if name != x_name or name == "algorithm"])
    styles = told_apart([scheme_style(group[0], rows) for group in curves.values()])
    for (label, group), style in zip(curves.items(), styles, strict=True):
        diverged = [row for row in group if row["status"] == "diverged"]
        if diverged:
            label += f" ({len(diverged)} of {len(group)} diverged)"
        rows_by_x = _rows_by_x(group, x_name, x_is_numeric)
        if x_name == "algorithm":
            rows_by_x = {style.name or group[0]["algorithm"]: group}
        statistics = [
            mean_and_band(metric_values(rows_at_x, metric)) for rows_at_x in rows_by_x.values()
        ]
        means, bands = np.array(statistics).T
        series = style.series(label, list(rows_by_x), means.tolist(), markers=True)
        if metric != "ber":  # its interval mostly reaches 0, and would fill a logarithmic chart
            series.low = np.maximum(means - bands, 0).tolist()
            series.high = (means + bands).tolist()
        if x_is_numeric and x_name in group[0].get("kept", ()):
            series.span = (min(every_x), max(every_x))
        chart.series.append(series)

    if metric == "ber":
        chart.log_y = True
        chart.y_range = _ber_range([y or 0 for series in chart.series for y in series.y])
    return chart


def _ber_range(means: list[float]) -> tuple[float, float]:
    """Return the powers of ten between which bit error rates are shown.

    A rate of 0 or of 1e-90 would squash all others. So the axis ends at `LOWEST_SHOWN_BER`, and a
    curve leaves it there. Only if all rates are tiny does it reach lower.
    """
    highest = max(means)
    if highest < _NEGLIGIBLE_BER:
        return LOWEST_SHOWN_BER, 1
    top = 10.0 ** (math.floor(math.log10(highest)) + 1)
    lowest = max(min(means), min(LOWEST_SHOWN_BER, top / 1000))
    return 10.0 ** math.floor(math.log10(lowest)), top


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
    numeric_names = numeric_options(rows, names)
    only_numbers_vary = len(numeric_names) == len(names)
    held_names = numeric_names[1:] if only_numbers_vary else numeric_names
    held_values = []
    for name in held_names:
        following = [row for row in rows if name not in row.get("kept", ())]
        values = sorted({row[name] for row in following or rows})
        middle = values[len(values) // 2]
        rows = [row for row in rows if row[name] == middle or name in row.get("kept", ())]
        held_values.append((name, middle))

    curves = curves_of(rows, [name for name in names if name not in held_names])
    labels = list(curves)
    if only_numbers_vary and len(labels) > MAX_CDF_CURVES:
        labels = [labels[0], labels[round((len(labels) - 1) / 2)], labels[-1]]
    rates = {label: user_rates(curves[label]) for label in labels}
    chart = rate_cdf(rates, [scheme_style(curves[label][0], rows) for label in labels])
    if held_values:
        chart.title += " at " + ", ".join(f"{name} {value:g}" for name, value in held_values)
        chart.x_label += ", at " + ", ".join(value_label(*held) for held in held_values)
    return chart
