"""A frontier in words, and as a table."""

import json
import shlex
from pathlib import Path
from typing import Any

from orchestrator.figures.chart import human_bytes
from orchestrator.figures.report import write_page
from orchestrator.options.groups import FILE_OPTIONS
from orchestrator.results.result import atomic_write, make_folder
from orchestrator.results.totals import format_mbps
from orchestrator.spec import Spec
from orchestrator.studies.confidence import with_band
from orchestrator.studies.frontier_charts import METRICS, NAMES, chart
from orchestrator.studies.frontier_points import RANKED_FIGURE, Point, feasible_points, merit_by
from orchestrator.studies.frontier_search import FrontierData

LEGEND = (
    "Radio rates are in bit/s/Hz, under stream power unless another rule is named. Needed is the "
    "busiest cable's load, messages and users' data together, if no user were held back.",
    "A curve is one scheme's own front, over cluster size, routing, codec, rounds and how often "
    "CSI is shared.",
)
_PLAIN = {"precoder": False, "multicast": False, "share_every": 1}  # that no preset changes


def bests(data: FrontierData) -> list[Point]:
    """Each scheme's, the best first. One of which nothing is allowed has its lightest point."""
    allowed, found = feasible_points(data["points"], data["deadline_ms"]), {}
    merit = merit_by(data["rank"])
    lightest = sorted(data["points"], key=lambda point: -point["busiest_mbps"])
    for point in (*lightest, *sorted(allowed, key=merit)):
        found[point["algorithm"], point["options"].get("covariances") == "statistics"] = point
    return sorted(found.values(), key=lambda point: (point in allowed, merit(point)), reverse=True)


def table(data: FrontierData) -> tuple[list[str], list[list[str]]]:
    def place(point: Point) -> str:
        if not feasible_points([point], data["deadline_ms"]):
            return "too late" if point["fits"] else "does not fit"
        return "best" if point == data["best"] else "tie" if point in data["ties"] else "-"

    rows = [
        [
            point["label"],
            with_band(point["delivered_mbps"], round(point["delivered_band"]), ",.0f"),
            format_mbps(point["p5_mbps"]),
            f"{point['sum_rate']:.1f}",
            format_mbps(point["busiest_mbps"]),
            format_mbps(point["needed_mbps"]),
            f"{point['delay_ms']:.3g}",
            str(point["draws"]),
            place(point),
        ]
        for point in bests(data)
    ]
    headings = ["each scheme's best", "delivered (Mbit/s)", "5% user (Mbit/s)", "radio rate"]
    return [*headings, "messages (Mbit/s)", "needed (Mbit/s)", "delay (ms)", "draws", "place"], rows


def verdict(data: FrontierData, source: str) -> list[str]:
    best, alone, spec = data["best"], data["no_cooperation"], data["spec"]
    if not best:
        return ["No point fits the cables within the deadline.", *_papers(data), *data["notes"]]
    over = f"{data['seeds']} seeds" if data["seeds"] > 1 else f"{best['draws']} draws of one seed"
    figure, whom = RANKED_FIGURE[data["rank"]], " for the 5% user" * (data["rank"] == "p5")
    lines = [
        f"Best{whom}: {best['label']}. It delivers {format_mbps(best['delivered_mbps'])} Mbit/s on "
        f"{spec['bandwidth_mhz']:g} MHz, and {format_mbps(best['p5_mbps'])} to the 5% user."
    ]
    if data["seeds"] == best["draws"] == 1:
        lines.append("That is one draw, so a close lead may be luck; give --seeds, or more draws.")
    elif data["ties"]:
        rivals = " and ".join(f"{_name(p)} ({format_mbps(p[figure])})" for p in data["ties"])
        lines.append(f"It ties with {rivals}: over {over}, its lead is within the 95% interval.")
    lines.append(f"It is limited by {_limit(data, best)}.")
    if alone and alone[figure] and alone != best:
        gain = 100 * (best[figure] / alone[figure] - 1)
        lines.append(
            f"Cooperation gains {gain:.0f}%{whom} over the best scheme that sends nothing per "
            f"block: {alone['label']}, with {format_mbps(alone['delivered_mbps'])} Mbit/s, and "
            f"{format_mbps(alone['p5_mbps'])} to the 5% user."
        )
    elif alone == best:
        lines.append("Cooperation gains nothing here: the best scheme sends nothing per block.")
    lines += _papers(data)
    again = run_command(source, best["options"])
    lines.append(f"Repeat it{' (first seed)' * (data['seeds'] > 1)}: {again}")
    lines += [_verified(point) for point in data["points"] if "measured_bytes" in point]
    if spec["speed_kmh"] is None and best["delay_ms"]:
        lines.append("The channel was held still while messages travelled; give --speed-kmh.")
    return lines + data["notes"]


