"""A table whose header says what each column is, and in which unit.

Lists of sites and of cables are read this way. The caller gives a `ColumnRule` for each field
that it knows, such as "delay". The rule says which titles mean that field, and how its units are
converted. A column that the caller never reads is named in a note, so nothing is dropped silently.
"""

import re
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.readers import vocabulary
from orchestrator.readers.tables import TableCell, TableRow, TextTable, padded

# For each unit that a column may have: a factor or a function that converts from it to the
# caller's unit. The key "" allows a column that names no unit.
UnitConversions = Mapping[str, float | Callable[[Array], Array]]

_ROWS_SEARCHED_FOR_HEADER = 30
_COLUMNS_SEARCHED_FOR_HEADER = 1000
_LARGEST_NUMBER = 1e15
_LONGEST_UNIT = 4  # letters. A longer text in brackets is a remark, such as (WGS84)
# Each unit, and a pattern for its other spellings.
_UNIT_SPELLINGS = {
    "bps": "bits? ?s",
    "kbps": "kb(its?)?( ?s)?",
    "mbps": "mb(its?)?( ?s)?",
    "gbps": "gb(its?)?( ?s)?",
    "tbps": "tb(its?)?( ?s)?",
    "m": "met(er|re)s?",
    "km": "kilomet(er|re)s?",
    "ft": "feet|foot",
    "mi": "miles?",
    "deg": "degrees?|°|grad",
    "rad": "radians?",
    "ms": "msec|millisec(ond)?s?",
    "us": "[\u00b5\u03bc]s|usec|microsec(ond)?s?",  # the micro sign, or the Greek mu
    "ns": "nanosec(ond)?s?",
    "s": "sec|seconds?",
    "dbm": "dbm",
    "dbw": "dbw",
    "w": "watts?",
    "mw": "mw",
    "kw": "kw",
}
_NUMBER_WITH_UNIT = re.compile(r"(?P<number>.*\d) ?(?P<unit>[^\W\d]\D*|°)")
# A longitude or latitude, such as 48°06'04"N or N 48.1. O is east in German, and west in
# French and Spanish.
_ANGLE = re.compile(
    r"(?P<side_before>[NSEWO]?) ?(?P<degrees>-?\d+)"
    r"(?:[°º:d -] ?(?P<minutes>\d+(?:[.,]\d+)?)['\u2032:m -]* ?(?P<seconds>\d+(?:[.,]\d+)?)?"
    r"|(?P<decimals>[.,]\d+))?"
    r"[°\"'\u2032s ]*(?P<side_after>[NSEWO]?)"
)


class ColumnRule(NamedTuple):
    """How the column of one field is recognised, and which units it may have."""

    pattern: str  # a regular expression for the title's plain words, without its unit
    units: UnitConversions = MappingProxyType({})


class ColumnTitle(NamedTuple):
    """A cell of a header, taken apart: `Height (feet)` has the name "height" and the unit "ft"."""

    name: str
    unit: str  # empty if it names none


class _Quantity(NamedTuple):
    """A number that is still text, with its place in the table and its unit."""

    field: str
    row: int
    cell: TableCell
    unit: str


