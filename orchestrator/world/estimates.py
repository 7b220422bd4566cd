"""What stations know of a channel: at one moment, or from their pilots so far."""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.options.groups import MOST_TAPS, TimeOptions
from orchestrator.world.fading import ChannelStatistics
from orchestrator.world.motion import MovingChannel, jakes_correlation
from orchestrator.world.pilots import PilotEstimator
from orchestrator.world.prediction import WienerPredictor


class PilotSetup(NamedTuple):
    """The pilots from which stations estimate their channels."""

    of_streams: Array  # [streams] the pilot that each stream sends
    snr: float  # the energy of a whole pilot over the noise
    taps: int | None  # how many of its last estimates a station predicts from


class CsiEstimator:
    """Draws MMSE estimates under one set of statistics. An error is independent of its estimate."""

    def __init__(
        self, statistics: ChannelStatistics, time: TimeOptions, pilots: PilotSetup | None
    ) -> None:
        """Without `pilots`, an estimate misses the share `time.csi_error` of the channel."""
        self.statistics = statistics
        self._error = time.csi_error
        self.estimator = None
        self.predictor = None
        if pilots:
            self.estimator = PilotEstimator(statistics, pilots.of_streams, pilots.snr)
        if self.estimator and pilots and pilots.taps:
            block_s = time.block_ms / 1e3
            correlation = partial(jakes_correlation, time.speed_kmh or 0, time.carrier_ghz)
            self.predictor = WienerPredictor(
                self.estimator, pilots.taps, lambda blocks: correlation(blocks * block_s)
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


class CsiHistory:
    """A moving channel as the stations follow it. Times are in blocks, and the noise of a block's
    pilots is the same whoever asks for them."""

    def __init__(self, motion: MovingChannel, estimates: CsiEstimator | None, seed: int) -> None:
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
