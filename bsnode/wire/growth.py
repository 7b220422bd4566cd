"""How a message would grow with the batch and with the symbols.

A run is usually far smaller than a real carrier, with a few batch entries for its many resource
blocks and a few symbols for its many samples. The evaluation scales each message up to a whole
carrier, and for that it must know which bytes are proportional to what. Headers, labels and a
codec's rounding up to whole bytes do not grow.
"""

import math
from typing import NamedTuple

from bsnode.algorithms.requests import Traffic

# Records count growth in this fraction of a byte. A real then costs a whole number in every codec.
GROWTH_UNITS_PER_BYTE = 24


class Growth(NamedTuple):
    """The bytes of an array, as it was sent, that would be more in a larger run."""

    entries: float = 0.0  # bytes that are proportional to the batch
    samples: float = 0.0  # bytes that are proportional to the batch times the symbols


def growth_of(
    shape: tuple[int, ...],
    is_real: bool,
    traffic: Traffic,
    size_bytes: float,
    batch: int,
    symbols: int,
) -> Growth:
    """Return how an array of this shape and size grows, in a block of this batch and these symbols.

    Statistics never grow. Another complex array grows as its class of traffic says, if its shape
    allows that. A real array grows only with axes that it has, so that a norm or a load does not.
    """
    count = math.prod(shape)
    if traffic == "statistics" or count % batch:
        return Growth()

    if is_real:
        if len(shape) < 2 or batch not in shape:
            return Growth()
        other_axes = list(shape)
        other_axes.remove(batch)
        if traffic == "data" and symbols in other_axes:
            return Growth(samples=size_bytes)
        return Growth(entries=size_bytes)

    if traffic == "data" and count % (batch * symbols) == 0:
        return Growth(samples=size_bytes)
    if traffic == "channel" or len(shape) > 1:
        return Growth(entries=size_bytes)
    return Growth()
