"""One true channel H(t) through all blocks: drawn with Jakes' spectrum, or a user's own trace.

Time counts in blocks, and need not be whole.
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

JAKES_WAVES = 32
SAMPLED_STEPS = 32  # from which a trace's own correlation is found
LIGHT = 299_792_458.0  # m/s


def doppler_hz(speed_kmh: float, carrier_ghz: float) -> float:
    """Return the largest Doppler shift."""
    return speed_kmh / 3.6 * carrier_ghz * 1e9 / LIGHT


def jakes_correlation(speed_kmh: float, carrier_ghz: float, seconds: float) -> float:
    """Return the correlation of a channel with itself so many seconds later."""
    return float(j0(2 * np.pi * doppler_hz(speed_kmh, carrier_ghz) * seconds))


class MovingChannel(Protocol):
    first: float  # the earliest time that it knows
    last: float

    def at(self, time: float) -> Array:
        """[B, E, M, N]."""


class JakesChannel:
    """A sum of waves from evenly spaced directions, each with a Gaussian channel of its own.

    Each link's directions are turned by a random angle. So the correlation is J0 at every lag in
    the mean over links, and for each link alone up to about four Doppler periods.
    """

    first, last = -math.inf, math.inf

    def __init__(
        self,
        statistics: ChannelStatistics,
        h: Array,
        time: int,
        turns: float,
        rng: np.random.Generator,
    ) -> None:
        """It passes through `h` at this `time`. `turns` is the Doppler shift times a block."""
        check_size("the waves of a Jakes channel", JAKES_WAVES, *h.shape)
        batch, links = h.shape[:2]
        self._mean, self._time, self._shape = statistics.mean, time, (links, batch, *h.shape[2:])
        self._waves = np.empty((links, JAKES_WAVES, h.size // links), complex)
        for wave in range(JAKES_WAVES):
            self._waves[:, wave] = self._by_link(statistics.scatter(batch, rng)) / math.sqrt(
                JAKES_WAVES
            )
        scattered = self._by_link(h if self._mean is None else h - self._mean)
        self._waves += ((scattered - self._waves.sum(1)) / JAKES_WAVES)[:, None]
        angles = 2 * np.pi * (np.arange(JAKES_WAVES) + rng.random((links, 1, 1))) / JAKES_WAVES
        self._speeds = 2 * np.pi * turns * np.cos(angles)

    def at(self, time: float) -> Array:
        flat = np.exp(1j * (time - self._time) * self._speeds) @ self._waves
        h = np.ascontiguousarray(flat.reshape(self._shape).swapaxes(0, 1))
        return h if self._mean is None else np.asarray(h + self._mean)

    @staticmethod
    def _by_link(h: Array) -> Array:
        return h.swapaxes(0, 1).reshape(h.shape[1], -1)


class ChannelTrace:
    """Between two steps, the channel follows a straight line."""

    def __init__(self, step: Callable[[int], Array], steps: int, strengths: Array) -> None:
        """`strengths` [E] are the links' squared norms, as means over time and batch."""
        self._step, self.steps, self.strengths = step, steps, strengths
        self.first, self.last = 0.0, steps - 1.0
        self.correlation = cache(self._correlation)

    def at(self, time: float) -> Array:
        step, share = divmod(round(min(time, self.last), 9), 1)
        h = self._step(int(step))
        return h + share * (self._step(int(step) + 1) - h) if share else h

    def strengths_up_to(self, step: int, count: int) -> Array:
        """Over the last `count` steps, or some of them."""
        steps = _some(max(step + 1 - count, 0), step)
        return np.asarray(sum(link_strengths(self.at(own)) for own in steps) / len(steps))

    def _correlation(self, lag: float) -> float:
        """Every link counts the same, however strong it is."""
        if not 0 < lag <= self.last:
            return float(not lag)
        products = np.zeros((3, len(self.strengths)))
        for step in _some(0, int(self.last - lag)):
            a, b = self.at(step), self.at(step + lag)
            products += [(a.conj() * b).real.mean(0).sum((1, 2)), *map(link_strengths, (a, b))]
        each = divide_or_zero(products[0], np.sqrt(products[1] * products[2]))
        return float(np.clip(each[products[1] > 0].mean(), -1, 1)) if products[1].any() else 0.0


def _some(first: int, last: int) -> list[int]:
    return np.unique(np.linspace(first, last, SAMPLED_STEPS).round()).astype(int).tolist()  # type: ignore[no-any-return]
