"""The stations' code once more, in this process, with their codec, losses and hand-overs.

Nothing that it sends is counted.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from bsnode.algorithms.base import Traffic
from bsnode.algorithms.linalg import Array
from bsnode.backhaul.port import Port
from bsnode.exchange.hop import Hops
from bsnode.exchange.roster import rosters
from bsnode.rounds.group import Group
from bsnode.wire.control import Emulation
from orchestrator.planning.plan import Plan, transmitted
from orchestrator.record.messages import SentHop
from orchestrator.world.network import Scenario

REMEMBERED_BYTES, REMEMBERED_LAPS = 128 << 20, 256  # of earlier blocks' inputs
Changes = frozenset[Traffic]
Remake = Callable[["Lap"], Scenario]  # a block's inputs for a re-run


class Course(NamedTuple):
    """How one connected part of the network went."""

    rounds: int
    hand_over: tuple[int, str] | None = None
    ended: bool = True  # with the agreement on power


class Lap:
    """One block as the stations ran it. It leads back to those before, as far as memory allows."""

    def __init__(self, scenario: Scenario, before: Self | None, changed: Changes) -> None:
        self.scenario, self.before, self.changed = replace(scenario), before, changed
        self.courses: dict[int, Course] = {}  # by the root of each tree
        self.emulations: dict[int, Emulation] = {}  # in lossy mode, by their first round
        self.draw: int = 0  # it counts the changes of symbols
        self.live: dict[Hashable, Rerun] = {}  # re-runs that have followed every block so far
        if before:
            self.draw = before.draw + (not np.array_equal(scenario.s, before.scenario.s))
            self.live = before.live
            each = scenario.h.nbytes * (4 if scenario.drift else 2) + scenario.s.nbytes
            self.chain()[-2 - min(REMEMBERED_BYTES // each, REMEMBERED_LAPS) :][0].before = None

    def chain(self) -> list["Lap"]:
        laps: list[Lap] = [self]
        while before := laps[-1].before:
            laps.append(before)
        return laps[::-1]

    def again(self, plan: Plan, inputs: Remake, whole: bool, key: Hashable) -> Iterator["Rerun"]:
        """After each round of this block, alone or after the `whole` run before it. Under a `key`,
        a whole re-run is kept for the next block."""
        laps = self.chain() if whole else [self]
        rerun = self.live.pop(key, None) if whole else None
        if rerun and rerun.lap in laps[:-1]:
            laps = laps[laps.index(rerun.lap) + 1 :]
        else:
            rerun = Rerun(plan, inputs(laps[0]))
        for lap in laps:
            yield from (rerun for _ in rerun.play(lap, inputs(lap)) if lap is self)
        if whole and key:
            self.live[key] = rerun


class Rerun:
    def __init__(self, plan: Plan, scenario: Scenario) -> None:
        self.plan, self.scenario = plan, scenario
        self.lap: Lap | None = None
        self._emulation: Emulation | None = None
        run = plan.deployment(scenario, plan.stations, {})
        run.method = run.method.model_copy(update={"tol": 0, "real_time": False})
        self.parts = [(Group(r, run), Port(r, run.method)) for r in rosters(run) if len(r.owner)]

    def play(self, lap: Lap, scenario: Scenario) -> Iterator[None]:
        """A block's rounds, on this scenario in place of its own."""
        symbols = lap.scenario.s.shape[2]
        inputs = self.lap and self.plan.inputs(scenario, self.plan.stations, lap.changed)
        for group, port in self.parts:
            if inputs:
                group.renew(inputs)
                port.restart_clock()
            group.judge.can_hand_over = False  # it follows the run's, not its own
            if group.method.codec.startswith("delta"):
                group.router.symbols_per_block = symbols
        self.lap, self.scenario = lap, scenario
        for number in range(1, 1 + max((c.rounds for c in lap.courses.values()), default=0)):
            if (emulation := lap.emulations.get(number, self._emulation)) is not self._emulation:
                self._emulate(emulation, scenario.s.shape[2] / symbols)
            for group, port in self.parts:
                rounds, hand_over, ended = lap.courses[group.roster.root]
                if number <= rounds:
                    port.at_once(group.iterate())
                if hand_over and hand_over[0] == number:
                    group.change_method(warm=hand_over[1] == "stalled")
                if ended and number == rounds:
                    port.at_once(group.agree())
            yield

    def messages(self, step: int, whole_round: bool) -> list[SentHop]:
        """From this step on: of a round and the agreement on power, or of the agreement alone."""
        hops = []
        for group, port in self.parts:
            port.inbox = port.inbox.at(step)
            for steps in (group.iterate, group.agree)[not whole_round :]:
                hops += _recorded(group, port, steps())
        return hops

    def whole_block(self) -> Iterator[list[SentHop]]:
        """Each round's messages, until the stations stop by their own rule."""
        for group, port in self.parts:
            group.judge.tol, port.inbox = self.plan.spec.tol, port.inbox.at(1)
        while going := [(group, port) for group, port in self.parts if not group.outcome]:
            yield [hop for group, port in going for hop in _recorded(group, port, group.round())]

    def output(self) -> Array:
        """The weights [B, E, M, N] of a scheme that yields them, and else x [B, N, S]."""
        network, s = self.scenario.network, transmitted(self.scenario, self.plan.rows)
        shape = len(s), network.station_starts[-1], s.shape[2]
        found = np.zeros(shape if self.plan.dense else self.scenario.h.shape, complex)
        for group, _ in self.parts:
            roster, own = group.roster, group.output.transmission()
            if own.weights is None:
                found[:, network.rows_of(roster.number)] = own.x
            else:
                links = network.links_of(roster.user_number, roster.number[roster.owner])
                found[:, links, : own.weights.shape[2], : own.weights.shape[3]] = own.weights
        return found

    def _emulate(self, emulation: Emulation | None, stretch: float) -> None:
        """Messages that are `stretch` times longer take as long as the run's."""
        self._emulation = emulation
        if given := emulation and emulation.impairments:
            given = given.model_copy(update={"rate_mbps": given.rate_mbps * stretch})
        for _, port in self.parts:
            port.emulate(Emulation(seed=self.plan.spec.seed, impairments=given))


@np.errstate(all="ignore")
def _recorded(group: Group, port: Port, steps: Hops[Any]) -> list[SentHop]:
    port.recorded = []
    port.at_once(steps)
    return [
        SentHop(number, sent.hop.chained, agreeing, sent.pattern(group.roster))
        for number, agreeing, sent in port.recorded
    ]
