"""Where stations and users stand, read from a CSV file or a workbook.

One table may list both, with a column `kind` that tells them apart. Or it lists only stations, and
the users come from a sheet named for them, from a second file, or from nowhere. Coordinates are
lengths or degrees, and come out as points x + iy in metres.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.readers import vocabulary
from orchestrator.readers.columns import ColumnRule, HeadedTable, UnitConversions
from orchestrator.readers.loading import Input, explain_read_errors
from orchestrator.readers.position_checks import position_warnings, projection_warnings
from orchestrator.readers.tables import TextTable
from orchestrator.readers.workbooks import TABLE_SUFFIXES, read_tables

EARTH_RADIUS_M = 6_371_000
LEAST_EXTENT_M = 2  # a narrower network has probably been given in degrees
_LARGEST_FIGURE = 1e9
_ALL_ROUND = re.compile(r"360\b|omni", re.IGNORECASE)  # as a beamwidth
_X_Y = ("x", "y")
_LON_LAT = ("lon", "lat")

# The words that a title may have before and after its main one, as in "Antenna height AGL".
_PREFIX = (
    r"(?:(?:site|bs|ap|ue|user|station|cell|node|tx|rx|ant|antenna"
    r"|pos|position|loc|location|coord|utm|gps|wgs ?84) )*"
    r"(?:pos|position|loc|location|coord)?"  # as in "PosX", which has no space
)
_SUFFIX = r"(?: (?:pos|position|coord|coordinate|utm|dd|dec|decimal|wgs ?84|agl|above ground))*"
_TO_METRES = {"m": 1, "": 1, "km": 1e3, "ft": 0.3048, "mi": 1609.344}
_TO_DEGREES = {"deg": 1, "": 1, "rad": 180 / np.pi}
_TO_DBM: UnitConversions = {
    "dbm": 1,
    "dbw": lambda dbw: dbw + 30,
    "mw": lambda mw: 10 * np.log10(mw),
    "w": lambda w: 10 * np.log10(1e3 * w),
    "kw": lambda kw: 10 * np.log10(1e6 * kw),
}
_COLUMN_RULES = {
    "kind": ColumnRule(r"(node )?(kind|type|role)"),
    "x": ColumnRule(rf"{_PREFIX}(x|east|easting){_SUFFIX}", _TO_METRES | {"deg": 1}),
    "y": ColumnRule(rf"{_PREFIX}(y|north|northing){_SUFFIX}", _TO_METRES | {"deg": 1}),
    "lon": ColumnRule(rf"{_PREFIX}(lon|lng|long|longitude){_SUFFIX}", _TO_DEGREES),
    "lat": ColumnRule(rf"{_PREFIX}(lat|latitude){_SUFFIX}", _TO_DEGREES),
    "height": ColumnRule(rf"{_PREFIX}(z|height|hgt){_SUFFIX}", _TO_METRES),
    "antennas": ColumnRule(
        r"(n|num|nb|number|no)( of)? ?(tx )?ant(s|ennas?)?|antennas|antenna count", {"": 1}
    ),
    "azimuth": ColumnRule(rf"{_PREFIX}(sector )?(azimuth|azimut|az|bearing)", _TO_DEGREES),
    "beamwidth": ColumnRule(rf"{_PREFIX}(h |horizontal |azimuth )?beam ?width"),
    "power": ColumnRule(r"(max )?((tx|transmit|output) ?)?power|p ?tx", _TO_DBM),
    "id": ColumnRule(
        rf"{_PREFIX}(id|name|label|code|no|number|ref)|(site|bs|ap|station|cell|node)(id)?"
    ),
    # This names the stations if no id does.
    "place": ColumnRule(r"(town|city|village|place|location|building|room|mast|tower)( name)?"),
}


class Places(NamedTuple):
    """The stations, or the users, with one entry for each in every array.

    A figure that the file leaves out is NaN.
    """

    points: Array  # x + iy, in metres
    height_m: Array
    antennas: Array  # how many each has
    boresight_rad: Array  # where a sector points, anticlockwise from the x axis
    power_dbm: Array


class Positions(NamedTuple):
    """All that was read from the tables of positions."""

    stations: Places
    users: Places  # empty if only stations are listed
    names: list[list[str]]  # for each column that names the stations, a name for each station
    notes: list[str]  # for the user: what was assumed, and what was left unused
    warnings: list[str]  # signs that the table does not hold what we take it for


class _RowFigures(NamedTuple):
    """The numbers of a table, as arrays [rows] with NaN for those that it leaves out."""

    x: Array  # in metres, or degrees of longitude
    y: Array  # in metres, or degrees of latitude
    height_m: Array
    antennas: Array
    azimuth_deg: Array
    power_dbm: Array
    is_station: Array


def has_positions(path: Path) -> bool:
    """Return whether a file is a table of positions."""
    if path.suffix.lower() not in TABLE_SUFFIXES:
        return False
    with explain_read_errors(path):
        sheets = read_tables(path).values()
    for sheet in sheets:
        table = _find_position_columns(sheet)
        if table is None:
            continue
        # Beside columns of gains, x and y are the users' places, and no list of stations.
        if table.has("kind") or not vocabulary.is_header_of_links(table.header):
            return True
    return False


def read_positions(source: Input, user_source: Input = None) -> Positions:
    """Return the stations in the file `source`, and the users in it or in `user_source`."""
    notes: list[str] = []
    tables = _choose_tables(source, user_source, notes)
    main_table = tables[0]
    coordinates = _shared_coordinates(tables)

    main_figures = _read_figures(main_table, coordinates, lists_stations=True)
    figures = main_figures
    has_user_table = len(tables) > 1
    if has_user_table:
        user_figures = _read_figures(tables[1], coordinates, lists_stations=False)
        figures = _concatenate(main_figures, user_figures)
    is_station = figures.is_station
    if not is_station.any() or (has_user_table and not main_figures.is_station.all()):
        raise InputError(
            f"{main_table.name} must list at least one station. It may list users too, unless "
            "they come from another sheet or file"
        )

    units = _coordinate_units(tables, coordinates)
    warnings = position_warnings(main_table, figures.height_m, is_station)
    if "deg" in units:
        points = _project_degrees(main_table.name, figures.x, figures.y, notes)
        warnings += projection_warnings(tables, figures.x, figures.y)
    else:
        points = _points_in_metres(main_table.name, units, figures.x, figures.y, notes)

    if "deg" in units or _has_compass_titles(main_table):
        boresight_rad = np.radians(90 - figures.azimuth_deg)
        direction = "clockwise from north"
    else:
        boresight_rad = np.radians(figures.azimuth_deg)
        direction = "anticlockwise from the x axis"
    if not np.isnan(boresight_rad[is_station]).all():
        notes.append(f"Stations with an azimuth are sectors. It counts {direction}.")

    everyone = Places(points, figures.height_m, figures.antennas, boresight_rad, figures.power_dbm)
    stations = Places(*(column[is_station] for column in everyone))
    users = Places(*(column[~is_station] for column in everyone))
    names = _read_station_names(main_table, main_figures.is_station)
    notes += _notes_on_numbered_azimuths(main_table)
    for table in tables:
        notes += table.notes_on_unused()
    return Positions(stations, users, names, notes, warnings)


def _find_position_columns(sheet: TextTable) -> HeadedTable | None:
    return HeadedTable.find(sheet, _COLUMN_RULES, _X_Y, _LON_LAT)


def _read_sheets(source: Input) -> dict[str, HeadedTable]:
    """Return the sheets of a file that hold positions, by title. There is at least one."""
    if not isinstance(source, Path):
        raise InputError("positions must be a CSV file or a workbook")
    with explain_read_errors(source):
        sheets = read_tables(source)
    tables = {}
    for title, sheet in sheets.items():
        table = _find_position_columns(sheet)
        if table is not None and table.lines:
            tables[title] = table
    if not tables:
        raise InputError(f"{source.name} needs rows under a header with x and y, or lon and lat")
    return tables


def _choose_tables(source: Input, user_source: Input, notes: list[str]) -> list[HeadedTable]:
    """Return the table that lists the stations, and then the table of users if there is one."""
    sheets = _read_sheets(source)
    user_titles = [title for title in sheets if vocabulary.axis_named(title) == "ue"]
    user_table = None
    if user_source is not None:
        user_table = next(iter(_read_sheets(user_source).values()))
    elif user_titles and len(sheets) > 1:
        user_table = sheets.pop(user_titles[0])

    main_title, *unused_titles = sheets
    notes += [f"The sheet {title} of {source.name} is unused." for title in unused_titles]
    if user_table is None:
        return [sheets[main_title]]
    return [sheets[main_title], user_table]


def _shared_coordinates(tables: list[HeadedTable]) -> tuple[str, str]:
    """Return the two fields in which all tables give positions: x and y, or else lon and lat."""
    for east, north in (_X_Y, _LON_LAT):
        if all(table.has(east) and table.has(north) for table in tables):
            return east, north
    raise InputError(
        "the stations and the users have different coordinates; give both as x and y, or both as "
        "lon and lat"
    )


def _coordinate_units(tables: list[HeadedTable], coordinates: tuple[str, str]) -> set[str]:
    """Return the units that the columns of coordinates name, with "" for one that names none."""
    if coordinates == _LON_LAT:
        return {"deg"}
    units: set[str] = set()
    for table in tables:
        units.update(table.unit(field) for field in coordinates)
    return units


def _read_figures(
    table: HeadedTable, coordinates: tuple[str, str], lists_stations: bool
) -> _RowFigures:
    """Return a table's numbers. `lists_stations` is false for a table of users alone."""
    for title in table.header:
        if re.match(r"(lat|lon)\w* (min|sec|dir|ns|ew)", vocabulary.plain_words(title)):
            raise InputError(f"{table.name} has a column {title!r}; give each angle in one column")

    is_station = _read_kinds(table, lists_stations)
    fields = [*coordinates, "height", "antennas"]
    if is_station.any():
        fields += ["azimuth", "power"]
    numbers = table.read_numbers(*fields)

    unknown = np.full(len(table.lines), np.nan)
    x = numbers[coordinates[0]]
    y = numbers[coordinates[1]]
    faulty = np.isnan(x) | np.isnan(y)
    for column in numbers.values():
        faulty |= abs(column) > _LARGEST_FIGURE
    if faulty.any():
        line = table.lines[faulty.argmax()]
        raise InputError(
            f"{table.name}, line {line}: a coordinate is missing, or a number is beyond 1e9; "
            "correct the row, or remove it"
        )
    return _RowFigures(
        x,
        y,
        height_m=numbers.get("height", unknown),
        antennas=numbers.get("antennas", unknown),
        azimuth_deg=np.where(_radiates_all_round(table), np.nan, numbers.get("azimuth", unknown)),
        power_dbm=numbers.get("power", unknown),
        is_station=is_station,
    )


