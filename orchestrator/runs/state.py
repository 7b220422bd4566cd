"""All that is known of a run: its plan, its blocks, their record and their evaluation.

Nothing here talks to a daemon or waits for one. `Run`, in run.py, does that, and takes this state
from one coherence block to the next with three calls:

    close_block   ends the present block, and evaluates it
    take_step     finds the inputs of the next block
    begin_block   makes that block the present one

A block in which stations are lost is not closed. It is *abandoned*, and begun again under the same
number.
"""

import secrets
from datetime import UTC, datetime
from typing import Any, NamedTuple, cast

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.evaluation import remarks
from orchestrator.evaluation.frozen_clusters import frozen_clusters_warning
from orchestrator.evaluation.run import RadioFigures, RunEvaluation
from orchestrator.fleet.fleet import Fleet
from orchestrator.fleet.providers import DaemonProvider
from orchestrator.options.schemes import contract_of, settled
from orchestrator.options.settings import settings_of
from orchestrator.planning.plan import BlockSetup
from orchestrator.record.blocks import BlockRecord, ClusterLayout
from orchestrator.record.messages import MessageLog
from orchestrator.record.rounds import RoundLog
from orchestrator.record.steps import BlockStep
from orchestrator.record.storage import BlockFate, BlockLog
from orchestrator.record.traffic import PairLog
from orchestrator.record.work import WorkLog
from orchestrator.results.result import missing_x_error
from orchestrator.results.schema import FINISHED_STATUSES, BlockSummary, Event, Round, Star, Status
from orchestrator.results.spilling_list import SpillingList
from orchestrator.results.uploads import Uploads
from orchestrator.runs import array_options
from orchestrator.runs.block import LiveBlock, accuracy_of
from orchestrator.runs.inputs import LoadedDrop, check_scheme
from orchestrator.runs.memory_estimate import RunSize, check_memory
from orchestrator.runs.message_collector import MessageCollector
from orchestrator.runs.plug_in_record import PlugInRecord
from orchestrator.runs.plugin_checks import check_claims
from orchestrator.runs.sequence import BlockSequence, lay_cables
from orchestrator.runs.status import StatusEvent, status_after
from orchestrator.spec import Spec
from orchestrator.world.timeline import Timeline

MAX_RECORDED_ROUNDS = 20_000  # of a run on a continuous channel; a longer one cannot be retimed
# An open run keeps the x of its latest blocks, within both of these limits.
MAX_KEPT_BLOCKS = 1000
MAX_KEPT_X_BYTES = 32 << 20
SUMMARIES_PER_SPILL = 200  # a long run's block summaries go to disk so many at a time
RECENT_SHARE = 0.1  # the last share of a trace, which tells where the users are at its end


class TransmittedSignal(NamedTuple):
    """What the stations transmit in one block, which is `alpha` times `x`."""

    x: Array  # [batch, N_total, symbols]
    alpha: float | None  # the factor that keeps the stations within their power, once agreed


