"""The commonest large replay, in a few array operations: one step of short messages on a tree.

There a cable is fed only by cables of lower levels, so each level's queues can be served at once.
"""

from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array

MOST_LEVELS, MOST_PADDING = 8, 4


class CableLevel(NamedTuple):
    directions: Array  # [D]
    crossings: Array  # [D, longest queue], padded with -1


def levels_of(directions: Array, parents: Array) -> list[CableLevel] | None:
    """None if cables feed each other in a circle or a long row, or their queues differ widely."""
    level, later = np.zeros(directions.max() + 1, int), parents >= 0
    feeding, fed = np.divmod(
        np.unique(directions[parents[later]] * len(level) + directions[later]), len(level)
    )
    for _ in range(MOST_LEVELS):
        np.maximum.at(level, fed, level[feeding] + 1)
    if level.max() >= MOST_LEVELS:
        return None
    found, order = [], np.argsort(directions, kind="stable")
    for number in range(level.max() + 1):
        own = order[level[directions[order]] == number]
        cables, counts = np.unique(directions[own], return_counts=True)
        if len(cables) * counts.max(initial=0) > MOST_PADDING * len(directions):
            return None
        table = np.full((len(cables), counts.max(initial=0)), -1)
        table[np.arange(table.shape[1]) < counts[:, None]] = own
        found.append(CableLevel(cables, table))
    return found


def arrivals(
    levels: list[CableLevel], sent: Array, parents: Array, busy: Array, delay: Array, free: Array
) -> Array:
    """When each crossing ends. `sent` is when those without a parent begin, and `free` moves on."""
    ends, busy = np.zeros(len(sent) + 1), np.append(busy, 0)
    for directions, crossings in levels:
        before = parents[crossings]
        come = np.where(before < 0, sent[crossings], ends[before])
        come[crossings < 0] = -np.inf  # padding goes first, and takes no time
        order = come.argsort(1, kind="stable")
        come, crossings = (np.take_along_axis(own, order, 1) for own in (come, crossings))
        work = np.cumsum(busy[crossings], 1)
        idle = np.maximum.accumulate(come - work + busy[crossings], 1)
        left = work + np.maximum(idle, free[directions, None])
        ends[crossings], free[directions] = left + delay[directions, None], left[:, -1]
    return ends[:-1]
