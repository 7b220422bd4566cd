"""The one true channel of a block, over the time and the frequencies at which a precoder is used.

Times are seconds since the pilots from which the block's CSI was estimated.

A rate is a mean over many moments and frequencies. So that a precoder need not be multiplied with
each, `samples` gives a few basis channels, and the coefficients that make every sample from them.
A new effect of the channel goes into `samples`, and nothing that reads them need change.

Shapes: B is the batch and E the links. M and N are the most antennas of a user and of a station.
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

# The nodes of Gauss's rule for a mean over time, and over frequency.
TIME_NODES = 6
MOST_TIME_NODES = 64
FREQUENCY_NODES = 4

Basis = tuple[ChannelMatrix, ...]


class UsageWindow(NamedTuple):
    """How old the CSI is when a precoder is first used, and how long it then stays in use."""

    age_s: float = 0.0
    duration_s: float = 0.0


class Band(NamedTuple):
    """The frequencies that share one precoder, and how fast the channel changes across them."""

    width_khz: float
    delay_spread_ns: float


class Mixture(NamedTuple):
    """Sample channels as sums of a basis, and their weights in a mean."""

    coefficients: Array  # [times, frequencies, basis]
    weights: Array  # [times, frequencies]


class ChannelSamples(NamedTuple):
    """The channels that a precoder meets. `basis[0]` is the one that its CSI was about."""

    basis: Basis
    in_use: Mixture
    fresh: Mixture  # had no time passed


@dataclass(frozen=True)
class ChannelAgeing:
    """How a channel loses its likeness to itself, and the new fading that takes its place.

    One draw of new fading serves every age, so that schemes and rounds are compared on the same.
    The last two fields are calls, since many runs need neither. Each gives the same every time.
    """

    correlation: Callable[[float], float]  # from a lag in seconds
    doppler_hz: float
    moves: bool
    statistics: Callable[[], ChannelStatistics]
    draw: Callable[[bool], Array]  # [B, E, M, N] without the mean; if true, as it is estimated

    @property
    def mean(self) -> Array | None:
        """Return the line of sight [E, M, N], which does not age."""
        return self.statistics().mean

    def expected(self, h: Array, rho: float) -> Array:
        """Return the mean of a channel that has the correlation `rho` with `h`."""
        if self.mean is None:
            return rho * h
        return np.asarray(self.mean + rho * (h - self.mean))

    def aged(self, h: Array, lag_s: float, estimated: bool = False) -> Array:
        """Return rho h + sqrt(1 - rho^2) Z, for the correlation rho at this lag."""
        rho = self.correlation(lag_s)
        if rho == 1:
            return h
        return np.asarray(self.expected(h, rho) + math.sqrt(1 - rho**2) * self.draw(estimated))

    def entries(self, chosen: Array) -> Self:
        """Return the fading of a part of the batch."""
        return replace(self, draw=lambda estimated: self.draw(estimated)[chosen])


@dataclass(frozen=True, eq=False)
class TrueChannel(ABC):
    """A block's channel. Stations never see it; they have `Scenario.known`."""

    network: Network
    h: Array  # [B, E, M, N] the channel that the block's CSI is about
    ageing: ChannelAgeing

    @abstractmethod
    def at(self, seconds: float) -> Array:
        """Return the channel [B, E, M, N] at this time, at the centre of a precoder's band."""

    @abstractmethod
    def measured_at(self, seconds: float, ahead_s: float) -> Array:
        """Return the CSI from the pilots up to this time, predicted so far ahead."""

    @abstractmethod
    def samples(self, window: UsageWindow, band: Band) -> ChannelSamples | None:
        """Return the channels that a precoder meets, or None if a trace ends before."""

    @abstractmethod
    def seen_from(self, seconds: float) -> "TrueChannel":
        """Return the same channel, for a precoder whose newest CSI is about this time."""

    @abstractmethod
    def entries(self, chosen: Array) -> "TrueChannel":
        """Return the channel of a part of the batch."""

    @cached_property
    def matrix(self) -> ChannelMatrix:
        """Return `h` as one matrix."""
        return ChannelMatrix(self.network, self.h)

    def _line_of_sight(self) -> Basis:
        if self.ageing.mean is None:
            return ()
        return (ChannelMatrix(self.network, np.broadcast_to(self.ageing.mean, self.h.shape)),)

    def _times(self, window: UsageWindow) -> tuple[Array, Array]:
        """Return the moments at which the window is sampled, and their weights."""
        count = 1
        if window.duration_s and self.ageing.moves:
            turns = self.ageing.doppler_hz * window.duration_s
            count = min(TIME_NODES + int(8 * turns), MOST_TIME_NODES)
        nodes, weights = _gauss(count)
        return window.age_s + nodes * window.duration_s, weights


