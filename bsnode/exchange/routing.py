"""`direct` and `anchor` routing: two ways to add up one term per station for every user.

Terms land in a table [slot, column], where a station's slot is its rank among the user's stations.
A column stands for a user.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from bsnode.algorithms.linalg import Array, energy
from bsnode.algorithms.requests import Share, Sums
from bsnode.exchange.hop import Hops
from bsnode.exchange.roster import Roster
from bsnode.exchange.sum_tables import LARGEST, SumTable
from bsnode.exchange.transfer import ShareLayouts, ShareRows, Transfer
from bsnode.exchange.wiring import Deliveries, Wiring, as_slice
from bsnode.options import Method
from bsnode.wire.rows import MatrixRows, ValueRows

# Differences that are left out add up to about this fraction of the last change in their sum.
NEGLIGIBLE = 0.15
_NOTHING = np.zeros(0)


class Router(ABC):
    def __init__(self, roster: Roster, method: Method) -> None:
        self.roster = roster
        self.codec = method.codec
        # Where values hold many blocks of symbols side by side: how many share a codec's scale.
        self.symbols_per_block: int | None = None
        self.lost: Array | float = 0.0  # the squared error that the codec put into the last share
        self._transfers: list[Transfer] = []
        self._activity = np.zeros(
            len(roster.link_station)
        )  # mean square of the last change in each sum
        self._offered: Array | None = None
        self._last_sums: Array | None = None
        self._covariances = _NOTHING

    def forget_values(self) -> None:
        """Start differences from zero again."""
        for transfer in self._transfers:
            transfer.forget_values()
        self._activity, self._last_sums = np.zeros_like(self._activity), None

    def share(self, share: Share) -> Hops[Sums]:
        """The U axis of the share and of its sums runs over the group's links."""
        values, covariances = share.values, share.covariances
        layouts = ShareLayouts(
            None if values is None else ValueRows(values.shape[0], *values.shape[2:]),
            None if covariances is None else MatrixRows(*covariances.shape[:3:2]),
            self.symbols_per_block,
        )
        own, blown = ShareRows(None, None), None
        if layouts.values and values is not None:
            own.values = layouts.values.flatten(values)
            if not energy(own.values) < LARGEST**2:
                own.values, blown = self._without_absurd(own.values, share)
        if layouts.covariances and covariances is not None:
            if share.coding.settle is None or covariances is not self._offered:
                own.covariances = layouts.covariances.flatten(covariances)
            self._offered = covariances
        sums = yield from self._add(share, layouts, own)
        if blown is not None:
            self.lost = np.where(blown, np.inf, self.lost)
        if layouts.covariances and sums.covariances is not None:
            self._covariances = layouts.covariances.restore(sums.covariances)
        if layouts.values is None or sums.values is None:
            return Sums(_NOTHING, self._covariances)
        if self.codec.startswith("delta"):
            self._measure_activity(sums.values, layouts.values)
        return Sums(layouts.values.restore(sums.values), self._covariances)

    @abstractmethod
    def _add(self, share: Share, layouts: ShareLayouts, own: ShareRows) -> Hops[ShareRows]: ...

    def _transfer(self, wiring: Wiring, terms: Array | int) -> Transfer:
        """`terms` is how many left-out differences can meet in one sum."""
        negligible = NEGLIGIBLE / np.sqrt(np.broadcast_to(terms, wiring.links.shape))
        self._transfers.append(Transfer(wiring, self.codec, negligible))
        return self._transfers[-1]

    def _without_absurd(self, rows: Array, share: Share) -> tuple[Array, Array]:
        """A run that blows up must reach its verdict, so a station that has sends zeros."""
        roster = self.roster
        blown = ~(
            np.bincount(roster.link_station, np.vecdot(rows, rows), len(roster.station_number))
            < LARGEST**2
        )
        if (g := share.coding.g) is not None:
            share.coding = share.coding._replace(
                g=np.where(blown[roster.link_station, None, None], 0, g)
            )
        return np.where(blown[roster.link_station, None], 0, rows), blown

    def _measure_activity(self, sums: Array, layout: ValueRows) -> None:
        last, self._last_sums = self._last_sums, sums
        change = sums if last is None or last.shape != sums.shape else sums - last
        self._activity = np.vecdot(change, change) / layout.lengths(self.roster.user_antennas)


