"""A sweep's table and plots. A run that diverged counts as a rate of zero, with what it spent."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from orchestrator.figures.chart import Chart, Series, colour_of, dashes_for, human_bytes
from orchestrator.figures.report import write_page
from orchestrator.figures.run_charts import THROUGHPUT_LABEL, rate_cdf
from orchestrator.results.totals import Row
from orchestrator.studies.confidence import mean_and_band, with_band
from orchestrator.studies.sweep_grid import SweepGrid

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
}
MOST_CURVES = 5
_STATUSES = ("converged", "round_limit", "diverged", "failed", "refused")


_UNITS = {
    "dbm": "dBm",
    "db": "dB",
    "ms": "ms",
    "kmh": "km/h",
    "mbps": "Mbit/s",
    "mhz": "MHz",
    "khz": "kHz",
    "ghz": "GHz",
    "m": "m",
    "deg": "degrees",
}
_WORDS = {
    "tx_power": "Transmit power per station",
    "noise": "Noise power",
    "age": "Age of shared CSI",
    "strongest": "Stations per user",
    "beta": "Regularizer beta",
    "csi_error": "Share of the channel's power missed",
    "rate": "Rate of a cable",
    "delay": "Delay of a cable",
    "power": "Power rule",
    "algorithm": "Scheme",
    "rings": "Rings of cells",
    "speed": "Users' speed",
    "budget": "Budget of a cable",
}


def axis_label(option: str) -> str:
    stem, _, unit = option.rpartition("_")
    stem = stem if stem and unit in _UNITS else option
    words = _WORDS.get(stem, stem.replace("_", " ").capitalize())
    return words if stem == option else f"{words} ({_UNITS[unit]})"


def _grouped(rows: list[Row], names: list[str]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        words = [
            row[n] if isinstance(row[n], str) else f"{n} {row[n]}".removesuffix(".0") for n in names
        ]
        groups.setdefault(", ".join(words) or row["algorithm"], []).append(row)
    return groups


def _curves(rows: list[Row], names: list[str]) -> dict[str, list[Row]]:
    """For a legend, which names the power rule where curves differ in it."""
    groups = _grouped(rows, names)
    rules = {label: {row.get("power", "common") for row in own} for label, own in groups.items()}
    if "power" in names or len(set(map(frozenset, rules.values()))) == 1:
        return groups
    said = {label: " and ".join(sorted(own)) for label, own in rules.items()}
    return {k if said[k] in k else f"{k}, {said[k]}": own for k, own in groups.items()}


def _values(rows: list[Row], metric: str) -> list[float]:
    spent = metric in ("rounds", "message_bytes")
    return [
        (row.get(metric) or 0) if spent or row["status"] in _STATUSES[:2] else 0
        for row in rows
        if row["status"] != "refused"
    ]


def summary_table(rows: list[Row], names: list[str]) -> tuple[list[str], list[list[str]]]:
    def ending(row: Row) -> str:
        return str(row.get("outcome", row["status"]))

    endings = [s for s in ("done", *_STATUSES) if s == "diverged" or s in map(ending, rows)]
    lines, timed = [], any("deadline_rounds" in row for row in rows)
    carried = any("delivered_mbps" in row for row in rows)
    for label, group in _grouped(rows, names).items():
        counts = Counter(map(ending, group))
        figures = ["-"] * 5
        if ran := [row for row in group if row["status"] != "refused"]:
            rate, rounds, size = (
                mean_and_band(_values(group, "deadline_" * timed + metric))
                for metric in ("sum_rate", "rounds", "message_bytes")
            )
            figures = [
                ran[0].get("power", "common"),
                with_band(*rate),
                f"{np.percentile([r for row in ran for r in row['user_rates']], 5):.2f}",
                f"{rounds[0]:.1f}",
                human_bytes(size[0]),
            ]
        if carried:
            own = _values(group, "delivered_mbps")
            figures.append(with_band(*mean_and_band(own), ",.0f") if own else "-")
        lines.append([label, *figures, *(str(counts[name]) for name in endings)])
    headings = ["power", "sum rate (bit/s/Hz)", "5% user", "mean rounds", "mean bytes"]
    if timed:
        headings[1:] = ["sum rate in time", "5% user", "rounds in time", "bytes in time"]
    return ["case", *headings, *["delivered (Mbit/s)"] * carried, *endings], lines


def caveats(rows: list[Row]) -> list[str]:
    old = sum(row.get("version") == "0.1.0" for row in rows)
    unchecked = sum(row.get("version") == "0.2.0" for row in rows)
    rough = sum(bool(row.get("rate_is_estimate")) for row in rows)
    return [
        *dict.fromkeys(f"Refused: {row['message']}" for row in rows if row["status"] == "refused"),
        *[f"The rates of {rough} runs are estimates; see the column rate_is_estimate."]
        * bool(rough),
        *[
            f"{old} runs are from release 0.1.0, whose rates hang on the symbols drawn. "
            "To run them anew, choose another --out."
        ]
        * bool(old),
        *[
            f"{unchecked} runs are from release 0.2.0, some of whose rates over several blocks, "
            "and of team, were wrong. To run them anew, choose another --out."
        ]
        * bool(unchecked),
    ]


def _numeric(rows: list[Row], names: list[str]) -> list[str]:
    return [name for name in names if all(type(row[name]) in (int, float) for row in rows)]


def _users_chart(rows: list[Row], names: list[str]) -> Chart:
    """At the middle value of each option that takes numbers, unless those are all that varies."""
    numeric, at = _numeric(rows, names), []
    for name in numeric if len(numeric) < len(names) else numeric[1:]:
        values = sorted({row[name] for row in rows})
        middle = values[len(values) // 2]
        rows, names = [r for r in rows if r[name] == middle], [n for n in names if n != name]
        at.append(f"{name} {middle:g}")
    groups = _curves(rows, names)
    if len(groups) > MOST_CURVES and names == numeric[:1]:  # its least, middle and greatest
        kept = np.linspace(0, len(groups) - 1, 3).round()
        groups = {label: own for i, (label, own) in enumerate(groups.items()) if i in kept}
    rates = {k: [r for row in group for r in row["user_rates"]] for k, group in groups.items()}
    chart = rate_cdf(rates, [group[0]["algorithm"] for group in groups.values()])
    if at:
        chart.title += f" at {', '.join(at)}"
        chart.x_label += f", at {', '.join(at)}"
    return chart


def chart_of(rows: list[Row], names: list[str], metric: str) -> Chart:
    """Along the first option that takes numbers, or else the first; the rest make the lines."""
    numeric = _numeric(rows, names)
    along = (numeric or [name for name in names if name != "algorithm"] or ["algorithm"])[0]
    title, y_label = METRICS[metric]
    chart = Chart(metric.replace("_", "-"), title, axis_label(along), y_label)
    chart.log_x = bool(numeric) and 0 < 30 * min(r[along] for r in rows) < max(
        r[along] for r in rows
    )
    sizes = [row.get(metric) or 0 for row in rows]
    chart.log_y = (
        "rate" not in metric and "delivered" not in metric and 0 < 30 * min(sizes) < max(sizes)
    )
    groups = _curves(rows, [name for name in names if name != along or name == "algorithm"])
    algorithms = [group[0]["algorithm"] for group in groups.values()]
    for (label, group), name, dash in zip(
        groups.items(), algorithms, dashes_for(algorithms), strict=True
    ):
        points: dict[Any, list[Row]] = {}
        for row in sorted(group, key=lambda row: row[along]) if numeric else group:
            points.setdefault(row[along] if numeric else str(row[along]), []).append(row)
        mean, half = np.array([mean_and_band(_values(p, metric)) for p in points.values()]).T
        if diverged := sum(row["status"] == "diverged" for row in group):
            label += f" ({diverged} of {len(group)} diverged)"
        band = np.maximum(mean - half, 0).tolist(), (mean + half).tolist()
        chart.series.append(
            Series(label, list(points), mean.tolist(), colour_of(name), dash, *band, markers=True)
        )
    return chart


def has(row: Row, metric: str) -> bool:
    """A figure that a scheme or a release never gives is no zero."""
    absent = (
        metric in ("throughput", "best_sum_rate")
        and row.get(metric) is None
        and row["status"] in _STATUSES[:2]
    )
    return metric in row and not absent


def write_sweep_report(sweep: SweepGrid, rows: list[Row], folder: Path) -> Path:
    ran = [row for row in rows if row["status"] != "refused"]
    timed = any("deadline_rounds" in row for row in ran)
    cabled = any(spec.speaks_of_cables for _, spec in sweep.cases)
    having = {
        m: [row for row in ran if has(row, m)]
        for m in METRICS
        if not (timed and m in ("p5_rate", "throughput")) and (cabled or m != "busiest_mbps")
    }
    charts = [
        chart_of(own, sweep.names, m)
        for m, own in having.items()
        if any(row.get(m) for row in own) or (timed and m == "deadline_sum_rate")
    ]
    charts.append(_users_chart(ran, sweep.names))
    text = [
        "Lines are means over seeds, and bands their 95% confidence intervals. A run that diverged "
        "or failed counts with a rate and throughput of zero, and with what it spent.",
        *sweep.notes,
        *caveats(rows),
    ]
    about = {"varied": sweep.names, "first": sweep.cases[0][1].model_dump(mode="json")}
    return write_page(folder, "Sweep", summary_table(rows, sweep.names), text, charts, about)
