"""A network's links as one matrix H, with its products and its exact regularized zero-forcing.

H has a row for each stream (an antenna of a user) and a column for each antenna of a station. There
is one such matrix for each of the B draws of the fading. Regularized zero-forcing (RZF) sends

    x = H^H (H H^H + D)^-1 s  =  (H^H D^-1 H + I)^-1 H^H D^-1 s

for the symbols s. The diagonal of D, the ridge, has each stream's regularizer beta. The first form
solves a system as large as the streams, and the second one as large as the antennas. The second is
taken if that is smaller and no beta is 0.

A large network with few links stays sparse. Its draws lie along the diagonal of one sparse matrix,
so that one factorization serves them all.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from bsnode.algorithms.linalg import Array, adjoint
from bsnode.errors import InputError
from orchestrator.world.network import Network

ALWAYS_DENSE_ENTRIES = 1 << 16  # a matrix up to this size is dense, however few its links
LEAST_DENSE_FILL = 0.25  # a larger one is dense if its links fill this share of it
# A row this close to the span of the others, relative to its norm, makes zero-forcing meaningless.
DEPENDENCE_TOLERANCE = 1e-7

# A function from symbols s [B, streams, S] to the transmitted signal x [B, antennas, S].
RzfSolver = Callable[[Array], Array]


class ChannelMatrix:
    """The matrices H of all draws. Their `shape` is (B, streams, antennas).

    Either `dense` is an array of that shape, or it is None and `sparse` has all draws.
    """

    def __init__(self, network: Network, h: Array, chosen: Array | None = None) -> None:
        """`h` [B, links, user's antennas, station's antennas] has each link's own matrix.

        With a mask `chosen` [links], the links that it leaves out count as zero.
        """
        self.network = network
        self.links = h
        batch = len(h)
        streams = network.streams
        antennas = network.antennas
        self.shape = (batch, streams, antennas)

        mask = network.link_mask()
        if chosen is not None:
            mask &= chosen[:, None, None]
        link, user_antenna, station_antenna = np.nonzero(mask)
        rows = network.user_starts[network.ue[link]] + user_antenna
        columns = network.station_starts[network.bs[link]] + station_antenna
        entries = h[:, link, user_antenna, station_antenna]

        self.dense: Array | None = None
        size = streams * antennas
        if size <= ALWAYS_DENSE_ENTRIES or len(link) >= LEAST_DENSE_FILL * size:
            self.dense = np.zeros(self.shape, complex)
            self.dense[:, rows, columns] = entries
        else:
            draw = np.arange(batch)[:, None]
            all_rows = (draw * streams + rows).ravel()
            all_columns = (draw * antennas + columns).ravel()
            self.sparse = sparse.csr_array(
                (entries.ravel(), (all_rows, all_columns)), (batch * streams, batch * antennas)
            )

    def times(self, x: Array) -> Array:
        """Return H x as [B, streams, S], for x [B, antennas, S]."""
        if self.dense is not None:
            return np.asarray(self.dense @ x)
        batch, streams, _ = self.shape
        product = self.sparse @ x.reshape(-1, x.shape[2])
        return np.asarray(product).reshape(batch, streams, -1)

    def to_dense(self) -> Array:
        """Return H as an array [B, streams, antennas]."""
        if self.dense is not None:
            return self.dense
        batch, streams, antennas = self.shape
        matrices = []
        for draw in range(batch):
            rows = slice(draw * streams, (draw + 1) * streams)
            columns = slice(draw * antennas, (draw + 1) * antennas)
            matrices.append(self.sparse[rows, columns].toarray())
        return np.array(matrices)

    def rzf(self, beta: Array) -> RzfSolver:
        """Factorize H once, and return RZF as a function of the symbols. Each user has a `beta`.

        A beta of 0 asks for zero-forcing. Where that does not exist, `InputError` is raised.
        """
        _, streams, antennas = self.shape
        ridge = np.repeat(beta, self.network.user_antennas)
        zero_forced = int((ridge == 0).sum())
        if zero_forced > antennas:
            raise _no_zero_forcing(f"{zero_forced} streams are more than the {antennas} antennas")

        by_antennas = streams > antennas and not zero_forced
        if self.dense is not None:
            if by_antennas:
                return _dense_rzf_by_antennas(self.dense, ridge)
            return self._dense_rzf_by_streams(self.dense, ridge)
        if by_antennas:
            return self._sparse_rzf_by_antennas(ridge)
        return self._sparse_rzf_by_streams(ridge)

    def _dense_rzf_by_streams(self, h: Array, ridge: Array) -> RzfSolver:
        """Solve the first form by QR of [H^H; D^(1/2)], which does not square the condition."""
        batch, streams, antennas = self.shape
        precoder = np.empty((batch, antennas, streams), complex)
        for draw in range(batch):
            stacked = np.vstack([adjoint(h[draw]), np.diag(np.sqrt(ridge))])
            q, r = np.linalg.qr(stacked)
            self._check_rank(abs(np.diag(r)), np.linalg.norm(stacked, axis=0), ridge)
            precoder[draw] = adjoint(np.linalg.solve(r, adjoint(q[:antennas])))
        return lambda s: precoder @ s

    def _sparse_rzf_by_streams(self, ridge: Array) -> RzfSolver:
        """Solve the first form by a sparse factorization, and one step of iterative refinement."""
        batch, streams, antennas = self.shape
        ridge = np.tile(ridge, batch)
        h = self.sparse
        h_adjoint = h.conj().T.tocsr()
        gram = h @ h_adjoint + sparse.diags_array(ridge)
        norms = np.sqrt(gram.diagonal().real)
        self._check_rank(norms, norms, ridge)  # a row of zeros would stop the factorization
        factors = _factorize(gram)
        if not ridge.all():
            pivots = np.sqrt(abs(factors.U.diagonal()))[factors.perm_c]
            self._check_rank(pivots, norms, ridge)

        def solve(symbols: Array) -> Array:
            s = np.asarray(symbols, complex).reshape(batch * streams, -1)
            g = factors.solve(s)
            g += factors.solve(s - h @ (h_adjoint @ g) - ridge[:, None] * g)
            return np.asarray(h_adjoint @ g).reshape(batch, antennas, -1)

        return solve

    def _sparse_rzf_by_antennas(self, ridge: Array) -> RzfSolver:
        """Solve the second form by a sparse factorization, and one step of iterative refinement."""
        batch, streams, antennas = self.shape
        h = self.sparse
        weighted = h.conj().T.tocsr() @ sparse.diags_array(1 / np.tile(ridge, batch))  # H^H D^-1
        factors = _factorize(weighted @ h + sparse.eye_array(batch * antennas))

        def solve(symbols: Array) -> Array:
            s = np.asarray(symbols, complex).reshape(batch * streams, -1)
            x = factors.solve(weighted @ s)
            x += factors.solve(weighted @ (s - h @ x) - x)
            return np.asarray(x).reshape(batch, antennas, -1)

        return solve

    def _check_rank(self, pivots: Array, norms: Array, ridge: Array) -> None:
        """Raise `InputError` if a row with a beta of 0 is zero, or depends on other rows.

        A row's pivot is its distance from the span of those that were factorized before it.
        """
        dependent_rows = np.flatnonzero((ridge == 0) & (pivots <= DEPENDENCE_TOLERANCE * norms))
        if not len(dependent_rows):
            return
        row = dependent_rows[0]
        stream = row % self.network.streams  # a sparse matrix has the rows of all draws
        user = np.searchsorted(self.network.user_starts, stream, "right") - 1
        if norms[row]:
            raise _no_zero_forcing(
                f"the channel of user {user} depends linearly on those of others"
            )
        raise _no_zero_forcing(f"the channel of user {user} is zero (no link)")


def _dense_rzf_by_antennas(h: Array, ridge: Array) -> RzfSolver:
    """Solve the second form by QR of [D^(-1/2) H; I], which does not square the condition."""
    batch, streams, antennas = h.shape
    row_weights = ridge[:, None] ** -0.5
    precoder = np.empty((batch, antennas, streams), complex)
    for draw in range(batch):
        q, r = np.linalg.qr(np.vstack([h[draw] * row_weights, np.eye(antennas)]))
        precoder[draw] = np.linalg.solve(r, adjoint(q[:streams] * row_weights))
    return lambda s: precoder @ s


def _factorize(gram: Any) -> Any:
    """Return SciPy's LU factors of a sparse, positive definite matrix."""
    try:
        # Such a matrix needs no pivoting, so the ordering is free to keep the fill low.
        return splu(
            gram.tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        raise _no_zero_forcing("the users' channels are linearly dependent") from None


def _no_zero_forcing(cause: str) -> InputError:
    return InputError(f"zero-forcing (beta = 0) is not defined here: {cause}; use a beta above 0")
