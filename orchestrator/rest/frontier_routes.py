"""The routes under /frontiers, and the searches that they run in the background.

A frontier shows which scheme and settings deliver the most for each load on the backhaul. Finding
one takes many runs, on all cores. So a server searches one at a time, and clients ask for its
progress. The latest few are kept in memory, until the server stops.
"""

import asyncio
import logging
import secrets
from pathlib import Path
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request
from pydantic import Field
from typing_extensions import TypedDict

from bsnode.errors import BusyError, InputError, NotFoundError, RzfError, StateError
from bsnode.options import StrictModel
from orchestrator.api.scheme_choice import parse_schemes
from orchestrator.rest.manager import check_names_no_code
from orchestrator.results.totals import source_name
from orchestrator.results.uploads import Uploads
from orchestrator.runs.array_options import admit_from_client
from orchestrator.runs.inputs import find_inputs
from orchestrator.spec import Spec
from orchestrator.studies import frontier_charts, frontier_report
from orchestrator.studies.frontier_points import Rank
from orchestrator.studies.frontier_search import FrontierData, FrontierQuery, search_frontiers
from orchestrator.studies.workers import Workers

MAX_KEPT_FRONTIERS = 8
CANCEL_WAIT_S = 10

log = logging.getLogger(__name__)


class FrontierRequest(StrictModel):
    """The scenario, the backhaul and the schemes of a search for a frontier."""

    options: Spec = Field(description="as for a run; those that are given stay fixed in the search")
    # Both lists hold schemes: `algorithms` adds to the default ones, and `schemes` replaces them.
    algorithms: list[str] = Field(
        [], max_length=32, description="installed schemes to search too, as in: jacobi step=0.3"
    )
    schemes: list[str] = Field([], max_length=32, description="if any, only these are searched")
    seeds: int = Field(1, ge=1, le=1000)  # Results are averaged over this many random seeds.
    # This is the most that a scheme may use of any cable. It overrides the budget in `options`.
    budget_mbps: float | None = Field(None, ge=0)
    # If set, the leading results are repeated on real station processes, to check their traffic.
    verify: bool = False
    rank: Rank = Field("sum", description="by all users, the 5% user, or Mbit per joule")


class FrontierState(TypedDict):
    """How far a search has come. It has `frontier` when it is done, and `message` if it failed."""

    id: str
    status: Literal["running", "done", "failed", "cancelled"]
    message: str
    runs_done: int
    runs: int
    frontier: FrontierData | None


class FrontierSearches:
    """A server's latest searches, of which one at most is running."""

    def __init__(self, uploads: Uploads) -> None:
        self._uploads = uploads
        self._states: dict[str, FrontierState] = {}  # by id, oldest first
        self._task: asyncio.Task[None] | None = None  # of the latest search

    def start(self, request: FrontierRequest, named_options: set[str]) -> FrontierState:
        """Begin a search in a thread, and return its state, which that thread keeps up to date.

        `named_options` are those that the client gave. They stay fixed in the search.
        """
        query = _query_of(request, named_options)
        input_paths = find_inputs(query.spec, self._uploads)
        _admit_array_options(query, self._uploads)
        if self._task and not self._task.done():
            raise BusyError("a frontier is being searched, on all cores; wait for it, or delete it")

        state = FrontierState(
            id=secrets.token_hex(5),
            status="running",
            message="",
            runs_done=0,
            runs=0,
            frontier=None,
        )
        self._states[state["id"]] = state
        while len(self._states) > MAX_KEPT_FRONTIERS:
            del self._states[next(iter(self._states))]
        self._task = asyncio.create_task(asyncio.to_thread(_search, query, input_paths, state))
        return state

    def find(self, search_id: str) -> FrontierState:
        """Return the state of the search with this id, or raise `NotFoundError`."""
        if search_id not in self._states:
            raise NotFoundError(
                f"there is no frontier {search_id!r}; "
                f"a server keeps its latest {MAX_KEPT_FRONTIERS}"
            )
        return self._states[search_id]

    async def wait(self, search_id: str, timeout_s: float) -> None:
        """Wait until this search is no longer running, or for so long."""
        if self.find(search_id)["status"] == "running" and self._task:
            await asyncio.wait([self._task], timeout=timeout_s)

    async def cancel(self) -> None:
        """Tell any running search to stop, and wait a while for it to do so."""
        for state in list(self._states.values()):  # other requests may change them meanwhile
            if state["status"] == "running" and self._task:
                state["status"] = "cancelled"  # the thread sees this when it next reports progress
                await asyncio.wait([self._task], timeout=CANCEL_WAIT_S)

    async def delete(self, search_id: str) -> None:
        """Stop this search if it is running, and forget it."""
        if self.find(search_id)["status"] == "running":
            await self.cancel()
        self._states.pop(search_id, None)


