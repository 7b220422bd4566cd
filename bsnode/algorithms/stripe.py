"""Unidirectional team MMSE (Miretti, Björnson and Gesbert, arXiv 2104.15027). Each station cancels
what it can of the residual r, which starts as the symbols, and hands on the rest:

    x_l = (H_l^H D_l H_l + Z_l)^-1 H_l^H D_l r            r <- r - H_l x_l

Z_l is I plus the covariances of the estimates' errors. The diagonal D_l is the share of each
stream's residual that the later stations will leave. It runs backward once per change of
statistics, from D = I. A residual travels only for the streams that a later station serves.
"""

import numpy as np

from bsnode.algorithms.base import Algorithm, Site, Steps, Traffic, Transmission
from bsnode.algorithms.contract import Contract
from bsnode.algorithms.linalg import Array, adjoint, inverse_root
from bsnode.algorithms.requests import Parcel

SETTLED, MOST_STEPS = 1e-9, 60


def leave(t: Array, z: Array, later: Array, slopes: Array) -> tuple[Array, Array]:
    """D before a station from the D after it, for its T_k = E[h_k^H h_k] as [streams, N, N]:

        Q = (Z + sum_k d_k T_k)^-1            1 / d_k = 1 / D_k + tr(T_k Q)

    Newton's method solves that, from above. The slope of D in the regularizer comes with it: at the
    first station, it is each column's mean squared norm.
    """
    u = np.einsum("kij,ji->k", t, np.linalg.inv(z)).real
    for _ in range(MOST_STEPS):
        d = 1 / (1 / later + np.maximum(u, 0))
        q = np.linalg.inv(z + np.tensordot(d, t, 1))
        tq = d[:, None, None] * t @ q
        jacobian = np.eye(len(d)) - (tq.reshape(len(d), -1) @ tq.mT.reshape(len(d), -1).T).real
        step = np.linalg.solve(jacobian, np.einsum("kii->k", tq).real - d * u)
        u = u + step / d
        if abs(step).max() < SETTLED:
            break
    pull = d * slopes / later**2 + np.einsum("kij,ji->k", tq, q).real
    return d, d * np.linalg.solve(jacobian, pull)


class Stripe(Algorithm):
    contract = Contract(
        needs={"feed", "statistics", "heard"},
        pattern="chain",
        power="stream",
        scales="symbols",
        linear=True,
    )
    scales: Array | None = None

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        self.own, self.changed = site.place.streams[site.real], changed

    def round(self) -> Steps:
        if "statistics" in self.changed:
            yield from self.inward(self.weigh)
        if self.changed != {"data"} or not self.method.precoder:
            yield from self.outward(self.cancel)
        self.x = self.output

    def cancel(self, before: Parcel | None) -> Parcel:
        if feed := self.site.feed:
            r = feed.s[:, self.streams] * (1 if self.scales is None else self.scales[:, None])
        else:
            r = np.array(before and before.data, complex)
        h, own = self.site.h[:, self.site.real], np.searchsorted(self.streams, self.own)
        weighted = adjoint(h) * self.d
        self.output = np.linalg.solve(weighted @ h + self.z, weighted @ r[:, own])
        r[:, own] -= h @ self.output
        return Parcel(r[:, self.onward])

    def weigh(self, after: dict[int, Parcel]) -> Parcel:
        """A table of the streams that this station or a later one serves, with D and its slope."""
        site, n = self.site, len(self.site.eye_n)
        later = np.asarray(next((parcel.statistics for parcel in after.values()), np.zeros((3, 0))))
        self.streams = np.union1d(self.own, later[0].astype(int))
        self.onward, own = (np.searchsorted(self.streams, some) for some in (later[0], self.own))
        d, slopes = np.ones(len(self.streams)), np.zeros(len(self.streams))
        d[self.onward], slopes[self.onward] = later[1:]
        gains = np.einsum("umm->um", site.need("r")).real
        t, self.z = (gains[..., None, None] * site.need("t")[:, None] / n)[site.real], site.eye_n
        if site.errors is not None:
            errors = site.errors[np.searchsorted(site.place.heard_streams, self.own)]
            t, self.z = t - errors, self.z + errors.sum(0)
        self.d = d[own]
        if len(own):
            d[own], slopes[own] = leave(t, self.z, self.d, slopes[own])
        if site.feed and self.wants_scale:
            self.scales = inverse_root(slopes)
        return Parcel(statistics=np.array([self.streams, d, slopes]))

    def transmission(self) -> Transmission:
        if not self.wants_scale:
            return super().transmission()
        keys, scales, feed = np.zeros(0, int), np.zeros(0), self.site.feed
        if feed and self.scales is not None:
            keys, scales = feed.keys[self.streams], self.scales
        return Transmission(self.x, (keys, np.tile(scales, (len(self.x), 1))))
