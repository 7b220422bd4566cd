"""Weighted MMSE for the sum rate, at a centre, under each station's own power limit.

The method is that of Shi, Razaviyayn, Luo and He, "An Iteratively Weighted MMSE Approach to
Distributed Sum-Utility Maximization for a MIMO Interfering Broadcast Channel" (2011). It seeks the
precoder W with the highest sum of a_k R_k. Here a_k is user k's weight, and R_k its rate if it
decodes its streams jointly. It finds a local optimum.

The stations send their CSI to the centre, and get their rows of W back. The centre first scales
the channel so that each user's noise and each station's limit are 1. It starts from regularized
zero-forcing (RZF) with columns of equal norm. Each step then finds

    U_k = (H_k W W^H H_k^H + n_k I)^-1 H_k W_k                user k's MMSE receiver
    A_k = a_k (I - U_k^H H_k W_k)^-1                          the weight of its errors
    W_k = (sum_i H_i^H U_i A_i U_i^H H_i + D)^-1 H_k^H U_k A_k

D has a block for each station l. With W_l that station's rows, C_kl the covariance of the error in
a row of its CSI of user k, and t_k = tr(U_k A_k U_k^H):

    n_k = 1 + sum_l tr(C_kl W_l W_l^H)
    D_l = price_l I + sum_k t_k C_kl

A price is the Lagrange multiplier of a station's limit. At an optimum the prices add up to the sum
of the t_k, so only their shares are sought. Each share is multiplied by the root of its station's
power over the mean, and W is solved for again. A step ends by scaling W to the fullest station.
This search for the prices is a short cut, and not the paper's, so a step need not raise the rate.

This file uses only the public interface for schemes, so a copy of it runs as a plug-in.

Axes: B is the batch, whose entries are designed apart. M counts the streams of all K users, and N
the antennas of all L stations. One user has m streams, and one station has n antennas.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.base import Algorithm, Site, Steps, Traffic, Transmission
from bsnode.algorithms.contract import Contract, Option
from bsnode.algorithms.linalg import Array, adjoint
from bsnode.algorithms.processor import Processor
from bsnode.algorithms.requests import Gather, Parcel, Scatter
from bsnode.errors import InputError

MAX_STEPS = 10_000
PRICE_UPDATES = 2  # in each step; W is solved for once before them, and again after each
# The price of a station that stays below its limit falls towards 0. This keeps D invertible.
LEAST_PRICE_SHARE = 1e-9
TINY = 1e-100  # takes the place of a divisor of 0, as when a codec has rounded all CSI away


class Wmmse(Algorithm):
    """One station's part in weighted MMSE. The station at the centre also designs the precoder."""

    contract = Contract(
        needs={"heard"},  # for the covariances of the estimates' errors
        pattern="centre",
        output="rows",
        power="own",
        receiver="joint",
        accepts={"floor", "switch"},
        counts_operations=True,
        options={
            "steps": Option(10, "the steps of weighted MMSE; 0 leaves its start, which is RZF"),
            "user_weights": Option(
                "", "each user's weight in the sum rate, as in 2,1,1; else all 1"
            ),
        },
        search={"steps": (1, 3, 10, 30)},
    )

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        self.steps = _checked_steps(self.params["steps"])
        self.user_weights = _checked_weights(self.params["user_weights"], site.place.all_users)
        self.errors_due = "statistics" in changed
        self.precoder_due = self.errors_due or "channel" in changed
        if self.errors_due:
            self.errors_by_station: dict[int, Array] = {}  # the centre keeps them between blocks

    def round(self) -> Steps:
        station = self.site.station
        if self.precoder_due:
            gathered = yield from Gather({station: self._parcel()})
            replies = {}
            if gathered:  # only at the centre
                replies = self._replies_to(gathered)
            arrived = yield from Scatter(replies)
            self.rows = self._rows_from(arrived[station])
        self.x = self.rows

    def transmission(self) -> Transmission:
        if self.method.power != "own":
            return super().transmission()
        # The centre has seen to the limits, so the stations need not agree on their loads.
        return Transmission(self.x, load=1.0)

    # At every station.

    def _parcel(self) -> Parcel:
        """Return the station's CSI of the users that it serves, with what the centre must know.

        The labels are its number of antennas and its limit, and then four for each user: its
        number, its first stream, its number of streams, and the noise to design for.
        """
        site = self.site
        if not len(site.users):
            return Parcel()
        n = site.h.shape[3]
        first_streams = site.place.streams[:, 0]
        # A site's channel is scaled by RZF's regularizer beta, such that RZF suits a noise of
        # `power_per_stream`. By default that is the true noise. A larger beta makes it the larger
        # of the two, and so makes this scheme as cautious as it makes RZF.
        noise = np.maximum(site.need("noise"), site.power_per_stream)

        labels: list[float] = [n, float(site.need("limit")[0])]
        for link, user in enumerate(site.users):
            labels += [int(user), int(first_streams[link]), int(site.antennas[link])]
            # Only a user's anchor tells its noise, since the others' 0 takes just one byte.
            labels.append(float(noise[link]) if site.anchored[link] else 0)

        csi: Array = site.h[:, site.real].ravel()
        if self.method.codec == "floor":  # it rounds row by row, so it must see the rows
            csi = csi.reshape(-1, n)
        errors = None
        if self.errors_due and site.errors is not None:
            # All streams of a user have the same covariance.
            heard_rows = np.searchsorted(site.place.heard_streams, first_streams)
            errors = _hermitian_to_reals(site.errors[heard_rows])
        return Parcel(channel=csi, statistics=errors, labels=labels)

    def _rows_from(self, reply: Parcel) -> Array:
        """Return the station's rows [B, n, all streams], cut by what rounding has added."""
        if reply.channel is None:  # it serves nobody
            return np.zeros_like(self.x)
        highest_load = reply.labels[0]
        return np.asarray(reply.channel.reshape(self.x.shape) / np.sqrt(highest_load))

    # At the centre.

    def _replies_to(self, parcels: dict[int, Parcel]) -> dict[int, Parcel]:
        """Return a parcel for each station: its rows, flat, with the highest load as a label."""
        site = self.site
        batch = len(site.h)
        replies = {station: Parcel() for station in parcels}
        reports = self._reports_from(parcels)
        if not reports:
            return replies

        network = _Network(list(reports.values()))
        weights = self.user_weights[network.users]
        w = _design(network, weights, self.steps, site.centre)

        rows_by_station = {}
        highest_load = 1.0  # that of rows which do not travel, and so are not rounded
        for (station, report), antennas in zip(reports.items(), network.antennas_of, strict=True):
            rows = np.zeros((batch, report.h.shape[2], site.place.all_streams), complex)
            rows[:, :, network.streams] = np.sqrt(report.limit) * w[:, antennas]
            rows_by_station[station] = rows.ravel()
            rounded = site.rounded(rows.ravel(), "values")
            mean_power = _squares(rounded).sum(dtype=float) / batch
            highest_load = max(highest_load, float(mean_power / report.limit))
        site.centre.count(w.size / 2, "channel")

        for station, flat_rows in rows_by_station.items():
            replies[station] = Parcel(channel=flat_rows, labels=[highest_load])
        return replies

    def _reports_from(self, parcels: dict[int, Parcel]) -> dict[int, "_Report"]:
        """Unpack the parcels of the stations that serve anyone, in the order of their numbers."""
        reports = {}
        for station, parcel in sorted(parcels.items()):
            if parcel.channel is None:
                continue
            if parcel.statistics is not None:
                self.errors_by_station[station] = _hermitian_from_reals(parcel.statistics)
            n, limit, *user_labels = parcel.labels
            users, first_streams, stream_counts, noise = np.reshape(user_labels, (-1, 4)).T
            reports[station] = _Report(
                limit=limit,
                users=users.astype(int),
                streams=_ranges(first_streams.astype(int), stream_counts.astype(int)),
                stream_counts=stream_counts.astype(int),
                noise=noise,
                h=parcel.channel.reshape(len(self.site.h), -1, int(n)),
                errors=self.errors_by_station.get(station),
            )
        return reports


