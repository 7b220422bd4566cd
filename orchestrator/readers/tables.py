"""Text files and CSV tables, as editors and spreadsheets save them.

The encoding, the delimiter and the decimal mark are all found from the file's content. A table's
cells stay text until a caller knows which of them should be numbers.
"""

import codecs
import csv
import io
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from bsnode.errors import InputError, TooLargeError

_COMPRESSED_START = re.compile(rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd")  # gz, bz2, xz, zst
_SNIFFED_CHARACTERS = 2000
_MAP_STARTS = {"KML": r"(<.*)?<kml\b", "GeoJSON": r'\{.*"type"\s*:\s*"Feature(Collection)?"'}
MOST_TEXT_BYTES = 1 << 28
# For a table that is not in Unicode. Numbers are ASCII in every code page, so a wrong guess can
# only affect labels.
WINDOWS_CODE_PAGE = "cp1252"

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Typeset minus signs become hyphens, and invisible characters are dropped.
_PLAIN_CHARACTERS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u200b": None, "\ufeff": None, "\x1a": None}
)
_GROUPED_BY_COMMAS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")  # 1,234.5
_GROUPED_BY_POINTS = re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?")  # 1.234,5
_OTHER_GROUP_MARK = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")  # as in 1 234 and 1'234
# A line that starts with # or %, or Excel's `sep=;`. A spreadsheet's error, such as #DIV/0! or
# #N/A, is no comment, and neither is a first cell that holds only #.
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A|#*[,;\t])|%|sep=.$)")
_SAMPLED_LINES = 50  # from which the delimiter is guessed


class TableRow(NamedTuple):
    """A row of a table, with the number of its line in the file for use in messages."""

    line: int
    cells: list[str]


class TableCell(NamedTuple):
    """A cell of a table, with the number of its line in the file for use in messages."""

    line: int
    text: str


@dataclass(frozen=True)
class TextTable:
    """The cells of a CSV file or of one sheet, as text. Rows may differ in length."""

    name: str  # what messages call it
    rows: list[TableRow]  # empty rows are left out
    delimiter: str = ""  # empty unless it came from a text file

    def parse_numbers(self, cells: list[TableCell]) -> list[complex]:
        """Return these cells as numbers, or raise `InputError` for the first that is none.

        Give all of the table's numbers in one call, since together they decide what a comma means.
        """
        decimal_comma = self._has_decimal_comma(cells)
        return [self._parse_cell(cell, decimal_comma) for cell in cells]

    def _has_decimal_comma(self, cells: list[TableCell]) -> bool:
        """Return whether commas mark decimals, or raise `InputError` if no cell settles that."""
        with_comma = [cell for cell in cells if "," in cell.text]
        if any(not _GROUPED_BY_COMMAS.fullmatch(cell.text) for cell in with_comma):
            return True
        with_point = [cell.text for cell in cells if "." in cell.text]
        if any(text.count(".") > 1 and _GROUPED_BY_POINTS.fullmatch(text) for text in with_point):
            return True
        if with_comma and not with_point:
            line, text = with_comma[0]
            raise InputError(
                f"{self.name}, line {line}: the comma in {text!r} may mark decimals or thousands; "
                "save the numbers with a decimal point and no grouping"
            )
        return False

    def _parse_cell(self, cell: TableCell, decimal_comma: bool) -> complex:
        line, text = cell
        if not decimal_comma:
            number = parse_number(text.replace(",", ""))
        elif "." in text and not _GROUPED_BY_POINTS.fullmatch(text):
            number = None
        else:
            number = parse_number(text.replace(".", ""))

        if number is None:
            if not text:
                cause = "a cell is empty"
            elif decimal_comma and "." in text:
                cause = f"{text!r} has a decimal point, but other cells have a decimal comma"
            else:
                cause = f"{text!r} is not a number"
            raise InputError(f"{self.name}, line {line}: {cause}")
        # NumPy puts brackets around a complex number, and accountants around a negative one.
        if text.startswith("(") and "i" not in text.lower() and "j" not in text.lower():
            raise InputError(
                f"{self.name}, line {line}: the brackets in {text!r} may mean a negative "
                "number; write it without them"
            )
        return number


def parse_number(text: str) -> complex | None:
    """Return the real or complex number in a cell, or None if it holds none.

    The imaginary unit may be i or j. A comma counts as a decimal point.
    """
    text = text.lower().lstrip("'")  # a spreadsheet marks text with an apostrophe
    text = _OTHER_GROUP_MARK.sub("", text).replace(",", ".")
    text = re.sub(r"\s*([+-])\s*", r"\1", text).replace("+-", "-")
    text = re.sub(r"(?<=[\d.])\s*\*?[ij](\)?)$", r"j\1", text)  # 2i and 2*i become 2j
    if "_" in text or text.lstrip("+-") == "j":
        return None  # Python reads 1_2 and j as numbers, but in a table they are labels
    try:
        return complex(text)
    except ValueError:
        return None


