"""Linear algebra that counts its own operations, and says whose processor did them.

A scheme writes `site.per_user.inverse(a)` in place of `np.linalg.inv(a)`. It gets the same matrix,
and its stations are charged what the step costs by the textbook, whatever NumPy happens to do:

    step                                     complex multiply-adds
    product of [r, k] and [k, c]             r k c, and half of that if the result is Hermitian
    Cholesky factor of [n, n]                n^3 / 6
    inverse of a Hermitian [n, n]            n^3 / 2
    solution of a general [n, n] for [n, c]  n^3 / 3 + n^2 c

Steps that go entry by entry, such as adding or scaling, are not counted.

Each step has a class, which says how often a real network would repeat it:

    statistics  when the channel's statistics change
    channel     for each precoder, whenever that is renewed
    local       for each precoder in every block, on CSI that the station has just measured again
    data        for each symbol

The last two axes of an array are a matrix, and any axes before them number the matrices of a stack.
"""

from collections import deque
from collections.abc import MutableSequence
from typing import Literal

import numpy as np

from bsnode.algorithms.linalg import Array, adjoint

WorkClass = Literal["statistics", "channel", "local", "data"]
WORK_CLASSES: tuple[WorkClass, ...] = ("statistics", "channel", "local", "data")
OPERATIONS_PER_MULTIPLY_ADD = 8  # four real products and four real sums

# A step that was done: by whom, of which class, and its multiply-adds for each of their items. One
# is made for every step, and a plain tuple costs a fraction of what a NamedTuple does.
Charge = tuple["Processor", WorkClass, float]


class Processor:
    """The processor of one station or of a centre, or those of several stations that work alike.

    Several stations share one array, which has a part for each of their items. An item may be a
    user, a stream or the station itself. A step's cost is divided evenly among the items, and each
    station pays for its own.
    """

    def __init__(
        self,
        charges: MutableSequence[Charge],
        stations: Array,
        items: Array,
        padded_items: int | None = None,
        is_centre: bool = False,
    ) -> None:
        """Each step is appended to `charges`.

        `stations` has their numbers, and `items` how many each has. If the arrays are padded with
        zeros, they have `padded_items` in all, and nobody pays for the padding. A centre goes by
        the number of any station of its tree.
        """
        self.stations = stations
        self.items = items
        self.is_centre = is_centre
        self._charges = charges
        if padded_items is None:
            padded_items = int(items.sum())
        self._padded_items = max(padded_items, 1)

    @classmethod
    def of(
        cls, station: int, charges: MutableSequence[Charge], is_centre: bool = False
    ) -> "Processor":
        """Return the processor of one station, which pays for the whole of each array."""
        return cls(charges, np.array([station]), np.ones(1, int), is_centre=is_centre)

    def only(self, is_working: Array) -> "Processor":
        """Return the same processors, of which only those marked in `is_working` are charged."""
        return Processor(self._charges, self.stations, self.items * is_working, self._padded_items)

    def count(self, multiply_adds: float, work_class: WorkClass) -> None:
        """Charge so many complex multiply-adds for each item, for a step that was done by hand."""
        self._charges.append((self, work_class, multiply_adds))

    def apply(self, a: Array, signals: Array) -> Array:
        """Return A times signals that have a column for each symbol. This is of the class data."""
        result: Array = a @ signals
        self._charges.append((self, "data", result.size * a.shape[-1] / self._padded_items))
        return result

    def product(self, a: Array, b: Array, work_class: WorkClass = "channel") -> Array:
        """Return A B."""
        result: Array = a @ b
        self._charges.append((self, work_class, result.size * a.shape[-1] / self._padded_items))
        return result

    def hermitian_product(self, a: Array, b: Array, work_class: WorkClass = "channel") -> Array:
        """Return A B, which must be Hermitian, so that only half of it need be worked out."""
        result: Array = a @ b
        self._charge(result.size * a.shape[-1] / 2, work_class)
        return result

    def inverse(self, a: Array, work_class: WorkClass = "channel") -> Array:
        """Return the inverse of a Hermitian, positive definite A."""
        self._charges.append((self, work_class, a.size * a.shape[-1] / 2 / self._padded_items))
        return np.linalg.inv(a)

    def solve(self, a: Array, b: Array, work_class: WorkClass = "channel") -> Array:
        """Return A^-1 B for any invertible A."""
        result = np.linalg.solve(a, b)
        self._charge((a.size / 3 + result.size) * a.shape[-1], work_class)
        return result

    def rzf(self, h: Array, e: Array, work_class: WorkClass = "channel") -> Array:
        """Return columns of regularized zero-forcing, H^H (H H^H + I)^-1 E, as [..., antennas, C].

        `h` is [..., streams, antennas]. Each of the C columns of `e` picks one stream, and is 0 for
        the others. The result is also (H^H H + I)^-1 H^H E, and the smaller system is solved.
        """
        streams, antennas = h.shape[-2:]
        h_adjoint = adjoint(h)
        if streams > antennas:
            gram = self.hermitian_product(h_adjoint, h, work_class)
            return self._solve_regularized(gram, h_adjoint @ e, work_class)  # E only picks
        gram = self.hermitian_product(h, h_adjoint, work_class)
        return self.product(h_adjoint, self._solve_regularized(gram, e, work_class), work_class)

    def _solve_regularized(self, gram: Array, b: Array, work_class: WorkClass) -> Array:
        """Return (G + I)^-1 B, at the cost of a Cholesky factor and two triangular solutions."""
        size = gram.shape[-1]
        result = np.linalg.solve(gram + np.eye(size), b)
        self._charge((gram.size / 6 + result.size) * size, work_class)
        return result

    def _charge(self, multiply_adds_of_all: float, work_class: WorkClass) -> None:
        self.count(multiply_adds_of_all / self._padded_items, work_class)


UNCOUNTED = Processor.of(0, deque(maxlen=0))  # for work that is no station's, such as a reference
