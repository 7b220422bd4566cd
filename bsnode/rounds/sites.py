"""From an assignment in the user's units to what an algorithm sees, checked on the way."""

import dataclasses

import numpy as np

from bsnode.algorithms.base import Site, Traffic
from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from bsnode.wire.control import Assignment, Deployment, Inputs

LARGEST_STATE = 1 << 28  # complex numbers in any one array that a station builds


def changes(inputs: Inputs) -> frozenset[Traffic]:
    given: dict[Traffic, bool] = {
        "statistics": inputs.r is not None or inputs.t is not None,
        "channel": inputs.h is not None,
        "data": inputs.s is not None,
    }
    return frozenset(traffic for traffic, is_given in given.items() if is_given)


def build_site(
    assignment: Assignment, run: Deployment, inputs: Inputs, old: Site | None = None
) -> Site:
    """Dividing H_k and s_k by sqrt(beta_k) makes every beta 1, and leaves x as it is."""
    users = assignment.users
    beta = np.array([user.beta for user in users])
    scale = np.where(beta > 0, np.sqrt(beta), run.channel_unit)[:, None, None]
    antennas = np.array([user.antennas for user in users], int)
    m = int(antennas.max(initial=1))
    real = np.arange(m) < antennas[:, None]

    def checked(name: str, shape: tuple[int | None, ...]) -> Array:
        array: Array = getattr(inputs, name)
        if array.ndim != len(shape) or any(
            (length < 1) if wanted is None else (length != wanted)
            for length, wanted in zip(array.shape, shape, strict=True)
        ):
            raise InputError(
                f"station {assignment.station}: {name} has shape {list(array.shape)}, not {shape}"
            )
        return array.astype(complex)

    new = {}
    if old is None and (inputs.h is None or inputs.s is None):
        raise InputError(f"station {assignment.station} needs a channel h and symbols s")
    if inputs.h is not None:
        shape = old.h.shape if old else (None, len(users), m, None)
        new["h"] = checked("h", shape) * (real[..., None] / scale)
    batch, _, _, n = (old.h if old else new["h"]).shape
    if inputs.s is not None:
        factor = real[..., None] * run.channel_unit / (scale * run.symbol_unit)
        new["s"] = checked("s", (batch, len(users), m, None)) * factor
    if inputs.r is not None:
        new["r"] = checked("r", (len(users), m, m)) / scale**2
    if inputs.t is not None:
        new["t"] = checked("t", (len(users), n, n))
    symbols = (new["s"] if "s" in new or old is None else old.s).shape[3]
    terms = sum(len(user.stations) for user in users) * m * max(m, symbols)
    if batch * max(n * n, n * symbols, terms) > LARGEST_STATE:
        raise InputError(
            f"station {assignment.station} would need arrays of over {LARGEST_STATE} numbers; "
            "use fewer symbols, batch entries or links"
        )
    if old:
        return dataclasses.replace(old, **new)  # type: ignore[arg-type]
    return Site(
        station=assignment.station,
        users=np.array([user.user for user in users], int),
        antennas=antennas,
        degree=np.array([len(user.stations) for user in users], int),
        anchored=np.array([user.anchor == assignment.station for user in users], bool),
        ridge=np.where(real, beta[:, None] > 0, 1.0),
        **new,
    )
