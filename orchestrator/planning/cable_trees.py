"""The tree of a scheme that follows the cables. It spans stations that share no user too."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bsnode.algorithms.linalg import Array
from orchestrator.planning.cable_graph import CableGraph, centre_of


def parents_along(cables: CableGraph, stations: list[int], chain: bool) -> Array:
    """[L], and a root's is itself. A station that is not in `stations` only passes messages on."""
    parents, computes = np.arange(cables.stations), np.isin(np.arange(cables.nodes), stations)
    labels = csgraph.connected_components(cables.matrix, directed=False)[1]
    for label in np.flatnonzero(np.bincount(labels, computes) > 1):
        nodes = np.flatnonzero(labels == label)
        part = cables.matrix[nodes][:, nodes]
        if chain:
            order = nodes[_path(part)]
            order = order[computes[order]]
            parents[order[1:]] = order[:-1]
        else:
            core = np.flatnonzero(nodes == cables.core)
            root = int(core[0]) if len(core) else centre_of(part, weighted=True)
            for child, parent in _tree(part, root, computes[nodes]).items():
                parents[nodes[child]] = nodes[parent]
    return parents


def _path(graph: sparse.csr_array) -> Array:
    """All nodes, depth first from one of two that are furthest apart: a chain's own order."""
    one = int(csgraph.dijkstra(graph, indices=[0]).argmax())
    other = int(csgraph.dijkstra(graph, indices=[one]).argmax())
    graph.sort_indices()
    return np.asarray(csgraph.depth_first_order(graph, min(one, other))[0])


def _tree(graph: sparse.csr_array, root: int, computes: Array) -> dict[int, int]:
    """Shortest ways to the root. A switch cannot add up, so those under it do, two into one."""
    reach, before = csgraph.dijkstra(graph, indices=[root], return_predecessors=True)
    below: dict[int, list[int]] = {}  # at each node, the stations that speak for its branches
    parents: dict[int, int] = {}
    for node in np.argsort(-reach[0], kind="stable").tolist():
        own = sorted(below.pop(node, []))
        if computes[node]:
            parents |= dict.fromkeys(own, node)
        else:
            parents |= {child: own[i // 2] for i, child in enumerate(own[1:])}
        below.setdefault(int(before[0, node]), []).extend([node] if computes[node] else own[:1])
    return parents
