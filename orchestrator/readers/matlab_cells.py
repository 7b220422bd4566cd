"""MATLAB's cells and structs, of either format, as flat variables.

A field is gathered across the cells and struct arrays around it, whose axes come first:
`data{bs}.user{ue}.channel` becomes `data.user.channel`, with the axes bs, ue, and the channel's.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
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

MOST_DEPTH = 16
_REMEDIES = {
    "table": "save table2array of it",
    "timetable": "save table2array of it",
    "Map": "save cell2mat of its values",
    "qd_channel": "save its coeff and delay in a struct array",
}
TEXT_CLASSES = (
    "char",
    "string",
    "datetime",
    "duration",
    "categorical",
    "function",
    "function_handle",
)


class MatlabArray(NamedTuple):
    shape: tuple[int, ...]
    kind: str
    load: Callable[[], Array]


class MatlabCells(NamedTuple):
    shape: tuple[int, ...]
    items: list[Any]  # in C order


class NotNumeric(NamedTuple):
    """Text, or an object."""

    kind: str


Node = MatlabArray | MatlabCells | NotNumeric | dict[str, Any]


def flatten(name: str, node: Node) -> Iterator[Variable]:
    return _gather(name, [node], [], 0)


def _gather(
    name: str, nodes: list[Node], levels: list[tuple[int, ...]], depth: int
) -> Iterator[Variable]:
    filled = [n for n in nodes if not (isinstance(n, MatlabArray | MatlabCells) and 0 in n.shape)]
    first = filled[0] if filled else None
    if first is None:
        return
    if foreign := next((n for n in filled if isinstance(n, NotNumeric)), None):
        if foreign.kind != "char":
            remedy = _REMEDIES.get(foreign.kind, "save its numbers as a plain array")
            yield unreadable_variable(name, f"MATLAB {foreign.kind}", remedy)
    elif depth > MOST_DEPTH or any(type(n) is not type(first) for n in filled):
        yield unreadable_variable(
            name, "cell of mixed contents", "save the channel's cells on their own"
        )
    elif isinstance(first, dict):
        for field in first:
            inner = [n.get(field, _EMPTY) if isinstance(n, dict) else n for n in nodes]
            yield from _gather(f"{name}.{field}", inner, levels, depth + 1)
    elif isinstance(first, MatlabCells):
        if any(isinstance(n, MatlabCells) and n.shape != first.shape for n in filled):
            yield unreadable_variable(
                name, "cell of cells of unequal length", "pad them with empty cells"
            )
            return
        if len(nodes) * len(first.items) > MOST_CELLS:
            raise TooLargeError(f"{name} has over {MOST_CELLS} cells")
        blank = [_EMPTY] * len(first.items)
        inner = [
            item
            for n in nodes
            for item in (n.items if isinstance(n, MatlabCells) and n.items else blank)
        ]
        yield from _gather(name, inner, [*levels, first.shape], depth + 1)
    elif isinstance(first, MatlabArray) and not levels:
        yield Variable(name, first.shape, first.kind, partial(_plain, first), from_matlab=True)
    else:
        leaves = [n if isinstance(n, MatlabArray) else _EMPTY for n in nodes]
        axes = (
            levels[0]
            if len(levels) == 1
            else tuple(n for level in levels for n in _squeezed(level))
        )
        shapes = [leaf.shape for leaf in leaves if 0 not in leaf.shape]
        block = _largest(shapes)
        yield Variable(
            name, axes + block, "cell", partial(_stacked, name, leaves, axes), from_matlab=True
        )


def _largest(shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
    return tuple(max(lengths) for lengths in zip_longest(*shapes, fillvalue=1))


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    """A row or column of cells is one axis."""
    return (math.prod(shape),) if len(shape) == 2 and 1 in shape else shape


def _plain(leaf: MatlabArray) -> Values:
    return Values(as_numeric(leaf.load()))


def _stacked(name: str, leaves: list[MatlabArray], axes: tuple[int, ...]) -> Values:
    check_size(name, sum(math.prod(leaf.shape) for leaf in leaves))
    return stack_blocks([leaf.load() for leaf in leaves], axes)


_EMPTY = MatlabArray((0,), "double", lambda: np.zeros(0))
