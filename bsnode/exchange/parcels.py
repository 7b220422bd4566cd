"""Parcels as they travel. A message is a msgpack list of heads, then a part for each class.

A head is [station, labels, channel, data], and statistics if there are any. Each class is nil, or
its array's count of reals (negative for a real array), its bytes, and its axes but the first. An
empty array of several axes gives them all. Where a parcel names its channel's form, a negative
number after the axes says which.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import msgpack
import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.requests import Form, Parcel, Traffic
from bsnode.errors import PeerError, RzfError
from bsnode.wire.array_coder import ArrayCoder
from bsnode.wire.messages import Part

CLASSES: tuple[Traffic, ...] = ("channel", "data", "statistics")
FORMS: tuple[Form, ...] = ("csi", "values", "factor")


class PackedParcel(NamedTuple):
    head: list[Any]
    bodies: list[Part]
    sizes: tuple[int, ...]  # of the head, and of each body

    @property
    def station(self) -> int:
        return int(self.head[0])


class ParcelPacker:
    """On its way to the root a parcel's `channel` is CSI, for a codec that tells the two apart."""

    def __init__(self, packing: ArrayCoder, inward: bool) -> None:
        self.packing = packing
        self._forms: tuple[Form, ...] = ("csi" if inward else "values", "values", "values")
        self._msgpack = msgpack.Packer(default=lambda number: number.item())

    def wrap(self, station: int, parcel: Parcel) -> PackedParcel:
        if not isinstance(parcel, Parcel):
            raise RzfError(f"it passed on a {type(parcel).__name__}; wrap it, as in Parcel(data=x)")
        head: list[Any] = [station, list(parcel.labels)]
        bodies: list[Part] = [b""] * len(CLASSES)
        for i, given in enumerate((parcel.channel, parcel.data, parcel.statistics)):
            if given is None:
                head += [None] * (CLASSES[i] != "statistics")
                continue
            array = np.atleast_1d(given)
            real = not np.iscomplexobj(array)
            named = None if i or real else parcel.form
            bodies[i] = self.packing.encode(array, "reals" if real else named or self._forms[i])
            axes = array.shape[1 if array.size or array.ndim == 1 else 0 :]
            head.append([-array.size if real else 2 * array.size, len(bodies[i]), *axes])
            head[-1] += [FORMS.index(named) - len(FORMS)] if named else []
        return self._packet(head, bodies)

    def relabel(self, station: int, packet: PackedParcel) -> PackedParcel:
        """The same parcel from another station."""
        return self._packet([station, *packet.head[1:]], packet.bodies)

    def open(self, packet: PackedParcel) -> Parcel:
        arrays = {
            CLASSES[i]: self.packing.decode(packet.bodies[i], shape, form, packet.station)
            for i, shape, form, _ in self._arrays(packet.head)
        }
        named = packet.head[2][-1] if packet.head[2] else 0
        form = FORMS[named] if named < 0 else None
        return Parcel(**arrays, labels=packet.head[1], form=form)

    def growth(self, heads: list[list[Any]]) -> Array:
        """[parts, 2] of the message that has these heads."""
        total = np.zeros((1 + len(CLASSES), 2))
        for head in heads:
            for i, shape, form, size in self._arrays(head):
                total[1 + i] += self.packing.growth(shape, form, CLASSES[i], size)
        return total

    def _arrays(self, head: list[Any]) -> Iterator[tuple[int, tuple[int, ...], Form, int]]:
        """Each array's class, shape, form and bytes."""
        for i, entry in enumerate(head[2:]):
            if entry is not None:
                reals, size, *axes = entry
                form = FORMS[axes.pop()] if axes and axes[-1] < 0 else self._forms[i]
                count = -reals if reals < 0 else reals // 2
                shape = (count // max(math.prod(axes), 1), *axes) if count else tuple(axes or [0])
                yield i, shape, "reals" if reals <= 0 else form, size

    def join(self, packets: list[PackedParcel]) -> Sequence[Part]:
        heads = self._msgpack.pack([packet.head for packet in packets])
        return [heads, *(b"".join(p.bodies[i] for p in packets) for i in range(len(CLASSES)))]

    def sizes(self, packets: list[PackedParcel]) -> list[int]:
        """Of the parts that `join` would give."""
        listed = len(self._msgpack.pack_array_header(len(packets))), *[0] * len(CLASSES)
        return list(map(sum, zip(listed, *(packet.sizes for packet in packets), strict=True)))

    def split(self, parts: Sequence[Part], sender: int) -> list[PackedParcel]:
        packets = []
        starts = [0] * len(CLASSES)
        try:
            for head in msgpack.unpackb(parts[0]):
                bodies: list[Part] = [b""] * len(CLASSES)
                for i, size in enumerate(head[2:]):
                    end = starts[i] + (size[1] if size else 0)
                    bodies[i], starts[i] = parts[i + 1][starts[i] : end], end
                packets.append(self._packet(head, bodies))
        except (ValueError, TypeError, LookupError, msgpack.UnpackException):
            raise PeerError(f"station {sender} sent parcels that cannot be read") from None
        return packets

    def _packet(self, head: list[Any], bodies: list[Part]) -> PackedParcel:
        return PackedParcel(head, bodies, (len(self._msgpack.pack(head)), *map(len, bodies)))


def header_class(packets: list[PackedParcel]) -> Traffic:
    """A message's header is paid as often as the most frequent of its classes."""
    if any(packet.head[3] for packet in packets):
        return "data"
    once = all(packet.head[2] is None and len(packet.head) > 4 for packet in packets)
    return "statistics" if once else "channel"
