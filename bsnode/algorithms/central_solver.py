"""The centre's side of the centralized scheme: from the stations' parcels to each station's x.

`central.py` says what the parcels hold. With H_l the channel of station l to all streams, and D the
diagonal of the scales that the power rule gives the streams, the centre finds regularized
zero-forcing (RZF) as

    x_l = H_l^H (sum_j H_j H_j^H + I)^-1 D s

The I is 0 for a stream whose regularizer beta is 0. In precoder mode, s is the identity.

A stream is one antenna of a user, and is named by its key (see `neighbourhood.py`). The centre
numbers all streams that it learns of in the order of their keys.

Operations are counted as a careful centre would spend them on a carrier, where a precoder serves
many symbols. It keeps what it has found for as long as the channel stays. For each symbol it either
applies the whole precoder, or solves with a Cholesky factor and applies H^H, whichever costs less.

Axes: B is the batch, N a station's antennas and S the symbols.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.balancing import HeardChannels, StationColumns
from bsnode.algorithms.linalg import Array, adjoint, energy, hermitian_from_reals
from bsnode.algorithms.neighbourhood import stream_keys, user_and_antenna
from bsnode.algorithms.power import answer_locally, power_rule_of
from bsnode.algorithms.processor import UNCOUNTED
from bsnode.algorithms.requests import Parcel, Traffic
from bsnode.algorithms.site import Site
from bsnode.options import Method


def label_fields(method: Method) -> list[str]:
    """Return the names of the labels that a station's parcel has for each of its users."""
    fields = ["user", "antennas", "anchored", "ridge"]
    if method.precoder:
        fields.append("column")  # the precoder's column for the user's first stream
    if "gains" in power_rule_of(method).needs:
        fields.append("gain")
    return fields


class GatheredStation(NamedTuple):
    """What the centre holds of a station, with a row for each stream that the station serves."""

    streams: Array  # [rows] their numbers at the centre
    h: Array  # [B, rows, N]
    gains: Array | None  # [rows] large-scale, if the power rule needs them


