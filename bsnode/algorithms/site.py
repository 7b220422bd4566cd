"""What an algorithm sees: one station's own part, or those of many stations side by side.

Axes: B batch, U the station's users, M user antennas (zero-padded to the station's largest user),
N station antennas, S symbols. Channel and symbols arrive divided by sqrt(beta), so beta is 1.
Under a power rule other than `common`, which sets each stream's scale anew, the symbols are not.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array, adjoint, energy
from bsnode.algorithms.neighbourhood import Neighbourhood
from bsnode.algorithms.requests import Form, Pair
from bsnode.algorithms.stacks import Stack, spans_of
from bsnode.errors import InputError

PerStation = Any  # a float for a `Site`, and [L] for `Sites`


class Place(NamedTuple):
    """Where one station stands. Streams are numbered through the network, user by user.

    Under `Sites`, `streams` and `all_streams` alone hold for all stations.
    """

    neighbours: tuple[int, ...] = ()  # all that it may send to
    cabled: tuple[int, ...] = ()  # those next to it along the cables, under such a pattern
    parent: int | None = None  # in the tree
    children: tuple[int, ...] = ()
    streams: Array = np.zeros((0, 1), int)  # [U, M]; padding repeats its user's last
    heard_streams: Array = np.zeros(0, int)  # [V]
    all_streams: int = 0  # how many the network has


class Feed(NamedTuple):
    """All streams of the network, in the order of their numbers, where users' data enters."""

    s: Array  # [B, streams, S], scaled like `Site.s`
    ridge: Array  # [streams]
    keys: Array  # [streams], by which a transmission names them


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
    # For power rules.
    limit: Array | None = None  # [U] the station's power limit
    gains: Array | None = None  # [U] large-scale, in any one unit
    strengths: Array | None = None  # [U] a stream's expected squared norm in h, if a file gave it
    limits: Array | None = None  # of every station, for one that solves for all
    # With the need `heard`. V runs over the streams that the station hears, served or not.
    heard: Array | None = None  # [B, V, N]
    errors: Array | None = None  # [V, N, N] E[e^H e] for the error e of each row of `heard`
    # With `fresh`, `heard` is what old CSI says of the moment of transmission.
    fresh: Array | None = None  # [B, V, N] as measured at that moment
    innovations: Array | None = None  # [V, N, N] E[e^H e] for the error e of each prediction
    # With prediction, a scheme that aims at RZF has h = H Q, and its station transmits Q x. That
    # puts the errors C of the station's links into the regularizer: Q = (I + sum C)^(-1/2).
    whitener: Array | None = None  # [1, N, N]
    around: Neighbourhood | None = None
    # An array as a neighbour would get it.
    rounded: Callable[[Array, Form], Array] = lambda array, form: array
    overloaded: bool = False  # the network has more streams than antennas, and no beta is 0
    noise: Array | None = None  # [U] at a user, for the channel `h` and powers like `limit`
    age: float = 0.0  # seconds from `heard` to `fresh`
    place: Place = Place()  # noqa: RUF009
    hardening: bool = False  # users know only their mean effective channel over the batch
    feed: Feed | None = None  # with that need, at the root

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
    def real(self) -> Array:
        """[U, M] false where an antenna is padding."""
        mask: Array = np.arange(self.h.shape[2]) < self.antennas[:, None]
        return mask

    @cached_property
    def portion(self) -> Array:
        """[U, 1, 1]. With these weights, a sum over all stations counts each user once."""
        return 1.0 / self.degree[:, None, None]

    share = property(lambda site: site.portion)  # its name in the first releases

    @cached_property
    def channel(self) -> Stack:
        return self.stack(self.h)

    @cached_property
    def each(self) -> list[tuple[int, slice]]:
        """Each station's number, and its part of the U axis."""
        return [(self.station, slice(0, len(self.users)))]

    @cached_property
    def shared_links(self) -> dict[Pair, list[int]]:
        """For a station and each other station of its users: those users, on the U axis."""
        assert self.around
        found, users = dict[Pair, list[int]](), self.users.tolist()
        for station, own in self.each:
            for link in range(own.start, own.stop):
                for other in self.around.clusters[users[link]]:
                    if other != station:
                        found.setdefault((station, other), []).append(link)
        return dict(sorted(found.items()))

    def need(self, name: str) -> Array:
        """An array that a station has only if its scheme's contract needs it."""
        if (array := getattr(self, name)) is None:
            raise InputError(f"the station has no {name}; see to the `needs` of the contract")
        return np.asarray(array)

    def load(self, powers: Array) -> Array:
        """For each user, its station's power over its limit: [U, M] to [U, 1]."""
        return np.asarray(self.station_sum(powers) / self.need("limit")[:, None])

    def stack(self, matrices: Array) -> Stack:
        """Any matrices [B, U, M, N], ready for products like those with the channel."""
        return Stack(matrices, None)

    def forward(self, x: Array) -> Array:
        """H_kl x for every user: [B, N, S] to [B, U, M, S]."""
        return self.channel.times(x)

    def backward(self, g: Array) -> Array:
        """The sum over users of H_kl^H g_k: [B, U, M, S] to [B, N, S]."""
        return self.channel.adjoint_times(g)

    def project(self, v: Array) -> Array:
        """H_kl V H_kl^H for every user: [B, N, N] to [B, U, M, M]."""
        c: Array = self.forward(v) @ self.h_adjoint
        return c

    def total(self, values: Array) -> Array:
        """The sum over the station's users and their antennas: [B, U, M, S] to [B, S]."""
        return self.channel.total(values)

    def to_users(self, values: Array) -> Array:
        """The station's values for each of its users: [B, ...] to [B, U or 1, ...]."""
        return values[:, None]

    def station_sum(self, values: Array) -> Array:
        """For each user, the sum over all of its station's streams: [U, M] to [U, 1]."""
        total = self.to_users(self.total(values[None, :, :, None]))[0]
        return np.broadcast_to(total, (len(values), 1))

    def energy(self, x: Array) -> PerStation:
        """The squared norm of the station's [B, N, S]."""
        return energy(x)

    def user_energy(self, values: Array) -> PerStation:
        """This station's part of the network-wide squared norm of per-user values."""
        return float(self._shared_squares(values).sum())

    def zero_x(self) -> Array:
        return np.zeros((self.h.shape[0], self.h.shape[3], self.s.shape[3]), complex)

    def _shared_squares(self, values: Array) -> Array:
        batch, users, m, symbols = values.shape
        reals = np.ascontiguousarray(values, complex).view(float)
        reals = reals.reshape(batch, users, 2 * m * symbols)
        squares: Array = np.einsum("bui,bui->u", reals, reals) / self.degree
        return squares


