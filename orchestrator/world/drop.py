"""One seed's network and first block. Runs that differ only in scheme or cables share it."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.options.groups import SignalOptions
from orchestrator.options.settings import WorldSettings
from orchestrator.readers.loading import Input, only_array
from orchestrator.world import power
from orchestrator.world.clustering import serving_links
from orchestrator.world.epoch import Epoch
from orchestrator.world.estimates import PilotSetup
from orchestrator.world.fading import ChannelStatistics
from orchestrator.world.network import Network, link_strengths
from orchestrator.world.origins import find_origin
from orchestrator.world.pilots import assign_pilots, pilot_clusters
from orchestrator.world.scenario import Scenario
from orchestrator.world.symbols import draw_symbols, given_symbols
from orchestrator.world.true_channel import DrawnChannel

DRAWN_BLOCKS = (
    "The file's channel is the first block's alone. The later blocks' channels are drawn from its "
    "statistics. If the file has an axis of time, call it `time` in --layout."
)


class RandomStreams(NamedTuple):
    """A stream for each kind of draw, so that other symbols, say, leave the channel as it was."""

    statistics: np.random.Generator
    fading: np.random.Generator
    symbols: np.random.Generator
    errors: np.random.Generator
    seed: int  # for draws that are the same whenever they are made


class Drop:
    """The network, its clusters and powers, and the first block's channel and symbols."""

    def __init__(
        self,
        settings: WorldSettings,
        inputs: dict[str, Input],
        check: Callable[[Network, int], None] | None = None,
    ) -> None:
        """`check` sees the network and the batch's length before any channel is drawn."""
        self.settings = settings
        places, *streams, last = np.random.default_rng(settings.signals.seed).spawn(6)
        statistics, fading, symbols, errors = streams
        self._streams = RandomStreams(
            statistics, fading, symbols, errors, int(last.integers(1 << 62))
        )
        self.origin = origin = find_origin(settings, inputs, places)
        self.network = network = origin.network
        self.notes = list(origin.notes)
        self.blocks = self._count_blocks()
        if not len(network.ue):
            raise InputError("the channel is zero everywhere; is this the right variable?")
        self.batch = settings.model.batch if origin.h is None else len(origin.h)
        if check:
            check(network, self.batch)

        drawn, h, strengths = self._first_channel()
        file_ccoi = origin.ccoi if settings.files.t_variable else None
        gains = (file_ccoi.strengths() if file_ccoi else strengths) / network.link_entries
        self._stream_pilots = self._assign_pilots(gains)
        self._serving_matrix = self._read_serving_matrix(inputs)
        self.cluster_strengths = self._strengths_for_first_clusters(strengths)  # [E]
        serving = self.choose_serving_links(self.cluster_strengths, gains)
        if not serving.any():
            raise InputError("no link is left to cooperate; check the serving matrix and the gains")
        self._given_symbols = self._read_symbols(inputs)

        signals = self._signals_with_the_files()
        beta, limits, noise = power.powers(signals, network)
        self.pilots = self._pilots_for(signals, beta)
        self.epoch = Epoch(origin, drawn, settings.time, self.pilots)
        later_blocks_drawn = self.blocks > 1 and not origin.trace
        if self.epoch.estimates or later_blocks_drawn:
            self.notes += self.epoch.statistics_notes()
        self.notes += self.epoch.ageing_notes()

        known = self.epoch.estimate(h, self._streams.errors)
        error_covariances = self.epoch.errors()
        ageing = self.epoch.fading(self.batch, [self._streams.seed, 0])
        self.first = Scenario(
            network,
            DrawnChannel(network, h, ageing, estimate=known),
            known,
            serving,
            self.symbols(self._streams.symbols),
            beta,
            limits,
            noise,
            dimensionless=signals.noise is not None,
            gains=gains,
            errors=error_covariances,
            strengths=_expected_strengths(file_ccoi, error_covariances),
            pilots=self._stream_pilots,
            prelog=settings.pilots.prelog,
        )
        self.warnings = power.warnings(settings.files, signals, self.first, strengths)
        if origin.h is not None and later_blocks_drawn and settings.time.aging != 1:
            self.warnings.append(DRAWN_BLOCKS)

    def random_streams(self) -> RandomStreams:
        """Return a copy of the streams as the first block left them, for one run to go on with."""
        return copy.deepcopy(self._streams) if self.blocks > 1 else self._streams

    def choose_serving_links(self, strengths: Array, gains: Array) -> Array:
        """Return the mask [E] of the links that cooperate."""
        allowed: Array | bool = True
        if self.settings.pilots.pilot_clusters and self._stream_pilots is not None:
            allowed = pilot_clusters(self.network, gains, self._stream_pilots)
        signals = self.settings.signals
        return serving_links(self.network, strengths, signals, self._serving_matrix, allowed)

    def symbols(self, rng: np.random.Generator) -> Array:
        """Return one block's symbols [B, streams, S]."""
        if self._given_symbols is not None:
            return self._given_symbols
        signals = self.settings.signals
        shape = self.batch, self.network.streams, int(signals.symbols)
        return draw_symbols(signals.modulation, shape, rng)

    def draw_channel(self, streams: RandomStreams) -> tuple[ChannelStatistics, Array]:
        """Draw new statistics, and a channel that has them."""
        assert self.origin.draw
        statistics = self.origin.draw(streams.statistics)
        h = statistics.scatter(self.batch, streams.fading)
        if statistics.mean is not None:
            h = h + statistics.mean
        return statistics, h

    def _count_blocks(self) -> int:
        blocks = self.settings.time.blocks
        trace = self.origin.trace
        if trace is None:
            return blocks
        if blocks > trace.steps:
            raise InputError(f"the trace has {trace.steps} steps; give at most that many --blocks")
        return blocks or trace.steps

    def _first_channel(self) -> tuple[ChannelStatistics | None, Array, Array]:
        """Return the statistics if they were drawn, the channel, and its links' strengths."""
        origin = self.origin
        if origin.h is None:
            statistics, h = self.draw_channel(self._streams)
            return statistics, h, statistics.strengths()
        if self.settings.time.tau:
            raise InputError("a channel file has one set of statistics; leave tau out")
        if origin.trace:
            return None, origin.h, origin.trace.strengths
        return None, origin.h, link_strengths(origin.h)

    def _assign_pilots(self, gains: Array) -> Array | None:
        options = self.settings.pilots
        if options.pilots and (options.pilot_clusters or self.origin.known is None):
            return assign_pilots(self.network, gains, options.pilots)
        return None

    def _pilots_for(self, signals: SignalOptions, beta: Array) -> PilotSetup | None:
        """Return None if there are no pilots, or if the file has its own estimate."""
        if self._stream_pilots is None or self.origin.known is not None:
            return None
        options = self.settings.pilots
        return PilotSetup(
            self._stream_pilots, power.pilot_snr(options, signals, beta), options.predict
        )

    def _read_serving_matrix(self, inputs: dict[str, Input]) -> Array | None:
        matrix = self.origin.serving
        if self.settings.signals.serving:
            matrix = only_array(inputs["serving"], "serving")
        from_the_book = (self.settings.files.layout or "").lower() == "cell-free-book"
        by_user = self.network.users, self.network.stations
        if from_the_book and matrix is not None and matrix.shape != by_user:
            return matrix.T  # the book's own is [bs, ue]
        return matrix

    def _strengths_for_first_clusters(self, strengths: Array) -> Array:
        trace = self.origin.trace
        every = self.settings.time.recluster
        if trace and every:
            return trace.strengths_up_to(min(every, trace.steps) - 1, every)
        return strengths

    def _read_symbols(self, inputs: dict[str, Input]) -> Array | None:
        if isinstance(self.settings.signals.symbols, int):
            return None
        array = only_array(inputs["symbols"], "symbols", prefer="s")
        return given_symbols(array, self.batch, self.network.streams)

    def _signals_with_the_files(self) -> SignalOptions:
        """Return the options of power, with the beta and the powers that a file gives."""
        signals = self.settings.signals
        if self.origin.beta and not (signals.beta or signals.noise or signals.tx_power_dbm):
            signals = signals.but(beta=self.origin.beta)
            self.notes.append("beta was read from the file.")
        if self.origin.powers:
            signals = signals.but(tx_power_dbm=self.origin.powers)
        return signals


def _expected_strengths(ccoi: ChannelStatistics | None, errors: Array | None) -> Array | None:
    """Return the expected squared norm [E] of a row of each link's estimate, from a file's CCoI."""
    if ccoi is None:
        return None
    missed = 0 if errors is None else np.einsum("eii->e", errors).real
    network = ccoi.network
    return np.asarray((ccoi.strengths() - missed) / network.user_antennas[network.ue])
