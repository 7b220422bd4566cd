"""Uplink pilots that users share, and the MMSE channel estimates that stations make from them.

The method is that of Demir, Björnson and Sanguinetti, "Foundations of User-Centric Cell-Free
Massive MIMO". Their users have one antenna. Here each stream (an antenna of a user) sends a pilot,
and its channel is estimated from that pilot alone.

Two words are this module's own. A row is one row of a link's matrix: the channel h [1, N] between
one stream and one station. A slot is one pilot at one station. The rows of a slot contaminate each
other's estimates.

Shapes: B is the number of draws and E of links. M and N are the most antennas of one user and of
one station.
"""

from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.shapes import check_size, real_antennas
from orchestrator.world.fading import ChannelStatistics, complex_gaussian
from orchestrator.world.network import Network

NUMBERS_PER_CHUNK = 1 << 18  # covariances are handled in chunks of this size, to save memory


class _LinkRows(NamedTuple):
    """The rows of all links, without the padding. Each array has an entry for each row."""

    link: Array
    antenna: Array  # of the link's user
    slot_key: Array  # equal for rows that have the same station and the same pilot


def assign_pilots(network: Network, gains: Array, pilot_count: int) -> Array:
    """Return the pilot [streams] that each stream sends, for the links' large-scale `gains` [E].

    The first users get unused pilots. Once those run out, a user takes the pilots on which its
    strongest station hears the least from earlier users.
    """
    most_antennas = network.user_antennas.max()
    if pilot_count < most_antennas:
        raise InputError(
            f"each antenna of a user needs a pilot; give --pilots {most_antennas} or more"
        )
    pilots = np.arange(network.streams) % pilot_count
    heard_gains = np.zeros((network.stations, pilot_count))
    link_starts = np.searchsorted(network.ue, np.arange(network.users + 1))
    for user in np.unique(network.ue).tolist():
        links = slice(link_starts[user], link_starts[user + 1])
        streams = slice(network.user_starts[user], network.user_starts[user + 1])
        stations = network.bs[links]
        if streams.stop > pilot_count:
            strongest_station = stations[gains[links].argmax()]
            quietest_first = heard_gains[strongest_station].argsort(kind="stable")
            pilots[streams] = quietest_first[: network.user_antennas[user]]
        heard_gains[stations[:, None], pilots[streams]] += gains[links, None]
    return pilots


def pilot_clusters(network: Network, gains: Array, pilots: Array) -> Array:
    """Return the mask [E] of the links that serve under the book's rule.

    Those are each user's strongest link, and at each station the strongest link on each pilot.
    """
    rows = _list_rows(network, pilots)
    serving = np.zeros(len(gains), bool)
    serving[_strongest_of_groups(gains, groups=network.ue)] = True
    strongest_rows = _strongest_of_groups(gains[rows.link], groups=rows.slot_key)
    serving[rows.link[strongest_rows]] = True
    return serving


