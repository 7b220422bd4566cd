"""The sheets of an .xlsx workbook as tables of text, so that they are read as CSV files are."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

from bsnode.errors import InputError, TooLargeError
from orchestrator.readers.tables import (
    MOST_TEXT_BYTES,
    TableRow,
    TextTable,
    cell_text,
    padded,
    read_table,
    without_empty_margins,
)

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
MOST_SHEET_CELLS = 1 << 24


def is_workbook(path: Path) -> bool:
    """Return whether a file is an .xlsx workbook, whatever its name."""
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def read_tables(path: Path) -> dict[str, TextTable]:
    """Return each sheet that holds anything, by its title. A text file has one, named "table"."""
    if not is_workbook(path):
        return {"table": read_table(path)}
    from openpyxl import load_workbook

    _check_archive(path)
    tables = {}
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        for sheet in load_workbook(file, read_only=True, data_only=True).worksheets:
            rows = _read_sheet(sheet, path.name)
            if rows:
                name = f"{path.name}, sheet {sheet.title}"
                tables[sheet.title] = TextTable(name, without_empty_margins(rows))
    if not tables:
        raise InputError(
            f"{path.name} is empty, or holds formulas that no spreadsheet has computed"
        )
    return tables


def _check_archive(path: Path) -> None:
    """Refuse a small file that could fill the memory as it is unpacked or parsed."""
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        if sum(member.file_size for member in members) > MOST_TEXT_BYTES:
            raise TooLargeError(f"{path.name} unpacks to over 256 MiB; save it as .npy or .mat")
        for member in members:
            content = archive.read(member).replace(b"\0", b"")  # to search UTF-16 too
            if b"<!ENTITY" in content:
                raise InputError(f"{path.name} defines XML entities; open it and save it again")


def _read_sheet(sheet: Any, file_name: str) -> list[TableRow]:
    """Return the rows of an openpyxl sheet that hold anything, all of one length."""
    sheet.reset_dimensions()  # writers often state them wrongly
    rows = []
    width = 0
    cells_read = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells_read += len(values) + 1  # so that rows without cells count too
        _check_cell_count(cells_read, file_name)
        width = max(width, len(values))
        cells = [cell_text(value) for value in values]
        if any(cells):
            rows.append(TableRow(line, cells))
    _check_cell_count(len(rows) * width, file_name)
    return [TableRow(row.line, padded(row.cells, width)) for row in rows]


def _check_cell_count(count: int, file_name: str) -> None:
    if count > MOST_SHEET_CELLS:
        raise TooLargeError(
            f"{file_name} has over {MOST_SHEET_CELLS:,} cells in a sheet; save it as .npy or .mat"
        )
