"""The rate that users get: on the whole true channel, with each antenna decoded alone.

What is scored is the map from symbols to x that a round applies, at the mean power that the limits
allow. So no rate hangs on the symbols that were drawn.
"""

import math

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.power import alpha_for
from orchestrator.planning.plan import Plan
from orchestrator.results.schema import Rate
from orchestrator.scenario.matrix import ChannelMatrix, known_rzf, true_matrix
from orchestrator.scenario.network import Scenario
from orchestrator.scoring import exact, response
from orchestrator.scoring.response import Response, in_parts, probes, to_probes
from orchestrator.scoring.shadow import Course, shadow

# A run has arrived at exact RZF if what its x still misses costs less than this share of the rate.
ARRIVED = 2e-4
MOST_SHADOWED = (
    1 << 26
)  # numbers in a round of a shadow; beyond, a part of the batch stands for all
FINE_CODECS = ("complex128", "complex64", "floor")


class Rates:
    def __init__(self, plan: Plan, scenario: Scenario) -> None:
        self.plan, self.scenario = plan, scenario
        self.channel = scenario.derived(true_matrix)
        large = scenario.network.streams > response.EXACT_UP_TO
        self._probed = [f"{response.PROBES} random probes stand in for the columns"] * large

    def of_weights(self, weights: Array, rule: str) -> Rate | None:
        scenario = self.scenario
        found = response.of_weights(
            self.channel, ChannelMatrix(scenario.network, weights, scenario.serving)
        )
        return self._rate(found, rule, [], None if rule == "common" else 1.0)

    def of_precoder(self, g: Array, agreed: bool) -> Rate | None:
        """Unless the stations have `agreed` on its columns' powers, the rule is applied here."""
        rule = "stream" if self.plan.spec.unit_norm else self.plan.rule
        if not agreed and rule != "common":
            g = (
                g
                * exact.rule_scale(self.scenario, rule, exact.block_squares(self.scenario, g))[
                    :, None
                ]
            )
        return self._rate(response.of_precoder(self.channel, g), self.plan.rule, [])

    def of_exact_rzf(self, rule: str) -> Rate | None:
        scale = None if rule == "common" else self.scenario.derived(exact.exact_scale, rule)
        if rule != "common" and scale is None:
            return None
        return self._rate(self._exact(scale), rule, self._probed)

    def of_symbols(self, x: Array, scale: Array | None, anyway: bool) -> Rate | None:
        """As exact RZF, if x has arrived there. `anyway`, what it misses counts as noise."""
        scenario, rule = self.scenario, self.plan.rule
        s = scenario.s if scale is None else scenario.s * scale[..., None]
        miss = self.channel.times(x - scenario.derived(known_rzf)[1](s))
        stray = (abs(miss) ** 2).mean(2) / ((abs(scenario.s) ** 2).mean() or 1)
        aim = self._exact(scale)
        clean = self._rate(aim, rule, self._probed)
        why = [*self._probed, "what x still misses was taken as noise, from the run's own symbols"]
        noisy = self._rate(aim._replace(received=aim.received + stray), rule, why)
        # A small miss along the wanted signal changes the rate in proportion, not as its square.
        along = stray.sum() <= (10 * ARRIVED) ** 2 * aim.received.sum()
        if clean and noisy and along and noisy["sum"] >= (1 - ARRIVED) * clean["sum"]:
            return clean
        return noisy if anyway else None

    def of_rounds(
        self, wanted: set[int], stations: list[int], courses: dict[int, Course]
    ) -> dict[int, Rate | None]:
        """In symbol mode, from a shadow of the run."""
        plan, scenario, why = self.plan, self.scenario, list(self._probed)
        if plan.method.codec not in FINE_CODECS:
            why.append("the codec's rounding is not linear, so each receiver's gain was fitted")
        elif not plan.kind.linear or (plan.zero_forcing and plan.kind.iterative):
            why.append(_FITTED.format(plan.spec.algorithm))
        if (
            plan.method.lossy_ms
            and plan.impairments
            and np.isfinite(plan.impairments.rate_mbps).any()
        ):
            why.append("which messages come late was found from their mean size")
        fitted_from = min((c.hand_over[0] for c in courses.values() if c.hand_over), default=np.inf)
        block = scenario.s.shape[2] if plan.method.codec.startswith("delta") else 1
        block = block if block < response.PROBES else 1
        symbols = probes(
            scenario.network.streams, response.PROBES if why or fitted_from < np.inf else 1, block
        )
        each = int(scenario.serving.sum()) * scenario.h.shape[2]
        batch, channel = len(scenario.h), self.channel
        if (count := max(16, MOST_SHADOWED // (each * symbols.shape[1]))) < batch:
            why.append(f"{count} of the {batch} batch entries were scored")
            scenario = scenario.entries(np.linspace(0, batch - 1, count).astype(int))
            channel = true_matrix(scenario)
        totals: dict[int, Response] = {}
        for part in in_parts(symbols, len(scenario.h) * each, block):
            for number, x in zip(
                range(1, max(wanted) + 1),
                shadow(plan, scenario, stations, courses, part),
                strict=False,
            ):
                if number in wanted:
                    totals[number] = to_probes(channel, x, part, symbols.shape[1]).plus(
                        totals.get(number)
                    )
        return {
            number: self._rate(
                found, plan.rule, why + [_FITTED.format("pcg")] * (number > fitted_from)
            )
            for number, found in totals.items()
        }

    def _exact(self, scale: Array | None) -> Response:
        if scale is None:
            return self.scenario.derived(_plain_rzf)
        return exact.exact_responses(self.scenario, scale, [self.channel])[0]

    def _rate(
        self, found: Response, rule: str, why: list[str], alpha: float | None = None
    ) -> Rate | None:
        """`why` has the reasons for which it is an estimate."""
        scenario, network, bound = self.scenario, self.scenario.network, self.plan.spec.bound
        alpha = alpha or alpha_for(rule, (found.sent / scenario.power).max())
        if scenario.noise is None or not np.isfinite(found.received).all():
            return None
        alpha = alpha or 1.0  # nothing is sent
        sinr = found.sinr(np.repeat(scenario.noise, network.user_antennas) / alpha**2, bound)
        starts = network.user_starts[:-1]
        per_user = scenario.prelog * np.add.reduceat(np.log2(1 + sinr).mean(0), starts)
        mean_sinr = np.add.reduceat(sinr.mean(0), starts) / network.user_antennas
        return {
            "sum": float(per_user.sum()),
            "p5": float(np.percentile(per_user, 5)),
            "per_user": per_user.tolist(),
            "sinr_db": [10 * math.log10(value) if value else None for value in mean_sinr.tolist()],
            "station_power": (alpha**2 * found.sent).tolist(),
            "power_limit": scenario.power.tolist(),
            "power": rule,
            "bound": bound,
            "prelog": scenario.prelog,
            "estimate": "; ".join(why) or None,
        }


_FITTED = "each receiver's gain was fitted, as {} need not be linear in the symbols"


def _plain_rzf(scenario: Scenario) -> Response:
    return exact.exact_responses(scenario, None, [scenario.derived(true_matrix)])[0]
