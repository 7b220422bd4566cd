"""When a block's stations could transmit, had they stopped after each round."""

from typing import NamedTuple

import numpy as np

from bsnode.wire.messages import step_bytes
from orchestrator.carrier.loads import busiest_mbps
from orchestrator.carrier.replay import Replay
from orchestrator.carrier.trace import SentHop
from orchestrator.planning.plan import Plan
from orchestrator.results.schema import Round
from orchestrator.scenario.network import Scenario
from orchestrator.scoring.rerun import Rerun

LONGEST_AGREEMENT = 8  # steps


class Ready(NamedTuple):
    """When the stations could transmit after a round, once they have agreed on their power."""

    seconds: float
    age: float  # of the CSI: statistics are exchanged beforehand
    message_bytes: int
    busiest_mbps: float | None


def wants_every_round(plan: Plan) -> bool:
    spec = plan.spec
    ages = bool(spec.speed_kmh) and (plan.takes_time or bool(spec.age_ms))
    unasked = ages and spec.rates == "last" and spec.trace and plan.contract.iterative
    return spec.rates == "rounds" or unasked


def needs_replay(plan: Plan) -> bool:
    spec = plan.spec
    return bool(plan.shared or spec.deadline_ms or spec.speed_kmh or spec.rates == "rounds")


def foresee_age(plan: Plan, scenario: Scenario) -> Plan:
    """A scheme that needs fresh CSI is told how old its messages will be, from a trial."""
    if plan.spec.age_ms is not None or not (plan.spec.speed_kmh and plan.takes_time):
        return plan.at((plan.spec.age_ms or 0) / 1e3)
    replay = Replay(plan.cabling, plan.spec.multicast, plan.centre)
    play_round(replay, Rerun(plan, scenario).messages(1, whole_round=True))
    return plan.at(replay.seconds)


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
        replayed = needs_replay(plan)
        self.replay = Replay(plan.cabling, plan.spec.multicast, plan.centre) if replayed else None
        self.ready: list[Ready] = []
        self._each = plan.contract.iterative and (wants_every_round(plan) or plan.spec.deadline_ms)
        self._seconds = self._set_up = 0.0
        self._bytes = self._per_block = 0
        self._agreements: dict[tuple[int, ...], list[SentHop]] = {}
        self._rerun: Rerun | None = None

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
                if self._each and hops and not any(hop.agreeing for hop in hops):
                    agreement = self._agreement(max(hop.step for hop in hops) + 1)
                    (then := replay.fork()).play(agreement)
                    extra = then.seconds - replay.seconds
                    size = sum(int(hop.messages[:, 3:].sum()) for hop in agreement)
                load = busiest_mbps(plan.spec, self.scenario.s.shape, then.carried)
            self._seconds += row["modelled_seconds"]
            seconds = self._seconds + extra
            given = plan.spec.age_ms
            age = max(seconds - self._set_up, 0.0) if given is None else given / 1e3
            self.ready.append(Ready(seconds, age * (self._per_block > 0), self._bytes + size, load))

    def _agreement(self, step: int) -> list[SentHop]:
        """The power rule's own messages, had it begun at this step."""
        key = tuple(step_bytes(step + i) for i in range(LONGEST_AGREEMENT))  # sizes hang on these
        if key not in self._agreements:
            self._rerun = self._rerun or Rerun(self.plan, self.scenario)
            self._agreements[key] = self._rerun.messages(step, whole_round=False)
        return self._agreements[key]
