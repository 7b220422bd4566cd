"""A run whose CSI comes from radios. The orchestrator deploys it, and then only watches.

Its source gives the network's shape, clusters, powers and statistics. It is `running` from its
deployment until it is cancelled. Meanwhile the fleet collects the daemons' reports, and a task here
closes the blocks that are complete, scores as many as it has time for, and saves the run.

`self.block` stays the source's first block, and serves only for its plan and its scenario. The
radios' blocks go into `self.blocks`.
"""

import asyncio
import contextlib
import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from bsnode.algorithms.base import Traffic
from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError, StateError
from bsnode.wire.block_headers import MAX_BLOCK
from bsnode.wire.control import RadioSettings
from bsnode.wire.radio_reports import ArraysOrder, BlockArrays
from orchestrator.evaluation.answered_rates import answered_rate, why_no_rate
from orchestrator.fleet.nodes import Node
from orchestrator.fleet.providers import DaemonProvider
from orchestrator.fleet.radio_fleet import POLL_SECONDS, RadioFleet
from orchestrator.options.schemes import (
    contract_of,
    short_name,
    unused_declaration_notes,
    unused_option_notes,
)
from orchestrator.record.radio_blocks import RadioRecord
from orchestrator.results.result import LIVE_STATUSES, RunResult
from orchestrator.results.schema import BlockSummary, RadioPort, Radios, RadioStation, Rate
from orchestrator.results.store import Store
from orchestrator.runs.inputs import LoadedDrop
from orchestrator.runs.run import Run
from orchestrator.runs.state import TransmittedSignal
from orchestrator.runs.summary import summarize
from orchestrator.spec import Spec
from orchestrator.world.scenario import Scenario

log = logging.getLogger(__name__)

# A group reports a block after two deadlines at the latest. Its report gets this long on top.
REPORT_GRACE_S = 2.0
SCORING_SHARE = 0.25  # of the time that may go to scoring. The daemons may share this machine
MAX_SCORING_CREDIT_S = 1.0
MAX_SCORED_AT_ONCE = 100  # fetching more would hold up the radios' answers
MAX_EVENTS = 1000  # a daemon that comes and goes for ever must not fill the memory
NOT_STEPPED = "this run's radios drive it, so it cannot be stepped, paused or given inputs"


def run_class_for(spec: Spec) -> type[Run]:
    """Return the kind of run that these options ask for."""
    return RadioRun if spec.radios else Run


def ports_of(run: Run) -> list[RadioPort]:
    """Return where each station's radio finds its daemon, or raise `StateError`."""
    if not run.spec.radios:
        raise StateError("this run has no radios; create one with --radios and --deadline-ms")
    if run.status not in LIVE_STATUSES:
        raise StateError(f"this run is {run.status}, so its ports are closed; repeat it")
    ports = []
    for node, stations in run.fleet.stations_by_node.items():
        ports += [RadioPort(station=station, url=node.url) for station in stations]
    return sorted(ports, key=lambda port: port["station"])


