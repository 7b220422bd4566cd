"""The built-in graphs: star, ring, chain and tree."""

import math

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.planning.cable_graph import CableGraph

IMPROVED_UP_TO = 2000  # stations, for which a path is shortened after it has been found


def built_in_graph(name: str, count: int, xy: Array | None) -> CableGraph:
    """Without positions, stations are taken in the order of their numbers."""
    stations = np.arange(count)
    if name == "star":
        return CableGraph(
            count, ["core"], np.column_stack([stations, np.full(count, count)]), count
        )
    if name == "tree":
        points = stations[:, None] if xy is None else xy
        groups = _nearby(points, stations, math.isqrt(count - 1) + 1)
        ends = [(s, count + 1 + i) for i, group in enumerate(groups) for s in sorted(group)]
        ends += [(count + 1 + i, count) for i in range(len(groups))]
        return CableGraph(
            count, ["core", *(f"switch{i}" for i in range(len(groups)))], np.array(ends), count
        )
    closed = name == "ring" and count > 2
    order = stations if xy is None else short_path(xy[:, 0] + 1j * xy[:, 1], closed)
    return CableGraph(count, [], np.column_stack([order, np.roll(order, -1)])[: count - 1 + closed])


def _nearby(points: Array, members: Array, count: int) -> list[list[int]]:
    """Groups of equal size, by halving across the longer side."""
    if count == 1:
        return [members.tolist()]
    along = points[members, np.ptp(points[members], axis=0).argmax()]
    order, half = members[along.argsort(kind="stable")], count // 2
    cut = len(order) * half // count
    return _nearby(points, order[:cut], half) + _nearby(points, order[cut:], count - half)


def short_path(points: Array, closed: bool) -> Array:
    """From the outermost point always to the nearest, and then improved by 2-opt."""
    left = np.ones(len(points), bool)
    path = [int(abs(points - points.mean()).round(6).argmax())]
    for _ in range(len(points) - 1):
        left[path[-1]] = False
        path.append(int(np.where(left, abs(points - points[path[-1]]).round(6), np.inf).argmin()))
    order, improved = np.array(path), len(points) <= IMPROVED_UP_TO
    while improved:
        improved = False
        for i in range(len(order) - 2):
            a, b, c = points[order[i]], points[order[i + 1]], points[order[i + 2 :]]
            d = np.append(c[1:], points[order[0]])
            onward = abs(c - d) - abs(b - d)
            onward[-1] *= closed
            gains = (abs(a - b) - abs(a - c) + onward).round(6)
            if gains.max() > 0:
                end = i + 3 + int(gains.argmax())
                order[i + 1 : end], improved = order[i + 1 : end][::-1].copy(), True
    return order if closed or order[0] < order[-1] else order[::-1]
