"""A wide table: a matrix as it stands, such as gains with a column for each station.

The work is to tell the columns of data from those of labels, totals and remarks. Where the table
leaves that in doubt, it is refused with advice, since a wrong guess would give wrong results.
"""

import re
from collections import Counter
from itertools import pairwise

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.readers import vocabulary
from orchestrator.readers.table_cells import (
    all_whole,
    is_empty,
    is_whole,
    looks_numeric,
    notes_on_skipped,
    parse_cells,
    whole_number,
)
from orchestrator.readers.tables import TableCell, TableRow, TextTable
from orchestrator.readers.variable import Values, Variable

_WORD = re.compile(r"[^\W\d]{3}")


def wide_table_variable(
    name: str, table: TextTable, header: list[str], rows: list[TableRow], skipped: list[str]
) -> Variable:
    """Return the table's numbers as a variable [rows, columns of data] that is called `name`.

    `header` is empty if there is none. `rows` are the rows of data, and `skipped` has a phrase
    for each row that was left out of them.
    """
    skipped = list(skipped)
    width = len(rows[0].cells)
    if _ends_in_column_of_remarks(rows):
        width -= 1
        skipped.append("a last column of remarks")
        rows = [TableRow(row.line, row.cells[:width]) for row in rows]
        header = header[:width]
    columns = _transposed(table.name, rows, width)
    header = _aligned_header(header, width)

    data_columns = _find_data_columns(table.name, header, columns)
    cells = []
    for row in rows:
        cells += [TableCell(row.line, row.cells[column]) for column in data_columns]
    parsed = parse_cells(table, cells)
    matrix = parsed.numbers.reshape(len(rows), -1)
    if not header:
        _refuse_index(table.name, matrix[0], "row")
        _refuse_index(table.name, matrix[:, 0], "column")

    skipped += _describe_skipped(header, width, data_columns)
    notes = notes_on_skipped(table, skipped)
    if data_columns != sorted(data_columns):
        notes.append(f"The columns of {table.name} are taken in the order of their numbers.")
    if _ends_in_summary(matrix):
        notes.append(
            f"The last row of {table.name} is the sum or mean of the others, and is read as "
            "data. If it is not, remove it or label it Total."
        )
    titles = [header[column] for column in data_columns] if header else []
    return Variable(
        name,
        matrix.shape,
        matrix.dtype.name,
        load=lambda: Values(matrix),
        axis_names=_axis_names(titles),
        title=" ".join(titles[:9]),
        notes=tuple(notes),
        empty_cell_error=parsed.empty_cell_error,
    )


def _ends_in_column_of_remarks(rows: list[TableRow]) -> bool:
    """Return whether the first row's last column, and all beyond it, has words but no number."""
    last_column = len(rows[0].cells) - 1
    if last_column < 1:
        return False
    for row in rows:
        if any(looks_numeric(cell) for cell in row.cells[last_column:]):
            return False
    return any(_WORD.search(row.cells[-1]) for row in rows)


def _transposed(table_name: str, rows: list[TableRow], width: int) -> list[list[str]]:
    """Return the cells by column, or raise `InputError` if a row has not `width` of them."""
    for line, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"{table_name}, line {line}: {len(cells)} cells, not {width} as above; give "
                "every row the same number of cells"
            )
    return [list(column) for column in zip(*(row.cells for row in rows), strict=True)]


def _aligned_header(header: list[str], width: int) -> list[str]:
    """Return a title for each column, or no titles if the header is only the table's caption."""
    if len(header) == width - 1 and len(header) > 1:
        header = ["", *header]  # R writes no title above the rows' names
    titles = [title for title in header if title]
    fewest_titles = 1 if width == 2 else 2
    if len(header) != width or len(titles) < fewest_titles:
        return []
    return header


def _find_data_columns(table_name: str, header: list[str], columns: list[list[str]]) -> list[int]:
    """Return the indices of the columns of data, in the order in which they are to be read."""
    candidates = [index for index, cells in enumerate(columns) if not _is_text_column(cells)]
    if not candidates:
        candidates = list(range(len(columns)))  # parsing them will name a cell that is no number
    if header:
        if _mostly_numbered([header[index] for index in candidates]):
            return _numbered_columns(header, candidates) or candidates
        candidates = _without_titled_extras(header, columns, candidates)

    candidate_cells = [columns[index] for index in candidates]
    if candidates[0] == 0 and _starts_with_ids(candidate_cells):
        return candidates[1:]
    if _seems_long(candidate_cells):
        raise InputError(
            f"{table_name} seems to have a row for each link; give it a header such as ue,bs,gain"
        )
    return candidates


