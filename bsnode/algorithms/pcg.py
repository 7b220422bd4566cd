"""Preconditioned conjugate gradients (PCG) for regularized zero-forcing.

It solves A g = s for A = H H^H + beta I, and then x = H^H g. The preconditioner P has each user's
own block of A, inverted. With the residual r = s - A g, a round is:

    u = P r            gamma = r^H u            delta = u^H A u

and then a step along a new direction, as `SearchDirection` has it. A u takes one sum over each
user's stations. This is the form of Chronopoulos and Gear, which gets both inner products from one
reduction over the network.

Every batch entry and symbol is a system of its own. Each station keeps a copy of its users'
vectors; the copies agree, since all of them see the same sums.

Axes: B is the batch, U the station's users, M a user's antennas and S the symbols.
"""

import numpy as np

from bsnode.algorithms.base import SOLVER, Algorithm, HandOvers, Reduce, Share, Site, Steps, Traffic
from bsnode.algorithms.linalg import Array, divide_or_zero
from bsnode.algorithms.requests import Coding
from bsnode.algorithms.site import PerStation
from bsnode.options import Method

CODEC_NOTE = "pcg does not bear the rounding of {}: it sent complex128."
SINGLE_PRECISION_SQUARED = 2.0**-48  # the square of complex64's relative rounding error


class SearchDirection:
    """The direction p of conjugate gradients, with its product `ap` = A p. A step is:

        b = gamma / last gamma            a = gamma / (delta - b gamma / last a)
        p = u + b p

    and then the solution gains a p, and the residual loses a A p.
    """

    def __init__(self) -> None:
        # A division by 0 gives 0 here, so the first step has b = 0.
        self.p = self.ap = self.gamma = self.a = np.zeros(())

    def step(self, u: Array, au: Array, gamma: Array, delta: Array) -> tuple[Array, Array]:
        """Return what the solution gains, and what the residual r loses.

        `u` is the preconditioned residual, `au` is A u, `gamma` is r^H u and `delta` is u^H A u.
        """
        b = divide_or_zero(gamma, self.gamma)
        self.a = divide_or_zero(gamma, delta - b * divide_or_zero(gamma, self.a))
        self.gamma = gamma
        self.p = u + b * self.p
        self.ap = au + b * self.ap
        return self.a * self.p, self.a * self.ap


class Pcg(Algorithm):
    """One station's PCG. It keeps `g` and `r` as [B, U, M, S].

    It sends complex128 unless the run's codec is complex64, and with `exact` even then.
    """

    contract = SOLVER.but(accepts={"zero_beta"}, linear=False)
    drift: PerStation  # how far single precision may have put r from the true residual, squared

    def __init__(self, site: Site, method: Method, exact: bool = False) -> None:
        # Rounding errors stay in the residual for good, so a coarse codec would give a wrong x.
        self.coding = Coding(exact=exact or method.codec != "complex64")
        super().__init__(site, method)

    @classmethod
    def remarks(cls, method: Method, hand_overs: HandOvers, zero_beta: bool) -> list[str]:
        if method.codec.startswith("complex"):
            return []
        return [CODEC_NOTE.format(method.codec)]

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        if "channel" in changed:
            self.preconditioner: Array | None = None
        if not warm:
            self.g = np.zeros_like(site.s)
        self.warm = warm
        self.r: Array | None = None

    def round(self) -> Steps:
        site = self.site
        ridge = site.ridge[..., None]  # beta, after scaling
        if self.r is None:
            yield from self._start()
        assert self.r is not None and self.preconditioner is not None
        u = site.per_user.apply(self.preconditioner, self.r)
        hu = site.backward(u)
        sums = yield from Share(site.forward(hu), coding=self.coding)

        # This station's parts [B, S] of the inner products. Each user must count once in all.
        weighted = u.conj() * site.portion
        gamma = site.total((weighted * self.r).real)
        delta = site.total((weighted * ridge * u).real) + (hu.conj() * hu).real.sum(-2)
        site.per_stream.count(len(u) * u.shape[-1], "data")
        totals = yield from Reduce(np.stack([gamma, delta], -3))
        gamma, delta = totals[:, :, None, None]

        gained, lost = self.search.step(u, sums.values + ridge * u, gamma, delta)
        self.g = self.g + gained
        self.r = self.r - lost
        self.x = site.backward(self.g)

        residual_energy = site.user_energy(self.r)
        if not self.coding.exact:
            self.drift = self.drift + SINGLE_PRECISION_SQUARED * residual_energy
        self.primal = residual_energy + self.drift
        self.dual = 0.0  # x is H^H g exactly

    def _start(self) -> Steps:
        """Find a block's first residual, and the preconditioner if the channel is new."""
        site = self.site
        ridge = site.ridge[..., None]
        if self.preconditioner is None:
            sums = yield from Share(covariances=site.project(site.eye_n), coding=self.coding)
            self.preconditioner = site.per_user.inverse(sums.covariances + ridge * site.eye_m)
        if self.warm:
            sums = yield from Share(site.forward(site.backward(self.g)), coding=self.coding)
            self.r = site.s - sums.values - ridge * self.g
        else:
            self.r = site.s
        self.search = SearchDirection()
        if self.coding.exact:
            self.drift = 0.0
        else:
            self.drift = SINGLE_PRECISION_SQUARED * site.user_energy(site.s)
