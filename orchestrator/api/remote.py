"""A client of the REST interface of a running orchestrator, such as `rzf serve` starts."""

import asyncio
import contextlib
import io
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import IO, Any

import httpx

from bsnode.backhaul.transport import explain_connection_failure
from bsnode.credentials import Credentials
from bsnode.errors import InputError, PeerError, RzfError
from bsnode.web.guard import TOKEN_HINT
from orchestrator.fleet.nodes import error_detail
from orchestrator.fleet.providers import checked_url
from orchestrator.options.groups import FILE_OPTIONS, NEW_OPTIONS
from orchestrator.readers.loading import Input
from orchestrator.readers.sources import UPLOAD_PREFIX
from orchestrator.results.message_formats import messages_format
from orchestrator.results.result import LIVE_STATUSES, RunResult, atomic_write
from orchestrator.results.totals import Row
from orchestrator.runs import array_options
from orchestrator.runs.inputs import as_upload, find_inputs
from orchestrator.spec import Spec

# Creating a run includes its exact solution, which for a wide carrier takes a while.
TIMEOUT_SECONDS = 300.0
SHORT_TIMEOUT_SECONDS = 10  # for requests that a healthy server answers at once
PROGRESS_SECONDS = 0.5  # between two reports of a run's progress
UPLOAD_CHUNK_BYTES = 1 << 20
UNAUTHORIZED = 401
USER_ERROR_CODES = (400, 403, 404, 409, 413, 422)  # the request was at fault, and not the server


class OrchestratorClient:
    """Makes and follows runs on the orchestrator at a URL.

    A request that the server refuses raises `InputError`. A server that fails, or that cannot be
    reached, raises `PeerError`.
    """

    def __init__(self, url: str, credentials: Credentials) -> None:
        self.url = checked_url(url)
        self.credentials = credentials

    async def create(self, spec: Spec, arrays: dict[str, Input]) -> Row:
        """Upload a run's files and arrays, create it paused, and return the server's answer."""
        # Without this, a server that is not there would be noticed only after a long timeout.
        await self.request("GET", "/health", timeout=SHORT_TIMEOUT_SECONDS)
        spec = await self._upload_inputs(spec, arrays)
        # An older server would refuse these names, even at their defaults.
        unused_options = {name for name in NEW_OPTIONS if not spec.changed(name)}
        body = spec.model_dump(mode="json", exclude=unused_options)
        response = await self.request("POST", "/runs", json=body)
        return dict(response.json())

    async def _upload_inputs(self, spec: Spec, arrays: dict[str, Input]) -> Spec:
        """Return a spec that names uploads in place of local files and arrays."""
        already_uploaded = [
            option
            for option in FILE_OPTIONS
            if str(getattr(spec, option)).startswith(UPLOAD_PREFIX)
        ]
        local_part = spec.model_copy(update=dict.fromkeys(already_uploaded, None))
        for option, source in find_inputs(local_part, None, arrays).items():
            name, file, read_options = as_upload(source)
            with file:
                response = await self.send("POST", "/uploads", file, {"name": name})
            spec = spec.but(**read_options, **{option: response.json()["file"]})

        for option, reference in array_options.references_in(spec).items():
            if not reference.startswith(UPLOAD_PREFIX):
                file = io.BytesIO(array_options.read(option, reference, None))
                response = await self.send("POST", "/uploads", file, {"name": option})
                spec = array_options.with_params(spec, {option: response.json()["file"]})
        return spec

    async def run(
        self, spec: Spec, arrays: dict[str, Input], progress: Callable[[Row], None]
    ) -> RunResult:
        """Run to the end, and return the result. If this task is cancelled, so is the run."""
        state = await self.create(spec, arrays)
        path = f"/runs/{state['id']}"
        try:
            response = await self.request("POST", f"{path}/resume")
            state = response.json()
            while state["status"] in LIVE_STATUSES:
                query = {"wait": PROGRESS_SECONDS}
                response = await self.request("GET", f"{path}/status", params=query)
                state = response.json()
                progress(state | {"round": state["rounds"]})
                if state["status"] == "paused":  # by another client; the server answers at once
                    await asyncio.sleep(PROGRESS_SECONDS)
        except asyncio.CancelledError:
            with contextlib.suppress(RzfError):
                await self.request("POST", f"{path}/cancel", timeout=SHORT_TIMEOUT_SECONDS)
            raise
        return await self.load(state["id"])

    async def load(self, run: str) -> RunResult:
        """Download the result of the run with this id."""
        response = await self.request("GET", f"/runs/{run}/export", params={"format": "npz"})
        return RunResult.load(io.BytesIO(response.content))

    async def save_messages(self, run: str, path: Path) -> None:
        """Download a run's timed messages as .csv or .json, without holding them all in memory."""
        query = {"format": messages_format(path)}
        async with self._response("GET", f"/runs/{run}/messages", params=query) as response:
            with atomic_write(path) as file:
                async for piece in response.aiter_bytes():
                    file.write(piece)

    async def send(self, method: str, path: str, file: IO[bytes], query: Row) -> httpx.Response:
        """Make a request whose body is a file, without holding all of that in memory."""
        headers = {"content-type": "application/octet-stream"}
        return await self.request(
            method, path, params=query, content=_chunks(file), headers=headers
        )

    async def request(self, method: str, path: str, **arguments: Any) -> httpx.Response:
        """Make a request with httpx's `arguments`, and return the response if it is no error."""
        async with self._response(method, path, **arguments) as response:
            await response.aread()
        return response

    @contextlib.asynccontextmanager
    async def _response(
        self, method: str, path: str, **arguments: Any
    ) -> AsyncIterator[httpx.Response]:
        """Make a request, and yield the response with its body still unread, if it is no error."""
        try:
            async with (
                self.credentials.client(self.url, TIMEOUT_SECONDS) as client,
                client.stream(method, path, **arguments) as response,
            ):
                if response.is_error:
                    await response.aread()
                    raise self._error_for(response)
                yield response
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            explanation = explain_connection_failure(error)
            if explanation:
                raise PeerError(f"cannot connect to {self.url}: {explanation}") from None
            raise PeerError(
                f"cannot reach an orchestrator at {self.url} ({error or type(error).__name__}); "
                "start one with `rzf serve` or `docker compose up`"
            ) from None

    def _error_for(self, response: httpx.Response) -> RzfError:
        """Return the exception that an error response stands for."""
        if response.status_code == UNAUTHORIZED:
            return InputError(
                f"{self.url} needs its token: set RZF_TOKEN, or pass --token-file. {TOKEN_HINT}"
            )
        if response.status_code in USER_ERROR_CODES:
            return InputError(error_detail(response))
        return PeerError(error_detail(response))


async def _chunks(file: IO[bytes]) -> AsyncIterator[bytes]:
    while True:
        chunk = file.read(UPLOAD_CHUNK_BYTES)
        if not chunk:
            return
        yield chunk
