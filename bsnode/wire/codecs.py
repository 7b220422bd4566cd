"""Number codecs: rows of reals to rows of bytes, and back.

Each row is coded on its own, so a term is rounded the same way for every neighbour. AMP and ADMM
need that: stations keep copies of per-user state, and copies fed with different sums drift apart.
Of a row with `length` numbers, the first `size(length)` bytes travel; the rest arrive as zeros.
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from bsnode.algorithms.linalg import Array, adjoint
from bsnode.wire.rows import MatrixRows, ValueRows

SPAN = 24  # reals that share an exponent: the 12 samples of a resource block
FACTOR_BITS = 10

# A row's scales and mantissas, or its floats. The first axis of each array runs over rows.
Coded = tuple[Array, ...]


class Codec(ABC):
    """For rows of up to `width` numbers. `quantize` rounds, and packing loses nothing."""

    exact = False
    differential = False  # codes the difference from what the receiver holds
    bytes_a_real: float  # in a long row
    scale_bytes = 0  # that a row has beside, one for each batch entry

    def __init__(self, width: int) -> None:
        self.width = width

    @abstractmethod
    def size(self, lengths: Array) -> Array:
        """The bytes of rows with these counts of numbers."""

    @abstractmethod
    def quantize(self, rows: Array) -> Coded:
        """From [R, width] float64."""

    @abstractmethod
    def restore(self, coded: Coded, lengths: Array) -> Array:
        """The rows that a receiver gets, with zeros past each one's length."""

    @abstractmethod
    def pack(self, coded: Coded) -> Array:
        """As [R, size(width)] uint8."""

    @abstractmethod
    def unpack(self, packed: Array) -> Coded: ...

    def encode(self, rows: Array) -> Array:
        return self.pack(self.quantize(rows))

    def decode(self, packed: Array, lengths: Array) -> Array:
        return self.restore(self.unpack(packed), lengths)

    def _trim(self, rows: Array, lengths: Array) -> Array:
        if lengths.min(initial=self.width) < self.width:
            rows[np.arange(self.width) >= lengths[:, None]] = 0
        return rows


class FloatCodec(Codec):
    """IEEE floats, little-endian."""

    def __init__(self, width: int, itemsize: int) -> None:
        super().__init__(width)
        self.dtype = np.dtype(f"<f{itemsize}")
        self.exact, self.bytes_a_real = itemsize == 8, itemsize

    def size(self, lengths: Array) -> Array:
        return lengths * self.dtype.itemsize

    def quantize(self, rows: Array) -> Coded:
        return (np.ascontiguousarray(rows, self.dtype),)

    def restore(self, coded: Coded, lengths: Array) -> Array:
        return coded[0].astype(float, copy=False)

    def pack(self, coded: Coded) -> Array:
        return coded[0].view(np.uint8)

    def unpack(self, packed: Array) -> Coded:
        return (packed.view(self.dtype),)


