"""Number codecs: rows of reals to rows of bytes, and back.

Each row is coded on its own, so a term is rounded the same way on every link. AMP and ADMM need
that: stations keep copies of per-user state, and copies fed with different sums drift apart.
Of a row with `length` numbers, the first `size(length)` bytes travel; the rest arrive as zeros.
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from bsnode.algorithms.linalg import Array, adjoint
from bsnode.wire.rows import MatrixRows, ValueRows

BLOCK = 24  # reals that share an exponent: the 12 samples of a resource block
FACTOR_BITS = 10


class Codec(ABC):
    """For rows of up to `width` numbers."""

    exact = False
    differential = False  # codes the difference from what the receiver holds

    def __init__(self, width: int) -> None:
        self.width = width

    @abstractmethod
    def size(self, lengths: Array) -> Array:
        """The bytes of rows with these counts of numbers."""

    @abstractmethod
    def encode(self, rows: Array) -> Array:
        """[R, width] float64 to [R, size(width)] uint8."""

    @abstractmethod
    def decode(self, packed: Array, lengths: Array) -> Array:
        """The reverse, with zeros past each row's length."""

    def _trim(self, rows: Array, lengths: Array) -> Array:
        rows[np.arange(self.width) >= lengths[:, None]] = 0
        return rows


class Floats(Codec):
    """IEEE floats, little-endian."""

    def __init__(self, width: int, itemsize: int) -> None:
        super().__init__(width)
        self.dtype = np.dtype(f"<f{itemsize}")
        self.exact = itemsize == 8

    def size(self, lengths: Array) -> Array:
        return lengths * self.dtype.itemsize

    def encode(self, rows: Array) -> Array:
        return np.ascontiguousarray(rows, self.dtype).view(np.uint8)

    def decode(self, packed: Array, lengths: Array) -> Array:
        return packed.view(self.dtype).astype(float, copy=False)


