"""The alternating direction method of multipliers (ADMM), as a baseline for message passing.

It is the sharing form (Boyd et al., "Distributed Optimization and Statistical Learning via ADMM",
Section 8.3) of minimizing |H x - s|^2 + |x|^2, whose solution is regularized zero-forcing. With
n_k the number of user k's stations, and G_l = sum_k H_kl^H H_kl at station l, a round is:

    x_l = (rho/2 G_l + I)^-1 rho/2 (G_l x_l + sum_k H_kl^H (z_k - m_k - u_k))
    m_k = sum_l H_kl x_l / n_k
    z_k = (s_k + rho/2 (m_k + u_k)) / (n_k + rho/2)
    u_k = u_k + m_k - z_k

Only the sum in m_k needs messages. Each of a user's stations keeps a copy of m_k, z_k and u_k.
"""

import numpy as np

from bsnode.algorithms.base import SOLVER, Algorithm, Share, Site, Steps, Traffic
from bsnode.errors import InputError


class Admm(Algorithm):
    """One station's ADMM. Its `m`, `z` and `u` have the shape of the symbols, [B, U, M, S]."""

    contract = SOLVER.but(accepts={"rho"})

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        if self.method.rho is None:
            raise InputError("admm needs a value for rho")
        self.half_rho = self.method.rho / 2
        if "channel" in changed:
            self.gram = site.gram()
            inverse = site.per_station.inverse(self.half_rho * self.gram + site.eye_n)
            self.inverse = self.half_rho * inverse
        if not warm:
            self.z = self.m = self.u = np.zeros_like(site.s)

    def round(self) -> Steps:
        site = self.site
        half_rho = self.half_rho
        n = site.degree[:, None, None]
        gx = site.per_station.apply(self.gram, self.x)
        self.x = site.per_station.apply(self.inverse, gx + site.backward(self.z - self.m - self.u))
        sums = yield from Share(site.forward(self.x))
        self.m = sums.values / n
        self.z = (site.s + half_rho * (self.m + self.u)) / (n + half_rho)
        self.u = self.u + self.m - self.z

        g = -half_rho * self.u  # the dual variable, in the scale that the stopping rule takes
        self.primal = site.user_energy(site.s - sums.values - g)
        with site.uncounted():
            self.dual = site.energy(self.x - site.backward(g))
