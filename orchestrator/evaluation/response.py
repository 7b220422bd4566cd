"""What a precoder brings to the users' receivers.

With a channel H and a precoder W, the users get y = H W s + noise. A receiver has m antennas and
decodes l of the streams (see `receivers`). Let G be its rows of H W. For independent symbols s of
unit energy, its rate follows from two matrices:

    gain       [m, l]   the columns of G that belong to its own streams
    received   [m, m]   G G^H, the covariance of all that arrives, without noise

A rate is a mean over many channels: those of the moments and frequencies at which W is used. Each
is a sum H = c_1 H_1 + ... + c_C H_C of a few basis channels, with real coefficients. `gain` is
linear in those, and `received` is quadratic. So a `Response` keeps the gain on each basis channel
and the product for each pair of them, and then serves every such sum.

Where the channel turns with the frequency in a known way, each of F frequencies has basis channels
of its own. Otherwise F is 1.

A response is found from the precoder itself, or from the x that it gives for probe symbols.

Shapes: B is the batch, R the receivers, L the stations, S the symbols and P the probes. M_total is
the streams of all users, and N_total the antennas of all stations.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bsnode.algorithms.linalg import Array, adjoint
from orchestrator.evaluation.receivers import Receivers
from orchestrator.world.channel_matrix import ChannelMatrix

MAX_EXACT_STREAMS = 512  # in a larger network, random probes stand in for the precoder's columns
RANDOM_PROBES = 128  # how many
MAX_CHUNK_NUMBERS = 1 << 22  # columns are taken a chunk at a time, which bounds the memory


@dataclass(frozen=True, eq=False)
class Basis:
    """The channels on which responses are kept, and the receivers at their far end."""

    channels: tuple[tuple[ChannelMatrix, ...], ...]  # [F][C]
    receivers: Receivers

    @property
    def first(self) -> ChannelMatrix:
        """Return the channel that the CSI was about, at the frequency nearest the centre."""
        return self.channels[0][0]

    def arrivals(self, x: Array) -> Iterator[list[Array]]:
        """Yield for each frequency what x [B, N_total, S] brings: C arrays [B, R, m, S]."""
        antennas = self.receivers.antennas
        for channels in self.channels:
            yield [antennas.by_receiver(channel.times(x)) for channel in channels]

    def at_each_stream(self, x: Array) -> Array:
        """Return what x brings to each stream's own antenna on `first`, as [B, M_total, S]."""
        receivers = self.receivers
        is_real = receivers.streams.is_real
        rows = receivers.antennas.indices[:, : is_real.shape[1]][is_real]
        return np.asarray(self.first.times(x)[:, rows])


class Response(NamedTuple):
    """A precoder's effect on independent symbols of unit energy, on each channel of a basis.

    It is taken before alpha, the common factor that brings the stations to their power limits.
    """

    receivers: Receivers
    gain: Array  # [F, C, B, R, m, l]
    received: Array  # [F, C, C, B, R, m, m] G_c G_d^H, for the basis channels c and d
    sent: Array  # [L] each station's power, as a mean over the batch

    def plus(self, other: "Response | None") -> "Response":
        """Return the sum of two shares of a response, as `share_of_probes` gives them."""
        if other is None:
            return self
        return self._replace(
            gain=self.gain + other.gain,
            received=self.received + other.received,
            sent=self.sent + other.sent,
        )

    @property
    def stream_gains(self) -> Array:
        """Return the gain [B, M_total] from each symbol to its antenna, on the first channel."""
        return self.receivers.diagonal_by_stream(self.gain[0, 0])

    @property
    def stream_powers(self) -> Array:
        """Return all the power [B, M_total] at each stream's antenna, on the first channel."""
        return self.receivers.diagonal_by_stream(self.received[0, 0, 0]).real

    @property
    def interference(self) -> Array:
        """Return the interference [B, M_total] at each stream's antenna, on the first channel."""
        return np.asarray(np.maximum(self.stream_powers - abs(self.stream_gains) ** 2, 0))

    def with_more_interference(self, power: Array) -> "Response":
        """Return the response with this power [B, M_total] added on the first basis channel.

        Each antenna of a receiver gets the mean over that receiver's streams.
        """
        receivers = self.receivers
        total = receivers.streams.by_receiver(power[..., None]).sum(-2)  # [B, R, 1]
        per_antenna = total / receivers.stream_counts[:, None] * receivers.antennas.is_real
        received = self.received.copy()
        received[:, 0, 0] += per_antenna[..., None] * np.eye(per_antenna.shape[-1])
        return self._replace(received=received)

    def on_channels(self, coefficients: Array) -> tuple[Array, Array]:
        """Return `gain` and `received` on the channels with `coefficients` [frequencies, C].

        Their shapes are [frequencies, B, R, m, l] and [frequencies, B, R, m, m].
        """
        frequencies, channels = coefficients.shape
        pairs = coefficients[:, None] * coefficients[..., None]
        gain = coefficients[:, None] @ self.gain.reshape(len(self.gain), channels, -1)
        received = pairs.reshape(frequencies, 1, -1) @ self.received.reshape(
            len(self.gain), channels**2, -1
        )
        return (
            gain.reshape(frequencies, *self.gain.shape[2:]),
            received.reshape(frequencies, *self.received.shape[3:]),
        )


