"""Uploads, and new symbols, CSI or CCoI for a run that is on its daemons."""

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

_FILE = binary_body("application/octet-stream")
_FORMS = 'a file, msgpack arrays by name, or JSON such as {"s": {"real": [...], "imag": [...]}}'
Join = Annotated[bool, Query(description="a block that has had no round yet takes this itself")]


def router(manager: RunManager) -> APIRouter:
    routes = APIRouter(tags=["inputs"])
    uploads = manager.store.uploads

    @routes.post("/uploads", status_code=201, openapi_extra=_FILE)
    async def upload(request: Request, name: Annotated[str, Query(max_length=300)] = "file") -> Row:
        """Keep a file. The answer's `file` goes in a run's `channel`, `symbols` and so on."""
        async with _spooled(request, manager.store.folder) as path:
            with path.open("rb") as file:
                return {"file": await asyncio.to_thread(uploads.add, name, file)}

    @routes.get("/uploads")
    async def list_uploads() -> list[str]:
        return uploads.references()

    @routes.get("/uploads/{digest}/{name}")
    async def inspect(digest: str, name: str) -> Row:
        """What `rzf inspect` finds in the file."""
        path = uploads.path(f"{UPLOAD_PREFIX}{digest}/{name}")
        return await asyncio.to_thread(inspect_input, path, name)

    @routes.delete("/uploads/{digest}/{name}", status_code=204)
    async def delete(digest: str, name: str) -> None:
        uploads.delete(f"{UPLOAD_PREFIX}{digest}/{name}")

    async def replace(
        run_id: str,
        request: Request,
        kind: Traffic,
        read: Callable[[Scenario, Input], list[Array]],
        join: bool,
    ) -> Brief:
        run = await manager.find(run_id)
        async with _body(request, manager.store.folder) as source:
            await run.give(kind, lambda scenario: read(scenario, source), join)
        return await manager.brief(run_id)

    @routes.put("/runs/{run_id}/symbols", openapi_extra=_FILE, description=f"The body is {_FORMS}.")
    async def symbols(run_id: str, request: Request, join: Join = False) -> Brief:
        return await replace(run_id, request, "data", open_run_inputs.read_symbols, join)

    @routes.put("/runs/{run_id}/csi", openapi_extra=_FILE)
    async def csi(
        run_id: str,
        request: Request,
        layout: str | None = None,
        variable: str | None = None,
        conjugate: bool | None = None,
        join: Join = False,
    ) -> Brief:
        """A new channel for the same links. Without a layout, it is read as the run's file was."""
        first = (await manager.find(run_id)).settings.world.files
        reading = open_run_inputs.reading_options(first, layout, variable, conjugate)
        return await replace(
            run_id,
            request,
            "channel",
            lambda old, new: open_run_inputs.read_csi(old, new, reading),
            join,
        )

    @routes.put("/runs/{run_id}/ccoi", openapi_extra=_FILE)
    async def ccoi(run_id: str, request: Request, join: Join = False) -> Brief:
        """New arrays R [ue, bs, ue_ant, ue_ant] and T [ue, bs, bs_ant, bs_ant]."""
        return await replace(run_id, request, "statistics", open_run_inputs.read_ccoi, join)

    return routes


@contextlib.asynccontextmanager
async def _spooled(request: Request, folder: Path) -> AsyncIterator[Path]:
    """The body as a closed file, since Windows lets no one else open a temporary one."""
    path = folder / f"body-{secrets.token_hex(8)}"
    try:
        try:
            with path.open("xb") as file:
                async for chunk in request.stream():
                    file.write(chunk)
        except OSError as error:
            raise InputError(f"the server cannot keep the file: {error.strerror}") from None
        yield path
    finally:
        with contextlib.suppress(OSError):
            path.unlink()


@contextlib.asynccontextmanager
async def _body(request: Request, folder: Path) -> AsyncIterator[Input]:
    media_type = request.headers.get("content-type", "")
    if media_type.startswith(("application/json", arrays.MSGPACK)):
        yield await asyncio.to_thread(_named_arrays, await request.body(), "json" in media_type)
    else:
        async with _spooled(request, folder) as path:
            yield path


def _named_arrays(body: bytes, is_json: bool) -> dict[str, Any]:
    try:
        fields = json.loads(body) if is_json else arrays.unpack(body)
        arrays.check_nesting(fields)
        return {
            str(name): join_parts(as_array(value["real"]), as_array(value["imag"]))
            if isinstance(value, dict)
            else as_array(value)
            for name, value in fields.items()
        }
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise InputError(f"the body must be {_FORMS}") from None
