"""Layouts that turn per-user terms into rows of real numbers, one row for each user, and back.

The codecs and the sums work on such rows. B is the batch, U the users, M a user's antennas and S
the symbols. Users with fewer than M antennas are padded with zeros. A row is ordered so that the
user's real antennas come first and the padding last, and only the numbers before the padding
travel. `lengths` says how many these are.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array


class ValueRows(NamedTuple):
    """The layout of complex values [B, U, M, S] as rows [U, M * B * S * 2].

    A row goes by antenna, then by batch entry, then by symbol, with the real part first.
    """

    batch: int
    antennas: int
    symbols: int

    def lengths(self, antennas: Array | int) -> Array:
        """Return how many reals come before the padding, for users with so many antennas."""
        return np.asarray(antennas * (2 * self.batch * self.symbols))

    def in_blocks(self, symbols: int | None) -> "ValueRows":
        """Return the same rows' layout, with each block of that many symbols as a batch entry.

        The layout stays as it is if the symbols do not divide into such blocks.
        """
        if not symbols or self.symbols % symbols:
            return self
        return ValueRows(self.batch * self.symbols // symbols, self.antennas, symbols)

    def flatten(self, values: Array) -> Array:
        """Return the rows of values [B, U, M, S]."""
        rows = np.ascontiguousarray(values.transpose(1, 2, 0, 3), complex)
        return rows.reshape(len(rows), self.antennas * self.batch * self.symbols).view(float)

    def restore(self, rows: Array) -> Array:
        """Return the values [B, U, M, S], as a view of the rows."""
        shape = (len(rows), self.antennas, self.batch, self.symbols)
        return rows.view(complex).reshape(shape).transpose(2, 0, 1, 3)


class MatrixRows(NamedTuple):
    """The layout of Hermitian matrices [B, U, M, M] as rows [U, M * M * B].

    A Hermitian matrix has M * M free reals: those of its lower triangle, whose diagonal is real.
    A row goes through that triangle line by line, and has each real for the whole batch in turn.
    """

    batch: int
    antennas: int

    def lengths(self, antennas: Array | int) -> Array:
        """Return how many reals come before the padding, for users with so many antennas."""
        return np.asarray(antennas**2 * self.batch)

    def flatten(self, matrices: Array) -> Array:
        """Return the rows of matrices [B, U, M, M]. Only their lower triangles are read."""
        batch, users, m, _ = matrices.shape
        reals = np.ascontiguousarray(matrices, complex).view(float).reshape(batch, users, 2 * m * m)
        free_reals = reals.take(_triangle(m).places, axis=2)
        return free_reals.transpose(1, 2, 0).reshape(users, m * m * batch)

    def restore(self, rows: Array, mirror: bool = True) -> Array:
        """Return the Hermitian matrices [B, U, M, M], or without `mirror` their lower triangles."""
        m = self.antennas
        triangle = _triangle(m)
        free_reals = rows.reshape(len(rows), m * m, self.batch).transpose(2, 0, 1)
        reals: Array = free_reals.take(triangle.source, axis=2)
        if mirror:
            reals *= triangle.hermitian_signs
        else:
            reals *= triangle.lower_signs
        return reals.view(complex).reshape(self.batch, len(rows), m, m)


class _Triangle(NamedTuple):
    """How the 2 M^2 reals of a complex matrix relate to the M^2 free ones of its lower triangle."""

    places: Array  # [M^2] where each free real is among the matrix's reals
    source: Array  # [2 M^2] the free real from which each of the matrix's reals is copied
    hermitian_signs: Array  # [2 M^2] the factor on each copy: 1, -1 or 0
    lower_signs: Array  # [2 M^2] the same, but 0 above the diagonal


@cache
def _triangle(m: int) -> _Triangle:
    """Return the index arrays for matrices [m, m]."""
    real, imaginary = range(2)
    places: list[int] = []
    source = np.zeros((m, m, 2), int)
    signs = np.zeros((m, m, 2))
    for i in range(m):
        for j in range(i + 1):
            for part in (real, imaginary):
                if i == j and part == imaginary:
                    continue
                source[i, j, part] = len(places)
                source[j, i, part] = len(places)
                signs[i, j, part] = 1
                signs[j, i, part] = 1 if part == real else -1  # the complex conjugate
                places.append(2 * (i * m + j) + part)
    lower_signs = signs * np.tri(m)[..., None]
    return _Triangle(np.array(places), source.ravel(), signs.ravel(), lower_signs.ravel())
