"""A user's own cables, from a table or a graph tool's file."""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bsnode.errors import InputError
from orchestrator.readers.columns import ColumnRule, HeadedTable
from orchestrator.readers.graph_formats import form_of, read_drawn
from orchestrator.readers.loading import explain_read_errors
from orchestrator.readers.tables import TextTable, parse_number
from orchestrator.readers.workbooks import read_tables

MOST_CABLES = 200_000
FIBRE_MS_A_KM = 0.005
_NODE = "(?:node|site|station|end|endpoint)"
_END = rf"(?:{_NODE} ?)?(?:{{}})(?: {_NODE})?(?: (?:id|name))?"
_OF = r"(?:(?:link|cable|line|fibre|fiber|one way|oneway|propagation|prop|bit|data) ?)*"
FIELDS = {
    "from": ColumnRule(_END.format("from|source|src|start|origin|a|u") + "|(node|site|end) ?1"),
    "to": ColumnRule(
        _END.format("to|target|dst|dest|destination|end|b|z|v") + "|(node|site|end) ?2"
    ),
    "delay": ColumnRule(f"{_OF}(delay|latency)", {"ms": 1, "us": 1e-3, "ns": 1e-6, "s": 1e3}),
    "rate": ColumnRule(
        f"{_OF}(rate|capacity|bandwidth|bw|speed)",
        {"mbps": 1, "gbps": 1e3, "tbps": 1e6, "kbps": 1e-3, "bps": 1e-6},
    ),
    "length": ColumnRule(f"{_OF}(length|distance|dist)", {"km": 1, "m": 1e-3, "mi": 1.609344}),
}
_RANGES = {"delay": (0, 10_000, "ms"), "rate": (1e-3, 1e9, "Mbit/s")}


class Cable(NamedTuple):
    a: str
    b: str
    delay_ms: float  # NaN where the file does not say
    rate_mbps: float


class GraphFile(NamedTuple):
    name: str
    cables: list[Cable]
    core: str | None
    node_attributes: dict[str, dict[str, Any]]  # the attributes that a graph tool gave each
    notes: list[str]


def has_cables(path: Path) -> bool:
    if form_of(path):
        return form_of(path) != "toml"
    if path.suffix.lower() not in (".csv", ".tsv", ".txt", ".xlsx"):
        return path.suffix.lower() in (".edgelist", ".edges")
    with explain_read_errors(path):
        return any(
            HeadedTable.find(table, FIELDS, "from to") for table in read_tables(path).values()
        )


def read_graph(path: Path) -> GraphFile:
    notes: list[str] = []
    if form := form_of(path):
        table, nodes, core = read_drawn(path, form)
    else:
        table, nodes, core = _of_sheets(path, notes), {}, None
    if len(table.rows) > MOST_CABLES:
        raise InputError(f"{path.name} has over {MOST_CABLES:,} cables; use a part of it")
    if not (columns := HeadedTable.find(table, FIELDS, "from to")) or not columns.lines:
        raise InputError(
            f"{path.name} needs a header with the columns from and to, and maybe delay_ms and "
            "rate_mbps, above a row for each cable"
        )
    cables = _cables(columns, form not in (None, "toml"), notes)
    return GraphFile(path.name, cables, core, nodes, notes + columns.notes())


def _of_sheets(path: Path, notes: list[str]) -> TextTable:
    with explain_read_errors(path):
        tables = list(read_tables(path).values())
    headed = [table for table in tables if HeadedTable.find(table, FIELDS, "from to")]
    notes += [f"{table.name} is unused." for table in headed[1:]]
    return headed[0] if headed else _without_header(tables[0], notes)


