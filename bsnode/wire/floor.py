"""The codec `floor`: whitened CSI in whole steps, each row with only the bits that it needs.

First comes each row's width in 5 bits, then its reals in two's complement of that width, all least
significant bit first. A row that rounds to zero has the width 0, and nothing more.

A triangular factor's rows begin after the diagonal. That is real, and larger than the rest, so it
follows as a row of its own.
"""

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError

WIDTH_BITS = 5


def encode(rows: Array, step: float, sent: Array | None = None) -> bytes:
    """From [R, width] float64, which are 0 where they are not `sent`."""
    steps = np.rint(rows / step)
    reach = np.maximum(steps, -steps - 1).max(1, initial=0)
    widths = (np.frexp(reach)[1] + 1) * steps.any(1)
    if widths.max(initial=0) >= 1 << WIDTH_BITS:
        raise InputError("this channel is too strong for the codec floor; raise --floor-step")
    head = _bits(widths[:, None], word_bytes=1)[:, 0, :WIDTH_BITS]
    body = _bits(steps, _word_bytes(widths))[_used(widths, rows.shape[1], sent)]
    return np.packbits(np.concatenate([head.ravel(), body]), bitorder="little").tobytes()


def decode(
    body: bytes | memoryview, count: int, width: int, step: float, sent: Array | None = None
) -> Array:
    """A `ValueError` says that the body does not hold that many rows."""
    bits = np.unpackbits(np.frombuffer(body, np.uint8), bitorder="little")
    start = count * WIDTH_BITS
    widths = bits[:start].reshape(count, WIDTH_BITS) @ (1 << np.arange(WIDTH_BITS))
    end = start + int((widths * (width if sent is None else sent.sum(1))).sum())
    if (end + 7) // 8 != len(body):
        raise ValueError("the widths do not add up to the body's length")
    word_bytes = _word_bytes(widths)
    words = np.zeros((count, width, 8 * word_bytes), np.uint8)
    words[_used(widths, width, sent)] = bits[start:end]
    packed = np.packbits(words, bitorder="little")
    plain = packed.view(f"<u{word_bytes}").reshape(count, width).astype(np.int64)
    sign = (1 << widths[:, None]) >> 1
    rows: Array = ((plain ^ sign) - sign) * step
    return rows


def encode_factor(factor: Array, step: float) -> bytes:
    """From [..., rows, columns], with no more rows than columns."""
    count, sent = factor.shape[-2], _sent(factor.shape)
    rows: Array = np.zeros(sent.shape)
    rows[..., :-1, :] = np.ascontiguousarray(np.triu(factor, 1), complex).view(float)
    rows[..., -1, :count] = factor.diagonal(0, -2, -1).real
    return encode(rows.reshape(-1, rows.shape[-1]), step, sent.reshape(-1, rows.shape[-1]))


def decode_factor(body: bytes | memoryview, shape: tuple[int, ...], step: float) -> Array:
    diagonal, sent = np.arange(shape[-2]), _sent(shape)
    flat = sent.reshape(-1, sent.shape[-1])
    rows = decode(body, len(flat), flat.shape[1], step, flat).reshape(sent.shape)
    factor = np.ascontiguousarray(rows[..., :-1, :]).view(complex)
    factor[..., diagonal, diagonal] = rows[..., -1, diagonal]
    return factor


def _sent(shape: tuple[int, ...]) -> Array:
    batch, rows, columns = shape[:-2], shape[-2], shape[-1]
    above = np.triu(np.ones((rows, columns), bool), 1).repeat(2, 1)
    sent = np.vstack([above, np.arange(2 * columns) < rows])
    return np.broadcast_to(sent, (*batch, *sent.shape))


def _word_bytes(widths: Array) -> int:
    """Return the size of the shortest integer that holds every row's numbers. Longer is slower."""
    widest = widths.max(initial=0)
    return next(size for size in (1, 2, 4) if 8 * size >= widest)


def _bits(numbers: Array, word_bytes: int) -> Array:
    """Return the bits [R, width, 8 x word_bytes] of whole numbers [R, width]."""
    words = np.ascontiguousarray(numbers, f"<i{word_bytes}")
    bits = np.unpackbits(words.view(np.uint8), bitorder="little")
    return bits.reshape(*numbers.shape, 8 * word_bytes)


def _used(widths: Array, width: int, sent: Array | None) -> Array:
    """Return which of those bits are sent."""
    places = np.arange(8 * _word_bytes(widths))
    used = np.broadcast_to(widths[:, None, None] > places, (len(widths), width, len(places)))
    return used if sent is None else used & sent[..., None]
