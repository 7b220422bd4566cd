"""Number codecs, which turn rows of reals into rows of bytes, and back.

The stations that serve a user add up one term from each of them. A term is either complex values
[B, M, S], such as the station's part of the user's received signal, or covariances [B, M, M]. M
counts a user's antennas, S the symbols, and B the batch entries, which are samples of the channel,
such as fading draws or subcarriers. A layout from `bsnode.wire.rows` flattens each term into a row
of reals. R counts the rows that are coded in one call.

| the run's codec   | values             | covariances                                  |
|-------------------|--------------------|----------------------------------------------|
| complex128        | `FloatCodec`       | `FloatCodec`                                 |
| complex64         | `FloatCodec`       | `CholeskyCodec`, in single precision         |
| bfp6 to bfp16     | `BlockFloatCodec`  | `CholeskyCodec`, with as many bits           |
| delta2 to delta8  | `DeltaCodec`       | `CholeskyCodec`, with `FACTOR_BITS`          |

Each row is coded on its own, so a term is rounded the same way for every neighbour. AMP and ADMM
need that: stations keep copies of per-user state, and copies fed with different sums drift apart.

All rows of a call have the same width, so the row of a user with fewer than M antennas is padded
with zeros. Of a row with `length` numbers before its padding, the first `size(length)` bytes
travel, and the rest arrive as zeros.
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from bsnode.algorithms.linalg import Array, adjoint
from bsnode.wire.rows import MatrixRows, ValueRows

SPAN = 24  # reals that share an exponent: the 12 complex samples of a resource block
FACTOR_BITS = 10  # for each real of a Cholesky factor, where the codec's name gives no number

# Rounded rows that are not yet bytes: (scales, mantissas), or (floats,). Each array's first axis
# runs over the rows.
Coded = tuple[Array, ...]


class Codec(ABC):
    """A way to code rows of up to `width` reals.

    Coding has two stages: `quantize` rounds, and `pack` makes bytes with no further loss. So a row
    that stays in its process can be rounded by `quantize` and `restore`, and never be packed.
    """

    exact = False  # whether rows arrive unrounded
    differential = False  # whether it is given the difference from what the receiver holds
    bytes_per_real: float  # in a long row
    scale_bytes = 0  # the further bytes of a row that has a scale for each batch entry

    def __init__(self, width: int) -> None:
        self.width = width

    @abstractmethod
    def size(self, lengths: Array) -> Array:
        """Return the bytes that travel of rows with these counts of reals."""

    @abstractmethod
    def quantize(self, rows: Array) -> Coded:
        """Round float64 rows [R, width]."""

    @abstractmethod
    def restore(self, coded: Coded, lengths: Array) -> Array:
        """Return the rows [R, width] that a receiver gets, with zeros past each one's length."""

    @abstractmethod
    def pack(self, coded: Coded) -> Array:
        """Return rounded rows as uint8 [R, size(width)]."""

    @abstractmethod
    def unpack(self, packed: Array) -> Coded:
        """Undo `pack`."""

    def encode(self, rows: Array) -> Array:
        """Return float64 rows [R, width] as uint8 [R, size(width)]."""
        return self.pack(self.quantize(rows))

    def decode(self, packed: Array, lengths: Array) -> Array:
        """Return the rows [R, width] of the bytes that `encode` gave."""
        return self.restore(self.unpack(packed), lengths)

    def _zero_padding(self, rows: Array, lengths: Array) -> Array:
        """Set each row to zero past its length, in place, and return the rows."""
        if lengths.min(initial=self.width) < self.width:
            rows[np.arange(self.width) >= lengths[:, None]] = 0
        return rows


