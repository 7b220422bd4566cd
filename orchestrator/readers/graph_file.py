"""A user's own backhaul: the file that `--topology` names, as a list of cables.

The file is a table with the columns `from` and `to`, an adjacency matrix, a plain list of edges,
or a graph tool's file. Each of these is first turned into a table with a header and a row for each
cable. Nodes keep the file's names here: the planner decides which of them are stations.
"""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.readers.columns import ColumnRule, HeadedTable
from orchestrator.readers.graph_formats import GraphTable, graph_format_of, read_graph_table
from orchestrator.readers.loading import explain_read_errors
from orchestrator.readers.tables import TableRow, TextTable, parse_number
from orchestrator.readers.workbooks import TABLE_SUFFIXES, read_tables

MOST_CABLES = 200_000
FIBRE_MS_PER_KM = 0.005
_LONGEST_NODE_NAME = 100
_DELAY_RANGE_MS = (0, 10_000)
_RATE_RANGE_MBPS = (1e-3, 1e9)
# What a cable without a delay or a rate is like on the default backhaul, in the words of a note.
_ON_DEFAULT_BACKHAUL = {"delay": "takes no time", "rate": "has no limit"}

_NODE = "(?:node|site|station|end|endpoint)"
_END = rf"(?:{_NODE} ?)?(?:{{}})(?: {_NODE})?(?: (?:id|name))?"  # as in "site A" or "source id"
_PREFIX = r"(?:(?:link|cable|line|fibre|fiber|one way|oneway|propagation|prop|bit|data) ?)*"
# Delays are converted to ms, rates to Mbit/s and lengths to km.
_COLUMN_RULES = {
    "from": ColumnRule(_END.format("from|source|src|start|origin|a|u") + "|(node|site|end) ?1"),
    "to": ColumnRule(
        _END.format("to|target|dst|dest|destination|end|b|z|v") + "|(node|site|end) ?2"
    ),
    "delay": ColumnRule(f"{_PREFIX}(delay|latency)", {"ms": 1, "us": 1e-3, "ns": 1e-6, "s": 1e3}),
    "rate": ColumnRule(
        f"{_PREFIX}(rate|capacity|bandwidth|bw|speed)",
        {"mbps": 1, "gbps": 1e3, "tbps": 1e6, "kbps": 1e-3, "bps": 1e-6},
    ),
    "length": ColumnRule(f"{_PREFIX}(length|distance|dist)", {"km": 1, "m": 1e-3, "mi": 1.609344}),
}
_ENDS_IN_UNIT = re.compile(r"\d ?[^\W\d]+(/s)?$")  # as in "10 Gbit/s"


class Cable(NamedTuple):
    """A cable between the nodes named `a` and `b`. A figure that the file leaves out is NaN."""

    a: str
    b: str
    delay_ms: float
    rate_mbps: float


class GraphFile(NamedTuple):
    """All that was read from a file of cables."""

    name: str  # the file's, for messages
    cables: list[Cable]
    core: str | None  # the switch at the centre of the backhaul, if the file names one
    node_attributes: dict[str, dict[str, Any]]  # what a graph tool stored with each node
    notes: list[str]  # for the user: what was assumed, and what was left unused


def has_cables(path: Path) -> bool:
    """Return whether a file seems to list cables. A TOML file does not: it may be a scenario."""
    graph_format = graph_format_of(path)
    if graph_format:
        return graph_format != "toml"
    suffix = path.suffix.lower()
    if suffix not in TABLE_SUFFIXES:
        return suffix in (".edgelist", ".edges")
    with explain_read_errors(path):
        return any(_find_cable_columns(table) for table in read_tables(path).values())


def read_graph(path: Path) -> GraphFile:
    """Return the cables in a file of any of the formats, or raise `InputError`."""
    notes: list[str] = []
    graph_format = graph_format_of(path)
    if graph_format:
        graph = read_graph_table(path, graph_format)
    else:
        graph = GraphTable(_read_cable_table(path, notes), node_attributes={})
    if len(graph.table.rows) > MOST_CABLES:
        raise InputError(f"{path.name} has over {MOST_CABLES:,} cables; use a part of it")

    table = _find_cable_columns(graph.table)
    if table is None or not table.lines:
        raise InputError(
            f"{path.name} needs a header with the columns from and to, and maybe delay_ms and "
            "rate_mbps, above a row for each cable"
        )
    _drop_unusable_columns(table, notes, from_graph_tool=graph_format not in (None, "toml"))
    cables = _read_cables(table, notes)
    notes += table.notes_on_unused()
    return GraphFile(path.name, cables, graph.core, graph.node_attributes, notes)


