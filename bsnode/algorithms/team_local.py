"""One station's part in team MMSE: what its local MMSE stage will do, as far as old CSI tells.

At the moment of transmission, the station's channel will be H = m + e. The prediction m is known,
and row k of the error e has the covariance E_k. With D the regularizer, the local stage will be F,
and the other stations of the team (see `team.py`) need to know Psi:

    F = (H^H H + D)^-1 H^H        Psi = (I - E[H F])^-1 - I  ~  diag(d) + m Z^-1 m^H

The approximation is a deterministic equivalent, in which d and Z are the fixed point of

    T = (Z + m^H diag(1 / (1 + d)) m)^-1
    Z = D + sum_k (1 / (1 + d_k) - m_k T m_k^H / (1 + d_k)^2) E_k        d_k = tr(E_k T)

The power rule needs E[F^H F] too, which is the derivative of (I + Psi)^-1 in D. It is taken as a
finite difference, so everything is solved twice: for D, and for D nudged a little.

Axes: L is the stations, B the batch, V the streams that a station hears, and N its antennas.
"""

import numpy as np

from bsnode.algorithms.linalg import Array, adjoint

NUDGE = 1e-3  # what is added to the regularizer for the finite difference
SETTLED = 1e-5  # the relative change in one step below which a station stops iterating
MAX_STEPS = 300
PLAIN = 0  # on the first axis of Z, d and T: the solution for D itself
NUDGED = 1  # and that for D + NUDGE I


class Forecast:
    """The Psi of L stations, as diag(`d`) + `whitened` `whitened`^H.

    `m` is [L, B, V, N], the `innovations` E are [L, V, N, N], and the `regularizer` D is
    [L, 1, N, N]. Then `d` is [L, B, V], and `whitened` is m Z^(-1/2), as [L, B, V, N].
    """

    def __init__(self, m: Array, innovations: Array, regularizer: Array) -> None:
        self.m = m
        # [L]: whether a station's prediction has no error, so that it knows its F.
        self._certain: Array = np.asarray(~innovations.any((1, 2, 3)))
        self._steps = np.zeros(len(m), int)  # that each station has taken to its fixed point
        z, d = self._fixed_point(innovations, regularizer)
        self._both_d = d
        self._both_t = self._t(z, d)
        self.d = d[PLAIN]
        self.whitened = m @ adjoint(np.linalg.inv(np.linalg.cholesky(z[PLAIN])))

    def mean_squares(self, station: int, u: Array) -> Array:
        """Return E|F u|^2 as [B, columns], for u [B, V, columns] and a place on the axis L."""
        m_adjoint = adjoint(self.m[station])
        if self._certain[station]:
            weights = self._both_t[PLAIN, station] @ (m_adjoint @ u)
            return np.asarray((abs(weights) ** 2).sum(-2))

        # u^H (I + Psi)^-1 u for both regularizers, by the matrix inversion lemma.
        shrunk = u / (1 + self._both_d[:, station, :, :, None])
        a = m_adjoint @ shrunk
        diagonal_part = (u.conj() * shrunk).sum(-2)
        low_rank_part = (a.conj() * (self._both_t[:, station] @ a)).sum(-2)
        forms = (diagonal_part - low_rank_part).real
        return np.asarray(np.maximum(forms[NUDGED] - forms[PLAIN], 0) / NUDGE)

    def multiply_adds(self, station: int, heard: int, columns: int) -> float:
        """Return what a station's forecast has cost, with `mean_squares` for so many columns.

        The station hears `heard` streams, which may be fewer than the padded V.
        """
        _, batch, _, n = self.m.shape
        one_t = heard * n**2 / 2 + n**3 / 2
        # m T, and then the sum over the E_k and the traces, which are Hermitian.
        one_step = one_t + heard * n**2 + 2 * heard * n**2 / 2
        mean_squares = columns * (heard * n + n**2)
        one_regularizer = self._steps[station] * one_step + one_t + mean_squares
        whitening = n**3 / 6 + heard * n**2 / 2
        return float(batch * (2 * one_regularizer + whitening))

    def _fixed_point(self, innovations: Array, regularizer: Array) -> tuple[Array, Array]:
        """Return Z [2, L, B, N, N] and d [2, L, B, V], for the plain and the nudged regularizer.

        Both take the very same number of steps, so that their difference is due to the nudge.
        """
        m = self.m
        stations, batch, heard, n = m.shape
        # With each E_k as one row, the sum over k and the traces are matrix products.
        flat_innovations = innovations.reshape(*innovations.shape[:2], n * n)
        regularizers = np.stack([regularizer, regularizer + NUDGE * np.eye(n)])
        z = regularizers + np.zeros((batch, 1, 1))
        d = np.zeros((2, stations, batch, heard))
        moving = np.ones(stations, bool)  # each station stops by its own figures alone
        for _ in range(MAX_STEPS):
            self._steps += moving
            t = self._t(z, d)
            coefficients = (1 - np.vecdot(m, m @ t).real / (1 + d)) / (1 + d)
            new_z = regularizers + (coefficients @ flat_innovations).reshape(z.shape)
            flat_t = t.reshape(*t.shape[:3], n * n)
            new_d = (flat_t.conj() @ flat_innovations.swapaxes(1, 2)).real
            change = np.maximum(
                _relative_change(new_z[PLAIN], z[PLAIN]), _relative_change(new_d[PLAIN], d[PLAIN])
            )
            z[:, moving] = new_z[:, moving]
            d[:, moving] = new_d[:, moving]
            moving &= change > SETTLED
            if not moving.any():
                break
        return z, d

    def _t(self, z: Array, d: Array) -> Array:
        """Return T = (Z + m^H diag(1 / (1 + d)) m)^-1, in the shape of Z."""
        return np.linalg.inv(z + adjoint(self.m) @ (self.m / (1 + d[..., None])))


def _relative_change(new: Array, old: Array) -> Array:
    """Return each station's largest change in an array [L, ...], over 1 plus its largest entry."""
    new = new.reshape(len(new), -1)
    old = old.reshape(len(old), -1)
    return np.asarray(abs(new - old).max(1) / (1 + abs(new).max(1)))
