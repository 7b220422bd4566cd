"""The one true channel of a block, over the time and the frequencies at which a precoder is used.

Stations compute a precoder from channel state information (CSI) about one moment and one frequency.
It is used later, for a while, and on a band around that frequency. There the channel differs.
A block is one coherence block, and times are seconds since the pilots from which its CSI came.

A rate is a mean over many moments and frequencies. So that a precoder need not be multiplied with
the channel at each, `samples` gives a few basis channels, and the coefficients that make every
sample from them. A channel with the correlation rho to a known channel h is taken to be

    rho h + sqrt(1 - rho^2) Z + (1 - rho) mean

where Z is new fading and the mean is the line of sight. So those three make a basis for any rho.
With one Z for all, each sample has the right correlation with h, but not with the other samples.
That is enough for a mean of their rates, and not for how a rate varies within a block.
What real radios add to these channels is in `impairments`.

Shapes: B is the number of draws, which are the channel's realizations in a batch. E is the number
of station-user links. M and N are the most antennas of one user and of one station.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.world.channel_matrix import ChannelMatrix
from orchestrator.world.fading import ChannelStatistics
from orchestrator.world.network import Network

# The numbers of nodes of Gaussian quadrature, for a mean over time and for one over frequency.
LEAST_TIME_NODES = 6
TIME_NODES_PER_DOPPLER_PERIOD = 8
MOST_TIME_NODES = 64
FREQUENCY_NODES = 4  # on each side of the band's centre
FREQUENCY_NODES_PER_TURN = 4  # more, for each turn of one link against another on that side
MOST_FREQUENCY_NODES = 16

Channels = tuple[ChannelMatrix, ...]


class UsageWindow(NamedTuple):
    """How old the CSI is when a precoder is first used, and how long it then stays in use."""

    age_s: float = 0.0
    duration_s: float = 0.0


class Band(NamedTuple):
    """The frequencies that share one precoder, and how fast the channel changes across them."""

    width_khz: float
    delay_spread_ns: float
    flight_spread_ns: float = 0.0  # by how much the times of flight to one user differ

    def frequencies(self) -> tuple[Array, Array]:
        """Return the offsets in Hz from the centre at which the band is sampled, and their weights.

        The first is the nearest to the centre. Each half has a quadrature rule of its own, which
        puts nodes near the centre, where the rate has a sharp peak.
        """
        half_width_hz = 1e3 * self.width_khz / 2
        if not self.flight_spread_ns:  # the two halves are then alike, so one will do
            nodes, weights = _gaussian_quadrature(FREQUENCY_NODES if self.delay_spread_ns else 1)
            return nodes * half_width_hz, weights
        turns = half_width_hz * 1e-9 * self.flight_spread_ns
        count = FREQUENCY_NODES + int(FREQUENCY_NODES_PER_TURN * turns)
        nodes, weights = _gaussian_quadrature(min(count, MOST_FREQUENCY_NODES))
        return np.concatenate([nodes, -nodes]) * half_width_hz, np.tile(weights, 2) / 2


class Mixture(NamedTuple):
    """Sample channels as linear combinations of a basis, and their weights in a mean."""

    coefficients: Array  # [times, frequencies, basis]
    weights: Array  # [times, frequencies], which add up to 1


class ChannelSamples(NamedTuple):
    """The channels that a precoder meets. `basis[0]` is the `h` of their `TrueChannel`."""

    basis: Channels
    in_use: Mixture  # while the precoder is used
    fresh: Mixture  # for comparison: if no time had passed


@dataclass(frozen=True)
class ChannelAgeing:
    """How a channel decorrelates over time, and the new fading Z that takes its place.

    One draw of new fading serves every age, so that schemes and rounds are compared on the same.
    The last two fields are calls, since many runs need neither. Each gives the same every time.
    """

    correlation: Callable[[float], float]  # from a lag in seconds to rho
    doppler_hz: float
    moves: bool  # whether the channel changes over time at all
    statistics: Callable[[], ChannelStatistics]  # of the new fading
    draw: Callable[[bool], Array]  # Z [B, E, M, N]; or for True, the stations' estimate of Z

    @property
    def mean(self) -> Array | None:
        """Return the line of sight [E, M, N], which does not age, or None if there is none."""
        return self.statistics().mean

    def expected(self, h: Array, rho: float) -> Array:
        """Return the expectation of a channel that has the correlation `rho` with `h`."""
        statistics = self.statistics()
        return statistics.with_mean(rho * statistics.without_mean(h))

    def aged(self, h: Array, lag_s: float, estimated: bool = False) -> Array:
        """Return the channel `lag_s` after `h`. If `estimated`, both are the stations' CSI."""
        rho = self.correlation(lag_s)
        if rho == 1:
            return h
        return np.asarray(self.expected(h, rho) + math.sqrt(1 - rho**2) * self.draw(estimated))

    def select_draws(self, draws: Array) -> Self:
        """Return the ageing of these draws of the batch."""
        return replace(self, draw=lambda estimated: self.draw(estimated)[draws])


