"""The backhaul as it is built: stations, switches, and the shortest way from one to another.

Nodes are the stations, and then the switches. Cable c has the directions 2 c and 2 c + 1.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.neighbourhood import concatenated_ranges
from bsnode.errors import InputError

SOURCES_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class CableGraph:
    stations: int
    switches: list[str]
    ends: Array  # [C, 2]
    core: int | None = None  # the node at which users' data enters
    mesh: bool = False  # every message has a cable straight to its receiver
    # What a file says of each cable, and NaN where it says nothing.
    delay_ms: Array | None = None
    rate_mbps: Array | None = None
    notes: tuple[str, ...] = ()  # on how a file was read
    _ways: dict[int, bytes] = field(default_factory=dict, init=False, repr=False)

    @property
    def nodes(self) -> int:
        return self.stations + len(self.switches)

    def node_name(self, node: int) -> int | str:
        return node if node < self.stations else self.switches[node - self.stations]

    @cached_property
    def directions(self) -> Array:
        """[2 C, 2] from and to."""
        return np.stack([self.ends, self.ends[:, ::-1]], 1).reshape(-1, 2)

    @cached_property
    def lengths(self) -> Array:
        """[2 C]: a file's delays, with their median in a gap, or else 1. No profile moves a way."""
        if self.delay_ms is None or np.isnan(self.delay_ms).all():
            return np.ones(len(self.directions))
        return np.repeat(np.nan_to_num(self.delay_ms, nan=np.nanmedian(self.delay_ms)) + 1e-6, 2)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return sparse.csr_array((self.lengths, tuple(self.directions.T)), (self.nodes,) * 2)

    def nearest_to_all(self, nodes: list[int]) -> int:
        """The one of these that is nearest to its farthest station."""
        farthest = np.zeros(len(nodes))
        step = max(1, (1 << 22) // self.nodes)
        for some in np.split(np.arange(self.stations), range(step, self.stations, step)):
            reach = csgraph.dijkstra(self.matrix, indices=some)[:, nodes]
            farthest = np.maximum(farthest, np.nan_to_num(reach, posinf=1e9).max(0))
        return nodes[int(farthest.round(9).argmin())]

    def middle_node(self) -> int:
        """The node in the middle of the largest stretch of cables."""
        labels = csgraph.connected_components(self.matrix)[1]
        nodes = np.flatnonzero(labels == np.bincount(labels).argmax())
        return int(nodes[centre_of(self.matrix[nodes][:, nodes], weighted=True)])

    def check_connected(self, pairs: Array) -> None:
        labels = csgraph.connected_components(self.matrix)[1]
        for a, b in pairs[labels[pairs[:, 0]] != labels[pairs[:, 1]]][:1].tolist():
            other = (
                f"station {b}" if b < self.stations else f"the core switch {self.node_name(b)!r}"
            )
            raise InputError(
                f"no way leads from station {a} to {other}, and it needs one; add a cable"
            )

    def routes(self, senders: Array, receivers: Array) -> tuple[Array, Array]:
        """The directions that the messages take, one way after the other; and their counts."""
        keys = senders * self.nodes + receivers
        if self.mesh:
            return self._direction_of(keys[senders != receivers]), (senders != receivers).astype(
                int
            )
        distinct, which = np.unique(keys, return_inverse=True)
        self._find(np.array([key for key in distinct.tolist() if key not in self._ways], int))
        ways = [self._ways[key] for key in distinct.tolist()]
        sizes = np.fromiter(map(len, ways), int, len(ways)) // 4
        flat = np.frombuffer(b"".join(ways), np.int32)
        counts, starts = sizes[which], (np.cumsum(sizes) - sizes)[which]
        return flat[concatenated_ranges(starts, counts)].astype(int), counts

    def distances(self, senders: Array, receivers: Array) -> Array:
        """The lengths of those ways, found without listing them."""
        sources, which = np.unique(senders, return_inverse=True)
        found, parts = np.zeros(len(senders)), which // SOURCES_AT_ONCE
        for part, start in enumerate(range(0, len(sources), SOURCES_AT_ONCE)):
            some, own = sources[start : start + SOURCES_AT_ONCE], parts == part
            reach = csgraph.dijkstra(self.matrix, indices=some)
            found[own] = reach[which[own] - start, receivers[own]]
        return found

    @cached_property
    def _sorted(self) -> tuple[Array, Array]:
        keys = self.directions[:, 0] * self.nodes + self.directions[:, 1]
        return np.sort(keys), np.argsort(keys)

    def _direction_of(self, keys: Array) -> Array:
        found: Array = self._sorted[1][np.searchsorted(self._sorted[0], keys)]
        return found

    def _find(self, keys: Array) -> None:
        """`keys` are sorted. One sender's ways form a tree, as multicast needs."""
        senders, receivers = np.divmod(keys, self.nodes)
        sources = np.unique(senders)
        for start in range(0, len(sources), SOURCES_AT_ONCE):
            some = sources[start : start + SOURCES_AT_ONCE]
            before = csgraph.dijkstra(self.matrix, indices=some, return_predecessors=True)[1]
            own = slice(*np.searchsorted(senders, [some[0], some[-1] + 1]))
            rows, at, backwards = np.searchsorted(some, senders[own]), receivers[own], []
            while (going := before[rows, at] >= 0).any():
                previous = np.where(going, before[rows, at], at)
                step = np.full(len(at), -1, np.int32)
                step[going] = self._direction_of((previous * self.nodes + at)[going])
                backwards.append(step)
                at = previous
            table = np.array(backwards[::-1], np.int32).reshape(-1, len(at)).T
            flat, ends = table[table >= 0].tobytes(), (4 * np.cumsum((table >= 0).sum(1))).tolist()
            ways = map(flat.__getitem__, map(slice, [0, *ends], ends))
            self._ways.update(zip(keys[own].tolist(), ways, strict=True))

    def crossings(self, pairs: Array) -> float:
        """Roughly, the cables that one message each way between these pairs crosses in all."""
        some = pairs[:: 1 + len(pairs) // SOURCES_AT_ONCE]
        hops = csgraph.dijkstra(self.matrix, unweighted=True, indices=some[:, 0])
        lengths = hops[np.arange(len(some)), some[:, 1]]
        return 2 * len(pairs) * float(lengths[np.isfinite(lengths)].sum()) / max(len(some), 1)


def centre_of(graph: sparse.csr_array, weighted: bool = False) -> int:
    """Each sweep from a far station raises a lower bound on every station's greatest distance."""

    def distances(station: int) -> Array:
        return np.asarray(csgraph.dijkstra(graph, unweighted=not weighted, indices=[station])[0])

    bound = np.zeros(graph.shape[0])
    best = np.inf, 0
    for _ in range(12):
        candidate = int(bound.argmin())
        reach = distances(candidate)
        best = min(best, (reach.max(), candidate))
        bound = np.maximum(bound, distances(int(reach.argmax())))
        bound[candidate] = reach.max()
        if bound.min() >= best[0]:
            break
    return best[1]
