"""When a block's stations could transmit, had they stopped after each round."""

from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.wire.messages import step_bytes
from orchestrator.evaluation.clocks import CarrierClock, Clock, Tally
from orchestrator.evaluation.rerun import Rerun
from orchestrator.evaluation.sizes import Scale
from orchestrator.evaluation.using import Use, use_of
from orchestrator.planning.plan import Plan
from orchestrator.record.messages import SentHop
from orchestrator.results.schema import Round
from orchestrator.world.network import Scenario

LONGEST_AGREEMENT = 8  # steps


class Ready(NamedTuple):
    """When the stations could transmit after a round, once they have agreed on their power."""

    seconds: float
    delay: float  # without an exchange of statistics that came first
    use: Use
    message_bytes: int
    busiest_mbps: float | None


def wants_every_round(plan: Plan) -> bool:
    spec = plan.spec
    ages = spec.moves and (plan.takes_time or bool(spec.age_ms))
    unasked = ages and spec.rates == "last" and spec.trace and plan.contract.iterative
    long = spec.blocks > 1 and (spec.is_trace or spec.fading == "jakes")
    return spec.rates == "rounds" or (unasked and not long)


def scale_of(plan: Plan, scenario: Scenario) -> Scale:
    fed = bool(plan.shared) and plan.contract.pattern == "centre"
    return Scale.of(plan.spec, len(scenario.s), scenario.s.shape[2], fed=fed)


def foresee_age(plan: Plan, scenario: Scenario) -> Plan:
    """A scheme that needs fresh CSI is told how old its messages will be, from a trial. Where they
    serve several blocks, it plans for the middle one."""
    spec, age = plan.spec, (plan.spec.age_ms or 0) / 1e3
    if "fresh" not in plan.contract.needs:
        return plan
    if spec.age_ms is None and spec.moves and plan.takes_time:
        clock = _clock(plan, scenario, spec.whole_carrier)
        clock.play(Rerun(plan, scenario).messages(1, whole_round=True), plan.cabling)
        age = clock.seconds - clock.set_up
    return plan.at(age + plan.lag)


def foresee_use(plan: Plan, scenario: Scenario) -> tuple[float, float]:
    """The seconds by which stations predict, from a trial: to the middle of a precoder's use. The
    second figure is for CSI that is fresh when a block begins."""
    spec, lead = plan.spec, plan.spec.whole_carrier * plan.spec.block_ms / 2e3
    if "fresh" in plan.contract.needs:
        return plan.shared_age + lead, lead
    rerun = Rerun(plan, scenario)
    clock, sent = _clock(plan, scenario, spec.whole_carrier), np.zeros(2, bool)
    timed = plan.takes_time and spec.age_ms is None
    for hops in rerun.whole_block() if timed else [rerun.messages(1, whole_round=True)]:
        clock.play(hops, plan.cabling)
        sent |= np.any([hop.messages[:, 4:6].any(0) for hop in hops], 0)
    delay = min(clock.seconds - clock.set_up, (spec.deadline_ms or np.inf) / 1e3)
    use = use_of(spec, delay, (bool(sent[0]), bool(sent.any())), spec.whole_carrier)
    return use.age + use.span / 2, lead


def _clock(plan: Plan, scenario: Scenario, carrier: bool) -> Clock:
    kind = CarrierClock if carrier else Clock
    return kind(plan.cabling, plan.spec.multicast, plan.centre, scale_of(plan, scenario))


