"""The rate that users get, on the whole true channel as it is when the precoder is used.

What is scored is the map from symbols to x that a round applies, at the mean power that the limits
allow. So no rate hangs on the symbols that were drawn.
"""

import math

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.power import Rule
from orchestrator.planning.plan import Plan
from orchestrator.results.schema import Rate
from orchestrator.scenario.matrix import ChannelMatrix, known_rzf, true_matrix
from orchestrator.scenario.network import Scenario
from orchestrator.scoring import exact, response
from orchestrator.scoring.rerun import Course, shadow
from orchestrator.scoring.response import Response, in_parts, probes, to_probes

# A run has arrived at exact RZF if what its x still misses costs less than this share of the rate.
ARRIVED = 2e-4
MOST_SHADOWED = (
    1 << 26
)  # numbers in a round of a shadow; beyond, a part of the batch stands for all
FINE_CODECS = ("complex128", "complex64", "floor")


class Rates:
    def __init__(self, plan: Plan, scenario: Scenario) -> None:
        self.plan, self.scenario = plan, scenario
        large = scenario.network.streams > response.EXACT_UP_TO
        self._probed = [f"{response.PROBES} random probes stand in for the columns"] * large

    def of_weights(self, weights: Array, rule: Rule, age: float) -> Rate | None:
        matrix = ChannelMatrix(self.scenario.network, weights, self.scenario.serving)
        found = [response.of_weights(channel, matrix) for channel in channels(self.scenario, age)]
        return self._rate(found, age, rule, [], 1.0 if rule.per_stream else None)

    def of_precoder(self, g: Array, agreed: bool, age: float) -> Rate | None:
        """Unless the stations have `agreed` on its columns' powers, the rule is applied here."""
        rule = self.plan.rule
        if not agreed and rule.scales_columns:
            g = (
                g
                * exact.rule_scale(self.scenario, rule, exact.block_squares(self.scenario, g))[
                    :, None
                ]
            )
        found = [response.of_precoder(channel, g) for channel in channels(self.scenario, age)]
        return self._rate(found, age, self.plan.rule, [])

    def of_exact_rzf(self, rule: Rule, age: float) -> Rate | None:
        scale = None if not rule.scales_columns else self.scenario.derived(exact.exact_scale, rule)
        if rule.scales_columns and scale is None:
            return None
        return self._rate(self._exact(scale, age), age, rule, self._probed)

    def of_symbols(self, x: Array, scale: Array | None, age: float, anyway: bool) -> Rate | None:
        """As exact RZF, if x has arrived there. `anyway`, what it misses counts as noise."""
        scenario, rule = self.scenario, self.plan.rule
        s = scenario.s if scale is None else scenario.s * scale[..., None]
        miss = scenario.derived(true_matrix).times(x - scenario.derived(known_rzf)[1](s))
        stray = (abs(miss) ** 2).mean(2) / ((abs(scenario.s) ** 2).mean() or 1)
        aim = self._exact(scale, age)
        noisy = [found._replace(received=found.received + stray) for found in aim]
        clean, fresh = (self._rate(found[:1], 0.0, rule, []) for found in (aim, noisy))
        # A small miss along the wanted signal changes the rate in proportion, not as its square.
        along = stray.sum() <= ARRIVED**2 * aim[0].received.sum()
        if clean and fresh and along and fresh["sum"] >= (1 - ARRIVED) * clean["sum"]:
            return self._rate(aim, age, rule, self._probed)
        why = [*self._probed, "what x still misses was taken as noise, from the run's own symbols"]
        return self._rate(noisy, age, rule, why) if anyway else None

    def of_rounds(
        self, ages: dict[int, float], stations: list[int], courses: dict[int, Course]
    ) -> dict[int, Rate | None]:
        """Of these rounds in symbol mode, from a shadow of the run."""
        plan, scenario, why = self.plan, self.scenario, self._doubts()
        fitted_from = min((c.hand_over[0] for c in courses.values() if c.hand_over), default=np.inf)
        block = scenario.s.shape[2] if plan.method.codec.startswith("delta") else 1
        block = block if block < response.PROBES else 1
        at_least = response.PROBES if why or fitted_from < np.inf else 1
        symbols = probes(scenario.network.streams, at_least, block)
        each, batch = int(scenario.serving.sum()) * scenario.h.shape[2], len(scenario.h)
        if (count := max(16, MOST_SHADOWED // (each * symbols.shape[1]))) < batch:
            why.append(f"{count} of the {batch} batch entries were scored")
            scenario = scenario.entries(np.linspace(0, batch - 1, count).astype(int))
        totals: dict[int, list[Response]] = {}
        for part in in_parts(symbols, len(scenario.h) * each, block):
            xs = shadow(plan, scenario, stations, courses, part)
            for number, x in zip(range(1, max(ages) + 1), xs, strict=False):
                if number in ages:
                    found = [
                        to_probes(c, x, part, symbols.shape[1])
                        for c in channels(scenario, ages[number])
                    ]
                    totals[number] = list(
                        map(Response.plus, found, totals.get(number, [None, None]))
                    )
        pcg = [_FITTED.format("pcg")]
        return {
            number: self._rate(found, ages[number], plan.rule, why + pcg * (number > fitted_from))
            for number, found in totals.items()
        }

    def _doubts(self) -> list[str]:
        """Why a shadow's map is not quite the run's."""
        plan, why = self.plan, list(self._probed)
        if plan.method.codec not in FINE_CODECS:
            why.append("the codec's rounding is not linear, so each receiver's gain was fitted")
        elif not plan.contract.linear or (plan.zero_forcing and plan.contract.iterative):
            why.append(_FITTED.format(plan.spec.algorithm))
        given = plan.impairments
        if plan.method.lossy_ms and given and np.isfinite(given.rate_mbps).any():
            why.append("which messages come late was found from their mean size")
        return why

    def _exact(self, scale: Array | None, age: float) -> list[Response]:
        found = channels(self.scenario, age)
        if scale is None and len(found) == 1:
            return [self.scenario.derived(_plain_rzf)]
        return exact.exact_responses(self.scenario, scale, found)

    def _rate(
        self,
        found: list[Response],
        age: float,
        rule: Rule,
        why: list[str],
        alpha: float | None = None,
    ) -> Rate | None:
        """From the responses on `channels`. `why` has the reasons for which it is an estimate."""
        scenario, network, bound = self.scenario, self.scenario.network, self.plan.spec.bound
        sent, starts = found[0].sent, network.user_starts[:-1]
        if scenario.noise is None or not np.isfinite(found[0].received).all():
            return None
        alpha = alpha or rule.alpha((sent / scenario.power).max()) or 1.0
        noise = np.repeat(scenario.noise, network.user_antennas) / alpha**2
        sinrs = [own.sinr(noise, bound) for own in found]
        users = [scenario.prelog * np.add.reduceat(np.log2(1 + s).mean(0), starts) for s in sinrs]
        mean_sinr = np.add.reduceat(sinrs[-1].mean(0), starts) / network.user_antennas
        rate: Rate = {
            "sum": float(users[-1].sum()),
            "p5": float(np.percentile(users[-1], 5)),
            "per_user": users[-1].tolist(),
            "sinr_db": [10 * math.log10(value) if value else None for value in mean_sinr.tolist()],
            "station_power": (alpha**2 * sent).tolist(),
            "power_limit": scenario.power.tolist(),
            "power": rule.name,
            "bound": bound,
            "prelog": scenario.prelog,
            "estimate": "; ".join(why) or None,
        }
        if scenario.drift and self.plan.spec.speed_kmh is not None:
            rate["ageing"] = {
                "age_ms": 1e3 * age,
                "correlation": scenario.drift.correlation(age),
                "fresh_sum": float(users[0].sum()),
                "fresh_p5": float(np.percentile(users[0], 5)),
            }
        return rate


_FITTED = "each receiver's gain was fitted, as {} need not be linear in the symbols"


def channels(scenario: Scenario, age: float) -> list[ChannelMatrix]:
    """The true channel as it was measured, and `age` seconds later, if that differs."""
    drift, fresh = scenario.drift, scenario.derived(true_matrix)
    if not drift or (rho := drift.correlation(age)) == 1:
        return [fresh]
    return [fresh, ChannelMatrix(scenario.network, drift.aged(scenario.h, rho))]


def _plain_rzf(scenario: Scenario) -> Response:
    return exact.exact_responses(scenario, None, [scenario.derived(true_matrix)])[0]
