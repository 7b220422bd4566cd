"""The routes under /runs, which create runs, step them, and read their results.

A route that acts on a run answers with its `Brief`: its status and its main figures. It needs the
run to be open, which means still on the daemons. A route that only reads also finds stored runs.
"""

import asyncio
import io
import json
from collections.abc import Iterator
from typing import Annotated, Literal, NamedTuple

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
from orchestrator.results.message_formats import messages_as_text
from orchestrator.results.result import RunResult, missing_x_error
from orchestrator.results.schema import Backhaul, BlockSummary, Brief, RadioPort, ResultData, Round
from orchestrator.runs.plug_in_record import repeat_warnings
from orchestrator.runs.radio_run import ports_of
from orchestrator.runs.run import Run
from orchestrator.spec import Spec, parse_spec

_WAIT_HELP = "seconds to wait at most; the run goes on, and `status` says where it is"
_JSON_CHUNK_NUMBERS = 20_000  # other requests wait while one chunk of x is turned into JSON
_MEDIA_TYPES = {"json": "application/json", "csv": "text/csv"}  # any other export is binary


class StepRequest(StrictModel):
    """How far a run should go before it pauses."""

    rounds: int = Field(1, ge=1, le=MAX_ROUNDS)
    blocks: int | None = Field(None, ge=1, description="finish so many blocks, in place of rounds")
    wait: float = Field(60, ge=0, le=600, description=_WAIT_HELP)


class FinishRequest(StrictModel):
    """How a run should go on to its end."""

    tol: float | None = Field(None, ge=0, lt=1, description="a tolerance in place of the run's own")
    wait: float = Field(60, ge=0, le=600, description=_WAIT_HELP)


class _BlockOutput(NamedTuple):
    """What the stations transmit in one block."""

    x: Array  # [batch, antennas, symbols]
    alpha: float | None  # the factor on x that brings the fullest station to its power limit
    block: int


def router(manager: RunManager) -> APIRouter:
    """Return the routes under /runs."""
    routes = APIRouter(prefix="/runs", tags=["runs"])

    async def open_run_or_result(run_id: str) -> Run | RunResult:
        """Both have `rounds` and `blocks`, and an open run need not build a result for those."""
        if run_id in manager.runs:
            return manager.runs[run_id]
        return await manager.result(run_id)

    @routes.post("", status_code=201)
    async def create(spec: Spec, request: Request) -> Brief:
        """Create a paused run on the daemons. Options for files take the `file` of an upload."""
        run = await manager.create(spec)
        if await request.is_disconnected():  # no one knows its id, so no one would free its place
            await run.close()
        return await manager.brief(run.id)

    @routes.get("")
    async def list_runs(limit: Annotated[int, Query(ge=1, le=100_000)] = 100) -> list[Brief]:
        """List live and stored runs, newest first."""
        return await manager.briefs(limit)

    @routes.post("/{run_id}/step")
    async def step(run_id: str, body: StepRequest | None = None) -> Brief:
        """Run some rounds or blocks, and then pause."""
        run = await manager.find(run_id)
        if body is None:
            body = StepRequest()
        max_rounds: int | None = body.rounds
        if body.blocks and "rounds" not in body.model_fields_set:
            max_rounds = None  # the default of one round must not cut the blocks short
        await run.start(max_rounds, blocks=body.blocks)
        await run.wait(body.wait)
        return await manager.brief(run_id)

    @routes.post("/{run_id}/run")
    async def finish(run_id: str, body: FinishRequest | None = None) -> Brief:
        """Run to the tolerance, or to the limit on rounds."""
        run = await manager.find(run_id)
        if body is None:
            body = FinishRequest()
        await run.start(tol=body.tol)
        await run.wait(body.wait)
        return await manager.brief(run_id)

    @routes.post("/{run_id}/resume")
    async def resume(run_id: str) -> Brief:
        """Let the run go on to its end in the background, and answer at once."""
        run = await manager.find(run_id)
        await run.start()
        return await manager.brief(run_id)

    @routes.post("/{run_id}/pause")
    async def pause(run_id: str) -> Brief:
        """Pause the run, and answer when every station has stopped at the same round."""
        run = await manager.find(run_id)
        await run.pause()
        return await manager.brief(run_id)

    @routes.post("/{run_id}/cancel")
    async def cancel(run_id: str) -> Brief:
        """End a live run, and free its daemons. Its rounds so far are kept."""
        run = await manager.find(run_id)
        await run.close()
        return await manager.brief(run_id)

    @routes.post("/{run_id}/repeat", status_code=201)
    async def repeat(run_id: str, request: Request) -> Brief:
        """Create a new paused run with the same options."""
        original = await manager.result(run_id)
        brief = await create(parse_spec(original.spec), request)
        if brief["id"] in manager.runs:
            manager.runs[brief["id"]].warnings += repeat_warnings(original.figures)
        return brief

    @routes.put("/{run_id}/backhaul")
    async def reshape(run_id: str, options: BackhaulOptions) -> Brief:
        """Replace the run's emulated backhaul, from its next round on."""
        run = await manager.find(run_id)
        await run.change_backhaul(options)
        return await manager.brief(run_id)

    @routes.get("/{run_id}", response_model=ResultData)
    async def result(run_id: str) -> Response:
        """Return the whole result so far, without its arrays."""
        run_result = await manager.fresh_result(run_id)
        return JSONResponse(run_result.data)

    @routes.get("/{run_id}/status")
    async def status(run_id: str, wait: Annotated[float, Query(ge=0, le=600)] = 0) -> Brief:
        """Return the run's status and main figures.

        With `wait`, the answer comes when the run stops running, or after that many seconds.
        """
        if run_id in manager.runs:
            await manager.runs[run_id].wait(wait)
        return await manager.brief(run_id)

    @routes.get("/{run_id}/rounds", response_model=list[Round])
    async def rounds(run_id: str, after: Annotated[int, Query(ge=0)] = 0) -> Response:
        """Return the figures of each round, leaving out the first `after` rounds."""
        run = await open_run_or_result(run_id)
        return JSONResponse(run.rounds[after:])

    @routes.get("/{run_id}/backhaul", response_model=Backhaul)
    async def backhaul(run_id: str) -> Response:
        """Return the totals of the backhaul, and each pair of neighbours' counts and latency."""
        run_result = await manager.fresh_result(run_id)
        return JSONResponse(run_result.backhaul)

    @routes.get("/{run_id}/radios")
    async def radios(run_id: str) -> list[RadioPort]:
        """List each station of a run with radios, with the URL of the daemon that has its port."""
        return ports_of(await manager.find(run_id))

    @routes.get("/{run_id}/x")
    async def vectors(
        run_id: str,
        format: Literal["json", "msgpack"] = "json",
        block: Annotated[int | None, Query(ge=0, description="by default the latest")] = None,
    ) -> Response:
        """Return a block's precoded vectors x [batch, antennas, symbols], before alpha."""
        if run_id in manager.runs:
            output = _output_of_open_run(manager.runs[run_id], block)
        else:
            stored = await manager.result(run_id, with_arrays=True)
            output = _output_of_stored_run(stored, block)
        if format == "msgpack":
            return MsgpackResponse({"x": output.x, "alpha": output.alpha, "block": output.block})
        return StreamingResponse(_output_as_json(output), media_type="application/json")

    @routes.get("/{run_id}/blocks", response_model=list[BlockSummary])
    async def blocks(run_id: str, after: Annotated[int, Query(ge=0)] = 0) -> Response:
        """Return the figures of each finished block, leaving out the first `after` blocks."""
        run = await open_run_or_result(run_id)
        return JSONResponse(run.blocks[after:])

    @routes.get("/{run_id}/export", response_class=Response)
    async def export(run_id: str, format: Literal["npz", "mat", "csv", "json"] = "npz") -> Response:
        """Return the result as a file to download."""
        run_result = await manager.fresh_result(run_id, with_arrays=True)
        file = io.BytesIO()
        await asyncio.to_thread(run_result.write, file, format)
        return Response(
            file.getvalue(),
            headers={"content-disposition": f'attachment; filename="{run_result.id}.{format}"'},
            media_type=_MEDIA_TYPES.get(format, "application/octet-stream"),
        )

    @routes.get("/{run_id}/messages", response_class=StreamingResponse)
    async def messages(run_id: str, format: Literal["csv", "json"] = "csv") -> Response:
        """Return every message so far with its measured times, if the run has `save_messages`.

        The JSON is in the Trace Event format, which Perfetto opens.
        """
        file = await manager.messages(run_id)
        return StreamingResponse(
            messages_as_text(file, format),
            headers={"content-disposition": f'attachment; filename="{run_id}-messages.{format}"'},
            media_type=_MEDIA_TYPES[format],
        )

    @routes.delete("/{run_id}", status_code=204)
    async def delete(run_id: str) -> None:
        """Cancel the run if it is live, and remove it from the store."""
        await manager.delete(run_id)

    return routes


