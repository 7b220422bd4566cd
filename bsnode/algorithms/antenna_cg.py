"""Conjugate gradients on (H^H H + I) x = H^H s, preconditioned by each station's own block.

It is `pcg` on the antennas' side, and the smaller system when streams outnumber antennas. There
H H^H has a null space, and rounding keeps `pcg` from ever settling it.
"""

import numpy as np

from bsnode.algorithms.base import SOLVER, Algorithm, Reduce, Share, Site, Steps, Traffic
from bsnode.algorithms.linalg import Array
from bsnode.algorithms.pcg import SearchDirection
from bsnode.algorithms.requests import Coding

EXACT = Coding(exact=True)


class AntennaCg(Algorithm):
    contract = SOLVER.but(linear=False)

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        if "channel" in changed:
            self.preconditioner = np.linalg.inv(site.backward(site.h) + site.eye_n)
        if not warm:
            self.x = site.zero_x()
        self.warm = warm
        self.r: Array | None = None

    def round(self) -> Steps:
        site = self.site
        if self.r is None:
            yield from self._start()
        assert self.r is not None
        u = self.preconditioner @ self.r
        sums = yield from Share(site.forward(u), coding=EXACT)
        au = site.backward(sums.values) + u
        products = [(u.conj() * v).real.sum(-2) for v in (self.r, au)]
        gamma, delta = (yield from Reduce(np.stack(products, -3)))[:, :, None]
        gained, lost = self.search.step(u, au, gamma, delta)
        self.x, self.r = self.x + gained, self.r - lost
        # With g = s - H x, the stopping rule's r is 0, and its d is this residual.
        self.primal, self.dual = 0.0, site.energy(self.r)

    def _start(self) -> Steps:
        site = self.site
        missing = site.s
        if self.warm:
            sums = yield from Share(site.forward(self.x), coding=EXACT)
            missing = missing - sums.values
        self.r, self.search = site.backward(missing) - self.x, SearchDirection()
