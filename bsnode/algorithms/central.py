"""The centralized baseline: one station collects CSI and symbols, solves, and sends x back."""

import numpy as np

from bsnode.algorithms.base import Algorithm, Gather, Parcel, Scatter, Site, Steps, Traffic
from bsnode.algorithms.linalg import Array, adjoint


class Central(Algorithm):
    iterative = False
    accepts = frozenset({"zero_beta"})

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        if "channel" in changed:
            self.channel_due = True
            # At the root: each station's streams, and its channel [B, streams, N].
            self.channels: dict[int, tuple[Array, Array]] = {}

    def round(self) -> Steps:
        parcels: list[Parcel] = yield Gather(self._parcel())
        self.channel_due = False
        answer: Parcel = yield Scatter(self._solve(parcels) if parcels else [])
        self.x = answer.arrays["data"].reshape(self.x.shape)

    def _parcel(self) -> Parcel:
        """Labels: four numbers a user. Only a user's anchor sends its symbols."""
        site = self.site
        real = np.arange(site.h.shape[2]) < site.antennas[:, None]
        labels = np.stack([site.users, site.antennas, site.anchored, site.ridge[:, :1].sum(1)], 1)
        arrays: dict[Traffic, Array] = {}
        if not self.method.precoder:
            arrays["data"] = site.s[:, real & site.anchored[:, None]].ravel()
        else:
            # The symbols are rows of the identity: one value each, and where it stands.
            rows = site.s[0, real & site.anchored[:, None]]
            arrays["data"] = rows.sum(1) + 0j
            labels = np.column_stack([labels, abs(site.s[0, :, 0]).argmax(1)])
        if self.channel_due:
            arrays["channel"] = site.h[:, real].ravel()
        return Parcel(site.station, [site.h.shape[3], *labels.astype(int).ravel().tolist()], arrays)

    def _solve(self, parcels: list[Parcel]) -> list[Parcel]:
        batch, _, symbols = self.x.shape
        width = 5 if self.method.precoder else 4
        tables = [np.array(parcel.labels[1:], int).reshape(-1, width) for parcel in parcels]
        users = sorted({(row[0], row[1], row[3]) for table in tables for row in table.tolist()})
        ends = np.cumsum([antennas for _, antennas, _ in users], dtype=int)
        streams = {k: np.arange(end - m, end) for (k, m, _), end in zip(users, ends, strict=True)}
        ridge = np.array([value for _, m, value in users for _ in range(m)], complex)

        def rows_of(table: Array) -> Array:
            return np.concatenate([np.zeros(0, int), *(streams[k] for k in table[:, 0])])

        s = np.zeros((batch, len(ridge), symbols), complex)
        for parcel, table in zip(parcels, tables, strict=True):
            anchored = table[table[:, 2] == 1]
            rows = rows_of(anchored)
            if self.method.precoder:
                columns = [row[4] + i for row in anchored for i in range(row[1])]
                s[:, rows, columns] = parcel.arrays["data"]
            else:
                s[:, rows] = parcel.arrays["data"].reshape(batch, len(rows), symbols)
            if "channel" in parcel.arrays:
                rows = rows_of(table)
                h = parcel.arrays["channel"].reshape(batch, len(rows), parcel.labels[0])
                self.channels[parcel.station] = rows, h
        gram = np.tile(np.diag(ridge), (batch, 1, 1))
        for rows, h in self.channels.values():
            gram[:, rows[:, None], rows] += h @ adjoint(h)
        g = np.linalg.solve(gram, s)
        return [
            Parcel(station, [], {"data": (adjoint(h) @ g[:, rows]).ravel()})
            for station, (rows, h) in self.channels.items()
        ]