def _radiates_all_round(table: HeadedTable) -> Array:
    """Return a mask [rows] of the antennas whose beamwidth says that they are no sectors."""
    if not table.has("beamwidth"):
        return np.zeros(len(table.lines), bool)
    column = table.columns_of["beamwidth"][0]
    all_round = np.array([bool(_ALL_ROUND.match(cell)) for cell in table.columns[column]])
    if all_round.all():  # else it stays listed as unused, since a sector's pattern is our own
        table.used_columns.add(column)
    return all_round


def _concatenate(first: _RowFigures, second: _RowFigures) -> _RowFigures:
    return _RowFigures(*(np.concatenate(pair) for pair in zip(first, second, strict=True)))


def _read_kinds(table: HeadedTable, lists_stations: bool) -> Array:
    """Return a mask [rows] of the stations. Without kinds, `lists_stations` holds for all rows."""
    if not _has_kinds(table):
        return np.full(len(table.lines), lists_stations)
    allowed = ["bs", "ue"] if lists_stations else ["ue"]
    is_station = []
    for line, text in zip(table.lines, table.read_texts("kind"), strict=True):
        kind = vocabulary.axis_named(text)
        if kind not in allowed:
            raise InputError(
                f"{table.name}, line {line}: the kind is {text!r}, not {' or '.join(allowed)}"
            )
        is_station.append(kind == "bs")
    return np.array(is_station)


