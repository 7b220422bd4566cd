"""What each run of a sweep counts for, and how runs are grouped and named.

Functions here take `rows`, one for each run as in sweep.csv, and `names`, the columns of the
options that were varied. A run that diverged or failed counts with a rate of zero, but with the
rounds and bytes that it spent. A run that was refused does not count. One whose operations were not
all counted is left out of the figures of computing and energy.
"""

from collections import Counter

from orchestrator.figures.option_labels import value_label
from orchestrator.figures.run_charts import AXES, THROUGHPUT_LABEL
from orchestrator.figures.styles import Style, style_of
from orchestrator.results.schema import FINISHED_STATUSES
from orchestrator.results.totals import Row

# For each column that can be charted: the chart's title, and the label of its y axis.
METRICS = {
    "delivered_mbps": ("Delivered over the whole carrier", "Delivered (Mbit/s)"),
    "sum_rate": ("Sum rate when the run ended", "Sum rate (bit/s/Hz)"),
    "p5_rate": ("The 5% user", "5% user's rate (bit/s/Hz)"),
    "ber": ("Uncoded bit error rate", "Bit error rate"),
    "deadline_sum_rate": ("Sum rate by the deadline", "Sum rate (bit/s/Hz)"),
    "best_sum_rate": ("Sum rate at the best round", "Sum rate (bit/s/Hz)"),
    "busiest_mbps": ("Load on the busiest cable", "Load on the busiest cable (Mbit/s)"),
    "throughput": ("The paper's throughput", THROUGHPUT_LABEL),
    "rounds": ("Rounds until the run ended", "Rounds"),
    "message_bytes": ("Backhaul until the run ended", "Backhaul sent (message bytes)"),
    "modelled_seconds": ("Modelled time until the run ended", "Modelled time (s)"),
    "operations": ("Operations until the run ended", AXES["operations"].label),
    "total_gops": ("Computing for the whole carrier", "Load of all processors (GOPS)"),
    "watts": ("Power that the network draws", "Power drawn (W)"),
    "mbit_per_joule": ("Energy efficiency", "Energy efficiency (Mbit/J)"),
}
# The options that limit what a whole carrier delivers, and may leave the radio's rate as it is.
CARRIER_LIMITS = {
    "budget_mbps",
    "rate_mbps",
    "rate_factor",
    "delay_ms",
    "backhaul",
    "topology",
    "multicast",
    "bandwidth_mhz",
    "gops",
    "centre_gops",
}
VISIBLE_CHANGE = 1e-3  # as a share. A smaller one, such as that of rounding, shows in no chart
# The metrics that a run spends, however it ends.
_COSTS = ("rounds", "message_bytes", "modelled_seconds", "operations", "total_gops", "watts")
_COMPUTING_METRICS = ("operations", "total_gops", "watts", "mbit_per_joule")


def has_metric(row: Row, metric: str) -> bool:
    """Return whether a row belongs in a metric's chart.

    A figure that a scheme or a release never gives must not be drawn as zero.
    """
    if metric not in row:
        return False
    if metric in _COMPUTING_METRICS and row.get("operations") is None:
        return False
    if metric == "watts":  # it is known only with a rate, and a run without one still draws power
        return row[metric] is not None
    only_some_schemes_give_it = metric in ("throughput", "best_sum_rate", "ber", "mbit_per_joule")
    if only_some_schemes_give_it and row["status"] in FINISHED_STATUSES:
        return row[metric] is not None
    return True


def metric_values(rows: list[Row], metric: str) -> list[float]:
    """Return a metric of each run. A run that ended badly has spent its costs, for nothing."""
    values = []
    for row in not_refused(rows):
        if metric in _COSTS or row["status"] in FINISHED_STATUSES:
            values.append(row.get(metric) or 0)
        elif metric == "ber":
            values.append(0.5)  # its users can only guess
        else:
            values.append(0)
    return values


def changes(rows: list[Row], names: list[str], option: str, metric: str) -> bool:
    """Return whether a metric differs visibly between any runs that differ only in this option."""
    others = [name for name in ("algorithm", "seed", *names) if name != option]
    values_by_case: dict[str, list[float]] = {}
    for row in rows:
        if has_metric(row, metric):
            case = repr([row[name] for name in others])
            values_by_case.setdefault(case, []).extend(metric_values([row], metric))
    return any(
        min(values) < (1 - VISIBLE_CHANGE) * max(values) for values in values_by_case.values()
    )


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


def scheme_style(row: Row, rows: list[Row]) -> Style:
    """Return the style of the scheme of one of these rows."""
    return style_of(row["algorithm"], _given_names(rows).get(row["algorithm"]))


def group_by(rows: list[Row], names: list[str], legend: bool = False) -> dict[str, list[Row]]:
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


def curves_of(rows: list[Row], names: list[str]) -> dict[str, list[Row]]:
    """Return the groups of `group_by`, whose labels name the power rule if they differ in it.

    A name that the user gave a scheme is left as it is.
    """
    groups = group_by(rows, names, legend=True)
    rules = {}
    for label, group in groups.items():
        rules[label] = " and ".join(sorted({power_rule(row) for row in group}))
    if "power" in names or len(set(rules.values())) == 1:
        return groups
    given_names = _given_names(rows)
    curves = {}
    for label, group in groups.items():
        if rules[label] not in label and group[0]["algorithm"] not in given_names:
            label += f", {rules[label]}"
        curves[label] = group
    return curves


def numeric_options(rows: list[Row], names: list[str]) -> list[str]:
    """Return those of these options whose values are all numbers, and not truth values."""
    return [name for name in names if all(type(row[name]) in (int, float) for row in rows)]


def not_refused(rows: list[Row]) -> list[Row]:
    return [row for row in rows if row["status"] != "refused"]


def user_rates(rows: list[Row]) -> list[float]:
    return [rate for row in rows for rate in row["user_rates"]]


def power_rule(row: Row) -> str:
    return str(row.get("power", "common"))
