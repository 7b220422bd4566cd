"""Pilots with reuse, and the MMSE estimates that they give (Demir, Björnson and Sanguinetti).

Their users have one antenna. Here each antenna of a user sends a pilot of its own, and is estimated
from that pilot alone.
"""

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.shapes import check_size, real_antennas
from orchestrator.world.fading import ChannelStatistics, complex_gaussian
from orchestrator.world.network import Network

AT_ONCE = 1 << 18  # numbers of covariances


def assign_pilots(network: Network, gains: Array, count: int) -> Array:
    """[streams]. Once all are in use, a user takes those that its strongest station hears least."""
    if count < (most := network.user_antennas.max()):
        raise InputError(f"each antenna of a user needs a pilot; give --pilots {most} or more")
    heard = np.zeros((network.stations, count))
    pilots = np.arange(network.streams) % count
    links = np.searchsorted(network.ue, np.arange(network.users + 1))
    for user in np.unique(network.ue).tolist():
        own, streams = slice(*links[user : user + 2]), slice(*network.user_starts[user : user + 2])
        stations = network.bs[own]
        if streams.stop > count:
            order = heard[stations[gains[own].argmax()]].argsort(kind="stable")
            pilots[streams] = order[: network.user_antennas[user]]
        heard[stations[:, None], pilots[streams]] += gains[own, None]
    return pilots


def pilot_clusters(network: Network, gains: Array, pilots: Array) -> Array:
    """[E]: a user's strongest link, and at each station the strongest link on each pilot."""
    link, _, slot = _slots(network, pilots)
    serving = np.zeros(len(gains), bool)
    for links, rivals in ((np.arange(len(gains)), network.ue), (link, slot)):
        order = np.lexsort((-gains[links], rivals))
        serving[links[order[np.diff(rivals[order], prepend=-1) > 0]]] = True
    return serving


class PilotEstimator:
    """A station sees y = sqrt(snr) sum_i h_i + n on each pilot, with unit noise."""

    def __init__(self, statistics: ChannelStatistics, pilots: Array, snr: float) -> None:
        """`snr` is the energy of a whole pilot over the noise."""
        self.statistics, self.amplitude = statistics, np.sqrt(snr)
        self.link, self.antenna, slot = _slots(statistics.network, pilots)
        check_size("the pilots' covariances", len(slot), statistics.t[0].size)
        self.slot = np.unique(slot, return_inverse=True)[1]
        self.signals = np.zeros((self.slot.max() + 1, *statistics.t.shape[1:]), complex)
        for rows in self._parts():  # on each pilot
            np.add.at(self.signals, self.slot[rows], snr * self.r(rows))
        self.filters = np.empty((len(slot), *self.signals.shape[1:]), complex)
        self.errors, eye = np.zeros_like(statistics.t, complex), np.eye(self.signals.shape[1])
        for rows in self._parts():
            r = self.r(rows)
            filters = self.amplitude * np.linalg.solve(self.signals[self.slot[rows]] + eye, r)
            self.filters[rows] = filters
            np.add.at(self.errors, self.link[rows], r - self.amplitude * r @ filters)  # C = R - B

    def r(self, rows: slice = slice(None)) -> Array:
        """E[h^H h] of these rows."""
        statistics, link, antenna = self.statistics, self.link[rows], self.antenna[rows]
        antennas = statistics.network.station_antennas[statistics.network.bs[link]]
        powers = statistics.r[link, antenna, antenna].real / antennas
        return np.asarray(powers[:, None, None] * statistics.t[link])

    def _parts(self) -> list[slice]:
        step = max(1, AT_ONCE // self.statistics.t[0].size)
        return [slice(start, start + step) for start in range(0, len(self.slot), step)]

    def estimate(self, h: Array, rng: np.random.Generator) -> Array:
        return self.as_channel(self.observe(h, rng)[self.slot] @ self.filters)

    def received(self, h: Array) -> Array:
        """[slots, B, N] on each pilot at each station, without the noise and the known mean."""
        mean = 0 if self.statistics.mean is None else self.statistics.mean
        rows = (h - mean)[:, self.link, self.antenna].swapaxes(0, 1)
        y = np.zeros((len(self.signals), *rows.shape[1:]), complex)
        np.add.at(y, self.slot, self.amplitude * rows)
        return y

    def observe(self, h: Array, rng: np.random.Generator) -> Array:
        y = self.received(h)
        return np.asarray(y + complex_gaussian(y.shape, rng))

    def as_channel(self, rows: Array) -> Array:
        """[rows, B, N] as [B, E, M, N], with the mean."""
        statistics = self.statistics
        known = np.zeros((rows.shape[1], *statistics.r.shape[:2], rows.shape[2]), complex)
        known[:, self.link, self.antenna] = rows.swapaxes(0, 1)
        return known if statistics.mean is None else np.asarray(known + statistics.mean)

    def by_link(self, covariances: Array) -> Array:
        """Those of the rows, added up."""
        sums = np.zeros_like(self.statistics.t, complex)
        np.add.at(sums, self.link, covariances)
        return sums


def _slots(network: Network, pilots: Array) -> tuple[Array, Array, Array]:
    """For each row of each link: the link, the row, and one number for its station and pilot."""
    link, antenna = np.nonzero(real_antennas(network.user_antennas)[network.ue])
    pilot = pilots[network.user_starts[network.ue[link]] + antenna]
    return link, antenna, network.bs[link] * (pilots.max() + 1) + pilot
