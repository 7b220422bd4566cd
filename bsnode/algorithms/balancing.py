"""The stream powers that give all streams one SINR, for fixed columns and the stations' limits.

With G_kj the power that column j brings to stream k, over the noise there, SINR_k is
p_k G_kk / (sum_{j != k} p_j G_kj + 1). The stations add up H W on the way in. The root sends out
powers with equal SINRs, and hears how full the fullest station is, until that one is at its limit.
"""

from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array, divide_or_zero
from bsnode.algorithms.requests import Asking, Parcel, TreeSweep
from bsnode.algorithms.site import Site

FIRST_SNR = 1000.0  # the mean of the first powers that are tried
EQUAL, MOST_STEPS = 1e-6, 100  # of the root's own iteration
FULL, MOST_SWEEPS = 3e-3, 12  # what is left of a limit is made up by one factor on all powers


class HeardChannels(NamedTuple):
    """What a station knows of the streams that it hears."""

    streams: Array  # [V] their numbers or keys
    h: Array  # [B, V, N]
    errors: Array | None  # [V, N, N]
    noise: Array  # [V]; 0 where the station does not know it
    limit: float


class StationColumns(NamedTuple):
    """A station's part of the columns."""

    reach: HeardChannels
    columns: Array  # [C] named like the streams
    w: Array  # [B, N, C]


def heard_channels_of(site: Site) -> dict[int, HeardChannels]:
    """Of each station of a site, by the streams' keys. It knows the noise of those it serves."""
    assert site.around
    heard, found = site.need("heard") if site.fresh is None else site.fresh, {}
    heard = heard.reshape(-1, *heard.shape[-3:])
    for i, (station, own) in enumerate(site.each):
        keys, errors = site.around.heard[station], site.errors
        if errors is not None:
            errors = errors.reshape(-1, *errors.shape[-3:])[i, : len(keys)]
        noise, served = np.zeros(len(keys)), np.searchsorted(keys, site.around.served[station])
        noise[served] = np.repeat(site.need("noise")[own], site.antennas[own])
        limit = float(site.need("limit")[own].max(initial=0)) or np.inf
        found[station] = HeardChannels(keys, heard[i, :, : len(keys)], errors, noise, limit)
    return found


def balance(parts: dict[int, StationColumns], hardening: bool) -> Asking[dict[int, Array]]:
    """For each of these stations, its columns' scales [B or 1, C]."""
    stations = {number: _Station(part, hardening) for number, part in parts.items()}
    gave = yield from TreeSweep(True, {number: own.add for number, own in stations.items()})
    roots = {n: _Root(_Sums.of(parcel), hardening) for n, parcel in gave.items() if parcel}
    orders = {number: root.order() for number, root in roots.items()}
    while True:
        yield from TreeSweep(
            False, {n: partial(own.take, orders.get(n)) for n, own in stations.items()}
        )
        if all(own.done for own in stations.values()):
            return {number: np.sqrt(own.powers) for number, own in stations.items()}
        gave = yield from TreeSweep(True, {number: own.weigh for number, own in stations.items()})
        orders = {number: root.answer(gave[number]) for number, root in roots.items()}


def equal_sinrs(cross: Array, total: Array) -> Array:
    """The SNRs q [B, M] with this sum [B] that make all q_k / (cross q + 1)_k equal.

    They are the Perron vector of cross + 1 / total, which Noda's iteration finds in a few steps
    even where groups of streams hardly touch.
    """
    k, eye = cross + 1 / total[:, None, None], np.eye(cross.shape[1])
    q = np.ones(cross.shape[:2])
    for _ in range(MOST_STEPS):
        relative = k * q[:, None] / q[..., None]  # so that powers far apart keep their digits
        inverse_sinrs = relative.sum(2)
        worst = inverse_sinrs.max(1)
        if (worst < (1 + EQUAL) * inverse_sinrs.min(1)).all():
            break
        shifted = (1 + EQUAL / 10) * eye - relative / worst[:, None, None]
        q = q * abs(np.linalg.solve(shifted, np.ones((*q.shape, 1)))[..., 0])
        q /= q.max(1, keepdims=True)
    return np.asarray(q * (total / q.sum(1))[:, None])


class _Sums(NamedTuple):
    """Over some stations. A row for each column, so that a codec's exponent keeps to one column."""

    columns: Array
    streams: Array
    noise: Array
    arriving: Array  # [B, columns, streams], H W as the stations know it
    missed: Array | None  # the same: the power that their estimates' errors let through

    def plus(self, other: "_Sums") -> "_Sums":
        columns, streams = map(np.union1d, self[:2], other[:2])
        shape, noise = (len(self.arriving), len(columns), len(streams)), np.zeros(len(streams))
        arriving, missed = np.zeros(shape, complex), np.zeros(shape)
        for own in (self, other):
            rows, places = map(np.searchsorted, (columns, streams), own[:2])
            noise[places] = np.maximum(noise[places], own.noise)
            arriving[:, rows[:, None], places] += own.arriving
            missed[:, rows[:, None], places] += 0 if own.missed is None else own.missed
        exact = self.missed is None and other.missed is None
        return _Sums(columns, streams, noise, arriving, None if exact else missed)

    def parcel(self) -> Parcel:
        """The roots of `missed` follow in each row, two to a complex number."""
        values = self.arriving
        if self.missed is not None:
            roots = np.sqrt(abs(np.pad(self.missed, ((0, 0), (0, 0), (0, len(self.streams) % 2)))))
            values = np.concatenate([values, np.ascontiguousarray(roots).view(complex)], 2)
        labels = [*self.columns.tolist(), *self.streams.tolist(), *self.noise.tolist()]
        return Parcel(channel=values, labels=labels, form="values")

    @classmethod
    def of(cls, parcel: Parcel) -> "_Sums":
        values = np.asarray(parcel.channel)
        columns, rest = np.split(np.array(parcel.labels), [values.shape[1]])
        streams, noise = np.split(rest, 2)
        arriving, roots = np.split(values, [len(streams)], 2)
        missed = np.ascontiguousarray(roots).view(float)[..., : len(streams)] ** 2
        names = columns.astype(int), streams.astype(int)
        return cls(*names, noise, arriving, missed if roots.shape[2] else None)


