"""Block Jacobi on (H H^H + I) g = s. Channel and symbols arrive scaled so that beta is 1."""

import numpy as np

from bsnode.algorithms import Algorithm, Contract, Option, Share, Site, Steps
from bsnode.algorithms.base import Traffic


class Jacobi(Algorithm):
    contract = Contract(
        target="rzf",
        iterative=True,
        linear=True,
        options={"step": Option(0.5, "the share of a correction that a round applies")},
    )

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        self.g = np.zeros_like(site.s)
        self.inverse = None

    def round(self) -> Steps:
        site = self.site
        if self.inverse is None:
            # A Share is answered with each user's sum over its stations.
            sums = yield from Share(covariances=site.project(site.eye_n))
            self.inverse = np.linalg.inv(sums.covariances + site.eye_m)
        sums = yield from Share(site.forward(self.x))
        residual = site.s - sums.values - self.g
        self.g = self.g + self.params["step"] * self.inverse @ residual
        self.x = site.backward(self.g)
        # From these two, the stations decide when to stop.
        self.primal, self.dual = site.user_energy(residual), 0.0