class BlockFloatCodec(Codec):
    """Per 12 samples, an exponent byte and 24 mantissas. A last, shorter span is not padded."""

    def __init__(self, width: int, bits: int) -> None:
        super().__init__(width)
        self.bits = bits
        self.spans = -(-width // SPAN)
        self.span_bytes = 3 * bits + 1
        self.bytes_a_real = self.span_bytes / SPAN

    def size(self, lengths: Array) -> Array:
        return _ceiling(lengths, SPAN) + _ceiling(lengths * self.bits, 8)

    def quantize(self, rows: Array) -> Coded:
        spans = _widen(rows, self.spans * SPAN).reshape(len(rows), self.spans, SPAN)
        return _block_float(spans, 2, self.bits)

    def restore(self, coded: Coded, lengths: Array) -> Array:
        exponents, mantissas = coded
        rows = (mantissas * 2.0**exponents).reshape(len(lengths), self.spans * SPAN)
        return self._trim(np.ascontiguousarray(rows[:, : self.width]), lengths)

    def pack(self, coded: Coded) -> Array:
        exponents, mantissas = coded
        body = pack_bits(mantissas.reshape(-1, SPAN), self.bits)
        packed = np.hstack([exponents.reshape(-1, 1).view(np.uint8), body])
        rows = packed.reshape(len(exponents), self.spans * self.span_bytes)
        return rows[:, : self.size(np.array(self.width))]

    def unpack(self, packed: Array) -> Coded:
        spans = _widen(packed, self.spans * self.span_bytes).reshape(-1, self.span_bytes)
        return (
            spans[:, 0].view(np.int8).reshape(len(packed), self.spans, 1),
            unpack_bits(spans[:, 1:], self.bits, SPAN).reshape(len(packed), self.spans, SPAN),
        )


class DeltaCodec(Codec):
    """Per batch entry a scale byte, in half octaves; then mantissas with no level at zero.

    One scale for the whole batch would drown a weak drop or a faded subcarrier in rounding noise.
    """

    differential = True
    BIAS = 176  # steps run from 2^-88 to 2^39; stations work in units where symbols are near 1
    # Not a power function: its last bit may differ between the hosts of two neighbours.
    STEPS = np.ldexp(np.tile([1, np.sqrt(2)], 128), (np.arange(256) - BIAS) // 2)

    def __init__(self, layout: ValueRows, bits: int) -> None:
        super().__init__(int(layout.lengths(layout.antennas)))
        self.shape = layout.antennas, layout.batch, 2 * layout.symbols
        self.batch = self.scale_bytes = layout.batch
        self.bits, self.bytes_a_real = bits, bits / 8

    def size(self, lengths: Array) -> Array:
        return self.batch + _ceiling(lengths * self.bits, 8)

    def quantize(self, rows: Array) -> Coded:
        half = 1 << (self.bits - 1)
        values = rows.reshape(len(rows), *self.shape)
        peak = np.maximum(abs(values).max((1, 3)), 1e-300)
        scales = np.clip(np.ceil(2 * np.log2(peak / half)) + self.BIAS, 0, 255).astype(np.uint8)
        steps = self.STEPS[scales][:, None, :, None]
        return scales, np.clip(np.floor(values / steps), -half, half - 1).reshape(rows.shape)

    def restore(self, coded: Coded, lengths: Array) -> Array:
        scales, mantissas = coded
        levels = (mantissas + 0.5).reshape(len(scales), *self.shape)
        values = levels * self.STEPS[scales][:, None, :, None]
        return self._trim(values.reshape(mantissas.shape), lengths)

    def pack(self, coded: Coded) -> Array:
        return np.hstack([coded[0], pack_bits(coded[1], self.bits)])

    def unpack(self, packed: Array) -> Coded:
        return packed[:, : self.batch], unpack_bits(packed[:, self.batch :], self.bits, self.width)


class CholeskyCodec(Codec):
    """Covariances as rounded Cholesky factors, which stay covariances however coarse.

    A factor is in single precision, or has one exponent byte and `bits` for each entry.
    """

    def __init__(self, layout: MatrixRows, bits: int | None) -> None:
        super().__init__(int(layout.lengths(layout.antennas)))
        self.layout = layout
        self.bits = bits
        self.single = FloatCodec(self.width, 4)
        self.bytes_a_real, self.scale_bytes = (4, 0) if bits is None else (bits / 8, layout.batch)

    def size(self, lengths: Array) -> Array:
        if self.bits is None:
            return self.single.size(lengths)
        return self.layout.batch + _ceiling(lengths * self.bits, 8)

    def quantize(self, rows: Array) -> Coded:
        factors = self.layout.flatten(_cholesky(self.layout.restore(rows)))
        if self.bits is None:
            return self.single.quantize(factors)
        return _block_float(self._by_matrix(factors), 1, self.bits)

    def restore(self, coded: Coded, lengths: Array) -> Array:
        if self.bits is None:
            rows = self.single.restore(coded, lengths)
        else:
            exponents, mantissas = coded
            rows = (mantissas * 2.0**exponents).reshape(len(lengths), self.width)
            rows = self._trim(rows, lengths)
        factors = self.layout.restore(rows, mirror=False)
        return self.layout.flatten(factors @ adjoint(factors))

    def pack(self, coded: Coded) -> Array:
        if self.bits is None:
            return self.single.pack(coded)
        exponents, mantissas = coded
        body = pack_bits(mantissas.reshape(len(mantissas), self.width), self.bits)
        return np.hstack([exponents[:, 0].view(np.uint8), body])

    def unpack(self, packed: Array) -> Coded:
        if self.bits is None:
            return self.single.unpack(packed)
        batch = self.layout.batch
        mantissas = unpack_bits(packed[:, batch:], self.bits, self.width)
        return packed[:, None, :batch].view(np.int8), self._by_matrix(mantissas)

    def _by_matrix(self, rows: Array) -> Array:
        return rows.reshape(len(rows), self.layout.antennas**2, self.layout.batch)


def value_codec(name: str, layout: ValueRows) -> Codec:
    width = int(layout.lengths(layout.antennas))
    if name.startswith("bfp"):
        return BlockFloatCodec(width, int(name[3:]))
    if name.startswith("delta"):
        return DeltaCodec(layout, int(name[5:]))
    return FloatCodec(width, 8 if name == "complex128" else 4)


def covariance_codec(name: str, layout: MatrixRows) -> Codec:
    if name == "complex128":
        return FloatCodec(int(layout.lengths(layout.antennas)), 8)
    if name == "complex64":
        return CholeskyCodec(layout, None)
    return CholeskyCodec(layout, int(name[3:]) if name.startswith("bfp") else FACTOR_BITS)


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
