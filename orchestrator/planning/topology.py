"""Who talks to whom: neighbours, each user's anchor, the spanning trees, and places on daemons.

A user's cluster is the stations that serve it. Two stations are neighbours if they share a user.
One station of each cluster is the user's anchor, which adds up the others' terms for that user.

Some things concern a whole connected part of the network, such as the decision to stop or a common
power scale. They travel up and down a spanning tree of that part. The time for that grows with the
tree's height, so its root is near the centre, and it follows shortest paths.

With shared cables, as opposed to a mesh with a cable for each pair, anchors and trees also keep
their messages' routes short. L is the number of stations, and K that of users.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bsnode.algorithms.linalg import Array
from bsnode.errors import TooLargeError
from orchestrator.planning.cable_graph import CableGraph, centre_of
from orchestrator.planning.cable_trees import parents_along_cables
from orchestrator.world.network import Network, link_strengths
from orchestrator.world.scenario import Scenario

MOST_PAIRS = 30_000_000  # the limit on the sum over users of their cluster's size squared
NO_ANCHOR = -1  # for a user whom no station serves


class SpanningTrees(NamedTuple):
    """One tree for each connected part of the network. Each array [L] has an entry by station."""

    root: Array  # of the station's tree
    parent: Array  # a root is its own parent
    depth: Array  # the number of steps up to the root
    height: Array  # the greatest depth in the station's tree


@dataclass(frozen=True)
class Topology:
    """The roles of the stations, and the pairs of them that may send each other messages."""

    serving_stations: list[list[int]]  # each user's cluster, with the strongest station first
    anchors: Array  # [K] each user's anchor, or NO_ANCHOR
    neighbours: sparse.csr_array  # [L, L] above 0 for stations that may send to each other
    trees: SpanningTrees
    # [P, 2] for a scheme that follows the cables: the stations next to each other, in both orders.
    cabled_pairs: Array

    @cached_property
    def pairs(self) -> Array:
        """Return each pair of neighbours once, with the lower number first, as [P, 2]."""
        upper = sparse.triu(self.neighbours, 1, "coo")
        return np.column_stack([upper.row, upper.col]).astype(int)


def check_cluster_sizes(cluster_sizes: Array) -> None:
    """Raise `TooLargeError` if clusters of these sizes [K] have too many pairs of stations."""
    if (cluster_sizes**2).sum() > MOST_PAIRS:
        raise TooLargeError("too many stations share each user; make clusters with --strongest")


def find_topology(
    scenario: Scenario,
    through_anchors: bool,
    rank_by_gains: bool = False,
    join_interferers: bool = False,
    cables: CableGraph | None = None,
    flat_trees: bool = False,
) -> Topology:
    """Return the neighbours, the anchors and the trees for a scenario's serving links.

    Args:
        through_anchors: stations send a user's terms only to its anchor. The trees then keep to
            those pairs, which carry messages anyway.
        rank_by_gains: rank a user's stations by their large-scale gains, and not by this block's
            channel. That suits a whole carrier, over which the fading averages out.
        join_interferers: let one tree also span parts of the network that share no user, but
            interfere with each other.
        cables: the shared cables, or None for a mesh.
        flat_trees: make every station a child of its root.
    """
    network = scenario.network
    ue = network.ue[scenario.serving]
    bs = network.bs[scenario.serving]
    clusters = _ranked_clusters(scenario, rank_by_gains)
    serves = _adjacency(ue, bs, (network.users, network.stations))
    neighbours = sparse.csr_array(serves.T @ serves)

    anchor_candidates = clusters
    if cables:
        cables.check_connected(np.column_stack(neighbours.nonzero()))
        if flat_trees and cables.core is not None:
            active = np.unique(bs)
            cables.check_connected(np.column_stack([active, np.full(len(active), cables.core)]))
        anchor_candidates = _ranked_by_cable_length(clusters, cables)
    anchors = _choose_anchors(anchor_candidates, network.user_antennas, network.stations)

    tree_edges = neighbours  # the pairs that a tree may use
    if through_anchors:
        tree_edges = _adjacency(anchors[ue], bs, neighbours.shape)
    if join_interferers:
        bridge_ends = _bridges_between_parts(network, anchors, tree_edges, active_stations=bs)
        if cables:
            cables.check_connected(bridge_ends)
        bridges = _adjacency(bridge_ends[:, 0], bridge_ends[:, 1], neighbours.shape)
        tree_edges = tree_edges + bridges
        neighbours = sparse.csr_array(neighbours + bridges + bridges.T)

    trees = _spanning_trees(sparse.csr_array(tree_edges + tree_edges.T), cables, flat_trees)
    return Topology(clusters, anchors, neighbours, trees, cabled_pairs=np.zeros((0, 2), int))


def along_cables(
    topology: Topology, cables: CableGraph | None, stations: list[int], chain: bool
) -> Topology:
    """Return the topology for a scheme that passes its messages along the cables.

    The trees follow the cables, or stay as they are if `cables` is None. `stations` are those that
    are not lost. On a `chain`, a user's anchor is the first station of its cluster along it.
    """
    trees = topology.trees
    cable_ends = np.zeros((0, 2), int)
    if cables:
        trees = _trees_from_parents(parents_along_cables(cables, stations, chain))
        joins_two_stations = np.isin(cables.ends, stations).all(1)
        cable_ends = cables.ends[joins_two_stations]

    # A child and its parent count as next to each other, even with a switch between them.
    children = np.flatnonzero(trees.depth > 0)
    one_way = np.concatenate([cable_ends, np.column_stack([children, trees.parent[children]])])
    cabled_pairs = np.unique(np.concatenate([one_way, one_way[:, ::-1]]), axis=0)
    cabled = _adjacency(cabled_pairs[:, 0], cabled_pairs[:, 1], topology.neighbours.shape)
    neighbours = sparse.csr_array(topology.neighbours + cabled)

    clusters = topology.serving_stations
    anchors = topology.anchors
    if chain:
        anchors = np.array([_nearest_to_root(cluster, trees) for cluster in clusters])
    return Topology(clusters, anchors, neighbours, trees, cabled_pairs)


def place_on_daemons(
    neighbours: sparse.csr_array, stations: list[int], daemons: int
) -> list[list[int]]:
    """Split the stations into a group for each daemon, or one each if there are enough daemons.

    The groups are of about equal size, and keep neighbours together, so that few messages pass
    between daemons. The stations are put in a breadth-first order, which is halved again and again.
    """
    if daemons == 1:
        return [sorted(stations)]
    if daemons >= len(stations):
        return [[station] for station in sorted(stations)]
    numbers = np.array(stations)
    subgraph = sparse.csr_array(neighbours[numbers][:, numbers])
    order = numbers[csgraph.reverse_cuthill_mckee(subgraph, symmetric_mode=True)].tolist()
    first_daemons = daemons // 2
    cut = len(order) * first_daemons // daemons
    first_groups = place_on_daemons(neighbours, order[:cut], first_daemons)
    other_groups = place_on_daemons(neighbours, order[cut:], daemons - first_daemons)
    return first_groups + other_groups


def _adjacency(rows: Array, columns: Array, shape: tuple[int, ...]) -> sparse.csr_array:
    """Return the matrix that counts how often each pair of a row and a column is listed."""
    row_count, column_count = shape
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (row_count, column_count))


def _ranked_clusters(scenario: Scenario, rank_by_gains: bool) -> list[list[int]]:
    """Return each user's serving stations, the strongest first."""
    network = scenario.network
    ue = network.ue[scenario.serving]
    bs = network.bs[scenario.serving]
    cluster_sizes = np.bincount(ue, minlength=network.users)
    check_cluster_sizes(cluster_sizes)

    if rank_by_gains:
        strengths = scenario.gains * network.link_entries
    else:
        strengths = link_strengths(scenario.known)
    ranked_stations = bs[np.lexsort((-strengths[scenario.serving], ue))].tolist()

    clusters = []
    start = 0
    for size in cluster_sizes.tolist():
        clusters.append(ranked_stations[start : start + size])
        start += size
    return clusters


