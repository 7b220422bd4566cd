"""The runs of a server: those that are on its daemons, and those in its store.

A run is open while it is on the daemons. It is live until it has ended. An ended run stays open for
a while, so that it can take new symbols, CSI or statistics. Then it is retired: it leaves the
daemons, and can still be read from the store.
"""

import asyncio
import time
from collections import Counter
from pathlib import Path

from bsnode import plug_ins
from bsnode.errors import BusyError, InputError, StateError
from orchestrator.fleet.providers import DaemonProvider
from orchestrator.results.message_file import MessageFile, no_messages_error
from orchestrator.results.result import LIVE_STATUSES, RunResult
from orchestrator.results.schema import Brief
from orchestrator.results.store import Store
from orchestrator.results.totals import brief_of_result
from orchestrator.runs.array_options import admit_from_client
from orchestrator.runs.inputs import find_inputs
from orchestrator.runs.memory_budget import MemoryBusyError
from orchestrator.runs.radio_run import run_class_for
from orchestrator.runs.run import Run, open_run
from orchestrator.runs.shaped_cables import check_comparable, with_shaped_cables
from orchestrator.runs.summary import brief_of_run
from orchestrator.spec import Spec

# So many ended runs stay open at most, and for so long.
MAX_ENDED_RUNS = 2
MAX_ENDED_S = 600
RETIRE_INTERVAL_S = 5


def check_names_no_code(spec: Spec) -> None:
    """Raise `InputError` if the spec names its algorithm by a file, which the server would run."""
    if plug_ins.file_of(spec.algorithm):
        raise InputError(
            "a server loads no code that a client names; install the algorithm there as a package"
        )


class RunManager:
    """Opens runs on a server's daemons, finds them by their ids, and retires them."""

    def __init__(self, provider: DaemonProvider, store: Store, max_runs: int) -> None:
        """At most `max_runs` runs may be live at once."""
        self.provider = provider
        self.store = store
        self.max_runs = max_runs
        self.runs: dict[str, Run] = {}  # the open ones, by id
        self.retired: Counter[str] = Counter()  # how many have been retired, by status
        self._opening = 0  # runs that are being opened, and are not yet in `runs`
        self._ended_at_s: dict[str, float] = {}  # by id: when a run was first seen to have ended

    async def create(self, spec: Spec) -> Run:
        """Open a new, paused run. Raise `BusyError` if too many are live."""
        check_names_no_code(spec)
        admit_from_client(spec.algorithm, spec.params, self.store.uploads)
        spec = with_shaped_cables(spec, self.provider.shaped_cables)
        inputs = find_inputs(spec, self.store.uploads)
        if self._free_places() <= 0:
            raise BusyError(f"{self.max_runs} runs are live, the limit; wait for one, or cancel it")
        self._opening += 1
        try:
            await self.retire_ended_runs()
            run = await self._open(spec, inputs)
        finally:
            self._opening -= 1
        if self.provider.shaped_cables:
            check_comparable(run)
        self.runs[run.id] = run
        return run

    async def find(self, run_id: str) -> Run:
        """Return an open run. Raise `StateError` if it is only stored, or `NotFoundError`."""
        if run_id not in self.runs:
            stored = await self.result(run_id)
            raise StateError(f"this run is {stored.status}, and not on this server's daemons")
        return self.runs[run_id]

    async def result(self, run_id: str, with_arrays: bool = False) -> RunResult:
        """Return the result of an open or a stored run. A stored one has arrays only if asked."""
        if run_id in self.runs:
            return self.runs[run_id].result()
        return await asyncio.to_thread(self.store.load, run_id, with_arrays)

    async def fresh_result(self, run_id: str, with_arrays: bool = False) -> RunResult:
        """Return `result`, but first ask a live run's daemons what each pair has sent by now."""
        run = self.runs.get(run_id)
        if run and run.status in LIVE_STATUSES:
            await run.fetch_pair_counts()
        return await self.result(run_id, with_arrays)

    async def messages(self, run_id: str) -> MessageFile:
        """Return the timed messages of an open or a stored run, or raise `NotFoundError`."""
        if run_id not in self.runs:
            return await asyncio.to_thread(self.store.messages, run_id)
        collector = self.runs[run_id].message_collector
        if collector is None:
            raise no_messages_error(run_id)
        return collector.file

    async def brief(self, run_id: str) -> Brief:
        """Return the status and the main figures of an open or a stored run."""
        if run_id in self.runs:
            return brief_of_run(self.runs[run_id])
        stored = await self.result(run_id)
        return brief_of_result(stored.data)

    async def briefs(self, limit: int) -> list[Brief]:
        """Return the briefs of the newest runs, open or stored, newest first."""
        stored = await asyncio.to_thread(self.store.briefs, limit)
        briefs = {brief["id"]: brief for brief in stored}
        for run_id, run in self.runs.items():  # a full store may lack a run that is open here
            briefs[run_id] = brief_of_run(run)
        newest_first = sorted(briefs.values(), key=lambda brief: brief["created"], reverse=True)
        return newest_first[:limit]

    async def delete(self, run_id: str) -> None:
        """Retire a run if it is open, and remove it from the store."""
        await self._retire(run_id)
        await asyncio.to_thread(self.store.delete, run_id)

    async def retire_ended_runs(self) -> None:
        """Retire the runs that ended long ago, and all but the newest few that have room."""
        now_s = time.monotonic()
        ended = self._ended_ids()
        self._ended_at_s = {run_id: self._ended_at_s.get(run_id, now_s) for run_id in ended}
        newest_first = sorted(ended, key=self._ended_at_s.__getitem__)[::-1]

        room = max(0, min(MAX_ENDED_RUNS, self._free_places()))
        surplus = newest_first[room:]
        stale = [
            run_id for run_id in newest_first if now_s - self._ended_at_s[run_id] > MAX_ENDED_S
        ]
        for run_id in surplus + stale:
            # While an earlier one was being retired, this one may have gone, or come to life again.
            run = self.runs.get(run_id)
            if run and run.status not in LIVE_STATUSES:
                await self._retire(run_id)

    async def keep_retiring_ended_runs(self) -> None:
        """Call `retire_ended_runs` every few seconds, until this task is cancelled."""
        while True:
            await asyncio.sleep(RETIRE_INTERVAL_S)
            await self.retire_ended_runs()

    async def close(self) -> None:
        """Retire all runs, and let go of the daemons."""
        await asyncio.gather(*map(self._retire, list(self.runs)))
        await self.provider.close()

    async def _open(self, spec: Spec, inputs: dict[str, Path]) -> Run:
        """Open a run. If memory is short, retire all ended runs and try once more."""
        kind = run_class_for(spec)
        try:
            return await open_run(spec, inputs, self.provider, self.store, kind)
        except MemoryBusyError:
            ended = self._ended_ids()
            if not ended:
                raise
            await asyncio.gather(*map(self._retire, ended))
            return await open_run(spec, inputs, self.provider, self.store, kind)

    def _ended_ids(self) -> list[str]:
        return [run_id for run_id, run in self.runs.items() if run.status not in LIVE_STATUSES]

    def _free_places(self) -> int:
        """Return how many more runs could be live."""
        live = len(self.runs) - len(self._ended_ids())
        return self.max_runs - self._opening - live

    async def _retire(self, run_id: str) -> None:
        run = self.runs.get(run_id)
        if run is None:
            return
        await run.close()
        if run_id in self.runs:  # another task may have retired it meanwhile, and counted it
            del self.runs[run_id]
            self.retired[run.status] += 1
