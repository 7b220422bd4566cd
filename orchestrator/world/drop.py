"""A drop: one seed's network, with its clusters, its powers and its first coherence block.

Making one is costly, so runs that differ only in their scheme or their cables share it. It never
changes. Each run goes on from it with a `Timeline` of its own.

A link is the radio channel between a station and a user. Its strength is its mean squared norm, and
its gain is the strength of one entry. A user's cluster is the stations that serve it.

Shapes: B is the number of draws, E of links, K of users, L of stations and S of symbols. M and N
are the most antennas of one user and of one station.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.options.groups import SignalOptions
from orchestrator.options.settings import WorldSettings
from orchestrator.presets import PRESETS
from orchestrator.readers.loading import Input, only_array
from orchestrator.world.clustering import serving_links
from orchestrator.world.epoch import Epoch
from orchestrator.world.estimates import PilotSetup
from orchestrator.world.fading import ChannelStatistics
from orchestrator.world.geometry import HEARD_SITES
from orchestrator.world.network import Network, link_strengths
from orchestrator.world.origins import find_origin
from orchestrator.world.pilots import assign_pilots, pilot_clusters
from orchestrator.world.plausibility import plausibility_warnings
from orchestrator.world.power import pilot_snr, power_levels, with_noise_for_snr
from orchestrator.world.scenario import Scenario
from orchestrator.world.symbols import draw_symbols, given_symbols
from orchestrator.world.true_channel import DrawnChannel

LATER_BLOCKS_ARE_DRAWN = (
    "The file's channel is the first block's alone. The later blocks' channels are drawn from its "
    "statistics. If the file has an axis of time, call it `time` in --layout."
)
BETA_IS_KEPT = (
    "beta is still the preset's {beta:g}, which suits another noise and can cost RZF much of its "
    "rate. To let it follow the noise, give --beta none, or --snr-db in place of --noise."
)


class RandomGenerators(NamedTuple):
    """A generator for each kind of draw, so that other symbols, say, leave the channel the same."""

    statistics: np.random.Generator
    fading: np.random.Generator
    symbols: np.random.Generator
    errors: np.random.Generator  # of the stations' estimates
    seed: int  # for draws that must be the same whenever they are made


class Drop:
    """All that the options and the seed decide before a scheme is chosen.

    Attributes:
        origin: the model or the file from which the channels come.
        network: the stations, the users and the links. A user has one antenna for each of its
            streams here, and all its antennas in the origin's network.
        blocks: the number of blocks that a run has.
        batch: the number of draws in a block, B.
        first: the first block.
        epoch: the statistics of the first block.
        pilots: the pilots from which stations estimate their channels, or None.
        cluster_strengths: the strengths [E] by which the first clusters were chosen.
        notes, warnings: sentences for the result of each run.
    """

    def __init__(
        self,
        settings: WorldSettings,
        inputs: dict[str, Input],
        check: Callable[[Network, int], None] | None = None,
    ) -> None:
        """Read or draw the drop. `inputs` has the files or arrays, by the option that named each.

        `check` is called with the network and B before any channel is drawn, so that it can refuse
        a run that is too large.
        """
        self.settings = settings
        position_rng, self._generators = _spawn_generators(settings.signals.seed)

        # The network.
        origin = find_origin(settings, inputs, position_rng)
        network = origin.network.with_layers(settings.signals.layers)
        self.origin = origin
        self.network = network
        self.notes = list(origin.notes)
        self.blocks = self._count_blocks()
        if not len(network.ue):
            raise InputError("the channel is zero everywhere; is this the right variable?")
        self.batch = settings.model.batch if origin.h is None else len(origin.h)
        if check:
            check(origin.network, self.batch)

        # The true channel and its gains. Covariances in a file know those better than its draws.
        drawn_statistics, h, strengths = self._first_channel()
        file_ccoi = origin.ccoi if settings.files.t_variable else None
        if file_ccoi:
            gains = file_ccoi.strengths() / origin.network.link_entries
        else:
            gains = strengths / origin.network.link_entries

        # The clusters.
        self._stream_pilots = self._assign_pilots(gains)
        self._serving_matrix = self._read_serving_matrix(inputs)
        self.cluster_strengths = self._strengths_for_first_clusters(strengths)
        serving = self._first_serving_links(gains)

        # The symbols and the powers.
        self._strengths = strengths
        self._given_symbols = self._read_symbols(inputs)
        signals = self._signals_with_file_values()
        powers = power_levels(signals, network, origin.network.streams)

        # What the stations know of the channel.
        self.pilots = self._pilot_setup(signals.noise_dbm, powers.beta)
        self.epoch = Epoch(origin, network, drawn_statistics, settings.time, self.pilots)
        known = self.epoch.estimate(h, self._generators.errors)
        error_covariances = self.epoch.error_covariances()

        ageing = self.epoch.ageing(self.batch, [self._generators.seed, 0])
        self.first = Scenario(
            network=network,
            channel=DrawnChannel(origin.network, h, ageing, estimate=known),
            known=known,
            serving=serving,
            s=self.block_symbols(self._generators.symbols),
            beta=powers.beta,
            power_limits=powers.limits,
            noise=powers.noise,
            dimensionless=signals.noise is not None,
            gains=gains,
            errors=error_covariances,
            strengths=_expected_row_strengths(file_ccoi, error_covariances, network),
            pilots=self._stream_pilots,
        )
        self.warnings = self._find_warnings()
        self._explain_use_of_statistics()
        if settings.signals.layers and network is origin.network:
            self.notes.append("--layers has no effect where no user has more antennas than that.")

    def has_the_channel_of(self, settings: WorldSettings) -> bool:
        """Return whether these settings differ from this drop's only in what `variant` changes."""
        old = self.settings.signals
        new = settings.signals
        if max(old.strongest or 0, new.strongest or 0) > HEARD_SITES:  # users then hear more sites
            return False
        if old.beta != new.beta and new.noise_dbm is None:  # the pilots' SNR may follow beta
            return False
        signals = new.model_copy(update={"strongest": old.strongest, "beta": old.beta})
        pilots = settings.pilots.model_copy(
            update={"coherence_samples": self.settings.pilots.coherence_samples}
        )
        return replace(settings, signals=signals, pilots=pilots) == self.settings

    def variant(self, settings: WorldSettings) -> "Drop":
        """Return the drop with another cluster size or beta. It shares the channel and the CSI."""
        drop = copy.copy(self)
        drop.settings = settings
        beta = self.first.beta
        if settings.signals.beta != self.settings.signals.beta:
            signals = drop._signals_with_file_values()
            beta = power_levels(signals, self.network, self.origin.network.streams).beta
        serving = drop._first_serving_links(self.first.gains)
        drop.first = replace(self.first, serving=serving, beta=beta)
        drop.warnings = drop._find_warnings()
        return drop

    def random_generators(self) -> RandomGenerators:
        """Return the generators as the first block left them, for one run to go on with."""
        if self.blocks > 1:
            return copy.deepcopy(self._generators)
        # A run of one block draws no more, unless it is an open run, which shares no drop.
        return self._generators

    def choose_serving_links(self, strengths: Array, gains: Array) -> Array:
        """Return the mask [E] of the links that serve, if they have these strengths and gains."""
        allowed = None
        if self.settings.pilots.pilot_clusters and self._stream_pilots is not None:
            allowed = pilot_clusters(self.network, gains, self._stream_pilots)
        return serving_links(
            self.network,
            strengths,
            allowed=allowed,
            serving_matrix=self._serving_matrix,
            threshold_db=self.settings.signals.threshold_db,
            strongest=self.settings.signals.strongest,
        )

    def block_symbols(self, rng: np.random.Generator) -> Array:
        """Return one block's symbols [B, streams, S]: those of a file, or else new draws."""
        if self._given_symbols is not None:
            return self._given_symbols
        signals = self.settings.signals
        shape = (self.batch, self.network.streams, int(signals.symbols))
        return draw_symbols(signals.modulation, shape, rng)

    def draw_channel(self, generators: RandomGenerators) -> tuple[ChannelStatistics, Array]:
        """Draw new statistics, and a channel [B, E, M, N] that has them."""
        assert self.origin.draw_statistics
        statistics = self.origin.draw_statistics(generators.statistics)
        scattered = statistics.draw_scattered(self.batch, generators.fading)
        return statistics, statistics.with_mean(scattered)

    def _first_serving_links(self, gains: Array) -> Array:
        serving = self.choose_serving_links(self.cluster_strengths, gains)
        if not serving.any():
            raise InputError("no link is left to cooperate; check the serving matrix and the gains")
        return serving

    def _count_blocks(self) -> int:
        """Return the number of blocks. For a trace, the option 0 means all of its steps."""
        blocks = self.settings.time.blocks
        trace = self.origin.trace
        if trace is None:
            return blocks
        if blocks > trace.steps:
            raise InputError(f"the trace has {trace.steps} steps; give at most that many --blocks")
        if blocks == 0:
            return trace.steps
        return blocks

    def _first_channel(self) -> tuple[ChannelStatistics | None, Array, Array]:
        """Return the statistics if they were drawn, the channel, and its links' strengths [E]."""
        origin = self.origin
        if origin.h is None:
            statistics, h = self.draw_channel(self._generators)
            return statistics, h, statistics.strengths()
        if self.settings.time.tau:
            raise InputError("a channel file has one set of statistics; leave tau out")
        if origin.trace:
            return None, origin.h, origin.trace.strengths
        return None, origin.h, link_strengths(origin.h)

    def _assign_pilots(self, gains: Array) -> Array | None:
        """Return each stream's pilot, or None if neither estimates nor clusters need pilots."""
        options = self.settings.pilots
        if not options.pilots:
            return None
        if self.origin.estimate is not None and not options.pilot_clusters:
            return None
        return assign_pilots(self.network, gains, options.pilots)

    def _pilot_setup(self, noise_dbm: float | None, beta: Array) -> PilotSetup | None:
        """Return the pilots to estimate from, or None without any or if a file has an estimate."""
        if self._stream_pilots is None or self.origin.estimate is not None:
            return None
        options = self.settings.pilots
        snr = pilot_snr(options, noise_dbm, beta)
        return PilotSetup(self._stream_pilots, snr, options.predict, options.assumed_speed_kmh)

    def _read_serving_matrix(self, inputs: dict[str, Input]) -> Array | None:
        """Return the matrix [K, L] of the option `serving`, or else any in the channel file."""
        matrix = self.origin.serving_matrix
        if self.settings.signals.serving:
            matrix = only_array(inputs["serving"], "serving")
        if matrix is None:
            return None
        layout = self.settings.files.layout or ""
        expected_shape = (self.network.users, self.network.stations)
        if layout.lower() == "cell-free-book" and matrix.shape != expected_shape:
            return matrix.T  # that book's code writes it as [L, K]
        return matrix

    def _strengths_for_first_clusters(self, strengths: Array) -> Array:
        """Return `strengths`, or for clusters that follow a trace, those of its first stretch."""
        trace = self.origin.trace
        blocks_per_clustering = self.settings.time.recluster
        if trace and blocks_per_clustering:
            last_step = min(blocks_per_clustering, trace.steps) - 1
            return trace.strengths_up_to(last_step, blocks_per_clustering)
        return strengths

    def _read_symbols(self, inputs: dict[str, Input]) -> Array | None:
        """Return a file's symbols, or None if the option `symbols` only says how many to draw."""
        if isinstance(self.settings.signals.symbols, int):
            return None
        array = only_array(inputs["symbols"], "symbols", prefer="s")
        return given_symbols(array, self.batch, self.network.streams)

    def _signals_with_file_values(self) -> SignalOptions:
        """Return the options of power, with the beta and the powers that a file gives.

        If they have an SNR, they get the noise for it.
        """
        signals = self.settings.signals
        options_decide_beta = bool(signals.beta or signals.noise or signals.tx_power_dbm)
        if self.origin.beta and not options_decide_beta and signals.snr_db is None:
            signals = signals.but(beta=self.origin.beta)
            self.notes.append("beta was read from the file.")
        if self.origin.tx_power_dbm:
            signals = signals.but(tx_power_dbm=self.origin.tx_power_dbm)
        if signals.snr_db is not None:
            gains = self._strengths / self.origin.network.link_entries
            signals = with_noise_for_snr(signals, self.network, gains)
        return signals

    def _explain_use_of_statistics(self) -> None:
        """Add the notes for a run that goes beyond its file's own channel."""
        later_blocks_are_drawn = self.blocks > 1 and not self.origin.trace
        if self.epoch.estimator or later_blocks_are_drawn:
            self.notes += self.epoch.statistics_notes()
        self.notes += self.epoch.ageing_notes()

    def _find_warnings(self) -> list[str]:
        settings = self.settings
        signals = settings.signals
        warnings = list(self.origin.warnings)
        warnings += plausibility_warnings(self.first, self._strengths, settings.files, signals)
        preset = PRESETS.get(settings.model.preset or "", {})
        if signals.beta == [preset.get("beta")] and signals.noise not in (
            None,
            preset.get("noise"),
        ):
            warnings.append(BETA_IS_KEPT.format(beta=preset["beta"]))
        is_one_block_of_a_file = self.origin.h is not None and not self.origin.trace
        if is_one_block_of_a_file and self.blocks > 1 and settings.time.aging != 1:
            warnings.append(LATER_BLOCKS_ARE_DRAWN)
        return warnings


def _spawn_generators(seed: int) -> tuple[np.random.Generator, RandomGenerators]:
    """Return the generator of the positions, and those of all else that a seed decides."""
    positions, statistics, fading, symbols, errors, rest = np.random.default_rng(seed).spawn(6)
    later_seed = int(rest.integers(1 << 62))
    return positions, RandomGenerators(statistics, fading, symbols, errors, later_seed)


def _expected_row_strengths(
    ccoi: ChannelStatistics | None, errors: Array | None, network: Network
) -> Array | None:
    """Return the expected squared norm [E] of a row of each link's estimate.

    It follows from a file's covariances `ccoi`, and from those of the estimates' `errors`.
    """
    if ccoi is None:
        return None
    strengths = ccoi.of_streams(network).strengths()
    if errors is not None:
        strengths = strengths - np.einsum("eii->e", errors).real
    return np.asarray(strengths / network.user_antennas[network.ue])
