"""A table with a row for each link."""

import re
from functools import partial

import numpy as np

from bsnode.errors import InputError
from orchestrator.readers import vocabulary
from orchestrator.readers.table_cells import (
    _WHOLE,
    Rows,
    _is_number,
    _numbers,
    _said,
)
from orchestrator.readers.tables import TextTable
from orchestrator.readers.variable import Values, Variable
from orchestrator.shapes import check_size

_VALUE = re.compile(r"gain|loss|beta|rsrp|power|db|^pl\b|^g\b|^h\b|value|lsf|^(re|im|real|imag)\b")


def _long(
    name: str,
    table: TextTable,
    header: list[str],
    axes: list[str | None],
    rows: Rows,
    skipped: list[str],
) -> list[Variable]:
    """A row for each link. Numbers and names of users and stations are taken in rising order."""
    for line, cells in rows:
        if any(cells[len(header) :]):
            raise InputError(f"{table.name}, line {line}: more cells than the header has")
    rows = [(line, cells + [""] * len(header)) for line, cells in rows]
    keys = sorted(
        (i for i, axis in enumerate(axes) if axis),
        key=lambda i: {"ue": 0, "bs": 1}.get(str(axes[i]), 2),
    )
    places, shape = [], []
    for i in keys:
        for line in (line for line, cells in rows if not cells[i]):
            raise InputError(f"{table.name}, line {line}: its {header[i]} is empty")
        labels = [_label(cells[i]) for _, cells in rows]
        numbers = {
            label: n for n, label in enumerate(sorted(set(labels), key=vocabulary.natural_sort_key))
        }
        places.append([numbers[label] for label in labels])
        shape.append(len(numbers))
    check_size(table.name, *shape)
    seen: dict[tuple[int, ...], int] = {}
    for (line, _), place in zip(rows, zip(*places, strict=True), strict=True):
        if seen.setdefault(place, line) != line:
            raise InputError(
                f"{table.name}, lines {seen[place]} and {line} are of the same link; keep one"
            )
    others = [
        i
        for i, cell in enumerate(header)
        if cell
        and i not in keys
        and not vocabulary.is_label_column(cell)
        and any(_is_number(cells[i]) for _, cells in rows)
    ]
    chosen = [
        i
        for i in others
        if _VALUE.search(f"{vocabulary.plain_words(header[i])} {header[i].lower()}")
    ] or others
    if not chosen:
        raise InputError(f"{table.name} names users and stations, but has no column of numbers")
    skipped += [
        f"the column {cell!r}" for i, cell in enumerate(header) if cell and i not in keys + chosen
    ]
    notes = (
        *_said(table, skipped),
        f"{table.name} has a row for each link; links with none are absent.",
    )
    found, layout = [], ",".join(str(axes[i]) for i in keys)
    for i in chosen:
        values, gap = _numbers(table, [(line, cells[i]) for line, cells in rows])
        array = np.full(shape, np.nan, values.dtype)
        array[tuple(places)] = values
        own = header[i] if len(chosen) > 1 else name
        found.append(
            Variable(
                own,
                array.shape,
                array.dtype.name,
                partial(Values, array),
                layout=layout,
                title=header[i],
                notes=notes,
                empty_cell_error=gap,
            )
        )
    return found


def _label(text: str) -> str:
    return str(int(re.split("[.,]", text)[0])) if _WHOLE.fullmatch(text) else text.lower()