def read_text(path: Path, code_page: str | None = None) -> str:
    """Return a file's text, with all line ends as newlines.

    It may be in UTF-8, UTF-16 or UTF-32. Any other file is decoded with `code_page`, or is
    refused if there is none.
    """
    try:
        if path.stat().st_size > MOST_TEXT_BYTES:
            raise TooLargeError(f"{path.name} is over 256 MiB of text; save it as .npy or .mat")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if _COMPRESSED_START.match(data):
        raise InputError(f"{path.name} is compressed; unpack it first")
    try:
        text = data.decode(_unicode_encoding(data))
    except UnicodeDecodeError:
        if code_page is None:
            raise InputError(f"{path.name} is not in UTF-8; save it with that encoding") from None
        text = data.decode(code_page, "replace")
    text = text.removeprefix("\ufeff").rstrip("\0\x1a")  # DOS ends a file with \x1a
    if "\0" in text:
        raise InputError(
            f"{path.name} is in no known format: use .npy, .npz, .mat, HDF5, NetCDF, .xlsx or CSV"
        )
    _refuse_other_formats(path.name, text)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _refuse_other_formats(file_name: str, text: str) -> None:
    """Raise `InputError` for a map or XML that we do not read, which would else seem damaged."""
    head = text[:_SNIFFED_CHARACTERS].lstrip()
    for name, start in _MAP_STARTS.items():
        if re.match(start, head, re.DOTALL):
            raise InputError(
                f"{file_name} is a map in {name}, which we do not read; save its sites as a table "
                "with the columns lon and lat, and any cables as one with from and to"
            )
    if head.startswith("<?xml") and "graphml" not in text:
        raise InputError(
            f"{file_name} is XML, but not GraphML; save sites as a table with the columns lon and "
            "lat, and cables as one with from and to"
        )


def read_table(path: Path) -> TextTable:
    """Return the table in a text file, without its comments and empty rows."""
    text = _plain_characters(read_text(path, WINDOWS_CODE_PAGE))
    # A comment becomes an empty line, so that the other lines keep their numbers.
    lines = ["" if _COMMENT.match(line) else line for line in text.split("\n")]
    delimiter = _guess_delimiter(lines)
    if delimiter == " ":
        lines = [_with_single_spaces(line) for line in lines]

    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for raw_cells in reader:
            cells = [cell.strip() for cell in raw_cells]
            if any(cells):
                rows.append(TableRow(reader.line_num, cells))
    except csv.Error as error:
        raise InputError(f"{path.name}, line {reader.line_num}: {error}") from None
    if not rows:
        raise InputError(f"{path.name} is empty")
    return TextTable(path.name, without_empty_margins(rows), delimiter)


def cell_text(value: Any) -> str:
    """Return a value from a spreadsheet or a graph as the text of a cell."""
    if value is None:
        return ""
    return _plain_characters(str(value)).strip()


def without_empty_margins(rows: list[TableRow]) -> list[TableRow]:
    """Return the rows without the empty columns that spreadsheets save on either side."""
    filled_columns: set[int] = set()
    for row in rows:
        filled_columns.update(column for column, cell in enumerate(row.cells) if cell)
    start = min(filled_columns)
    stop = max(filled_columns) + 1
    return [TableRow(row.line, row.cells[start:stop]) for row in rows]


def padded(cells: list[str], width: int) -> list[str]:
    """Return the cells, with empty ones added if there are fewer than `width`."""
    return cells + [""] * (width - len(cells))


def _unicode_encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark shows by the zero byte of its first character.
    if data[:1] == b"\0":
        return "utf-16-be"
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-8"


def _plain_characters(text: str) -> str:
    return unicodedata.normalize("NFKC", text).translate(_PLAIN_CHARACTERS)


def _guess_delimiter(lines: list[str]) -> str:
    """Return the first delimiter that at least half of the last lines have, or else a space."""
    filled = [line for line in lines if line.strip()]
    unquoted = [re.sub(r'"[^"]*"', "", line).strip() for line in filled[-_SAMPLED_LINES:]]
    for delimiter in "\t;|,":  # the comma is last, since it may also mark decimals
        lines_with_it = [line for line in unquoted if delimiter in line]
        if 2 * len(lines_with_it) >= len(unquoted):
            return delimiter
    return " "


def _with_single_spaces(line: str) -> str:
    """Return a line with one space between its cells. MATLAB's `1 + 2i` stays one cell."""
    line = re.sub(r" ([+-]) ", r"\1", line.strip())
    return re.sub(r"\s+", " ", line)
