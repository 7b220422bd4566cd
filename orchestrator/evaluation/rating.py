"""Which rounds of a block get a rate, from what, and at which age of the CSI."""

import copy
import math
from typing import Any, cast

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.power import RULES
from orchestrator.evaluation.probing import Probing
from orchestrator.evaluation.rates import Map, Rates
from orchestrator.evaluation.rerun import Lap
from orchestrator.evaluation.response import Response
from orchestrator.evaluation.timing import Timing, wants_every_round
from orchestrator.evaluation.using import Use
from orchestrator.planning.plan import Plan
from orchestrator.results.schema import BestRound, BlockSummary, Deadline, Rate, Round
from orchestrator.world.network import Scenario

FORESEEN = 0.05  # the share by which an age may differ from the one that stations expected
UNFORESEEN = "CSI was {1:.3g} ms old, not {0:.3g} as foreseen, and this is a design for that age"
KEPT_BYTES = 32 << 20  # of the rounds' x; beyond, rounds 1, 2, 4 and so on check a re-run


class Rating:
    def __init__(self, plan: Plan, scenario: Scenario, timing: Timing, lap: Lap) -> None:
        self.plan, self.scenario, self.timing, self.lap = plan, scenario, timing, lap
        self._lag = plan.lag * (scenario.held is None)
        self.rates, self.every_round = self._rates(plan), wants_every_round(plan)
        self.rated: dict[int, Rate | None] = {}  # by the count of rounds
        self.draws: dict[int, Array] | None = None  # a study may ask for each draw's rates
        self._last: Map | None = None
        self._arrived = False  # at exact RZF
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
                rates = self.rates.at(self._use(count))
                self._take(count, rates.of_precoder(x, agreed=False) if rates else None)
            elif count * x.nbytes < KEPT_BYTES or count.bit_count() == 1 or count == in_time:
                self._real[count] = x.copy()

    @np.errstate(all="ignore")
    def rate_rounds(self, wanted: set[int], last: int, x: Array, scale: Array | None) -> None:
        """Those `wanted` that have no rate yet. `x` is the `last` round's, or the weights."""
        plan, self._real[last] = self.plan, x
        if self.scenario.noise is None:
            return
        later = self.scenario.later
        self.rated |= {n: None for n in wanted if later and not self.rates.at(self._use(n))}
        if last in wanted and (rates := self.rates.at(self._use(last))):
            if plan.contract.output != "symbols":
                agreed = all(course.ended for course in self.lap.courses.values())
                self._take(last, rates.of_precoder(x, agreed))
            elif plan.contract.target and (found := rates.if_arrived(x, scale)):
                self._take(last, found)
                self._arrived = True
        if missing := wanted - set(self.rated):
            # The last of them must be checked, by its own x or by a later one.
            real = {n: self._real[n] for n in missing & set(self._real)}
            real = real if max(missing) in real else self._real
            uses = {count: self._use(count) for count in missing | set(real)}
            maps = Probing(plan, self.lap, real).maps(plan, self.rates, uses)
            for count in missing & set(maps):
                self._take(count, maps[count])
        if "fresh" in plan.contract.needs and self.rated.get(last) and self._shares:
            self._with_fresh_csi(last)

    @np.errstate(all="ignore")
    def finish(self, block: BlockSummary, rows: list[Round], x: Array, scale: Array | None) -> None:
        plan, last, in_time = self.plan, len(rows), self.in_time
        every = range(1, last + 1) if self.every_round else ()
        self.rate_rounds({last, in_time or last, *every}, last, x, scale)
        for count, row in zip(every, rows, strict=False):
            if rate := self.rated.get(count):
                row["sum_rate"], row["p5_rate"] = rate["sum"], rate["p5"]
        block["rate"] = rate = self.rated.get(last)
        designed = plan.shared_age and not (plan.spec.predict or self.scenario.held)
        if rate and "ageing" in rate and designed and (fresh := self.under(plan.at(0.0))):
            rate["ageing"]["fresh_sum"], rate["ageing"]["fresh_p5"] = fresh["sum"], fresh["p5"]
        elif rate and "ageing" in rate and plan.shared_age:
            rate["ageing"]["fresh_sum"] = rate["ageing"]["fresh_p5"] = None
        if plan.spec.moves:
            block["age_ms"] = 1e3 * self._use(last).age
        exact = Rates(
            plan.spec, self.scenario, RULES["stream"] if plan.spec.unit_norm else plan.rule
        )
        block["reference_rate"] = exact.exact_rate(self.timing.ready[-1].use)
        if ms := plan.spec.deadline_ms:
            block["deadline"] = self._deadline(ms, rows, in_time)
        if self.every_round and plan.spec.moves and plan.contract.iterative:
            block["best_round"] = self._best(rows[:in_time])

    def under(self, plan: Plan, use: Use | None = None) -> Rate | None:
        """The last round's rate, had the stations followed another plan; unless told, at age 0."""
        use = use or Use()
        rates = self._rates(plan).at(use)
        return rates.rate(self._map_under(plan, use), use) if rates else None

    def on_a_carrier(self) -> float | None:
        """Roughly the last round's sum rate, had the run stood for the whole carrier."""
        use = self.timing.use_on_a_carrier
        if "fresh" in self.plan.contract.needs:
            use = Use(self.plan.shared_age, self.plan.spec.block_ms / 1e3)
        if self.scenario.later:
            rate = self.rates.exact_rate(use) if self._arrived else self.under(self.plan, use)
            return rate["sum"] if rate else None
        return self._last and float(self.rates.by_draw(self._last, use).mean(0).sum())

    def _rates(self, plan: Plan) -> Rates:
        return Rates(plan.spec, self.scenario, plan.rule, plan.moment(self.scenario))

    def _map_under(self, plan: Plan, use: Use) -> Map | None:
        last = max(self._real)
        probing = Probing(self.plan, self.lap, {last: self._real[last]})
        return probing.maps(plan, self._rates(plan), {last: use}).get(last)

    def _use(self, count: int) -> Use:
        use = self.timing.ready[count - 1].use
        if "fresh" in self.plan.contract.needs:  # its own CSI is renewed in every block
            age = use.age + self._lag if self._shares else self.plan.moment(self.scenario)
            use = Use(age, min(use.span, self.plan.spec.block_ms / 1e3))
        return use

    def _take(self, count: int, found: Map | None) -> None:
        self._rate(count, self.rates, found, self._use(count))
        self._last = found if count == len(self.timing.ready) else self._last

    def _rate(self, count: int, rates: Rates, found: Map | None, use: Use) -> None:
        self.rated[count] = rate = rates.rate(found, use)
        if self.draws is not None and rate and found:
            self.draws[count] = rates.by_draw(found, use)

    @property
    def _shares(self) -> bool:
        """Fresh CSI alone is as good at one moment as at another."""
        moves, sent = self.plan.spec.moves, self.timing.sent[1]
        return moves and sent and self.plan.method.covariances != "statistics"

    def _with_fresh_csi(self, last: int) -> None:
        """Such a scheme is designed for an age, so each other age is a design of its own."""
        plan, (age, span), why = self.plan, self._use(last), tuple[str, ...]()
        foreseen = plan.moment(self.scenario)
        if abs(age - foreseen) > FORESEEN * age:
            why = (UNFORESEEN.format(1e3 * foreseen, 1e3 * age),) * (not plan.spec.predict)
            plan = plan.at(plan.shared_age + age - foreseen)  # a prediction stays what was sent
        # One design serves several blocks. Two of their ages, by Gauss's rule, stand for all.
        spread = bool(self._lag) * math.sqrt((plan.spec.share_every**2 - 1) / 12) * span
        maps: list[Map] = []
        for shift in sorted({-spread, spread}) if plan is not self.plan or spread else ():
            later = copy.copy(plan)
            later.shared_age += shift + bool(spread) * (age - plan.shared_age)
            maps += filter(None, [self._map_under(later, Use(age + shift, span))])
        if maps:
            gain, received, sent = zip(*(own.response for own in maps), strict=True)
            both = Response(np.concatenate(gain, 1), np.concatenate(received, 2), np.mean(sent, 0))
            found = maps[0]._replace(response=both, why=maps[0].why + why)
            self._rate(last, self._rates(plan), found, Use(plan.moment(self.scenario), span))
            if self.draws is not None and last in self.draws:
                draws = self.draws[last]
                self.draws[last] = draws.reshape(
                    min(len(maps), len(draws)), -1, draws.shape[1]
                ).mean(0)

    def _deadline(self, ms: float, rows: list[Round], count: int) -> Deadline:
        row: Any = rows[count - 1] if count else {}
        size = self.timing.ready[count - 1].message_bytes if count else 0
        facts = {name: row.get(name) for name in ("round", "error", "throughput")}
        return cast(
            Deadline, facts | {"ms": ms, "rate": self.rated.get(count), "message_bytes": size}
        )

    def _best(self, rows: list[Round]) -> BestRound | None:
        i = max(range(len(rows)), key=lambda i: rows[i].get("sum_rate") or 0, default=-1)
        if not (rate := self.rated.get(i + 1)):
            return None
        number, (seconds, _, _, size, _) = rows[i]["round"], self.timing.ready[i]
        return BestRound(round=number, modelled_ms=1e3 * seconds, message_bytes=size, rate=rate)
