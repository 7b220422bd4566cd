"""The centralized baseline: one station collects CSI and symbols, solves, and sends x back.

It knows every column, so it also follows the power rule by itself, and no agreement is needed.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bsnode.algorithms import power
from bsnode.algorithms.balancing import HeardChannels, StationColumns, heard_channels_of
from bsnode.algorithms.base import SOLVER, Algorithm, Site, Steps, Traffic, Transmission
from bsnode.algorithms.linalg import (
    Array,
    adjoint,
    energy,
    hermitian_from_reals,
    hermitian_to_reals,
)
from bsnode.algorithms.neighbourhood import stream_keys, user_and_antenna
from bsnode.algorithms.requests import Gather, Parcel, Scatter


class GatheredStation(NamedTuple):
    """What the centre holds of a station, with a row for each stream that the station serves."""

    rows: Array  # among all streams at the centre
    h: Array  # [B, rows, N]
    gains: Array


class Central(Algorithm):
    contract = SOLVER.but(
        pattern="centre",
        iterative=False,
        scales="columns",
        accepts={"zero_beta", "floor", "switch"},
    )
    load = 0.0  # of the fullest station, before alpha

    def solve(self, s: Array, ridge: Array) -> dict[int, Array]:
        """x_l = H_l^H (sum_l H_l H_l^H + I)^-1 D s, where D has the streams' scales."""
        gram = np.tile(np.diag(ridge + 0j), (len(s), 1, 1))
        for rows, h, _ in self.members.values():
            gram[:, rows[:, None], rows] += h @ adjoint(h)
        columns = _CentreColumns(self, gram)
        scales = power.answer_locally(self.rule.column_scales(columns, self.site.hardening))
        if scales is not None:
            self.scales = np.broadcast_to(scales, s.shape[:2])
            s = self.scales[..., None] * s
        g = np.linalg.solve(gram, s)
        return {station: adjoint(h) @ g[:, rows] for station, (rows, h, _) in self.members.items()}

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        self.rule = power.power_rule_of(self.method)
        if "channel" in changed:
            self.channel_due, self.members = True, dict[int, GatheredStation]()
        if "statistics" in changed:
            self.statistics_due, self.whiteners = True, dict[int, Array]()
            self.heard = dict[int, HeardChannels]()
        self.keys, self.scales = np.zeros(0, int), np.zeros((len(site.h), 0))
        # A parcel's labels are the station's antennas, and then these for each of its users.
        self.fields = ["user", "antennas", "anchored", "ridge"]
        if self.method.precoder:
            self.fields.append("column")
        if "gains" in self.rule.needs:
            self.fields.append("gain")

    def transmission(self) -> Transmission:
        scaled = self.keys[: self.scales.shape[1]], self.scales
        return Transmission(self.x, self.rule.stream_scales(lambda: scaled), load=self.load)

    def round(self) -> Steps:
        parcels = yield from Gather(self._parcels(), symbols=True)
        if "heard" in self.rule.needs and self.channel_due:
            self._take_unserved((yield from Gather(self._unserved())))
        self.channel_due = self.statistics_due = False
        xs = self.solve(*self._unpack(parcels)) if parcels else {}
        load = self._fullest(xs)
        answers = yield from Scatter({n: Parcel(x.ravel(), labels=[load]) for n, x in xs.items()})
        self.x = np.reshape(np.array([answer.data for answer in answers.values()]), self.x.shape)
        self.load = answers[self.site.station].labels[0]

    def _parcels(self) -> dict[int, Parcel]:
        """Only a user's anchor sends its symbols. The labels imply the shapes, so none travel."""
        site, s, n = self.site, self.site.s, self.site.h.shape[3]
        known = {"user": site.users, "antennas": site.antennas, "anchored": site.anchored * 1}
        known |= {"ridge": site.ridge[:, 0].astype(int), "column": site.place.streams[:, 0]}
        table = np.array([known.get(field, site.gains) for field in self.fields], object).T
        s = s[:1].sum(3) if self.method.precoder else s  # a row of the identity is one value
        shape = (-1, n) if self.method.codec == "floor" else (-1,)  # it rounds row by row
        # The centre needs a station's whitener to know its power.
        told = site.whitener if self.statistics_due else None
        return {
            station: Parcel(
                s[:, own][:, site.real[own] & site.anchored[own, None]].ravel(),
                site.h[:, own][:, site.real[own]].reshape(shape) if self.channel_due else None,
                None if told is None else hermitian_to_reals(told.reshape(-1, n, n)[i]),
                labels=[n, *table[own].ravel()],
            )
            for i, (station, own) in enumerate(site.each)
        }

    def _unpack(self, parcels: dict[int, Parcel]) -> tuple[Array, Array]:
        """Take new channels. The answer has the symbols [B, streams, S] and each stream's ridge."""
        batch, _, symbols = self.x.shape[-3:]
        tables = [np.reshape(p.labels[1:], (-1, len(self.fields))) for p in parcels.values()]
        by_link = dict(zip(self.fields, np.concatenate(tables).T, strict=True))
        antennas = by_link["antennas"].astype(int)
        by_row = {field: np.repeat(column, antennas) for field, column in by_link.items()}
        keys = stream_keys(by_link["user"].astype(int), antennas)
        self.keys, first, streams = np.unique(keys, return_index=True, return_inverse=True)
        ends = np.append(0, np.cumsum(antennas))[np.cumsum([0, *map(len, tables)])]
        s = np.zeros((batch, len(first), symbols), complex)
        for (station, parcel), own in zip(parcels.items(), map(slice, ends, ends[1:]), strict=True):
            rows, anchored, data = streams[own], by_row["anchored"][own] == 1, np.array(parcel.data)
            if self.method.precoder:
                columns = by_row["column"][own].astype(int) + user_and_antenna(keys[own])[1]
                data = np.sign(data) if self.method.unit_norm else data
                s[:, rows[anchored], columns[anchored]] = data
            else:
                s[:, rows[anchored]] = data.reshape(batch, -1, symbols)
            if parcel.statistics is not None:
                self.whiteners[station] = hermitian_from_reals(parcel.statistics)
            if parcel.channel is not None:
                h = parcel.channel.reshape(batch, len(rows), int(parcel.labels[0]))
                self.members[station] = GatheredStation(rows, h, by_row.get("gain", keys)[own])
        return s, by_row["ridge"][first]

    def _unserved(self) -> dict[int, Parcel]:
        """What else a station hears, since that interferes too. The labels are all its keys, and
        the noise of those that it serves."""
        parcels = {}
        for station, (keys, h, errors, noise, _) in heard_channels_of(self.site).items():
            told = (
                hermitian_to_reals(errors) if errors is not None and self.statistics_due else None
            )
            labels = [*keys.tolist(), *noise.tolist()]
            parcels[station] = Parcel(None, h[:, noise == 0], told, labels)
        return parcels

    def _take_unserved(self, parcels: dict[int, Parcel]) -> None:
        for station, (_, others, errors, labels, _) in parcels.items():
            keys, noise = np.split(np.array(labels), 2)
            assert others is not None
            h = np.zeros((len(others), len(keys), others.shape[2]), complex)
            h[:, noise == 0], old = others, self.heard.get(station)
            known = (
                hermitian_from_reals(errors) if errors is not None else old.errors if old else None
            )
            limit = float(self.site.need("limits")[station])
            self.heard[station] = HeardChannels(keys.astype(int), h, known, noise, limit)

    def _fullest(self, xs: dict[int, Array]) -> float:
        """The highest load, of x as it will arrive."""
        site, load = self.site, 0.0
        for i, (station, x) in enumerate(xs.items()):
            # The first is the root's own, which is rounded only if the centre is elsewhere.
            rounded = site.rounded(x.ravel(), "values").reshape(x.shape)
            most = max(energy(self.sent_by(station, own)) for own in (rounded, x)[: 1 if i else 2])
            uses = len(x) * (1 if self.method.precoder else x.shape[2])
            load = max(load, most / uses / float(site.need("limits")[station]))
        return load

    def sent_by(self, station: int, x: Array) -> Array:
        """Return what a station's antennas send for an x that was found on its whitened channel."""
        return self.whiteners[station] @ x if station in self.whiteners else x


