"""Warnings about a network that can be run, but is probably not what was meant.

Most come from a file that was read in the wrong units or with the wrong layout of axes.
"""

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.options.groups import FileOptions, SignalOptions
from orchestrator.world.channel_matrix import ChannelMatrix
from orchestrator.world.power import median_best_snr
from orchestrator.world.scenario import Scenario

LOWEST_PLAUSIBLE_SNR_DB = -15
HIGHEST_PLAUSIBLE_SNR_DB = 90
MOST_PLAUSIBLE_ANTENNAS = 512  # of one station
# A beta below this share of its user's squared channel norm nearly vanishes in their sum.
LEAST_RELIABLE_BETA = 1e-12
MOST_LISTED = 20  # users or stations in one warning


def plausibility_warnings(
    scenario: Scenario, strengths: Array, files: FileOptions, signals: SignalOptions
) -> list[str]:
    """Return the warnings for a run's first block. `strengths` has each link's squared norm."""
    network = scenario.network
    warnings = _unserved_warnings("Users", network.users, network.ue[scenario.serving])
    warnings += _unserved_warnings("Stations", network.stations, network.bs[scenario.serving])

    if scenario.noise is not None and signals.snr_db is None:
        powers_in_dbm = signals.noise_dbm is not None
        snr_db = _median_best_snr_db(scenario, strengths)
        if not LOWEST_PLAUSIBLE_SNR_DB <= snr_db <= HIGHEST_PLAUSIBLE_SNR_DB:
            if snr_db < 0:
                advice = _advice_for_low_snr(files, powers_in_dbm)
            else:
                median_gain = float(np.median(scenario.gains))
                advice = _advice_for_high_snr(files, powers_in_dbm, median_gain)
            warnings.append(f"The median SNR of a user's best link is {snr_db:.0f} dB. {advice}")

    warnings += _tiny_beta_warnings(scenario, strengths)
    if files.channel and not files.gains:
        warnings += _layout_warnings(network.station_antennas)
    return warnings


def _unserved_warnings(noun: str, count: int, with_a_link: Array) -> list[str]:
    """Return a warning if any of `count` users or stations is not among those `with_a_link`."""
    unserved = np.setdiff1d(np.arange(count), with_a_link)
    if not len(unserved):
        return []
    listed = ", ".join(map(str, unserved[:MOST_LISTED]))
    if len(unserved) > MOST_LISTED:
        listed += f" and {len(unserved) - MOST_LISTED} more"
    return [f"{noun} with no link: {listed}."]


def _tiny_beta_warnings(scenario: Scenario, strengths: Array) -> list[str]:
    """Return a warning if beta is lost in rounding, on a channel that cannot do without it."""
    network = scenario.network
    squared_norms = np.bincount(network.ue, strengths * scenario.serving, network.users)
    is_tiny = (scenario.beta > 0) & (scenario.beta < LEAST_RELIABLE_BETA * squared_norms)
    if not is_tiny.any():
        return []
    matrix = ChannelMatrix(network, scenario.known, scenario.serving)
    try:
        matrix.rzf(np.where(is_tiny, 0, scenario.beta))
    except InputError:  # zero-forcing does not exist
        enough = LEAST_RELIABLE_BETA * squared_norms.max()
        return [
            "The users' channels are linearly dependent, and beta is so small that rounding may "
            f"decide the rates, those of exact RZF too. Use a beta above {enough:.1g}."
        ]
    return []


def _median_best_snr_db(scenario: Scenario, strengths: Array) -> float:
    assert scenario.noise is not None
    gains = strengths / scenario.channel.network.link_entries
    median_snr = median_best_snr(scenario.network, gains, scenario.power_limits, scenario.noise)
    return float(10 * np.log10(max(median_snr, 1e-300)))


def _advice_for_low_snr(files: FileOptions, powers_in_dbm: bool) -> str:
    if not powers_in_dbm:
        return (
            "If the channel includes path loss, give --tx-power-dbm and --noise-dbm, "
            "not a beta for unit power."
        )
    if not files.channel:
        return "Check that distances are in metres, and the powers in dBm."
    return (
        "Check that the powers are in dBm, and that the file holds amplitudes "
        "and not their squares."
    )


def _advice_for_high_snr(files: FileOptions, powers_in_dbm: bool, median_gain: float) -> str:
    if files.gains == "db" and median_gain > 1e4:
        return "The gains are far above 0 dB, so they look like path losses: use --gains loss-db."
    if files.gains == "loss-db" and median_gain > 1:
        return "The losses are negative, so they look like gains: use --gains db."
    if files.gains == "linear" and 20 < median_gain < 300:
        return "These look like path losses in dB: use --gains loss-db."
    if powers_in_dbm:
        return (
            "If the channel is divided by the noise, give --noise-dbm 0; "
            "if it has no path loss, --beta and no dBm powers."
        )
    return "Is beta meant to be that small?"


def _layout_warnings(station_antennas: Array) -> list[str]:
    """Return a warning if a channel file's axes give only one station, or a huge one."""
    stations = len(station_antennas)
    most_antennas = int(station_antennas.max())
    if stations > 1 and most_antennas <= MOST_PLAUSIBLE_ANTENNAS:
        return []
    noun = "stations" if stations > 1 else "station"
    return [
        f"This layout gives {stations} {noun} of {most_antennas:,} antennas. Is it the right one? "
        "`rzf inspect` lists the others."
    ]
