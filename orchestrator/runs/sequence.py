"""Finds each block's setup in turn: its channel and symbols, the CSI that it uses, and its plan.

Theory of operation
-------------------
A run gets from one coherence block to the next by a *step*, of which there are three:

    Advance   the channel moves on by a block, as the options say
    Give      the user of an open run gives symbols, CSI or statistics
    Lose      stations are lost, and the others begin the same block again

An *open* run is one that its user steps and gives inputs to. Within a block the stations work in
*rounds*, each one iteration of the scheme. A run takes its steps as they happen, and records them.
`retime` takes the recorded ones through this same code, and so gets the same setups.

Stations measure their CSI from pilots in every block that has a new channel, but share it only
every `share_every` blocks. In between, the shared CSI is *held*: the stations work on with it, and
get only new symbols. So there are two scenarios, the `_newest` and the one `_in_use`, whose CSI may
be some blocks old.

A step first updates these two, and notes in a `_Change` which kinds of input are new, and how old
the CSI is. The kinds are "statistics", "channel" and "data" (the symbols, a scenario's `s`). If the
clusters or the stations have changed too, there is a new plan, and the stations start with nothing.
Every step ends in `_make_setup`, which turns the change into a setup. It works out for how many
blocks the new inputs will serve, since the evaluation spreads their cost on the backhaul over them.
"""

import copy
import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

from bsnode.algorithms.base import Traffic
from bsnode.algorithms.linalg import Array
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

GIVEN_CSI_ESTIMATED_NOTE = (
    "CSI that you gave was taken as the true channel. The stations had an estimate of it, as of "
    "the first channel."
)
GIVEN_CSI_EXACT_NOTE = "CSI that you gave came with no estimate, so the stations knew it exactly."


class _Change(NamedTuple):
    """How a block's inputs differ from those that the stations have."""

    kinds: frozenset[Traffic]  # of input that are new
    csi_held: bool = False  # the channel has moved on, but stations keep the CSI that they shared
    blocks_held: int = 0  # since the pilots of the shared CSI
    local_blocks_held: int = 0  # since stations last measured anything
    csi_is_given: bool = False  # by the user of an open run


def lay_cables(plan: Plan, settings: Settings) -> Cabling:
    """Return the cables for a run's first plan, or raise `InputError` if they do not suit it.

    A `BlockSequence` starts with these, and makes them anew when the backhaul or the plan changes.
    """
    graph = plan.conditions.shared_cables
    if graph is None:  # each pair of neighbours has a cable of its own
        graph = CableGraph(len(plan.stations), [], plan.topology.pairs, mesh=True)
    cabling = make_cabling(graph, settings.cables.backhaul, settings.cables.seed)
    _check_lossy_mode(plan, cabling)
    if settings.time.deadline_ms and not (cabling.takes_time or settings.computing.is_limited):
        raise InputError("deadline_ms needs a backhaul that takes time: try --backhaul fibre")
    return cabling


def _check_lossy_mode(plan: Plan, cabling: Cabling) -> None:
    if plan.method.lossy_ms and not cabling.impairments:
        raise InputError("lossy mode needs an emulated backhaul: try --loss 0.1")


