"""The message between two neighbouring stations: the msgpack array [step, note, part, ...].

- `step` counts exchanges since the run began, and is the same at every station. An exchange is one
  hop, or a whole pass along the tree.
- `note` is nil, or the bytes with which stations agree on when to stop.
- The parts are bytes whose layout both ends know from their deployments. Empty parts at the end
  are left out.

The run and the two stations are named once, in the URL of the connection or the POST. On an
emulated backhaul a `Stamp` goes before the message. It is no part of it, and is not counted.

`encode` and `decode` run for every message on a socket, so they avoid calls and copies.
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
# Where the step, the note and the first part are among a message's fields.
STEP_FIELD, NOTE_FIELD, FIRST_PART_FIELD = range(3)
MAX_PARTS = 4
_MAX_FIELDS = FIRST_PART_FIELD + MAX_PARTS
# From this size on, a part is copied once, into its message. msgpack's own code copies it thrice.
IN_PLACE_BYTES = 1 << 15

# The first bytes of msgpack values.
_SMALL_INTEGER_LIMIT = 0x80  # a byte below this is the integer itself
_ARRAY = 0x90  # plus the count of items, up to 15
_NIL = 0xC0
_NUMBER_BYTES = {0xCC: 1, 0xCD: 2, 0xCE: 4, 0xCF: 8}  # of the unsigned integer that follows
_LENGTH_BYTES = {0xC4: 1, 0xC5: 2, 0xC6: 4}  # of the length with which a binary string begins
_TWO_PART_MESSAGE = _ARRAY + FIRST_PART_FIELD + 2

_STAMP_MARK = 0xC1  # the one byte that never starts a msgpack value
_STAMP = struct.Struct("<Bdf?")  # the mark, and the fields of `Stamp`

_NOTE_TYPES = (bytes, type(None))
_unpack = partial(msgpack.unpackb, max_array_len=_MAX_FIELDS, max_map_len=0)

Part = bytes | memoryview


class Stamp(NamedTuple):
    """What an emulated cable does to a message. The sender works it out, for the receiver."""

    arrival_s: float  # on the modelled clock
    transit_s: float  # from sending to arrival
    lost: bool  # the first attempt did not get through


def encode(step: int, note: bytes | None, parts: Sequence[Part]) -> bytes:
    """Return the bytes of a message."""
    fields = [step, note, *parts]
    while len(fields) > FIRST_PART_FIELD and not fields[-1]:
        fields.pop()
    payload_bytes = sum(map(len, parts))
    if payload_bytes >= IN_PLACE_BYTES:
        return pack_in_place(fields)
    # msgpack's default buffer is 256 KiB, even for the smallest message.
    data: bytes = msgpack.Packer(buf_size=payload_bytes + 128).pack(fields)
    return data


def stamped(data: bytes, stamp: Stamp) -> bytes:
    """Return an encoded message with a stamp before it."""
    return _STAMP.pack(_STAMP_MARK, *stamp) + data


def step_bytes(step: int) -> int:
    """Return how many bytes a step number takes in a message."""
    if step < _SMALL_INTEGER_LIMIT:
        return 1
    if step < 1 << 8:
        return 2
    if step < 1 << 16:
        return 3
    return 5


def encoded_sizes(step: int, notes: Array | int, parts: Sequence[Array]) -> Array:
    """Return the lengths [n] that `encode` would give to n messages, without building them.

    `notes` has the bytes of each message's note, which are 0 for none. `parts` has an array [n] of
    bytes for each part. Truth values serve as 0 and 1 here, which saves a NumPy call for each.
    """
    sizes: Array = np.zeros(len(parts[0]), int)
    for part in reversed(parts):
        is_sent = sizes + part > 0  # an empty part is sent only if a later one is not empty
        # A type byte and a length of 1 byte, of 2 from 256 on, and of 4 from 65,536 on.
        header = 2 + (part >= 1 << 8) + 2 * (part >= 1 << 16)
        sizes += is_sent * (header + part)
    note_header = 1 + (notes > 0)  # nil, or a type byte and a length
    array_header = 1
    sizes += array_header + step_bytes(step) + note_header + notes
    return sizes


def decode(data: bytes) -> tuple[list[Any], Stamp | None]:
    """Return a message's fields [step, note, part, ...], checked for their types, and any stamp.

    The text of a `PeerError` from here goes on from the words "station N sent".
    """
    stamp = None
    try:
        if data[0] == _TWO_PART_MESSAGE and len(data) < IN_PLACE_BYTES:
            # Most messages are like this. Checking them at once saves the loop at the end.
            fields = _unpack(data)
            step, note, first_part, second_part = fields
            if (
                type(step) is int
                and type(note) in _NOTE_TYPES
                and type(first_part) is bytes
                and type(second_part) is bytes
            ):
                return fields, None
        if data[0] == _STAMP_MARK:
            stamp = Stamp(*_STAMP.unpack_from(data)[1:])
            data = data[_STAMP.size :]
        fields = unpack_in_place(data) if len(data) >= IN_PLACE_BYTES else _unpack(data)
    except (ValueError, IndexError, struct.error, msgpack.UnpackException):
        raise PeerError("a message that is not msgpack of the agreed form") from None

    if stamp and not (0 <= stamp.arrival_s < math.inf and 0 <= stamp.transit_s < math.inf):
        raise PeerError("a message with an impossible time stamp")
    has_step_and_note = type(fields) is list and len(fields) >= FIRST_PART_FIELD
    if not has_step_and_note or type(fields[STEP_FIELD]) is not int:
        raise PeerError("a message without a step number")
    first_binary = FIRST_PART_FIELD if fields[NOTE_FIELD] is None else NOTE_FIELD
    for field in fields[first_binary:]:
        if not isinstance(field, (bytes, memoryview)):
            raise PeerError("a message whose parts are not bytes")
    return fields, stamp


def pack_in_place(fields: Sequence[int | Part | None]) -> bytes:
    """Return the bytes that msgpack gives for a message's fields, copying each part only once."""
    pieces: list[Part] = [bytes([_ARRAY + len(fields)])]
    for field in fields:
        if field is None or isinstance(field, int):
            pieces.append(msgpack.Packer(buf_size=9).pack(field))
        else:
            pieces.append(_binary_header(len(field)))
            pieces.append(field)
    return b"".join(pieces)


