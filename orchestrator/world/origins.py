"""Where a scenario's channels come from: a model, positions, a table of gains, or a file."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.readers.channels import read_channel, read_gains
from orchestrator.readers.positions import Positions, read_positions
from orchestrator.readers.variables import Input
from orchestrator.shapes import check_size
from orchestrator.spec import Spec
from orchestrator.world import fading, geometry, sites
from orchestrator.world.fading import Statistics
from orchestrator.world.motion import Trace
from orchestrator.world.network import Network, one_each


@dataclass(frozen=True)
class Origin:
    network: Network
    # Draws new statistics for the same links. A channel file has none to draw.
    draw: Callable[[np.random.Generator], Statistics] | None = None
    h: Array | None = None  # a file's channel
    ccoi: Statistics | None = None  # a file's R and T
    beta: list[float] | None = None  # a file's beta
    known: Array | None = None  # a file's estimate
    errors: Array | None = None  # and the covariances of its error
    serving: Array | None = None  # a file's [K, L]
    notes: list[str] = field(default_factory=list)
    trace: Trace | None = None  # whose first step is `h`
    powers: list[float] | None = None  # a file's, in dBm


def find_origin(spec: Spec, inputs: dict[str, Input], rng: np.random.Generator) -> Origin:
    if spec.model == "kronecker":
        return _paper(spec)
    if spec.model:
        return _placed(spec, geometry.place(spec, rng))
    positions = None
    if spec.positions:
        positions = read_positions(inputs["positions"], inputs.get("user_positions"))
    if "channel" not in inputs:
        if positions is None or spec.gains:
            raise InputError("gains needs a file that holds them")
        places, given, notes = sites.placed(positions, spec, rng)
        own = _placed(spec.but(**given), places)
        network = dataclasses.replace(own.network, names=positions.names)
        powers = given.get("tx_power_dbm")
        return dataclasses.replace(own, network=network, notes=notes + own.notes, powers=powers)
    origin = (_from_gains if spec.gains else _from_channel)(spec, inputs["channel"])
    return _on_map(origin, positions) if positions else origin


def _network(spec: Spec, stations: int, users: int, ue: Array, bs: Array) -> Network:
    station_antennas = one_each(
        spec.station_antennas or [4], stations, "station_antennas", "station"
    )
    user_antennas = one_each(spec.user_antennas or [1], users, "user_antennas", "user")
    m, n = int(user_antennas.max()), int(station_antennas.max())
    check_size("the channel", spec.batch, len(ue), m, n)
    terms = 4 * max(m, n) + 32 if "scattering" in spec.correlation else 0  # of its series
    check_size("the channel's statistics", len(ue), max(m * m, n * n, terms))
    return Network(station_antennas, user_antennas, ue, bs)


def _paper(spec: Spec) -> Origin:
    if spec.stations is None:
        raise InputError("the kronecker model needs a number of stations")
    users = spec.users or 2 * spec.stations
    check_size("the channel's statistics", users, spec.stations, 64)
    links = np.divmod(np.arange(users * spec.stations), spec.stations)
    network = _network(spec, spec.stations, users, *links)
    return Origin(network, lambda rng: fading.paper_statistics(network, rng))


def _placed(spec: Spec, places: geometry.Geometry) -> Origin:
    links = geometry.paths(places, spec)
    network = dataclasses.replace(
        _network(spec, len(places.stations), len(places.users), links.ue, links.bs),
        station_xy=geometry.as_xy(places.stations),
        user_xy=geometry.as_xy(places.users),
    )

    def draw(rng: np.random.Generator) -> Statistics:
        gains = 10 ** (geometry.gains_db(links, places, spec, rng) / 10)
        return fading.radio_statistics(network, gains, links, spec, rng)

    notes = []
    if len(links.ue) < network.users * network.stations:
        heard = np.bincount(links.ue).max()
        notes.append(f"Each user hears its {heard} nearest stations; farther links count as zero.")
    return Origin(network, draw, notes=notes)


def _from_gains(spec: Spec, source: Input) -> Origin:
    notes: list[str] = []
    table = read_gains(source, spec, notes)
    ue, bs = np.nonzero(table)
    network = _network(spec, table.shape[1], table.shape[0], ue, bs)
    return Origin(
        network,
        lambda rng: fading.radio_statistics(network, table[ue, bs], None, spec, rng),
        notes=notes,
    )


def _from_channel(spec: Spec, source: Input) -> Origin:
    found = read_channel(source, spec)
    linked, strengths = found.h.any((0, 3, 4)), np.zeros(found.h.shape[1:3])
    for h in map(found.step, range(found.steps if spec.is_trace else 0)):
        linked |= h.any((0, 3, 4))
        strengths += (abs(h.astype(complex)) ** 2).sum((3, 4)).mean(0) / found.steps
    ue, bs = np.nonzero(linked)
    trace = None
    if spec.is_trace:
        step = lru_cache(8)(lambda number: found.step(number)[:, ue, bs].astype(complex))
        trace = Trace(step, found.steps, strengths[ue, bs])
    network = Network(found.station_antennas, found.user_antennas, ue, bs)
    ccoi = found.ccoi and Statistics(network, *(matrices[ue, bs] for matrices in found.ccoi))
    h = found.h[:, ue, bs].astype(complex, copy=False)
    known = None if found.known is None else found.known[:, ue, bs].astype(complex, copy=False)
    errors = None if found.errors is None else found.errors[ue, bs]
    return Origin(
        network, None, h, ccoi, found.beta, known, errors, found.serving, found.notes, trace
    )


def _on_map(origin: Origin, positions: Positions) -> Origin:
    network, stations, users = origin.network, positions.stations.points, positions.users.points
    if len(stations) != network.stations or len(users) not in (0, network.users):
        raise InputError(
            f"the positions are of {len(stations)} stations and {len(users)} users, "
            f"but the channel has {network.stations} and {network.users}"
        )
    network = dataclasses.replace(
        network,
        station_xy=geometry.as_xy(stations),
        user_xy=geometry.as_xy(users) if len(users) else None,
        names=positions.names,
    )
    return dataclasses.replace(origin, network=network)
