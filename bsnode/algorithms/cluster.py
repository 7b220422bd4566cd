"""User-centric precoders (Demir, Björnson and Sanguinetti, Section 6.1).

CSI goes to the solvers, an anchor returns the weights, and one more hop carries the loads.
"""

from typing import ClassVar

import numpy as np

from bsnode.algorithms.base import Site, Traffic
from bsnode.algorithms.beamformer import Beamformer
from bsnode.algorithms.cluster_solvers import ClusterProblem, ClusterSolvers, SideInformation, among
from bsnode.algorithms.linalg import Array, adjoint, hermitian_from_reals, hermitian_to_reals, rzf
from bsnode.algorithms.neighbourhood import Members
from bsnode.algorithms.requests import Asking, Pair


class Cluster(Beamformer):
    """MMSE (6.16): S has every user that a station of the cluster hears."""

    contract = Beamformer.contract.but(accepts={"floor"}, power="stream")
    partial: ClassVar[bool] = False
    heeds_errors: ClassVar[bool] = True

    def solve(self, job: ClusterProblem) -> tuple[list[Array], Array]:
        """With H_i and C_i the estimate of user i and its error covariance, on the cluster:

            v_k = (sum_{i in S} (H_i^H H_i + C_i) + I)^-1 H_k^H

        That is RZF on H Q^H, for Q = (I + sum C)^(-1/2), which has a block for each member.
        """
        q = [self.whitening.get((pair, job.members)) for pair in job.pairs]
        each = [(own, root) for own, root in zip(job.columns, q, strict=True) if root is not None]
        for own, root in each:
            job.h[..., own] = job.h[..., own] @ adjoint(root)
        v = adjoint(rzf(job.h, job.e))
        for own, root in each:
            v[..., own] = v[..., own] @ root
        parts = [v[..., own] for own in job.columns]
        # The solver has whole columns, so it takes the first half of the power rule.
        gains = (self.gains[pair, job.members] for pair in job.pairs)
        figures = np.array([*map(self.rule.figures, (np.vecdot(p, p).real for p in parts), gains)])
        scale, claims = self.rule.start(figures.sum(0), figures[:, 0].max(0))
        return [part * scale[..., None] for part in parts], claims

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        if not hasattr(self, "solvers"):
            self.solvers = ClusterSolvers(
                site, self.method.routing == "direct", self.partial, "channel"
            )
        self.carries_gains = "gains" in self.rule.needs  # the solver applies the power rule
        self.statistics_due = "statistics" in changed
        if self.statistics_due:  # at a solver, for a member and a cluster
            self.whitening: dict[tuple[Pair, Members], Array] = {}
            self.gains: dict[tuple[Pair, Members], Array] = {}

    def design(self) -> Asking[Array]:
        solvers, heard = self.solvers, self.site.need("heard")
        csi = heard.reshape(-1, *heard.shape[-3:])
        # Stations that each solve for a column must start from the same, rounded numbers.
        told = SideInformation("reals", "statistics", self._told, self._shape)
        arrived = yield from solvers.collect(csi, told, rounds_own=solvers.direct)
        for pair, (_, reals) in arrived.items() if self.statistics_due else ():
            self._take_statistics(pair, reals)
        weights, claims = yield from solvers.answer(
            self.solve, arrived, solvers.around.antennas, csi, self.carries_gains
        )
        powers = np.maximum(np.vecdot(weights, weights).real.mean(0), claims)
        return np.asarray(weights * (yield from self.rule.raised(self.site, powers))[..., None])

    def _error_sums(self, pair: Pair) -> list[Members]:
        """The clusters that get a sum of error covariances. Where S is everyone, one serves all."""
        wanted = self.statistics_due and self.heeds_errors and self.site.errors is not None
        return list(self.solvers.jobs[pair])[: None if self.partial else 1] * wanted

    def _shape(self, pair: Pair) -> tuple[int]:
        gains = len(self.solvers.streams[pair]) * (self.statistics_due and self.carries_gains)
        return (gains + len(self._error_sums(pair)) * self.solvers.around.antennas[pair[0]] ** 2,)

    def _told(self, pair: Pair) -> Array:
        """New statistics: the sums of C, each as real plus imaginary part; then the gains."""
        solvers, reals, heard = self.solvers, [np.zeros(0)], self.solvers.around.heard[pair[0]]
        for members in self._error_sums(pair):
            errors = self.site.need("errors")
            errors = errors.reshape(-1, *errors.shape[-3:])[solvers.index[pair[0]], : len(heard)]
            total = errors[among(heard, solvers.heeded[members])].sum(0)
            reals.append(hermitian_to_reals(total).ravel())
        if self.statistics_due and self.carries_gains:
            reals.append(self.site.need("gains")[solvers.places(pair)[0]])
        return np.concatenate(reals)

    def _take_statistics(self, pair: Pair, reals: Array) -> None:
        n = self.solvers.around.antennas[pair[0]]
        start = len(self._error_sums(pair)) * n * n
        totals = hermitian_from_reals(reals[:start].reshape(-1, n, n))
        roots = np.linalg.inv(np.linalg.cholesky(totals + np.eye(n))) if start else totals
        for i, (members, streams) in enumerate(self.solvers.jobs[pair].items()):
            if len(roots):
                self.whitening[pair, members] = roots[i * self.partial]
            self.gains[pair, members] = reals[start : (start := start + len(streams))]


class PartialMmse(Cluster):
    """P-MMSE (6.17): S has the users that share a serving station with k."""

    contract = Cluster.contract.but(power="fractional")
    partial = True


class PartialRzf(PartialMmse):
    """P-RZF (6.18): the same, without the error covariances."""

    heeds_errors = False