class PilotEstimator:
    """The MMSE estimator of all links, from the pilots of one block.

    In each slot a station sees y = sqrt(snr) sum_i h_i + n, with noise n of unit variance. The sum
    is over the slot's rows, less their known line of sight. For a row with R = E[h^H h]:

        S = snr sum_i R_i               the covariance of the slot's signal
        F = sqrt(snr) (S + I)^-1 R      the filter, which gives the estimate y F
        C = R - sqrt(snr) R F           the covariance of the estimate's error
    """

    def __init__(self, statistics: ChannelStatistics, pilots: Array, snr: float) -> None:
        """`pilots` [streams] is each stream's pilot, and `snr` a pilot's energy over the noise."""
        self.statistics = statistics
        self.amplitude = np.sqrt(snr)
        self._rows = _list_rows(statistics.network, pilots)
        row_count = len(self._rows.link)
        n = statistics.t.shape[1]
        check_size("the pilots' covariances", row_count, n * n)
        _, self.slot_of_row = np.unique(self._rows.slot_key, return_inverse=True)
        slot_count = self.slot_of_row.max() + 1

        rows_per_chunk = max(1, NUMBERS_PER_CHUNK // (n * n))
        chunks = [slice(row, row + rows_per_chunk) for row in range(0, row_count, rows_per_chunk)]

        self.signal_covariances = np.zeros((slot_count, n, n), complex)  # S
        for chunk in chunks:
            r = self.row_covariances(chunk)
            np.add.at(self.signal_covariances, self.slot_of_row[chunk], snr * r)

        self._filters = np.empty((row_count, n, n), complex)  # F
        self.error_covariances = np.zeros_like(statistics.t, complex)  # C, summed by link
        for chunk in chunks:
            r = self.row_covariances(chunk)
            with_noise = self.signal_covariances[self.slot_of_row[chunk]] + np.eye(n)
            filters = self.amplitude * np.linalg.solve(with_noise, r)
            self._filters[chunk] = filters
            errors = r - self.amplitude * r @ filters
            np.add.at(self.error_covariances, self._rows.link[chunk], errors)

    def estimate(self, h: Array, rng: np.random.Generator) -> Array:
        """Return the estimate [B, E, M, N] of the true channel `h`. `rng` draws the noise."""
        y = self.observe(h, rng)
        return self.rows_as_channel(y[self.slot_of_row] @ self._filters)

    def observe(self, h: Array, rng: np.random.Generator) -> Array:
        """Return y [slots, B, N], which the stations receive over the true channel `h`."""
        signal = self.noiseless_signal(h)
        return np.asarray(signal + complex_gaussian(signal.shape, rng))

    def noiseless_signal(self, h: Array) -> Array:
        """Return what `observe` does, without the noise."""
        scattered = self.statistics.without_mean(self.statistics.network.rows_of(h))
        rows = scattered[:, self._rows.link, self._rows.antenna].swapaxes(0, 1)  # [rows, B, N]
        signal = np.zeros((len(self.signal_covariances), *rows.shape[1:]), complex)
        np.add.at(signal, self.slot_of_row, self.amplitude * rows)
        return signal

    def row_covariances(self, rows: slice = slice(None)) -> Array:
        """Return R [rows, N, N] of these rows, or of all."""
        statistics = self.statistics
        network = statistics.network
        link = self._rows.link[rows]
        antenna = self._rows.antenna[rows]
        station_antennas = network.station_antennas[network.bs[link]]
        entry_powers = statistics.r[link, antenna, antenna].real / station_antennas
        return np.asarray(entry_powers[:, None, None] * statistics.t[link])

    def rows_as_channel(self, rows: Array) -> Array:
        """Return estimated rows [rows, B, N] as a channel [B, E, M, N], with the line of sight."""
        _, batch, n = rows.shape
        links, m, _ = self.statistics.r.shape
        scattered = np.zeros((batch, links, m, n), complex)
        scattered[:, self._rows.link, self._rows.antenna] = rows.swapaxes(0, 1)
        return self.statistics.with_mean(scattered)

    def sum_by_link(self, row_covariances: Array) -> Array:
        """Return the sum [E, N, N] of the covariances [rows, N, N] of each link's rows."""
        sums = np.zeros_like(self.statistics.t, complex)
        np.add.at(sums, self._rows.link, row_covariances)
        return sums


def _list_rows(network: Network, pilots: Array) -> _LinkRows:
    link, antenna = np.nonzero(real_antennas(network.user_antennas)[network.ue])
    stream = network.user_starts[network.ue[link]] + antenna
    slot_key = network.bs[link] * (pilots.max() + 1) + pilots[stream]
    return _LinkRows(link, antenna, slot_key)


def _strongest_of_groups(gains: Array, groups: Array) -> Array:
    """Return the index of the largest gain in each group. `groups` has a number for each gain."""
    order = np.lexsort((-gains, groups))
    begins_a_group = np.diff(groups[order], prepend=-1) > 0
    return np.asarray(order[begins_a_group])
