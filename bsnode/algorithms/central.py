"""The centralized baseline: one station collects CSI and symbols, solves, and sends x back.

It knows every column, so it also follows the power rule by itself, and no agreement is needed.
"""

import numpy as np

from bsnode.algorithms import power
from bsnode.algorithms.base import Algorithm, Site, Steps, Traffic
from bsnode.algorithms.linalg import Array, adjoint, energy
from bsnode.algorithms.neighbourhood import stream_keys
from bsnode.algorithms.requests import Gather, Parcel, Scatter


class Central(Algorithm):
    iterative = False
    accepts = frozenset({"zero_beta", "floor"})
    vectorized = scales_streams = linear = True
    load = 0.0  # of the fullest station, before alpha

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        if "channel" in changed:
            self.channel_due = True
            # At the root: each station's streams, and its channel [B, streams, N].
            self.channels: dict[int, tuple[Array, Array]] = {}
        self._scaled = np.zeros(0, int), np.zeros((len(site.h), 0))

    def scaled_streams(self) -> tuple[Array, Array]:
        return self._scaled

    def round(self) -> Steps:
        parcels: list[Parcel] = yield Gather(self._parcels())
        self.channel_due = False
        answers: list[Parcel] = yield Scatter(self._solve(parcels) if parcels else [])
        self.x = np.reshape([answer.arrays["data"] for answer in answers], self.x.shape)
        self.load = answers[0].labels[0]

    def _parcels(self) -> list[Parcel]:
        """Labels: four to six numbers a user. Only a user's anchor sends its symbols."""
        site = self.site
        spoken_for = site.real & site.anchored[:, None]
        labels = [site.users, site.antennas, site.anchored, site.ridge[:, 0]]
        s = site.s
        if self.method.precoder:
            # The symbols are rows of the identity: one value each, and where it stands.
            labels.append(abs(s[0, :, 0]).argmax(1))
            s = s[:1].sum(3)
        table = np.stack(labels, 1).astype(int)
        if self.method.power == "fractional" and site.gains is not None:
            table = np.column_stack([table.astype(object), site.gains.astype(object)])
        parcels = []
        for station, own in site.each:
            arrays: dict[Traffic, Array] = {"data": s[:, own][:, spoken_for[own]].ravel()}
            if self.channel_due:
                arrays["channel"] = site.h[:, own][:, site.real[own]].reshape(-1, site.h.shape[3])
            parcels.append(Parcel(station, [site.h.shape[3], *table[own].ravel().tolist()], arrays))
        return parcels

    def _solve(self, parcels: list[Parcel]) -> list[Parcel]:
        batch, _, symbols = self.x.shape[-3:]
        width = 4 + self.method.precoder + (self.method.power == "fractional")
        labels = np.reshape([n for parcel in parcels for n in parcel.labels[1:]], (-1, width))
        table = labels.astype(int)
        # From here on, the table has a row for each antenna of each link's user.
        antennas = table[:, 1]
        antenna = np.arange(antennas.sum()) - np.repeat(np.cumsum(antennas) - antennas, antennas)
        table = np.repeat(table, antennas, 0)
        keys = stream_keys(labels[:, 0].astype(int), antennas)
        keys, first, streams = np.unique(keys, return_index=True, return_inverse=True)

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
        if self.method.unit_norm or self.method.power not in (None, "common"):
            scale = self._scale(gram, np.repeat(labels[:, -1], antennas))
            if self.method.unit_norm:
                s = power.inverse_root(abs(s) ** 2) * s
            self._scaled, s = (keys, np.broadcast_to(scale, s.shape[:2])), s * scale[..., None]
        return self._answers(np.linalg.solve(gram, s))

    def _scale(self, gram: Array, gains: Array) -> Array:
        """Of each stream. `gains` has a value for each row of each station's channel."""
        assert self.site.limits is not None
        inverse = np.linalg.inv(gram)
        squares = np.zeros((len(self.channels), *gram.shape[:2]))
        table, end = np.zeros((len(self.channels), gram.shape[1])), 0
        for i, (rows, h) in enumerate(self.channels.values()):
            squares[i] = (abs(adjoint(h) @ inverse[:, rows]) ** 2).sum(1)
            table[i, rows] = gains[end : (end := end + len(rows))]
        rule = "fractional" if self.method.power == "fractional" else "stream"
        limits = self.site.limits[list(self.channels)]
        return power.alone(power.dense_scale(rule, squares, table, limits))

    def _answers(self, g: Array) -> list[Parcel]:
        """Each has the fullest station's load, of x as it will arrive."""
        site = self.site
        xs = {n: (adjoint(h) @ g[:, rows]).ravel() for n, (rows, h) in self.channels.items()}
        load = 0.0
        if site.limits is not None:
            uses = len(g) * (1 if self.method.precoder else g.shape[2])
            for i, (station, x) in enumerate(xs.items()):
                arrives = site.rounded(x, "values")
                # The first is the root's own, which is rounded only if the centre is elsewhere.
                most = energy(arrives) if i else max(energy(arrives), energy(x))
                load = max(load, most / uses / float(site.limits[station]))
        return [Parcel(station, [load], {"data": x}) for station, x in xs.items()]
