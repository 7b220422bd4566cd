"""Team MMSE: fresh local CSI with old shared CSI (Miretti, Björnson and Gesbert, arXiv 2104.15027;
with delay, Miretti and Stańczak, arXiv 2404.12786). `team_local` has F_l and Psi_l.

The u come from messages, and are old when they arrive. F_l is from the CSI of the last moment.
"""

import numpy as np

from bsnode.algorithms.base import Site, Traffic
from bsnode.algorithms.beamformer import Beamformer
from bsnode.algorithms.cluster_solvers import ClusterProblem, ClusterSolvers, SideInformation
from bsnode.algorithms.linalg import Array, adjoint, rzf
from bsnode.algorithms.requests import Asking
from bsnode.algorithms.team_local import Forecast
from bsnode.options import Method


class Team(Beamformer):
    contract = Beamformer.contract.but(
        needs={"heard", "fresh"}, accepts={"floor", "covariances"}, power="stream"
    )

    @classmethod
    def needs_statistics(cls, method: Method) -> bool:
        return False  # with `covariances` statistics too, its innovations are all that it takes

    def solve(self, job: ClusterProblem) -> tuple[list[Array], Array]:
        """With Psi_l = diag(d_l) + m_l m_l^H, where `job.h` has the m_l side by side:

        g_k = (I + sum_l Psi_l)^-1 e_k        u_kl = (I + Psi_l) g_k        w_kl = F_l u_kl
        """
        m, diagonal = job.h, np.ones((*job.h.shape[:2], 1))
        each = list(zip(job.rows, job.columns, (self.d[pair] for pair in job.pairs), strict=True))
        for rows, _, d in each:
            diagonal[:, rows] += d
        v = rzf(m / np.sqrt(diagonal), job.e / np.sqrt(diagonal))  # m^H g
        g = (job.e - m @ v) / diagonal
        u = [(1 + d) * g[:, rows] + m[:, rows, own] @ v[:, own] for rows, own, d in each]
        return [part.swapaxes(1, 2) for part in u], np.zeros(0)

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        traffic: Traffic = "statistics" if self.method.covariances == "statistics" else "channel"
        if not hasattr(self, "solvers"):
            self.solvers = ClusterSolvers(site, self.method.routing == "direct", False, traffic)
        if changed & {"statistics", traffic}:
            self.u: Array | None = None  # [B or 1, U, M, V], under the power rule

    def design(self) -> Asking[Array]:
        site, fresh, n = self.site, self.site.need("fresh"), self.site.h.shape[3]
        fresh = fresh.reshape(-1, *fresh.shape[-3:])
        regularizer = np.tile(site.eye_n + 0j, (len(fresh), 1, 1, 1))
        if site.errors is not None:
            regularizer += site.errors.sum(-3).reshape(regularizer.shape)
        if self.u is None:
            m = site.need("heard").reshape(fresh.shape)
            m = m[:, :1] if self.solvers.traffic == "statistics" else m
            innovations = site.need("innovations").reshape(len(fresh), -1, n, n)
            self.u = yield from self._agree(Forecast(m, innovations, regularizer))
        local = fresh @ np.linalg.inv(adjoint(fresh) @ fresh + regularizer)  # F^H
        weights = np.zeros_like(site.h)
        for (_, own), stage in zip(site.each, local, strict=True):
            weights[:, own] = self.u[:, own].conj() @ stage[:, None]
        return self.rule.within_limits(site, weights)

    def _agree(self, forecast: Forecast) -> Asking[Array]:
        """Each Psi travels as whitened CSI and the roots of d, two to a complex number."""
        solvers, (batch, most) = self.solvers, forecast.d.shape[1:]
        counts = {station: len(heard) for station, heard in solvers.around.heard.items()}
        roots = np.pad(np.sqrt(np.maximum(forecast.d, 0)), ((0, 0), (0, 0), (0, most % 2)))
        half = {station: (count + 1) // 2 for station, count in counts.items()}
        d = {n: roots.view(complex)[i, :, : half[n]] for n, i in solvers.index.items()}
        extra = SideInformation(
            "values", solvers.traffic, lambda p: d[p[0]], lambda p: (batch, half[p[0]])
        )
        psi = yield from solvers.collect(forecast.whitened, extra, rounds_own=True)
        self.d = {
            pair: np.ascontiguousarray(packed).view(float)[:, : counts[pair[0]], None] ** 2
            for pair, (_, packed) in psi.items()
        }
        u = (yield from solvers.answer(self.solve, psi, counts, forecast.d, reals=False))[0]
        squares = np.zeros(u.shape[:3])
        for i, (_, own) in enumerate(self.site.each):
            columns = u[:, own].reshape(batch, -1, most).swapaxes(1, 2)
            squares[:, own] = forecast.mean_squares(i, columns).reshape(squares[:, own].shape)
        scale = yield from self.rule.agreed(self.site, squares, solvers.traffic)
        return np.asarray(u * scale[..., None])
