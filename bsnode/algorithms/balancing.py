"""SINR balancing: the stream powers that give all streams one SINR, as high as the limits allow.

This is the heart of the power rule `max-min`. The precoder's columns are fixed. With G_kj the power
that column j brings to stream k, over the noise there, and p_j the power of column j,

    SINR_k = p_k G_kk / (sum_{j != k} p_j G_kj + 1)

Theory of operation. Each station has only its own antennas' part of the columns W and of the
channel H, so the work is done in sweeps along the spanning tree:

1. Inward, the stations add up H W, from which the root has G.
2. The root picks a total for the streams' SNRs q_k = p_k G_kk, splits it so that all SINRs are
   equal, and sends the powers outward.
3. Inward, the stations report the highest load. A station's load is its power over its limit.
4. If the highest load is not yet what it should be, the root corrects the total and goes back to
   step 2. Otherwise it sends out one last factor, which puts the fullest station at its limit.

Under the hardening bound, users know only their mean effective channel, and there is one set of
powers for the whole batch. Otherwise each batch entry has its own, and all fill their fullest
stations alike, so that the limits hold as a mean over the batch.

Axes: B is the batch, N a station's antennas, V the streams that it hears, and C its columns.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array, divide_or_zero, pack_reals_in_pairs, unpack_pairs
from bsnode.algorithms.processor import UNCOUNTED, Processor
from bsnode.algorithms.requests import Asking, Parcel, TreeSweep
from bsnode.algorithms.site import Site, with_station_axis

FIRST_SNR = 1000.0  # the mean of the first SNRs that are tried
# The root's own iteration ends when the SINRs differ by less than this fraction.
SINR_TOLERANCE = 1e-6
MAX_SINR_STEPS = 100
# The sweeps end when the loads are this close. One factor on all powers makes up what is left.
LOAD_TOLERANCE = 3e-3
MAX_SWEEPS = 12


class HeardChannels(NamedTuple):
    """What a station knows of the streams that it hears, served or not, and its power limit."""

    streams: Array  # [V] their numbers or keys, sorted
    h: Array  # [B, V, N] the station's estimate of its channel to them
    errors: Array | None  # [V, N, N] the covariance of each estimate's error
    noise: Array  # [V] each stream's noise, or 0 where the station does not know it
    limit: float


class StationColumns(NamedTuple):
    """A station's part of a precoder's columns, with the channels over which it sends them."""

    reach: HeardChannels
    columns: Array  # [C] the stream that each column is for, named as in `reach.streams`
    w: Array  # [B, N, C]
    processor: Processor = UNCOUNTED  # of whoever does this station's part of the work


def heard_channels_of(site: Site) -> dict[int, HeardChannels]:
    """Return what each station of a site hears, with streams named by their keys.

    A station knows the noise only of the streams that it serves.
    """
    assert site.around
    latest_csi = site.need("heard") if site.fresh is None else site.fresh
    latest_csi = with_station_axis(latest_csi)
    by_station = {}
    for index, (station, links) in enumerate(site.each):
        keys = site.around.heard[station]
        h = latest_csi[index, :, : len(keys)]
        errors = None
        if site.errors is not None:
            errors = with_station_axis(site.errors)[index, : len(keys)]
        noise = np.zeros(len(keys))
        served = np.searchsorted(keys, site.around.served[station])
        noise[served] = np.repeat(site.need("noise")[links], site.antennas[links])
        limit = float(site.need("limit")[links].max(initial=0))
        if limit == 0:  # limits come with the links, and this station serves nobody
            limit = np.inf
        by_station[station] = HeardChannels(keys, h, errors, noise, limit)
    return by_station


def balance(parts: dict[int, StationColumns], hardening: bool) -> Asking[dict[int, Array]]:
    """Return, for each of these stations, the factors [B or 1, C] on its columns."""
    stations = {number: _BalancingStation(part, hardening) for number, part in parts.items()}

    steps = {number: station.add_couplings for number, station in stations.items()}
    at_roots = yield from TreeSweep(inward=True, steps=dict(steps))
    roots = {}  # empty if the root is in another process
    for number, parcel in at_roots.items():
        if parcel is not None:
            couplings = _Couplings.from_parcel(parcel)
            roots[number] = _BalancingRoot(couplings, hardening, parts[number].processor)
    orders = {number: root.powers_to_try() for number, root in roots.items()}

    while True:
        yield from TreeSweep(
            inward=False,
            steps={
                number: partial(station.follow_order, orders.get(number))
                for number, station in stations.items()
            },
        )
        if all(station.done for station in stations.values()):
            return {number: np.sqrt(station.powers) for number, station in stations.items()}
        steps = {number: station.report_loads for number, station in stations.items()}
        at_roots = yield from TreeSweep(inward=True, steps=dict(steps))
        orders = {number: root.next_order(at_roots[number]) for number, root in roots.items()}


def equal_sinrs(cross: Array, total: Array, processor: Processor = UNCOUNTED) -> Array:
    """Return the SNRs q [B, streams] with the sum `total` [B] that make all SINRs equal.

    SINR_k is q_k / (cross q + 1)_k, for `cross` [B, streams, streams]. The answer is the Perron
    vector of cross + 1 / total. Noda's iteration, an inverse iteration whose shift is the worst
    1 / SINR, finds it in a few steps even where groups of streams hardly touch.
    """
    coupling = cross + 1 / total[:, None, None]
    eye = np.eye(cross.shape[1])
    q = np.ones(cross.shape[:2])
    for _ in range(MAX_SINR_STEPS):
        # Relative to the present q, so that powers far apart keep their digits.
        relative = coupling * q[:, None] / q[..., None]
        inverse_sinrs = relative.sum(2)
        worst = inverse_sinrs.max(1)
        best = inverse_sinrs.min(1)
        if (worst < (1 + SINR_TOLERANCE) * best).all():
            break
        shifted = (1 + SINR_TOLERANCE / 10) * eye - relative / worst[:, None, None]
        correction = np.linalg.solve(shifted, np.ones((*q.shape, 1)))[..., 0]
        # A real multiply-add is a quarter of a complex one.
        processor.count((len(eye) / 3 + 1) * cross.size / 4, "channel")
        q = q * abs(correction)
        q /= q.max(1, keepdims=True)
    return np.asarray(q * (total / q.sum(1))[:, None])


class _Couplings(NamedTuple):
    """What each column brings to each stream, added up over some stations.

    The arrays have a row for each column, so that a codec's shared exponent keeps to one column.
    """

    columns: Array  # sorted names of the columns that these stations send
    streams: Array  # sorted names of the streams that they hear
    noise: Array  # [streams], 0 where none of them knows it
    amplitudes: Array  # [B, columns, streams], H W as the stations know it
    error_powers: Array | None  # the same shape: the power that their estimates' errors let through

    def plus(self, other: "_Couplings") -> "_Couplings":
        """Return the sum, over all columns and streams that either has."""
        columns = np.union1d(self.columns, other.columns)
        streams = np.union1d(self.streams, other.streams)
        shape = len(self.amplitudes), len(columns), len(streams)
        noise = np.zeros(len(streams))
        amplitudes = np.zeros(shape, complex)
        error_powers = None
        for term in (self, other):
            rows = np.searchsorted(columns, term.columns)[:, None]
            places = np.searchsorted(streams, term.streams)
            noise[places] = np.maximum(noise[places], term.noise)
            amplitudes[:, rows, places] += term.amplitudes
            if term.error_powers is not None:
                if error_powers is None:
                    error_powers = np.zeros(shape)
                error_powers[:, rows, places] += term.error_powers
        return _Couplings(columns, streams, noise, amplitudes, error_powers)

    def to_parcel(self) -> Parcel:
        """Return a parcel in which each row's amplitudes are followed by its errors' amplitudes."""
        values = self.amplitudes
        if self.error_powers is not None:
            error_amplitudes = pack_reals_in_pairs(np.sqrt(abs(self.error_powers)))
            values = np.concatenate([values, error_amplitudes], 2)
        labels = [*self.columns.tolist(), *self.streams.tolist(), *self.noise.tolist()]
        return Parcel(channel=values, labels=labels, form="values")

    @classmethod
    def from_parcel(cls, parcel: Parcel) -> "_Couplings":
        values = np.asarray(parcel.channel)
        columns, stream_labels = np.split(np.array(parcel.labels), [values.shape[1]])
        streams, noise = np.split(stream_labels, 2)
        amplitudes, error_amplitudes = np.split(values, [len(streams)], 2)
        error_powers = None
        if error_amplitudes.shape[2]:
            error_powers = unpack_pairs(error_amplitudes, len(streams)) ** 2
        return cls(columns.astype(int), streams.astype(int), noise, amplitudes, error_powers)


class _BalancingStation:
    """One station's steps in the sweeps."""

    def __init__(self, part: StationColumns, hardening: bool) -> None:
        self.part = part
        self.done = False
        self.powers = np.zeros((1, len(part.columns)))
        # [B or 1, C]: the load that each column puts on the station at a power of 1.
        self.unit_loads = (abs(part.w) ** 2).sum(1) / part.reach.limit
        if hardening:
            self.unit_loads = self.unit_loads.mean(0, keepdims=True)

    def add_couplings(self, children: dict[int, Parcel]) -> Parcel:
        """Return the children's sums plus this station's H W, and note who has which columns."""
        heard, columns, w, processor = self.part
        error_powers = None
        if heard.errors is not None:  # w^H C w, for each column w and each stream's covariance C
            error_powers = np.vecdot(w.mT[:, :, None], np.tensordot(w, heard.errors, (1, 2))).real
            processor.count(error_powers.size * w.shape[1] ** 2 / 2, "channel")
        amplitudes = processor.product(heard.h, w).mT
        total = _Couplings(columns, heard.streams, heard.noise, amplitudes, error_powers)

        self.columns_by_child = {}
        for child, parcel in sorted(children.items()):
            below = _Couplings.from_parcel(parcel)
            self.columns_by_child[child] = below.columns
            total = total.plus(below)
        self.subtree_columns = total.columns
        return total.to_parcel()

    def follow_order(self, order: Parcel | None, parent: dict[int, Parcel]) -> dict[int, Parcel]:
        """Take the root's order, and return each child's part of it.

        Only the root is given `order`, and the others get it from their parent. It has new powers
        for the subtree's columns, or at the end only a label: the last factor on all powers.
        """
        if order is None:
            order = next(iter(parent.values()))
        powers = order.channel
        if powers is None:
            self.powers = self.powers * order.labels[0]
            self.done = True
            return dict.fromkeys(self.columns_by_child, order)

        self.powers = powers[:, np.searchsorted(self.subtree_columns, self.part.columns)]
        return {
            child: Parcel(channel=powers[:, np.searchsorted(self.subtree_columns, columns)])
            for child, columns in self.columns_by_child.items()
        }

    def report_loads(self, children: dict[int, Parcel]) -> Parcel:
        """Return the subtree's highest load in each batch entry, as [B or 1, 1].

        The parcel's label is the highest of the stations' mean loads over the batch.
        """
        loads = (self.unit_loads * self.powers).sum(1, keepdims=True)
        peaks = [loads]
        means = [float(loads.mean())]
        for parcel in children.values():
            peaks.append(np.asarray(parcel.channel))
            means.append(parcel.labels[0])
        return Parcel(channel=np.max(peaks, 0), labels=[max(means)])


