"""The numbers in a table, such as gains or a channel matrix, as variables.

People put titles, headers, totals and remarks around their numbers. This module takes those rows
away, and then tells from the header which of two forms the table has:

- A long table has a row for each link, under a header such as `ue,bs,gain` (`long_tables`).
- A wide table is a matrix as it stands (`wide_tables`).

In both, a label is never taken for data, and a note names the rows and columns that were skipped.
"""

import re
from itertools import pairwise

from bsnode.errors import InputError
from orchestrator.readers import vocabulary
from orchestrator.readers.long_tables import long_table_variables
from orchestrator.readers.table_cells import all_whole, looks_numeric, starts_like_number
from orchestrator.readers.tables import TableRow, TextTable, parse_number
from orchestrator.readers.variable import Variable
from orchestrator.readers.wide_tables import wide_table_variable

_SAMPLED_ROWS = 20


def table_variables(name: str, table: TextTable) -> list[Variable]:
    """Return a table's numbers as the variable `name`, or as one for each column of values."""
    header, rows = _split_header(table.rows)
    rows, skipped = _without_remarks_and_totals(rows)
    if not rows:
        raise InputError(f"{table.name} holds no table of numbers")
    axes = [vocabulary.axis_named(title) for title in header]
    if axes.count("ue") == 1 and axes.count("bs") == 1:
        return long_table_variables(name, table, header, rows, skipped)
    return [wide_table_variable(name, table, header, rows, skipped)]


def _split_header(rows: list[TableRow]) -> tuple[list[str], list[TableRow]]:
    """Return the header, which is empty if there is none, and the rows below all headings.

    There may be several headings, such as a title, the header, and a row of units.
    """
    header: list[str] = []
    while rows and _is_heading(rows[0].cells, rows[1:]):
        heading = rows[0].cells
        rows = rows[1:]
        if not header or _is_better_header(heading, header):
            header = heading
    # A printed report repeats its header on each page.
    return header, [row for row in rows if row.cells != header]


def _is_better_header(heading: list[str], header: list[str]) -> bool:
    """Return whether a later heading replaces the header so far. A row of units names no axes."""
    if _count_filled(heading) < 2:
        return False
    return _count_axis_names(heading) >= _count_axis_names(header)


def _count_filled(cells: list[str]) -> int:
    return len([cell for cell in cells if cell])


def _count_axis_names(cells: list[str]) -> int:
    return len([cell for cell in cells if vocabulary.axis_of_numbered(cell)])


def _is_heading(cells: list[str], rows_below: list[TableRow]) -> bool:
    """Return whether a row at the top of a table is a title or a header, and not data."""
    if any(parse_number(cell) is not None for cell in cells):
        return _numbers_the_columns(cells, rows_below)
    if _count_filled(cells) == 1:
        return True  # a title, even if it starts with a digit
    return not any(starts_like_number(cell) for cell in cells)


def _numbers_the_columns(cells: list[str], rows_below: list[TableRow]) -> bool:
    """Return whether a row of numbers is a header that numbers the columns, as pandas writes it."""
    corner = cells[0]
    has_corner = not looks_numeric(corner)
    id_cells = cells[1:] if has_corner else cells
    if not rows_below or not all(cell.isdecimal() for cell in id_cells):
        return False
    ids = [int(cell) for cell in id_cells]

    if has_corner:
        # It is empty, or says what the rows are, as "ue" and "UE/AP" do.
        if not (vocabulary.is_label_column(corner) or re.search(r"[/\\]", corner)):
            return False
        rising = all(a < b for a, b in pairwise(ids))
        return ids == [0] or (len(ids) > 1 and rising)

    # With no corner, the row must count from 0 or 1, above data that are not whole numbers too.
    if len(ids) < 2 or ids[0] not in (0, 1):
        return False
    if any(b != a + 1 for a, b in pairwise(ids)):
        return False
    if any(all_whole(row.cells) for row in rows_below[:_SAMPLED_ROWS]):
        return False
    first_column = [row.cells[0] for row in rows_below]
    return not all_whole(first_column)


def _without_remarks_and_totals(rows: list[TableRow]) -> tuple[list[TableRow], list[str]]:
    """Return the rows of data, and a phrase for each closing remark and each row of totals."""
    rows = list(rows)
    skipped = []
    while len(rows) > 1 and vocabulary.is_remark(rows[-1].cells):
        remark = rows.pop()
        skipped.append(f"the remark in line {remark.line}")

    data_rows = []
    for row in rows:
        label = _summary_label(row.cells)
        if label:
            skipped.append(f"the row {label!r}")
        else:
            data_rows.append(row)
    return data_rows, skipped


def _summary_label(cells: list[str]) -> str | None:
    """Return a word such as Total that comes first in a row, or is the one word in a sparse row."""
    filled = [cell for cell in cells if cell]
    if vocabulary.is_summary(filled[0]):
        return filled[0]
    words = [cell for cell in filled if not looks_numeric(cell)]
    has_empty_cells = len(filled) < len(cells)
    if len(words) == 1 and has_empty_cells and vocabulary.is_summary(words[0]):
        return words[0]
    return None
