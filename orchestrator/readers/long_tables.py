"""A long table: one with a row for each station-user link, under a header such as `ue,bs,gain`.

Each column whose title names an axis (user, station, antenna, time and so on) is a key, and
becomes an axis of the array. Each column of values becomes a variable. An entry for which there is
no row is NaN, which stands for an absent link.
"""

import re
from functools import partial
from typing import NamedTuple

import numpy as np

from bsnode.errors import InputError
from orchestrator.readers import vocabulary
from orchestrator.readers.table_cells import (
    is_whole,
    looks_numeric,
    notes_on_skipped,
    parse_cells,
    whole_number,
)
from orchestrator.readers.tables import TableCell, TableRow, TextTable, padded
from orchestrator.readers.variable import Values, Variable
from orchestrator.shapes import check_size

_VALUE_TITLE = re.compile(
    r"gain|loss|beta|rsrp|power|db|^pl\b|^g\b|^h\b|value|lsf|^(re|im|real|imag)\b"
)


class _KeyColumn(NamedTuple):
    """A column that says where along one axis each row belongs."""

    column: int
    axis: str
    positions: list[int]  # for each row
    length: int  # of the axis


def long_table_variables(
    name: str, table: TextTable, header: list[str], rows: list[TableRow], skipped: list[str]
) -> list[Variable]:
    """Return a variable [ue, bs, other keys...] for each column of values.

    A single variable is called `name`, and several are called by their columns' titles. `rows` are
    the rows of data, and `skipped` has a phrase for each row that was left out of them.
    """
    for row in rows:
        if any(row.cells[len(header) :]):
            raise InputError(
                f"{table.name}, line {row.line}: the row has more cells than the header; give "
                "each column a title"
            )
    rows = [TableRow(row.line, padded(row.cells, len(header))) for row in rows]

    keys = _read_keys(table.name, header, rows)
    shape = [key.length for key in keys]
    positions = tuple(key.positions for key in keys)
    check_size(table.name, *shape)
    _refuse_repeated_links(table.name, rows, positions)

    key_columns = [key.column for key in keys]
    value_columns = _find_value_columns(header, rows, key_columns)
    if not value_columns:
        raise InputError(f"{table.name} names users and stations, but has no column of numbers")
    skipped = list(skipped)
    for column, title in enumerate(header):
        if title and column not in key_columns + value_columns:
            skipped.append(f"the column {title!r}")
    notes = notes_on_skipped(table, skipped)
    notes.append(f"{table.name} has a row for each link; links with none are absent.")

    variables = []
    for column in value_columns:
        parsed = parse_cells(table, [TableCell(row.line, row.cells[column]) for row in rows])
        array = np.full(shape, np.nan, parsed.numbers.dtype)
        array[positions] = parsed.numbers
        notes_on_nan = []
        nan_rows = np.flatnonzero(np.isnan(parsed.numbers))
        if len(nan_rows):
            first_line = rows[nan_rows[0]].line
            notes_on_nan.append(f"So are those whose row has no number, as in line {first_line}.")
        variable = Variable(
            name=name if len(value_columns) == 1 else header[column],
            shape=array.shape,
            kind=array.dtype.name,
            load=partial(Values, array),
            layout=",".join(key.axis for key in keys),
            title=header[column],
            notes=(*notes, *notes_on_nan),
            empty_cell_error=parsed.empty_cell_error,
        )
        variables.append(variable)
    return variables


def _read_keys(table_name: str, header: list[str], rows: list[TableRow]) -> list[_KeyColumn]:
    """Return the key columns: the users', the stations', and then the others from the left.

    The numbers or names in each are put in rising order, and counted from 0.
    """
    axes = [vocabulary.axis_named(title) for title in header]
    columns = [axes.index("ue"), axes.index("bs")]
    columns += [column for column, axis in enumerate(axes) if axis not in (None, "ue", "bs")]

    keys = []
    for column in columns:
        for row in rows:
            if not row.cells[column]:
                raise InputError(f"{table_name}, line {row.line}: its {header[column]} is empty")
        labels = [_normal_label(row.cells[column]) for row in rows]
        distinct = sorted(set(labels), key=vocabulary.natural_sort_key)
        position_of = {label: position for position, label in enumerate(distinct)}
        positions = [position_of[label] for label in labels]
        keys.append(_KeyColumn(column, str(axes[column]), positions, len(distinct)))
    return keys


def _normal_label(text: str) -> str:
    """Return a label so that 7 and 7.0 compare equal, and so do AP1 and ap1."""
    if is_whole(text):
        return str(whole_number(text))
    return text.lower()


def _refuse_repeated_links(
    table_name: str, rows: list[TableRow], positions: tuple[list[int], ...]
) -> None:
    """Raise `InputError` if two rows have the same entry. `positions` is [keys][rows]."""
    line_of: dict[tuple[int, ...], int] = {}
    for row, entry in zip(rows, zip(*positions, strict=True), strict=True):
        if entry in line_of:
            raise InputError(
                f"{table_name}, lines {line_of[entry]} and {row.line} are of the same link; "
                "keep one"
            )
        line_of[entry] = row.line


def _find_value_columns(
    header: list[str], rows: list[TableRow], key_columns: list[int]
) -> list[int]:
    """Return the columns of numbers with a title such as Gain, or else all columns of numbers."""
    numeric = []
    titled_as_values = []
    for column, title in enumerate(header):
        if not title or column in key_columns or vocabulary.is_label_column(title):
            continue
        if not any(looks_numeric(row.cells[column]) for row in rows):
            continue
        numeric.append(column)
        # The title itself is searched too, since its plain words lack a unit such as (dB).
        if _VALUE_TITLE.search(f"{vocabulary.plain_words(title)} {title.lower()}"):
            titled_as_values.append(column)
    return titled_as_values or numeric
