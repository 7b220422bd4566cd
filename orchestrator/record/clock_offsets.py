"""The offsets between the hosts' clocks, each with a bound that rests on no guess about latency.

Theory of operation
-------------------
A clock's offset is what it shows beyond the reference clock. No message arrives before it was sent.
So a message from the host of clock a to that of clock b, timed at each end, says that

    offset[b] - offset[a] <= the time of arrival on b - the time of sending on a

Take the least such difference from each clock to each other as the length of an edge in a graph.
The inequalities add up along a path. So the shortest path from the reference to a clock is the most
that its offset can be, and the shortest path back is the most that minus its offset can be. The
estimate is the middle between the two. For two hosts this is NTP's rule, and it is exact if the
fastest message each way was equally fast.

Clocks also drift apart. So offsets are found anew for each stretch of a run, and an edge grows with
its age, by as much as the two clocks can have drifted meanwhile. If they drift faster than that,
some cycle of the graph gets a negative length. The drift that is allowed for is then doubled.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from bsnode.algorithms.linalg import Array
from bsnode.errors import PeerError
from bsnode.wire.control import combined_key

USUAL_DRIFT = 100e-6  # seconds a second between two clocks; a host's quartz is good to 50e-6
MAX_DOUBLINGS = 60


class Crossings(NamedTuple):
    """Messages that were timed on two clocks. Each field is [n], and clocks go by numbers."""

    source: Array  # the sender's clock
    target: Array  # the receiver's clock
    difference_s: Array  # the time of arrival on the one, minus the time of sending on the other
    moment_s: Array  # about when that was, on any one clock that is the same for all


class Offsets(NamedTuple):
    """What each clock shows beyond the reference, during one stretch of time."""

    offset_s: Array  # [clocks]
    bound_s: Array  # [clocks] the most by which that can be wrong
    drift: float  # that the bounds allow for, in seconds a second


class ClockOffsets:
    """Finds the clocks' offsets stretch by stretch, and remembers each edge's best message."""

    def __init__(self, reference: int) -> None:
        self._reference = reference
        self._best = Crossings(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0))

    def estimate(self, new: list[Crossings], start_s: float, end_s: float) -> Offsets:
        """Return the offsets between two moments, from the `new` messages and the earlier ones.

        Messages must lead from the reference to every clock and back, by any path.
        """
        crossings = Crossings(*map(np.concatenate, zip(self._best, *new, strict=True)))
        age_s = abs(crossings.moment_s - (start_s + end_s) / 2)
        drift = USUAL_DRIFT
        for _ in range(MAX_DOUBLINGS):
            lengths_s = crossings.difference_s + drift * age_s
            best = _shortest_of_each_edge(crossings, lengths_s)
            edges = Crossings(*(column[best] for column in crossings))
            try:
                least_s, most_s = self._limits(edges, lengths_s[best])
            except csgraph.NegativeCycleError:
                drift *= 2
                continue

            self._best = edges
            bound_s = (most_s - least_s) / 2 + drift * (end_s - start_s) / 2
            bound_s[self._reference] = 0.0
            return Offsets((least_s + most_s) / 2, bound_s, drift)
        raise PeerError("the daemons' times contradict each other")

    def _limits(self, edges: Crossings, lengths_s: Array) -> tuple[Array, Array]:
        """Return the least and the most [clocks] that each offset can be."""
        clocks = 1 + max(edges.source.max(), edges.target.max())
        matrix = np.full((clocks, clocks), np.inf)
        matrix[edges.source, edges.target] = lengths_s
        graph = csgraph.csgraph_from_dense(matrix, null_value=np.inf)
        [outward_s] = csgraph.bellman_ford(graph, indices=[self._reference])
        [inward_s] = csgraph.bellman_ford(graph.T, indices=[self._reference])
        return -inward_s, outward_s


def _shortest_of_each_edge(crossings: Crossings, lengths_s: Array) -> Array:
    """Return the index of the message with the least length, for each source and target."""
    order = np.argsort(lengths_s)
    edges = combined_key(crossings.source, crossings.target)[order]
    _, first = np.unique(edges, return_index=True)
    return np.asarray(order[first])
