"""Checks and masks for the shapes of arrays, which file readers and channel models share."""

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import TooLargeError

MOST_NUMBERS = 1 << 28  # in any one array: 4 GiB of complex128


def check_size(what: str, *lengths: int) -> None:
    """Raise `TooLargeError` if an array with these axes would hold too many numbers."""
    bounded = [min(length, 1 << 60) for length in lengths]  # a damaged file may claim any length
    count = float(np.prod(bounded, dtype=float))
    if count > MOST_NUMBERS:
        raise TooLargeError(
            f"{what} would hold {count:.3g} numbers, and the limit is {MOST_NUMBERS:,}; "
            "use a smaller part"
        )


def real_antennas(counts: Array) -> Array:
    """Return a mask [len(counts), max(counts)] that is false where an antenna is padding."""
    mask: Array = np.arange(counts.max()) < counts[:, None]
    return mask
