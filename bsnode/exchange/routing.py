"""`direct` and `anchor` routing: two ways to add up one term per station for every user.

Terms land in a table [slot, user], where a station's slot is its rank among the user's stations.
"""

from abc import ABC, abstractmethod

import numpy as np

from bsnode.algorithms.base import Share, Sums
from bsnode.algorithms.linalg import Array, energy
from bsnode.exchange.hop import Hops
from bsnode.exchange.parts import Wiring
from bsnode.exchange.tables import LARGEST
from bsnode.exchange.transfer import Layouts, Leg, Stream, Terms
from bsnode.wire.control import User
from bsnode.wire.rows import MatrixRows, ValueRows

# Differences that are left out add up to about this fraction of the last change in their sum.
NEGLIGIBLE = 0.15
_NOTHING = np.zeros(0)


class Router(ABC):
    def __init__(self, station: int, users: list[User], codec: str) -> None:
        self.station = station
        self.users = users
        self.codec = codec
        self.antennas = np.array([user.antennas for user in users], int)
        self.degree = np.array([len(user.stations) for user in users], int)
        self.ranks = np.array([user.stations.index(station) for user in users], int)
        self.legs: list[Leg] = []
        self.lost = 0.0  # squared error that the codec put into the last share
        self.activity = np.zeros(len(users))  # mean square of the last change in each sum
        self._offered: Array | None = None
        self._last = Terms(None, None)
        self._covariances = _NOTHING

    def forget_values(self) -> None:
        """Start differences from zero again."""
        for leg in self.legs:
            leg.values = None
        self.activity, self._last.values = np.zeros(len(self.users)), None

    def share(self, share: Share) -> Hops[Sums]:
        values, covariances = share.values, share.covariances
        layouts = Layouts(
            None if values is None else ValueRows(values.shape[0], *values.shape[2:]),
            None if covariances is None else MatrixRows(*covariances.shape[:3:2]),
        )
        own = Terms(None, None)
        blown = False
        if layouts.values and values is not None:
            own.values = layouts.values.flatten(values)
            # A run that blows up must reach its verdict, so nothing absurd may go on the wire.
            blown = not energy(own.values) < LARGEST**2
            if blown:
                own.values, share.pull = np.zeros_like(own.values), None
        if layouts.covariances and covariances is not None:
            if share.settle is None or covariances is not self._offered:
                own.covariances = layouts.covariances.flatten(covariances)
            self._offered = covariances
        sums = yield from self._add(share, layouts, own)
        if blown:
            self.lost = np.inf
        if layouts.covariances and sums.covariances is not None:
            self._covariances = layouts.covariances.restore(sums.covariances)
        if layouts.values is None or sums.values is None:
            return Sums(_NOTHING, self._covariances)
        if self.codec.startswith("delta"):
            self._measure_activity(sums.values, layouts.values)
        return Sums(layouts.values.restore(sums.values), self._covariances)

    @abstractmethod
    def _add(self, share: Share, layouts: Layouts, own: Terms) -> Hops[Terms]: ...

    def _measure_activity(self, sums: Array, layout: ValueRows) -> None:
        last = self._last.values
        change = sums if last is None or last.shape != sums.shape else sums - last
        self.activity = (change**2).sum(1) / layout.lengths(self.antennas)
        self._last.values = sums


class Direct(Router):
    """Every station of a user sends its term to every other: one hop, n (n - 1) terms."""

    def __init__(self, station: int, users: list[User], codec: str) -> None:
        super().__init__(station, users, codec)
        sends: dict[int, list[int]] = {}
        receives: dict[int, list[tuple[int, int]]] = {}
        for u, user in enumerate(users):
            for slot, other in enumerate(user.stations):
                if other != station:
                    sends.setdefault(other, []).append(u)
                    receives.setdefault(other, []).append((u, slot * len(users) + u))
        self.slots = int(self.degree.max(initial=1))
        everyone = np.arange(len(users))
        self.own_places = self.ranks * len(users) + everyone
        wiring = Wiring(everyone, sends, receives, (self.slots, len(users)))
        self.legs = [Leg(wiring, self.antennas, codec, NEGLIGIBLE / np.sqrt(self.degree))]

    def _add(self, share: Share, layouts: Layouts, own: Terms) -> Hops[Terms]:
        (leg,) = self.legs
        mail = yield leg.send(share, layouts, own, share.floor, self.activity)
        changed = leg.receive(layouts, mail) or (own.covariances is not None and not share.others)
        self.lost = leg.lost
        return Terms(
            self._sum(leg.values, share.others) if layouts.values else None,
            self._sum(leg.covariances, share.others)
            if changed or (layouts.covariances and self._covariances is _NOTHING)
            else None,
        )

    def _sum(self, stream: Stream | None, others: bool) -> Array:
        assert stream
        table = stream.receiver.table
        if not others:
            table.put(self.own_places, stream.sender.held)
        return table.totals()


