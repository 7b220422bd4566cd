"""An array in a user's file, known from the file's header before its numbers are loaded.

The reader of every file format returns `Variable` objects, so the rest of the package need not
know the formats. Loading one gives its `Values`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.shapes import check_size

MOST_CELLS = 1 << 20  # of one MATLAB cell array or struct array
WIDEST_NUMBER_BYTES = 32  # of a complex number of long doubles

Slices = tuple[slice, ...]  # one for each of an array's leading axes


class Values(NamedTuple):
    """The numbers of a variable.

    A variable may consist of blocks, such as a MATLAB cell array with a matrix for each link. The
    blocks are then padded with zeros to one size, and stacked.

    Attributes:
        array: the numbers. For blocks, its shape is [cells..., axes of a block...].
        present: for blocks, a mask of that shape that is false where `array` is padding.
        cell_axes: how many leading axes number the blocks.
    """

    array: Array
    present: Array | None = None
    cell_axes: int = 0


@dataclass(frozen=True)
class Variable:
    """A named array in a file, and what the file says about it.

    Attributes:
        name: a field of a struct is `struct.field`, and a dataset in a group is `group/name`.
        shape: as the header gives it.
        kind: the name of a dtype, "cell" for blocks, or the class of something unreadable.
        load: reads all of its numbers.
        from_matlab: whether it is from MATLAB, which drops trailing axes of length 1.
        axis_names: the file's own names for the axes, if it has any.
        layout: what its axes are, if the file leaves no doubt, as a long table does.
        notes: for the user, what was skipped or converted.
        title: what a table's header calls its numbers.
        empty_cell_error: a message on a table's first empty cell. Empty cells are NaN.
        problem: a message that says why it cannot be read, if it cannot.
        impulse_response: "a" (Sionna) or "coeff" (QuaDRiGa), if it was computed from one.
        is_part: whether it went into another variable, so that it is no channel by itself.
        load_slice: reads only some of its entries, if the format allows that.
    """

    name: str
    shape: tuple[int, ...]
    kind: str
    load: Callable[[], Values]
    from_matlab: bool = False
    axis_names: tuple[str, ...] = ()
    layout: str | None = None
    notes: tuple[str, ...] = ()
    title: str = ""
    empty_cell_error: str | None = None
    problem: str | None = None
    impulse_response: str | None = None
    is_part: bool = False
    load_slice: Callable[[Slices], Values] | None = None


def unreadable_variable(name: str, kind: str, remedy: str) -> Variable:
    """Return a variable that can be listed, but raises `InputError` if it is loaded."""
    problem = f"{name} is a {kind}, which cannot be read; {remedy}"

    def load() -> Values:
        raise InputError(problem)

    return Variable(name, (), kind, load, problem=problem)


def split_name(name: str) -> tuple[str, str]:
    """Return the struct or group in a variable's name, and the rest: "sim." and "H" for `sim.H`."""
    start = max(name.rfind("."), name.rfind("/")) + 1
    return name[:start], name[start:]


def as_numeric(array: Array) -> Array:
    """Return an array of plain numbers in native byte order, or raise `InputError`.

    An array of records with a real and an imaginary field becomes complex.
    """
    fields = array.dtype.names
    if fields:
        lower_fields = tuple(field.lower() for field in fields)
        if lower_fields not in (("real", "imag"), ("r", "i"), ("re", "im")):
            raise InputError(f"an array has the fields {', '.join(fields)}, not real and imag")
        return join_parts(array[fields[0]], array[fields[1]])
    if array.dtype.kind not in "biufc":
        raise InputError(f"an array holds {array.dtype.name} values, not numbers")
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def join_parts(real: Array, imag: Array) -> Array:
    """Return the complex array with these real and imaginary parts."""
    if real.shape != imag.shape or np.iscomplexobj(real) or np.iscomplexobj(imag):
        raise InputError("real and imaginary parts must be real arrays of one shape")
    joined = real.astype(complex)
    joined.imag = imag
    return joined


def has_imaginary_part(array: Array) -> bool:
    """Return whether any entry has an imaginary part that is neither zero nor NaN."""
    return bool(np.nan_to_num(array.imag).any())


def stack_blocks(blocks: Sequence[Array], cells_shape: tuple[int, ...]) -> Values:
    """Return blocks of any sizes as one complex array [*cells_shape, largest block...].

    `blocks` fill the cells in C order. Each is padded with zeros, and an empty one is all padding.
    """
    filled = {cell: block for cell, block in enumerate(blocks) if block.size}
    if not filled:
        raise InputError("every block of the array is empty")
    block_axes = max(block.ndim for block in filled.values())
    shapes = {cell: with_axes(block.shape, block_axes) for cell, block in filled.items()}
    largest = tuple(max(lengths) for lengths in zip(*shapes.values(), strict=True))
    check_size("the blocks together", len(blocks), *largest)

    array = np.zeros((len(blocks), *largest), complex)
    present = np.zeros(array.shape, bool)
    for cell, block in filled.items():
        corner = tuple(slice(length) for length in shapes[cell])
        array[cell][corner] = as_numeric(block).reshape(shapes[cell])
        present[cell][corner] = True
    shape = cells_shape + largest
    return Values(array.reshape(shape), present.reshape(shape), len(cells_shape))


def with_axes(shape: tuple[int, ...], count: int) -> tuple[int, ...]:
    """Return the shape with trailing axes of length 1 added, if it has fewer than `count`."""
    return shape + (1,) * (count - len(shape))
