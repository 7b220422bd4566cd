"""What stations know of a channel: at one moment, or from their pilots so far."""

from functools import lru_cache, partial

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.options.groups import MOST_TAPS
from orchestrator.spec import Spec
from orchestrator.world.ageing import jakes
from orchestrator.world.fading import Statistics
from orchestrator.world.motion import Motion
from orchestrator.world.pilots import Estimator
from orchestrator.world.prediction import Predictor


class Estimates:
    """Drawn ones, for one set of statistics. Each is an MMSE estimate, whose error is independent
    of it."""

    def __init__(
        self, spec: Spec, statistics: Statistics, pilots: tuple[Array, float] | None
    ) -> None:
        """`pilots` has each stream's pilot, and their SNR."""
        self.statistics, self._error = statistics, spec.csi_error
        self.estimator = pilots and Estimator(statistics, *pilots)
        self.predictor = None
        if self.estimator and spec.predict:
            block = spec.block_ms / 1e3
            by_seconds = partial(jakes, spec.speed_kmh or 0, spec.carrier_ghz)
            self.predictor = Predictor(
                self.estimator, spec.predict, lambda blocks: by_seconds(blocks * block)
            )

    def errors(self, ahead: float = 0.0) -> Array:
        """[E, N, N], for a prediction so many blocks `ahead`."""
        if self.predictor:
            return self.predictor.errors(ahead)
        if self.estimator:
            return self.estimator.errors
        return np.asarray(self._error * self.statistics.transmit_covariances().sum(1))

    def of(self, h: Array, rng: np.random.Generator) -> Array:
        if self.predictor:
            return self.predictor.draw(h, 0.0, 0.0, rng)[1]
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
        taps = estimates.predictor.taps if estimates and estimates.predictor else 0
        self._pilots = lru_cache(2 * taps + 2)(self._observe)

    def known(self, time: float, ahead: float = 0.0) -> Array:
        """From the pilots up to this time alone."""
        if not self._estimates:
            return self.motion.at(time)
        if not (predictor := self._estimates.predictor):
            return self._estimates.of(self.motion.at(time), self._noise(time))
        times = [round(time - back, 9) for back in range(predictor.taps)]
        return predictor.predict([self._pilots(t) for t in times if t >= self.motion.first], ahead)

    def _observe(self, time: float) -> Array:
        predictor = self._estimates.predictor if self._estimates else None
        assert predictor
        return predictor.modes(predictor.estimator.observe(self.motion.at(time), self._noise(time)))

    def _noise(self, time: float) -> np.random.Generator:
        return np.random.default_rng([self._seed, 1, round(time) + MOST_TAPS])