def _has_kinds(table: HeadedTable) -> bool:
    """Return whether a column tells stations from users. A type such as "rooftop" does not."""
    if not table.has("kind"):
        return False
    column = table.columns_of["kind"][0]
    if table.header[column].lower() == "kind":
        return True
    kinds = {vocabulary.axis_named(text) for text in table.columns[column]}
    return "ue" in kinds or kinds == {"bs"}


def _has_compass_titles(table: HeadedTable) -> bool:
    """Return whether a title such as Easting or Bearing shows that azimuths count from north."""
    for field in ("x", "azimuth"):
        if table.has(field):
            title = table.header[table.columns_of[field][0]]
            if re.search("east|bearing", title.lower()):
                return True
    return False


def _read_station_names(table: HeadedTable, is_station: Array) -> list[list[str]]:
    """Return the stations' cells in each column of ids or names, and mark those columns as used."""
    names = []
    for column in table.columns_of.get("id") or table.columns_of.get("place", []):
        table.used_columns.add(column)
        names.append(np.array(table.columns[column])[is_station].tolist())
    return names


def _notes_on_numbered_azimuths(table: HeadedTable) -> list[str]:
    titles = [vocabulary.plain_words(title) for title in table.header]
    if not any(re.match(r"(azimuth?|az|bearing) ?\d", title) for title in titles):
        return []
    return [f"Each row of {table.name} is one station. For sectors, give each azimuth its own row."]


