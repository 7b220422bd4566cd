"""A table whose header says what each column is, and in which unit. A column is used, or named."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.readers import vocabulary
from orchestrator.readers.tables import TextTable

UnitConversions = dict[str, float | Callable[[Array], Array]]
HEADER_WITHIN = 30  # rows
_UNITS = {
    **{"bps": "bits? ?s", **{f"{size}bps": f"{size}b(its?)?( ?s)?" for size in "kmgt"}},
    **{"m": "met(er|re)s?", "km": "kilomet(er|re)s?", "ft": "feet|foot", "mi": "miles?"},
    **{"deg": "degrees?|°|grad", "rad": "radians?", "ms": "msec|millisec(ond)?s?"},
    **{"us": "[µμ]s|usec|microsec(ond)?s?", "ns": "nanosec(ond)?s?", "s": "sec|seconds?"},
    **{"dbm": "dbm", "dbw": "dbw", "w": "watts?", "mw": "mw", "kw": "kw"},
}
_DMS = re.compile(
    r"([NSEWO]?) ?(-?\d+)(?:[°º:d -] ?(\d+(?:[.,]\d+)?)['\u2032:m -]* ?(\d+(?:[.,]\d+)?)?"
    r"|([.,]\d+))?[°\"'\u2032s ]*([NSEWO]?)"
)


class ColumnRule(NamedTuple):
    names: str  # a pattern for the header's plain words, without its unit
    units: Mapping[str, float | Callable[[Array], Array]] = {}  # to ours; "" where none is named


def unit_of(text: str) -> tuple[str, str]:
    """A header's plain words, and its unit. An unknown one in brackets is kept as it is."""
    bracket = re.search(r"[(\[](?:in )?(.*?)[)\]]", text)
    name = re.sub(r"(?<=bit)s? per (?=s)", " ", vocabulary.plain_words(text.replace("°", " deg")))
    last = re.sub("/", " ", bracket[1]).lower().strip() if bracket else name
    for unit, other in _UNITS.items():
        found = re.search(rf"(?:^| )(?:in )?(?:{unit}|{other})$", last)
        if found and (bracket or found.start()):
            return name if bracket else last[: found.start()], unit
    return name, last if bracket and len(last) < 5 else ""


class HeadedTable:
    def __init__(self, table: TextTable, start: int, fields: Mapping[str, ColumnRule]) -> None:
        """The header is the row at `start`. A row of units may follow it."""
        self.table, self.fields, (_, self.header) = table, fields, table.rows[start]
        rows = [row for row in table.rows[start + 1 :] if row[1] != self.header]
        if rows and all(
            unit_of(f"({cell.strip('()[]')})")[1] in _UNITS for cell in rows[0][1] if cell
        ):
            units = rows.pop(0)[1] + [""] * len(self.header)
            self.header = [
                f"{a} ({b.strip('()[]')})" if b else a
                for a, b in zip(self.header, units, strict=False)
            ]
        self.skipped: list[str] = []
        while rows and (
            vocabulary.is_summary(first := next(filter(None, rows[-1][1]), ""))
            or vocabulary.is_remark(rows[-1][1])
        ):
            self.skipped.append(f"line {rows.pop()[0]}, {first[:30]!r}")
        width = max(i for i, cell in enumerate(self.header) if cell) + 1
        for line, _ in (row for row in rows if any(row[1][width:])):
            raise InputError(f"{table.name}, line {line}: more cells than the header has")
        self.lines = [line for line, _ in rows]
        self.cells = [[(cells + [""] * width)[i] for _, cells in rows] for i in range(width)]
        self.places: dict[str, list[int]] = {}
        for i, (name, _) in enumerate(map(unit_of, self.header[:width])):
            if field := next(
                (k for k, own in fields.items() if re.fullmatch(own.names, name)), None
            ):
                self.places.setdefault(field, []).append(i)
        self.used: set[int] = set()

    @classmethod
    def find(
        cls, table: TextTable, fields: Mapping[str, ColumnRule], *wanted: str
    ) -> "HeadedTable | None":
        """Under the first row that names one of the `wanted` pairs of fields, such as "x y"."""
        for start, (_, cells) in enumerate(table.rows[:HEADER_WITHIN]):
            names = [unit_of(cell)[0] for cell in cells[:1000]]
            named = {k for k, own in fields.items() for n in names if re.fullmatch(own.names, n)}
            if any(named >= set(pair.split()) for pair in wanted):
                return cls(table, start, fields)
        return None

    def place(self, field: str) -> int:
        first, *others = self.places[field]
        if others:
            raise InputError(
                f"{self.table.name} has two columns for {field}, {self.header[first]!r} and "
                f"{self.header[others[0]]!r}; remove or rename one"
            )
        return first

    def unit(self, field: str) -> str:
        return unit_of(self.header[self.place(field)])[1]

    def texts(self, field: str) -> list[str]:
        self.used.add(place := self.place(field))
        return self.cells[place]

    def numbers(self, *wanted: str) -> dict[str, Array]:
        """Those of these fields that are there, in our units, with NaN for an empty cell. A cell
        may name its own unit. All columns together decide what a comma means."""
        found = {
            field: np.full(len(self.lines), np.nan) for field in wanted if field in self.places
        }
        cells, places, units = [], [], []
        for field, column in found.items():
            for row, (line, text) in enumerate(zip(self.lines, self.texts(field), strict=True)):
                own = re.fullmatch(r"(.*\d) ?([^\W\d]\D*|°)", text)
                unit = unit_of(f"({own[2]})")[1] if own else ""
                known = own and unit in self.fields[field].units
                if field in ("lon", "lat") and (angle := _in_degrees(text)) is not None:
                    column[row] = angle
                elif text.lower() not in vocabulary.NO_NUMBER:
                    cells.append((line, own[1] if own and known else text))
                    places.append((field, row))
                    units.append(unit if known else self.unit(field))
        for (field, row), (line, _), value, unit in zip(
            places, cells, self.table.numbers(cells), units, strict=True
        ):
            if value.imag or not abs(value) < 1e15:
                raise InputError(f"{self.table.name}, line {line}: not a finite real number")
            found[field][row] = self._converted(field, unit, value.real)
        return found

    def notes(self) -> list[str]:
        unused = [repr(name) for i, name in enumerate(self.header) if name and i not in self.used]
        words = [f"the column{'s' * (len(unused) > 1)} {', '.join(unused[:30])}"] * bool(unused)
        words += self.skipped
        return [f"Unused in {self.table.name}: {'; '.join(words)}."] * bool(words)

    def _converted(self, field: str, unit: str, value: float) -> float:
        units, title = self.fields[field].units, self.header[self.place(field)]
        if unit not in units:
            raise InputError(
                f"{self.table.name}: the column {title!r} needs one of the units "
                f"{', '.join(filter(None, units)) or 'none'}; did you mean "
                f"'{field}_{next(iter(units))}'?"
            )
        factor = units[unit]
        with np.errstate(all="ignore"):
            return float(factor(np.array(value)) if callable(factor) else factor * value)


def _in_degrees(text: str) -> float | None:
    """From 48°06'04"N or 48.1 N. A plain number is left to the table."""
    if not (found := _DMS.fullmatch(text)) or not (found[1] or found[3] or found[6]):
        return None
    before, whole, minutes, seconds, decimals, after = (
        g.replace(",", ".") for g in found.groups("")
    )
    angle = abs(float(whole + decimals)) + float(minutes or 0) / 60 + float(seconds or 0) / 3600
    return -angle if whole.startswith("-") or before + after in ("S", "W") else angle