class _Report(NamedTuple):
    """What the centre learns from a station about the U users that it serves."""

    limit: float
    users: Array  # [U] their numbers in the network
    streams: Array  # [rows] their streams' numbers in the network
    stream_counts: Array  # [U]
    noise: Array  # [U], which is 0 unless this station is the user's anchor
    h: Array  # [B, rows, n]
    errors: Array | None  # [U, n, n], or None if the CSI is exact


class _StationErrors(NamedTuple):
    """The covariances C_kl of one station l, for the U users that it serves."""

    users: Array  # [U] places on the axis K
    covariances: Array  # [U, n, n]


class _UserGroup(NamedTuple):
    """The G users that have m streams each. One NumPy call serves them all."""

    users: Array  # [G] places on the axis K
    streams: Array  # [G, m] places on the axis M


class _Network:
    """The links that the centre knows, scaled so that each noise and each limit is 1."""

    def __init__(self, reports: list[_Report]) -> None:
        # The numbers that the users [K] and the streams [M] have in the whole network.
        self.users = np.unique(np.concatenate([report.users for report in reports]))
        self.streams = np.unique(np.concatenate([report.streams for report in reports]))
        self.antenna_counts = np.array([report.h.shape[2] for report in reports])  # [L]
        self.first_antennas = np.cumsum(self.antenna_counts) - self.antenna_counts
        self.antennas_of = [
            slice(first, first + n)
            for first, n in zip(self.first_antennas, self.antenna_counts, strict=True)
        ]

        noise = np.zeros(len(self.users))
        stream_counts = np.zeros(len(self.users), int)
        for report in reports:
            users = np.searchsorted(self.users, report.users)
            noise[users] += report.noise
            stream_counts[users] = report.stream_counts
        self.groups = _groups_of(stream_counts)

        shape = (len(self.streams), self.antenna_counts.sum())
        self.h = np.zeros((len(reports[0].h), *shape), complex)  # [B, M, N]
        self.is_link = np.zeros(shape, bool)  # [M, N]; products with the other entries cost nothing
        self.errors: list[_StationErrors] = []  # for each station, or none if the CSI is exact
        for report, antennas in zip(reports, self.antennas_of, strict=True):
            users = np.searchsorted(self.users, report.users)
            streams = np.searchsorted(self.streams, report.streams)
            gains = report.limit / noise[users]
            amplitudes = np.sqrt(np.repeat(gains, report.stream_counts))
            self.h[:, streams, antennas] = amplitudes[:, None] * report.h
            self.is_link[streams, antennas] = True
            if report.errors is not None:
                self.errors.append(_StationErrors(users, gains[:, None, None] * report.errors))
        self.streams_by_antenna = self.is_link.sum(0)  # [N] how many each antenna serves
        self.antennas_by_stream = self.is_link.sum(1)  # [M] how many serve each stream
        self.link_entries = int(self.is_link.sum())


