"""What a precoder brings to each user's antennas, and the SINR that follows.

With a channel H and a precoder G, the users receive y = H G s + noise. For independent symbols s of
unit energy, stream m has

    gain_m     = (H G)_mm
    received_m = sum over j of |(H G)_mj|^2
    SINR_m     = |gain_m|^2 / (received_m - |gain_m|^2 + noise_m)

A rate is a mean over many channels: those of the moments and frequencies at which G is used. Each
is a sum H = c_1 H_1 + ... + c_C H_C of a few basis channels, with real coefficients. The gain is
linear in those, and the received power is quadratic. So a `Response` keeps the gain on each basis
channel and the product for each pair of them, and then serves every such sum.

A response is found from the precoder itself, or from the x that it gives for probe symbols.

Shapes: C is the basis channels, B the batch, L the stations, S the symbols and P the probes.
M_total is the streams of all users, and N_total the antennas of all stations.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bsnode.algorithms.linalg import Array, adjoint, divide_or_zero
from orchestrator.world.channel_matrix import ChannelMatrix
from orchestrator.world.true_channel import Basis

MAX_EXACT_STREAMS = 512  # in a larger network, random probes stand in for the precoder's columns
RANDOM_PROBES = 128  # how many
MAX_CHUNK_NUMBERS = 1 << 22  # columns are taken a chunk at a time, which bounds the memory


class Response(NamedTuple):
    """A precoder's effect on independent symbols of unit energy, on each channel of a basis.

    It is taken before alpha, the common factor that brings the stations to their power limits.
    """

    gain: Array  # [C, B, M_total] from a stream's own symbol to its antenna
    # [C, C, B, M_total] the mean of Re(conj(y_c) y_d), where y_c is all that arrives at a stream's
    # antenna through basis channel c, without noise.
    received: Array
    sent: Array  # [L] each station's power, as a mean over the batch

    def plus(self, other: "Response | None") -> "Response":
        """Return the sum of two shares of a response, as `share_of_probes` gives them."""
        if other is None:
            return self
        return Response(
            self.gain + other.gain, self.received + other.received, self.sent + other.sent
        )

    @property
    def interference(self) -> Array:
        """Return each stream's interference power [B, M_total] on the first basis channel."""
        return np.asarray(np.maximum(self.received[0, 0] - abs(self.gain[0]) ** 2, 0))

    def with_more_interference(self, power: Array) -> "Response":
        """Return the response with this power [B, M_total] added on the first basis channel."""
        received = self.received.copy()
        received[0, 0] += power
        return self._replace(received=received)

    def sinr(self, coefficients: Array, noise: Array, bound: str) -> Array:
        """Return the SINRs [samples, B, M_total] on channels with `coefficients` [samples, C].

        `noise` is [M_total]. Under the `bound` "hardening", users know only their mean gain. All
        that varies over the batch then counts as interference, and that axis has length 1.
        """
        samples, channels = coefficients.shape
        shape = samples, *self.gain.shape[1:]
        pair_coefficients = (coefficients[:, None] * coefficients[..., None]).reshape(samples, -1)
        gain = (coefficients @ self.gain.reshape(channels, -1)).reshape(shape)
        received = (pair_coefficients @ self.received.reshape(channels**2, -1)).reshape(shape)
        if bound == "hardening":
            gain = gain.mean(1, keepdims=True)
            received = received.mean(1, keepdims=True)
        signal = abs(gain) ** 2
        interference = np.maximum(received - signal, 0)
        return np.asarray(signal / (interference + noise))


def join_batches(responses: list[Response]) -> Response:
    """Return the responses of several precoders as that of one, with a longer batch."""
    return Response(
        gain=np.concatenate([response.gain for response in responses], 1),
        received=np.concatenate([response.received for response in responses], 2),
        sent=np.mean([response.sent for response in responses], 0),
    )


