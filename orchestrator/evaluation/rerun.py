"""The stations' code once more, in this process. It is the one part of an evaluation that runs it.

Theory of operation
-------------------
A run's record cannot hold all that a rate needs. In symbol mode, where stations find x for given
symbols, no station has the map from symbols to x. And nobody has the messages by which stations
would have agreed on their power after an earlier round. So the scheme is run again. Four classes
share that work:

- A `RerunScript` says how one block went: its inputs, its number of rounds, any hand-over to the
  scheme's second method, and in lossy mode the cables that decided which messages were late.
- A `Rerun` builds the same groups of stations as the daemons had, and makes them follow scripts.
  It may give them other inputs than the real ones, such as probe symbols.
- A `BlockRerun` checks that on the real inputs this gives the stations' own output. It first tries
  the block alone, since most schemes keep nothing from block to block. If that fails, it starts
  from the run's first block.
- A `RerunHistory` has the earlier blocks' scripts for that. It also keeps the stations that have
  followed them, so that the next block need not start from the first again.

A scheme may raise an exception here although it ran on the daemons. That is kept in
`BlockRerun.failure`, for the result to report. Nothing that a re-run sends counts as the run's.

Shapes: B is the batch, E the links and S the symbols. M is a user's antennas and N a station's,
and N_total the antennas of all stations.
"""

from collections import deque
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array, energy
from bsnode.backhaul.port import Port
from bsnode.exchange.hop import Hops
from bsnode.exchange.roster import build_rosters
from bsnode.rounds.failures import describe_failure
from bsnode.rounds.group import Group
from bsnode.rounds.output import GroupOutput
from orchestrator.planning.assignments import deployment_for, emulation_for, inputs_for
from orchestrator.planning.cabling import Cabling
from orchestrator.planning.plan import BlockSetup, Plan, symbols_to_precode
from orchestrator.record.blocks import Activity, PartProgress, RoundRecord
from orchestrator.record.messages import SentHop
from orchestrator.record.work import GroupWork
from orchestrator.world.scenario import Scenario

SAME_OUTPUT_TOLERANCE = 1e-7  # the relative difference up to which a re-run repeats the run
MAX_HISTORY_BYTES = 128 << 20  # of earlier blocks' inputs
MAX_HISTORY_BLOCKS = 256


@dataclass(frozen=True, eq=False)
class RerunScript:
    """What a re-run follows in one block."""

    setup: BlockSetup
    progress: dict[int, PartProgress]  # by the root of each connected part of the network
    lossy_rounds: Sequence[RoundRecord] = ()  # only in lossy mode, where the cables decide x
    symbol_draw: int = 0  # how often the symbols have changed before this block


# Returns the scenario on which a block is run again: its own, or one with probes for its symbols.
MakeScenario = Callable[[RerunScript], Scenario]


def real_scenario(script: RerunScript) -> Scenario:
    """Return the inputs that the block really had."""
    return script.setup.scenario


def is_same_output(real: Array, repeated: Array | None) -> bool:
    """Return whether a re-run gave the stations' real output, up to rounding."""
    if repeated is None:
        return False
    return energy(real - repeated) <= SAME_OUTPUT_TOLERANCE**2 * energy(real)


class RerunPart(NamedTuple):
    """The stations of one connected part of the network, and the port that carries their hops."""

    group: Group
    port: Port

    def restart_at_step(self, step: int) -> None:
        """Forget any waiting messages, and number the next ones from this step."""
        self.port.inbox = self.port.inbox.empty_at_step(step)

    @np.errstate(all="ignore")
    def record(self, hops: Hops[Any]) -> Activity:
        """Carry out some of the group's hops, and return what it sent and computed."""
        work_meter = self.group.work_meter
        work_meter.next_step = self.port.next_step
        first_step = work_meter.begin_round()
        self.port.recorded = []
        self.port.run_without_waiting(hops)
        sent = [
            SentHop(step, metered.hop.chained, agreeing, metered.pattern(self.group.roster))
            for step, agreeing, metered in self.port.recorded
        ]
        return Activity(sent, [GroupWork(first_step, work_meter.close_round())])


