"""Fast products with the per-user matrices of one station, or of many stations at once.

A station has an M x N matrix A_k for each of its users. With those on top of one another, all of
its A_k x are one matrix product. Adjacent stations that have equally many users then have stacks
of one shape, and share a single NumPy call. The matrices are small, so calls are the main cost.

Axes: B is the batch, U the users of all the stations in turn, M a user's antennas, N a station's
antennas, S the symbols and L the stations.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.processor import Processor, WorkClass


class StationSpan(NamedTuple):
    """Adjacent stations with the same number of users. They share a call, and need no padding."""

    stations: slice  # on the axis L
    users: slice  # on the axis U
    station_count: int


def spans_of(user_counts: Array) -> list[StationSpan]:
    """Return the spans of stations that have these numbers of users, in order."""
    spans = []
    first_station = 0
    first_user = 0
    for users_each, alike in groupby(user_counts.tolist()):
        station_count = len(list(alike))
        stations = slice(first_station, first_station + station_count)
        users = slice(first_user, first_user + station_count * users_each)
        spans.append(StationSpan(stations, users, station_count))
        first_station = stations.stop
        first_user = users.stop
    return spans


class Stack:
    """Matrices A_k as [B, U, M, N], ready for products.

    With `spans` of None, all users belong to one station, whose x is [B, N, S]. With `spans`,
    whatever a station has one of gains a first axis of stations: x is [L, B, N, S].

    Products are charged to `per_stream`, whose items are the matrices' rows. Unless a product names
    its class of work, it is data if it has a column for each of the `symbols`, and else channel.
    """

    def __init__(
        self, matrices: Array, spans: list[StationSpan] | None, per_stream: Processor, symbols: int
    ) -> None:
        self.matrices = np.ascontiguousarray(matrices)
        self._per_stream = per_stream
        self._symbols = symbols
        batch, _, _, n = matrices.shape
        self._row_multiply_adds = batch * n  # of one stream's row with one column, in all entries
        self.has_station_axis = spans is not None
        if not spans:
            spans = spans_of(np.array(matrices.shape[1:2]))
        self.spans = spans
        # Most daemons have one station, whose products take less time than cutting arrays into
        # spans would. So the products have a short way for it.
        self._one_station = len(spans) == 1 and spans[0].station_count == 1

    def times(self, x: Array, work_class: WorkClass | None = None) -> Array:
        """Return A_k x for every user, from [B, N, S] to [B, U, M, S].

        An x of [N, S] serves all stations and batch entries.
        """
        self._count(x.shape[-1], work_class)
        shape = *self.matrices.shape[:3], x.shape[-1]
        if self._one_station:
            product: Array = self._stacks[0] @ x
            return product.reshape(shape)
        y = np.empty(shape, complex)
        for span, stacks, out in zip(self.spans, self._stacks, self._by_span(y), strict=True):
            if x.ndim == 4:
                np.matmul(stacks, x[span.stations], out=out)
            else:
                np.matmul(stacks, x, out=out)
        return y

    def adjoint_times(self, g: Array, work_class: WorkClass | None = None) -> Array:
        """Return the sum over a station's users of A_k^H g_k, from [B, U, M, S] to [B, N, S]."""
        self._count(g.shape[-1], work_class)
        return self._adjoint_times(g)

    def gram(self, weighted: Array) -> Array:
        """Return the sum of A_k^H W_k A_k, as [B, N, N], given each W_k A_k for a Hermitian W_k."""
        self._per_stream.count(self._row_multiply_adds * weighted.shape[-1] / 2, "channel")
        return self._adjoint_times(weighted)

    def total(self, g: Array) -> Array:
        """Return the sum over a station's users and their antennas, from [B, U, M, S] to [B, S]."""
        return self._per_station(lambda _, part: part.sum(2), self._stacks, g)

    def _count(self, columns: int, work_class: WorkClass | None) -> None:
        if work_class is None:
            work_class = "data" if columns == self._symbols else "channel"
        self._per_stream.count(self._row_multiply_adds * columns, work_class)

    def _adjoint_times(self, g: Array) -> Array:
        if not self._one_station:
            return self._per_station(np.matmul, self._adjoints, g)
        batch, users, m, symbols = g.shape
        x: Array = self._adjoints[0] @ g.reshape(batch, users * m, symbols)
        if not self.has_station_axis:
            x = x[0]
        return x

    def _per_station(self, apply: Callable[..., Array], stacks: list[Array], g: Array) -> Array:
        """Call `apply` with each span's stacks and its part of g, and join the results."""
        parts = list(map(apply, stacks, self._by_span(np.ascontiguousarray(g))))
        joined = parts[0] if len(parts) == 1 else np.concatenate(parts)  # one part needs no copy
        if not self.has_station_axis:
            joined = joined[0]
        return joined

    def _by_span(self, array: Array) -> list[Array]:
        """Return a view of [B, U, M, S] for each span, as [stations, B, a station's rows, S]."""
        batch, _, m, columns = array.shape
        views = []
        for _, users, station_count in self.spans:
            rows = (users.stop - users.start) // station_count * m
            view = array[:, users].reshape(batch, station_count, rows, columns)
            views.append(view.swapaxes(0, 1))
        return views

    @cached_property
    def _stacks(self) -> list[Array]:
        """Each span's matrices, as [stations, B, a station's rows, N]."""
        return self._by_span(self.matrices)

    @cached_property
    def _adjoints(self) -> list[Array]:
        """The conjugate transposes of `_stacks`, made contiguous once for many products."""
        return [np.conjugate(stacks.swapaxes(2, 3), order="C") for stacks in self._stacks]
