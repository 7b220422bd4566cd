"""A sweep's summary table, what must be said beside it, and its report.

Functions here take `rows` and `names`, as those of `sweep_rows` do.
"""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from orchestrator.figures.chart import (
    human_bytes,
    human_count,
)
from orchestrator.figures.report import write_page
from orchestrator.figures.run_table import TextTable
from orchestrator.results.totals import Row, format_figure
from orchestrator.studies.confidence import format_with_band, mean_and_band
from orchestrator.studies.sweep_charts import main_metric, metric_chart, user_rates_chart
from orchestrator.studies.sweep_grid import SweepGrid
from orchestrator.studies.sweep_rows import (
    CARRIER_LIMITS,
    METRICS,
    changes,
    group_by,
    has_metric,
    metric_values,
    not_refused,
    power_rule,
    user_rates,
)

# The metrics that need a count of operations, with their headings in the summary table.
_COMPUTING_HEADINGS = {
    "operations": "mean ops",
    "total_gops": "GOPS",
    "watts": "watts",
    "mbit_per_joule": "Mbit/J",
}
_WORDS_OF_A_KIND = 4  # warnings that begin with so many equal words are of one kind
_OUTCOMES = ("done", "converged", "round_limit", "diverged", "failed", "refused")


def write_sweep_report(sweep: SweepGrid, rows: list[Row], folder: Path) -> Path:
    """Write a sweep's charts and report into a folder, and return the report's path."""
    ran = not_refused(rows)
    left_out = set()
    if _has_deadline(ran):  # these are of the run's end, which may lie past the deadline
        left_out |= {"p5_rate", "ber", "throughput"}
    if not any(case.spec.speaks_of_cables for case in sweep.cases):
        left_out |= {"busiest_mbps", "total_gops"}

    charts = []
    first = main_metric(ran, sweep.names)
    for metric in dict.fromkeys([first, *METRICS]):
        if metric in left_out and metric != first:
            continue
        its_rows = [row for row in ran if has_metric(row, metric)]
        values = [row[metric] for row in its_rows if row[metric] is not None]
        shown_if_zero = metric in ("deadline_sum_rate", "delivered_mbps", "ber")
        if any(values) or (values and shown_if_zero):
            charts.append(metric_chart(its_rows, sweep.names, metric))
    charts.append(user_rates_chart(ran, sweep.names))

    paragraphs = [
        "Lines are means over seeds, and bands their 95% confidence intervals. A run that diverged "
        "or failed counts with a rate and throughput of zero, a bit error rate of 0.5, and what it "
        "spent.",
        *sweep.notes,
        *caveats(rows, sweep.names),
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
    shows_ber = not has_deadline and ("snr_db" in names or "modulation" in names)
    computing_metrics = _shown_computing_metrics(rows, has_carrier)

    headings = ["case", "power"]
    if has_deadline:
        headings += ["sum rate in time", "5% user", "rounds in time", "bytes in time"]
    else:
        headings += ["sum rate (bit/s/Hz)", "5% user", "mean rounds", "mean bytes"]
    if shows_ber:
        headings.append("BER")
    if has_carrier:
        headings.append("delivered (Mbit/s)")
    headings += [_COMPUTING_HEADINGS[metric] for metric in computing_metrics]
    headings += outcomes

    lines = []
    for label, group in group_by(rows, names).items():
        line = [label, *_summary_cells(group, has_deadline)]
        if shows_ber:
            line.append(_mean_cell(group, "ber"))
        if has_carrier:
            line.append(_delivered_cell(group))
        line += [_mean_cell(group, metric) for metric in computing_metrics]
        counts = Counter(map(_outcome, group))
        line += [str(counts[outcome]) for outcome in outcomes]
        lines.append(line)
    return headings, lines


def _summary_cells(group: list[Row], has_deadline: bool) -> list[str]:
    """Return the power rule, sum rate, 5% user's rate, rounds and bytes of a group of runs."""
    ran = not_refused(group)
    if not ran:
        return ["-"] * 5
    prefix = "deadline_" if has_deadline else ""
    sum_rate, sum_rate_band = mean_and_band(metric_values(ran, prefix + "sum_rate"))
    rounds, _ = mean_and_band(metric_values(ran, prefix + "rounds"))
    message_bytes, _ = mean_and_band(metric_values(ran, prefix + "message_bytes"))
    return [
        power_rule(ran[0]),
        format_with_band(sum_rate, sum_rate_band),
        f"{np.percentile(user_rates(ran), 5):.2f}",
        f"{rounds:.1f}",
        human_bytes(message_bytes),
    ]


def _delivered_cell(group: list[Row]) -> str:
    delivered_mbps = metric_values(group, "delivered_mbps")
    if not delivered_mbps:
        return "-"
    mean, band = mean_and_band(delivered_mbps)
    return format_with_band(mean, band, ",.0f")


def _shown_computing_metrics(rows: list[Row], has_carrier: bool) -> list[str]:
    """Return the metrics of computing and energy that the summary table has columns for."""
    metrics = list(_COMPUTING_HEADINGS) if has_carrier else ["operations"]
    return [metric for metric in metrics if any(has_metric(row, metric) for row in rows)]


def _mean_cell(group: list[Row], metric: str) -> str:
    """Return a metric's mean over those runs of a group that have it, or a dash if none has."""
    values = metric_values([row for row in group if has_metric(row, metric)], metric)
    if not values:
        return "-"
    mean, _ = mean_and_band(values)
    if metric == "ber":
        return f"{mean:.1e}"
    return human_count(mean) if metric == "operations" else format_figure(mean)


def caveats(rows: list[Row], names: list[str]) -> list[str]:
    """Return sentences on the runs that were refused, or whose rates need care."""
    refusals = [f"Refused: {row['message']}" for row in rows if row["status"] == "refused"]
    lines = list(dict.fromkeys(refusals))
    lines += _warning_lines(rows)
    lines += _carrier_hints(rows, names)
    estimated = [row for row in rows if row.get("rate_is_estimate")]
    if estimated:
        lines.append(
            f"The rates of {len(estimated)} runs are estimates; see the column rate_is_estimate."
        )
    ran = not_refused(rows)
    uncounted = [row for row in ran if not has_metric(row, "operations")]
    if 0 < len(uncounted) < len(ran):
        lines.append(
            f"The operations of {len(uncounted)} runs were not all counted, so the figures of "
            "computing and energy leave them out."
        )
    without_ber = [row for row in ran if "ber" not in row]
    if 0 < len(without_ber) < len(ran):
        lines.append(
            f"{len(without_ber)} runs are from a release with no bit error rate, so its chart "
            "leaves them out. To run them anew, choose another --out."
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


def _warning_lines(rows: list[Row]) -> list[str]:
    """Return one warning of each kind that the runs gave. Those of a kind differ in numbers."""
    by_kind: dict[str, list[str]] = {}
    for row in rows:
        for warning in row.get("warnings", ()):
            words = re.findall(r"[A-Za-z]+", warning)
            by_kind.setdefault(" ".join(words[:_WORDS_OF_A_KIND]), []).append(warning)
    lines = []
    for first, *others in by_kind.values():
        if others:
            lines.append(f"In {1 + len(others)} runs, such as this one: {first}")
        else:
            lines.append(f"In 1 run: {first}")
    return lines


def _carrier_hints(rows: list[Row], names: list[str]) -> list[str]:
    """Return a sentence for each varied limit that can hold users back only on a whole carrier."""
    ran = not_refused(rows)
    if any("delivered_mbps" in row for row in ran):
        return []
    lines = []
    for name in CARRIER_LIMITS.intersection(names):
        if not any(changes(ran, names, name, rate) for rate in ("sum_rate", "deadline_sum_rate")):
            lines.append(
                f"The radio's rate is the same for every {name}. To see what is delivered, add "
                "--whole-carrier."
            )
    return sorted(lines)


def _has_deadline(rows: list[Row]) -> bool:
    return any("deadline_rounds" in row for row in rows)


def _outcome(row: Row) -> str:
    return str(row.get("outcome", row["status"]))  # an earlier release's row lacks it
