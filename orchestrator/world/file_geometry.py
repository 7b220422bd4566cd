"""Turn a file of positions into a `Geometry`, and fill in or draw what the file leaves out.

Besides x and y, the file may have columns of heights, antennas, directions and powers. A value that
it leaves out is NaN. What is assumed in its place is added to `notes`, for the run's result.
"""

from typing import Any, NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.options.groups import ModelOptions, SignalOptions
from orchestrator.readers.positions import Places, Positions
from orchestrator.world.geometry import Geometry, as_xy, count_users
from orchestrator.world.network import DEFAULT_STATION_ANTENNAS, DEFAULT_USER_ANTENNAS

USER_HEIGHT_M = 1.5
LONE_SITE_RADIUS_M = 100.0  # within which users are drawn, if all stations stand at one point


class FileGeometry(NamedTuple):
    """All that a file of positions says about a network."""

    geometry: Geometry
    model: ModelOptions  # the run's options, with any numbers of antennas from the file
    tx_power_dbm: list[float] | None  # each station's power, if the file's column is to be used
    notes: list[str]


def geometry_from_positions(
    positions: Positions, model: ModelOptions, signals: SignalOptions, rng: np.random.Generator
) -> FileGeometry:
    """Return the geometry of a file's stations and users. If it lists no users, they are drawn."""
    notes = list(positions.notes)
    stations = positions.stations
    users = positions.users
    if not len(users.points):
        users = _draw_users(stations.points, count_users(model, len(stations.points)), rng, notes)
    elif model.users:
        raise InputError("the positions list the users, so leave users out")

    station_heights_m = None
    user_heights_m = None
    if not np.isnan(np.append(stations.height_m, users.height_m)).all():
        station_heights_m = _heights_m(stations, USER_HEIGHT_M + model.height_m, "Stations", notes)
        user_heights_m = _heights_m(users, USER_HEIGHT_M, "Users", notes)

    boresights_rad = None
    is_sector = None
    if not np.isnan(stations.boresight_rad).all():
        boresights_rad = np.nan_to_num(stations.boresight_rad)
        is_sector = ~np.isnan(stations.boresight_rad)

    geometry = Geometry(
        sites=stations.points,
        users=users.points,
        shifts=np.zeros(1),  # no wrap-around
        site_heights_m=station_heights_m,
        user_heights_m=user_heights_m,
        boresights_rad=boresights_rad,
        is_sector=is_sector,
    )
    antenna_options = _antenna_options(stations, users, model, notes)
    tx_power_dbm = _station_powers_dbm(stations, signals, notes)
    return FileGeometry(geometry, model.but(**antenna_options), tx_power_dbm, notes)


def _draw_users(stations: Array, count: int, rng: np.random.Generator, notes: list[str]) -> Places:
    """Draw users around the stations' points, since sites are built where the demand is.

    The stations take turns, in a random order. A user falls uniformly in a disc around its station,
    whose radius is half the median distance from a site to the next.
    """
    from scipy.spatial import KDTree  # slow to load

    sites = as_xy(np.unique(stations))
    radius_m = LONE_SITE_RADIUS_M
    if len(sites) > 1:
        distances_m, _ = KDTree(sites).query(sites, 2)  # to itself, and to the next site
        radius_m = float(np.median(np.asarray(distances_m)[:, 1])) / 2

    station_order = rng.permutation(len(stations))
    centres = stations[station_order[np.arange(count) % len(stations)]]
    in_unit_disc = np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
    notes.append(
        f"{count} users were drawn, each within {radius_m:.0f} m of a station, in turn. "
        "--users or --user-positions gives others."
    )
    unknown = np.full(count, np.nan)
    return Places(
        points=centres + radius_m * in_unit_disc,
        height_m=unknown,
        antennas=unknown,
        boresight_rad=unknown,
        power_dbm=unknown,
    )


def _heights_m(places: Places, default_m: float, noun: str, notes: list[str]) -> Array:
    """Return the heights of these stations or users, with the default where the file has none."""
    if np.isnan(places.height_m).any():
        notes.append(f"{noun} without a height stand at {default_m:g} m.")
    return np.nan_to_num(places.height_m, nan=default_m)


def _antenna_options(
    stations: Places, users: Places, model: ModelOptions, notes: list[str]
) -> dict[str, Any]:
    """Return the options `station_antennas` and `user_antennas`, where the file decides them."""
    options = {}
    if _uses_column(stations.antennas, "station_antennas", model.station_antennas, notes):
        for_gaps = model.station_antennas or [DEFAULT_STATION_ANTENNAS]
        options["station_antennas"] = np.nan_to_num(stations.antennas, nan=for_gaps[0]).tolist()
    if _uses_column(users.antennas, "user_antennas", model.user_antennas, notes):
        for_gaps = model.user_antennas or [DEFAULT_USER_ANTENNAS]
        options["user_antennas"] = np.nan_to_num(users.antennas, nan=for_gaps[0]).tolist()
    return options


def _station_powers_dbm(
    stations: Places, signals: SignalOptions, notes: list[str]
) -> list[float] | None:
    """Return each station's power, or None if the file does not decide it."""
    powers_dbm = stations.power_dbm
    if not _uses_column(powers_dbm, "tx_power_dbm", signals.tx_power_dbm, notes):
        return None
    if signals.tx_power_dbm:
        powers_dbm = np.nan_to_num(powers_dbm, nan=signals.tx_power_dbm[0])
    elif np.isnan(powers_dbm).any():
        raise InputError("some stations have no power; give one for them with --tx-power-dbm")

    if signals.noise_dbm is None and signals.snr_db is None:
        notes.append("The stations' powers are unused without --noise-dbm.")
        return None
    return list(powers_dbm.tolist())


def _uses_column(
    column: Array, option: str, option_values: list[int] | list[float] | None, notes: list[str]
) -> bool:
    """Return whether a column of the file is used, when an option can say the same.

    The option overrules the column, unless it is one value and the column has gaps for it to fill.
    """
    gaps = np.isnan(column)
    if gaps.all():
        return False
    if not option_values:
        return True
    if gaps.any() and len(option_values) == 1:
        return True
    notes.append(f"{option} was given, so the positions' own column is unused.")
    return False
