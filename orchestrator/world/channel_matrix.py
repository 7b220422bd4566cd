"""A set of links as one matrix: its products, and its exact RZF. Sparse networks stay sparse."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from bsnode.algorithms.linalg import Array, adjoint
from bsnode.errors import InputError
from orchestrator.world.network import Network

SMALL = 1 << 16  # entries up to which a matrix is dense, however few its links
DEPENDENT = 1e-7  # a row this close to the span of the others makes zero-forcing meaningless


class ChannelMatrix:
    def __init__(self, network: Network, h: Array, chosen: Array | None = None) -> None:
        """h is [B, E, M, N]; `chosen` [E] picks links."""
        self.network = network
        mask = network.link_mask()
        link, i, j = np.nonzero(mask if chosen is None else mask & chosen[:, None, None])
        rows = network.user_starts[network.ue[link]] + i
        columns = network.station_starts[network.bs[link]] + j
        batch, m, n = self.shape = len(h), network.streams, int(network.station_starts[-1])
        self.dense: Array | None = None
        if m * n <= max(SMALL, 4 * len(link)):
            self.dense = np.zeros(self.shape, complex)
            self.dense[:, rows, columns] = h[:, link, i, j]
        else:
            entry = np.arange(batch)[:, None]
            places = (entry * m + rows).ravel(), (entry * n + columns).ravel()
            self.sparse = sparse.csr_array(
                (h[:, link, i, j].ravel(), places), (batch * m, batch * n)
            )

    def times(self, x: Array) -> Array:
        """[B, N, S] to [B, M, S]."""
        if self.dense is not None:
            return np.asarray(self.dense @ x)
        return np.asarray(self.sparse @ x.reshape(-1, x.shape[2])).reshape(*self.shape[:2], -1)

    def to_dense(self) -> Array:
        if self.dense is not None:
            return self.dense
        batch, m, n = self.shape
        return np.array(
            [self.sparse[b * m : (b + 1) * m, b * n : (b + 1) * n].toarray() for b in range(batch)]
        )

    def rzf(self, beta: Array) -> Callable[[Array], Array]:
        """The map from s [B, M, S] to H^H (H H^H + diag(beta))^-1 s, for beta [K]."""
        ridge = np.repeat(beta, self.network.user_antennas)
        forced = int((ridge == 0).sum())
        if forced > self.shape[2]:
            raise _undefined(f"{forced} streams are more than the {self.shape[2]} antennas")
        if self.dense is None:
            return self._sparse_rzf(ridge)
        if len(ridge) > self.shape[2] and not forced:
            return _overloaded_rzf(self.dense, ridge)
        return self._dense_rzf(self.dense, ridge)

    def _dense_rzf(self, h: Array, ridge: Array) -> Callable[[Array], Array]:
        """By QR of [H^H; sqrt(beta)], which does not square the condition number."""
        batch, m, n = self.shape
        precoder = np.empty((batch, n, m), complex)
        for b in range(batch):
            stacked = np.vstack([adjoint(h[b]), np.diag(np.sqrt(ridge))])
            q, r = np.linalg.qr(stacked)
            self._check_rank(abs(np.diag(r)), np.linalg.norm(stacked, axis=0), ridge)
            precoder[b] = adjoint(np.linalg.solve(r, adjoint(q[:n])))
        return lambda s: precoder @ s

    def _sparse_rzf(self, ridge: Array) -> Callable[[Array], Array]:
        batch, _, n = self.shape
        ridge = np.tile(ridge, batch)
        h, h_adjoint = self.sparse, self.sparse.conj().T.tocsr()
        if len(ridge) > batch * n and ridge.all():
            weighted = h_adjoint @ sparse.diags_array(1 / ridge)
            small = _factors(weighted @ h + sparse.eye_array(batch * n))

            def solve_small(s: Array) -> Array:
                flat = np.asarray(s, complex).reshape(len(ridge), -1)
                x = small.solve(weighted @ flat)
                x += small.solve(weighted @ (flat - h @ x) - x)
                return np.asarray(x).reshape(batch, n, -1)

            return solve_small
        gram = h @ h_adjoint + sparse.diags_array(ridge)
        norms = np.sqrt(gram.diagonal().real)
        self._check_rank(norms, norms, ridge)
        factors = _factors(gram)
        if not ridge.all():
            self._check_rank(np.sqrt(abs(factors.U.diagonal()))[factors.perm_c], norms, ridge)

        def solve(s: Array) -> Array:
            flat = np.asarray(s, complex).reshape(len(ridge), -1)
            g = factors.solve(flat)
            g += factors.solve(flat - h @ (h_adjoint @ g) - ridge[:, None] * g)
            return np.asarray(h_adjoint @ g).reshape(batch, n, -1)

        return solve

    def _check_rank(self, pivots: Array, norms: Array, ridge: Array) -> None:
        for row in np.flatnonzero((ridge == 0) & (pivots <= DEPENDENT * norms))[:1]:
            user = np.searchsorted(self.network.user_starts, row % self.shape[1], "right") - 1
            raise _undefined(
                f"the channel of user {user} "
                + ("depends linearly on those of others" if norms[row] else "is zero (no link)")
            )


def _factors(gram: Any) -> Any:
    try:
        # Positive definite, so no pivoting is needed and the ordering can keep the fill low.
        return splu(gram.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    except RuntimeError:
        raise _undefined("the users' channels are linearly dependent") from None


def _overloaded_rzf(h: Array, ridge: Array) -> Callable[[Array], Array]:
    """As (A^H A + I)^-1 A^H with A = H / sqrt(beta), which is N x N. By QR of [A; I]."""
    (batch, m, n), weights = h.shape, ridge[:, None] ** -0.5
    precoder = np.empty((batch, n, m), complex)
    for b in range(batch):
        q, r = np.linalg.qr(np.vstack([h[b] * weights, np.eye(n)]))
        precoder[b] = np.linalg.solve(r, adjoint(q[:m] * weights))
    return lambda s: precoder @ s


def _undefined(cause: str) -> InputError:
    return InputError(f"zero-forcing (beta = 0) is not defined here: {cause}; use a beta above 0")
