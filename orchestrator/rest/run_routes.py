"""Creating, driving and reading runs."""

import asyncio
import io
import json
from collections.abc import Iterator
from typing import Annotated, Literal

import numpy as np
from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import JSONResponse, StreamingResponse
from pydantic import Field

from bsnode.algorithms.linalg import Array
from bsnode.errors import StateError
from bsnode.limits import MAX_ROUNDS
from bsnode.options import StrictModel
from bsnode.web.base_app import MsgpackResponse
from orchestrator.options.groups import BackhaulOptions
from orchestrator.rest.manager import RunManager
from orchestrator.results.result import LIVE_STATUSES, RunResult, missing_x_error
from orchestrator.results.schema import Backhaul, BlockSummary, Brief, ResultData, Round
from orchestrator.spec import Spec, parse_spec

_WAIT = "seconds to wait at most; the run goes on, and `status` says where it is"
_AT_ONCE = 20_000  # numbers; other requests wait while one piece is turned into JSON
_MEDIA = {"json": "application/json", "csv": "text/csv"}


class StepRequest(StrictModel):
    rounds: int = Field(1, ge=1, le=MAX_ROUNDS)
    blocks: int | None = Field(None, ge=1, description="finish so many, in place of rounds")
    wait: float = Field(60, ge=0, le=600, description=_WAIT)


class FinishRequest(StrictModel):
    tol: float | None = Field(None, ge=0, lt=1, description="in place of the run's own")
    wait: float = Field(60, ge=0, le=600, description=_WAIT)


