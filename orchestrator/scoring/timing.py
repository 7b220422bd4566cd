"""When a block's stations could transmit, had they stopped after each round."""

from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.wire import messages
from orchestrator.planning.plan import Plan
from orchestrator.results.schema import Round
from orchestrator.scenario.network import Scenario
from orchestrator.scoring.loads import busiest_mbps
from orchestrator.scoring.replay import Replay
from orchestrator.scoring.trace import SentHop


class Ready(NamedTuple):
    """With the agreement on power that must come first."""

    seconds: float
    age: float  # of the CSI: statistics are exchanged beforehand
    message_bytes: int
    busiest_mbps: float | None


def wants_every_round(plan: Plan) -> bool:
    spec = plan.spec
    ages = bool(spec.speed_kmh) and (plan.takes_time or bool(spec.age_ms))
    return spec.rates == "rounds" or (
        ages and spec.rates == "last" and spec.trace and plan.contract.iterative
    )


def needs_replay(plan: Plan) -> bool:
    return bool(
        plan.shared or plan.spec.deadline_ms or plan.spec.speed_kmh or plan.spec.rates == "rounds"
    )


def play_round(replay: Replay, hops: list[SentHop]) -> float | None:
    """The answer is when the exchange of statistics ended, if the round began with one."""
    others = [hop.step for hop in hops if hop.messages[:, 4:].any()]
    first, set_up = min(others, default=np.inf), None
    if before := [hop for hop in hops if hop.step < first]:
        replay.play(before)
        set_up = replay.seconds
    for agreeing in (False, True):
        replay.play([hop for hop in hops if hop.step >= first and hop.agreeing == agreeing])
    return set_up


class Timing:
    def __init__(self, plan: Plan, scenario: Scenario) -> None:
        self.plan, self.scenario = plan, scenario
        self.replay = (
            Replay(plan.cabling, plan.spec.multicast, plan.centre) if needs_replay(plan) else None
        )
        self.ready: list[Ready] = []
        self._each = wants_every_round(plan) or bool(plan.spec.deadline_ms)
        self._seconds = self._set_up = 0.0
        self._bytes = self._per_block = 0
        self._agreements: dict[tuple[int, ...], list[Array]] = {}

    def add(self, rows: list[Round], rounds: list[list[SentHop]]) -> None:
        """On shared cables, this gives the rows their modelled time."""
        plan, replay = self.plan, self.replay
        for row, hops in zip(rows, rounds, strict=True):
            self._bytes += row["message_bytes"]
            self._per_block += row["message_bytes"] - row["by_class"]["statistics"]["message_bytes"]
            extra, size, load = 0.0, 0, None
            if replay:
                replay.change(plan.cabling)
                before = replay.seconds
                self._set_up = play_round(replay, hops) or self._set_up
                if plan.shared:
                    row["modelled_seconds"] = replay.seconds - before
                then = replay
                if (
                    self._each
                    and plan.contract.iterative
                    and hops
                    and not any(h.agreeing for h in hops)
                ):
                    agreement = self._agreement(max(hop.step for hop in hops) + 1)
                    (then := replay.fork()).play(agreement)
                    extra = then.seconds - replay.seconds
                    size = sum(int(hop.messages[:, 3:].sum()) for hop in agreement)
                load = busiest_mbps(plan.spec, self.scenario.s.shape, then.carried)
            self._seconds += row["modelled_seconds"]
            seconds = self._seconds + extra
            age = (
                max(seconds - self._set_up, 0.0)
                if plan.spec.age_ms is None
                else plan.spec.age_ms / 1e3
            )
            self.ready.append(Ready(seconds, age * (self._per_block > 0), self._bytes + size, load))

    def _agreement(self, step: int) -> list[SentHop]:
        """The sweeps of the tree that `rounds.output` would make."""
        plan, (batch, streams, _) = self.plan, self.scenario.s.shape
        key = tuple(messages.step_bytes(step + i) for i in range(8))
        if key not in self._agreements:
            reals = [1]
            if plan.rows and (plan.rule.name == "stream" or plan.spec.unit_norm):
                reals = [batch * streams, 1]
            elif plan.rule.by_gains:
                reals = [2 * streams, streams, streams, 1]
            children = np.flatnonzero(plan.topology.trees.depth)
            edges, tables = np.column_stack([children, plan.topology.trees.parent[children]]), []
            for count in reals:
                for ends in (edges, edges[:, ::-1]):
                    tables.append(table := np.zeros((len(ends), 6), int))
                    table[:, :2] = ends
                    table[:, 4 if plan.rows else 5] = messages.sizes(
                        step + len(tables) - 1, 0, [np.array([8 * count])]
                    )
            self._agreements[key] = tables
        return [
            SentHop(step + i, True, True, table) for i, table in enumerate(self._agreements[key])
        ]
