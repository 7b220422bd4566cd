"""The stations' code once more, in this process. It is the one step of an evaluation that runs it.

Theory of operation
-------------------
A record cannot hold all that a rate needs. In symbol mode no station has the map from symbols to
x, and nobody has the messages by which stations would have agreed on power after an earlier round.
So a `Rerun` builds the same groups of stations as the daemons had, and steps them as the record
says they went: the same number of rounds, the same hand-overs and the same losses.

A `BlockRerun` checks that on the real inputs this gives the stations' own output. It first tries
the block alone, since most schemes keep nothing from block to block. If that fails, it starts from
the run's first block, and a `RerunHistory` then keeps those stations for the next block.

A scheme may raise an exception here although it ran on the daemons. That is kept in `failure`, for
the result to report. Nothing that a re-run sends is counted.
"""

from collections import deque
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bsnode.algorithms.linalg import Array, energy
from bsnode.backhaul.port import Port
from bsnode.exchange.hop import Hops
from bsnode.exchange.roster import build_rosters
from bsnode.rounds.group import Group
from bsnode.rounds.output import GroupOutput
from orchestrator.planning.assignments import deployment_for, emulation_for, inputs_for
from orchestrator.planning.cabling import Cabling
from orchestrator.planning.plan import BlockSetup, Plan, symbols_to_precode
from orchestrator.record.blocks import PartProgress, RoundRecord
from orchestrator.record.messages import SentHop
from orchestrator.world.scenario import Scenario

SAME = 1e-7  # the relative difference up to which a re-run has the stations' output
MAX_HISTORY_BYTES = 128 << 20  # of earlier blocks' inputs
REMEMBERED_BLOCKS = 256


@dataclass(frozen=True, eq=False)
class RerunScript:
    """What a re-run follows in one block."""

    setup: BlockSetup
    courses: dict[int, PartProgress]  # by the root of each connected part
    lossy_rounds: Sequence[RoundRecord] = ()  # in lossy mode, where the cables decide x
    symbol_draw: int = 0  # how often the symbols have changed before


# The scenario on which a block is run again: its own, or one with probes in place of its symbols.
Remake = Callable[[RerunScript], Scenario]


def own_scenario(script: RerunScript) -> Scenario:
    """Return the block's real inputs."""
    return script.setup.scenario


def is_same(real: Array, again: Array | None) -> bool:
    """Return whether a re-run gave the stations' output, up to rounding."""
    return again is not None and energy(real - again) <= SAME**2 * energy(real)


