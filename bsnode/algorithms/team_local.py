"""One station's part in team MMSE: what its local MMSE stage will do, as far as old CSI tells.

Its channel will be H = m + e, where row k of e has the covariance E_k. With D the regularizer,

    F = (H^H H + D)^-1 H^H        Psi = (I - E[H F])^-1 - I  ~  diag(d) + m Z^-1 m^H

and d and Z are the fixed point of the deterministic equivalent

    T = (Z + m^H diag(1 / (1 + d)) m)^-1
    Z = D + sum_k (1 / (1 + d_k) - m_k T m_k^H / (1 + d_k)^2) E_k        d_k = tr(E_k T)
"""

import numpy as np

from bsnode.algorithms.linalg import Array, adjoint

NUDGE = 1e-3  # of the regularizer, for a derivative
SETTLED = 1e-5
MOST_STEPS = 300


class Forecast:
    """For L stations. m is [L, B, V, N], E is [L, V, N, N] and D is [L, 1, N, N]."""

    def __init__(self, m: Array, innovations: Array, regularizer: Array) -> None:
        self.m, n = m, m.shape[-1]
        flat = innovations.reshape(*innovations.shape[:2], n * n)
        self._certain: Array = np.asarray(~flat.any((1, 2)))
        # The second of the first axis has D nudged, and takes the very same steps.
        base = np.stack([regularizer, regularizer + NUDGE * np.eye(n)])
        z, d = base + np.zeros((m.shape[1], 1, 1)), np.zeros((2, *m.shape[:3]))
        moving = np.ones(len(m), bool)  # each station stops by its own figures alone
        for _ in range(MOST_STEPS):
            t = self._t(z, d)
            weights = (1 - np.vecdot(m, m @ t).real / (1 + d)) / (1 + d)
            new_z = base + (weights @ flat).reshape(z.shape)
            new_d = (t.reshape(*t.shape[:3], n * n).conj() @ flat.swapaxes(1, 2)).real
            change = np.maximum(_change(new_z, z), _change(new_d, d))
            z[:, moving], d[:, moving] = new_z[:, moving], new_d[:, moving]
            moving &= change > SETTLED
            if not moving.any():
                break
        self._d, self._ts = d, self._t(z, d)
        self.d = d[0]
        self.whitened = m @ adjoint(np.linalg.inv(np.linalg.cholesky(z[0])))  # m Z^(-1/2)

    def mean_squares(self, station: int, u: Array) -> Array:
        """E|F u|^2 for u [B, V, columns]. E[F^H F] is the derivative of (I + Psi)^-1 in D."""
        if self._certain[station]:
            v = self._ts[0, station] @ (adjoint(self.m[station]) @ u)
            return np.asarray((abs(v) ** 2).sum(-2))
        shrunk = u / (1 + self._d[:, station, :, :, None])
        a = adjoint(self.m[station]) @ shrunk
        forms = ((u.conj() * shrunk).sum(-2) - (a.conj() * (self._ts[:, station] @ a)).sum(-2)).real
        return np.asarray(np.maximum(forms[1] - forms[0], 0) / NUDGE)

    def _t(self, z: Array, d: Array) -> Array:
        return np.linalg.inv(z + adjoint(self.m) @ (self.m / (1 + d[..., None])))


def _change(new: Array, old: Array) -> Array:
    """[L], relative."""
    new, old = (array[0].reshape(array.shape[1], -1) for array in (new, old))
    return np.asarray(abs(new - old).max(1) / (1 + abs(new).max(1)))
