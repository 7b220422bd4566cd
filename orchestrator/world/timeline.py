"""One run's way through a drop: each block's channel, and what its pilots tell the stations.

A drop is one seed's network with its first coherence block. From one block to the next, the true
channel changes in one of three ways.

- Every `tau` blocks, new statistics are drawn, and with them a wholly new channel.
- A continuous channel, which is a file's trace or Jakes' waves, is read at the new block's time.
- Otherwise the scattered part h becomes rho h + sqrt(1 - rho^2) z, with new fading z.

The timeline measures anew in every block. Whether the stations use that channel state information
(CSI), or hold on to an older one, is decided in `runs.sequence`.

Shapes: B is the number of draws and E of links. M and N are the most antennas of one user and of
one station.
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

# Each joins the run's seed, to keep one kind of draw apart from the others.
PREDICTION_DRAWS = 2
GIVEN_CSI_DRAWS = 3

# The kinds of input that may differ from one block to the next. "data" is the symbols.
_NEW_SYMBOLS: frozenset[Traffic] = frozenset({"data"})
_NEW_CHANNEL: frozenset[Traffic] = frozenset({"data", "channel"})
_NEW_STATISTICS: frozenset[Traffic] = frozenset({"data", "channel", "statistics"})


class LookAhead(NamedTuple):
    """How far beyond their pilots the stations predict the channel."""

    shared_s: float = 0.0  # for the CSI that they share with each other
    local_s: float = 0.0  # for a second measurement, which each keeps to itself


class Timeline:
    """The blocks of one run. `first` is block 0, and `next_block` gives the others in turn."""

    def __init__(self, drop: Drop, contract: Contract) -> None:
        """The scheme's `contract` says whether it needs covariances, and whether it aims at RZF."""
        self.drop = drop
        self.notes = list(drop.notes)
        self._time = drop.settings.time
        self._generators = drop.random_generators()
        self._epoch = drop.epoch
        self._ahead = LookAhead()
        self._needs_ccoi = "statistics" in contract.needs

        first = drop.first
        if drop.settings.pilots.predict and contract.target and first.beta.all():
            first = replace(first, regularized=True)
        if self._needs_ccoi:
            r, t = self._epoch.statistics.of_streams(drop.network).ccoi()
            first = first.replace_keeping_cache(r=r, t=t)
            for note in self._epoch.statistics_notes():
                if note not in self.notes:
                    self.notes.append(note)

        self._history = self._start_history(
            first.channel.h, block=0
        )  # None unless it is continuous
        if self._history:
            first = self._on_continuous_channel(first, block=0)
        self.first = first

    def look_ahead(self, ahead: LookAhead) -> Scenario:
        """Let the stations predict so far from now on, and return the first block anew."""
        self._ahead = ahead
        first = self._with_measured_channel(self.first, self.first.channel.h, block=0)
        first = self._with_error_covariances(first)
        self.first = replace(first, predicted_s=ahead.shared_s)
        return self.first

    def next_block(self, previous: Scenario, block: int) -> tuple[Scenario, frozenset[Traffic]]:
        """Return the block with this number, and the kinds of input that differ from `previous`.

        Each call makes new draws, so ask for a block only once.
        """
        scenario = replace(previous, s=self.drop.block_symbols(self._generators.symbols))
        tau = self._time.tau
        if tau and block % tau == 0:
            return self._with_new_statistics(scenario, block), _NEW_STATISTICS
        if self._history:
            return self._on_continuous_channel(scenario, block), _NEW_CHANNEL

        rho = self._correlation_between_blocks()
        if rho == 1:
            return scenario, _NEW_SYMBOLS
        statistics = self._epoch.statistics
        new_fading = statistics.draw_scattered(self.drop.batch, self._generators.fading)
        mean = 0 if statistics.mean is None else statistics.mean
        h = mean + rho * (previous.channel.h - mean) + np.sqrt(1 - rho**2) * new_fading
        return self._with_measured_channel(scenario, h, block), _NEW_CHANNEL

    def with_channel(self, scenario: Scenario, h: Array, block: int) -> Scenario:
        """Return the block with a true channel `h` [B, E, M, N] that was given to an open run.

        It is treated as a file's would be: it ages by its own gains, and with pilots the stations
        only have an estimate of it.
        """
        network = scenario.channel.network
        seed = self._generators.seed
        origin = ChannelOrigin(network, h=h)
        self._epoch = Epoch(origin, scenario.network, None, self._time, self.drop.pilots)
        known = self._epoch.estimate(h, np.random.default_rng([seed, GIVEN_CSI_DRAWS, block]))
        errors = self._epoch.error_covariances()
        if errors is None and scenario.errors is not None:
            # The old errors were of a file's own estimate, and the new CSI is exact.
            errors = np.zeros_like(scenario.errors)
        ageing = self._epoch.ageing(len(h), [seed, block])
        channel = DrawnChannel(network, h, ageing, estimate=known)
        return replace(scenario, channel=channel, known=known, errors=errors, strengths=None)

    def _with_new_statistics(self, scenario: Scenario, block: int) -> Scenario:
        """Begin a new epoch, and return the scenario with its statistics and its first channel."""
        drop = self.drop
        statistics, h = drop.draw_channel(self._generators)
        self._epoch = Epoch(drop.origin, drop.network, statistics, self._time, drop.pilots)
        self._history = self._start_history(h, block)

        scenario = replace(scenario, gains=statistics.strengths() / statistics.network.link_entries)
        if self._needs_ccoi:
            r, t = statistics.of_streams(drop.network).ccoi()
            scenario = replace(scenario, r=r, t=t)
        scenario = self._with_error_covariances(scenario)
        return self._with_measured_channel(scenario, h, block)

    def _with_error_covariances(self, scenario: Scenario) -> Scenario:
        """Return the scenario with the errors of the present epoch and look-ahead."""
        estimator = self._epoch.estimator
        if estimator is None or estimator.predictor is None:
            return replace(scenario, errors=self._epoch.error_covariances())
        return replace(
            scenario,
            errors=estimator.error_covariances(self._in_blocks(self._ahead.shared_s)),
            local_errors=estimator.error_covariances(self._in_blocks(self._ahead.local_s)),
        )

    def _with_measured_channel(self, scenario: Scenario, h: Array, block: int) -> Scenario:
        """Return the scenario with this block's true channel `h`, and the stations' CSI of it."""
        if self._history:
            return self._on_continuous_channel(scenario, block)  # which passes through `h`

        seed = self._generators.seed
        estimator = self._epoch.estimator
        if estimator and estimator.predictor:
            # With no history to predict from, the prediction is drawn with the error it would have.
            shared_csi, newest_csi = estimator.predictor.draw_predictions(
                h,
                far_ahead=self._in_blocks(self._ahead.shared_s),
                near_ahead=self._in_blocks(self._ahead.local_s),
                rng=np.random.default_rng([seed, PREDICTION_DRAWS, block]),
            )
        else:
            shared_csi = self._epoch.estimate(h, self._generators.errors)
            newest_csi = shared_csi

        ageing = self._epoch.ageing(len(h), [seed, block])
        channel = DrawnChannel(
            scenario.channel.network, h, ageing, estimate=newest_csi, moment_s=self._ahead.shared_s
        )
        return replace(scenario, channel=channel, known=shared_csi)

    def _start_history(self, h: Array, block: int) -> CsiHistory | None:
        """Return the continuous channel that begins with `h` at this block, if the run has one."""
        time = self._time
        motion: MovingChannel | None = self.drop.origin.trace
        if time.fading == "jakes" and self.drop.blocks > 1:
            shift_hz = doppler_hz(time.speed_kmh or 0, time.carrier_ghz)
            doppler_per_block = shift_hz * time.block_ms / 1e3
            motion = JakesChannel(
                self._epoch.statistics, h, block, doppler_per_block, self._generators.fading
            )
        if motion is None:
            return None
        return CsiHistory(motion, self._epoch.estimator, self._generators.seed)

    def _on_continuous_channel(self, scenario: Scenario, block: int) -> Scenario:
        """Return the scenario with the continuous channel at this block, and the CSI of it."""
        history = self._history
        assert history
        motion = history.motion
        block_s = self._time.block_ms / 1e3

        # A block's channel counts seconds from its pilots, and the history blocks from the first.
        def true_at(seconds: float) -> Array:
            return motion.at(block + seconds / block_s)

        def csi_at(seconds: float, ahead_s: float) -> Array:
            csi = history.csi_at(block + seconds / block_s, self._in_blocks(ahead_s))
            return self.drop.network.rows_of(csi)

        channel = ContinuousChannel(
            scenario.channel.network,
            h=motion.at(block),
            ageing=self._epoch.ageing(self.drop.batch, [self._generators.seed, block]),
            true_at=true_at,
            csi_at=csi_at,
            end_s=(motion.last_time - block) * block_s,
        )
        known = scenario.network.rows_of(channel.h)
        if self._epoch.estimator:
            known = history.csi_at(block, self._in_blocks(self._ahead.shared_s))
        return replace(scenario, channel=channel, known=known)

    def _in_blocks(self, seconds: float) -> float:
        return 1e3 * seconds / self._time.block_ms

    def _correlation_between_blocks(self) -> float:
        """Return rho: from the users' speed, or else the option `aging`, whose default is 0."""
        time = self._time
        if time.speed_kmh is not None:
            return jakes_correlation(time.speed_kmh, time.carrier_ghz, time.block_ms / 1e3)
        return time.aging or 0.0