def _ranked_by_cable_length(clusters: list[list[int]], cables: CableGraph) -> list[list[int]]:
    """Sort each cluster by a station's total distance along the cables to the cluster's others.

    Stations with equal totals keep their order. Many users have the same cluster, so each distinct
    one is measured only once, and all of them in one call.
    """
    keys = [tuple(sorted(cluster)) for cluster in clusters]
    distinct = list(dict.fromkeys(keys))
    senders = np.concatenate([np.repeat(key, len(key)) for key in distinct]).astype(int)
    receivers = np.concatenate([np.tile(key, len(key)) for key in distinct]).astype(int)
    distances = cables.distances(senders, receivers)

    total_distances: dict[tuple[int, ...], dict[int, float]] = {}
    start = 0
    for key in distinct:
        size = len(key)
        table = distances[start : start + size * size].reshape(size, size)
        start += size * size
        totals = table.sum(1).round(9)  # so that rounding errors decide no tie
        total_distances[key] = dict(zip(key, totals.tolist(), strict=True))

    ranked = []
    for cluster, key in zip(clusters, keys, strict=True):
        ranked.append(sorted(cluster, key=total_distances[key].__getitem__))
    return ranked


def _choose_anchors(candidates: list[list[int]], user_antennas: Array, stations: int) -> Array:
    """Return each user's anchor [K], from its `candidates` in the order of preference.

    An anchor's load is the number of terms that it receives. A user takes its first candidate whose
    load exceeds that of the least loaded one by no more than the user adds. Users with the largest
    clusters choose first.

    On a mesh the first candidate is the strongest station. That is best because an anchor's own
    term never travels, and the strongest station's term is the one that changes most.
    """
    loads = [0] * stations
    anchors = [NO_ANCHOR] * len(candidates)
    largest_first = sorted(range(len(candidates)), key=lambda user: -len(candidates[user]))
    for user in largest_first:
        cluster = candidates[user]
        if not cluster:
            continue
        added_load = (len(cluster) - 1) * int(user_antennas[user])
        tolerated_load = min(loads[station] for station in cluster) + added_load
        anchor = next(station for station in cluster if loads[station] <= tolerated_load)
        anchors[user] = anchor
        loads[anchor] += added_load
    return np.array(anchors)


