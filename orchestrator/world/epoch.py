"""A stretch of blocks with one set of statistics, and the estimates that stations make in it."""

from collections.abc import Callable
from functools import cache, cached_property, partial

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.options.groups import TimeOptions
from orchestrator.world import fading
from orchestrator.world.estimates import CsiEstimator, PilotSetup
from orchestrator.world.fading import ChannelStatistics
from orchestrator.world.motion import doppler_hz, jakes_correlation
from orchestrator.world.network import link_strengths
from orchestrator.world.origins import ChannelOrigin
from orchestrator.world.true_channel import ChannelAgeing


class Epoch:
    """The statistics in force. They were drawn, or else they follow from the origin's channel."""

    def __init__(
        self,
        origin: ChannelOrigin,
        drawn: ChannelStatistics | None,
        time: TimeOptions,
        pilots: PilotSetup | None,
    ) -> None:
        self.origin = origin
        self._drawn = drawn
        self._time = time
        self.estimates = None
        if pilots or time.csi_error:
            self.estimates = CsiEstimator(self.statistics, time, pilots)

    @cached_property
    def statistics(self) -> ChannelStatistics:
        """Return the statistics by which estimates, CCoI and later blocks are made."""
        origin = self.origin
        given = self._drawn or origin.ccoi
        if given:
            return given
        if origin.trace:
            # Covariances over a short trace would tell the stations where its channel is going.
            return fading.uncorrelated_statistics(origin.network, origin.trace.strengths)
        assert origin.h is not None
        return fading.sample_statistics(origin.network, origin.h)

    @cached_property
    def ageing_statistics(self) -> ChannelStatistics:
        """Return the statistics of the new fading towards which the channel ages."""
        if self._has_too_few_entries():
            assert self.origin.h is not None
            return fading.uncorrelated_statistics(
                self.origin.network, link_strengths(self.origin.h)
            )
        return self.statistics

    def statistics_notes(self) -> list[str]:
        """Return where a file's statistics come from, for a run that uses them."""
        origin = self.origin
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
        """Return by which statistics a file's channel ages, if they are our guess."""
        origin = self.origin
        if origin.h is None or origin.ccoi or origin.trace or not self._time.speed_kmh:
            return []
        shape = "covariances"
        if self._has_too_few_entries():
            shape = "its antennas taken as uncorrelated"
        return [
            f"The channel ages with each link's gain and {shape}, from the file's "
            f"{len(origin.h)} batch entries."
        ]

    def errors(self) -> Array | None:
        """Return the covariances [E, N, N] of the estimates' errors, or None for exact CSI."""
        return self.estimates.errors() if self.estimates else self.origin.errors

    def estimate(self, h: Array, rng: np.random.Generator) -> Array:
        """Return what the stations know of this channel."""
        if self.estimates:
            return self.estimates.of(h, rng)
        return h if self.origin.known is None else self.origin.known

    def fading(self, batch: int, seed: list[int]) -> ChannelAgeing:
        """Return how one block's channel goes on. Its new fading is drawn from this seed."""
        time = self._time

        @cache
        def draw(estimated: bool) -> Array:
            return self._new_fading(batch, np.random.default_rng(seed), estimated)

        return ChannelAgeing(
            correlation=self._correlation(),
            doppler_hz=doppler_hz(time.speed_kmh or 0, time.carrier_ghz),
            moves=bool(time.speed_kmh or self.origin.trace),
            statistics=lambda: self.ageing_statistics,
            draw=lambda estimated: draw(estimated and self.errors_exist),
        )

    @property
    def errors_exist(self) -> bool:
        """Return whether the stations' CSI is an estimate with a known error."""
        return bool(self.estimates) or self.origin.errors is not None

    def _new_fading(self, batch: int, rng: np.random.Generator, estimated: bool) -> Array:
        statistics = self.ageing_statistics
        z = statistics.scatter(batch, rng)
        if self.estimates and estimated:
            mean = 0 if statistics.mean is None else statistics.mean
            return np.asarray(self.estimates.of(z + mean, rng) - mean)
        if not self.estimates and self.origin.errors is not None:
            z, estimate = fading.draw_with_estimate(statistics, self.origin.errors, batch, rng)
            return estimate if estimated else z
        return z

    def _correlation(self) -> Callable[[float], float]:
        time = self._time
        trace = self.origin.trace
        if trace and time.speed_kmh is None:
            return lambda seconds: trace.correlation(round(abs(seconds) * 1e3 / time.block_ms, 2))
        return partial(jakes_correlation, time.speed_kmh or 0, time.carrier_ghz)

    def _has_too_few_entries(self) -> bool:
        """Covariances from fewer entries than antennas keep new fading in the old one's span."""
        origin = self.origin
        if self._drawn or origin.ccoi or origin.trace or origin.h is None:
            return False
        return bool(len(origin.h) < origin.h.shape[3])
