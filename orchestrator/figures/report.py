"""Reports: one self-contained HTML page, with each of its figures as files beside it.

The same tables and charts also go into a notebook, through `html_table` and `plot`.
"""

import base64
import json
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from bsnode import __version__
from bsnode.errors import InputError
from orchestrator.figures import radio_view, run_charts, run_table
from orchestrator.figures.chart import Chart
from orchestrator.figures.network_map import NetworkMap, network_map
from orchestrator.figures.ranking import Ranking
from orchestrator.figures.run_table import TextTable
from orchestrator.figures.time_charts import time_charts
from orchestrator.results.result import atomic_write, make_folder

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_SVG_BYTES = 500_000  # a larger figure, such as a map of many cables, is far smaller as pixels
MAX_RUNS_IN_TITLE = 9

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1b2a41; max-width: 1180px; margin: 0 auto;
       padding: 16px; overflow-wrap: anywhere; }
h1 { font-size: clamp(20px, 4vw, 30px); line-height: 1.25; }
.table { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { padding: 4px 9px; border-bottom: 1px solid #dde3ea; text-align: left; }
td:not(:first-child) { white-space: nowrap; }
th { vertical-align: bottom; font-size: 13px; }
.figures { display: grid; gap: 20px; margin-top: 24px;
           grid-template-columns: repeat(auto-fill, minmax(min(100%, 360px), 1fr)); }
.opening { display: flex; flex-wrap: wrap; gap: 0 28px; }
.opening > figure { flex: 0 1 460px; margin-bottom: 16px; }
.opening > div { flex: 1 1 400px; }
.opening p:first-child { margin-top: 0; }
h2 { font-size: 16px; margin: 0 0 4px; }
section { margin-top: 24px; }
figure { margin: 0; } img { width: 100%; } figcaption { font-size: 13px; }
pre { white-space: pre-wrap; font-size: 12px; }
"""


class Section(NamedTuple):
    """A titled part of a page. It has a table, a list and paragraphs, or some of them."""

    title: str
    table: TextTable | None = None
    items: Sequence[str] = ()
    paragraphs: Sequence[str] = ()


def write_report(runs: Sequence[run_charts.RunData], folder: Path) -> Path:
    """Write the report that compares these runs, and return the path of its page."""
    if any("radios" in run for run in runs):
        return _write_radio_report(runs, folder)
    x_axes = list(run_charts.AXES)
    if not any(run["backhaul"]["modelled_seconds"] for run in runs):
        x_axes.remove("modelled")
    charts: list[Chart | NetworkMap] = [*time_charts(runs), *run_charts.rate_charts(runs, x_axes)]
    for x_axis in x_axes:
        charts.append(run_charts.progress_chart(runs, "throughput", x_axis))
        charts.append(run_charts.progress_chart(runs, "error", x_axis))
    charts += run_charts.traffic_charts(runs)
    charts.append(network_map(runs[0]))

    scenario_lines = dict.fromkeys(run_table.scenario_line(run) for run in runs)
    paragraphs = [
        *scenario_lines,
        *run_table.legend(runs),
        run_table.left_out_of_operations(runs),
        "The map is of the first run.",
        *run_table.remarks(runs),
    ]
    labels = run_charts.run_labels(runs)[:MAX_RUNS_IN_TITLE]
    title = "Cooperative precoding: " + ", ".join(labels)
    specs = {run["id"]: run["spec"] for run in runs}
    return write_page(folder, title, run_table.comparison_table(runs), paragraphs, charts, specs)


def _write_radio_report(runs: Sequence[run_charts.RunData], folder: Path) -> Path:
    if len(runs) > 1:
        raise InputError("a run with radios has a report of its own; name it alone")
    [run] = runs
    return write_page(
        folder,
        f"Radios: {run_charts.run_labels(runs)[0]}",
        radio_view.table(run),
        [run_table.scenario_line(run), *radio_view.remarks(run)],
        radio_view.charts(run),
        run["spec"],
        radio_view.opening(run),
    )


def write_page(
    folder: Path,
    title: str,
    table: TextTable,
    paragraphs: list[str],
    charts: Sequence[Chart | NetworkMap],
    options: object,
    opening: Sequence[str] = (),
    main_chart: Ranking | None = None,
    sections: Sequence[Section] = (),
) -> Path:
    """Write report.html and each chart's files into the folder, and return the page's path.

    From top to bottom, the page has the title, the `main_chart` beside the `opening` paragraphs,
    the table, the other `paragraphs`, the `sections`, the charts that are not empty, and as JSON
    the `options` that reproduce it. All text is escaped here.
    """
    from orchestrator.figures.drawing import save_figure  # Matplotlib is slow to load

    main_figure = ""
    if main_chart:
        main_figure = _html_figure(main_chart, save_figure(main_chart, folder))
    figures = []
    for chart in charts:
        if isinstance(chart, Chart) and not chart.series:
            continue
        files = save_figure(chart, folder)
        figures.append(_html_figure(chart, files))
    page = f"""<!doctype html>
<html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escape(title)}</title><style>{_STYLE}</style>
<h1>{escape(title)}</h1>
<div class="opening">{main_figure}<div>{html_paragraphs(opening)}</div></div>
{html_table(*table, paragraphs)}
{html_sections(sections)}
<div class="figures">{"".join(figures)}</div>
<details><summary>Options (rzf-testbed {__version__})</summary>
<pre>{escape(json.dumps(options, indent=1))}</pre></details></html>
"""
    make_folder(folder)
    path = folder / "report.html"
    with atomic_write(path) as file:
        file.write(page.encode(errors="replace"))
    return path


def html_table(headings: list[str], rows: list[list[str]], paragraphs: Sequence[str] = ()) -> str:
    """Return the HTML of a table, with paragraphs below it. All text is escaped here."""
    lines = [_html_row("th", headings)]
    lines += [_html_row("td", row) for row in rows]
    return f'<div class="table"><table>{"".join(lines)}</table></div>{html_paragraphs(paragraphs)}'


def html_sections(sections: Sequence[Section]) -> str:
    """Return the HTML of these sections. All text is escaped here."""
    parts = []
    for section in sections:
        parts.append(f"<section><h2>{escape(section.title)}</h2>")
        if section.table:
            parts.append(html_table(*section.table))
        if section.items:
            items = "".join(f"<li>{escape(item)}</li>" for item in section.items)
            parts.append(f"<ul>{items}</ul>")
        parts.append(f"{html_paragraphs(section.paragraphs)}</section>")
    return "".join(parts)


def plot(
    chart: Chart | Ranking | NetworkMap, axes: "Axes | None", save: str | Path | None = None
) -> "Axes":
    """Draw a chart on these axes, or else on a new figure of pyplot's, which a notebook shows.

    With a path to `save`, the whole figure is written there.
    """
    from matplotlib import pyplot, rcParams

    from orchestrator.figures.drawing import STYLE, check_figure_path, draw, save_as

    if save:
        check_figure_path(Path(save))

    # Fonts are embedded when the user saves the figure, so this setting must outlast the call.
    rcParams.update({key: value for key, value in STYLE.items() if key.endswith("fonttype")})
    axes = draw(chart, axes or pyplot.figure(layout="constrained", dpi=150))
    if save:
        save_as(axes.figure.figure, Path(save))  # the axes may be in a subfigure
    return axes


def _html_row(tag: str, cells: list[str]) -> str:
    html_cells = []
    for text in cells:
        html = escape(text)
        if text[:1].isdigit():  # a number stays on one line with its unit
            html = html.replace(" ", "&nbsp;")
        html_cells.append(f"<{tag}>{html}</{tag}>")
    return f"<tr>{''.join(html_cells)}</tr>"


def html_paragraphs(texts: Sequence[str]) -> str:
    """Return a paragraph of HTML for each text that is not empty, escaped."""
    return "".join(f"<p>{escape(text)}</p>" for text in texts if text)


def _html_figure(chart: Chart | Ranking | NetworkMap, files: dict[str, bytes]) -> str:
    """Return a figure that embeds a chart's picture and its CSV, from its files by suffix."""
    if len(files["svg"]) < MAX_SVG_BYTES:
        picture_url = _data_url("image/svg+xml", files["svg"])
    else:
        picture_url = _data_url("image/png", files["png"])
    csv_url = _data_url("text/csv", files["csv"])
    title = escape(chart.title)
    return (
        f'<figure><h2>{title}</h2><img alt="{title}" src="{picture_url}">'
        f'<figcaption><a download="{chart.name}.csv" href="{csv_url}">'
        f"{chart.name}.csv</a></figcaption></figure>"
    )


def _data_url(media_type: str, content: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"
