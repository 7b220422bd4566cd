"""Where a run's network and channels come from. There are four kinds of origin.

    a built-in model      gives the network, and a way to draw the statistics of its links
    a file of positions   does the same, for the file's stations and users
    a table of gains      does the same, with the gains fixed
    a channel file        gives the network and the channel itself. With an axis of time, it is a
                          trace, which has a channel for each block

Beside a table of gains or a channel file, positions only give a map and the times of flight.

Shapes: B is the number of draws, E of links, K of users and L of stations. M and N are the most
antennas of one user and of one station.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.options.groups import ModelOptions
from orchestrator.options.settings import ReadOptions, WorldSettings
from orchestrator.readers.channels import FileChannel, read_channel, read_gains
from orchestrator.readers.loading import Input
from orchestrator.readers.positions import Positions, read_positions
from orchestrator.shapes import check_size
from orchestrator.world.fading import ChannelStatistics, paper_statistics, radio_statistics
from orchestrator.world.file_geometry import USER_HEIGHT_M, geometry_from_positions
from orchestrator.world.geometry import (
    Geometry,
    as_xy,
    count_users,
    draw_gains_db,
    draw_geometry,
    link_geometry,
)
from orchestrator.world.motion import ChannelTrace
from orchestrator.world.network import (
    DEFAULT_STATION_ANTENNAS,
    DEFAULT_USER_ANTENNAS,
    Network,
    one_value_each,
)

CACHED_TRACE_STEPS = 8


@dataclass(frozen=True)
class ChannelOrigin:
    """A network, with either a way to draw its statistics or a file's channel `h`."""

    network: Network
    # Each call draws new statistics for the same links.
    draw_statistics: Callable[[np.random.Generator], ChannelStatistics] | None = None
    notes: list[str] = field(default_factory=list)  # for the result, on how the input was read
    warnings: list[str] = field(default_factory=list)

    # The rest is what a file gave, and None where it gave nothing.
    h: Array | None = None  # [B, E, M, N] the true channel
    trace: ChannelTrace | None = None  # the channel over time, whose first step is `h`
    ccoi: ChannelStatistics | None = None  # the covariances R and T
    estimate: Array | None = None  # [B, E, M, N] the stations' estimate of `h`
    error_covariances: Array | None = None  # [E, N, N] of that estimate
    serving_matrix: Array | None = None  # [K, L] 1 where a station serves a user
    beta: list[float] | None = None  # the regularizer of RZF
    tx_power_dbm: list[float] | None = None  # each station's limit


def find_origin(
    settings: WorldSettings, inputs: dict[str, Input], rng: np.random.Generator
) -> ChannelOrigin:
    """Return the origin that the options ask for.

    `inputs` has the files or arrays, by the option that named each. `rng` draws positions.
    """
    model = settings.model
    if model.model == "kronecker":
        return _from_the_paper(model)
    if model.model:
        return _from_geometry(draw_geometry(model, rng), model, settings.signals.strongest)

    positions = None
    if settings.files.positions:
        positions = read_positions(inputs["positions"], inputs.get("user_positions"))
    if "channel" not in inputs:
        if positions is None or settings.files.gains:
            raise InputError("gains needs a file that holds them; name one, or leave gains out")
        return _from_positions(positions, settings, rng)

    if settings.files.gains:
        origin = _from_gains(inputs["channel"], settings.files, model)
    else:
        origin = _from_channel_file(inputs["channel"], settings.files)
    if positions is None:
        return origin
    network = _with_positions(origin.network, positions, model)
    return replace(origin, network=network, warnings=origin.warnings + positions.warnings)


def _from_the_paper(model: ModelOptions) -> ChannelOrigin:
    """Return the paper's model, which has no positions: every user hears every station."""
    stations = model.stations
    if stations is None:
        raise InputError("the kronecker model needs a number of stations; give --stations")
    users = count_users(model, stations)
    # A rough check, with 64 numbers for a link, before even the list of links is made.
    check_size("the channel's statistics", users, stations, 64)
    ue, bs = np.divmod(np.arange(users * stations), stations)
    network = _network_of_model(model, stations, users, ue, bs)
    return ChannelOrigin(network, partial(paper_statistics, network))


def _from_geometry(geometry: Geometry, model: ModelOptions, strongest: int | None) -> ChannelOrigin:
    """Return an origin with fixed positions. Each draw of statistics has new shadowing."""
    links = link_geometry(geometry, model, strongest)
    stations = len(geometry.stations)
    users = len(geometry.users)
    network = _network_of_model(model, stations, users, links.ue, links.bs)
    network = replace(
        network,
        station_xy=as_xy(geometry.stations),
        user_xy=as_xy(geometry.users),
        distance_m=links.distance_m,
    )

    def draw_statistics(rng: np.random.Generator) -> ChannelStatistics:
        gains = 10 ** (draw_gains_db(links, geometry, model, rng) / 10)
        return radio_statistics(network, gains, links, model, rng)

    notes = []
    if len(links.ue) < users * stations:
        heard = np.bincount(links.ue).max()
        notes.append(f"Each user hears its {heard} nearest stations; farther links count as zero.")
    return ChannelOrigin(network, draw_statistics, notes)


