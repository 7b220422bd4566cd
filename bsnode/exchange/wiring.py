"""Which rows go where in one hop of a share. A routing is a few of these.

A station codes a row once, whoever gets it. So within the group a row is put into its place in a
table directly, as rounded, and all stations that get it read the same sums.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.exchange.hop import NO_INDICES
from bsnode.exchange.roster import Roster


class Deliveries(NamedTuple):
    """Terms that land in the table."""

    source: Array  # from inside the group, the row; from outside, the link that it arrives for
    place: Array
    pair: Array  # over which it arrives; -1 for a station's own


class MessageSpans(NamedTuple):
    """Terms that are sorted by pair, cut into one message for each."""

    pairs: Array
    starts: Array
    counts: Array

    @classmethod
    def of(cls, pair: Array) -> "MessageSpans":
        starts = np.flatnonzero(np.diff(pair, prepend=-1))
        return cls(pair[starts], starts, np.diff(starts, append=len(pair)))

    def slices(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise([*self.starts.tolist(), int(self.counts.sum())])]


@dataclass(frozen=True)
class Wiring:
    roster: Roster
    links: Array  # for each row, the link of its station and its user
    sent_rows: Array  # for each term that travels, by pair and then by user
    sent_pairs: Array
    table: tuple[int, int]  # slots, columns
    inside: Deliveries
    outside: Deliveries  # by pair and then by user
    kept: Array | None = None  # rows that go nowhere but into their own station's sums, unrounded

    @cached_property
    def sent(self) -> MessageSpans:
        return MessageSpans.of(self.sent_pairs)

    @cached_property
    def alike(self) -> tuple[Array, Array]:
        """For a `Hop`: a hash of each message's rows."""
        marks = np.random.default_rng(0).integers(1 << 40, size=len(self.links))
        return self.sent.pairs, np.add.reduceat(marks[self.sent_rows], self.sent.starts)

    @cached_property
    def received(self) -> MessageSpans:
        return MessageSpans.of(self.outside.pair)

    @cached_property
    def expects(self) -> list[int]:
        pairs: list[int] = self.received.pairs.tolist()
        return pairs

    @cached_property
    def leaving(self) -> tuple[Array, dict[tuple[int, ...], list[int]]]:
        """The rows that leave the group; and sets of places among these, with the pairs that get
        just those."""
        leaves = self.roster.neighbour_index[self.sent_pairs] < 0
        if not leaves.any():
            return NO_INDICES, {}
        rows, places = np.unique(self.sent_rows[leaves], return_inverse=True)
        messages, listed = MessageSpans.of(self.sent_pairs[leaves]), places.tolist()
        alike: dict[tuple[int, ...], list[int]] = {}
        for pair, own in zip(messages.pairs.tolist(), messages.slices(), strict=True):
            alike.setdefault(tuple(listed[own]), []).append(pair)
        return rows, alike

    @cached_property
    def inside_rows(self) -> Array | slice:
        return as_slice(self.inside.source)


def as_slice(indices: Array) -> Array | slice:
    """A slice where one will do, since it copies nothing."""
    return slice(len(indices)) if np.array_equal(indices, np.arange(len(indices))) else indices
