"""One self-contained HTML page, with each of its figures as files beside it."""

import base64
import json
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

from bsnode import __version__
from orchestrator.figures import run_charts, run_table
from orchestrator.figures.chart import Chart
from orchestrator.figures.network_map import NetworkMap, network_map
from orchestrator.figures.time_charts import time_charts
from orchestrator.results.result import atomic_write, make_folder

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
h2 { font-size: 16px; margin: 0 0 4px; }
figure { margin: 0; } img { width: 100%; } figcaption { font-size: 13px; }
pre { white-space: pre-wrap; font-size: 12px; }
"""


def _cell(tag: str, text: str) -> str:
    """A figure stays on one line with its unit."""
    return f"<{tag}>{escape(text).replace(' ', '&nbsp;' if text[:1].isdigit() else ' ')}</{tag}>"


def _paragraphs(texts: Sequence[str]) -> str:
    return "".join(f"<p>{escape(text)}</p>" for text in texts if text)


def html_table(headings: list[str], rows: list[list[str]], paragraphs: Sequence[str] = ()) -> str:
    lines = [
        "<tr>" + "".join(_cell(tag, cell) for cell in cells) + "</tr>"
        for tag, cells in [("th", headings), *(("td", row) for row in rows)]
    ]
    return f'<div class="table"><table>{"".join(lines)}</table></div>{_paragraphs(paragraphs)}'


def plot(chart: Chart | NetworkMap, axes: "Axes | None") -> "Axes":
    """On new axes of pyplot's unless some are given, so that a notebook shows them."""
    from matplotlib import pyplot, rcParams

    from orchestrator.figures.drawing import STYLE, draw

    # Fonts are embedded when the user saves the figure, so this setting must outlast the call.
    rcParams.update({key: value for key, value in STYLE.items() if key.endswith("fonttype")})
    return draw(chart, axes or pyplot.figure(layout="constrained", dpi=150))


def write_page(
    folder: Path,
    title: str,
    grid: tuple[list[str], list[list[str]]],
    paragraphs: list[str],
    charts: Sequence[Chart | NetworkMap],
    about: object,
    opening: Sequence[str] = (),
) -> Path:
    """`about` is what reproduces the page. All text is escaped here."""
    from orchestrator.figures.drawing import save_figure  # Matplotlib is slow to load

    figures = []
    for chart in charts:
        if isinstance(chart, Chart) and not chart.series:
            continue
        files = save_figure(chart, folder)
        # A map of many links is far smaller as pixels.
        kind, media = ("svg", "svg+xml") if len(files["svg"]) < 500_000 else ("png", "png")
        picture, data = (base64.b64encode(files[k]).decode() for k in (kind, "csv"))
        figures.append(
            f'<figure><h2>{escape(chart.title)}</h2><img alt="{escape(chart.title)}" '
            f'src="data:image/{media};base64,{picture}">'
            f'<figcaption><a download="{chart.name}.csv" href="data:text/csv;base64,{data}">'
            f"{chart.name}.csv</a></figcaption></figure>"
        )
    page = f"""<!doctype html>
<html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escape(title)}</title><style>{_STYLE}</style>
<h1>{escape(title)}</h1>
{_paragraphs(opening)}
{html_table(*grid, paragraphs)}
<div class="figures">{"".join(figures)}</div>
<details><summary>Options (rzf-testbed {__version__})</summary>
<pre>{escape(json.dumps(about, indent=1))}</pre></details></html>
"""
    make_folder(folder)
    with atomic_write(folder / "report.html") as file:
        file.write(page.encode(errors="replace"))
    return folder / "report.html"


def write_report(runs: Sequence[run_charts.RunData], folder: Path) -> Path:
    modelled = any(run["backhaul"]["modelled_seconds"] for run in runs)
    axes = [axis for axis in run_charts.AXES if modelled or axis != "modelled"]
    charts: list[Chart | NetworkMap] = [*time_charts(runs), *run_charts.rate_charts(runs, axes)]
    charts += [
        run_charts.progress_chart(runs, q, axis) for axis in axes for q in ("throughput", "error")
    ]
    charts += [*run_charts.traffic_charts(runs), network_map(runs[0])]
    lines = list(dict.fromkeys(map(run_table.scenario_line, runs)))
    lines += [*run_table.legend(runs), "The map is of the first run."]
    about = {run["id"]: run["spec"] for run in runs}
    title = "Cooperative precoding: " + ", ".join(run_charts.run_labels(runs)[:9])
    return write_page(
        folder,
        title,
        run_table.comparison_table(runs),
        lines + run_table.remarks(runs),
        charts,
        about,
    )
