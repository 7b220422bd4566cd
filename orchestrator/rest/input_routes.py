"""The routes by which arrays reach a server.

A server reads no path that a client names. So a client first uploads a file, and then names that
upload in a run's options. An open run, which is one that is still on its daemons, can also be given
new symbols, new CSI or new channel statistics (CCoI).
"""

import asyncio
import contextlib
import json
import secrets
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request

from bsnode.algorithms.base import Traffic
from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from bsnode.web.base_app import binary_body
from bsnode.wire import arrays
from orchestrator.readers.any_file import inspect_input
from orchestrator.readers.loading import Input, as_array
from orchestrator.readers.sources import UPLOAD_PREFIX
from orchestrator.readers.variable import join_parts
from orchestrator.rest.manager import RunManager
from orchestrator.results.schema import Brief
from orchestrator.results.totals import Row
from orchestrator.world import open_run_inputs
from orchestrator.world.scenario import Scenario

_BINARY_BODY = binary_body("application/octet-stream")  # tells OpenAPI of a body that we read raw
_BODY_FORMS = (
    'a file, msgpack arrays by name, or JSON such as {"s": {"real": [...], "imag": [...]}}'
)
Join = Annotated[
    bool, Query(description="give this to the present block if it has had no round, not a new one")
]
# Reads a body's arrays, and checks them against the run's present scenario.
ReadArrays = Callable[[Scenario, Input], list[Array]]


def router(manager: RunManager) -> APIRouter:
    """Return the routes under /uploads, and those that give a run new inputs."""
    routes = APIRouter(tags=["inputs"])
    uploads = manager.store.uploads

    @routes.post("/uploads", status_code=201, openapi_extra=_BINARY_BODY)
    async def upload(request: Request, name: Annotated[str, Query(max_length=300)] = "file") -> Row:
        """Keep the body as a file. Give the answer's `file` as a run's `channel`, for example."""
        async with _body_as_file(request, manager.store.folder) as path:
            with path.open("rb") as file:
                return {"file": await asyncio.to_thread(uploads.add, name, file)}

    @routes.get("/uploads")
    async def list_uploads() -> list[str]:
        """List the uploaded files, by the names that a run's options take."""
        return uploads.references()

    @routes.get("/uploads/{digest}/{name}")
    async def inspect(digest: str, name: str) -> Row:
        """Return what `rzf inspect` finds in an uploaded file."""
        path = uploads.path(_upload_reference(digest, name))
        return await asyncio.to_thread(inspect_input, path, name)

    @routes.delete("/uploads/{digest}/{name}", status_code=204)
    async def delete(digest: str, name: str) -> None:
        """Remove an uploaded file."""
        uploads.delete(_upload_reference(digest, name))

    async def give_body_to_run(
        run_id: str, request: Request, kind: Traffic, read: ReadArrays, join: bool
    ) -> Brief:
        run = await manager.find(run_id)
        async with _body_as_input(request, manager.store.folder) as source:
            await run.give(kind, lambda scenario: read(scenario, source), join)
        return await manager.brief(run_id)

    @routes.put(
        "/runs/{run_id}/symbols",
        openapi_extra=_BINARY_BODY,
        description=f"Give a run new symbols. The body is {_BODY_FORMS}.",
    )
    async def symbols(run_id: str, request: Request, join: Join = False) -> Brief:
        return await give_body_to_run(run_id, request, "data", open_run_inputs.read_symbols, join)

    @routes.put("/runs/{run_id}/csi", openapi_extra=_BINARY_BODY)
    async def csi(
        run_id: str,
        request: Request,
        layout: str | None = None,
        variable: str | None = None,
        conjugate: bool | None = None,
        join: Join = False,
    ) -> Brief:
        """Give a run a new channel for the same links.

        Without a `layout`, it is read as the run's own file was.
        """
        run = await manager.find(run_id)
        first_options = run.settings.world.files
        options = open_run_inputs.reading_options(first_options, layout, variable, conjugate)

        def read_csi(scenario: Scenario, source: Input) -> list[Array]:
            return open_run_inputs.read_csi(scenario, source, options)

        return await give_body_to_run(run_id, request, "channel", read_csi, join)

    @routes.put("/runs/{run_id}/ccoi", openapi_extra=_BINARY_BODY)
    async def ccoi(run_id: str, request: Request, join: Join = False) -> Brief:
        """Give a run new statistics: R [ue, bs, ue_ant, ue_ant] and T [ue, bs, bs_ant, bs_ant]."""
        read_ccoi = open_run_inputs.read_ccoi
        return await give_body_to_run(run_id, request, "statistics", read_ccoi, join)

    return routes


def _upload_reference(digest: str, name: str) -> str:
    """Return the name by which options refer to the upload at /uploads/{digest}/{name}."""
    return f"{UPLOAD_PREFIX}{digest}/{name}"


@contextlib.asynccontextmanager
async def _body_as_file(request: Request, folder: Path) -> AsyncIterator[Path]:
    """Write a request's body to a file in this folder, and remove that afterwards.

    It is an ordinary closed file, because Windows lets nobody else open a temporary one.
    """
    path = folder / f"body-{secrets.token_hex(8)}"
    try:
        await _save_body(request, path)
        yield path
    finally:
        with contextlib.suppress(OSError):
            path.unlink()


async def _save_body(request: Request, path: Path) -> None:
    try:
        with path.open("xb") as file:
            async for chunk in request.stream():
                file.write(chunk)
    except OSError as error:
        raise InputError(f"the server cannot keep the file: {error.strerror}") from None


@contextlib.asynccontextmanager
async def _body_as_input(request: Request, folder: Path) -> AsyncIterator[Input]:
    """Give a body of JSON or msgpack as arrays by name, and any other as the path of a file."""
    media_type = request.headers.get("content-type", "")
    if media_type.startswith(("application/json", arrays.MSGPACK)):
        body = await request.body()
        yield await asyncio.to_thread(_named_arrays, body, is_json="json" in media_type)
    else:
        async with _body_as_file(request, folder) as path:
            yield path


def _named_arrays(body: bytes, is_json: bool) -> dict[str, Any]:
    """Return the arrays in a map of JSON or msgpack. Raise `InputError` if it is anything else."""
    try:
        fields = json.loads(body) if is_json else arrays.unpack(body)
        arrays.check_nesting(fields)
        return {str(name): _array_of(value) for name, value in fields.items()}
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise InputError(f"the body must be {_BODY_FORMS}") from None


def _array_of(value: Any) -> Any:
    """Return one field as an array. JSON has no complex numbers, so they come in two parts."""
    if isinstance(value, dict):
        return join_parts(as_array(value["real"]), as_array(value["imag"]))
    return as_array(value)