class CentralSolver:
    """The centre's state. It keeps CSI and statistics for as long as they do not change."""

    def __init__(self, method: Method) -> None:
        self.method = method
        self.rule = power_rule_of(method)
        self.label_fields = label_fields(method)
        self.stations: dict[int, GatheredStation] = {}
        self.whiteners: dict[int, Array] = {}  # see `Site.whitener`
        self.heard: dict[int, HeardChannels] = {}  # for a power rule that counts all interference

    def begin(self, site: Site, changed: frozenset[Traffic]) -> None:
        """Begin a block. Of its own `site`, the centre reads only what holds for all stations."""
        self.site = site
        if "channel" in changed:
            self.stations = {}
            self._channel_is_new = True
        if "statistics" in changed:
            self.whiteners = {}
            self.heard = {}
        self.keys = np.zeros(0, int)  # of all streams
        self.scales = np.zeros((len(site.h), 0))  # [B, streams], once the power rule has set any

    def scaled_streams(self) -> tuple[Array, Array]:
        """Return the keys of the streams that have a scale, and those scales [B, streams]."""
        return self.keys[: self.scales.shape[1]], self.scales

    def replies_to(self, parcels: dict[int, Parcel]) -> dict[int, Parcel]:
        """Return a parcel for each station: its x, flat, with the highest load as a label."""
        # For the work on the channel, which need not be repeated while that stays.
        self.processor = self.site.centre if self._channel_is_new else UNCOUNTED
        s, ridge = self._unpack(parcels)
        x_by_station = self._solve(s, ridge)
        if not self.method.precoder:
            batch, _, symbols = s.shape
            self.site.centre.count(batch * symbols * self._cost_of_a_symbol(), "data")
        self._channel_is_new = False
        load = self._highest_load(x_by_station)
        return {station: Parcel(x.ravel(), labels=[load]) for station, x in x_by_station.items()}

    def take_unserved(self, parcels: dict[int, Parcel]) -> None:
        """Keep the stations' CSI of the streams that they hear and do not serve.

        The rows of the served streams stay 0, until `_CentreColumns.parts` fills them in.
        """
        for station, parcel in parcels.items():
            keys, noise = np.split(np.array(parcel.labels), 2)
            assert parcel.channel is not None
            batch, _, n = parcel.channel.shape
            h = np.zeros((batch, len(keys), n), complex)
            h[:, noise == 0] = parcel.channel

            errors = None
            if parcel.statistics is not None:
                errors = hermitian_from_reals(parcel.statistics)
            elif station in self.heard:
                errors = self.heard[station].errors
            limit = float(self.site.need("limits")[station])
            self.heard[station] = HeardChannels(keys.astype(int), h, errors, noise, limit)

    def transmitted(self, station: int, x: Array) -> Array:
        """Return what a station's antennas send for an x that was found on its whitened channel."""
        if station not in self.whiteners:
            return x
        return np.asarray(self.whiteners[station] @ x)

    def _unpack(self, parcels: dict[int, Parcel]) -> tuple[Array, Array]:
        """Keep any new CSI and whiteners. Return the symbols [B, streams, S], and their ridges."""
        batch, _, _, symbols = self.site.s.shape
        labels, rows_by_station = self._labels_by_row(parcels)
        self.keys, first_rows, stream_of_row = np.unique(
            labels["key"], return_index=True, return_inverse=True
        )
        s = np.zeros((batch, len(self.keys), symbols), complex)
        for station, parcel in parcels.items():
            rows = rows_by_station[station]
            streams = stream_of_row[rows]
            anchored = labels["anchored"][rows] == 1
            data = np.array(parcel.data)
            if self.method.precoder:
                _, antennas = user_and_antenna(labels["key"][rows])
                columns = labels["column"][rows].astype(int) + antennas
                if self.method.unit_norm:
                    data = np.sign(data)  # the symbols' units must not enter columns of unit norm
                s[:, streams[anchored], columns[anchored]] = data
            else:
                s[:, streams[anchored]] = data.reshape(batch, -1, symbols)

            if parcel.statistics is not None:
                self.whiteners[station] = hermitian_from_reals(parcel.statistics)
            if parcel.channel is not None:
                n = int(parcel.labels[0])
                h = parcel.channel.reshape(batch, len(streams), n)
                gains = labels["gain"][rows] if "gain" in labels else None
                self.stations[station] = GatheredStation(streams, h, gains)
        return s, labels["ridge"][first_rows]

    def _labels_by_row(
        self, parcels: dict[int, Parcel]
    ) -> tuple[dict[str, Array], dict[int, slice]]:
        """Return all parcels' labels as one table, and each station's rows in it.

        The table has a row for each stream of each station. It has a column for each of the label
        fields, and the stream's `key`.
        """
        field_count = len(self.label_fields)
        tables = [np.reshape(parcel.labels[1:], (-1, field_count)) for parcel in parcels.values()]
        by_link = dict(zip(self.label_fields, np.concatenate(tables).T, strict=True))
        antennas = by_link["antennas"].astype(int)
        by_row = {field: np.repeat(column, antennas) for field, column in by_link.items()}
        by_row["key"] = stream_keys(by_link["user"].astype(int), antennas)

        rows_before_link = [0, *np.cumsum(antennas).tolist()]
        rows_by_station = {}
        first_link = 0
        for station, table in zip(parcels, tables, strict=True):
            end_link = first_link + len(table)
            rows = slice(rows_before_link[first_link], rows_before_link[end_link])
            rows_by_station[station] = rows
            first_link = end_link
        return by_row, rows_by_station

    def _solve(self, s: Array, ridge: Array) -> dict[int, Array]:
        """Return each station's x [B, N, S], under the power rule but for its alpha."""
        gram = np.tile(np.diag(ridge + 0j), (len(s), 1, 1))
        for streams, h, _ in self.stations.values():
            gram[:, streams[:, None], streams] += self.processor.hermitian_product(h, adjoint(h))
        columns = _CentreColumns(self, gram)
        scales = answer_locally(self.rule.column_scales(columns, self.site.hardening))
        if scales is not None:
            self.scales = np.broadcast_to(scales, s.shape[:2])
            s = self.scales[..., None] * s
        self._count_precoder(batch=len(s), scales_columns=scales is not None)
        g = np.linalg.solve(gram, s)
        return {
            station: adjoint(gathered.h) @ g[:, gathered.streams]
            for station, gathered in self.stations.items()
        }

    def _serving_stations(self) -> dict[int, GatheredStation]:
        """Return the stations that serve any stream. A centre's own stand-in serves none."""
        return {number: one for number, one in self.stations.items() if len(one.streams)}

    def _cost_of_a_symbol(self) -> float:
        """Return the multiply-adds for one symbol of every stream, with the power of its x."""
        antennas = sum(gathered.h.shape[2] for gathered in self._serving_stations().values())
        return min(self._costs_with_precoder_and_factor()) + antennas / 2

    def _costs_with_precoder_and_factor(self) -> tuple[int, int]:
        """Return the multiply-adds for one symbol of every stream, by each of the two ways."""
        streams = len(self.keys)
        channels = [gathered.h[0] for gathered in self._serving_stations().values()]
        antennas = sum(h.shape[1] for h in channels)
        return antennas * streams, streams**2 + sum(h.size for h in channels)

    def _count_precoder(self, batch: int, scales_columns: bool) -> None:
        """Charge the steps from the Gram matrix to the precoder, or to its Cholesky factor."""
        streams = len(self.keys)
        with_precoder, with_factor = self._costs_with_precoder_and_factor()
        if not (self.method.precoder or scales_columns or with_precoder < with_factor):
            self.processor.count(batch * streams**3 / 6, "channel")
            return
        cost = streams**3 / 2
        for station, gathered in self._serving_stations().items():
            _, served, n = gathered.h.shape
            cost += n * streams * (served + 1)  # its rows, and their squares and scales
            if station in self.whiteners:
                cost += n * n * streams
        self.processor.count(batch * cost, "channel")

    def _highest_load(self, x_by_station: dict[int, Array]) -> float:
        """Return the highest power over limit of any station, for x as the codec will round it."""
        limits = self.site.need("limits")
        root = next(iter(x_by_station))
        highest = 0.0
        for station, x in x_by_station.items():
            rounded = self.site.rounded(x.ravel(), "values").reshape(x.shape)
            sent_energy = energy(self.transmitted(station, rounded))
            if station == root:
                # The root's x is rounded only if the centre is elsewhere, so allow for both.
                sent_energy = max(sent_energy, energy(self.transmitted(station, x)))
            batch, _, symbols = x.shape
            # A precoder's columns all transmit at once, and symbols take turns.
            channel_uses = batch if self.method.precoder else batch * symbols
            highest = max(highest, sent_energy / channel_uses / float(limits[station]))
        return highest


