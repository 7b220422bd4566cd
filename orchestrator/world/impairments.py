"""What real radios do to the channel, and stations know nothing of.

A signal from station l needs the time d_kl / c to reach user k. No timing advance can align a
station for all its users, so across the band of one precoder the links turn against each other:

    H_kl(f) = H_kl exp(-j 2 pi f d_kl / c)          f is counted from the centre of the band

This is known as asynchronous reception. Besides, station l is off by a phase phi_l, and its antenna
n by a further psi_ln. Both are Gaussian, and are drawn anew for each draw and block:

    H_kl -> H_kl diag(exp(j (phi_l + psi_ln)))

An impairment multiplies each column of a link by a phase, so it acts alike on all basis channels of
`true_channel`. A new one goes into `RadioImpairments.applied`.

Shapes: B is the number of draws, E of links and L of stations. N is the most antennas of a station.
"""

from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.options.groups import RadioOptions
from orchestrator.world.channel_matrix import ChannelMatrix
from orchestrator.world.motion import SPEED_OF_LIGHT_M_PER_S
from orchestrator.world.network import Network
from orchestrator.world.true_channel import Band, Channels

# It joins the run's seed, to keep these draws apart from those of `estimates` and `timeline`.
PHASE_DRAWS = 4


class RadioImpairments(NamedTuple):
    """The impairments of one block."""

    options: RadioOptions
    # What is drawn depends on these alone, so that all schemes meet the same.
    seed: int
    block: int

    def flight_spread_ns(self, network: Network) -> float:
        """Return by how much the times of flight to one user differ at most, or 0 if ignored.

        A delay that all of a user's links share changes no SINR.
        """
        if not self.options.flight_times:
            return 0.0
        times_s = flight_times_s(network)
        first_links = np.flatnonzero(np.diff(network.ue, prepend=-1))
        latest_s = np.maximum.reduceat(times_s, first_links)
        earliest_s = np.minimum.reduceat(times_s, first_links)
        return float(1e9 * (latest_s - earliest_s).max())

    def applied(self, channels: Channels, band: Band) -> tuple[Channels, ...]:
        """Return the impaired channels for each frequency of the band, or once for all."""
        network = channels[0].network
        if self.options.phase_error_deg or self.options.calibration_error_deg:
            phases_rad = self.phase_errors_rad(network, batch=channels[0].shape[0])
            channels = _turned(channels, phases_rad[:, network.bs])
        if not band.flight_spread_ns:
            return (channels,)
        offsets_hz, _ = band.frequencies()
        flight_rad = -2 * np.pi * np.outer(offsets_hz, flight_times_s(network))
        return tuple(_turned(channels, rad[:, None]) for rad in flight_rad)

    def phase_errors_rad(self, network: Network, batch: int) -> Array:
        """Return phi_l + psi_ln as [B, L, N]."""
        rng = np.random.default_rng([self.seed, PHASE_DRAWS, self.block])
        n = network.station_antennas.max()
        normals = rng.standard_normal((batch, network.stations, 1 + n))
        of_stations_deg = self.options.phase_error_deg * normals[..., :1]
        of_antennas_deg = self.options.calibration_error_deg * normals[..., 1:]
        return np.asarray(np.radians(of_stations_deg + of_antennas_deg))


def flight_times_s(network: Network) -> Array:
    """Return each link's time of flight [E], or raise `InputError` if it is not known."""
    if network.distance_m is None:
        raise InputError(
            "--flight-times needs the positions of stations and users; give them with "
            "--positions, use a model that has them, or leave it out"
        )
    return network.distance_m / SPEED_OF_LIGHT_M_PER_S


def _turned(channels: Channels, phases_rad: Array) -> Channels:
    """Return the channels with the columns of each link turned by phases [B, E, N], or fewer."""
    factors = np.exp(1j * phases_rad)[..., None, :]
    return tuple(ChannelMatrix(channel.network, channel.links * factors) for channel in channels)
