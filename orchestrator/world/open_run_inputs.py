"""Symbols, CSI or CCoI that a user gives to an open run, read for its stations, users and links."""

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.options.settings import ReadOptions
from orchestrator.readers.channels import read_channel, read_covariances
from orchestrator.readers.loading import Input, list_variables, only_array
from orchestrator.world.scenario import Scenario
from orchestrator.world.symbols import given_symbols

DEFAULT_LAYOUT = "batch,ue,ue_ant,bs,bs_ant"
_BESIDE_THE_CHANNEL = [f"{name}_variable" for name in ("r", "t", "estimate", "error", "serving")]


def read_symbols(old: Scenario, source: Input) -> list[Array]:
    """Return the symbols [B, streams, S], as a list of one array."""
    batch, streams, _ = old.s.shape
    return [given_symbols(only_array(source, "symbols", prefer="s"), batch, streams)]


def reading_options(
    first: ReadOptions, layout: str | None, variable: str | None, conjugate: bool | None
) -> ReadOptions:
    """Return how new CSI is read: by this layout, or else as the run's `first` channel was."""
    given: dict[str, object] = {"variable": variable}
    if conjugate is not None:
        given["conjugate"] = conjugate
    if layout is None and first.channel and not (first.gains or first.is_trace):
        return first.but(**given, **dict.fromkeys(_BESIDE_THE_CHANNEL))
    if layout and "*" in layout:  # an axis of all antennas is split by the run's counts
        given["station_antennas"] = first.station_antennas
        given["user_antennas"] = first.user_antennas
    return ReadOptions().but(layout=layout or DEFAULT_LAYOUT, **given)


def read_csi(old: Scenario, source: Input, reading: ReadOptions) -> list[Array]:
    """Return the channel [B, E, M, N] on the run's links, as a list of one array."""
    if reading.is_trace:
        raise InputError("a run takes one block's CSI at a time; for a trace, create a run from it")
    network = old.network
    h = read_channel(source, reading).h
    wanted = [len(old.h), network.users, network.stations, *old.h.shape[2:]]
    if list(h.shape) != wanted:
        raise InputError(
            f"the channel has [batch, ue, bs, ue_ant, bs_ant] = {list(h.shape)}, "
            f"and this run has {wanted}"
        )
    unknown = np.asarray(h.any((0, 3, 4)))
    unknown[network.ue, network.bs] = False
    if unknown.any():
        user, station = np.argwhere(unknown)[0]
        raise InputError(
            f"this run has no link from station {station} to user {user}; create another"
        )
    return [h[:, network.ue, network.bs].astype(complex) * network.link_mask()]


def read_ccoi(old: Scenario, source: Input) -> list[Array]:
    """Return R [E, M, M] and T [E, N, N] on the run's links."""
    if old.r is None:
        raise InputError("this run's algorithm uses no CCoI; use ccoi, or covariances = statistics")
    network = old.network
    found = list_variables(source)
    covariances = []
    for name, size in zip("RT", old.h.shape[2:], strict=True):
        by_pair = read_covariances(found, name, (network.users, network.stations, size, size))
        covariances.append(by_pair[network.ue, network.bs].astype(complex))
    return covariances
