"""Rows into the parts of messages, and such parts into the table of sums.

In a hop of a `Share`, each message has one part for the values and one for the covariances. A part
is the coded rows of the users that the two stations share, by rising user. A row is one station's
term for one user, and the hop's `Wiring` says where each goes. A `PartEncoder` is the sending end
for one of the two quantities and a whole group of stations, and a `PartDecoder` the receiving end.

The group's rows are rounded together, and each neighbour at another daemon has its part cut from
the result. The parts from all such neighbours are decoded together. So the number of NumPy calls
grows with neither stations nor neighbours. Only long rows are decoded part by part, since joining
them would cost more than the calls.

With *sparse* parts, the sender may leave rows out, and the receiver keeps what it holds of them.
Such a part starts with one flag bit for each row, least significant first, and is empty if it has
no row. Under a differential codec, each row that is sent is added to what the receiver holds.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import PeerError
from bsnode.exchange.sum_tables import ALL, ArrayTable, SumTable, ViewTable, check_rows
from bsnode.exchange.wiring import Wiring, as_slice
from bsnode.wire.codecs import Codec, Coded
from bsnode.wire.messages import Part

LONG_ROW = 2000  # reals, from which a row is left in the message that brought it


class EncodedPart(NamedTuple):
    """One part of all the messages that a group sends in a hop."""

    sizes: Array  # bytes in each message of `Wiring.sent`, whether or not it leaves the group
    bodies: list[Part]  # the bytes for each bundle of `Wiring.leaving`


class _FullPartSizes(NamedTuple):
    """What each message's part is made of, in bytes, if no row is left out."""

    flags: Array
    scales: Array  # a codec's scales for the batch entries
    numbers: Array