class DirectRouter(Router):
    """Every station of a user sends its term to every other: one hop, n (n - 1) terms."""

    def __init__(self, roster: Roster, method: Method) -> None:
        super().__init__(roster, method)
        terms, links = roster.terms, np.arange(len(roster.link_station))
        # In lossy mode a user's stations miss different terms, so each link has its own column.
        column, columns = (
            (links, len(links)) if method.lossy_ms else (roster.link_user, roster.user_count)
        )
        self._columns, self._own_places = as_slice(column), roster.slot * columns + column

        def deliveries(inside: bool) -> Deliveries:
            some = terms.where((terms.far_link >= 0) == inside)
            place = some.slot * columns + column[some.link]
            return Deliveries(some.far_link if inside else some.link, place, some.pair)

        inside = Deliveries(links, self._own_places, np.full(len(links), -1))
        if method.lossy_ms:
            inside = _joined(inside, deliveries(True))
        table = int(roster.degree.max(initial=1)), columns
        wiring = Wiring(roster, links, terms.link, terms.pair, table, inside, deliveries(False))
        self._all = self._transfer(wiring, roster.degree)

    def _add(self, share: Share, layouts: ShareLayouts, own: ShareRows) -> Hops[ShareRows]:
        tables = yield from self._all.carry(
            share, layouts, own, share.coding.negligible, self._activity
        )
        self.lost = self._all.lost
        return _read(tables, lambda table: self._sums(table, share.others))

    def _sums(self, table: SumTable, others: bool) -> Array:
        return table.others(self._own_places) if others else table.totals()[self._columns]


class AnchorRouter(Router):
    """One station of each user gathers and answers: two hops, 2 (n - 1) terms."""

    def __init__(self, roster: Roster, method: Method) -> None:
        super().__init__(roster, method)
        terms, links = roster.terms, np.arange(len(roster.link_station))
        self._anchors = anchors = np.flatnonzero(roster.is_anchor)  # a link for each column
        column = np.full(roster.user_count, -1)
        column[roster.link_user[anchors]] = np.arange(len(anchors))
        self._column = column = column[roster.link_user]
        upward = terms.where(
            roster.neighbour_number[terms.pair] == roster.anchor_number[terms.link]
        )
        self._downward = downward = terms.where(roster.is_anchor[terms.link])
        # The links whose anchor is in the group, and the terms of its anchors' other members.
        self._near = near = np.flatnonzero(column >= 0)
        self._far = far = downward.where(downward.far_link < 0)

        to_anchor, from_anchor = np.full((2, len(links)), -1)
        to_anchor[upward.link] = upward.pair
        inner = downward.where(downward.far_link >= 0)
        from_anchor[inner.far_link] = inner.pair
        self._to_anchor = to_anchor
        answers = upward.where(upward.far_link < 0)
        self._answers = Deliveries(answers.link, answers.link, answers.pair)

        inside = Deliveries(
            near, roster.slot[near] * len(anchors) + column[near], from_anchor[near]
        )
        outside = Deliveries(far.link, far.slot * len(anchors) + column[far.link], far.pair)
        self._places = np.concatenate([inside.place, outside.place])
        table = int(roster.degree[anchors].max(initial=1)), len(anchors)
        wiring = Wiring(roster, links, upward.link, upward.pair, table, inside, outside, anchors)
        self._up = self._transfer(wiring, 2 * roster.degree)
        self._slots = np.ones(len(roster.station_number))
        np.maximum.at(self._slots, roster.link_station[anchors], roster.degree[anchors])

    @cached_property
    def _one_total(self) -> Transfer:
        """The anchor takes a total as its members get it, so that their copies of a state agree."""
        rows = self._column[self._downward.link], self._column[self._near]
        return self._down(self._anchors, *rows, None)

    @cached_property
    def _each_its_own(self) -> Transfer:
        """A row for each member, with the sum of the others."""
        near, far_link = self._near, self._downward.far_link
        links = np.concatenate([self._anchors[self._column[near]], self._far.link])
        beyond = len(near) + np.cumsum(far_link < 0) - 1
        sent = np.where(far_link < 0, beyond, np.searchsorted(near, far_link))
        kept = np.flatnonzero(self.roster.is_anchor[near])
        return self._down(links, sent, np.arange(len(near)), kept)

    def _down(self, links: Array, sent: Array, inside_rows: Array, kept: Array | None) -> Transfer:
        inside = Deliveries(inside_rows, self._near, self._to_anchor[self._near])
        table, pairs = (1, len(self.roster.link_station)), self._downward.pair
        wiring = Wiring(self.roster, links, sent, pairs, table, inside, self._answers, kept)
        return self._transfer(wiring, 2)

    def _add(self, share: Share, layouts: ShareLayouts, own: ShareRows) -> Hops[ShareRows]:
        up, down = self._up, self._each_its_own if share.others else self._one_total
        if share.coding.negligible is None and own.covariances is not None:
            up.reconsider()
        tables = yield from up.carry(share, layouts, own, share.coding.negligible, self._activity)
        answer = _read(tables, lambda table: self._answer(table, share.others))
        tables = yield from down.carry(share, layouts, answer, None, self._activity)
        self.lost = up.lost + down.lost / (self._slots if share.others else 1)
        return _read(tables, lambda table: table.totals())

    def _answer(self, table: SumTable, others: bool) -> Array:
        return table.others(self._places) if others else table.totals()


def _read(
    tables: tuple[SumTable | None, SumTable | None], sums: Callable[[SumTable], Array]
) -> ShareRows:
    return ShareRows(*(None if table is None else sums(table) for table in tables))


def _joined(one: Deliveries, other: Deliveries) -> Deliveries:
    return Deliveries(*map(np.concatenate, zip(one, other, strict=True)))


ROUTERS: dict[str, type[Router]] = {"direct": DirectRouter, "anchor": AnchorRouter}