class Timing:
    def __init__(self, plan: Plan, scenario: Scenario, before: "Timing | None" = None) -> None:
        self.plan, self.scenario, spec = plan, scenario, plan.spec
        # A block that holds on to shared CSI cannot use it before it has arrived.
        self._arrival: float = 0.0
        if before and scenario.held:
            self._arrival = before.ready[-1].delay if before.ready else before._arrival
        timed = (
            plan.shared
            or spec.deadline_ms
            or (spec.moves and plan.takes_time)
            or wants_every_round(plan)
        )
        self.clock = (
            _clock(plan, scenario, spec.whole_carrier) if timed or spec.whole_carrier else None
        )
        self._tally = None if self.clock else Tally(plan.cabling.graph)
        # Stations emulate a mesh. What loss and jitter add there, they add for a carrier too.
        self._calm = (
            _clock(plan, scenario, False) if spec.whole_carrier and not plan.shared else None
        )
        self.ready: list[Ready] = []
        self.mbps: Array | None = None  # on each direction, of stopping after the latest round
        self._each = plan.contract.iterative and (wants_every_round(plan) or spec.deadline_ms)
        self._seconds = self._emulated = 0.0
        self._bytes, self.sent = 0, (bool(scenario.held),) * 2  # as `use_of` takes it
        self._agreements: dict[tuple[int, ...], list[SentHop]] = {}
        self._rerun: Rerun | None = None

    @property
    def carried(self) -> Array:
        """[directions, columns]."""
        counter = self.clock or self._tally
        assert counter
        return counter.carried

    @property
    def use_on_a_carrier(self) -> Use:
        """Roughly, for a run that is timed by its own messages."""
        delay = self.ready[-1].delay + (self.clock.pipeline if self.clock else 0)
        return use_of(self.plan.spec, delay, self.sent, carrier=True)

    def add(self, rows: list[Round], rounds: list[list[SentHop]]) -> None:
        """On shared cables, and for a carrier, this gives the rows their modelled time."""
        spec, clock = self.plan.spec, self.clock
        for row, hops in zip(rows, rounds, strict=True):
            self._bytes += row["message_bytes"]
            channel, data = (
                row["by_class"][name]["message_bytes"] > 0 for name in ("channel", "data")
            )
            self.sent = self.sent[0] or channel, self.sent[1] or channel or data
            if self._tally:
                self._tally.add(hops)
            extra, size = self._play(clock, row, hops) if clock else (0.0, 0)
            self._seconds += row["modelled_seconds"]
            delay = max(self._seconds + extra - (clock.set_up if clock else 0), self._arrival)
            use = use_of(spec, delay, self.sent, spec.whole_carrier)
            if (held := self.scenario.held) is not None:
                use = Use(use.age + held * spec.block_ms / 1e3, spec.block_ms / 1e3)
            load = None if self.mbps is None else float(self.mbps.max(initial=0))
            self.ready.append(Ready(self._seconds + extra, delay, use, self._bytes + size, load))

    def _play(self, clock: Clock, row: Round, hops: list[SentHop]) -> tuple[float, int]:
        """The answer has the seconds and bytes of an agreement on power that is yet to come."""
        plan, agreement = self.plan, []
        clock.play(hops, plan.cabling)
        if self._calm and plan.by_chance:
            self._calm.play(hops, plan.cabling)
            self._emulated += row["modelled_seconds"]
        if plan.shared or plan.spec.whole_carrier:
            mishaps = max(self._emulated - self._calm.seconds, 0) if self._calm else 0
            row["modelled_seconds"] = clock.seconds + mishaps - self._seconds
        then = clock
        if self._each and hops and not any(hop.agreeing for hop in hops):
            agreement = self._agreement(max(hop.step for hop in hops) + 1)
            (then := clock.fork()).play(agreement, plan.cabling)
        self.mbps = (then.carried @ clock.scale.mbps).clip(0)
        return then.seconds - clock.seconds, sum(int(h.messages[:, 3:6].sum()) for h in agreement)

    def _agreement(self, step: int) -> list[SentHop]:
        """The power rule's own messages, had it begun at this step."""
        key = tuple(step_bytes(step + i) for i in range(LONGEST_AGREEMENT))  # sizes hang on these
        if key not in self._agreements:
            self._rerun = self._rerun or Rerun(self.plan, self.scenario)
            self._agreements[key] = self._rerun.messages(step, whole_round=False)
        return self._agreements[key]