class PartEncoder:
    """Rounds a group's rows, and makes the parts for its neighbours at other daemons."""

    def __init__(self, wiring: Wiring, codec: Codec, link_lengths: Array, sparse: bool) -> None:
        """`link_lengths` [E] has the reals in a row of each link's user, without padding."""
        self.wiring = wiring
        self.codec = codec
        self.sparse = sparse
        self.lengths = link_lengths[wiring.links]
        self.held = np.zeros((len(self.lengths), codec.width))  # the rows as receivers have them
        self._row_sizes = codec.size(self.lengths)
        self._padded_row_size = int(codec.size(np.array(codec.width)))
        self._sizes_of_all_rows = self._sum_by_message(self._row_sizes)

        leaving = wiring.leaving
        self._bundles = leaving.bundles
        self._leaving_rows = as_slice(leaving.rows)
        self._leaving_sizes: list[int] = self._row_sizes[leaving.rows].tolist()
        self._leaving_index = np.full(len(self.lengths), -1)  # of each row, in `leaving.rows`
        self._leaving_index[leaving.rows] = np.arange(len(leaving.rows))
        self._bundle_spans: list[list[slice]] = []
        if not sparse:
            self._bundle_spans = [self._byte_spans(bundle) for bundle in self._bundles]

        no_bytes = np.zeros_like(self._sizes_of_all_rows)
        self.empty_part = EncodedPart(no_bytes, [b""] * len(self._bundles))

    def encode(self, rows: Array, chosen: Array | None = None) -> EncodedPart:
        """Return the part for rows [R, width], and bring `held` up to date.

        For sparse parts, `chosen` has the rising indices of the rows to send.
        """
        part = self._encode_all(rows) if chosen is None else self._encode_chosen(rows, chosen)
        private_rows = self.wiring.private_rows
        if private_rows is not None and self.held is not rows:
            self.held[private_rows] = rows[private_rows]
        return part

    def growing_bytes(self, sizes: Array) -> tuple[Array, Array]:
        """Return the bytes of scales, and the bytes of numbers, in parts of these sizes.

        Where rows are left out, those that are sent are taken to be like the average of all.
        """
        full = self._full_part_sizes
        fraction_sent = np.maximum(sizes - full.flags, 0) / self._sizes_of_all_rows
        return fraction_sent * full.scales, fraction_sent * full.numbers

    def _encode_all(self, rows: Array) -> EncodedPart:
        """Return the part that has every row, and no flags."""
        codec = self.codec
        coded = codec.quantize(rows)
        self.held = rows if codec.exact else codec.restore(coded, self.lengths)

        bodies: list[Part] = []
        if self._bundles:
            row_bytes = self._bytes_of(coded, self._leaving_rows)
            for spans in self._bundle_spans:
                if len(spans) == 1:
                    bodies.append(row_bytes[spans[0]])  # a view, which saves a copy
                else:
                    bodies.append(b"".join([row_bytes[span] for span in spans]))
        return EncodedPart(self._sizes_of_all_rows, bodies)

    def _encode_chosen(self, rows: Array, chosen: Array) -> EncodedPart:
        """Return the sparse part that has only the chosen rows."""
        if not len(chosen):
            return self.empty_part
        codec = self.codec
        updates = rows[chosen]
        if codec.differential:
            updates = updates - self.held[chosen]
        coded = codec.quantize(updates)
        _apply_updates(self.held, chosen, codec.restore(coded, self.lengths[chosen]), codec)

        sent_row_sizes = np.zeros_like(self._row_sizes)
        sent_row_sizes[chosen] = self._row_sizes[chosen]
        sizes = self._sum_by_message(sent_row_sizes)
        sizes += np.where(sizes > 0, self._flag_sizes, 0)
        if not self._bundles:
            return EncodedPart(sizes, [])

        leaving_indices = self._leaving_index[chosen]
        leaves = leaving_indices >= 0
        row_bytes = self._bytes_of(coded, leaves)
        bytes_by_row = {}
        start = 0
        for index in leaving_indices[leaves].tolist():
            bytes_by_row[index] = row_bytes[start : start + self._leaving_sizes[index]]
            start += self._padded_row_size
        return EncodedPart(sizes, [_sparse_part(bundle, bytes_by_row) for bundle in self._bundles])

    def _bytes_of(self, coded: Coded, selection: Array | slice) -> memoryview:
        """Return the bytes of some rounded rows, one after the other, each with its padding."""
        if self.codec.exact:  # the floats are their own bytes, which saves the calls of `pack`
            return coded[0][selection].ravel().data.cast("B")
        selected = tuple([array[selection] for array in coded])
        return self.codec.pack(selected).ravel().data

    def _byte_spans(self, bundle: tuple[int, ...]) -> list[slice]:
        """Return where a bundle's bytes are among those of all leaving rows, in few pieces."""
        spans: list[slice] = []
        for index in bundle:
            start = index * self._padded_row_size
            end = start + self._leaving_sizes[index]
            if spans and spans[-1].stop == start:
                spans[-1] = slice(spans[-1].start, end)
            else:
                spans.append(slice(start, end))
        return spans

    def _sum_by_message(self, per_row: Array) -> Array:
        return np.add.reduceat(per_row[self.wiring.sent_rows], self.wiring.sent.starts)

    @cached_property
    def _flag_sizes(self) -> Array:
        """The bytes of flags in each message's part, if it is not empty."""
        row_counts = self.wiring.sent.counts
        if not self.sparse:
            return np.zeros_like(row_counts)
        flag_bytes: Array = (row_counts + 7) // 8
        return flag_bytes

    @cached_property
    def _full_part_sizes(self) -> _FullPartSizes:
        return _FullPartSizes(
            flags=self._flag_sizes,
            scales=self.wiring.sent.counts * self.codec.scale_bytes,
            numbers=self._sum_by_message(self.lengths) * self.codec.bytes_per_real,
        )


