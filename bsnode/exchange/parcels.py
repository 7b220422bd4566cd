"""Parcels as they travel. A message is a msgpack list of heads, then a part for each class."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import msgpack
import numpy as np

from bsnode.algorithms.requests import Parcel, Traffic
from bsnode.errors import PeerError
from bsnode.wire.codecs import Codec, value_codec
from bsnode.wire.messages import Part
from bsnode.wire.rows import ValueRows

CLASSES: tuple[Traffic, ...] = ("channel", "data")


class Packet(NamedTuple):
    head: list[Any]  # [station, labels, and for each class (numbers, bytes) or nil]
    bodies: list[Part]
    sizes: tuple[int, ...]  # of the head, and of each body


class Packer:
    def __init__(self, codec: str) -> None:
        # A parcel is sent once, so there is nothing to take a difference against.
        self.codec = "complex64" if codec.startswith("delta") else codec
        self._coders: dict[int, Codec] = {}
        self._msgpack = msgpack.Packer()

    def wrap(self, parcel: Parcel) -> Packet:
        head: list[Any] = [parcel.station, parcel.labels]
        bodies: list[Part] = []
        for traffic in CLASSES:
            array = parcel.arrays.get(traffic)
            row = np.zeros((1, 0)) if array is None else array.astype(complex).view(float)[None]
            bodies.append(self._coder(row.size).encode(row).tobytes() if row.size else b"")
            head.append(None if array is None else [row.size, len(bodies[-1])])
        return self._packet(head, bodies)

    def open(self, packet: Packet) -> Parcel:
        station, labels, *sizes = packet.head
        arrays = {}
        for traffic, size, body in zip(CLASSES, sizes, packet.bodies, strict=True):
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

    def join(self, packets: list[Packet]) -> Sequence[Part]:
        heads = self._msgpack.pack([packet.head for packet in packets])
        return [heads, *(b"".join(p.bodies[i] for p in packets) for i in range(len(CLASSES)))]

    def sizes(self, packets: list[Packet]) -> list[int]:
        """Of the parts that `join` would give."""
        listed = len(self._msgpack.pack_array_header(len(packets))), *[0] * len(CLASSES)
        return list(map(sum, zip(listed, *(packet.sizes for packet in packets), strict=True)))

    def split(self, parts: Sequence[Part], sender: int) -> list[Packet]:
        packets = []
        starts = [0] * len(CLASSES)
        try:
            for head in msgpack.unpackb(parts[0]):
                bodies = []
                for i, size in enumerate(head[2:]):
                    end = starts[i] + (size[1] if size else 0)
                    bodies.append(parts[i + 1][starts[i] : end])
                    starts[i] = end
                packets.append(self._packet(head, bodies))
        except (ValueError, TypeError, LookupError, msgpack.UnpackException):
            raise PeerError(f"station {sender} sent parcels that cannot be read") from None
        return packets

    def _packet(self, head: list[Any], bodies: list[Part]) -> Packet:
        return Packet(head, bodies, (len(self._msgpack.pack(head)), *map(len, bodies)))

    def _coder(self, width: int) -> Codec:
        if width not in self._coders:
            self._coders[width] = value_codec(self.codec, ValueRows(1, 1, width // 2))
        return self._coders[width]
