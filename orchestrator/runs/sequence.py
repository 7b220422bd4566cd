"""Each block's setup, one after the other: its channel, which CSI it uses, and its plan.

A run takes its steps as they happen. `retime` takes the recorded ones, and so gets the same setups.

Pilots are sent in every block, but stations share what they measured only when that is due. So
there are two scenarios: the `_newest`, and the one `_in_use`, whose CSI may be some blocks old.
"""

import copy
import math
from dataclasses import replace
from typing import NamedTuple, Self

from bsnode.algorithms.base import Traffic
from bsnode.errors import InputError, StateError
from orchestrator.evaluation.delay_trial import find_expectation
from orchestrator.options.groups import BackhaulOptions
from orchestrator.options.settings import Settings
from orchestrator.planning.cable_graph import CableGraph
from orchestrator.planning.cabling import Cabling, make_cabling, with_new_pairs
from orchestrator.planning.csi_timing import CsiUse, csi_timing
from orchestrator.planning.plan import ALL_TRAFFIC, BlockSetup, Plan, make_plan
from orchestrator.record.steps import Advance, BlockStep, Give, Lose
from orchestrator.runs.reclustering import Reclustering
from orchestrator.world.network import link_strengths
from orchestrator.world.timeline import Timeline

GIVEN_IS_ESTIMATED = (
    "CSI that you gave was taken as the true channel. The stations had an estimate of it, as of "
    "the first channel."
)
GIVEN_IS_EXACT = "CSI that you gave came with no estimate, so the stations knew it exactly."


class _Change(NamedTuple):
    """How a block's inputs differ from those that the stations have."""

    kinds: frozenset[Traffic]
    held: bool = False  # the channel has moved on, but stations keep the CSI that they shared
    blocks_held: int = 0  # since the pilots of the shared CSI
    local_blocks_held: int = 0  # since stations last measured anything
    given_csi: bool = False  # by the user of an open run


def lay_cables(plan: Plan, settings: Settings) -> Cabling:
    """Return the cables of a run's first plan, if they suit its options."""
    graph = plan.conditions.shared_cables or CableGraph(
        len(plan.stations), [], plan.topology.pairs, mesh=True
    )
    cabling = make_cabling(graph, settings.cables.backhaul, settings.cables.seed)
    _check_lossy(plan, cabling)
    if settings.time.deadline_ms and not cabling.takes_time:
        raise InputError("deadline_ms needs a backhaul that takes time: try --backhaul fibre")
    return cabling


def _check_lossy(plan: Plan, cabling: Cabling) -> None:
    if plan.method.lossy_ms and not cabling.impairments:
        raise InputError("lossy mode needs an emulated backhaul: try --loss 0.1")


