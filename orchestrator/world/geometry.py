"""Where stations and users stand, and the distance, direction and large-scale gain of each link.

A point is a complex number, x + j y, in metres. A site is a place with one station, or with several
that each cover one sector. Station number `site * sectors + sector` stands at that site.

With wrap-around, copies of the whole area lie around it, and a user hears the nearest copy of each
site. So no user is at an edge.
"""

from dataclasses import dataclass

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.options.groups import ModelOptions
from orchestrator.shapes import check_size

USERS_PER_STATION = 2  # unless the option `users` is given
SMALL_NETWORK_SITES = 120  # up to this many sites, every user hears every station
HEARD_SITES = 37  # in a larger network: one hexagonal cell and three rings around it

# The horizontal pattern of a sector's antenna element, from 3GPP TR 38.901.
ELEMENT_GAIN_DBI = 8
ELEMENT_BEAMWIDTH_DEG = 65
ELEMENT_MAX_ATTENUATION_DB = 30

_TURN_60_DEG = np.exp(1j * np.pi / 3)  # multiplying by it turns a point around the origin
_NO_WRAP_AROUND = np.zeros(1, complex)


@dataclass(frozen=True)
class Geometry:
    """The positions of a network's sites and users."""

    sites: Array  # [sites] points
    users: Array  # [users] points
    shifts: Array  # the offset of each copy of the area. The first is 0, the area itself
    sectors: int = 1  # stations at each site
    # Without these two, every station is the option `height_m` above every user.
    site_heights_m: Array | None = None
    user_heights_m: Array | None = None
    # [sites] where each site's first sector points, from the x axis. None means along it.
    boresights_rad: Array | None = None
    # A file lists each sector as a site of its own. This mask [sites] says which sites are such.
    is_sector: Array | None = None

    @property
    def stations(self) -> Array:
        """Return each station's point."""
        return np.repeat(self.sites, self.sectors)


@dataclass(frozen=True)
class LinkGeometry:
    """The links of a network, sorted by user and then by station. Each array has one entry each."""

    ue: Array  # the user
    bs: Array  # the station
    distance_m: Array  # in three dimensions, and at least 1
    azimuth_rad: Array  # of the user, from the direction in which the station points
    elevation_rad: Array  # of the station, seen from the user


def draw_geometry(model: ModelOptions, rng: np.random.Generator) -> Geometry:
    """Place the sites and the users of the model "hexagonal", "hall", "line" or "cell-free"."""
    if model.model == "hexagonal":
        return _hexagonal(model, rng)
    if model.stations is None:
        raise InputError(f"the {model.model} model needs a number of stations; give --stations")
    users = count_users(model, model.stations)
    if model.model == "hall":
        return _hall(model.stations, users, model.area_m, rng)
    if model.model == "line":
        return _line(model.stations, users, model.spacing_m, model.wrap_around, rng)
    return _square(model.stations, users, model.area_m, model.wrap_around, rng)


def count_users(model: ModelOptions, stations: int) -> int:
    """Return the number of users that the options give, or else the default."""
    if model.users:
        return model.users
    return USERS_PER_STATION * stations


def _line(
    stations: int, users: int, spacing_m: float, wrap_around: bool, rng: np.random.Generator
) -> Geometry:
    """Space the stations evenly along a road. Each user falls in its own stretch of it."""
    length_m = stations * spacing_m
    sites: Array = (np.arange(stations) + 0.5) * spacing_m + 0j
    along_m = (np.arange(users) + rng.random(users)) * length_m / users
    across_m = spacing_m * rng.uniform(-0.5, 0.5, users)
    shifts = _NO_WRAP_AROUND
    if wrap_around:
        shifts = np.array([0, -length_m, length_m], complex)
    return Geometry(sites, along_m + 1j * across_m, shifts)


def _square(
    stations: int, users: int, side_m: float, wrap_around: bool, rng: np.random.Generator
) -> Geometry:
    """Scatter the stations and the users uniformly over a square."""
    sites = as_points(rng.random((stations, 2))) * side_m
    user_points = as_points(rng.random((users, 2))) * side_m
    shifts = _NO_WRAP_AROUND
    if wrap_around:
        shifts = np.add.outer([0, -1, 1], [0, -1j, 1j]).ravel() * side_m
    return Geometry(sites, user_points, shifts)


