"""A power for each stream in symbol mode, where no station holds a column of the precoder.

The power rule `stream` gives each column of regularized zero-forcing (RZF) unit norm. A scheme
that precodes symbols never forms the columns, so it estimates their norms, and scales each
stream's symbols before it precodes them.

With A = (H H^H + I)^-1, the columns' squared norms are the diagonal of A - A^2. User k's block of A
is close to (I + sum_l C_kl)^-1, where the C_kl are the covariance messages of belief propagation
(BP) or AMP. So those two get the scales from their own messages, and other schemes run BP's
covariance recursion first.

Axes: B is the batch, U a station's users, M a user's antennas and S the symbols.
"""

import dataclasses
from typing import ClassVar

import numpy as np

from bsnode.algorithms.base import Algorithm, Share, Site, Steps, Traffic
from bsnode.algorithms.linalg import Array, inverse_root
from bsnode.algorithms.requests import Asking

SETTLING_ROUNDS = 6  # the scale follows the covariances this long, and then stays
# The recursion needs a beta above 0. A channel with none is multiplied by this, which makes a beta
# of 1 tiny beside it.
NEARLY_ZERO_FORCING = 1e3


def scale_from(a: Array) -> Array:
    """Return 1 over each column's norm [B, U, M, 1], from each user's block of A [B, U, M, M]."""
    squared_norms = np.einsum("...ii->...i", a).real - np.vecdot(a, a).real
    return inverse_root(squared_norms)[..., None]


def with_scaled_symbols(site: Site, scale: Array) -> Site:
    """Return a copy of the site whose symbols are multiplied by `scale` [B, U, M, 1]."""
    return dataclasses.replace(site, s=site.s * scale)


def find_scale(site: Site) -> Asking[Array]:
    """Return the streams' scales [B, U, M, 1], from some rounds of BP's covariance messages."""
    boost = np.where(site.ridge == 0, NEARLY_ZERO_FORCING, 1.0)[..., None]
    site = dataclasses.replace(site, h=site.h * boost)
    c = site.project(site.eye_n)
    for _ in range(SETTLING_ROUNDS - 1):
        others = yield from Share(covariances=c, others=True)
        w = site.per_user.inverse(others.covariances + site.eye_m)
        v = site.per_station.inverse(site.eye_n + site.gram(site.per_user.product(w, site.h)))
        s = site.project(v)
        c = site.per_user.solve(site.eye_m - site.per_user.product(s, w), s)
    total = yield from Share(covariances=c)  # the very same at all of a user's stations
    a = site.per_user.inverse(total.covariances + site.eye_m)
    return np.asarray(scale_from(a) / boost)


class AnchoredSymbols:
    """How the symbols enter BP's residual r_k = s_k - (the other stations' messages y).

    Unless `wants_scale` is set, each station simply uses the symbols that it has.

    With it, one station of each user, its anchor, scales the symbols and subtracts them from the y
    that it sends. So they reach the others inside their sums. The reason is that a codec leaves
    each station with a slightly different sum of covariances. Scales of their own would differ
    too, and the fixed point would be RZF for no symbols at all.
    """

    def __init__(self, site: Site, wants_scale: bool) -> None:
        self.site = site
        self.wants_scale = wants_scale
        self.scale: Array | None = None  # of the last round's symbols
        self._next_scale: Array | None = None
        self._rounds = 0

    def to_send(self, y: Array) -> Array:
        """Return the message y [B, U, M, S], less the scaled symbols of the anchored users."""
        if self._next_scale is None:
            return y
        if self.scale is not self._next_scale or self._rounds == 1:
            self.scale = self._next_scale
            self._anchored_symbols = self.site.s * self.scale * self.site.anchored[:, None, None]
        return np.asarray(y - self._anchored_symbols)

    def residual(self, other_y: Array, c: Array, other_c: Array) -> Array:
        """Return r [B, U, M, S] from the others' y, and update the scale from the covariances."""
        if not self.wants_scale:
            return np.asarray(self.site.s - other_y)
        self._rounds += 1
        if self._rounds <= SETTLING_ROUNDS:
            a = self.site.per_user.inverse(c + other_c + self.site.eye_m)
            self._next_scale = scale_from(a)
        if self._rounds == 1:  # no anchor has sent symbols yet, so each station takes its own scale
            self.scale = self._next_scale
            return np.asarray(self.site.s * self.scale - other_y)
        return np.asarray(self._anchored_symbols - other_y)


class Prescaled(Algorithm):
    """A wrapper that finds the streams' scales, and then runs a scheme on the scaled symbols."""

    inner_class: ClassVar[type[Algorithm]]
    inner: Algorithm | None = None

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        if "channel" in changed:
            self.scale = None
        # Finding the scale takes messages, so the inner scheme begins its block in the first round.
        self._first_round = True
        self._changed = changed
        self._warm = warm

    def round(self) -> Steps:
        if self.scale is None:
            self.scale = yield from find_scale(self.site)
        if self._first_round:
            self._begin_inner(with_scaled_symbols(self.site, self.scale))
            self._first_round = False
        assert self.inner is not None
        yield from self.inner.round()
        self.x = self.inner.x
        self.primal = self.inner.primal
        self.dual = self.inner.dual

    def _begin_inner(self, scaled_site: Site) -> None:
        if self.inner is None:
            method = self.method.model_copy(update={"power": "common"})
            self.inner = self.inner_class(scaled_site, method)
        else:
            self.inner.renew(scaled_site, self._changed, self._warm)


def prescaled(scheme: type[Algorithm]) -> type[Algorithm]:
    """Return a subclass of `Prescaled` that wraps this scheme, and has its name."""
    return type(scheme.__name__, (Prescaled,), {"inner_class": scheme})
