"""The two ends of one quantity's way to the neighbours: rows to the parts of messages, and back.

The group's rows are rounded together, and each neighbour outside it has its part cut from the
result. The parts of all such neighbours are decoded together. So the number of NumPy calls grows
with neither stations nor neighbours. Long rows are decoded part by part, since joining them would
cost more than the calls.

Where rows are sparse, one may be left out, and the receiver keeps what it holds. Such a part starts
with one bit per row, and is empty if it has no row.
"""

from functools import cached_property

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import PeerError
from bsnode.exchange.sum_tables import ArrayTable, SumTable, ViewTable, check
from bsnode.exchange.wiring import Wiring, as_slice
from bsnode.wire.codecs import Codec, Coded
from bsnode.wire.messages import Part

LONG_ROW = 2000  # numbers

# A part's size in every message, and its bytes for each set of rows that leaves the group.
Sent = tuple[Array, list[Part]]


class PartEncoder:
    def __init__(self, wiring: Wiring, codec: Codec, lengths: Array, sparse: bool) -> None:
        """`lengths` is per link."""
        self.wiring = wiring
        self.codec = codec
        self.sparse = sparse
        self.lengths = lengths[wiring.links]
        self.sizes = codec.size(self.lengths)
        self.full = int(codec.size(np.array(codec.width)))
        leaving, self.sets = wiring.leaving[0], list(wiring.leaving[1])
        self.leaving, self.leaving_sizes = as_slice(leaving), self.sizes[leaving].tolist()
        self.place = np.full(len(self.lengths), -1)  # among the rows that leave
        self.place[leaving] = np.arange(len(leaving))
        self.spans = [] if sparse else [self._spans(places) for places in self.sets]
        self.every = self._per_message(self.sizes)
        self.nothing: Sent = np.zeros_like(self.every), [b""] * len(self.sets)
        # The rows as the receivers have them.
        self.held = np.zeros((len(self.lengths), codec.width))

    def send(self, rows: Array, chosen: Array | None = None) -> Sent:
        """Where rows are sparse, those numbered in `chosen` are sent."""
        sent = self._send_all(rows) if chosen is None else self._send_some(rows, chosen)
        if self.wiring.kept is not None and self.held is not rows:
            self.held[self.wiring.kept] = rows[self.wiring.kept]
        return sent

    def growing(self, sizes: Array) -> tuple[Array, Array]:
        """Of parts of these sizes, the bytes of scales and of numbers. Where rows are left out,
        those that are sent are taken to be like all."""
        flags, scales, numbers = self._make_up
        sent = np.maximum(sizes - flags, 0) / self.every
        return sent * scales, sent * numbers

    @cached_property
    def _make_up(self) -> tuple[Array, Array, Array]:
        rows, reals = self.wiring.sent.counts, self._per_message(self.lengths)
        codec = self.codec
        return (rows + 7) // 8 * self.sparse, rows * codec.scale_bytes, reals * codec.bytes_per_real

    def _send_all(self, rows: Array) -> Sent:
        codec = self.codec
        coded = codec.quantize(rows)
        self.held = rows if codec.exact else codec.restore(coded, self.lengths)
        if not self.sets:
            return self.every, []
        view = self._bytes(coded, self.leaving)
        return self.every, [
            view[spans[0]] if len(spans) == 1 else b"".join([view[span] for span in spans])
            for spans in self.spans
        ]

    def _send_some(self, rows: Array, chosen: Array) -> Sent:
        if not len(chosen):
            return self.nothing
        codec = self.codec
        news = rows[chosen] - self.held[chosen] if codec.differential else rows[chosen]
        coded = codec.quantize(news)
        _take_in(self.held, chosen, codec.restore(coded, self.lengths[chosen]), codec)
        sizes = np.zeros_like(self.sizes)
        sizes[chosen] = self.sizes[chosen]
        sizes = self._per_message(sizes)
        sizes += (sizes > 0) * ((self.wiring.sent.counts + 7) // 8)
        if not self.sets:
            return sizes, []
        places, full = self.place[chosen], self.full
        view = self._bytes(coded, places >= 0)
        found = {
            place: view[i * full : i * full + self.leaving_sizes[place]]
            for i, place in enumerate(places[places >= 0].tolist())
        }
        return sizes, [_sparse_part(own, found) for own in self.sets]

    def _bytes(self, coded: Coded, rows: Array | slice) -> memoryview:
        if self.codec.exact:
            return coded[0][rows].ravel().data.cast("B")
        return self.codec.pack(tuple([array[rows] for array in coded])).ravel().data

    def _per_message(self, sizes: Array) -> Array:
        return np.add.reduceat(sizes[self.wiring.sent_rows], self.wiring.sent.starts)

    def _spans(self, places: tuple[int, ...]) -> list[slice]:
        """These rows' bytes among the coded ones, in as few pieces as may be."""
        spans: list[slice] = []
        for place in places:
            start = place * self.full
            first = spans.pop().start if spans and spans[-1].stop == start else start
            spans.append(slice(first, start + self.leaving_sizes[place]))
        return spans


class PartDecoder:
    def __init__(self, wiring: Wiring, codec: Codec, lengths: Array, sparse: bool) -> None:
        self.wiring = wiring
        self.codec = codec
        self.sparse = sparse
        outside = wiring.outside
        self.lengths = lengths[outside.source]
        self.sizes = codec.size(self.lengths)
        self.senders = wiring.roster.neighbour_number[outside.pair]  # of each row
        self.row_sizes: list[int] = self.sizes.tolist()
        self.part_rows = wiring.received.slices()
        self.part_sizes = [sum(self.row_sizes[part]) for part in self.part_rows]
        self.full = int(codec.size(np.array(codec.width)))
        self.ragged = bool((self.sizes != self.full).any())
        self.held = np.zeros((len(self.lengths) if sparse else 0, codec.width))
        self.long = codec.width >= LONG_ROW and not sparse
        self.table: SumTable
        if self.long:
            senders = dict(zip(outside.place.tolist(), self.senders.tolist(), strict=True))
            self.table = ViewTable(*wiring.table, codec.width, senders)
        else:
            self.table = ArrayTable(*wiring.table, codec.width)

    def receive(self, own: Array, parts: list[Part], late: Array | None) -> None:
        """Put the group's own rows, as held, and the parts from outside into the table.

        A late difference is decoded all the same, so that both ends stay in step. It shows in the
        table once a later message of that sender is on time.
        """
        inside, outside, table = self.wiring.inside, self.wiring.outside, self.table
        if late is None:
            table.put(inside.place, own, self.wiring.inside_rows)
        else:
            on_time = ~late[inside.pair]
            table.put(inside.place[on_time], own, inside.source[on_time])
        if not parts:
            return
        if self.sparse:
            if any(parts):
                chosen, body = self._sparse_rows(parts)
                news = self._decode(body, chosen)
                check(news, self.senders[chosen])
                _take_in(self.held, chosen, news, self.codec)
            rows = self.held
        else:
            if list(map(len, parts)) != self.part_sizes:
                wrong = np.flatnonzero(np.array(list(map(len, parts))) != self.part_sizes)[0]
                raise self._wrong_size(self.part_rows[wrong])
            if self.long:
                for pair, part, some in zip(
                    self.wiring.expects, parts, self.part_rows, strict=True
                ):
                    if late is None or not late[pair]:
                        table.put(outside.place[some], self._decode(part, some))
                return
            rows = self._decode(b"".join(parts), slice(None))
            check(rows, self.senders)
        if late is None:
            table.put(outside.place, rows)
        else:
            on_time = np.flatnonzero(~late[outside.pair])
            table.put(outside.place[on_time], rows, on_time)

    def _decode(self, body: Part, chosen: Array | slice) -> Array:
        if self.codec.exact and not self.ragged:
            return np.frombuffer(body, "<f8").reshape(-1, self.codec.width)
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
        for own, part in zip(self.part_rows, parts, strict=True):
            if part:
                count = own.stop - own.start
                head = (count + 7) // 8
                flags = int.from_bytes(part[:head], "little")
                rows = [own.start + i for i in range(count) if flags >> i & 1]
                if len(part) != head + sum([self.row_sizes[row] for row in rows]):
                    raise self._wrong_size(own)
                chosen += rows
                bodies.append(part[head:])
        return np.array(chosen, int), b"".join(bodies)

    def _wrong_size(self, rows: slice) -> PeerError:
        return PeerError(
            f"station {self.senders[rows.start]} sent a part of the wrong size; "
            "do all daemons run the same version?"
        )


def _sparse_part(places: tuple[int, ...], found: dict[int, memoryview]) -> bytes:
    flags = sum([1 << i for i, place in enumerate(places) if place in found])
    if not flags:
        return b""
    head = flags.to_bytes((len(places) + 7) // 8, "little")
    return b"".join([head, *[found[place] for place in places if place in found]])


def _take_in(held: Array, chosen: Array, decoded: Array, codec: Codec) -> None:
    if codec.differential:
        held[chosen] += decoded
    else:
        held[chosen] = decoded
