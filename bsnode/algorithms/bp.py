"""Belief propagation (the paper's Section III-A), with projected messages.

Station l sends y_kl = H_kl x_{l->k} and C_kl = H_kl V_{l->k} H_kl^H. The fixed point is exact RZF
for any C_kl, as long as y_kl was formed with the C_kl that the neighbours hold.
"""

import numpy as np

from bsnode.algorithms.base import Algorithm, Share, Site, Steps, Sums, Traffic
from bsnode.algorithms.linalg import Array, damp, energy, trace_of_product
from bsnode.algorithms.statistics import bp_covariances
from bsnode.options import Method

# Rounded covariances that were sent every round would flicker, and differences would never die out.
ROUNDING = 0.01


class Bp(Algorithm):
    accepts = frozenset({"damping", "covariances", "lossy_ms"})
    settle: float | None = None  # the fraction by which a covariance must move to be sent again

    def __init__(self, site: Site, method: Method) -> None:
        if method.covariances != "live" or method.codec.startswith("delta"):
            self.settle = self.settle or ROUNDING
        self.shared: Array | None = None  # the C that was last offered to the neighbours
        super().__init__(site, method)

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        source = self.method.covariances
        if not warm:
            self.y = self.g = self.hx = np.zeros_like(site.s)
        if "statistics" in changed:
            self.average_due = source == "statistics"
        # Whether C stays as it is for this block.
        self.fixed = source == "statistics" or (
            source == "previous" and "statistics" not in changed
        )
        if self.shared is None or ("channel" in changed and not warm and not self.fixed):
            self.c = site.project(site.eye_n)
        elif self.fixed:
            self.c = self.shared
        self.others: Array | None = None
        self.floor: Array | None = None

    def round(self) -> Steps:
        site = self.site
        if self.average_due:
            self.c = yield from bp_covariances(site)
            self.average_due = False
        sums: Sums = yield Share(
            self.y,
            self.c,
            others=True,
            traffic="statistics" if self.method.covariances == "statistics" else "channel",
            settle=self.settle,
            pull=self.g,
            floor=self.floor,
        )
        self.shared = self.c
        if sums.covariances is not self.others:
            self._update_covariances(sums.covariances)
        # In place where possible: on a wide batch, new arrays cost as much as the arithmetic.
        r = np.subtract(site.s, sums.values, order="C")
        # What the last round's x and g miss, now that the neighbours have answered them.
        miss = self.spread @ self.g
        miss += self.hx
        miss -= r
        x = self.gain @ r.reshape(*site.stacked.shape[:2], r.shape[-1])
        self.hx = site.forward(x)
        r -= self.hx
        self.g = self.w @ r
        y = self.c @ self.g
        self.y = damp(np.subtract(self.hx, y, out=y), self.y, self.method.damping)
        self.primal = site.user_energy(miss) / self.method.damping**2
        self.dual = energy(x - self.x)
        self.x = x

    def _update_covariances(self, others: Array) -> None:
        site = self.site
        self.others = others
        self.spread = others + site.eye_m
        self.w = np.linalg.inv(self.spread)
        wh = self.w @ site.h
        v = np.linalg.inv(site.eye_n + site.backward(wh))
        # V H^H W with users side by side, [B, N, U M]: x is this times r.
        self.gain = v @ wh.reshape(site.stacked.shape).conj().swapaxes(1, 2)
        if not self.fixed:
            s = site.project(v)
            self.c = np.linalg.solve(site.eye_m - s @ self.w, s)
        if self.settle:
            # The user's weakest direction, shared out among its stations. Padding adds 1 to tr W.
            padding = len(site.eye_m) - site.antennas
            inverse = np.maximum(trace_of_product(self.w, site.eye_m) - padding, 1e-15)
            self.floor = 1 / (site.degree * inverse)
