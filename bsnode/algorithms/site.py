"""What an algorithm sees of the network: one station's own part, or those of many side by side.

A `Site` has one station's channels, its users' symbols, and the products that schemes are built
from. `Sites` has the same for several stations, so that a scheme that is written for one station
runs on many in the same few NumPy calls. The products count their operations, and so do the
site's processors, such as `per_user` (see `processor.py`).

Axes: B is the batch, U the users that the station serves, M a user's antennas (padded with zeros
to the station's largest user), N the station's antennas, and S the symbols. A stream is one
antenna of a user, and V counts the streams that the station hears, whether it serves them or not.

Channel and symbols arrive divided by sqrt(beta), so the regularizer beta is 1. Under a power rule
other than `common`, which sets each stream's scale anew, the symbols are not divided.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array, adjoint, energy
from bsnode.algorithms.neighbourhood import Neighbourhood
from bsnode.algorithms.processor import WORK_CLASSES, Charge, Processor, WorkClass
from bsnode.algorithms.randomness import BlockRandomness
from bsnode.algorithms.requests import Form, Pair
from bsnode.algorithms.stacks import Stack, StationSpan, spans_of
from bsnode.errors import InputError

PerStation = Any  # a float for a `Site`, and an array [L] for `Sites`


class Place(NamedTuple):
    """A station's place in the backhaul, and its streams' numbers in the network.

    Streams are numbered through the whole network, user by user. Under `Sites`, only `streams` and
    the two totals hold for all stations, and the other fields are the first station's.
    """

    neighbours: tuple[int, ...] = ()  # all stations that it may send to
    cabled: tuple[int, ...] = ()  # those next to it along the cables, if the scheme follows them
    parent: int | None = None  # in the spanning tree; None at the root
    children: tuple[int, ...] = ()
    streams: Array = np.zeros((0, 1), int)  # [U, M] served; padding repeats its user's last
    heard_streams: Array = np.zeros(0, int)  # [V]
    all_streams: int = 0  # how many the network has
    all_users: int = 0  # likewise


class Feed(NamedTuple):
    """The symbols of all streams, in the order of their numbers.

    The root of the tree has this if its scheme wants all users' data to enter there.
    """

    s: Array  # [B, streams, S], scaled like `Site.s`
    ridge: Array  # [streams], like `Site.ridge`
    keys: Array  # [streams], by which a `Transmission` names them


@dataclass(frozen=True)
class Site:
    """All that one station knows in one coherence block.

    An input is None unless the scheme's contract needs it, or the run has it anyway.
    """

    station: int  # its number in the network
    users: Array  # [U] the numbers of the users that it serves
    antennas: Array  # [U] each user's number of antennas
    degree: Array  # [U] how many stations serve each user
    anchored: Array  # [U] whether this station is the user's anchor, the one that speaks for it
    h: Array  # [B, U, M, N] the channel to each user
    s: Array  # [B, U, M, S] each user's symbols
    ridge: Array  # [U, M] what is left of beta after scaling: 1, or 0 for plain zero-forcing

    # With the need `statistics`: each link's covariances in the Kronecker model.
    r: Array | None = None  # [U, M, M] at the user
    t: Array | None = None  # [U, N, N] at the station

    # For power rules.
    limit: Array | None = None  # [U] the station's power limit, repeated for each user
    gains: Array | None = None  # [U] each link's large-scale gain, in any one unit
    strengths: Array | None = None  # [U] a stream's expected squared norm in h, if a file gave it
    limits: Array | None = None  # the power limit of every station, for one that solves for all

    # With the need `heard`.
    heard: Array | None = None  # [B, V, N] the channel to each stream that it hears
    errors: Array | None = None  # [V, N, N] E[e^H e] for the error e of each row of `heard`

    # With the need `fresh`. Then `heard` is what old CSI predicts for the moment of transmission.
    fresh: Array | None = None  # [B, V, N] the channel as measured at that moment
    innovations: Array | None = None  # [V, N, N] E[e^H e] for the error e of each prediction

    # With prediction, a scheme that aims at RZF has h = H Q, and its station transmits Q x. That
    # puts the errors C of the station's links into the regularizer: Q = (I + sum C)^(-1/2).
    whitener: Array | None = None  # [1, N, N] this Q

    around: Neighbourhood | None = None  # with the need `heard`: who hears and serves whom
    # Returns an array as a neighbour would receive it, after the rounding of the run's codec.
    rounded: Callable[[Array, Form], Array] = lambda array, form: array
    overloaded: bool = False  # the network has more streams than antennas, and no beta is 0
    noise: Array | None = None  # [U] each user's noise, for the channel `h` and powers like `limit`
    # All stations' limits over all streams. It is the `noise` for which this beta is the default.
    power_per_stream: float = 0.0
    age: float = 0.0  # seconds from the measurement behind `heard` to that of `fresh`
    place: Place = Place()  # noqa: RUF009
    hardening: bool = False  # users know only their mean effective channel over the batch
    feed: Feed | None = None  # with the need `feed`, at the root of the tree
    # The steps that were counted since the engine last took them. Copies of a site share the list.
    charges: list[Charge] = field(default_factory=list, repr=False)
    # Copies of a site share this too, so that they do not draw the same numbers again.
    randomness: BlockRandomness = field(default_factory=BlockRandomness, repr=False)

    @property
    def rng(self) -> np.random.Generator:
        """The station's own random generator for this block, which follows from the run's seed."""
        self._check_is_one_station("rng")
        return self.randomness.of_station(self.station)

    @property
    def centre_rng(self) -> np.random.Generator:
        """The centre's generator, which is the same whether or not it has a daemon of its own."""
        self._check_is_one_station("centre_rng")
        return self.randomness.of_centre(min((self.station, *self.place.children)))

    def _check_is_one_station(self, name: str) -> None:
        if len(self.each) > 1:
            raise InputError(
                f"site.{name} is for one station; leave `vectorized` out of the contract"
            )

    @cached_property
    def stacked(self) -> Array:
        """The users' channels on top of one another, as [B, U M, N]."""
        batch, users, m, n = self.h.shape
        return self.h.reshape(batch, users * m, n)

    @cached_property
    def stacked_adjoint(self) -> Array:
        """The conjugate transpose of `stacked`, as [B, N, U M]."""
        return np.ascontiguousarray(adjoint(self.stacked))

    @cached_property
    def h_adjoint(self) -> Array:
        """The conjugate transpose of each user's channel, as [B, U, N, M]."""
        return np.ascontiguousarray(adjoint(self.h))

    @cached_property
    def eye_m(self) -> Array:
        """The identity of size M."""
        return np.eye(self.h.shape[2])

    @cached_property
    def eye_n(self) -> Array:
        """The identity of size N."""
        return np.eye(self.h.shape[3])

    @cached_property
    def real(self) -> Array:
        """A mask [U, M] that is true for a user's real antennas, and false for padding."""
        mask: Array = np.arange(self.h.shape[2]) < self.antennas[:, None]
        return mask

    @cached_property
    def portion(self) -> Array:
        """Weights [U, 1, 1] with which a sum over all stations counts each user once."""
        return 1.0 / self.degree[:, None, None]

    @property
    def share(self) -> Array:
        """The name that `portion` had in the first releases."""
        return self.portion

    @cached_property
    def channel(self) -> Stack:
        """The channel `h`, ready for products."""
        return self.stack(self.h)

    @cached_property
    def each(self) -> list[tuple[int, slice]]:
        """Each station's number, with its links as a slice of the axis U."""
        return [(self.station, slice(0, len(self.users)))]

    @cached_property
    def shared_links(self) -> dict[Pair, list[int]]:
        """For each pair (station, neighbour), the station's links to the users that both serve.

        The links are places on the axis U. This takes the need `heard`.
        """
        assert self.around
        users = self.users.tolist()
        links_by_pair: dict[Pair, list[int]] = {}
        for station, links in self.each:
            for link in range(links.start, links.stop):
                for member in self.around.clusters[users[link]]:
                    if member != station:
                        links_by_pair.setdefault((station, member), []).append(link)
        return dict(sorted(links_by_pair.items()))

    # Processors. Each takes arrays of one layout, and charges every station for its own part.

    @cached_property
    def per_station(self) -> Processor:
        """The processor for arrays that a station has one of, such as [B, N, N]."""
        stations = np.array([station for station, _ in self.each])
        return Processor(self.charges, stations, np.ones(len(stations), int))

    @cached_property
    def per_user(self) -> Processor:
        """The processor for arrays [B, U, ...], which have a matrix for each user."""
        user_counts = np.array([links.stop - links.start for _, links in self.each])
        return Processor(self.charges, self.per_station.stations, user_counts)

    @cached_property
    def per_stream(self) -> Processor:
        """The processor for steps whose cost is in proportion to the served streams, U M."""
        streams_before = np.append(0, np.cumsum(self.antennas))
        ends = np.append(0, np.cumsum(self.per_user.items))
        stream_counts = np.diff(streams_before[ends])
        return Processor(self.charges, self.per_station.stations, stream_counts, self.real.size)

    @cached_property
    def per_heard_stream(self) -> Processor:
        """The processor for steps whose cost is in proportion to the heard streams, V."""
        padded_streams = len(self.each) * self.need("heard").shape[-2]
        assert self.around
        stream_counts = np.array([len(self.around.heard[station]) for station, _ in self.each])
        return Processor(self.charges, self.per_station.stations, stream_counts, padded_streams)

    def processor_of(self, station: int) -> Processor:
        """Return the processor for arrays that are wholly one station's, of this number."""
        return Processor.of(station, self.charges)

    @cached_property
    def centre(self) -> Processor:
        """The processor of the centre, for the work on what a `Gather` has brought there."""
        return Processor.of(self.station, self.charges, is_centre=True)

    def count(self, multiply_adds: float, work_class: WorkClass) -> None:
        """Charge the station so many complex multiply-adds, for a step that it did by hand."""
        if work_class not in WORK_CLASSES:
            raise InputError(f"count takes one of the classes {WORK_CLASSES}, not {work_class!r}")
        if np.ndim(multiply_adds) or not 0 <= multiply_adds < 1e17:
            raise InputError(f"count takes one number from 0 to 1e17, not {multiply_adds!r}")
        self.per_station.count(float(multiply_adds), work_class)

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        """Leave the steps inside out of the count, as all that serves only to decide on a stop."""
        first = len(self.charges)
        yield
        del self.charges[first:]

    def need(self, name: str) -> Array:
        """Return an optional input by its name, or raise `InputError` if the station lacks it."""
        array = getattr(self, name)
        if array is None:
            raise InputError(
                f"the station has no {name}; ask for it in the `needs` of the contract"
            )
        return np.asarray(array)

    def load(self, powers: Array) -> Array:
        """Return for each user its station's power over its limit, as [U, 1].

        `powers` [U, M] are what the station spends on each stream.
        """
        return np.asarray(self.station_sum(powers) / self.need("limit")[:, None])

    def stack(self, matrices: Array) -> Stack:
        """Return any matrices [B, U, M, N], ready for products like those with the channel."""
        return Stack(matrices, None, self.per_stream, symbols=self.s.shape[3])

    def forward(self, x: Array, work_class: WorkClass | None = None) -> Array:
        """Return H_kl x for every user k, from [B, N, S] to [B, U, M, S]."""
        return self.channel.times(x, work_class)

    def backward(self, g: Array, work_class: WorkClass | None = None) -> Array:
        """Return the sum over users of H_kl^H g_k, from [B, U, M, S] to [B, N, S]."""
        return self.channel.adjoint_times(g, work_class)

    def gram(self, weighted: Array | None = None) -> Array:
        """Return the sum over users of H_kl^H H_kl, as [B, N, N].

        Given each user's `weighted` channel W_k H_kl, it is the sum of H_kl^H W_k H_kl.
        """
        return self.channel.gram(self.h if weighted is None else weighted)

    def project(self, v: Array) -> Array:
        """Return H_kl V H_kl^H for every user k, from [B, N, N] to [B, U, M, M]."""
        hv = self.h if v is self.eye_n else self.channel.times(v, "channel")
        return self.per_user.hermitian_product(hv, self.h_adjoint)

    def total(self, values: Array) -> Array:
        """Return the sum over the station's streams, from [B, U, M, S] to [B, S]."""
        return self.channel.total(values)

    def to_users(self, values: Array) -> Array:
        """Return the station's values for each of its users, from [B, ...] to [B, U or 1, ...]."""
        return values[:, None]

    def station_sum(self, values: Array) -> Array:
        """Return for each user the sum over all of its station's streams, from [U, M] to [U, 1]."""
        by_station = self.total(values[None, :, :, None])
        by_user = self.to_users(by_station)[0]
        return np.broadcast_to(by_user, (len(values), 1))

    def energy(self, x: Array) -> PerStation:
        """Return the squared norm of the station's array [B, N, S]."""
        return energy(x)

    def user_energy(self, values: Array) -> PerStation:
        """Return this station's part of the network-wide squared norm of values [B, U, M, S].

        Each of a user's stations takes an equal part of that user's term.
        """
        return float(self._energy_portions(values).sum())

    def zero_x(self) -> Array:
        """Return a signal x of zeros, as [B, N, S]."""
        batch, _, _, n = self.h.shape
        return np.zeros((batch, n, self.s.shape[3]), complex)

    def _energy_portions(self, values: Array) -> Array:
        """Return each user's squared norm over its number of stations, as [U]."""
        batch, users, m, symbols = values.shape
        reals = np.ascontiguousarray(values, complex).view(float)
        reals = reals.reshape(batch, users, 2 * m * symbols)
        portions: Array = np.einsum("bui,bui->u", reals, reals) / self.degree
        return portions


