"""MATLAB's cells and structs, from a file of either format, as flat variables.

The readers `matlab_v5` and `hdf5` describe each MATLAB variable as a tree of nodes, and `flatten`
turns that tree into variables. A field is gathered across the cells and struct arrays around it,
whose axes come first: `data{bs}.user{ue}.channel` becomes `data.user.channel`, with the axes bs,
ue, and then the channel's own.

To gather, all cells are walked in step. At each depth there is a list with a node for each cell so
far, and these must be of one type. Structs split the list into one for each field. Cells replace
each node by its items, which adds axes. Arrays end the walk, and are stacked.
"""

import math
from collections.abc import Callable, Iterator
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import TooLargeError
from orchestrator.readers.variable import (
    MOST_CELLS,
    Values,
    Variable,
    as_numeric,
    stack_blocks,
    unreadable_variable,
)
from orchestrator.shapes import check_size

MOST_DEPTH = 16  # of cells and structs within each other
# The classes that cannot hold a channel. A variable of one is no candidate for it.
TEXT_CLASSES = (
    "char",
    "string",
    "datetime",
    "duration",
    "categorical",
    "function",
    "function_handle",
)
# How to get the numbers out of an object of each class.
_REMEDIES = {
    "table": "save table2array of it",
    "timetable": "save table2array of it",
    "Map": "save cell2mat of its values",
    "qd_channel": "save its coeff and delay in a struct array",
}

Shape = tuple[int, ...]


class MatlabArray(NamedTuple):
    """An array of numbers, with the axes that MATLAB shows."""

    shape: Shape
    kind: str  # the name of its dtype or MATLAB class
    load: Callable[[], Array]


class MatlabCells(NamedTuple):
    """A cell array, or a struct array, whose items are then structs."""

    shape: Shape
    items: list[Any]  # nodes, in C order


class NotNumeric(NamedTuple):
    """Text, or an object of a class that cannot be read."""

    kind: str  # its MATLAB class


# A dict is a struct, with a node for each field.
MatlabNode = MatlabArray | MatlabCells | NotNumeric | dict[str, Any]

_EMPTY = MatlabArray((0,), "double", lambda: np.zeros(0))


def flatten(name: str, node: MatlabNode) -> Iterator[Variable]:
    """Yield a variable for each array or field of arrays in the MATLAB variable `name`."""
    return _gather(name, [node], cell_shapes=[], depth=0)


def _gather(
    name: str, nodes: list[MatlabNode], cell_shapes: list[Shape], depth: int
) -> Iterator[Variable]:
    """Yield the variables in `nodes`, which has one node for each cell around them.

    `cell_shapes` has the shape of each of the cell arrays around them, the outermost first.
    """
    filled = [node for node in nodes if not _is_empty(node)]
    if not filled:
        return
    not_numeric = [node for node in filled if isinstance(node, NotNumeric)]
    if not_numeric:
        kind = not_numeric[0].kind
        if kind != "char":  # plain text is passed over in silence
            remedy = _REMEDIES.get(kind, "save its numbers as a plain array")
            yield unreadable_variable(name, f"MATLAB {kind}", remedy)
        return

    first = filled[0]
    if depth > MOST_DEPTH or any(type(node) is not type(first) for node in filled):
        remedy = "save the channel's cells on their own"
        yield unreadable_variable(name, "cell of mixed contents", remedy)
    elif isinstance(first, dict):
        for field in first:
            field_nodes = [_field_of(node, field) for node in nodes]
            yield from _gather(f"{name}.{field}", field_nodes, cell_shapes, depth + 1)
    elif isinstance(first, MatlabCells):
        if any(isinstance(node, MatlabCells) and node.shape != first.shape for node in filled):
            remedy = "pad them with empty cells"
            yield unreadable_variable(name, "cell of cells of unequal length", remedy)
        else:
            items = _all_items(name, nodes, len(first.items))
            yield from _gather(name, items, [*cell_shapes, first.shape], depth + 1)
    elif isinstance(first, MatlabArray) and not cell_shapes:
        yield _plain_variable(name, first)
    else:
        blocks = [node if isinstance(node, MatlabArray) else _EMPTY for node in nodes]
        yield _variable_of_blocks(name, blocks, _cell_axes(cell_shapes))


def _is_empty(node: MatlabNode) -> bool:
    return isinstance(node, MatlabArray | MatlabCells) and 0 in node.shape


def _field_of(node: MatlabNode, field: str) -> MatlabNode:
    """Return a struct's field. An empty node stays as it is, and holds its cell's place."""
    if isinstance(node, dict):
        field_node: MatlabNode = node.get(field, _EMPTY)
        return field_node
    return node


def _all_items(name: str, nodes: list[MatlabNode], items_each: int) -> list[MatlabNode]:
    """Return the items of all these cell arrays in one list. An empty node gives empty items."""
    if len(nodes) * items_each > MOST_CELLS:
        raise TooLargeError(f"{name} has over {MOST_CELLS} cells")
    items: list[MatlabNode] = []
    for node in nodes:
        if isinstance(node, MatlabCells) and node.items:
            items += node.items
        else:
            items += [_EMPTY] * items_each
    return items


def _cell_axes(cell_shapes: list[Shape]) -> Shape:
    """Return the axes that number the blocks. In nested cells, a row or column is one axis."""
    if len(cell_shapes) == 1:
        return cell_shapes[0]
    axes: list[int] = []
    for shape in cell_shapes:
        if len(shape) == 2 and 1 in shape:
            axes.append(math.prod(shape))
        else:
            axes += shape
    return tuple(axes)


def _plain_variable(name: str, array: MatlabArray) -> Variable:
    def load() -> Values:
        return Values(as_numeric(array.load()))

    return Variable(name, array.shape, array.kind, load, from_matlab=True)


def _variable_of_blocks(name: str, blocks: list[MatlabArray], cells_shape: Shape) -> Variable:
    def load() -> Values:
        check_size(name, sum(math.prod(block.shape) for block in blocks))
        return stack_blocks([block.load() for block in blocks], cells_shape)

    shapes = [block.shape for block in blocks if not _is_empty(block)]
    largest = tuple(max(lengths) for lengths in zip_longest(*shapes, fillvalue=1))
    return Variable(name, cells_shape + largest, "cell", load, from_matlab=True)
