"""The stations' channel state information (CSI): their estimate of the true channel.

`CsiEstimator` gives the CSI of a channel at one moment. `CsiHistory` gives that of a channel which
moves through many blocks, where stations can predict from the pilots that they have seen so far.

Shapes: B is the number of draws and E of links. M and N are the most antennas of one user and of
one station.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.options.groups import MOST_TAPS, TimeOptions
from orchestrator.world.fading import ChannelStatistics
from orchestrator.world.motion import MovingChannel, jakes_correlation
from orchestrator.world.pilots import PilotEstimator
from orchestrator.world.prediction import Correlation, WienerPredictor

# It joins the run's seed, to keep these draws apart from others. `timeline` has two more.
PILOT_NOISE_DRAWS = 1


class PilotSetup(NamedTuple):
    """The pilots from which stations estimate their channels."""

    of_streams: Array  # [streams] the pilot that each antenna of a user sends
    snr: float  # the energy of a whole pilot over the noise
    taps: int | None  # from how many blocks' pilots a station predicts; None if it does not
    assumed_speed_kmh: float | None = None  # for which it predicts, if not the users' true speed


class CsiEstimator:
    """Draws MMSE estimates under one set of statistics. An error is independent of its estimate.

    It works in one of three ways: by prediction from several blocks' pilots, from one block's
    pilots, or without pilots. Then an estimate misses the share `time.csi_error` of the power of
    the scattered channel.
    """

    def __init__(
        self, statistics: ChannelStatistics, time: TimeOptions, pilots: PilotSetup | None
    ) -> None:
        self._statistics = statistics
        self._error_share = time.csi_error
        self._pilot_estimator: PilotEstimator | None = None
        self.predictor: WienerPredictor | None = None
        if pilots is None:
            return

        self._pilot_estimator = PilotEstimator(statistics, pilots.of_streams, pilots.snr)
        if pilots.taps:
            self.predictor = _make_predictor(self._pilot_estimator, time, pilots)

    def error_covariances(self, ahead: float = 0.0) -> Array:
        """Return E[e^H e] as [E, N, N], for the error e of each link's estimate.

        Stations that predict do so for a moment that is so many blocks `ahead` of their pilots.
        """
        if self.predictor:
            return self.predictor.error_covariances(ahead)
        if self._pilot_estimator:
            return self._pilot_estimator.error_covariances
        return np.asarray(self._error_share * self._statistics.transmit_covariances().sum(1))

    def estimate(self, h: Array, rng: np.random.Generator) -> Array:
        """Draw the stations' estimate of the true channel `h` [B, E, M, N]."""
        if self.predictor:
            _, estimate = self.predictor.draw_predictions(h, 0.0, 0.0, rng)
            return estimate
        if self._pilot_estimator:
            return self._pilot_estimator.estimate(h, rng)

        statistics = self._statistics
        h = statistics.network.rows_of(h)
        error = self._error_share
        mean = 0 if statistics.mean is None else statistics.mean
        noise = statistics.draw_scattered(len(h), rng)
        return np.asarray(mean + (1 - error) * (h - mean) + np.sqrt(error * (1 - error)) * noise)


def _make_predictor(
    estimator: PilotEstimator, time: TimeOptions, pilots: PilotSetup
) -> WienerPredictor:
    """Return the predictor that stations make for the speed which they assume."""
    assert pilots.taps
    block_s = time.block_ms / 1e3

    def correlation_at(speed_kmh: float) -> Correlation:
        return lambda blocks: jakes_correlation(speed_kmh, time.carrier_ghz, blocks * block_s)

    true_speed_kmh = time.speed_kmh or 0
    if pilots.assumed_speed_kmh is None or pilots.assumed_speed_kmh == true_speed_kmh:
        return WienerPredictor(estimator, pilots.taps, correlation_at(true_speed_kmh))
    return WienerPredictor(
        estimator,
        pilots.taps,
        correlation_at(pilots.assumed_speed_kmh),
        true_correlation=correlation_at(true_speed_kmh),
    )


class CsiHistory:
    """A moving channel as the stations follow it. Times count in coherence blocks.

    The noise on a block's pilots depends on the seed and the block alone. So the CSI is the same
    whoever asks for it, and in whatever order.
    """

    def __init__(self, motion: MovingChannel, estimator: CsiEstimator | None, seed: int) -> None:
        """Without an `estimator`, the stations measure the channel exactly."""
        self.motion = motion
        self._estimator = estimator
        self._predictor = estimator.predictor if estimator else None
        self._seed = seed
        # There is room for two predictions: of the shared CSI, and of a second measurement.
        taps = self._predictor.taps if self._predictor else 0
        self._pilot_modes = lru_cache(2 * taps + 2)(self._observe_pilot_modes)

    def csi_at(self, time: float, ahead: float = 0.0) -> Array:
        """Return the CSI [B, E, M, N] from the pilots up to this time alone.

        Stations that predict do so for `time + ahead`.
        """
        if self._estimator is None:
            return self.motion.at(time)
        if self._predictor is None:
            return self._estimator.estimate(self.motion.at(time), self._noise_rng(time))

        history = []
        for age in range(self._predictor.taps):
            pilot_time = round(time - age, 9)  # so that the cache knows it again
            if pilot_time >= self.motion.first_time:
                history.append(self._pilot_modes(pilot_time))
        return self._predictor.predict(history, ahead)

    def _observe_pilot_modes(self, time: float) -> Array:
        """Return the pilots that stations receive at this time, in the predictor's basis."""
        assert self._predictor
        y = self._predictor.estimator.observe(self.motion.at(time), self._noise_rng(time))
        return self._predictor.to_modes(y)

    def _noise_rng(self, time: float) -> np.random.Generator:
        # A seed may not be negative, and a predictor looks back to before block 0.
        block_key = round(time) + MOST_TAPS
        return np.random.default_rng([self._seed, PILOT_NOISE_DRAWS, block_key])
