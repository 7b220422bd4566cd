"""Where stations and users stand, and the distance and direction of each link."""

from dataclasses import dataclass

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.options.groups import ModelOptions
from orchestrator.shapes import check_size

HEARD_SITES = 37  # three rings
SMALL_NETWORK = 120  # up to this many sites, every user hears every station
_SIXTH = np.exp(1j * np.pi / 3)
_NO_SHIFT = np.zeros(1, complex)


@dataclass(frozen=True)
class Geometry:
    """Positions are complex numbers, in metres."""

    sites: Array
    users: Array
    shifts: Array  # the copies of the area that wrap-around adds, 0 first
    sectors: int = 1
    site_heights: Array | None = None
    user_heights: Array | None = None
    boresights: Array | None = None  # of each site's first sector, in radians from the x axis
    sectored: Array | None = None  # which of a file's sites are one sector each of some mast

    @property
    def stations(self) -> Array:
        return np.repeat(self.sites, self.sectors)


@dataclass(frozen=True)
class LinkGeometry:
    ue: Array
    bs: Array
    distance: Array  # in three dimensions, at least 1 m
    angle: Array  # of the user, from the station's boresight, in radians
    elevation: Array


def draw_geometry(model: ModelOptions, rng: np.random.Generator) -> Geometry:
    if model.model == "hexagonal":
        return _hexagonal(model, rng)
    if model.stations is None:
        raise InputError(f"the {model.model} model needs a number of stations")
    users = model.users or 2 * model.stations
    if model.model == "hall":
        return _hall(model.stations, users, model.area_m, rng)
    if model.model == "line":
        length = model.stations * model.spacing_m
        sites: Array = (np.arange(model.stations) + 0.5) * model.spacing_m + 0j
        along = (np.arange(users) + rng.random(users)) * length / users
        points = along + 1j * model.spacing_m * rng.uniform(-0.5, 0.5, users)
        shifts = np.array([0, -length, length], complex)
    else:
        sites, points = (
            rng.random((n, 2)) @ [1, 1j] * model.area_m for n in (model.stations, users)
        )
        shifts = np.add.outer([0, -1, 1], [0, -1j, 1j]).ravel() * model.area_m
    return Geometry(sites, points, shifts if model.wrap_around else _NO_SHIFT)


def _hall(stations: int, users: int, side: float, rng: np.random.Generator) -> Geometry:
    """Stations are evenly spaced along the four walls, and face the room."""
    wall, along = np.divmod((np.arange(stations) + 0.5) * 4 / stations, 1)
    corners = np.array([0, 1, 1 + 1j, 1j])[wall.astype(int)]
    sites, points = side * (corners + along * 1j**wall), side * rng.random((users, 2)) @ [1, 1j]
    return Geometry(sites, points, _NO_SHIFT, boresights=(wall + 1) * np.pi / 2)


def _hexagonal(model: ModelOptions, rng: np.random.Generator) -> Geometry:
    """Users are dealt to the stations in turn, and fall uniformly in their station's sector."""
    cells = [0j] + [
        (ring + step * _SIXTH**2) * _SIXTH**side
        for ring in range(1, model.rings + 1)
        for side in range(6)
        for step in range(ring)
    ]
    sites = np.array(cells) * model.spacing_m
    stations = len(sites) * model.sectors
    site, sector = np.divmod(np.arange(model.users or 2 * stations) % stations, model.sectors)
    offsets = np.zeros(len(site), complex)
    missing = np.arange(len(site))
    while len(missing):
        turns = (sector[missing] + rng.uniform(-0.5, 0.5, len(missing))) / model.sectors
        draws = np.sqrt(rng.random(len(missing)) / 3) * np.exp(2j * np.pi * turns)
        offsets[missing] = draws
        missing = missing[(abs((draws[:, None] * _SIXTH ** np.arange(3)).real) > 0.5).any(1)]
    shifts = _NO_SHIFT
    if model.wrap_around:
        copy = (model.rings + 1 + model.rings * _SIXTH) * model.spacing_m
        shifts = np.append(shifts, copy * _SIXTH ** np.arange(6))
    return Geometry(sites, sites[site] + offsets * model.spacing_m, shifts, model.sectors)


def link_geometry(geometry: Geometry, model: ModelOptions, strongest: int | None) -> LinkGeometry:
    """Each user's links to its nearest sites, each by the shortest way round."""
    sites, users, sectors = len(geometry.sites), len(geometry.users), geometry.sectors
    small = sites <= SMALL_NETWORK or model.model == "hall"  # more stations make no hall larger
    heard = sites if small else max(HEARD_SITES, strongest or 0)
    heard = min(sites, -(-model.horizon // sectors) if model.horizon else heard)
    check_size("the list of links", users, heard, sectors, len(geometry.shifts))
    if heard == sites:
        ue, site = np.divmod(np.arange(users * sites), sites)
    else:
        from scipy.spatial import KDTree  # slow to load, and only large networks need it

        copies = np.add.outer(geometry.shifts, geometry.sites).ravel()
        nearest = KDTree(as_xy(copies)).query(as_xy(geometry.users), heard)[1]
        pairs = np.arange(users)[:, None] * sites + np.reshape(nearest, (users, -1)) % sites
        ue, site = np.divmod(np.unique(pairs), sites)
    ways = (geometry.users[ue] - geometry.sites[site])[:, None] - geometry.shifts
    way = ways[np.arange(len(ways)), abs(ways).argmin(1)]
    if geometry.boresights is not None:
        way = way * np.exp(-1j * geometry.boresights[site])
    height: Array | float = model.height_m
    if geometry.site_heights is not None and geometry.user_heights is not None:
        height = geometry.site_heights[site] - geometry.user_heights[ue]
    sector = np.arange(sectors)
    distance = np.maximum(np.hypot(abs(way), height), 1)
    return LinkGeometry(
        ue=np.repeat(ue, sectors),
        bs=(site[:, None] * sectors + sector).ravel(),
        distance=np.repeat(distance, sectors),
        elevation=np.repeat(np.arcsin(height / distance), sectors),
        angle=np.angle(way[:, None] * np.exp(-2j * np.pi * sector / sectors)).ravel(),
    )


def gains_db(
    links: LinkGeometry, places: Geometry, model: ModelOptions, rng: np.random.Generator
) -> Array:
    """Path loss and shadowing. A site's sectors share their shadowing."""
    sectors, aimed = places.sectors, places.sectored
    shadowing = np.repeat(rng.normal(0, model.shadowing_db, len(links.ue) // sectors), sectors)
    gains: Array = model.gain_at_1m_db - model.loss_per_decade_db * np.log10(links.distance)
    if aimed is not None:
        masts = np.unique(places.sites, return_inverse=True)[1][links.bs]
        keys = links.ue * len(aimed) + masts
        _, first, same = np.unique(keys, return_index=True, return_inverse=True)
        shadowing = shadowing[first[same]]
    if sectors > 1 or aimed is not None:
        # The horizontal element pattern of 3GPP TR 38.901: 8 dBi, 65 degrees, 30 dB at most.
        pattern = gains + 8 - np.minimum(12 * (np.degrees(links.angle) / 65) ** 2, 30)
        gains = pattern if aimed is None else np.where(aimed[links.bs], pattern, gains)
    gains += shadowing
    return gains


def as_xy(points: Array) -> Array:
    return np.column_stack([points.real, points.imag])
