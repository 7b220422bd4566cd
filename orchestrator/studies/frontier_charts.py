"""A frontier's charts: what each scheme gives, against what its busiest cable must carry.

A point is a scheme with certain options. A scheme's curve is its own front: those of its points
that give more than all which need less of the cables.
"""

from typing import Any, NamedTuple

from orchestrator.figures.chart import GREY, Chart, Series, colour_of, dashes_for
from orchestrator.results.totals import format_mbps
from orchestrator.studies.frontier_points import Point, is_on_statistics, meets_deadline
from orchestrator.studies.frontier_search import FrontierData


class FrontierMetric(NamedTuple):
    """How one figure of the points is charted."""

    chart_name: str
    title: str
    y_label: str
    band: str | None  # the field of a point with half of its 95% interval


PAPER_NAMES = {"bp": "BP", "amp": "AMP", "ccoi": "CCoI-aided AMP"}
DELIVERED_LABEL = "Delivered (Mbit/s)"
METRICS = {
    "sum_rate": FrontierMetric(
        "frontier", "Radio rate", "Radio sum rate (bit/s/Hz)", "sum_rate_band"
    ),
    "delivered_mbps": FrontierMetric(
        "frontier-delivered", "What is delivered", DELIVERED_LABEL, "delivered_band"
    ),
    "p5_rate": FrontierMetric(
        "frontier-p5", "The 5% user", "5% user's radio rate (bit/s/Hz)", None
    ),
}
# These lie on or under another scheme's curve, so a crowded chart leaves them out unless they win.
MINOR_SCHEMES = ("lp-mmse", "mr", "p-mmse", "auto")
MAX_UNCROWDED_CURVES = 6
MIN_RISE = 0.005  # from one point of a curve to the next, as a share of the chart's highest
USER_SCHEME_COLOURS = ("#CC0000", "#7A00CC", "#005A5A", "#663300")
NO_COOPERATION = "no cooperation"  # the name of a curve for the best that sends nothing per block


def chart(data: FrontierData, metric: str = "sum_rate") -> Chart:
    """Return each scheme's own front in one of `METRICS`, among the points within the deadline."""
    chart_name, title, y_label, band = METRICS[metric]
    fronts = Chart(
        chart_name,
        f"{title} against what the cables need",
        "Needed on the busiest cable (Mbit/s)",
        y_label,
        log_x=True,
    )
    curves: dict[str, list[Any]] = points_by_curve(data)
    highest = max((point[metric] for points in curves.values() for point in points), default=0)
    for name, dash in zip(curves, dashes_for(list(curves)), strict=True):
        front = _front_of(curves[name], metric, MIN_RISE * highest, data["best"])
        if not front:
            continue
        x = [point["needed_mbps"] for point in front]
        y = [point[metric] for point in front]
        power_rules = [point["power"] for point in front]
        series = curve_series(name, power_rules, x, y, dash, data["own"])
        if band and data["seeds"] > 1:
            series.low = [point[metric] - point[band] for point in front]
            series.high = [point[metric] + point[band] for point in front]
        fronts.series.append(series)

    rates_mbps = [rate for rate in data["cable_mbps"] if rate]  # 0 has no place on this axis
    if rates_mbps:
        label = f"cables: {format_rate_range(rates_mbps)} Mbit/s"
        fronts.limit = (label, rates_mbps[0], rates_mbps[-1])
    return fronts


def points_by_curve(data: FrontierData) -> dict[str, list[Point]]:
    """Return the points that meet the deadline, for each curve that a chart shows.

    The user's own schemes come last, so that they are drawn on top.
    """
    curves: dict[str, list[Point]] = {}
    for point in data["points"]:
        if meets_deadline(point, data["deadline_ms"]):
            name = point["algorithm"]
            if is_on_statistics(point):
                name += " on statistics"
            curves.setdefault(name, []).append(point)

    if len(curves) > MAX_UNCROWDED_CURVES:
        winner = data["best"]["algorithm"] if data["best"] else None
        for name in MINOR_SCHEMES:
            if name != winner:
                curves.pop(name, None)
    names = sorted(curves, key=lambda name: (name in data["own"], name))
    return {name: curves[name] for name in names}


def _front_of(points: list[Any], metric: str, min_rise: float, best: Point | None) -> list[Any]:
    """Return the points that rise above all before them, given points by rising `needed_mbps`.

    The frontier's `best` point is among them, however little it rises.
    """
    front: list[Any] = []
    for point in points:
        needed_mbps = point["needed_mbps"]
        if not needed_mbps:  # a logarithmic axis has no place for it
            continue
        if not front or point[metric] > front[-1][metric] + min_rise or point == best:
            front = [earlier for earlier in front if earlier["needed_mbps"] < needed_mbps]
            front.append(point)
    return front


def curve_series(
    name: str,
    power_rules: list[str],
    x: list[Any],
    y: list[Any],
    dash: str,
    user_schemes: list[str],
) -> Series:
    """Return a curve's line. It is bold for one of the user's own schemes.

    The label names the points' power rules, unless all have the usual one, `stream`.
    """
    label = PAPER_NAMES.get(name, name)
    if set(power_rules) != {"stream"}:
        label += f", {' or '.join(dict.fromkeys(power_rules))}"
    if name in user_schemes:
        colour = USER_SCHEME_COLOURS[user_schemes.index(name) % len(USER_SCHEME_COLOURS)]
        return Series(label, x, y, colour, markers=True, bold=True)
    colour = GREY if name.endswith(("statistics", NO_COOPERATION)) else colour_of(name)
    return Series(label, x, y, colour, dash, markers=True)


def format_rate_range(rates_mbps: list[float]) -> str:
    """Return the lowest and highest rate as `100 to 1,000`, or as one number if they look alike."""
    return " to ".join(dict.fromkeys(format_mbps(rate) for rate in rates_mbps))