def router(manager: RunManager) -> APIRouter:
    routes = APIRouter(prefix="/runs", tags=["runs"])
    state = manager.brief

    async def fresh(run_id: str, with_arrays: bool = False) -> RunResult:
        if (run := manager.runs.get(run_id)) and run.status in LIVE_STATUSES:
            await run.fetch_pair_counts()
        return await manager.result(run_id, with_arrays)

    @routes.post("", status_code=201)
    async def create(spec: Spec, request: Request) -> Brief:
        """A paused run, on its daemons. File options take the `file` of an upload."""
        run = await manager.create(spec)
        if await request.is_disconnected():  # no one knows its id, so no one would free its slot
            await run.close()
        return await state(run.id)

    @routes.get("")
    async def list_runs(limit: Annotated[int, Query(ge=1, le=100_000)] = 100) -> list[Brief]:
        """Live and stored runs, newest first."""
        return await manager.briefs(limit)

    @routes.post("/{run_id}/step")
    async def step(run_id: str, body: StepRequest | None = None) -> Brief:
        """Run some rounds or blocks, and pause."""
        run, body = await manager.find(run_id), body or StepRequest()
        limited = not body.blocks or "rounds" in body.model_fields_set
        await run.start(body.rounds if limited else None, blocks=body.blocks)
        await run.wait(body.wait)
        return await state(run_id)

    @routes.post("/{run_id}/run")
    async def finish(run_id: str, body: FinishRequest | None = None) -> Brief:
        """Run to the tolerance, or to the limit on rounds."""
        run, body = await manager.find(run_id), body or FinishRequest()
        await run.start(tol=body.tol)
        await run.wait(body.wait)
        return await state(run_id)

    @routes.post("/{run_id}/resume")
    async def resume(run_id: str) -> Brief:
        """Go on to the end, and answer at once."""
        await (await manager.find(run_id)).start()
        return await state(run_id)

    @routes.post("/{run_id}/pause")
    async def pause(run_id: str) -> Brief:
        """Answers when every station has stopped at the same round."""
        await (await manager.find(run_id)).pause()
        return await state(run_id)

    @routes.post("/{run_id}/cancel")
    async def cancel(run_id: str) -> Brief:
        """End a live run, and free its daemons. Its rounds so far are kept."""
        await (await manager.find(run_id)).close()
        return await state(run_id)

    @routes.post("/{run_id}/repeat", status_code=201)
    async def repeat(run_id: str, request: Request) -> Brief:
        """A new paused run with the same options."""
        return await create(parse_spec((await manager.result(run_id)).spec), request)

    @routes.put("/{run_id}/backhaul")
    async def reshape(run_id: str, options: BackhaulOptions) -> Brief:
        """Replace the emulated backhaul."""
        await (await manager.find(run_id)).change_backhaul(options)
        return await state(run_id)

    @routes.get("/{run_id}", response_model=ResultData)
    async def result(run_id: str) -> Response:
        """The whole result, but for its arrays."""
        return JSONResponse((await fresh(run_id)).data)

    @routes.get("/{run_id}/status")
    async def status(run_id: str, wait: Annotated[float, Query(ge=0, le=600)] = 0) -> Brief:
        """With `wait`, answers when the run stops running, or after that many seconds."""
        if run := manager.runs.get(run_id):
            await run.wait(wait)
        return await state(run_id)

    @routes.get("/{run_id}/rounds", response_model=list[Round])
    async def rounds(run_id: str, after: Annotated[int, Query(ge=0)] = 0) -> Response:
        """Each round's own figures."""
        run = manager.runs.get(run_id)
        return JSONResponse((run or await manager.result(run_id)).rounds[after:])

    @routes.get("/{run_id}/backhaul", response_model=Backhaul)
    async def backhaul(run_id: str) -> Response:
        """Totals, and each link's counts and latency."""
        return JSONResponse((await fresh(run_id)).backhaul)

    @routes.get("/{run_id}/x")
    async def vectors(
        run_id: str,
        format: Literal["json", "msgpack"] = "json",
        block: Annotated[int | None, Query(ge=0, description="by default the latest")] = None,
    ) -> Response:
        """The precoded vectors [batch, N, symbols], before alpha."""
        if run := manager.runs.get(run_id):
            shown = run.shown_block
            x, alpha = (shown.transmitted, shown.alpha) if block is None else run.x_of(block)
            number = shown.number if block is None else block
        else:
            found = await manager.result(run_id, with_arrays=True)
            if "x" not in found.arrays:
                raise StateError("this run was cut off, so it has no x; repeat it")
            x, alpha = found.x, found.alpha
            number = found.data.get("block", found.rounds[-1]["block"] if found.rounds else 0)
            if block not in (None, number):
                raise missing_x_error(block or 0, [number])
        if format == "msgpack":
            return MsgpackResponse({"x": x, "alpha": alpha, "block": number})
        return StreamingResponse(_x_as_json(x, alpha, number), media_type="application/json")

    @routes.get("/{run_id}/blocks", response_model=list[BlockSummary])
    async def blocks(run_id: str, after: Annotated[int, Query(ge=0)] = 0) -> Response:
        """The figures of each finished block, but for the first `after`."""
        run = manager.runs.get(run_id)
        return JSONResponse((run or await manager.result(run_id)).blocks[after:])

    @routes.get("/{run_id}/export", response_class=Response)
    async def export(run_id: str, format: Literal["npz", "mat", "csv", "json"] = "npz") -> Response:
        found, file = await fresh(run_id, with_arrays=True), io.BytesIO()
        await asyncio.to_thread(found.write, file, format)
        headers = {"content-disposition": f'attachment; filename="{found.id}.{format}"'}
        return Response(
            file.getvalue(), 200, headers, _MEDIA.get(format, "application/octet-stream")
        )

    @routes.delete("/{run_id}", status_code=204)
    async def delete(run_id: str) -> None:
        """Cancel the run if it is live, and remove it from the store."""
        await manager.delete(run_id)

    return routes


def _x_as_json(x: Array, alpha: float | None, block: int) -> Iterator[str]:
    yield json.dumps({"shape": x.shape, "alpha": alpha, "block": block})[:-1]
    for name, part in (("real", x.real), ("imag", x.imag)):
        yield f',"{name}":['
        yield from _entries(part)
        yield "]"
    yield "}"


def _entries(array: Array) -> Iterator[str]:
    """Of a JSON list, without its brackets."""
    step = _AT_ONCE // array[0].size
    for start in range(0, len(array), step or 1):
        if step:
            piece = array[start : start + step]
            values = np.where(np.isfinite(piece), piece.astype(object), np.array(None)).tolist()
            yield "," * bool(start) + json.dumps(values, separators=(",", ":"))[1:-1]
        else:
            yield ",[" if start else "["
            yield from _entries(array[start])
            yield "]"
