"""A scenario with new symbols, CSI or CCoI for the same stations, users and links."""

import dataclasses

import numpy as np

from bsnode.errors import InputError
from orchestrator.readers.channels import read_channel, read_covariances
from orchestrator.readers.variables import Input, only_array, variables
from orchestrator.spec import Spec, parse_spec
from orchestrator.world.network import Scenario
from orchestrator.world.symbols import given_symbols

DEFAULT_LAYOUT = "batch,ue,ue_ant,bs,bs_ant"
_BESIDE = [f"{name}_variable" for name in ("r", "t", "estimate", "error", "serving")]


def with_symbols(old: Scenario, source: Input) -> Scenario:
    s = given_symbols(only_array(source, "symbols", prefer="s"), *old.s.shape[:2])
    return dataclasses.replace(old, s=s)


def reading_options(
    spec: Spec, layout: str | None, variable: str | None, conjugate: bool | None
) -> Spec:
    given = {"variable": variable} | ({} if conjugate is None else {"conjugate": conjugate})
    if layout is None and spec.channel and not (spec.gains or spec.is_trace):
        return spec.but(**given, **dict.fromkeys(_BESIDE))
    fields = {"channel": "body", "layout": layout or DEFAULT_LAYOUT, **given}
    if "*" in (layout or ""):
        fields |= spec.model_dump(include={"station_antennas", "user_antennas"})
    return parse_spec(fields)


def with_channel(old: Scenario, source: Input, reading: Spec) -> Scenario:
    if reading.is_trace:
        raise InputError("a run takes one block's CSI at a time; for a trace, create a run from it")
    found, network = read_channel(source, reading), old.network
    wanted = [len(old.h), network.users, network.stations, *old.h.shape[2:]]
    if list(found.h.shape) != wanted:
        raise InputError(
            f"the channel has [batch, ue, bs, ue_ant, bs_ant] = {list(found.h.shape)}, "
            f"and this run has {wanted}"
        )
    unknown = np.asarray(found.h.any((0, 3, 4)))
    unknown[network.ue, network.bs] = False
    for user, station in np.argwhere(unknown)[:1]:
        raise InputError(
            f"this run has no link from station {station} to user {user}; create another"
        )
    h = found.h[:, network.ue, network.bs].astype(complex) * network.link_mask()
    errors = None if old.errors is None else np.zeros_like(old.errors)
    return dataclasses.replace(old, h=h, known=h, errors=errors, strengths=None)


def with_ccoi(old: Scenario, source: Input) -> Scenario:
    if old.r is None:
        raise InputError("this run's algorithm uses no CCoI; use ccoi, or covariances = statistics")
    network, found = old.network, variables(source)
    r, t = (
        read_covariances(found, name, (network.users, network.stations, size, size))
        for name, size in zip("RT", old.h.shape[2:], strict=True)
    )
    return dataclasses.replace(old, r=r[network.ue, network.bs], t=t[network.ue, network.bs])
