"""A radio's request and its answer, as bodies in JSON or in msgpack.

In msgpack an array is the map {"dtype", "shape", "data"}. In JSON it is nested lists, or for
complex numbers {"real": lists, "imag": lists}. A JSON null among the numbers stands for NaN.
"""

import json
from typing import Any, NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from bsnode.options import suggestion
from bsnode.wire import arrays
from bsnode.wire.block_headers import MAX_BLOCK

FIELDS = ("block", "h", "s")

Answer = dict[str, Any]  # docs/radio-port.md lists its fields


class RadioRequest(NamedTuple):
    """What a radio gives for one block. The shapes are not checked yet."""

    block: int
    h: Array  # [batch, heard streams, antennas]
    s: Array | None  # [batch, heard streams, symbols]


def read_fields(body: bytes, is_json: bool) -> dict[Any, Any]:
    """Return the map that a body holds, or raise `InputError`."""
    try:
        fields = json.loads(body) if is_json else arrays.unpack(body)
    except InputError:
        raise
    except (ValueError, RecursionError):
        raise InputError(
            f"the body is not JSON; send msgpack as {arrays.MSGPACK}, or in a binary message"
        ) from None
    if not isinstance(fields, dict):
        raise InputError("the body must be a map with the CSI under the key h")
    return fields


def read_request(fields: dict[Any, Any], block: int | None = None) -> RadioRequest:
    """Return the request in a body's map, or raise `InputError`. A URL may have named the block."""
    for name in fields:
        if name not in FIELDS:
            raise InputError(f"unknown key {name!r}{suggestion(str(name), list(FIELDS))}")
    number = fields.get("block", block)
    if type(number) is not int or not 0 <= number <= MAX_BLOCK:
        raise InputError(f"block must be a whole number from 0 to {MAX_BLOCK}")
    if block is not None and number != block:
        raise InputError(f"the URL names block {block}, and the body {number}; give only one")
    if fields.get("h") is None:
        raise InputError("the body has no h; give the CSI as [batch, heard streams, antennas]")

    s = None
    if fields.get("s") is not None:
        s = _complex_array("s", fields["s"])
    return RadioRequest(number, _complex_array("h", fields["h"]), s)


def write_answer(answer: Answer, is_json: bool) -> bytes:
    """Return the body of an answer."""
    if is_json:
        return json.dumps(answer, default=_array_as_json, separators=(",", ":")).encode()
    return arrays.pack(answer)


def _complex_array(name: str, value: Any) -> Array:
    if isinstance(value, np.ndarray):
        return value.astype(complex)
    if not isinstance(value, dict):
        return _real_array(name, value).astype(complex)
    if not {"real", "imag"} <= value.keys():
        raise InputError(f'give {name} as {{"real": [...], "imag": [...]}}')

    real = _real_array(name, value["real"])
    imag = _real_array(name, value["imag"])
    if real.shape != imag.shape:
        raise InputError(f"the real and the imaginary part of {name} differ in shape")
    array = real.astype(complex)
    array.imag = imag  # a product with 1j would turn an infinity into a NaN
    return array


def _real_array(name: str, value: Any) -> Array:
    try:
        array = np.asarray(value)
        if array.dtype.kind in "fiuO":  # objects may be numbers and nulls
            return array.astype(float)
    except (ValueError, TypeError, OverflowError):
        pass
    raise InputError(f"{name} must be an array of real numbers, with rows of equal length")


def _array_as_json(array: Array) -> dict[str, Any]:
    return {"shape": array.shape, "real": array.real.tolist(), "imag": array.imag.tolist()}