def _find_cable_columns(table: TextTable) -> HeadedTable | None:
    return HeadedTable.find(table, _COLUMN_RULES, ("from", "to"))


def _read_cable_table(path: Path, notes: list[str]) -> TextTable:
    """Return the first sheet that has the columns from and to, or else the first of all."""
    with explain_read_errors(path):
        tables = list(read_tables(path).values())
    with_header = [table for table in tables if _find_cable_columns(table)]
    if not with_header:
        return _add_header(tables[0], notes)
    notes += [f"{table.name} is unused." for table in with_header[1:]]
    return with_header[0]


def _add_header(table: TextTable, notes: list[str]) -> TextTable:
    """Return an adjacency matrix or a plain list of edges as a table of cables with a header.

    Their numbers are delays in ms, unless all are 1. Any other table is returned as it is.
    """
    edges = _edges_of_adjacency_matrix(table.rows)
    if edges is not None:
        read_as = "an adjacency matrix"
    elif _is_edge_list(table.rows):
        edges = table.rows
        read_as = "a list of edges"
    else:
        return table

    header = ["from", "to"]
    weights = {edge.cells[2] for edge in edges if len(edge.cells) == 3}
    if weights - {"1", "1.0"}:
        header.append("delay_ms")
        read_as += ", with its numbers as delays in ms"
    notes.append(f"{table.name} was read as {read_as}.")
    rows = [TableRow(edge.line, edge.cells[: len(header)]) for edge in edges]
    return TextTable(table.name, [TableRow(0, header), *rows])


def _is_edge_list(rows: list[TableRow]) -> bool:
    """Return whether each row has two ends and maybe a number, and the first is no header."""
    first = rows[0].cells
    if len(first) not in (2, 3) or any(len(row.cells) != len(first) for row in rows):
        return False
    if len(first) == 3 and not _has_digit(first[2]):
        return False
    # A node's name has a digit, or recurs in the last row as a hub's or a ring's does.
    return any(_has_digit(end) or end in rows[-1].cells for end in first[:2])


def _has_digit(text: str) -> bool:
    return bool(re.search(r"\d", text))


def _edges_of_adjacency_matrix(rows: list[TableRow]) -> list[TableRow] | None:
    """Return a row [from, to, entry] for each edge, or None if this is no adjacency matrix.

    It must have at least three nodes and no loop, and be symmetric or upper triangular.
    """
    if _has_node_labels(rows):
        names = [row.cells[0] for row in rows[1:]]
        rows = [TableRow(row.line, row.cells[1:]) for row in rows[1:]]
    else:
        names = [str(node) for node in range(len(rows))]
    if len(rows) < 3 or any(len(row.cells) != len(rows) for row in rows):
        return None

    linked = np.zeros((len(rows), len(rows)), bool)
    for i, row in enumerate(rows):
        linked[i] = [_marks_edge(cell) for cell in row.cells]
    if not linked.any() or linked.diagonal().any():
        return None
    symmetric = (linked == linked.T).all()
    upper_triangular = not np.tril(linked).any()
    if not (symmetric or upper_triangular):
        return None
    return [
        TableRow(rows[i].line, [names[i], names[j], rows[i].cells[j]])
        for i, j in np.argwhere(linked)
    ]


def _has_node_labels(rows: list[TableRow]) -> bool:
    """Return whether the first row and the first column name the same nodes."""
    top = rows[0].cells
    corner_is_number = len(top) == len(rows) and parse_number(top[0]) is not None
    if corner_is_number or len(rows) < 3:
        return False
    left = [row.cells[0] for row in rows[1:]]
    return top[-len(left) :] == left


