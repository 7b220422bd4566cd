"""Which streams the stations around one station hear and serve, and the keys that name streams.

A station hears every user that it has a radio link to, and serves those in whose cluster it is.
A stream is one antenna of a user. Its key is the user's number and the antenna's in one integer,
so keys sort user by user, and a station can form them without knowing the other users.
"""

from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.limits import MAX_ANTENNAS

Members = tuple[int, ...]  # the stations of a user's cluster, by rising number


class Neighbourhood(NamedTuple):
    """The layout of the network around some stations. It is given at set-up, and holds no CSI."""

    # By station, for these stations and for all that share a user with them:
    antennas: dict[int, int]  # its number of antennas
    heard: dict[int, Array]  # the sorted keys of the streams that it hears
    served: dict[int, Array]  # the sorted keys of the streams that it serves
    # By user, for each user that these stations serve:
    clusters: dict[int, Members]  # the stations that serve it
    anchors: dict[int, int]  # the one among those that speaks for it


def concatenated_ranges(starts: Array, counts: Array) -> Array:
    """Return `range(start, start + count)` for each start and count, joined into one array.

    For example, the starts [10, 20] and the counts [2, 3] give [10, 11, 20, 21, 22].
    """
    positions_of_starts = np.cumsum(counts) - counts
    offsets = np.repeat(starts - positions_of_starts, counts)
    return np.asarray(offsets + np.arange(len(offsets)))


def stream_keys(users: Array, antennas: Array) -> Array:
    """Return the keys of all streams of these users, who have these numbers of antennas."""
    return concatenated_ranges(users * MAX_ANTENNAS, antennas)


def user_and_antenna(keys: Array) -> tuple[Array, Array]:
    """Return the user and the antenna that each stream's key names."""
    return np.divmod(keys, MAX_ANTENNAS)
