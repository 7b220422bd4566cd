"""Which rounds of a block get a rate, from what, and at which age of the CSI."""

from collections import defaultdict
from typing import Any, cast

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.power import RULES
from orchestrator.planning.plan import Plan
from orchestrator.results.schema import BestRound, BlockSummary, Deadline, Rate, Round
from orchestrator.scenario.network import Scenario
from orchestrator.scoring.probing import Probing
from orchestrator.scoring.rates import Rates
from orchestrator.scoring.rerun import Lap
from orchestrator.scoring.timing import Timing, wants_every_round

FORESEEN = 0.01  # the share by which an age may differ from the one that stations expected
UNFORESEEN = "CSI was {1:.3g} ms old, not {0:.3g} as foreseen, and this is a design for that age"
KEPT_BYTES = 32 << 20  # of the rounds' x; beyond, rounds 1, 2, 4 and so on check a re-run


class Rating:
    def __init__(self, plan: Plan, scenario: Scenario, timing: Timing, lap: Lap) -> None:
        self.plan, self.timing, self.lap = plan, timing, lap
        self.rates, self.every_round = Rates(plan, scenario), wants_every_round(plan)
        self._rated: dict[int, Rate | None] = defaultdict(lambda: None)  # by the count of rounds
        self._real: dict[int, Array] = {}  # what the stations gave

    @property
    def in_time(self) -> int:
        """The last round after which the stations could transmit by the deadline, or 0."""
        limit = (self.plan.spec.deadline_ms or np.inf) / 1e3 + 1e-12
        return max((n for n, r in enumerate(self.timing.ready, 1) if r.seconds <= limit), default=0)

    @np.errstate(all="ignore")
    def see(self, first: int, xs: Array) -> None:
        """New rounds, from this one on."""
        in_time = self.in_time if self.plan.spec.deadline_ms else 0
        for count, x in enumerate(xs, first):
            if not (self.every_round or count == in_time):
                continue
            if self.plan.rows:
                self._rated[count] = self.rates.of_precoder(x, self._age(count), agreed=False)
            elif count * x.nbytes < KEPT_BYTES or count.bit_count() == 1 or count == in_time:
                self._real[count] = x.copy()

    @np.errstate(all="ignore")
    def finish(self, block: BlockSummary, rows: list[Round], x: Array, scale: Array | None) -> None:
        """`x` is the last round's, or the weights."""
        plan, rates, rated, last = self.plan, self.rates, self._rated, len(rows)
        age, in_time, self._real[last] = self._age(last), self.in_time, x
        if plan.contract.output != "symbols":
            rated[last] = rates.of_precoder(x, age)
        elif plan.contract.target and (rate := rates.if_arrived(x, scale, age)):
            rated[last] = rate
        every = range(1, last + 1) if self.every_round else ()
        wanted = {last, in_time or last, *every} - set(rated)
        if wanted and rates.scenario.noise is not None:
            # The last of them must be checked, by its own x or by a later one.
            real = {n: self._real[n] for n in wanted & set(self._real)}
            real = real if max(wanted) in real else self._real
            ages = {n: self._age(n) for n in {*wanted, *real}}
            rated |= Probing(plan, self.lap, real).rated(rates, ages)
        if "fresh" in plan.contract.needs and age and (rate := rated[last]) and "ageing" in rate:
            rated[last] = self._with_fresh_csi(rate, age)
        for count, row in zip(every, rows, strict=False):
            if rate := rated[count]:
                row["sum_rate"], row["p5_rate"] = rate["sum"], rate["p5"]
        block["rate"] = rated[last]
        rule = RULES["stream"] if plan.spec.unit_norm else plan.rule
        block["reference_rate"] = Rates(plan, rates.scenario, rule).of_exact_rzf(age)
        if ms := plan.spec.deadline_ms:
            block["deadline"] = self._deadline(ms, rows, in_time)
        if self.every_round and plan.spec.speed_kmh and plan.contract.iterative:
            block["best_round"] = self._best(rows[:in_time])

    def under(self, plan: Plan, age: float) -> Rate | None:
        """The last round's rate, had the stations followed another plan."""
        last = max(self._real)
        probing = Probing(self.plan, self.lap, {last: self._real[last]})
        return probing.rated(Rates(plan, self.rates.scenario), {last: age}).get(last)

    def _age(self, count: int) -> float:
        # Fresh CSI alone is as good at one moment as at another.
        return self.timing.ready[count - 1].age or self.plan.shared_age

    def _with_fresh_csi(self, rate: Rate, age: float) -> Rate:
        """Such a scheme is designed for an age, so each other age is a design of its own."""
        plan = self.plan
        if abs(age - plan.shared_age) > FORESEEN * age and (told := self.under(plan.at(age), age)):
            rate, told["estimate"] = told, UNFORESEEN.format(1e3 * plan.shared_age, 1e3 * age)
        if fresh := self.under(plan.at(0.0), 0.0):
            rate["ageing"]["fresh_sum"], rate["ageing"]["fresh_p5"] = fresh["sum"], fresh["p5"]
        return rate

    def _deadline(self, ms: float, rows: list[Round], count: int) -> Deadline:
        row: Any = rows[count - 1] if count else {}
        size = self.timing.ready[count - 1].message_bytes if count else 0
        facts = {name: row.get(name) for name in ("round", "error", "throughput")}
        return cast(Deadline, facts | {"ms": ms, "rate": self._rated[count], "message_bytes": size})

    def _best(self, rows: list[Round]) -> BestRound | None:
        i = max(range(len(rows)), key=lambda i: rows[i].get("sum_rate") or 0, default=-1)
        if not (rate := self._rated[i + 1]):
            return None
        number, (seconds, _, size, _) = rows[i]["round"], self.timing.ready[i]
        return BestRound(round=number, modelled_ms=1e3 * seconds, message_bytes=size, rate=rate)
