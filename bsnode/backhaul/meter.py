"""Counts of what one station sends, by link and by round, each split by class."""

from bsnode.wire.control import CLASSES, COUNTS

MESSAGES, PAYLOAD, MESSAGE, WIRE = range(len(COUNTS))
OFFSET = {traffic: i * len(COUNTS) for i, traffic in enumerate(CLASSES)}
RESENT = len(CLASSES) * len(COUNTS)
MODELLED_RESENT, LATE = RESENT + 1, RESENT + 2
WIDTH = LATE + 1

# A link's running counts: `COUNTS` for each class, then resent bytes, modelled ones, late messages.
Tally = list[int]


class Meter:
    def __init__(self, neighbours: set[int]) -> None:
        self.links: dict[int, Tally] = {neighbour: [0] * WIDTH for neighbour in sorted(neighbours)}
        self._before = [0] * WIDTH

    def close_round(self) -> list[int]:
        """The counts of all links since the last call."""
        now = [sum(column) for column in zip(*self.links.values(), strict=True)] or self._before
        change = [a - b for a, b in zip(now, self._before, strict=True)]
        self._before = now
        return change
