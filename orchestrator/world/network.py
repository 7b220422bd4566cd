"""The network: stations, users, and the links between them as a list.

Axes: B batch, E links, K users, L stations, S symbols; M and N are the largest user's and station's
antennas, and smaller ones are padded with zeros. Flat vectors leave the padding out: they run user
by user (station by station), antenna fastest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.shapes import real_antennas


def one_value_each(values: list[int] | list[float], count: int, option: str, of: str) -> Array:
    if len(values) not in (1, count):
        raise InputError(f"{option} has {len(values)} values; give one, or one per {of} ({count})")
    return np.broadcast_to(values, count).copy()


@dataclass(frozen=True)
class Network:
    station_antennas: Array  # [L]
    user_antennas: Array  # [K]
    ue: Array  # [E] each link's user; links are sorted by user, then station
    bs: Array  # [E] each link's station
    station_xy: Array | None = None  # [L, 2], metres
    user_xy: Array | None = None
    station_names: Sequence[list[str]] = ()  # each column of a file that names the stations

    @property
    def stations(self) -> int:
        return len(self.station_antennas)

    @property
    def users(self) -> int:
        return len(self.user_antennas)

    @property
    def streams(self) -> int:
        return int(self.user_antennas.sum())

    @cached_property
    def station_starts(self) -> Array:
        """[L + 1] where each station's rows begin in a flat x."""
        return np.concatenate([[0], np.cumsum(self.station_antennas)])

    @cached_property
    def user_starts(self) -> Array:
        return np.concatenate([[0], np.cumsum(self.user_antennas)])

    @cached_property
    def link_entries(self) -> Array:
        """[E] how many numbers each link's matrix has."""
        entries: Array = self.user_antennas[self.ue] * self.station_antennas[self.bs]
        return entries

    def link_mask(self) -> Array:
        """[E, M, N]: false where an entry is padding."""
        rows, columns = real_antennas(self.user_antennas), real_antennas(self.station_antennas)
        mask: Array = rows[self.ue, :, None] & columns[self.bs, None, :]
        return mask

    def by_user(self, flat: Array, users: Array) -> Array:
        """[B, streams, S] as [B, users, M, S], with zeros for padding."""
        antennas = self.user_antennas[users, None]
        within = np.arange(antennas.max(initial=1))
        rows = self.user_starts[users, None] + np.minimum(within, antennas - 1)
        return np.where((within < antennas)[..., None], flat[:, rows], 0)

    def links_of(self, users: Array, stations: Array) -> Array:
        keys = self.ue * self.stations + self.bs
        links: Array = np.searchsorted(keys, users * self.stations + stations)
        return links

    def antenna_rows(self, stations: Array | list[int]) -> Array:
        """Where these stations' antennas are in a flat x."""
        counts = self.station_antennas[stations]
        shifts = self.station_starts[stations] - (np.cumsum(counts) - counts)
        rows: Array = np.repeat(shifts, counts) + np.arange(counts.sum())
        return rows


def link_strengths(h: Array) -> Array:
    """[E] each link's squared norm, averaged over the batch."""
    strengths: Array = np.einsum("bemn,bemn->e", h.real, h.real)
    strengths += np.einsum("bemn,bemn->e", h.imag, h.imag)
    return strengths / len(h)
