"""The symbols that a block sends to the users: drawn from a modulation, or given as an array.

They have the shape [batch, streams, symbols], where a stream is one antenna of a user.
"""

import math

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.readers.loading import check_finite
from orchestrator.shapes import check_size
from orchestrator.world.fading import complex_gaussian


def draw_symbols(modulation: str, shape: tuple[int, int, int], rng: np.random.Generator) -> Array:
    """Return symbols of unit mean energy. `modulation` is "gaussian", "qpsk" or like "16qam"."""
    check_size("the symbols", *shape)
    if modulation == "gaussian":
        return complex_gaussian(shape, rng)

    points = 4 if modulation == "qpsk" else int(modulation.removesuffix("qam"))
    levels = math.isqrt(points)
    # The real and the imaginary part each take one of the levels ..., -3, -1, 1, 3, ...
    parts = 2.0 * rng.integers(levels, size=(*shape, 2)) - (levels - 1)
    mean_energy = 2 * (levels**2 - 1) / 3
    s: Array = parts.view(complex)[..., 0] / np.sqrt(mean_energy)
    return s


def given_symbols(array: Array, batch: int, streams: int) -> Array:
    """Return a given array of symbols as [batch, streams, symbols], or raise `InputError`.

    It may also be [streams] or [streams, symbols], and then serves every draw of the batch.
    """
    s = array
    if s.ndim == 1:
        s = s[:, None]
    if s.ndim == 2:
        s = s[None]
    if s.ndim != 3 or s.shape[0] not in (1, batch) or s.shape[1] != streams or not s.size:
        raise InputError(
            f"the symbols have shape {list(array.shape)}; give [streams], [streams, symbols] or "
            f"[batch, streams, symbols], with streams = {streams} and batch = {batch}"
        )
    shape = (batch, streams, s.shape[2])
    check_size("the symbols", *shape)
    check_finite(array, "the symbols")
    return np.broadcast_to(s, shape).astype(complex)
