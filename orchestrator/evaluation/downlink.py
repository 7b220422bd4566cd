"""The rates that users get, on the whole true channel as it is when a precoder is used.

What is rated is the linear map from symbols to x, at the mean power that the limits allow. So no
rate hangs on the symbols that were drawn. `Downlink._receive` is the users' receiver.

Shapes: B is the batch, K the users, and M the streams of all users.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.power import PowerRule, answer_locally
from orchestrator.evaluation import exact_rzf, response
from orchestrator.evaluation.response import Response
from orchestrator.options.settings import Settings
from orchestrator.results.schema import Ageing, Rate
from orchestrator.world.channel_matrix import ChannelMatrix
from orchestrator.world.scenario import Scenario
from orchestrator.world.true_channel import Band, Basis, ChannelSamples, Mixture, UsageWindow


class Precoding(NamedTuple):
    """All that a rate needs to know of a precoder."""

    response: Response  # on the basis of some `ChannelSamples`
    doubts: tuple[str, ...] = ()  # the reasons for which it is an estimate
    alpha: float | None = None  # where it does not follow from the stations' loads


class UserRates(NamedTuple):
    """The users' rates in bit/s/Hz."""

    by_draw: Array  # [B or 1, K]
    figures: Rate


class Reception(NamedTuple):
    """What the users' receivers make of a precoding."""

    rates: Array  # [B or 1, K] in bit/s/Hz
    sinr: Array  # [M] each stream's mean


