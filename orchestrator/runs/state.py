"""All that is known of a run, whatever drives it."""

import secrets
from datetime import UTC, datetime

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.evaluation import remarks
from orchestrator.evaluation.frozen_clusters import frozen_clusters_warning
from orchestrator.evaluation.run import FINISHED_STATUSES, RadioFigures, RunEvaluation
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
from orchestrator.results.result import missing_x_error
from orchestrator.results.schema import BlockSummary, Event, Round, Star, Status
from orchestrator.results.spilling_list import SpillingList
from orchestrator.runs import status
from orchestrator.runs.block import LiveBlock, accuracy_of
from orchestrator.runs.inputs import LoadedDrop, check_scheme
from orchestrator.runs.memory_estimate import check_memory
from orchestrator.runs.plugin_checks import check_claims
from orchestrator.runs.sequence import BlockSequence, lay_cables
from orchestrator.spec import Spec
from orchestrator.world.timeline import Timeline

RECORDED_ROUNDS = 20_000  # of a run on a continuous channel; a longer one cannot be retimed
KEPT_BLOCKS = 1000  # whose x an open run keeps
KEPT_BYTES = 32 << 20  # of those
RECENT = 0.1  # the share of a trace that tells where the users are at its end


class RunState:
    """A run's blocks, its record and its evaluation. It sends nothing itself."""

    fleet: Fleet

    def __init__(
        self, spec: Spec, loaded: LoadedDrop, supply: DaemonProvider, full: bool = True
    ) -> None:
        """Plan the run and find the exact solution, so call it off the event loop.

        Unless `full`, the result lacks what no study reads: each pair's counts, and advice.
        """
        self.id = secrets.token_hex(5)
        self.created = datetime.now(UTC).isoformat(timespec="milliseconds")
        self.asked_for_precoder = spec.precoder
        self.spec = spec = settled(spec.model_copy(update={"blocks": loaded.drop.blocks}))
        self.settings = settings = settings_of(spec)
        self.loaded = loaded
        self.supply = supply
        self.full = full

        timeline = Timeline(loaded.drop, contract_of(spec))
        scenario = timeline.first
        check_scheme(spec, scenario)
        network = scenario.network
        batch, _, symbols = scenario.s.shape
        degree = np.bincount(network.ue[scenario.serving], minlength=network.users)
        check_memory(supply, spec, network, degree, batch, symbols)
        plan = loaded.plan(settings, scenario)
        cabling = lay_cables(plan, settings)
        self.memory = check_memory(
            supply, spec, network, degree, batch, symbols, plan.cable_crossings()
        )
        plan, false_claims = check_claims(plan, network, settings.cables.spoken_of)
        timeline.notes += cabling.graph.notes
        self.warnings = loaded.drop.warnings + false_claims
        self.sequence = BlockSequence(settings, timeline, plan, cabling)

        self.messages = MessageLog(RECORDED_ROUNDS if settings.time.continuous else np.inf)
        self.block_log = BlockLog()
        self.steps: list[BlockStep] = []  # that led to the present block
        self._steps_taken: list[BlockStep] = []  # since then
        self.round_log = RoundLog(network.stations)
        self.pair_log = PairLog(network.stations, full)
        self.events: list[Event] = []
        self.lost_stations: list[int] = []  # stations, whether or not the run went on without them
        self.star: Star | None = None
        self.control_bytes = 0  # of earlier deployments
        self.on_shaped_cables = False  # which are those of its model

        self.evaluation = RunEvaluation(settings, lists_cables=full)
        self.block = self._new_block(ClusterLayout.of(plan), spec.tol)
        self.finished: LiveBlock | None = None  # the latest earlier block that ran to its end
        self.blocks = SpillingList[BlockSummary](at_once=200)
        self.at_limit = 0  # blocks that reached the limit on rounds
        self.advice: list[str] = []  # notes and warnings on the shown block, once the run has ended
        self.cautions: list[str] = []
        self._xs: dict[int, tuple[Array, float | None]] = {}  # x and alpha of the latest blocks
        self.computes_rates = spec.rates != "none"  # a study may ask for the rates that it wants

        self.status: Status = "paused"
        self.message = ""

    @property
    def stations(self) -> list[int]:
        """Return the stations that are not lost."""
        return self.block.plan.stations

    @property
    def rounds(self) -> SpillingList[Round]:
        """Return the rounds of all blocks."""
        return self.round_log.rounds

    @property
    def shown_block(self) -> LiveBlock:
        """Return the block whose x the result holds. A finished one outlives a mishap after it."""
        was_given = self.block.number >= self.spec.blocks
        broken = self.status in ("cancelled", "failed") or (self.status == "diverged" and was_given)
        if self.finished and (broken or not self.block.rows):
            return self.finished
        return self.block

    @property
    def fate(self) -> BlockFate:
        """Return whether the present block has ended."""
        return "closed" if self.block.summary else "open"

    def move(self, event: status.Event, message: str = "") -> None:
        """Change the run's status. Nothing else does."""
        self.status = status.after(self.status, event)
        self.message = message

    def take_step(self, step: BlockStep) -> BlockSetup:
        """Find the next block's setup and its exact solution. On bad input, nothing changes."""
        sequence = self.sequence.copy()
        setup = sequence.take(step)
        accuracy_of(setup)
        self.sequence = sequence
        self._steps_taken.append(step)
        return setup

    def begin_block(self) -> None:
        """Leave the present block for the one that the last step has set up."""
        old = self.block
        setup = self.sequence.setup
        steps, self._steps_taken = self._steps_taken, []
        if old.summary or old.rows:
            self._leave(old)
            self.steps = steps
        else:  # the new block takes its place
            self.steps = self.steps + steps
        layout = old.record.layout if setup.plan is old.plan else ClusterLayout.of(setup.plan)
        self.block = self._new_block(layout, old.tol)

    def close_block(self, status: Status) -> None:
        """End the present block, and evaluate it."""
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
            self.at_limit += 1

    def advise(self) -> None:
        """Find the advice on the block that a result shows. It may take a re-run."""
        block = self.block if self.block.rows else self.shown_block
        summary = block.summary
        if not (self.computes_rates and summary and block.status in FINISHED_STATUSES):
            return
        self.advice = remarks.power_advice(block.evaluation, summary)
        self.cautions = remarks.carrier_warning(block.evaluation, summary)
        if block.number and not self.spec.recluster and block.scenario.noise is not None:
            steps = 1 + int(RECENT * block.number)
            reclustered = self.sequence.clusters.made_anew(block.scenario, block.number, steps)
            self.cautions += frozen_clusters_warning(block.evaluation, reclustered)
        self.evaluation.problems |= block.evaluation.rates.problems

    def x_of(self, number: int) -> tuple[Array, float | None]:
        """Return a block's x and alpha."""
        block = self.block
        if number == block.number and block.rows:
            return block.transmitted, block.alpha
        if number not in self._xs:
            kept = list(self._xs)
            if block.rows:
                kept.append(block.number)
            raise missing_x_error(number, kept)
        return self._xs[number]

    def _new_block(self, layout: ClusterLayout, tol: float) -> LiveBlock:
        setup = self.sequence.setup
        record = BlockRecord.begun(setup, layout, self.sequence.cabling)
        return LiveBlock(setup, self.evaluation.begin(record), tol)

    def _leave(self, block: LiveBlock) -> None:
        self.rounds.spill()
        if not block.summary:
            self.evaluation.abandon(block.evaluation)
        elif block.status in FINISHED_STATUSES:
            self.finished = block
        if not (self.full and self.messages.is_complete):
            self.block_log.give_up()
        self.block_log.add(block.record, "closed" if block.summary else "abandoned", self.steps)
        if block.summary and block.rows and self.full:
            x = block.transmitted
            self._xs[block.number] = x, block.alpha
            while len(self._xs) > min(KEPT_BLOCKS, 1 + KEPT_BYTES // x.nbytes):
                del self._xs[next(iter(self._xs))]