class HeadedTable:
    """The rows under a header, as columns that are looked up by field.

    Attributes:
        name: what messages call the table.
        delimiter: what parts the cells, if the table came from a text file.
        header: each column's title, with its unit if a row of units follows the header.
        lines: for each row of data, the number of its line in the file.
        columns: the text of the data, as `columns[column][row]`.
        columns_of: for each field that the table has, the indices of its columns.
        used_columns: the indices of the columns that have been read.
    """

    def __init__(self, table: TextTable, header_row: int, rules: Mapping[str, ColumnRule]) -> None:
        self._table = table
        self._rules = rules
        self.name = table.name
        self.delimiter = table.delimiter

        self.header = table.rows[header_row].cells
        # A printed report repeats its header on each page.
        rows = [row for row in table.rows[header_row + 1 :] if row.cells != self.header]
        if rows and _is_row_of_units(rows[0].cells):
            self.header = _titles_with_units(self.header, rows.pop(0).cells)
        rows, self._skipped_rows = _without_footer(rows)

        width = max(column for column, title in enumerate(self.header) if title) + 1
        self.lines = [row.line for row in rows]
        self.columns = _transposed(self.name, rows, width)
        self.columns_of = _columns_by_field(self.header[:width], rules)
        self.used_columns: set[int] = set()

    @classmethod
    def find(
        cls, table: TextTable, rules: Mapping[str, ColumnRule], *field_pairs: tuple[str, str]
    ) -> "HeadedTable | None":
        """Return the table under the first row that names both fields of any of the pairs."""
        for index, row in enumerate(table.rows[:_ROWS_SEARCHED_FOR_HEADER]):
            fields: set[str] = set()
            for title in row.cells[:_COLUMNS_SEARCHED_FOR_HEADER]:
                fields.update(_fields_named(title, rules))
            if any(fields.issuperset(pair) for pair in field_pairs):
                return cls(table, index, rules)
        return None

    def has(self, field: str) -> bool:
        return field in self.columns_of

    def column_index(self, field: str) -> int:
        """Return the index of a field's column, or raise `InputError` if it has several."""
        first, *others = self.columns_of[field]
        if others:
            raise InputError(
                f"{self.name} has two columns for {field}, {self.header[first]!r} and "
                f"{self.header[others[0]]!r}; remove or rename one"
            )
        return first

    def unit(self, field: str) -> str:
        """Return the unit that the title of a field's column names, or "" if it names none."""
        return parse_title(self.header[self.column_index(field)]).unit

    def read_texts(self, field: str) -> list[str]:
        """Return the cells of a field's column, and mark that column as used."""
        column = self.column_index(field)
        self.used_columns.add(column)
        return self.columns[column]

    def read_numbers(self, *fields: str) -> dict[str, Array]:
        """Return an array [rows] for each of these fields that the table has.

        The numbers are converted by the field's rule, and an empty cell is NaN. A cell may name a
        unit of its own. Ask for all fields in one call, since together they decide what a comma
        means.
        """
        numbers = {field: np.full(len(self.lines), np.nan) for field in fields if self.has(field)}
        quantities = []
        for field in numbers:
            texts = self.read_texts(field)
            western_sides = _western_sides(texts)
            for row, text in enumerate(texts):
                degrees = _parse_angle(text, western_sides) if field in ("lon", "lat") else None
                if degrees is not None:
                    numbers[field][row] = degrees
                elif text.lower() not in vocabulary.NO_NUMBER:
                    quantities.append(self._quantity(field, row, text))

        values = self._table.parse_numbers([quantity.cell for quantity in quantities])
        for (field, row, cell, unit), value in zip(quantities, values, strict=True):
            in_range = abs(value) < _LARGEST_NUMBER  # which a NaN is not
            if value.imag or not in_range:
                raise InputError(
                    f"{self.name}, line {cell.line}: {cell.text!r} is not a finite real number; "
                    "correct it, or leave the cell empty"
                )
            numbers[field][row] = self._convert(field, unit, value.real)
        return numbers

    def notes_on_unused(self) -> list[str]:
        """Return a note that names the skipped rows and the columns not read so far, if any."""
        titles = []
        for column, title in enumerate(self.header):
            if title and column not in self.used_columns:
                titles.append(repr(title))
        unused = []
        if titles:
            noun = "column" if len(titles) == 1 else "columns"
            unused.append(f"the {noun} {', '.join(titles[:30])}")
        unused += self._skipped_rows
        if not unused:
            return []
        return [f"Unused in {self.name}: {'; '.join(unused)}."]

    def _quantity(self, field: str, row: int, text: str) -> _Quantity:
        """Return a cell with the unit that it names itself, or else with its column's."""
        line = self.lines[row]
        match = _NUMBER_WITH_UNIT.fullmatch(text)
        if match:
            unit = _parse_unit(match["unit"])
            if unit in self._rules[field].units:
                return _Quantity(field, row, TableCell(line, match["number"]), unit)
        return _Quantity(field, row, TableCell(line, text), self.unit(field))

    def _convert(self, field: str, unit: str, value: float) -> float:
        conversions = self._rules[field].units
        if unit not in conversions:
            title = self.header[self.column_index(field)]
            allowed = ", ".join(filter(None, conversions)) or "none"
            usual_unit = next(iter(conversions))
            raise InputError(
                f"{self.name}: the column {title!r} needs one of the units {allowed}; "
                f"did you mean '{field}_{usual_unit}'?"
            )
        conversion = conversions[unit]
        if not callable(conversion):
            return float(conversion * value)
        with np.errstate(all="ignore"):  # such as the logarithm of 0 W
            return float(conversion(np.array(value)))


