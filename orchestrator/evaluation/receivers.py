"""The users' receivers: which antennas decode which streams together, and the rate that follows.

A receiver has m antennas and decodes l streams. With `--receiver antenna`, each stream has a
receiver of its own, with one antenna. Otherwise a user is one receiver with all its antennas.

Let G = H W be what a precoder W brings to a receiver's antennas, and S the columns of its own
streams. With the noise at 1,

    J = I + G G^H - S S^H       interference and noise
    Q = S^H J^-1 S

and the receivers give these rates, where `gap` is the distance of a real code from Shannon's limit:

    antenna, mmse    the sum of log2(1 + SINR_i / gap), with SINR_i = 1 / [(I + Q)^-1]_ii - 1
    joint            log2 det(I + Q / gap)

For one antenna and one stream, Q is the SINR itself.

Shapes: R is the receivers. m and l are the most antennas and streams of one, and a receiver with
fewer is padded with zeros. M_total is the streams of all users.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array, adjoint
from orchestrator.options.settings import ReceiverSettings
from orchestrator.shapes import real_antennas


class Rows(NamedTuple):
    """Which rows of an array belong to each receiver."""

    indices: Array  # [R, width]; padding repeats a receiver's first row
    is_real: Array  # [R, width] false for padding

    @classmethod
    def of(cls, starts: Array, counts: Array) -> "Rows":
        """Return the rows of receivers that each have `counts` [R] rows from `starts` [R] on."""
        is_real = real_antennas(counts)
        offsets = np.where(is_real, np.arange(is_real.shape[1]), 0)
        return cls(starts[:, None] + offsets, is_real)

    def by_receiver(self, array: Array) -> Array:
        """Return an array [..., rows, S] as [..., R, width, S]."""
        *leading, rows, columns = array.shape
        if rows == self.indices.size and self.is_real.all():  # nothing need be copied
            return array.reshape(*leading, *self.indices.shape, columns)
        return np.asarray(array[..., self.indices, :] * self.is_real[..., None])


@dataclass(frozen=True, eq=False)
class Receivers:
    """The receivers of a network's users, in the order of their streams."""

    antennas: Rows  # of the true channel. A receiver's stream i belongs to its antenna i
    streams: Rows
    user: Array  # [R] whose receiver it is

    @classmethod
    def of(cls, antennas: Array, streams: Array, one_for_each_user: bool) -> "Receivers":
        """Return the receivers of users with these numbers [K] of antennas and of streams."""
        first_antenna = np.cumsum(antennas) - antennas
        first_stream = np.cumsum(streams) - streams
        if one_for_each_user:
            users = np.arange(len(streams))
            return cls(Rows.of(first_antenna, antennas), Rows.of(first_stream, streams), users)
        user, antenna = np.nonzero(real_antennas(streams))
        ones = np.ones(len(user), int)
        return cls(
            Rows.of(first_antenna[user] + antenna, ones), Rows.of(np.arange(len(user)), ones), user
        )

    @cached_property
    def stream_counts(self) -> Array:
        """Return the number of streams [R] of each receiver."""
        return np.asarray(self.streams.is_real.sum(1))

    @cached_property
    def first_of_each_user(self) -> Array:
        """Return the number [K] of each user's first receiver."""
        return np.flatnonzero(np.diff(self.user, prepend=-1))

    def diagonal_by_stream(self, matrices: Array) -> Array:
        """Return the diagonals of matrices [..., R, m, l or m], as [..., M_total]."""
        width = self.streams.is_real.shape[1]
        diagonals = np.diagonal(matrices, axis1=-2, axis2=-1)[..., :width]
        return np.asarray(diagonals[..., self.streams.is_real])


class Decoding(NamedTuple):
    """What receivers make of their signals."""

    rates: Array  # [..., R] in bit/s/Hz
    sinr: Array  # [..., R, l] of each stream after a linear receiver, without the gap


def decode(
    s: Array, received: Array, noise: Array, settings: ReceiverSettings, streams: Array
) -> Decoding:
    """Return the rates and SINRs for S [..., R, m, l] and `received` = G G^H [..., R, m, m].

    `noise` and the numbers of `streams` are [R].
    """
    cap = settings.rate_cap or np.inf
    if s.shape[-2] == 1:  # this is the same, and several times faster without matrices
        signal = abs(s[..., 0]) ** 2
        interference = np.maximum(received[..., 0].real - signal, 0)
        sinr = signal / (interference + noise[:, None])
        return Decoding(np.minimum(np.log2(1 + sinr[..., 0] / settings.gap), cap), sinr)

    # Rounding can leave the interference a little below zero in some direction.
    eigenvalues, eigenvectors = np.linalg.eigh(received - s @ adjoint(s))
    disturbance = np.maximum(eigenvalues, 0) + noise[:, None]
    whitened = adjoint(eigenvectors) @ s / np.sqrt(disturbance)[..., None]
    q = adjoint(whitened) @ whitened
    identity = np.eye(q.shape[-1])
    mean_square_errors = np.diagonal(np.linalg.inv(identity + q), axis1=-2, axis2=-1).real
    sinr = np.maximum(1 / mean_square_errors - 1, 0)
    if settings.kind == "joint":
        rates = np.linalg.slogdet(identity + q / settings.gap).logabsdet / np.log(2)
        return Decoding(np.minimum(rates, cap * streams), sinr)
    return Decoding(np.minimum(np.log2(1 + sinr / settings.gap), cap).sum(-1), sinr)
