"""Lists the messages that a group has sent, so that the orchestrator can time them on any cables.

Most rounds send messages of the same sizes as the round before. So the list has two levels: a
pattern is a table of one hop's messages, and each hop that was sent names its pattern.
"""

from collections.abc import Iterable

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.backhaul.meter import MeteredHop
from bsnode.exchange.roster import Roster
from bsnode.wire.reports import HOP_COLUMNS

# A hop that was sent: its step, whether it is part of the agreement on power, and its messages.
# One is made for every hop, and a plain tuple costs a fraction of what a NamedTuple does.
RecordedHop = tuple[int, bool, MeteredHop]


def tabulate(
    roster: Roster, rounds: Iterable[tuple[int, list[RecordedHop]]]
) -> tuple[Array, list[Array]]:
    """Return the `hops` and `patterns` of a `Report`, from each round's number and hops.

    `hops` is [hops, columns] with `HOP_COLUMNS`, of which the last is an index into `patterns`.
    Each pattern is [messages, columns] with `MESSAGE_COLUMNS`.
    """
    rows = []
    patterns: list[Array] = []
    pattern_index: dict[int, int] = {}  # by the id of a `MeteredHop`, which repeated hops share
    for round_number, recorded_hops in rounds:
        for step, agreeing, metered in recorded_hops:
            if id(metered) not in pattern_index:
                pattern_index[id(metered)] = len(patterns)
                patterns.append(metered.pattern(roster))
            pattern = pattern_index[id(metered)]
            rows.append((round_number, step, metered.hop.chained, agreeing, pattern))
    hops = np.array(rows, int).reshape(-1, len(HOP_COLUMNS))
    return hops, patterns
