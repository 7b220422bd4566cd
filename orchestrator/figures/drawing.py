"""Charts and maps drawn with Matplotlib, at the width of one column of a paper."""

import io
import math
import textwrap
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.figures.chart import Chart, Series
from orchestrator.figures.network_map import NetworkMap
from orchestrator.figures.ranking import Ranking
from orchestrator.results.result import as_csv, atomic_write, make_folder

WIDTH_INCHES = 3.5  # of one column in an IEEE paper
FORMATS = ("png", "pdf", "svg")
# Type 42 embeds TrueType fonts. Publishers refuse the default, Type 3.
STYLE: dict[Any, Any] = {
    "font.size": 8,
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
    "savefig.bbox": "standard",  # a user's `tight` would change the width
    "axes.linewidth": 0.6,
    "hatch.linewidth": 0.5,
}
_LEGEND_STYLE: dict[str, Any] = {
    "frameon": False,
    "fontsize": 7,
    "handlelength": 2.8,
    "columnspacing": 1,
}
_BAND_STYLE: dict[str, Any] = {"alpha": 0.14, "linewidth": 0}
_LINE_STYLES = {"solid": "-", "dash": "--", "dot": ":", "dashdot": "-."}
_MARKERS = {
    "circle": "o",
    "square": "s",
    "triangle-up": "^",
    "triangle-down": "v",
    "diamond": "D",
    "triangle-left": "<",
    "triangle-right": ">",
    "pentagon": "p",
    "star": "*",
}
_HATCHES = ("", "////", "....")
_MARKERS_PER_LINE = 7
_MAX_BARS = 100  # a stacked chart with more is drawn as filled areas
_MAX_LEVEL_CATEGORIES = 5  # the names of more are slanted

# How many characters fit where.
_Y_LABEL_CHARACTERS = 32  # a longer label would run past the top of the figure
_X_AXIS_CHARACTERS = 46
_BAR_LABEL_CHARACTERS = 20
_LEGEND_CHARACTERS = 62
_LEGEND_KEY_CHARACTERS = 8  # the room that the sample of a line takes, before its label


def save_figure(chart: Chart | Ranking | NetworkMap, folder: Path) -> dict[str, bytes]:
    """Write NAME.csv, .png, .pdf and .svg into the folder, and return their contents by suffix."""
    figure = Figure(layout="constrained")
    draw(chart, figure)
    files = {"csv": as_csv(chart.rows()).encode()}
    for suffix in FORMATS:
        files[suffix] = _rendered(figure, suffix)
        figure.set_layout_engine(None)  # laying out takes longer than drawing, so do it once
    make_folder(folder)
    for suffix, content in files.items():
        with atomic_write(folder / f"{chart.name}.{suffix}") as file:
            file.write(content)
    return files


def check_figure_path(path: Path) -> None:
    """Raise `InputError` unless the path ends in one of `FORMATS`."""
    if path.suffix[1:].lower() not in FORMATS:
        raise InputError(f"cannot save a figure as {path.name}: end the name in .pdf, .png or .svg")


def save_as(figure: Figure, path: Path) -> None:
    """Write a drawn figure in the format that the path names, and make its folder if need be."""
    content = _rendered(figure, path.suffix[1:].lower())
    make_folder(path.parent)
    with atomic_write(path) as file:
        file.write(content)


def _rendered(figure: Figure, suffix: str) -> bytes:
    buffer = io.BytesIO()
    # A label may hold characters that the font lacks, of which Matplotlib would warn.
    with rc_context(STYLE), warnings.catch_warnings(action="ignore", category=UserWarning):
        figure.savefig(buffer, format=suffix, dpi=250)
    return buffer.getvalue()


def draw(chart: Chart | Ranking | NetworkMap, onto: Figure | Axes) -> Axes:
    """Draw a chart or a map, without its title, and return the axes.

    Given axes keep their size, and get the legend inside. An empty figure is sized for one column
    of a paper, and gets the legend below.
    """
    with rc_context(STYLE):
        axes = onto if isinstance(onto, Axes) else onto.add_subplot()
        if isinstance(chart, NetworkMap):
            _draw_map(axes, chart)
        elif isinstance(chart, Ranking):
            _draw_ranking(axes, chart)
        else:
            _draw_chart(axes, chart)

        if isinstance(onto, Axes):
            handles, labels = axes.get_legend_handles_labels()
            axes.legend(handles, labels, **_LEGEND_STYLE)
        else:
            _lay_out_for_paper(onto, axes, _height_inches(chart, axes))
    return axes


