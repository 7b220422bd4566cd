"""A neighbour message: the msgpack array [step, note, part, ...].

`step` counts hops since the run began and is the same at every station. `note` is nil, or the bytes
with which stations agree on when to stop. Parts are bytes whose layout both ends know from their
assignments; empty ones at the end are left out. The run and the two stations are named once, in the
URL of the connection or the POST.

On an emulated backhaul a stamp goes first. It is no part of the message.
"""

import math
import struct
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import msgpack
import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import PeerError

WIRE_VERSION = 1  # of neighbour messages
MAX_PARTS = 4
_STAMP = struct.Struct("<Bdf?")
_STAMP_MARK = 0xC1  # the one byte that never starts a msgpack value
# From this size on, a part is copied once, into its message. msgpack's own code copies it thrice.
IN_PLACE_BYTES = 1 << 15
_ARRAY, _NIL = 0x90, 0xC0
_NUMBER_BYTES = {0xCC: 1, 0xCD: 2, 0xCE: 4, 0xCF: 8}  # msgpack's unsigned integers
_LENGTH_BYTES = {0xC4: 1, 0xC5: 2, 0xC6: 4}  # and its binary strings

_NOTES = bytes, type(None)
_unpack = partial(msgpack.unpackb, max_array_len=2 + MAX_PARTS, max_map_len=0)

Part = bytes | memoryview


class Stamp(NamedTuple):
    arrival_s: float  # on the modelled clock, in seconds
    transit_s: float  # from sending to arrival
    lost: bool  # the first attempt did not get through


def encode(step: int, note: bytes | None, parts: Sequence[Part]) -> bytes:
    fields = [step, note, *parts]
    while len(fields) > 2 and not fields[-1]:
        fields.pop()
    size = sum(map(len, parts))
    if size >= IN_PLACE_BYTES:
        return pack_in_place(fields)
    # Sized at once: the default is 256 KiB, even for the smallest message.
    data: bytes = msgpack.Packer(buf_size=size + 128).pack(fields)
    return data


def step_bytes(step: int) -> int:
    return 1 if step < 128 else 2 if step < 1 << 8 else 3 if step < 1 << 16 else 5


def encoded_sizes(step: int, notes: Array | int, parts: Sequence[Array]) -> Array:
    """The lengths that `encode` would give, for many messages with notes and parts this long."""
    total: Array = np.zeros(len(parts[0]), int)
    for part in reversed(parts):
        total += (total + part > 0) * (part + 2 + (part >= 1 << 8) + 2 * (part >= 1 << 16))
    total += 2 + step_bytes(step) + notes + (notes > 0)
    return total


def stamped(data: bytes, stamp: Stamp) -> bytes:
    return _STAMP.pack(_STAMP_MARK, *stamp) + data


def decode(data: bytes) -> tuple[list[Any], Stamp | None]:
    """The fields [step, note, part, ...], checked for their types."""
    stamp = None
    try:
        if data[0] == _ARRAY + 4 and len(data) < IN_PLACE_BYTES:  # the usual one, checked at once
            fields = step, note, one, other = _unpack(data)
            if type(step) is int and type(one) is type(other) is bytes and type(note) in _NOTES:
                return fields, None
        if data[0] == _STAMP_MARK:
            stamp = Stamp(*_STAMP.unpack_from(data)[1:])
            data = data[_STAMP.size :]
        fields = (unpack_in_place if len(data) >= IN_PLACE_BYTES else _unpack)(data)
    except (ValueError, IndexError, struct.error, msgpack.UnpackException):
        raise PeerError("a message that is not msgpack of the agreed form") from None
    if stamp and not (0 <= stamp.arrival_s < math.inf and 0 <= stamp.transit_s < math.inf):
        raise PeerError("a message with an impossible time stamp")
    if type(fields) is not list or len(fields) < 2 or type(fields[0]) is not int:
        raise PeerError("a message without a step number")
    for field in fields[2 if fields[1] is None else 1 :]:
        if not isinstance(field, (bytes, memoryview)):
            raise PeerError("a message whose parts are not bytes")
    return fields, stamp


def pack_in_place(fields: Sequence[int | Part | None]) -> bytes:
    """The bytes that msgpack gives for a short array."""
    pieces: list[Part] = [bytes([_ARRAY + len(fields)])]
    for field in fields:
        if field is None or isinstance(field, int):
            pieces.append(msgpack.Packer(buf_size=9).pack(field))
        else:
            kind = next(k for k, size in _LENGTH_BYTES.items() if len(field) < 256**size)
            pieces += bytes([kind]), len(field).to_bytes(_LENGTH_BYTES[kind]), field
    return b"".join(pieces)


def unpack_in_place(data: bytes) -> list[int | memoryview | None]:
    """A short msgpack array of unsigned integers, nils and binary strings."""
    view, count = memoryview(data), data[0] - _ARRAY
    if not 0 <= count <= 2 + MAX_PARTS:
        raise ValueError("not a short array")
    fields: list[int | memoryview | None] = []
    end = 1
    for _ in range(count):
        kind, start = data[end], end + 1
        end = start + _NUMBER_BYTES.get(kind, 0) + _LENGTH_BYTES.get(kind, 0)
        number = int.from_bytes(view[start:end])
        if kind in _LENGTH_BYTES:
            fields.append(view[end : end + number])
            end += number
        elif kind in _NUMBER_BYTES:
            fields.append(number)
        elif kind < 0x80 or kind == _NIL:
            fields.append(None if kind == _NIL else kind)
        else:
            raise ValueError("a field of another type")
    if end != len(data):
        raise ValueError("the array does not end with the message")
    return fields