class FloatCodec(Codec):
    """Little-endian IEEE floats of `itemsize` bytes."""

    def __init__(self, width: int, itemsize: int) -> None:
        super().__init__(width)
        self.dtype = np.dtype(f"<f{itemsize}")
        self.exact = itemsize == 8
        self.bytes_per_real = itemsize

    def size(self, lengths: Array) -> Array:
        return lengths * self.dtype.itemsize

    def quantize(self, rows: Array) -> Coded:
        return (np.ascontiguousarray(rows, self.dtype),)

    def restore(self, coded: Coded, lengths: Array) -> Array:
        # Floats keep the padding's zeros exactly, so `lengths` is not needed to clear it.
        (floats,) = coded
        return floats.astype(float, copy=False)

    def pack(self, coded: Coded) -> Array:
        (floats,) = coded
        return floats.view(np.uint8)

    def unpack(self, packed: Array) -> Coded:
        return (packed.view(self.dtype),)


class BlockFloatCodec(Codec):
    """Block floating point: each span of 24 reals is an exponent byte and 24 mantissas of `bits`.

    A row's last span may be shorter, and is not padded. Rounded rows are the exponents
    [R, spans, 1] and the mantissas [R, spans, 24].
    """

    def __init__(self, width: int, bits: int) -> None:
        super().__init__(width)
        self.bits = bits
        self.spans = (width + SPAN - 1) // SPAN
        self.span_bytes = 1 + SPAN * bits // 8
        self.bytes_per_real = self.span_bytes / SPAN

    def size(self, lengths: Array) -> Array:
        return _divide_up(lengths, SPAN) + _divide_up(lengths * self.bits, 8)

    def quantize(self, rows: Array) -> Coded:
        spans = _pad_to(rows, self.spans * SPAN).reshape(len(rows), self.spans, SPAN)
        return _block_float(spans, axis=2, bits=self.bits)

    def restore(self, coded: Coded, lengths: Array) -> Array:
        exponents, mantissas = coded
        rows = (mantissas * 2.0**exponents).reshape(len(lengths), self.spans * SPAN)
        return self._zero_padding(np.ascontiguousarray(rows[:, : self.width]), lengths)

    def pack(self, coded: Coded) -> Array:
        exponents, mantissas = coded
        mantissa_bytes = pack_bits(mantissas.reshape(-1, SPAN), self.bits)
        spans = np.hstack([exponents.reshape(-1, 1).view(np.uint8), mantissa_bytes])
        rows = spans.reshape(len(exponents), self.spans * self.span_bytes)
        return rows[:, : self.size(np.array(self.width))]

    def unpack(self, packed: Array) -> Coded:
        count = len(packed)
        spans = _pad_to(packed, self.spans * self.span_bytes).reshape(-1, self.span_bytes)
        exponents = spans[:, 0].view(np.int8).reshape(count, self.spans, 1)
        mantissas = unpack_bits(spans[:, 1:], self.bits, SPAN).reshape(count, self.spans, SPAN)
        return exponents, mantissas


