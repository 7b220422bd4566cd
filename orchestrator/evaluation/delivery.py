"""The users' own data: which cables it crosses, and how much of it gets through.

A station that transmits for a user needs that user's data. The data enters the backhaul at one
node, the core, and shares the cables with the scheme's messages. `demand_of` finds which stations
need whose data. `DataDelivery` routes it, and holds users back where a cable is full.

Arrays over the cables have an entry for each direction of each cable. A mesh has no core: each
station has a feed of its own for users' data. There the arrays end with an entry for each feed.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bsnode.algorithms import Contract
from bsnode.algorithms.linalg import Array
from orchestrator.planning.cable_graph import CableGraph
from orchestrator.planning.cabling import Cabling
from orchestrator.record.blocks import ClusterLayout
from orchestrator.world.network import Network


class DataDemand(NamedTuple):
    """Which stations need whose data. Users that need the same stations may share a group."""

    stations: sparse.csr_array  # [stations, groups] not 0 where the station needs the group's data
    group: Array  # [users] the group of each
    core: int | None  # the node at which the data enters, or None on a mesh


class DataFlows(NamedTuple):
    """The users' data in one block."""

    delivered_mbps: Array  # [users]
    on_cables_mbps: Array  # [directions and feeds] of what is delivered
    unhindered_mbps: Array  # [directions and feeds] had no user been held back
    at_stations_mbps: float  # had no user been held back, added up over the stations that need it

    def plus(self, other: "DataFlows") -> "DataFlows":
        """Return the sum of two blocks' flows."""
        return DataFlows(
            self.delivered_mbps + other.delivered_mbps,
            self.on_cables_mbps + other.on_cables_mbps,
            self.unhindered_mbps + other.unhindered_mbps,
            self.at_stations_mbps + other.at_stations_mbps,
        )

    def divided_by(self, blocks: int) -> "DataFlows":
        """Return the mean of a sum over so many blocks."""
        return DataFlows(
            self.delivered_mbps / blocks,
            self.on_cables_mbps / blocks,
            self.unhindered_mbps / blocks,
            self.at_stations_mbps / blocks,
        )


def reach_of(contract: Contract, rows: Array, network: Network) -> Array | None:
    """Return where a precoder's `rows` [batch, antennas, streams] are not zero: [stations, users].

    It is None where the scheme's contract tells that already. RZF's columns are dense, and an
    iteration's become so.
    """
    if contract.output != "rows" or contract.iterative or contract.target:
        return None
    is_used = (rows != 0).any(0)
    by_station = np.logical_or.reduceat(is_used, network.station_starts[:-1], 0)
    return np.asarray(np.logical_or.reduceat(by_station, network.user_starts[:-1], 1))


def demand_of(
    layout: ClusterLayout, graph: CableGraph, reach: Array | None, gathers_symbols: bool
) -> DataDemand:
    """Return which stations need whose data.

    `reach` is from `reach_of`. `gathers_symbols` says that a centre was sent the users' symbols.
    """
    contract = layout.contract
    clusters = layout.serving_stations
    roots = layout.roots

    # stations[i] needs the data of groups[i]. Unless a case below applies, each user is a group,
    # and the stations that serve it need its data.
    group_of_user = np.arange(len(clusters))
    stations = np.array(list(chain.from_iterable(clusters)), int)
    groups = np.repeat(group_of_user, list(map(len, clusters)))
    core = _core(layout, graph, stations)

    if reach is not None:
        stations, groups = np.nonzero(reach)
    elif contract.output == "rows" and contract.pattern != "nobody":
        # Columns are dense, so all users of a connected part of the network need all its stations.
        group_of_user = _root_of_each_user(layout, unserved=graph.stations)
        stations = np.unique(stations)
        groups = roots[stations]
    elif "feed" in contract.needs:  # all data enters the scheme at the root of its tree
        stations = roots[stations]
    elif gathers_symbols and contract.pattern == "centre":
        if graph.mesh:  # each user's symbols go up to the centre from the first of its stations
            is_first_of_user = np.diff(groups, prepend=-1) > 0
            stations = stations[is_first_of_user]
            groups = np.unique(groups)
        elif graph.core is None:  # the data reaches the centre alone, and x is a message
            stations = roots[stations]
        else:  # the centre is the very switch at which the data enters
            stations = np.zeros(0, int)
            groups = np.zeros(0, int)

    shape = graph.stations, int(group_of_user.max()) + 1
    needs_data = sparse.csr_array((np.ones(len(groups)), (stations, groups)), shape)
    return DataDemand(needs_data, group_of_user, core)


def _root_of_each_user(layout: ClusterLayout, unserved: int) -> Array:
    """Return the root of each user's part of the network, or `unserved` if it has no station."""
    clusters = layout.serving_stations
    return np.array([layout.roots[cluster[0]] if cluster else unserved for cluster in clusters])


