"""Reductions, gathers and scatters over the spanning tree of neighbour links.

A sweep up or down the tree is one step. A station first waits for those before it, and then sends
under that same step number.
"""

from collections.abc import Sequence
from typing import Any

import msgpack
import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.requests import Parcel, Reduce, Traffic
from bsnode.errors import PeerError
from bsnode.exchange.hop import Hop, Hops, Mail
from bsnode.wire import messages
from bsnode.wire.codecs import Codec, value_codec
from bsnode.wire.control import TreePlace
from bsnode.wire.rows import ValueRows

_CLASSES: tuple[Traffic, ...] = ("channel", "data")


class Tree:
    def __init__(self, station: int, place: TreePlace, codec: str) -> None:
        self.station = station
        self.above = [] if place.parent is None else [place.parent]
        self.below = place.children
        self.height = place.height
        # A parcel is sent once, so there is nothing to take a difference against.
        self.codec = "complex64" if codec.startswith("delta") else codec
        self._way_to: dict[int, int] = {}  # station: the child on the way to it
        # Bytes of this station's own parcels, up and down, had they gone straight to the root.
        self.star_bytes = [0, 0]

    def reduce(self, request: Reduce) -> Hops[Array]:
        classes = (request.traffic,)
        total = np.asarray(request.values, "<f8")
        mail = yield self._wait(self.below, classes)
        for child in self.below:
            total = request.combine(total, _reals(mail, child, total))
        yield self._send({parent: [total.tobytes()] for parent in self.above}, classes)
        mail = yield self._wait(self.above, classes)
        for parent in self.above:
            total = _reals(mail, parent, total)
        yield self._send({child: [total.tobytes()] for child in self.below}, classes)
        return total

    def gather(self, parcel: Parcel) -> Hops[list[Parcel]]:
        mail = yield self._wait(self.below, _CLASSES)
        packets = []
        for child in self.below:
            for packet in _split(mail, child):
                self._way_to[packet[0][0]] = child
                packets.append(packet)
        if not self.above:
            yield self._send({}, _CLASSES)
            return [parcel, *map(self._open, packets)]
        own = self._wrap(parcel)
        self.star_bytes[0] += len(messages.encode(0, None, _join([own])))
        yield self._forward({self.above[0]: [own, *packets]})
        return []

    def scatter(self, parcels: list[Parcel]) -> Hops[Parcel]:
        mail = yield self._wait(self.above, _CLASSES)
        if self.above:
            packets = _split(mail, self.above[0])
            own = [packet for packet in packets if packet[0][0] == self.station]
            if not own:
                raise PeerError(f"station {self.above[0]} passed on nothing for this station")
            self.star_bytes[1] += len(messages.encode(0, None, _join(own)))
            parcel = self._open(own[0])
        else:
            packets = [self._wrap(parcel) for parcel in parcels]
            parcel = next(parcel for parcel in parcels if parcel.station == self.station)
        onward: dict[int, list[Any]] = {child: [] for child in self.below}
        for packet in packets:
            if packet[0][0] in self._way_to:
                onward[self._way_to[packet[0][0]]].append(packet)
        yield self._forward(onward)
        return parcel

    def _wait(self, senders: list[int], classes: tuple[Traffic, ...]) -> Hop:
        return Hop({}, senders, classes, length=0)

    def _send(self, sends: dict[int, Sequence[messages.Part]], classes: tuple[Traffic, ...]) -> Hop:
        return Hop(sends, (), classes, length=self.height, answers_last=True)

    def _forward(self, packets: dict[int, list[Any]]) -> Hop:
        hop = self._send({to: _join(some) for to, some in packets.items()}, ("data", *_CLASSES))
        hop.header_parts = 1
        return hop

    def _wrap(self, parcel: Parcel) -> tuple[list[Any], list[bytes]]:
        """A packet: [station, labels, (numbers, bytes) per class], and the coded arrays."""
        head: list[Any] = [parcel.station, parcel.labels]
        bodies = []
        for traffic in _CLASSES:
            array = parcel.arrays.get(traffic)
            row = np.zeros((1, 0)) if array is None else array.astype(complex).view(float)[None]
            bodies.append(self._coder(row.size).encode(row).tobytes() if row.size else b"")
            head.append(None if array is None else [row.size, len(bodies[-1])])
        return head, bodies

    def _open(self, packet: tuple[list[Any], list[bytes]]) -> Parcel:
        (station, labels, *sizes), bodies = packet
        arrays = {}
        for traffic, size, body in zip(_CLASSES, sizes, bodies, strict=True):
            if size is None:
                continue
            count = np.array([size[0]])
            coder = self._coder(size[0])
            if coder.size(count)[0] != len(body) or size[0] % 2:
                raise PeerError(f"station {station} sent a parcel of the wrong size")
            row = coder.decode(np.frombuffer(body, np.uint8)[None], count) if body else np.zeros(0)
            if not np.isfinite(row).all():
                raise PeerError(f"station {station} sent numbers that are not finite")
            arrays[traffic] = row.ravel().view(complex)
        return Parcel(station, labels, arrays)

    def _coder(self, width: int) -> Codec:
        return value_codec(self.codec, ValueRows(1, 1, width // 2))


def _reals(mail: Mail, sender: int, like: Array) -> Array:
    part = mail.part(sender, 0)
    if len(part) != like.nbytes or not np.isfinite(np.frombuffer(part, "<f8")).all():
        raise PeerError(f"station {sender} sent a sum of the wrong size, or not finite")
    return np.frombuffer(part, "<f8").reshape(like.shape)


def _join(packets: list[Any]) -> Sequence[messages.Part]:
    heads = msgpack.packb([head for head, _ in packets])
    return [heads, *(b"".join(bodies[i] for _, bodies in packets) for i in range(len(_CLASSES)))]


def _split(mail: Mail, sender: int) -> list[Any]:
    packets = []
    starts = [0] * len(_CLASSES)
    try:
        for head in msgpack.unpackb(mail.part(sender, 0)):
            bodies = []
            for i, size in enumerate(head[2:]):
                end = starts[i] + (size[1] if size else 0)
                bodies.append(mail.part(sender, i + 1)[starts[i] : end])
                starts[i] = end
            packets.append((head, bodies))
    except (ValueError, TypeError, LookupError, msgpack.UnpackException):
        raise PeerError(f"station {sender} sent parcels that cannot be read") from None
    return packets
