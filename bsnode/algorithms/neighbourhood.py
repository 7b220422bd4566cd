"""Who hears and serves whom around a station. It comes with the assignment, and holds no CSI.

A stream's key is its user's number and its antenna in one integer, so keys sort user by user.
"""

from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.limits import MAX_ANTENNAS

Members = tuple[int, ...]  # the stations of a cluster, by rising number


class Neighbourhood(NamedTuple):
    # For each station and neighbour:
    antennas: dict[int, int]
    heard: dict[int, Array]  # keys of streams
    served: dict[int, Array]
    # For each user that a station serves:
    clusters: dict[int, Members]
    anchors: dict[int, int]


def concatenated_ranges(starts: Array, counts: Array) -> Array:
    """From each start, so many numbers in a row."""
    firsts = np.repeat(starts - np.cumsum(counts) + counts, counts)
    return np.asarray(firsts + np.arange(len(firsts)))


def stream_keys(users: Array, antennas: Array) -> Array:
    return concatenated_ranges(users * MAX_ANTENNAS, antennas)


def user_and_antenna(keys: Array) -> tuple[Array, Array]:
    return np.divmod(keys, MAX_ANTENNAS)
