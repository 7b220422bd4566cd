"""Positions of stations and users: a CSV table of kind, x, y, and maybe z and antennas."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.scenario.files.tables import Table, read_table
from orchestrator.scenario.files.variables import Input
from orchestrator.scenario.geometry import Geometry

_NAMES = {"type": "kind", "role": "kind", "height": "z"}
_IS_STATION = dict.fromkeys(("bs", "station", "ap", "gnb", "tx"), True) | dict.fromkeys(
    ("ue", "user", "ut", "rx"), False
)


@dataclass(frozen=True)
class Positions:
    geometry: Geometry
    antennas: dict[str, list[float]]  # as the options station_antennas and user_antennas


def has_positions(path: Path) -> bool:
    if path.suffix.lower() not in (".csv", ".tsv", ".txt"):
        return False
    return _header(read_table(path)) is not None


def read_positions(source: Input) -> Positions:
    if not isinstance(source, Path):
        raise InputError("positions must be a CSV file")
    table = read_table(source)
    header = _header(table)
    if header is None or "kind" not in header[1]:
        raise InputError(f"{table.name} needs a header with the columns kind, x and y (in metres)")
    start, names = header
    rows = [row for row in table.rows[start + 1 :] if row[1] != table.rows[start][1]]
    wanted = [name for name in ("x", "y", "z", "antennas") if name in names]
    for name in ("kind", *wanted):
        if names.count(name) > 1:
            raise InputError(f"{table.name} has two columns for {name}")
    width = max(i for i, name in enumerate(names) if name) + 1
    kinds, cells = [], []
    for line, row in rows:
        if any(row[width:]):
            raise InputError(f"{table.name}, line {line}: more cells than the header has")
        cell = dict(zip(names, row, strict=False))
        kind = cell.get("kind", "").lower()
        if kind not in _IS_STATION:
            raise InputError(f"{table.name}, line {line}: the kind is {kind!r}, not bs or ue")
        kinds.append(_IS_STATION[kind])
        cells += [(line, cell.get(name, "")) for name in wanted]
    if all(kinds) or not any(kinds):
        raise InputError(f"{table.name} needs at least one bs and one ue")
    values = np.array(table.numbers(cells)).reshape(len(rows), -1)
    for row_number in np.flatnonzero((~(abs(values) < 1e9) | (values.imag != 0)).any(1))[:1]:
        raise InputError(f"{table.name}, line {rows[row_number][0]}: not a finite real number")
    station = np.array(kinds)
    column: dict[str, Array] = dict(zip(wanted, values.real.T, strict=True))
    points, z, counts = column["x"] + 1j * column["y"], column.get("z"), column.get("antennas")
    heights = (None, None) if z is None else (z[station], z[~station])
    antennas = {}
    if counts is not None:
        antennas["station_antennas"] = counts[station].tolist()
        antennas["user_antennas"] = counts[~station].tolist()
    return Positions(
        Geometry(points[station], points[~station], np.zeros(1), 1, *heights), antennas
    )


def _header(table: Table) -> tuple[int, list[str]] | None:
    for i, (_, cells) in enumerate(table.rows[:20]):
        names = [re.sub(r"([ _]m| ?[(\[]m[)\]])$", "", cell.lower()) for cell in cells]
        if "x" in names and "y" in names:
            return i, [_NAMES.get(name, name) for name in names]
    return None
