"""The rates that users get, on the whole true channel as it is when a precoder is used.

What is rated is the linear map from symbols to x, at the mean power that the limits allow. So no
rate depends on the symbols that were drawn. A `Downlink` rates a precoder in three steps:

1. `samples` gives the channels that the precoder meets while it is in use. They are sums of a few
   basis channels.
2. `of_precoder` or `of_rzf` gives a `Precoding`: the precoder's effect on that basis.
3. `rates` turns both into the users' rates. Each is the mean of what the user's receivers decode
   (see `receivers`), times the prelog: the share of the samples that carry data.

Alpha is the one factor on all of x that brings the fullest station to its power limit.

Shapes: B is the batch, K the users, M_total all streams and N_total all stations' antennas.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.power import POWER_RULES, PowerRule, answer_locally
from orchestrator.evaluation import bit_errors, exact_rzf, response
from orchestrator.evaluation.receivers import Receivers, decode
from orchestrator.evaluation.response import Basis, Response
from orchestrator.options.settings import ReceiverSettings, Settings
from orchestrator.results.schema import Ageing, Rate
from orchestrator.world.channel_matrix import ChannelMatrix
from orchestrator.world.impairments import RadioImpairments
from orchestrator.world.scenario import Scenario
from orchestrator.world.true_channel import Band, Channels, Mixture, UsageWindow

CACHED_BASES = 2  # of one scenario. Each may hold many copies of the channel


class Samples(NamedTuple):
    """The channels that a precoder meets, and the receivers that it reaches through them."""

    basis: Basis
    in_use: Mixture  # while the precoder is used
    fresh: Mixture  # for comparison: if no time had passed


class Precoding(NamedTuple):
    """All that a rate needs to know of a precoder."""

    response: Response  # on the basis of some `Samples`, before alpha
    doubts: tuple[str, ...] = ()  # the reasons for which the rate will be only an estimate
    alpha: float | None = None  # if None, it follows from the powers in the response


class UserRates(NamedTuple):
    """The users' rates in bit/s/Hz."""

    by_draw: Array  # [B, K], or [1, K] under the hardening bound
    figures: Rate  # as a result has them


class Reception(NamedTuple):
    """What the users' receivers make of a precoding."""

    rates: Array  # [B, K] in bit/s/Hz, or [1, K] under the hardening bound
    sinr: Array  # [M_total] each stream's mean
    ber: float | None  # the mean over the streams, if a modulation was asked for


