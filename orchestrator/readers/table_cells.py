"""What the cells of a table of numbers hold. Wide and long tables are both read with these."""

import re
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.readers import vocabulary
from orchestrator.readers.tables import TableCell, TextTable, parse_number
from orchestrator.readers.variable import has_imaginary_part

_START_OF_NUMBER = re.compile(r"[(']?[+-]?\.?\d")
_WHOLE_NUMBER = re.compile(r"\+?\d+([.,]0*)?")
# "nan" is read as the number NaN, for which the user gets a message of its own later.
_EMPTY_MARKS = set(vocabulary.NO_NUMBER) - {"nan"}


class ParsedCells(NamedTuple):
    """Cells as numbers."""

    numbers: Array  # [cells], with NaN for an empty cell. Real unless one has an imaginary part
    empty_cell_error: str | None  # a message that says where the first empty cell is


def parse_cells(table: TextTable, cells: list[TableCell]) -> ParsedCells:
    """Return cells of a table as numbers, or raise `InputError` for one that holds other text."""
    filled = np.array([not is_empty(cell.text) for cell in cells])
    numbers = np.full(len(cells), np.nan, complex)
    numbers[filled] = table.parse_numbers([cell for cell in cells if not is_empty(cell.text)])
    if not has_imaginary_part(numbers):
        numbers = numbers.real
    if filled.all():
        return ParsedCells(numbers, None)
    first_empty = cells[filled.argmin()]
    return ParsedCells(numbers, f"{table.name}, line {first_empty.line}: a cell is empty")


def notes_on_skipped(table: TextTable, skipped: list[str]) -> list[str]:
    """Return one note that lists what was skipped, or no note if nothing was."""
    if not skipped:
        return []
    return [f"Skipped in {table.name}: {'; '.join(skipped)}."]


def is_empty(text: str) -> bool:
    """Return whether a cell is empty, or holds a mark such as N/A."""
    return text.lower() in _EMPTY_MARKS


def starts_like_number(text: str) -> bool:
    return bool(_START_OF_NUMBER.match(text))


def looks_numeric(text: str) -> bool:
    """Return whether a cell is meant as a number. A mistyped one counts, so that it is refused."""
    return starts_like_number(text) or parse_number(text) is not None


def is_whole(text: str) -> bool:
    """Return whether a cell is a whole number that is not negative, such as 7 or 7.0."""
    return bool(_WHOLE_NUMBER.fullmatch(text))


def all_whole(cells: list[str]) -> bool:
    return all(is_whole(cell) for cell in cells)


def whole_number(text: str) -> int:
    """Return the value of a cell for which `is_whole` is true."""
    return int(re.split("[.,]", text)[0])
