"""A scenario: stations, users, and the links between them as a list.

Axes: B batch, E links, K users, L stations, S symbols; M and N are the largest user's and station's
antennas, and smaller ones are padded with zeros. Flat vectors leave the padding out: they run user
by user (station by station), antenna fastest.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.shapes import real_antennas
from orchestrator.world.ageing import Drift

T = TypeVar("T")


def one_each(values: list[int] | list[float], count: int, option: str, of: str) -> Array:
    if len(values) not in (1, count):
        raise InputError(f"{option} has {len(values)} values; give one, or one per {of} ({count})")
    return np.broadcast_to(values, count).copy()


@dataclass(frozen=True)
class Network:
    station_antennas: Array  # [L]
    user_antennas: Array  # [K]
    ue: Array  # [E] each link's user; links are sorted by user, then station
    bs: Array  # [E] each link's station
    station_xy: Array | None = None  # [L, 2], metres
    user_xy: Array | None = None
    names: Sequence[list[str]] = ()  # each column of a file that names the stations

    @property
    def stations(self) -> int:
        return len(self.station_antennas)

    @property
    def users(self) -> int:
        return len(self.user_antennas)

    @property
    def streams(self) -> int:
        return int(self.user_antennas.sum())

    @cached_property
    def station_starts(self) -> Array:
        """[L + 1] where each station's rows begin in a flat x."""
        return np.concatenate([[0], np.cumsum(self.station_antennas)])

    @cached_property
    def user_starts(self) -> Array:
        return np.concatenate([[0], np.cumsum(self.user_antennas)])

    @cached_property
    def link_entries(self) -> Array:
        """[E] how many numbers each link's matrix has."""
        entries: Array = self.user_antennas[self.ue] * self.station_antennas[self.bs]
        return entries

    def link_mask(self) -> Array:
        """[E, M, N]: false where an entry is padding."""
        rows, columns = real_antennas(self.user_antennas), real_antennas(self.station_antennas)
        mask: Array = rows[self.ue, :, None] & columns[self.bs, None, :]
        return mask

    def by_user(self, flat: Array, users: Array) -> Array:
        """[B, streams, S] as [B, users, M, S], with zeros for padding."""
        antennas = self.user_antennas[users, None]
        within = np.arange(antennas.max(initial=1))
        rows = self.user_starts[users, None] + np.minimum(within, antennas - 1)
        return np.where((within < antennas)[..., None], flat[:, rows], 0)

    def links_of(self, users: Array, stations: Array) -> Array:
        keys = self.ue * self.stations + self.bs
        links: Array = np.searchsorted(keys, users * self.stations + stations)
        return links

    def rows_of(self, stations: Array | list[int]) -> Array:
        """Where these stations' antennas are in a flat x."""
        counts = self.station_antennas[stations]
        shifts = self.station_starts[stations] - (np.cumsum(counts) - counts)
        rows: Array = np.repeat(shifts, counts) + np.arange(counts.sum())
        return rows


class Later(NamedTuple):
    """A channel that goes on after a block's pilots, as functions of the seconds since."""

    true: Callable[[float], Array]
    known: Callable[[float], Array]  # from the pilots up to then
    end: float  # of a trace


@dataclass(frozen=True)
class Scenario:
    """One coherence block."""

    network: Network
    h: Array  # [B, E, M, N] the true channel
    known: Array  # the same, as the stations know it
    serving: Array  # [E] whether a link cooperates; the others only interfere
    s: Array  # [B, streams, S]
    beta: Array  # [K]
    power: Array  # [L] limits
    noise: Array | None  # [K], in the unit of `power`
    dimensionless: bool  # the throughput takes `noise` as it is
    gains: Array  # [E] large-scale: the mean power of an entry of h
    errors: Array | None = None  # [E, N, N] E[e^H e] for the error e of `known`
    strengths: Array | None = None  # [E] the expected squared norm of a row of `known`, from a file
    pilots: Array | None = None  # [streams]
    drift: Drift | None = None  # with a speed
    later: Later | None = None  # where there is one, it and not the drift says how `h` goes on
    # Where CSI is shared every few blocks: for how many this block's has been in use. The pilots
    # are then those of that earlier block. If None, one block stands for them all.
    held: int | None = None
    # With prediction, `known` is for so many seconds after the pilots; without `later`, so is `h`.
    ahead: float = 0.0
    lead: float = 0.0  # what is left of that for fresh CSI: on a carrier, half a block
    fresh: Array | None = None  # without `later`: what the stations will know at that moment
    innovations: Array | None = None  # [E, N, N] by which its error is less than that of `known`
    regularized: bool = False  # RZF has the errors of the serving links in its regularizer
    prelog: float = 1.0  # the share of a block that carries data
    r: Array | None = None  # [E, M, M]
    t: Array | None = None  # [E, N, N]

    # What has been derived from it. A changed copy starts with nothing.
    _derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def derived(self, make: Callable[..., T], *arguments: Hashable) -> T:
        """`make(self, *arguments)`, computed once for all runs on this scenario."""
        key = make, *arguments
        if key not in self._derived:
            self._derived[key] = make(self, *arguments)
        found: T = self._derived[key]
        return found

    def beside(self, **fields: Any) -> "Scenario":
        """With fields from which nothing has been derived yet, so the copy shares what has been."""
        new = dataclasses.replace(self, **fields)
        object.__setattr__(new, "_derived", self._derived)
        return new

    def entries(self, chosen: Array) -> "Scenario":
        """A part of the batch."""
        drift = self.drift and dataclasses.replace(
            self.drift, z=self.drift.z[chosen], known_z=self.drift.known_z[chosen]
        )
        later = whole = self.later
        if whole:
            later = Later(
                lambda t: whole.true(t)[chosen], lambda t: whole.known(t)[chosen], whole.end
            )
        h, known, s = self.h[chosen], self.known[chosen], self.s[chosen]
        fresh = None if self.fresh is None else self.fresh[chosen]
        return dataclasses.replace(
            self, h=h, known=known, s=s, drift=drift, later=later, fresh=fresh
        )

    def known_after(self, seconds: float) -> Array:
        """What the stations measure then."""
        if self.later:
            return self.later.known(seconds)
        drift, known = self.drift, self.known if self.fresh is None else self.fresh
        lag = seconds + self.lead - self.ahead
        return drift.aged(known, drift.correlation(lag), known=True) if drift else known

    def without(self, stations: list[int]) -> "Scenario":
        """The network that remains. Lost stations keep their rows of x, as zeros."""
        kept = ~np.isin(self.network.bs, stations)
        return dataclasses.replace(self, serving=self.serving & kept)


def link_strengths(h: Array) -> Array:
    """[E] each link's squared norm, averaged over the batch."""
    strengths: Array = np.einsum("bemn,bemn->e", h.real, h.real)
    strengths += np.einsum("bemn,bemn->e", h.imag, h.imag)
    return strengths / len(h)
