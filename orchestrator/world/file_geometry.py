"""From a file's positions to a geometry, with what the file leaves out filled in or drawn."""

from typing import Any

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.options.groups import ModelOptions, SignalOptions
from orchestrator.readers.positions import Places, Positions
from orchestrator.world.geometry import Geometry, as_xy

USER_HEIGHT_M, LONE_SITE_M = 1.5, 100.0
_DEFAULTS = {"station_antennas": 4, "user_antennas": 1}


def geometry_from_positions(
    positions: Positions, model: ModelOptions, signals: SignalOptions, rng: np.random.Generator
) -> tuple[Geometry, dict[str, Any], list[str]]:
    """Also the options that the file gives, and notes."""
    stations, users, notes = positions.stations, positions.users, list(positions.notes)
    if len(users.points) and model.users:
        raise InputError("the positions list the users, so leave users out")
    if not len(users.points):
        points, radius = _among(stations.points, model.users or 2 * len(stations.points), rng)
        users = Places(points, *np.full((4, len(points)), np.nan))
        notes.append(
            f"{len(points)} users were drawn, each within {radius:.0f} m of a station, in turn. "
            "--users or --user-positions gives others."
        )
    heights: tuple[Array | None, ...] = None, None
    if not np.isnan(np.append(stations.height_m, users.height_m)).all():
        usual = USER_HEIGHT_M + model.height_m, USER_HEIGHT_M
        heights = tuple(
            np.nan_to_num(o.height_m, nan=z) for o, z in zip((stations, users), usual, strict=True)
        )
        for own, z, noun in zip((stations, users), usual, ("Stations", "Users"), strict=True):
            notes += [f"{noun} without a height stand at {z:g} m."] * bool(
                np.isnan(own.height_m).any()
            )
    options: dict[str, Any] = {}
    columns = stations.antennas, users.antennas, stations.power_dbm
    for name, column in zip((*_DEFAULTS, "tx_power_dbm"), columns, strict=True):
        gaps = np.isnan(column)
        given = signals.tx_power_dbm if name == "tx_power_dbm" else getattr(model, name)
        if gaps.all():
            continue
        if given and not (gaps.any() and len(given) == 1):
            notes.append(f"{name} was given, so the positions' own column is unused.")
        elif gaps.any() and not (given or name in _DEFAULTS):
            raise InputError("some stations have no power; give one for them with --tx-power-dbm")
        else:
            options[name] = np.nan_to_num(
                column, nan=(given or [_DEFAULTS.get(name, 0)])[0]
            ).tolist()
    if signals.noise_dbm is None and "tx_power_dbm" in options:
        del options["tx_power_dbm"]
        notes.append("The stations' powers are unused without --noise-dbm.")
    aimed = ~np.isnan(stations.boresight_rad)
    geometry = Geometry(
        stations.points,
        users.points,
        np.zeros(1),
        1,
        heights[0],
        heights[1],
        boresights=np.nan_to_num(stations.boresight_rad) if aimed.any() else None,
        sectored=aimed if aimed.any() else None,
    )
    return geometry, options, notes


def _among(stations: Array, count: int, rng: np.random.Generator) -> tuple[Array, float]:
    """Users follow the sites, as demand does: uniformly in a disc around each, whose radius is half
    the median distance from a site to the next."""
    from scipy.spatial import KDTree

    sites = as_xy(np.unique(stations))
    radius = LONE_SITE_M
    if len(sites) > 1:
        radius = float(np.median(np.asarray(KDTree(sites).query(sites, 2)[0])[:, 1])) / 2
    around = stations[rng.permutation(len(stations))[np.arange(count) % len(stations)]]
    offsets = np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
    return around + radius * offsets, radius