class _Receivers(NamedTuple):
    """The receivers U_k and the weights A_k = L_k L_k^H of a group of users, as [B, G, m, m]."""

    filters: Array  # L_k^H U_k^H
    targets: Array  # L_k^H, which is what a filter should make of its user's own symbols


# The iteration.


def _design(network: _Network, weights: Array, steps: int, centre: Processor) -> Array:
    """Return the precoder W [B, N, M] after so many steps, for users with these weights [K]."""
    batch = len(network.h)
    stations = len(network.antenna_counts)
    price_shares = np.full((batch, stations), 1 / stations)

    # With U_k = A_k = I and equal prices, the equation for W is that of RZF.
    w = _Transmitter(network, _plain_receivers(network), centre).solve(price_shares)
    w = w / np.sqrt(np.maximum(_squares(w).sum(1, keepdims=True), TINY))
    centre.count(w.size, "channel")
    w = _scaled_to_fullest(network, w, centre)

    for _ in range(steps):
        receivers = _mmse_receivers(network, w, weights, centre)
        transmitter = _Transmitter(network, receivers, centre)
        w = transmitter.solve(price_shares)
        for _ in range(PRICE_UPDATES):
            price_shares = _updated_shares(price_shares, _station_powers(network, w, centre))
            w = transmitter.solve(price_shares)
        w = _scaled_to_fullest(network, w, centre)
    return w


