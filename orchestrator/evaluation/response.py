"""What a precoder does to each stream on the whole true channel, and the rate that follows."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bsnode.algorithms.linalg import Array, adjoint, divide_or_zero
from orchestrator.world.channel_matrix import ChannelMatrix
from orchestrator.world.true_channel import Basis

MAX_EXACT_STREAMS = 512  # streams; above, random probes stand in for the columns
PROBES = 128
PROBED_AT_ONCE = 1 << 22  # numbers


class Response(NamedTuple):
    """To independent symbols of unit energy, before alpha, on K channels. The channel of any age
    is a sum of those, so one response serves every age."""

    gain: Array  # [K, B, M] from a stream's own symbol to its antenna
    received: Array  # [K, K, B, M] the mean product of all that arrives there, noise aside
    sent: Array  # [L] each station's power, as a mean over the batch

    def plus(self, other: "Response | None") -> "Response":
        return self if other is None else Response(*map(np.add, self, other))

    @property
    def interference(self) -> Array:
        """[B, M] on the first channel."""
        return np.asarray(np.maximum(self.received[0, 0] - abs(self.gain[0]) ** 2, 0))

    def noisier(self, extra: Array) -> "Response":
        received = self.received.copy()
        received[0, 0] += extra
        return self._replace(received=received)

    def sinr(self, mixes: Array, noise: Array, bound: str) -> Array:
        """[n, B or 1, M] on the sums of channels that `mixes` [n, K] give. Under `hardening`, all
        that varies over the batch counts as interference."""
        samples, channels = mixes.shape
        shape = samples, *self.gain.shape[1:]
        products = (mixes[:, None] * mixes[..., None]).reshape(samples, -1)
        gain = (mixes @ self.gain.reshape(channels, -1)).reshape(shape)
        received = (products @ self.received.reshape(channels**2, -1)).reshape(shape)
        if bound == "hardening":
            gain, received = gain.mean(1, keepdims=True), received.mean(1, keepdims=True)
        signal = abs(gain) ** 2
        return np.asarray(signal / (np.maximum(received - signal, 0) + noise))


def side_by_side(responses: list[Response]) -> Response:
    """Return the responses of several precoders as that of one, with a longer batch."""
    return Response(
        np.concatenate([response.gain for response in responses], 1),
        np.concatenate([response.received for response in responses], 2),
        np.mean([response.sent for response in responses], 0),
    )


def probes(streams: int, at_least: int = 1, multiple: int = 1, draw: int = 0) -> Array:
    """[M, P] symbols of modulus 1. Up to `MAX_EXACT_STREAMS` streams
    their rows are orthogonal, so that
    a mean over them is exact for a linear map. Those of two draws are independent."""
    rng = np.random.default_rng(draw)
    count = max(streams, at_least) if streams <= MAX_EXACT_STREAMS else PROBES
    count = -(-count // multiple) * multiple
    if streams > MAX_EXACT_STREAMS:
        return np.asarray(1j ** rng.integers(4, size=(streams, count)))
    turns = np.outer(rng.permutation(count)[:streams], np.arange(count)) % count / count
    turns += rng.random((streams, 1)) + bool(draw) * rng.random(count)
    return np.asarray(np.exp(2j * np.pi * turns))


def in_parts(columns: int, numbers_each: int, multiple: int = 1) -> list[slice]:
    step = max(1, PROBED_AT_ONCE // (numbers_each * multiple)) * multiple
    return [slice(start, start + step) for start in range(0, columns, step)]


def fitted(channels: Basis, x: Array, s: Array) -> Response:
    """By least squares, from x for any symbols [B, M, S]."""
    ys, energies = np.array([channel.times(x) for channel in channels]), np.vecdot(s, s).real
    gain, unit = np.vecdot(s, ys) * divide_or_zero(np.array(1.0), energies), energies.mean() or 1
    rest = _products(ys - gain[..., None] * s) / (1 - 1 / s.shape[2]) / unit
    return Response(gain, _products(gain[..., None]) + rest, _sent(channels[0], x) / unit)


def to_probes(channels: Basis, x: Array, part: Array, count: int) -> Response:
    """The share of some of `count` probes, whose answer is x [B, N, len(part)]."""
    ys = [channel.times(x) for channel in channels]
    gain = np.array([np.vecdot(part, y) for y in ys])
    return Response(gain / count, _products(ys) / count, _sent(channels[0], x) / count)


def of_precoder(channels: Basis, g: Array) -> Response:
    ys = [channel.times(g) for channel in channels]
    gain = np.array([np.einsum("bii->bi", y) for y in ys])
    return Response(gain, _products(ys), _sent(channels[0], g))


def of_weights(channels: Basis, weights: ChannelMatrix) -> Response:
    """`weights` is the precoder's adjoint, on the links that serve."""
    if weights.dense is not None:
        return of_precoder(channels, adjoint(weights.dense))
    shape, g = weights.shape[:2], weights.sparse.conj().T
    ys = [
        (c.sparse if c.dense is None else sparse.block_diag(c.dense, "csr")) @ g for c in channels
    ]
    per_antenna = abs(weights.sparse).power(2).sum(0).reshape(shape[0], -1).mean(0)
    return Response(
        np.array([y.diagonal().reshape(shape) for y in ys]),
        np.array([[np.reshape(a.conj().multiply(b).sum(1).real, shape) for b in ys] for a in ys]),
        np.add.reduceat(per_antenna, weights.network.station_starts[:-1]),
    )


def _products(ys: Any) -> Array:
    return np.array([[np.vecdot(a, b).real for b in ys] for a in ys])


def _sent(channel: ChannelMatrix, x: Array) -> Array:
    return np.add.reduceat(np.vecdot(x, x).real.mean(0), channel.network.station_starts[:-1])
