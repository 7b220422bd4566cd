"""Power limits, noise and beta, and the warnings that go with them."""

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.options.groups import FileOptions, PilotOptions, SignalOptions
from orchestrator.world.network import Network, one_value_each
from orchestrator.world.scenario import Scenario

PLAUSIBLE_SNR_DB = (-15, 90)
PLAUSIBLE_ANTENNAS = 512
PILOT_DBM = 20.0


def powers(signals: SignalOptions, network: Network) -> tuple[Array, Array, Array | None]:
    """beta [K], power limits [L] and noise [K]. beta = M noise / total power links them."""
    power, noise = np.ones(network.stations), signals.noise
    if signals.noise_dbm is not None:
        if signals.tx_power_dbm is None:
            raise InputError("give --tx-power-dbm, or a column tx_power_dbm with the positions")
        dbm = one_value_each(signals.tx_power_dbm, network.stations, "tx_power_dbm", "station")
        power, noise = 10 ** (dbm / 10 - 3), 10 ** (signals.noise_dbm / 10 - 3)
    per_stream = power.sum() / network.streams
    if signals.beta is None and noise is None:
        raise InputError("give --beta, or --tx-power-dbm and --noise-dbm")
    beta = one_value_each(
        signals.beta or [(noise or 0) / per_stream], network.users, "beta", "user"
    )
    if noise is not None:
        return beta, power, np.full(network.users, noise)
    return beta, power, beta * per_stream if beta.all() else None


def pilot_snr(pilots: PilotOptions, signals: SignalOptions, beta: Array) -> float:
    """The energy of a whole pilot over the noise."""
    assert pilots.pilots
    if signals.noise_dbm is not None:
        dbm = PILOT_DBM if pilots.pilot_power_dbm is None else pilots.pilot_power_dbm
        return pilots.pilots * 10 ** ((dbm - signals.noise_dbm) / 10)
    if not beta.all():
        raise InputError("pilots need a beta above 0, or --tx-power-dbm and --noise-dbm")
    return pilots.pilots / float(np.median(beta))


def warnings(
    files: FileOptions, signals: SignalOptions, scenario: Scenario, strengths: Array
) -> list[str]:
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
            * scenario.power_limits[network.bs]
            / scenario.noise[network.ue]
        )
        best = np.zeros(network.users)
        np.maximum.at(best, network.ue, snr)
        median = 10 * np.log10(max(float(np.median(best[np.unique(network.ue)])), 1e-300))
        if cause := _likely_cause(files, signals, median, float(np.median(scenario.gains))):
            found.append(f"The median SNR of a user's best link is {median:.0f} dB. {cause}")
    most = int(network.station_antennas.max())
    if files.channel and not files.gains and (network.stations == 1 or most > PLAUSIBLE_ANTENNAS):
        found.append(
            f"This layout gives {network.stations} station{'s' * (network.stations > 1)} of "
            f"{most:,} antennas. Is it the right one? `rzf inspect` lists the others."
        )
    return found


def _likely_cause(
    files: FileOptions, signals: SignalOptions, snr_db: float, gain: float
) -> str | None:
    if PLAUSIBLE_SNR_DB[0] <= snr_db <= PLAUSIBLE_SNR_DB[1]:
        return None
    low, in_dbm = snr_db < 0, signals.noise_dbm is not None
    if files.gains == "db" and gain > 1e4 and not low:
        return "The gains are far above 0 dB, so they look like path losses: use --gains loss-db."
    if files.gains == "loss-db" and not low and gain > 1:
        return "The losses are negative, so they look like gains: use --gains db."
    if files.gains == "linear" and 20 < gain < 300 and not low:
        return "These look like path losses in dB: use --gains loss-db."
    if low and not in_dbm:
        return (
            "If the channel includes path loss, give --tx-power-dbm and --noise-dbm, "
            "not a beta for unit power."
        )
    if low and not files.channel:
        return "Check that distances are in metres, and the powers in dBm."
    if low:
        return (
            "Check that the powers are in dBm, and that the file holds amplitudes "
            "and not their squares."
        )
    if in_dbm:
        return (
            "If the channel is divided by the noise, give --noise-dbm 0; "
            "if it has no path loss, --beta and no dBm powers."
        )
    return "Is beta meant to be that small?"
