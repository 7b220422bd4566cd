"""The runs that a server has on its daemons."""

import asyncio
import time
from collections import Counter

from bsnode import plug_ins
from bsnode.errors import BusyError, InputError, StateError
from orchestrator.fleet.providers import DaemonProvider
from orchestrator.results.result import LIVE_STATUSES, RunResult
from orchestrator.results.schema import Brief
from orchestrator.results.store import Store
from orchestrator.results.totals import brief_of_result
from orchestrator.runs.inputs import find_inputs
from orchestrator.runs.memory_budget import MemoryBusyError
from orchestrator.runs.run import Run, open_run
from orchestrator.runs.shaped_cables import check_comparable, with_shaped_cables
from orchestrator.runs.summary import brief_of_run
from orchestrator.spec import Spec

# A finished run stays on its daemons for a while, so that it can take new symbols, CSI or CCoI.
KEPT_OPEN = 2
KEPT_OPEN_SECONDS = 600


def check_served(spec: Spec) -> None:
    if plug_ins.file_of(spec.algorithm):
        raise InputError(
            "a server loads no code that a client names; install the algorithm there as a package"
        )


class RunManager:
    def __init__(self, supply: DaemonProvider, store: Store, max_runs: int) -> None:
        self.supply = supply
        self.store = store
        self.max_runs = max_runs
        self.runs: dict[str, Run] = {}
        self.retired: Counter[str] = Counter()  # by status
        self._opening = 0
        self._finished_at: dict[str, float] = {}

    async def create(self, spec: Spec) -> Run:
        check_served(spec)
        spec = with_shaped_cables(spec, self.supply.shaped_cables)
        inputs = find_inputs(spec, self.store.uploads)
        if (
            self._opening + sum(run.status in LIVE_STATUSES for run in self.runs.values())
            >= self.max_runs
        ):
            raise BusyError(f"{self.max_runs} runs are live, the limit; wait for one, or cancel it")
        self._opening += 1
        try:
            await self.tidy()
            try:
                run = await open_run(spec, inputs, self.supply, self.store)
            except MemoryBusyError:
                if not (
                    ended := [n for n, own in self.runs.items() if own.status not in LIVE_STATUSES]
                ):
                    raise
                await asyncio.gather(*map(self._retire, ended))
                run = await open_run(spec, inputs, self.supply, self.store)
        finally:
            self._opening -= 1
        if self.supply.shaped_cables:
            check_comparable(run)
        self.runs[run.id] = run
        return run

    async def find(self, run_id: str) -> Run:
        if run_id not in self.runs:
            stored = await self.result(run_id)
            raise StateError(f"this run is {stored.status}, and not on this server's daemons")
        return self.runs[run_id]

    async def result(self, run_id: str, with_arrays: bool = False) -> RunResult:
        if run_id in self.runs:
            return self.runs[run_id].result()
        return await asyncio.to_thread(self.store.load, run_id, with_arrays)

    async def brief(self, run_id: str) -> Brief:
        if run_id in self.runs:
            return brief_of_run(self.runs[run_id])
        return brief_of_result((await self.result(run_id)).data)

    async def briefs(self, limit: int) -> list[Brief]:
        stored = await asyncio.to_thread(self.store.briefs, limit)
        # A full store may lack a run that is open here.
        rows = {row["id"]: row for row in stored} | {
            n: brief_of_run(r) for n, r in self.runs.items()
        }
        return sorted(rows.values(), key=lambda row: row["created"], reverse=True)[:limit]

    async def delete(self, run_id: str) -> None:
        await self._retire(run_id)
        await asyncio.to_thread(self.store.delete, run_id)

    async def tidy(self) -> None:
        """Take finished runs off the daemons, all but the newest few that there is room for."""
        now = time.monotonic()
        ended = [name for name, run in self.runs.items() if run.status not in LIVE_STATUSES]
        self._finished_at = {name: self._finished_at.get(name, now) for name in ended}
        room = min(KEPT_OPEN, self.max_runs - self._opening - len(self.runs) + len(ended))
        newest_first = sorted(ended, key=self._finished_at.__getitem__)[::-1]
        stale = [n for n in newest_first if now - self._finished_at[n] > KEPT_OPEN_SECONDS]
        for name in newest_first[max(room, 0) :] + stale:
            if name in self.runs and self.runs[name].status not in LIVE_STATUSES:
                await self._retire(name)

    async def keep_tidy(self) -> None:
        while True:
            await asyncio.sleep(5)
            await self.tidy()

    async def close(self) -> None:
        await asyncio.gather(*map(self._retire, list(self.runs)))
        await self.supply.close()

    async def _retire(self, run_id: str) -> None:
        if run := self.runs.get(run_id):
            await run.close()
            if self.runs.pop(run_id, None):
                self.retired[run.status] += 1