def _hall(stations: int, users: int, side_m: float, rng: np.random.Generator) -> Geometry:
    """Space the stations evenly along the four walls of a square room, facing its users."""
    # The walls are numbered 0 to 3, anticlockwise. Wall w runs in the direction j^w.
    wall, share_of_wall = np.divmod((np.arange(stations) + 0.5) * 4 / stations, 1)
    wall_starts = np.array([0, 1, 1 + 1j, 1j])[wall.astype(int)]
    sites = side_m * (wall_starts + share_of_wall * 1j**wall)
    user_points = as_points(side_m * rng.random((users, 2)))
    return Geometry(sites, user_points, _NO_WRAP_AROUND, boresights_rad=(wall + 1) * np.pi / 2)


def _hexagonal(model: ModelOptions, rng: np.random.Generator) -> Geometry:
    """Lay out hexagonal cells. The stations take turns to get a user, somewhere in their sector."""
    sites = _cell_centres(model.rings) * model.spacing_m
    stations = len(sites) * model.sectors
    home_station = np.arange(count_users(model, stations)) % stations
    home_site, home_sector = np.divmod(home_station, model.sectors)
    offsets = _draw_in_sectors(home_sector, model.sectors, rng)
    user_points = sites[home_site] + offsets * model.spacing_m

    shifts = _NO_WRAP_AROUND
    if model.wrap_around:
        # Six copies of the cells fit around them without a gap.
        first_shift = (model.rings + 1 + model.rings * _TURN_60_DEG) * model.spacing_m
        shifts = np.append(shifts, first_shift * _TURN_60_DEG ** np.arange(6))
    return Geometry(sites, user_points, shifts, model.sectors)


def _cell_centres(rings: int) -> Array:
    """Return the centres of one hexagonal cell and of so many rings around it, 1 apart."""
    centres = [0j]
    for ring in range(1, rings + 1):
        for side in range(6):
            for step in range(ring):
                on_first_side = ring + step * _TURN_60_DEG**2
                centres.append(on_first_side * _TURN_60_DEG**side)
    return np.array(centres)


def _draw_in_sectors(sector: Array, sectors: int, rng: np.random.Generator) -> Array:
    """Return a uniform point in each of these sectors of a hexagonal cell of width 1 around 0.

    Points are drawn in the circle through the cell's corners, and again if they miss the cell.
    """
    points = np.zeros(len(sector), complex)
    to_draw = np.arange(len(sector))
    edge_normals = _TURN_60_DEG ** np.arange(3)
    while len(to_draw):
        turns = (sector[to_draw] + rng.uniform(-0.5, 0.5, len(to_draw))) / sectors
        radii = np.sqrt(rng.random(len(to_draw)) / 3)
        candidates = radii * np.exp(2j * np.pi * turns)
        points[to_draw] = candidates
        towards_edges = abs((candidates[:, None] * edge_normals).real)
        is_outside = (towards_edges > 0.5).any(1)
        to_draw = to_draw[is_outside]
    return points


def link_geometry(geometry: Geometry, model: ModelOptions, strongest: int | None) -> LinkGeometry:
    """Return each user's links to all sectors of the sites that it hears.

    In a large network those are the nearest sites, and enough for a cluster of `strongest` links.
    """
    sectors = geometry.sectors
    heard_sites = _count_heard_sites(geometry, model, strongest)
    check_size("the list of links", len(geometry.users), heard_sites, sectors, len(geometry.shifts))
    ue, site = _users_and_nearest_sites(geometry, heard_sites)

    # The vector from the site to the user, for whichever copy of the site is nearest.
    from_each_copy = (geometry.users[ue] - geometry.sites[site])[:, None] - geometry.shifts
    nearest_copy = abs(from_each_copy).argmin(1)
    to_user = from_each_copy[np.arange(len(ue)), nearest_copy]
    if geometry.boresights_rad is not None:
        to_user = to_user * np.exp(-1j * geometry.boresights_rad[site])

    height_m: Array | float = model.height_m
    if geometry.site_heights_m is not None and geometry.user_heights_m is not None:
        height_m = geometry.site_heights_m[site] - geometry.user_heights_m[ue]
    distance_m = np.maximum(np.hypot(abs(to_user), height_m), 1)

    sector = np.arange(sectors)
    turn_to_sector = np.exp(-2j * np.pi * sector / sectors)
    return LinkGeometry(
        ue=np.repeat(ue, sectors),
        bs=(site[:, None] * sectors + sector).ravel(),
        distance_m=np.repeat(distance_m, sectors),
        azimuth_rad=np.angle(to_user[:, None] * turn_to_sector).ravel(),
        elevation_rad=np.repeat(np.arcsin(height_m / distance_m), sectors),
    )


