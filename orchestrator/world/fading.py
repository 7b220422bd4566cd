"""Small-scale fading: H = mean + R^(1/2) W T^(1/2), where W has entries of variance 1 / N_l."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import jv

from bsnode.algorithms.linalg import Array, adjoint, divide_or_zero
from orchestrator.options.groups import ModelOptions
from orchestrator.shapes import real_antennas
from orchestrator.world.geometry import LinkGeometry
from orchestrator.world.network import Network


@dataclass(frozen=True)
class ChannelStatistics:
    network: Network
    r: Array  # [E, M, M]
    t: Array  # [E, N, N], with trace N_l
    mean: Array | None = None  # [E, M, N]

    @cached_property
    def _roots(self) -> tuple[Array, Array]:
        return _root(self.r), _root(self.t)

    def scatter(self, batch: int, rng: np.random.Generator) -> Array:
        """[B, E, M, N] draws without the mean."""
        network = self.network
        w = complex_gaussian((batch, len(self.r), self.r.shape[1], self.t.shape[1]), rng)
        w *= network.link_mask() / np.sqrt(network.station_antennas[network.bs, None, None])
        h: Array = self._roots[0] @ w @ self._roots[1] * network.link_mask()
        return h

    def ccoi(self) -> tuple[Array, Array]:
        """R and T with the mean's power folded in."""
        if self.mean is None:
            return self.r, self.t
        antennas = self.network.station_antennas[self.network.bs, None, None]
        transmit = _traces(self.r) * self.t / antennas + adjoint(self.mean) @ self.mean
        return self.r + self.mean @ adjoint(self.mean), _with_trace(transmit, antennas)

    def of_links(self, links: Array) -> "ChannelStatistics":
        network = replace(self.network, ue=self.network.ue[links], bs=self.network.bs[links])
        return ChannelStatistics(network, self.r[links], self.t[links])

    def transmit_covariances(self) -> Array:
        """[E, M, N, N] E[h^H h] for each row h of each link, without the mean."""
        antennas = self.network.station_antennas[self.network.bs, None]
        powers = np.einsum("eii->ei", self.r).real / antennas
        covariances: Array = powers[..., None, None] * self.t[:, None]
        return covariances

    def strengths(self) -> Array:
        """[E] the expected squared norm of each link."""
        return _traces(self.ccoi()[0]).ravel()


