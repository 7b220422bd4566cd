"""The tree or the chain of a scheme that passes its messages along the cables.

Unlike the trees of other schemes, it also joins stations that share no user. The graph's nodes are
stations and switches. Only stations that take part in the run compute. Switches and lost stations
just pass messages on, so they are not in the tree.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bsnode.algorithms.linalg import Array
from orchestrator.planning.cable_graph import CableGraph, centre_of


def parents_along_cables(cables: CableGraph, stations: list[int], chain: bool) -> Array:
    """Return each station's parent, with one tree for each connected part of the cables.

    `stations` are those that take part. A root, and a station that does not take part, is its own
    parent. With `chain`, each tree is a single path, whose root is its first station.
    """
    parents = np.arange(cables.stations)
    computes = np.isin(np.arange(cables.nodes), stations)
    _, part_of_node = csgraph.connected_components(cables.matrix, directed=False)
    stations_in_part = np.bincount(part_of_node, weights=computes)
    for part in np.flatnonzero(stations_in_part > 1):
        nodes = np.flatnonzero(part_of_node == part)
        subgraph = cables.matrix[nodes][:, nodes]  # its node i is nodes[i]
        if chain:
            path = nodes[_path_through_all(subgraph)]
            path = path[computes[path]]
            parents[path[1:]] = path[:-1]
        else:
            root = _choose_root(subgraph, is_core=nodes == cables.core)
            for child, parent in _tree_of_stations(subgraph, root, computes[nodes]).items():
                parents[nodes[child]] = nodes[parent]
    return parents


def _choose_root(graph: sparse.csr_array, is_core: Array) -> int:
    """Return the core, where users' data enters, if this graph has it, or else its centre."""
    if is_core.any():
        return int(is_core.argmax())
    return centre_of(graph, weighted=True)


def _path_through_all(graph: sparse.csr_array) -> Array:
    """Return all nodes depth first, from one of two that are far apart.

    If the cables are a chain already, this is its own order.
    """
    one_end = int(csgraph.dijkstra(graph, indices=[0]).argmax())
    other_end = int(csgraph.dijkstra(graph, indices=[one_end]).argmax())
    graph.sort_indices()  # the search takes neighbours in the order in which they are stored
    order, _ = csgraph.depth_first_order(graph, min(one_end, other_end))
    return np.asarray(order)


def _tree_of_stations(graph: sparse.csr_array, root: int, computes: Array) -> dict[int, int]:
    """Return the parent of each station but the topmost, along the shortest paths to `root`.

    The mask `computes` says which nodes are stations that take part. The tree is built from the
    farthest nodes inwards, and each finished branch has one station at its head. A station becomes
    the parent of the heads that reach it. A switch cannot add up their messages, so the heads that
    reach it form a binary tree among themselves, and the first of them goes on.
    """
    distances, predecessors = csgraph.dijkstra(graph, indices=[root], return_predecessors=True)
    farthest_first = np.argsort(-distances[0], kind="stable").tolist()
    heads_at: dict[int, list[int]] = {}
    parents: dict[int, int] = {}
    for node in farthest_first:
        heads = sorted(heads_at.pop(node, []))
        if computes[node]:
            for head in heads:
                parents[head] = node
            going_on = [node]
        else:
            for index in range(1, len(heads)):
                parents[heads[index]] = heads[(index - 1) // 2]
            going_on = heads[:1]  # none, if no station lies beyond this switch
        towards_root = int(predecessors[0, node])
        heads_at.setdefault(towards_root, []).extend(going_on)
    return parents
