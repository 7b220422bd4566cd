"""The sheets of an .xlsx workbook, as tables of text."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

from bsnode.errors import InputError, TooLargeError
from orchestrator.readers.tables import (
    MOST_TEXT_BYTES,
    TextTable,
    normalized,
    read_table,
    trimmed,
)

MOST_CELLS = 1 << 24


def is_workbook(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def read_tables(path: Path) -> dict[str, TextTable]:
    """Each sheet that holds anything; or the one table of a text file."""
    if not is_workbook(path):
        return {"table": read_table(path)}
    from openpyxl import load_workbook

    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MOST_TEXT_BYTES:
            raise TooLargeError(f"{path.name} unpacks to over 256 MiB; save it as .npy or .mat")
        if any(b"<!ENTITY" in archive.read(m).replace(b"\0", b"") for m in archive.infolist()):
            raise InputError(f"{path.name} defines XML entities; open it and save it again")
    tables = {}
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        for sheet in load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # writers often state them wrongly
            rows, count = [], 0
            for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
                if (count := count + len(values) + 1) > MOST_CELLS:
                    raise TooLargeError(f"{path.name} has over {MOST_CELLS:,} cells in a sheet")
                rows.append((line, list(map(_text, values))))
            width = max((len(cells) for _, cells in rows), default=0)
            rows = [(line, cells) for line, cells in rows if any(cells)]
            if len(rows) * width > MOST_CELLS:
                raise TooLargeError(f"{path.name} has over {MOST_CELLS:,} cells in a sheet")
            if rows:
                rows = [(line, cells + [""] * (width - len(cells))) for line, cells in rows]
                tables[sheet.title] = trimmed(f"{path.name}, sheet {sheet.title}", rows)
    if not tables:
        raise InputError(
            f"{path.name} is empty, or holds formulas that no spreadsheet has computed"
        )
    return tables


def _text(value: Any) -> str:
    return "" if value is None else normalized(str(value)).strip()
