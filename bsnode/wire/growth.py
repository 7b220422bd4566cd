"""How a message would grow with the batch and with the symbols, so that a small run can stand for
a whole carrier. Headers, labels and a codec's rounding up to whole bytes do not grow."""

import math
from typing import NamedTuple

from bsnode.algorithms.requests import Traffic

GROWTH_UNITS_PER_BYTE = (
    24  # of a byte, in which growth is counted: every codec's cost of a real is a whole number
)


class Growth(NamedTuple):
    """The bytes of an array, as it was sent, that are proportional to..."""

    entries: float = 0.0  # the batch
    samples: float = 0.0  # the batch times the symbols


def growth_of(
    shape: tuple[int, ...], real: bool, traffic: Traffic, size: float, block: tuple[int, int]
) -> Growth:
    """A complex array of `size` bytes grows as its class says, if its shape allows that. A real
    one grows only with axes that it has, so that a norm or a load does not. `block` is (B, S)."""
    (batch, symbols), count = block, math.prod(shape)
    if traffic == "statistics" or count % batch:
        return Growth()
    if not real:
        if traffic == "data" and count % (batch * symbols) == 0:
            return Growth(samples=size)
        return Growth(entries=size * (traffic == "channel" or len(shape) > 1))
    if len(shape) < 2 or batch not in shape:
        return Growth()
    others = list(shape)
    others.remove(batch)
    return Growth(samples=size) if traffic == "data" and symbols in others else Growth(entries=size)
