"""The parts of a `Site` that describe all users that a station hears, served or not.

Only a scheme whose contract needs `heard` gets these. Its deployment has the table `hearing`, with
a row for each link between a station and a user, sorted by station and then by user. An algorithm
thinks in streams, which are the single antennas of users, so each row is spread over its streams
here. Stations and users go by their numbers in the network.
"""

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.neighbourhood import (
    Neighbourhood,
    concatenated_ranges,
    stream_keys,
    user_and_antenna,
)
from bsnode.wire.control import ClusterTable, Deployment, HearingTable, Inputs


def neighbourhood(run: Deployment, stations: Array, users: Array) -> Neighbourhood:
    """Return who hears and serves whom around these stations, which serve these users."""
    hearing = run.hearing
    assert hearing
    users = np.unique(users)
    clusters = _clusters_of(run.clusters, users)
    anchors = run.users.anchor[np.searchsorted(run.users.number, users)]
    around = Neighbourhood(
        antennas={},
        heard={},
        served={},
        clusters=clusters,
        anchors=dict(zip(users.tolist(), anchors.tolist(), strict=True)),
    )

    # The streams of all stations in those clusters, one station after the other.
    nearby = sorted(set(stations.tolist()).union(*clusters.values()))
    rows, row_counts = _rows_of(hearing, np.array(nearby))
    stream_counts = hearing.user_antennas[rows]
    keys = stream_keys(hearing.user[rows], stream_counts)
    is_served = np.repeat(hearing.serves[rows] > 0, stream_counts)
    stream_starts = [0, *np.cumsum(stream_counts).tolist()]  # of each row, and the end

    first_row = 0
    for station, row_count in zip(nearby, row_counts.tolist(), strict=True):
        streams = slice(stream_starts[first_row], stream_starts[first_row + row_count])
        around.heard[station] = keys[streams]
        around.served[station] = keys[streams][is_served[streams]]
        if row_count:
            around.antennas[station] = int(hearing.station_antennas[rows[first_row]])
        else:
            around.antennas[station] = 1  # it hears nobody, so the table does not say
        first_row += row_count
    return around


def heard_arrays(run: Deployment, inputs: Inputs, stations: Array, n: int) -> dict[str, Array]:
    """Return those fields of `Sites` over heard streams that these inputs set.

    The L `stations` have `n` antennas each. `heard` and `fresh` are [L, B, V, N], and `errors` and
    `innovations` are [L, V, N, N]. V runs over each station's own streams, and is padded with
    zeros. As for served users, a channel is divided by sqrt(beta), or by `channel_unit` if beta
    is 0.
    """
    hearing = run.hearing
    assert hearing
    rows, row_counts = _rows_of(hearing, stations)
    stream_counts = hearing.user_antennas[rows]

    # For each stream of each of these rows:
    row, antenna = user_and_antenna(stream_keys(rows, stream_counts))
    row_station = np.repeat(np.arange(len(stations)), row_counts)
    station = np.repeat(row_station, stream_counts)
    place = np.arange(len(station)) - np.searchsorted(station, station)  # on the V axis
    hosted_rows, _ = _rows_of(hearing, run.stations.number)
    input_link = np.searchsorted(hosted_rows, row)  # the inputs run over the hosted rows
    beta = hearing.beta[row]
    squared_unit = np.where(beta > 0, beta, run.channel_unit**2)

    v = place.max(initial=0) + 1
    arrays = {}
    for name, channels in (("heard", inputs.heard), ("fresh", inputs.fresh)):
        if channels is not None:
            by_stream = channels[:, input_link, antenna, :n] / np.sqrt(squared_unit)[:, None]
            arrays[name] = np.zeros((len(stations), len(channels), v, n), complex)
            arrays[name][station, :, place] = by_stream.swapaxes(0, 1)

    # A link's covariance is the sum over its streams, and each gets an equal part.
    divisor = squared_unit * hearing.user_antennas[row]
    for name, covariances in (("errors", inputs.errors), ("innovations", inputs.innovations)):
        if covariances is not None:
            arrays[name] = np.zeros((len(stations), v, n, n), complex)
            arrays[name][station, place] = covariances[input_link, :n, :n] / divisor[:, None, None]
    return arrays


def heard_streams(run: Deployment, stations: Array) -> Array:
    """Return the numbers of the streams that these stations hear, or none without the table."""
    hearing = run.hearing
    if not hearing:
        return np.zeros(0, int)
    rows, _ = _rows_of(hearing, stations)
    return concatenated_ranges(hearing.first_stream[rows], hearing.user_antennas[rows])


def _clusters_of(clusters: ClusterTable, users: Array) -> dict[int, tuple[int, ...]]:
    """Return the stations that serve each of these users."""
    starts = np.searchsorted(clusters.user, users, "left").tolist()
    ends = np.searchsorted(clusters.user, users, "right").tolist()
    return {
        user: tuple(clusters.station[start:end].tolist())
        for user, start, end in zip(users.tolist(), starts, ends, strict=True)
    }


def _rows_of(hearing: HearingTable, stations: Array) -> tuple[Array, Array]:
    """Return the table's rows of these stations, in their order, and how many each has."""
    starts = np.searchsorted(hearing.station, stations, "left")
    counts = np.searchsorted(hearing.station, stations, "right") - starts
    return concatenated_ranges(starts, counts), counts
