"""A frontier as a table, in words, and as figures."""

import json
import math
import shlex
from pathlib import Path
from typing import Any

from orchestrator.figures.chart import Chart, Series, colour_of, dashes_for, human_bytes
from orchestrator.figures.report import write_page
from orchestrator.figures.run_charts import SUM_RATE
from orchestrator.planning.profiles import PROFILES
from orchestrator.results.result import make_folder, whole_file
from orchestrator.results.totals import human_mbps
from orchestrator.spec import Spec
from orchestrator.studies.front import FrontierData, Point, within

NAMES = {"bp": "BP", "amp": "AMP", "ccoi": "CCoI-aided AMP"}
LEGEND = (
    "Rates are in bit/s/Hz. A curve is one scheme's own front, over cluster size, routing, "
    "codec and rounds.",
    "The users' data must also reach their stations. That is shown apart, and is in no budget.",
)
WORTH_A_ROW = 1.02  # times the sum rate of the row before
_TITLES = {
    "sum_rate": ("frontier", "Sum rate", SUM_RATE),
    "p5_rate": ("frontier-p5", "The 5% user", "5% user's rate (bit/s/Hz)"),
}


def table(data: FrontierData) -> tuple[list[str], list[list[str]]]:
    """The front, in steps that matter; then each scheme's best within the budgets, or at all."""
    shown: list[Point] = []
    front = [point for point in data["points"] if point["on_front"]]
    for point in front:
        if (
            not shown
            or point is front[-1]
            or point["sum_rate"] > WORTH_A_ROW * shown[-1]["sum_rate"]
        ):
            shown.append(point)
    allowed = within(data["points"], data["budget_mbps"], data["deadline_ms"])
    for name in dict.fromkeys(point["algorithm"] for point in data["points"]):
        own = [
            [p for p in points if p["algorithm"] == name] for points in (allowed, data["points"])
        ]
        if (top := max(own[0] or own[1], key=lambda point: point["sum_rate"])) not in shown:
            shown.append(top)
    rows = [
        [
            point["label"],
            f"{point['sum_rate']:.1f}" + f" ± {point['sum_rate_band']:.1f}" * (data["seeds"] > 1),
            f"{point['p5_rate']:.2f}",
            human_mbps(point["busiest_mbps"]),
            human_mbps(point["delivery_mbps"]),
            f"{point['modelled_ms']:.3g}",
            "best"
            if point == data["best"]
            else "over budget"
            if point not in allowed
            else "front" * point["on_front"],
        ]
        for point in shown
    ]
    return [
        "scheme",
        "sum rate",
        "5% user",
        "busiest cable (Mbit/s)",
        "users' data (Mbit/s)",
        "modelled (ms)",
        "place",
    ], rows


def verdict(data: FrontierData, source: str) -> list[str]:
    best, alone, lines = data["best"], data["no_cooperation"], []
    if not best:
        return ["No point is within the budgets.", *data["notes"]]
    lines.append(
        f"Best: {best['label']}, with {best['sum_rate']:.1f} bit/s/Hz on "
        f"{human_mbps(best['busiest_mbps'])} Mbit/s, after {best['modelled_ms']:.3g} ms."
    )
    if alone and alone["sum_rate"]:
        gain = 100 * (best["sum_rate"] / alone["sum_rate"] - 1)
        lines.append(
            f"Cooperation gains {gain:.0f}% over the best scheme that sends nothing "
            f"({alone['label']}: "
            f"{alone['sum_rate']:.1f}), and the 5% user gets {best['p5_rate']:.2f} in place "
            f"of {alone['p5_rate']:.2f}."
        )
    if best["delivery_mbps"] > best["busiest_mbps"]:
        lines.append(
            "Bringing the users' data to its stations takes "
            f"{human_mbps(best['delivery_mbps'])} Mbit/s more, which is in no budget."
        )
    spec = data["spec"]
    rate = spec["rate_mbps"] or PROFILES.get(spec["backhaul"], ((), (math.inf,)))[1][0]
    if best["busiest_mbps"] > rate:
        lines.append(
            "That load may be more than a cable carries. To keep within that, add "
            f"--budget-mbps {rate:g}."
        )
    lines.append(
        f"Repeat it{' (first seed)' * (data['seeds'] > 1)}: {command(source, best['options'])}"
    )
    lines += [
        f"Verified on daemons: {p['label']}: {p['measured_bytes']:,} message bytes, and "
        f"{p['predicted_bytes']:,} predicted ({human_bytes(p['measured_wire_bytes'])} on the wire)."
        for p in data["points"]
        if "measured_bytes" in p
    ]
    if spec["speed_kmh"] is None and best["modelled_ms"]:
        lines.append("The channel was held still while messages travelled; give --speed-kmh.")
    return lines + data["notes"]