@dataclass(frozen=True, eq=False)
class TrueChannel(ABC):
    """A block's channel. Stations never see it; they have the estimate `Scenario.known`."""

    network: Network
    h: Array  # [B, E, M, N] the channel that the block's CSI is about
    ageing: ChannelAgeing

    @abstractmethod
    def at(self, seconds: float) -> Array:
        """Return the channel [B, E, M, N] at this time, at the centre of a precoder's band."""

    @abstractmethod
    def measured_at(self, seconds: float, ahead_s: float) -> Array:
        """Return the CSI [B, E, M, N] from the pilots up to this time, predicted so far ahead."""

    @abstractmethod
    def samples(self, window: UsageWindow, band: Band) -> ChannelSamples | None:
        """Return the channels that a precoder meets, or None if a trace ends before the window."""

    @abstractmethod
    def seen_from(self, seconds: float) -> "TrueChannel":
        """Return the channel to sample for a precoder whose newest CSI is about this time.

        Use the result only for `samples`. Ask the original for `at` and `measured_at`.
        """

    @abstractmethod
    def select_draws(self, draws: Array) -> "TrueChannel":
        """Return the channel of these draws of the batch."""

    @cached_property
    def matrix(self) -> ChannelMatrix:
        """Return `h` as one matrix."""
        return ChannelMatrix(self.network, self.h)

    def _line_of_sight(self) -> Channels:
        """Return the line of sight as the last member of a basis, or nothing if there is none."""
        mean = self.ageing.mean
        if mean is None:
            return ()
        return (ChannelMatrix(self.network, np.broadcast_to(mean, self.h.shape)),)

    def _sample_times(self, window: UsageWindow) -> tuple[Array, Array]:
        """Return the moments at which the window is sampled, and their weights."""
        count = 1
        if window.duration_s and self.ageing.moves:
            doppler_periods = self.ageing.doppler_hz * window.duration_s
            count = LEAST_TIME_NODES + int(TIME_NODES_PER_DOPPLER_PERIOD * doppler_periods)
        nodes, weights = _gaussian_quadrature(min(count, MOST_TIME_NODES))
        return window.age_s + nodes * window.duration_s, weights


@dataclass(frozen=True, eq=False)
class DrawnChannel(TrueChannel):
    """A channel that is known at one moment: drawn, read from a file, or given in mid-run.

    At any other moment it follows from `h` and new fading, by the formula at the top of this file.
    """

    estimate: Array  # the stations' newest CSI of `h`; `seen_from` does not move it on
    moment_s: float = 0.0  # of `h`. It is after the pilots if stations predict
    new_fading: Array | None = None  # the Z for `samples`, if `seen_from` has made another

    def at(self, seconds: float) -> Array:
        return self.ageing.aged(self.h, seconds - self.moment_s)

    def measured_at(self, seconds: float, ahead_s: float) -> Array:
        return self.ageing.aged(self.estimate, seconds + ahead_s - self.moment_s, estimated=True)

    def samples(self, window: UsageWindow, band: Band) -> ChannelSamples:
        if not (self.ageing.moves or band.delay_spread_ns):
            _, weights = band.frequencies()
            only_h = Mixture(np.ones((1, len(weights), 1)), weights[None])
            return ChannelSamples(self._constant_basis, in_use=only_h, fresh=only_h)
        return ChannelSamples(
            self._basis,
            in_use=self._mixture(window, band),
            fresh=self._mixture(UsageWindow(age_s=self.moment_s), band),
        )

    def seen_from(self, seconds: float) -> "DrawnChannel":
        rho = self.ageing.correlation(seconds - self.moment_s)
        if rho == 1:
            return replace(self, moment_s=seconds)
        # The later channel has some of Z in it. Turning the pair (h, Z) by the same angle gives new
        # fading that is independent of it, without another draw.
        scattered = self.ageing.statistics().without_mean(self.h)
        z = self.ageing.draw(False)  # the true Z, and not its estimate
        independent = rho * z - math.sqrt(1 - rho**2) * scattered
        return replace(self, h=self.at(seconds), moment_s=seconds, new_fading=independent)

    def select_draws(self, draws: Array) -> "DrawnChannel":
        assert self.new_fading is None, "select the draws first, and then call `seen_from`"
        ageing = self.ageing.select_draws(draws)
        return replace(self, h=self.h[draws], ageing=ageing, estimate=self.estimate[draws])

    @cached_property
    def _constant_basis(self) -> Channels:
        """Return the basis of a channel that is the same at all times and frequencies."""
        return (self.matrix,)

    @cached_property
    def _basis(self) -> Channels:
        """Return h, Z and any line of sight."""
        z = self.new_fading
        if z is None:
            z = self.ageing.draw(False)  # the true Z, and not its estimate
        return self.matrix, ChannelMatrix(self.network, z), *self._line_of_sight()

    def _mixture(self, window: UsageWindow, band: Band) -> Mixture:
        times, time_weights = self._sample_times(window)
        rho_over_time = [self.ageing.correlation(time - self.moment_s) for time in times]
        rho_over_frequency, frequency_weights = _frequency_correlation(band)
        rho = np.outer(rho_over_time, rho_over_frequency)
        coefficients = np.stack([rho, np.sqrt(1 - rho**2), 1 - rho], 2)
        coefficients = coefficients[..., : len(self._basis)]  # there may be no line of sight
        return Mixture(coefficients, np.outer(time_weights, frequency_weights))


