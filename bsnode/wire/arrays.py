"""The msgpack encoding of control bodies and stored records, which may hold NumPy arrays.

An array is written as the map {"dtype", "shape", "data"}, with little-endian data in C order.
A body may come from anyone, so decoding checks each length before it allocates memory.
"""

import math
from typing import Any

import msgpack
import numpy as np

from bsnode.errors import InputError
from bsnode.limits import MAX_ARRAY_AXES, MAX_NESTING

MSGPACK = "application/msgpack"  # the media type
DTYPES = {name: np.dtype(name) for name in ("<c16", "<c8", "<f8", "<f4", "<i8")}
_MAX_ITEMS = 1 << 17  # in one list or map
_AXIS_LIMIT = 1 << 31  # every axis of an array is shorter


def pack(value: Any) -> bytes:
    """Return the msgpack bytes of a value, which may hold NumPy arrays and scalars."""
    data: bytes = msgpack.packb(value, default=_encode_numpy)
    return data


def unpack(data: bytes | bytearray) -> Any:
    """Return the value that `pack` encoded, or raise `InputError`. Its arrays are read-only."""
    # msgpack allocates a list as soon as it has read the length, so lengths are capped too.
    max_items = min(len(data), _MAX_ITEMS)
    try:
        return msgpack.unpackb(
            data,
            object_hook=_decode_map,
            strict_map_key=False,
            max_array_len=max_items,
            max_map_len=max_items,
        )
    except InputError:
        raise
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise InputError(f"the body is not valid msgpack ({type(error).__name__})") from None


def check_nesting(value: Any) -> None:
    """Raise `InputError` if a decoded list or map is nested more than `MAX_NESTING` levels deep."""
    level = [value]
    for _ in range(MAX_NESTING):
        next_level = []
        for container in level:
            items = container.values() if isinstance(container, dict) else container
            for item in items:
                if isinstance(item, dict | list):
                    next_level.append(item)
        if not next_level:
            return
        level = next_level
    raise InputError(f"the body is nested more than {MAX_NESTING} levels deep")


def _encode_numpy(value: Any) -> Any:
    """Return a NumPy scalar or array in types that msgpack knows."""
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray):
        raise TypeError(f"cannot encode {type(value).__name__}")
    value = value.astype(value.dtype.newbyteorder("<"), copy=False)
    return {"dtype": value.dtype.str, "shape": value.shape, "data": value.tobytes()}


def _decode_map(fields: dict[Any, Any]) -> Any:
    """Return the array that a decoded map stands for, or the map itself if it has no dtype."""
    if "dtype" not in fields:
        return fields
    dtype = DTYPES.get(str(fields["dtype"]))
    if dtype is None:
        raise InputError(f"an array's dtype must be one of {', '.join(DTYPES)}")

    shape = fields.get("shape")
    data = fields.get("data")
    if not (
        isinstance(shape, list)
        and len(shape) <= MAX_ARRAY_AXES
        and all(type(length) is int and 0 <= length < _AXIS_LIMIT for length in shape)
        and isinstance(data, bytes)
        and math.prod(shape) * dtype.itemsize == len(data)
    ):
        raise InputError("an array's shape does not match its data")
    return np.frombuffer(data, dtype).reshape(shape)