class PartDecoder:
    """Fills `table` with a group's own rows, and with those that come from other daemons."""

    def __init__(self, wiring: Wiring, codec: Codec, link_lengths: Array, sparse: bool) -> None:
        """The arguments are those of the `PartEncoder` of the same hop and quantity."""
        self.wiring = wiring
        self.codec = codec
        self.sparse = sparse

        # For each row from another daemon:
        outside = wiring.outside
        self._lengths = link_lengths[outside.source]
        self._senders = wiring.roster.neighbour_number[outside.pair]
        self._row_sizes = codec.size(self._lengths)
        self._row_size_list: list[int] = self._row_sizes.tolist()  # quicker to index in a loop
        self._padded_row_size = int(codec.size(np.array(codec.width)))
        self._has_padding = bool((self._row_sizes != self._padded_row_size).any())
        held_rows = len(self._lengths) if sparse else 0
        self._held = np.zeros((held_rows, codec.width))

        # For each message from another daemon:
        self._part_rows = wiring.received.slices()
        self.part_sizes = [sum(self._row_size_list[rows]) for rows in self._part_rows]

        self._rows_are_long = codec.width >= LONG_ROW and not sparse
        self.table: SumTable
        if self._rows_are_long:
            senders = dict(zip(outside.place.tolist(), self._senders.tolist(), strict=True))
            self.table = ViewTable(*wiring.table_shape, codec.width, senders)
        else:
            self.table = ArrayTable(*wiring.table_shape, codec.width)

    def receive(self, group_rows: Array, parts: list[Part], late: Array | None) -> None:
        """Put the group's rows, as its encoder holds them, and other daemons' into the table.

        `parts` has one for each pair of `Wiring.expects`. In lossy mode, `late` says for each pair
        whether its message was late, and the table then keeps that sender's last rows. A late
        sparse part is decoded all the same, so that both ends stay in step. It shows in the table
        once a later message of that sender is on time.
        """
        wiring = self.wiring
        inside = wiring.inside
        if late is None:
            self.table.put(inside.place, group_rows, wiring.inside_rows)
        else:
            on_time = ~late[inside.pair]
            self.table.put(inside.place[on_time], group_rows, inside.source[on_time])
        if not parts:
            return

        if self.sparse:
            if any(parts):
                self._update_held(parts)
            rows = self._held
        else:
            if list(map(len, parts)) != self.part_sizes:
                raise self._wrong_size_among(parts)
            if self._rows_are_long:
                self._put_long_rows(parts, late)
                return
            rows = self._decode(b"".join(parts), ALL)
            check_rows(rows, self._senders)

        outside = wiring.outside
        if late is None:
            self.table.put(outside.place, rows)
        else:
            on_time = np.flatnonzero(~late[outside.pair])
            self.table.put(outside.place[on_time], rows, on_time)

    def _put_long_rows(self, parts: list[Part], late: Array | None) -> None:
        """Put each part's rows into the table, which checks them when it adds them up."""
        places = self.wiring.outside.place
        for pair, part, rows in zip(self.wiring.expects, parts, self._part_rows, strict=True):
            if late is None or not late[pair]:
                self.table.put(places[rows], self._decode(part, rows))

    def _update_held(self, parts: list[Part]) -> None:
        """Decode sparse parts, and apply the rows that they have to those that are held."""
        sent_rows: list[int] = []
        bodies = []
        for rows, part in zip(self._part_rows, parts, strict=True):
            if not part:
                continue
            count = rows.stop - rows.start
            flag_bytes = (count + 7) // 8
            flags = int.from_bytes(part[:flag_bytes], "little")
            flagged_rows = [rows.start + bit for bit in range(count) if flags >> bit & 1]
            if len(part) != flag_bytes + sum([self._row_size_list[row] for row in flagged_rows]):
                raise self._wrong_size(rows)
            sent_rows += flagged_rows
            bodies.append(part[flag_bytes:])

        chosen = np.array(sent_rows, int)
        updates = self._decode(b"".join(bodies), chosen)
        check_rows(updates, self._senders[chosen])
        _apply_updates(self._held, chosen, updates, self.codec)

    def _decode(self, body: Part, chosen: Array | slice) -> Array:
        """Return the chosen rows [n, width] from their bytes, which follow each other unpadded."""
        if self.codec.exact and not self._has_padding:
            return np.frombuffer(body, "<f8").reshape(-1, self.codec.width)
        lengths = self._lengths[chosen]
        sent_bytes = np.frombuffer(body, np.uint8)
        if self._has_padding:
            packed = np.zeros((len(lengths), self._padded_row_size), np.uint8)
            was_sent = np.arange(self._padded_row_size) < self._row_sizes[chosen, None]
            packed[was_sent] = sent_bytes
        else:
            packed = sent_bytes.reshape(len(lengths), self._padded_row_size)
        return self.codec.decode(packed, lengths)

    def _wrong_size_among(self, parts: list[Part]) -> PeerError:
        """Return the error for the first of the parts that has not the size of all its rows."""
        sizes = np.array([len(part) for part in parts])
        first_wrong = np.flatnonzero(sizes != self.part_sizes)[0]
        return self._wrong_size(self._part_rows[first_wrong])

    def _wrong_size(self, rows: slice) -> PeerError:
        return PeerError(
            f"station {self._senders[rows.start]} sent a part of the wrong size; do all stations "
            "share arrays of one batch and width, and do all daemons run the same version?"
        )


def _sparse_part(bundle: tuple[int, ...], bytes_by_row: dict[int, memoryview]) -> bytes:
    """Return the part with those rows of a bundle that have bytes to send."""
    flags = 0
    pieces: list[Part] = []
    for bit, row in enumerate(bundle):
        if row in bytes_by_row:
            flags |= 1 << bit
            pieces.append(bytes_by_row[row])
    if not flags:
        return b""
    flag_bytes = flags.to_bytes((len(bundle) + 7) // 8, "little")
    return b"".join([flag_bytes, *pieces])


def _apply_updates(held: Array, chosen: Array, updates: Array, codec: Codec) -> None:
    """Change the held rows as both ends do, so that they go on holding the same bits."""
    if codec.differential:
        held[chosen] += updates
    else:
        held[chosen] = updates
