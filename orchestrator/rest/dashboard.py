"""The dashboard's files, and the stream of views that it draws."""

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
from orchestrator.figures import run_charts, run_table
from orchestrator.figures.chart import Chart
from orchestrator.figures.network_map import network_map
from orchestrator.figures.time_charts import time_charts
from orchestrator.rest.manager import RunManager
from orchestrator.results.result import LIVE_STATUSES
from orchestrator.results.totals import scheme_of

STATIC = Path(__file__).with_name("static")
POLICY = (
    "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
    "frame-ancestors 'none'"
)
TICK_SECONDS = 0.25
LISTED_RUNS = 100
Axis = Literal["rounds", "bytes", "time", "modelled"]


def router(manager: RunManager) -> APIRouter:
    routes = APIRouter(tags=["dashboard"])

    @routes.get("/", include_in_schema=False)
    async def page() -> Response:
        return FileResponse(STATIC / "index.html", headers={"content-security-policy": POLICY})

    @routes.get("/static/{name}", include_in_schema=False)
    async def static(name: str) -> Response:
        files = {path.name: path for path in STATIC.iterdir()}
        if (plotly := find_spec("plotly")) and plotly.origin:
            files["plotly.min.js"] = Path(plotly.origin).parent / "package_data" / "plotly.min.js"
        if name not in files:
            raise NotFoundError("there is no such file")
        return FileResponse(files[name])

    @routes.get("/events", response_class=StreamingResponse)
    async def events(
        run: Annotated[list[str], Query(default_factory=list, max_length=12)],
        axis: Axis = "rounds",
        seconds: Annotated[float, Query(ge=0, le=600)] = 600,
    ) -> Response:
        """Server-sent events: `runs`, the list, and `view`, the charts of the runs named."""
        return StreamingResponse(
            _stream(manager, run, axis, seconds), media_type="text/event-stream"
        )

    return routes


async def _stream(
    manager: RunManager, shown: list[str], axis: str, seconds: float
) -> AsyncIterator[str]:
    end = time.monotonic() + seconds
    listed = drawn = None
    while True:
        start = time.monotonic()
        briefs = await manager.briefs(LISTED_RUNS)
        if briefs != listed:
            listed = briefs
            yield _event("runs", briefs)
        states = [row for row in briefs if row["id"] in shown]
        if states != drawn:
            drawn, runs = states, []
            for name in shown:
                if (run := manager.runs.get(name)) and run.status in LIVE_STATUSES:
                    await run.fetch_pair_counts()
                with contextlib.suppress(NotFoundError):
                    runs.append((await manager.result(name)).figures)
            yield await asyncio.to_thread(_view, runs, axis)
        if time.monotonic() >= end:
            return
        # Watching may take a fifth of the time at most, however large the network.
        await asyncio.sleep(max(TICK_SECONDS, min(4 * (time.monotonic() - start), 5)))


def _view(runs: Sequence[run_charts.RunData], axis: str) -> str:
    if not runs:
        return _event("view", None)
    charts = time_charts(runs) + run_charts.rate_charts(runs, [axis], 1000)
    if any(scheme_of(run)["aims_at_rzf"] for run in runs):
        charts += [
            run_charts.progress_chart(runs, own, axis, 1000) for own in ("throughput", "error")
        ]
    charts += run_charts.traffic_charts(runs)
    view = {
        "headline": f"{run_table.rate_line(runs[0])} {run_table.carrier_line(runs[0])}".strip(),
        "scenario": run_table.scenario_line(runs[0]),
        "table": run_table.comparison_table(runs),
        "remarks": run_table.remarks(runs),
        "map": network_map(runs[0]),
        "charts": [chart for chart in charts if not _of_one_bar(chart)],
    }
    return _event("view", view)


def _of_one_bar(chart: Chart) -> bool:
    """The table has that figure."""
    bars = sum(bool(y) for series in chart.series for y in series.y)
    return chart.kind != "lines" and chart.x_label == "Run" and bars < 2


def _event(name: str, value: Any) -> str:
    return f"event: {name}\ndata: {json.dumps(value, default=vars)}\n\n"