class _Attempt(NamedTuple):
    """The logarithms of a total SNR that was tried, and of its highest load, for each entry."""

    log_total: Array
    log_load: Array


class _BalancingRoot:
    """The root's search for the total SNR, in each batch entry, that fills the stations."""

    def __init__(self, couplings: _Couplings, hardening: bool, processor: Processor) -> None:
        self.processor = processor
        self.column_count = len(couplings.columns)
        # Only streams that have a column, and whose noise is known, are balanced.
        has_noise = couplings.noise > 0
        _, self.balanced_columns, among_noisy = np.intersect1d(
            couplings.columns, couplings.streams[has_noise], return_indices=True
        )
        streams = np.flatnonzero(has_noise)[among_noisy]
        noise = couplings.noise[streams, None]
        by_stream_and_column = slice(None), self.balanced_columns, streams[:, None]

        amplitudes = couplings.amplitudes[by_stream_and_column] / np.sqrt(noise)
        received = abs(amplitudes) ** 2  # G, as [B, streams, columns]
        wanted = amplitudes.diagonal(0, 1, 2)
        if couplings.error_powers is not None:
            received += couplings.error_powers[by_stream_and_column] / noise
        if hardening:
            received = received.mean(0, keepdims=True)
            wanted = wanted.mean(0, keepdims=True)

        # A stream that its own column does not reach gets no power.
        self.power_per_snr = divide_or_zero(np.array(1.0), abs(wanted) ** 2)
        reached = self.power_per_snr > 0
        cross = received * self.power_per_snr[:, None] * reached[..., None]
        self.cross = np.maximum(cross - np.eye(len(streams)), 0)  # less the wanted signal
        self.total_snr = np.full(len(cross), FIRST_SNR * len(streams))
        self.attempts: list[_Attempt] = []

    def powers_to_try(self) -> Parcel:
        """Return an order with the powers [B or 1, C] that split the total SNR to equal SINRs."""
        powers = np.zeros((len(self.cross), self.column_count))
        if len(self.balanced_columns):
            snrs = equal_sinrs(self.cross, self.total_snr, self.processor)
            powers[:, self.balanced_columns] = snrs * self.power_per_snr
        return Parcel(channel=powers)

    def next_order(self, report: Parcel) -> Parcel:
        """Return new powers to try after this report of loads, or else the last factor.

        The total is corrected by the secant method, on the logarithms of total and load.
        """
        peak_loads = np.asarray(report.channel)[:, 0]
        highest_mean_load = report.labels[0]
        if not highest_mean_load > 0:
            return Parcel(labels=[1.0])
        # If all batch entries had this peak, the highest mean load would be 1.
        target = peak_loads.mean() / highest_mean_load
        peak_loads = np.where(peak_loads > 0, peak_loads, target)
        self.attempts.append(_Attempt(np.log(self.total_snr), np.log(peak_loads)))
        log_miss = np.log(target / peak_loads)
        if abs(log_miss).max() < LOAD_TOLERANCE or len(self.attempts) == MAX_SWEEPS:
            return Parcel(labels=[1 / highest_mean_load])
        self.total_snr = self.total_snr * np.exp(log_miss / self._slope())
        return self.powers_to_try()

    def _slope(self) -> Array:
        """Return how fast the log of the load grows with that of the total, within safe bounds."""
        if len(self.attempts) == 1:
            return np.ones(len(self.total_snr))
        before, last = self.attempts[-2:]
        run = last.log_total - before.log_total
        rise = last.log_load - before.log_load
        return np.where(abs(run) > 1e-9, divide_or_zero(rise, run), 1).clip(0.2, 5)
