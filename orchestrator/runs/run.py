"""Drives a run on its daemons: deploys it, steps it, pauses it, gives it new inputs, and ends it.

A run is a series of coherence *blocks*, in each of which the stations exchange messages for some
*rounds*. The stations live in daemons, and the daemons of one run are its *fleet*. `RunState` holds
all that is known of the run. `Run` adds everything that has to wait for a daemon or for the store.

Theory of operation
-------------------
`open_run` plans a run and deploys it, paused. `start` launches one background task, which repeats:

1. Order the daemons to go on up to some round, and wait a moment for their reports.
2. Record the rounds that all stations have completed.
3. If the stations have ended the block, evaluate it. Then end the run, or load the next block.
4. Pause if the user has asked for that, or if the rounds or blocks that were asked for are done.

The daemons pace each other, so the orchestrator takes no part in a round. A block with other
clusters needs another plan, and so is deployed anew on the same daemons. So is a block in which
stations were lost, if the option `survive` lets the run go on without them. Any other error ends
the run as `failed`: the task itself raises nothing.

The user's commands (`start`, `pause`, `give`, `change_backhaul`, `close`) take turns under a lock,
and `status.py` says which is allowed when. Heavy computing runs in threads, so that a server stays
responsive.
"""

import asyncio
import logging
from collections.abc import Callable

from bsnode.algorithms.base import Traffic
from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError, RzfError, StateError
from bsnode.wire.control import Order
from bsnode.wire.reports import Report
from orchestrator.fleet.fleet import Fleet, StationsLost
from orchestrator.fleet.nodes import Node
from orchestrator.fleet.outages import outage_warning
from orchestrator.fleet.providers import DaemonProvider, DaemonRequest
from orchestrator.options.groups import BackhaulOptions
from orchestrator.options.schemes import short_name
from orchestrator.planning.plan import BlockSetup
from orchestrator.readers.loading import Input
from orchestrator.record.blocks import Activity
from orchestrator.record.rounds import last_complete_round
from orchestrator.record.steps import Advance, BlockStep, Give, Lose
from orchestrator.record.traffic import star_load
from orchestrator.results.result import LIVE_STATUSES, RunResult
from orchestrator.results.schema import FINISHED_STATUSES, Round, Status
from orchestrator.results.store import Store
from orchestrator.runs.block import LiveBlock
from orchestrator.runs.inputs import LoadedDrop
from orchestrator.runs.memory_budget import release_memory, reserve_memory
from orchestrator.runs.message_collector import MessageCollector
from orchestrator.runs.saving import RunSaver
from orchestrator.runs.state import RunState
from orchestrator.runs.status import check_allowed
from orchestrator.runs.summary import summarize
from orchestrator.spec import Spec
from orchestrator.world.scenario import Scenario

log = logging.getLogger(__name__)

# Busy daemons report after this long. Asking costs time for each daemon, and that must stay small
# beside the rounds, so a larger fleet is asked less often.
REPORT_WAIT_PER_DAEMON_S = 0.04
MIN_REPORT_WAIT_S = 0.25
MAX_REPORT_WAIT_S = 5.0
CLOSE_GRACE_S = 2  # for the stations to come to rest, before a run that is closed is interrupted