class BlockFloat(Codec):
    """Per 12 samples, an exponent byte and 24 mantissas. A last, shorter block is not padded."""

    def __init__(self, width: int, bits: int) -> None:
        super().__init__(width)
        self.bits = bits
        self.blocks = -(-width // BLOCK)

    def size(self, lengths: Array) -> Array:
        return _ceiling(lengths, BLOCK) + _ceiling(lengths * self.bits, 8)

    def encode(self, rows: Array) -> Array:
        blocks = _widen(rows, self.blocks * BLOCK).reshape(-1, BLOCK)
        exponents, mantissas = _block_float(blocks, 1, self.bits)
        packed = np.hstack([exponents.view(np.uint8), pack_bits(mantissas, self.bits)])
        return packed.reshape(len(rows), self.blocks * (3 * self.bits + 1))[
            :, : self.size(np.array(self.width))
        ]

    def decode(self, packed: Array, lengths: Array) -> Array:
        size = 3 * self.bits + 1
        blocks = _widen(packed, self.blocks * size).reshape(-1, size)
        mantissas = unpack_bits(blocks[:, 1:], self.bits, BLOCK)
        rows = mantissas * 2.0 ** blocks[:, :1].view(np.int8)
        rows = rows.reshape(len(packed), self.blocks * BLOCK)[:, : self.width]
        return self._trim(np.ascontiguousarray(rows), lengths)


class Delta(Codec):
    """Per batch entry a scale byte, in half octaves; then mantissas with no level at zero.

    One scale for the whole batch would drown a weak drop or a faded subcarrier in rounding noise.
    """

    differential = True
    BIAS = 176  # steps run from 2^-88 to 2^39; stations work in units where symbols are near 1

    def __init__(self, layout: ValueRows, bits: int) -> None:
        super().__init__(int(layout.lengths(layout.antennas)))
        self.shape = layout.antennas, layout.batch, 2 * layout.symbols
        self.batch = layout.batch
        self.bits = bits

    def size(self, lengths: Array) -> Array:
        return self.batch + _ceiling(lengths * self.bits, 8)

    def encode(self, rows: Array) -> Array:
        half = 1 << (self.bits - 1)
        values = rows.reshape(len(rows), *self.shape)
        peak = np.maximum(abs(values).max((1, 3)), 1e-300)
        scales = np.clip(np.ceil(2 * np.log2(peak / half)) + self.BIAS, 0, 255).astype(np.uint8)
        mantissas = np.clip(np.floor(values / self._step(scales)), -half, half - 1)
        return np.hstack([scales, pack_bits(mantissas.reshape(rows.shape), self.bits)])

    def decode(self, packed: Array, lengths: Array) -> Array:
        levels = unpack_bits(packed[:, self.batch :], self.bits, self.width) + 0.5
        values = levels.reshape(len(packed), *self.shape) * self._step(packed[:, : self.batch])
        return self._trim(values.reshape(levels.shape), lengths)

    def _step(self, scales: Array) -> Array:
        # Not a power function: its last bit may differ between the hosts at a link's two ends.
        octaves, odd = np.divmod(scales.astype(int) - self.BIAS, 2)
        step: Array = np.ldexp(np.where(odd, np.sqrt(2), 1.0), octaves)
        return step[:, None, :, None]


class Factors(Codec):
    """Covariances as rounded Cholesky factors, which stay covariances however coarse.

    A factor is in single precision, or has one exponent byte and `bits` for each entry.
    """

    def __init__(self, layout: MatrixRows, bits: int | None) -> None:
        super().__init__(int(layout.lengths(layout.antennas)))
        self.layout = layout
        self.bits = bits
        self.single = Floats(self.width, 4)

    def size(self, lengths: Array) -> Array:
        if self.bits is None:
            return self.single.size(lengths)
        return self.layout.batch + _ceiling(lengths * self.bits, 8)

    def encode(self, rows: Array) -> Array:
        factors = self.layout.flatten(_cholesky(self.layout.restore(rows)))
        if self.bits is None:
            return self.single.encode(factors)
        exponents, mantissas = _block_float(self._by_matrix(factors), 1, self.bits)
        body = pack_bits(mantissas.reshape(rows.shape), self.bits)
        return np.hstack([exponents[:, 0].view(np.uint8), body])

    def decode(self, packed: Array, lengths: Array) -> Array:
        if self.bits is None:
            rows = self.single.decode(packed, lengths)
        else:
            batch = self.layout.batch
            mantissas = self._by_matrix(unpack_bits(packed[:, batch:], self.bits, self.width))
            rows = mantissas * 2.0 ** packed[:, None, :batch].view(np.int8)
            rows = self._trim(rows.reshape(len(packed), self.width), lengths)
        factors = self.layout.restore(rows, mirror=False)
        return self.layout.flatten(factors @ adjoint(factors))

    def _by_matrix(self, rows: Array) -> Array:
        return rows.reshape(len(rows), self.layout.antennas**2, self.layout.batch)


def value_codec(name: str, layout: ValueRows) -> Codec:
    width = int(layout.lengths(layout.antennas))
    if name.startswith("bfp"):
        return BlockFloat(width, int(name[3:]))
    if name.startswith("delta"):
        return Delta(layout, int(name[5:]))
    return Floats(width, 8 if name == "complex128" else 4)


def covariance_codec(name: str, layout: MatrixRows) -> Codec:
    if name == "complex128":
        return Floats(int(layout.lengths(layout.antennas)), 8)
    if name == "complex64":
        return Factors(layout, None)
    return Factors(layout, int(name[3:]) if name.startswith("bfp") else FACTOR_BITS)


def pack_bits(mantissas: Array, bits: int) -> Array:
    """[R, n] whole numbers as two's complement of `bits` each, most significant bit first."""
    rows, count = mantissas.shape
    words = (mantissas.astype(np.int16) << (16 - bits)).astype(">i2", "C").view(np.uint8)
    flags = np.unpackbits(words.reshape(-1)).reshape(rows, count, 16)[:, :, :bits]
    return np.packbits(flags.reshape(rows, count * bits), axis=1)


def unpack_bits(packed: Array, bits: int, count: int) -> Array:
    rows = len(packed)
    flags = np.zeros((rows, count, 16), np.uint8)
    flags[:, :, :bits] = np.unpackbits(packed, axis=1, count=count * bits).reshape(
        rows, count, bits
    )
    mantissas: Array = np.packbits(flags.reshape(-1)).view(">i2") >> (16 - bits)
    return mantissas.reshape(rows, count)


def _block_float(values: Array, axis: int, bits: int) -> tuple[Array, Array]:
    """The power of two that just fits the values along an axis, and their mantissas."""
    top = (1 << (bits - 1)) - 1
    peak = abs(values).max(axis, keepdims=True)
    exponents = np.clip(np.frexp(peak / top)[1], -128, 127)
    return exponents.astype(np.int8), np.clip(np.rint(np.ldexp(values, -exponents)), -top, top)


def _ceiling(counts: Array, unit: int) -> NDArray[np.int64]:
    units: NDArray[np.int64] = -(-counts // unit)
    return units


def _widen(rows: Array, width: int) -> Array:
    wide = np.zeros((len(rows), width), rows.dtype)
    wide[:, : rows.shape[1]] = rows
    return wide


def _cholesky(c: Array) -> Array:
    """Lower factors of matrices that may be singular, which NumPy's Cholesky refuses."""
    c = c.copy()
    factor = np.zeros_like(c)
    least = 1e-14 * abs(c).max((-1, -2))
    for j in range(c.shape[-1]):
        pivot = c[..., j, j].real
        usable = pivot > least
        column = c[..., j:, j] * (usable / np.sqrt(np.where(usable, pivot, 1)))[..., None]
        factor[..., j:, j] = column
        c[..., j:, j:] -= column[..., :, None] * column[..., None, :].conj()
    return factor
