"""What stations know of a channel: at one moment, or from their pilots so far."""

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.scenario.fading import Statistics
from orchestrator.scenario.motion import Motion
from orchestrator.scenario.pilots import Estimator
from orchestrator.spec import Spec


class Estimates:
    """Drawn ones, for one set of statistics. Each is an MMSE estimate, whose error is independent
    of it."""

    def __init__(
        self, spec: Spec, statistics: Statistics, pilots: tuple[Array, float] | None
    ) -> None:
        """`pilots` has each stream's pilot, and their SNR."""
        self.statistics, self._error = statistics, spec.csi_error
        self.estimator = pilots and Estimator(statistics, *pilots)

    def errors(self) -> Array:
        """[E, N, N]."""
        if self.estimator:
            return self.estimator.errors
        return np.asarray(self._error * self.statistics.transmit_covariances().sum(1))

    def of(self, h: Array, rng: np.random.Generator) -> Array:
        if self.estimator:
            return self.estimator.estimate(h, rng)
        mean, error = 0 if self.statistics.mean is None else self.statistics.mean, self._error
        noise = self.statistics.scatter(len(h), rng)
        return np.asarray(mean + (1 - error) * (h - mean) + np.sqrt(error * (1 - error)) * noise)


class History:
    """A moving channel as the stations follow it. Times are in blocks, and the noise of a block's
    pilots is the same whoever asks for them."""

    def __init__(self, motion: Motion, estimates: Estimates | None, seed: int) -> None:
        self.motion, self._estimates, self._seed = motion, estimates, seed

    def known(self, time: float) -> Array:
        h, rng = self.motion.at(time), np.random.default_rng([self._seed, 1, round(time)])
        return self._estimates.of(h, rng) if self._estimates else h
