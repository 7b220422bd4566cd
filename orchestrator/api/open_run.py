"""A run that its user steps from Python, in this process or on a server.

`OpenRun` is what the user holds. It checks the arguments, and passes each call to a handle on the
testbed's event loop. The two kinds of handle have the same methods.
"""

import asyncio
import contextlib
from collections.abc import Coroutine
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any, Protocol, Self, TypeVar

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError, RzfError
from bsnode.wire import arrays
from orchestrator.api.remote import OrchestratorClient
from orchestrator.api.views import Result, with_views
from orchestrator.readers.loading import Input
from orchestrator.results.message_formats import save_messages
from orchestrator.results.result import LIVE_STATUSES, RunResult
from orchestrator.results.schema import RadioPort
from orchestrator.results.totals import Row
from orchestrator.runs.inputs import as_upload
from orchestrator.runs.radio_run import ports_of
from orchestrator.runs.run import Run
from orchestrator.runs.summary import brief_of_run
from orchestrator.world import open_run_inputs

T = TypeVar("T")


class LoopCaller(Protocol):
    """A function that runs a coroutine on a testbed's event loop, and waits for its result."""

    def __call__(self, work: Coroutine[Any, Any, T], /) -> T: ...


class LocalRunHandle:
    """The operations of an `OpenRun`, on a run that this process orchestrates."""

    def __init__(self, run: Run, messages_path: Path | None) -> None:
        self.run = run
        self.messages_path = messages_path

    async def give_csi(self, source: Input, read_options: Row) -> None:
        options = open_run_inputs.reading_options(self.run.settings.world.files, **read_options)
        read = partial(open_run_inputs.read_csi, source=source, reading=options)
        await self.run.give("channel", read, join=True)

    async def give_symbols(self, source: Input) -> None:
        read = partial(open_run_inputs.read_symbols, source=source)
        await self.run.give("data", read, join=True)

    async def step(self, rounds: int | None, blocks: int | None) -> Row:
        """Run so many rounds or blocks, or with neither to the end, and return the run's state."""
        await self.run.start(rounds, blocks=blocks)
        await self.run.wait()
        return dict(brief_of_run(self.run))

    async def x(self, block: int | None) -> Array:
        x, _ = self.run.x_of(block)
        return x.copy()

    async def radios(self) -> list[RadioPort]:
        return ports_of(self.run)

    async def result(self) -> RunResult:
        await self.run.fetch_pair_counts()
        return self.run.result()

    async def close(self) -> None:
        await self.run.close()
        collector = self.run.message_collector
        if self.messages_path and collector:
            await asyncio.to_thread(save_messages, collector.file, self.messages_path)


class RemoteRunHandle:
    """The operations of an `OpenRun`, on a run that a server orchestrates."""

    def __init__(self, client: OrchestratorClient, run_id: str, messages_path: Path | None) -> None:
        self.messages_path = messages_path
        self.client = client
        self.run_id = run_id
        self.path = f"/runs/{run_id}"

    async def give_csi(self, source: Input, read_options: Row) -> None:
        query = {name: value for name, value in read_options.items() if value is not None}
        await self._put("csi", source, query)

    async def give_symbols(self, source: Input) -> None:
        await self._put("symbols", source, {})

    async def _put(self, route: str, source: Input, query: Row) -> None:
        _, file, file_options = await asyncio.to_thread(as_upload, source)
        query = file_options | query | {"join": True}
        with file:
            await self.client.send("PUT", f"{self.path}/{route}", file, query)

    async def step(self, rounds: int | None, blocks: int | None) -> Row:
        """Run so many rounds or blocks, or with neither to the end, and return the run's state."""
        body = {}
        if rounds:
            body["rounds"] = int(rounds)
        if blocks:
            body["blocks"] = int(blocks)
        route = "step" if body else "run"
        response = await self.client.request("POST", f"{self.path}/{route}", json=body)
        while response.json()["status"] == "running":
            response = await self.client.request("GET", f"{self.path}/status?wait=60")
        return dict(response.json())

    async def x(self, block: int | None) -> Array:
        query = {"format": "msgpack"}
        if block is not None:
            query["block"] = str(block)
        response = await self.client.request("GET", f"{self.path}/x", params=query)
        x: Array = arrays.unpack(response.content)["x"].copy()
        return x

    async def radios(self) -> list[RadioPort]:
        response = await self.client.request("GET", f"{self.path}/radios")
        return list(response.json())

    async def result(self) -> RunResult:
        return await self.client.load(self.run_id)

    async def close(self) -> None:
        with contextlib.suppress(RzfError):  # a finished run may have left its daemons already
            response = await self.client.request("GET", f"{self.path}/status")
            if response.json()["status"] in LIVE_STATUSES:
                await self.client.request("POST", f"{self.path}/cancel")
        if self.messages_path:
            await self.client.save_messages(self.run_id, self.messages_path)


