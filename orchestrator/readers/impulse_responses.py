"""Impulse responses."""

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.readers.variable import Values, Variable
from orchestrator.shapes import check_size

LONGEST_DELAY = 1e-2  # seconds; a larger number is in another unit


def _response_shape(
    last: str, paths: Variable, delays: Variable, count: int
) -> tuple[int, ...] | None:
    shape = paths.shape
    if last == "coeff":  # after any axes of a struct array: rx antenna, tx antenna, path, snapshot
        return (*shape, count) if len(shape) >= 2 else None
    if len(shape) not in (6, 7) or delays.shape not in (
        shape[:-1],
        (*shape[:-5], shape[-4], shape[-2]),
    ):
        return None
    return (*shape[:-2], shape[-1], count)


def _phases(delays: Variable, tau: Array, frequencies: Array) -> Array:
    if not abs(tau[tau != -1]).max(initial=0) < LONGEST_DELAY:  # Sionna marks no path with -1
        raise InputError(
            f"{delays.name} must be in seconds, and finite; it reaches {abs(tau).max():.3g}"
        )
    check_size("the paths on all subcarriers", *tau.shape, len(frequencies))
    return np.asarray(np.exp(-2j * np.pi * tau.real[..., None] * frequencies))


def _sionna(paths: Variable, delays: Variable, frequencies: Array) -> Values:
    """a [..., rx, rx_ant, tx, tx_ant, path, time] to [..., time, subcarrier]."""
    a, tau = paths.load().array, delays.load().array
    if tau.ndim < a.ndim - 1:
        tau = tau[..., None, :, None, :]
    check_size("the channel", a.size // a.shape[-2], len(frequencies))
    return Values(a.swapaxes(-1, -2) @ _phases(delays, tau, frequencies))


def _quadriga(paths: Variable, delays: Variable, frequencies: Array) -> Values:
    """coeff [..., rx_ant, tx_ant, path, snapshot] to [..., snapshot, subcarrier]."""
    values, tau = paths.load(), delays.load().array
    cells = values.array.shape[: values.cell_axes]
    shape = (*values.array.shape, 1, 1)[: len(cells) + 4]
    coeff = values.array.reshape(shape)
    if tau.size == coeff.size:
        tau = tau.reshape(shape)
    elif tau.size * shape[-3] * shape[-4] == coeff.size:
        tau = tau.reshape(*cells, 1, 1, *shape[-2:])
    else:
        raise InputError(
            f"{delays.name} has shape {list(tau.shape)}, which does not fit {paths.name}'s "
            f"{list(shape)}"
        )
    check_size("the channel", coeff.size // shape[-2], len(frequencies))
    h = np.einsum("...ps,...psf->...sf", coeff, _phases(delays, tau, frequencies))
    present = (
        None
        if values.present is None
        else np.broadcast_to(values.present.reshape(shape).max(-2)[..., None], h.shape)
    )
    return Values(h, present, values.cell_axes)