def _from_positions(
    positions: Positions, settings: WorldSettings, rng: np.random.Generator
) -> ChannelOrigin:
    from_file = geometry_from_positions(positions, settings.model, settings.signals, rng)
    origin = _from_geometry(from_file.geometry, from_file.model, settings.signals.strongest)
    return replace(
        origin,
        network=replace(origin.network, station_names=positions.names),
        notes=from_file.notes + origin.notes,
        warnings=positions.warnings,
        tx_power_dbm=from_file.tx_power_dbm,
    )


def _from_gains(source: Input, files: ReadOptions, model: ModelOptions) -> ChannelOrigin:
    """Return an origin with a link for each gain of a table that is not zero."""
    notes: list[str] = []
    table = read_gains(source, files, notes)
    users, stations = table.shape
    ue, bs = np.nonzero(table)
    network = _network_of_model(model, stations, users, ue, bs)

    def draw_statistics(rng: np.random.Generator) -> ChannelStatistics:
        return radio_statistics(network, table[ue, bs], None, model, rng)

    return ChannelOrigin(network, draw_statistics, notes)


def _from_channel_file(source: Input, files: ReadOptions) -> ChannelOrigin:
    """Return a file's arrays by link. A link is a user and a station whose channel is not zero."""
    file = read_channel(source, files)
    trace = None
    if files.is_trace:
        ue, bs, trace = _links_of_trace(file)
    else:
        ue, bs = np.nonzero(has_channel(file.h))
    network = Network(file.station_antennas, file.user_antennas, ue, bs)

    ccoi = None
    if file.ccoi:
        r, t = file.ccoi
        ccoi = ChannelStatistics(network, r[ue, bs], t[ue, bs])
    estimate = None
    if file.estimate is not None:
        estimate = file.estimate[:, ue, bs].astype(complex, copy=False)
    error_covariances = None
    if file.error_covariances is not None:
        error_covariances = file.error_covariances[ue, bs]

    return ChannelOrigin(
        network,
        notes=file.notes,
        h=file.h[:, ue, bs].astype(complex, copy=False),
        trace=trace,
        ccoi=ccoi,
        estimate=estimate,
        error_covariances=error_covariances,
        serving_matrix=file.serving,
        beta=file.beta,
    )


def has_channel(h: Array) -> Array:
    """Return a mask [K, L] that is true where a file's channel [B, K, L, M, N] is not all zero."""
    return np.asarray(h.any((0, 3, 4)))


def _links_of_trace(file: FileChannel) -> tuple[Array, Array, ChannelTrace]:
    """Return the users [E] and stations [E] of the links that a trace ever has, and the trace.

    A trace may be too long for the memory, so it is read one step at a time.
    """
    is_link = has_channel(file.h)
    mean_strengths = np.zeros(is_link.shape)
    for step in range(file.step_count):
        h = file.channel_at(step)
        is_link |= has_channel(h)
        squared_norms = (abs(h.astype(complex)) ** 2).sum((3, 4))
        mean_strengths += squared_norms.mean(0) / file.step_count
    ue, bs = np.nonzero(is_link)

    @lru_cache(CACHED_TRACE_STEPS)
    def read_step(step: int) -> Array:
        return file.channel_at(step)[:, ue, bs].astype(complex)

    return ue, bs, ChannelTrace(read_step, file.step_count, mean_strengths[ue, bs])


def _network_of_model(
    model: ModelOptions, stations: int, users: int, ue: Array, bs: Array
) -> Network:
    """Return the network with these links and the model's antennas, unless it is too large."""
    station_option = model.station_antennas or [DEFAULT_STATION_ANTENNAS]
    user_option = model.user_antennas or [DEFAULT_USER_ANTENNAS]
    station_antennas = one_value_each(station_option, stations, "station_antennas", "station")
    user_antennas = one_value_each(user_option, users, "user_antennas", "user")

    m = int(user_antennas.max())
    n = int(station_antennas.max())
    check_size("the channel", model.batch, len(ue), m, n)
    numbers_per_link = max(m * m, n * n)
    if "scattering" in model.correlation:  # it is summed as a series, with about so many terms
        numbers_per_link = max(numbers_per_link, 4 * max(m, n) + 32)
    check_size("the channel's statistics", len(ue), numbers_per_link)
    return Network(station_antennas, user_antennas, ue, bs)


def _with_positions(network: Network, positions: Positions, model: ModelOptions) -> Network:
    """Return the network with the stations' positions and names, and any positions of users."""
    stations = positions.stations.points
    users = positions.users.points
    if len(stations) != network.stations or len(users) not in (0, network.users):
        raise InputError(
            f"the positions are of {len(stations)} stations and {len(users)} users, "
            f"but the channel has {network.stations} and {network.users}; check the layout, or "
            "give the positions of this channel's network"
        )
    network = replace(network, station_xy=as_xy(stations), station_names=positions.names)
    if not len(users):
        return network
    station_heights_m = np.nan_to_num(
        positions.stations.height_m, nan=USER_HEIGHT_M + model.height_m
    )
    user_heights_m = np.nan_to_num(positions.users.height_m, nan=USER_HEIGHT_M)
    distance_m = np.hypot(
        abs(stations[network.bs] - users[network.ue]),
        station_heights_m[network.bs] - user_heights_m[network.ue],
    )
    return replace(network, user_xy=as_xy(users), distance_m=distance_m)
