"""The graphs of cables that the option `topology` knows by name: star, tree, ring and chain.

With L stations, the nodes 0 to L - 1 are the stations, and any switches follow. The core is the
switch at which users' data enters.
"""

import math

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.planning.cable_graph import CableGraph

MOST_POINTS_FOR_TWO_OPT = 2000  # beyond this, shortening a path would take too long
# Lengths are compared to so many decimals, so that rounding errors decide no tie.
LENGTH_DECIMALS = 6


def built_in_graph(name: str, stations: int, xy: Array | None) -> CableGraph:
    """Return the "star", "tree", "ring" or "chain" for so many stations.

    With their positions `xy` [L, 2], cables join stations that are near each other. Without, the
    stations are taken in the order of their numbers.
    """
    if name == "star":
        return _star(stations)
    if name == "tree":
        return _tree(stations, xy)
    return _ring_or_chain(stations, xy, closed=name == "ring" and stations > 2)


def _star(stations: int) -> CableGraph:
    """Return a graph in which each station has a cable to the core."""
    core = stations
    ends = np.column_stack([np.arange(stations), np.full(stations, core)])
    return CableGraph(stations, ["core"], ends, core)


def _tree(stations: int, xy: Array | None) -> CableGraph:
    """Return a tree of two levels: about sqrt(L) switches under the core, and stations below."""
    numbers = np.arange(stations)
    coordinates = numbers[:, None] if xy is None else xy
    switch_count = math.isqrt(stations - 1) + 1  # the square root, rounded up
    groups = _split_by_position(coordinates, numbers, switch_count)

    core = stations
    switches = range(core + 1, core + 1 + switch_count)
    ends = []
    for switch, group in zip(switches, groups, strict=True):
        ends += [(station, switch) for station in sorted(group)]
    ends += [(switch, core) for switch in switches]
    names = ["core"] + [f"switch{index}" for index in range(switch_count)]
    return CableGraph(stations, names, np.array(ends), core)


def _ring_or_chain(stations: int, xy: Array | None, closed: bool) -> CableGraph:
    """Return a path through all stations. If it is `closed`, the last is joined to the first."""
    order = np.arange(stations)
    if xy is not None:
        order = short_path(xy[:, 0] + 1j * xy[:, 1], closed)
    ends = np.column_stack([order, np.roll(order, -1)])
    if not closed:
        ends = ends[:-1]
    return CableGraph(stations, [], ends)


def _split_by_position(coordinates: Array, members: Array, count: int) -> list[list[int]]:
    """Split stations into `count` groups of about equal size, by cutting across the longer side."""
    if count == 1:
        return [members.tolist()]
    longer_axis = np.ptp(coordinates[members], axis=0).argmax()
    in_order = members[coordinates[members, longer_axis].argsort(kind="stable")]
    first_count = count // 2
    cut = len(in_order) * first_count // count
    first_groups = _split_by_position(coordinates, in_order[:cut], first_count)
    other_groups = _split_by_position(coordinates, in_order[cut:], count - first_count)
    return first_groups + other_groups


def short_path(points: Array, closed: bool) -> Array:
    """Return the indices of these complex points, in the order of a short path through all.

    A `closed` path returns to its start. An open one starts at the end with the lower index.
    """
    order = _nearest_neighbour_path(points)
    if len(points) <= MOST_POINTS_FOR_TWO_OPT:
        shortened = True
        while shortened:
            shortened = _two_opt_pass(points, order, closed)
    if closed or order[0] < order[-1]:
        return order
    return order[::-1]


def _nearest_neighbour_path(points: Array) -> Array:
    """Start at the outermost point, and always go on to the nearest one not yet visited."""
    from_middle = abs(points - points.mean()).round(LENGTH_DECIMALS)
    path = [int(from_middle.argmax())]
    unvisited = np.ones(len(points), bool)
    for _ in range(len(points) - 1):
        current = path[-1]
        unvisited[current] = False
        distances = abs(points - points[current]).round(LENGTH_DECIMALS)
        path.append(int(np.where(unvisited, distances, np.inf).argmin()))
    return np.array(path)


def _two_opt_pass(points: Array, order: Array, closed: bool) -> bool:
    """Shorten the path `order` in place by 2-opt moves, and return whether any was made.

    A move takes a step a-b and a later step c-d, and replaces them with a-c and b-d, by reversing
    the stretch from b to c. For each a-b, the c-d that saves the most is taken.
    """
    shortened = False
    for i in range(len(order) - 2):
        a = points[order[i]]
        b = points[order[i + 1]]
        c = points[order[i + 2 :]]  # all later points at once
        d = np.append(c[1:], points[order[0]])
        saved_at_d = abs(c - d) - abs(b - d)
        if not closed:
            saved_at_d[-1] = 0  # no step follows the last point
        savings = (abs(a - b) - abs(a - c) + saved_at_d).round(LENGTH_DECIMALS)
        if savings.max() > 0:
            best_c = i + 2 + int(savings.argmax())
            stretch = slice(i + 1, best_c + 1)
            order[stretch] = order[stretch][::-1].copy()
            shortened = True
    return shortened
