"""Where the terms of one sum land: a row for each (slot, user), slot by slot.

Both kinds of table add in slot order, so they give the same bits, whichever message came first.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import PeerError

LARGEST = 1e30  # no honest number on the wire is larger
ALL = slice(None)


def check(rows: Array, senders: Array) -> None:
    """Refuse rows that are not finite or absurdly large, and name who sent the worst."""
    if not np.vdot(rows, rows) < LARGEST**4:
        sender = senders[np.nan_to_num(abs(rows), nan=np.inf).max(1).argmax()]
        raise PeerError(f"station {sender} sent numbers that are not finite, or absurdly large")


class SumTable(ABC):
    @abstractmethod
    def put(self, places: Array, rows: Array, chosen: Array | slice = ALL) -> None: ...

    @abstractmethod
    def totals(self) -> Array:
        """[users, width], in a new array."""

    @abstractmethod
    def others(self, places: Array) -> Array:
        """For each place, the sum of its user's other slots: those before plus those after.

        The total minus a place's own term would cancel where that term is huge.
        """


class ArrayTable(SumTable):
    """For short rows, where the cost is the number of NumPy calls."""

    def __init__(self, slots: int, users: int, width: int) -> None:
        self.terms = np.zeros((slots, users, width))
        self.rows = self.terms.reshape(slots * users, width)
        # A row as one opaque item, which NumPy places several times faster than a row of numbers.
        self._item = np.dtype((np.void, self.rows.itemsize * width))
        self._items = self.rows.view(self._item)[:, 0]

    def put(self, places: Array, rows: Array, chosen: Array | slice = ALL) -> None:
        self._items[places] = np.ascontiguousarray(rows).view(self._item)[chosen, 0]

    def totals(self) -> Array:
        total: Array = np.add.reduce(self.terms)
        return total

    def others(self, places: Array) -> Array:
        terms = self.terms
        sums = np.zeros_like(terms)
        if terms[0].size < 500:
            np.cumsum(terms[:-1], 0, out=sums[1:])
            sums[:-1] += np.cumsum(terms[:0:-1], 0)[::-1]
        else:  # cumsum strides across the slots, and takes several times as long here
            _add_others(list(terms), list(sums))
        rows: Array = sums.reshape(self.rows.shape)[places]
        return rows


class ViewTable(SumTable):
    """For long rows, where the cost is copying. A row stays where it arrived.

    So a row must not be written to while it is here. Rows are checked through their sums, which
    saves reading each twice.
    """

    def __init__(self, slots: int, users: int, width: int, senders: dict[int, int]) -> None:
        """`senders` has the station behind each place that a message fills."""
        self.users = users
        self.width = width
        self.senders = senders
        self.rows: list[Array] = [np.zeros(width)] * (slots * users)

    def put(self, places: Array, rows: Array, chosen: Array | slice = ALL) -> None:
        for place, row in zip(places.tolist(), np.arange(len(rows))[chosen].tolist(), strict=True):
            self.rows[place] = rows[row]

    def totals(self) -> Array:
        totals = np.empty((self.users, self.width))
        for user, total in enumerate(totals):
            first, *rest = self.rows[user :: self.users]
            total[:] = first
            for row in rest:
                total += row
        return self._checked(totals)

    def others(self, places: Array) -> Array:
        sums = np.empty((len(places), self.width))
        wanted = dict(zip(places.tolist(), sums, strict=True))
        for user in range(self.users):
            slots = range(user, len(self.rows), self.users)
            outs = [wanted[p] if p in wanted else np.empty(self.width) for p in slots]
            _add_others(self.rows[user :: self.users], outs)
        return self._checked(sums)

    def _checked(self, sums: Array) -> Array:
        if not np.vdot(sums, sums) < LARGEST**4:
            for place, sender in self.senders.items():
                check(self.rows[place][None], np.array([sender]))
        return sums


def _add_others(terms: Sequence[Array], sums: Sequence[Array]) -> None:
    sums[0][:] = 0
    for slot in range(1, len(terms)):
        np.add(sums[slot - 1], terms[slot - 1], out=sums[slot])
    after = terms[-1].copy()
    for slot in range(len(terms) - 2, -1, -1):
        np.add(sums[slot], after, out=sums[slot])
        after += terms[slot]
