"""Small-scale fading: the statistics of each link, and draws of channels that have them.

Every link follows the Kronecker model. For a station with N_l antennas, its matrix is

    H = mean + R^(1/2) W T^(1/2)

W has independent complex Gaussian entries of variance 1 / N_l. R is the covariance at the user, and
carries the link's gain. T is the correlation at the station, and has the trace N_l. The mean is the
line of sight, if there is one, and the rest is the scattered part.

Shapes: B is the number of draws and E of links. M and N are the most antennas of one user and of
one station, and smaller matrices are padded with zeros.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bsnode.algorithms.linalg import Array, adjoint, divide_or_zero
from orchestrator.options.groups import ModelOptions
from orchestrator.shapes import real_antennas
from orchestrator.world.antenna_correlation import (
    correlation_matrices,
    hermitian_toeplitz,
    steering_vectors,
)
from orchestrator.world.geometry import LinkGeometry
from orchestrator.world.network import Network


@dataclass(frozen=True)
class ChannelStatistics:
    """The Kronecker model of every link of a network."""

    network: Network
    r: Array  # [E, M, M] the covariance of the scattered part at the user
    t: Array  # [E, N, N] its correlation at the station, with the trace N_l
    mean: Array | None = None  # [E, M, N] the line of sight

    def draw_scattered(self, batch: int, rng: np.random.Generator) -> Array:
        """Return draws [B, E, M, N] of the scattered part: of the channel without its mean."""
        links, m, _ = self.r.shape
        n = self.t.shape[1]
        mask = self.network.link_mask()
        w = complex_gaussian((batch, links, m, n), rng)
        w *= mask / np.sqrt(_station_antennas_by_link(self.network))
        root_r, root_t = self._square_roots
        h: Array = root_r @ w @ root_t * mask
        return h

    def with_mean(self, scattered: Array) -> Array:
        """Return the channel [B, E, M, N] that has this scattered part, or its first rows."""
        if self.mean is None:
            return scattered
        return np.asarray(scattered + self.mean[:, : scattered.shape[-2]])

    def without_mean(self, h: Array) -> Array:
        """Return the scattered part of a channel [B, E, M, N], or of its first rows."""
        if self.mean is None:
            return h
        return np.asarray(h - self.mean[:, : h.shape[-2]])

    def ccoi(self) -> tuple[Array, Array]:
        """Return the channel covariance information (CCoI) that stations get: R and T.

        Stations know no mean, so the power of the line of sight is folded into both.
        """
        if self.mean is None:
            return self.r, self.t
        antennas = _station_antennas_by_link(self.network)
        r = self.r + self.mean @ adjoint(self.mean)
        t = _traces(self.r) * self.t / antennas + adjoint(self.mean) @ self.mean
        return r, _scaled_to_trace(t, antennas)

    def of_streams(self, network: Network) -> "ChannelStatistics":
        """Return the statistics of the users' antennas that `network` has: their first ones."""
        m = network.user_antennas.max()
        if m == self.r.shape[1]:
            return self
        mean = None if self.mean is None else network.rows_of(self.mean)
        return ChannelStatistics(network, self.r[:, :m, :m], self.t, mean)

    def of_links(self, links: Array) -> "ChannelStatistics":
        """Return the statistics of the scattered part of these links alone."""
        network = replace(self.network, ue=self.network.ue[links], bs=self.network.bs[links])
        return ChannelStatistics(network, self.r[links], self.t[links])

    def transmit_covariances(self) -> Array:
        """Return E[h^H h] for each row h of each link's scattered part, as [E, M, N, N]."""
        antennas = self.network.station_antennas[self.network.bs, None]
        entry_powers = np.einsum("eii->ei", self.r).real / antennas  # [E, M]
        covariances: Array = entry_powers[..., None, None] * self.t[:, None]
        return covariances

    def strengths(self) -> Array:
        """Return the expected squared norm [E] of each link, with its line of sight."""
        r, _ = self.ccoi()
        return _traces(r).ravel()

    @cached_property
    def _square_roots(self) -> tuple[Array, Array]:
        return _square_root(self.r), _square_root(self.t)