class RunState:
    """A run's blocks, its record and its evaluation.

    Attributes:
        spec: The run's options, with those filled in that follow from the scheme or the input.
        settings: The same options, as the small values that the other packages take.
        loaded: The drop (one seed's network and channel), and the files that it was read from.
        checksums: The SHA-256 of those files, and of the scheme's options that are arrays.
        provider: Where the run gets its daemons.
        fleet: The daemons that the run is on, or was last on. `Run` sets it when it deploys.
        sequence: Finds each block's inputs and plan.
        block: The present block.
        blocks: The summaries of the blocks that have been closed.
        evaluation: Finds the times, loads and rates of the blocks, and adds them up.
        status, message: The run's state, and why it ended as it did.
    """

    fleet: Fleet

    def __init__(
        self,
        spec: Spec,
        loaded: LoadedDrop,
        provider: DaemonProvider,
        full: bool = True,
        uploads: Uploads | None = None,
    ) -> None:
        """Plan the run and find the exact solution. That takes a while: call it off the event loop.

        Unless `full`, the result lacks what no study reads: each pair's counts, the advice, and
        the record that `retime` needs. `uploads` has any files that the scheme's options name.
        """
        self.id = secrets.token_hex(5)
        self.created = datetime.now(UTC).isoformat(timespec="milliseconds")
        self.asked_for_precoder = spec.precoder  # settling may turn precoder mode on unasked
        self.spec = settled(spec.model_copy(update={"blocks": loaded.drop.blocks}))
        self.settings = settings_of(array_options.with_contents(self.spec, uploads))
        self.checksums = loaded.checksums | array_options.checksums(self.settings.method)
        self.loaded = loaded
        self.provider = provider
        self.wants_full_result = full
        # A study turns this off, and then asks for just the rates that it wants.
        self.computes_rates = self.spec.rates != "none"

        self.plug_in: PlugInRecord | None = None  # set by a user's own process, and by no server

        self.status: Status = "paused"
        self.message = ""
        self.events: list[Event] = []
        self.warnings: list[str] = []
        # What `find_advice` has to say of the shown block, once the run has ended.
        self.advice_notes: list[str] = []
        self.advice_warnings: list[str] = []
        self.least_alpha = 1.0  # of the blocks that the run has left behind, and at most 1

        self.local_memory_bytes = 0.0  # that the run needs on this machine; found while planning
        self.sequence = self._plan_first_block()
        first_setup = self.sequence.setup
        stations = first_setup.scenario.network.stations

        # The record of what was sent.
        max_rounds = MAX_RECORDED_ROUNDS if self.settings.time.continuous else np.inf
        self.message_log = MessageLog(max_rounds)
        self.work_log = WorkLog()
        self.block_log = BlockLog()
        self.round_log = RoundLog(stations)
        self.pair_log = PairLog(stations, full)
        self.message_collector: MessageCollector | None = None  # `Run` makes one, if it is asked to
        self.steps_to_block: list[BlockStep] = []  # that led to the present block
        self._steps_to_next_block: list[BlockStep] = []
        self.lost_stations: list[int] = []  # whether or not the run went on without them
        self.star_traffic: Star | None = None
        self.earlier_control_bytes = 0  # between us and the daemons, in earlier deployments
        self.on_shaped_cables = False  # the daemons' real cables are those of the run's model

        # The blocks.
        self.evaluation = RunEvaluation(self.settings, lists_cables=full)
        layout = ClusterLayout.of(first_setup.plan, first_setup.scenario.network)
        self.block = self._new_block(layout, self.spec.tol)
        self.blocks = SpillingList[BlockSummary](SUMMARIES_PER_SPILL)
        self.blocks_at_limit = 0  # that reached the limit on rounds
        self._last_finished_block: LiveBlock | None = None  # of those before the present one
        self._signals: dict[int, TransmittedSignal] = {}  # of the latest blocks, oldest first

    @property
    def stations(self) -> list[int]:
        """Return the stations that are not lost."""
        return self.block.plan.stations

    @property
    def block_number(self) -> int:
        """Return the number of the block that the stations are at."""
        return self.block.number

    @property
    def rounds(self) -> SpillingList[Round]:
        """Return the rounds of all blocks."""
        return self.round_log.rounds

    @property
    def shown_block(self) -> LiveBlock:
        """Return the block whose x, error and rate the result shows.

        That is the present block, unless it has had no round yet or has broken off. Then it is
        the last one that finished, so that finished work outlives a mishap after it.
        """
        if self._last_finished_block is None:
            return self.block
        was_added_by_user = self.block.number >= self.spec.blocks
        if self.status == "diverged":
            broke_off = was_added_by_user  # in a planned block, divergence is the run's finding
        else:
            broke_off = self.status in ("cancelled", "failed")
        if broke_off or not self.block.rows:
            return self._last_finished_block
        return self.block

    @property
    def block_fate(self) -> BlockFate:
        """Return whether the present block is "closed" or still "open"."""
        return "closed" if self.block.summary else "open"

    @property
    def keeps_record(self) -> bool:
        """Return whether the result will have the record that `retime` needs."""
        return self.wants_full_result and self.message_log.is_complete and self.work_log.is_complete

    def change_status(self, event: StatusEvent, message: str = "") -> None:
        """Let an event happen to the run, or raise `StateError`. Nothing else sets the status."""
        self.status = status_after(self.status, event)
        self.message = message

    def add_event(self, name: str, **details: Any) -> None:
        """Note a change in mid-run for the result. The `details` are fields of `Event`."""
        self.events.append(cast(Event, {"round": len(self.rounds), "event": name, **details}))

    def close_block(self, status: Status) -> None:
        """End the present block with this status, and evaluate it."""
        block = self.block
        block.status = status
        radio = RadioFigures()
        if self.computes_rates and status in FINISHED_STATUSES:
            radio = self.evaluation.radio_figures(block.evaluation, block.rows)
        summary = self.evaluation.close(block.evaluation, block.rows, block.ending(status), radio)
        self.blocks.spill()
        self.blocks.extend([summary])
        block.summary = summary
        if status == "round_limit":
            self.blocks_at_limit += 1

    def take_step(self, step: BlockStep) -> BlockSetup:
        """Find the next block's setup and its exact solution. On bad input, nothing changes."""
        sequence = self.sequence.copy()
        setup = sequence.take(step)
        accuracy_of(setup)  # it raises if there is no exact solution, and else is cached
        self.sequence = sequence
        self._steps_to_next_block.append(step)
        return setup

    def begin_block(self) -> None:
        """Leave the present block for the one that the last step has set up."""
        old_block = self.block
        new_steps = self._steps_to_next_block
        self._steps_to_next_block = []
        if old_block.summary or old_block.rows:
            self._leave(old_block)
            self.steps_to_block = new_steps
        else:  # nothing happened in the old block, so the new one takes its place in the record
            self.steps_to_block = self.steps_to_block + new_steps

        plan = self.sequence.setup.plan
        layout = old_block.record.layout  # blocks with the same plan share it in the record
        if plan is not old_block.plan:
            layout = ClusterLayout.of(plan, self.sequence.setup.scenario.network)
        self.block = self._new_block(layout, old_block.tol)

    def find_advice(self) -> None:
        """Find the notes and warnings on the block that the run ends with. It may take a re-run."""
        block = self.block if self.block.rows else self.shown_block
        summary = block.summary
        if not (self.computes_rates and summary and block.status in FINISHED_STATUSES):
            return
        self.advice_notes = remarks.power_advice(block.evaluation, summary)
        self.advice_warnings = remarks.carrier_warning(block.evaluation, summary)
        self.advice_warnings += remarks.receiver_warning(block.evaluation, summary)

        has_first_clusters = block.number > 0 and not self.spec.recluster
        if has_first_clusters and block.scenario.noise is not None:
            # See what clusters that had followed the users would gain.
            recent_steps = 1 + int(RECENT_SHARE * block.number)
            reclustering = self.sequence.reclustering
            reclustered = reclustering.reclustered(block.scenario, block.number, recent_steps)
            self.advice_warnings += frozen_clusters_warning(block.evaluation, reclustered)
        self.evaluation.problems |= block.evaluation.rates.problems

    def x_of(self, number: int | None) -> TransmittedSignal:
        """Return a block's x and alpha, or with None the shown block's. Raise if it is not kept."""
        if number is None:
            return TransmittedSignal(self.shown_block.transmitted, self.shown_block.alpha)
        block = self.block
        if number == block.number and block.rows:
            return TransmittedSignal(block.transmitted, block.alpha)
        if number in self._signals:
            return self._signals[number]
        kept_blocks = list(self._signals)
        if block.rows:
            kept_blocks.append(block.number)
        raise missing_x_error(number, kept_blocks)

    def _plan_first_block(self) -> BlockSequence:
        """Check that the run can be done, plan it, and return the sequence of its blocks."""
        spec = self.spec
        settings = self.settings
        timeline = Timeline(self.loaded.drop, contract_of(spec))
        scenario = timeline.first
        check_scheme(spec, scenario)

        # Memory is checked before planning, which takes some itself. It is checked again
        # afterwards, because only the plan tells how many cables the messages cross.
        size = RunSize.of(scenario)
        check_memory(self.provider, spec, size)
        plan = self.loaded.plan(settings, scenario)
        cabling = lay_cables(plan, settings)
        self.local_memory_bytes = check_memory(self.provider, spec, size, plan.cable_crossings())

        plan, claim_warnings = check_claims(plan, scenario.network, settings.cables.spoken_of)
        self.warnings += self.loaded.drop.warnings + claim_warnings
        timeline.notes += cabling.graph.notes
        return BlockSequence(settings, timeline, plan, cabling)

    def _new_block(self, layout: ClusterLayout, tol: float) -> LiveBlock:
        setup = self.sequence.setup
        record = BlockRecord.begun(setup, layout, self.sequence.cabling)
        return LiveBlock(setup, self.evaluation.begin(record), tol)

    def _leave(self, block: LiveBlock) -> None:
        """Keep what is needed of a block that will not change any more."""
        self.rounds.spill()
        self.least_alpha = min(self.least_alpha, block.alpha or 1.0)
        fate: BlockFate
        if block.summary:
            fate = "closed"
            if block.status in FINISHED_STATUSES:
                self._last_finished_block = block
        else:
            fate = "abandoned"
            self.evaluation.abandon(block.evaluation)

        if not self.keeps_record:
            self.block_log.give_up()
        self.block_log.add(block.record, fate, self.steps_to_block)
        if block.summary and block.rows and self.wants_full_result:
            self._keep_signal(block)

    def _keep_signal(self, block: LiveBlock) -> None:
        """Keep a block's x for `x_of`, and forget the oldest ones if there are too many."""
        x = block.transmitted
        self._signals[block.number] = TransmittedSignal(x, block.alpha)
        max_blocks = min(MAX_KEPT_BLOCKS, 1 + MAX_KEPT_X_BYTES // x.nbytes)
        while len(self._signals) > max_blocks:
            oldest_block = next(iter(self._signals))
            del self._signals[oldest_block]
