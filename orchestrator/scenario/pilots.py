"""Pilots with reuse, and the MMSE estimates that they give (Demir, Björnson and Sanguinetti).

Their users have one antenna. Here each antenna of a user sends a pilot of its own, and is estimated
from that pilot alone.
"""

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.scenario.fading import Statistics, gaussian
from orchestrator.scenario.network import Network, check_size, real_antennas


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


class Estimator:
    """A station sees y = sqrt(snr) sum_i h_i + n on each pilot, with unit noise."""

    def __init__(self, statistics: Statistics, pilots: Array, snr: float) -> None:
        """`snr` is the energy of a whole pilot over the noise."""
        self.statistics, self.amplitude = statistics, np.sqrt(snr)
        self.link, self.antenna, slot = _slots(statistics.network, pilots)
        check_size("the pilots' covariances", len(slot), statistics.t[0].size)
        self.slot = np.unique(slot, return_inverse=True)[1]
        r = statistics.transmit_covariances()[self.link, self.antenna]
        psi = np.tile(np.eye(r.shape[1], dtype=complex), (self.slot.max() + 1, 1, 1))
        np.add.at(psi, self.slot, snr * r)
        self.filters = self.amplitude * np.linalg.solve(psi[self.slot], r)
        self.errors = np.zeros_like(statistics.t, complex)  # C = R - B, added up over a link's rows
        np.add.at(self.errors, self.link, r - self.amplitude * r @ self.filters)

    def estimate(self, h: Array, rng: np.random.Generator) -> Array:
        mean = 0 if self.statistics.mean is None else self.statistics.mean
        rows = (h - mean)[:, self.link, self.antenna].swapaxes(0, 1)
        y = gaussian((self.slot.max() + 1, *rows.shape[1:]), rng)
        np.add.at(y, self.slot, self.amplitude * rows)
        known = np.zeros_like(h)
        known[:, self.link, self.antenna] = (y[self.slot] @ self.filters).swapaxes(0, 1)
        return np.asarray(known + mean)


def _slots(network: Network, pilots: Array) -> tuple[Array, Array, Array]:
    """For each row of each link: the link, the row, and one number for its station and pilot."""
    link, antenna = np.nonzero(real_antennas(network.user_antennas)[network.ue])
    pilot = pilots[network.user_starts[network.ue[link]] + antenna]
    return link, antenna, network.bs[link] * (pilots.max() + 1) + pilot
