"""Power per stream in symbol mode, where no station holds a column.

With A = (H H^H + I)^-1, the columns' squared norms are the diagonal of A - A^2. User k's block of A
is close to (I + sum_l C_kl)^-1, for the covariance messages C_kl of BP or AMP.
"""

import dataclasses
from typing import ClassVar

import numpy as np

from bsnode.algorithms.base import Algorithm, Share, Site, Steps, Traffic
from bsnode.algorithms.linalg import Array, inverse_root
from bsnode.algorithms.requests import Asking

SETTLING_ROUNDS = 6  # the scale follows the covariances this long, and then stays
NEARLY_ZERO_FORCING = 1e3  # the recursion needs a beta, so a channel with none is raised by this


def scale_from(a: Array) -> Array:
    """From each user's block of A, [B, U, M, M], to [B, U, M, 1]."""
    squares = np.einsum("...ii->...i", a).real - np.vecdot(a, a).real
    return inverse_root(squares)[..., None]


def scaled(site: Site, scale: Array) -> Site:
    return dataclasses.replace(site, s=site.s * scale)


def find_scale(site: Site) -> Asking[Array]:
    """BP's covariance recursion alone, for an algorithm that has none."""
    raising = np.where(site.ridge == 0, NEARLY_ZERO_FORCING, 1.0)[..., None]
    site = dataclasses.replace(site, h=site.h * raising)
    c = site.project(site.eye_n)
    for _ in range(SETTLING_ROUNDS - 1):
        w = np.linalg.inv((yield from Share(covariances=c, others=True)).covariances + site.eye_m)
        s = site.project(np.linalg.inv(site.eye_n + site.backward(w @ site.h)))
        c = np.linalg.solve(site.eye_m - s @ w, s)
    total = yield from Share(covariances=c)  # the very same at all of a user's stations
    return np.asarray(scale_from(np.linalg.inv(total.covariances + site.eye_m)) / raising)


class AnchoredSymbols:
    """BP's symbols. Under `stream`, a user's anchor alone scales them, and sends them within its y.

    A codec leaves each station with a slightly different sum of covariances. Scales of their own
    would differ too, and the fixed point would be RZF for no symbols at all.
    """

    def __init__(self, site: Site, wanted: bool) -> None:
        self.site, self.wanted = site, wanted
        self.scale: Array | None = None  # of the last round's symbols
        self._next: Array | None = None
        self._rounds = 0

    def within(self, y: Array) -> Array:
        if self._next is None:
            return y
        if self.scale is not self._next or self._rounds == 1:
            self.scale = self._next
            self._carried = self.site.s * self.scale * self.site.anchored[:, None, None]
        return np.asarray(y - self._carried)

    def less(self, other_y: Array, c: Array, other_c: Array) -> Array:
        """The symbols less the others' y, from what they sent."""
        if not self.wanted:
            return np.asarray(self.site.s - other_y)
        self._rounds += 1
        if self._rounds <= SETTLING_ROUNDS:
            self._next = scale_from(np.linalg.inv(c + other_c + self.site.eye_m))
        if self._rounds == 1:  # nothing is carried yet, so each station takes its own scale
            self.scale = self._next
            return np.asarray(self.site.s * self.scale - other_y)
        return np.asarray(self._carried - other_y)


class Prescaled(Algorithm):
    """Finds the scale first, and then runs `kind` on the scaled symbols."""

    kind: ClassVar[type[Algorithm]]
    inner: Algorithm | None = None

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        if "channel" in changed:
            self.scale = None
        self._due: tuple[frozenset[Traffic], bool] | None = changed, warm

    def round(self) -> Steps:
        if self.scale is None:
            self.scale = yield from find_scale(self.site)
        site = scaled(self.site, self.scale) if self._due else self.site
        if self.inner is None:
            self.inner = self.kind(site, self.method.model_copy(update={"power": "common"}))
        elif self._due:
            self.inner.renew(site, *self._due)
        self._due = None
        yield from self.inner.round()
        self.x, self.primal, self.dual = self.inner.x, self.inner.primal, self.inner.dual


def prescaled(kind: type[Algorithm]) -> type[Algorithm]:
    return type(kind.__name__, (Prescaled,), {"kind": kind})
