"""Who anchors each user, the spanning trees, and which daemon hosts which station."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bsnode.algorithms.linalg import Array
from bsnode.errors import TooLargeError
from orchestrator.planning.cable_graph import CableGraph, centre_of
from orchestrator.planning.cable_trees import parents_along
from orchestrator.world.network import link_strengths
from orchestrator.world.scenario import Scenario

MOST_PAIRS = 30_000_000  # the sum over users of their number of stations, squared


class SpanningTrees(NamedTuple):
    """[L] each. One tree spans each connected part of the network."""

    root: Array
    parent: Array  # a root's is itself
    depth: Array
    height: Array


@dataclass(frozen=True)
class Topology:
    serving_stations: list[list[int]]  # each user's stations, strongest first
    anchors: Array  # of each user; -1 for one with no link
    neighbours: sparse.csr_array  # [L, L]
    trees: SpanningTrees
    cabled_pairs: Array  # [C, 2] each way between two stations next to each other along the cables

    @cached_property
    def pairs(self) -> Array:
        """[P, 2] each two neighbours once."""
        upper = sparse.triu(self.neighbours, 1, "coo")
        return np.column_stack([upper.row, upper.col]).astype(int)


def check_cluster_sizes(degree: Array) -> None:
    if (degree**2).sum() > MOST_PAIRS:
        raise TooLargeError("too many stations share each user; make clusters with --strongest")


def find_topology(
    scenario: Scenario,
    anchored_traffic: bool,
    by_gains: bool = False,
    joined: bool = False,
    cables: CableGraph | None = None,
    flat: bool = False,
) -> Topology:
    """With `anchored_traffic`, the trees keep to pairs that carry messages anyway. In a `flat`
    tree, every station is the root's child. `by_gains` ranks a user's stations as a whole
    carrier would, whose fading averages out. With `joined`, one tree also spans parts of the
    network that only interfere with each other."""
    network = scenario.network
    ue, bs = network.ue[scenario.serving], network.bs[scenario.serving]
    degree = np.bincount(ue, minlength=network.users)
    check_cluster_sizes(degree)
    strengths = (
        scenario.gains * network.link_entries if by_gains else link_strengths(scenario.known)
    )
    ranked = bs[np.lexsort((-strengths[scenario.serving], ue))].tolist()
    ends = np.cumsum(degree).tolist()
    members = [ranked[start:end] for start, end in zip([0, *ends], ends, strict=False)]
    links = sparse.csr_array((np.ones(len(ue)), (ue, bs)), (network.users, network.stations))
    neighbours = graph = sparse.csr_array(links.T @ links)
    preferred = members
    if cables:
        pairs = np.column_stack(neighbours.nonzero())
        cables.check_connected(pairs)
        if flat and cables.core is not None:
            cables.check_connected(
                np.column_stack([np.unique(bs), np.full(len(np.unique(bs)), cables.core)])
            )
        preferred = _by_cable(members, cables)
    anchors = np.array(_anchors(preferred, network.user_antennas, network.stations))
    if anchored_traffic:
        graph = sparse.csr_array((np.ones(len(ue)), (anchors[ue], bs)), graph.shape)
    if joined:
        part = csgraph.connected_components(graph, directed=False)[1]
        ends = np.column_stack([anchors[network.ue], network.bs])
        ends = ends[np.isin(ends, bs).all(1) & (part[ends[:, 0]] != part[ends[:, 1]])]
        ends = ends[np.unique(np.sort(part[ends], 1), return_index=True, axis=0)[1]]
        if cables:
            cables.check_connected(ends)
        bridges = sparse.csr_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), graph.shape)
        graph, neighbours = graph + bridges, sparse.csr_array(neighbours + bridges + bridges.T)
    trees = _trees(sparse.csr_array(graph + graph.T), cables, flat)
    return Topology(members, anchors, neighbours, trees, np.zeros((0, 2), int))


def along_cables(
    old: Topology, cables: CableGraph | None, stations: list[int], chain: bool
) -> Topology:
    """With trees that follow the cables, if there are any. On a chain, a user's anchor is the
    first of its stations."""
    count, trees, ends = len(old.trees.root), old.trees, np.zeros((0, 2), int)
    if cables:
        trees = _from_parents(parents_along(cables, stations, chain))
        ends = cables.ends[np.isin(cables.ends, stations).all(1)]
    ends = np.concatenate(
        [ends, np.column_stack([np.arange(count), trees.parent])[trees.depth > 0]]
    )
    ends = np.unique(np.concatenate([ends, ends[:, ::-1]]), axis=0)
    first = [min(own, key=trees.depth.__getitem__, default=-1) for own in old.serving_stations]
    added = sparse.csr_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), (count, count))
    anchors = np.array(first) if chain else old.anchors
    return Topology(
        old.serving_stations, anchors, sparse.csr_array(old.neighbours + added), trees, ends
    )


def _from_parents(parent: Array) -> SpanningTrees:
    root, depth = parent, (parent != np.arange(len(parent))).astype(int)
    while depth[root].any():  # each step doubles how far up `root` has got
        root, depth = root[root], depth + depth[root]
    height = np.zeros_like(depth)
    np.maximum.at(height, root, depth)
    return SpanningTrees(root, parent, depth, height[root])


def _by_cable(members: list[list[int]], cables: CableGraph) -> list[list[int]]:
    """Each user's stations, those with the least cable to the others first."""
    clusters = list(dict.fromkeys(tuple(sorted(own)) for own in members))
    ends = [np.array([np.repeat(own, len(own)), np.tile(own, len(own))], int) for own in clusters]
    distances, end, totals = cables.distances(*np.concatenate(ends, 1)), 0, {}
    for own in clusters:
        table = distances[end : (end := end + len(own) ** 2)].reshape(len(own), len(own))
        totals[own] = dict(zip(own, table.sum(1).round(9).tolist(), strict=True))
    return [sorted(own, key=totals[tuple(sorted(own))].__getitem__) for own in members]