def complex_gaussian(shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Circular, of unit variance."""
    draws: Array = rng.normal(0, np.sqrt(0.5), (*shape, 2)).view(complex)[..., 0]
    return draws


def paper_statistics(network: Network, rng: np.random.Generator) -> ChannelStatistics:
    """The paper's Section IV, with gain and both correlations uniform on (0, 1) per link."""
    gain, rho_r, rho_t = rng.random((3, len(network.ue)))
    r = _toeplitz(rho_r[:, None] ** np.arange(network.user_antennas.max()))
    t = _toeplitz(rho_t[:, None] ** np.arange(network.station_antennas.max()))
    return _padded(network, gain[:, None, None] * r, t)


def radio_statistics(
    network: Network,
    gains: Array,
    paths: LinkGeometry | None,
    model: ModelOptions,
    rng: np.random.Generator,
) -> ChannelStatistics:
    """Half-wavelength linear arrays, with `gains` as each entry's mean power."""
    arrival, random_departure, phase = rng.uniform(-np.pi, np.pi, (3, len(gains)))
    departure, elevation = (paths.angle, paths.elevation) if paths else (random_departure, 0.0)
    m, n = network.user_antennas.max(), network.station_antennas.max()
    rician = 0.0 if model.rician_k_db is None else 10 ** (model.rician_k_db / 10)
    scattered = gains * network.station_antennas[network.bs] / (1 + rician)
    r = scattered[:, None, None] * _correlation(arrival, elevation, m, model)
    mean = None
    if rician:
        amplitude = np.sqrt(gains * rician / (1 + rician)) * np.exp(1j * phase)
        rays = _steering(arrival, m)[:, :, None] * _steering(departure, n)[:, None, :].conj()
        mean = amplitude[:, None, None] * rays * network.link_mask()
    return _padded(network, r, _correlation(departure, elevation, n, model), mean)


def sample_statistics(network: Network, h: Array) -> ChannelStatistics:
    """The Kronecker model with the second moments of a batch of channels."""
    r = np.einsum("bemn,bekn->emk", h, h.conj(), optimize=True) / len(h)
    t = np.einsum("bemn,bemk->enk", h.conj(), h, optimize=True)
    return ChannelStatistics(
        network, r, _with_trace(t, network.station_antennas[network.bs, None, None])
    )


def uncorrelated_statistics(network: Network, strengths: Array) -> ChannelStatistics:
    """With these expected squared norms."""
    m, n = network.user_antennas.max(), network.station_antennas.max()
    r = (strengths / network.user_antennas[network.ue])[:, None, None] * np.eye(m, dtype=complex)
    return _padded(network, r, np.eye(n, dtype=complex)[None])


def draw_with_estimate(
    statistics: ChannelStatistics, errors: Array, batch: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draws of a channel and of its MMSE estimate, whose error has these covariances."""
    network = statistics.network
    rows = network.user_antennas[network.ue, None, None]
    known, missed = (
        complex_gaussian((batch, *statistics.r.shape[:2], errors.shape[1]), rng)
        @ _root(c / rows)
        * network.link_mask()
        for c in (statistics.transmit_covariances().sum(1) - errors, errors)
    )
    return known + missed, known


def local_scattering(
    azimuth: Array, elevation: Array | float, antennas: int, spread_deg: float
) -> Array:
    """With Gaussian deviations in both angles, as in the cell-free book.

    sin(a) cos(e) is the mean of sin(a + e) and sin(a - e), and those two deviate independently.
    """
    phases, spread = np.pi * np.arange(antennas) / 2, np.sqrt(2) * np.radians(spread_deg)
    plus, minus = (_mean_wave(azimuth + sign * elevation, phases, spread) for sign in (1, -1))
    return _toeplitz(plus * minus)


def _mean_wave(angles: Array, phases: Array, spread: float) -> Array:
    """The mean of exp(j phase sin(angle + d)) over a Gaussian d, by the Jacobi-Anger series."""
    orders = np.arange(int(phases[-1] + np.pi) + 31)[:, None]
    weights = np.exp(-0.5 * (orders * spread) ** 2) * jv(orders, phases)
    weights = weights[: 1 + np.flatnonzero(abs(weights).max(1) > 1e-18)[-1]]
    weights[1:] *= 2  # order -n adds the same cosine for an even n, and sine for an odd one
    waves = np.vander(np.exp(1j * angles), len(weights), increasing=True)
    even, odd = waves[:, ::2].real.copy(), waves[:, 1::2].imag.copy()
    return np.asarray(even @ weights[::2] + 1j * (odd @ weights[1::2]))


def _correlation(
    angles: Array, elevation: Array | float, antennas: int, model: ModelOptions
) -> Array:
    lags = np.arange(antennas)
    if model.correlation == "local-scattering":
        return _toeplitz(_mean_wave(angles, np.pi * lags, np.radians(model.angular_spread_deg)))
    if model.correlation == "local-scattering-3d":
        return local_scattering(angles, elevation, antennas, model.angular_spread_deg)
    rho = model.correlation_rho if model.correlation == "exponential" else 0.0
    return _toeplitz(rho**lags * _steering(angles, antennas))


def _steering(angles: Array, antennas: int) -> Array:
    vectors: Array = np.exp(1j * np.pi * np.outer(np.sin(angles), np.arange(antennas)))
    return vectors


def _toeplitz(columns: Array) -> Array:
    """Hermitian matrices from their first columns."""
    lags: Array = np.subtract.outer(np.arange(columns.shape[1]), np.arange(columns.shape[1]))
    entries = columns.take(abs(lags).astype(int), axis=1).astype(complex)
    return np.where(lags >= 0, entries, entries.conj())


def _padded(network: Network, r: Array, t: Array, mean: Array | None = None) -> ChannelStatistics:
    rows = real_antennas(network.user_antennas)[network.ue]
    columns = real_antennas(network.station_antennas)[network.bs]
    r, t = r * rows[:, None] * rows[..., None], t * columns[:, None] * columns[..., None]
    return ChannelStatistics(network, r, t, mean)


def _root(matrices: Array) -> Array:
    if matrices.shape[-1] == 1:
        return np.asarray(np.sqrt(np.maximum(matrices.real, 0)))
    values, vectors = np.linalg.eigh(matrices)
    root: Array = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ adjoint(vectors)
    return root


def _traces(matrices: Array) -> Array:
    traces: Array = np.einsum("eii->e", matrices).real[:, None, None]
    return traces


def _with_trace(matrices: Array, trace: Array) -> Array:
    scaled: Array = matrices * divide_or_zero(trace, _traces(matrices))
    return scaled
