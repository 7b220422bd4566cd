"""The coding of whole arrays that are sent once, such as CSI and weights, in a run's codec.

The sender names the array's form, which decides how it is coded:

| form     | what the array holds                  | under `floor`  | under another codec |
|----------|---------------------------------------|----------------|---------------------|
| `reals`  | real numbers that must stay exact     | float64        | float64             |
| `values` | any complex numbers                   | `bfp16`        | that codec          |
| `csi`    | whitened channels [..., N]            | in whole steps | that codec          |
| `factor` | upper triangular [..., rows, columns] | in whole steps | that codec          |

Of a factor, only the triangle is sent. The bytes hold neither the shape nor the form, so the
receiver must know both.
"""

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
    """Turns whole arrays into bytes and back, for one run."""

    def __init__(self, codec: str, floor_step: float) -> None:
        """`floor_step` is the step of the codec `floor`, in the units in which stations work."""
        self.floor_step = floor_step if codec == "floor" else None
        self.codec = codec  # for all that is not coded in whole steps
        if self.floor_step:
            self.codec = "bfp16"
        elif codec.startswith("delta"):
            self.codec = "complex64"  # what is sent once has nothing to take a difference against
        # The size of the block that is running, against which `growth` holds an array's shape.
        self.batch = 1
        self.symbols = 1
        self._row_codecs: dict[int, Codec] = {}

    def encode(self, array: Array, form: Form) -> bytes:
        """Return the bytes of an array."""
        if not array.size or form == "reals":
            return np.asarray(array.real, "<f8").tobytes()
        if form == "factor":
            if self.floor_step:
                return floor.encode_factor(array, self.floor_step)
            array = array[..., _upper_triangle(array.shape)]

        reals = np.ascontiguousarray(array, complex).view(float)
        if self.floor_step and form == "csi":
            return floor.encode(reals.reshape(-1, reals.shape[-1]), self.floor_step)
        return self._row_codec(reals.size).encode(reals.reshape(1, -1)).tobytes()

    def decode(self, body: Part, shape: tuple[int, ...], form: Form, sender: int) -> Array:
        """Return the array that station `sender` has encoded, or raise `PeerError`."""
        try:
            array = self._decode(body, shape, form).reshape(shape)
        except ValueError:
            raise PeerError(
                f"station {sender} sent a part of the wrong size, {len(body)} bytes; "
                f"the receiver expects an array of shape {list(shape)}"
            ) from None
        if not np.isfinite(array).all():
            raise PeerError(f"station {sender} sent numbers that are not finite")
        return array

    def rounded(self, array: Array, form: Form) -> Array:
        """Return an array as its receiver would get it."""
        if self.codec == "complex128" or form == "reals":
            return array
        return self._decode(self.encode(array, form), array.shape, form).reshape(array.shape)

    def growth(
        self, shape: tuple[int, ...], form: Form, traffic: Traffic, size_bytes: int
    ) -> Growth:
        """Return how an array that was coded in `size_bytes` would grow on a whole carrier."""
        is_real = form == "reals"
        in_whole_steps = self.floor_step and form in ("csi", "factor")
        growing_bytes: float = size_bytes
        if size_bytes and not is_real and not in_whole_steps:
            # Take the cost of a real in a long row, without the rounding up of this short one.
            sent_shape = _triangle_shape(shape) if form == "factor" else shape
            reals = 2 * math.prod(sent_shape)
            growing_bytes = reals * self._row_codec(reals).bytes_per_real
        return growth_of(shape, is_real, traffic, growing_bytes, self.batch, self.symbols)

    def _decode(self, body: Part, shape: tuple[int, ...], form: Form) -> Array:
        """Return the numbers, not yet in their shape. A wrong size raises `ValueError`."""
        if form == "reals":
            return np.frombuffer(body, "<f8")
        reals = 2 * math.prod(shape)
        if form == "factor" and reals:
            return self._decode_factor(body, shape)
        if self.codec == "complex128" or not reals:
            return np.frombuffer(body, "<c16")
        if self.floor_step and form == "csi":
            rows = floor.decode(body, math.prod(shape[:-1]), 2 * shape[-1], self.floor_step)
            return rows.view(complex)

        codec = self._row_codec(reals)
        lengths = np.array([reals])
        if codec.size(lengths)[0] != len(body):
            raise ValueError("the body's length does not match the shape")
        return codec.decode(np.frombuffer(body, np.uint8)[None], lengths).view(complex)

    def _decode_factor(self, body: Part, shape: tuple[int, ...]) -> Array:
        if self.floor_step:
            return floor.decode_factor(body, shape, self.floor_step)
        factor = np.zeros(shape, complex)
        sent_shape = _triangle_shape(shape)
        entries = self._decode(body, sent_shape, "values").reshape(sent_shape)
        factor[..., _upper_triangle(shape)] = entries
        return factor

    def _row_codec(self, reals: int) -> Codec:
        """Return the codec that takes a whole array of so many reals as one row."""
        if reals not in self._row_codecs:
            layout = ValueRows(batch=1, antennas=1, symbols=reals // 2)
            self._row_codecs[reals] = value_codec(self.codec, layout)
        return self._row_codecs[reals]


def _upper_triangle(shape: tuple[int, ...]) -> Array:
    """Return the mask [rows, columns] of the entries on and above the diagonal."""
    rows, columns = shape[-2:]
    return np.arange(rows)[:, None] <= np.arange(columns)  # a fraction of the time of `np.triu`


def _triangle_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape [..., entries] of the upper triangles of matrices [..., rows, columns]."""
    return *shape[:-2], int(_upper_triangle(shape).sum())