def router(searches: FrontierSearches) -> APIRouter:
    """Return the routes under /frontiers. In their paths, `name` is a search's id."""
    routes = APIRouter(prefix="/frontiers", tags=["frontiers"])

    @routes.post("", status_code=202)
    async def start(body: FrontierRequest, request: Request) -> FrontierState:
        """Begin a search, as `rzf frontier` does, and answer at once."""
        # The parsed options no longer tell which the client named, and which a preset filled in.
        raw_body = await request.json()
        return searches.start(body, set(raw_body["options"]))

    @routes.get("/{name}")
    async def state(name: str, wait: Annotated[float, Query(ge=0, le=600)] = 0) -> FrontierState:
        """Return a search's progress, and its frontier once it is done.

        With `wait`, the answer comes when the search ends, or after that many seconds.
        """
        await searches.wait(name, wait)
        return searches.find(name)

    @routes.get("/{name}/view", response_model=None)
    async def view(name: str) -> dict[str, Any]:
        """Return a finished frontier's table, verdict and charts, as the dashboard draws them."""
        search = searches.find(name)
        frontier = search["frontier"]
        if not frontier:
            raise StateError(
                f"this frontier is {search['status']}; only one that is done has a view"
            )
        curves = [frontier_charts.chart(frontier, metric) for metric in frontier_charts.METRICS]
        return {
            "table": frontier_report.table(frontier),
            "verdict": frontier_report.verdict(frontier, source_name(frontier["spec"])),
            "legend": frontier_report.legend(frontier),
            "sections": [section._asdict() for section in frontier_report.sections(frontier)],
            "bars": frontier_charts.bars(frontier),
            "charts": curves,
            "charts_legend": frontier_report.CURVES_LEGEND,
        }

    @routes.delete("/{name}", status_code=204)
    async def delete(name: str) -> None:
        """Stop the search if it is running, and forget it."""
        await searches.delete(name)

    return routes


def _query_of(request: FrontierRequest, named_options: set[str]) -> FrontierQuery:
    """Return a client's request as the search takes it. Its files are still named as uploads."""
    spec = request.options
    # Refuse any scheme given as `file.py:Class`, since parsing it would run that file on the
    # server. The check reads only a spec's `algorithm`, so each scheme is put there in turn.
    check_names_no_code(spec)
    for scheme in (*request.algorithms, *request.schemes):
        check_names_no_code(spec.model_copy(update={"algorithm": scheme}))
    added_schemes = parse_schemes([spec.algorithm, *request.algorithms])
    only_schemes = parse_schemes(request.schemes)
    if request.budget_mbps is not None:
        spec = spec.but(budget_mbps=request.budget_mbps)
        named_options = named_options | {"budget_mbps"}
    return FrontierQuery(
        spec,
        named_options,
        added_schemes,
        only_schemes,
        request.seeds,
        request.verify,
        request.rank,
    )


def _admit_array_options(query: FrontierQuery, uploads: Uploads) -> None:
    """Raise `InputError` if any scheme of the search would get a path for an option's arrays."""
    for scheme in (*query.added_schemes, *query.only_schemes):
        if "params" in scheme.options:
            raise InputError(f"write the options of {scheme.label} as NAME=VALUE, without params")
        admit_from_client(scheme.algorithm, query.spec.params, uploads)
        admit_from_client(scheme.algorithm, scheme.options, uploads)


def _search(query: FrontierQuery, input_paths: dict[str, Path], state: FrontierState) -> None:
    """Search a frontier, and write its progress and its outcome into `state`.

    `input_paths` has, by option, where the server keeps each upload that the query names.
    """

    def report_progress(done: int, total: int) -> None:
        if state["status"] == "cancelled":
            raise StateError("the search was cancelled")
        state["runs_done"] = done
        state["runs"] = total

    try:
        local_spec = query.spec.but(**{option: str(path) for option, path in input_paths.items()})
        workers = Workers(progress=report_progress)
        local_query = query._replace(spec=local_spec)
        # Without a folder, no runs are saved to disk, so this search cannot be resumed.
        [frontier] = search_frontiers([local_query], workers, folder=None)
    except (RzfError, MemoryError) as error:
        if state["status"] == "running":
            state["status"] = "failed"
            state["message"] = str(error) or "out of memory"
        return
    except Exception as error:  # or else the client would wait for ever
        log.exception("frontier failed")
        state["status"] = "failed"
        state["message"] = f"internal error: {error!r}"
        return

    # The client gets the names of its uploads back, and never a path on the server.
    upload_names = {option: getattr(query.spec, option) for option in input_paths}
    frontier["spec"].update(upload_names)
    for point in (*frontier["points"], frontier["one_station"], *frontier["rests_on"]):
        if point and point["options"]:
            point["options"].update(upload_names)
    state["frontier"] = frontier
    state["status"] = "done"
