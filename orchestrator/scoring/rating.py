"""Which rounds of a block get a rate, from what, and at which age of the CSI."""

import numpy as np

from bsnode import algorithms
from bsnode.algorithms.linalg import Array
from bsnode.algorithms.power import RULES
from orchestrator.planning.plan import Plan
from orchestrator.results.schema import BestRound, BlockSummary, Deadline, Rate, Round
from orchestrator.scenario.network import Scenario
from orchestrator.scoring.rates import Rates
from orchestrator.scoring.replay import Replay
from orchestrator.scoring.rerun import Course, shadow_weights
from orchestrator.scoring.timing import Timing, play_round, wants_every_round

FORGOTTEN = 0.01  # a correlation below which shared CSI is not worth sending


class Rating:
    def __init__(self, plan: Plan, scenario: Scenario, timing: Timing, first_block: bool) -> None:
        spec, self.plan, self.timing = plan.spec, plan, timing
        self.rates = Rates(plan, scenario)
        self.every_round = wants_every_round(plan)
        self.courses: dict[int, Course] = {}
        self._rated: dict[int, Rate | None] = {}  # by the count of rounds
        # A shadow starts from nothing, so it cannot follow a block that builds on an earlier one.
        carried = spec.warm_start or spec.lossy_ms or spec.covariances == "previous"
        willing = (
            getattr(algorithms.find(spec.algorithm), "linear", None) is not None
            or not plan.contract.target
        )
        self._followed = willing and (first_block or not carried or not plan.contract.iterative)

    @property
    def in_time(self) -> int:
        """The last round after which the stations could transmit by the deadline, or 0."""
        limit = (self.plan.spec.deadline_ms or np.inf) / 1e3 + 1e-12
        return max((n for n, r in enumerate(self.timing.ready, 1) if r.seconds <= limit), default=0)

    @np.errstate(all="ignore")
    def see(self, first: int, xs: Array, scales: list[Array | None]) -> None:
        """New rounds, from this one on. Some rates are found from a round's own x."""
        in_time = self.in_time if self.plan.spec.deadline_ms else 0
        for count, (x, scale) in enumerate(zip(xs, scales, strict=True), first):
            if self.every_round or count == in_time:
                if self.plan.rows:
                    self._rated[count] = self.rates.of_precoder(x, False, self._age(count))
                elif not self._followed:
                    self._rated[count] = self.rates.of_symbols(x, scale, self._age(count), True)

    def finish(
        self,
        summary: BlockSummary,
        rows: list[Round],
        x: Array,
        scale: Array | None,
        weights: Array | None,
        stations: list[int],
    ) -> None:
        plan, rates, rated, last = self.plan, self.rates, self._rated, len(rows)
        age, in_time = self._age(last), self.in_time
        if weights is not None:
            rated[last] = self._of_weights(weights, age, stations)
        elif plan.rows:
            rated[last] = rates.of_precoder(x, True, age)
        elif plan.contract.target and (rate := rates.of_symbols(x, scale, age, not self._followed)):
            rated[last] = rate
        every = range(1, last + 1) if self.every_round else ()
        if wanted := {last, in_time or last, *every} - set(rated):
            rated |= rates.of_rounds({n: self._age(n) for n in wanted}, stations, self.courses)
        for count, row in zip(every, rows, strict=False):
            if rate := rated[count]:
                row["sum_rate"], row["p5_rate"] = rate["sum"], rate["p5"]
        summary["rate"] = rated[last]
        summary["reference_rate"] = rates.of_exact_rzf(
            RULES["stream"] if plan.spec.unit_norm else plan.rule, age
        )
        if ms := plan.spec.deadline_ms:
            summary["deadline"] = self._deadline(ms, rows, in_time)
        if self.every_round and plan.spec.speed_kmh and plan.contract.iterative:
            summary["best_round"] = self._best(rows[:in_time])

    def _age(self, count: int) -> float:
        return (
            self.plan.shared_age
            if "fresh" in self.plan.contract.needs
            else self.timing.ready[count - 1].age
        )

    def _of_weights(self, weights: Array, age: float, stations: list[int]) -> Rate | None:
        plan = self.plan
        rate = self.rates.of_weights(weights, plan.rule, age)
        if "fresh" in plan.contract.needs and age and rate and "ageing" in rate:
            # Its weights are for the later channel, so those for fresh CSI are others.
            still = shadow_weights(
                Plan(plan.spec, self.rates.scenario, plan), self.rates.scenario, stations
            )[0]
            if fresh := self.rates.of_weights(still, plan.rule, 0.0):
                rate["ageing"]["fresh_sum"], rate["ageing"]["fresh_p5"] = fresh["sum"], fresh["p5"]
        return rate

    def _deadline(self, ms: float, rows: list[Round], count: int) -> Deadline:
        if not count:
            return Deadline(
                ms=ms, round=None, error=None, throughput=None, rate=None, message_bytes=0
            )
        row = rows[count - 1]
        return Deadline(
            ms=ms,
            round=row["round"],
            error=row["error"],
            throughput=row["throughput"],
            rate=self._rated[count],
            message_bytes=self.timing.ready[count - 1].message_bytes,
        )

    def _best(self, rows: list[Round]) -> BestRound | None:
        if not rows:
            return None
        i = int(np.argmax([row.get("sum_rate") or 0 for row in rows]))
        rate, ready = self._rated[i + 1], self.timing.ready[i]
        if not rate:
            return None
        return BestRound(
            round=rows[i]["round"],
            modelled_ms=1e3 * ready.seconds,
            message_bytes=ready.message_bytes,
            rate=rate,
        )


def foresee_age(plan: Plan, scenario: Scenario, stations: list[int]) -> None:
    """`team` must know how old its messages will be. A trial with fresh CSI tells."""
    spec = plan.spec
    if spec.covariances == "statistics":
        plan.shared_rho = 0.0
    elif spec.speed_kmh and scenario.drift:
        if spec.age_ms is not None:
            plan.shared_age = spec.age_ms / 1e3
        elif plan.takes_time:
            replay = Replay(plan.cabling, spec.multicast, None)
            play_round(replay, shadow_weights(plan, scenario, stations)[1])
            plan.shared_age = replay.seconds
        plan.shared_rho = scenario.drift.correlation(plan.shared_age)
        if abs(plan.shared_rho) < FORGOTTEN:
            plan.shared_rho, plan.method.covariances = 0.0, "statistics"
