"""The daemons of a run with radios. Each is watched by itself, and one that restarts rejoins.

A daemon that fails does not fail the run: its neighbours answer their radios by the deadline, and
it is deployed again as soon as it answers without the run.
"""

import asyncio
import contextlib
import itertools
import math
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

import numpy as np

from bsnode.errors import InputError, RzfError
from bsnode.wire.control import Deployment, RadioSettings
from bsnode.wire.radio_reports import (
    MAX_REPORTS_AT_ONCE,
    ArraysOrder,
    BlockArrays,
    BlockReport,
    ReportsOrder,
)
from bsnode.wire.reports import PairReport
from orchestrator.fleet.fleet import Fleet
from orchestrator.fleet.nodes import Node, RemoteNode, RunDropped
from orchestrator.fleet.timeout import stall_proof_timeout
from orchestrator.planning.cabling import Cabling
from orchestrator.planning.plan import Plan
from orchestrator.world.scenario import Scenario

POLL_SECONDS = 0.2  # between two requests for a daemon's reports
POLLS_PER_PAIR_COUNT = 5  # each pair's counts are fetched less often
PROMPT_SECONDS = 1.0
SHORT_WAIT_SECONDS = 2.0  # for what the run can do without, should a daemon stand still


@dataclass(eq=False)
class WatchedDaemon:
    """What the orchestrator knows of one daemon."""

    node: RemoteNode
    stations: list[int]  # none at a centre
    groups: int  # it reports on each connected group of its stations apart
    problem: str | None = None  # why the last request failed
    caught_up_s: float = -math.inf  # when it last had no more reports, on `time.monotonic`
    last_serial: int = 0  # of its reports
    lost_reports: int = 0  # that it dropped, since they were not collected in time
    last_block_by_root: dict[int, int] = field(default_factory=dict)  # that each group reported
    first_block_s: float | None = None  # on its own clock
    busy_s: float = 0.0  # from its first block to the end of its last
    pair_reports: list[PairReport] = field(default_factory=list)
    earlier_pair_reports: list[PairReport] = field(default_factory=list)  # before it restarted

    @property
    def is_prompt(self) -> bool:
        """Whether it has answered a moment ago, with all the reports that it had."""
        return time.monotonic() - self.caught_up_s < PROMPT_SECONDS

    def is_past(self, block: int) -> bool:
        """Return whether it has said all that it will of a block. Its reports come in order."""
        last_blocks = self.last_block_by_root.values()
        return len(last_blocks) == self.groups and min(last_blocks) >= block

    def note(self, report: BlockReport) -> None:
        self.lost_reports += report.serial - self.last_serial - 1
        self.last_serial = report.serial
        self.last_block_by_root[report.root] = report.block
        if self.first_block_s is None:
            self.first_block_s = report.started_s
        self.busy_s = max(self.busy_s, report.started_s + report.seconds - self.first_block_s)

    def all_pair_reports(self) -> list[PairReport]:
        """Return its pairs' counts since the run began, without the messages' times.

        Those times go by steps, which begin again in each block, and so name no one message.
        """
        no_times = np.zeros((0, 4))
        reports = []
        for index, report in enumerate(self.pair_reports or self.earlier_pair_reports):
            counts = report.counts
            if self.pair_reports and self.earlier_pair_reports:
                counts = counts + self.earlier_pair_reports[index].counts
            reports.append(
                PairReport(pairs=report.pairs, counts=counts, sent=no_times, arrived=no_times)
            )
        return reports

    def start_over(self) -> None:
        """Put its counts aside, since a daemon that is deployed again begins at zero."""
        self.earlier_pair_reports = self.all_pair_reports()
        self.pair_reports = []
        self.last_serial = 0
        self.first_block_s = None


