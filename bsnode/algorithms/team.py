"""Team MMSE, which combines fresh local CSI with old shared CSI.

It is from Miretti, Björnson and Gesbert (arXiv 2104.15027), and with delay from Miretti and
Stańczak (arXiv 2404.12786). Station l's weights for user k have two stages:

    w_kl = F_l u_kl            F_l = (H_l^H H_l + D_l)^-1 H_l^H

F_l is local MMSE on the channel H_l to all streams that the station hears, as it measures that at
the last moment. D_l is I plus the covariances of the estimates' errors. The vector u_kl comes from
messages, and is old when it arrives. With e_k the identity's column for user k, and the sum over
the stations of its cluster,

    g_k = (I + sum_l Psi_l)^-1 e_k            u_kl = (I + Psi_l) g_k

Psi_l says what station l's local stage is expected to achieve, as far as old CSI tells.
`team_local.py` finds it in the form diag(d_l) + m_l m_l^H. Each station sends m_l and d_l to its
clusters' solvers, and gets u_kl back unless it solves itself (see `cluster_solvers.py`).

Axes: L is the site's stations, B the batch, U their users, M a user's antennas, N a station's
antennas, and V the streams that a station hears.
"""

from functools import partial

import numpy as np

from bsnode.algorithms.base import Site, Traffic
from bsnode.algorithms.beamformer import Beamformer
from bsnode.algorithms.cluster_solvers import (
    ClusterProblem,
    ClusterSolution,
    ClusterSolvers,
    SideInformation,
)
from bsnode.algorithms.linalg import Array, adjoint, pack_reals_in_pairs, unpack_pairs
from bsnode.algorithms.requests import Asking, Delivered, Pair
from bsnode.algorithms.site import with_station_axis
from bsnode.algorithms.team_local import Forecast
from bsnode.options import Method


