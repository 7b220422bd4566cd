"""A block's rounds once more, in this process and on other symbols, to learn their linear map.

In symbol mode no station ever holds that map. The shadow runs the stations' own code, with their
codec, losses and hand-overs, and nothing that it sends is counted.
"""

import contextlib
import dataclasses
from collections.abc import Coroutine, Iterator
from typing import Any, NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.backhaul.port import Port
from bsnode.backhaul.recording import Recorded
from bsnode.exchange.hop import Arrivals
from bsnode.exchange.roster import Roster, rosters
from bsnode.rounds.group import Group
from bsnode.wire.control import Deployment, Emulation
from orchestrator.planning.plan import Plan
from orchestrator.scenario.network import Scenario
from orchestrator.scoring.trace import SentHop


class Course(NamedTuple):
    """How one connected part of the network went."""

    rounds: int
    hand_over: tuple[int, str] | None


class _Part:
    def __init__(self, roster: Roster, run: Deployment, course: Course, symbols: int) -> None:
        self.group, self.course, self.port = Group(roster, run), course, None
        self.group.judge.can_hand_over = False  # it follows the run's, not its own
        if self.group.contract.iterative:
            self.group.router.symbols_per_block = symbols
        if run.method.lossy_ms:
            self.port = Port(roster, run.method)
            self.port.emulate(run.emulation)

    @np.errstate(all="ignore")
    def advance(self) -> None:
        group, (rounds, hand_over) = self.group, self.course
        if group.rounds >= rounds:
            return
        if hand_over and hand_over[0] == group.rounds:
            group.change_method(warm=hand_over[1] == "stalled")
        hops = group.round()
        with contextlib.suppress(StopIteration):
            hop = next(hops)
            while True:
                hop = hops.send(_at_once(self.port.exchange(hop)) if self.port else Arrivals({}))


def _at_once(exchange: Coroutine[Any, Any, Arrivals]) -> Arrivals:
    """A port with no socket and no real time never waits, so it needs no event loop."""
    try:
        exchange.send(None)
    except StopIteration as end:
        arrivals: Arrivals = end.value
        return arrivals
    raise AssertionError("a shadow's port waited")


def shadow(
    plan: Plan, scenario: Scenario, stations: list[int], courses: dict[int, Course], s: Array
) -> Iterator[Array]:
    """Each round's x [B, N, P] for the symbols s [M, P]. `courses` has one for each tree's root."""
    network, symbols = scenario.network, scenario.s.shape[2]
    scenario = dataclasses.replace(
        scenario, s=np.broadcast_to(plan.symbol_unit * s, (len(scenario.h), *s.shape))
    )
    run = plan.deployment(scenario, stations, {})
    rounds = max(course.rounds for course in courses.values())
    run.method = run.method.model_copy(update={"tol": 0, "rounds": rounds + 1, "real_time": False})
    if emulated := run.emulation.impairments:  # so that longer messages take as long as the run's
        emulated.rate_mbps = emulated.rate_mbps * s.shape[1] / symbols
    parts = [
        (
            network.rows_of(r.number),
            _Part(r, run, courses[plan.topology.trees.root[r.number[0]]], symbols),
        )
        for r in rosters(run)
        if len(r.owner)
    ]
    x = np.zeros((len(scenario.h), network.station_starts[-1], s.shape[1]), complex)
    for _ in range(rounds):
        for rows, part in parts:
            part.advance()
            x[:, rows] = part.group.output.transmission().x / plan.symbol_unit
        yield x


def shadow_weights(
    plan: Plan, scenario: Scenario, stations: list[int]
) -> tuple[Array, list[SentHop]]:
    """Of a scheme whose columns keep to the clusters: [B, E, M, N], and its messages."""
    run, weights, hops = plan.deployment(scenario, stations, {}), np.zeros_like(scenario.h), []
    run.method, run.emulation = run.method.model_copy(update={"real_time": False}), Emulation()
    for roster in rosters(run):
        part, recorded = _Part(roster, run, Course(1, None), 1), list[Recorded]()
        part.port = Port(roster, run.method)
        part.port.recorded = recorded
        part.advance()
        hops += [
            SentHop(step, c.hop.chained, agreeing, c.pattern(roster))
            for step, agreeing, c in recorded
        ]
        if (own := part.group.output.transmission().weights) is not None:
            links = scenario.network.links_of(roster.user_number, roster.number[roster.owner])
            weights[:, links, : own.shape[2], : own.shape[3]] = own
    return weights, hops
