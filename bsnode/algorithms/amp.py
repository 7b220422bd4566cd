"""Approximate message passing (AMP) for regularized zero-forcing.

This is Algorithm 1 of Wen, Chen, Wong and Ting (arXiv 1303.6387). For station l and user k, with
the regularizer beta scaled to 1, and from x_l = 0, V_l = I and g_k = 0, a round is:

    Omega_k = sum_l H_kl V_l H_kl^H              W_k = (Omega_k + I)^-1
    Sigma_l = sum_k H_kl^H W_k H_kl              V_l = (Sigma_l + I)^-1
    g_k = W_k (s_k - sum_l H_kl x_l + Omega_k g_k)
    x_l = V_l (Sigma_l x_l + sum_k H_kl^H g_k)

The two sums over l are the messages. g_k stands for the paper's (Omega_k + beta I)^-1 nu_k.
Sigma_l is never inverted: it is singular when a station has fewer streams than antennas.
"""

import numpy as np

from bsnode.algorithms.base import SOLVER, Algorithm, Share, Site, Steps, Traffic
from bsnode.algorithms.column_norms import SETTLING_ROUNDS, scale_from
from bsnode.algorithms.linalg import Array, damp


class Amp(Algorithm):
    """One station's AMP. It keeps `g` [B, U, M, S], `hg` = H^H g [B, N, S] and `v` [B, N, N]."""

    contract = SOLVER.but(accepts={"damping"}, scales="symbols")

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        self.s = site.s
        self.scalings_left = SETTLING_ROUNDS if self.wants_scale else 0
        if not warm:
            self.g = np.zeros_like(site.s)
            self.hg = site.zero_x()
            self.v = site.eye_n

    def round(self) -> Steps:
        site = self.site
        sums = yield from Share(site.forward(self.x), site.project(self.v))
        w = site.per_user.inverse(sums.covariances + site.eye_m)
        sigma = site.gram(site.per_user.product(w, site.h))
        self.v = site.per_station.inverse(sigma + site.eye_n)
        self.rescale(w)
        self.update_means(sums.values, w, self.v)

    def rescale(self, w: Array) -> None:
        """Scale the symbols for a power per stream, in the first rounds of a block that wants it.

        All of a user's stations have the very same W, so they find the same scale.
        """
        if self.scalings_left:
            self.scalings_left -= 1
            self.scale = scale_from(w)
            self.s = self.site.s * self.scale

    def update_means(self, hx: Array, w: Array, v: Array) -> None:
        """Update g and x, given each user's sum `hx` of H x, and this round's W and V."""
        site = self.site
        damping = self.method.damping
        residual = self.s - hx - self.g
        self.primal = site.user_energy(residual)
        self.dual = site.energy(self.x - self.hg)
        # W (s - H x + Omega g) = g + W (s - H x - g), and V (Sigma x + b) = x + V (b - x).
        self.g = damp(self.g + site.per_user.apply(w, residual), self.g, damping)
        self.hg = site.backward(self.g)
        self.x = damp(self.x + site.per_station.apply(v, self.hg - self.x), self.x, damping)