def _output_of_open_run(run: Run, block: int | None) -> _BlockOutput:
    """Return the x of this block, or by default of the one that the run's result shows."""
    x, alpha = run.x_of(block)
    return _BlockOutput(x, alpha, run.shown_block.number if block is None else block)


def _output_of_stored_run(stored: RunResult, block: int | None) -> _BlockOutput:
    """Return the one x that a stored run has. If a `block` is named, it must be that one."""
    if stored.spec.get("radios"):
        raise StateError("this run has no x: each radio got its own from its daemon")
    if "x" not in stored.arrays:
        raise StateError("this run was cut off, so it has no x; repeat it")
    last_block = stored.rounds[-1]["block"] if stored.rounds else 0
    stored_block = stored.data.get("block", last_block)  # older releases did not say
    if block is not None and block != stored_block:
        raise missing_x_error(block, [stored_block])
    return _BlockOutput(stored.x, stored.alpha, stored_block)


def _output_as_json(output: _BlockOutput) -> Iterator[str]:
    """Yield, piece by piece, a JSON object with `shape`, `alpha`, `block`, `real` and `imag`."""
    head = json.dumps({"shape": output.x.shape, "alpha": output.alpha, "block": output.block})
    yield head.removesuffix("}")
    for name, part in (("real", output.x.real), ("imag", output.x.imag)):
        yield f',"{name}":['
        yield from _json_items(part)
        yield "]"
    yield "}"


def _json_items(array: Array) -> Iterator[str]:
    """Yield a real array as a JSON list without its outer brackets, in chunks of bounded size."""
    items_per_chunk = _JSON_CHUNK_NUMBERS // array[0].size
    if items_per_chunk == 0:  # even one item is too large, so each is cut up in the same way
        for index, item in enumerate(array):
            yield ",[" if index else "["
            yield from _json_items(item)
            yield "]"
        return

    for start in range(0, len(array), items_per_chunk):
        chunk = array[start : start + items_per_chunk]
        # JSON has no NaN and no infinity, so those become null.
        values = np.where(np.isfinite(chunk), chunk.astype(object), np.array(None)).tolist()
        items = json.dumps(values, separators=(",", ":"))[1:-1]
        yield f",{items}" if start else items