@dataclass(frozen=True, eq=False)
class ContinuousChannel(TrueChannel):
    """A channel that goes on by itself through all blocks: a file's trace, or Jakes' waves.

    It is known at every moment, so new fading only stands in for its change over frequency.
    Its samples in use do not depend on when CSI was measured, so `seen_from` has nothing to do.
    `h` and the `fresh` samples stay at the pilots. For a scheme that measures again later,
    `BlockRates.with_fresh_rates` finds the rate with no delay.
    """

    true_at: Callable[[float], Array]  # does the work of `at`
    csi_at: Callable[[float, float], Array]  # does the work of `measured_at`
    end_s: float  # when a trace ends; infinite for Jakes' waves
    # Only the latest samples are kept, since they hold a whole channel for each moment.
    _latest_samples: dict[tuple[UsageWindow, Band], ChannelSamples] = field(
        default_factory=dict, init=False
    )

    def at(self, seconds: float) -> Array:
        return self.true_at(seconds)

    def measured_at(self, seconds: float, ahead_s: float) -> Array:
        return self.csi_at(seconds, ahead_s)

    def samples(self, window: UsageWindow, band: Band) -> ChannelSamples | None:
        if window.age_s + window.duration_s > self.end_s + 1e-12:  # allow for rounding
            return None
        if (window, band) not in self._latest_samples:
            self._latest_samples.clear()
            self._latest_samples[window, band] = self._make_samples(window, band)
        return self._latest_samples[window, band]

    def seen_from(self, seconds: float) -> "ContinuousChannel":
        return self

    def select_draws(self, draws: Array) -> "ContinuousChannel":
        return replace(
            self,
            h=self.h[draws],
            ageing=self.ageing.select_draws(draws),
            true_at=lambda seconds: self.true_at(seconds)[draws],
            csi_at=lambda seconds, ahead_s: self.csi_at(seconds, ahead_s)[draws],
        )

    def _make_samples(self, window: UsageWindow, band: Band) -> ChannelSamples:
        """Return the samples of a window, on a basis of two parts.

        First come the channel at the pilots and at each sampled moment. If the channel changes
        across the band, Z and any line of sight follow.
        """
        times, time_weights = self._sample_times(window)
        moments = [self.matrix]
        if window != UsageWindow():  # or else the one sampled moment is that of the pilots
            moments += [ChannelMatrix(self.network, self.true_at(time)) for time in times]
        band_basis: Channels = ()
        if band.delay_spread_ns:
            z = self.ageing.draw(False)  # the true Z, and not its estimate
            band_basis = (ChannelMatrix(self.network, z), *self._line_of_sight())

        rho, frequency_weights = _frequency_correlation(band)
        band_coefficients = np.stack([np.sqrt(1 - rho**2), 1 - rho], 1)[:, : len(band_basis)]

        def mixture(selection: Array, weights: Array) -> Mixture:
            """`selection` [times, moments] has a 1 in each row, at that sample's moment."""
            of_moments = selection[:, None] * rho[:, None]  # [times, frequencies, moments]
            of_band = np.broadcast_to(band_coefficients, (len(weights), *band_coefficients.shape))
            coefficients = np.concatenate([of_moments, of_band], 2)
            return Mixture(coefficients, np.outer(weights, frequency_weights))

        identity = np.eye(len(moments))
        return ChannelSamples(
            basis=(*moments, *band_basis),
            in_use=mixture(identity[-len(times) :], time_weights),
            fresh=mixture(identity[:1], np.ones(1)),
        )


def _frequency_correlation(band: Band) -> tuple[Array, Array]:
    """Return the correlation with the band's centre at some frequencies, and their weights.

    It is the magnitude of 1 / (1 + j 2 pi f delay_spread), for an exponential power delay profile.
    The phase is left out, since it turns all links alike and so changes no SINR. With a line of
    sight, that is an approximation.
    """
    offsets_hz, weights = band.frequencies()
    phases = 2 * np.pi * offsets_hz * 1e-9 * band.delay_spread_ns
    return (1 + phases**2) ** -0.5, weights


@cache
def _gaussian_quadrature(count: int) -> tuple[Array, Array]:
    """Return the nodes and the weights of the Gauss-Legendre rule for a mean from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2
