"""The roster of a group: its stations, their users and their neighbours, as index arrays.

A group is the stations that one process hosts of one connected part of the network. All of its
traffic is worked out for all stations at once, with arrays that are made here, once for a run.

The arrays run over these axes:

- L: the group's stations. Those with arrays of one shape lie side by side, and share NumPy calls.
- E: their links, by station and then by user. A link joins a station and a user that it serves.
- P: pairs of a station and a neighbour, by station and then by the neighbour's number. Neighbours
  share a user, an edge of the spanning tree, or a cable that the scheme follows. The station both
  sends and receives over its pair. Two neighbours within the group make two pairs.

A *number* is what the whole network calls a station or a user. All else is an *index* into one of
the axes, or -1 for what lies outside the group.

A user's cluster is the stations that serve it, by rising number. A station's *slot* is its rank in
that cluster, and the user's *anchor* is the one station that speaks for it.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from bsnode.wire.control import MAX_NUMBER, NUMBER_BITS, Deployment, combined_key

MAX_TERMS = 1 << 26  # the sum of the cluster sizes over a group's links


class Terms(NamedTuple):
    """A table with a row for each link and each other station of the link's user.

    These are the terms that a station sends, and equally those that it gets, if all stations of
    each user tell each other theirs. The rows go by pair and then by user.
    """

    link: Array
    pair: Array  # from the link's station to the other station
    slot: Array  # of the other station
    other_link: Array  # the other station's own link to the user, or -1

    def where(self, mask: Array) -> "Terms":
        """Return the rows that a mask selects."""
        return Terms(*(column[mask] for column in self))


class Surroundings(NamedTuple):
    """The numbers of the stations around one station."""

    neighbours: tuple[int, ...]
    cabled: tuple[int, ...]  # those next to it along the cables, if the scheme follows them
    parent: int | None  # in the spanning tree
    children: tuple[int, ...]


class _PairTables(NamedTuple):
    """The pairs and the terms, which are found together."""

    keys: Array  # [P], rising: the `combined_key` of a station's index and a neighbour's number
    terms: Terms


class Roster:
    """The stations, links and pairs of one group. `build_rosters` makes those of a deployment.

    All that concerns pairs is made on first use.
    """

    root: int  # the number of the spanning tree's root, which may be outside the group
    tree_height: int
    user_count: int  # of the users that the group serves

    # For each station, [L]:
    station_number: Array
    station_antennas: Array
    power_limit: Array
    depth: Array  # in the spanning tree
    user_counts: Array  # how many users it serves
    max_user_antennas: Array  # the most antennas of one of these users, and at least 1

    # For each link, [E]:
    link_station: Array  # an index
    link_user: Array  # an index among the group's users, which go by rising number
    input_link: Array  # where the link is in the arrays of `Inputs`
    input_user: Array  # where its user is in the arrays of `Inputs`
    user_number: Array
    user_antennas: Array
    beta: Array
    streams: Array  # [E, M] the numbers of the user's streams; padding repeats the last
    anchor_number: Array
    is_anchor: Array  # whether the link's station is its user's anchor
    degree: Array  # how many stations serve the user
    slot: Array  # of the link's station

    def __init__(
        self, run: Deployment, station_rows: Array, group_links: Array, hosted_links: Array
    ) -> None:
        """Index the group whose stations are in these rows of `run.stations`.

        `hosted_links` are the rows of `run.clusters` whose station this daemon hosts, and
        `group_links` are the indices of this group's among them.
        """
        cluster_rows = hosted_links[group_links]
        user_rows = np.searchsorted(run.users.number, run.clusters.user[cluster_rows])
        link_station = np.searchsorted(
            run.stations.number[station_rows], run.clusters.station[cluster_rows]
        )

        station_order = self._index_stations(
            run, station_rows, link_station, run.users.antennas[user_rows]
        )
        link_station = np.argsort(station_order)[link_station]  # in the stations' new order
        link_order = np.argsort(link_station, kind="stable")
        self.link_station = link_station[link_order]
        self.input_link = group_links[link_order]
        self.input_user = user_rows[link_order]
        self._index_users(run)
        self._index_clusters(run, cluster_rows[link_order])

        self._children = run.children
        self._cabled = run.cabled
        # Where the root stands in for a centre at a switch, its own parcels travel like the others.
        # It then has a pair with itself.
        self._looped_root = np.zeros(0, int)
        if run.centre_apart and len(self.link_station):
            self._looped_root = np.flatnonzero(self.depth == 0)

    def _index_stations(
        self, run: Deployment, rows: Array, link_station: Array, link_user_antennas: Array
    ) -> Array:
        """Sort the stations by the shapes of their arrays, set their fields, and return the order.

        `link_station` indexes `rows`, which are not yet sorted.
        """
        stations = run.stations
        user_counts = np.bincount(link_station, minlength=len(rows))
        max_user_antennas = np.ones(len(rows), int)
        np.maximum.at(max_user_antennas, link_station, link_user_antennas)
        order = np.lexsort((user_counts, max_user_antennas, stations.antennas[rows]))

        rows = rows[order]
        self.root = int(stations.root[rows[0]])
        self.tree_height = int(stations.height[rows].max())
        self.station_number = stations.number[rows]
        self.station_antennas = stations.antennas[rows]
        self.power_limit = stations.power[rows]
        self.depth = stations.depth[rows]
        self.user_counts = user_counts[order]
        self.max_user_antennas = max_user_antennas[order]
        self._parent_number = stations.parent[rows]
        return order

    def _index_users(self, run: Deployment) -> None:
        """Set the fields that describe each link's user."""
        users = run.users
        rows = self.input_user
        group_users, self.link_user = np.unique(rows, return_inverse=True)
        self.user_count = len(group_users)
        self.user_number = users.number[rows]
        self.user_antennas = users.antennas[rows]
        self.beta = users.beta[rows]
        self.anchor_number = users.anchor[rows]
        self.is_anchor = self.anchor_number == self.station_number[self.link_station]
        antennas = np.arange(self.max_user_antennas.max())
        last_antenna = self.user_antennas[:, None] - 1
        self.streams = users.first_stream[rows, None] + np.minimum(antennas, last_antenna)

    def _index_clusters(self, run: Deployment, cluster_rows: Array) -> None:
        """Set the fields that describe each link's cluster, from its row in `run.clusters`."""
        clusters = run.clusters
        self._cluster_stations = clusters.station
        self._cluster_start = np.searchsorted(clusters.user, self.user_number)
        cluster_end = np.searchsorted(clusters.user, self.user_number, "right")
        self.degree = cluster_end - self._cluster_start
        self.slot = cluster_rows - self._cluster_start
        if self.degree.sum() > MAX_TERMS:
            raise InputError("too many stations share each user; make clusters with --strongest")

    # Look-ups.

    def index_of(self, numbers: Array) -> Array:
        """Return the indices of the stations with these numbers, with -1 outside the group."""
        by_number = np.argsort(self.station_number)
        ranks = np.searchsorted(self.station_number[by_number], numbers)
        candidates = by_number[np.minimum(ranks, len(by_number) - 1)]
        return np.where(self.station_number[candidates] == numbers, candidates, -1)

    def pair_of(self, stations: Array, neighbours: Array) -> Array:
        """Return the pairs of these stations, by index, and these neighbours, by number."""
        keys = self._pair_tables.keys
        wanted_keys = combined_key(stations, neighbours)
        pairs: Array = np.searchsorted(keys, wanted_keys)
        if (pairs >= len(keys)).any() or (keys[pairs] != wanted_keys).any():
            raise InputError(
                "a message or an emulation names two stations that are not neighbours. To reach "
                'one that shares no user, give the contract the pattern "cables" or "chain"'
            )
        return pairs

    def external_pairs(self, pairs: Array) -> list[int]:
        """Return those of the pairs whose neighbour is at another daemon."""
        external: list[int] = pairs[self.neighbour_index[pairs] < 0].tolist()
        return external

    def surroundings(self, station: int) -> Surroundings:
        """Return the stations around the one with this index."""
        number = int(self.station_number[station])
        key_range = [station << NUMBER_BITS, (station + 1) << NUMBER_BITS]

        def neighbours_in(keys: Array) -> tuple[int, ...]:
            start, end = np.searchsorted(keys, key_range)
            neighbours = (keys[start:end] & MAX_NUMBER).tolist()
            return tuple(neighbour for neighbour in neighbours if neighbour != number)

        parent = int(self._parent_number[station])
        return Surroundings(
            neighbours=neighbours_in(self._pair_tables.keys),
            cabled=neighbours_in(self._cable_keys),
            parent=None if parent == number else parent,
            children=neighbours_in(self._child_keys),
        )

    # Arrays over the pairs.

    @cached_property
    def pair_station(self) -> Array:
        """The index [P] of each pair's station."""
        return self._pair_tables.keys >> NUMBER_BITS

    @cached_property
    def neighbour_number(self) -> Array:
        """The number [P] of each pair's neighbour."""
        return self._pair_tables.keys & MAX_NUMBER

    @cached_property
    def neighbour_index(self) -> Array:
        """The index [P] of each pair's neighbour, or -1 if it is at another daemon."""
        return self.index_of(self.neighbour_number)

    @cached_property
    def reverse_pair(self) -> Array:
        """The pair [P] of the same two stations as the neighbour sees them, or -1."""
        inside = self.neighbour_index >= 0
        station_numbers = self.station_number[self.pair_station[inside]]
        reverse = np.full(len(inside), -1)
        reverse[inside] = self.pair_of(self.neighbour_index[inside], station_numbers)
        return reverse

    # Selections of pairs.

    @cached_property
    def parent_pairs(self) -> Array:
        """The pairs of a station and its parent in the spanning tree, rising."""
        below_root = np.flatnonzero(self.depth)
        return self.pair_of(below_root, self._parent_number[below_root])

    @cached_property
    def child_pairs(self) -> Array:
        """The pairs of a station and one of its children in the spanning tree, rising."""
        return np.searchsorted(self._pair_tables.keys, self._child_keys)

    @cached_property
    def root_loop(self) -> Array:
        """The root's pair with itself, if it stands in for a centre at a switch, or else empty."""
        return self.pair_of(self._looped_root, self.station_number[self._looped_root])

    @property
    def terms(self) -> Terms:
        """The terms that the group's stations have in common with their neighbours."""
        return self._pair_tables.terms

    # How the pairs are found.

    @cached_property
    def _pair_tables(self) -> _PairTables:
        """The pairs that shared users, the tree and the cables make, and the users' terms."""
        # A row for each link and each slot of its user's cluster, but for the link's own.
        link = np.repeat(np.arange(len(self.link_station)), self.degree)
        first_row = np.cumsum(self.degree) - self.degree
        slot = np.arange(len(link)) - first_row[link]
        is_other = slot != self.slot[link]
        link = link[is_other]
        slot = slot[is_other]

        other_number = self._cluster_stations[self._cluster_start[link] + slot]
        term_keys = combined_key(self.link_station[link], other_number)
        del other_number  # these arrays can have millions of entries
        by_pair = np.argsort(term_keys, kind="stable")
        link = link[by_pair]
        slot = slot[by_pair]
        term_keys = term_keys[by_pair]

        # An edge of the tree or a cable makes a pair, even of two stations that share no user.
        keys = np.concatenate(
            [_distinct(term_keys), self._parent_keys(), self._child_keys, self._cable_keys]
        )
        keys = _distinct(np.sort(keys))
        pair = np.searchsorted(keys, term_keys)
        return _PairTables(keys, Terms(link, pair, slot, self._link_in_slot(link, slot)))

    def _link_in_slot(self, links: Array, slots: Array) -> Array:
        """Return the link that the station in each of these slots has to each link's user."""
        # Lay the clusters of the group's users end to end, and enter the group's links there.
        cluster_sizes = np.zeros(self.user_count, int)
        cluster_sizes[self.link_user] = self.degree
        cluster_starts = (np.cumsum(cluster_sizes) - cluster_sizes)[self.link_user]  # [E]
        link_at = np.full(cluster_sizes.sum(), -1)
        link_at[cluster_starts + self.slot] = np.arange(len(self.link_station))
        other_links: Array = link_at[cluster_starts[links] + slots]
        return other_links

    def _parent_keys(self) -> Array:
        """Return the keys of the pairs towards the root, with the root's loop if it has one."""
        stations = np.concatenate([np.flatnonzero(self.depth), self._looped_root])
        return combined_key(stations, self._parent_number[stations])

    @cached_property
    def _child_keys(self) -> Array:
        return self._keys_in_group(self._children.parent, self._children.child)

    @cached_property
    def _cable_keys(self) -> Array:
        return self._keys_in_group(self._cabled.station, self._cabled.neighbour)

    def _keys_in_group(self, station_numbers: Array, neighbour_numbers: Array) -> Array:
        """Return the sorted keys of those of these pairs whose station is in the group."""
        stations = self.index_of(station_numbers)
        return np.sort(combined_key(stations, neighbour_numbers)[stations >= 0])


def build_rosters(run: Deployment) -> list[Roster]:
    """Return a roster for each connected part of the network that has a station at this daemon.

    Parts that share no user go their own ways, so each is a group of its own.
    """
    hosted_links = np.flatnonzero(np.isin(run.clusters.station, run.stations.number))
    roots, station_group = np.unique(run.stations.root, return_inverse=True)
    link_station = np.searchsorted(run.stations.number, run.clusters.station[hosted_links])
    stations_by_group = _indices_by_group(station_group, len(roots))
    links_by_group = _indices_by_group(station_group[link_station], len(roots))
    return [
        Roster(run, station_rows, group_links, hosted_links)
        for station_rows, group_links in zip(stations_by_group, links_by_group, strict=True)
    ]


def _indices_by_group(groups: Array, count: int) -> list[Array]:
    """Return, for each of `count` groups, the rising indices at which `groups` names it."""
    ends = np.cumsum(np.bincount(groups, minlength=count))
    return np.split(np.argsort(groups, kind="stable"), ends[:-1])


def _distinct(sorted_keys: Array) -> Array:
    """Return sorted keys without their repeats. `np.unique` would sort them again."""
    distinct: Array = sorted_keys[np.diff(sorted_keys, prepend=-1) > 0]
    return distinct
