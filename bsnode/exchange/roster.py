"""Who is in a group, and whom its stations talk to, as index arrays that are made once.

A group is the stations of one connected part of the network that one process hosts. Axes: L its
stations, E their links, K their users, P pairs of a station and a neighbour, T terms. A number is
what the network calls a station or user; all else is an index into one of these axes, or -1 for
what lies outside the group.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from bsnode.wire.control import Deployment

MOST_TERMS = 1 << 26


class Terms(NamedTuple):
    """A row for each link and each other station of its user, by pair and then by user."""

    link: Array
    pair: Array
    slot: Array  # the other station's rank among the user's
    far_link: Array  # the other station's own link to the user

    def where(self, chosen: Array) -> "Terms":
        return Terms(*(column[chosen] for column in self))


class Roster:
    def __init__(self, run: Deployment, rows: Array, links: Array, hosted: Array) -> None:
        """`rows` are the group's in `run.stations`. `hosted` has the rows of `run.clusters` that
        belong to this daemon, and `links` indexes the group's among them."""
        stations, users, clusters = run.stations, run.users, run.clusters
        link_user = np.searchsorted(users.number, clusters.user[hosted[links]])
        owner = np.searchsorted(stations.number[rows], clusters.station[hosted[links]])
        counts, widest = np.bincount(owner, minlength=len(rows)), np.ones(len(rows), int)
        np.maximum.at(widest, owner, users.antennas[link_user])
        # Stations with arrays of one shape lie side by side, so that they can share NumPy calls.
        order = np.lexsort((counts, widest, stations.antennas[rows]))
        owner = np.argsort(order)[owner]
        by_owner = np.argsort(owner, kind="stable")
        rows = rows[order]

        self.station_number, self.station_antennas = (
            stations.number[rows],
            stations.antennas[rows],
        )  # [L]
        self.power_limit, self.depth = stations.power[rows], stations.depth[rows]
        self.user_counts, self.max_user_antennas = counts[order], widest[order]
        self.root = int(stations.root[rows[0]])
        self.tree_height = int(stations.height[rows].max())

        self.link_station = owner[by_owner]  # [E]; links go by station, and then by user
        self.input_link, self.input_user = links[by_owner], link_user[by_owner]  # in `Inputs`
        own_users, self.link_user = np.unique(self.input_user, return_inverse=True)
        self.user_number = users.number[self.input_user]
        self.user_antennas, self.beta = users.antennas[self.input_user], users.beta[self.input_user]
        self.is_anchor = users.anchor[self.input_user] == self.station_number[self.link_station]
        self.user_count = len(own_users)
        within = np.minimum(
            np.arange(self.max_user_antennas.max()), self.user_antennas[:, None] - 1
        )
        self.streams = users.first_stream[self.input_user, None] + within  # [E, M]
        self._first = np.searchsorted(clusters.user, self.user_number)
        self.degree = np.searchsorted(clusters.user, self.user_number, "right") - self._first
        self.slot = hosted[self.input_link] - self._first
        self.anchor_number = users.anchor[self.input_user]  # a number

        self._members = clusters.station
        self._parent = stations.parent[rows]
        self._children, self._cabled = run.children, run.cabled
        # Where the root stands for a solver at a switch, its own parcels travel like the others.
        apart = run.centre_apart and len(self.link_station) > 0
        self._looped = np.flatnonzero((self.depth == 0) & apart)
        if self.degree.sum() > MOST_TERMS:
            raise InputError("too many stations share each user; make clusters with --strongest")

    def index_of(self, numbers: Array) -> Array:
        order = np.argsort(self.station_number)
        found = order[
            np.minimum(np.searchsorted(self.station_number[order], numbers), len(order) - 1)
        ]
        return np.where(self.station_number[found] == numbers, found, -1)

    def pair_of(self, stations: Array, neighbours: Array) -> Array:
        """From stations' indices and their neighbours' numbers."""
        keys, wanted = self._terms_and_keys[1], stations << 31 | neighbours
        found: Array = np.searchsorted(keys, wanted)
        if (found >= len(keys)).any() or (keys[found] != wanted).any():
            raise InputError(
                "a message or an emulation names two stations that are no neighbours. To reach "
                'one that shares no user, give the contract the pattern "cables" or "chain"'
            )
        return found

    @cached_property
    def _terms_and_keys(self) -> tuple[Terms, Array]:
        link = np.repeat(np.arange(len(self.link_station)), self.degree)
        slot = np.arange(len(link)) - (np.cumsum(self.degree) - self.degree)[link]
        other = slot != self.slot[link]
        link, slot = link[other], slot[other]
        keys = self.link_station[link] << 31 | self._members[self._first[link] + slot]
        order = np.argsort(keys, kind="stable")
        link, slot, keys = link[order], slot[order], keys[order]
        pairs = np.concatenate([keys[np.diff(keys, prepend=-1) > 0], self._tree_keys()])
        pairs.sort()
        pairs = pairs[np.diff(pairs, prepend=-1) > 0]
        starts = np.zeros(self.user_count + 1, int)
        starts[self.link_user + 1] = self.degree
        starts = np.cumsum(starts)[self.link_user]
        link_at = np.full(starts.max(initial=0) + self.degree.max(initial=0), -1)
        link_at[starts + self.slot] = np.arange(len(self.link_station))
        return Terms(link, np.searchsorted(pairs, keys), slot, link_at[starts[link] + slot]), pairs

    def _tree_keys(self) -> Array:
        """An edge of the tree makes a pair, even of two stations that share no user."""
        sending = np.concatenate([np.flatnonzero(self.depth), self._looped])
        parents = self.index_of(self._children.parent)
        down = (parents << 31 | self._children.child)[parents >= 0]
        return np.concatenate([sending << 31 | self._parent[sending], down, self._cable_keys])

    @cached_property
    def _cable_keys(self) -> Array:
        own = self.index_of(self._cabled.station)
        return np.sort((own << 31 | self._cabled.neighbour)[own >= 0])

    def around(
        self, station: int
    ) -> tuple[tuple[int, ...], tuple[int, ...], int | None, tuple[int, ...]]:
        """From a station's index: its neighbours, those along the cables, parent and children."""
        number = int(self.station_number[station])

        def others(keys: Array) -> tuple[int, ...]:
            own = keys[slice(*np.searchsorted(keys, [station << 31, station + 1 << 31]))]
            return tuple(n for n in (own & (1 << 31) - 1).tolist() if n != number)

        keys, parent = self._terms_and_keys[1], int(self._parent[station])
        children = others(self._child_keys)
        return (
            others(keys),
            others(self._cable_keys),
            None if parent == number else parent,
            children,
        )

    @cached_property
    def _child_keys(self) -> Array:
        keys: Array = self._terms_and_keys[1][self.child_pairs]
        return keys

    @cached_property
    def root_loop(self) -> Array:
        """The root's pair with itself, if it has one."""
        return self.pair_of(self._looped, self.station_number[self._looped])

    @property
    def terms(self) -> Terms:
        return self._terms_and_keys[0]

    @cached_property
    def pair_station(self) -> Array:
        """[P] each pair's station. A pair both sends to the neighbour and hears from it."""
        return self._terms_and_keys[1] >> 31

    @cached_property
    def neighbour_number(self) -> Array:
        """[P] as numbers."""
        return self._terms_and_keys[1] & (1 << 31) - 1

    @cached_property
    def neighbour_index(self) -> Array:
        """[P] the neighbour, if it is in the group."""
        return self.index_of(self.neighbour_number)

    @cached_property
    def reverse_pair(self) -> Array:
        """[P] the same two stations, as the neighbour sees them."""
        found, inside = np.full(len(self.neighbour_index), -1), self.neighbour_index >= 0
        found[inside] = self.pair_of(
            self.neighbour_index[inside], self.station_number[self.pair_station[inside]]
        )
        return found

    @cached_property
    def parent_pairs(self) -> Array:
        """The pairs of a station and its parent in the tree."""
        below_root = np.flatnonzero(self.depth)
        return self.pair_of(below_root, self._parent[below_root])

    @cached_property
    def child_pairs(self) -> Array:
        """The pairs of a station and a child."""
        parents = self.index_of(self._children.parent)
        return np.sort(self.pair_of(parents[parents >= 0], self._children.child[parents >= 0]))

    def external_pairs(self, pairs: Array) -> list[int]:
        """Those whose neighbour is at another daemon."""
        found: list[int] = pairs[self.neighbour_index[pairs] < 0].tolist()
        return found


def build_rosters(run: Deployment) -> list[Roster]:
    """Parts of the network that share no user go their own ways, so each is a group of its own."""
    hosted = np.flatnonzero(np.isin(run.clusters.station, run.stations.number))
    roots, part = np.unique(run.stations.root, return_inverse=True)
    link_part = part[np.searchsorted(run.stations.number, run.clusters.station[hosted])]

    def split(parts: Array) -> list[Array]:
        ends = np.cumsum(np.bincount(parts, minlength=len(roots)))
        return np.split(np.argsort(parts, kind="stable"), ends[:-1])

    return [Roster(run, *own, hosted) for own in zip(split(part), split(link_part), strict=True)]
