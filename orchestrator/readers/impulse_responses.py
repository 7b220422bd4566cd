"""An impulse response, as Sionna and QuaDRiGa save it, turned into a channel on subcarriers.

The file has each path's complex gain a_p and its delay tau_p, as two variables. On the subcarrier
at the offset f from the carrier, the channel is

    h(f) = sum over p of a_p exp(-2 pi i f tau_p).
"""

from dataclasses import replace
from functools import partial

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.readers.variable import Values, Variable, split_name
from orchestrator.shapes import check_size

# What each tool calls the paths' gains, and their delays.
_SIONNA_GAINS = "a"
_QUADRIGA_GAINS = "coeff"
_DELAYS_OF = {_SIONNA_GAINS: "tau", _QUADRIGA_GAINS: "delay"}

_LONGEST_DELAY_S = 1e-2  # a larger number must be in another unit
_NO_PATH = -1  # Sionna's delay for a path that does not exist


def convert_impulse_responses(
    variables: list[Variable], subcarriers: int, spacing_khz: float
) -> list[Variable]:
    """Return the variables, with the gains of each impulse response replaced by its channel.

    The channel's last axis is the subcarriers, which lie around the carrier. The delays stay in
    the list, marked with `is_part`.
    """
    frequencies_hz = (np.arange(subcarriers) - subcarriers // 2) * 1e3 * spacing_khz
    by_name = {variable.name: variable for variable in variables}
    for gains in variables:
        parent, gains_name = split_name(gains.name)
        if gains_name not in _DELAYS_OF:
            continue
        delays = by_name.get(parent + _DELAYS_OF[gains_name])
        if delays is None or not delays.shape:
            continue

        if gains_name == _SIONNA_GAINS and _fit_sionnas_axes(gains.shape, delays.shape):
            *link_axes, _paths, times = gains.shape
            shape = (*link_axes, times, subcarriers)
            load = partial(_sionna_channel, gains, delays, frequencies_hz)
        elif gains_name == _QUADRIGA_GAINS and len(gains.shape) >= 2:
            # This shape is only a guide. Which axis holds the paths is known once it is loaded.
            shape = (*gains.shape, subcarriers)
            load = partial(_quadriga_channel, gains, delays, frequencies_hz)
        else:
            continue

        note = (
            f"{gains.name} and {delays.name} are an impulse response, and were turned into "
            f"{subcarriers} subcarriers {spacing_khz:g} kHz apart (--subcarriers, "
            "--subcarrier-khz)."
        )
        by_name[gains.name] = replace(
            gains,
            shape=shape,
            load=load,
            load_slice=None,
            axis_names=(),
            notes=(note,),
            impulse_response=gains_name,
        )
        by_name[delays.name] = replace(delays, is_part=True)
    return list(by_name.values())


def _fit_sionnas_axes(gains_shape: tuple[int, ...], delays_shape: tuple[int, ...]) -> bool:
    """Return whether these are the shapes of Sionna's `a` and `tau`, which may lack antennas."""
    if len(gains_shape) not in (6, 7):
        return False
    *drops, rx, rx_ant, tx, tx_ant, paths, _times = gains_shape
    return delays_shape in ((*drops, rx, rx_ant, tx, tx_ant, paths), (*drops, rx, tx, paths))


def _sionna_channel(gains: Variable, delays: Variable, frequencies_hz: Array) -> Values:
    """Return the channel [..., rx, rx_ant, tx, tx_ant, time, subcarrier].

    The gains are [..., rx, rx_ant, tx, tx_ant, path, time].
    """
    a = gains.load().array
    tau = delays.load().array
    if tau.ndim < a.ndim - 1:
        tau = tau[..., None, :, None, :]  # all antennas of a link share its delays
    paths = a.shape[-2]
    check_size("the channel", a.size // paths, len(frequencies_hz))
    return Values(a.swapaxes(-1, -2) @ _phase_factors(delays.name, tau, frequencies_hz))


def _quadriga_channel(gains: Variable, delays: Variable, frequencies_hz: Array) -> Values:
    """Return the channel [cells..., rx_ant, tx_ant, snapshot, subcarrier].

    The gains are [cells..., rx_ant, tx_ant, path, snapshot], where the cells are those of a struct
    array. The delays have the same axes, with or without the antennas.
    """
    values = gains.load()
    tau = delays.load().array
    cells = values.array.shape[: values.cell_axes]
    shape = (*values.array.shape, 1, 1)[: len(cells) + 4]  # MATLAB drops trailing axes of length 1
    coeff = values.array.reshape(shape)
    paths, snapshots = shape[-2:]
    if tau.size == coeff.size:
        tau = tau.reshape(shape)
    elif tau.size * shape[-4] * shape[-3] == coeff.size:  # all antennas share the delays
        tau = tau.reshape(*cells, 1, 1, paths, snapshots)
    else:
        raise InputError(
            f"{delays.name} has shape {list(tau.shape)}, which does not fit {gains.name}'s "
            f"{list(shape)}"
        )
    check_size("the channel", coeff.size // paths, len(frequencies_hz))
    h = np.einsum("...ps,...psf->...sf", coeff, _phase_factors(delays.name, tau, frequencies_hz))

    if values.present is None:
        return Values(h, None, values.cell_axes)
    has_a_path = values.present.reshape(shape).max(axis=-2)
    return Values(h, np.broadcast_to(has_a_path[..., None], h.shape), values.cell_axes)


def _phase_factors(delays_name: str, tau: Array, frequencies_hz: Array) -> Array:
    """Return exp(-2 pi i f tau), as [axes of tau..., subcarrier]."""
    longest_s = abs(tau[tau != _NO_PATH]).max(initial=0)
    if np.isnan(longest_s) or longest_s >= _LONGEST_DELAY_S:
        raise InputError(
            f"{delays_name} must be in seconds, and finite; it reaches {abs(tau).max():.3g}"
        )
    check_size("the paths on all subcarriers", *tau.shape, len(frequencies_hz))
    return np.asarray(np.exp(-2j * np.pi * tau.real[..., None] * frequencies_hz))
