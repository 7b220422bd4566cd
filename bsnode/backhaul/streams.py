"""The two ends of one quantity's way across a station's links.

A station codes its rows once and cuts each neighbour's part from the result. It decodes the parts
of all neighbours together. So the number of NumPy calls does not grow with the neighbours.

In a sparse stream a row may be left out, and the receiver keeps what it holds. Such a part starts
with one bit per row, and is empty if it has no row.
"""

from dataclasses import dataclass

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import PeerError
from bsnode.wire.codecs import Codec

LARGEST = 1e30  # no honest number on the wire is larger


@dataclass(frozen=True)
class Wiring:
    """Who sends which rows to whom in one hop, as one station sees it."""

    users: Array  # for each row that the station sends, which of its users it belongs to
    sends: dict[int, tuple[int, ...]]  # neighbour: the rows that it gets
    receives: dict[int, list[tuple[int, int]]]  # neighbour: (user, place in the table) of each row
    places: int  # rows of the table


class Sender:
    def __init__(self, wiring: Wiring, codec: Codec, lengths: Array, sparse: bool) -> None:
        """`lengths` is per user."""
        self.codec = codec
        self.sparse = sparse
        self.lengths = lengths[wiring.users]
        self.sizes = codec.size(self.lengths).tolist()
        self.sends = wiring.sends
        self.groups = set(wiring.sends.values())
        # The rows as the receivers have them.
        self.held = np.zeros((len(self.lengths), codec.width))

    def send(self, rows: Array, chosen: Array | None = None) -> dict[int, bytes]:
        """Each neighbour's part. A sparse stream sends the rows numbered in `chosen`."""
        codec = self.codec
        if not self.sparse:
            packed = codec.encode(rows)
            self.held = rows if codec.exact else codec.decode(packed, self.lengths)
            pieces = _pieces(packed, self.sizes)
            parts = {group: b"".join([pieces[row] for row in group]) for group in self.groups}
            return {neighbour: parts[group] for neighbour, group in self.sends.items()}
        assert chosen is not None
        if not len(chosen):
            return {}
        packed = codec.encode(
            rows[chosen] - self.held[chosen] if codec.differential else rows[chosen]
        )
        _take_in(self.held, chosen, codec.decode(packed, self.lengths[chosen]), codec)
        numbers = chosen.tolist()
        found = dict(
            zip(numbers, _pieces(packed, [self.sizes[row] for row in numbers]), strict=True)
        )
        parts = {group: _sparse_part(group, found) for group in self.groups}
        return {neighbour: parts[group] for neighbour, group in self.sends.items()}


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
        ends = np.cumsum(self.counts, dtype=int)
        self.part_sizes = [
            sum(self.row_sizes[end - count : end])
            for count, end in zip(self.counts, ends, strict=True)
        ]
        self.full = int(codec.size(np.array(codec.width)))
        self.ragged = bool((self.sizes != self.full).any())
        self.held = np.zeros((len(users) if sparse else 0, codec.width))
        self.table = np.zeros((wiring.places, codec.width))
        self.behind = False  # the table lacks rows that came late

    def receive(self, parts: list[bytes], late: frozenset[int]) -> bool:
        """Write the senders' parts into the table, and say whether it may have changed.

        A late part is decoded all the same, so that differences stay in step. It shows in the
        table once a later message of that sender is on time.
        """
        if self.sparse:
            if any(parts):
                chosen, body = self._sparse_rows(parts)
                _take_in(self.held, chosen, self._decode(body, chosen), self.codec)
            elif not self.behind:
                return False
            rows = self.held
        else:
            sizes = list(map(len, parts))
            if sizes != self.part_sizes:
                wrong = np.flatnonzero(np.array(sizes) != self.part_sizes)[0]
                raise _wrong_size(self.senders[wrong])
            rows = self._decode(b"".join(parts), slice(None))
        self.behind = bool(late)
        if late:
            on_time = ~np.isin(self.owners, list(late))
            self.table[self.places[on_time]] = rows[on_time]
        else:
            self.table[self.places] = rows
        return True

    def _decode(self, body: bytes, chosen: Array | slice) -> Array:
        lengths = self.lengths[chosen]
        flat = np.frombuffer(body, np.uint8)
        if self.ragged:
            packed = np.zeros((len(lengths), self.full), np.uint8)
            packed[np.arange(self.full) < self.sizes[chosen, None]] = flat
        else:
            packed = flat.reshape(len(lengths), self.full)
        rows = self.codec.decode(packed, lengths)
        if not np.vdot(rows, rows) < LARGEST**4:
            worst = np.nan_to_num(abs(rows), nan=np.inf).max(1).argmax()
            sender = self.owners[chosen][worst]
            raise PeerError(f"station {sender} sent numbers that are not finite, or absurdly large")
        return rows

    def _sparse_rows(self, parts: list[bytes]) -> tuple[Array, bytes]:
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


def _pieces(packed: Array, sizes: list[int]) -> list[memoryview]:
    view = np.ascontiguousarray(packed).reshape(-1).data
    width = packed.shape[1]
    return [view[i * width : i * width + size] for i, size in enumerate(sizes)]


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
