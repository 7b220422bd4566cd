"""An array in a file, known from its header before it is loaded."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.shapes import check_size

MOST_CELLS = 1 << 20


class Values(NamedTuple):
    array: Array
    present: Array | None = None  # of blocks of unequal size: false where `array` is padding
    cell_axes: int = 0  # the leading axes that number the blocks


@dataclass(frozen=True)
class Variable:
    name: str
    shape: tuple[int, ...]
    kind: str  # a dtype's name, or "cell"
    load: Callable[[], Values]
    from_matlab: bool = False  # trailing axes of length 1 may have been dropped
    axis_names: tuple[str, ...] = ()  # the file's own names for the axes
    layout: str | None = None  # where the file leaves no doubt, and has no order of its own
    notes: tuple[str, ...] = ()  # what was skipped or converted
    title: str = ""  # what a table's header calls its numbers
    empty_cell_error: str | None = None  # where a table's first empty cell is; they are NaN
    problem: str | None = None  # why it cannot be read
    impulse_response: str | None = None  # "a" or "coeff", if it was made from an impulse response
    is_part: bool = False  # of another variable, so that it is no candidate by itself
    load_slice: Callable[[tuple[slice, ...]], Values] | None = None  # loads these entries alone


def unreadable_variable(name: str, kind: str, remedy: str) -> Variable:
    problem = f"{name} is a {kind}, which cannot be read; {remedy}"

    def load() -> Values:
        raise InputError(problem)

    return Variable(name, (), kind, load, problem=problem)


def as_numeric(array: Array) -> Array:
    """In native byte order; a compound of two reals becomes complex."""
    names = array.dtype.names
    if names:
        lower = tuple(name.lower() for name in names)
        if lower not in (("real", "imag"), ("r", "i"), ("re", "im")):
            raise InputError(f"an array has the fields {', '.join(names)}, not real and imag")
        return join_parts(array[names[0]], array[names[1]])
    if array.dtype.kind not in "biufc":
        raise InputError(f"an array holds {array.dtype.name} values, not numbers")
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def join_parts(real: Array, imag: Array) -> Array:
    if real.shape != imag.shape or np.iscomplexobj(real) or np.iscomplexobj(imag):
        raise InputError("real and imaginary parts must be real arrays of one shape")
    joined = real.astype(complex)
    joined.imag = imag
    return joined


def stack_blocks(blocks: Sequence[Array], shape: tuple[int, ...]) -> Values:
    """Blocks in C order as one padded array. An empty block stays zero."""
    filled = [block for block in blocks if block.size]
    if not filled:
        raise InputError("every block of the array is empty")
    axes = max(block.ndim for block in filled)
    shapes = np.array([block.shape + (1,) * (axes - block.ndim) for block in filled], int)
    largest = tuple(shapes.max(0).tolist())
    check_size("the blocks together", len(blocks), *largest)
    array = np.zeros((len(blocks), *largest), complex)
    present = np.zeros(array.shape, bool)
    places = [i for i, block in enumerate(blocks) if block.size]
    for i, block, size in zip(places, filled, shapes, strict=True):
        corner = tuple(slice(length) for length in size)
        array[i][corner], present[i][corner] = as_numeric(block).reshape(size), True
    return Values(array.reshape(shape + largest), present.reshape(shape + largest), len(shape))
