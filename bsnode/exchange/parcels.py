"""The format in which parcels travel along the spanning tree.

A `Parcel` is what one station hands on: an array for each class of traffic, and a few labels. A
message may carry the parcels of many stations, and those on the way pass them on undecoded.

A message has four parts. The first is a msgpack list with the *head* of each parcel. The others are
for the classes channel, data and statistics, and each has all parcels' bytes of its class in turn.

A head is [station, labels, channel, data], with statistics after these only if there are any. The
entry of a class is nil, or [reals, bytes, axis, ..., form]:

- `reals` counts the array's real numbers. It is negated for an array that is real, not complex.
- `bytes` is the length of the coded array.
- The axes are all but the first, which follows from the count. An empty array of several axes gives
  them all.
- `form` is there only if the parcel names the form of its channel. It is a negative index into
  `FORMS`, and so cannot be taken for an axis.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgpack
import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.requests import Form, Parcel, Traffic
from bsnode.algorithms.shapes import as_numbers, wrong_shape
from bsnode.errors import PeerError, RzfError
from bsnode.wire.array_coder import ArrayCoder
from bsnode.wire.messages import Part

PARCEL_CLASSES: tuple[Traffic, ...] = ("channel", "data", "statistics")
PART_COUNT = 1 + len(PARCEL_CLASSES)  # of a message
FORMS: tuple[Form, ...] = ("csi", "values", "factor")

Head = list[Any]
_STATION, _LABELS, _CHANNEL, _DATA, _STATISTICS = range(5)  # the fields of a head
_ENTRIES = slice(_CHANNEL, None)  # those for the classes
_ENTRY_BYTES = 1  # where an entry has its bytes


class PackedParcel(NamedTuple):
    """A parcel whose arrays are coded."""

    head: Head
    bodies: list[Part]  # the bytes of each of `PARCEL_CLASSES`
    sizes: tuple[int, ...]  # in bytes: of the head, and of each body

    @property
    def station(self) -> int:
        """The number of the station that the parcel is from or, in a scatter, for."""
        return int(self.head[_STATION])


class ParcelPacker:
    """Packs and unpacks the parcels that travel in one direction."""

    def __init__(self, coder: ArrayCoder, inward: bool) -> None:
        """`inward` is towards the root. That way a `channel` is CSI, unless it names its form."""
        self._coder = coder
        channel_form: Form = "csi" if inward else "values"
        self._default_forms: tuple[Form, ...] = (channel_form, "values", "values")
        self._msgpack = msgpack.Packer(default=lambda number: number.item())  # for NumPy scalars

    # One parcel.

    def pack(self, station: int, parcel: Parcel) -> PackedParcel:
        """Code a parcel's arrays, and put a station's number on it."""
        if not isinstance(parcel, Parcel):
            raise RzfError(
                f"the algorithm passed on a {type(parcel).__name__} in place of a Parcel; "
                "wrap it, as in Parcel(data=x)"
            )
        try:
            head: Head = [station, list(parcel.labels)]
        except TypeError:
            raise _wrong_labels(parcel.labels) from None
        bodies: list[Part] = [b""] * len(PARCEL_CLASSES)
        for index, content in enumerate((parcel.channel, parcel.data, parcel.statistics)):
            traffic = PARCEL_CLASSES[index]
            if content is None:
                if traffic != "statistics":
                    head.append(None)
                continue
            named_form = parcel.form if traffic == "channel" else None
            try:
                entry, bodies[index] = self._pack_array(
                    content, named_form, self._default_forms[index]
                )
            except (TypeError, ValueError):
                _check_content(traffic, content, named_form)
                raise
            head.append(entry)
        try:
            return self._with_sizes(head, bodies)
        except (AttributeError, ValueError):
            raise _wrong_labels(parcel.labels) from None

    def unpack(self, packed: PackedParcel) -> Parcel:
        """Return the parcel with its arrays decoded."""
        head = packed.head
        arrays = {}
        for index, entry in enumerate(head[_ENTRIES]):
            if entry is not None:
                shape, form = _shape_and_form(entry, self._default_forms[index])
                array = self._coder.decode(packed.bodies[index], shape, form, packed.station)
                arrays[PARCEL_CLASSES[index]] = array

        named_form = None
        channel_entry = head[_CHANNEL]
        if channel_entry and channel_entry[-1] < 0:
            named_form = FORMS[channel_entry[-1]]
        return Parcel(**arrays, labels=head[_LABELS], form=named_form)

    def relabel(self, station: int, packed: PackedParcel) -> PackedParcel:
        """Return the same parcel with another station's number on it. It shares the bytes."""
        return self._with_sizes([station, *packed.head[_LABELS:]], packed.bodies)

    # The parcels of one message.

    def join(self, parcels: list[PackedParcel]) -> Sequence[Part]:
        """Return the parts of the message that carries these parcels."""
        parts = [self._msgpack.pack([packed.head for packed in parcels])]
        for index in range(len(PARCEL_CLASSES)):
            parts.append(b"".join([packed.bodies[index] for packed in parcels]))
        return parts

    def part_sizes(self, parcels: list[PackedParcel]) -> list[int]:
        """Return the bytes of the parts that `join` would give, without building them."""
        list_header_bytes = len(self._msgpack.pack_array_header(len(parcels)))
        overhead = [list_header_bytes] + [0] * len(PARCEL_CLASSES)
        parcel_sizes = [packed.sizes for packed in parcels]
        return list(map(sum, zip(overhead, *parcel_sizes, strict=True)))

    def split(self, parts: Sequence[Part], sender: int) -> list[PackedParcel]:
        """Return the parcels of a message from station `sender`. This undoes `join`."""
        heads_part, *class_parts = parts
        parcels = []
        read_bytes = [0] * len(PARCEL_CLASSES)
        try:
            for head in msgpack.unpackb(heads_part):
                bodies: list[Part] = [b""] * len(PARCEL_CLASSES)
                for index, entry in enumerate(head[_ENTRIES]):
                    start = read_bytes[index]
                    if entry:
                        read_bytes[index] += entry[_ENTRY_BYTES]
                        bodies[index] = class_parts[index][start : read_bytes[index]]
                parcels.append(self._with_sizes(head, bodies))
        except (ValueError, TypeError, LookupError, msgpack.UnpackException):
            raise PeerError(
                f"station {sender} sent parcels that cannot be read; "
                "do all daemons run the same version?"
            ) from None
        return parcels

    def growth(self, heads: list[Head]) -> Array:
        """Return the `Growth` of each part, as [parts, 2], of the message with these heads."""
        growth = np.zeros((PART_COUNT, 2))
        for head in heads:
            for index, entry in enumerate(head[_ENTRIES]):
                if entry is not None:
                    shape, form = _shape_and_form(entry, self._default_forms[index])
                    traffic = PARCEL_CLASSES[index]
                    size_bytes = entry[_ENTRY_BYTES]
                    growth[1 + index] += self._coder.growth(shape, form, traffic, size_bytes)
        return growth

    def _pack_array(
        self, content: Array, named_form: Form | None, default_form: Form
    ) -> tuple[list[int], bytes]:
        """Return an array's entry for the head, and its bytes."""
        array = np.atleast_1d(content)
        needs_all_axes = array.size == 0 and array.ndim > 1
        axes = array.shape if needs_all_axes else array.shape[1:]
        if not np.iscomplexobj(array):
            body = self._coder.encode(array, "reals")
            return [-array.size, len(body), *axes], body

        body = self._coder.encode(array, named_form or default_form)
        entry = [2 * array.size, len(body), *axes]
        if named_form:
            entry.append(FORMS.index(named_form) - len(FORMS))
        return entry, body

    def _with_sizes(self, head: Head, bodies: list[Part]) -> PackedParcel:
        return PackedParcel(head, bodies, (len(self._msgpack.pack(head)), *map(len, bodies)))


