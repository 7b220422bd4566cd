"""The two ends of one quantity's way across a station's links.

A station codes its rows once and cuts each neighbour's part from the result. It decodes the parts
of all neighbours together. So the number of NumPy calls does not grow with the neighbours. Long
rows are decoded part by part, since joining them would cost more than the calls.

In a sparse stream a row may be left out, and the receiver keeps what it holds. Such a part starts
with one bit per row, and is empty if it has no row.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import PeerError
from bsnode.exchange.tables import ArrayTable, Table, ViewTable, check
from bsnode.wire.codecs import Codec
from bsnode.wire.messages import Part

LONG_ROW = 2000  # numbers


@dataclass(frozen=True)
class Wiring:
    """Who sends which rows to whom in one hop, as one station sees it."""

    users: Array  # for each row that the station sends, which of its users it belongs to
    sends: dict[int, list[int]]  # neighbour: the rows that it gets
    receives: dict[int, list[tuple[int, int]]]  # neighbour: (user, place in the table) of each row
    table: tuple[int, int]  # slots, users

    @cached_property
    def groups(self) -> dict[tuple[int, ...], list[int]]:
        """Rows, and the neighbours that get just those."""
        groups: dict[tuple[int, ...], list[int]] = {}
        for neighbour, rows in self.sends.items():
            groups.setdefault(tuple(rows), []).append(neighbour)
        return groups


class Sender:
    def __init__(self, wiring: Wiring, codec: Codec, lengths: Array, sparse: bool) -> None:
        """`lengths` is per user."""
        self.codec = codec
        self.sparse = sparse
        self.lengths = lengths[wiring.users]
        self.sizes = codec.size(self.lengths).tolist()
        self.full = int(codec.size(np.array(codec.width)))
        self.groups = list(wiring.groups)
        self.spans = [] if sparse else [self._spans(group) for group in self.groups]
        # The rows as the receivers have them.
        self.held = np.zeros((len(self.lengths), codec.width))

    def send(self, rows: Array, chosen: Array | None = None) -> list[Part]:
        """Each group's part. A sparse stream sends the rows numbered in `chosen`."""
        codec = self.codec
        if not self.sparse:
            packed = codec.encode(rows)
            self.held = rows if codec.exact else codec.decode(packed, self.lengths)
            view = packed.ravel().data
            return [
                view[spans[0]] if len(spans) == 1 else b"".join([view[span] for span in spans])
                for spans in self.spans
            ]
        assert chosen is not None
        if not len(chosen):
            return [b""] * len(self.groups)
        packed = codec.encode(
            rows[chosen] - self.held[chosen] if codec.differential else rows[chosen]
        )
        _take_in(self.held, chosen, codec.decode(packed, self.lengths[chosen]), codec)
        view, full = packed.ravel().data, self.full
        found = {
            row: view[i * full : i * full + self.sizes[row]]
            for i, row in enumerate(chosen.tolist())
        }
        return [_sparse_part(group, found) for group in self.groups]

    def _spans(self, group: tuple[int, ...]) -> list[slice]:
        """The group's bytes among the coded rows, in as few pieces as may be."""
        spans: list[slice] = []
        for row in group:
            start = row * self.full
            first = spans.pop().start if spans and spans[-1].stop == start else start
            spans.append(slice(first, start + self.sizes[row]))
        return spans


class Receiver:
    def __init__(self, wiring: Wiring, codec: Codec, lengths: Array, sparse: bool) -> None:
        self.codec = codec
        self.sparse = sparse
        self.senders = list(wiring.receives)
        rows = np.array([row for part in wiring.receives.values() for row in part], int)
        users, self.places = rows.reshape(-1, 2).T.copy()
        self.lengths = lengths[users]
        self.sizes = codec.size(self.lengths)
        self.counts = [len(part) for part in wiring.receives.values()]
        self.owners = np.repeat(self.senders, self.counts)
        self.row_sizes: list[int] = self.sizes.tolist()
        self.part_rows = [slice(*ends) for ends in pairwise(accumulate(self.counts, initial=0))]
        self.part_sizes = [sum(self.row_sizes[part]) for part in self.part_rows]
        self.full = int(codec.size(np.array(codec.width)))
        self.ragged = bool((self.sizes != self.full).any())
        self.held = np.zeros((len(users) if sparse else 0, codec.width))
        self.behind = False  # the table lacks rows that came late
        self.long = codec.width >= LONG_ROW and not sparse
        self.table: Table
        if self.long:
            senders = dict(zip(self.places.tolist(), self.owners.tolist(), strict=True))
            self.table = ViewTable(*wiring.table, codec.width, senders)
        else:
            self.table = ArrayTable(*wiring.table, codec.width)

    def receive(self, parts: list[Part], late: frozenset[int]) -> bool:
        """Put the senders' parts into the table, and say whether it may have changed.

        A late difference is decoded all the same, so that both ends stay in step. It shows in the
        table once a later message of that sender is on time.
        """
        if self.sparse:
            if any(parts):
                chosen, body = self._sparse_rows(parts)
                news = self._decode(body, chosen)
                check(news, self.owners[chosen])
                _take_in(self.held, chosen, news, self.codec)
            elif not self.behind:
                return False
            rows = self.held
        else:
            sizes = list(map(len, parts))
            if sizes != self.part_sizes:
                wrong = np.flatnonzero(np.array(sizes) != self.part_sizes)[0]
                raise _wrong_size(self.senders[wrong])
            if self.long:
                for sender, part, some in zip(self.senders, parts, self.part_rows, strict=True):
                    if sender not in late:
                        self.table.put(self.places[some], self._decode(part, some))
                return True
            rows = self._decode(b"".join(parts), slice(None))
            check(rows, self.owners)
        self.behind = bool(late)
        if late:
            on_time = ~np.isin(self.owners, list(late))
            self.table.put(self.places[on_time], rows[on_time])
        else:
            self.table.put(self.places, rows)
        return True

    def _decode(self, body: Part, chosen: Array | slice) -> Array:
        lengths = self.lengths[chosen]
        flat = np.frombuffer(body, np.uint8)
        if self.ragged:
            packed = np.zeros((len(lengths), self.full), np.uint8)
            packed[np.arange(self.full) < self.sizes[chosen, None]] = flat
        else:
            packed = flat.reshape(len(lengths), self.full)
        return self.codec.decode(packed, lengths)

    def _sparse_rows(self, parts: list[Part]) -> tuple[Array, bytes]:
        chosen: list[int] = []
        bodies = []
        first = 0
        for sender, count, part in zip(self.senders, self.counts, parts, strict=True):
            if part:
                head = (count + 7) // 8
                flags = int.from_bytes(part[:head], "little")
                rows = [first + i for i in range(count) if flags >> i & 1]
                if len(part) != head + sum([self.row_sizes[row] for row in rows]):
                    raise _wrong_size(sender)
                chosen += rows
                bodies.append(part[head:])
            first += count
        return np.array(chosen, int), b"".join(bodies)


def _sparse_part(group: tuple[int, ...], found: dict[int, memoryview]) -> bytes:
    flags = sum([1 << i for i, row in enumerate(group) if row in found])
    if not flags:
        return b""
    head = flags.to_bytes((len(group) + 7) // 8, "little")
    return b"".join([head, *[found[row] for row in group if row in found]])


def _take_in(held: Array, chosen: Array, decoded: Array, codec: Codec) -> None:
    if codec.differential:
        held[chosen] += decoded
    else:
        held[chosen] = decoded


def _wrong_size(sender: int) -> PeerError:
    return PeerError(
        f"station {sender} sent a part of the wrong size; do all daemons run the same version?"
    )