class Rerun:
    """All stations of a plan, with no daemon and no socket."""

    def __init__(self, plan: Plan, scenario: Scenario, first_block: int = 0) -> None:
        """`first_block` is the number of the scenario's block, which decides any random draws."""
        self.plan = plan
        self._first_block = first_block
        self.scenario = scenario
        self.last_script: RerunScript | None = None
        self._emulated_cabling: Cabling | None = None

        deployment = deployment_for(plan, scenario, plan.stations, {}, first_block)
        # A script says when to stop, and no modelled delay is waited for.
        deployment.method = deployment.method.model_copy(update={"tol": 0, "real_time": False})
        self.parts = [
            RerunPart(Group(roster, deployment), Port(roster, deployment.method))
            for roster in build_rosters(deployment)
            if len(roster.link_station)  # stations that serve nobody have nothing to do
        ]

    def play(self, script: RerunScript, scenario: Scenario) -> Iterator[int]:
        """Run a script's block on this scenario, and yield each round's number when it is done."""
        real_symbols = script.setup.scenario.s.shape[2]
        self._begin_block(script, scenario, real_symbols)
        rounds = max((progress.rounds for progress in script.progress.values()), default=0)
        for number in range(1, rounds + 1):
            if script.lossy_rounds:
                stretch = scenario.s.shape[2] / real_symbols
                self._emulate(script.lossy_rounds[number - 1].cabling, stretch)
            for group, port in self.parts:
                progress = script.progress[group.roster.root]
                if number <= progress.rounds:
                    port.run_without_waiting(group.iterate())
                if progress.hand_over:
                    hand_over_round, cause = progress.hand_over
                    if number == hand_over_round:
                        group.change_method(warm=cause == "stalled")
                if progress.ended and number == progress.rounds:
                    port.run_without_waiting(group.agree_on_power())
                    group.outcome = "solved"  # so that a later block can hold on to its output
            yield number

    def play_rounds(self, count: int) -> None:
        """Run so many rounds of a first block, and then the agreement on power."""
        roots = self.plan.topology.trees.root.tolist()
        progress = dict.fromkeys(roots, PartProgress(count))
        script = RerunScript(BlockSetup(self._first_block, self.plan, self.scenario), progress)
        for _ in self.play(script, self.scenario):
            pass

    def first_round(self) -> Activity:
        """Run a first round and the agreement on power, and return their messages and work."""
        activities = []
        for part in self.parts:
            part.restart_at_step(1)
            activities.append(part.record(part.group.iterate()))
            activities.append(part.record(part.group.agree_on_power()))
        return Activity.joined(activities)

    def whole_block(self) -> Iterator[Activity]:
        """Run a first block until the stations stop by themselves, and yield each round."""
        for part in self.parts:
            part.group.stopping_rule.tol = self.plan.method.tol
            part.restart_at_step(1)
        running = self.parts
        while running:
            yield Activity.joined(part.record(part.group.round()) for part in running)
            running = [part for part in running if not part.group.outcome]

    def agreement(self, step: int, precoder: Array | None) -> Activity:
        """Let the stations agree on power from this step on, and return their messages and work.

        They agree for `precoder` [B, N_total, streams]. With None they use what output they have,
        which will do where the messages' sizes are the same for any output.
        """
        activities = []
        for part in self.parts:
            group = part.group
            group_rows = None
            if precoder is not None:
                group_rows = precoder[:, self._antenna_rows(group)]
            part.restart_at_step(step)
            group.output = GroupOutput(group.cohorts)  # it forgets any earlier agreement
            for algorithm in group.cohorts.algorithms:
                algorithm.site.charges.clear()  # of its `begin`, which is no part of an agreement
            activities.append(part.record(group.agree_on_power(group_rows)))
        return Activity.joined(activities)

    def with_agreed_powers(self, precoder: Array) -> Array:
        """Return a precoder [B, N_total, streams] with its columns scaled as stations would."""
        self.agreement(step=1, precoder=precoder)
        scaled = precoder.copy()
        for group, _ in self.parts:
            column_scales = group.output.column_scales
            if column_scales is not None:
                scaled[:, self._antenna_rows(group)] *= column_scales[:, None]
        return scaled

    def output(self) -> Array:
        """Return what all stations would transmit now.

        That is x [B, N_total, S], a precoder [B, N_total, streams], or weights [B, E, M, N].
        """
        network = self.scenario.network
        shape: tuple[int, ...] = self.scenario.h.shape
        if self.plan.dense_columns:
            batch, _, columns = symbols_to_precode(self.scenario, self.plan.precoder_mode).shape
            shape = batch, network.station_starts[-1], columns
        output = np.zeros(shape, complex)
        for group, _ in self.parts:
            x, _, weights, _ = group.output.transmission()
            if weights is None:
                output[:, self._antenna_rows(group)] = x
            else:
                roster = group.roster
                link_stations = roster.station_number[roster.link_station]
                links = network.links_of(roster.user_number, link_stations)
                user_antennas, station_antennas = weights.shape[2:]
                output[:, links, :user_antennas, :station_antennas] = weights
        return output

    def _antenna_rows(self, group: Group) -> Array:
        """Return where a group's antennas are among those of all stations."""
        return self.scenario.network.antenna_rows(group.roster.station_number)

    def _begin_block(self, script: RerunScript, scenario: Scenario, real_symbols: int) -> None:
        """Give the stations a block's inputs, and make them behave as they did in the run."""
        inputs = None
        if self.last_script:  # the first block's inputs came with the deployment
            setup = replace(script.setup, plan=self.plan, scenario=scenario)
            inputs = inputs_for(setup, self.plan.stations)
        for group, port in self.parts:
            if inputs:
                group.renew(inputs)
                port.restart_clock()
            # It follows the run's hand-overs, and decides on none itself.
            group.stopping_rule.can_hand_over = False
            if group.method.codec.startswith("delta"):  # probes are coded in groups of this size
                group.router.symbols_per_block = real_symbols
        self.last_script = script
        self.scenario = scenario

    def _emulate(self, cabling: Cabling, stretch: float) -> None:
        """Emulate these cables, so that messages `stretch` times longer take the same time."""
        if cabling is self._emulated_cabling:
            return
        self._emulated_cabling = cabling
        emulation = emulation_for(self.plan, cabling, self.plan.stations)
        if emulation.impairments:
            emulation.impairments.rate_mbps = emulation.impairments.rate_mbps * stretch
        for _, port in self.parts:
            port.emulate(emulation)


