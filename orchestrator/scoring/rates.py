"""The rate that users get, on the whole true channel as it is when the precoder is used.

What is scored is the map from symbols to x that a round applies, at the mean power that the limits
allow. So no rate hangs on the symbols that were drawn.
"""

import math

import numpy as np

from bsnode.algorithms.linalg import Array, energy
from bsnode.algorithms.power import Rule
from orchestrator.planning.plan import Plan
from orchestrator.results.schema import Rate
from orchestrator.scenario.matrix import ChannelMatrix, known_rzf, true_matrix
from orchestrator.scenario.network import Scenario
from orchestrator.scoring import exact, response
from orchestrator.scoring.response import Response

# A run has arrived at exact RZF if what its x still misses costs less than this share of the rate.
ARRIVED = 2e-4
ENOUGH_SYMBOLS = 32  # to fit each receiver's gain to


class Rates:
    def __init__(self, plan: Plan, scenario: Scenario, rule: Rule | None = None) -> None:
        self.plan, self.scenario, self.rule = plan, scenario, rule or plan.rule
        large = scenario.network.streams > response.EXACT_UP_TO
        self.doubts = [f"{response.PROBES} random probes stand in for the columns"] * large

    def channels(self, age: float) -> list[ChannelMatrix]:
        """The true channel as it was measured, and `age` seconds later, if that differs."""
        scenario, fresh = self.scenario, self.scenario.derived(true_matrix)
        if not scenario.drift or (rho := scenario.drift.correlation(age)) == 1:
            return [fresh]
        return [fresh, ChannelMatrix(scenario.network, scenario.drift.aged(scenario.h, rho))]

    def of_precoder(self, g: Array, age: float, agreed: bool = True) -> Rate | None:
        """Of weights [B, E, M, N], or a matrix [B, N, M] whose powers may not be `agreed` yet."""
        if g.ndim == 4:
            weights = ChannelMatrix(self.scenario.network, g, self.scenario.serving)
            found = [response.of_weights(channel, weights) for channel in self.channels(age)]
            return self.rate(found, age, [], 1.0 if self.rule.per_stream else None)
        if self.rule.scales_columns and not agreed:
            g = g * exact.rule_scale(self.scenario, self.rule, [g])[:, None]
        return self.rate([response.of_precoder(c, g) for c in self.channels(age)], age, [])

    def of_exact_rzf(self, age: float) -> Rate | None:
        scaled = self.rule.scales_columns
        scale = self.scenario.derived(exact.exact_scale, self.rule) if scaled else None
        if scaled and scale is None:
            return None
        return self.rate(self._exact(scale, age), age, self.doubts)

    def if_arrived(self, x: Array, scale: Array | None, age: float) -> Rate | None:
        """An x that has arrived at exact RZF has its map, and needs no re-run."""
        s = self.scenario.s if scale is None else self.scenario.s * scale[..., None]
        stray, aim = self.stray(x - self.scenario.derived(known_rzf)[1](s)), self._exact(scale, age)
        noisy = aim[0]._replace(received=aim[0].received + stray)
        clean, near = (self.rate([found], 0.0, []) for found in (aim[0], noisy))
        # A small miss along the wanted signal changes the rate in proportion, not as its square.
        along = stray.sum() <= ARRIVED**2 * aim[0].received.sum()
        arrived = clean and near and along and near["sum"] >= (1 - ARRIVED) * clean["sum"]
        return self.rate(aim, age, self.doubts) if arrived else None

    def as_sent(
        self, x: Array, again: Array | None, guess: list[Response] | None, age: float
    ) -> list[Response]:
        """From the stations' own x. With too few symbols to fit each receiver, a `guess` whose x
        is `again` is moved to it: by one factor in the gains, and one in the interference."""
        s, channels = self.scenario.s, self.channels(age)
        if s.shape[2] >= ENOUGH_SYMBOLS:
            return [response.fitted(channel, x, s) for channel in channels]
        rzf = self.scenario.derived(known_rzf)[1](s)
        if again is None or not guess or _likeness(rzf, x) > _likeness(again, x):
            again, guess = rzf, self._exact(None, age)
        x = x * energy(again) / (np.vdot(again, x) or 1)
        unit, moved = (abs(s) ** 2).mean() or 1, []
        for channel, own in zip(channels, guess, strict=True):
            own = own._replace(sent=own.sent * energy(x) / (energy(again) or 1))
            noise, wanted = self._noise(own), own.gain[..., None] * s
            real, guessed = ((abs(channel.times(a) - wanted) ** 2).mean(2) for a in (x, again))
            factor = np.exp(np.log((real + unit * noise) / (guessed + unit * noise)).mean())
            received = abs(own.gain) ** 2 + factor * self.disturbance(own) - noise
            moved.append(own._replace(received=received))
        return moved

    def stray(self, miss: Array) -> Array:
        """[B, M] the power that a miss in x brings to each stream, for symbols of unit energy."""
        y = self.scenario.derived(true_matrix).times(miss)
        return np.asarray((abs(y) ** 2).mean(2) / ((abs(self.scenario.s) ** 2).mean() or 1))

    def disturbance(self, found: Response) -> Array:
        return np.asarray(np.maximum(found.received - abs(found.gain) ** 2, 0) + self._noise(found))

    def rate(
        self, found: list[Response], age: float, why: list[str], alpha: float | None = None
    ) -> Rate | None:
        """From the responses on `channels`. `why` has the reasons for which it is an estimate."""
        scenario, network, bound = self.scenario, self.scenario.network, self.plan.spec.bound
        if scenario.noise is None or not np.isfinite(found[0].received).all():
            return None
        alpha, starts = alpha or self._alpha(found[0]), network.user_starts[:-1]
        sinrs = [own.sinr(self._noise(own, alpha), bound) for own in found]
        users = [scenario.prelog * np.add.reduceat(np.log2(1 + s).mean(0), starts) for s in sinrs]
        mean_sinr = np.add.reduceat(sinrs[-1].mean(0), starts) / network.user_antennas
        rate: Rate = {
            "sum": float(users[-1].sum()),
            "p5": float(np.percentile(users[-1], 5)),
            "per_user": users[-1].tolist(),
            "sinr_db": [10 * math.log10(value) if value else None for value in mean_sinr.tolist()],
            "station_power": (alpha**2 * found[0].sent).tolist(),
            "power_limit": scenario.power.tolist(),
            "power": self.rule.name,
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

    def _alpha(self, found: Response) -> float:
        return self.rule.alpha((found.sent / self.scenario.power).max()) or 1.0

    def _noise(self, found: Response, alpha: float | None = None) -> Array:
        """[M], as it compares with a response before alpha."""
        noise = np.repeat(np.asarray(self.scenario.noise), self.scenario.network.user_antennas)
        return np.asarray(noise / (alpha or self._alpha(found)) ** 2)

    def _exact(self, scale: Array | None, age: float) -> list[Response]:
        if len(found := self.channels(age)) == 1 and scale is None:
            return [self.scenario.derived(_plain_rzf)]
        return exact.exact_responses(self.scenario, scale, found)


def _likeness(one: Array, other: Array) -> float:
    return float(abs(np.vdot(one, other)) ** 2 / (energy(one) or 1))


def _plain_rzf(scenario: Scenario) -> Response:
    return exact.exact_responses(scenario, None, [scenario.derived(true_matrix)])[0]
