"""What an algorithm sees, and what it may ask for.

An algorithm is one station's code. A round is a generator: it yields a request (sum these terms
over each user's stations, say) and is resumed with the answer. It never learns how the answer
travelled. Every station of a network must yield the same kinds of request in the same order.

Axes: B batch, U the station's users, M user antennas (zero-padded to the station's largest user),
N station antennas, S symbols. Channel and symbols arrive divided by sqrt(beta), so beta is 1.
"""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array, adjoint
from bsnode.options import Method

# How often a byte is paid: per change of CCoI, per coherence block, or per symbol.
Traffic = Literal["statistics", "channel", "data"]


@dataclass(frozen=True)
class Site:
    """All that one station knows."""

    station: int
    users: Array  # [U] numbers in the network
    antennas: Array  # [U] antennas of each user
    degree: Array  # [U] how many stations serve each user
    anchored: Array  # [U] whether this station speaks for the user
    h: Array  # [B, U, M, N]
    s: Array  # [B, U, M, S]
    ridge: Array  # [U, M] what is left of beta: 1, or 0 for plain zero-forcing
    r: Array | None = None  # [U, M, M]
    t: Array | None = None  # [U, N, N]

    @cached_property
    def stacked(self) -> Array:
        """The users' channels on top of one another, [B, U M, N]."""
        batch, users, m, n = self.h.shape
        return self.h.reshape(batch, users * m, n)

    @cached_property
    def stacked_adjoint(self) -> Array:
        return np.ascontiguousarray(adjoint(self.stacked))

    @cached_property
    def h_adjoint(self) -> Array:
        return np.ascontiguousarray(adjoint(self.h))

    @cached_property
    def eye_m(self) -> Array:
        return np.eye(self.h.shape[2])

    @cached_property
    def eye_n(self) -> Array:
        return np.eye(self.h.shape[3])

    @cached_property
    def share(self) -> Array:
        """[U, 1, 1]. With these weights, a sum over all stations counts each user once."""
        return 1.0 / self.degree[:, None, None]

    def forward(self, x: Array) -> Array:
        """H_kl x for every user: [B, N, S] to [B, U, M, S]."""
        y: Array = (self.stacked @ x).reshape(*self.h.shape[:3], x.shape[-1])
        return y

    def backward(self, g: Array) -> Array:
        """The sum over users of H_kl^H g_k: [B, U, M, S] to [B, N, S]."""
        x: Array = self.stacked_adjoint @ g.reshape(*self.stacked.shape[:2], g.shape[-1])
        return x

    def project(self, v: Array) -> Array:
        """H_kl V H_kl^H for every user: [B, N, N] to [B, U, M, M]."""
        c: Array = self.forward(v) @ self.h_adjoint
        return c

    def user_energy(self, values: Array) -> float:
        """This station's part of the network-wide squared norm of per-user values."""
        batch, users, m, symbols = values.shape
        rows = values.reshape(batch, users, m * symbols)
        return float((np.vecdot(rows, rows).real @ self.share.ravel()).sum())

    def zero_x(self) -> Array:
        return np.zeros((self.h.shape[0], self.h.shape[3], self.s.shape[3]), complex)


@dataclass(slots=True)
class Share:
    """Add up one term per user over that user's stations. The answer is a `Sums`."""

    values: Array | None = None  # [B, U, M, S]
    covariances: Array | None = None  # [B or 1, U, M, M], Hermitian and not negative
    others: bool = False  # leave this station's own term out of its sum
    traffic: Traffic = "channel"  # the class of the covariances; values are always data
    exact: bool = False  # use complex128, whatever the run's codec
    # Send a covariance only when it has moved by more than this fraction. None: always.
    settle: float | None = None
    # BP's values are H x - C g. Given g, a link that rounds or holds back C mends them to match.
    pull: Array | None = None  # [B, U, M, S]
    # [B or 1, U]. A covariance well below this size hardly matters to its user.
    floor: Array | None = None


class Sums(NamedTuple):
    """Covariances are the very object of the last answer if nothing in them has changed."""

    values: Array
    covariances: Array


@dataclass(slots=True)
class Reduce:
    """Combine a real array over all connected stations. Each gets the same answer."""

    values: Array
    combine: np.ufunc = np.add
    traffic: Traffic = "data"


class Parcel(NamedTuple):
    """One station's share of a gather or a scatter."""

    station: int
    labels: list[int]
    arrays: dict[Traffic, Array]  # flat and complex


@dataclass(slots=True)
class Gather:
    """Carry a parcel to the root of the tree. The root's answer is all parcels; others get []."""

    parcel: Parcel


@dataclass(slots=True)
class Scatter:
    """Carry the root's parcels to their stations. The answer is this station's parcel."""

    parcels: list[Parcel]


Steps = Generator[Share | Reduce | Gather | Scatter, Any, None]


class Algorithm(ABC):
    """One station's state.

    After each round `x` is the station's estimate, in an array that is not written to again. For
    the stopping rule, `primal` and `dual` are its parts of |s - H x - g|^2 and |x - H^H g|^2,
    for some g, from this round or the one before.
    """

    iterative: ClassVar[bool] = True  # False: one round, and no stopping rule
    cooperative: ClassVar[bool] = True  # False: sends nothing
    # The options, beyond those of every run, that the algorithm honours.
    accepts: ClassVar[frozenset[str]] = frozenset()

    def __init__(self, site: Site, method: Method) -> None:
        self.site = site
        self.method = method
        self.x = site.zero_x()
        self.primal = self.dual = np.inf
        self.begin(site, frozenset({"statistics", "channel", "data"}), warm=False)

    @classmethod
    def needs_statistics(cls, method: Method) -> bool:
        return method.covariances == "statistics"

    def renew(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        """Go on to a new block, in which these kinds of input have changed."""
        self.site = site
        if not warm:
            self.x = site.zero_x()
        self.begin(site, changed, warm)

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:  # noqa: B027
        """Set the state for the first round of a block."""

    def hand_over(self, warm: bool) -> None:  # noqa: B027
        """Change to a safer method, if there is one."""

    @property
    def can_hand_over(self) -> bool:
        return False

    @abstractmethod
    def round(self) -> Steps: ...