class RerunHistory:
    """The earlier blocks of one deployment, as far as memory allows, for re-runs to go back to."""

    def __init__(self, scripts: Sequence[RerunScript] = (), needed: bool = False) -> None:
        self.scripts = deque(scripts)  # oldest first
        self.needed = needed  # a block alone has failed to give the stations' output
        # Re-runs that have followed every block so far, by the key of `BlockRerun.outputs`.
        self.followers: dict[Hashable, Rerun] = {}

    def add(self, script: RerunScript) -> None:
        """Remember a block that has ended, and forget the oldest if there are too many."""
        scenario = script.setup.scenario
        # A scenario has the channel, its estimate, and perhaps a draw of each for its ageing.
        channel_copies = 4 if scenario.channel.ageing.moves else 2
        block_bytes = channel_copies * scenario.h.nbytes + scenario.s.nbytes
        max_scripts = 1 + min(MAX_HISTORY_BYTES // block_bytes, MAX_HISTORY_BLOCKS)
        self.scripts.append(script)
        while len(self.scripts) > max_scripts:
            self.scripts.popleft()

    def script_for(
        self, setup: BlockSetup, progress: dict[int, PartProgress], rounds: Sequence[RoundRecord]
    ) -> RerunScript:
        """Return the script of the block that comes next.

        It shares `progress` and `rounds` with the block's record, and so grows with that.
        """
        symbol_draw = 0
        if self.scripts:
            previous = self.scripts[-1]
            symbol_draw = previous.symbol_draw
            if not np.array_equal(setup.scenario.s, previous.setup.scenario.s):
                symbol_draw += 1
        lossy_rounds = rounds if setup.plan.method.lossy_ms else ()
        light_setup = replace(setup, scenario=setup.scenario.without_cache())
        return RerunScript(light_setup, progress, lossy_rounds, symbol_draw)


class BlockRerun:
    """Re-runs of one block, alone or after the blocks before it. Rounds are numbered from 1."""

    def __init__(self, script: RerunScript, history: RerunHistory) -> None:
        self.script = script
        self.failure: str | None = None  # the exception that a re-run raised
        self._history = history
        self._earlier_scripts = list(history.scripts)
        self._repeated_outputs: dict[int, Array] | None = None  # the last answer of `repeat`

    @property
    def has_earlier_blocks(self) -> bool:
        """Return whether the stations ran any block before this one."""
        return bool(self._earlier_scripts)

    @property
    def builds_on_earlier_blocks(self) -> bool:
        """Return whether re-runs start from the first block, as far as `repeat` has found."""
        return self._history.needed and self.has_earlier_blocks

    def repeat(
        self, real_outputs: dict[int, Array], more_rounds: Collection[int] = ()
    ) -> dict[int, Array]:
        """Run the block on its real inputs, and return its output in some rounds.

        Those are the rounds of `real_outputs`, which the stations gave, and `more_rounds`. If the
        block alone does not give the real outputs, this and all later re-runs start from the first
        block. The answer may still differ from them, and lacks rounds if the scheme failed.
        """
        wanted = {*real_outputs, *more_rounds}
        if self._repeated_outputs is not None and wanted <= set(self._repeated_outputs):
            return self._repeated_outputs

        repeated = self._outputs_on_real_inputs(wanted)
        is_repeated = all(
            is_same_output(real, repeated.get(number)) for number, real in real_outputs.items()
        )
        if not is_repeated and self.has_earlier_blocks and not self._history.needed:
            self._history.needed = True
            self.failure = None  # the scheme may only have lacked the earlier blocks
            repeated = self._outputs_on_real_inputs(wanted)
        self._repeated_outputs = repeated
        return repeated

    def outputs(
        self, make_scenario: MakeScenario, last: int, key: Hashable
    ) -> Iterator[tuple[int, Array]]:
        """Yield the number and the output of each round, at least up to the `last`.

        If the scheme raises an exception, this sets `failure` and ends early.

        Stations that had to follow the earlier blocks are kept under `key`, unless that is None.
        The next block's call with the same key goes on with them. So the key must stand for one
        kind of input, and they play the block to its end.
        """
        history = self._history
        rerun, earlier_scripts = self._starting_point(key)
        try:
            if rerun is None:
                first_script = earlier_scripts[0] if earlier_scripts else self.script
                first_scenario = make_scenario(first_script)
                rerun = Rerun(self.script.setup.plan, first_scenario, first_script.setup.number)
            for script in earlier_scripts:
                for _ in rerun.play(script, make_scenario(script)):
                    pass
            for number in rerun.play(self.script, make_scenario(self.script)):
                yield number, rerun.output()
                if number == last and not history.needed:
                    return
        except Exception as error:  # a plug-in may raise anything
            self.failure = describe_failure(error)
            return
        if history.needed and key is not None:
            history.followers[key] = rerun

    def alternatives(self, setups: list[BlockSetup]) -> Iterator["BlockRerun"]:
        """Yield re-runs of this block on other inputs. Each goes on from the one before."""
        earlier_scripts = self._earlier_scripts if self._history.needed else []
        history = RerunHistory(earlier_scripts, needed=True)
        for setup in setups:
            script = replace(self.script, setup=setup)
            yield BlockRerun(script, history)
            history.scripts.append(script)

    def _starting_point(self, key: Hashable) -> tuple[Rerun | None, list[RerunScript]]:
        """Return any stations to go on with, and the earlier blocks that are still to be played."""
        if not self._history.needed:
            return None, []
        follower = self._history.followers.pop(key, None)
        if follower and follower.last_script and follower.last_script in self._earlier_scripts:
            played = self._earlier_scripts.index(follower.last_script) + 1
            return follower, self._earlier_scripts[played:]
        return None, self._earlier_scripts

    def _outputs_on_real_inputs(self, wanted: set[int]) -> dict[int, Array]:
        outputs = self.outputs(real_scenario, max(wanted), key="real")
        return {number: output for number, output in outputs if number in wanted}
