"""Which messages a group has sent, and their sizes, to be timed on any cables."""

from collections.abc import Iterable

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.backhaul.meter import MeteredHop
from bsnode.exchange.roster import Roster
from bsnode.wire.reports import HOP_COLUMNS

RecordedHop = tuple[int, bool, MeteredHop]  # step, whether it agrees on power, and what was sent


def tabulate(
    roster: Roster, rounds: Iterable[tuple[int, list[RecordedHop]]]
) -> tuple[Array, list[Array]]:
    """The hops and patterns of a report."""
    numbers: dict[int, int] = {}
    hops, patterns = [], list[Array]()
    for number, recorded in rounds:
        for step, agreeing, charge in recorded:
            if id(charge) not in numbers:
                numbers[id(charge)] = len(patterns)
                patterns.append(charge.pattern(roster))
            hops.append((number, step, charge.hop.chained, agreeing, numbers[id(charge)]))
    return np.array(hops, int).reshape(-1, len(HOP_COLUMNS)), patterns
