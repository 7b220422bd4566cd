"""Terms as rows of real numbers, one row per user.

A row is ordered so that a user's real antennas come first and the padding last. Only the first
`lengths` numbers of a row travel.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array


class ValueRows(NamedTuple):
    """[B, U, M, S] complex as [U, M B S 2]."""

    batch: int
    antennas: int
    symbols: int

    def lengths(self, antennas: Array | int) -> Array:
        return np.asarray(antennas * (2 * self.batch * self.symbols))

    def in_blocks(self, symbols: int | None) -> "ValueRows":
        """The same rows, with each block of that many symbols as a batch entry of its own."""
        if not symbols or self.symbols % symbols:
            return self
        return ValueRows(self.batch * self.symbols // symbols, self.antennas, symbols)

    def flatten(self, values: Array) -> Array:
        rows = np.ascontiguousarray(values.transpose(1, 2, 0, 3), complex)
        return rows.reshape(len(rows), self.antennas * self.batch * self.symbols).view(float)

    def restore(self, rows: Array) -> Array:
        shape = len(rows), self.antennas, self.batch, self.symbols
        return rows.view(complex).reshape(shape).transpose(2, 0, 1, 3)


class MatrixRows(NamedTuple):
    """[B, U, M, M] Hermitian as [U, M M B]: the lower triangle, row by row."""

    batch: int
    antennas: int

    def lengths(self, antennas: Array | int) -> Array:
        return np.asarray(antennas**2 * self.batch)

    def flatten(self, matrices: Array) -> Array:
        batch, users, m, _ = matrices.shape
        reals = np.ascontiguousarray(matrices, complex).view(float).reshape(batch, users, 2 * m * m)
        entries = reals.take(_triangle(m)[0], axis=2)
        return entries.transpose(1, 2, 0).reshape(users, m * m * batch)

    def restore(self, rows: Array, mirror: bool = True) -> Array:
        """The Hermitian matrices; without `mirror`, their lower triangles alone."""
        m = self.antennas
        _, source, hermitian, lower = _triangle(m)
        entries = rows.reshape(len(rows), m * m, self.batch).transpose(2, 0, 1)
        reals: Array = entries.take(source, axis=2)
        reals *= hermitian if mirror else lower
        return reals.view(complex).reshape(self.batch, len(rows), m, m)


@cache
def _triangle(m: int) -> tuple[Array, Array, Array, Array]:
    """Where the m^2 free numbers sit in a matrix; and for each of its reals, source and sign."""
    places: list[int] = []
    source = np.zeros((m, m, 2), int)
    sign = np.zeros((m, m, 2))
    for i in range(m):
        for j in range(i + 1):
            for part in range(1 if i == j else 2):
                source[i, j, part] = source[j, i, part] = len(places)
                sign[j, i, part], sign[i, j, part] = (-1 if part else 1), 1
                places.append(2 * (i * m + j) + part)
    return np.array(places), source.ravel(), sign.ravel(), (sign * np.tri(m)[..., None]).ravel()