class BlockSequence:
    """The setups of a run's blocks, one after the other.

    Attributes:
        setup: The latest block's.
        cabling: The cables that are in place, with their delays and rates.
        timeline: Moves the channel on from block to block.
        reclustering: Chooses new clusters, when they are due.
    """

    def __init__(
        self, settings: Settings, timeline: Timeline, plan: Plan, cabling: Cabling
    ) -> None:
        """Make the first block's setup.

        Stations that design for the age of their CSI must be told what delay to expect. To find
        that, a round is tried here.
        """
        self.timeline = timeline
        self.cabling = cabling
        self.reclustering = Reclustering.at_start(timeline.drop)
        self._settings = settings
        self._timing = csi_timing(settings.time, plan.contract, settings.method.covariances)

        scenario = timeline.first
        expectation = find_expectation(
            plan, scenario, cabling, self._timing, settings, timeline.drop
        )
        if settings.time.predicts:
            scenario = timeline.look_ahead(expectation.look_ahead)
        self._newest = scenario
        self._in_use = scenario
        plan = replace(plan, expectation=expectation)
        self.setup = self._make_setup(0, plan, _Change(ALL_TRAFFIC))

    def copy(self) -> Self:
        """Return a sequence that can try a step, while this one stays as it is."""
        other = copy.copy(self)
        other.timeline = copy.copy(self.timeline)
        other.timeline.notes = list(self.timeline.notes)
        return other

    def take(self, step: BlockStep) -> BlockSetup:
        """Take a step, and return the setup that follows."""
        if isinstance(step, Advance):
            change = self._advance_channel(step.shared_csi)
            self.setup = self._setup_with_due_clusters(self.setup.number + 1, change)
        elif isinstance(step, Lose):
            self.setup = self._setup_without(step.stations)
        else:
            self.setup = self._setup_with_given_inputs(step)
        return self.setup

    def change_backhaul(self, options: BackhaulOptions) -> None:
        """Give the cables other delays and rates from here on."""
        cabling = make_cabling(self.cabling.graph, options, self.cabling.seed)
        _check_lossy_mode(self.setup.plan, cabling)
        self.cabling = cabling

    def check_accepts(self, kind: Traffic) -> None:
        """Raise `StateError` if a user cannot give this kind of input."""
        time = self._settings.time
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
        if kind != "channel":
            return frozenset({kind})
        scenario = self.setup.scenario
        local_csi = scenario.local_csi
        # The errors come with "heard", the CSI of all users that a station hears, served or not.
        uses_errors = scenario.errors is not None and "heard" in self.setup.plan.contract.needs
        uses_ageing = local_csi is not None and 0 < abs(local_csi.correlation) < 1
        if uses_errors or uses_ageing:
            return frozenset({"channel", "statistics"})
        return frozenset({"channel"})

    # The three steps.

    def _advance_channel(self, shares_csi: bool) -> _Change:
        """Move the channel on by a block. If stations share CSI, they hold it until it is due."""
        time = self._settings.time
        newest, kinds = self.timeline.next_block(self._newest, self.setup.number + 1)
        self._newest = newest
        if "statistics" in kinds:
            # A gain is the mean power of one entry of a link's matrix, and a strength that of all.
            strengths = newest.gains * newest.channel.network.link_entries
            self.reclustering = self.reclustering.with_strengths(strengths)

        if "channel" not in kinds:
            self._in_use = newest
            return self._change_without_pilots(kinds)

        blocks_held = self.setup.csi.blocks_held + 1
        sharing_is_due = blocks_held >= time.share_every or "statistics" in kinds
        # Stations that share no CSI have none to wait for, and each uses its own newest.
        if sharing_is_due or not shares_csi:
            self._in_use = newest
            return _Change(kinds)

        # With a speed or a trace, the old channel is a function of the time since its pilots. The
        # evaluation reads it `blocks_held` blocks later (see `CsiTiming.window`), which ages the
        # CSI. With neither, there is no such function, and the true channel is the newest draw.
        true_channel = self._in_use.channel if time.reports_age else newest.channel
        self._in_use = replace(self._in_use, channel=true_channel, s=newest.s)
        return _Change(frozenset({"data"}), csi_held=True, blocks_held=blocks_held)

    def _setup_with_given_inputs(self, step: Give) -> BlockSetup:
        """Return the setup with a user's symbols, CSI or statistics.

        They begin a new block, unless they *join* the present one, which keeps its number. That is
        possible only before its first round, and happens if the user asks for it. It always happens
        then on a continuous channel (a trace, or Jakes' waves), where a number fixes a time.
        """
        setup = self.setup
        time = self._settings.time
        given_kinds = self.kinds_changed_by(step.kind)
        joins_present_block = not step.had_rounds and (step.join or time.continuous)
        number = setup.number if joins_present_block else setup.number + 1

        # First find what would change without the given inputs.
        if not step.had_rounds:  # the stations have not acted on their last inputs yet
            change = self._change_at_same_ages(setup.changed, setup.csi_held)
        elif time.continuous and number < time.blocks:  # the channel goes on by itself
            change = self._advance_channel(step.shared_csi)
        else:
            change = self._change_without_pilots(frozenset())
        change = change._replace(kinds=change.kinds | given_kinds)

        if step.kind == "channel":
            [h] = step.arrays
            self._replace_channel(h, number)
            fresh_csi = _Change(change.kinds, csi_is_given=True)
            return self._setup_with_due_clusters(number, fresh_csi)

        if step.kind == "data":
            self._replace_in_both_scenarios(s=step.arrays[0])
        else:
            receive_covariances, transmit_covariances = step.arrays
            self._replace_in_both_scenarios(r=receive_covariances, t=transmit_covariances)
        if joins_present_block:  # whose clusters have been chosen already
            return self._make_setup(number, setup.plan, change)
        return self._setup_with_due_clusters(number, change)

    def _setup_without(self, stations: list[int]) -> BlockSetup:
        """Return the present block's setup again, for the stations that are not among these."""
        self._newest = self._newest.without_stations(stations)
        self._in_use = self._in_use.without_stations(stations)
        self.reclustering = self.reclustering.without_stations(stations)
        change = self._change_at_same_ages(ALL_TRAFFIC, csi_held=False)
        return self._setup_with_new_plan(self.setup.number, change)

    # What a step changes.

    def _change_without_pilots(self, kinds: frozenset[Traffic]) -> _Change:
        """Return the change to a block with no new channel to measure, so all CSI gets older."""
        csi = self.setup.csi
        return _Change(kinds, self.setup.csi_held, csi.blocks_held + 1, csi.local_blocks_held + 1)

    def _change_at_same_ages(self, kinds: frozenset[Traffic], csi_held: bool) -> _Change:
        """Return a change after which the CSI is as old as in the present block."""
        csi = self.setup.csi
        return _Change(kinds, csi_held, csi.blocks_held, csi.local_blocks_held)

    def _replace_channel(self, h: Array, number: int) -> None:
        """Make a user's `h` [batch, links, M, N] the true channel of block `number`."""
        scenario = self.timeline.with_channel(self._in_use, h, number)
        self._newest = scenario
        self._in_use = scenario
        self.reclustering = self.reclustering.with_strengths(link_strengths(h))
        if scenario.errors is not None:
            note = GIVEN_CSI_ESTIMATED_NOTE if scenario.errors.any() else GIVEN_CSI_EXACT_NOTE
            if note not in self.timeline.notes:
                self.timeline.notes.append(note)

    def _replace_in_both_scenarios(self, **arrays: Any) -> None:
        self._newest = replace(self._newest, **arrays)
        self._in_use = replace(self._in_use, **arrays)

    # From a change to a setup.

    def _setup_with_due_clusters(self, number: int, change: _Change) -> BlockSetup:
        """Return a block's setup, with new clusters and a new plan if those are due."""
        reclustered = self.reclustering.reclustered_if_due(self._newest, number)
        if reclustered is None:
            return self._make_setup(number, self.setup.plan, change)
        self.reclustering = self.reclustering.after_reclustering(number)
        self._in_use = replace(reclustered, s=self._in_use.s)
        self._newest = self._in_use
        if change.csi_held:  # stations that are deployed anew start from the newest CSI
            change = _Change(change.kinds)
        return self._setup_with_new_plan(number, change)

    def _setup_with_new_plan(self, number: int, change: _Change) -> BlockSetup:
        """Return the setup for other clusters or stations, which must be given all inputs anew."""
        settings = self._settings
        scenario = self._in_use
        old_plan = self.setup.plan
        lost_stations = self.reclustering.lost_stations
        stations = [station for station in old_plan.stations if station not in lost_stations]
        conditions = old_plan.conditions._replace(stations=stations)
        plan = make_plan(settings.method, scenario, conditions).with_findings_of(old_plan)

        if self.cabling.graph.mesh:
            self._add_mesh_cables(plan.topology.pairs)
        if not settings.time.predicts:  # a predictor keeps the horizon that it was made for
            expectation = find_expectation(plan, scenario, self.cabling, self._timing, settings)
            plan = replace(plan, expectation=expectation)
        return self._make_setup(number, plan, change._replace(kinds=ALL_TRAFFIC, csi_held=False))

    def _add_mesh_cables(self, neighbours: Array) -> None:
        """Give a cable to each pair of `neighbours` [pairs, 2] that has none yet."""
        graph = self.cabling.graph
        pairs = with_new_pairs(graph.ends, neighbours, graph.stations)
        if len(pairs) > len(graph.ends):
            wider_graph = CableGraph(graph.stations, [], pairs, mesh=True)
            self.cabling = make_cabling(wider_graph, self.cabling.options, self.cabling.seed)

    def _make_setup(self, number: int, plan: Plan, change: _Change) -> BlockSetup:
        """Return a block's setup from the scenario in use, with how long its new inputs serve."""
        blocks_for_csi: int | None = 0  # which means that there is no new CSI
        if "channel" in change.kinds:
            blocks_for_csi = self._blocks_for_csi(number, change)
        blocks_for_statistics: int | None = 0
        if "statistics" in change.kinds:
            blocks_for_statistics = self._blocks_for_statistics(number)

        csi = CsiUse(
            change.blocks_held, change.local_blocks_held, blocks_for_csi, blocks_for_statistics
        )
        scenario = self._timing.prepare(self._in_use, plan.expectation, csi)
        return BlockSetup(number, plan, scenario, change.kinds, change.csi_held, csi)

    def _blocks_for_csi(self, number: int, change: _Change) -> int | None:
        """Return the blocks until CSI is shared again, or until the run ends.

        None means, as for statistics, that the CSI serves as long as the options say. That is so
        in a run of one block, whose figures stand for those of a long run.
        """
        time = self._settings.time
        if time.stands_for_longer:
            # By the options, a static channel's CSI serves as long as its statistics. But a user
            # who gives CSI does change the channel, so its cost falls on this block alone.
            if change.csi_is_given and time.static:
                return 1
            return None
        end = self._end_of_run(number)
        if not time.static:
            blocks_until_due = max(time.share_every - change.blocks_held, 1)
            end = min(end, number + blocks_until_due)
        return self._next_fresh_start(number, end) - number

    def _blocks_for_statistics(self, number: int) -> int | None:
        """Return the blocks until statistics are sent again.

        None means that they serve as long as the options say. That is so if the run never renews
        its first statistics, or if it renews them later than the options would.
        """
        end = self._end_of_run(number)
        renewal = self._next_fresh_start(number, end)
        if number == 0 and renewal == end:
            return None
        blocks = renewal - number
        if blocks > math.ceil(self._settings.time.statistics_blocks):
            return None
        return blocks

    def _end_of_run(self, number: int) -> int:
        """Return the number after the last block's. A user may have added block `number`."""
        return max(self._settings.time.blocks, number + 1)

    def _next_fresh_start(self, number: int, end: int) -> int:
        """Return the next block with new statistics or new clusters, or else `end`."""
        time = self._settings.time
        if time.tau:  # statistics are drawn anew every tau blocks
            end = min(end, _next_multiple(time.tau, after=number))
        if time.recluster:
            first_chance = _next_multiple(time.recluster, after=number)
            for block in range(first_chance, end, time.recluster):
                if self.reclustering.reclustered_if_due(self._newest, block):
                    return block
        return end


def _next_multiple(period: int, after: int) -> int:
    return (after // period + 1) * period
