"""A frontier's charts: a bar for each scheme's best, and curves against the cables' load.

A point is a scheme with certain options. A scheme's curve is its own front: those of its points
that give more than all which need less of the busiest cable.
"""

from typing import Any, NamedTuple

from orchestrator.figures.chart import GREY, Chart
from orchestrator.figures.ranking import Bar, Baseline, Ranking
from orchestrator.figures.styles import Style, style_of, told_apart
from orchestrator.results.totals import format_mbps
from orchestrator.studies.frontier_points import (
    RANKED_FIGURE,
    Point,
    Rank,
    is_feasible,
    is_on_statistics,
    meets_deadline,
)
from orchestrator.studies.frontier_search import FrontierData
from orchestrator.studies.frontier_standings import (
    PAPER_NAMES,
    best_of_each_scheme,
    given_name,
    limit_of,
    scheme_name,
)


class FrontierMetric(NamedTuple):
    """How one figure of the points is charted."""

    chart_name: str
    title: str
    y_label: str
    band: str | None  # the field of a point with half of its 95% interval


DELIVERED_LABEL = "Delivered (Mbit/s)"
RANK_LABELS = {
    "sum": DELIVERED_LABEL,
    "p5": "Delivered to the 5% user (Mbit/s)",
    "energy": "Delivered for the energy (Mbit/J)",
}
METRICS = {
    "delivered_mbps": FrontierMetric(
        "frontier-delivered", "What is delivered", DELIVERED_LABEL, "delivered_band"
    ),
    "sum_rate": FrontierMetric(
        "frontier-radio", "Radio rate", "Radio sum rate (bit/s/Hz)", "sum_rate_band"
    ),
    "p5_rate": FrontierMetric(
        "frontier-p5", "The 5% user", "5% user's radio rate (bit/s/Hz)", None
    ),
}
# These lie on or under another scheme's curve, so a crowded chart leaves them out unless they win.
MINOR_SCHEMES = ("lp-mmse", "mr", "p-mmse", "auto")
MAX_UNCROWDED_CURVES = 6
MIN_RISE = 0.005  # from one point of a curve to the next, as a share of the chart's highest
NO_COOPERATION = "no cooperation"  # the name of a curve for the best that sends nothing per block


def bars(data: FrontierData) -> Ranking:
    """Return a bar for each scheme's best point, with the winner first, and the two baselines.

    A scheme that does not fit, or is too late, delivers nothing and has no bar. A point has no
    interval for the 5% user, so a ranking by that user has none either.
    """
    figure = RANKED_FIGURE[data["rank"]]
    scheme_bars = []
    for point in best_of_each_scheme(data):
        bar = Bar(
            scheme_name(point),
            value=point[figure] if is_feasible(point, data["deadline_ms"]) else None,
            band=_band_of(point, data["rank"]),
            colour=_point_style(point).colour,
            note=limit_of(data, point),
            bold=point == data["best"],
        )
        scheme_bars.append(bar)

    baselines = []
    no_cooperation = data["no_cooperation"]
    if no_cooperation:
        baselines.append(
            Baseline("best that sends nothing per block", no_cooperation[figure], "dash")
        )
    one_station = data.get("one_station")
    if one_station:
        baselines.append(Baseline("one station for each user", one_station[figure], "dot"))

    title = "Each scheme's best"
    if any(bar.band for bar in scheme_bars):
        title += ", with its 95% interval"
    return Ranking("frontier", title, RANK_LABELS[data["rank"]], "limit", scheme_bars, baselines)


def _band_of(point: Point, rank: Rank) -> float:
    """Return half of the 95% interval of a point's ranked figure, or 0 if it has none."""
    if rank == "p5":
        return 0.0
    if rank == "energy":  # the watts hardly vary beside the rate
        return point["delivered_band"] / point["watts"]
    return point["delivered_band"]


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
    for name, style in curve_styles(curves).items():
        front = _front_of(curves[name], metric, MIN_RISE * highest, data["best"])
        if not front:
            continue
        x = [point["needed_mbps"] for point in front]
        y = [point[metric] for point in front]
        label = curve_label(name, front)
        series = style.series(label, x, y, markers=True, bold=name in data["own"])
        if band and data["seeds"] > 1:
            series.low = [point[metric] - point[band] for point in front]
            series.high = [point[metric] + point[band] for point in front]
        fronts.series.append(series)
    # A scheme with one point on its front gives just that on any faster cable too.
    fronts.stretch([series for series in fronts.series if len(series.x) == 1])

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
            curves.setdefault(_curve_name(point), []).append(point)

    if len(curves) > MAX_UNCROWDED_CURVES:
        winner = data["best"]["algorithm"] if data["best"] else None
        for name in MINOR_SCHEMES:
            if name != winner:
                curves.pop(name, None)
    names = sorted(curves, key=lambda name: (name in data["own"], name))
    return {name: curves[name] for name in names}


def _curve_name(point: Point) -> str:
    if is_on_statistics(point) and not given_name(point):
        return f"{point['algorithm']} on statistics"
    return point["algorithm"]


def _point_style(point: Point) -> Style:
    return style_of(point["algorithm"], given_name(point))


def curve_styles(curves: dict[str, list[Point]]) -> dict[str, Style]:
    """Return the style of each curve, given its points."""
    styles = []
    for name, points in curves.items():
        if name == NO_COOPERATION:
            styles.append(Style(GREY, "circle-open", "dot"))
        else:
            styles.append(_point_style(points[0]))
    return dict(zip(curves, told_apart(styles), strict=True))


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


def curve_label(name: str, points: list[Point]) -> str:
    """Return the label of the curve through these points.

    It is the name that the user gave the scheme, if there is one. Otherwise it names the points'
    power rules too, unless all have the usual one, `stream`.
    """
    if name == NO_COOPERATION:
        return name
    users_name = given_name(points[0])
    if users_name:
        return users_name
    label = PAPER_NAMES.get(name, name)
    power_rules = dict.fromkeys(point["power"] for point in points)
    if set(power_rules) != {"stream"}:
        label += f", {' or '.join(power_rules)}"
    return label


def format_rate_range(rates_mbps: list[float]) -> str:
    """Return the lowest and highest rate as `100 to 1,000`, or as one number if they look alike."""
    return " to ".join(dict.fromkeys(format_mbps(rate) for rate in rates_mbps))
