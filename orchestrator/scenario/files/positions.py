"""Positions of stations and users: a CSV table of kind, x, y, and maybe z and antennas."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.scenario.files import words
from orchestrator.scenario.files.sheets import read_tables
from orchestrator.scenario.files.tables import Table
from orchestrator.scenario.files.variables import Input, reading
from orchestrator.scenario.geometry import Geometry

EARTH_M = 6_371_000
LEAST_EXTENT_M = 2
_LONGITUDE = ("lon", "lng", "long", "longitude")
_UNIT = re.compile(r"(?:[ _]| ?[(\[])(m|km|deg|degrees?|°)[)\]]?$")
_NAMES = {
    "type": "kind",
    "role": "kind",
    "height": "z",
    **dict.fromkeys(_LONGITUDE, "x"),
    **dict.fromkeys(("lat", "latitude"), "y"),
}
_IS_STATION = dict.fromkeys(("bs", "station", "ap", "gnb", "tx"), True) | dict.fromkeys(
    ("ue", "user", "ut", "rx"), False
)


@dataclass(frozen=True)
class Positions:
    geometry: Geometry
    antennas: dict[str, list[float]]  # as the options station_antennas and user_antennas
    notes: list[str]


def has_positions(path: Path) -> bool:
    if path.suffix.lower() not in (".csv", ".tsv", ".txt", ".xlsx"):
        return False
    with reading(path):
        headers = list(map(_header, read_tables(path).values()))
    # Beside columns of gains, x and y are the users' places, and no list of stations.
    return any(
        h and ("kind" in h[1] or len([n for n in h[1] if re.search(r"\d", n)]) < 2) for h in headers
    )


def read_positions(source: Input) -> Positions:
    if not isinstance(source, Path):
        raise InputError("positions must be a CSV file")
    with reading(source):
        tables = list(read_tables(source).values())
    table = next((table for table in tables if _header(table)), tables[0])
    header = _header(table)
    if header is None or "kind" not in header[1]:
        raise InputError(f"{table.name} needs a header with the columns kind, x and y (in metres)")
    start, names = header
    rows = [row for row in table.rows[start + 1 :] if row[1] != table.rows[start][1]]
    rows = [row for row in rows if not words.is_summary(next(filter(None, row[1])))]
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
    titles = [table.rows[start][1][names.index(name)].lower() for name in "xy"]
    points, notes = _in_metres(table.name, titles, column["x"], column["y"])
    z, counts = column.get("z"), column.get("antennas")
    heights = (None, None) if z is None else (z[station], z[~station])
    antennas = {}
    if counts is not None:
        antennas["station_antennas"] = counts[station].tolist()
        antennas["user_antennas"] = counts[~station].tolist()
    return Positions(
        Geometry(points[station], points[~station], np.zeros(1), 1, *heights), antennas, notes
    )


def _in_metres(name: str, titles: list[str], x: Array, y: Array) -> tuple[Array, list[str]]:
    units = {match[1] if (match := _UNIT.search(title)) else "" for title in titles}
    on_earth = abs(x).max() <= 360 and abs(y).max() <= 90
    if _UNIT.sub("", titles[0]) in _LONGITUDE or units & {"deg", "degree", "degrees", "°"}:
        if not on_earth:
            raise InputError(f"{name} has a latitude beyond 90 degrees; are the columns in metres?")
        east = ((x - x[0] + 180) % 360 - 180) * np.cos(np.radians(y.mean()))
        points = EARTH_M * np.radians(1) * (east - east.mean() + 1j * (y - y.mean()))
        return points, [f"The positions in {name} were converted from degrees to metres."]
    if "km" in units:
        return 1e3 * (x + 1j * y), [f"The positions in {name} were converted from km to metres."]
    extent = max(np.ptp(x), np.ptp(y))
    if units == {""} and on_earth and 0 < extent < LEAST_EXTENT_M:
        raise InputError(
            f"the network in {name} would be {extent:.2g} m wide, so these look like degrees. "
            "Name the columns lon and lat; or x_km and y_km, or x_m and y_m"
        )
    return x + 1j * y, []


def _header(table: Table) -> tuple[int, list[str]] | None:
    for i, (_, cells) in enumerate(table.rows[:20]):
        names = [_NAMES.get(name := _UNIT.sub("", cell.lower()), name) for cell in cells]
        if "x" in names and "y" in names:
            return i, names
    return None
