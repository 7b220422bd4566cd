"""Parcels as they travel. A message is a msgpack list of heads, then a part for each class."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import msgpack

from bsnode.algorithms.requests import Form, Parcel, Traffic
from bsnode.errors import PeerError
from bsnode.wire.messages import Part
from bsnode.wire.packing import Packing

FORMS: dict[Traffic, Form] = {"channel": "csi", "data": "values"}
CLASSES = tuple(FORMS)


class Packet(NamedTuple):
    head: list[Any]  # [station, labels, and for each class nil or (reals, bytes, maybe N)]
    bodies: list[Part]
    sizes: tuple[int, ...]  # of the head, and of each body


class Packer:
    def __init__(self, packing: Packing) -> None:
        self.packing = packing
        self._msgpack = msgpack.Packer()

    def wrap(self, parcel: Parcel) -> Packet:
        head: list[Any] = [parcel.station, parcel.labels]
        bodies: list[Part] = []
        for traffic, form in FORMS.items():
            array = parcel.arrays.get(traffic)
            bodies.append(b"" if array is None else self.packing.encode(array, form))
            head.append(None if array is None else [2 * array.size, len(bodies[-1])])
            if array is not None and self.packing.step and form == "csi":
                head[-1].append(array.shape[-1])
        return self._packet(head, bodies)

    def open(self, packet: Packet) -> Parcel:
        station, labels, *sizes = packet.head
        arrays = {}
        for (traffic, form), size, body in zip(FORMS.items(), sizes, packet.bodies, strict=True):
            if size is not None:
                row = max([1, *size[2:]])
                arrays[traffic] = self.packing.decode(
                    body, (size[0] // 2 // row, row), form, station
                ).ravel()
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