def _count_heard_sites(geometry: Geometry, model: ModelOptions, strongest: int | None) -> int:
    """Return to how many of its nearest sites each user has links."""
    sites = len(geometry.sites)
    if model.horizon:
        # The option counts stations, and is rounded up to whole sites.
        return min(sites, (model.horizon + geometry.sectors - 1) // geometry.sectors)
    if sites <= SMALL_NETWORK_SITES or model.model == "hall":  # more stations make no hall larger
        return sites
    return min(sites, max(HEARD_SITES, strongest or 0))


def _users_and_nearest_sites(geometry: Geometry, count: int) -> tuple[Array, Array]:
    """Pair each user with its `count` nearest sites, and return the pairs' users and sites.

    The pairs are sorted by user and then by site. Two copies of one site make only one pair.
    """
    sites = len(geometry.sites)
    users = len(geometry.users)
    if count == sites:
        return np.divmod(np.arange(users * sites), sites)

    from scipy.spatial import KDTree  # slow to load, and only large networks need it

    copies = np.add.outer(geometry.shifts, geometry.sites).ravel()
    _, nearest_copies = KDTree(as_xy(copies)).query(as_xy(geometry.users), count)
    nearest_sites = np.reshape(nearest_copies, (users, -1)) % sites
    pair_keys = np.arange(users)[:, None] * sites + nearest_sites
    return np.divmod(np.unique(pair_keys), sites)


def draw_gains_db(
    links: LinkGeometry, geometry: Geometry, model: ModelOptions, rng: np.random.Generator
) -> Array:
    """Return each link's large-scale gain: path loss, a sector's pattern, and drawn shadowing."""
    gains_db: Array = model.gain_at_1m_db - model.loss_per_decade_db * np.log10(links.distance_m)
    if geometry.is_sector is not None:
        with_pattern_db = _with_sector_pattern(gains_db, links.azimuth_rad)
        gains_db = np.where(geometry.is_sector[links.bs], with_pattern_db, gains_db)
    elif geometry.sectors > 1:
        gains_db = _with_sector_pattern(gains_db, links.azimuth_rad)
    gains_db += _draw_shadowing_db(links, geometry, model.shadowing_db, rng)
    return gains_db


def _with_sector_pattern(gains_db: Array, azimuth_rad: Array) -> Array:
    attenuation_db = 12 * (np.degrees(azimuth_rad) / ELEMENT_BEAMWIDTH_DEG) ** 2
    attenuation_db = np.minimum(attenuation_db, ELEMENT_MAX_ATTENUATION_DB)
    return np.asarray(gains_db + ELEMENT_GAIN_DBI - attenuation_db)


def _draw_shadowing_db(
    links: LinkGeometry, geometry: Geometry, deviation_db: float, rng: np.random.Generator
) -> Array:
    """Return each link's shadowing. A user's links to the sectors of one mast share theirs."""
    by_user_and_site = rng.normal(0, deviation_db, len(links.ue) // geometry.sectors)
    shadowing_db = np.repeat(by_user_and_site, geometry.sectors)
    if geometry.is_sector is None:
        return shadowing_db

    # A file's sectors are on one mast if they stand at the same point.
    _, mast_of_site = np.unique(geometry.sites, return_inverse=True)
    user_and_mast = links.ue * len(geometry.sites) + mast_of_site[links.bs]
    _, first_link, group = np.unique(user_and_mast, return_index=True, return_inverse=True)
    return shadowing_db[first_link[group]]


def as_xy(points: Array) -> Array:
    """Return complex points [n] as real coordinates [n, 2]."""
    return np.column_stack([points.real, points.imag])


def as_points(xy: Array) -> Array:
    """Return real coordinates [n, 2] as complex points [n]."""
    return np.asarray(xy @ [1, 1j])
