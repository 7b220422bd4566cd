"""A fast way to time the commonest large replay: one step of short messages on a tree of cables.

`replay` follows messages one event at a time, in Python. This module finds the same times in a few
array operations. It works on crossings, each of which is one message on one direction of a cable.

A direction is fed by another if some message takes the other just before it. One that nothing
feeds has level 0, and any other is one level above the highest that feeds it. Once the lower
levels are timed, it is known when each message reaches a cable of the next level. So all queues of
that level can be served at once, each as one row of a table.
"""

from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.evaluation.replay_crossings import NONE

MAX_LEVELS = 8
MAX_PADDING = 4  # the most entries of a level's table, for each crossing of the whole step


class CableLevel(NamedTuple):
    """The directions of one level, and the crossings that queue for each."""

    directions: Array  # [D]
    crossings: Array  # [D, the longest queue] in no order of time, and padded with NONE


def levels_of(directions: Array, previous: Array) -> list[CableLevel] | None:
    """Return the crossings sorted into levels, or None if they do not suit this method.

    `directions` has each crossing's direction, and `previous` the crossing before it, or NONE.
    They do not suit if cables feed each other in a circle or a long row, or if the queues of a
    level differ so widely in length that its table would be mostly padding.
    """
    level_of_direction = _level_of_each_direction(directions, previous)
    if level_of_direction.max() >= MAX_LEVELS:
        return None

    by_direction = np.argsort(directions, kind="stable")
    levels = []
    for number in range(level_of_direction.max() + 1):
        crossings = by_direction[level_of_direction[directions[by_direction]] == number]
        level_directions, queue_lengths = np.unique(directions[crossings], return_counts=True)
        longest = queue_lengths.max(initial=0)
        if len(level_directions) * longest > MAX_PADDING * len(directions):
            return None
        table = np.full((len(level_directions), longest), NONE)
        table[np.arange(longest) < queue_lengths[:, None]] = crossings
        levels.append(CableLevel(level_directions, table))
    return levels


def arrival_times(
    levels: list[CableLevel],
    sent_s: Array,
    previous: Array,
    busy_s: Array,
    delay_s: Array,
    free_s: Array,
) -> Array:
    """Return when each crossing reaches the far end of its cable, as [crossings].

    For each crossing, `sent_s` is when its message was sent, `previous` the crossing before it, and
    `busy_s` how long it occupies its cable. For each direction, `delay_s` is its delay, and
    `free_s` the time from which it is idle. `free_s` is moved on in place.

    A cable serves its queue in order. With work_i the sum of the busy times up to message i,

        left_i = work_i + max(free, max over j <= i of (reached_j - work_(j-1))).
    """
    # Both get one more entry at the end, which is where the index NONE leads.
    arrival_s = np.zeros(len(sent_s) + 1)
    busy_s = np.append(busy_s, 0)
    for directions, crossings in levels:
        before = previous[crossings]
        reached_s = np.where(before == NONE, sent_s[crossings], arrival_s[before])
        reached_s[crossings == NONE] = -np.inf  # padding goes first, and takes no time

        order = reached_s.argsort(1, kind="stable")
        reached_s = np.take_along_axis(reached_s, order, 1)
        queues = np.take_along_axis(crossings, order, 1)

        work_s = np.cumsum(busy_s[queues], 1)
        idle_s = np.maximum.accumulate(reached_s - work_s + busy_s[queues], 1)
        left_s = work_s + np.maximum(idle_s, free_s[directions, None])
        arrival_s[queues] = left_s + delay_s[directions, None]
        free_s[directions] = left_s[:, -1]
    return arrival_s[:-1]


def _level_of_each_direction(directions: Array, previous: Array) -> Array:
    """Return the levels. Some are `MAX_LEVELS` or more if there are too many, or a circle."""
    count = directions.max() + 1
    is_onward = previous != NONE
    pair_keys = directions[previous[is_onward]] * count + directions[is_onward]
    feeding, fed = np.divmod(np.unique(pair_keys), count)
    level = np.zeros(count, int)
    for _ in range(MAX_LEVELS):
        np.maximum.at(level, fed, level[feeding] + 1)
    return level
