"""A frontier's figures."""

from typing import Any

from orchestrator.figures.chart import Chart, Series, colour_of, dashes_for
from orchestrator.results.totals import format_mbps
from orchestrator.studies.frontier_search import FrontierData

NAMES = {"bp": "BP", "amp": "AMP", "ccoi": "CCoI-aided AMP"}
DELIVERED = "Delivered (Mbit/s)"
METRICS = {
    "sum_rate": ("frontier", "Radio rate", "Radio sum rate (bit/s/Hz)"),
    "delivered_mbps": ("frontier-delivered", "What is delivered", DELIVERED),
    "p5_rate": ("frontier-p5", "The 5% user", "5% user's radio rate (bit/s/Hz)"),
}
MINOR = ("lp-mmse", "mr", "p-mmse", "auto")  # they lie on or under a curve that is shown
OWN_COLOURS = ("#CC0000", "#7A00CC", "#005A5A", "#663300")
NO_COOPERATION = "no cooperation"


def curves(data: FrontierData) -> dict[str, list[Any]]:
    """The points of each scheme that a figure shows."""
    winners = {point["algorithm"] for point in filter(None, [data["best"]])}
    found: dict[str, list[Any]] = {}
    for point in data["points"]:
        scheme = point["algorithm"]
        if point["modelled_ms"] <= (data["deadline_ms"] or float("inf")):
            on_statistics = point["options"].get("covariances") == "statistics"
            found.setdefault(scheme + " on statistics" * on_statistics, []).append(point)
    shown = {k: own for k, own in found.items() if k not in MINOR or k in winners or len(found) < 7}
    return dict(sorted(shown.items(), key=lambda item: (item[0] in data["own"], item[0])))


def series_of(
    name: str, rules: list[str], x: list[Any], y: list[Any], dash: str, own: list[str]
) -> Series:
    """A user's own scheme is bold. The rule is named where it is not the usual one."""
    label = NAMES.get(name, name)
    if set(rules) != {"stream"}:
        label += f", {' or '.join(dict.fromkeys(rules))}"
    if name in own:
        return Series(label, x, y, OWN_COLOURS[own.index(name) % 4], markers=True, bold=True)
    colour = "#8A8A8A" if name.endswith(("statistics", NO_COOPERATION)) else colour_of(name)
    return Series(label, x, y, colour, dash, markers=True)


def chart(data: FrontierData, metric: str = "sum_rate") -> Chart:
    """Each scheme's own front, among the points that meet the deadline."""
    name, title, y_label = METRICS[metric]
    x_label = "Needed on the busiest cable (Mbit/s)"
    found = Chart(name, f"{title} against what the cables need", x_label, y_label, log_x=True)
    shown = curves(data)
    top = max((point[metric] for own in shown.values() for point in own), default=0)
    for (scheme, points), dash in zip(shown.items(), dashes_for(list(shown)), strict=True):
        own: list[Any] = []
        for point in (p for p in points if p["needed_mbps"]):
            if not own or point[metric] > own[-1][metric] + 0.005 * top or point == data["best"]:
                own = [p for p in own if p["needed_mbps"] < point["needed_mbps"]] + [point]
        x, y = ([point[key] for point in own] for key in ("needed_mbps", metric))
        series = series_of(scheme, [point["power"] for point in own], x, y, dash, data["own"])
        band = {"sum_rate": "sum_rate_band", "delivered_mbps": "delivered_band"}.get(metric)
        if data["seeds"] > 1 and band:
            series.low, series.high = ([p[metric] + s * p[band] for p in own] for s in (-1, 1))
        found.series += [series] * bool(own)
    if rates := [rate for rate in data["cable_mbps"] if rate]:
        words = " to ".join(dict.fromkeys(map(format_mbps, rates)))
        found.limit = f"cables: {words} Mbit/s", rates[0], rates[-1]
    return found
