"""Charts drawn with Matplotlib, at the width of one column of a paper."""

import io
import textwrap
import warnings
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter

from bsnode.algorithms.linalg import Array
from orchestrator.figures.chart import Chart, Series
from orchestrator.figures.network_map import NetworkMap
from orchestrator.results.result import as_csv, make_folder, whole_file

_DASHES = {"solid": "-", "dash": "--", "dot": ":", "dashdot": "-."}


def save_figure(chart: Chart | NetworkMap, folder: Path) -> dict[str, bytes]:
    """Write NAME.png, .pdf, .svg and .csv, and return their contents."""
    figure = Figure(figsize=(5.4, 4.0), layout="constrained")
    axes = figure.add_subplot()
    axes.set_title(_plain(chart.title), loc="left", fontsize=11)
    if isinstance(chart, NetworkMap):
        _draw_map(axes, chart)
    else:
        _draw_chart(axes, chart)
    handles, labels = axes.get_legend_handles_labels()
    columns = max(1, min(5, 64 // (max(map(len, labels), default=0) + 7)))
    figure.set_figheight(3.7 + 0.22 * -(-len(labels) // columns))
    if labels:
        legend = figure.legend(
            handles, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
        )
        for key in legend.legend_handles:
            if isinstance(key, PathCollection):  # a large map's own markers are too small for a key
                key.set_sizes([30])
    files = {"csv": as_csv(chart.rows()).encode()}
    # A label may hold characters that the font lacks.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for kind in ("png", "pdf", "svg"):
            figure.savefig(buffer := io.BytesIO(), format=kind, dpi=200)
            files[kind] = buffer.getvalue()
            figure.set_layout_engine(None)  # laying out takes longer than drawing, so do it once
    make_folder(folder)
    for kind, content in files.items():
        with whole_file(folder / f"{chart.name}.{kind}") as file:
            file.write(content)
    return files


def _plain(text: str) -> str:
    """Matplotlib reads $ as mathematics, and hides a label that starts with an underscore."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def _covers(one: Series, other: Series) -> bool:
    if len(one.x) != len(other.x) or len(one.x) < 2 or isinstance(one.x[0], str):
        return False
    return np.allclose(
        np.array([one.x, one.y], float), np.array([other.x, other.y], float), 2e-3, 0
    )


def _draw_chart(axes: Axes, chart: Chart) -> None:
    axes.set(xlabel=_plain(chart.x_label), ylabel=chart.y_label, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="both" if chart.kind == "lines" else "y", color="#E4E4E4", linewidth=0.6)
    every_x = [x for series in chart.series for x in series.x]
    names = list(dict.fromkeys(x for x in every_x if isinstance(x, str)))
    bottom: Array | float = 0.0
    for i, series in enumerate(chart.series):
        x = np.array([names.index(x) for x in series.x] if names else series.x, float)
        y, label, colour = np.array(series.y, float), _plain(series.label), series.colour
        if chart.kind == "stacked" and len(x) > 100:
            axes.fill_between(x, bottom, bottom + y, step="mid", color=colour, lw=0, label=label)
        elif chart.kind == "stacked":
            axes.bar(x, y, 0.7, bottom, color=colour, label=label)
        elif chart.kind == "grouped":
            width = 0.8 / len(chart.series)
            axes.bar(x - 0.4 + (i + 0.5) * width, y, width, color=colour, label=label)
        else:
            marker = "o" if series.markers else ""
            style = _DASHES[series.dash]
            # A line that later ones cover exactly is drawn wider, so that it still shows.
            wide = 1 + 1.2 * min(3, sum(_covers(later, series) for later in chart.series[i + 1 :]))
            look = {"marker": marker, "markersize": 3 + 1.5 * wide, "lw": 1.6 * wide}
            axes.plot(x, y, style, color=colour, label=label, **look)  # type: ignore[arg-type]
            if series.low and series.high:
                axes.fill_between(x, series.low, series.high, color=colour, alpha=0.16, lw=0)
        if chart.kind == "stacked":
            bottom = bottom + y
    if chart.level:
        axes.axhline(chart.level[1], color="black", ls="--", lw=1, label=_plain(chart.level[0]))
    if names:
        ticks = [textwrap.fill(_plain(name), max(8, 60 // len(names))) for name in names]
        if len(names) > 6:
            axes.set_xticks(
                range(len(names)),
                list(map(_plain, names)),
                rotation=50,
                ha="right",
                rotation_mode="anchor",
            )
        else:
            axes.set_xticks(range(len(names)), ticks, fontsize=9)
        axes.set_xlim(-0.7, len(names) - 0.3)
    elif chart.log_x:
        axes.set_xscale("log")
    elif all(isinstance(x, int) for x in every_x):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    if chart.log_y:
        axes.set_yscale("log")
    for axis, label in ((axes.xaxis, chart.x_label), (axes.yaxis, chart.y_label)):
        if "bytes" in label:
            axis.set_major_formatter(EngFormatter("B"))
            low, high = axis.get_view_interval()
            # Under two decades, the powers of ten alone may leave one label, which gives no scale.
            narrow = axis.get_scale() == "log" and high < 100 * low
            if narrow and high >= 5 * low:
                axis.set_minor_locator(LogLocator(subs=(2, 5)))
            axis.set_minor_formatter(EngFormatter("B") if narrow else NullFormatter())


def _draw_map(axes: Axes, chart: NetworkMap) -> None:
    stations, users = np.array(chart.stations), np.array(chart.users)
    nodes = np.array([*chart.stations, *chart.switches.values()])
    for cables in chart.cables:
        segments = list(nodes[np.array(cables.pairs)])
        axes.add_collection(
            LineCollection(
                segments, linewidths=cables.width, color="#5B84A8", alpha=0.5, label=cables.label
            )
        )
    size = float(np.clip(1500 / len(stations), 3, 45))
    axes.scatter(users[:, 0], users[:, 1], size / 3, "#C98A1B", lw=0, label="user", zorder=2)
    x, y = stations.T
    axes.scatter(x, y, size, "#1B2A41", lw=0, marker="^", label="station", zorder=3)
    if chart.switches:
        x_switch, y_switch = nodes[len(stations) :].T
        axes.scatter(x_switch, y_switch, 40, "#117733", lw=0, marker="s", label="switch", zorder=3)
    if chart.dead:
        axes.scatter(
            x[chart.dead], y[chart.dead], 90, "#CC3311", marker="x", lw=2.5, label="dead", zorder=4
        )
    axes.set_aspect("equal", "datalim")
    axes.spines[["top", "right"]].set_visible(False)
    if chart.schematic:
        axes.set_axis_off()
    else:
        axes.set(xlabel="x (m)", ylabel="y (m)")
