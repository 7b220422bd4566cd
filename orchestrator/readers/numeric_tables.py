"""The numbers of a table, wide or long. A label is never data, and what is skipped is named."""

import re
from itertools import pairwise

from bsnode.errors import InputError
from orchestrator.readers import vocabulary
from orchestrator.readers.long_tables import _long
from orchestrator.readers.table_cells import (
    _NUMERIC,
    Rows,
    _all_whole,
    _is_number,
)
from orchestrator.readers.tables import TextTable, parse_number
from orchestrator.readers.variable import Variable
from orchestrator.readers.wide_tables import _wide


def table_variables(name: str, table: TextTable) -> list[Variable]:
    rows, header = list(table.rows), list[str]()
    while rows and _is_heading(rows[0][1], rows[1:]):
        cells = rows.pop(0)[1]
        if not header or (sum(map(bool, cells)) > 1 and _telling(cells) >= _telling(header)):
            header = cells
    rows = [row for row in rows if row[1] != header]  # a header that is repeated on each page
    notes = []
    while len(rows) > 1 and vocabulary.is_remark(rows[-1][1]):
        notes.append(f"the remark in line {rows.pop()[0]}")
    for line, cells in list(rows):
        if label := _summary_label(cells):
            notes.append(f"the row {label!r}")
            rows.remove((line, cells))
    if not rows:
        raise InputError(f"{table.name} holds no table of numbers")
    axes = [vocabulary.axis_named(cell) for cell in header]
    if axes.count("ue") == axes.count("bs") == 1:
        return _long(name, table, header, axes, rows, notes)
    return [_wide(name, table, header, rows, notes)]


def _is_heading(cells: list[str], below: Rows) -> bool:
    """No cell starts like a number; or it counts its columns, as pandas does."""
    if not any(parse_number(cell) is not None for cell in cells):
        return sum(map(bool, cells)) == 1 or not any(_NUMERIC.match(cell) for cell in cells)
    corner = not _is_number(cells[0])
    numbers = cells[corner:]
    if not below or not all(re.fullmatch(r"\d+", cell) for cell in numbers):
        return False
    ids = list(map(int, numbers))
    if not cells[0] or (
        corner and (vocabulary.is_label_column(cells[0]) or re.search(r"[/\\]", cells[0]))
    ):
        return ids == [0] or (len(ids) > 1 and all(a < b for a, b in pairwise(ids)))
    counting = len(ids) > 1 and ids[0] in (0, 1) and all(b == a + 1 for a, b in pairwise(ids))
    return (
        counting
        and not corner
        and not any(_all_whole(row) for _, row in below[:20])
        and not _all_whole([row[0] for _, row in below])
    )


def _telling(header: list[str]) -> int:
    """How many cells name users or stations. A row of units under a header has none."""
    return sum(vocabulary.axis_named(re.sub(r"\d+", "", cell)) is not None for cell in header)


def _summary_label(cells: list[str]) -> str | None:
    """A word such as Total, first in its row or the only word there."""
    filled = [cell for cell in cells if cell]
    text = [cell for cell in filled if not _is_number(cell)]
    if vocabulary.is_summary(filled[0]):
        return filled[0]
    alone = len(text) == 1 and len(filled) < len(cells)
    return text[0] if alone and vocabulary.is_summary(text[0]) else None
