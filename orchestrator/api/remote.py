"""A client of a running orchestrator."""

import asyncio
import contextlib
import io
from collections.abc import AsyncIterator, Callable
from typing import IO, Any

import httpx

from bsnode.backhaul.transport import explain_connection_failure
from bsnode.credentials import Credentials
from bsnode.errors import InputError, PeerError, RzfError
from bsnode.web.guard import TOKEN_HINT
from orchestrator.fleet.nodes import error_detail
from orchestrator.fleet.providers import checked_url
from orchestrator.options.groups import FILE_OPTIONS
from orchestrator.readers.loading import Input
from orchestrator.readers.sources import UPLOAD_PREFIX
from orchestrator.results.result import LIVE_STATUSES, RunResult
from orchestrator.results.totals import Row
from orchestrator.runs.inputs import as_upload, find_inputs
from orchestrator.spec import Spec

# Creating a run includes its exact solution, which for a wide carrier takes a while.
TIMEOUT_SECONDS = 300.0


class OrchestratorClient:
    def __init__(self, url: str, credentials: Credentials) -> None:
        self.url = checked_url(url)
        self.credentials = credentials

    async def create(self, spec: Spec, arrays: dict[str, Input]) -> Row:
        await self.request("GET", "/health", timeout=10)
        uploaded = {
            o: None for o in FILE_OPTIONS if str(getattr(spec, o)).startswith(UPLOAD_PREFIX)
        }
        for option, source in find_inputs(spec.model_copy(update=uploaded), None, arrays).items():
            name, file, reading = as_upload(source)
            with file:
                answer = await self.send("POST", "/uploads", file, {"name": name})
            spec = spec.but(**reading, **{option: answer.json()["file"]})
        return dict((await self.request("POST", "/runs", json=spec.model_dump(mode="json"))).json())

    async def run(
        self, spec: Spec, arrays: dict[str, Input], progress: Callable[[Row], None]
    ) -> RunResult:
        state = await self.create(spec, arrays)
        path = f"/runs/{state['id']}"
        try:
            state = (await self.request("POST", f"{path}/resume")).json()
            while state["status"] in LIVE_STATUSES:
                state = (await self.request("GET", f"{path}/status", params={"wait": 0.5})).json()
                progress(state | {"round": state["rounds"]})
                if state["status"] == "paused":  # by another client; the server answers at once
                    await asyncio.sleep(0.5)
        except asyncio.CancelledError:
            with contextlib.suppress(RzfError):
                await self.request("POST", f"{path}/cancel", timeout=10)
            raise
        return await self.load(state["id"])

    async def load(self, run: str) -> RunResult:
        answer = await self.request("GET", f"/runs/{run}/export", params={"format": "npz"})
        return RunResult.load(io.BytesIO(answer.content))

    async def send(self, method: str, path: str, file: IO[bytes], query: Row) -> httpx.Response:
        headers = {"content-type": "application/octet-stream"}
        return await self.request(
            method, path, params=query, content=_chunks(file), headers=headers
        )

    async def request(self, method: str, path: str, **arguments: Any) -> httpx.Response:
        try:
            async with self.credentials.client(self.url, TIMEOUT_SECONDS) as client:
                response = await client.request(method, path, **arguments)
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            if obstacle := explain_connection_failure(error):
                raise PeerError(f"cannot connect to {self.url}: {obstacle}") from None
            raise PeerError(
                f"cannot reach an orchestrator at {self.url} ({error or type(error).__name__}); "
                "start one with `rzf serve` or `docker compose up`"
            ) from None
        if response.status_code == 401:
            raise InputError(
                f"{self.url} needs its token: set RZF_TOKEN, or pass --token-file. {TOKEN_HINT}"
            )
        if response.is_error:
            ours = response.status_code in (400, 403, 404, 409, 413, 422)
            raise (InputError if ours else PeerError)(error_detail(response))
        return response


async def _chunks(file: IO[bytes]) -> AsyncIterator[bytes]:
    while chunk := file.read(1 << 20):
        yield chunk