def _is_text_column(cells: list[str]) -> bool:
    if any(looks_numeric(cell) for cell in cells):
        return False
    return not all(is_empty(cell) for cell in cells)


def _title_pattern(title: str) -> str:
    """Return a title's plain words with `#` for each number, such as "ap#" for AP12."""
    return vocabulary.mask_numbers(vocabulary.plain_words(title))


def _mostly_numbered(titles: list[str]) -> bool:
    """Return whether a series such as AP1, AP2, ... makes up about half of the titles or more."""
    patterns = Counter(_title_pattern(title) for title in titles)
    pattern, count = patterns.most_common(1)[0]
    return "#" in pattern and count > 1 and 2 * count >= len(titles) - 2


def _numbered_columns(header: list[str], candidates: list[int]) -> list[int]:
    """Return the candidates whose titles have a number. A single series is sorted by it."""
    numbered = []
    for index in candidates:
        title = header[index]
        if "#" in _title_pattern(title) and not vocabulary.is_label_column(title):
            numbered.append(index)
    patterns = {_title_pattern(header[index]) for index in numbered}
    if len(patterns) == 1:
        numbered.sort(key=lambda index: vocabulary.natural_sort_key(header[index].lower()))
    return numbered


def _without_titled_extras(
    header: list[str], columns: list[list[str]], candidates: list[int]
) -> list[int]:
    """Return the candidates without totals, coordinates, and ids in the first two columns."""
    remaining = [index for index in candidates if not _is_total_or_coordinate(header[index])]
    if not remaining:
        remaining = list(candidates)
    while len(remaining) > 1 and remaining[0] < 2:
        first = remaining[0]
        if not (vocabulary.is_label_column(header[first]) and all_whole(columns[first])):
            break
        remaining.pop(0)
    return remaining


def _is_total_or_coordinate(title: str) -> bool:
    return vocabulary.is_summary(title) or vocabulary.plain_words(title) in ("x", "y", "z")


def _starts_with_ids(columns: list[list[str]]) -> bool:
    """Return whether the first column has rising whole numbers, and no other has a whole one."""
    first, *others = columns
    if not others or len(first) < 2 or not all_whole(first):
        return False
    for cells in others:
        if any(is_whole(cell) for cell in cells):
            return False
    ids = [whole_number(cell) for cell in first]
    return all(a < b for a, b in pairwise(ids))


def _seems_long(columns: list[list[str]]) -> bool:
    """Return whether the columns look like user, station and value, with no pair given twice."""
    if len(columns) != 3:
        return False
    users, stations, values = columns
    if not all_whole(users) or not all_whole(stations) or all_whole(values):
        return False
    pairs_differ = len(set(zip(users, stations, strict=True))) == len(users)
    users_recur = len(set(users)) < len(users)
    return pairs_differ and users_recur


def _refuse_index(table_name: str, numbers: Array, row_or_column: str) -> None:
    """Raise `InputError` if the numbers count up from 0 or 1, so that they may be no data."""
    if len(numbers) > 2 and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all():
        raise InputError(
            f"the first {row_or_column} of {table_name} counts up like an index; remove it, or "
            "give it a header"
        )


def _describe_skipped(header: list[str], width: int, data_columns: list[int]) -> list[str]:
    """Return a phrase for each column that is no data, and for a header that looks like data."""
    phrases = []
    for column in sorted(set(range(width)) - set(data_columns)):
        if header and header[column]:
            phrases.append(f"the column {header[column]!r}")
        else:
            phrases.append(f"column {column + 1}")
    if header and looks_numeric(header[-1]):
        phrases.append(f"the header {', '.join(header[:4])}")
    return phrases


def _axis_names(titles: list[str]) -> tuple[str, ...]:
    """Return what the rows and columns are, if the titles all name stations or all name users."""
    axes = {vocabulary.axis_of_numbered(title) for title in titles}
    if axes == {"bs"}:
        return ("ue", "bs")
    if axes == {"ue"}:
        return ("bs", "ue")
    return ()


def _ends_in_summary(matrix: Array) -> bool:
    """Return whether the last row is the sum or the mean of the rows above it."""
    above = matrix[:-1]
    last = matrix[-1]
    if min(above.shape) < 2 or (above == last).all():
        return False
    is_sum = np.allclose(above.sum(axis=0), last, rtol=1e-4, atol=0)
    return is_sum or np.allclose(above.mean(axis=0), last, rtol=1e-4, atol=0)
