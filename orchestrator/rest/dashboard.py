"""The routes of the dashboard: its files, and the stream of server-sent events that it draws.

The page computes nothing itself. The server sends it two kinds of event, each when it changes:
`runs` is the list of runs, and `view` has the text, tables and charts of those that the user chose.
"""

import asyncio
import contextlib
import json
import time
from collections.abc import AsyncIterator, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Response
from fastapi.responses import FileResponse, StreamingResponse

from bsnode.errors import NotFoundError
from orchestrator.figures import radio_view, run_charts, run_table
from orchestrator.figures.chart import Chart
from orchestrator.figures.network_map import network_map
from orchestrator.figures.time_charts import time_charts
from orchestrator.rest.manager import RunManager
from orchestrator.results.totals import scheme_of

STATIC_FOLDER = Path(__file__).with_name("static")
CONTENT_SECURITY_POLICY = (
    "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
    "frame-ancestors 'none'"
)
LISTED_RUNS = 100
MAX_CHART_POINTS = 1000  # on one line
# After each update, the stream pauses for some times as long as the update took, within limits.
# So watching takes about a fifth of the server's time at most, even for a large network.
PAUSE_FACTOR = 4
MIN_PAUSE_S = 0.25
MAX_PAUSE_S = 5

# What progress is plotted against.
Axis = Literal["rounds", "bytes", "time", "modelled", "operations"]


def router(manager: RunManager) -> APIRouter:
    """Return the routes of the dashboard."""
    routes = APIRouter(tags=["dashboard"])

    @routes.get("/", include_in_schema=False)
    async def page() -> Response:
        headers = {"content-security-policy": CONTENT_SECURITY_POLICY}
        return FileResponse(STATIC_FOLDER / "index.html", headers=headers)

    @routes.get("/static/{name}", include_in_schema=False)
    async def static(name: str) -> Response:
        files = _static_files()  # a name is only looked up, so it cannot lead to another path
        if name not in files:
            raise NotFoundError("there is no such file")
        return FileResponse(files[name])

    @routes.get("/events", response_class=StreamingResponse)
    async def events(
        run: Annotated[list[str], Query(default_factory=list, max_length=12)],
        axis: Axis = "rounds",
        seconds: Annotated[float, Query(ge=0, le=600)] = 600,
    ) -> Response:
        """Stream server-sent events for so many `seconds`.

        The event `runs` lists all runs, and `view` has the charts of those that `run` names.
        """
        stream = _event_stream(manager, run, axis, seconds)
        unbuffered = {"X-Accel-Buffering": "no"}  # or nginx holds back the end of a large event
        return StreamingResponse(stream, headers=unbuffered, media_type="text/event-stream")

    return routes


def _static_files() -> dict[str, Path]:
    """Return the page's files by name. Plotly's script comes from its Python package."""
    files = {path.name: path for path in STATIC_FOLDER.iterdir()}
    plotly = find_spec("plotly")
    if plotly and plotly.origin:
        files["plotly.min.js"] = Path(plotly.origin).parent / "package_data" / "plotly.min.js"
    return files


async def _event_stream(
    manager: RunManager, shown_ids: list[str], axis: str, duration_s: float
) -> AsyncIterator[str]:
    """Yield both events at once, and then each again whenever its runs have changed."""
    end_s = time.monotonic() + duration_s
    last_briefs = None
    last_shown_briefs = None
    while True:
        start_s = time.monotonic()
        briefs = await manager.briefs(LISTED_RUNS)
        if briefs != last_briefs:
            last_briefs = briefs
            yield _event("runs", briefs)

        shown_briefs = [brief for brief in briefs if brief["id"] in shown_ids]
        if shown_briefs != last_shown_briefs:
            last_shown_briefs = shown_briefs
            runs = await _figures_of(manager, shown_ids)
            yield await asyncio.to_thread(_view_event, runs, axis)

        if time.monotonic() >= end_s:
            return
        pause_s = PAUSE_FACTOR * (time.monotonic() - start_s)
        await asyncio.sleep(max(MIN_PAUSE_S, min(pause_s, MAX_PAUSE_S)))


async def _figures_of(manager: RunManager, run_ids: list[str]) -> list[run_charts.RunData]:
    """Return the latest figures of those of these runs that still exist."""
    runs: list[run_charts.RunData] = []
    for run_id in run_ids:
        with contextlib.suppress(NotFoundError):
            result = await manager.fresh_result(run_id)
            runs.append(result.figures)
    return runs


def _view_event(runs: Sequence[run_charts.RunData], axis: str) -> str:
    """Return the event that shows the first of these runs, with the others laid over it."""
    if not runs:
        return _event("view", None)
    if "radios" in runs[0]:
        return _event("view", _radio_view(runs[0]))
    runs = [run for run in runs if "radios" not in run]  # those have no rounds to lay over others

    charts = time_charts(runs) + run_charts.rate_charts(runs, [axis], MAX_CHART_POINTS)
    if any(scheme_of(run)["aims_at_rzf"] for run in runs):
        for quantity in ("throughput", "error"):
            charts.append(run_charts.progress_chart(runs, quantity, axis, MAX_CHART_POINTS))
    charts += run_charts.traffic_charts(runs)

    remarks = run_table.remarks(runs)
    left_out = run_table.left_out_of_operations(runs)
    if axis == "operations" and left_out:
        remarks.append(left_out)

    first = runs[0]
    sentences = [
        run_table.rate_line(first),
        run_table.carrier_line(first),
        run_table.computing_line(first),
    ]
    view = {
        "headline": " ".join(filter(None, sentences)),
        "scenario": run_table.scenario_line(first),
        "table": run_table.comparison_table(runs),
        "remarks": remarks,
        "map": network_map(first),
        "charts": [chart for chart in charts if not _is_a_single_bar(chart)],
    }
    return _event("view", view)


def _radio_view(run: run_charts.RunData) -> dict[str, Any]:
    return {
        "radios": True,
        "headline": " ".join(radio_view.opening(run)),
        "scenario": run_table.scenario_line(run),
        "table": radio_view.table(run),
        "remarks": radio_view.remarks(run),
        "map": network_map(run),
        "charts": radio_view.charts(run),
    }


def _is_a_single_bar(chart: Chart) -> bool:
    """Return whether a chart of runs has one bar at most. The table has that figure already."""
    if chart.kind == "lines" or chart.x_label != "Run":
        return False
    bars = []
    for series in chart.series:
        bars += [height for height in series.y if height]
    return len(bars) < 2


def _event(name: str, value: Any) -> str:
    """Return a server-sent event with JSON data. Charts go as the dicts of their fields."""
    return f"event: {name}\ndata: {json.dumps(value, default=vars)}\n\n"