def _height_inches(chart: Chart | Ranking | NetworkMap, axes: Axes) -> float:
    """Return the height that drawn axes need in a paper, with their labels and no legend."""
    if isinstance(chart, Ranking):
        line_counts = [label.get_text().count("\n") + 1 for label in axes.get_yticklabels()]
        row_inches = 0.06 + 0.11 * max(line_counts)
        return 0.65 + row_inches * len(chart.bars)
    tick_labels = axes.get_xticklabels()
    if tick_labels and tick_labels[0].get_rotation():
        return 2.85
    return 2.45


def _lay_out_for_paper(figure: Figure, axes: Axes, height_inches: float) -> None:
    """Put the legend below axes of this height, and make the figure just high enough for both."""
    handles, labels = axes.get_legend_handles_labels()
    axes.tick_params(labelsize=7, width=0.6, which="both")
    entry_characters = max(map(len, labels), default=0) + _LEGEND_KEY_CHARACTERS
    legend_columns = max(1, min(4, _LEGEND_CHARACTERS // entry_characters))
    legend_rows = math.ceil(len(labels) / legend_columns)
    figure.set_size_inches(WIDTH_INCHES, height_inches + 0.15 * legend_rows)

    if not labels:
        return
    legend = figure.legend(
        handles, labels, loc="outside lower center", ncols=legend_columns, **_LEGEND_STYLE
    )
    for key in legend.legend_handles:
        if isinstance(key, PathCollection):  # a large map's own markers are too small
            key.set_sizes([18])


def _escaped(text: str) -> str:
    """Return a text that Matplotlib shows as it is.

    It would read $ as mathematics, and hide a label that starts with an underscore.
    """
    if text.startswith("_"):
        text = " " + text
    return text.replace("$", r"\$")


def _draw_chart(axes: Axes, chart: Chart) -> None:
    """Draw a chart's series and reference lines, and set up both of its axes."""
    y_label = textwrap.fill(chart.y_label, _Y_LABEL_CHARACTERS)
    axes.set(xlabel=_escaped(chart.x_label), ylabel=y_label, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="both" if chart.kind == "lines" else "y", color="#E4E4E4", linewidth=0.6)

    every_x = [x for series in chart.series for x in series.x]
    categories = list(dict.fromkeys(x for x in every_x if isinstance(x, str)))
    if chart.kind == "stacked":
        _draw_stacked_bars(axes, chart, categories)
    elif chart.kind == "grouped":
        _draw_grouped_bars(axes, chart, categories)
    else:
        _draw_lines(axes, chart, categories)
    if chart.level:
        label, y = chart.level
        axes.axhline(y, color="black", ls="--", lw=1, label=_escaped(label))

    if categories:
        _name_categories(axes, categories)
    elif chart.log_x:
        axes.set_xscale("log")
        if chart.x_label == "Rounds":
            axes.xaxis.set_major_formatter("{x:g}")
    elif all(isinstance(x, int) for x in every_x):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    if chart.limit:
        label, low, high = chart.limit
        axes.axvline(low, color="#555555", ls=":", lw=1.2, label=_escaped(label))
        axes.axvspan(low, high, color="#555555", alpha=0.12, lw=0)
    if chart.log_x and ("Mbit/s" in chart.x_label or chart.name == "frontier-varied"):
        _tick_x_in_plain_numbers(axes)
    if chart.y_range:  # before the scale, which would look for positive values and may find none
        axes.set_ylim(chart.y_range)
    if chart.log_y:
        axes.set_yscale("log")
    if "bytes" in chart.x_label:
        _tick_with_prefixes(axes.xaxis, "B")
    if "bytes" in chart.y_label:
        _tick_with_prefixes(axes.yaxis, "B")
    if "operations" in chart.x_label:
        _tick_with_prefixes(axes.xaxis, "")
    if "operations" in chart.y_label:
        _tick_with_prefixes(axes.yaxis, "")


def _x_positions(series: Series, categories: list[str]) -> Array:
    """Return where a series' points lie on the x axis. Categories lie at 0, 1, 2 and so on."""
    if categories:
        return np.array([categories.index(name) for name in series.x], float)
    return np.array(series.x, float)


def _bar_style(series: Series, index: int) -> dict[str, Any]:
    return {
        "color": series.colour,
        "label": _escaped(series.label),
        "hatch": _HATCHES[index % len(_HATCHES)],
        "edgecolor": "black",
        "linewidth": 0.3,
    }


def _draw_stacked_bars(axes: Axes, chart: Chart, categories: list[str]) -> None:
    bottom: Array | float = 0.0
    for index, series in enumerate(chart.series):
        x = _x_positions(series, categories)
        heights = np.array(series.y, float)
        top = bottom + heights
        if len(x) > _MAX_BARS:
            label = _escaped(series.label)
            axes.fill_between(x, bottom, top, step="mid", color=series.colour, lw=0, label=label)
        else:
            axes.bar(x, heights, width=0.7, bottom=bottom, **_bar_style(series, index))
        bottom = top


def _draw_grouped_bars(axes: Axes, chart: Chart, categories: list[str]) -> None:
    group_width = 0.8
    for index, series in enumerate(chart.series):
        bar_width = group_width / len(chart.series)
        group_left = _x_positions(series, categories) - group_width / 2
        x = group_left + (index + 0.5) * bar_width
        axes.bar(x, np.array(series.y, float), bar_width, **_bar_style(series, index))


def _draw_lines(axes: Axes, chart: Chart, categories: list[str]) -> None:
    """Draw each series as a line, or as single points if the x axis has categories."""
    count = len(chart.series)
    for index, series in enumerate(chart.series):
        x = _x_positions(series, categories)
        if categories and _shares_a_category(series, chart):
            x += 0.5 * ((index + 0.5) / count - 0.5)  # side by side, so that none hides another
        joined = series.joined and not categories
        style = _line_style(series, index, count, joined)
        if series.span:
            _draw_baseline(axes, series, series.span, style)
            continue
        axes.plot(x, np.array(series.y, float), **style)

        if not (series.low and series.high):
            continue
        if joined:
            axes.fill_between(x, series.low, series.high, color=series.colour, **_BAND_STYLE)
        else:
            axes.vlines(x, series.low, series.high, color=series.colour, lw=0.8)


def _draw_baseline(
    axes: Axes, series: Series, span: tuple[float, float], style: dict[str, Any]
) -> None:
    """Draw a level line over the span, with a marker at its one point if that lies within."""
    [own_x] = series.x
    x = list(span)
    marked = []
    if span[0] <= own_x <= span[1]:
        x.insert(1, own_x)
        marked = [1]
    axes.plot(x, np.full(len(x), series.y[0]), markevery=marked, **style)
    if series.low and series.high:
        axes.fill_between(span, series.low[0], series.high[0], color=series.colour, **_BAND_STYLE)


def _shares_a_category(series: Series, chart: Chart) -> bool:
    return any(set(series.x) & set(other.x) for other in chart.series if other is not series)


def _line_style(series: Series, index: int, count: int, joined: bool) -> dict[str, Any]:
    """Return Matplotlib's keywords for the line with this index, of `count` lines.

    A long line's markers are staggered, so that curves which coincide both still show.
    """
    shape = series.marker.removesuffix("-open")
    style: dict[str, Any] = {
        "color": series.colour,
        "marker": "" if series.bare else _MARKERS[shape],
        "label": _escaped(series.label),
        "markersize": 6 if shape == "star" else 4,
        "markerfacecolor": series.colour if shape == series.marker else "none",
        "markeredgewidth": 0.8,
        "linewidth": 1.1,
        "linestyle": _LINE_STYLES[series.dash] if joined else "none",
    }
    if series.bold:
        style |= {"linewidth": 2, "zorder": 3}
    if joined and len(series.x) > 2 * _MARKERS_PER_LINE and not series.markers:
        # Both are distances along the line, as shares of the axes' diagonal.
        first_marker = (index + 0.5) / count / _MARKERS_PER_LINE * 1.3
        spacing = 1.3 / _MARKERS_PER_LINE
        style["markevery"] = (first_marker, spacing)
    return style


def _name_categories(axes: Axes, categories: list[str]) -> None:
    """Write the categories' names along the x axis: wrapped if they are few, and else slanted."""
    count = len(categories)
    names = [_escaped(name) for name in categories]
    if count > _MAX_LEVEL_CATEGORIES:
        axes.set_xticks(range(count), names, rotation=50, ha="right", rotation_mode="anchor")
    else:
        characters = max(8, _X_AXIS_CHARACTERS // count)
        axes.set_xticks(range(count), [textwrap.fill(name, characters) for name in names])
    axes.set_xlim(-0.7, count - 0.3)


def _tick_x_in_plain_numbers(axes: Axes) -> None:
    """Label a logarithmic x axis as 100 and 1,000, and a short one at 200 and 500 too."""
    low, high = axes.get_xlim()
    multiples = (1, 2, 5) if high < 50 * low else (1,)
    axes.xaxis.set_major_locator(LogLocator(subs=multiples))
    axes.xaxis.set_major_formatter("{x:,g}")
    axes.xaxis.set_minor_formatter(NullFormatter())


def _tick_with_prefixes(axis: Axis, unit: str) -> None:
    """Label an axis in a unit with its prefixes, such as B, kB and MB. The unit may be empty."""
    axis.set_major_formatter(EngFormatter(unit))
    low, high = axis.get_view_interval()
    # Under two decades, the powers of ten alone may leave one label, which gives no scale.
    if axis.get_scale() == "log" and high < 100 * low:
        if high >= 5 * low:
            axis.set_minor_locator(LogLocator(subs=(2, 5)))
        axis.set_minor_formatter(EngFormatter(unit))
    else:
        axis.set_minor_formatter(NullFormatter())


def _draw_ranking(axes: Axes, ranking: Ranking) -> None:
    """Draw the bars from the top down, with names at the left and notes at the right."""
    beside_axes = axes.get_yaxis_transform()  # x is a share of the axes' width, and y a row
    note_style: dict[str, Any] = {"transform": beside_axes, "va": "center", "fontsize": 7}
    for row, bar in enumerate(ranking.bars):
        axes.text(1.03, row, bar.note, **note_style)
        if bar.value is None:
            continue
        # The bars are pale, so that the intervals and the baselines show on every colour.
        axes.barh(row, bar.value, height=0.68, color=bar.colour, alpha=0.55, lw=0)
        if bar.band:
            axes.errorbar(bar.value, row, xerr=bar.band, color="black", lw=0.7, capsize=1.5)
    axes.text(1.03, -1, ranking.note_heading, style="italic", **note_style)
    for baseline in ranking.baselines:
        line_style = _LINE_STYLES[baseline.dash]
        axes.axvline(baseline.value, color="black", ls=line_style, lw=0.8, label=baseline.label)

    names = [_escaped(textwrap.fill(bar.label, _BAR_LABEL_CHARACTERS)) for bar in ranking.bars]
    axes.set_yticks(range(len(names)), names)
    for name, bar in zip(axes.get_yticklabels(), ranking.bars, strict=True):
        if bar.bold:
            name.set_fontweight("bold")
    axes.set(xlabel=ranking.x_label, ylim=(len(names) - 0.4, -0.6), axisbelow=True)
    axes.set_xlim(left=0)
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
    axes.xaxis.set_major_formatter("{x:,g}")
    axes.tick_params(axis="y", length=0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="x", color="#E4E4E4", linewidth=0.6)


def _draw_map(axes: Axes, network: NetworkMap) -> None:
    """Draw the cables, and over them the users, the stations and the switches."""
    stations = np.array(network.stations)
    users = np.array(network.users)
    nodes = np.array([*network.stations, *network.switches.values()])
    for cables in network.cables:
        segments = list(nodes[np.array(cables.pairs)])
        lines = LineCollection(
            segments,
            linewidths=0.7 * cables.width,
            color=cables.colour,
            alpha=0.9 if cables.mbps else 0.5,
            label=cables.label,
        )
        axes.add_collection(lines)

    def scatter(points: Array, size: float, colour: str, **style: Any) -> None:
        axes.scatter(points[:, 0], points[:, 1], size, colour, **style)

    station_size = float(np.clip(700 / len(stations), 1.5, 24))
    scatter(users, station_size / 3, "#C98A1B", lw=0, label="user", zorder=2)
    scatter(stations, station_size, "#1B2A41", lw=0, marker="^", label="station", zorder=3)
    if network.switches:
        scatter(nodes[len(stations) :], 22, "#117733", lw=0, marker="s", label="switch", zorder=3)
    if network.dead:
        scatter(stations[network.dead], 90, "#CC3311", lw=2.5, marker="x", label="dead", zorder=4)

    axes.set_aspect("equal", "datalim")
    axes.spines[["top", "right"]].set_visible(False)
    if network.schematic:
        axes.set_axis_off()
    else:
        axes.set(xlabel="x (m)", ylabel="y (m)")