@dataclass(frozen=True, eq=False)
class DrawnChannel(TrueChannel):
    """A channel that is known at one moment: drawn, read from a file, or given to an open run.

    At any other it is rho h + sqrt(1 - rho^2) Z, where Z is new fading of the same statistics.
    """

    estimate: Array  # the stations' newest CSI of `h`
    moment_s: float = 0.0  # of `h`. It is after the pilots if stations predict
    new_fading: Array | None = None  # Z, if it is not the draw of `fading`

    def at(self, seconds: float) -> Array:
        return self.ageing.aged(self.h, seconds - self.moment_s)

    def measured_at(self, seconds: float, ahead_s: float) -> Array:
        return self.ageing.aged(self.estimate, seconds + ahead_s - self.moment_s, estimated=True)

    def samples(self, window: UsageWindow, band: Band) -> ChannelSamples:
        if not (self.ageing.moves or band.delay_spread_ns):
            alone = Mixture(np.ones((1, 1, 1)), np.ones((1, 1)))
            return ChannelSamples(self._still_basis, alone, alone)
        fresh = UsageWindow(self.moment_s)
        return ChannelSamples(self._basis, self._mixture(window, band), self._mixture(fresh, band))

    def seen_from(self, seconds: float) -> "DrawnChannel":
        rho = self.ageing.correlation(seconds - self.moment_s)
        if rho == 1:
            return replace(self, moment_s=seconds)
        scattered = self.h if self.ageing.mean is None else self.h - self.ageing.mean
        independent = rho * self.ageing.draw(False) - math.sqrt(1 - rho**2) * scattered
        return replace(self, h=self.at(seconds), moment_s=seconds, new_fading=independent)

    def entries(self, chosen: Array) -> "DrawnChannel":
        assert self.new_fading is None, "take the entries first, and then `seen_from`"
        fading = self.ageing.entries(chosen)
        return replace(self, h=self.h[chosen], ageing=fading, estimate=self.estimate[chosen])

    @cached_property
    def _still_basis(self) -> Basis:
        return (self.matrix,)

    @cached_property
    def _basis(self) -> Basis:
        z = self.ageing.draw(False) if self.new_fading is None else self.new_fading
        return self.matrix, ChannelMatrix(self.network, z), *self._line_of_sight()

    def _mixture(self, window: UsageWindow, band: Band) -> Mixture:
        times, time_weights = self._times(window)
        over_time = [self.ageing.correlation(time - self.moment_s) for time in times]
        over_frequency, frequency_weights = _coherence(band)
        rho = np.outer(over_time, over_frequency)
        coefficients = np.stack([rho, np.sqrt(1 - rho**2), 1 - rho], 2)[..., : len(self._basis)]
        return Mixture(coefficients, np.outer(time_weights, frequency_weights))


@dataclass(frozen=True, eq=False)
class ContinuousChannel(TrueChannel):
    """A channel that goes on by itself through all blocks: a user's trace, or Jakes' waves."""

    true: Callable[[float], Array]
    measured: Callable[[float, float], Array]
    end_s: float  # of a trace
    _latest: dict[tuple[UsageWindow, Band], ChannelSamples] = field(
        default_factory=dict, init=False
    )

    def at(self, seconds: float) -> Array:
        return self.true(seconds)

    def measured_at(self, seconds: float, ahead_s: float) -> Array:
        return self.measured(seconds, ahead_s)

    def samples(self, window: UsageWindow, band: Band) -> ChannelSamples | None:
        if window.age_s + window.duration_s > self.end_s + 1e-12:
            return None
        if (window, band) not in self._latest:
            self._latest.clear()
            self._latest[window, band] = self._sample(window, band)
        return self._latest[window, band]

    def seen_from(self, seconds: float) -> "ContinuousChannel":
        return self

    def entries(self, chosen: Array) -> "ContinuousChannel":
        return replace(
            self,
            h=self.h[chosen],
            ageing=self.ageing.entries(chosen),
            true=lambda seconds: self.true(seconds)[chosen],
            measured=lambda seconds, ahead_s: self.measured(seconds, ahead_s)[chosen],
        )

    def _sample(self, window: UsageWindow, band: Band) -> ChannelSamples:
        """The basis has the channel at the pilots, at each later moment, and then new fading."""
        times, time_weights = self._times(window)
        moments = [self.matrix]
        if window != UsageWindow():
            moments += [ChannelMatrix(self.network, self.true(time)) for time in times]
        across_band: Basis = ()
        if band.delay_spread_ns:
            z = ChannelMatrix(self.network, self.ageing.draw(False))
            across_band = z, *self._line_of_sight()

        rho, frequency_weights = _coherence(band)
        of_band = np.stack([np.sqrt(1 - rho**2), 1 - rho], 1)[:, : len(across_band)]

        def mixture(chosen_moments: Array, weights: Array) -> Mixture:
            of_moments = chosen_moments[:, None] * rho[:, None]
            of_rest = np.broadcast_to(of_band, (len(weights), *of_band.shape))
            coefficients = np.concatenate([of_moments, of_rest], 2)
            return Mixture(coefficients, np.outer(weights, frequency_weights))

        each_moment = np.eye(len(moments))
        return ChannelSamples(
            basis=(*moments, *across_band),
            in_use=mixture(each_moment[-len(times) :], time_weights),
            fresh=mixture(each_moment[:1], np.ones(1)),
        )


def _coherence(band: Band) -> tuple[Array, Array]:
    """Return the correlation with the band's centre at some frequencies, and their weights."""
    nodes, weights = _gauss(FREQUENCY_NODES if band.delay_spread_ns else 1)
    offsets_hz = nodes * 1e3 * band.width_khz / 2
    phases = 2 * np.pi * offsets_hz * 1e-9 * band.delay_spread_ns
    return (1 + phases**2) ** -0.5, weights


@cache
def _gauss(count: int) -> tuple[Array, Array]:
    """Return the nodes and weights of Gauss's rule for a mean from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2
