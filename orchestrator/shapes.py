"""Checks and masks for the shapes of arrays, which file readers and channel models share."""

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import TooLargeError

MOST_NUMBERS = 1 << 28  # in any one array: 4 GiB of complex128


def check_size(what: str, *lengths: int) -> None:
    """Raise `TooLargeError` if an array with these axes would hold too many numbers."""
    count = float(np.prod([min(length, 1 << 60) for length in lengths], dtype=float))
    if count > MOST_NUMBERS:
        raise TooLargeError(
            f"{what} would hold {count:.3g} numbers, and the limit is {MOST_NUMBERS:,}; "
            "use a smaller part"
        )


def real_antennas(counts: Array) -> Array:
    """Return a mask [len(counts), max(counts)] that is false where an antenna is padding."""
    mask: Array = np.arange(counts.max()) < counts[:, None]
    return mask
