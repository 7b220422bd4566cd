"""Charts drawn with Matplotlib, at the width of one column of a paper."""

import io
import textwrap
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter

from bsnode.algorithms.linalg import Array
from orchestrator.figures.chart import Chart, Series
from orchestrator.figures.network_map import NetworkMap
from orchestrator.results.result import as_csv, atomic_write, make_folder

WIDTH_INCHES = 3.5
# Type 42 embeds TrueType fonts. Publishers refuse the default, Type 3.
STYLE: dict[Any, Any] = {
    "font.size": 8,
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
    "axes.linewidth": 0.6,
    "hatch.linewidth": 0.5,
}
_DASHES = {"solid": "-", "dash": "--", "dot": ":", "dashdot": "-."}
_MARKERS = "os^vDxP*<>h+X"
_HATCHES = ("", "////", "....")
_MARKS_A_LINE = 7
_UPRIGHT_CHARACTERS = 32  # a longer label would run past the top of the figure


def save_figure(chart: Chart | NetworkMap, folder: Path) -> dict[str, bytes]:
    """Write NAME.png, .pdf, .svg and .csv, and return their contents."""
    figure = Figure(layout="constrained")
    draw(chart, figure)
    files = {"csv": as_csv(chart.rows()).encode()}
    # A label may hold characters that the font lacks.
    with rc_context(STYLE), warnings.catch_warnings(action="ignore", category=UserWarning):
        for kind in ("png", "pdf", "svg"):
            figure.savefig(buffer := io.BytesIO(), format=kind, dpi=250)
            files[kind] = buffer.getvalue()
            figure.set_layout_engine(None)  # laying out takes longer than drawing, so do it once
    make_folder(folder)
    for kind, content in files.items():
        with atomic_write(folder / f"{chart.name}.{kind}") as file:
            file.write(content)
    return files