def complex_gaussian(shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Return independent, circular complex Gaussian numbers of unit variance."""
    parts = rng.normal(0, np.sqrt(0.5), (*shape, 2))  # real and imaginary
    draws: Array = parts.view(complex)[..., 0]
    return draws


def paper_statistics(network: Network, rng: np.random.Generator) -> ChannelStatistics:
    """Draw the statistics of Section IV of the paper on which the testbed rests (CITATION.cff).

    R_ij = gain rho_r^|i - j| and T_ij = rho_t^|i - j|. Each link draws its gain, rho_r and rho_t
    uniformly from 0 to 1.
    """
    gain, rho_r, rho_t = rng.random((3, len(network.ue)))
    r = hermitian_toeplitz(rho_r[:, None] ** np.arange(network.user_antennas.max()))
    t = hermitian_toeplitz(rho_t[:, None] ** np.arange(network.station_antennas.max()))
    return _with_zero_padding(network, gain[:, None, None] * r, t)


def radio_statistics(
    network: Network,
    gains: Array,
    geometry: LinkGeometry | None,
    model: ModelOptions,
    rng: np.random.Generator,
) -> ChannelStatistics:
    """Draw the statistics of links between linear arrays with half-wavelength spacing.

    `gains` [E] is the mean power of one entry of each link. Users face in random directions, and
    without a `geometry` so do stations. `model` gives the correlation and the Rician factor.
    """
    # All three are always drawn, so that an option does not change a seed's other draws.
    arrival, departure, phase = rng.uniform(-np.pi, np.pi, (3, len(gains)))
    elevation: Array | float = 0.0
    if geometry:
        departure = geometry.azimuth_rad
        elevation = geometry.elevation_rad
    m = network.user_antennas.max()
    n = network.station_antennas.max()

    rician_k = 0.0  # the power of the line of sight over that of the scattered part
    mean = None
    if model.rician_k_db is not None:
        rician_k = 10 ** (model.rician_k_db / 10)
        amplitude = np.sqrt(gains * rician_k / (1 + rician_k)) * np.exp(1j * phase)
        at_user = steering_vectors(arrival, m)
        at_station = steering_vectors(departure, n)
        rays = at_user[:, :, None] * at_station[:, None, :].conj()
        mean = amplitude[:, None, None] * rays * network.link_mask()

    scattered_row_powers = gains * network.station_antennas[network.bs] / (1 + rician_k)
    r = scattered_row_powers[:, None, None] * correlation_matrices(arrival, elevation, m, model)
    t = correlation_matrices(departure, elevation, n, model)
    return _with_zero_padding(network, r, t, mean)


def sample_statistics(network: Network, h: Array) -> ChannelStatistics:
    """Return the Kronecker model that has the second moments of the draws `h` [B, E, M, N]."""
    r = np.einsum("bemn,bekn->emk", h, h.conj(), optimize=True) / len(h)
    t = np.einsum("bemn,bemk->enk", h.conj(), h, optimize=True)
    return ChannelStatistics(network, r, _scaled_to_trace(t, _station_antennas_by_link(network)))


def uncorrelated_statistics(network: Network, strengths: Array) -> ChannelStatistics:
    """Return the statistics of uncorrelated antennas, with these expected squared norms [E]."""
    m = network.user_antennas.max()
    n = network.station_antennas.max()
    row_powers = strengths / network.user_antennas[network.ue]
    r = row_powers[:, None, None] * np.eye(m, dtype=complex)
    t = np.eye(n, dtype=complex)[None]
    return _with_zero_padding(network, r, t)


def draw_with_estimate(
    statistics: ChannelStatistics, errors: Array, batch: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw a scattered channel together with its MMSE estimate, and return both as [B, E, M, N].

    `errors` [E, N, N] is E[e^H e] for the error e of each link's estimate. An MMSE estimate is
    independent of its error, so the two are drawn apart, and the channel is their sum.
    """
    network = statistics.network
    links, m, _ = statistics.r.shape
    shape = (batch, links, m, errors.shape[1])
    rows = network.user_antennas[network.ue, None, None]

    def draw(covariances: Array) -> Array:
        root = _square_root(covariances / rows)
        return np.asarray(complex_gaussian(shape, rng) @ root * network.link_mask())

    estimate = draw(statistics.transmit_covariances().sum(1) - errors)
    error = draw(errors)
    return estimate + error, estimate


def _with_zero_padding(
    network: Network, r: Array, t: Array, mean: Array | None = None
) -> ChannelStatistics:
    """Return the statistics with R and T set to zero for antennas that a link does not have."""
    user_mask = real_antennas(network.user_antennas)[network.ue]  # [E, M]
    station_mask = real_antennas(network.station_antennas)[network.bs]  # [E, N]
    r = r * user_mask[:, None] * user_mask[..., None]
    t = t * station_mask[:, None] * station_mask[..., None]
    return ChannelStatistics(network, r, t, mean)


def _station_antennas_by_link(network: Network) -> Array:
    """Return N_l, the number of antennas of each link's station, as [E, 1, 1]."""
    return np.asarray(network.station_antennas[network.bs, None, None])


def _square_root(matrices: Array) -> Array:
    """Return the Hermitian square root of each matrix. Negative eigenvalues count as zero."""
    if matrices.shape[-1] == 1:
        return np.asarray(np.sqrt(np.maximum(matrices.real, 0)))
    values, vectors = np.linalg.eigh(matrices)
    root_values = np.sqrt(np.maximum(values, 0))
    root: Array = (vectors * root_values[:, None]) @ adjoint(vectors)
    return root


def _traces(matrices: Array) -> Array:
    """Return the real trace of each matrix, as [E, 1, 1]."""
    traces: Array = np.einsum("eii->e", matrices).real[:, None, None]
    return traces


def _scaled_to_trace(matrices: Array, traces: Array) -> Array:
    """Return each matrix scaled to its entry of `traces` [E, 1, 1]. One of zeros stays so."""
    scaled: Array = matrices * divide_or_zero(traces, _traces(matrices))
    return scaled
