"""Algorithms as a user of release 0.2.0 could write them, with its class attributes and `Send`."""

from typing import ClassVar

import numpy as np

from bsnode.algorithms import ALGORITHMS, Algorithm
from bsnode.algorithms.requests import Message, Send


def neighbours(site):
    return sorted(set(site.around.heard) - {site.station})


class Polite(Algorithm):
    """Local RZF that backs off by what its neighbours say of their channels' strength."""

    iterative = False
    hears = linear = True
    parameters: ClassVar = {"care": 0.5}
    accepts = frozenset({"floor"})
    default_power = "stream"

    def round(self):
        site, others = self.site, neighbours(self.site)
        shapes = {
            n: (len(site.h), len(site.around.heard[n]), site.around.antennas[n]) for n in others
        }
        arrived = yield Send(
            (("csi", "channel"), ("reals", "statistics")),
            [Message(site.station, others, [site.heard, site.limit[:1]])],
            {(n, site.station): [shapes[n], (1,)] for n in others},
        )
        loud = sum(np.mean(abs(csi) ** 2) * limit[0] for csi, limit in arrived.values())
        gram = site.heard.conj().swapaxes(1, 2) @ site.heard
        ridge = (1 + self.params["care"] * loud) * site.eye_n
        self.x = np.linalg.solve(gram + ridge, site.backward(site.s))


class Gossip(Algorithm):
    """Iterates through `Send` alone."""

    hears = True

    def round(self):
        site, others = self.site, neighbours(self.site)
        own = np.ones(1) if not self.x.any() else np.array([np.log1p(abs(self.x).sum())])
        arrived = yield Send(
            (("values", "data"),),
            [Message(site.station, others, [own + 0j])],
            {(n, site.station): [(1,)] for n in others},
        )
        self.x = site.backward(site.s) / (1 + sum(abs(a[0][0]) for a in arrived.values()))
        self.primal = self.dual = 1.0


class Latest(Algorithm):
    """Local MMSE on the CSI of the last moment, with no backhaul."""

    iterative = cooperative = False
    hears = predicts = True

    def round(self):
        site = self.site
        gram = site.fresh.conj().swapaxes(1, 2) @ site.fresh + site.innovations.sum(0)
        self.x = np.linalg.solve(gram + site.eye_n, site.backward(site.s))
        yield from ()


class Slowed(ALGORITHMS["amp"]):
    """Has code of its own, and says none of the three attributes again."""

    def round(self):
        before = self.x
        yield from super().round()
        self.x = (self.x + before) / 2


class ManyAtOnce(ALGORITHMS["amp"]):
    vectorized = scales_streams = linear = True

    def round(self):
        yield from super().round()
        self.x = 0.9 * self.x


PLUG_INS = {
    "polite": Polite,
    "gossip": Gossip,
    "latest": Latest,
    "slowed": Slowed,
    "many-at-once": ManyAtOnce,
}