@dataclass(frozen=True)
class Downlink:
    """One block's users, channel and power limits, under one power rule."""

    scenario: Scenario
    rule: PowerRule
    settings: Settings

    def samples(self, window: UsageWindow) -> ChannelSamples | None:
        """Return the channels that a precoder meets, or None if a trace ends before."""
        carrier = self.settings.carrier
        band = Band(carrier.precoder_khz, carrier.delay_spread_ns)
        return self.scenario.channel_at_newest_csi.samples(window, band)

    def of_precoder(self, precoder: Array, basis: Basis, agreed: bool) -> Precoding:
        """Return the precoding of weights [B, links, M, N], or of a matrix [B, antennas, M].

        Unless a matrix's powers are `agreed`, the power rule is applied to it first.
        """
        scenario = self.scenario
        if precoder.ndim == 4:
            weights = ChannelMatrix(scenario.network, precoder, scenario.serving)
            found = response.of_weights(basis, weights)
            load = answer_locally(
                self.rule.highest_load_of_weights(found.sent / scenario.power_limits)
            )
            return Precoding(found, alpha=self.rule.alpha(load))
        if not agreed:
            precoder = exact_rzf.under_rule(
                scenario, self.rule, self.settings.receiver.bound, precoder
            )
        return Precoding(response.of_precoder(basis, precoder))

    def of_rzf(self, symbol_scales: Array | None, basis: Basis) -> Precoding:
        """Return the precoding of exact RZF, for the symbols times these scales [B, M]."""
        if symbol_scales is None and len(basis) == 1:  # all runs of a drop share this one
            found = self.scenario.derived(exact_rzf.exact_response, None, basis)
        else:
            found = exact_rzf.exact_response(self.scenario, symbol_scales, basis)
        return Precoding(found, self.probing_doubts)

    def rates_of(self, precoder: Array, window: UsageWindow) -> UserRates | None:
        """Return the rates of a precoder whose powers are agreed, if it has any in this window."""
        samples = self.samples(window)
        if samples is None:
            return None
        return self.rates(self.of_precoder(precoder, samples.basis, agreed=True), samples, window)

    def exact_rate(self, window: UsageWindow) -> Rate | None:
        """Return the rate of exact RZF under the power rule, if it can be found."""
        samples = self.samples(window)
        if samples is None or self.scenario.noise is None:
            return None
        try:
            scales = self.scenario.derived(
                exact_rzf.exact_scale, self.rule, self.settings.receiver.bound
            )
        except exact_rzf.TooManyColumnsError:
            return None
        rates = self.rates(self.of_rzf(scales, samples.basis), samples, window)
        return rates.figures if rates else None

    @property
    def probing_doubts(self) -> tuple[str, ...]:
        """Return why the response to probes is an estimate in this network, if it is."""
        if self.scenario.network.streams <= response.MAX_EXACT_STREAMS:
            return ()
        return (f"{response.PROBES} random probes stand in for the columns",)

    def rates(
        self, precoding: Precoding, samples: ChannelSamples, window: UsageWindow
    ) -> UserRates | None:
        """Return the users' rates, or None if there is no noise or the precoder is not finite."""
        scenario = self.scenario
        receiver = self.settings.receiver
        if scenario.noise is None or not np.isfinite(precoding.response.received).all():
            return None
        reception = self._receive(precoding, samples.in_use, receiver.rate_cap)
        per_user = reception.rates.mean(0)
        network = scenario.network
        sinr = np.add.reduceat(reception.sinr, network.user_starts[:-1]) / network.user_antennas
        figures: Rate = {
            "sum": float(per_user.sum()),
            "p5": float(np.percentile(per_user, 5)),
            "per_user": per_user.tolist(),
            "sinr_db": [10 * math.log10(value) if value else None for value in sinr.tolist()],
            "station_power": (self._alpha(precoding) ** 2 * precoding.response.sent).tolist(),
            "power_limit": scenario.power_limits.tolist(),
            "power": self.rule.name,
            "bound": receiver.bound,
            "prelog": scenario.prelog,
            "estimate": "; ".join(precoding.doubts) or None,
        }
        if receiver.rate_cap:
            figures["cap"] = receiver.rate_cap
        if self.settings.time.reports_age:
            figures["ageing"] = self._ageing(precoding, samples, window)
        return UserRates(reception.rates, figures)

    def plain_sum_rate(self, precoding: Precoding) -> float:
        """Return the uncapped sum rate of all draws, on the channel that the CSI was about."""
        first_alone = np.eye(len(precoding.response.gain))[None, :1]
        mixture = Mixture(first_alone, np.ones((1, 1)))
        return float(self._receive(precoding, mixture, rate_cap=None).rates.sum())

    def noise(self, precoding: Precoding) -> Array:
        """Return each stream's noise [M], as it compares with a response before alpha."""
        noise = np.repeat(np.asarray(self.scenario.noise), self.scenario.network.user_antennas)
        return np.asarray(noise / self._alpha(precoding) ** 2)

    def _receive(self, precoding: Precoding, mixture: Mixture, rate_cap: float | None) -> Reception:
        """Decode each stream from its own antenna, and take the mean over the sample channels."""
        noise = self.noise(precoding)
        bits = mean_sinr = np.zeros(())
        for coefficients, weights in zip(mixture.coefficients, mixture.weights, strict=True):
            sinr = precoding.response.sinr(coefficients, noise, self.settings.receiver.bound)
            capped = np.minimum(np.log2(1 + sinr), rate_cap or np.inf)
            bits = bits + (weights[:, None, None] * capped).sum(0)
            mean_sinr = mean_sinr + weights @ sinr.mean(1)
        by_user = np.add.reduceat(bits, self.scenario.network.user_starts[:-1], 1)
        return Reception(self.scenario.prelog * by_user, mean_sinr)

    def _ageing(self, precoding: Precoding, samples: ChannelSamples, window: UsageWindow) -> Ageing:
        ageing = Ageing(
            age_ms=1e3 * window.age_s,
            correlation=self.scenario.channel.ageing.correlation(window.age_s),
            fresh_sum=None,
            fresh_p5=None,
        )
        if self.settings.time.predicts:  # with no delay it would have been another precoder
            ageing["predicted_ms"] = 1e3 * self.scenario.predicted_s
            return ageing
        fresh = self._receive(precoding, samples.fresh, self.settings.receiver.rate_cap)
        per_user = fresh.rates.mean(0)
        ageing["fresh_sum"] = float(per_user.sum())
        ageing["fresh_p5"] = float(np.percentile(per_user, 5))
        return ageing

    def _alpha(self, precoding: Precoding) -> float:
        load = (precoding.response.sent / self.scenario.power_limits).max()
        return precoding.alpha or self.rule.alpha(load) or 1.0
