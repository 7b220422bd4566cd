"""The codec `floor`: whitened CSI in whole steps, each row with only the bits that it needs.

Every real is rounded to a multiple of one step, which is chosen relative to the noise floor. So a
strong link takes many bits, a weak one few, and one that rounds to zero almost none.

The bytes start with each row's bit width, in 5 bits. Then come each row's reals, as numbers of
steps in two's complement of that width. All is written least significant bit first. A row that
rounds to zero has the bit width 0, and nothing more.

The rows of an upper triangular factor begin after the diagonal. The diagonal is real, and larger
than the rest, so it follows as a row of its own.
"""

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError

WIDTH_BITS = 5  # in which a row's bit width is written


def encode(rows: Array, step: float, sent: Array | None = None) -> bytes:
    """Return the bytes of float64 rows [R, length].

    With a mask `sent` [R, length], only those reals are written, and the others must be 0.
    """
    steps = np.rint(rows / step)
    # In two's complement, n and -n - 1 need the same bits: those of the larger, and a sign.
    magnitudes = np.maximum(steps, -steps - 1).max(1, initial=0)
    magnitude_bits = np.frexp(magnitudes)[1]
    bit_widths = np.where(steps.any(1), magnitude_bits + 1, 0)
    if bit_widths.max(initial=0) >= 1 << WIDTH_BITS:
        raise InputError("this channel is too strong for the codec floor; raise --floor-step")

    head = _to_bits(bit_widths[:, None], word_bytes=1)[:, 0, :WIDTH_BITS]
    all_bits = _to_bits(steps, _word_bytes(bit_widths))
    body = all_bits[_sent_bits(bit_widths, rows.shape[1], sent)]
    return np.packbits(np.concatenate([head.ravel(), body]), bitorder="little").tobytes()


def decode(
    body: bytes | memoryview, count: int, length: int, step: float, sent: Array | None = None
) -> Array:
    """Return the rows [count, length] that `encode` wrote with the same `step` and `sent`.

    Raise `ValueError` if the body does not hold exactly that many rows.
    """
    bits = np.unpackbits(np.frombuffer(body, np.uint8), bitorder="little")
    head_end = count * WIDTH_BITS
    bit_widths = bits[:head_end].reshape(count, WIDTH_BITS) @ (1 << np.arange(WIDTH_BITS))
    reals_per_row = length if sent is None else sent.sum(1)
    body_end = head_end + int((bit_widths * reals_per_row).sum())
    if (body_end + 7) // 8 != len(body):
        raise ValueError("the widths do not add up to the body's length")

    word_bytes = _word_bytes(bit_widths)
    all_bits = np.zeros((count, length, 8 * word_bytes), np.uint8)
    all_bits[_sent_bits(bit_widths, length, sent)] = bits[head_end:body_end]
    words = np.packbits(all_bits, bitorder="little").view(f"<u{word_bytes}")
    unsigned = words.reshape(count, length).astype(np.int64)
    sign_bit = (1 << bit_widths[:, None]) >> 1
    steps = (unsigned ^ sign_bit) - sign_bit  # extends the sign
    rows: Array = steps * step
    return rows


def encode_factor(factor: Array, step: float) -> bytes:
    """Return the bytes of upper triangular factors [..., rows, columns], with rows <= columns."""
    sent = _sent_reals_of_factor(factor.shape)
    diagonal_length = factor.shape[-2]
    rows: Array = np.zeros(sent.shape)
    rows[..., :-1, :] = np.ascontiguousarray(np.triu(factor, 1), complex).view(float)
    rows[..., -1, :diagonal_length] = factor.diagonal(0, -2, -1).real
    length = rows.shape[-1]
    return encode(rows.reshape(-1, length), step, sent.reshape(-1, length))


def decode_factor(body: bytes | memoryview, shape: tuple[int, ...], step: float) -> Array:
    """Return the factors of this shape that `encode_factor` wrote."""
    sent = _sent_reals_of_factor(shape)
    length = sent.shape[-1]
    sent_by_row = sent.reshape(-1, length)
    rows = decode(body, len(sent_by_row), length, step, sent_by_row).reshape(sent.shape)
    factor = np.ascontiguousarray(rows[..., :-1, :]).view(complex)
    diagonal = np.arange(shape[-2])
    factor[..., diagonal, diagonal] = rows[..., -1, diagonal]
    return factor


def _sent_reals_of_factor(shape: tuple[int, ...]) -> Array:
    """Return the mask [..., rows + 1, 2 * columns] of sent reals. The last row is the diagonal."""
    *batch, rows, columns = shape
    above_diagonal = np.triu(np.ones((rows, columns), bool), 1).repeat(2, 1)
    diagonal = np.arange(2 * columns) < rows
    sent = np.vstack([above_diagonal, diagonal])
    return np.broadcast_to(sent, (*batch, *sent.shape))


def _word_bytes(bit_widths: Array) -> int:
    """Return the size of the shortest integer that holds every row's numbers. Longer is slower."""
    widest = bit_widths.max(initial=0)
    return next(size for size in (1, 2, 4) if 8 * size >= widest)


def _to_bits(numbers: Array, word_bytes: int) -> Array:
    """Return the bits [R, length, 8 * word_bytes] of whole numbers [R, length]."""
    words = np.ascontiguousarray(numbers, f"<i{word_bytes}")
    bits = np.unpackbits(words.view(np.uint8), bitorder="little")
    return bits.reshape(*numbers.shape, 8 * word_bytes)


def _sent_bits(bit_widths: Array, length: int, sent: Array | None) -> Array:
    """Return the mask [R, length, 8 * word_bytes] of the bits that are written."""
    word_bits = 8 * _word_bytes(bit_widths)
    within_width = np.arange(word_bits) < bit_widths[:, None, None]
    mask: Array = np.broadcast_to(within_width, (len(bit_widths), length, word_bits))
    if sent is not None:
        mask = mask & sent[..., None]
    return mask
