"""The user-centric precoders, in which a user's column is found from its cluster's CSI.

They are from Demir, Björnson and Sanguinetti, "Foundations of User-Centric Cell-Free Massive MIMO",
Section 6.1, whose equation numbers the classes give. A user's cluster is the stations that serve
it. On their antennas, with H_i the estimated channel to user i and C_i the covariance of that
estimate's error, user k's direction is

    v_k = (sum_{i in S} (H_i^H H_i + C_i) + I)^-1 H_k^H

The schemes differ in the set S of users that they avoid disturbing.

Each member of a cluster sends its CSI to the cluster's solvers, and gets its weights back unless it
is a solver itself (see `cluster_solvers.py`). One more hop carries the stations' loads for the
power rule. After a change of statistics, the sums of C and the links' gains travel with the CSI.

Axes: B is the batch, U a station's users, M a user's antennas and N a station's antennas.
"""

from typing import ClassVar

import numpy as np

from bsnode.algorithms.base import Site, Traffic
from bsnode.algorithms.beamformer import Beamformer
from bsnode.algorithms.cluster_solvers import (
    ClusterProblem,
    ClusterSolution,
    ClusterSolvers,
    SideInformation,
    is_in_sorted,
)
from bsnode.algorithms.linalg import Array, adjoint, hermitian_from_reals, hermitian_to_reals
from bsnode.algorithms.neighbourhood import Members
from bsnode.algorithms.requests import Asking, Pair
from bsnode.algorithms.site import with_station_axis


class Cluster(Beamformer):
    """MMSE (6.16): S has every user that a station of the cluster hears.

    A `pair` here is (member, solver): a station of a cluster, and one that solves for it.
    """

    contract = Beamformer.contract.but(accepts={"floor"}, power="stream")
    partial: ClassVar[bool] = False  # whether S has only the users that the cluster's members serve
    heeds_errors: ClassVar[bool] = True  # whether the C are used

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        if not hasattr(self, "solvers"):
            direct = self.method.routing == "direct"
            self.solvers = ClusterSolvers(site, direct, self.partial, "channel")
        self.carries_gains = "gains" in self.rule.needs  # the solver applies the power rule
        self.statistics_due = "statistics" in changed
        if self.statistics_due:
            # What a solver keeps of the statistics, for each pair and cluster.
            self.whiteners: dict[tuple[Pair, Members], Array] = {}  # [N, N], the member's Q
            self.gains: dict[tuple[Pair, Members], Array] = {}  # [the cluster's streams], or empty

    def design(self) -> Asking[Array]:
        solvers = self.solvers
        csi = with_station_axis(self.site.need("heard"))
        statistics = SideInformation(
            "reals", "statistics", self._pack_statistics, self._statistics_shape
        )
        # Stations that each solve for the same column must start from the same, rounded numbers.
        collected = yield from solvers.collect(csi, statistics, round_own=solvers.direct)
        if self.statistics_due:
            for pair, (_, reals) in collected.items():
                self._unpack_statistics(pair, reals)

        weights, claims = yield from solvers.solve_and_return(
            self.solve,
            collected,
            batch=csi.shape[1],
            widths=solvers.around.antennas,
            padded_width=csi.shape[3],
            with_claims=self.carries_gains,
        )
        mean_powers = np.maximum(np.vecdot(weights, weights).real.mean(0), claims)
        raising = yield from self.rule.raise_to_limits(self.site, mean_powers)
        return np.asarray(weights * raising[..., None])

    def solve(self, problem: ClusterProblem) -> ClusterSolution:
        """Return each member's weights [B, the cluster's streams, N], not yet raised to the limits.

        v_k is Q^H times the column of RZF on the channel H Q^H, for any Q with
        Q^H Q = (I + sum C)^-1. Q has a block for each member, since their errors are independent.
        """
        blocks = []
        for pair, antennas in zip(problem.pairs, problem.columns, strict=True):
            q = self.whiteners.get((pair, problem.members))
            if q is not None:
                blocks.append((antennas, q))

        h = problem.h
        processor = problem.processor
        for antennas, q in blocks:
            h[..., antennas] = processor.product(h[..., antennas], adjoint(q))
        directions = adjoint(processor.rzf(h, problem.e))
        for antennas, q in blocks:
            directions[..., antennas] = processor.product(directions[..., antennas], q)
        parts = [directions[..., antennas] for antennas in problem.columns]

        # The solver has whole columns, so it takes the first half of the power rule.
        by_member = []
        for pair, part in zip(problem.pairs, parts, strict=True):
            gains = self.gains[pair, problem.members]
            by_member.append(self.rule.column_figures(np.vecdot(part, part).real, gains))
        figures = np.array(by_member)
        scale, claims = self.rule.initial_scales(figures.sum(0), figures[:, 0].max(0))
        return ClusterSolution([part * scale[..., None] for part in parts], claims)

    # The statistics that a member sends to a solver are one row of real numbers. It has a sum of C
    # for each of `_clusters_with_errors`, and then, if the power rule needs them, a gain for each
    # of the pair's streams. The row is empty while the statistics stay as they are.

    def _clusters_with_errors(self, pair: Pair) -> list[Members]:
        """Return the clusters for which the pair's member sends a sum of error covariances."""
        if not self.statistics_due or not self.heeds_errors or self.site.errors is None:
            return []
        clusters = list(self.solvers.clusters[pair])
        if self.partial:
            return clusters
        return clusters[:1]  # each sum is over all that the member hears, so one serves them all

    def _statistics_shape(self, pair: Pair) -> tuple[int]:
        member, _ = pair
        n = self.solvers.around.antennas[member]
        length = len(self._clusters_with_errors(pair)) * n * n
        if self.statistics_due and self.carries_gains:
            length += len(self.solvers.streams[pair])
        return (length,)

    def _pack_statistics(self, pair: Pair) -> Array:
        member, _ = pair
        solvers = self.solvers
        heard = solvers.around.heard[member]
        pieces = [np.zeros(0)]
        for members in self._clusters_with_errors(pair):
            all_errors = with_station_axis(self.site.need("errors"))
            errors = all_errors[solvers.station_index[member], : len(heard)]
            error_sum = errors[is_in_sorted(heard, solvers.heeded[members])].sum(0)
            pieces.append(hermitian_to_reals(error_sum).ravel())
        if self.statistics_due and self.carries_gains:
            links, _ = solvers.places(pair)
            pieces.append(self.site.need("gains")[links])
        return np.concatenate(pieces)

    def _unpack_statistics(self, pair: Pair, reals: Array) -> None:
        member, solver = pair
        n = self.solvers.around.antennas[member]
        clusters = self.solvers.clusters[pair]
        gains_start = len(self._clusters_with_errors(pair)) * n * n
        if gains_start:
            error_sums = hermitian_from_reals(reals[:gains_start].reshape(-1, n, n))
            whiteners = np.linalg.inv(np.linalg.cholesky(error_sums + np.eye(n)))
            self.site.processor_of(solver).count(len(whiteners) * n**3 / 3, "statistics")
            for index, members in enumerate(clusters):
                self.whiteners[pair, members] = whiteners[index if self.partial else 0]

        start = gains_start
        for members, streams in clusters.items():
            self.gains[pair, members] = reals[start : start + len(streams)]
            start += len(streams)


class PartialMmse(Cluster):
    """Partial MMSE (P-MMSE, 6.17): S has the users that share a serving station with user k."""

    contract = Cluster.contract.but(power="fractional")
    partial = True


class PartialRzf(PartialMmse):
    """Partial RZF (P-RZF, 6.18): partial MMSE without the error covariances C."""

    heeds_errors = False
