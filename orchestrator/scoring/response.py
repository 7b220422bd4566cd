"""What a precoder does to each stream on the whole true channel, and the rate that follows."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bsnode.algorithms.linalg import Array, adjoint, ratio
from orchestrator.scenario.matrix import ChannelMatrix

EXACT_UP_TO = 512  # streams; above, random probes stand in for the columns
PROBES = 128
PROBED_AT_ONCE = 1 << 22  # numbers


class Response(NamedTuple):
    """To independent symbols of unit energy, before alpha."""

    gain: Array  # [B, M] from a stream's own symbol to its antenna
    received: Array  # [B, M] the power of all that arrives there, noise aside
    sent: Array  # [L] each station's power, as a mean over the batch

    def plus(self, other: "Response | None") -> "Response":
        return self if other is None else Response(*map(np.add, self, other))

    def sinr(self, noise: Array, bound: str) -> Array:
        """[B or 1, M]. Under `hardening`, all that varies over the batch counts as interference."""
        gain, received = self.gain, self.received
        if bound == "hardening":
            gain, received = gain.mean(0, keepdims=True), received.mean(0, keepdims=True)
        signal = abs(gain) ** 2
        sinr: Array = signal / (np.maximum(received - signal, 0) + noise)
        return sinr


def probes(streams: int, at_least: int = 1, multiple: int = 1, draw: int = 0) -> Array:
    """[M, P] symbols of modulus 1. Up to `EXACT_UP_TO` streams their rows are orthogonal, so that
    a mean over them is exact for a linear map. Those of two draws are independent."""
    rng = np.random.default_rng(draw)
    count = max(streams, at_least) if streams <= EXACT_UP_TO else PROBES
    count = -(-count // multiple) * multiple
    if streams > EXACT_UP_TO:
        return np.asarray(1j ** rng.integers(4, size=(streams, count)))
    turns = np.outer(rng.permutation(count)[:streams], np.arange(count)) % count / count
    turns += rng.random((streams, 1)) + bool(draw) * rng.random(count)
    return np.asarray(np.exp(2j * np.pi * turns))


def in_parts(columns: int, numbers_each: int, multiple: int = 1) -> list[slice]:
    step = max(1, PROBED_AT_ONCE // (numbers_each * multiple)) * multiple
    return [slice(start, start + step) for start in range(0, columns, step)]


def fitted(channel: ChannelMatrix, x: Array, s: Array) -> Response:
    """By least squares, from x for any symbols [B, M, S]."""
    y, energies = channel.times(x), np.vecdot(s, s).real
    gain = np.vecdot(s, y) * ratio(np.array(1.0), energies)
    rest = (abs(y - gain[..., None] * s) ** 2).sum(2) / (1 - 1 / s.shape[2])
    unit = energies.mean() or 1
    return Response(gain, abs(gain) ** 2 + rest / unit, _sent(channel, x) / unit)


def to_probes(channel: ChannelMatrix, x: Array, part: Array, count: int) -> Response:
    """The share of some of `count` probes, whose answer is x [B, N, len(part)]."""
    y = channel.times(x)
    return Response(
        np.vecdot(part, y) / count, np.vecdot(y, y).real / count, _sent(channel, x) / count
    )


def of_precoder(channel: ChannelMatrix, g: Array) -> Response:
    y = channel.times(g)
    return Response(np.einsum("bii->bi", y).copy(), np.vecdot(y, y).real, _sent(channel, g))


def of_weights(channel: ChannelMatrix, weights: ChannelMatrix) -> Response:
    """`weights` is the precoder's adjoint, on the links that serve."""
    if weights.dense is not None:
        return of_precoder(channel, adjoint(weights.dense))
    batch, streams, _ = channel.shape
    h = channel.sparse if channel.dense is None else sparse.block_diag(channel.dense, "csr")
    y = h @ weights.sparse.conj().T
    per_antenna = abs(weights.sparse).power(2).sum(0).reshape(batch, -1).mean(0)
    return Response(
        y.diagonal().reshape(batch, streams),
        np.asarray(abs(y).power(2).sum(1)).reshape(batch, streams),
        np.add.reduceat(per_antenna, channel.network.station_starts[:-1]),
    )


def _sent(channel: ChannelMatrix, x: Array) -> Array:
    return np.add.reduceat(np.vecdot(x, x).real.mean(0), channel.network.station_starts[:-1])
