"""The users' symbols, [batch, streams, symbols]."""

import math

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.readers.loading import check_finite
from orchestrator.shapes import check_size
from orchestrator.world.fading import complex_gaussian


def draw_symbols(modulation: str, shape: tuple[int, int, int], rng: np.random.Generator) -> Array:
    """Of unit energy on average."""
    check_size("the symbols", *shape)
    if modulation == "gaussian":
        return complex_gaussian(shape, rng)
    side = 2 if modulation == "qpsk" else math.isqrt(int(modulation.removesuffix("qam")))
    levels = 2.0 * rng.integers(side, size=(*shape, 2)) - (side - 1)
    s: Array = levels.view(complex)[..., 0] / np.sqrt(2 * (side**2 - 1) / 3)
    return s


def given_symbols(array: Array, batch: int, streams: int) -> Array:
    """From [M], [M, symbols] or [batch, M, symbols]."""
    s = array[:, None] if array.ndim == 1 else array
    s = s[None] if s.ndim == 2 else s
    if s.ndim != 3 or s.shape[0] not in (1, batch) or s.shape[1] != streams or not s.size:
        raise InputError(
            f"the symbols have shape {list(array.shape)}; give [M], [M, symbols] or "
            f"[batch, M, symbols], with M = {streams} user antennas and batch = {batch}"
        )
    check_size("the symbols", batch, *s.shape[1:])
    check_finite(array, "the symbols")
    return np.broadcast_to(s, (batch, *s.shape[1:])).astype(complex)