def join_batches(responses: list[Response]) -> Response:
    """Return the responses of several precoders as that of one, with a longer batch."""
    return responses[0]._replace(
        gain=np.concatenate([response.gain for response in responses], 2),
        received=np.concatenate([response.received for response in responses], 3),
        sent=np.mean([response.sent for response in responses], 0),
    )


def of_precoder(basis: Basis, w: Array) -> Response:
    """Return the response of a precoder W [B, N_total, M_total]."""
    streams = basis.receivers.streams
    own_columns = streams.indices[None, :, None, :]
    gain = []
    received = []
    for arrived in basis.arrivals(w):
        gain.append([np.take_along_axis(g, own_columns, -1) for g in arrived])
        received.append(_pair_products(arrived))
    real_gain = np.array(gain) * streams.is_real[:, None]
    return Response(basis.receivers, real_gain, np.array(received), _station_powers(basis, w))


def of_weights(basis: Basis, weights: ChannelMatrix) -> Response:
    """Return the response of a precoder whose adjoint is `weights`, on the links that serve."""
    if weights.dense is not None:
        return of_precoder(basis, adjoint(weights.dense))

    batch = weights.shape[0]
    w = weights.sparse.conj().T
    gain = []
    received = []
    for channels in basis.channels:
        products = [(_as_sparse(channel) @ w).tocsr() for channel in channels]
        gain.append([_sparse_gain(hw, basis.receivers, batch) for hw in products])
        received.append(_sparse_pair_products(products, basis.receivers, batch))
    antenna_powers = abs(weights.sparse).power(2).sum(0).reshape(batch, -1).mean(0)
    sent = np.add.reduceat(antenna_powers, weights.network.station_starts[:-1])
    return Response(basis.receivers, np.array(gain), np.array(received), sent)


def probe_symbols(
    receivers: Receivers, at_least: int = 1, multiple: int = 1, draw: int = 0
) -> Array:
    """Return symbols [M_total, P] of modulus 1 with which to measure a precoder.

    Up to `MAX_EXACT_STREAMS` streams, P is the number of streams, or `at_least` if that is more.
    The rows are then orthogonal, so a mean over the probes is exact for a linear precoder. Above,
    there are `RANDOM_PROBES` random QPSK symbols. P is rounded up to a multiple of `multiple`.
    The probes of two values of `draw` are independent.
    """
    rng = np.random.default_rng(draw)
    streams = int(receivers.stream_counts.sum())
    if streams > MAX_EXACT_STREAMS:
        count = multiple * math.ceil(RANDOM_PROBES / multiple)
        # The streams of one receiver get the same symbols, times different rows of a DFT matrix.
        # They are then orthogonal, or else one's signal would leak into the other's gain.
        random_symbols = 1j ** rng.integers(4, size=(len(receivers.user), count))
        receiver, stream = np.nonzero(receivers.streams.is_real)
        dft_rows = np.exp(2j * np.pi * np.outer(stream, np.arange(count)) / count)
        return np.asarray(random_symbols[receiver] * dft_rows)

    # Each stream gets its own row of a DFT matrix. A phase for each row, or for each column, keeps
    # the rows orthogonal. Phases are in turns.
    count = multiple * math.ceil(max(streams, at_least) / multiple)
    frequencies = rng.permutation(count)[:streams]
    dft_phases = np.outer(frequencies, np.arange(count)) % count / count
    random_phases = rng.random((streams, 1))
    if draw:
        random_phases = random_phases + rng.random(count)
    return np.asarray(np.exp(2j * np.pi * (dft_phases + random_phases)))