def of_precoder(basis: Basis, g: Array) -> Response:
    """Return the response of a precoder G [B, N_total, M_total]."""
    hg = [channel.times(g) for channel in basis]
    gain = np.array([np.einsum("bii->bi", product) for product in hg])
    return Response(gain, _pair_products(hg), _station_powers(basis[0], g))


def of_weights(basis: Basis, weights: ChannelMatrix) -> Response:
    """Return the response of a precoder whose adjoint is `weights`, on the links that serve."""
    if weights.dense is not None:
        return of_precoder(basis, adjoint(weights.dense))

    # A sparse matrix has the draws of the batch as blocks on its diagonal.
    batch, streams, _ = weights.shape
    g = weights.sparse.conj().T
    hg = [_as_sparse(channel) @ g for channel in basis]
    gain = np.array([product.diagonal().reshape(batch, streams) for product in hg])
    received = np.empty((len(basis), len(basis), batch, streams))
    for c, first in enumerate(hg):
        for d, second in enumerate(hg):
            row_products = first.conj().multiply(second).sum(1).real
            received[c, d] = np.reshape(row_products, (batch, streams))
    antenna_powers = abs(weights.sparse).power(2).sum(0).reshape(batch, -1).mean(0)
    sent = np.add.reduceat(antenna_powers, weights.network.station_starts[:-1])
    return Response(gain, received, sent)


def probe_symbols(streams: int, at_least: int = 1, multiple: int = 1, draw: int = 0) -> Array:
    """Return symbols [M_total, P] of modulus 1 with which to measure a precoder.

    Up to `MAX_EXACT_STREAMS` streams, P is the number of streams, or `at_least` if that is more.
    The rows are then orthogonal, so a mean over the probes is exact for a linear precoder. Above,
    there are `RANDOM_PROBES` random QPSK symbols. P is rounded up to a multiple of `multiple`.
    The probes of two values of `draw` are independent.
    """
    rng = np.random.default_rng(draw)
    if streams > MAX_EXACT_STREAMS:
        count = multiple * math.ceil(RANDOM_PROBES / multiple)
        return np.asarray(1j ** rng.integers(4, size=(streams, count)))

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
    y = [channel.times(x) for channel in basis]
    correlations = np.array([np.vecdot(probes, arrived) for arrived in y])
    return Response(
        gain=correlations / total_probes,
        received=_pair_products(y) / total_probes,
        sent=_station_powers(basis[0], x) / total_probes,
    )


def fitted(basis: Basis, x: Array, s: Array) -> Response:
    """Return the response that fits x [B, N_total, S] for any symbols s [B, M_total, S].

    Each stream's gain is fitted by least squares, and what it leaves counts as interference.
    """
    y = np.array([channel.times(x) for channel in basis])
    symbol_energies = np.vecdot(s, s).real
    gain = np.vecdot(s, y) * divide_or_zero(np.array(1.0), symbol_energies)

    mean_energy = symbol_energies.mean() or 1
    residual = y - gain[..., None] * s
    unfitted_share = 1 - 1 / s.shape[2]  # the fit takes one of the S degrees of freedom
    interference = _pair_products(residual) / unfitted_share / mean_energy
    received = _pair_products(gain[..., None]) + interference
    return Response(gain, received, _station_powers(basis[0], x) / mean_energy)


def _pair_products(y: Sequence[Array] | Array) -> Array:
    """Return Re(y_c^H y_d) over the last axis, for each pair of C arrays, as [C, C, ...]."""
    rows = []
    for first in y:
        rows.append([np.vecdot(first, second).real for second in y])
    return np.array(rows)


def _station_powers(channel: ChannelMatrix, x: Array) -> Array:
    """Return each station's energy [L] in x [B, N_total, columns], as a mean over the batch."""
    antenna_powers = np.vecdot(x, x).real.mean(0)
    return np.add.reduceat(antenna_powers, channel.network.station_starts[:-1])


def _as_sparse(channel: ChannelMatrix) -> sparse.csr_array:
    if channel.dense is None:
        return channel.sparse
    return sparse.block_diag(channel.dense, "csr")
