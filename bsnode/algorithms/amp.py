"""Approximate message passing (the paper's Algorithm 1).

g_k stands for the paper's (Omega_k + beta I)^-1 nu_k. Sigma_l is never inverted: it is singular
when a station has fewer streams than antennas.
"""

import numpy as np

from bsnode.algorithms.base import SOLVER, Algorithm, Share, Site, Steps, Traffic
from bsnode.algorithms.column_norms import SETTLING_ROUNDS, scale_from
from bsnode.algorithms.linalg import Array, damp


class Amp(Algorithm):
    contract = SOLVER.but(accepts={"damping"}, scales="symbols")

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        self.s, self.scalings_left = site.s, SETTLING_ROUNDS * self.wants_scale
        if not warm:
            self.g = np.zeros_like(site.s)
            self.hg = site.zero_x()
            self.v = site.eye_n

    def round(self) -> Steps:
        site = self.site
        sums = yield from Share(site.forward(self.x), site.project(self.v))
        w = np.linalg.inv(sums.covariances + site.eye_m)
        self.v = np.linalg.inv(site.backward(w @ site.h) + site.eye_n)
        self.rescale(w)
        self.update_means(sums.values, w, self.v)

    def rescale(self, w: Array) -> None:
        """For power per stream. All of a user's stations have the very same W."""
        if self.scalings_left:
            self.scale, self.scalings_left = scale_from(w), self.scalings_left - 1
            self.s = self.site.s * self.scale

    def update_means(self, hx: Array, w: Array, v: Array) -> None:
        """The lines for g and x, given W = (Omega + I)^-1 and V = (Sigma + I)^-1."""
        site, damping = self.site, self.method.damping
        miss = self.s - hx - self.g
        self.primal, self.dual = site.user_energy(miss), site.energy(self.x - self.hg)
        # W (s - H x + Omega g) = g + W (s - H x - g), and V (Sigma x + b) = x + V (b - x).
        self.g = damp(self.g + w @ miss, self.g, damping)
        self.hg = site.backward(self.g)
        self.x = damp(self.x + v @ (self.hg - self.x), self.x, damping)
