"""Whole arrays that are sent once, such as CSI and weights, in a run's codec."""

import math

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.requests import Form, Traffic
from bsnode.errors import PeerError
from bsnode.wire import floor
from bsnode.wire.codecs import Codec, value_codec
from bsnode.wire.growth import Growth, growth_of
from bsnode.wire.messages import Part
from bsnode.wire.rows import ValueRows


class ArrayCoder:
    def __init__(self, codec: str, floor_step: float) -> None:
        self.step = floor_step if codec == "floor" else None
        # What is sent once has nothing to take a difference against.
        self.codec = "bfp16" if self.step else "complex64" if codec.startswith("delta") else codec
        self._coders: dict[int, Codec] = {}
        self.block = 1, 1  # the batch and the symbols of the block that is running

    def encode(self, array: Array, form: Form) -> bytes:
        if not array.size or form == "reals":
            return np.asarray(array.real, "<f8").tobytes()
        if form == "factor" and self.step:
            return floor.encode_factor(array, self.step)
        if form == "factor":
            array = array[..., _upper(array.shape)]
        reals = np.ascontiguousarray(array, complex).view(float)
        if self.step and form == "csi":
            return floor.encode(reals.reshape(-1, reals.shape[-1]), self.step)
        return self._coder(reals.size).encode(reals.reshape(1, -1)).tobytes()

    def decode(self, body: Part, shape: tuple[int, ...], form: Form, sender: int) -> Array:
        try:
            array = self._decode(body, shape, form).reshape(shape)
        except ValueError:
            raise PeerError(f"station {sender} sent a part of the wrong size") from None
        if not np.isfinite(array).all():
            raise PeerError(f"station {sender} sent numbers that are not finite")
        return array

    def growth(self, shape: tuple[int, ...], form: Form, traffic: Traffic, size: int) -> Growth:
        """Of an array that was coded in `size` bytes."""
        coded: float = size
        if size and form != "reals" and not (self.step and form != "values"):
            reals = 2 * math.prod(_packed(shape) if form == "factor" else shape)
            coded = reals * self._coder(reals).bytes_a_real
        return growth_of(shape, form == "reals", traffic, coded, self.block)

    def rounded(self, array: Array, form: Form) -> Array:
        if self.codec == "complex128" or form == "reals":
            return array
        return self._decode(self.encode(array, form), array.shape, form).reshape(array.shape)

    def _decode(self, body: Part, shape: tuple[int, ...], form: Form) -> Array:
        count = 2 * math.prod(shape)
        if form == "factor" and count and self.step:
            return floor.decode_factor(body, shape, self.step)
        if form == "factor" and count:
            factor, packed = np.zeros(shape, complex), _packed(shape)
            factor[..., _upper(shape)] = self._decode(body, packed, "values").reshape(packed)
            return factor
        if form == "reals" or self.codec == "complex128" or not count:
            return np.frombuffer(body, "<f8" if form == "reals" else "<c16")
        if self.step and form == "csi":
            return floor.decode(body, math.prod(shape[:-1]), 2 * shape[-1], self.step).view(complex)
        lengths = np.array([count])
        if self._coder(count).size(lengths)[0] != len(body):
            raise ValueError("another size")
        return self._coder(count).decode(np.frombuffer(body, np.uint8)[None], lengths).view(complex)

    def _coder(self, width: int) -> Codec:
        if width not in self._coders:
            self._coders[width] = value_codec(self.codec, ValueRows(1, 1, width // 2))
        return self._coders[width]


def _upper(shape: tuple[int, ...]) -> Array:
    return np.triu(np.ones(shape[-2:], bool))


def _packed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return *shape[:-2], int(_upper(shape).sum())
