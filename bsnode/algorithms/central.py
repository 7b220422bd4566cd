"""The centralized baseline: one place collects CSI and symbols, solves, and sends x back.

A block is one round. The stations' parcels are gathered at the centre, which finds regularized
zero-forcing exactly, and scatters each station's x. The centre knows every column, so it also
follows the power rule by itself, and the stations need no agreement.

This file is a station's side, and `central_solver.py` is the centre's. A station's parcel has:

    data        the symbols of the users whose anchor it is, so that each user's travel once
    channel     its CSI of the users that it serves, if that is new
    statistics  its whitener Q, if it has one and that is new
    labels      its number of antennas, and then `label_fields` for each of its users

The labels imply the arrays' shapes, so the arrays travel flat. A power rule that counts all
interference takes a second gather, with the CSI of the users that a station only hears.
"""

import numpy as np

from bsnode.algorithms.balancing import heard_channels_of
from bsnode.algorithms.base import SOLVER, Algorithm, Site, Steps, Traffic, Transmission
from bsnode.algorithms.central_solver import CentralSolver, label_fields
from bsnode.algorithms.linalg import Array, hermitian_to_reals
from bsnode.algorithms.power import power_rule_of
from bsnode.algorithms.requests import Gather, Parcel, Scatter


class Central(Algorithm):
    """One station's part in the centralized scheme. Only the centre's `solver` is given work."""

    contract = SOLVER.but(
        pattern="centre",
        iterative=False,
        scales="columns",
        accepts={"zero_beta", "floor", "switch"},
    )
    load = 0.0  # the highest power over limit of any station, before alpha

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        if not hasattr(self, "solver"):
            self.rule = power_rule_of(self.method)
            self.solver = CentralSolver(self.method)
        self.solver.begin(site, changed)
        if "channel" in changed:
            self.channel_due = True
        if "statistics" in changed:
            self.statistics_due = True

    def round(self) -> Steps:
        gathered = yield from Gather(self._parcels(), symbols=True)
        if "heard" in self.rule.needs and self.channel_due:
            unserved = yield from Gather(self._parcels_of_unserved())
            self.solver.take_unserved(unserved)
        self.channel_due = False
        self.statistics_due = False

        replies = {}
        if gathered:  # only at the centre
            replies = self.solver.replies_to(gathered)
        arrived = yield from Scatter(replies)
        self.x = np.array([parcel.data for parcel in arrived.values()]).reshape(self.x.shape)
        self.load = arrived[self.site.station].labels[0]

    def transmission(self) -> Transmission:
        scaled = self.rule.stream_scales(self.solver.scaled_streams)
        return Transmission(self.x, scaled, load=self.load)

    def _parcels(self) -> dict[int, Parcel]:
        """Return the parcel that each station of the site sends to the centre."""
        site = self.site
        n = site.h.shape[3]
        label_table = self._label_table()
        symbols = site.s
        if self.method.precoder:
            symbols = symbols[:1].sum(3)  # these are rows of the identity, which have one value
        # The codec `floor` rounds row by row, so it must see the rows.
        csi_shape = (-1, n) if self.method.codec == "floor" else (-1,)

        parcels = {}
        for index, (station, links) in enumerate(site.each):
            streams = site.real[links]
            anchored_streams = streams & site.anchored[links, None]
            data = symbols[:, links][:, anchored_streams].ravel()
            csi = None
            if self.channel_due:
                csi = site.h[:, links][:, streams].reshape(csi_shape)
            whitener = None
            if self.statistics_due and site.whitener is not None:
                # The centre needs a station's whitener to know its power.
                whitener = hermitian_to_reals(site.whitener.reshape(-1, n, n)[index])
            parcels[station] = Parcel(data, csi, whitener, labels=[n, *label_table[links].ravel()])
        return parcels

    def _label_table(self) -> Array:
        """Return the labels of the site's links, as [links, fields]."""
        site = self.site
        by_field = {
            "user": site.users,
            "antennas": site.antennas,
            "anchored": site.anchored.astype(int),
            "ridge": site.ridge[:, 0].astype(int),
            "column": site.place.streams[:, 0],
            "gain": site.gains,
        }
        # As objects, whole numbers stay whole beside the gains, and take fewer bytes.
        return np.array([by_field[field] for field in label_fields(self.method)], object).T

    def _parcels_of_unserved(self) -> dict[int, Parcel]:
        """Return parcels with each station's CSI of the streams that it hears and does not serve.

        The labels are the keys of all streams that it hears, and then their noise, which is 0 for
        those that it does not serve. New statistics add the error covariances of all of them.
        """
        parcels = {}
        for station, heard in heard_channels_of(self.site).items():
            errors = None
            if self.statistics_due and heard.errors is not None:
                errors = hermitian_to_reals(heard.errors)
            parcels[station] = Parcel(
                channel=heard.h[:, heard.noise == 0],
                statistics=errors,
                labels=[*heard.streams.tolist(), *heard.noise.tolist()],
            )
        return parcels