def header_class(parcels: list[PackedParcel]) -> Traffic:
    """Return the class of traffic to which the header of a message with these parcels counts.

    A header is paid as often as the most frequent of the message's classes.
    """
    if any(packed.head[_DATA] for packed in parcels):
        return "data"
    for packed in parcels:
        has_statistics = len(packed.head) > _STATISTICS
        if packed.head[_CHANNEL] is not None or not has_statistics:
            return "channel"
    return "statistics"


def _check_content(traffic: Traffic, content: Any, named_form: Form | None) -> None:
    """Raise `InputError` if the scheme is at fault for an array that could not be coded."""
    name = f"a parcel's {traffic}"
    array = as_numbers(name, content)
    if named_form == "factor" and array.ndim < 2:
        raise wrong_shape(name, array.shape, "[..., rows, columns], for the form 'factor'")


def _wrong_labels(labels: Any) -> RzfError:
    shape = as_numbers("a parcel's labels", labels).shape
    return wrong_shape("a parcel's labels", shape, "[n], which is a list of plain numbers")


def _shape_and_form(entry: list[int], default_form: Form) -> tuple[tuple[int, ...], Form]:
    """Return the shape of the array that an entry of a head describes, and its form."""
    reals, _, *axes = entry
    form = default_form
    if axes and axes[-1] < 0:
        form = FORMS[axes.pop()]
    if reals > 0:
        count = reals // 2
    else:
        count = -reals
        form = "reals"

    if not count:
        return tuple(axes) or (0,), form
    first_axis = count // max(math.prod(axes), 1)
    return (first_axis, *axes), form