@dataclass(frozen=True, kw_only=True)
class Sites(Site):
    """L stations with the same M and N, so that one NumPy call serves them all.

    The U axis has the first station's users, then the second's, and so on. What a station has one
    of gains a first axis of L: x is [L, B, N, S], and `heard` is [L, B, V, N], padded with zeros.
    No method lets two stations' numbers meet.
    """

    stations: Array  # [L] numbers in the network; `station` is the first
    user_counts: Array  # [L]

    @cached_property
    def each(self) -> list[tuple[int, slice]]:
        ends = np.cumsum(self.user_counts).tolist()
        return list(zip(self.stations.tolist(), map(slice, [0, *ends], ends), strict=False))

    @cached_property
    def _owners(self) -> Array:
        return np.repeat(np.arange(len(self.stations)), self.user_counts)

    @cached_property
    def _spans(self) -> Any:
        return spans_of(self.user_counts)

    def stack(self, matrices: Array) -> Stack:
        return Stack(matrices, self._spans)

    def to_users(self, values: Array) -> Array:
        return values[self._owners].swapaxes(0, 1)

    def energy(self, x: Array) -> PerStation:
        rows = x.reshape(len(x), -1)
        return np.vecdot(rows, rows).real

    def user_energy(self, values: Array) -> PerStation:
        if len(self.stations) == 1:  # a daemon's lone station, in fewer calls
            return np.vdot(values, values * self.portion).real[None]
        return np.bincount(self._owners, self._shared_squares(values), len(self.stations))

    def zero_x(self) -> Array:
        batch, _, _, n = self.h.shape
        return np.zeros((len(self.stations), batch, n, self.s.shape[3]), complex)
