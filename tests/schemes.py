"""Schemes written with the public interface, in a file that daemons can load."""

import time

import numpy as np

from bsnode.algorithms import Algorithm, Beamformer, Contract, Gather, Parcel, Scatter, Share


def named(kind):
    """Return the `algorithm` option that names a class of this file."""
    return f"{__file__}:{kind}"


class Summing(Algorithm):
    """Exact RZF: the Gram matrix and the symbols are added up inward, and g goes outward."""

    contract = Contract(pattern="cables", target="rzf", linear=True)

    def round(self):
        site = self.site
        count = site.place.all_streams
        h = np.zeros((len(site.h), count, site.h.shape[3]), complex)
        s = np.zeros((len(site.h), count, site.s.shape[3]), complex)
        h[:, site.place.streams[site.real]] = site.h[:, site.real]
        mine = site.real & site.anchored[:, None]
        s[:, site.place.streams[mine]] = site.s[:, mine]

        def add(children):
            gram = h @ h.conj().swapaxes(1, 2) + sum(p.channel for p in children.values())
            return Parcel(channel=gram, data=s + sum(p.data for p in children.values()))

        sums = yield from self.inward(add)

        def pass_on(from_parent):
            if from_parent:
                return from_parent
            return Parcel(np.linalg.solve(sums.channel + np.eye(count), sums.data))  # at the root

        g = yield from self.outward(pass_on)
        self.x = h.conj().swapaxes(1, 2) @ g.data


class Ponderous(Summing):
    """Station 1 takes 1.5 s before it sends anything."""

    def round(self):
        if self.site.station == 1:
            time.sleep(1.5)
        yield from super().round()


class Centred(Algorithm):
    """Maximum ratio by way of the centre, twice over."""

    contract = Contract(pattern="centre", linear=True)

    def round(self):
        site = self.site
        for _ in range(2):
            parcel = Parcel(site.s, site.h, site.degree * 1.5, [site.station, 0.25])
            came = yield from Gather({site.station: parcel})
            assert all(
                p.labels == [n, 0.25] and p.statistics.dtype == float for n, p in came.items()
            )
            xs = {n: np.einsum("bumn,bums->bns", p.channel.conj(), p.data) for n, p in came.items()}
            answers = yield from Scatter({n: Parcel(data=x) for n, x in xs.items()})
            self.x = answers[site.station].data


class Ring(Algorithm):
    """Averages a number with its neighbours along the cables, and never shares."""

    contract = Contract(pattern="cables", target="rzf", iterative=True)

    def begin(self, site, changed, warm):
        self.value = np.array([site.station + 0j])

    def round(self):
        others = self.site.place.cabled
        came = yield from self.swap(dict.fromkeys(others, self.value))
        old = self.value
        self.value = (old + sum(came.values())) / (1 + len(came))
        self.x = self.site.zero_x() + self.value
        self.primal = 0.0
        self.dual = abs(self.value - old)[0] ** 2


class OneWay(Algorithm):
    """The first station never waits, so it gets far ahead of the last."""

    contract = Contract(pattern="chain", iterative=True)

    def round(self):
        depth = yield from self.outward(lambda p: Parcel(statistics=p.statistics + 1 if p else 0.0))
        self.x = self.x + np.atleast_1d(depth.statistics)


class Conjugate(Beamformer):
    """Maximum ratio, which also makes one exchange that it does not need."""

    contract = Contract(needs={"gains"}, power="stream")

    def directions(self):
        yield from Share(covariances=self.site.project(self.site.eye_n))
        return self.site.h * 1


class Careless(Algorithm):
    """Richardson's iteration, which adds up a user's terms by itself where it should ask."""

    contract = Contract(target="rzf", iterative=True, vectorized=True, linear=True)

    def begin(self, site, changed, warm):
        self.g = np.zeros_like(site.s)

    def round(self):
        site = self.site
        same_user = site.users[:, None] == site.users
        residual = site.s - np.einsum("uv,bvms->bums", same_user, site.forward(self.x)) - self.g
        self.g = self.g + 1e-3 * residual
        self.x = site.backward(self.g)
        self.primal = site.user_energy(residual)
        self.dual = 0.0