def column_chunks(columns: int, numbers_per_column: int, multiple: int = 1) -> list[slice]:
    """Return slices that cut so many columns into chunks of about `MAX_CHUNK_NUMBERS` numbers.

    The width of a chunk is a multiple of `multiple`.
    """
    width = multiple * max(1, MAX_CHUNK_NUMBERS // (numbers_per_column * multiple))
    return [slice(start, start + width) for start in range(0, columns, width)]


def share_of_probes(basis: Basis, x: Array, probes: Array, total_probes: int) -> Response:
    """Return what a chunk of probes adds to a response. The shares of all chunks add up to it.

    For the `probes` [M_total, P], the precoder gave x [B, N_total, P].
    """
    own_probes = basis.receivers.streams.by_receiver(probes)
    gain = []
    received = []
    for arrived in basis.arrivals(x):
        gain.append([_times_adjoint(y, own_probes) for y in arrived])
        received.append(_pair_products(arrived))
    return Response(
        basis.receivers,
        gain=np.array(gain) / total_probes,
        received=np.array(received) / total_probes,
        sent=_station_powers(basis, x) / total_probes,
    )


def fitted(basis: Basis, x: Array, s: Array) -> Response:
    """Return the response that fits x [B, N_total, S] for any symbols s [B, M_total, S].

    Each receiver's gain is fitted by least squares, and what it leaves counts as interference.
    """
    receivers = basis.receivers
    own_symbols = receivers.streams.by_receiver(s)
    pseudoinverse = np.linalg.pinv(own_symbols)
    mean_energy = np.vecdot(s, s).real.mean() or 1
    # The fit takes one of the S degrees of freedom for each stream.
    unfitted_share = np.maximum(s.shape[2] - receivers.stream_counts, 1) / s.shape[2]

    gain = []
    received = []
    for arrived in basis.arrivals(x):
        gains = [y @ pseudoinverse for y in arrived]
        residuals = [y - g @ own_symbols for y, g in zip(arrived, gains, strict=True)]
        interference = _pair_products(residuals) / unfitted_share[:, None, None] / mean_energy
        gain.append(gains)
        received.append(_pair_products(gains) + interference)
    sent = _station_powers(basis, x) / mean_energy
    return Response(receivers, np.array(gain), np.array(received), sent)


def _times_adjoint(a: Array, b: Array) -> Array:
    """Return a b^H for stacks of short, wide matrices. It is faster than a matrix product."""
    return np.asarray(np.vecdot(b[..., None, :, :], a[..., :, None, :]))


def _pair_products(y: list[Array]) -> Array:
    """Return y_c y_d^H for each pair of C arrays [..., m, S], as [C, C, ..., m, m]."""
    *leading, m, _ = y[0].shape
    products = np.empty((len(y), len(y), *leading, m, m), complex)
    for c, first in enumerate(y):
        for d, second in enumerate(y[: c + 1]):
            products[c, d] = _times_adjoint(first, second)
            products[d, c] = adjoint(products[c, d])
    return products


def _station_powers(basis: Basis, x: Array) -> Array:
    """Return each station's energy [L] in x [B, N_total, columns], as a mean over the batch."""
    antenna_powers = np.vecdot(x, x).real.mean(0)
    return np.add.reduceat(antenna_powers, basis.first.network.station_starts[:-1])


def _as_sparse(channel: ChannelMatrix) -> sparse.csr_array:
    """Return a channel with the draws of the batch as blocks on its diagonal."""
    if channel.dense is None:
        return channel.sparse
    return sparse.csr_array(sparse.block_diag(channel.dense))


def _in_each_draw(indices: Array, length: int, batch: int) -> Array:
    """Return `indices` [R, width] of one draw as those [B, R, width] on a sparse matrix's axis."""
    return np.asarray(length // batch * np.arange(batch)[:, None, None] + indices)


def _sparse_gain(hw: sparse.csr_array, receivers: Receivers, batch: int) -> Array:
    """Return each receiver's gain [B, R, m, l] in the sparse product H W."""
    rows = _in_each_draw(receivers.antennas.indices, hw.shape[0], batch)
    columns = _in_each_draw(receivers.streams.indices, hw.shape[1], batch)
    rows, columns = np.broadcast_arrays(rows[..., None], columns[..., None, :])
    entries = np.asarray(hw[rows.ravel(), columns.ravel()]).reshape(rows.shape)
    is_real = receivers.antennas.is_real[..., None] & receivers.streams.is_real[:, None]
    return np.asarray(entries * is_real)


def _sparse_pair_products(hw: list[sparse.csr_array], receivers: Receivers, batch: int) -> Array:
    """Return what `_pair_products` does, for C sparse products H W."""
    is_real = receivers.antennas.is_real
    count, m = is_real.shape
    rows = _in_each_draw(receivers.antennas.indices, hw[0].shape[0], batch)
    by_antenna = {(c, i): hw[c][rows[..., i].ravel()] for c, i in product(range(len(hw)), range(m))}
    products = np.empty((len(hw), len(hw), batch, count, m, m), complex)
    for (c, i), (d, j) in product(by_antenna, repeat=2):
        row_products = by_antenna[c, i].multiply(by_antenna[d, j].conj()).sum(1)
        products[c, d, :, :, i, j] = np.reshape(row_products, (batch, count))
    return np.asarray(products * (is_real[..., None] & is_real[:, None]))