def _core(layout: ClusterLayout, graph: CableGraph, serving_stations: Array) -> int | None:
    """Return the core switch, or else the scheme's centre, or else the middle of the cables."""
    if graph.mesh or graph.core is not None:
        return graph.core
    centres = np.unique(layout.roots[serving_stations])
    if layout.contract.pattern == "centre" and len(centres) == 1:
        return int(centres[0])
    return graph.middle_node()


class DataDelivery:
    """The routes of the users' data over one set of cables.

    In its methods, `message_mbps` [directions] is the load of the scheme's messages, and
    `radio_mbps` [users] is what each user could get over the air.
    """

    def __init__(self, cabling: Cabling, demand: DataDemand, budget_mbps: float | None) -> None:
        """With `budget_mbps`, no more than that may be used of any direction or feed."""
        self.cabling = cabling
        self.demand = demand
        self.rate_mbps = np.append(cabling.rate_mbps, cabling.feed_mbps)
        self.usable_mbps = self.rate_mbps
        if budget_mbps is not None:
            self.usable_mbps = np.minimum(self.rate_mbps, budget_mbps)

        # [directions and feeds, groups] A user's data crosses a cable once, however many of its
        # stations lie behind that.
        stations_behind = self._routes_to_stations() @ demand.stations
        self._crosses = sparse.csr_array(stations_behind > 0, dtype=float)
        self._station_count_of_group = np.asarray(demand.stations.sign().sum(0)).ravel()

    def with_feeds(self, on_cables: Array) -> Array:
        """Return figures [directions] of messages, with zeros for the feeds, which carry none."""
        return np.append(on_cables, np.zeros(len(self.rate_mbps) - len(on_cables)))

    def overload(self, message_mbps: Array) -> float:
        """Return the most that messages take of any cable, as a share of it. Up to 1, they fit."""
        used = np.flatnonzero(message_mbps > 0)
        shares = message_mbps[used] / np.maximum(self.usable_mbps[used], 1e-9)  # a budget may be 0
        return float(shares.max(initial=0))

    def flows(self, message_mbps: Array, radio_mbps: Array) -> DataFlows:
        """Return what becomes of the users' radio rates beside these messages."""
        unhindered_mbps = self._on_cables(radio_mbps)
        at_stations_mbps = float(self._station_count_of_group[self.demand.group] @ radio_mbps)
        needed_mbps = self.with_feeds(message_mbps) + unhindered_mbps
        if (needed_mbps <= self.usable_mbps).all():
            return DataFlows(radio_mbps, unhindered_mbps, unhindered_mbps, at_stations_mbps)
        delivered_mbps = self.delivered(message_mbps, radio_mbps)
        on_cables_mbps = self._on_cables(delivered_mbps)
        return DataFlows(delivered_mbps, on_cables_mbps, unhindered_mbps, at_stations_mbps)

    def delivered(self, message_mbps: Array, radio_mbps: Array) -> Array:
        """Return each user's Mbit/s, shared max-min fairly by progressive filling.

        Messages go first, and if they alone do not fit, nothing is delivered. Then all users' rates
        rise together. A user stops at its radio rate, or when one of its cables is full.
        """
        delivered_mbps = np.zeros(len(radio_mbps))  # of the users that have stopped
        if self.overload(message_mbps) > 1:
            return delivered_mbps
        spare_mbps = self.usable_mbps - self.with_feeds(message_mbps)
        rising = radio_mbps > 0
        while rising.any():
            # The level is the common rate of the rising users at which the next cable is full.
            sharers = self._on_cables(rising)
            left_mbps = np.maximum(spare_mbps - self._on_cables(delivered_mbps), 0)
            fair_share_mbps = left_mbps / np.maximum(sharers, 1)
            level_mbps = fair_share_mbps[sharers > 0].min(initial=np.inf)

            stopping = rising & (radio_mbps <= level_mbps)
            if not stopping.any():
                is_full = (sharers > 0) & (fair_share_mbps <= level_mbps)
                group_is_blocked = (self._crosses.T @ is_full) > 0
                stopping = rising & group_is_blocked[self.demand.group]
            delivered_mbps[stopping] = np.minimum(radio_mbps[stopping], level_mbps)
            rising &= ~stopping
        return delivered_mbps

    def _routes_to_stations(self) -> sparse.csr_array:
        """Return [directions and feeds, stations], with 1 on the route to each station."""
        graph = self.cabling.graph
        stations = np.arange(graph.stations)
        if self.demand.core is None:
            crossed = len(self.cabling.rate_mbps) + stations  # each one's own feed
            route_lengths = np.ones(graph.stations, int)
        else:
            sources = np.full(graph.stations, self.demand.core)
            crossed, route_lengths = graph.routes(sources, stations)
        destinations = np.repeat(stations, route_lengths)
        shape = len(self.rate_mbps), graph.stations
        return sparse.csr_array((np.ones(len(crossed)), (crossed, destinations)), shape=shape)

    def _on_cables(self, by_user: Array) -> Array:
        """Return, for each direction and feed, the sum over the users whose data crosses it."""
        by_group = np.bincount(self.demand.group, by_user, self._crosses.shape[1])
        return np.asarray(self._crosses @ by_group)
