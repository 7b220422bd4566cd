"""ADMM in sharing form (Boyd et al., Section 8.3), the paper's baseline."""

import numpy as np

from bsnode.algorithms.base import SOLVER, Algorithm, Share, Site, Steps, Traffic
from bsnode.errors import InputError


class Admm(Algorithm):
    contract = SOLVER.but(accepts={"rho"})

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        if self.method.rho is None:
            raise InputError("admm needs a value for rho")
        self.half_rho = self.method.rho / 2
        self.gram = site.backward(site.h)
        self.inverse = self.half_rho * np.linalg.inv(self.half_rho * self.gram + site.eye_n)
        if not warm:
            self.z = self.m = self.u = np.zeros_like(site.s)

    def round(self) -> Steps:
        site, half_rho = self.site, self.half_rho
        n = site.degree[:, None, None]
        self.x = self.inverse @ (self.gram @ self.x + site.backward(self.z - self.m - self.u))
        sums = yield from Share(site.forward(self.x))
        self.m = sums.values / n
        self.z = (site.s + half_rho * (self.m + self.u)) / (n + half_rho)
        self.u = self.u + self.m - self.z
        g = -half_rho * self.u
        self.primal = site.user_energy(site.s - sums.values - g)
        self.dual = site.energy(self.x - site.backward(g))