class _Station:
    def __init__(self, part: StationColumns, hardening: bool) -> None:
        self.part, self.done, self.powers = part, False, np.zeros((1, len(part.columns)))
        loads = (abs(part.w) ** 2).sum(1) / part.reach.limit
        self.loads = loads.mean(0, keepdims=True) if hardening else loads

    def add(self, children: dict[int, Parcel]) -> Parcel:
        (reach, columns, w), missed = self.part, None
        if reach.errors is not None:
            missed = np.vecdot(w.mT[:, :, None], np.tensordot(w, reach.errors, (1, 2))).real
        own = _Sums(columns, reach.streams, reach.noise, (reach.h @ w).mT, missed)
        below = {number: _Sums.of(parcel) for number, parcel in sorted(children.items())}
        total = reduce(_Sums.plus, below.values(), own)
        self.columns, self.below = total.columns, {n: sums.columns for n, sums in below.items()}
        return total.parcel()

    def take(self, order: Parcel | None, parent: dict[int, Parcel]) -> dict[int, Parcel]:
        """New powers; or at the end, only the factor that fills the fullest station."""
        order = order or next(iter(parent.values()))
        if order.channel is None:
            self.powers, self.done = self.powers * order.labels[0], True
            return dict.fromkeys(self.below, order)
        powers, among = order.channel, partial(np.searchsorted, self.columns)
        self.powers = powers[:, among(self.part.columns)]
        return {n: Parcel(channel=powers[:, among(own)]) for n, own in self.below.items()}

    def weigh(self, children: dict[int, Parcel]) -> Parcel:
        """The highest load in each batch entry, and the highest mean of a station's loads."""
        loads = (self.loads * self.powers).sum(1, keepdims=True)
        peaks = np.max([loads, *(np.asarray(parcel.channel) for parcel in children.values())], 0)
        mean = max([float(loads.mean()), *(parcel.labels[0] for parcel in children.values())])
        return Parcel(channel=peaks, labels=[mean])


class _Root:
    """Under `hardening` there is one set of powers. Else each batch entry has its own, and all
    fill their fullest stations alike, so that the limits hold as a mean over the batch."""

    def __init__(self, sums: _Sums, hardening: bool) -> None:
        self.count = len(sums.columns)
        _, self.served, rows = np.intersect1d(
            sums.columns, sums.streams[sums.noise > 0], return_indices=True
        )
        rows = np.flatnonzero(sums.noise > 0)[rows]
        places = slice(None), self.served, rows[:, None]  # to [B, stream, column]
        arriving = sums.arriving[places] / np.sqrt(sums.noise[rows, None])
        received, own = abs(arriving) ** 2, arriving.diagonal(0, 1, 2)
        if sums.missed is not None:
            received += sums.missed[places] / sums.noise[rows, None]
        if hardening:
            received, own = received.mean(0, keepdims=True), own.mean(0, keepdims=True)
        # A stream that its own column does not reach gets no power.
        self.per_snr = divide_or_zero(np.array(1.0), abs(own) ** 2)
        cross = received * self.per_snr[:, None] * (self.per_snr > 0)[..., None]
        self.cross = np.maximum(cross - np.eye(len(rows)), 0)
        self.total = np.full(len(cross), FIRST_SNR * len(rows))
        self.tried: list[tuple[Array, Array]] = []  # the logarithms of totals, and of their loads

    def order(self) -> Parcel:
        powers = np.zeros((len(self.cross), self.count))
        if len(self.served):
            powers[:, self.served] = equal_sinrs(self.cross, self.total) * self.per_snr
        return Parcel(channel=powers)

    def answer(self, loads: Parcel) -> Parcel:
        """By the secant method, on the logarithms."""
        peaks, mean = np.asarray(loads.channel)[:, 0], loads.labels[0]
        if not mean > 0:
            return Parcel(labels=[1.0])
        level = peaks.mean() / mean
        peaks = np.where(peaks > 0, peaks, level)
        self.tried.append((np.log(self.total), np.log(peaks)))
        miss, slope = np.log(level / peaks), np.ones(len(peaks))
        if abs(miss).max() < FULL or len(self.tried) == MOST_SWEEPS:
            return Parcel(labels=[1 / mean])
        if len(self.tried) > 1:
            run, rise = np.subtract(self.tried[-1], self.tried[-2])
            slope = np.where(abs(run) > 1e-9, divide_or_zero(rise, run), 1).clip(0.2, 5)
        self.total = self.total * np.exp(miss / slope)
        return self.order()
