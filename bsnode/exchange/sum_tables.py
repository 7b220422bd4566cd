"""The tables in which the terms of a `Share` land, and are added up.

A table has a column for each sum, which usually stands for one user, and a slot for each term of a
sum. Each cell holds a row of `width` reals, and goes by its *place*, slot * columns + column. A
cell is zero until a row is put there, and keeps that row until the next.

Both kinds of table add in slot order, so they give the same bits, whichever message came first.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import PeerError

LARGEST = 1e30  # no station sends a larger value
# The squared norm from which rows are refused. It leaves room for covariances, and for sums.
_ABSURD_ENERGY = LARGEST**4
# Reals in one slot of a table, from which a loop over the slots is quicker than `np.cumsum`.
_LOOP_FROM_REALS = 500
ALL = slice(None)


def check_rows(rows: Array, senders: Array) -> None:
    """Raise `PeerError` if rows [R, width] are not finite, or are absurdly large.

    `senders` [R] has the number of each row's station. The error names the one of the worst row.
    """
    if not np.vdot(rows, rows) < _ABSURD_ENERGY:  # written so that a NaN fails too
        worst_row = np.nan_to_num(abs(rows), nan=np.inf).max(1).argmax()
        raise PeerError(
            f"station {senders[worst_row]} sent numbers that are not finite, or absurdly large"
        )


class SumTable(ABC):
    """A table [slots, columns] of rows."""

    @abstractmethod
    def put(self, places: Array, rows: Array, chosen: Array | slice = ALL) -> None:
        """Put `rows[chosen]` into these places."""

    @abstractmethod
    def totals(self) -> Array:
        """Return the sum of each column, in a new array [columns, width]."""

    @abstractmethod
    def others(self, places: Array) -> Array:
        """Return, for each place, the sum of the other slots of its column, as [places, width].

        It is the sum of those before plus the sum of those after. The total minus the place's own
        term would lose all precision where that term is huge.
        """


class ArrayTable(SumTable):
    """A table for short rows, where the cost is the number of NumPy calls. It is one array."""

    def __init__(self, slots: int, columns: int, width: int) -> None:
        self._terms = np.zeros((slots, columns, width))
        self._by_place_shape = (slots * columns, width)
        # A row as one opaque item, which NumPy places several times faster than a row of numbers.
        self._row_dtype = np.dtype((np.void, self._terms.itemsize * width))
        self._cells = self._terms.reshape(self._by_place_shape).view(self._row_dtype)[:, 0]

    def put(self, places: Array, rows: Array, chosen: Array | slice = ALL) -> None:
        self._cells[places] = np.ascontiguousarray(rows).view(self._row_dtype)[chosen, 0]

    def totals(self) -> Array:
        totals: Array = np.add.reduce(self._terms)
        return totals

    def others(self, places: Array) -> Array:
        terms = self._terms
        sums = np.zeros_like(terms)
        if terms[0].size < _LOOP_FROM_REALS:
            np.cumsum(terms[:-1], 0, out=sums[1:])  # the slots before each
            sums[:-1] += np.cumsum(terms[:0:-1], 0)[::-1]  # and the slots after it
        else:  # cumsum strides across the slots, and takes several times as long here
            _add_others(list(terms), list(sums))
        rows: Array = sums.reshape(self._by_place_shape)[places]
        return rows


class ViewTable(SumTable):
    """A table for long rows, where the cost is copying. A row stays in the array that brought it.

    So a row must not be written to while it is here. Rows are checked through their sums, which
    saves reading each twice.
    """

    def __init__(self, slots: int, columns: int, width: int, senders: dict[int, int]) -> None:
        """`senders` has the number of the station behind each place that a message fills."""
        self._columns = columns
        self._width = width
        self._senders = senders
        self._cells: list[Array] = [np.zeros(width)] * (slots * columns)

    def put(self, places: Array, rows: Array, chosen: Array | slice = ALL) -> None:
        indices = np.arange(len(rows))[chosen]
        for place, index in zip(places.tolist(), indices.tolist(), strict=True):
            self._cells[place] = rows[index]

    def totals(self) -> Array:
        totals = np.empty((self._columns, self._width))
        for column, total in enumerate(totals):
            first, *rest = self._cells[column :: self._columns]
            total[:] = first
            for row in rest:
                total += row
        self._check(totals)
        return totals

    def others(self, places: Array) -> Array:
        sums = np.empty((len(places), self._width))
        sum_at = dict(zip(places.tolist(), sums, strict=True))
        for column in range(self._columns):
            column_sums = []
            for place in range(column, len(self._cells), self._columns):
                if place in sum_at:
                    column_sums.append(sum_at[place])
                else:
                    column_sums.append(np.empty(self._width))  # only a step towards the others
            _add_others(self._cells[column :: self._columns], column_sums)
        self._check(sums)
        return sums

    def _check(self, sums: Array) -> None:
        """If the sums are absurd, look for the row from another daemon that made them so."""
        if not np.vdot(sums, sums) < _ABSURD_ENERGY:
            for place, sender in self._senders.items():
                check_rows(self._cells[place][None], np.array([sender]))


def _add_others(terms: Sequence[Array], sums: Sequence[Array]) -> None:
    """Write into each `sums[i]` the sum of all terms but `terms[i]`."""
    sums[0][:] = 0
    for slot in range(1, len(terms)):
        np.add(sums[slot - 1], terms[slot - 1], out=sums[slot])
    later_terms = terms[-1].copy()
    for slot in reversed(range(len(terms) - 1)):
        np.add(sums[slot], later_terms, out=sums[slot])
        later_terms += terms[slot]
