"""Which rows go where in one hop of a `Share`. A router has one to three such wirings.

A *row* is one station's term for one user, or an anchor's answer, as a vector of reals. In a hop,
the group's stations code their rows and send some to their neighbours. Each row that arrives, and
each of their own, lands at a *place* in a table [slots, columns], whose columns are then added up.
The place of a slot and a column is slot * columns + column. A *pair* is a station of the group with
one of its neighbours, as the `Roster` indexes them.

A station codes a row once, whoever gets it. So within the group a row is put into its place
directly, as rounded, and all stations that get it read the same sums.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.exchange.hop import NO_INDICES, ContentIds
from bsnode.exchange.roster import Roster

NO_PAIR = -1  # over which a station's own row arrives


class TableShape(NamedTuple):
    """The size of the table in which a hop's rows land."""

    slots: int  # the most rows in one sum
    columns: int  # the sums


class Deliveries(NamedTuple):
    """The rows that land in the table. Each field has an entry for each of them."""

    source: Array  # from inside the group, the row; from outside, the link that it arrives for
    place: Array
    pair: Array  # over which it arrives, or `NO_PAIR`


class MessageSpans(NamedTuple):
    """How a list of rows that is sorted by pair is cut into one message for each pair."""

    pairs: Array
    starts: Array  # each message's first row in the list
    counts: Array  # and its number of rows

    @classmethod
    def of(cls, row_pairs: Array) -> "MessageSpans":
        """Return the messages of rows that travel over these sorted pairs."""
        starts = np.flatnonzero(np.diff(row_pairs, prepend=-1))
        counts = np.diff(starts, append=len(row_pairs))
        return cls(row_pairs[starts], starts, counts)

    def slices(self) -> list[slice]:
        """Return each message's part of the list."""
        bounds = [*self.starts.tolist(), int(self.counts.sum())]
        return [slice(start, end) for start, end in pairwise(bounds)]


class LeavingRows(NamedTuple):
    """The rows that go to other daemons, and the distinct messages that are made of them.

    Several neighbours often get the very same rows. Such a *bundle* of rows is put together once.
    """

    rows: Array
    bundles: list[tuple[int, ...]]  # each one's rows, as indices into `rows`
    bundle_pairs: list[list[int]]  # the pairs over which each bundle is sent


@dataclass(frozen=True)
class Wiring:
    """The ways of all rows in one hop. It is made once, and serves every round."""

    roster: Roster
    links: Array  # for each of the group's rows, the link of its station and its user
    # For each row in each message, inside the group or not, by pair and then by user:
    sent_rows: Array
    sent_pairs: Array
    table_shape: TableShape
    inside: Deliveries  # of the group's own rows
    outside: Deliveries  # of rows from other daemons, by pair and then by user
    # The rows that go nowhere but into their own station's sums. They are not rounded.
    private_rows: Array | None = None

    @cached_property
    def sent(self) -> MessageSpans:
        """The messages that the group's stations send, as spans of `sent_rows`."""
        return MessageSpans.of(self.sent_pairs)

    @cached_property
    def received(self) -> MessageSpans:
        """The messages that come from other daemons, as spans of `outside`."""
        return MessageSpans.of(self.outside.pair)

    @cached_property
    def expects(self) -> list[int]:
        """The pairs over which a message comes from another daemon."""
        pairs: list[int] = self.received.pairs.tolist()
        return pairs

    @cached_property
    def content_ids(self) -> ContentIds:
        """A hash of each sent message's set of rows: the sum of a random number for each row."""
        row_hashes = np.random.default_rng(0).integers(1 << 40, size=len(self.links))
        message_hashes = np.add.reduceat(row_hashes[self.sent_rows], self.sent.starts)
        return ContentIds(self.sent.pairs, message_hashes)

    @cached_property
    def leaving(self) -> LeavingRows:
        """The rows for which bytes must be made, since they go to other daemons."""
        leaves = self.roster.neighbour_index[self.sent_pairs] < 0
        if not leaves.any():
            return LeavingRows(NO_INDICES, [], [])
        rows, index_in_rows = np.unique(self.sent_rows[leaves], return_inverse=True)
        indices = index_in_rows.tolist()
        messages = MessageSpans.of(self.sent_pairs[leaves])
        pairs_by_bundle: dict[tuple[int, ...], list[int]] = {}
        for pair, span in zip(messages.pairs.tolist(), messages.slices(), strict=True):
            pairs_by_bundle.setdefault(tuple(indices[span]), []).append(pair)
        return LeavingRows(rows, list(pairs_by_bundle), list(pairs_by_bundle.values()))

    @cached_property
    def inside_rows(self) -> Array | slice:
        """`inside.source`, as a slice if it is one."""
        return as_slice(self.inside.source)


def as_slice(indices: Array) -> Array | slice:
    """Return the indices 0, 1, 2, ... as a slice, which copies nothing, and others as they are."""
    if np.array_equal(indices, np.arange(len(indices))):
        return slice(len(indices))
    return indices
