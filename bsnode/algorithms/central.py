"""The centralized baseline: one station collects CSI and symbols, solves, and sends x back."""

import numpy as np

from bsnode.algorithms.base import Algorithm, Site, Steps, Traffic
from bsnode.algorithms.linalg import Array, adjoint
from bsnode.algorithms.requests import Gather, Parcel, Scatter


class Central(Algorithm):
    iterative = False
    accepts = frozenset({"zero_beta"})
    vectorized = True

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        if "channel" in changed:
            self.channel_due = True
            # At the root: each station's streams, and its channel [B, streams, N].
            self.channels: dict[int, tuple[Array, Array]] = {}

    def round(self) -> Steps:
        parcels: list[Parcel] = yield Gather(self._parcels())
        self.channel_due = False
        answers: list[Parcel] = yield Scatter(self._solve(parcels) if parcels else [])
        self.x = np.reshape([answer.arrays["data"] for answer in answers], self.x.shape)

    def _parcels(self) -> list[Parcel]:
        """Labels: four numbers a user. Only a user's anchor sends its symbols."""
        site = self.site
        real = np.arange(site.h.shape[2]) < site.antennas[:, None]
        spoken_for = real & site.anchored[:, None]
        labels = [site.users, site.antennas, site.anchored, site.ridge[:, 0]]
        s = site.s
        if self.method.precoder:
            # The symbols are rows of the identity: one value each, and where it stands.
            labels.append(abs(s[0, :, 0]).argmax(1))
            s = s[:1].sum(3)
        table = np.stack(labels, 1).astype(int)
        parcels = []
        for station, own in site.each:
            arrays: dict[Traffic, Array] = {"data": s[:, own][:, spoken_for[own]].ravel()}
            if self.channel_due:
                arrays["channel"] = site.h[:, own][:, real[own]].ravel()
            parcels.append(Parcel(station, [site.h.shape[3], *table[own].ravel().tolist()], arrays))
        return parcels

    def _solve(self, parcels: list[Parcel]) -> list[Parcel]:
        batch, _, symbols = self.x.shape[-3:]
        width = 5 if self.method.precoder else 4
        table = np.array([n for parcel in parcels for n in parcel.labels[1:]], int)
        table = table.reshape(-1, width)
        # From here on, the table has a row for each antenna of each link's user.
        antennas = table[:, 1]
        antenna = np.arange(antennas.sum()) - np.repeat(np.cumsum(antennas) - antennas, antennas)
        table = np.repeat(table, antennas, 0)
        keys = table[:, 0] * antennas.max(initial=1) + antenna
        _, first, streams = np.unique(keys, return_index=True, return_inverse=True)

        s = np.zeros((batch, len(first), symbols), complex)
        end = 0
        for parcel in parcels:
            own = slice(end, end := end + sum(parcel.labels[2::width]))
            rows, anchored = streams[own], table[own, 2] == 1
            if self.method.precoder:
                columns = table[own, 4] + antenna[own]
                s[:, rows[anchored], columns[anchored]] = parcel.arrays["data"]
            elif anchored.any():
                s[:, rows[anchored]] = parcel.arrays["data"].reshape(batch, -1, symbols)
            if "channel" in parcel.arrays:
                h = parcel.arrays["channel"].reshape(batch, len(rows), parcel.labels[0])
                self.channels[parcel.station] = rows, h
        gram = np.tile(np.diag(table[first, 3] + 0j), (batch, 1, 1))
        for rows, h in self.channels.values():
            gram[:, rows[:, None], rows] += h @ adjoint(h)
        g = np.linalg.solve(gram, s)
        return [
            Parcel(station, [], {"data": (adjoint(h) @ g[:, rows]).ravel()})
            for station, (rows, h) in self.channels.items()
        ]
