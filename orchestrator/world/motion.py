"""A true channel H(t) that runs through all blocks: drawn with Jakes' spectrum, or a file's trace.

The time t counts in coherence blocks, and need not be whole.

Shapes: B is the number of draws and E of links. M and N are the most antennas of one user and of
one station.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Protocol

import numpy as np
from scipy.special import j0

from bsnode.algorithms.linalg import Array, divide_or_zero
from orchestrator.shapes import check_size
from orchestrator.world.fading import ChannelStatistics
from orchestrator.world.network import link_strengths

JAKES_WAVES = 32  # that add up to each link of a `JakesChannel`
SAMPLED_STEPS = 32  # a mean over a trace reads at most so many of its steps
SPEED_OF_LIGHT_M_PER_S = 299_792_458.0


def doppler_hz(speed_kmh: float, carrier_ghz: float) -> float:
    """Return the largest Doppler shift of a user at this speed."""
    return speed_kmh / 3.6 * carrier_ghz * 1e9 / SPEED_OF_LIGHT_M_PER_S


def jakes_correlation(speed_kmh: float, carrier_ghz: float, lag_s: float) -> float:
    """Return J0(2 pi f_D lag): the correlation of a channel with itself so many seconds later."""
    return float(j0(2 * np.pi * doppler_hz(speed_kmh, carrier_ghz) * lag_s))


class MovingChannel(Protocol):
    """A channel that is known at every time from `first_time` to `last_time`."""

    first_time: float
    last_time: float

    def at(self, time: float) -> Array:
        """Return the channel [B, E, M, N] at this time."""


class JakesChannel:
    """A sum of waves from evenly spaced directions, each with a Gaussian channel G_i of its own.

        H(t) = mean + sum_i G_i exp(j 2 pi f_D cos(angle_i) (t - start))

    Each link's directions are turned by a random angle. So the correlation is J0 at every lag in
    the mean over links, and for each link alone up to about four Doppler periods.
    """

    first_time = -math.inf
    last_time = math.inf

    def __init__(
        self,
        statistics: ChannelStatistics,
        h: Array,
        start: int,
        doppler_per_block: float,
        rng: np.random.Generator,
    ) -> None:
        """Draw a channel that equals `h` [B, E, M, N] at the time `start`.

        `doppler_per_block` is f_D in the formula: the largest Doppler shift, in cycles per block.
        """
        check_size("the waves of a Jakes channel", JAKES_WAVES, *h.shape)
        batch, links, m, n = h.shape
        self._statistics = statistics
        self._start = start
        self._shape_by_link = (links, batch, m, n)

        # The waves are stored link by link, so that `at` is one matrix product for each link.
        self._waves = np.empty((links, JAKES_WAVES, batch * m * n), complex)
        for wave in range(JAKES_WAVES):
            draw = _flat_by_link(statistics.draw_scattered(batch, rng))
            self._waves[:, wave] = draw / math.sqrt(JAKES_WAVES)

        # Each wave takes an equal share of what their sum lacks to pass through `h`.
        shortfall = _flat_by_link(statistics.without_mean(h)) - self._waves.sum(1)
        self._waves += (shortfall / JAKES_WAVES)[:, None]

        angles = 2 * np.pi * (np.arange(JAKES_WAVES) + rng.random((links, 1, 1))) / JAKES_WAVES
        self._radians_per_block = 2 * np.pi * doppler_per_block * np.cos(angles)  # [E, 1, waves]

    def at(self, time: float) -> Array:
        """Return the channel [B, E, M, N] at this time."""
        phasors = np.exp(1j * (time - self._start) * self._radians_per_block)
        by_link = (phasors @ self._waves).reshape(self._shape_by_link)
        scattered = np.ascontiguousarray(by_link.swapaxes(0, 1))
        return self._statistics.with_mean(scattered)


class ChannelTrace:
    """A file's channel, with one step for each block. Between steps it follows a straight line."""

    def __init__(self, read_step: Callable[[int], Array], steps: int, strengths: Array) -> None:
        """`read_step` returns the channel [B, E, M, N] of one of the `steps`.

        `strengths` [E] are the links' squared norms, as means over all steps and draws.
        """
        self._read_step = read_step
        self.steps = steps
        self.strengths = strengths
        self.first_time = 0.0
        self.last_time = steps - 1.0
        self.correlation = cache(self._measure_correlation)

    def at(self, time: float) -> Array:
        """Return the channel [B, E, M, N] at this time, or the last step if the trace is over."""
        # The rounding keeps a time such as 2.9999999999 from reading two steps.
        step, fraction = divmod(round(min(time, self.last_time), 9), 1)
        h = self._read_step(int(step))
        if not fraction:
            return h
        return np.asarray(h + fraction * (self._read_step(int(step) + 1) - h))

    def strengths_up_to(self, step: int, count: int) -> Array:
        """Return the links' mean squared norms [E] over the `count` steps that end with `step`."""
        samples = _sample_steps(max(step + 1 - count, 0), step)
        total = sum(link_strengths(self.at(sample)) for sample in samples)
        return np.asarray(total / len(samples))

    def _measure_correlation(self, lag: float) -> float:
        """Return the trace's correlation with itself `lag` blocks later, or 0 if it is too short.

        It is a mean over the links in which each counts the same, however strong it is.
        """
        if lag == 0:
            return 1.0
        if not 0 < lag <= self.last_time:
            return 0.0

        links = len(self.strengths)
        inner_products = np.zeros(links)
        earlier_strengths = np.zeros(links)
        later_strengths = np.zeros(links)
        for step in _sample_steps(0, int(self.last_time - lag)):
            earlier = self.at(step)
            later = self.at(step + lag)
            inner_products += (earlier.conj() * later).real.mean(0).sum((1, 2))
            earlier_strengths += link_strengths(earlier)
            later_strengths += link_strengths(later)

        if not earlier_strengths.any():
            return 0.0
        by_link = divide_or_zero(inner_products, np.sqrt(earlier_strengths * later_strengths))
        return float(np.clip(by_link[earlier_strengths > 0].mean(), -1, 1))


def _flat_by_link(h: Array) -> Array:
    """Return a channel [B, E, M, N] as [E, B * M * N]."""
    return h.swapaxes(0, 1).reshape(h.shape[1], -1)


def _sample_steps(first: int, last: int) -> list[int]:
    """Return evenly spaced steps from `first` to `last`: all of them, if they are few."""
    spaced = np.linspace(first, last, SAMPLED_STEPS).round()
    steps: list[int] = np.unique(spaced).astype(int).tolist()
    return steps
