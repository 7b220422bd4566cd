"""A neighbour message: the msgpack array [step, note, part, ...].

`step` counts hops since the run began and is the same at every station. `note` is nil, or the bytes
with which stations agree on when to stop. Parts are bytes whose layout both ends know from their
assignments; empty ones at the end are left out. The run and the two stations are named once, in the
URL of the connection or the POST.

On an emulated backhaul a stamp goes first. It is no part of the message.
"""

import math
import struct
from typing import Any, NamedTuple

import msgpack

from bsnode.errors import PeerError

WIRE_VERSION = 1
MAX_PARTS = 4
_STAMP = struct.Struct("<Bdf?")
_STAMP_MARK = 0xC1  # the one byte that never starts a msgpack value


class Stamp(NamedTuple):
    arrival: float  # on the modelled clock, in seconds
    transit: float  # from sending to arrival
    lost: bool  # the first attempt did not get through


def encode(step: int, note: bytes | None, parts: list[bytes]) -> bytes:
    fields = [step, note, *parts]
    while len(fields) > 2 and not fields[-1]:
        fields.pop()
    # Sized at once: the default is 256 KiB for the smallest message, and regrown for a large one.
    data: bytes = msgpack.Packer(buf_size=sum(map(len, parts)) + 128).pack(fields)
    return data


def stamped(data: bytes, stamp: Stamp) -> bytes:
    return _STAMP.pack(_STAMP_MARK, *stamp) + data


def decode(data: bytes) -> tuple[list[Any], Stamp | None]:
    """The fields [step, note, part, ...], checked for their types."""
    stamp = None
    try:
        if data[0] == _STAMP_MARK:
            stamp = Stamp(*_STAMP.unpack_from(data)[1:])
            data = data[_STAMP.size :]
        fields = msgpack.unpackb(data, max_array_len=2 + MAX_PARTS, max_map_len=0)
    except (ValueError, IndexError, struct.error, msgpack.UnpackException):
        raise PeerError("a message that is not msgpack of the agreed form") from None
    if stamp and not (0 <= stamp.arrival < math.inf and 0 <= stamp.transit < math.inf):
        raise PeerError("a message with an impossible time stamp")
    if type(fields) is not list or len(fields) < 2 or type(fields[0]) is not int:
        raise PeerError("a message without a step number")
    for field in fields[2 if fields[1] is None else 1 :]:
        if type(field) is not bytes:
            raise PeerError("a message whose parts are not bytes")
    return fields, stamp
