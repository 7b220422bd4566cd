"""Frontiers, searched in the background. A server keeps its latest few, until it stops."""

import asyncio
import secrets
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request
from pydantic import Field
from typing_extensions import TypedDict

from bsnode.errors import BusyError, NotFoundError, RzfError, StateError
from bsnode.options import StrictModel
from orchestrator.api.scheme_choice import parse_schemes
from orchestrator.rest.manager import RunManager, check_served
from orchestrator.results.totals import Row, source_name
from orchestrator.runs.inputs import find_inputs
from orchestrator.spec import Spec
from orchestrator.studies import frontier_charts, frontier_report, frontier_search
from orchestrator.studies.frontier_points import Rank
from orchestrator.studies.workers import Workers

KEPT = 8


class FrontierRequest(StrictModel):
    options: Spec = Field(description="as for a run; what they name is not searched")
    algorithms: list[str] = Field(
        [], max_length=32, description="installed schemes to search too, as in: jacobi step=0.3"
    )
    schemes: list[str] = Field([], max_length=32, description="if any, these alone")
    seeds: int = Field(1, ge=1, le=1000)
    budget_mbps: float | None = Field(None, ge=0)
    verify: bool = False
    rank: Rank = Field("sum", description="by what all users get, or the 5% user")


class FrontierState(TypedDict):
    id: str
    status: Literal["running", "done", "failed", "cancelled"]
    message: str
    runs_done: int
    runs: int
    frontier: frontier_search.FrontierData | None


class FrontierSearches:
    def __init__(self, manager: RunManager) -> None:
        self.uploads = manager.store.uploads
        self.states: dict[str, FrontierState] = {}
        self.task: asyncio.Task[None] | None = None

    def start(self, question: FrontierRequest, given: set[str]) -> FrontierState:
        check_served(spec := question.options)
        for text in (*question.algorithms, *question.schemes):
            check_served(spec.model_copy(update={"algorithm": text}))
        own, only = (
            parse_schemes([spec.algorithm, *question.algorithms]),
            parse_schemes(question.schemes),
        )
        if question.budget_mbps is not None:
            spec, given = spec.but(budget_mbps=question.budget_mbps), {*given, "budget_mbps"}
        paths = {option: str(path) for option, path in find_inputs(spec, self.uploads).items()}
        if self.task and not self.task.done():
            raise BusyError("a frontier is being searched, on all cores; wait for it, or delete it")
        state = FrontierState(
            id=secrets.token_hex(5),
            status="running",
            message="",
            runs_done=0,
            runs=0,
            frontier=None,
        )
        self.states = dict(list(self.states.items())[1 - KEPT :]) | {state["id"]: state}

        def progress(done: int, total: int) -> None:
            if state["status"] == "cancelled":
                raise StateError("it was cancelled")
            state["runs_done"], state["runs"] = done, total

        def search() -> None:
            try:
                asked = frontier_search.FrontierQuery(
                    spec.but(**paths),
                    given,
                    own,
                    only,
                    question.seeds,
                    question.verify,
                    question.rank,
                )
                [data] = frontier_search.search_frontiers([asked], Workers(progress=progress), None)
            except (RzfError, MemoryError) as error:
                if state["status"] == "running":
                    state["status"], state["message"] = "failed", str(error) or "out of memory"
                return
            uploaded = {option: getattr(spec, option) for option in paths}  # in place of our paths
            for options in (data["spec"], *(point["options"] for point in data["points"])):
                options.update(uploaded)
            state["status"], state["frontier"] = "done", data

        self.task = asyncio.create_task(asyncio.to_thread(search))
        return state

    def find(self, name: str) -> FrontierState:
        if name not in self.states:
            raise NotFoundError(f"there is no frontier {name!r}; a server keeps its latest {KEPT}")
        return self.states[name]

    async def cancel(self) -> None:
        for state in self.states.values():
            if state["status"] == "running" and self.task:
                state["status"] = "cancelled"
                await asyncio.wait([self.task], timeout=10)


def router(frontiers: FrontierSearches) -> APIRouter:
    routes = APIRouter(prefix="/frontiers", tags=["frontiers"])

    @routes.post("", status_code=202)
    async def start(question: FrontierRequest, request: Request) -> FrontierState:
        """Begin a search, as `rzf frontier` does."""
        return frontiers.start(question, set((await request.json())["options"]))

    @routes.get("/{name}")
    async def state(name: str, wait: Annotated[float, Query(ge=0, le=600)] = 0) -> FrontierState:
        """With `wait`, answers when the search ends, or after that many seconds."""
        if frontiers.find(name)["status"] == "running" and frontiers.task:
            await asyncio.wait([frontiers.task], timeout=wait)
        return frontiers.find(name)

    @routes.get("/{name}/view", response_model=None)
    async def view(name: str) -> Row:
        """The table, the verdict and the charts, for the dashboard."""
        if not (data := frontiers.find(name)["frontier"]):
            raise StateError(f"this frontier is {frontiers.find(name)['status']}")
        return {
            "table": frontier_report.table(data),
            "verdict": [
                *frontier_report.verdict(data, source_name(data["spec"])),
                *frontier_report.LEGEND,
            ],
            "charts": [frontier_charts.chart(data, metric) for metric in frontier_charts.METRICS],
        }

    @routes.delete("/{name}", status_code=204)
    async def delete(name: str) -> None:
        """Stop the search if it is running, and forget it."""
        if frontiers.find(name)["status"] == "running":
            await frontiers.cancel()
        frontiers.states.pop(name, None)

    return routes