class Rerun:
    """All stations of a plan, with no daemon and no socket."""

    def __init__(self, plan: Plan, scenario: Scenario) -> None:
        self.plan = plan
        self.scenario = scenario
        self.script: RerunScript | None = None  # the last that it played
        self._cabling: Cabling | None = None
        run = deployment_for(plan, scenario, plan.stations, {})
        run.method = run.method.model_copy(update={"tol": 0, "real_time": False})
        self.parts = [
            (Group(roster, run), Port(roster, run.method))
            for roster in build_rosters(run)
            if len(roster.link_station)
        ]

    def play(self, script: RerunScript, scenario: Scenario) -> Iterator[int]:
        """Run a block on this scenario in place of its own, and yield after each round."""
        real_symbols = script.setup.scenario.s.shape[2]
        self._begin(script, scenario, real_symbols)
        rounds = max((course.rounds for course in script.courses.values()), default=0)
        for number in range(1, rounds + 1):
            if script.lossy_rounds:
                stretch = scenario.s.shape[2] / real_symbols
                self._emulate(script.lossy_rounds[number - 1].cabling, stretch)
            for group, port in self.parts:
                course = script.courses[group.roster.root]
                if number <= course.rounds:
                    port.run_without_waiting(group.iterate())
                if course.hand_over and course.hand_over[0] == number:
                    group.change_method(warm=course.hand_over[1] == "stalled")
                if course.ended and number == course.rounds:
                    port.run_without_waiting(group.agree_on_power())
                    group.outcome = "solved"  # so that a later block can hold on to it
            yield number

    def play_rounds(self, count: int) -> None:
        """Run so many rounds of a first block, and the agreement on power."""
        courses = dict.fromkeys(self.plan.topology.trees.root.tolist(), PartProgress(count))
        script = RerunScript(BlockSetup(0, self.plan, self.scenario), courses)
        for _ in self.play(script, self.scenario):
            pass

    def first_round_messages(self) -> list[SentHop]:
        """Return the messages of a first round and the agreement on power."""
        hops = []
        for group, port in self.parts:
            port.inbox = port.inbox.empty_at_step(1)
            hops += _recorded(group, port, group.iterate())
            hops += _recorded(group, port, group.agree_on_power())
        return hops

    def whole_block_messages(self) -> Iterator[list[SentHop]]:
        """Yield each round's messages, until the stations stop by their own rule."""
        for group, port in self.parts:
            group.stopping_rule.tol = self.plan.method.tol
            port.inbox = port.inbox.empty_at_step(1)
        going = self.parts
        while going:
            yield [hop for group, port in going for hop in _recorded(group, port, group.round())]
            going = [(group, port) for group, port in going if not group.outcome]

    def agreement(self, step: int, rows: Array | None) -> list[SentHop]:
        """Return the messages of agreeing on power from this step on, for a precoder's `rows`.

        Without rows, the messages are those for any output.
        """
        hops = []
        for group, port in self.parts:
            own_rows = None
            if rows is not None:
                own_rows = rows[:, self.scenario.network.antenna_rows(group.roster.station_number)]
            port.inbox = port.inbox.empty_at_step(step)
            group.output = GroupOutput(group.cohorts)
            hops += _recorded(group, port, group.agree_on_power(own_rows))
        return hops

    def with_agreed_powers(self, rows: Array) -> Array:
        """Return a precoder's rows with the column scales on which its stations would agree."""
        self.agreement(step=1, rows=rows)
        scaled = rows.copy()
        for group, _ in self.parts:
            scales = group.output.column_scales
            if scales is not None:
                scaled[:, self.scenario.network.antenna_rows(group.roster.station_number)] *= (
                    scales[:, None]
                )
        return scaled

    def output(self) -> Array:
        """Return the weights [B, E, M, N] of a scheme that yields them, and else x [B, N, S]."""
        network = self.scenario.network
        shape: tuple[int, ...] = self.scenario.h.shape
        if self.plan.dense_columns:
            batch, _, columns = symbols_to_precode(self.scenario, self.plan.precoder_mode).shape
            shape = batch, network.station_starts[-1], columns
        output = np.zeros(shape, complex)
        for group, _ in self.parts:
            roster = group.roster
            x, _, weights, _ = group.output.transmission()
            if weights is None:
                output[:, network.antenna_rows(roster.station_number)] = x
            else:
                links = network.links_of(
                    roster.user_number, roster.station_number[roster.link_station]
                )
                output[:, links, : weights.shape[2], : weights.shape[3]] = weights
        return output

    def _begin(self, script: RerunScript, scenario: Scenario, real_symbols: int) -> None:
        inputs = None
        if self.script:  # the first block's inputs came with the deployment
            setup = replace(script.setup, plan=self.plan, scenario=scenario)
            inputs = inputs_for(setup, self.plan.stations)
        for group, port in self.parts:
            if inputs:
                group.renew(inputs)
                port.restart_clock()
            group.stopping_rule.can_hand_over = (
                False  # it follows the run's hand-overs, not its own
            )
            if group.method.codec.startswith("delta"):
                group.router.symbols_per_block = real_symbols
        self.script = script
        self.scenario = scenario

    def _emulate(self, cabling: Cabling, stretch: float) -> None:
        """Emulate these cables, so that messages `stretch` times longer take the same time."""
        if cabling is self._cabling:
            return
        self._cabling = cabling
        emulation = emulation_for(self.plan, cabling, self.plan.stations)
        if emulation.impairments:
            emulation.impairments.rate_mbps = emulation.impairments.rate_mbps * stretch
        for _, port in self.parts:
            port.emulate(emulation)


