"""Where stations and users stand: in one table, or as a list of sites and maybe one of users."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.readers import vocabulary
from orchestrator.readers.columns import ColumnRule, HeadedTable, UnitConversions
from orchestrator.readers.loading import Input, explain_read_errors
from orchestrator.readers.workbooks import read_tables

EARTH_M = 6_371_000
LEAST_EXTENT_M = 2
_WHOSE = "site|bs|ap|ue|user|station|cell|node|tx|rx|ant|antenna"
_OF = rf"(?:(?:{_WHOSE}|pos|position|loc|location|coord|utm|gps|wgs ?84) )*"
_AS = r"(?: (?:pos|position|coord|coordinate|utm|dd|dec|decimal|wgs ?84|agl|above ground))*"
_METRES = {"m": 1, "": 1, "km": 1e3, "ft": 0.3048, "mi": 1609.344}
_DEGREES = {"deg": 1, "": 1, "rad": 180 / np.pi}
_DBM: UnitConversions = {"dbm": 1, "dbw": lambda dbw: dbw + 30, "mw": lambda mw: 10 * np.log10(mw)}
_DBM |= {"w": lambda w: 10 * np.log10(1e3 * w), "kw": lambda kw: 10 * np.log10(1e6 * kw)}
FIELDS = {
    "kind": ColumnRule(r"(node )?(kind|type|role)"),
    "x": ColumnRule(rf"{_OF}(x|east|easting){_AS}", _METRES | {"deg": 1}),
    "y": ColumnRule(rf"{_OF}(y|north|northing){_AS}", _METRES | {"deg": 1}),
    "lon": ColumnRule(rf"{_OF}(lon|lng|long|longitude){_AS}", _DEGREES),
    "lat": ColumnRule(rf"{_OF}(lat|latitude){_AS}", _DEGREES),
    "height": ColumnRule(rf"{_OF}(z|height|hgt){_AS}", _METRES),
    "antennas": ColumnRule(
        r"(n|num|nb|number|no)( of)? ?(tx )?ant(s|ennas?)?|antennas|antenna count", {"": 1}
    ),
    "azimuth": ColumnRule(rf"{_OF}(sector )?(azimuth|azimut|az|bearing)", _DEGREES),
    "power": ColumnRule(r"(max )?((tx|transmit|output) ?)?power|p ?tx", _DBM),
    "id": ColumnRule(
        rf"{_OF}(id|name|label|code|no|number|ref)|(site|bs|ap|station|cell|node)(id)?"
    ),
}


class Places(NamedTuple):
    """Stations, or users. A figure that the file leaves out is NaN."""

    points: Array  # complex, in metres
    height_m: Array
    antennas: Array
    boresight_rad: Array  # in radians from the x axis
    power_dbm: Array  # in dBm


class Positions(NamedTuple):
    stations: Places
    users: Places  # none, for a list of sites
    names: list[list[str]]  # each column that names the stations
    notes: list[str]


def has_positions(path: Path) -> bool:
    if path.suffix.lower() not in (".csv", ".tsv", ".txt", ".xlsx"):
        return False
    with explain_read_errors(path):
        tables = read_tables(path).values()
    # Beside columns of gains, x and y are the users' places, and no list of stations.
    return any(
        own and ("kind" in own.places or not vocabulary.names_links(own.header))
        for own in (HeadedTable.find(table, FIELDS, "x y", "lon lat") for table in tables)
    )


def read_positions(source: Input, user_source: Input = None) -> Positions:
    sheets, notes = _sheets(source), list[str]()
    named = [name for name in sheets if vocabulary.axis_named(name) == "ue"][: len(sheets) > 1]
    users = sheets.pop(named[0]) if named and user_source is None else None
    tables = [next(iter(sheets.values())), *filter(None, [users])]
    tables += [next(iter(_sheets(user_source).values()))] if user_source is not None else []
    notes += [f"The sheet {name} of {source.name} is unused." for name in list(sheets)[1:]]
    axes = next(
        (a for a in ("x y", "lon lat") if all(set(a.split()) <= set(t.places) for t in tables)), ""
    )
    if not axes:
        raise InputError("give the stations and the users alike, both in metres or both in degrees")
    each = [_figures(table, axes.split(), not i) for i, table in enumerate(tables)]
    x, y, height, antennas, azimuth, power, is_station = np.concatenate(each, 1)
    first, station = tables[0], is_station > 0
    if not station.any() or (len(tables) > 1 and not each[0][-1].all()):
        raise InputError(
            f"{first.table.name} must list stations, and users only if no other table does"
        )
    units = {"deg" if axes != "x y" else table.unit(n) for table in tables for n in axes.split()}
    points = _in_metres(first.table.name, units, x, y, notes)
    title = " ".join(
        first.header[first.places[n][0]] for n in ("x", "azimuth") if n in first.places
    )
    compass = "deg" in units or re.search("east|bearing", title.lower())
    if not np.isnan(azimuth[station]).all():
        way = "clockwise from north" if compass else "anticlockwise from the x axis"
        notes.append(f"Stations with an azimuth are sectors. It counts {way}.")
    columns = points, height, antennas, np.radians(90 - azimuth if compass else azimuth), power
    first.used.update(ids := first.places.get("id", []))
    names = [np.array(first.cells[i])[each[0][-1] > 0].tolist() for i in ids]
    stations, others = (Places(*(column[own] for column in columns)) for own in (station, ~station))
    return Positions(
        stations, others, names, notes + [n for table in tables for n in table.notes()]
    )


def _sheets(source: Input) -> dict[str, HeadedTable]:
    if not isinstance(source, Path):
        raise InputError("positions must be a CSV file or a workbook")
    with explain_read_errors(source):
        tables = read_tables(source)
    found = {
        name: HeadedTable.find(table, FIELDS, "x y", "lon lat") for name, table in tables.items()
    }
    if not any(own and own.lines for own in found.values()):
        raise InputError(f"{source.name} needs rows under a header with x and y, or lon and lat")
    return {name: own for name, own in found.items() if own and own.lines}


def _figures(table: HeadedTable, axes: list[str], of_stations: bool) -> Array:
    """[figures, rows]. The last is 1 for a station."""
    name, kinds = table.table.name, np.full(len(table.lines), float(of_stations))
    for title in table.header:
        if re.match(r"(lat|lon)\w* (min|sec|dir|ns|ew)", vocabulary.plain_words(title)):
            raise InputError(f"{name} has a column {title!r}; give each angle in one column")
    if "kind" in table.places:
        texts = table.cells[place := table.places["kind"][0]]
        roles = [vocabulary.axis_named(text) for text in texts]
        # In a list of sites, a type such as "rooftop" says nothing of users.
        if "ue" in roles or set(roles) == {"bs"} or table.header[place].lower() == "kind":
            for line, text, role in zip(table.lines, table.texts("kind"), roles, strict=True):
                if role not in (("ue", "bs") if of_stations else ("ue",)):
                    raise InputError(
                        f"{name}, line {line}: the kind is {text!r}, not {'bs or ' * of_stations}ue"
                    )
            kinds = np.array(roles) == "bs"
    wanted = [*axes, "height", "antennas", "azimuth", "power"]
    found = table.numbers(*wanted[: None if kinds.any() else -2])
    figures = np.array([*(found.get(own, kinds * np.nan) for own in wanted), kinds])
    for row in np.flatnonzero(np.isnan(figures[:2]).any(0) | (abs(figures) > 1e9).any(0))[:1]:
        raise InputError(
            f"{name}, line {table.lines[row]}: a position is empty, or a figure absurd"
        )
    return figures


def _in_metres(name: str, units: set[str], x: Array, y: Array, notes: list[str]) -> Array:
    on_earth, extent = abs(x).max() <= 360 and abs(y).max() <= 90, max(np.ptp(x), np.ptp(y))
    if "deg" in units:
        if not on_earth:
            raise InputError(f"{name} has a latitude beyond 90 degrees; are the columns in metres?")
        east = ((x - x[0] + 180) % 360 - 180) * np.cos(np.radians(y.mean()))
        notes.append(f"The positions in {name} were converted from degrees to metres.")
        return np.asarray(EARTH_M * np.radians(1) * (east - east.mean() + 1j * (y - y.mean())))
    if units == {""} and on_earth and 0 < extent < LEAST_EXTENT_M:
        raise InputError(
            f"the network in {name} would be {extent:.2g} m wide, so these look like degrees. "
            "Name the columns lon and lat; or x_km and y_km, or x_m and y_m"
        )
    if "" in units and units - {"", "m"}:
        raise InputError(f"{name} names the unit of some coordinates only; name it for x and y")
    notes += [
        f"The positions in {name} were converted from {u} to metres." for u in units - {"", "m"}
    ]
    return x + 1j * y
