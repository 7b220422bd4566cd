"""Algorithms as a user of release 0.1.0 could write them: for one station, on public names."""

from typing import ClassVar

import numpy as np

from bsnode.algorithms import ALGORITHMS, Algorithm, Reduce, Share


class Jacobi(Algorithm):
    """Block Jacobi, as the example of the releases was."""

    parameters: ClassVar = {"step": 0.5}
    linear = True  # in the symbols, so the rate of every round can be found exactly

    def begin(self, site, changed, warm):
        self.g = np.zeros_like(site.s)
        self.inverse = None

    def round(self):
        site = self.site
        if self.inverse is None:
            # A Share is answered with each user's sum over its stations.
            sums = yield Share(covariances=site.project(site.eye_n))
            self.inverse = np.linalg.inv(sums.covariances + site.eye_m)
        sums = yield Share(site.forward(self.x))
        residual = site.s - sums.values - self.g
        self.g = self.g + self.params["step"] * self.inverse @ residual
        self.x = site.backward(self.g)
        # From these two, the stations decide when to stop.
        self.primal, self.dual = site.user_energy(residual), 0.0


class OwnBp(Algorithm):
    """Uses every field of a `Share`, and a `Reduce`."""

    def begin(self, site, changed, warm):
        self.y = self.g = np.zeros_like(site.s)
        self.c = site.project(site.eye_n)

    def round(self):
        site = self.site
        floor = np.full((1, len(site.users)), 0.5)
        y, c = yield Share(self.y, self.c, True, "channel", False, 0.1, self.g, floor)
        w = np.linalg.inv(c + site.eye_m)
        v = np.linalg.inv(site.eye_n + site.backward(w @ site.h))
        self.x = v @ site.backward(w @ (site.s - y))
        self.g = w @ (site.s - y - site.forward(self.x))
        s = site.project(v)
        self.c = np.linalg.solve(site.eye_m - s @ w, s)
        self.y = site.forward(self.x) - self.c @ self.g
        (self.primal,) = yield Reduce(np.array([site.user_energy(self.g)]), np.maximum)
        self.dual = 0.0


class Halved(ALGORITHMS["amp"]):
    """Builds on one of ours, and takes x to be one station's."""

    def round(self):
        yield from super().round()
        _, antennas, _ = self.x.shape
        self.x = self.x * np.where(np.arange(antennas) == self.site.station, 0.5, 1)[:, None]


PLUG_INS = {"jacobi": Jacobi, "own-bp": OwnBp, "halved": Halved}