class Team(Beamformer):
    """Team MMSE. With the option `covariances="statistics"`, it sends nothing per block."""

    contract = Beamformer.contract.but(
        needs={"heard", "fresh"}, accepts={"floor", "covariances"}, power="stream"
    )

    @classmethod
    def needs_statistics(cls, method: Method) -> bool:
        return False  # even on statistics alone, `site.innovations` is all that it takes

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        traffic: Traffic = "statistics" if self.method.covariances == "statistics" else "channel"
        if not hasattr(self, "solvers"):
            direct = self.method.routing == "direct"
            self.solvers = ClusterSolvers(site, direct, partial=False, traffic=traffic)
        if "statistics" in changed or traffic in changed:
            self.u: Array | None = None  # [B or 1, U, M, V], scaled by the power rule

    def design(self) -> Asking[Array]:
        site = self.site
        fresh = with_station_axis(site.need("fresh"))
        regularizer = np.tile(site.eye_n + 0j, (len(fresh), 1, 1, 1))  # D, as [L, 1, N, N]
        if site.errors is not None:
            regularizer += site.errors.sum(-3).reshape(regularizer.shape)
        if self.u is None:
            self.u = yield from self._find_u(self._forecast(regularizer))

        gram = site.per_heard_stream.hermitian_product(adjoint(fresh), fresh, "local")
        inverse = site.per_station.inverse(gram + regularizer, "local")
        matched = np.zeros_like(site.h)  # u^H H
        batch, _, _, n = matched.shape
        products = site.per_stream.items * site.per_heard_stream.items  # [L] of a u with a row of H
        for index, (station, links) in enumerate(site.each):
            matched[:, links] = self.u[:, links].conj() @ fresh[index][:, None]
            site.processor_of(station).count(batch * n * int(products[index]), "local")
        return self.rule.cut_to_limits(site, site.stack(matched).times(inverse, "local"))

    def solve(self, problem: ClusterProblem) -> ClusterSolution:
        """Return each member's u [B, the cluster's streams, V]. `problem.h` has all members' m."""
        m = problem.h
        product = partial(problem.processor.product, work_class=self.solvers.traffic)
        diagonals = [self.diagonals[pair] for pair in problem.pairs]
        # I + sum_l Psi_l is diag(total_diagonal) + m m^H, so g follows from RZF on a scaled m.
        total_diagonal = np.ones((*m.shape[:2], 1))
        for rows, d in zip(problem.rows, diagonals, strict=True):
            total_diagonal[:, rows] += d
        root = np.sqrt(total_diagonal)
        mg = problem.processor.rzf(m / root, problem.e / root, self.solvers.traffic)  # m^H g
        g = (problem.e - product(m, mg)) / total_diagonal

        parts = []
        for rows, antennas, d in zip(problem.rows, problem.columns, diagonals, strict=True):
            u = (1 + d) * g[:, rows] + product(m[:, rows, antennas], mg[:, antennas])
            parts.append(u.swapaxes(1, 2))
        return ClusterSolution(parts, claims=np.zeros(0))

    def _forecast(self, regularizer: Array) -> Forecast:
        """Return what the old CSI says of the stations' local stages."""
        site = self.site
        predicted = with_station_axis(site.need("heard"))
        if self.solvers.traffic == "statistics":
            predicted = predicted[:, :1]  # one u serves the whole batch
        stations, _, _, n = predicted.shape
        innovations = site.need("innovations").reshape(stations, -1, n, n)
        return Forecast(predicted, innovations, regularizer)

    def _find_u(self, forecast: Forecast) -> Asking[Array]:
        """Return u [B or 1, U, M, V] from the clusters' solvers, scaled by the power rule."""
        solvers = self.solvers
        _, batch, padded_heard = forecast.d.shape
        heard_counts = {station: len(keys) for station, keys in solvers.around.heard.items()}
        collected = yield from self._send_psi(forecast, heard_counts)
        u, _ = yield from solvers.solve_and_return(
            self.solve,
            collected,
            batch=batch,
            widths=heard_counts,
            padded_width=padded_heard,
            with_claims=False,
        )

        # The weights are not known yet, so the power rule gets their expected squared norms.
        squares = np.zeros(u.shape[:3])
        for index, (station, links) in enumerate(self.site.each):
            columns = u[:, links].reshape(batch, -1, padded_heard).swapaxes(1, 2)
            expected = forecast.mean_squares(index, columns)
            squares[:, links] = expected.reshape(squares[:, links].shape)
            streams = int(self.site.per_stream.items[index])
            cost = forecast.multiply_adds(index, heard_counts[station], streams)
            self.site.processor_of(station).count(cost, solvers.traffic)
        scale = yield from self.rule.agree_on_scales(self.site, squares, solvers.traffic)
        return np.asarray(u * scale[..., None])

    def _send_psi(self, forecast: Forecast, heard_counts: dict[int, int]) -> Asking[Delivered]:
        """Send each station's Psi to its solvers, which keep its d in `diagonals` [B, V, 1].

        m travels as CSI. d travels as its square roots, two to a complex number.
        """
        solvers = self.solvers
        batch = forecast.d.shape[1]
        packed_roots = pack_reals_in_pairs(np.sqrt(np.maximum(forecast.d, 0)))

        def shape(pair: Pair) -> tuple[int, int]:
            member, _ = pair
            return batch, (heard_counts[member] + 1) // 2

        def array(pair: Pair) -> Array:
            member, _ = pair
            _, length = shape(pair)
            return packed_roots[solvers.station_index[member], :, :length]

        side = SideInformation("values", solvers.traffic, array, shape)
        collected = yield from solvers.collect(forecast.whitened, side, round_own=True)
        self.diagonals: dict[Pair, Array] = {}
        for (member, solver), (_, packed) in collected.items():
            roots = unpack_pairs(packed, heard_counts[member])
            self.diagonals[member, solver] = roots[..., None] ** 2
        return collected