def _anchors(members: list[list[int]], antennas: Array, stations: int) -> list[int]:
    """Each user's strongest station, unless that is busier than another of the user's stations by
    more than the user adds.

    An anchor's own term never travels, and the strongest station's is the one that changes most.
    """
    load = [0] * stations
    anchors = [-1] * len(members)
    for user in sorted(range(len(members)), key=lambda k: -len(members[k])):
        if members[user]:
            cost = (len(members[user]) - 1) * int(antennas[user])
            least = min(load[station] for station in members[user])
            anchors[user] = next(s for s in members[user] if load[s] <= least + cost)
            load[anchors[user]] += cost
    return anchors


def _trees(graph: sparse.csr_array, cables: CableGraph | None, flat: bool) -> SpanningTrees:
    """A tree of shortest ways for each connected component, from a station near its centre."""
    count = graph.shape[0]
    parent = np.arange(count)
    labels = csgraph.connected_components(graph, directed=False)[1]
    for label in np.flatnonzero(np.bincount(labels) > 1):
        stations = np.flatnonzero(labels == label)
        part = graph if len(stations) == count else graph[stations][:, stations]
        lengths = _lengths(part, stations, cables) if cables else None
        if lengths is None:
            order, parents = csgraph.breadth_first_order(part, centre_of(part))
        else:
            root = centre_of(lengths, weighted=True)
            reach, before = csgraph.dijkstra(lengths, indices=[root], return_predecessors=True)
            order, parents = np.argsort(reach[0]).astype(np.int32), before[0]
        parent[stations[order[1:]]] = stations[order[0] if flat else parents[order[1:]]]
    return _from_parents(parent)


def _lengths(
    part: sparse.csr_array, stations: Array, cables: CableGraph
) -> sparse.csr_array | None:
    """Of the way between each two neighbours; None where all are equal, as on a star."""
    a, b = (ends[np.not_equal(*part.nonzero())] for ends in part.nonzero())
    lengths = cables.distances(stations[a], stations[b])
    if np.ptp(lengths) < 1e-9:
        return None
    # Of two ways of one length, that with fewer stations wins: a verdict takes a round for each.
    return sparse.csr_array((lengths + 1e-3 * lengths.mean(), (a, b)), part.shape)


def place_on_daemons(
    neighbours: sparse.csr_array, stations: list[int], daemons: int
) -> list[list[int]]:
    """Equal groups with neighbours together, by halving along a breadth-first order."""
    if daemons == 1:
        return [sorted(stations)]
    if daemons >= len(stations):
        return [[station] for station in sorted(stations)]
    numbers = np.array(stations)
    part = sparse.csr_array(neighbours[numbers][:, numbers])
    order = numbers[csgraph.reverse_cuthill_mckee(part, symmetric_mode=True)].tolist()
    half = daemons // 2
    cut = len(order) * half // daemons
    return place_on_daemons(neighbours, order[:cut], half) + place_on_daemons(
        neighbours, order[cut:], daemons - half
    )
