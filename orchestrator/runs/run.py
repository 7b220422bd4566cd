"""A run's life: deploy, advance, pause, take new blocks, end. `status` has its states."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Sequence

from bsnode.algorithms.base import Traffic
from bsnode.algorithms.linalg import Array
from bsnode.errors import RzfError, StateError
from bsnode.wire.control import Order
from bsnode.wire.reports import Report
from orchestrator.fleet.fleet import Fleet, StationsLost
from orchestrator.fleet.providers import DaemonProvider, DaemonRequest
from orchestrator.options.groups import BackhaulOptions
from orchestrator.planning.plan import BlockSetup
from orchestrator.readers.loading import Input
from orchestrator.record.rounds import last_complete_round
from orchestrator.record.steps import Advance, BlockStep, Give, Lose
from orchestrator.record.traffic import star_load
from orchestrator.results.result import LIVE_STATUSES, RunResult
from orchestrator.results.schema import Round, Status
from orchestrator.results.store import Store
from orchestrator.runs.inputs import LoadedDrop
from orchestrator.runs.memory_budget import reserve_memory
from orchestrator.runs.state import RunState
from orchestrator.runs.status import after
from orchestrator.runs.summary import summarize
from orchestrator.spec import Spec
from orchestrator.world.scenario import Scenario

log = logging.getLogger(__name__)
NOT_STORED = "The run was not stored"
FEW_DAEMONS = (
    "Only {} daemons answered, for {} stations. Messages between stations on one daemon cross no "
    "socket, so wire bytes and measured times are too low. --min-daemons {} waits for enough."
)
STORING_SECONDS = 0.2
SAVING_SHARE = 0.05  # of a run's time, at most, goes to saving the blocks that finish on the way


class Run(RunState):
    def __init__(
        self,
        spec: Spec,
        loaded: LoadedDrop,
        supply: DaemonProvider,
        store: Store | None,
        full: bool = True,
    ) -> None:
        super().__init__(spec, loaded, supply, full)
        self.store = store
        self.deployed = False
        self.on_rounds: Callable[[Round], None] = lambda row: None
        self._task: asyncio.Task[None] | None = None
        self._pausing = False
        self._last_block: int | None = None  # after which to pause
        self._unstored = ""  # the warning, while the store lacks part of this run
        self._save_due = self._rounds_due = 0.0
        self._waiting: list[Round] = []  # for the store
        self._turn = asyncio.Lock()  # one command at a time

    async def deploy(self) -> None:
        spec = self.spec
        await self._deploy(self.id, spec.daemons, least=spec.min_daemons or 0)
        count, wanted = (
            len(self.fleet.stations_by_node),
            min(len(self.stations), spec.daemons or math.inf),
        )
        if self.supply.is_external and count < wanted:
            self.warnings.append(FEW_DAEMONS.format(count, len(self.stations), wanted))
        self.round_log.on_sockets = any(node.url for node in self.fleet.stations_by_node)
        try:
            await self._record([])
        except BaseException:
            await self._release()
            raise
        log.info("run created", extra={"run": self.id})

    async def start(
        self, rounds: int | None = None, tol: float | None = None, blocks: int | None = None
    ) -> None:
        """Go on for some rounds or blocks, or to the end, in the background."""
        async with self._turn:
            self.move("go on")
            self.block.tol = self.block.tol if tol is None else tol
            self._pausing = False
            goal = None if rounds is None else len(self.rounds) + rounds
            self._last_block = None if blocks is None else self.block.number + blocks - 1
            self._task = asyncio.create_task(self._drive(goal))

    async def wait(self, timeout: float | None = None) -> None:
        if self._task:
            await asyncio.wait([self._task], timeout=timeout)

    async def pause(self) -> None:
        async with self._turn:
            self.move("be paused")
            self._pausing = True
            await self.wait()

    async def give(
        self, kind: Traffic, read: Callable[[Scenario], list[Array]], join: bool = False
    ) -> None:
        """Begin a new block with a user's inputs of this kind, which `read` finds for a scenario.

        With `join`, a block that has had no round takes them itself.
        """
        async with self._turn:
            after(self.status, "take new inputs")  # refused before any work
            await self.wait()  # its end may still be on the way to the store
            if not self.deployed:
                raise StateError("this run has left its daemons; repeat it, or create another")
            block = self.block
            self.sequence.check_takes(kind)
            arrays = await asyncio.to_thread(read, block.scenario)
            classes = sorted(self.sequence.kinds_changed_by(kind))
            step = Give(kind, arrays, join, bool(block.rows), block.evaluation.exchange.shares_csi)
            setup = await self._take_step(step)
            self.events.append(
                {"round": len(self.rounds), "event": "inputs replaced", "classes": list(classes)}
            )
            if self.status == "paused" and setup.number > block.number:
                await self._close_block("round_limit" if block.rows else "cancelled")
            try:
                await self._begin(setup)
            except RzfError as error:
                await self._end("failed", str(error))
                raise
            self.move("take new inputs")
            await self._record([])

    async def change_backhaul(self, options: BackhaulOptions) -> None:
        async with self._turn:
            self.move("change its backhaul")
            self.sequence.reshape(options)
            await self.fleet.emulate(self.sequence.cabling)
            given = options.model_dump(exclude_defaults=True)
            self.events.append(
                {"round": len(self.rounds), "event": "backhaul changed", "backhaul": given}
            )

    async def close(self) -> None:
        """Cancel the run if it is live, and free its daemons."""
        async with self._turn:
            self._pausing = True
            await self.wait(timeout=2)
            if self._task and self.status == "running":
                self._task.cancel()
            await self.wait()
            if self.status in LIVE_STATUSES:
                await self._end("cancelled", "")
            elif self._unstored:
                await self._record([])
            await self._release()

    async def fetch_pair_counts(self) -> None:
        if self.deployed:
            await asyncio.to_thread(self.pair_log.update, await self.fleet.pair_reports())

    def result(self) -> RunResult:
        return summarize(self)

    async def _deploy(
        self, name: str, limit: int | None, avoid: tuple[str, ...] = (), least: int = 0
    ) -> None:
        plan, count = self.block.plan, len(self.stations)
        centre = plan.centre_switch is not None and "switch" in plan.contract.accepts
        need = DaemonRequest(
            name, count, limit, self.spec.timeout, avoid, centre, min(least, count)
        )
        nodes = await self.supply.nodes(need)
        self.fleet, self.deployed = Fleet(plan, nodes), True
        try:
            reserve_memory(self.supply, self.id, self.fleet, self.block.scenario, self.memory)
            await self.fleet.deploy(self.block.scenario, self.sequence.cabling)
        except BaseException:
            await self._release()
            raise

    async def _release(self) -> None:
        if self.deployed:
            self.deployed = False
            self.supply.reserved_bytes.pop(self.id, None)
            await self.fleet.close()

    async def _drive(self, goal: int | None) -> None:
        try:
            while self.status == "running":
                try:
                    await self._advance(goal)
                except StationsLost as error:
                    self.lost_stations += error.stations
                    await self._go_on_without(error)
        except RzfError as error:
            await self._end("failed", str(error))
        except Exception as error:
            log.exception("run failed", extra={"run": self.id})
            await self._end("failed", f"internal error: {error!r}")

    async def _advance(self, goal: int | None) -> None:
        block, done = self.block, len(self.block.rows)
        left = self.spec.rounds if goal is None else goal - len(self.rounds)
        to = min(self.spec.rounds, done + min(left, block.window))
        if self._pausing:
            # Stop new rounds, then let every station catch up with the one that is ahead.
            reports = await self.fleet.advance(Order(to=0, after=done))
            to = max(report.started for report in reports)
        # Asking costs time for each daemon, which must stay small beside the rounds.
        wait = min(max(0.25, 0.04 * len(self.fleet.stations_by_node)), 5.0)
        pausing = self._pausing
        reports = await self.fleet.advance(Order(to=to, after=done, wait=wait, tol=block.tol))
        await self._take(self.fleet.as_planned(reports))
        self.fleet.raise_failure(reports)
        if block.status:
            await self._close_block(block.status)
            if block.status in ("diverged", "failed") or block.number + 1 >= self.spec.blocks:
                return await self._end(block.status, block.message)
            await self._begin(await self._take_step(Advance(block.evaluation.exchange.shares_csi)))
            if time.monotonic() >= self._save_due:
                await self._record([])
        at_rest = block.status or len(block.rows) == to
        done_blocks = block.status and block.number == self._last_block
        if at_rest and (pausing or done_blocks or len(self.rounds) == goal):
            await self._store_rounds([], now=True)
            self.move("paused")

    async def _take(self, reports: list[Report]) -> None:
        block = self.block
        count = last_complete_round(reports) - len(block.rows)
        rows = self.round_log.new_rounds(reports, count, block.number)

        def record() -> None:
            sent = self.messages.add(reports, len(block.rows), count)
            block.take(reports, rows, sent, self.sequence.cabling)
            if block.plan.centre_switch is not None:
                self.pair_log.take_centre_messages(sent)

        await asyncio.to_thread(record)
        self.round_log.add(rows)
        self.star = None if block.plan.conditions.shared_cables else star_load(reports)
        if rows:
            self.on_rounds(rows[-1])
            await self._store_rounds(rows)

    async def _store_rounds(self, rows: list[Round], now: bool = False) -> None:
        """Short blocks follow each other faster than a store can commit."""
        self._waiting += rows if self.store else ()
        if not (self.store and self._waiting and (now or time.monotonic() >= self._rounds_due)):
            return
        rows, self._waiting, self._rounds_due = (
            self._waiting,
            [],
            time.monotonic() + STORING_SECONDS,
        )
        if not self._unstored:
            try:
                await asyncio.to_thread(self.store.add_rounds, self.id, rows)
            except RzfError as error:
                self._warn_unstored(error)

    async def _take_step(self, step: BlockStep) -> BlockSetup:
        setup = await asyncio.to_thread(self.take_step, step)
        if setup.plan is not self.block.plan and not isinstance(step, Lose):
            self.events.append({"round": len(self.rounds), "event": "new clusters"})
        return setup

    async def _begin(self, setup: BlockSetup) -> None:
        if setup.plan is not self.block.plan:
            return await self._deploy_again(gone=())
        self.begin_block()
        await self.fleet.load(setup)
        self.round_log.start_together()

    async def _deploy_again(self, gone: tuple[str, ...]) -> None:
        """Deploy the next block on the same daemons, but for those that are gone."""
        await self.fetch_pair_counts()
        self.pair_log.start_over()
        await self._release()
        self.begin_block()
        count = len(self.fleet.stations_by_node) + bool(self.fleet.centre_node) - len(gone)
        self.control_bytes += self.fleet.control_bytes
        await self._deploy(f"{self.id}-{len(self.events)}", count, gone)
        self.round_log.start_together()

    async def _close_block(self, status: Status) -> None:
        if not self.block.summary:
            await asyncio.to_thread(self.close_block, status)
            if self.block.evaluation.rates_every_round:  # they have their rates now
                await self._store_rounds(self.block.rows)

    async def _go_on_without(self, lost: StationsLost) -> None:
        """Start the block again on the network that remains."""
        remaining = self.block.scenario.without_stations(lost.stations)
        if not self.spec.survive or not remaining.serving.any():
            raise lost
        self.events.append(
            {
                "round": len(self.rounds),
                "event": "stations lost",
                "stations": lost.stations,
                "cause": str(lost),
            }
        )
        self.warnings.append(
            f"The run went on without {len(lost.stations)} of its {len(self.stations)} stations, "
            f"so x and the rate are those of a smaller network: {lost}."
        )
        hosted = self.fleet.stations_by_node
        gone = tuple(node.url for node in hosted if hosted[node][0] in lost.stations)
        await self._take_step(Lose(lost.stations))
        await self._deploy_again(gone)

    async def _end(self, status: Status, message: str) -> None:
        await self._close_block(status)
        if self.full:
            await asyncio.to_thread(self.advise)
        await self.fetch_pair_counts()
        if status == "converged" and self.at_limit and self.block.number < self.spec.blocks:
            status, message = "round_limit", f"{self.at_limit} blocks reached the limit on rounds."
        if status not in ("converged", "round_limit"):
            await self._release()
        self.move(status, message)
        await self._record(self.rounds[-1:])
        log.info("run ended", extra={"run": self.id, "status": status})

    async def _record(self, revised: Sequence[Round]) -> None:
        """A store that fails is no reason to fail the run. Each later try makes up for it."""
        if not self.store:
            return
        await self._store_rounds([], now=True)
        if self._unstored:
            self.warnings.remove(self._unstored)
            self._unstored, revised = "", self.rounds
        start = time.monotonic()
        try:
            await asyncio.to_thread(self.store.save, self.result(), revised)
        except RzfError as error:
            self._warn_unstored(error)
        self._save_due = start + (time.monotonic() - start) / SAVING_SHARE

    def _warn_unstored(self, error: RzfError) -> None:
        self._unstored = f"{NOT_STORED}: {error}"
        self.warnings.append(self._unstored)


async def open_run(
    spec: Spec, inputs: dict[str, Input], supply: DaemonProvider, store: Store | None
) -> Run:
    """A paused run on its daemons."""
    run = await asyncio.to_thread(
        lambda: Run(spec, LoadedDrop(spec, inputs, supply), supply, store)
    )
    await run.deploy()
    return run
