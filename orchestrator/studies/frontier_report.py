"""A frontier's answer for people: in sentences, as a table, and as a page with charts.

A point is a scheme with certain options. It is feasible if its messages fit the cables and it
meets the deadline. The best point is the feasible one that delivers most.
"""

import json
import shlex
from pathlib import Path
from typing import Any

from orchestrator.figures.chart import human_bytes
from orchestrator.figures.report import write_page
from orchestrator.figures.run_table import TextTable
from orchestrator.options.groups import FILE_OPTIONS
from orchestrator.results.result import atomic_write, make_folder
from orchestrator.results.totals import format_mbps
from orchestrator.spec import Spec
from orchestrator.studies.confidence import format_with_band
from orchestrator.studies.frontier_charts import METRICS, PAPER_NAMES, chart, format_rate_range
from orchestrator.studies.frontier_points import (
    RANKED_FIGURE,
    Point,
    feasible_points,
    is_feasible,
    is_on_statistics,
    meets_deadline,
    merit_by,
)
from orchestrator.studies.frontier_search import FrontierData

LEGEND = (
    "Radio rates are in bit/s/Hz, under stream power unless another rule is named. Needed is the "
    "busiest cable's load, messages and users' data together, if no user were held back.",
    "A curve is one scheme's own front, over cluster size, routing, codec, rounds and how often "
    "CSI is shared.",
)
HEADINGS = (
    "each scheme's best",
    "delivered (Mbit/s)",
    "5% user (Mbit/s)",
    "radio rate",
    "messages (Mbit/s)",
    "needed (Mbit/s)",
    "delay (ms)",
    "draws",
    "place",
)
HELD_BACK_BELOW = 0.995  # a point that delivers less of its radio rate is limited by the cables
# No preset changes these defaults, so a command need not repeat them.
_SAFE_DEFAULTS = {"precoder": False, "multicast": False, "share_every": 1}


def write_frontier(data: FrontierData, source: str, folder: Path) -> Path:
    """Write frontier.json, the charts and the report into a folder. Return the report's path."""
    write_frontier_json(data, folder)
    charts = [chart(data, metric) for metric in METRICS]
    return write_page(
        folder, "Frontier", table(data), list(LEGEND), charts, data["spec"], verdict(data, source)
    )


def write_frontier_json(data: object, folder: Path) -> None:
    make_folder(folder)
    with atomic_write(folder / "frontier.json") as file:
        file.write(json.dumps(data).encode())


def table(data: FrontierData) -> TextTable:
    """Return the headings, and a row for each scheme's best point."""
    rows = []
    for point in _best_of_each_scheme(data):
        row = [
            point["label"],
            format_with_band(point["delivered_mbps"], round(point["delivered_band"]), ",.0f"),
            format_mbps(point["p5_mbps"]),
            f"{point['sum_rate']:.1f}",
            format_mbps(point["busiest_mbps"]),
            format_mbps(point["needed_mbps"]),
            f"{point['delay_ms']:.3g}",
            str(point["draws"]),
            _place(data, point),
        ]
        rows.append(row)
    return list(HEADINGS), rows


def _best_of_each_scheme(data: FrontierData) -> list[Point]:
    """Return one point for each scheme, the best first.

    A scheme with no feasible point gets the one whose messages load the cables least.
    """
    merit = merit_by(data["rank"])
    heaviest_first = sorted(data["points"], key=lambda point: -point["busiest_mbps"])
    worst_first = sorted(feasible_points(data["points"], data["deadline_ms"]), key=merit)
    by_scheme = {}
    for point in (*heaviest_first, *worst_first):  # a later point replaces an earlier
        by_scheme[point["algorithm"], is_on_statistics(point)] = point
    return sorted(
        by_scheme.values(),
        key=lambda point: (is_feasible(point, data["deadline_ms"]), merit(point)),
        reverse=True,
    )


def _place(data: FrontierData, point: Point) -> str:
    if not point["fits"]:
        return "does not fit"
    if not meets_deadline(point, data["deadline_ms"]):
        return "too late"
    if point == data["best"]:
        return "best"
    if point in data["ties"]:
        return "tie"
    return "-"


