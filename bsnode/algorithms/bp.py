"""Belief propagation (the paper's Section III-A), with projected messages.

Station l sends y_kl = H_kl x_{l->k} and C_kl = H_kl V_{l->k} H_kl^H, and is answered with their
sums over user k's other stations. The fixed point is exact RZF for any C_kl, as long as y_kl was
formed with the C_kl that the neighbours hold.
"""

import numpy as np

from bsnode.algorithms.base import SOLVER, Algorithm, Share, Site, Steps, Traffic
from bsnode.algorithms.bp_messages import CovarianceMessages
from bsnode.algorithms.column_norms import AnchoredSymbols
from bsnode.algorithms.linalg import Array, adjoint, damp
from bsnode.options import Method


class Bp(Algorithm):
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
        c = yield from messages.next()
        y = self.symbols.within(self.y)
        other_y, other_c = yield from Share(
            y, c, others=True, traffic=messages.traffic, coding=messages.coding(self.g)
        )
        if other_c is not self.other_c:
            self.update_covariances(other_c)
        self.update_means(self.symbols.less(other_y, c, other_c))
        self.scale = self.symbols.scale

    def update_covariances(self, other_c: Array) -> None:
        site, self.other_c = self.site, other_c
        self.omega = other_c + site.eye_m
        self.w = np.linalg.inv(self.omega)  # W_k = (I + the others' C)^-1
        wh = self.w @ site.h
        v = np.linalg.inv(site.eye_n + site.backward(wh))  # V = (I + sum_k H_k^H W_k H_k)^-1
        self.gain = site.stack(site.stack(wh).times(adjoint(v)))  # W_k H_k V
        self.messages.weigh(self.w)
        if not self.messages.fixed:
            # V_{l->k} is V without user k. By the inversion lemma, C_k = (I - S_k W_k)^-1 S_k.
            s = site.project(v)
            self.messages.c = np.linalg.solve(site.eye_m - s @ self.w, s)

    def update_means(self, r: Array) -> None:
        """r_k is s_k less the others' y."""
        site, damping = self.site, self.method.damping
        x = self.gain.adjoint_times(r)  # V sum_k H_k^H W_k r_k
        # What the last round's x and g miss, now that the neighbours have answered them.
        self.primal = site.user_energy(self.omega @ self.g + self.hx - r) / damping**2
        self.dual = site.energy(x - self.x)
        self.x, self.hx = x, site.forward(x)
        self.g = self.w @ (r - self.hx)
        self.y = damp(self.hx - self.messages.c @ self.g, self.y, damping)
