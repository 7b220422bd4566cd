"""The steps by which a run comes from one block's inputs to the next's.

With the run's options, they are all that is needed to make every block's inputs again.
"""

from typing import NamedTuple

from bsnode.algorithms.base import Traffic
from bsnode.algorithms.linalg import Array


class Advance(NamedTuple):
    """The run goes on to its next block."""

    shared_csi: bool  # the stations hold CSI that they have sent each other


class Give(NamedTuple):
    """The user gives symbols, CSI or CCoI."""

    kind: Traffic
    arrays: list[Array]
    join: bool  # a block that has had no round takes them itself
    had_rounds: bool
    shared_csi: bool


class Lose(NamedTuple):
    """Stations are lost, and the others begin the block again."""

    stations: list[int]


BlockStep = Advance | Give | Lose