def _marks_edge(cell: str) -> bool:
    number = parse_number(cell)
    return number is not None and 0 < abs(number) < math.inf


def _drop_unusable_columns(table: HeadedTable, notes: list[str], from_graph_tool: bool) -> None:
    """Make the table forget lengths beside delays, and some columns that have no unit.

    A length without a unit is dropped, and so is any such attribute in a graph tool's file. A
    table's delay or rate without a unit stays, so that reading it asks the user for the unit.
    """
    # The delay goes first, so that the length can stand in for one that is dropped.
    for field in ("delay", "rate", "length"):
        if not table.has(field):
            continue
        column = table.column_index(field)
        cells_name_units = any(_ENDS_IN_UNIT.search(cell) for cell in table.columns[column])
        has_unit = bool(table.unit(field)) or cells_name_units
        if not has_unit and (from_graph_tool or field == "length"):
            del table.columns_of[field]
            titles = [f"{field}_{unit}" for unit in _COLUMN_RULES[field].units]
            notes.append(
                f"{table.header[column]!r} has no unit. To use it, name it for the unit of its "
                f"numbers: {', '.join(titles)}."
            )
        elif field == "length" and table.has("delay"):
            del table.columns_of[field]


def _read_cables(table: HeadedTable, notes: list[str]) -> list[Cable]:
    """Return a cable for each row, with checked figures. Lengths become delays in fibre."""
    _refuse_ambiguous_points(table)
    numbers = table.read_numbers("delay", "rate", "length")
    unknown = np.full(len(table.lines), np.nan)
    delays_ms = numbers.get("delay", unknown)
    rates_mbps = numbers.get("rate", unknown)
    if "length" in numbers:
        delays_ms = FIBRE_MS_PER_KM * numbers["length"]
        notes.append(
            f"Delays follow from the lengths in {table.name}, at {1e3 * FIBRE_MS_PER_KM:g} µs a km."
        )
    for figure, values in (("delay", delays_ms), ("rate", rates_mbps)):
        gaps = np.isnan(values)
        if gaps.any() and not gaps.all():
            notes.append(
                f"{table.name} gives no {figure} for {gaps.sum()} of its cables. Those take that "
                f"of the run's backhaul, which by default {_ON_DEFAULT_BACKHAUL[figure]}."
            )
    _check_range(table, "delay", delays_ms, _DELAY_RANGE_MS, "ms")
    _check_range(table, "rate", rates_mbps, _RATE_RANGE_MBPS, "Mbit/s")

    starts = table.read_texts("from")
    ends = table.read_texts("to")
    cables = []
    for row, line in enumerate(table.lines):
        cable = Cable(starts[row], ends[row], float(delays_ms[row]), float(rates_mbps[row]))
        if not all(0 < len(name) <= _LONGEST_NODE_NAME for name in (cable.a, cable.b)):
            raise InputError(
                f"{table.name}, line {line}: each end needs a name of 1 to {_LONGEST_NODE_NAME} "
                "characters"
            )
        cables.append(cable)
    return cables


def _check_range(
    table: HeadedTable, field: str, values: Array, limits: tuple[float, float], unit: str
) -> None:
    """Raise `InputError` for the first value that is outside the limits. A NaN passes."""
    least, most = limits
    outside = (values < least) | (values > most)
    if outside.any():
        row = outside.argmax()
        raise InputError(
            f"{table.name}, line {table.lines[row]}: a {field} of {values[row]:g} {unit} is "
            f"outside {least:g} to {most:g}; check the number and its unit"
        )


def _refuse_ambiguous_points(table: HeadedTable) -> None:
    """Refuse a rate such as 10.000 if no other cell shows what a point means.

    Semicolons part the cells in countries that write ten thousand in this way.
    """
    if table.delimiter != ";" or not table.has("rate"):
        return
    with_mark = []
    for field in ("delay", "rate"):
        if table.has(field):
            cells = table.columns[table.column_index(field)]
            with_mark += [cell for cell in cells if "." in cell or "," in cell]
    if with_mark and all(re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", cell) for cell in with_mark):
        raise InputError(
            f"{table.name}: the point in {with_mark[0]!r} may mark decimals or thousands; "
            "save the numbers with no grouping"
        )
