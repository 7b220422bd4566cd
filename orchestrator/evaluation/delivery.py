"""Users' data: the cables that it crosses, and what is left of it when they fill up.

Arrays over the cables have an entry for each direction. On a mesh they have one more for each
station, after those: its feed of users' data.
"""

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

    stations: sparse.csr_array  # [stations, groups], not 0 where the station needs the data
    group: Array  # [users]
    core: int | None  # where the data enters; on a mesh, at each station


class DataFlows(NamedTuple):
    """Users' data in one block, in Mbit/s."""

    delivered: Array  # [users]
    on_cables: Array  # as it is delivered
    unhindered: Array  # on the cables, had no user been held back
    at_stations: float  # the same, added up over the stations that need it

    def plus(self, other: "DataFlows") -> "DataFlows":
        """Return the sum of two blocks' flows."""
        return DataFlows(
            self.delivered + other.delivered,
            self.on_cables + other.on_cables,
            self.unhindered + other.unhindered,
            self.at_stations + other.at_stations,
        )

    def divided_by(self, blocks: int) -> "DataFlows":
        """Return the mean of a sum over so many blocks."""
        return DataFlows(
            self.delivered / blocks,
            self.on_cables / blocks,
            self.unhindered / blocks,
            self.at_stations / blocks,
        )


def reach_of(contract: Contract, rows: Array, network: Network) -> Array | None:
    """Return where a precoder [B, antennas, streams] is not zero, as [stations, users].

    It is None where the contract tells: RZF's columns are dense, as an iteration's become.
    """
    if contract.output != "rows" or contract.iterative or contract.target:
        return None
    by_station = np.logical_or.reduceat((rows != 0).any(0), network.station_starts[:-1], 0)
    return np.asarray(np.logical_or.reduceat(by_station, network.user_starts[:-1], 1))


def demand_of(
    layout: ClusterLayout, graph: CableGraph, reach: Array | None, gathers_symbols: bool
) -> DataDemand:
    """Return who needs whose data. `gathers_symbols` says that a centre was sent the symbols."""
    contract = layout.contract
    members = layout.serving_stations
    roots = layout.roots
    stations = np.array([station for cluster in members for station in cluster], int)
    users = np.repeat(np.arange(len(members)), list(map(len, members)))
    group = np.arange(len(members))
    core = _core(layout, graph, stations)

    if reach is not None:
        stations, users = np.nonzero(reach)
    elif contract.output == "rows" and contract.pattern != "nobody":
        # Columns are dense, so all users of a connected part need all of its stations.
        group = np.array([roots[cluster[0]] if cluster else graph.stations for cluster in members])
        stations = np.unique(stations)
        users = roots[stations]
    elif "feed" in contract.needs:
        stations = roots[stations]
    elif gathers_symbols and contract.pattern == "centre":
        if graph.mesh:  # each user's symbols come up from one of its stations
            stations = stations[np.diff(users, prepend=-1) > 0]
            users = np.unique(users)
        elif graph.core is None:  # they reach the centre alone, and x is a message
            stations = roots[stations]
        else:  # the centre is the switch at which they enter
            stations = users = np.zeros(0, int)

    shape = graph.stations, int(group.max()) + 1
    return DataDemand(
        sparse.csr_array((np.ones(len(users)), (stations, users)), shape), group, core
    )


def _core(layout: ClusterLayout, graph: CableGraph, serving: Array) -> int | None:
    """Return the core switch, or else the centre, or else the station in the cables' middle."""
    if graph.mesh or graph.core is not None:
        return graph.core
    centres = np.unique(layout.roots[serving])
    if layout.contract.pattern == "centre" and len(centres) == 1:
        return int(centres[0])
    return graph.middle_node()


class DataDelivery:
    """The ways of users' data over one set of cables."""

    def __init__(self, cabling: Cabling, demand: DataDemand, budget_mbps: float | None) -> None:
        self.cabling = cabling
        self.demand = demand
        self.rate_mbps = np.append(cabling.rate_mbps, cabling.feed_mbps)
        self.usable_mbps = self.rate_mbps
        if budget_mbps is not None:
            self.usable_mbps = np.minimum(self.rate_mbps, budget_mbps)

        graph = cabling.graph
        stations = np.arange(graph.stations)
        if demand.core is None:
            crossed = len(cabling.rate_mbps) + stations
            lengths = np.ones(graph.stations, int)
        else:
            crossed, lengths = graph.routes(np.full(graph.stations, demand.core), stations)
        to_stations = sparse.csr_array(
            (np.ones(len(crossed)), (crossed, np.repeat(stations, lengths))),
            shape=(len(self.rate_mbps), graph.stations),
        )
        # A user's data crosses a cable once, however many stations lie behind it.
        self._routes = sparse.csr_array((to_stations @ demand.stations) > 0, dtype=float)
        self._stations_of_group = np.asarray(demand.stations.sign().sum(0)).ravel()

    def with_feeds(self, on_cables: Array) -> Array:
        """Return figures of a scheme's messages, with zeros for the feeds, which carry none."""
        return np.append(on_cables, np.zeros(len(self.rate_mbps) - len(on_cables)))

    def overload(self, message_mbps: Array) -> float:
        """Return the most that messages take of a cable, as a share of it. Up to 1, they fit."""
        used = np.flatnonzero(message_mbps > 0)
        shares = message_mbps[used] / np.maximum(self.usable_mbps[used], 1e-9)
        return float(shares.max(initial=0))

    def flows(self, message_mbps: Array, radio_mbps: Array) -> DataFlows:
        """Return what becomes of the users' radio rates beside these messages."""
        unhindered = self._loads(radio_mbps)
        at_stations = float(self._stations_of_group[self.demand.group] @ radio_mbps)
        if (self.with_feeds(message_mbps) + unhindered <= self.usable_mbps).all():
            return DataFlows(radio_mbps, unhindered, unhindered, at_stations)
        delivered = self.delivered(message_mbps, radio_mbps)
        return DataFlows(delivered, self._loads(delivered), unhindered, at_stations)

    def delivered(self, message_mbps: Array, radio_mbps: Array) -> Array:
        """Return each user's Mbit/s, max-min fairly.

        Messages go first. Then all rates rise together, and a user stops at its radio rate, or
        when one of its cables is full.
        """
        rates = np.zeros(len(radio_mbps))
        if self.overload(message_mbps) > 1:
            return rates
        spare_mbps = self.usable_mbps - self.with_feeds(message_mbps)
        rising = radio_mbps > 0
        while rising.any():
            sharers = self._loads(rising)
            levels = np.maximum(spare_mbps - self._loads(rates), 0) / np.maximum(sharers, 1)
            level = levels[sharers > 0].min(initial=np.inf)
            stopping = rising & (radio_mbps <= level)
            if not stopping.any():
                full = (sharers > 0) & (levels <= level)
                stopping = rising & ((self._routes.T @ full)[self.demand.group] > 0)
            rates[stopping] = np.minimum(radio_mbps[stopping], level)
            rising &= ~stopping
        return rates

    def _loads(self, user_mbps: Array) -> Array:
        by_group = np.bincount(self.demand.group, user_mbps, self._routes.shape[1])
        return np.asarray(self._routes @ by_group)
