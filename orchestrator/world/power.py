"""The stations' power limits, the users' noise and the regularizer beta of RZF.

The three are tied by beta = streams * noise / total power, where a stream is one antenna of a user.
The options give powers and noise in dBm, or else every station has the power 1. Whichever of beta
and the noise is left out follows from the other.

Shapes: K is the number of users and L of stations.
"""

import math
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.options.groups import PilotOptions, SignalOptions
from orchestrator.world.network import Network, one_value_each

DEFAULT_PILOT_POWER_DBM = 20.0


class PowerLevels(NamedTuple):
    """A network's powers. They are in watts if the options are in dBm, and else have no unit."""

    beta: Array  # [K]
    limits: Array  # [L]
    noise: Array | None  # [K]; None if it would follow from beta, and some beta is 0


def power_levels(signals: SignalOptions, network: Network, user_antennas: int) -> PowerLevels:
    """Return the powers that the options give, or raise `InputError` if they give too little.

    `user_antennas` counts those of all users. A noise that follows from beta does so for a stream
    on each of them, since the noise must not change with the number of layers.
    """
    limits = np.ones(network.stations)
    noise = signals.noise
    if signals.noise_dbm is not None:
        if signals.tx_power_dbm is None:
            raise InputError("give --tx-power-dbm, or a column tx_power_dbm with the positions")
        limits = _power_limits(signals, network)
        noise = 10 ** (signals.noise_dbm / 10 - 3)
    power_per_stream = limits.sum() / network.streams

    if signals.beta is not None:
        beta = one_value_each(signals.beta, network.users, "beta", "user")
    elif noise is not None:
        beta = np.full(network.users, noise / power_per_stream)
    else:
        raise InputError("give --beta, or --tx-power-dbm and --noise-dbm")

    if noise is not None:
        return PowerLevels(beta, limits, np.full(network.users, noise))
    if beta.all():
        return PowerLevels(beta, limits, beta * (limits.sum() / user_antennas))
    return PowerLevels(beta, limits, None)


def median_best_snr(network: Network, gains: Array, limits: Array, noise: Array) -> float:
    """Return the median over users of the best link's SNR, at full power and with no array gain.

    `gains` [E] is the mean power of one entry of each link. Users with no link are left out.
    """
    link_snr = gains * limits[network.bs] / noise[network.ue]
    best_snr = np.zeros(network.users)
    np.maximum.at(best_snr, network.ue, link_snr)
    return float(np.median(best_snr[np.unique(network.ue)]))


def with_noise_for_snr(signals: SignalOptions, network: Network, gains: Array) -> SignalOptions:
    """Return the options with the noise that gives their `snr_db`, in dBm if the powers are."""
    assert signals.snr_db is not None
    limits = _power_limits(signals, network)
    best_power = median_best_snr(network, gains, limits, noise=np.ones(network.users))
    if not best_power:
        raise InputError("half of the users receive nothing, so no noise gives them an SNR")
    noise = best_power / 10 ** (signals.snr_db / 10)
    if signals.tx_power_dbm is None:
        return signals.model_copy(update={"noise": noise})
    return signals.model_copy(update={"noise_dbm": 10 * math.log10(noise) + 30})


def _power_limits(signals: SignalOptions, network: Network) -> Array:
    if signals.tx_power_dbm is None:
        return np.ones(network.stations)
    dbm = one_value_each(signals.tx_power_dbm, network.stations, "tx_power_dbm", "station")
    return np.asarray(10 ** (dbm / 10 - 3))


def pilot_snr(pilots: PilotOptions, noise_dbm: float | None, beta: Array) -> float:
    """Return the energy of a whole pilot over the noise.

    A pilot has as many samples as there are pilots. Without powers in dBm, the SNR of one sample is
    1 / beta.
    """
    samples = pilots.pilots
    assert samples
    if noise_dbm is not None:
        power_dbm = pilots.pilot_power_dbm
        if power_dbm is None:
            power_dbm = DEFAULT_PILOT_POWER_DBM
        return samples * 10 ** ((power_dbm - noise_dbm) / 10)
    if not beta.all():
        raise InputError("pilots need a beta above 0, or --tx-power-dbm and --noise-dbm")
    return samples / float(np.median(beta))
