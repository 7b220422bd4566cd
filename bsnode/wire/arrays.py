"""Control bodies in msgpack. An array is the map {"dtype", "shape", "data"}, in C order."""

import math
from typing import Any

import msgpack
import numpy as np

from bsnode.errors import InputError
from bsnode.limits import MAX_ARRAY_AXES, MAX_NESTING

MSGPACK = "application/msgpack"
DTYPES = {name: np.dtype(name) for name in ("<c16", "<c8", "<f8", "<f4", "<i8")}
_MOST_ITEMS = 1 << 17


def pack(value: Any) -> bytes:
    data: bytes = msgpack.packb(value, default=_from_array)
    return data


def unpack(data: bytes | bytearray) -> Any:
    try:
        # msgpack allocates a list as soon as it has read the length, so lengths are capped too.
        return msgpack.unpackb(
            data,
            object_hook=_to_array,
            strict_map_key=False,
            max_array_len=min(len(data), _MOST_ITEMS),
            max_map_len=min(len(data), _MOST_ITEMS),
        )
    except InputError:
        raise
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise InputError(f"the body is not valid msgpack ({type(error).__name__})") from None


def check_nesting(value: Any) -> None:
    level = [value]
    for _ in range(MAX_NESTING):
        level = [
            item
            for parent in level
            for item in (parent.values() if isinstance(parent, dict) else parent)
            if isinstance(item, dict | list)
        ]
        if not level:
            return
    raise InputError(f"the body is nested more than {MAX_NESTING} levels deep")


def _from_array(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray):
        raise TypeError(f"cannot encode {type(value).__name__}")
    value = value.astype(value.dtype.newbyteorder("<"), copy=False)
    return {"dtype": value.dtype.str, "shape": value.shape, "data": value.tobytes()}


def _to_array(fields: dict[Any, Any]) -> Any:
    if "dtype" not in fields:
        return fields
    dtype, shape, data = DTYPES.get(str(fields["dtype"])), fields.get("shape"), fields.get("data")
    if dtype is None:
        raise InputError(f"an array's dtype must be one of {', '.join(DTYPES)}")
    if not (
        isinstance(shape, list)
        and len(shape) <= MAX_ARRAY_AXES
        and all(type(length) is int and 0 <= length < 1 << 31 for length in shape)
        and isinstance(data, bytes)
        and math.prod(shape) * dtype.itemsize == len(data)
    ):
        raise InputError("an array's shape does not match its data")
    return np.frombuffer(data, dtype).reshape(shape)