def _plain_receivers(network: _Network) -> list[_Receivers]:
    """Return U_k = A_k = I for each group of users."""
    receivers = []
    for group in network.groups:
        users, m = group.streams.shape
        identity = np.broadcast_to(np.eye(m), (len(network.h), users, m, m))
        receivers.append(_Receivers(identity, identity))
    return receivers


def _mmse_receivers(
    network: _Network, w: Array, weights: Array, centre: Processor
) -> list[_Receivers]:
    """Return U_k and A_k for each group of users, given the precoder W [B, N, M].

    With the signal S = H_k W_k, and Z the covariance of interference and noise, they are

        A_k = a_k (I + S^H Z^-1 S)        U_k A_k = a_k Z^-1 S

    That equals the form at the top, which at a high SNR would subtract nearly equal numbers.
    """
    batch, _, streams = w.shape
    received = network.h @ w  # [B, M, M]
    centre.count(batch * network.link_entries * streams, "channel")
    noise = _noise_with_errors(network, w, centre)

    receivers = []
    for group in network.groups:
        identity = np.eye(group.streams.shape[1])
        rows = group.streams[:, :, None]
        columns = group.streams[:, None, :]
        signal = received[:, rows, columns]  # [B, G, m, m]
        received[:, rows, columns] = 0
        interference = received[:, group.streams]  # [B, G, m, M]
        z = centre.hermitian_product(interference, adjoint(interference))
        z += noise[:, group.users, None, None] * identity

        matched = adjoint(centre.solve(z, signal))  # S^H Z^-1
        factor = np.linalg.cholesky(identity + centre.hermitian_product(matched, signal))
        filters = np.linalg.solve(factor, matched)
        # A Cholesky factor takes m^3 / 6, and the triangular solution m^3 / 2.
        centre.count(factor.size * len(identity) * (1 / 6 + 1 / 2), "channel")

        root_weights = np.sqrt(weights[group.users, None, None])
        receivers.append(_Receivers(root_weights * filters, root_weights * adjoint(factor)))
    return receivers


def _noise_with_errors(network: _Network, w: Array, centre: Processor) -> Array:
    """Return n_k as [B, K]: the noise, and what the errors of the CSI let through of W."""
    noise = np.ones((len(w), len(network.users)))
    for station, errors in enumerate(network.errors):
        rows = w[:, network.antennas_of[station]]
        sent = centre.hermitian_product(rows, adjoint(rows))
        noise[:, errors.users] += np.einsum("uij,bji->bu", errors.covariances, sent).real
        centre.count(len(w) * errors.covariances.size / 2, "channel")
    return noise