class _CentreColumns:
    """RZF's columns as a power rule's `PrecoderColumns`. They are found only if it asks."""

    def __init__(self, solver: CentralSolver, gram: Array) -> None:
        self._solver = solver
        self._gram = gram

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self._gram)

    def _rows_of(self, station: int) -> Array:
        """Return a station's rows of the precoder, as [B, N, streams]."""
        gathered = self._solver.stations[station]
        rows = adjoint(gathered.h) @ self._inverse[:, gathered.streams]
        return self._solver.transmitted(station, rows)

    def squares(self) -> Array:
        stations = self._solver.stations
        return np.array([(abs(self._rows_of(station)) ** 2).sum(1) for station in stations])

    def gains(self) -> Array:
        stations = self._solver.stations
        gains = np.zeros((len(stations), self._gram.shape[1]))
        for index, gathered in enumerate(stations.values()):
            gains[index, gathered.streams] = gathered.gains
        return gains

    def limits(self) -> Array:
        return self._solver.site.need("limits")[list(self._solver.stations)]

    def parts(self) -> dict[int, StationColumns]:
        solver = self._solver
        parts = {}
        for station, gathered in solver.stations.items():
            served_csi = gathered.h
            if station in solver.whiteners:  # it came as H Q, and the rule wants H
                served_csi = served_csi @ np.linalg.inv(solver.whiteners[station])
            heard = solver.heard[station]
            heard.h[:, heard.noise > 0] = served_csi
            parts[station] = StationColumns(
                heard, solver.keys, self._rows_of(station), solver.processor
            )
        return parts
