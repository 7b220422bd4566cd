"""The rate that users get, on the whole true channel as it is when the precoder is used.

What is scored is the map from symbols to x that a round applies, at the mean power that the limits
allow. So no rate hangs on the symbols that were drawn.
"""

import copy
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array, energy
from bsnode.algorithms.power import Rule, alone
from orchestrator.evaluation import exact, response
from orchestrator.evaluation.response import Channels, Response
from orchestrator.evaluation.using import Use, channels_in_use, channels_of, mixes
from orchestrator.results.schema import Rate
from orchestrator.spec import Spec
from orchestrator.world.matrix import ChannelMatrix, known_rzf, true_matrix
from orchestrator.world.network import Scenario

# A run has arrived at exact RZF if what its x still misses costs less than this share of the rate.
ARRIVED = 2e-4
ENOUGH_SYMBOLS = 32  # to fit each receiver's gain to


class Map(NamedTuple):
    """All that a rate needs to know of a precoder."""

    response: Response
    why: tuple[str, ...] = ()  # the reasons for which it is an estimate
    alpha: float | None = None  # where the stations' own rule has set it


class Rates:
    def __init__(self, spec: Spec, scenario: Scenario, rule: Rule, moment: float = 0.0) -> None:
        """The precoder is for the channel `moment` seconds after the block's first CSI."""
        self.spec, self.scenario, self.rule = spec, scenario, rule
        self.moment = moment + scenario.lead if moment else scenario.ahead
        large = scenario.network.streams > response.EXACT_UP_TO
        self.doubts = (f"{response.PROBES} random probes stand in for the columns",) * large
        self._use = Use()

    def at(self, use: Use) -> "Rates | None":
        """One drift serves every use. A channel that goes on by itself is met at the moments of
        one, so a map is only good for the `Rates` that made it. None: the trace ends before."""
        if not (later := self.scenario.later) or use == self._use:
            return self
        if sum(use) > later.end + 1e-12:
            return None
        other = copy.copy(self)
        other.__dict__.pop("channels", None)
        other._use = use
        return other

    @cached_property
    def channels(self) -> Channels:
        if self.scenario.later:
            return channels_in_use(self.spec, self.scenario, self._use)
        moves = bool(self.spec.speed_kmh or self.spec.delay_spread_ns)
        return channels_of(self.scenario, moves, self.moment)

    def of_precoder(self, g: Array, agreed: bool = True) -> Map:
        """Of weights [B, E, M, N], or a matrix [B, N, M] whose powers may not be `agreed` yet."""
        if g.ndim == 4:
            weights = ChannelMatrix(self.scenario.network, g, self.scenario.serving)
            found = response.of_weights(self.channels, weights)
            load = alone(self.rule.fullest_of_weights(found.sent / self.scenario.power))
            return Map(found, alpha=self.rule.alpha(load))
        if not agreed:
            g = exact.under_rule(self.scenario, self.rule, self.spec.bound, g)
        return Map(response.of_precoder(self.channels, g))

    def of_exact_rzf(self) -> Map | None:
        try:
            scale = self.scenario.derived(exact.exact_scale, self.rule, self.spec.bound)
        except exact.TooManyColumnsError:
            return None
        return Map(self._exact(scale), self.doubts)

    def exact_rate(self, use: Use) -> Rate | None:
        own = self.at(use)
        return own.rate(own.of_exact_rzf(), use) if own else None

    def if_arrived(self, x: Array, scale: Array | None) -> Map | None:
        """An x that has arrived at exact RZF has its map, and needs no re-run."""
        s = self.scenario.s if scale is None else self.scenario.s * scale[..., None]
        stray, aim = self.stray(x - self.scenario.derived(known_rzf)[1](s)), self._exact(scale)
        # A small miss along the wanted signal changes the rate in proportion, not as its square.
        if not stray.sum() <= ARRIVED**2 * aim.received[0, 0].sum():
            return None
        clean, near = (self._by_draw(Map(own), None)[0].sum() for own in (aim, aim.noisier(stray)))
        return Map(aim, self.doubts) if near >= (1 - ARRIVED) * clean else None

    def as_sent(self, x: Array, again: Array | None, guess: Response | None) -> Response:
        """From the stations' own x. With too few symbols to fit each receiver, a `guess` whose x
        is `again` is moved to it: by one factor in the gains, and one in the interference."""
        s, channel = self.scenario.s, self.channels[0]
        if s.shape[2] >= ENOUGH_SYMBOLS:
            return response.fitted(self.channels, x, s)
        rzf = self.scenario.derived(known_rzf)[1](s)
        if again is None or not guess or _likeness(rzf, x) > _likeness(again, x):
            again, guess = rzf, self._exact(None)
        x = x * energy(again) / (np.vdot(again, x) or 1)
        guess = guess._replace(sent=guess.sent * energy(x) / (energy(again) or 1))
        noise, wanted = self._noise(Map(guess)) * (abs(s) ** 2).mean(), guess.gain[0, ..., None] * s
        real, guessed = ((abs(channel.times(a) - wanted) ** 2).mean(2) for a in (x, again))
        factor = np.exp(np.log((real + noise) / (guessed + noise)).mean())
        return guess.noisier((factor - 1) * self.disturbance(guess))

    def stray(self, miss: Array) -> Array:
        """[B, M] the power that a miss in x brings to each stream, for symbols of unit energy."""
        y = self.scenario.derived(true_matrix).times(miss)
        return np.asarray((abs(y) ** 2).mean(2) / ((abs(self.scenario.s) ** 2).mean() or 1))

    def disturbance(self, found: Response) -> Array:
        return np.asarray(found.interference + self._noise(Map(found)))

    def by_draw(self, found: Map, use: Use) -> Array:
        """[B or 1, users] in bit/s/Hz."""
        return self._by_draw(found, use)[0]

    def rate(self, found: Map | None, use: Use) -> Rate | None:
        scenario, spec = self.scenario, self.spec
        if not found or scenario.noise is None or not np.isfinite(found.response.received).all():
            return None
        draws, sinr = self._by_draw(found, use)
        users, starts = draws.mean(0), scenario.network.user_starts[:-1]
        sinr = np.add.reduceat(sinr, starts) / scenario.network.user_antennas
        rate: Rate = {
            "sum": float(users.sum()),
            "p5": float(np.percentile(users, 5)),
            "per_user": users.tolist(),
            "sinr_db": [10 * math.log10(value) if value else None for value in sinr.tolist()],
            "station_power": (self._alpha(found) ** 2 * found.response.sent).tolist(),
            "power_limit": scenario.power.tolist(),
            "power": self.rule.name,
            "bound": spec.bound,
            "prelog": scenario.prelog,
            "estimate": "; ".join(found.why) or None,
        }
        if spec.rate_cap:
            rate["cap"] = spec.rate_cap
        if scenario.drift and (spec.speed_kmh is not None or spec.moves):
            fresh = self.by_draw(found, Use(0.0 if scenario.later else self.moment)).mean(0)
            rate["ageing"] = {
                "age_ms": 1e3 * use.age,
                "correlation": scenario.drift.correlation(use.age),
                "fresh_sum": float(fresh.sum()),
                "fresh_p5": float(np.percentile(fresh, 5)),
            }
            if spec.predict:  # with no delay it would have been another precoder
                rate["ageing"]["fresh_sum"] = rate["ageing"]["fresh_p5"] = None
                rate["ageing"]["predicted_ms"] = 1e3 * scenario.ahead
        return rate

    def _by_draw(self, found: Map, use: Use | None) -> tuple[Array, Array]:
        """And each stream's mean SINR. With no `use`, on the first channel and with no cap."""
        count, noise = len(found.response.gain), self._noise(found)
        sums, weights, cap = np.eye(count)[None, :1], np.ones((1, 1)), np.inf
        if use is not None:
            use = use if self.scenario.later else Use(use.age - self.moment, use.span)
            sums, weights = mixes(self.spec, self.scenario, use, count)
            cap = self.spec.rate_cap or np.inf
        bits = mean = np.zeros(())
        for own, weight in zip(sums, weights, strict=True):
            sinr = found.response.sinr(own, noise, self.spec.bound)
            bits = bits + np.tensordot(weight, np.minimum(np.log2(1 + sinr), cap), 1)
            mean = mean + weight @ sinr.mean(1)
        starts = self.scenario.network.user_starts[:-1]
        return self.scenario.prelog * np.add.reduceat(bits, starts, 1), mean

    def _alpha(self, found: Map) -> float:
        load = (found.response.sent / self.scenario.power).max()
        return found.alpha or self.rule.alpha(load) or 1.0

    def _noise(self, found: Map) -> Array:
        """[M], as it compares with a response before alpha."""
        noise = np.repeat(np.asarray(self.scenario.noise), self.scenario.network.user_antennas)
        return np.asarray(noise / self._alpha(found) ** 2)

    def _exact(self, scale: Array | None) -> Response:
        if len(self.channels) == 1 and scale is None:
            return self.scenario.derived(_plain_rzf)
        return exact.exact_response(self.scenario, scale, self.channels)


def _likeness(one: Array, other: Array) -> float:
    return float(abs(np.vdot(one, other)) ** 2 / (energy(one) or 1))


def _plain_rzf(scenario: Scenario) -> Response:
    return exact.exact_response(scenario, None, [scenario.derived(true_matrix)])
