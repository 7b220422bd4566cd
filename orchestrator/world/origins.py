"""Where a scenario's channels come from: a model, positions, a table of gains, or a file."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.options.groups import ModelOptions
from orchestrator.options.settings import ReadOptions, WorldSettings
from orchestrator.readers.channels import read_channel, read_gains
from orchestrator.readers.loading import Input
from orchestrator.readers.positions import Positions, read_positions
from orchestrator.shapes import check_size
from orchestrator.world import fading, file_geometry, geometry
from orchestrator.world.fading import ChannelStatistics
from orchestrator.world.motion import ChannelTrace
from orchestrator.world.network import Network, one_value_each


@dataclass(frozen=True)
class ChannelOrigin:
    network: Network
    # Draws new statistics for the same links. A channel file has none to draw.
    draw: Callable[[np.random.Generator], ChannelStatistics] | None = None
    h: Array | None = None  # a file's channel
    ccoi: ChannelStatistics | None = None  # a file's R and T
    beta: list[float] | None = None  # a file's beta
    known: Array | None = None  # a file's estimate
    errors: Array | None = None  # and the covariances of its error
    serving: Array | None = None  # a file's [K, L]
    notes: list[str] = field(default_factory=list)
    trace: ChannelTrace | None = None  # whose first step is `h`
    powers: list[float] | None = None  # a file's, in dBm


def find_origin(
    settings: WorldSettings, inputs: dict[str, Input], rng: np.random.Generator
) -> ChannelOrigin:
    """Return the network, and the channel or the way to draw one."""
    model = settings.model
    strongest = settings.signals.strongest
    if model.model == "kronecker":
        return _paper(model)
    if model.model:
        return _placed(model, geometry.draw_geometry(model, rng), strongest)

    positions = None
    if settings.files.positions:
        positions = read_positions(inputs["positions"], inputs.get("user_positions"))
    if "channel" not in inputs:
        if positions is None or settings.files.gains:
            raise InputError("gains needs a file that holds them")
        return _from_positions(settings, positions, rng)

    if settings.files.gains:
        origin = _from_gains(settings, inputs["channel"])
    else:
        origin = _from_channel(settings.files, inputs["channel"])
    return _on_map(origin, positions) if positions else origin


def _from_positions(
    settings: WorldSettings, positions: Positions, rng: np.random.Generator
) -> ChannelOrigin:
    places, columns, notes = file_geometry.geometry_from_positions(
        positions, settings.model, settings.signals, rng
    )
    powers = columns.pop("tx_power_dbm", None)
    origin = _placed(settings.model.but(**columns), places, settings.signals.strongest)
    network = dataclasses.replace(origin.network, station_names=positions.names)
    return dataclasses.replace(origin, network=network, notes=notes + origin.notes, powers=powers)


def _network(model: ModelOptions, stations: int, users: int, ue: Array, bs: Array) -> Network:
    station_antennas = one_value_each(
        model.station_antennas or [4], stations, "station_antennas", "station"
    )
    user_antennas = one_value_each(model.user_antennas or [1], users, "user_antennas", "user")
    m, n = int(user_antennas.max()), int(station_antennas.max())
    check_size("the channel", model.batch, len(ue), m, n)
    terms = 4 * max(m, n) + 32 if "scattering" in model.correlation else 0  # of its series
    check_size("the channel's statistics", len(ue), max(m * m, n * n, terms))
    return Network(station_antennas, user_antennas, ue, bs)


def _paper(model: ModelOptions) -> ChannelOrigin:
    if model.stations is None:
        raise InputError("the kronecker model needs a number of stations")
    users = model.users or 2 * model.stations
    check_size("the channel's statistics", users, model.stations, 64)
    links = np.divmod(np.arange(users * model.stations), model.stations)
    network = _network(model, model.stations, users, *links)
    return ChannelOrigin(network, lambda rng: fading.paper_statistics(network, rng))


def _placed(model: ModelOptions, places: geometry.Geometry, strongest: int | None) -> ChannelOrigin:
    links = geometry.link_geometry(places, model, strongest)
    network = dataclasses.replace(
        _network(model, len(places.stations), len(places.users), links.ue, links.bs),
        station_xy=geometry.as_xy(places.stations),
        user_xy=geometry.as_xy(places.users),
    )

    def draw(rng: np.random.Generator) -> ChannelStatistics:
        gains = 10 ** (geometry.gains_db(links, places, model, rng) / 10)
        return fading.radio_statistics(network, gains, links, model, rng)

    notes = []
    if len(links.ue) < network.users * network.stations:
        heard = np.bincount(links.ue).max()
        notes.append(f"Each user hears its {heard} nearest stations; farther links count as zero.")
    return ChannelOrigin(network, draw, notes=notes)


def _from_gains(settings: WorldSettings, source: Input) -> ChannelOrigin:
    model = settings.model
    notes: list[str] = []
    table = read_gains(source, settings.files, notes)
    ue, bs = np.nonzero(table)
    network = _network(model, table.shape[1], table.shape[0], ue, bs)
    return ChannelOrigin(
        network,
        lambda rng: fading.radio_statistics(network, table[ue, bs], None, model, rng),
        notes=notes,
    )


def _from_channel(files: ReadOptions, source: Input) -> ChannelOrigin:
    found = read_channel(source, files)
    linked, strengths = found.h.any((0, 3, 4)), np.zeros(found.h.shape[1:3])
    for h in map(found.channel_at, range(found.step_count if files.is_trace else 0)):
        linked |= h.any((0, 3, 4))
        strengths += (abs(h.astype(complex)) ** 2).sum((3, 4)).mean(0) / found.step_count
    ue, bs = np.nonzero(linked)
    trace = None
    if files.is_trace:
        step = lru_cache(8)(lambda number: found.channel_at(number)[:, ue, bs].astype(complex))
        trace = ChannelTrace(step, found.step_count, strengths[ue, bs])
    network = Network(found.station_antennas, found.user_antennas, ue, bs)
    ccoi = found.ccoi and ChannelStatistics(network, *(matrices[ue, bs] for matrices in found.ccoi))
    h = found.h[:, ue, bs].astype(complex, copy=False)
    known = (
        None if found.estimate is None else found.estimate[:, ue, bs].astype(complex, copy=False)
    )
    errors = None if found.error_covariances is None else found.error_covariances[ue, bs]
    return ChannelOrigin(
        network, None, h, ccoi, found.beta, known, errors, found.serving, found.notes, trace
    )


def _on_map(origin: ChannelOrigin, positions: Positions) -> ChannelOrigin:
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
        station_names=positions.names,
    )
    return dataclasses.replace(origin, network=network)