@dataclass(frozen=True)
class Downlink:
    """One block's users, channel and power limits, under one power rule."""

    scenario: Scenario
    rule: PowerRule
    settings: Settings
    block: int  # its number, from which its impairments are drawn

    def samples(self, window: UsageWindow) -> Samples | None:
        """Return the channels that a precoder meets in a window, or None if a trace ends first."""
        carrier = self.settings.carrier
        impairments = RadioImpairments(
            self.settings.radio, self.settings.world.signals.seed, self.block
        )
        flight_spread_ns = impairments.flight_spread_ns(self.scenario.network)
        band = Band(carrier.precoder_khz, carrier.delay_spread_ns, flight_spread_ns)
        samples = self.scenario.channel_at_newest_csi.samples(window, band)
        if samples is None:
            return None
        basis = self._basis_of(samples.basis, impairments, band)
        return Samples(basis, samples.in_use, samples.fresh)

    @property
    def receivers(self) -> Receivers:
        return self.scenario.derived(_receivers_of, self.settings.receiver.kind != "antenna")

    def of_precoder(self, precoder: Array, basis: Basis, agreed: bool) -> Precoding:
        """Return the precoding of a matrix [B, N_total, M_total], or of weights [B, links, M, N].

        Unless the stations have `agreed` on a matrix's powers, the power rule is applied to it
        first. Weights always come with their powers.
        """
        if precoder.ndim == 4:
            return self._of_weights(precoder, basis)
        if not agreed:
            bound = self.settings.receiver.bound
            precoder = exact_rzf.apply_power_rule(self.scenario, self.rule, bound, precoder)
        return Precoding(response.of_precoder(basis, precoder))

    def of_rzf(self, symbol_scales: Array | None, basis: Basis) -> Precoding:
        """Return the precoding of exact RZF, for the symbols times any scales [B, M_total]."""
        is_one_channel = len(basis.channels) == len(basis.channels[0]) == 1
        if symbol_scales is None and is_one_channel:  # all runs of a drop share this one
            rzf_response = self.scenario.derived(exact_rzf.exact_response, None, basis)
        else:
            rzf_response = exact_rzf.exact_response(self.scenario, symbol_scales, basis)
        return Precoding(rzf_response, self.probing_doubts)

    @property
    def probing_doubts(self) -> tuple[str, ...]:
        """Return why a response that is found with probes is an estimate here, if it is."""
        if self.scenario.network.streams <= response.MAX_EXACT_STREAMS:
            return ()
        return (f"{response.RANDOM_PROBES} random probes stand in for the columns",)

    def rates(
        self, precoding: Precoding, samples: Samples, window: UsageWindow
    ) -> UserRates | None:
        """Return the users' rates, or None if there is no noise or the precoder is not finite.

        `window` serves only to report the age of the CSI.
        """
        scenario = self.scenario
        receiver = self.settings.receiver
        if scenario.noise is None or not np.isfinite(precoding.response.received).all():
            return None
        reception = self._receive(precoding, samples.in_use, receiver, self._modulation)
        per_user = reception.rates.mean(0)
        station_powers = self._alpha(precoding) ** 2 * precoding.response.sent
        figures: Rate = {
            "sum": float(per_user.sum()),
            "p5": float(np.percentile(per_user, 5)),
            "per_user": per_user.tolist(),
            "ber": reception.ber,
            "sinr_db": self._user_sinrs_db(reception.sinr),
            "station_power": station_powers.tolist(),
            "power_limit": scenario.power_limits.tolist(),
            "power": self.rule.name,
            "bound": receiver.bound,
            "prelog": receiver.prelog,
            "estimate": "; ".join(precoding.doubts) if precoding.doubts else None,
        }
        if receiver.rate_cap:
            figures["cap"] = receiver.rate_cap
        if receiver.kind != "antenna":
            figures["receiver"] = receiver.kind
        if self.settings.time.reports_age:
            figures["ageing"] = self._ageing(precoding, samples, window)
        return UserRates(reception.rates, figures)

    def rates_of(self, precoder: Array, window: UsageWindow) -> UserRates | None:
        """Take all three steps for a precoder whose powers are agreed, and return any rates."""
        samples = self.samples(window)
        if samples is None:
            return None
        precoding = self.of_precoder(precoder, samples.basis, agreed=True)
        return self.rates(precoding, samples, window)

    def exact_rate(self, window: UsageWindow) -> Rate | None:
        """Return the rate of exact RZF under the power rule, or None if it cannot be found."""
        if self.rule.keeps_powers:  # RZF has no powers of its own to keep
            return replace(self, rule=POWER_RULES["stream"]).exact_rate(window)
        samples = self.samples(window)
        if samples is None or self.scenario.noise is None:
            return None
        bound = self.settings.receiver.bound
        try:
            scales = self.scenario.derived(exact_rzf.exact_column_scales, self.rule, bound)
        except exact_rzf.TooManyColumnsError:
            return None
        rates = self.rates(self.of_rzf(scales, samples.basis), samples, window)
        return rates.figures if rates else None

    def plain_sum_rate(self, precoding: Precoding) -> float:
        """Return the rates added up over users and draws, with no cap and no ageing.

        The channel is the first of the basis, which is the one that the CSI was about.
        """
        frequencies, channels = precoding.response.gain.shape[:2]
        only_the_first = np.zeros((1, frequencies, channels))
        only_the_first[..., 0] = 1
        mixture = Mixture(only_the_first, np.full((1, frequencies), 1 / frequencies))
        uncapped = replace(self.settings.receiver, rate_cap=None)
        return float(self._receive(precoding, mixture, uncapped).rates.sum())

    def noise(self, precoding: Precoding) -> Array:
        """Return each stream's noise [M_total] over alpha^2, to be compared with a response."""
        noise = np.repeat(np.asarray(self.scenario.noise), self.scenario.network.user_antennas)
        return np.asarray(noise / self._alpha(precoding) ** 2)

    @property
    def _modulation(self) -> str | None:
        """The modulation whose bit errors are counted. Gaussian and given symbols have no bits."""
        signals = self.settings.world.signals
        if isinstance(signals.symbols, int) and signals.modulation in bit_errors.POINTS:
            return signals.modulation
        return None

    def _basis_of(self, channels: Channels, impairments: RadioImpairments, band: Band) -> Basis:
        """Return the basis of the impaired channels. Asked for again, it is the same object."""
        bases = self.scenario.derived(_latest_bases)
        key = (channels, impairments, band, self.receivers)
        basis = bases.pop(key, None)
        if basis is None:
            basis = Basis(impairments.applied(channels, band), self.receivers)
        bases[key] = basis
        for oldest in list(bases)[:-CACHED_BASES]:
            bases.pop(oldest, None)
        return basis

    def _of_weights(self, weights: Array, basis: Basis) -> Precoding:
        scenario = self.scenario
        matrix = ChannelMatrix(scenario.network, weights, scenario.serving)
        weights_response = response.of_weights(basis, matrix)
        loads = weights_response.sent / scenario.power_limits
        highest_load = answer_locally(self.rule.highest_load_of_weights(loads))
        return Precoding(weights_response, alpha=self.rule.alpha(highest_load))

    def _receive(
        self,
        precoding: Precoding,
        mixture: Mixture,
        settings: ReceiverSettings,
        modulation: str | None = None,
    ) -> Reception:
        """Decode on each sample channel, and take the mean over them."""
        receivers = precoding.response.receivers
        noise = np.asarray(self.scenario.noise)[receivers.user] / self._alpha(precoding) ** 2
        rates = np.zeros(())
        mean_sinr = np.zeros(())
        ber = 0.0
        # Each turn takes one moment, with all of its frequencies.
        for coefficients, weights in zip(mixture.coefficients, mixture.weights, strict=True):
            gain, received = precoding.response.on_channels(coefficients)
            if settings.bound == "hardening":
                # Users know only their mean gain, so all that varies over the batch interferes.
                gain = gain.mean(1, keepdims=True)
                received = received.mean(1, keepdims=True)
            decoding = decode(gain, received, noise, settings, receivers.stream_counts)
            rates = rates + (weights[:, None, None] * decoding.rates).sum(0)
            sinr = decoding.sinr[..., receivers.streams.is_real]  # [frequencies, B, M_total]
            mean_sinr = mean_sinr + weights @ sinr.mean(1)
            if modulation:
                ber += float(weights @ bit_errors.bit_error_rates(sinr, modulation).mean((1, 2)))
        user_rates = np.add.reduceat(rates, receivers.first_of_each_user, 1)
        return Reception(settings.prelog * user_rates, mean_sinr, ber if modulation else None)

    def _user_sinrs_db(self, stream_sinrs: Array) -> list[float | None]:
        """Return the mean SINR of each user's streams in dB, or None if it receives nothing."""
        network = self.scenario.network
        sinrs = np.add.reduceat(stream_sinrs, network.user_starts[:-1]) / network.user_antennas
        return [10 * math.log10(sinr) if sinr else None for sinr in sinrs.tolist()]

    def _ageing(self, precoding: Precoding, samples: Samples, window: UsageWindow) -> Ageing:
        """Return the CSI's age, and the rates that the precoder would have had with no delay."""
        ageing = Ageing(
            age_ms=1e3 * window.age_s,
            correlation=self.scenario.channel.ageing.correlation(window.age_s),
            fresh_sum=None,
            fresh_p5=None,
        )
        if self.settings.time.predicts:  # with no delay it would have been another precoder
            ageing["predicted_ms"] = 1e3 * self.scenario.predicted_s
            return ageing
        fresh = self._receive(precoding, samples.fresh, self.settings.receiver)
        per_user = fresh.rates.mean(0)
        ageing["fresh_sum"] = float(per_user.sum())
        ageing["fresh_p5"] = float(np.percentile(per_user, 5))
        return ageing

    def _alpha(self, precoding: Precoding) -> float:
        """Return the factor on all of x. It is 1 if nothing is sent, or the power is not finite."""
        if precoding.alpha:
            return precoding.alpha
        highest_load = (precoding.response.sent / self.scenario.power_limits).max()
        return self.rule.alpha(highest_load) or 1.0


def _receivers_of(scenario: Scenario, one_for_each_user: bool) -> Receivers:
    antennas = scenario.channel.network.user_antennas
    streams = scenario.network.user_antennas
    return Receivers.of(antennas, streams, one_for_each_user)


def _latest_bases(scenario: Scenario) -> dict[Hashable, Basis]:
    """Return an empty cache, which `Scenario.derived` then keeps for all runs on the scenario."""
    return {}
