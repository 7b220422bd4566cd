"""Conjugate gradients for regularized zero-forcing, with the antennas' signal x as the unknown.

It solves A x = H^H s for A = H^H H + I, preconditioned by each station's own block of A. The steps
are those of `pcg.py`, which solves for a vector on the users' side.

`auto` falls back on this when streams outnumber antennas. It is then the smaller system. Also,
H H^H then has a null space, and rounding keeps `pcg` from ever settling it.
"""

import numpy as np

from bsnode.algorithms.base import SOLVER, Algorithm, Reduce, Share, Site, Steps, Traffic
from bsnode.algorithms.linalg import Array
from bsnode.algorithms.pcg import SearchDirection
from bsnode.algorithms.requests import Coding

EXACT = Coding(exact=True)  # rounding errors would stay in the residual for good


class AntennaCg(Algorithm):
    """One station's conjugate gradients. It keeps its own rows [B, N, S] of x and of r."""

    contract = SOLVER.but(linear=False)

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        if "channel" in changed:
            self.preconditioner = site.per_station.inverse(site.gram() + site.eye_n)
        if not warm:
            self.x = site.zero_x()
        self.warm = warm
        self.r: Array | None = None

    def round(self) -> Steps:
        site = self.site
        if self.r is None:
            yield from self._start()
        assert self.r is not None
        u = site.per_station.apply(self.preconditioner, self.r)
        sums = yield from Share(site.forward(u), coding=EXACT)
        au = site.backward(sums.values) + u

        # This station's parts [B, S] of r^H u and u^H A u.
        gamma = (u.conj() * self.r).real.sum(-2)
        delta = (u.conj() * au).real.sum(-2)
        site.count(u.size / len(site.each), "data")
        totals = yield from Reduce(np.stack([gamma, delta], -3))
        gamma, delta = totals[:, :, None]

        gained, lost = self.search.step(u, au, gamma, delta)
        self.x = self.x + gained
        self.r = self.r - lost
        # With g = s - H x, the stopping rule's s - H x - g is 0, and its x - H^H g is -r.
        self.primal = 0.0
        self.dual = site.energy(self.r)

    def _start(self) -> Steps:
        """Find a block's first residual, r = H^H (s - H x) - x."""
        site = self.site
        user_residual = site.s
        if self.warm:
            sums = yield from Share(site.forward(self.x), coding=EXACT)
            user_residual = user_residual - sums.values
        self.r = site.backward(user_residual) - self.x
        self.search = SearchDirection()