def verdict(data: FrontierData, source: str) -> list[str]:
    """Return the answer as lines of text: who wins, what limits it, and how to repeat it.

    `source` is the preset or the file, as the command that repeats the winner should name it.
    """
    best = data["best"]
    if not best:
        no_winner = "No point fits the cables within the deadline."
        return [no_winner, *_paper_scheme_lines(data), *data["notes"]]

    lines = [
        f"Best{_for_whom(data)}: {best['label']}. It delivers "
        f"{format_mbps(best['delivered_mbps'])} Mbit/s on {data['spec']['bandwidth_mhz']:g} MHz, "
        f"and {format_mbps(best['p5_mbps'])} to the 5% user."
    ]
    if data["seeds"] == 1 and best["draws"] == 1:
        lines.append("That is one draw, so a close lead may be luck; give --seeds, or more draws.")
    elif data["ties"]:
        lines.append(_ties_line(data, best))
    lines.append(_limit_line(data, best))
    lines += _cooperation_lines(data, best)
    lines += _paper_scheme_lines(data)

    repeat = "Repeat it (first seed)" if data["seeds"] > 1 else "Repeat it"
    lines.append(f"{repeat}: {run_command(source, best['options'])}")
    lines += [_verification_line(point) for point in data["points"] if "measured_bytes" in point]
    if data["spec"]["speed_kmh"] is None and best["delay_ms"]:
        lines.append("The channel was held still while messages travelled; give --speed-kmh.")
    return lines + data["notes"]


def _for_whom(data: FrontierData) -> str:
    return " for the 5% user" if data["rank"] == "p5" else ""


def _scheme_name(point: Point) -> str:
    name = PAPER_NAMES.get(point["algorithm"], point["algorithm"])
    if is_on_statistics(point):
        return f"{name} on statistics"
    return name


def _radio_mbps(data: FrontierData, point: Point) -> float:
    """Return what a point would deliver if no cable held its users back."""
    bandwidth_mhz: float = data["spec"]["bandwidth_mhz"]
    return bandwidth_mhz * point["sum_rate"]


def _is_held_back(data: FrontierData, point: Point) -> bool:
    return point["delivered_mbps"] < HELD_BACK_BELOW * _radio_mbps(data, point)


def _csi_ages(data: FrontierData, point: Point) -> bool:
    return bool(data["spec"]["speed_kmh"] and point["delay_ms"])


def _ties_line(data: FrontierData, best: Point) -> str:
    figure = RANKED_FIGURE[data["rank"]]
    rivals = [f"{_scheme_name(point)} ({format_mbps(point[figure])})" for point in data["ties"]]
    samples = f"{best['draws']} draws of one seed"
    if data["seeds"] > 1:
        samples = f"{data['seeds']} seeds"
    return (
        f"It ties with {' and '.join(rivals)}: over {samples}, its lead is within the 95% interval."
    )


def _limit_line(data: FrontierData, best: Point) -> str:
    """Return whether the cables or the radio limit the best point, with the figures."""
    needed = format_mbps(best["needed_mbps"])
    cable_rates = format_rate_range(data["cable_mbps"])
    if _is_held_back(data, best):
        radio = format_mbps(_radio_mbps(data, best))
        return (
            f"It is limited by the cables: its radio rate of {radio} Mbit/s would need {needed} "
            f"on the busiest, and cables have {cable_rates}."
        )
    limit = "the radio"
    if _csi_ages(data, best):
        limit += f", with CSI that is {best['delay_ms']:.3g} ms old on arrival"
    capacity = "on cables that have no limit"
    if data["cable_mbps"]:
        capacity = f"of the {cable_rates} that cables have"
    return f"It is limited by {limit}. Its busiest cable takes {needed} Mbit/s, {capacity}."


def _cooperation_lines(data: FrontierData, best: Point) -> list[str]:
    """Return a line on the gain over the best point that sends nothing per block, if it has one."""
    baseline = data["no_cooperation"]
    figure = RANKED_FIGURE[data["rank"]]
    if baseline == best:
        return ["Cooperation gains nothing here: the best scheme sends nothing per block."]
    if not baseline or not baseline[figure]:
        return []
    gain_percent = 100 * (best[figure] / baseline[figure] - 1)
    return [
        f"Cooperation gains {gain_percent:.0f}%{_for_whom(data)} over the best scheme that sends "
        f"nothing per block: {baseline['label']}, with {format_mbps(baseline['delivered_mbps'])} "
        f"Mbit/s, and {format_mbps(baseline['p5_mbps'])} to the 5% user."
    ]