class _CentreColumns:
    """RZF's columns at the centre, as a power rule's `Columns`. They are found only if asked."""

    def __init__(self, centre: Central, gram: Array) -> None:
        self._centre = centre
        self._gram = gram

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self._gram)

    def _rows_of(self, station: int) -> Array:
        member = self._centre.members[station]
        return self._centre.sent_by(station, adjoint(member.h) @ self._inverse[:, member.rows])

    def squares(self) -> Array:
        return np.array([(abs(self._rows_of(n)) ** 2).sum(1) for n in self._centre.members])

    def gains(self) -> Array:
        members = self._centre.members
        gains = np.zeros((len(members), self._gram.shape[1]))
        for row, member in zip(gains, members.values(), strict=True):
            row[member.rows] = member.gains
        return gains

    def limits(self) -> Array:
        return self._centre.site.need("limits")[list(self._centre.members)]

    def parts(self) -> dict[int, StationColumns]:
        centre = self._centre
        parts = {}
        for station, member in centre.members.items():
            served = member.h
            if station in centre.whiteners:
                served = served @ np.linalg.inv(centre.whiteners[station])
            reach = centre.heard[station]
            reach.h[:, reach.noise > 0] = served
            parts[station] = StationColumns(reach, centre.keys, self._rows_of(station))
        return parts