def draw(chart: Chart | NetworkMap, onto: Figure | Axes) -> Axes:
    """An empty figure is sized for one column, with the legend below and no title."""
    with rc_context(STYLE):
        axes = onto if isinstance(onto, Axes) else onto.add_subplot()
        if isinstance(chart, NetworkMap):
            _draw_map(axes, chart)
        else:
            _draw_chart(axes, chart)
        handles, labels = axes.get_legend_handles_labels()
        settings: dict[str, Any] = {
            "frameon": False,
            "fontsize": 7,
            "handlelength": 2.8,
            "columnspacing": 1,
        }
        if isinstance(onto, Axes):
            axes.legend(handles, labels, **settings)
            return axes
        axes.tick_params(labelsize=7, width=0.6, which="both")
        columns = max(1, min(4, 62 // (max(map(len, labels), default=0) + 8)))
        slanted = any(label.get_rotation() for label in axes.get_xticklabels()[:1])
        onto.set_size_inches(WIDTH_INCHES, 2.45 + 0.4 * slanted + 0.15 * -(-len(labels) // columns))
        if labels:
            legend = onto.legend(
                handles, labels, loc="outside lower center", ncols=columns, **settings
            )
            for key in legend.legend_handles:
                if isinstance(key, PathCollection):  # a large map's own markers are too small
                    key.set_sizes([18])
    return axes


def _plain(text: str) -> str:
    """Matplotlib reads $ as mathematics, and hides a label that starts with an underscore."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def _draw_line(axes: Axes, series: Series, x: Array, i: int, count: int, named: bool) -> None:
    """Markers are hollow and staggered, so that curves which coincide both still show."""
    y, joined = np.array(series.y, float), series.joined and not named
    look: dict[str, Any] = {
        "color": series.colour,
        "marker": "" if series.bare else _MARKERS[i % len(_MARKERS)],
        "label": _plain(series.label),
    }
    look |= {
        "ms": 4,
        "mfc": "none",
        "mew": 0.8,
        "lw": 1.1,
        "ls": _DASHES[series.dash] if joined else "none",
    }
    if series.bold:
        look |= {"lw": 2.4, "ms": 5, "mfc": series.colour, "zorder": 3}
    if joined and len(x) > 2 * _MARKS_A_LINE and not series.markers:
        look["markevery"] = (i + 0.5) / count / _MARKS_A_LINE * 1.3, 1.3 / _MARKS_A_LINE
    axes.plot(x, y, **look)
    if series.low and series.high and joined:
        axes.fill_between(x, series.low, series.high, color=series.colour, alpha=0.14, lw=0)
    elif series.low and series.high:
        axes.vlines(x, series.low, series.high, color=series.colour, lw=0.8)


def _draw_chart(axes: Axes, chart: Chart) -> None:
    y_label = textwrap.fill(chart.y_label, _UPRIGHT_CHARACTERS)
    axes.set(xlabel=_plain(chart.x_label), ylabel=y_label, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="both" if chart.kind == "lines" else "y", color="#E4E4E4", linewidth=0.6)
    every_x = [x for series in chart.series for x in series.x]
    names = list(dict.fromkeys(x for x in every_x if isinstance(x, str)))
    bottom: Array | float = 0.0
    for i, series in enumerate(chart.series):
        x = np.array([names.index(x) for x in series.x] if names else series.x, float)
        y, label, colour = np.array(series.y, float), _plain(series.label), series.colour
        bars: dict[str, Any] = {
            "color": colour,
            "label": label,
            "hatch": _HATCHES[i % 3],
            "ec": "black",
            "lw": 0.3,
        }
        if chart.kind == "stacked" and len(x) > 100:
            axes.fill_between(x, bottom, bottom + y, step="mid", color=colour, lw=0, label=label)
        elif chart.kind == "stacked":
            axes.bar(x, y, 0.7, bottom, **bars)
        elif chart.kind == "grouped":
            width = 0.8 / len(chart.series)
            axes.bar(x - 0.4 + (i + 0.5) * width, y, width, **bars)
        else:
            shared = names and any(
                set(series.x) & set(o.x) for o in chart.series if o is not series
            )
            apart = 0.5 * ((i + 0.5) / len(chart.series) - 0.5) if shared else 0.0
            _draw_line(axes, series, x + apart, i, len(chart.series), bool(names))
        if chart.kind == "stacked":
            bottom = bottom + y
    if chart.level:
        axes.axhline(chart.level[1], color="black", ls="--", lw=1, label=_plain(chart.level[0]))
    if names:
        ticks = [textwrap.fill(_plain(name), max(8, 46 // len(names))) for name in names]
        if len(names) > 5:
            axes.set_xticks(
                range(len(names)),
                list(map(_plain, names)),
                rotation=50,
                ha="right",
                rotation_mode="anchor",
            )
        else:
            axes.set_xticks(range(len(names)), ticks)
        axes.set_xlim(-0.7, len(names) - 0.3)
    elif chart.log_x:
        axes.set_xscale("log")
        if chart.x_label == "Rounds":
            axes.xaxis.set_major_formatter("{x:g}")
    elif all(isinstance(x, int) for x in every_x):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    if chart.limit:
        label, low, high = chart.limit
        axes.axvline(low, color="#555555", ls=":", lw=1.2, label=_plain(label))
        axes.axvspan(low, high, color="#555555", alpha=0.12, lw=0)
    if chart.log_x and ("Mbit/s" in chart.x_label or chart.name == "frontier-varied"):
        low, high = axes.get_xlim()
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 50 * low else (1,)))
        axes.xaxis.set_major_formatter("{x:,g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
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
                segments,
                linewidths=0.7 * cables.width,
                color=cables.colour,
                alpha=0.9 if cables.mbps else 0.5,
                label=cables.label,
            )
        )
    size = float(np.clip(700 / len(stations), 1.5, 24))
    axes.scatter(users[:, 0], users[:, 1], size / 3, "#C98A1B", lw=0, label="user", zorder=2)
    x, y = stations.T
    axes.scatter(x, y, size, "#1B2A41", lw=0, marker="^", label="station", zorder=3)
    if chart.switches:
        x_switch, y_switch = nodes[len(stations) :].T
        axes.scatter(x_switch, y_switch, 22, "#117733", lw=0, marker="s", label="switch", zorder=3)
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