class Run(RunState):
    """A run that can be stepped. Call `deploy` first, and `close` at the end.

    Attributes:
        deployed: Whether daemons hold the run at present. A run that has finished stays on them,
            so that it can take new inputs.
        on_rounds: Called with the latest round whenever new rounds have come in.
    """

    def __init__(
        self,
        spec: Spec,
        loaded: LoadedDrop,
        provider: DaemonProvider,
        store: Store | None,
        full: bool = True,
    ) -> None:
        """Plan the run as `RunState` does. That takes a while, so call it off the event loop."""
        super().__init__(spec, loaded, provider, full, store.uploads if store else None)
        self.deployed = False
        self.on_rounds: Callable[[Round], None] = lambda row: None

        self._saver = RunSaver(store, self.id, self.rounds, self.warnings)
        if self.spec.save_messages and full:
            path = store.messages_path(self.id) if store else None
            self.message_collector = MessageCollector(self.block.scenario.network.stations, path)
        self._command_lock = asyncio.Lock()
        self._task: asyncio.Task[None] | None = None
        self._outages_s: dict[str, float] = {}  # the longest of each place on the network
        # When the task is to pause:
        self._pause_requested = False
        self._pause_after_round: int | None = None  # counted through all blocks
        self._pause_after_block: int | None = None

    # The user's commands.

    async def deploy(self) -> None:
        """Put the run's first block on daemons, and the run into the store. It stays paused."""
        try:
            nodes = await self._find_nodes()
        except StationsLost as loss:
            if self.spec.radios:  # its ports and its record are for all stations
                raise
            await self._give_up_stations(loss)
            self.begin_block()
            nodes = await self._find_nodes()
        await self._deploy(nodes)
        self._warn_if_daemons_are_missing()
        self.round_log.on_sockets = any(node.url for node in self.fleet.stations_by_node)
        try:
            await self._saver.save(self.result)
        except BaseException:
            await self._release_daemons()
            raise
        log.info("run created", extra={"run": self.id})

    async def start(
        self, rounds: int | None = None, tol: float | None = None, blocks: int | None = None
    ) -> None:
        """Let the run go on in the background, for so many `rounds` or `blocks`, or to its end.

        A `tol` replaces the tolerance at which the stations stop, from here on.
        """
        async with self._command_lock:
            self.change_status("go on")
            if tol is not None:
                self.block.tol = tol
            self._pause_requested = False
            self._pause_after_round = None if rounds is None else len(self.rounds) + rounds
            self._pause_after_block = None if blocks is None else self.block.number + blocks - 1
            self._task = asyncio.create_task(self._drive())

    async def wait(self, timeout: float | None = None) -> None:
        """Wait until the run has paused or ended, but for no more than `timeout` seconds."""
        if self._task:
            await asyncio.wait([self._task], timeout=timeout)

    async def pause(self) -> None:
        """Stop the run at the end of a round, and return once all stations are there."""
        async with self._command_lock:
            self.change_status("be paused")
            self._pause_requested = True
            await self.wait()

    async def give(
        self, kind: Traffic, read: Callable[[Scenario], list[Array]], join: bool = False
    ) -> None:
        """Begin a new block with inputs from the user, and leave the run paused.

        `kind` says whether they are symbols ("data"), CSI ("channel") or "statistics". `read`
        returns their arrays, given the scenario that they must fit. With `join`, a block that has
        had no round takes them itself. If the inputs are bad, the run stays as it was.
        """
        async with self._command_lock:
            check_allowed(self.status, "take new inputs")  # so as to refuse before any work
            await self.wait()  # the task may still be saving the run's end
            if not self.deployed:
                raise StateError("this run has left its daemons; repeat it, or create another")
            self.sequence.check_accepts(kind)

            block = self.block
            arrays = await asyncio.to_thread(read, block.scenario)
            changed_kinds = sorted(self.sequence.kinds_changed_by(kind))
            had_rounds = bool(block.rows)
            step = Give(kind, arrays, join, had_rounds, block.evaluation.exchange.shares_csi)
            setup = await self._take_step(step)
            self.add_event("inputs replaced", classes=changed_kinds)

            if self.status == "paused" and setup.number > block.number:
                await self._close_block("round_limit" if had_rounds else "cancelled")
            try:
                await self._load_block(setup)
            except RzfError as error:
                await self._end("failed", str(error))
                raise
            self.change_status("take new inputs")
            await self._saver.save(self.result)

    async def change_backhaul(self, options: BackhaulOptions) -> None:
        """Give the cables other delays, rates or losses from here on."""
        async with self._command_lock:
            self.change_status("change its backhaul")
            self.sequence.change_backhaul(options)
            await self.fleet.emulate(self.sequence.cabling)
            self.add_event("backhaul changed", backhaul=options.model_dump(exclude_defaults=True))

    async def close(self) -> None:
        """Cancel the run if it has not ended, and free its daemons."""
        async with self._command_lock:
            self._pause_requested = True
            await self.wait(timeout=CLOSE_GRACE_S)
            if self._task and self.status == "running":
                self._task.cancel()
            await self.wait()
            if self.status in LIVE_STATUSES:
                await self._end("cancelled", "")
            elif self._saver.has_failed:  # this is the last chance to store it
                await self._saver.save(self.result)
            await self._release_daemons()

    async def fetch_pair_counts(self) -> None:
        """Ask the daemons what each station has sent to each neighbour, for the next `result`."""
        if self.deployed:
            pair_reports = await self.fleet.pair_reports()
            await asyncio.to_thread(self.pair_log.update, pair_reports)

    def result(self) -> RunResult:
        """Return the run's result as it stands."""
        return summarize(self)

    # The background task.

    async def _drive(self) -> None:
        """Advance the run until it pauses or ends."""
        try:
            while self.status == "running":
                try:
                    await self._advance()
                except StationsLost as loss:
                    await self._go_on_without(loss)
        except RzfError as error:
            await self._end("failed", str(error))
        except Exception as error:
            log.exception("run failed", extra={"run": self.id})
            await self._end("failed", f"internal error: {error!r}")

    async def _advance(self) -> None:
        """Send the daemons one order, record their reports, and act on them."""
        block = self.block
        pausing = self._pause_requested  # a request that comes later is for the next order
        if pausing:
            target_round = await self._stop_new_rounds()
        else:
            target_round = self._next_target_round()

        wait_s = self._report_wait_s()
        order = Order(to=target_round, after=len(block.rows), wait=wait_s, tol=block.tol)
        if self.message_collector:
            order.log_as_block = block.number
        reports = await self.fleet.advance(order)
        if self.message_collector:  # first, so that no round counts whose messages were lost
            await self.fleet.with_each_node(self.message_collector.fetch)
        await self._record_reports(self.fleet.as_planned(reports))
        self.fleet.raise_failure(reports)
        self._warn_of_outages()

        if block.status:
            await self._close_block(block.status)
            was_last_block = block.number + 1 >= self.spec.blocks
            if was_last_block or block.status in ("diverged", "failed"):
                await self._end(block.status, block.message)
                return
            setup = await self._take_step(Advance(block.evaluation.exchange.shares_csi))
            await self._load_block(setup)
            await self._saver.save_if_due(self.result)

        stations_at_rest = block.status is not None or len(block.rows) == target_round
        if stations_at_rest and (pausing or self._has_reached_pause(block)):
            await self._saver.flush_rounds()
            self.change_status("paused")

    def _next_target_round(self) -> int:
        """Return the round of the present block up to which the stations may go on."""
        block = self.block
        more_rounds = block.max_rounds_ahead
        if self._pause_after_round is not None:
            more_rounds = min(more_rounds, self._pause_after_round - len(self.rounds))
        return min(len(block.rows) + more_rounds, self.spec.rounds)

    async def _stop_new_rounds(self) -> int:
        """Let no station begin another round, and return the latest round that any has begun.

        The other stations must catch up with that round before the run can pause.
        """
        reports = await self.fleet.advance(Order(to=0, after=len(self.block.rows)))
        return max(report.started for report in reports)

    def _report_wait_s(self) -> float:
        wait_s = REPORT_WAIT_PER_DAEMON_S * len(self.fleet.stations_by_node)
        return min(max(MIN_REPORT_WAIT_S, wait_s), MAX_REPORT_WAIT_S)

    def _has_reached_pause(self, block: LiveBlock) -> bool:
        """Return whether the rounds or the blocks that `start` was asked for are done."""
        if block.status and block.number == self._pause_after_block:
            return True
        return len(self.rounds) == self._pause_after_round

    def _note_warnings(self, reports: list[Report]) -> None:
        """Add what the stations say of a plug-in to the run's warnings, each sentence once."""
        for report in reports:
            for remark in report.warnings:
                warning = f"{short_name(self.spec.algorithm)} {remark}"
                if warning not in self.warnings:
                    self.warnings.append(warning)

    async def _record_reports(self, reports: list[Report]) -> None:
        """Add the rounds that all stations have completed to the block, the logs and the store."""
        block = self.block
        earlier_rounds = len(block.rows)
        new_rounds = last_complete_round(reports) - earlier_rounds
        rows = self.round_log.new_rounds(reports, new_rounds, block.number)

        def add_to_block() -> None:
            hops_by_round = self.message_log.add(reports, earlier_rounds, new_rounds)
            if not self.keeps_record:
                self.work_log.give_up()
            work_by_round = self.work_log.add(reports, earlier_rounds, new_rounds)
            activities = list(map(Activity, hops_by_round, work_by_round))
            block.add_rounds(reports, rows, activities, self.sequence.cabling)
            if block.plan.centre_switch is not None:
                self.pair_log.take_centre_messages(hops_by_round)

        await asyncio.to_thread(add_to_block)
        self.round_log.add(rows)
        self._note_warnings(reports)
        if self.message_collector:
            self.message_collector.save_through(block.number, len(block.rows))
        if block.plan.conditions.shared_cables:
            self.star_traffic = None
        else:
            self.star_traffic = star_load(reports)
        if rows:
            self.on_rounds(rows[-1])
            await self._saver.add_rounds(rows)

    # From one block to the next.

    async def _close_block(self, status: Status) -> None:
        """End the present block and evaluate it, unless that has been done."""
        if self.block.summary:
            return
        await asyncio.to_thread(self.close_block, status)
        if self.block.evaluation.rates_every_round:  # the evaluation has added rates to its rounds
            await self._saver.add_rounds(self.block.rows)

    async def _take_step(self, step: BlockStep) -> BlockSetup:
        """Return the setup of the block that the step leads to. The daemons do not have it yet."""
        setup = await asyncio.to_thread(self.take_step, step)
        has_new_plan = setup.plan is not self.block.plan
        if has_new_plan and not isinstance(step, Lose):  # a loss has an event of its own
            self.add_event("new clusters")
        return setup

    async def _load_block(self, setup: BlockSetup) -> None:
        """Begin the block that `_take_step` has set up, and send the daemons its inputs."""
        if setup.plan is not self.block.plan:
            await self._redeploy()
            return
        self.begin_block()
        await self.fleet.load(setup)
        self.round_log.start_together()

    async def _go_on_without(self, loss: StationsLost) -> None:
        """Start the block again on the stations that remain, or raise `loss` if it cannot be."""
        await self._give_up_stations(loss)
        try:
            await self._redeploy()
        except StationsLost as further_loss:
            await self._go_on_without(further_loss)

    async def _give_up_stations(self, loss: StationsLost) -> None:
        """Set the block up anew without the lost stations, or raise `loss` if it may not go on."""
        self.lost_stations += loss.stations
        remaining = self.block.scenario.without_stations(loss.stations)
        if not self.spec.survive or not remaining.serving.any():
            raise loss
        self.add_event("stations lost", stations=loss.stations, cause=str(loss))
        self.warnings.append(
            f"The run went on without {len(loss.stations)} of its {len(self.stations)} stations, "
            f"so x and the rate are those of a smaller network: {loss}."
        )
        await self._take_step(Lose(loss.stations))

    async def _end(self, status: Status, message: str) -> None:
        """End the run, and save it. One that has finished stays on its daemons."""
        try:
            await self._close_block(status)
            if self.wants_full_result:
                await asyncio.to_thread(self.find_advice)
        except InputError as error:  # both may read a trace, whose file may have changed
            status = "failed"
            message = str(error)
        await self.fetch_pair_counts()
        if self.plug_in and status in (*FINISHED_STATUSES, "diverged"):
            self.plug_in.add_daemons(await self.fleet.plug_in_usages())

        # A block that the user added afterwards is judged alone.
        is_planned_block = self.block.number < self.spec.blocks
        if status == "converged" and self.blocks_at_limit and is_planned_block:
            status = "round_limit"
            message = f"{self.blocks_at_limit} blocks reached the limit on rounds."
        if status not in FINISHED_STATUSES:
            await self._release_daemons()
        self.change_status(status, message)
        await self._saver.save(self.result, revised_rounds=self.rounds[-1:])
        log.info("run ended", extra={"run": self.id, "status": status})

    # The daemons.

    async def _find_nodes(self) -> list[Node]:
        """Return the daemons on which the run is to begin. Its stations stay on them to its end."""
        request = DaemonRequest(
            run_name=self.id,
            stations=self.block.scenario.network.stations,
            max_daemons=self.spec.daemons,
            timeout_s=self.spec.timeout,
            lost_stations=tuple(self.lost_stations),
            wants_centre=self.block.plan.centre_may_run_apart,
            min_daemons=min(self.spec.min_daemons or 0, len(self.stations)),
            warn=self.warnings.append,
        )
        return await self.provider.nodes(request)

    async def _deploy(self, nodes: list[Node]) -> None:
        """Reserve memory for the present block, and send each of these daemons its stations."""
        self.fleet = self._make_fleet(nodes)
        self.deployed = True
        scenario = self.block.scenario
        try:
            reserve_memory(self.provider, self.id, self.fleet, scenario, self.local_memory_bytes)
            await self.fleet.deploy(scenario, self.sequence.cabling)
        except BaseException:
            await self._release_daemons()
            raise

    def _make_fleet(self, nodes: list[Node]) -> Fleet:
        return Fleet(self.block.plan, nodes, self.block.number)

    async def _redeploy(self) -> None:
        """Begin a block with a new plan. Each station that is not lost stays on its daemon."""
        await self.fetch_pair_counts()  # the daemons forget them when they are released
        self.pair_log.start_over()
        if self.message_collector:
            self.message_collector.forget_unsaved()
        await self._release_daemons()
        self.begin_block()

        self.earlier_control_bytes += self.fleet.control_bytes
        # Under a new name, no late message of the old deployment can reach the new one.
        run_name = f"{self.id}-{len(self.events)}"
        await self._deploy(self.fleet.nodes_for_redeployment(run_name, self.stations))
        self.round_log.start_together()

    async def _release_daemons(self) -> None:
        if self.deployed:
            self.deployed = False
            release_memory(self.provider, self.id)
            await self.fleet.close()

    def _warn_of_outages(self) -> None:
        """Keep one warning up to date, which says where the network has held the run up."""
        new_outages_s = self.fleet.take_outages()
        if not new_outages_s:
            return
        if self._outages_s:
            self.warnings.remove(outage_warning(self._outages_s))
        for place, outage_s in new_outages_s.items():
            self._outages_s[place] = max(outage_s, self._outages_s.get(place, 0.0))
        self.warnings.append(outage_warning(self._outages_s))

    def _warn_if_daemons_are_missing(self) -> None:
        """Warn if stations share daemons only because too few of the user's daemons answered."""
        stations = len(self.stations)
        daemons = len(self.fleet.stations_by_node)
        wanted_daemons = min(stations, self.spec.daemons or stations)
        if self.provider.is_external and daemons < wanted_daemons:
            self.warnings.append(
                f"Only {daemons} daemons answered, for {stations} stations. Messages between "
                "stations on one daemon cross no socket, so wire bytes and measured times are too "
                f"low. --min-daemons {wanted_daemons} waits for enough."
            )


async def open_run(
    spec: Spec,
    inputs: dict[str, Input],
    provider: DaemonProvider,
    store: Store | None,
    kind: type[Run] = Run,
) -> Run:
    """Return a new run of this kind, deployed. `inputs` are the files that its options name."""

    def plan_run() -> Run:
        return kind(spec, LoadedDrop(spec, inputs, provider), provider, store)

    run = await asyncio.to_thread(plan_run)
    await run.deploy()
    return run