class RerunHistory:
    """The earlier blocks of one deployment, as far as memory allows, for re-runs to go back to."""

    def __init__(self, scripts: Sequence[RerunScript] = (), needed: bool = False) -> None:
        self.scripts = deque(scripts)
        self.needed = needed  # a block alone has failed to give the stations' output
        self.followers: dict[Hashable, Rerun] = {}  # re-runs that have followed every block so far

    def add(self, script: RerunScript) -> None:
        """Remember a block that has ended."""
        scenario = script.setup.scenario
        # The channel, its estimate, and perhaps a draw of each for its ageing.
        copies = 4 if scenario.channel.ageing.moves else 2
        block_bytes = copies * scenario.h.nbytes + scenario.s.nbytes
        self.scripts.append(script)
        while len(self.scripts) > 1 + min(MAX_HISTORY_BYTES // block_bytes, REMEMBERED_BLOCKS):
            self.scripts.popleft()

    def script_for(
        self, setup: BlockSetup, courses: dict[int, PartProgress], rounds: Sequence[RoundRecord]
    ) -> RerunScript:
        """Return the script of the block that comes next."""
        symbol_draw = 0
        if self.scripts:
            last = self.scripts[-1]
            same_symbols = np.array_equal(setup.scenario.s, last.setup.scenario.s)
            symbol_draw = last.symbol_draw if same_symbols else last.symbol_draw + 1
        lossy_rounds = rounds if setup.plan.method.lossy_ms else ()
        bare = replace(setup, scenario=setup.scenario.without_cache())
        return RerunScript(bare, courses, lossy_rounds, symbol_draw)


class BlockRerun:
    """Re-runs of one block, alone or after those before it."""

    def __init__(self, script: RerunScript, history: RerunHistory) -> None:
        self.script = script
        self.failure: str | None = None  # the exception that a re-run raised
        self._history = history
        self._earlier = list(history.scripts)
        self._again: dict[int, Array] | None = None

    @property
    def has_earlier_blocks(self) -> bool:
        """Return whether the stations ran any block before this one."""
        return bool(self._earlier)

    @property
    def builds_on_earlier_blocks(self) -> bool:
        """Return whether re-runs start from the first block, as far as `check` has found."""
        return self._history.needed and bool(self._earlier)

    def check(self, real: dict[int, Array], also: Collection[int] = ()) -> dict[int, Array]:
        """Run the block on its real inputs, and return its output in the rounds of `real`.

        It goes back to the first block if it must. The outputs of the rounds `also` come too.
        """
        wanted = {*real, *also}
        if self._again is not None and wanted <= set(self._again):
            return self._again
        again = self._outputs_of(wanted)
        repeats = all(is_same(output, again.get(number)) for number, output in real.items())
        if self._earlier and not (repeats or self._history.needed):
            self._history.needed = True
            self.failure = None  # it may only have lacked the earlier blocks
            again = self._outputs_of(wanted)
        self._again = again
        return again

    def outputs(self, remake: Remake, last: int, key: Hashable) -> Iterator[tuple[int, Array]]:
        """Yield the number and the output of each round, at least up to the `last`.

        Under a `key`, stations that have followed every block are kept for the next one.
        """
        history = self._history
        scripts = [self.script]
        rerun = None
        if history.needed:
            scripts = [*self._earlier, self.script]
            follower = history.followers.pop(key, None)
            if follower and follower.script and follower.script in self._earlier:
                rerun = follower
                scripts = scripts[scripts.index(follower.script) + 1 :]
        try:
            rerun = rerun or Rerun(self.script.setup.plan, remake(scripts[0]))
            for script in scripts[:-1]:
                for _ in rerun.play(script, remake(script)):
                    pass
            for number in rerun.play(self.script, remake(self.script)):
                yield number, rerun.output()
                if number == last and not history.needed:
                    return
        except Exception as error:  # a plug-in may raise anything
            self.failure = f"{type(error).__name__}: {error}"
            return
        if history.needed and key:
            history.followers[key] = rerun

    def alternatives(self, setups: list[BlockSetup]) -> Iterator["BlockRerun"]:
        """Yield re-runs of this block on other inputs. Each goes on from the one before."""
        history = RerunHistory(self._earlier if self._history.needed else (), needed=True)
        for setup in setups:
            script = replace(self.script, setup=setup)
            yield BlockRerun(script, history)
            history.scripts.append(script)

    def _outputs_of(self, wanted: set[int]) -> dict[int, Array]:
        outputs = self.outputs(own_scenario, max(wanted), key="real")
        return {number: output for number, output in outputs if number in wanted}


@np.errstate(all="ignore")
def _recorded(group: Group, port: Port, steps: Hops[Any]) -> list[SentHop]:
    port.recorded = []
    port.run_without_waiting(steps)
    return [
        SentHop(step, charge.hop.chained, agreeing, charge.pattern(group.roster))
        for step, agreeing, charge in port.recorded
    ]