def _fit_on_earth(lon: Array, lat: Array) -> bool:
    return bool(abs(lon).max() <= 360 and abs(lat).max() <= 90)


def _project_degrees(table_name: str, lon: Array, lat: Array, notes: list[str]) -> Array:
    """Return east + i north, in metres from the mean position (an equirectangular projection)."""
    if not _fit_on_earth(lon, lat):
        raise InputError(
            f"{table_name} has a latitude beyond 90 degrees; are the columns in metres?"
        )
    notes.append(f"The positions in {table_name} were converted from degrees to metres.")
    lon_from_first = (lon - lon[0] + 180) % 360 - 180  # the network may span the date line
    east_deg = lon_from_first * np.cos(np.radians(lat.mean()))
    offsets_deg = east_deg - east_deg.mean() + 1j * (lat - lat.mean())
    metres_per_degree = EARTH_RADIUS_M * np.radians(1)
    return np.asarray(metres_per_degree * offsets_deg)


def _points_in_metres(
    table_name: str, units: set[str], x_m: Array, y_m: Array, notes: list[str]
) -> Array:
    """Return x + iy, unless the `units` that the file named leave the scale in doubt."""
    extent_m = max(np.ptp(x_m), np.ptp(y_m))
    if units == {""} and _fit_on_earth(x_m, y_m) and 0 < extent_m < LEAST_EXTENT_M:
        raise InputError(
            f"the network in {table_name} would be {extent_m:.2g} m wide, so these look like "
            "degrees. Name the columns lon and lat; or x_km and y_km, or x_m and y_m"
        )
    other_units = sorted(units - {"", "m"})
    if "" in units and other_units:
        raise InputError(
            f"{table_name} names the unit of some coordinates only; name it for x and y"
        )
    for unit in other_units:
        notes.append(f"The positions in {table_name} were converted from {unit} to metres.")
    return x_m + 1j * y_m