class RadioRun(Run):
    """A run that radios drive. Call `deploy` first, and `close` at the end."""

    fleet: RadioFleet

    def __init__(
        self,
        spec: Spec,
        loaded: LoadedDrop,
        provider: DaemonProvider,
        store: Store | None,
        full: bool = True,
    ) -> None:
        if contract_of(spec).refreshes_csi:
            raise InputError(
                f"{short_name(spec.algorithm)} needs a second measurement just before it "
                "transmits, and a radio gives one CSI a block; use cluster"
            )
        super().__init__(spec, loaded, provider, store, full)
        self._check_symbols_reach_the_root()
        assert spec.deadline_ms
        self._deadline_s = spec.deadline_ms / 1e3
        turns_to_wait = math.ceil((2 * self._deadline_s + REPORT_GRACE_S) / POLL_SECONDS)
        self._record = RadioRecord(len(self.stations), turns_to_wait)
        self._ending = asyncio.Event()

        self._why_no_rate = None
        if self.computes_rates:
            self._why_no_rate = why_no_rate(self.block.scenario, self.block.plan)
        self._scores = self.computes_rates and not self._why_no_rate
        self._last_rate: Rate | None = None
        self._scoring_cost_s = 0.0  # of one block
        self._scoring_credit_s = MAX_SCORING_CREDIT_S
        self._blocks_passed_over = 0  # for want of time to score them

    @property
    def block_number(self) -> int:
        """Return the number of the last block in the result, or -1 if it has none."""
        return self.blocks[-1]["block"] if self.blocks else -1

    # The user's commands.

    async def deploy(self) -> None:
        """Put the run on daemons, which opens their ports."""
        self.change_status("go on")
        await super().deploy()
        self.fleet.on_report = self._record.add
        self.fleet.on_event = self._note_event
        if self.message_collector:
            self.fleet.fetch_log = self.message_collector.fetch
        self.fleet.watch()
        self._task = asyncio.create_task(self._keep_recording())

    async def start(
        self, rounds: int | None = None, tol: float | None = None, blocks: int | None = None
    ) -> None:
        """Do nothing for a run that is running already, and refuse any other wish."""
        if self.status != "running":
            raise StateError(f"this run is {self.status}; repeat it, or create another")
        if rounds or blocks or tol is not None:
            raise StateError(NOT_STEPPED)

    async def pause(self) -> None:
        raise StateError(NOT_STEPPED)

    async def give(
        self, kind: Traffic, read: Callable[[Scenario], list[Array]], join: bool = False
    ) -> None:
        raise StateError(NOT_STEPPED)

    def x_of(self, number: int | None) -> TransmittedSignal:
        raise StateError("this run has no x: each radio gets its own from its daemon")

    async def close(self) -> None:
        """Close the ports, record the last blocks, and free the daemons."""
        async with self._command_lock:
            self._ending.set()
            await self.wait()
            await self._release_daemons()

    def result(self) -> RunResult:
        """Return the result as it stands. It has no x, and no modelled figure."""
        data = summarize(self).figures
        data["block"] = self.block_number
        data["rate"] = self._last_rate
        data["radios"] = self._radio_figures()
        data["reference"]["throughput"] = None
        data["computing"] = None
        del data["backhaul"]["cables"]
        del data["backhaul"]["load"]
        data["warnings"] += self._radio_warnings()
        data["notes"] = self._radio_notes()
        for station in data["radios"]["stations"]:
            data["stations"][station["station"]]["alive"] = station["reachable"]
        return RunResult(data, {}, self.loaded.inputs)

    # Recording.

    def _make_fleet(self, nodes: list[Node]) -> RadioFleet:
        settings = RadioSettings(
            deadline_s=self._deadline_s,
            stations=len(self.stations),
            keeps_arrays=self._scores,
            logs_messages=self.message_collector is not None,
        )
        return RadioFleet(self.block.plan, nodes, settings)

    async def _keep_recording(self) -> None:
        try:
            while not self._ending.is_set():
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._ending.wait(), POLL_SECONDS)
                if await self._close_blocks(self._is_complete):
                    await self._saver.save_if_due(self.result)
            await self.fleet.last_reports()
            await self._close_blocks(lambda block: True)
            if self.message_collector:
                self.message_collector.save_through(MAX_BLOCK)
            self.change_status("cancelled")
        except Exception as error:
            log.exception("run failed", extra={"run": self.id})
            self.change_status("failed", f"internal error: {error!r}")
        await self.fetch_pair_counts()
        await self._release_daemons()
        await self._saver.save(self.result)
        log.info("run ended", extra={"run": self.id, "status": self.status})

    def _is_complete(self, block: int) -> bool:
        return all(daemon.is_past(block) for daemon in self.fleet.daemons)

    async def _close_blocks(self, may_close: Callable[[int], bool]) -> bool:
        """Add the blocks that are ripe to the result, and return whether there were any."""
        summaries = self._record.close_ripe_blocks(may_close)
        if self._scores:
            await self._score(summaries)
        for summary in summaries:
            self.evaluation.means.add(summary)
            self._last_rate = summary["rate"] or self._last_rate
        if self.message_collector:
            self.message_collector.save_through(self._record.last_closed_block)
        self.blocks.spill()
        self.blocks.extend(summaries)
        seconds = max(daemon.busy_s for daemon in self.fleet.daemons)
        self.round_log.totals = self._record.totals(seconds)
        return bool(summaries)

    async def _score(self, summaries: list[BlockSummary]) -> None:
        """Give these blocks their rates, or if time is short, some that are evenly spaced."""
        credit_s = self._scoring_credit_s + SCORING_SHARE * POLL_SECONDS
        self._scoring_credit_s = min(credit_s, MAX_SCORING_CREDIT_S)
        if not summaries:
            return
        # A daemon that is silent to us may still answer its radio, with weights that we lack.
        known = [
            summary
            for summary in summaries
            if summary["answers"] and self._all_have_spoken(summary["block"])
        ]
        count = min(len(known), MAX_SCORED_AT_ONCE)
        if self._scoring_cost_s:
            count = min(count, max(int(self._scoring_credit_s / self._scoring_cost_s), 0))
            if self._scoring_credit_s == MAX_SCORING_CREDIT_S:  # however costly, some are scored
                count = max(count, min(len(known), 1))
        chosen = [known[index] for index in np.linspace(0, len(known) - 1, count).astype(int)]

        order = ArraysOrder(
            blocks=[summary["block"] for summary in chosen], forget_through=summaries[-1]["block"]
        )
        arrays = await self.fleet.arrays(order)
        await asyncio.to_thread(self._add_rates, chosen, arrays)
        self._blocks_passed_over += len(known) - len(chosen)

    def _all_have_spoken(self, block: int) -> bool:
        """Return whether each daemon has reported a block, or is known to have no report."""
        return all(daemon.is_past(block) or daemon.is_prompt for daemon in self.fleet.daemons)

    def _add_rates(self, summaries: list[BlockSummary], arrays: list[BlockArrays]) -> None:
        arrays_by_block = defaultdict(list)
        for station_arrays in arrays:
            arrays_by_block[station_arrays.block].append(station_arrays)
        for summary in summaries:
            stations = arrays_by_block[summary["block"]]
            if len(stations) != len(summary["answers"]):  # a daemon no longer has its arrays
                self._blocks_passed_over += 1
                continue
            start_s = time.thread_time()
            with np.errstate(all="ignore"):  # absurd CSI may overflow, and then gets no rate
                summary["rate"] = answered_rate(
                    self.block.scenario, self.block.plan, self.settings, stations
                )
            self._scoring_cost_s = time.thread_time() - start_s
            self._scoring_credit_s -= self._scoring_cost_s

    def _note_event(self, name: str, stations: list[int], cause: str) -> None:
        if len(self.events) < MAX_EVENTS:
            self.add_event(name, stations=stations, cause=cause, block=self.block_number)

    # The result.

    def _radio_figures(self) -> Radios:
        record = self._record
        stations: list[RadioStation] = []
        for daemon in self.fleet.daemons:
            for station in daemon.stations:
                stations.append(
                    {
                        "station": station,
                        "url": daemon.node.url,
                        "reachable": not daemon.problem,
                        "stale_blocks": record.stale_blocks[station],
                        **record.answers_by_station[station].figures(),
                    }
                )
        mean_rate = self.evaluation.means.over_time()
        return {
            "blocks": len(self.blocks),
            "scored_blocks": mean_rate["blocks"] if mean_rate else 0,
            **record.all_answers.figures(),
            "stations": sorted(stations, key=lambda station: station["station"]),
        }

    def _radio_warnings(self) -> list[str]:
        warnings = []
        for daemon in self.fleet.daemons:
            name = f"The daemon at {daemon.node.url}"
            if daemon.problem:
                waits = " It rejoins when it is back." if self.status in LIVE_STATUSES else ""
                warnings.append(f"{name} {daemon.problem}.{waits}")
            if daemon.lost_reports:
                warnings.append(
                    f"{name} dropped {daemon.lost_reports:,} reports on blocks before they were "
                    "collected, so the record lacks their bytes and answers."
                )
        for failure, block in self._record.failures.items():
            warnings.append(f"Block {block} was the first that failed because {failure}.")
        return warnings

    def _radio_notes(self) -> list[str]:
        notes = unused_option_notes([self.spec]) + unused_declaration_notes(self.spec.algorithm)
        if self._why_no_rate:
            notes.append(self._why_no_rate)
        if self._blocks_passed_over:
            notes.append(
                f"The orchestrator could not keep up with scoring, so {self._blocks_passed_over:,} "
                f"of {len(self.blocks):,} blocks have no rate."
            )
        plan = self.block.plan
        if (
            plan.contract.pattern == "nobody"
            and plan.dense_columns
            and plan.method.power == "common"
        ):
            notes.append(
                "These stations send no message, so they cannot agree on one alpha. Each daemon "
                "scales to its own limit."
            )
        return notes

    def _check_symbols_reach_the_root(self) -> None:
        """Refuse a scheme whose root needs the symbols of users that its radio does not serve."""
        plan = self.block.plan
        if "feed" not in plan.contract.needs or plan.precoder_mode:
            return
        roots = plan.topology.trees.root
        for cluster in plan.topology.serving_stations:
            if cluster and roots[cluster[0]] not in cluster:
                raise InputError(
                    f"{short_name(plan.method.algorithm)} takes all users' symbols at one station, "
                    "whose radio has only those of its own users; give --precoder"
                )
