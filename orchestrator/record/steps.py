"""The steps by which a run comes from one block's inputs to the next block's.

A result stores no channels. With the run's options, these steps are all that is needed to make
every block's inputs again. `storage` packs their fields by position, so keep the fields' order.
"""

from typing import NamedTuple

from bsnode.algorithms.base import Traffic
from bsnode.algorithms.linalg import Array


class Advance(NamedTuple):
    """The run goes on to its next block."""

    shared_csi: bool  # the stations hold CSI that they have sent each other


class Give(NamedTuple):
    """The user gives an open run new symbols, new CSI or new channel statistics (CCoI)."""

    kind: Traffic  # "data", "channel" or "statistics"
    arrays: list[Array]
    join: bool  # if the present block has had no round, it takes them, and no new block begins
    had_rounds: bool  # the present block has had a round
    shared_csi: bool  # the stations hold CSI that they have sent each other


class Lose(NamedTuple):
    """Stations are lost, and the others begin the block again."""

    stations: list[int]


BlockStep = Advance | Give | Lose