class Anchor(Router):
    """One station of each user gathers and answers: two hops, 2 (n - 1) terms."""

    def __init__(self, station: int, users: list[User], codec: str) -> None:
        super().__init__(station, users, codec)
        anchored = np.array([user.anchor == station for user in users], bool)
        self.mine = np.flatnonzero(anchored)
        # By anchor, so that each one's rows lie together.
        self.theirs = np.array(
            sorted(np.flatnonzero(~anchored), key=lambda u: users[u].anchor), int
        )
        count = len(self.mine)
        self.slots = int(self.degree[self.mine].max(initial=1))
        self.own_places = self.ranks[self.mine] * count + np.arange(count)
        up: dict[int, list[int]] = {}
        answers: dict[int, list[tuple[int, int]]] = {}
        for row, u in enumerate(self.theirs.tolist()):
            up.setdefault(users[u].anchor, []).append(row)
            answers.setdefault(users[u].anchor, []).append((u, u))
        members: dict[int, list[tuple[int, int]]] = {}
        for a, u in enumerate(self.mine.tolist()):
            for slot, other in enumerate(users[u].stations):
                if other != station:
                    members.setdefault(other, []).append((u, slot * count + a))
        # An answer is each member's own sum of the others, or one total for all of them.
        pairs = np.array([pair for part in members.values() for pair in part], int).reshape(-1, 2)
        self.answered = np.concatenate([pairs[:, 1], self.own_places])
        row_of = {place: row for row, place in enumerate(pairs[:, 1].tolist())}
        each = {other: [row_of[place] for _, place in part] for other, part in members.items()}
        one = {other: [place % count for _, place in part] for other, part in members.items()}

        def leg(wiring: Wiring, terms: Array | int) -> Leg:
            negligible = NEGLIGIBLE / np.sqrt(2 * np.broadcast_to(terms, wiring.users.shape))
            return Leg(wiring, self.antennas, codec, negligible)

        self.legs = [
            leg(
                Wiring(self.theirs, up, members, (self.slots, count)),
                self.degree[self.theirs],
            ),
            leg(Wiring(self.mine, one, answers, (1, len(users))), 1),
            leg(Wiring(pairs[:, 0], each, answers, (1, len(users))), 1),
        ]
        self._own_covariances = _NOTHING

    def _add(self, share: Share, layouts: Layouts, own: Terms) -> Hops[Terms]:
        up, down = self.legs[0], self.legs[2 if share.others else 1]
        outgoing = Terms(*(None if r is None else r[self.theirs] for r in _both(own)))
        floor = None if share.floor is None else share.floor[:, self.theirs]
        mail = yield up.send(share, layouts, outgoing, floor, self.activity)
        changed = up.receive(layouts, mail) or own.covariances is not None

        answer, kept = Terms(None, None), Terms(None, None)
        if layouts.values:
            answer.values, kept.values = self._gather(up.values, own.values, share.others)
        if changed:
            answer.covariances, self._own_covariances = self._gather(
                up.covariances, own.covariances, share.others
            )
        mail = yield down.send(share, layouts, answer, None, self.activity)
        changed |= down.receive(layouts, mail)

        self.lost = up.lost + down.lost / (self.slots if share.others else 1)
        return Terms(
            self._collect(down.values, kept.values, share.others) if layouts.values else None,
            self._collect(down.covariances, self._own_covariances, share.others)
            if changed
            else None,
        )

    def _gather(
        self, stream: Stream | None, own: Array | None, others: bool
    ) -> tuple[Array, Array]:
        """The rows that answer the members, and the anchor's own sums."""
        assert stream
        table = stream.receiver.table
        if own is not None:
            table.put(self.own_places, own[self.mine])
        if not others:
            total = table.totals()
            return total, total
        sums, members = table.others(self.answered), len(self.answered) - len(self.mine)
        return sums[:members], sums[members:].copy()

    def _collect(self, stream: Stream | None, kept: Array | None, others: bool) -> Array:
        assert stream
        sums = stream.receiver.table.totals()
        # The anchor takes a total as its members got it, so that their copies of the state agree.
        sums[self.mine] = kept if others else stream.sender.held
        return sums


def _both(terms: Terms) -> tuple[Array | None, Array | None]:
    return terms.values, terms.covariances


ROUTERS: dict[str, type[Router]] = {"direct": Direct, "anchor": Anchor}
