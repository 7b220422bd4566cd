"""Schemes as a user of release 0.3.0 could write them, each with a `Contract`."""

import numpy as np

from bsnode.algorithms import Algorithm, Beamformer, Contract, Gather, Option, Parcel, Scatter


class Shrunk(Beamformer):
    """Local MMSE with a regularizer that is an option of its own."""

    contract = Contract(
        pattern="nobody", power="fractional", options={"ridge": Option(2.0, "times the noise")}
    )

    def directions(self):
        site = self.site
        gram = site.heard.conj().swapaxes(1, 2) @ site.heard
        return site.forward(np.linalg.inv(gram + self.params["ridge"] * site.eye_n))


class MatchedAtTheCentre(Algorithm):
    """Maximum ratio, with weights that a centre finds from the stations' CSI."""

    contract = Contract(pattern="centre", linear=True)

    def round(self):
        site = self.site
        gathered = yield from Gather({site.station: Parcel(channel=site.h)})
        weights = {}
        for station, (_, channel, _, _, _) in gathered.items():  # a parcel has five fields
            weights[station] = Parcel(channel=channel.conj())
        scattered = yield from Scatter(weights)
        self.x = np.einsum("bumn,bums->bns", scattered[site.station].channel, site.s)


class Counted(Algorithm):
    """Maximum ratio, over the number of users that the stations count along the cables."""

    contract = Contract(pattern="cables", linear=True)

    def round(self):
        def count(children):
            below = sum(parcel.statistics[0] for parcel in children.values())
            return Parcel(statistics=np.array([below + float(self.site.anchored.sum())]))

        at_root = yield from self.inward(count)
        total = yield from self.outward(lambda parent: parent or at_root)
        self.x = self.site.backward(self.site.s) / total.statistics[0]


PLUG_INS = {"shrunk": Shrunk, "matched": MatchedAtTheCentre, "counted": Counted}
