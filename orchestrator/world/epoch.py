"""An epoch: a stretch of coherence blocks in which the channel's statistics stay the same.

The statistics decide how stations estimate the channel, and how it ages. A model draws them. A
channel file often has none, and this module then chooses them from the file's channel. A run has
one epoch, unless the option `tau` renews the statistics or an open run is given a new channel.

Shapes: B is the number of draws and E of links. M and N are the most antennas of one user and of
one station.
"""

from collections.abc import Callable
from functools import cache, cached_property, partial

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.options.groups import TimeOptions
from orchestrator.world.estimates import CsiEstimator, PilotSetup
from orchestrator.world.fading import (
    ChannelStatistics,
    draw_with_estimate,
    sample_statistics,
    uncorrelated_statistics,
)
from orchestrator.world.motion import doppler_hz, jakes_correlation
from orchestrator.world.network import Network, link_strengths
from orchestrator.world.origins import ChannelOrigin
from orchestrator.world.true_channel import ChannelAgeing


class Epoch:
    """One set of statistics, with the estimates and the ageing that follow from it."""

    def __init__(
        self,
        origin: ChannelOrigin,
        network: Network,
        drawn_statistics: ChannelStatistics | None,
        time: TimeOptions,
        pilots: PilotSetup | None,
    ) -> None:
        """`drawn_statistics` is None if the origin has a channel of its own, as a file does.

        `network` has those of the origin's antennas that the stations estimate.
        """
        self._origin = origin
        self._network = network
        self._drawn_statistics = drawn_statistics
        self._time = time
        # It stays None if the stations have the exact channel, or a file's own estimate.
        self.estimator: CsiEstimator | None = None
        if pilots or time.csi_error:
            self.estimator = CsiEstimator(self.statistics.of_streams(network), time, pilots)

    @cached_property
    def statistics(self) -> ChannelStatistics:
        """Return the statistics from which estimates, CCoI (R and T) and later blocks are made."""
        origin = self._origin
        if self._drawn_statistics:
            return self._drawn_statistics
        if origin.ccoi:
            return origin.ccoi
        if origin.trace:
            # Covariances over a short trace would tell the stations where its channel is going.
            return uncorrelated_statistics(origin.network, origin.trace.strengths)
        assert origin.h is not None
        return sample_statistics(origin.network, origin.h)

    @cached_property
    def ageing_statistics(self) -> ChannelStatistics:
        """Return the statistics of the new fading towards which the channel ages."""
        origin = self._origin
        if self._has_too_few_draws():
            assert origin.h is not None
            return uncorrelated_statistics(origin.network, link_strengths(origin.h))
        return self.statistics

    def statistics_notes(self) -> list[str]:
        """Return a note on where a file's statistics come from, for a run that uses them."""
        origin = self._origin
        if origin.h is None:
            return []
        if origin.ccoi:
            return ["CCoI: R and T were read from the file."]
        if origin.trace:
            return [
                "Each link's gain is its mean over the trace, and antennas count as uncorrelated."
            ]
        return [f"CCoI: R and T were estimated from the file's {len(origin.h)} batch entries."]

    def ageing_notes(self) -> list[str]:
        """Return a note on the statistics by which a file's channel ages, if they are a guess."""
        origin = self._origin
        if origin.h is None or origin.ccoi or origin.trace or not self._time.speed_kmh:
            return []
        correlation = "covariances"
        if self._has_too_few_draws():
            correlation = "its antennas taken as uncorrelated"
        return [
            f"The channel ages with each link's gain and {correlation}, from the file's "
            f"{len(origin.h)} batch entries."
        ]

    def error_covariances(self) -> Array | None:
        """Return the covariances [E, N, N] of the estimates' errors, or None if there are none."""
        if self.estimator:
            return self.estimator.error_covariances()
        file_errors = self._origin.error_covariances
        if file_errors is None:
            return None
        # They are sums over all of a user's antennas.
        share = self._network.link_entries / self._origin.network.link_entries
        return np.asarray(share[:, None, None] * file_errors)

    def estimate(self, h: Array, rng: np.random.Generator) -> Array:
        """Return what the stations know of the true channel `h` [B, E, M, N]."""
        if self.estimator:
            return self.estimator.estimate(h, rng)
        if self._origin.estimate is not None:
            return self._network.rows_of(self._origin.estimate)
        return self._network.rows_of(h)

    def ageing(self, batch: int, seed: list[int]) -> ChannelAgeing:
        """Return how one block's channel ages. Its new fading is drawn from this seed."""
        time = self._time
        has_errors = self.estimator is not None or self._origin.error_covariances is not None

        @cache
        def draw_once(estimated: bool) -> Array:
            return self._draw_new_fading(batch, np.random.default_rng(seed), estimated)

        def draw(estimated: bool) -> Array:
            # Without errors the estimate is the fading itself, and one array serves for both.
            fading = draw_once(estimated and has_errors)
            return self._network.rows_of(fading) if estimated else fading

        return ChannelAgeing(
            correlation=self._correlation_over_time(),
            doppler_hz=doppler_hz(time.speed_kmh or 0, time.carrier_ghz),
            moves=bool(time.speed_kmh or self._origin.trace),
            statistics=lambda: self.ageing_statistics,
            draw=draw,
        )

    def _draw_new_fading(self, batch: int, rng: np.random.Generator, estimated: bool) -> Array:
        """Return new fading [B, E, M, N] without the mean, or the stations' estimate of it.

        Two calls with generators of one seed return a fading and an estimate that belong together.
        """
        statistics = self.ageing_statistics
        fading = statistics.draw_scattered(batch, rng)
        if self.estimator:
            if not estimated:
                return fading
            estimate = self.estimator.estimate(statistics.with_mean(fading), rng)
            return statistics.without_mean(estimate)

        file_errors = self._origin.error_covariances
        if file_errors is None:
            return fading
        fading, estimate = draw_with_estimate(statistics, file_errors, batch, rng)
        return estimate if estimated else fading

    def _correlation_over_time(self) -> Callable[[float], float]:
        """Return the function from a lag in seconds to the channel's correlation with itself."""
        time = self._time
        trace = self._origin.trace
        if trace is None or time.speed_kmh is not None:
            return partial(jakes_correlation, time.speed_kmh or 0, time.carrier_ghz)

        def measured_correlation(lag_s: float) -> float:
            # Each new lag means reading the trace again, so lags that are close count as one.
            lag_blocks = round(abs(lag_s) * 1e3 / time.block_ms, 2)
            return trace.correlation(lag_blocks)

        return measured_correlation

    def _has_too_few_draws(self) -> bool:
        """Return whether the statistics are sampled from fewer draws than a station has antennas.

        Such covariances lack full rank, and would keep new fading in the span of the old channel.
        """
        origin = self._origin
        if self._drawn_statistics or origin.ccoi or origin.trace or origin.h is None:
            return False
        batch, _, _, n = origin.h.shape
        return bool(batch < n)
