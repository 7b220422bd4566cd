"""Power limits, noise and beta, and the warnings that go with them."""

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.scenario.network import Network, Scenario, one_each
from orchestrator.spec import Spec

PLAUSIBLE_SNR_DB = (-15, 90)
PILOT_DBM = 20.0


def powers(spec: Spec, network: Network) -> tuple[Array, Array, Array | None]:
    """beta [K], power limits [L] and noise [K]. beta = M noise / total power links them."""
    power, noise = np.ones(network.stations), spec.noise
    if spec.tx_power_dbm is not None and spec.noise_dbm is not None:
        dbm = one_each(spec.tx_power_dbm, network.stations, "tx_power_dbm", "station")
        power, noise = 10 ** (dbm / 10 - 3), 10 ** (spec.noise_dbm / 10 - 3)
    per_stream = power.sum() / network.streams
    if spec.beta is None and noise is None:
        raise InputError("give --beta, or --tx-power-dbm and --noise-dbm")
    beta = one_each(spec.beta or [(noise or 0) / per_stream], network.users, "beta", "user")
    if noise is not None:
        return beta, power, np.full(network.users, noise)
    return beta, power, beta * per_stream if beta.all() else None


def pilot_snr(spec: Spec, beta: Array) -> float:
    """The energy of a whole pilot over the noise."""
    assert spec.pilots
    if spec.noise_dbm is not None:
        dbm = PILOT_DBM if spec.pilot_power_dbm is None else spec.pilot_power_dbm
        return spec.pilots * 10 ** ((dbm - spec.noise_dbm) / 10)
    if not beta.all():
        raise InputError("pilots need a beta above 0, or --tx-power-dbm and --noise-dbm")
    return spec.pilots / float(np.median(beta))


def warnings(scenario: Scenario, strengths: Array) -> list[str]:
    network, found = scenario.network, []
    for name, ends, count in (
        ("Users", network.ue, network.users),
        ("Stations", network.bs, network.stations),
    ):
        alone = np.setdiff1d(np.arange(count), ends[scenario.serving])
        if len(alone):
            more = f" and {len(alone) - 20} more" if len(alone) > 20 else ""
            found.append(f"{name} with no link: {', '.join(map(str, alone[:20]))}{more}.")
    if scenario.noise is not None:
        snr = (
            strengths
            / network.link_entries
            * scenario.power[network.bs]
            / scenario.noise[network.ue]
        )
        best = np.zeros(network.users)
        np.maximum.at(best, network.ue, snr)
        median = 10 * np.log10(max(float(np.median(best[np.unique(network.ue)])), 1e-300))
        if median < PLAUSIBLE_SNR_DB[0]:
            found.append(
                f"The median SNR of a user's best link is {median:.0f} dB. If the channel includes "
                "path loss, give --tx-power-dbm and --noise-dbm, not a beta for unit power."
            )
        elif median > PLAUSIBLE_SNR_DB[1]:
            found.append(
                f"The median SNR of a user's best link is {median:.0f} dB. If the channel has no "
                "path loss, or is divided by the noise, give --beta and no dBm powers."
            )
    return found
