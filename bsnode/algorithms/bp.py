"""Belief propagation (BP) for regularized zero-forcing (RZF), with projected messages.

This is Section III-A of Wen, Chen, Wong and Ting (arXiv 1303.6387). There, station l sends user k
a mean x_{l->k} and a covariance V_{l->k}. Here it sends their smaller projections
y_kl = H_kl x_{l->k} and C_kl = H_kl V_{l->k} H_kl^H, and is answered with their sums over user k's
other stations j. With the regularizer beta scaled to 1, a round at station l is:

    W_k = (I + sum_j C_kj)^-1                    r_k = s_k - sum_j y_kj
    V   = (I + sum_k H_kl^H W_k H_kl)^-1         x_l = V sum_k H_kl^H W_k r_k
    S_k = H_kl V H_kl^H                          g_k = W_k (r_k - H_kl x_l)
    C_kl = (I - S_k W_k)^-1 S_k                  y_kl = H_kl x_l - C_kl g_k

The fixed point is exact RZF for any C_kl, as long as y_kl was formed with the C_kl that the
neighbours hold. So the covariances may be rounded, old or averaged; `bp_messages.py` chooses them.

Axes: B is the batch, U the station's users, M a user's antennas and S the symbols.
"""

import numpy as np

from bsnode.algorithms.base import SOLVER, Algorithm, Share, Site, Steps, Traffic
from bsnode.algorithms.bp_messages import CovarianceMessages
from bsnode.algorithms.column_norms import AnchoredSymbols
from bsnode.algorithms.linalg import Array, adjoint, damp
from bsnode.options import Method


class Bp(Algorithm):
    """One station's BP. It keeps `y`, `g` and `hx` = H x, each as [B, U, M, S]."""

    contract = SOLVER.but(accepts={"damping", "covariances", "lossy_ms"}, scales="symbols")
    settle: float | None = None  # the fraction by which a covariance must move to be sent again

    def __init__(self, site: Site, method: Method) -> None:
        self.messages = CovarianceMessages(method, self.settle)
        super().__init__(site, method)

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        if not warm:
            self.y = self.g = self.hx = np.zeros_like(site.s)
        self.messages.begin(site, changed, warm)
        self.symbols = AnchoredSymbols(site, self.wants_scale)
        self.other_c: Array | None = None

    def round(self) -> Steps:
        messages = self.messages
        c = yield from messages.to_send()
        y = self.symbols.to_send(self.y)
        other_y, other_c = yield from Share(
            y, c, others=True, traffic=messages.traffic, coding=messages.coding(self.g)
        )
        if other_c is not self.other_c:  # an unchanged sum comes back as the same object
            with self.messages.charged_where_changed(other_c, self.other_c):
                self.update_covariances(other_c)
        self.update_means(self.symbols.residual(other_y, c, other_c))
        self.scale = self.symbols.scale

    def update_covariances(self, other_c: Array) -> None:
        """Update W, V and the next C, from the sum [B, U, M, M] of the other stations' C."""
        site = self.site
        self.other_c = other_c
        self.omega = other_c + site.eye_m
        self.w = site.per_user.inverse(self.omega)
        wh = site.per_user.product(self.w, site.h)
        v = site.per_station.inverse(site.eye_n + site.gram(wh))
        self.gain = site.stack(site.stack(wh).times(adjoint(v), "channel"))  # W_k H_k V
        self.messages.update_negligible(self.w)
        if not self.messages.fixed:
            # V_{l->k} is V without user k, which the matrix inversion lemma gives.
            s = site.project(v)
            sw = site.per_user.product(s, self.w)
            self.messages.c = site.per_user.solve(site.eye_m - sw, s)

    def update_means(self, r: Array) -> None:
        """Update x, g and the next y, from the symbols less the other stations' y."""
        site = self.site
        damping = self.method.damping
        x = self.gain.adjoint_times(r)
        # What the last round's x and g miss, now that the neighbours have answered them.
        self.primal = site.user_energy(self.omega @ self.g + self.hx - r) / damping**2
        self.dual = site.energy(x - self.x)
        self.x = x
        self.hx = site.forward(x)
        self.g = site.per_user.apply(self.w, r - self.hx)
        self.y = damp(self.hx - site.per_user.apply(self.messages.c, self.g), self.y, damping)
