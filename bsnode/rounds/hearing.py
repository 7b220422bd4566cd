"""What a deployment says of the users that stations hear, as algorithms see it."""

from typing import Any

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.neighbourhood import (
    Neighbourhood,
    concatenated_ranges,
    stream_keys,
    user_and_antenna,
)
from bsnode.wire.control import Deployment, Inputs


def neighbourhood(run: Deployment, stations: Array, users: Array) -> Neighbourhood:
    """Around these stations, which serve these users."""
    hearing, clusters = run.hearing, run.clusters
    assert hearing
    users = np.unique(users)
    spans = (np.searchsorted(clusters.user, users, side).tolist() for side in ("left", "right"))
    members = [tuple(clusters.station[a:b].tolist()) for a, b in zip(*spans, strict=True)]
    anchors = run.users.anchor[np.searchsorted(run.users.number, users)].tolist()
    by_user = (dict(zip(users.tolist(), column, strict=True)) for column in (members, anchors))
    around = Neighbourhood({}, {}, {}, *by_user)
    near = sorted(set(stations.tolist()).union(*members))
    rows, counts = _rows(hearing.station, np.array(near))
    antennas = hearing.user_antennas[rows]
    keys = stream_keys(hearing.user[rows], antennas)
    serves = np.repeat(hearing.serves[rows] > 0, antennas)
    firsts = np.cumsum(counts) - counts
    bounds = np.concatenate([[0], np.cumsum(antennas)])[[*firsts, len(rows)]].tolist()
    for station, first, a, b in zip(near, firsts.tolist(), bounds, bounds[1:], strict=False):
        around.antennas[station] = int(hearing.station_antennas[rows[first]]) if b > a else 1
        around.heard[station], around.served[station] = keys[a:b], keys[a:b][serves[a:b]]
    return around


def heard_arrays(run: Deployment, inputs: Inputs, stations: Array, n: int) -> dict[str, Any]:
    """The arrays of `Sites` over heard streams, from those that the inputs have."""
    hearing = run.hearing
    assert hearing
    hosted = _rows(hearing.station, run.stations.number)[0]
    rows, counts = _rows(hearing.station, stations)
    antennas = hearing.user_antennas[rows]
    row, antenna = user_and_antenna(stream_keys(rows, antennas))
    owner = np.repeat(np.repeat(np.arange(len(stations)), counts), antennas)
    place = np.arange(len(owner)) - np.searchsorted(owner, owner)
    link, beta, most = np.searchsorted(hosted, row), hearing.beta[row], place.max(initial=0) + 1
    arrays, beta = {}, np.where(beta > 0, beta, run.channel_unit**2)
    for name, given in (("heard", inputs.heard), ("fresh", inputs.fresh)):
        if given is not None:
            arrays[name] = np.zeros((len(stations), len(given), most, n), complex)
            whitened = given[:, link, antenna, :n] / np.sqrt(beta)[:, None]
            arrays[name][owner, :, place] = whitened.swapaxes(0, 1)
    divisor = beta * hearing.user_antennas[row]  # of a link's sum, for each of its streams
    for name, given in (("errors", inputs.errors), ("innovations", inputs.innovations)):
        if given is not None:
            arrays[name] = np.zeros((len(stations), most, n, n), complex)
            arrays[name][owner, place] = given[link, :n, :n] / divisor[:, None, None]
    return arrays


def heard_streams(run: Deployment, stations: Array) -> Array:
    if not (hearing := run.hearing):
        return np.zeros(0, int)
    rows = _rows(hearing.station, stations)[0]
    return concatenated_ranges(hearing.first_stream[rows], hearing.user_antennas[rows])


def _rows(column: Array, wanted: Array) -> tuple[Array, Array]:
    """Where a sorted column has each of the wanted values, and how often."""
    starts = np.searchsorted(column, wanted)
    counts = np.searchsorted(column, wanted, "right") - starts
    return concatenated_ranges(starts, counts), counts
