"""The codec `floor`: whitened CSI in whole steps, each row with only the bits that it needs.

First comes each row's width in 5 bits, then its reals in two's complement of that width, all least
significant bit first. A row that rounds to zero has the width 0, and nothing more.
"""

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError

WIDTH_BITS = 5
_WORD = np.arange(32)


def encode(rows: Array, step: float) -> bytes:
    """From [R, width] float64."""
    steps = np.rint(rows / step)
    reach = np.maximum(steps, -steps - 1).max(1, initial=0)
    widths = (np.frexp(reach)[1] + 1) * steps.any(1)
    if widths.max(initial=0) >= 1 << WIDTH_BITS:
        raise InputError("this channel is too strong for the codec floor; raise --floor-step")
    head = _bits(widths[:, None])[:, 0, :WIDTH_BITS]
    body = _bits(steps)[_used(widths, rows.shape[1])]
    return np.packbits(np.concatenate([head.ravel(), body]), bitorder="little").tobytes()


def decode(body: bytes | memoryview, count: int, width: int, step: float) -> Array:
    """A `ValueError` says that the body does not hold that many rows."""
    bits = np.unpackbits(np.frombuffer(body, np.uint8), bitorder="little")
    start = count * WIDTH_BITS
    widths = bits[:start].reshape(count, WIDTH_BITS) @ (1 << _WORD[:WIDTH_BITS])
    end = start + int(widths.sum()) * width
    if (end + 7) // 8 != len(body):
        raise ValueError("the widths do not add up to the body's length")
    words = np.zeros((count, width, len(_WORD)), np.uint8)
    words[_used(widths, width)] = bits[start:end]
    plain = np.packbits(words, 2, bitorder="little").view("<u4")[..., 0].astype(np.int64)
    sign = (1 << widths[:, None]) >> 1
    rows: Array = ((plain ^ sign) - sign) * step
    return rows


def _bits(numbers: Array) -> Array:
    words = np.ascontiguousarray(numbers, "<i4")[..., None].view(np.uint8)
    return np.unpackbits(words, 2, bitorder="little")


def _used(widths: Array, width: int) -> Array:
    return np.broadcast_to(widths[:, None, None] > _WORD, (len(widths), width, len(_WORD)))
