"""The backhaul as it is built: a graph of stations, switches and cables, and the routes through it.

The nodes are numbered: first the stations, and then the switches. A cable carries traffic both
ways, and each way is a direction: cable c has the directions 2 c and 2 c + 1. C is the number of
cables.

A route is the list of directions that a message takes. It is a shortest path, by the delays in a
file of cables or else by the number of cables. All routes from one sender come from one run of
Dijkstra's algorithm, so they form a tree, as multicast needs. Routes are found when they are first
asked for, and then kept. In a mesh there is nothing to find: each pair of stations that talk has a
cable of its own.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.neighbourhood import concatenated_ranges
from bsnode.errors import InputError

# Dijkstra's algorithm returns a row as long as the graph for each source. These bound its memory.
SOURCES_AT_ONCE = 256
DISTANCES_AT_ONCE = 1 << 22

LENGTH_OF_ANY_CABLE = 1e-6  # added to a delay, so that a cable without one still has a length
UNREACHABLE_DISTANCE = 1e9
MOST_CENTRE_CANDIDATES = 12
_BYTES_PER_DIRECTION = 4  # in a stored route, which is an array of int32


@dataclass(frozen=True, eq=False)
class CableGraph:
    """Stations and switches, and the cables between them."""

    stations: int  # their number
    switches: list[str]  # their names
    ends: Array  # [C, 2] the two nodes that each cable joins
    core: int | None = None  # the switch at which users' data enters the network, if there is one
    mesh: bool = False  # every message has a cable straight to its receiver
    # [C] what a file says of each cable, and NaN where it says nothing. None without a file.
    delay_ms: Array | None = None
    rate_mbps: Array | None = None
    notes: tuple[str, ...] = ()  # on how a file was read

    # The routes found so far, by `_pair_keys`. A large network has millions. As bytes, they take
    # far less memory than an array each, and many can be joined in one call.
    _routes: dict[int, bytes] = field(default_factory=dict, init=False, repr=False)

    @property
    def nodes(self) -> int:
        """Return the number of stations and switches."""
        return self.stations + len(self.switches)

    def node_name(self, node: int) -> int | str:
        """Return a station's number, or a switch's name."""
        if node < self.stations:
            return node
        return self.switches[node - self.stations]

    @cached_property
    def directions(self) -> Array:
        """Return the node that each direction leaves and the one that it reaches, as [2 C, 2]."""
        return np.stack([self.ends, self.ends[:, ::-1]], 1).reshape(-1, 2)

    @cached_property
    def lengths(self) -> Array:
        """Return the length [2 C] of each direction, by which routes are chosen.

        It is a file's delay, or the median of those where the file has a gap. If there are none, it
        is 1. Delays from the options do not count, so they never change a route.
        """
        if self.delay_ms is None or np.isnan(self.delay_ms).all():
            return np.ones(len(self.directions))
        delay_ms = np.nan_to_num(self.delay_ms, nan=np.nanmedian(self.delay_ms))
        return np.repeat(delay_ms + LENGTH_OF_ANY_CABLE, 2)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """Return the adjacency matrix [nodes, nodes], whose entries are the lengths."""
        origins, targets = self.directions.T
        return sparse.csr_array((self.lengths, (origins, targets)), (self.nodes, self.nodes))

    def most_central(self, candidates: list[int]) -> int:
        """Return the one of these nodes that is nearest to its farthest station."""
        farthest = np.zeros(len(candidates))
        step = max(1, DISTANCES_AT_ONCE // self.nodes)
        for start in range(0, self.stations, step):
            stations = np.arange(start, min(start + step, self.stations))
            distances = csgraph.dijkstra(self.matrix, indices=stations)[:, candidates]
            distances = np.nan_to_num(distances, posinf=UNREACHABLE_DISTANCE)
            farthest = np.maximum(farthest, distances.max(0))
        return candidates[int(farthest.round(9).argmin())]  # rounded, so that the first wins a tie

    def middle_node(self) -> int:
        """Return the node in the middle of the largest connected part of the graph."""
        _, part_of_node = csgraph.connected_components(self.matrix)
        largest_part = np.bincount(part_of_node).argmax()
        nodes = np.flatnonzero(part_of_node == largest_part)
        return int(nodes[centre_of(self.matrix[nodes][:, nodes], weighted=True)])

    def check_connected(self, pairs: Array) -> None:
        """Raise `InputError` unless a route joins each of these pairs [P, 2].

        The first of a pair is a station, and the second is a station or the core.
        """
        _, part_of_node = csgraph.connected_components(self.matrix)
        is_cut_off = part_of_node[pairs[:, 0]] != part_of_node[pairs[:, 1]]
        if not is_cut_off.any():
            return
        station, other = pairs[is_cut_off][0].tolist()
        target = f"station {other}"
        if other >= self.stations:
            target = f"the core switch {self.node_name(other)!r}"
        raise InputError(
            f"no way leads from station {station} to {target}, and it needs one; add a cable"
        )

    def routes(self, senders: Array, receivers: Array) -> tuple[Array, Array]:
        """Return the routes of the messages from senders[i] to receivers[i], as two arrays.

        The first has the directions of all routes, one route after the other. The second has the
        number of directions in each route, which is 0 for a message from a node to itself.
        """
        keys = self._pair_keys(senders, receivers)
        if self.mesh:
            travels = senders != receivers
            return self._direction_between(keys[travels]), travels.astype(int)

        distinct_keys, route_of_message = np.unique(keys, return_inverse=True)
        new_keys = [key for key in distinct_keys.tolist() if key not in self._routes]
        self._find_routes(np.array(new_keys, int))

        routes = [self._routes[key] for key in distinct_keys.tolist()]
        directions = np.frombuffer(b"".join(routes), np.int32)
        route_sizes = np.fromiter(map(len, routes), int, len(routes)) // _BYTES_PER_DIRECTION
        route_starts = np.cumsum(route_sizes) - route_sizes
        sizes = route_sizes[route_of_message]
        starts = route_starts[route_of_message]
        return directions[concatenated_ranges(starts, sizes)].astype(int), sizes

    def distances(self, senders: Array, receivers: Array) -> Array:
        """Return the length of each route from senders[i] to receivers[i], without listing it."""
        sources, source_of_pair = np.unique(senders, return_inverse=True)
        chunk_of_pair = source_of_pair // SOURCES_AT_ONCE
        distances = np.zeros(len(senders))
        for chunk, start in enumerate(range(0, len(sources), SOURCES_AT_ONCE)):
            table = csgraph.dijkstra(self.matrix, indices=sources[start : start + SOURCES_AT_ONCE])
            in_chunk = chunk_of_pair == chunk
            distances[in_chunk] = table[source_of_pair[in_chunk] - start, receivers[in_chunk]]
        return distances

    def estimate_crossings(self, pairs: Array) -> float:
        """Return about how many cables are crossed if each pair [P, 2] swaps a message each way."""
        sample = pairs[:: 1 + len(pairs) // SOURCES_AT_ONCE]
        table = csgraph.dijkstra(self.matrix, unweighted=True, indices=sample[:, 0])
        cables = table[np.arange(len(sample)), sample[:, 1]]
        cables_in_sample = float(cables[np.isfinite(cables)].sum())
        return 2 * len(pairs) * cables_in_sample / max(len(sample), 1)

    def _pair_keys(self, origins: Array, targets: Array) -> Array:
        """Return one number for each ordered pair of nodes. Keys sort by origin first."""
        return np.asarray(origins * self.nodes + targets)

    @cached_property
    def _directions_by_key(self) -> tuple[Array, Array]:
        """Return the sorted keys of all directions, and the direction that each key belongs to."""
        keys = self._pair_keys(self.directions[:, 0], self.directions[:, 1])
        return np.sort(keys), np.argsort(keys)

    def _direction_between(self, keys: Array) -> Array:
        """Return the direction for each key of two nodes. One cable must join them."""
        sorted_keys, directions = self._directions_by_key
        return np.asarray(directions[np.searchsorted(sorted_keys, keys)])

    def _find_routes(self, sorted_keys: Array) -> None:
        """Find and store the routes for these keys of a sender and a receiver."""
        senders, receivers = np.divmod(sorted_keys, self.nodes)
        all_sources = np.unique(senders)
        for start in range(0, len(all_sources), SOURCES_AT_ONCE):
            sources = all_sources[start : start + SOURCES_AT_ONCE]
            first, end = np.searchsorted(senders, [sources[0], sources[-1] + 1])
            table = self._route_table(sources, senders[first:end], receivers[first:end])

            # All routes become one string of bytes, which is then cut up. That is much faster than
            # a NumPy call for each route.
            is_step = table >= 0
            packed = table[is_step].tobytes()
            route_ends = (_BYTES_PER_DIRECTION * np.cumsum(is_step.sum(1))).tolist()
            route_start = 0
            for key, route_end in zip(sorted_keys[first:end].tolist(), route_ends, strict=True):
                self._routes[key] = packed[route_start:route_end]
                route_start = route_end

    def _route_table(self, sources: Array, senders: Array, receivers: Array) -> Array:
        """Return a row of directions for each route. Shorter routes have -1 in front.

        `sources` are the distinct senders, sorted. All routes are walked at once, from the
        receivers back to the senders.
        """
        _, predecessors = csgraph.dijkstra(self.matrix, indices=sources, return_predecessors=True)
        source_rows = np.searchsorted(sources, senders)
        steps_backwards = []
        nodes = receivers
        while True:
            previous_nodes = predecessors[source_rows, nodes]
            under_way = previous_nodes >= 0  # a sender has no predecessor
            if not under_way.any():
                break
            previous_nodes = np.where(under_way, previous_nodes, nodes)
            step = np.full(len(nodes), -1, np.int32)
            keys = self._pair_keys(previous_nodes, nodes)
            step[under_way] = self._direction_between(keys[under_way])
            steps_backwards.append(step)
            nodes = previous_nodes
        return np.array(steps_backwards[::-1], np.int32).reshape(-1, len(nodes)).T


def centre_of(graph: sparse.csr_array, weighted: bool = False) -> int:
    """Return a node of a connected graph whose eccentricity is the least, or nearly so.

    A node's eccentricity is its distance from the node farthest from it. Distances count edges, or
    if `weighted` add up their entries. To find all would cost a search from every node. But the
    distances from one far node are a lower bound on all eccentricities. So this tries the node with
    the least bound, raises the bounds from the node farthest from it, and repeats.
    """

    def distances_from(node: int) -> Array:
        return np.asarray(csgraph.dijkstra(graph, unweighted=not weighted, indices=[node])[0])

    lower_bounds = np.zeros(graph.shape[0])
    best_node = 0
    best_eccentricity = np.inf
    for _ in range(MOST_CENTRE_CANDIDATES):
        candidate = int(lower_bounds.argmin())
        distances = distances_from(candidate)
        eccentricity = distances.max()
        if (eccentricity, candidate) < (best_eccentricity, best_node):
            best_node = candidate
            best_eccentricity = eccentricity

        lower_bounds = np.maximum(lower_bounds, distances_from(int(distances.argmax())))
        lower_bounds[candidate] = eccentricity
        if lower_bounds.min() >= best_eccentricity:
            break
    return best_node
