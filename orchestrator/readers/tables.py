"""Text files and CSV tables, as editors and spreadsheets save them."""

import codecs
import csv
import io
import re
import unicodedata
from dataclasses import dataclass, replace
from pathlib import Path

from bsnode.errors import InputError, TooLargeError

MOST_TEXT_BYTES = 1 << 28
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u200b": None, "\ufeff": None, "\x1a": None})
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_GROUPED_BY_POINTS = re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?")
# A spreadsheet's error, such as #DIV/0! or #N/A, is no comment.
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A|#*[,;\t])|%|sep=.$)")
_GROUP_MARK = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")


@dataclass(frozen=True)
class TextTable:
    name: str
    rows: list[tuple[int, list[str]]]  # line number and cells; empty rows are left out
    delimiter: str = ""

    def numbers(self, cells: list[tuple[int, str]]) -> list[complex]:
        """Cells (line, text) as numbers. The file as a whole decides what a comma means."""
        commas = [(line, text) for line, text in cells if "," in text]
        decimal_comma = any(not _GROUPED.fullmatch(text) for _, text in commas)
        decimal_comma |= any(t.count(".") > 1 and _GROUPED_BY_POINTS.fullmatch(t) for _, t in cells)
        if commas and not decimal_comma and not any("." in text for _, text in cells):
            line, text = commas[0]
            raise InputError(
                f"{self.name}, line {line}: the comma in {text!r} may mark decimals or thousands; "
                "save the numbers with a decimal point and no grouping"
            )
        found = []
        for line, text in cells:
            plain = text.replace(",", "")
            if decimal_comma:
                grouped = _GROUPED_BY_POINTS.fullmatch(text)
                plain = "" if "." in text and not grouped else text.replace(".", "")
            number = parse_number(plain)
            if number is None:
                cause = f"{text!r} is not a number" if text else "a cell is empty"
                if decimal_comma and "." in text:
                    cause = f"{text!r} has a decimal point, but other cells have a decimal comma"
                raise InputError(f"{self.name}, line {line}: {cause}")
            if text.startswith("(") and "j" not in text.lower().replace("i", "j"):
                raise InputError(
                    f"{self.name}, line {line}: the brackets in {text!r} may mean a negative "
                    "number; write it without them"
                )
            found.append(number)
        return found


def parse_number(text: str) -> complex | None:
    """Real or complex, with i or j."""
    text = _GROUP_MARK.sub("", text.lower().lstrip("'")).replace(",", ".")
    text = re.sub(r"\s*([+-])\s*", r"\1", text).replace("+-", "-")
    text = re.sub(r"(?<=[\d.])\s*\*?[ij](\)?)$", r"j\1", text)
    try:
        return None if "_" in text or text.lstrip("+-") == "j" else complex(text)
    except ValueError:
        return None


def read_text(path: Path, code_page: str | None = None) -> str:
    """Unicode; or else in the code page, if one is given."""
    try:
        if path.stat().st_size > MOST_TEXT_BYTES:
            raise TooLargeError(f"{path.name} is over 256 MiB of text; save it as .npy or .mat")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    encoding = next((name for bom, name in _BOMS if data.startswith(bom)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if code_page is None:
            raise InputError(f"{path.name} is not in UTF-8; save it with that encoding") from None
        text = data.decode(code_page, "replace")
    text = text.removeprefix("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(
            f"{path.name} is in no known format: use .npy, .npz, .mat, HDF5, NetCDF, .xlsx or CSV"
        )
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_table(path: Path) -> TextTable:
    # Numbers are ASCII in every code page, so a wrong guess can only affect labels.
    text = normalized(read_text(path, "cp1252"))
    lines = ["" if _COMMENT.match(line) else line for line in text.split("\n")]
    sample = [re.sub(r'"[^"]*"', "", line) for line in lines if line.strip()][-50:]
    delimiter = next(
        (d for d in "\t;|," if 2 * sum(d in line.strip() for line in sample) >= len(sample)), " "
    )
    if delimiter == " ":
        # MATLAB prints complex numbers as `1 + 2i`.
        lines = [re.sub(r"\s+", " ", re.sub(r" ([+-]) ", r"\1", line.strip())) for line in lines]
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{path.name}, line {reader.line_num}: {error}") from None
    rows = [(line, cells) for line, cells in rows if any(cells)]
    if not rows:
        raise InputError(f"{path.name} is empty")
    return replace(trimmed(path.name, rows), delimiter=delimiter)


def normalized(text: str) -> str:
    return unicodedata.normalize("NFKC", text).translate(_SIGNS)


def trimmed(name: str, rows: list[tuple[int, list[str]]]) -> TextTable:
    """Spreadsheets save the empty columns on either side of a table too."""
    used = [i for _, cells in rows for i, cell in enumerate(cells) if cell]
    first, end = min(used), max(used) + 1
    return TextTable(name, [(line, cells[first:end]) for line, cells in rows])