def _paper_scheme_lines(data: FrontierData) -> list[str]:
    """Return a line on each of the paper's three algorithms that was searched and did not win."""
    scheme_bests = _best_of_each_scheme(data)
    lines = []
    for algorithm in PAPER_NAMES:
        for point in scheme_bests:
            if point["algorithm"] == algorithm and point != data["best"]:
                lines.append(_why_it_lost(data, point))
    return lines


def _why_it_lost(data: FrontierData, point: Point) -> str:
    """Return a sentence on what an iterative scheme's best point delivers, or why it cannot."""
    name = _scheme_name(point)
    count = point["options"].get("rounds", 1)
    rounds = f"{count} rounds"
    verb_ending = ""
    if count == 1:
        rounds = "1 round"
        verb_ending = "s"
    busiest = format_mbps(point["busiest_mbps"])
    if not point["fits"]:
        return (
            f"{name} does not fit: in its lightest form, {rounds} put{verb_ending} {busiest} "
            f"Mbit/s on a cable, and cables have {format_rate_range(data['cable_mbps'])}."
        )
    if not meets_deadline(point, data["deadline_ms"]):
        return f"{name} fits, but takes {point['modelled_ms']:.3g} ms for {rounds}."

    reason = f"{rounds} take{verb_ending} {busiest} Mbit/s"
    if _csi_ages(data, point):
        reason += f" and {point['delay_ms']:.3g} ms, in which the channel ages"
    if _is_held_back(data, point):
        reason += "; full cables hold its users back"
    delivered = format_mbps(point["delivered_mbps"])
    return f"{name} fits, and delivers {delivered} Mbit/s at best: {reason}."


def _verification_line(point: Point) -> str:
    """Return what daemons measured of a point, beside what the search predicted."""
    line = (
        f"Verified on daemons: {point['label']}: {point['measured_bytes']:,} message bytes, and "
        f"{point['predicted_bytes']:,} predicted ({human_bytes(point['measured_wire_bytes'])} on "
        "the wire)."
    )
    if "verified_mhz" not in point:
        return f"{line} No carrier of it fits in memory."
    return (
        f"{line} Run in full for {point['verified_mhz']:g} MHz, its busiest cable took "
        f"{format_mbps(point['measured_mbps'])} Mbit/s for {format_mbps(point['predicted_mbps'])} "
        f"predicted, and no cable was off by more than {100 * point['worst_cable_error']:.1f}%."
    )


def run_command(source: str, options: dict[str, Any]) -> str:
    """Return the `rzf run` command for a source with these options, quoted for a shell."""
    is_scenario_file = source.lower().endswith(".toml")  # which may change any default
    words = ["rzf", "run", source]
    for name, value in options.items():
        is_the_source = name in ("preset", "model", "channel")
        if is_the_source or name not in Spec.model_fields:
            continue
        is_default = name in _SAFE_DEFAULTS and value == _SAFE_DEFAULTS[name]
        if is_default and not is_scenario_file:
            continue
        words += _flag_words(name, value)
    return shlex.join(words)


def _flag_words(name: str, value: Any) -> list[str]:
    """Return the words of a command line that give an option this value."""
    dashed_name = name.replace("_", "-")
    flag = f"--{dashed_name}"
    if name == "params":
        settings = [f"{key}={setting}" for key, setting in value.items()]
        return _repeated_flag(flag, settings or [""])  # an empty one clears those of the source
    if name == "select":
        return _repeated_flag(flag, value)
    if isinstance(value, bool):
        return [flag] if value else [f"--no-{dashed_name}"]
    if name == "links":
        return [flag, json.dumps(value)]
    if isinstance(value, list) and name in FILE_OPTIONS:
        return [flag, "FILE"]  # an array in memory has no place on a command line
    if isinstance(value, list):
        return [flag, ",".join(map(str, value))]
    if value is None:
        return [flag, "none"]
    return [flag, str(value)]


def _repeated_flag(flag: str, values: list[str]) -> list[str]:
    words = []
    for value in values:
        words += [flag, value]
    return words