RunHandle = LocalRunHandle | RemoteRunHandle


class OpenRun:
    """A run that you step yourself. Use it in a `with` block, which frees its daemons.

    `Testbed.open` makes one. It shares its list `open_handles`, from which it closes any run that
    is still open at its own end.
    """

    def __init__(self, handle: RunHandle, call: LoopCaller, open_handles: list[RunHandle]) -> None:
        self._handle = handle
        self._call = call
        self._open_handles = open_handles

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def give(
        self,
        csi: Any = None,
        symbols: Any = None,
        *,
        layout: str | None = None,
        variable: str | None = None,
        conjugate: bool | None = None,
    ) -> None:
        """Give new arrays or files. They begin a new block, unless this one has had no round.

        With no `layout`, CSI is read as the run's file was, or as [batch, ue, ue_ant, bs, bs_ant].
        """
        if csi is None and symbols is None:
            raise InputError("give csi, symbols or both")
        if csi is not None:
            read_options = {"layout": layout, "variable": variable, "conjugate": conjugate}
            self._call(self._handle.give_csi(_as_input(csi), read_options))
        if symbols is not None:
            self._call(self._handle.give_symbols(_as_input(symbols)))

    def step(self, rounds: int | None = None, *, blocks: int | None = None) -> Row:
        """Run so many rounds, or finish so many blocks. The default is one round.

        Return a dict with the run's `status`, `error`, `rounds` and `block`.
        """
        _check_count("rounds", rounds)
        _check_count("blocks", blocks)
        if rounds is None and blocks is None:
            rounds = 1
        return self._call(self._handle.step(rounds, blocks))

    def run(self) -> Row:
        """Run to the end of the last block. You can still give new inputs afterwards."""
        return self._call(self._handle.step(rounds=None, blocks=None))

    def x(self, block: int | None = None) -> Array:
        """Return the signal [batch, antennas, symbols] of the latest block, or of a recent one.

        It lacks the factor alpha, which scales all stations to their power limits.
        """
        return self._call(self._handle.x(block))

    def radios(self) -> list[RadioPort]:
        """Return each `station` of a run with radios, with the `url` of its daemon."""
        return self._call(self._handle.radios())

    def result(self) -> Result:
        """Return the result as it stands now."""
        return with_views(self._call(self._handle.result()))

    def close(self) -> None:
        """End the run, free its daemons, and save any messages. Closing it again does nothing."""
        if self._handle in self._open_handles:
            self._open_handles.remove(self._handle)
            self._call(self._handle.close())


def _as_input(source: Any) -> Input:
    """Return a file's name as a path, and an array as it is."""
    return Path(source) if isinstance(source, str) else source


def _check_count(name: str, count: Any) -> None:
    if count is None:
        return
    if not isinstance(count, Integral) or count <= 0:
        raise InputError(f"{name} must be a whole number above 0, not {count!r}")
