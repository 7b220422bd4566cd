"""What a chart shows, as plain data that needs no plotting library.

The dashboard gets `Chart` and `Series` as JSON, so its JavaScript relies on their fields' names.
"""

from dataclasses import dataclass, field
from typing import Any, Literal

PART_COLOURS = ("#2B3A55", "#88CCEE", "#DDCC77")  # for parts of a whole, never for an algorithm
GREY = "#8A8A8A"  # for a line that others are compared with
# Dashes and the shapes of markers have Plotly's names.
DASHES = ("solid", "dash", "dot", "dashdot")
SHAPES = (
    "circle",
    "square",
    "triangle-up",
    "triangle-down",
    "diamond",
    "triangle-left",
    "triangle-right",
    "pentagon",
    "star",
)
LOG_AXIS_RATIO = 30  # values that differ by more than this factor get a logarithmic axis


@dataclass
class Series:
    """One line of a chart, or one set of bars."""

    label: str
    x: list[Any]  # numbers, or the names of categories
    y: list[float | None]  # None leaves a gap
    colour: str
    dash: str = "solid"  # one of `DASHES`
    low: list[float] | None = None  # the lower edge of a band around y
    high: list[float] | None = None  # and its upper edge
    markers: bool = False  # whether every point gets a marker, however many there are
    bold: bool = False
    bare: bool = False  # whether it has no markers, as a line that others are compared with
    joined: bool = True  # whether a line joins the points. Categories are never joined
    marker: str = "circle-open"  # one of `SHAPES`, which is hollow if `-open` follows
    # A baseline has one point, and is drawn as a level line from the first of these x to the last.
    span: tuple[float, float] | None = None


@dataclass
class Chart:
    """Several series on one pair of axes."""

    name: str  # the stem of its files' names
    title: str
    x_label: str
    y_label: str
    series: list[Series] = field(default_factory=list)
    kind: Literal["lines", "stacked", "grouped"] = "lines"  # the last two are bars
    log_x: bool = False
    log_y: bool = False
    y_range: tuple[float, float] | None = None  # by default, all points are in view
    limit: tuple[str, float, float] | None = None  # a shaded range: its label, first x and last x
    level: tuple[str, float] | None = None  # a horizontal line: its label and its y

    def stretch(self, baselines: list[Series]) -> None:
        """Make these series of one point into level lines, from their own x to the right end."""
        if not baselines:
            return
        positive_xs = [x for series in self.series for x in series.x if x > 0] or [1]
        latest_start = max(min(positive_xs), *(series.x[0] for series in baselines))
        end = max(*positive_xs, 2 * latest_start)  # so that the costliest is a line too
        for series in baselines:
            start = series.x[0]
            if self.log_x and not start:
                start = min(positive_xs)
            series.span = (start, end)

    def rows(self) -> list[dict[str, Any]]:
        """Return a row for each point, for the chart's CSV file."""
        rows = []
        for series in self.series:
            for index, (x, y) in enumerate(zip(series.x, series.y, strict=True)):
                row = {"series": series.label, self.x_label: x, self.y_label: y}
                if series.low and series.high:
                    row |= {"low": series.low[index], "high": series.high[index]}
                rows.append(row)
        if self.level:
            label, y = self.level
            rows.append({"series": label, self.y_label: y})
        return rows


def needs_log_axis(values: list[float]) -> bool:
    """Return whether these values are all positive, and too far apart for a linear axis."""
    return 0 < LOG_AXIS_RATIO * min(values) < max(values)


def human_bytes(count: float | None) -> str:
    """Return a number of bytes with three digits and a unit, such as `1.25 MB`, or `-` for None."""
    if count is None:
        return "-"
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:  # anything larger would be rounded to four digits
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"


def human_count(count: float | None) -> str:
    """Return a count with three digits and a prefix, such as `1.25 M`, or `-` for None."""
    if count is None:
        return "-"
    for prefix in ("", " k", " M", " G", " T"):
        if count < 999.5:  # anything larger would be rounded to four digits
            return f"{count:.3g}{prefix}"
        count /= 1000
    return f"{count:.3g} P"
