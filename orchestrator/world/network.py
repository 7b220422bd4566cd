"""The network: its stations, its users, and the list of links between them.

A link is the radio channel between one station and one user. A stream is one antenna of a user.
`bs` is the number of a station and `ue` that of a user, both from 0. Shapes use these letters:

    B   draws of the fading (the batch)      E   links
    K   users                                L   stations
    M   the most antennas of one user        N   the most antennas of one station
    S   symbols in a block

A channel is stored by link, as [B, E, M, N]. Users and stations with fewer antennas are padded with
zeros. A flat axis, `streams` or `antennas`, leaves the padding out. It lists the antennas of user 0
(or of station 0), then those of the next, and so on.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.shapes import real_antennas

# Where neither an option nor a file gives the numbers of antennas.
DEFAULT_STATION_ANTENNAS = 4
DEFAULT_USER_ANTENNAS = 1


@dataclass(frozen=True)
class Network:
    """The stations, the users and the links. A pair that is not listed has a channel of zero."""

    station_antennas: Array  # [L] each station's number of antennas
    user_antennas: Array  # [K] each user's number of antennas
    ue: Array  # [E] each link's user; links are sorted by user, and then by station
    bs: Array  # [E] each link's station
    station_xy: Array | None = None  # [L, 2] positions in metres, if they are known
    user_xy: Array | None = None  # [K, 2]
    distance_m: Array | None = None  # [E] each link's length in three dimensions, if it is known
    # A list of L names for each column of a file of positions that names the stations.
    station_names: Sequence[list[str]] = ()

    @property
    def stations(self) -> int:
        """Return the number of stations, L."""
        return len(self.station_antennas)

    @property
    def users(self) -> int:
        """Return the number of users, K."""
        return len(self.user_antennas)

    @property
    def streams(self) -> int:
        """Return the number of antennas of all users together."""
        return int(self.user_antennas.sum())

    @property
    def antennas(self) -> int:
        """Return the number of antennas of all stations together."""
        return int(self.station_starts[-1])

    @cached_property
    def station_starts(self) -> Array:
        """Return where each station begins on a flat axis of antennas, then its end: [L + 1]."""
        return np.concatenate([[0], np.cumsum(self.station_antennas)])

    @cached_property
    def user_starts(self) -> Array:
        """Return where each user begins on a flat axis of streams, then its end: [K + 1]."""
        return np.concatenate([[0], np.cumsum(self.user_antennas)])

    @cached_property
    def link_entries(self) -> Array:
        """Return the number of entries [E] in each link's matrix, without the padding."""
        entries: Array = self.user_antennas[self.ue] * self.station_antennas[self.bs]
        return entries

    def with_layers(self, layers: int | None) -> "Network":
        """Return the network as stations see it if a user has at most so many streams.

        Each user is then cut down to its first `layers` antennas.
        """
        if layers is None or layers >= self.user_antennas.max():
            return self
        return replace(self, user_antennas=np.minimum(self.user_antennas, layers))

    def rows_of(self, h: Array) -> Array:
        """Return a channel [..., rows, N] without the rows of antennas that this network lacks."""
        m = self.user_antennas.max()
        if h.shape[-2] == m:
            return h
        return h[..., :m, :]

    def link_mask(self) -> Array:
        """Return a mask [E, M, N] that is false where an entry of a link is padding."""
        real_rows = real_antennas(self.user_antennas)
        real_columns = real_antennas(self.station_antennas)
        mask: Array = real_rows[self.ue, :, None] & real_columns[self.bs, None, :]
        return mask

    def by_user(self, flat: Array, users: Array) -> Array:
        """Return these users' rows of `flat` [B, streams, S], as [B, len(users), M, S].

        Here M is the most antennas of one of these users. The padding is zero.
        """
        counts = self.user_antennas[users, None]
        antenna = np.arange(counts.max(initial=1))
        is_real = antenna < counts
        # Padding first repeats the user's last row, so that every index is valid.
        rows = self.user_starts[users, None] + np.minimum(antenna, counts - 1)
        return np.where(is_real[..., None], flat[:, rows], 0)

    def links_of(self, users: Array, stations: Array) -> Array:
        """Return the number of the link between users[i] and stations[i], which must exist."""
        sorted_keys = self.ue * self.stations + self.bs
        links: Array = np.searchsorted(sorted_keys, users * self.stations + stations)
        return links

    def antenna_rows(self, stations: Array | list[int]) -> Array:
        """Return the indices of these stations' antennas on a flat axis, station by station."""
        counts = self.station_antennas[stations]
        starts_in_result = np.cumsum(counts) - counts
        shifts = self.station_starts[stations] - starts_in_result
        rows: Array = np.repeat(shifts, counts) + np.arange(counts.sum())
        return rows


def link_strengths(h: Array) -> Array:
    """Return each link's strength [E]: its squared norm in `h` [B, E, M, N], averaged over B."""
    strengths: Array = np.einsum("bemn,bemn->e", h.real, h.real)
    strengths += np.einsum("bemn,bemn->e", h.imag, h.imag)
    return strengths / len(h)


def one_value_each(values: list[int] | list[float], count: int, option: str, noun: str) -> Array:
    """Return `count` values from an option that has either one for all, or one for each.

    `option` and `noun` ("station" or "user") are for the error message.
    """
    if len(values) not in (1, count):
        raise InputError(
            f"{option} has {len(values)} values; give one, or one per {noun} ({count})"
        )
    return np.broadcast_to(values, count).copy()
