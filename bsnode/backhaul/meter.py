"""Counts of what one station sends, by link and by round, each split by class."""

from collections.abc import Sequence

from bsnode.exchange.hop import Hop
from bsnode.wire.control import CLASSES, COUNTS
from bsnode.wire.messages import Part

MESSAGES, PAYLOAD, MESSAGE, WIRE = range(len(COUNTS))
OFFSET = {traffic: i * len(COUNTS) for i, traffic in enumerate(CLASSES)}
RESENT = len(CLASSES) * len(COUNTS)
MODELLED_RESENT, LATE = RESENT + 1, RESENT + 2
WIDTH = LATE + 1

# A link's running counts: `COUNTS` for each class, then resent bytes, modelled ones, late messages.
Tally = list[int]
# What a message adds to a tally, as (column, amount): in memory, and on a socket.
Charges = tuple[list[tuple[int, int]], list[tuple[int, int]]]


def charges(hop: Hop, parts: Sequence[Part], size: int, offsets: dict[str, int]) -> Charges:
    """A socket link counts all it writes in the first class; other classes take theirs back."""
    first = offsets[hop.classes[0]]
    always = [(first + MESSAGES, 1)]
    wire: list[tuple[int, int]] = []
    for i in range(hop.header_parts, len(parts)):
        if length := len(parts[i]):
            offset = offsets[hop.classes[i]]
            always.append((offset + PAYLOAD, length))
            if offset != first:
                size -= length
                always.append((offset + MESSAGE, length))
                wire += (offset + WIRE, length), (first + WIRE, -length)
    always.append((first + MESSAGE, size))
    return always, always + wire


class Meter:
    def __init__(self, neighbours: set[int]) -> None:
        self.links: dict[int, Tally] = {neighbour: [0] * WIDTH for neighbour in sorted(neighbours)}
        self._before = [0] * WIDTH

    def close_round(self) -> list[int]:
        """The counts of all links since the last call."""
        now = list(map(sum, zip(*self.links.values(), strict=True))) or self._before
        change = [a - b for a, b in zip(now, self._before, strict=True)]
        self._before = now
        return change