@dataclass(frozen=True, kw_only=True)
class Sites(Site):
    """L stations with the same M and N, so that one NumPy call serves them all.

    The axis U has the first station's users, then the second's, and so on. What a station has one
    of gains a first axis of L: x is [L, B, N, S], and `heard` is [L, B, V, N], padded with zeros.
    No method adds up numbers of two stations, so a scheme cannot learn more than its station knows.
    """

    stations: Array  # [L] their numbers in the network; `station` is the first
    user_counts: Array  # [L] how many users each serves

    @cached_property
    def each(self) -> list[tuple[int, slice]]:
        links_by_station = []
        start = 0
        for station, count in zip(self.stations.tolist(), self.user_counts.tolist(), strict=True):
            links_by_station.append((station, slice(start, start + count)))
            start += count
        return links_by_station

    @cached_property
    def _station_of_link(self) -> Array:
        """For each place on the axis U, its station's place on the axis L."""
        return np.repeat(np.arange(len(self.stations)), self.user_counts)

    @cached_property
    def _spans(self) -> list[StationSpan]:
        return spans_of(self.user_counts)

    def stack(self, matrices: Array) -> Stack:
        return Stack(matrices, self._spans, self.per_stream, symbols=self.s.shape[3])

    def to_users(self, values: Array) -> Array:
        return values[self._station_of_link].swapaxes(0, 1)

    def energy(self, x: Array) -> PerStation:
        rows = x.reshape(len(x), -1)
        return np.vecdot(rows, rows).real

    def user_energy(self, values: Array) -> PerStation:
        if len(self.stations) == 1:  # as on most daemons; this way takes fewer NumPy calls
            return np.vdot(values, values * self.portion).real[None]
        portions = self._energy_portions(values)
        return np.bincount(self._station_of_link, portions, len(self.stations))

    def zero_x(self) -> Array:
        batch, _, _, n = self.h.shape
        return np.zeros((len(self.stations), batch, n, self.s.shape[3]), complex)


def with_station_axis(array: Array) -> Array:
    """Return an input of three axes, such as `heard` or `errors`, with a first axis of stations.

    Under `Sites` it has that axis already. Under a `Site` it gains one of length 1.
    """
    return array.reshape(-1, *array.shape[-3:])