class BlockSequence:
    """The latest block's `setup`, and the `cabling` that is in place."""

    def __init__(
        self, settings: Settings, timeline: Timeline, plan: Plan, cabling: Cabling
    ) -> None:
        """Make the first block's setup. That may take a trial of it."""
        self.settings = settings
        self.timeline = timeline
        self.cabling = cabling
        self.timing = csi_timing(settings.time, plan.contract, settings.method.covariances)
        self.clusters = Reclustering.first(timeline.drop)

        scenario = timeline.first
        expectation = find_expectation(plan, scenario, cabling, self.timing, settings)
        if settings.time.predicts:
            scenario = timeline.look_ahead(expectation.look_ahead)
        self._newest = self._in_use = scenario
        self.setup = self._setup(0, replace(plan, expectation=expectation), _Change(ALL_TRAFFIC))

    def copy(self) -> Self:
        """Return a sequence that can try a step, while this one stays as it is."""
        other = copy.copy(self)
        other.timeline = copy.copy(self.timeline)
        other.timeline.notes = list(self.timeline.notes)
        return other

    def take(self, step: BlockStep) -> BlockSetup:
        """Take a step, and return the setup that follows."""
        if isinstance(step, Advance):
            self.setup = self._next_block(self._advance(step.shared_csi))
        elif isinstance(step, Lose):
            self.setup = self._without(step.stations)
        else:
            self.setup = self._with_given(step)
        return self.setup

    def reshape(self, options: BackhaulOptions) -> None:
        """Give the cables other delays and rates from now on."""
        cabling = make_cabling(self.cabling.graph, options, self.cabling.seed)
        _check_lossy(self.setup.plan, cabling)
        self.cabling = cabling

    def check_takes(self, kind: Traffic) -> None:
        """Raise `StateError` if a user cannot give this kind of input."""
        time = self.settings.time
        if kind == "channel" and (time.continuous or time.predicts):
            raise StateError(
                "this run's stations follow a channel over time, so it takes no other CSI; put "
                "that in a trace, or create a run without a trace, --fading jakes and --predict"
            )

    def kinds_changed_by(self, kind: Traffic) -> frozenset[Traffic]:
        """Return the kinds of input that change if a user gives this one.

        A given channel has statistics of its own. Stations get those that they design by: the
        errors of their estimates, and how the channel ages.
        """
        scenario = self.setup.scenario
        has_errors = scenario.errors is not None and "heard" in self.setup.plan.contract.needs
        ages = scenario.local_csi is not None and 0 < abs(scenario.local_csi.correlation) < 1
        if kind == "channel" and (has_errors or ages):
            return frozenset({"channel", "statistics"})
        return frozenset({kind})

    def _advance(self, shared_csi: bool) -> _Change:
        """Move the channel on by a block. Shared CSI that is not due stays as it is."""
        time = self.settings.time
        csi = self.setup.csi
        newest, kinds = self.timeline.next_block(self._newest, self.setup.number + 1)
        self._newest = newest
        if "statistics" in kinds:
            self.clusters = self.clusters.with_strengths(newest.gains * newest.network.link_entries)

        due = csi.blocks_held + 1 >= time.share_every or not shared_csi or "statistics" in kinds
        if "channel" in kinds and not due:
            # With a speed, the true channel is a function of the time since the old pilots, and
            # this block is rated further along it. Without one, it is the newest draw.
            channel = self._in_use.channel if time.reports_age else newest.channel
            self._in_use = replace(self._in_use, channel=channel, s=newest.s)
            return _Change(frozenset({"data"}), held=True, blocks_held=csi.blocks_held + 1)
        self._in_use = newest
        if "channel" in kinds:
            return _Change(kinds)
        return self._a_block_later(kinds)

    def _a_block_later(self, kinds: frozenset[Traffic]) -> _Change:
        """Return the change to a block in which stations measure nothing."""
        csi = self.setup.csi
        return _Change(kinds, self.setup.csi_held, csi.blocks_held + 1, csi.local_blocks_held + 1)

    def _at_the_same_ages(self, kinds: frozenset[Traffic], held: bool) -> _Change:
        """Return a change after which the CSI is as old as in the present block."""
        csi = self.setup.csi
        return _Change(kinds, held, csi.blocks_held, csi.local_blocks_held)

    def _with_given(self, step: Give) -> BlockSetup:
        """Return the setup with a user's symbols, CSI or statistics.

        They begin a new block, or become part of the present one if that has had no round yet.
        """
        setup = self.setup
        time = self.settings.time
        kinds = self.kinds_changed_by(step.kind)
        in_present_block = not step.had_rounds and (step.join or time.continuous)
        number = setup.number if in_present_block else setup.number + 1

        if not step.had_rounds:  # the stations have not acted on their last inputs yet
            change = self._at_the_same_ages(setup.changed, setup.csi_held)
        elif time.continuous and number < time.blocks:
            change = self._advance(step.shared_csi)
        else:
            change = self._a_block_later(frozenset())
        change = change._replace(kinds=change.kinds | kinds)

        if step.kind == "channel":
            self._take_channel(step, number)
            change = _Change(change.kinds, given_csi=True)
        elif step.kind == "data":
            self._put_in_both_scenarios(s=step.arrays[0])
        else:
            receive_covariances, transmit_covariances = step.arrays
            self._put_in_both_scenarios(r=receive_covariances, t=transmit_covariances)

        if not in_present_block or step.kind == "channel":
            return self._next_block(change, number)
        return self._setup(number, setup.plan, change)

    def _take_channel(self, step: Give, number: int) -> None:
        [h] = step.arrays
        scenario = self.timeline.with_channel(self._in_use, h, number)
        self._newest = self._in_use = scenario
        self.clusters = self.clusters.with_strengths(link_strengths(h))
        if scenario.errors is not None:
            note = GIVEN_IS_ESTIMATED if scenario.errors.any() else GIVEN_IS_EXACT
            if note not in self.timeline.notes:
                self.timeline.notes.append(note)

    def _put_in_both_scenarios(self, **arrays: object) -> None:
        self._newest = replace(self._newest, **arrays)  # type: ignore[arg-type]
        self._in_use = replace(self._in_use, **arrays)  # type: ignore[arg-type]

    def _next_block(self, change: _Change, number: int | None = None) -> BlockSetup:
        """Return a block's setup, with new clusters if they are due."""
        if number is None:
            number = self.setup.number + 1
        moved = self.clusters.due(self._newest, number)
        if moved is None:
            return self._setup(number, self.setup.plan, change)
        self.clusters = self.clusters.adopted(number)
        self._newest = self._in_use = replace(moved, s=self._in_use.s)
        if change.held:  # stations that are deployed anew start from the newest CSI
            change = _Change(change.kinds)
        return self._deployed_anew(number, change)

    def _without(self, stations: list[int]) -> BlockSetup:
        self._newest = self._newest.without_stations(stations)
        self._in_use = self._in_use.without_stations(stations)
        self.clusters = self.clusters.without(stations)
        change = self._at_the_same_ages(ALL_TRAFFIC, held=False)
        return self._deployed_anew(self.setup.number, change)

    def _deployed_anew(self, number: int, change: _Change) -> BlockSetup:
        """Return the setup for other clusters or stations, which start with nothing."""
        old = self.setup.plan
        alive = [station for station in old.stations if station not in self.clusters.dead]
        premises = old.conditions._replace(stations=alive)
        plan = make_plan(self.settings.method, self._in_use, premises).with_findings_of(old)

        graph = self.cabling.graph
        if graph.mesh:
            pairs = with_new_pairs(graph.ends, plan.topology.pairs, graph.stations)
            if len(pairs) > len(graph.ends):
                wider = CableGraph(graph.stations, [], pairs, mesh=True)
                self.cabling = make_cabling(wider, self.cabling.options, self.cabling.seed)
        if not self.settings.time.predicts:  # a predictor keeps the horizon that it was made for
            expectation = find_expectation(
                plan, self._in_use, self.cabling, self.timing, self.settings
            )
            plan = replace(plan, expectation=expectation)
        return self._setup(number, plan, change._replace(kinds=ALL_TRAFFIC, held=False))

    def _setup(self, number: int, plan: Plan, change: _Change) -> BlockSetup:
        csi = CsiUse(change.blocks_held, change.local_blocks_held, 0, 0)
        if "channel" in change.kinds:
            csi = csi._replace(blocks_for_csi=self._blocks_for_csi(number, change))
        if "statistics" in change.kinds:
            csi = csi._replace(blocks_for_statistics=self._blocks_for_statistics(number))
        scenario = self.timing.prepare(self._in_use, plan.expectation, csi)
        return BlockSetup(number, plan, scenario, change.kinds, change.held, csi)

    def _blocks_for_csi(self, number: int, change: _Change) -> int | None:
        """Return the blocks until CSI is shared again, or None if that outlasts the run."""
        time = self.settings.time
        if time.stands_for_longer:  # a run of one block, whose figures are a long run's
            # Users who give CSI move the channel themselves, whatever the options say.
            return 1 if change.given_csi and time.static else None
        end = max(time.blocks, number + 1)
        if not time.static:
            end = min(end, number + max(time.share_every - change.blocks_held, 1))
        return self._next_fresh_start(number, end) - number

    def _blocks_for_statistics(self, number: int) -> int | None:
        """Return the blocks until statistics are sent again, or None if they outlast the run."""
        time = self.settings.time
        end = max(time.blocks, number + 1)
        renewal = self._next_fresh_start(number, end)
        never_renewed = number == 0 and renewal == end
        expire_first = renewal - number > math.ceil(time.statistics_blocks)
        return None if never_renewed or expire_first else renewal - number

    def _next_fresh_start(self, number: int, end: int) -> int:
        """Return the next block with new statistics or new clusters, or else `end`."""
        time = self.settings.time
        if time.tau:  # statistics are drawn anew every tau blocks
            end = min(end, (number // time.tau + 1) * time.tau)
        if time.recluster:
            first_check = (number // time.recluster + 1) * time.recluster
            for block in range(first_check, end, time.recluster):
                if self.clusters.due(self._newest, block):
                    return block
        return end