class RadioFleet(Fleet):
    """The nodes of a run with radios. Call `deploy`, then `watch`, and at the end `last_reports`.

    Attributes:
        fetch_log: If set, it is awaited with each daemon's node before its reports are passed on.
        on_report: Called with each report on a block.
        on_event: Called with "stations lost" or "stations rejoined", the stations, and the cause.
    """

    def __init__(self, plan: Plan, nodes: list[Node], radios: RadioSettings) -> None:
        remote_nodes = [node for node in nodes if isinstance(node, RemoteNode)]
        if len(remote_nodes) < len(nodes):
            raise InputError("radios need daemons to talk to; leave --on inprocess out")
        super().__init__(plan, nodes)
        self.fetch_log: Callable[[Node], Awaitable[None]] | None = None
        self.on_report: Callable[[BlockReport], None] = lambda report: None
        self.on_event: Callable[[str, list[int], str], None] = lambda name, stations, cause: None
        self._radios = radios
        self._watchers: list[asyncio.Task[None]] = []

        roots = plan.topology.trees.root
        self.daemons = []
        for node in remote_nodes:
            stations = self.stations_by_node.get(node, [])
            groups = len(set(roots[stations].tolist())) or len(self._numbers_by_node[node])
            self.daemons.append(WatchedDaemon(node, stations, groups))

    async def deploy(self, scenario: Scenario, cabling: Cabling) -> None:
        self._scenario = scenario
        self._cabling = cabling
        await super().deploy(scenario, cabling)

    async def emulate(self, cabling: Cabling) -> None:
        self._cabling = cabling
        await super().emulate(cabling)

    def watch(self) -> None:
        """Begin to collect each daemon's reports."""
        self._radios = self._radios.model_copy(update={"rejoins": True})
        self._watchers = [asyncio.create_task(self._watch(daemon)) for daemon in self.daemons]

    async def arrays(self, order: ArraysOrder) -> list[BlockArrays]:
        """Return the arrays of some blocks, from those daemons that answer soon."""

        async def fetch(daemon: WatchedDaemon) -> list[BlockArrays]:
            with contextlib.suppress(RzfError, TimeoutError):
                async with stall_proof_timeout(SHORT_WAIT_SECONDS):
                    return await daemon.node.ask("/block-arrays", order, BlockArrays)
            return []

        daemons = [daemon for daemon in self.daemons if daemon.stations and not daemon.problem]
        by_daemon = await asyncio.gather(*map(fetch, daemons))
        return [arrays for found in by_daemon for arrays in found]

    async def pair_reports(self) -> list[PairReport]:
        """Return the counts that were fetched last, so that no daemon is waited for."""
        reports = [report for daemon in self.daemons for report in daemon.all_pair_reports()]
        if self.centre_node and reports:
            return [self._centre.pair_report_as_planned(reports)]
        return reports

    async def last_reports(self) -> None:
        """Close the ports, and collect all that is left at the daemons that answer soon."""
        await self._stop_watching()

        async def finish(daemon: WatchedDaemon) -> None:
            try:
                has_more = True
                while has_more:
                    async with stall_proof_timeout(SHORT_WAIT_SECONDS):
                        has_more = await self._collect(daemon, final=True)
                async with stall_proof_timeout(SHORT_WAIT_SECONDS):
                    daemon.pair_reports = await daemon.node.pair_reports()
            except (RzfError, TimeoutError) as error:
                self._note_problem(daemon, str(error) or "did not answer at the run's end")

        await asyncio.gather(*map(finish, self.daemons))

    async def close(self) -> None:
        await self._stop_watching()
        await super().close()

    def _deployment_of(
        self, node: Node, scenario: Scenario, cabling: Cabling, addresses: dict[int, str]
    ) -> Deployment:
        self._addresses = addresses
        deployment = super()._deployment_of(node, scenario, cabling, addresses)
        deployment.radios = self._radios
        return deployment

    async def _stop_watching(self) -> None:
        for watcher in self._watchers:
            watcher.cancel()
        await asyncio.gather(*self._watchers, return_exceptions=True)

    async def _watch(self, daemon: WatchedDaemon) -> None:
        for poll in itertools.count():
            has_more = False
            try:
                has_more = await self._collect(daemon)
                if poll % POLLS_PER_PAIR_COUNT == 0:
                    daemon.pair_reports = await daemon.node.pair_reports()
            except RunDropped:
                self._note_problem(daemon, "has lost the run")
                await self._deploy_again(daemon)
            except RzfError as error:
                self._note_problem(daemon, str(error))
            if not has_more:
                await asyncio.sleep(POLL_SECONDS)

    async def _collect(self, daemon: WatchedDaemon, final: bool = False) -> bool:
        """Take a daemon's next reports, and return whether it may have more."""
        order = ReportsOrder(after=daemon.last_serial, final=final)
        reports = await daemon.node.ask("/block-reports", order, BlockReport)
        if self.fetch_log:
            await self.fetch_log(daemon.node)
        if daemon.problem:
            daemon.problem = None
            self.on_event("stations rejoined", daemon.stations, self._name_node(daemon.node))
        for report in reports:
            daemon.note(report)
            self.on_report(report)
        has_more = len(reports) == MAX_REPORTS_AT_ONCE
        if not has_more:
            daemon.caught_up_s = time.monotonic()
        return has_more

    async def _deploy_again(self, daemon: WatchedDaemon) -> None:
        daemon.start_over()
        deployment = await asyncio.to_thread(
            self._deployment_of, daemon.node, self._scenario, self._cabling, self._addresses
        )
        try:
            await daemon.node.deploy(deployment)
        except RzfError as error:
            daemon.problem = f"cannot rejoin: {error}"

    def _note_problem(self, daemon: WatchedDaemon, problem: str) -> None:
        if not daemon.problem:
            cause = f"{self._name_node(daemon.node)} {problem}"
            self.on_event("stations lost", daemon.stations, cause)
        daemon.problem = problem
