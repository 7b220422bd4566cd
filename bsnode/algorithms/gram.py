"""Exact RZF in one sweep in and one out along the cables (Li, Jeon, Cavallaro and Studer, arXiv
1804.10987). It is what belief propagation becomes on a tree.

    inward     F_l = the triangular factor of [its children's F; H_l^H]       root: F^H F = H H^H
    root       R = the triangular factor of [F; I]
    outward    g = (R^H R)^-1 s, and x_l = H_l^H g; or for a precoder F, from which each finds its R

F goes out in place of R: rounding cannot make R singular then, and |F (R^H R)^-1 e_k| is column k's
norm, with no difference of nearly equal numbers. A factor has a column for each stream that is
served below it. The streams' numbers travel with the statistics.
"""

import numpy as np

from bsnode.algorithms.base import Algorithm, Site, Steps, Traffic, Transmission
from bsnode.algorithms.contract import Contract
from bsnode.algorithms.linalg import Array, adjoint, inverse_root
from bsnode.algorithms.requests import Parcel


def triangular(stacked: Array) -> Array:
    return np.asarray(np.linalg.qr(stacked, "r"))


def solve(factor: Array, ridge: Array, s: Array) -> Array:
    """(F^H F + diag(ridge))^-1 s, without forming that matrix."""
    below = np.broadcast_to(np.diag(np.sqrt(ridge)), (len(factor), len(ridge), len(ridge)))
    r = triangular(np.concatenate([factor, below], 1))
    if not r.diagonal(0, 1, 2).all():  # with no ridge, a codec can round a stream away
        return np.zeros((len(r), *s.shape[-2:]), complex)
    # Turned over, R^H is upper triangular too, so that neither solve swaps rows.
    z = np.linalg.solve(adjoint(r)[:, ::-1, ::-1], s[..., ::-1, :])[:, ::-1]
    return np.linalg.solve(r, z)


class Gram(Algorithm):
    contract = Contract(
        needs={"feed"},
        pattern="cables",
        target="rzf",
        accepts={"floor", "zero_beta"},
        scales="norms",
        linear=True,
    )

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        self.own, self.h_adjoint = site.place.streams[site.real], adjoint(site.h[:, site.real])
        self.changed, self.by_norms = changed, self.method.power == "stream"
        if "statistics" in changed:
            self.below = dict[int, Array]()  # each child's streams

    def round(self) -> Steps:
        if self.changed != {"data"}:
            yield from self.inward(self.add)
        if not self.method.precoder:
            yield from self.outward(self.precode)
        elif self.changed != {"data"}:
            yield from self.outward(self.invert)
        self.x = self.output

    def add(self, children: dict[int, Parcel]) -> Parcel:
        due = "statistics" in self.changed
        if due:
            self.below = {n: np.asarray(p.statistics, int) for n, p in children.items()}
            self.streams = np.unique(np.concatenate([self.own, *self.below.values()]))
        parts = [(self.own, self.h_adjoint)]
        parts += [(self.below[n], np.asarray(p.channel)) for n, p in sorted(children.items())]
        ends = np.cumsum([part.shape[1] for _, part in parts])
        stacked = np.zeros((len(self.h_adjoint), ends[-1], len(self.streams)), complex)
        for (streams, part), end in zip(parts, ends, strict=True):
            stacked[:, end - part.shape[1] : end, self._among(streams)] = part
        factor = triangular(stacked)
        if feed := self.site.feed:
            # The root goes by the same rounded numbers as the others.
            self.factor = self.site.rounded(factor, "factor") if self.method.precoder else factor
            self.ridge = feed.ridge[self.streams]
            if self.by_norms:
                self.scales = self._scales(self.factor, self._inverse(self.factor))
        return Parcel(channel=factor, statistics=self.streams if due else None, form="factor")

    def precode(self, parent: Parcel | None) -> dict[int, Parcel]:
        if feed := self.site.feed:
            s = feed.s[:, self.streams] * (self.scales[..., None] if self.by_norms else 1)
            parent = Parcel(solve(self.factor, self.ridge, s))
        assert parent and parent.data is not None
        g = parent.data
        if feed:
            g = self.site.rounded(g, "values")
        self.output = self.h_adjoint @ g[:, self._among(self.own)]
        return {n: Parcel(g[:, self._among(streams)]) for n, streams in self.below.items()}

    def invert(self, parent: Parcel | None) -> Parcel:
        if feed := self.site.feed:
            table = np.array([self.streams, self.ridge, feed.s[0].diagonal().real[self.streams]])
            due = "statistics" in self.changed
            parent = Parcel(channel=self.factor, statistics=table if due else None, form="factor")
        assert parent and parent.channel is not None
        if parent.statistics is not None:
            self.columns, self.ridge = parent.statistics[0].astype(int), parent.statistics[1]
            self.units = parent.statistics[2]
        inverse = self._inverse(parent.channel)
        scales = self._scales(parent.channel, inverse)[:, None] if self.by_norms else 1
        rows, self.output = inverse[:, np.searchsorted(self.columns, self.own)], self.site.zero_x()
        self.output[..., self.columns] = self.h_adjoint @ rows * (scales * self.units)
        return parent

    def transmission(self) -> Transmission:
        if not self.by_norms:
            return super().transmission()
        if (feed := self.site.feed) and hasattr(self, "scales"):
            return Transmission(self.x, (feed.keys[self.streams], self.scales))
        return Transmission(self.x, (np.zeros(0, int), np.zeros((len(self.x), 0))))

    def _among(self, streams: Array) -> Array:
        return np.searchsorted(self.streams, streams)

    def _inverse(self, factor: Array) -> Array:
        return solve(factor, self.ridge, np.eye(len(self.ridge)))

    def _scales(self, factor: Array, inverse: Array) -> Array:
        return inverse_root((abs(factor @ inverse) ** 2).sum(1))