def unpack_in_place(data: bytes) -> list[int | memoryview | None]:
    """Return a message's fields, with its note and parts as views of `data` and not as copies.

    Anything but a short msgpack array of unsigned integers, nils and binary strings raises
    `ValueError` or `IndexError`.
    """
    count = data[0] - _ARRAY
    if not 0 <= count <= _MAX_FIELDS:
        raise ValueError("the message is not a short array")
    view = memoryview(data)
    fields: list[int | memoryview | None] = []
    position = 1
    for _ in range(count):
        type_byte = data[position]
        position += 1
        if type_byte in _LENGTH_BYTES:
            start = position + _LENGTH_BYTES[type_byte]
            position = start + int.from_bytes(view[position:start])
            fields.append(view[start:position])
        elif type_byte in _NUMBER_BYTES:
            start = position
            position += _NUMBER_BYTES[type_byte]
            fields.append(int.from_bytes(view[start:position]))
        elif type_byte == _NIL:
            fields.append(None)
        elif type_byte < _SMALL_INTEGER_LIMIT:
            fields.append(type_byte)
        else:
            raise ValueError("a field is no unsigned integer, nil or binary string")
    if position != len(data):
        raise ValueError("the array does not end with the message")
    return fields


def _binary_header(length: int) -> bytes:
    """Return what msgpack writes before a binary string of this length."""
    for type_byte, length_bytes in _LENGTH_BYTES.items():
        if length < 256**length_bytes:
            return bytes([type_byte]) + length.to_bytes(length_bytes)
    raise ValueError("a part of 4 GiB or more does not fit into a message")
