"""Read the symbols, the channel (CSI) or the covariances (CCoI) that are given to an open run.

An open run is one that a program steps by itself, and feeds with new inputs between blocks. Its
stations, users and links are fixed, so each input is checked against the `current` block. Each
reader returns a list of arrays, so that callers can treat all three alike.

Shapes: B is the number of draws, E of links and S of symbols. M and N are the most antennas of one
user and of one station.
"""

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.options.settings import ReadOptions
from orchestrator.readers.channels import read_channel, read_covariances
from orchestrator.readers.loading import Input, list_variables, only_array
from orchestrator.world.origins import has_channel
from orchestrator.world.scenario import Scenario
from orchestrator.world.symbols import given_symbols

DEFAULT_LAYOUT = "batch,ue,ue_ant,bs,bs_ant"

# New CSI is a channel alone, whatever else the run's first file held.
_NO_OTHER_VARIABLES = {
    "r_variable": None,
    "t_variable": None,
    "estimate_variable": None,
    "error_variable": None,
    "serving_variable": None,
}


def read_symbols(current: Scenario, source: Input) -> list[Array]:
    """Return the symbols [B, streams, S], as a list of one array."""
    batch, streams, _ = current.s.shape
    array = only_array(source, "symbols", prefer="s")
    return [given_symbols(array, batch, streams)]


def reading_options(
    first: ReadOptions, layout: str | None, variable: str | None, conjugate: bool | None
) -> ReadOptions:
    """Return the options with which new CSI is read.

    Without a `layout`, it is read with the options `first` of the run's own channel file. If the
    run began with a model, with gains or with a trace, the layout is `DEFAULT_LAYOUT`.
    """
    options: dict[str, object] = {"variable": variable}
    if conjugate is not None:
        options["conjugate"] = conjugate

    began_with_a_plain_channel = first.channel and not first.gains and not first.is_trace
    if layout is None and began_with_a_plain_channel:
        return first.but(**options, **_NO_OTHER_VARIABLES)
    if layout and "*" in layout:  # an axis of all antennas is split by the run's counts
        options["station_antennas"] = first.station_antennas
        options["user_antennas"] = first.user_antennas
    return ReadOptions().but(layout=layout or DEFAULT_LAYOUT, **options)


def read_csi(current: Scenario, source: Input, reading: ReadOptions) -> list[Array]:
    """Return the channel [B, E, M, N] on the run's links, as a list of one array."""
    if reading.is_trace:
        raise InputError("a run takes one block's CSI at a time; for a trace, create a run from it")
    network = current.channel.network
    h = read_channel(source, reading).h

    batch, _, m, n = current.channel.h.shape
    expected_shape = [batch, network.users, network.stations, m, n]
    if list(h.shape) != expected_shape:
        raise InputError(
            f"the channel has [batch, ue, bs, ue_ant, bs_ant] = {list(h.shape)}, "
            f"and this run has {expected_shape}"
        )

    is_new_link = has_channel(h)
    is_new_link[network.ue, network.bs] = False
    if is_new_link.any():
        user, station = np.argwhere(is_new_link)[0]
        raise InputError(
            f"this run has no link from station {station} to user {user}; create another run for "
            "this channel"
        )
    return [h[:, network.ue, network.bs].astype(complex) * network.link_mask()]


def read_ccoi(current: Scenario, source: Input) -> list[Array]:
    """Return the covariances R [E, M, M] and T [E, N, N] on the run's links."""
    if current.r is None:
        raise InputError("this run's algorithm uses no CCoI; use ccoi, or covariances = statistics")
    network = current.network
    variables = list_variables(source)

    def read_by_link(name: str, size: int) -> Array:
        by_pair = read_covariances(variables, name, (network.users, network.stations, size, size))
        return by_pair[network.ue, network.bs].astype(complex)

    _, _, m, n = current.channel.h.shape
    layers = network.user_antennas.max()
    return [read_by_link("R", m)[:, :layers, :layers], read_by_link("T", n)]