class _Transmitter:
    """The equation for W, for fixed receivers and any prices.

    Let F [B, M, N] have each user's filtered channel L_k^H U_k^H H_k, and let T be block diagonal
    with the targets L_k^H. Then there are two forms, of which the smaller is solved:

        W = (F^H F + D)^-1 F^H T = D^-1 F^H (F D^-1 F^H + I)^-1 T
    """

    def __init__(self, network: _Network, receivers: list[_Receivers], centre: Processor) -> None:
        self.network = network
        self.receivers = receivers
        self.centre = centre
        self.batch = len(network.h)

        self.f = np.empty_like(network.h)
        traces = np.empty((self.batch, len(network.users)))  # t_k
        for group, (filters, _) in zip(network.groups, receivers, strict=True):
            self.f[:, group.streams] = filters @ network.h[:, group.streams]
            self._count_blocks_times_links(group)
            traces[:, group.users] = _squares(filters).sum((2, 3))
        self.f_adjoint = adjoint(self.f)
        self.price_sum = np.maximum(traces.sum(1, keepdims=True), TINY)  # [B, 1]

        self.error_blocks = []  # each station's sum of t_k C_kl, as [B, n, n]
        for errors in network.errors:
            self.error_blocks.append(np.tensordot(traces[:, errors.users], errors.covariances, 1))
            centre.count(self.batch * errors.covariances.size / 2, "channel")

    def solve(self, price_shares: Array) -> Array:
        """Return W [B, N, M] for the stations' shares [B, L] of the sum of the prices."""
        prices = self.price_sum * price_shares
        _, streams, antennas = self.f.shape
        if streams <= antennas:
            return self._solve_over_streams(prices)
        return self._solve_over_antennas(prices)

    def _solve_over_streams(self, prices: Array) -> Array:
        """Return W = D^-1 F^H (F D^-1 F^H + I)^-1 T."""
        network = self.network
        centre = self.centre
        streams = len(network.streams)
        priced = self._priced_adjoint(prices)
        gram = self.f @ priced
        centre.count(self.batch * (network.streams_by_antenna**2).sum() / 2, "channel")

        inverse = centre.inverse(gram + np.eye(streams))
        w = priced @ self._times_targets(inverse)
        for group in network.groups:
            m = group.streams.shape[1]
            centre.count(self.batch * streams * group.streams.size * m, "channel")
        centre.count(self.batch * network.link_entries * streams, "channel")
        return np.asarray(w)

    def _solve_over_antennas(self, prices: Array) -> Array:
        """Return W = (F^H F + D)^-1 F^H T."""
        network = self.network
        gram, right_side = self._antenna_system
        _, antennas, streams = right_side.shape
        diagonal = np.repeat(prices, network.antenna_counts, axis=1)
        system = gram + diagonal[:, :, None] * np.eye(antennas)
        # This takes a Cholesky factor, and two triangular solutions for each column.
        self.centre.count(self.batch * (antennas**3 / 6 + antennas**2 * streams), "channel")
        return np.linalg.solve(system, right_side)

    @cached_property
    def _antenna_system(self) -> tuple[Array, Array]:
        """The parts that no price enters: F^H F with the errors' part of D, and F^H T."""
        network = self.network
        gram = self.f_adjoint @ self.f
        self.centre.count(self.batch * (network.antennas_by_stream**2).sum() / 2, "channel")
        for station, block in enumerate(self.error_blocks):
            antennas = network.antennas_of[station]
            gram[:, antennas, antennas] += block
        for group in network.groups:
            self._count_blocks_times_links(group)
        return gram, self._times_targets(self.f_adjoint)

    def _priced_adjoint(self, prices: Array) -> Array:
        """Return D^-1 F^H, as [B, N, M]."""
        network = self.network
        if not self.error_blocks:  # D is diagonal
            diagonal = np.repeat(prices, network.antenna_counts, axis=1)
            return np.asarray(self.f_adjoint * (1 / diagonal[:, :, None]))

        priced = np.empty_like(self.f_adjoint)
        for station, block in enumerate(self.error_blocks):
            antennas = network.antennas_of[station]
            d = block + prices[:, station, None, None] * np.eye(block.shape[1])
            priced[:, antennas] = self.centre.inverse(d) @ self.f_adjoint[:, antennas]
            self.centre.count(d.size * network.streams_by_antenna[antennas.start], "channel")
        return priced

    def _times_targets(self, matrix: Array) -> Array:
        """Return a matrix [B, rows, M] times T. The caller counts that, as it knows the zeros."""
        product = np.empty_like(matrix)
        for group, (_, targets) in zip(self.network.groups, self.receivers, strict=True):
            by_user = matrix[:, :, group.streams].swapaxes(1, 2)  # [B, G, rows, m]
            product[:, :, group.streams] = (by_user @ targets).swapaxes(1, 2)
        return product

    def _count_blocks_times_links(self, group: _UserGroup) -> None:
        """Count a product of each user's [m, m] with its channel from the stations that serve."""
        entries = self.network.antennas_by_stream[group.streams].sum()
        self.centre.count(self.batch * entries * group.streams.shape[1], "channel")