def _without_header(table: TextTable, notes: list[str]) -> TextTable:
    """An adjacency matrix, or a plain list of edges. A number beside the ends is a delay in ms."""
    rows = table.rows
    if (edges := _of_matrix(table)) is not None:
        rows, form = edges, "an adjacency matrix"
    elif all(len(cells) == len(rows[0][1]) in (2, 3) for _, cells in rows) and (
        all(re.search(r"\d", cell) for cell in rows[0][1][2:])
        and any(re.search(r"\d", cell) or cell in rows[-1][1] for cell in rows[0][1][:2])
    ):
        form = "a list of edges"
    else:
        return table
    delays = any(cell not in ("1", "1.0") for _, cells in rows for cell in cells[2:])
    notes.append(f"{table.name} was read as {form}{', with its numbers as delays in ms' * delays}.")
    header = ["from", "to", "delay_ms"][: 2 + delays]
    return TextTable(table.name, [(0, header), *((n, cells[: len(header)]) for n, cells in rows)])


def _of_matrix(table: TextTable) -> list[tuple[int, list[str]]] | None:
    rows, count = table.rows, len(table.rows)
    names = list(map(str, range(count)))
    corner = parse_number(rows[0][1][0]) if len(rows[0][1]) == count else None
    if (
        corner is None
        and count > 2
        and [cells[0] for _, cells in rows[1:]] == rows[0][1][1 - count :]
    ):
        names, rows = rows[0][1][1 - count :], [(n, cells[1:]) for n, cells in rows[1:]]
    if len(rows) < 3 or any(len(cells) != len(rows) for _, cells in rows):
        return None
    linked = np.array([[0 < abs(parse_number(c) or 0) < math.inf for c in own] for _, own in rows])
    shaped = (linked == linked.T).all() or not np.tril(linked).any()
    if linked.diagonal().any() or not (shaped and linked.any()):
        return None
    return [(rows[i][0], [names[i], names[j], rows[i][1][j]]) for i, j in np.argwhere(linked)]


def _cables(columns: HeadedTable, drawn: bool, notes: list[str]) -> list[Cable]:
    """In a graph tool's file, an attribute with no unit is left unused. A table is asked about."""
    name, places = columns.table.name, columns.places
    for field in [field for field in FIELDS if field in places and FIELDS[field].units]:
        cells = columns.cells[places[field][0]]
        bare = not columns.unit(field) and not any(
            re.search(r"\d ?[^\W\d]+(/s)?$", c) for c in cells
        )
        if (bare and (drawn or field == "length")) or (field == "length" and "delay" in places):
            title = columns.header[places.pop(field)[0]]
            mended = f"{field}_{next(iter(FIELDS[field].units))}"
            notes += [f"{title!r} has no unit. To use it, call it {mended}."] * bare
    _check_grouping(columns)
    found, unknown = columns.numbers("delay", "rate", "length"), np.full(len(columns.lines), np.nan)
    if "length" in found:
        found["delay"] = FIBRE_MS_A_KM * found["length"]
        notes.append(
            f"Delays follow from the lengths in {name}, at {1e3 * FIBRE_MS_A_KM:g} µs a km."
        )
    for field, (least, most, unit) in _RANGES.items():
        values = found.setdefault(field, unknown)
        for row in np.flatnonzero((values < least) | (values > most))[:1]:
            raise InputError(
                f"{name}, line {columns.lines[row]}: a {field} of {values[row]:g} {unit} is "
                f"outside {least:g} to {most:g}"
            )
    ends = columns.texts("from"), columns.texts("to")
    for line, *own in zip(columns.lines, *ends, strict=True):
        if not all(0 < len(end) <= 100 for end in own):
            raise InputError(f"{name}, line {line}: each end needs a name of 1 to 100 characters")
    return list(map(Cable, *ends, found["delay"].tolist(), found["rate"].tolist()))


def _check_grouping(columns: HeadedTable) -> None:
    """Where semicolons part the cells, 10.000 may well be ten thousand."""
    if columns.table.delimiter != ";" or "rate" not in columns.places:
        return
    fields = [own for own in ("delay", "rate") if own in columns.places]
    marked = [
        c for own in fields for c in columns.cells[columns.place(own)] if re.search("[.,]", c)
    ]
    if marked and all(re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", cell) for cell in marked):
        raise InputError(
            f"{columns.table.name}: the point in {marked[0]!r} may mark decimals or thousands; "
            "save the numbers with no grouping"
        )
