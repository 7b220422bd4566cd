"""Algorithms as a user of release 0.1.0 could write them: for one station, on public names."""

import runpy
from pathlib import Path

import numpy as np

from bsnode.algorithms import ALGORITHMS, Algorithm, Reduce, Share

EXAMPLE = Path(__file__).resolve().parents[2] / "examples/own_algorithm/jacobi.py"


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


PLUG_INS = {"jacobi": runpy.run_path(str(EXAMPLE))["Jacobi"], "own-bp": OwnBp, "halved": Halved}