def _nearest_to_root(cluster: list[int], trees: SpanningTrees) -> int:
    return min(cluster, key=lambda station: trees.depth[station], default=NO_ANCHOR)


def _bridges_between_parts(
    network: Network, anchors: Array, edges: sparse.csr_array, active_stations: Array
) -> Array:
    """Return one pair of stations [P, 2] for every two connected parts that interfere.

    Two parts of the graph `edges` interfere if a user that is anchored in one hears a station of
    the other. That anchor and that station are the bridge. Only `active_stations` count.
    """
    _, part_of_station = csgraph.connected_components(edges, directed=False)
    ends = np.column_stack([anchors[network.ue], network.bs])  # a candidate for each link
    both_active = np.isin(ends, active_stations).all(1)
    in_different_parts = part_of_station[ends[:, 0]] != part_of_station[ends[:, 1]]
    ends = ends[both_active & in_different_parts]
    pairs_of_parts = np.sort(part_of_station[ends], 1)
    _, first_of_each = np.unique(pairs_of_parts, return_index=True, axis=0)
    return np.asarray(ends[first_of_each])


def _spanning_trees(
    edges: sparse.csr_array, cables: CableGraph | None, flat_trees: bool
) -> SpanningTrees:
    """Return a tree for each connected part of the symmetric graph `edges` [L, L]."""
    station_count = edges.shape[0]
    parent = np.arange(station_count)
    _, part_of_station = csgraph.connected_components(edges, directed=False)
    for part in np.flatnonzero(np.bincount(part_of_station) > 1):
        stations = np.flatnonzero(part_of_station == part)
        subgraph = edges  # its node i is stations[i]
        if len(stations) < station_count:
            subgraph = edges[stations][:, stations]

        order, predecessors = _shortest_path_tree(subgraph, stations, cables)
        root = order[0]
        others = order[1:]
        if flat_trees:
            parent[stations[others]] = stations[root]
        else:
            parent[stations[others]] = stations[predecessors[others]]
    return _trees_from_parents(parent)


def _shortest_path_tree(
    graph: sparse.csr_array, stations: Array, cables: CableGraph | None
) -> tuple[Array, Array]:
    """Return a connected graph's nodes by their distance from its centre, and each one's parent.

    Node i is the station `stations[i]`. A distance is along the `cables`, or else counts edges.
    """
    lengths = _edge_lengths(graph, stations, cables) if cables else None
    if lengths is None:
        return csgraph.breadth_first_order(graph, centre_of(graph))
    root = centre_of(lengths, weighted=True)
    distances, predecessors = csgraph.dijkstra(lengths, indices=[root], return_predecessors=True)
    return np.argsort(distances[0]), predecessors[0]


def _edge_lengths(
    graph: sparse.csr_array, stations: Array, cables: CableGraph
) -> sparse.csr_array | None:
    """Return the graph with each edge's length along the cables, or None if all are equal."""
    rows, columns = graph.nonzero()
    off_diagonal = rows != columns
    rows = rows[off_diagonal]
    columns = columns[off_diagonal]
    lengths = cables.distances(stations[rows], stations[columns])
    if np.ptp(lengths) < 1e-9:  # as on a star
        return None
    # Of two paths of one length, that with fewer stations must win: the decision to stop takes a
    # round for each. So every edge costs a little more.
    return sparse.csr_array((lengths + 1e-3 * lengths.mean(), (rows, columns)), graph.shape)


def _trees_from_parents(parent: Array) -> SpanningTrees:
    """Return the roots, depths and heights that follow from each station's parent [L]."""
    # Each station knows an ancestor, and the steps up to it. By taking over that ancestor's own,
    # it gets twice as far in each pass, until all have reached their roots.
    ancestor = parent
    steps = (parent != np.arange(len(parent))).astype(int)
    while steps[ancestor].any():
        steps = steps + steps[ancestor]
        ancestor = ancestor[ancestor]

    height_of_root = np.zeros_like(steps)
    np.maximum.at(height_of_root, ancestor, steps)
    return SpanningTrees(root=ancestor, parent=parent, depth=steps, height=height_of_root[ancestor])