class DeltaCodec(Codec):
    """A coarse codec for differences: a scale byte for each batch entry, then mantissas of `bits`.

    The scale byte picks a step, in half octaves. A mantissa n stands for n + 1/2 steps, so there is
    no level at zero. One scale for the whole batch would drown a weak entry, such as a faded
    subcarrier, in rounding noise. Rounded rows are the scales [R, B] and the mantissas [R, width].

    The caller takes the difference from what the receiver holds, and the receiver adds it.
    """

    differential = True
    # This scale byte stands for a step of size 1. Steps run from 2^-88 to 2^39.5; stations work in
    # units where symbols are near 1.
    BIAS = 176
    # The step of each scale byte, 2^((scale - BIAS) / 2). A power function is not used, since its
    # last bit may differ between the hosts of two neighbours.
    STEPS = np.ldexp(np.tile([1, np.sqrt(2)], 128), (np.arange(256) - BIAS) // 2)

    def __init__(self, layout: ValueRows, bits: int) -> None:
        super().__init__(int(layout.lengths(layout.antennas)))
        self.row_shape = (layout.antennas, layout.batch, 2 * layout.symbols)
        self.bits = bits
        self.bytes_per_real = bits / 8
        self.scale_bytes = layout.batch

    def size(self, lengths: Array) -> Array:
        return self.scale_bytes + _divide_up(lengths * self.bits, 8)

    def quantize(self, rows: Array) -> Coded:
        positive_levels = 1 << (self.bits - 1)
        values = rows.reshape(len(rows), *self.row_shape)
        peaks = np.maximum(abs(values).max((1, 3)), 1e-300)  # [R, B]; never 0, for the logarithm
        half_octaves = np.ceil(2 * np.log2(peaks / positive_levels))
        scales = np.clip(half_octaves + self.BIAS, 0, 255).astype(np.uint8)
        steps = self.STEPS[scales][:, None, :, None]
        mantissas = np.clip(np.floor(values / steps), -positive_levels, positive_levels - 1)
        return scales, mantissas.reshape(rows.shape)

    def restore(self, coded: Coded, lengths: Array) -> Array:
        scales, mantissas = coded
        levels = (mantissas + 0.5).reshape(len(scales), *self.row_shape)
        values = levels * self.STEPS[scales][:, None, :, None]
        return self._zero_padding(values.reshape(mantissas.shape), lengths)

    def pack(self, coded: Coded) -> Array:
        scales, mantissas = coded
        return np.hstack([scales, pack_bits(mantissas, self.bits)])

    def unpack(self, packed: Array) -> Coded:
        scales = packed[:, : self.scale_bytes]
        mantissas = unpack_bits(packed[:, self.scale_bytes :], self.bits, self.width)
        return scales, mantissas


class CholeskyCodec(Codec):
    """Covariances C = F F^H as rounded Cholesky factors F, which stay covariances however coarse.

    Without `bits`, a factor is in single precision. With them, it has one exponent byte and a
    mantissa of `bits` for each real. Rounded rows are then the exponents [R, 1, B] and the
    mantissas [R, M * M, B].
    """

    def __init__(self, layout: MatrixRows, bits: int | None) -> None:
        super().__init__(int(layout.lengths(layout.antennas)))
        self.layout = layout
        self.bits = bits
        self._single = FloatCodec(self.width, itemsize=4)
        if bits is None:
            self.bytes_per_real = self._single.bytes_per_real
        else:
            self.bytes_per_real = bits / 8
            self.scale_bytes = layout.batch

    def size(self, lengths: Array) -> Array:
        if self.bits is None:
            return self._single.size(lengths)
        return self.scale_bytes + _divide_up(lengths * self.bits, 8)

    def quantize(self, rows: Array) -> Coded:
        covariances = self.layout.restore(rows)
        factor_rows = self.layout.flatten(_cholesky(covariances))
        if self.bits is None:
            return self._single.quantize(factor_rows)
        return _block_float(self._by_matrix(factor_rows), axis=1, bits=self.bits)

    def restore(self, coded: Coded, lengths: Array) -> Array:
        if self.bits is None:
            factor_rows = self._single.restore(coded, lengths)
        else:
            exponents, mantissas = coded
            factor_rows = (mantissas * 2.0**exponents).reshape(len(lengths), self.width)
            factor_rows = self._zero_padding(factor_rows, lengths)
        # The layout turns rows back into matrices. Without `mirror` they are lower triangular.
        factors = self.layout.restore(factor_rows, mirror=False)
        return self.layout.flatten(factors @ adjoint(factors))

    def pack(self, coded: Coded) -> Array:
        if self.bits is None:
            return self._single.pack(coded)
        exponents, mantissas = coded
        mantissa_bytes = pack_bits(mantissas.reshape(len(mantissas), self.width), self.bits)
        return np.hstack([exponents[:, 0].view(np.uint8), mantissa_bytes])

    def unpack(self, packed: Array) -> Coded:
        if self.bits is None:
            return self._single.unpack(packed)
        exponents = packed[:, None, : self.scale_bytes].view(np.int8)
        mantissas = unpack_bits(packed[:, self.scale_bytes :], self.bits, self.width)
        return exponents, self._by_matrix(mantissas)

    def _by_matrix(self, rows: Array) -> Array:
        """Return rows as [R, M * M, B], so that axis 1 runs through one matrix."""
        return rows.reshape(len(rows), self.layout.antennas**2, self.layout.batch)


def value_codec(name: str, layout: ValueRows) -> Codec:
    """Return the codec for rows of values, in a run whose codec has this name."""
    width = int(layout.lengths(layout.antennas))
    if name.startswith("bfp"):
        return BlockFloatCodec(width, bits=int(name.removeprefix("bfp")))
    if name.startswith("delta"):
        return DeltaCodec(layout, bits=int(name.removeprefix("delta")))
    if name == "complex128":
        return FloatCodec(width, itemsize=8)
    return FloatCodec(width, itemsize=4)


def covariance_codec(name: str, layout: MatrixRows) -> Codec:
    """Return the codec for rows of covariances, in a run whose codec has this name."""
    if name == "complex128":
        return FloatCodec(int(layout.lengths(layout.antennas)), itemsize=8)
    if name == "complex64":
        return CholeskyCodec(layout, bits=None)
    if name.startswith("bfp"):
        return CholeskyCodec(layout, bits=int(name.removeprefix("bfp")))
    return CholeskyCodec(layout, FACTOR_BITS)


def pack_bits(mantissas: Array, bits: int) -> Array:
    """Return whole numbers [R, count] as rows of bytes, with `bits` (at most 16) for each number.

    The numbers are in two's complement, most significant bit first.
    """
    rows, count = mantissas.shape
    left_aligned = mantissas.astype(np.int16) << (16 - bits)
    word_bytes = left_aligned.astype(">i2", "C").view(np.uint8)
    word_bits = np.unpackbits(word_bytes.reshape(-1)).reshape(rows, count, 16)
    return np.packbits(word_bits[:, :, :bits].reshape(rows, count * bits), axis=1)


def unpack_bits(packed: Array, bits: int, count: int) -> Array:
    """Return the whole numbers [R, count] that `pack_bits` wrote."""
    rows = len(packed)
    sent_bits = np.unpackbits(packed, axis=1, count=count * bits)
    word_bits = np.zeros((rows, count, 16), np.uint8)
    word_bits[:, :, :bits] = sent_bits.reshape(rows, count, bits)
    left_aligned = np.packbits(word_bits.reshape(-1)).view(">i2")
    mantissas: Array = left_aligned >> (16 - bits)  # the shift extends the sign
    return mantissas.reshape(rows, count)


def _block_float(values: Array, axis: int, bits: int) -> tuple[Array, Array]:
    """Return the power of two that just fits the values along an axis, and their mantissas."""
    max_mantissa = (1 << (bits - 1)) - 1
    peaks = abs(values).max(axis, keepdims=True)
    exponents = np.clip(np.frexp(peaks / max_mantissa)[1], -128, 127)
    mantissas = np.clip(np.rint(np.ldexp(values, -exponents)), -max_mantissa, max_mantissa)
    return exponents.astype(np.int8), mantissas


def _divide_up(counts: Array, unit: int) -> NDArray[np.int64]:
    """Return counts / unit, rounded up."""
    units: NDArray[np.int64] = -(-counts // unit)
    return units


def _pad_to(rows: Array, width: int) -> Array:
    """Return a copy of the rows, padded with zeros to this width."""
    padded = np.zeros((len(rows), width), rows.dtype)
    padded[:, : rows.shape[1]] = rows
    return padded


def _cholesky(covariances: Array) -> Array:
    """Return lower triangular F [..., M, M] with F F^H = C.

    C may be singular, which NumPy's Cholesky refuses. A pivot that is only rounding noise gives a
    column of zeros.
    """
    remainder = covariances.copy()
    factor = np.zeros_like(remainder)
    least_pivot = 1e-14 * abs(remainder).max((-1, -2))
    for j in range(remainder.shape[-1]):
        pivot = remainder[..., j, j].real
        usable = pivot > least_pivot
        inverse_root = usable / np.sqrt(np.where(usable, pivot, 1))  # 0 where it is not usable
        column = remainder[..., j:, j] * inverse_root[..., None]
        factor[..., j:, j] = column
        remainder[..., j:, j:] -= column[..., :, None] * column[..., None, :].conj()
    return factor
