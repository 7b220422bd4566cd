"""Conjugate gradients on (H H^H + beta I) g = s, preconditioned by each user's own block.

This is the form of Chronopoulos and Gear, which gets both inner products of an iteration from one
reduction. Every batch entry and symbol is a system of its own. Each station keeps a copy of its
users' vectors; the copies agree, since all of them see the same sums.
"""

import numpy as np

from bsnode.algorithms.base import SOLVER, Algorithm, HandOvers, Reduce, Share, Site, Steps, Traffic
from bsnode.algorithms.linalg import Array, divide_or_zero
from bsnode.algorithms.requests import Coding
from bsnode.algorithms.site import PerStation
from bsnode.options import Method

ROUNDING = "pcg does not bear the rounding of {}: it sent complex128."


class SearchDirection:
    """The direction p, its product with the system's matrix, and the step along it."""

    def __init__(self) -> None:
        self.p = self.ap = self.gamma = self.a = np.zeros(())

    def step(self, u: Array, au: Array, gamma: Array, delta: Array) -> tuple[Array, Array]:
        """What the solution gains and the residual loses, for u = M^-1 r, r^H u and u^H A u."""
        b = divide_or_zero(gamma, self.gamma)
        self.gamma, self.a = gamma, divide_or_zero(gamma, delta - b * divide_or_zero(gamma, self.a))
        self.p, self.ap = u + b * self.p, au + b * self.ap
        return self.a * self.p, self.a * self.ap


class Pcg(Algorithm):
    contract = SOLVER.but(accepts={"zero_beta"}, linear=False)
    drift: PerStation  # what single precision hides from r, as a squared norm

    def __init__(self, site: Site, method: Method, exact: bool = False) -> None:
        # Rounding errors stay in the residual for good, so a coarse codec would give a wrong x.
        self.coding = Coding(exact=exact or method.codec != "complex64")
        super().__init__(site, method)

    @classmethod
    def remarks(cls, method: Method, hand_overs: HandOvers, zero_beta: bool) -> list[str]:
        return [ROUNDING.format(method.codec)] * (not method.codec.startswith("complex"))

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        if "channel" in changed:
            self.preconditioner: Array | None = None
        if not warm:
            self.g = np.zeros_like(site.s)
        self.warm = warm
        self.r: Array | None = None

    def round(self) -> Steps:
        site = self.site
        ridge = site.ridge[..., None]
        if self.r is None:
            yield from self._start()
        assert self.r is not None and self.preconditioner is not None
        u = self.preconditioner @ self.r
        hu = site.backward(u)
        sums = yield from Share(site.forward(hu), coding=self.coding)
        # gamma = r^H u and delta = u^H (H H^H + beta I) u, each [B, S]
        weighted = u.conj() * site.portion
        gamma = site.total((weighted * self.r).real)
        delta = site.total((weighted * ridge * u).real) + (hu.conj() * hu).real.sum(-2)
        products = (yield from Reduce(np.stack([gamma, delta], -3)))[:, :, None, None]
        gained, lost = self.search.step(u, sums.values + ridge * u, *products)
        self.g, self.r = self.g + gained, self.r - lost
        self.x = site.backward(self.g)
        residual = site.user_energy(self.r)
        if not self.coding.exact:
            self.drift = self.drift + 2.0**-48 * residual
        self.primal, self.dual = residual + self.drift, 0.0

    def _start(self) -> Steps:
        site = self.site
        if self.preconditioner is None:
            sums = yield from Share(covariances=site.project(site.eye_n), coding=self.coding)
            own = sums.covariances + site.ridge[..., None] * site.eye_m
            self.preconditioner = np.linalg.inv(own)
        r = site.s
        if self.warm:
            sums = yield from Share(site.forward(site.backward(self.g)), coding=self.coding)
            r = r - sums.values - site.ridge[..., None] * self.g
        self.r, self.search = r, SearchDirection()
        self.drift = 0.0 if self.coding.exact else 2.0**-48 * site.user_energy(site.s)
