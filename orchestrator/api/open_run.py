"""A run that its user steps from Python, here or on a server."""

import asyncio
import contextlib
from collections.abc import Coroutine
from functools import partial
from pathlib import Path
from typing import Any, Protocol, Self, TypeVar

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError, RzfError
from bsnode.wire import arrays
from orchestrator.api.remote import OrchestratorClient
from orchestrator.api.views import Result
from orchestrator.readers.loading import Input
from orchestrator.results import result as plain
from orchestrator.results.result import LIVE_STATUSES
from orchestrator.results.totals import Row
from orchestrator.runs.inputs import as_upload
from orchestrator.runs.run import Run
from orchestrator.runs.summary import brief_of_run
from orchestrator.world import open_run_inputs

T = TypeVar("T")


class LoopCaller(Protocol):
    def __call__(self, work: Coroutine[Any, Any, T], /) -> T: ...


class LocalRunHandle:
    def __init__(self, run: Run) -> None:
        self.run = run

    async def give(self, part: str, source: Input, reading: Row) -> None:
        if part == "symbols":
            return await self.run.give(
                "data", partial(open_run_inputs.read_symbols, source=source), join=True
            )
        options = open_run_inputs.reading_options(self.run.settings.world.files, **reading)
        read = partial(open_run_inputs.read_csi, source=source, reading=options)
        await self.run.give("channel", read, join=True)

    async def step(self, rounds: int | None, blocks: int | None) -> Row:
        await self.run.start(rounds, blocks=blocks)
        await self.run.wait()
        return dict(brief_of_run(self.run))

    async def x(self, block: int | None) -> Array:
        return (
            self.run.shown_block.transmitted if block is None else self.run.x_of(block)[0]
        ).copy()

    async def result(self) -> plain.RunResult:
        await self.run.fetch_pair_counts()
        return self.run.result()

    async def close(self) -> None:
        await self.run.close()


class RemoteRunHandle:
    def __init__(self, remote: OrchestratorClient, run: str) -> None:
        self.remote, self.run, self.path = remote, run, f"/runs/{run}"

    async def give(self, part: str, source: Input, reading: Row) -> None:
        _, file, own = await asyncio.to_thread(as_upload, source)
        query = own | {key: value for key, value in reading.items() if value is not None}
        with file:
            await self.remote.send("PUT", f"{self.path}/{part}", file, query | {"join": True})

    async def step(self, rounds: int | None, blocks: int | None) -> Row:
        body = {key: value for key, value in (("rounds", rounds), ("blocks", blocks)) if value}
        path = f"{self.path}/{'step' if body else 'run'}"
        state = (await self.remote.request("POST", path, json=body)).json()
        while state["status"] == "running":
            state = (await self.remote.request("GET", f"{self.path}/status?wait=60")).json()
        return dict(state)

    async def x(self, block: int | None) -> Array:
        query = {"format": "msgpack"} | ({} if block is None else {"block": str(block)})
        answer = await self.remote.request("GET", f"{self.path}/x", params=query)
        x: Array = arrays.unpack(answer.content)["x"].copy()
        return x

    async def result(self) -> plain.RunResult:
        return await self.remote.load(self.run)

    async def close(self) -> None:
        with contextlib.suppress(RzfError):  # a finished run may have left its daemons already
            if (await self.remote.request("GET", f"{self.path}/status")).json()[
                "status"
            ] in LIVE_STATUSES:
                await self.remote.request("POST", f"{self.path}/cancel")


class OpenRun:
    """A run that you step yourself. Use it in a `with` block, which frees its daemons."""

    def __init__(
        self,
        place: LocalRunHandle | RemoteRunHandle,
        call: LoopCaller,
        open_ones: list[LocalRunHandle | RemoteRunHandle],
    ) -> None:
        self._place, self._call, self._open = place, call, open_ones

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
        reading = {"layout": layout, "variable": variable, "conjugate": conjugate}
        for part, source, own in (("csi", csi, reading), ("symbols", symbols, {})):
            if source is not None:
                source = Path(source) if isinstance(source, str) else source
                self._call(self._place.give(part, source, own))

    def step(self, rounds: int | None = None, *, blocks: int | None = None) -> Row:
        """Run so many rounds, or finish so many blocks; by default one round. The answer has the
        run's `status`, `error`, `rounds` and `block`."""
        for name, count in (("rounds", rounds), ("blocks", blocks)):
            if count is not None and not (isinstance(count, int) and count > 0):
                raise InputError(f"{name} must be a whole number above 0, not {count!r}")
        return self._call(self._place.step(rounds or (None if blocks else 1), blocks))

    def run(self) -> Row:
        """Run to the end of the last block. You can still give new inputs afterwards."""
        return self._call(self._place.step(None, None))

    def x(self, block: int | None = None) -> Array:
        """The signal of the latest or a recent block: [batch, antennas, symbols], before alpha."""
        return self._call(self._place.x(block))

    def result(self) -> Result:
        """The result as it stands now."""
        found = self._call(self._place.result())
        return Result(found.figures, found.arrays, found.sources)

    def close(self) -> None:
        if self._place in self._open:
            self._open.remove(self._place)
            self._call(self._place.close())
