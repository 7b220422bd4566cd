"""Each station's per-user matrices on top of one another, so that it needs one product."""

from collections.abc import Callable
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array


class StationSpan(NamedTuple):
    """Adjacent stations with the same number of users. They share a call, and need no padding."""

    stations: slice
    users: slice
    length: int  # in stations


def spans_of(user_counts: Array) -> list[StationSpan]:
    spans, station, user = [], 0, 0
    for users, alike in groupby(user_counts.tolist()):
        count = len(list(alike))
        spans.append(
            StationSpan(slice(station, station + count), slice(user, user + count * users), count)
        )
        station, user = station + count, user + count * users
    return spans


class Stack:
    """Matrices A_k as [B, U, M, N]. With `spans`, x has a first axis over stations."""

    def __init__(self, matrices: Array, spans: list[StationSpan] | None) -> None:
        self.matrices = np.ascontiguousarray(matrices)
        self.several = spans is not None
        self.spans = spans or spans_of(np.array(matrices.shape[1:2]))
        # A daemon's lone station, whose products take less time than cutting arrays into spans.
        self._lone = len(self.spans) == self.spans[0].length == 1

    def times(self, x: Array) -> Array:
        """A_k x for every user: [B, N, S] to [B, U, M, S]. An x of [N, S] serves all stations."""
        shape = *self.matrices.shape[:3], x.shape[-1]
        if self._lone:
            product: Array = self._pieces[0] @ x
            return product.reshape(shape)
        y = np.empty(shape, complex)
        for span, a, out in zip(self.spans, self._pieces, self._cut(y), strict=True):
            np.matmul(a, x[span.stations] if x.ndim == 4 else x, out=out)
        return y

    def adjoint_times(self, g: Array) -> Array:
        """The sum over a station's users of A_k^H g_k: [B, U, M, S] to [B, N, S]."""
        if self._lone:
            batch, users, m, width = g.shape
            x: Array = self._adjoints[0] @ g.reshape(batch, users * m, width)
            return x if self.several else x[0]
        return self._per_station(np.matmul, self._adjoints, g)

    def total(self, g: Array) -> Array:
        """The sum over a station's users and their antennas: [B, U, M, S] to [B, S]."""
        return self._per_station(lambda _, part: part.sum(2), self._pieces, g)

    def _per_station(self, apply: Callable[..., Array], pieces: list[Array], g: Array) -> Array:
        parts = list(map(apply, pieces, self._cut(np.ascontiguousarray(g))))
        x = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return x if self.several else x[0]

    def _cut(self, array: Array) -> list[Array]:
        """Views of [B, U, M, S] as [stations, B, users M, S], one for each span."""
        batch, _, m, width = array.shape
        return [
            array[:, users]
            .reshape(batch, count, (users.stop - users.start) // count * m, width)
            .swapaxes(0, 1)
            for _, users, count in self.spans
        ]

    @cached_property
    def _pieces(self) -> list[Array]:
        return self._cut(self.matrices)

    @cached_property
    def _adjoints(self) -> list[Array]:
        return [np.conjugate(piece.swapaxes(2, 3), order="C") for piece in self._pieces]