def command(source: str, options: dict[str, Any]) -> str:
    words = ["rzf", "run", source]
    for name, value in options.items():
        flag = f"--{name.replace('_', '-')}"
        if name == "params":
            words += [word for key, own in value.items() for word in (flag, f"{key}={own}")]
        elif name == "select":
            words += [word for part in value for word in (flag, part)]
        elif isinstance(value, bool):
            words += [flag] if value else [f"--no-{flag[2:]}"] * (name != "precoder")
        elif (
            value is not None
            and name in Spec.model_fields
            and name not in ("links", "preset", "channel")
        ):
            words += [flag, ",".join(map(str, value)) if isinstance(value, list) else str(value)]
    return shlex.join(words)


def chart(data: FrontierData, metric: str = "sum_rate") -> Chart:
    """Each scheme's own front, among the points that meet the deadline."""
    name, title, y_label = _TITLES[metric]
    found = Chart(name, f"{title} against load", "Load on the busiest cable (Mbit/s)", y_label)
    points: list[Any] = within(data["points"], None, data["deadline_ms"])
    top = max((point[metric] for point in points), default=0)
    schemes = [
        a for a in dict.fromkeys(p["algorithm"] for p in points) if a not in ("lp-mmse", "mr")
    ]
    for scheme, dash in zip(schemes, dashes_for(schemes), strict=True):
        own: list[Any] = []
        for point in (p for p in points if p["algorithm"] == scheme):
            if not own or point[metric] > own[-1][metric] + 0.005 * top:
                own = [p for p in own if p["busiest_mbps"] < point["busiest_mbps"]] + [point]
        x, y = [p["busiest_mbps"] for p in own], [p[metric] for p in own]
        rules = " or ".join(dict.fromkeys(p.get("power", "stream") for p in own))
        series = Series(
            f"{NAMES.get(scheme, scheme)}, {rules}", x, y, colour_of(scheme), dash, markers=True
        )
        if data["seeds"] > 1 and metric == "sum_rate":
            series.low, series.high = (
                [p[metric] + s * p["sum_rate_band"] for p in own] for s in (-1, 1)
            )
        found.series.append(series)
    found.series = [
        s for s in found.series if not s.label.startswith("l-mmse,")
    ]  # it is the level below
    loads = [x for series in found.series for x in series.x if x]
    found.zero_x_up_to = (
        10.0 ** math.floor(math.log10(max(min(loads), 1e-5 * max(loads)))) if loads else None
    )
    if alone := [p[metric] for p in points if p["algorithm"] == "l-mmse"]:
        found.level = "l-mmse, fractional (no backhaul)", max(alone)
    return found


def write_frontier(data: FrontierData, source: str, folder: Path) -> Path:
    make_folder(folder)
    with whole_file(folder / "frontier.json") as file:
        file.write(json.dumps(data).encode())
    return write_page(
        folder,
        "Frontier",
        table(data),
        [*verdict(data, source), *LEGEND],
        [chart(data, m) for m in _TITLES],
        data["spec"],
    )