def parse_title(title: str) -> ColumnTitle:
    """Return a title's plain words and its unit, which is in brackets or is the last word.

    A short unit in brackets that is unknown is returned as it is, so that it can be refused.
    """
    words = vocabulary.plain_words(title.replace("°", " deg"))
    words = re.sub(r"(?<=bit)s? per (?=s)", " ", words)  # "bits per s" is spelled as "bit/s" is

    bracket = re.search(r"[(\[](?:in )?(.*?)[)\]]", title)
    if bracket:
        in_brackets = bracket[1].replace("/", " ").lower().strip()
        for unit in _UNIT_SPELLINGS:
            if _match_unit_at_end(in_brackets, unit):
                return ColumnTitle(words, unit)
        if len(in_brackets) <= _LONGEST_UNIT:
            return ColumnTitle(words, in_brackets)
        return ColumnTitle(words, "")

    for unit in _UNIT_SPELLINGS:
        match = _match_unit_at_end(words, unit)
        if match and match.start() > 0:  # a title that is only a unit keeps it as its name
            return ColumnTitle(words[: match.start()], unit)
    return ColumnTitle(words, "")


def _match_unit_at_end(words: str, unit: str) -> re.Match[str] | None:
    return re.search(rf"(?:^| )(?:in )?(?:{unit}|{_UNIT_SPELLINGS[unit]})$", words)


def _parse_unit(text: str) -> str:
    """Return the unit that a text names, such as "gbps" for `Gbit/s`."""
    return parse_title(f"({text})").unit


def _fields_named(title: str, rules: Mapping[str, ColumnRule]) -> list[str]:
    name = parse_title(title).name
    return [field for field, rule in rules.items() if re.fullmatch(rule.pattern, name)]


def _columns_by_field(header: list[str], rules: Mapping[str, ColumnRule]) -> dict[str, list[int]]:
    """Return each field's columns. A title that fits several rules goes to the first."""
    columns_of: dict[str, list[int]] = {}
    for column, title in enumerate(header):
        fields = _fields_named(title, rules)
        if fields:
            columns_of.setdefault(fields[0], []).append(column)
    return columns_of


def _is_row_of_units(cells: list[str]) -> bool:
    units = [_unit_in(cell) for cell in cells]
    return all(_parse_unit(unit) in _UNIT_SPELLINGS for unit in units if unit)


def _unit_in(cell: str) -> str:
    """Return a cell of a row of units without its brackets. A dash stands for no unit."""
    unit = cell.strip("()[]")
    return "" if unit == "-" else unit


def _titles_with_units(header: list[str], units: list[str]) -> list[str]:
    """Return each title with the unit below it in brackets."""
    titles = []
    for title, cell in zip(header, padded(units, len(header)), strict=False):
        unit = _unit_in(cell)
        if unit:
            titles.append(f"{title} ({unit})")
        else:
            titles.append(title)
    return titles


def _without_footer(rows: list[TableRow]) -> tuple[list[TableRow], list[str]]:
    """Return the rows without any totals and remarks at their end, and a phrase for each such."""
    rows = list(rows)
    skipped = []
    while rows:
        line, cells = rows[-1]
        first_text = next(filter(None, cells), "")
        if not (vocabulary.is_summary(first_text) or vocabulary.is_remark(cells)):
            break
        rows.pop()
        skipped.append(f"line {line}, {first_text[:30]!r}")
    return rows, skipped


def _transposed(table_name: str, rows: list[TableRow], width: int) -> list[list[str]]:
    """Return the cells as `width` columns. A short row is filled with empty cells."""
    columns: list[list[str]] = [[] for _ in range(width)]
    for line, cells in rows:
        if any(cells[width:]):
            raise InputError(
                f"{table_name}, line {line}: the row has more cells than the header; give each "
                "column a title"
            )
        for column, cell in zip(columns, padded(cells, width), strict=False):
            column.append(cell)
    return columns


def _western_sides(texts: list[str]) -> tuple[str, ...]:
    """Return the letters that mean west in a column.

    O is west (ouest, oeste) if the column writes east as E. Otherwise it is the German Ost.
    """
    if any(text.startswith("E") or text.endswith("E") for text in texts):
        return ("W", "O")
    return ("W",)


def _parse_angle(text: str, western_sides: tuple[str, ...]) -> float | None:
    """Return the degrees in a text such as 48°06'04"N or 48.1 N. South and west are negative.

    Return None for any other text. That includes a plain number, whose decimal mark is for the
    table as a whole to decide.
    """
    match = _ANGLE.fullmatch(text)
    if not match:
        return None
    parts = {name: part.replace(",", ".") for name, part in match.groupdict("").items()}
    side = parts["side_before"] + parts["side_after"]
    if not side and not parts["minutes"]:
        return None
    degrees = abs(float(parts["degrees"] + parts["decimals"]))
    minutes = float(parts["minutes"] or 0)
    seconds = float(parts["seconds"] or 0)
    angle = degrees + minutes / 60 + seconds / 3600
    if parts["degrees"].startswith("-") or side in ("S", *western_sides):
        return -angle
    return angle
