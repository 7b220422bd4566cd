"""The cells of a table."""

import re

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.readers import vocabulary
from orchestrator.readers.tables import TextTable, parse_number

Rows = list[tuple[int, list[str]]]


_NUMERIC = re.compile(r"[(']?[+-]?\.?\d")


_WHOLE = re.compile(r"\+?\d+([.,]0*)?")


_NO_NUMBER = set(vocabulary.NO_NUMBER) - {"nan"}  # which is a number here, and has its own message


def _numbers(table: TextTable, cells: list[tuple[int, str]]) -> tuple[Array, str | None]:
    """With NaN for an empty cell, and where the first is."""
    filled = np.array([text.lower() not in _NO_NUMBER for _, text in cells])
    numbers = np.full(len(cells), np.nan, complex)
    numbers[filled] = table.numbers([cell for cell, ok in zip(cells, filled, strict=True) if ok])
    gap = (
        None if filled.all() else f"{table.name}, line {cells[filled.argmin()][0]}: a cell is empty"
    )
    return numbers if np.nan_to_num(numbers.imag).any() else numbers.real, gap


def _said(table: TextTable, skipped: list[str]) -> tuple[str, ...]:
    return (f"Skipped in {table.name}: {'; '.join(skipped)}.",) if skipped else ()


def _is_number(text: str) -> bool:
    return bool(_NUMERIC.match(text)) or parse_number(text) is not None


def _all_whole(cells: list[str]) -> bool:
    return all(map(_WHOLE.fullmatch, cells))