def _updated_shares(price_shares: Array, powers: Array) -> Array:
    """Return the shares [B, L] of the prices, raised for the stations of more than the mean power.

    Where its price dominates, a station's power falls with that price's square. Hence the root.
    """
    shares = price_shares * np.sqrt(np.maximum(powers, TINY))
    shares /= shares.sum(1, keepdims=True)  # so the powers' mean drops out
    return np.asarray(np.maximum(shares, LEAST_PRICE_SHARE))


def _station_powers(network: _Network, w: Array, centre: Processor) -> Array:
    """Return each station's power [B, L] under the precoder W [B, N, M]."""
    centre.count(w.size / 2, "channel")  # a square takes half a multiply-add
    return np.add.reduceat(np.vecdot(w, w).real, network.first_antennas, axis=1)


def _scaled_to_fullest(network: _Network, w: Array, centre: Processor) -> Array:
    """Return W [B, N, M], scaled so that the fullest station of each batch entry has power 1."""
    highest = np.maximum(_station_powers(network, w, centre).max(1), TINY)
    centre.count(w.size / 2, "channel")  # and so does a product with a real number
    return np.asarray(w / np.sqrt(highest)[:, None, None])


# The options.


def _checked_steps(steps: object) -> int:
    """Return the option `steps`, or raise `InputError`."""
    if type(steps) is not int or not 0 <= steps <= MAX_STEPS:
        raise InputError(f"steps: give a whole number from 0 to {MAX_STEPS}, not {steps!r}")
    return steps


def _checked_weights(option: object, users: int) -> Array:
    """Return the users' weights from the option, with 1 as the largest, or raise `InputError`."""
    if option == "":
        return np.ones(users)
    try:
        weights = np.array([float(word) for word in str(option).split(",")])
    except ValueError:
        raise InputError(
            f"user_weights: give numbers with commas between them, as in 2,1,1, not {option!r}"
        ) from None
    if len(weights) != users:
        raise InputError(
            f"user_weights: give one for each of the {users} users, not {len(weights)}"
        )
    if not np.isfinite(weights).all() or weights.min() < 0:
        raise InputError("user_weights: each must be finite, and none may be negative")
    if not weights.any():
        raise InputError("user_weights: at least one must be above 0")
    return np.asarray(weights / weights.max())


# Arrays.


def _groups_of(stream_counts: Array) -> list[_UserGroup]:
    """Return the users in groups by their numbers of streams [K]."""
    first_streams = np.cumsum(stream_counts) - stream_counts
    groups = []
    for m in np.unique(stream_counts):
        users = np.flatnonzero(stream_counts == m)
        groups.append(_UserGroup(users, first_streams[users, None] + np.arange(m)))
    return groups


def _ranges(starts: Array, lengths: Array) -> Array:
    """Return the whole numbers of these ranges, one range after the other."""
    offsets = np.arange(lengths.max())
    return np.asarray((starts[:, None] + offsets)[offsets < lengths[:, None]])


def _squares(values: Array) -> Array:
    """Return the squared magnitude of each entry."""
    return np.asarray(values.real**2 + values.imag**2)


def _hermitian_to_reals(matrices: Array) -> Array:
    """Return Hermitian matrices as real ones of the same size, which travel exactly.

    The real part is symmetric and the imaginary part antisymmetric, so their sum keeps both.
    """
    return np.asarray(matrices.real + matrices.imag)


def _hermitian_from_reals(reals: Array) -> Array:
    """Return the Hermitian matrices that `_hermitian_to_reals` has packed."""
    transposed = reals.swapaxes(-1, -2)
    return np.asarray((reals + transposed) / 2 + 1j * (reals - transposed) / 2)
