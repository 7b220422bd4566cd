"""One run's way through a drop: each block's channel, and what its pilots tell the stations.

The timeline measures anew in every block. Which measurement stations use is for `runs.sequence`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bsnode.algorithms import Contract
from bsnode.algorithms.base import Traffic
from bsnode.algorithms.linalg import Array
from orchestrator.world.drop import Drop
from orchestrator.world.epoch import Epoch
from orchestrator.world.estimates import CsiHistory
from orchestrator.world.motion import JakesChannel, MovingChannel, doppler_hz, jakes_correlation
from orchestrator.world.origins import ChannelOrigin
from orchestrator.world.scenario import Scenario
from orchestrator.world.true_channel import ContinuousChannel, DrawnChannel

# Each keeps one kind of draw apart from the others that start from the same seed.
PREDICTION_DRAWS = 2
GIVEN_CSI_DRAWS = 3


class LookAhead(NamedTuple):
    """How far stations predict: the CSI that they share, and that of a second measurement."""

    shared_s: float = 0.0
    local_s: float = 0.0


class Timeline:
    """The blocks of one run. `first` is block 0, and `after` gives each of the others once."""

    def __init__(self, drop: Drop, contract: Contract) -> None:
        self.drop = drop
        self.notes = list(drop.notes)
        self._time = drop.settings.time
        self._streams = drop.random_streams()
        self._epoch = drop.epoch
        self._ahead = LookAhead()
        self._needs_ccoi = "statistics" in contract.needs

        first = drop.first
        if drop.settings.pilots.predict and contract.target and first.beta.all():
            first = replace(first, regularized=True)
        if self._needs_ccoi:
            r, t = self._epoch.statistics.ccoi()
            first = first.replace_keeping_cache(r=r, t=t)
            self.notes += [n for n in self._epoch.statistics_notes() if n not in self.notes]
        self._history = self._follow(first.h, block=0)
        if self._history:
            first = self._on_continuous_channel(first, block=0)
        self.first = first

    def look_ahead(self, ahead: LookAhead) -> Scenario:
        """Let the stations predict so far from now on, and return the first block anew."""
        self._ahead = ahead
        first = self._measured(self.first, self.first.h, block=0)
        self.first = replace(self._with_errors(first), predicted_s=ahead.shared_s)
        return self.first

    def next_block(self, old: Scenario, block: int) -> tuple[Scenario, frozenset[Traffic]]:
        """Return the block with this number, and the kinds of input that differ from `old`."""
        new = replace(old, s=self.drop.symbols(self._streams.symbols))
        if self._time.tau and block % self._time.tau == 0:
            return self._with_new_statistics(new, block), frozenset(
                {"data", "channel", "statistics"}
            )
        if self._history:
            return self._on_continuous_channel(new, block), frozenset({"data", "channel"})
        rho = self._block_correlation()
        if rho == 1:
            return new, frozenset({"data"})
        statistics = self._epoch.statistics
        mean = 0 if statistics.mean is None else statistics.mean
        new_fading = statistics.scatter(self.drop.batch, self._streams.fading)
        h = mean + rho * (old.h - mean) + np.sqrt(1 - rho**2) * new_fading
        return self._measured(new, h, block), frozenset({"data", "channel"})

    def with_channel(self, old: Scenario, h: Array, block: int) -> Scenario:
        """Return the block with a user's channel, which is then treated as a file's would be.

        It ages by its own gains, and with pilots the stations only have an estimate of it.
        """
        network = old.network
        self._epoch = Epoch(ChannelOrigin(network, h=h), None, self._time, self.drop.pilots)
        rng = np.random.default_rng([self._streams.seed, GIVEN_CSI_DRAWS, block])
        known = self._epoch.estimate(h, rng)
        errors = self._epoch.errors()
        if errors is None and old.errors is not None:  # they were of a file's own estimate
            errors = np.zeros_like(old.errors)
        fading = self._epoch.fading(len(h), [self._streams.seed, block])
        channel = DrawnChannel(network, h, fading, estimate=known)
        return replace(old, channel=channel, known=known, errors=errors, strengths=None)

    def _with_new_statistics(self, old: Scenario, block: int) -> Scenario:
        drop = self.drop
        statistics, h = drop.draw_channel(self._streams)
        self._epoch = Epoch(drop.origin, statistics, self._time, drop.pilots)
        new = replace(old, gains=statistics.strengths() / drop.network.link_entries)
        if self._needs_ccoi:
            r, t = statistics.ccoi()
            new = replace(new, r=r, t=t)
        self._history = self._follow(h, block)
        return self._measured(self._with_errors(new), h, block)

    def _with_errors(self, old: Scenario) -> Scenario:
        estimates = self._epoch.estimates
        if not (estimates and estimates.predictor):
            return replace(old, errors=self._epoch.errors())
        errors = estimates.errors(self._in_blocks(self._ahead.shared_s))
        local_errors = estimates.errors(self._in_blocks(self._ahead.local_s))
        return replace(old, errors=errors, local_errors=local_errors)

    def _measured(self, old: Scenario, h: Array, block: int) -> Scenario:
        """Return the scenario with this block's channel, and the stations' CSI of it."""
        if self._history:
            return self._on_continuous_channel(old, block)
        seed = self._streams.seed
        estimates = self._epoch.estimates
        if estimates and estimates.predictor:
            # With no history to predict from, the prediction is drawn with the error it would have.
            rng = np.random.default_rng([seed, PREDICTION_DRAWS, block])
            shared_blocks, local_blocks = map(self._in_blocks, self._ahead)
            known, newest = estimates.predictor.draw(h, shared_blocks, local_blocks, rng)
        else:
            known = newest = self._epoch.estimate(h, self._streams.errors)
        fading = self._epoch.fading(len(h), [seed, block])
        channel = DrawnChannel(old.network, h, fading, newest, moment_s=self._ahead.shared_s)
        return replace(old, channel=channel, known=known)

    def _follow(self, h: Array, block: int) -> CsiHistory | None:
        """Return the one channel through all blocks from this one on, if there is one."""
        time = self._time
        motion: MovingChannel | None = self.drop.origin.trace
        if time.fading == "jakes" and self.drop.blocks > 1:
            turns = doppler_hz(time.speed_kmh or 0, time.carrier_ghz) * time.block_ms / 1e3
            motion = JakesChannel(self._epoch.statistics, h, block, turns, self._streams.fading)
        if motion is None:
            return None
        return CsiHistory(motion, self._epoch.estimates, self._streams.seed)

    def _on_continuous_channel(self, old: Scenario, block: int) -> Scenario:
        history = self._history
        assert history
        motion = history.motion
        block_s = self._time.block_ms / 1e3

        def measured(seconds: float, ahead_s: float) -> Array:
            return history.known(block + seconds / block_s, self._in_blocks(ahead_s))

        channel = ContinuousChannel(
            old.network,
            motion.at(block),
            self._epoch.fading(self.drop.batch, [self._streams.seed, block]),
            true=lambda seconds: motion.at(block + seconds / block_s),
            measured=measured,
            end_s=(motion.last - block) * block_s,
        )
        known = channel.h
        if self._epoch.estimates:
            known = history.known(block, self._in_blocks(self._ahead.shared_s))
        return replace(old, channel=channel, known=known)

    def _in_blocks(self, seconds: float) -> float:
        return 1e3 * seconds / self._time.block_ms

    def _block_correlation(self) -> float:
        time = self._time
        if time.speed_kmh is None:
            return time.aging or 0.0
        return jakes_correlation(time.speed_kmh, time.carrier_ghz, time.block_ms / 1e3)