def _name(point: Point) -> str:
    on_statistics = point["options"].get("covariances") == "statistics"
    return NAMES.get(point["algorithm"], point["algorithm"]) + " on statistics" * on_statistics


def _cables(data: FrontierData) -> str:
    return " to ".join(dict.fromkeys(map(format_mbps, data["cable_mbps"])))


def _limit(data: FrontierData, point: Point) -> str:
    radio, needed = data["spec"]["bandwidth_mhz"] * point["sum_rate"], point["needed_mbps"]
    if point["delivered_mbps"] < 0.995 * radio:
        return (
            f"the cables: its radio rate of {format_mbps(radio)} Mbit/s would need "
            f"{format_mbps(needed)} on the busiest, and cables have {_cables(data)}"
        )
    room = (
        f"of the {_cables(data)} that cables have"
        if data["cable_mbps"]
        else "on cables that have no limit"
    )
    ages = data["spec"]["speed_kmh"] and point["delay_ms"]
    aged = f", with CSI that is {point['delay_ms']:.3g} ms old on arrival" if ages else ""
    return f"the radio{aged}. Its busiest cable takes {format_mbps(needed)} Mbit/s, {room}"


def _papers(data: FrontierData) -> list[str]:
    lines, best = [], data["best"]
    for point in (p for name in NAMES for p in bests(data) if p["algorithm"] == name):
        name, rounds = _name(point), point["options"].get("rounds", 1)
        after = f"{rounds} round{'s' * (rounds > 1)}"
        if not point["fits"]:
            lines.append(
                f"{name} does not fit: in its lightest form, {after} put{'s' * (rounds == 1)} "
                f"{format_mbps(point['busiest_mbps'])} Mbit/s on a cable, and cables have "
                f"{_cables(data)}."
            )
        elif not feasible_points([point], data["deadline_ms"]):
            lines.append(f"{name} fits, but takes {point['modelled_ms']:.3g} ms for {after}.")
        elif point != best:
            radio = data["spec"]["bandwidth_mhz"] * point["sum_rate"]
            why = f"{after} take{'s' * (rounds == 1)} {format_mbps(point['busiest_mbps'])} Mbit/s"
            if data["spec"]["speed_kmh"] and point["delay_ms"]:
                why += f" and {point['delay_ms']:.3g} ms, in which the channel ages"
            if point["delivered_mbps"] < 0.995 * radio:
                why += "; full cables hold its users back"
            delivered = format_mbps(point["delivered_mbps"])
            lines.append(f"{name} fits, and delivers {delivered} Mbit/s at best: {why}.")
    return lines


def _verified(point: Point) -> str:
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
    """An array in memory has no place on a command line, and stands there as FILE."""
    words = ["rzf", "run", source]
    for name, value in options.items():
        flag = f"--{name.replace('_', '-')}"
        if name not in Spec.model_fields or name in ("preset", "model", "channel"):
            continue
        if name in _PLAIN and value == _PLAIN[name] and not source.lower().endswith(".toml"):
            continue
        if name in ("params", "select"):
            parts = [f"{k}={v}" for k, v in value.items()] or [""] if name == "params" else value
            words += [word for part in parts for word in (flag, part)]
        elif isinstance(value, bool):
            words.append(flag if value else f"--no-{flag[2:]}")
        elif name == "links":
            words += [flag, json.dumps(value)]
        elif isinstance(value, list):
            words += [flag, "FILE" if name in FILE_OPTIONS else ",".join(map(str, value))]
        else:
            words += [flag, "none" if value is None else str(value)]
    return shlex.join(words)


def write_frontier(data: FrontierData, source: str, folder: Path) -> Path:
    make_folder(folder)
    with atomic_write(folder / "frontier.json") as file:
        file.write(json.dumps(data).encode())
    charts = [chart(data, metric) for metric in METRICS]
    return write_page(
        folder, "Frontier", table(data), list(LEGEND), charts, data["spec"], verdict(data, source)
    )
