"""The correlation between the antennas of a linear array with half-wavelength spacing.

Each function serves many links at once: E is their number. Angles are in radians, and an azimuth
counts from the direction in which the array faces.
"""

import numpy as np
from scipy.special import jv

from bsnode.algorithms.linalg import Array
from orchestrator.options.groups import ModelOptions

# A Bessel function J_n(x) dies away once n has passed x. A series takes so many orders more,
# and then drops its last terms while their weights are negligible.
SPARE_ORDERS = 31
NEGLIGIBLE_WEIGHT = 1e-18


def correlation_matrices(
    azimuth: Array, elevation: Array | float, antennas: int, model: ModelOptions
) -> Array:
    """Return the matrices [E, antennas, antennas] that the option `correlation` asks for.

    `azimuth` [E] and `elevation` give the direction of each link. The diagonals are 1.
    """
    lags = np.arange(antennas)
    if model.correlation == "local-scattering":
        spread_rad = np.radians(model.angular_spread_deg)
        return hermitian_toeplitz(_mean_wave(azimuth, np.pi * lags, spread_rad))
    if model.correlation == "local-scattering-3d":
        return local_scattering(azimuth, elevation, antennas, model.angular_spread_deg)

    # No correlation is the exponential model with rho = 0.
    rho = model.correlation_rho if model.correlation == "exponential" else 0.0
    return hermitian_toeplitz(rho**lags * steering_vectors(azimuth, antennas))


def local_scattering(
    azimuth: Array, elevation: Array | float, antennas: int, spread_deg: float
) -> Array:
    """Return the correlation [E, antennas, antennas] of rays that spread in both angles.

    This is the model of Demir, Björnson and Sanguinetti, "Foundations of User-Centric Cell-Free
    Massive MIMO". Entry (i, k) is the mean of exp(j pi (i - k) sin(a) cos(e)), where the azimuth a
    and the elevation e are Gaussian, with the standard deviation `spread_deg`.

    It needs no double integral: sin(a) cos(e) is half of sin(a + e) + sin(a - e), and the angles
    a + e and a - e deviate independently, each by sqrt(2) times the spread.
    """
    half_phases = np.pi * np.arange(antennas) / 2
    spread_rad = np.sqrt(2) * np.radians(spread_deg)
    of_sum = _mean_wave(azimuth + elevation, half_phases, spread_rad)
    of_difference = _mean_wave(azimuth - elevation, half_phases, spread_rad)
    return hermitian_toeplitz(of_sum * of_difference)


def steering_vectors(azimuth: Array, antennas: int) -> Array:
    """Return the array's response [E, antennas] to a plane wave from each azimuth [E]."""
    vectors: Array = np.exp(1j * np.pi * np.outer(np.sin(azimuth), np.arange(antennas)))
    return vectors


def hermitian_toeplitz(first_columns: Array) -> Array:
    """Return the Hermitian Toeplitz matrices [E, n, n] that have these first columns [E, n]."""
    indices = np.arange(first_columns.shape[1])
    lags: Array = np.subtract.outer(indices, indices)  # the row minus the column
    entries = first_columns.take(abs(lags).astype(int), axis=1).astype(complex)
    return np.where(lags >= 0, entries, entries.conj())


def _mean_wave(angles: Array, phases: Array, spread_rad: float) -> Array:
    """Return the mean of exp(j phase sin(angle + d)) over a Gaussian d, as [E, len(phases)].

    `phases` must be rising. By the Jacobi-Anger series, the mean is the sum over all whole n of

        J_n(phase) exp(-(n spread)^2 / 2) exp(j n angle)
    """
    orders = np.arange(int(phases[-1] + np.pi) + SPARE_ORDERS)[:, None]
    weights = np.exp(-0.5 * (orders * spread_rad) ** 2) * jv(orders, phases)  # [orders, phases]
    last_order = np.flatnonzero(abs(weights).max(1) > NEGLIGIBLE_WEIGHT)[-1]
    weights = weights[: last_order + 1]

    # The orders n and -n add up to twice a cosine for an even n, and twice j times a sine for an
    # odd one. The copies are contiguous, which makes the products fast.
    weights[1:] *= 2
    waves = np.vander(np.exp(1j * angles), len(weights), increasing=True)  # exp(j n angle)
    cosines = waves[:, ::2].real.copy()
    sines = waves[:, 1::2].imag.copy()
    return np.asarray(cosines @ weights[::2] + 1j * (sines @ weights[1::2]))
