"""The two ways to serve a `Share`, which adds up one term from each station of every user.

Theory of operation
-------------------
A router serves a group, which is the stations that one process hosts of a connected part of the
network. It gets a term for each of the group's E links, where a link is a station and a user that
it serves. For each link it returns the sum over the user's stations, or with `Share.others` the sum
over the user's other stations. A term has *values*, such as the signal H x that the station causes
at the user's antennas, or the *covariances* that belong to those, or both. For a user with n
stations:

- `direct` routing sends every term to every other station. That is one hop, and n (n - 1) terms.
- `anchor` routing sends the terms to one of the stations, the user's anchor, which sends the sums
  back. That is two hops, and 2 (n - 1) terms.

Terms are first flattened into rows of reals. Each hop is then a `Transfer`, which codes the rows,
yields the `Hop`, and puts all rows that the group's stations get into a table [slot, column]. A
column stands for a user, and a station's slot is its rank among that user's stations. Columns are
added up in slot order, so the sums do not depend on which daemon hosts which station.

What a router adds to this is each hop's `Wiring`: the index arrays that say which row goes to which
neighbour, and to which place in the table. They are made once. A row from inside the group is
rounded like any other, but goes to its place with no message being built.

A *pair* is the index of one of the group's stations together with a neighbour. `roster.terms` lists
each link with each other station of its user, and the pair that leads there. An entry is *internal*
if that station is in the group too, and `other_link` is then its link to the user. Otherwise it is
*external*, and `other_link` is -1. A wiring's *inside* deliveries are all that come from the group,
a station's own included. A link is *local* if its user's anchor is in the group.

Axes: L is the group's stations, B the batch, M a user's antennas and S the symbols.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from bsnode.algorithms.linalg import Array, energy
from bsnode.algorithms.requests import Share, Sums
from bsnode.exchange.hop import Hops
from bsnode.exchange.roster import Roster
from bsnode.exchange.sum_tables import LARGEST, SumTable
from bsnode.exchange.transfer import ShareLayouts, ShareRows, Transfer
from bsnode.exchange.wiring import NO_PAIR, Deliveries, TableShape, Wiring, as_slice
from bsnode.options import Method
from bsnode.wire.rows import MatrixRows, ValueRows

# A `delta` codec sends differences of values, and leaves out small ones. Those add up to about this
# fraction of the last change in their sum. It is a tuning constant, which trades bytes for errors.
# `Coding.negligible` is another matter: a size below which a covariance hardly counts.
NEGLIGIBLE = 0.15
_BLOWN_UP_ENERGY = LARGEST**2  # of a station's values
_EMPTY = np.zeros(0)  # in `Sums`, for what was not shared


class Router(ABC):
    """What both routings have in common: from a share to rows, and from rows to its sums."""

    def __init__(self, roster: Roster, method: Method) -> None:
        self.roster = roster
        self.codec = method.codec
        # Where values hold many blocks of symbols side by side: how many share a codec's scale.
        self.symbols_per_block: int | None = None
        # Each station's squared error [L] that coding put into the last share's values, or 0.
        self.coding_error: Array | float = 0.0

        self._transfers: list[Transfer] = []
        self._sends_differences = method.codec.startswith("delta")
        # [E] the mean square of the last change in each sum, beside which a difference may be small
        self._activity = np.zeros(len(roster.link_station))
        self._last_value_sums: Array | None = None
        self._last_covariances: Array | None = None
        self._covariance_sums = _EMPTY

    def forget_values(self) -> None:
        """Start the differences of values from zero again."""
        for transfer in self._transfers:
            transfer.forget_values()
        self._activity = np.zeros_like(self._activity)
        self._last_value_sums = None

    def share(self, share: Share) -> Hops[Sums]:
        """Return the sums of values [B, E, M, S] and of covariances [B or 1, E, M, M].

        While the sums of covariances do not change, the very same array is returned again.
        If a station's values have blown up, `share.coding` is replaced (see `_silence_blown_up`).
        """
        rows = ShareRows(None, None)
        value_layout = None
        blown_up = None
        if share.values is not None:
            batch, _, antennas, symbols = share.values.shape
            value_layout = ValueRows(batch, antennas, symbols)
            rows.values = value_layout.flatten(share.values)
            if not energy(rows.values) < _BLOWN_UP_ENERGY:  # written so that a NaN counts too
                rows.values, blown_up = self._silence_blown_up(rows.values, share)

        covariance_layout = None
        covariances = share.covariances
        if covariances is not None:
            covariance_layout = MatrixRows(covariances.shape[0], covariances.shape[2])
            # With `settle`, an algorithm says that nothing has changed by giving the same array.
            if share.coding.settle is None or covariances is not self._last_covariances:
                rows.covariances = covariance_layout.flatten(covariances)
            self._last_covariances = covariances

        layouts = ShareLayouts(value_layout, covariance_layout, self.symbols_per_block)
        sums = yield from self._add_up(share, layouts, rows)

        if blown_up is not None:
            self.coding_error = np.where(blown_up, np.inf, self.coding_error)
        if covariance_layout is not None and sums.covariances is not None:
            self._covariance_sums = covariance_layout.restore(sums.covariances)
        if value_layout is None or sums.values is None:
            return Sums(_EMPTY, self._covariance_sums)
        if self._sends_differences:
            self._measure_activity(sums.values, value_layout)
        return Sums(value_layout.restore(sums.values), self._covariance_sums)

    @abstractmethod
    def _add_up(self, share: Share, layouts: ShareLayouts, rows: ShareRows) -> Hops[ShareRows]:
        """Return each link's sum as a row, from each link's term, and set `coding_error`."""

    def _new_transfer(self, wiring: Wiring, omissions: Array | int) -> Transfer:
        """Return the transfer of a hop. `omissions` left-out differences can meet in one sum."""
        # Taken as independent, n errors add up to sqrt(n) times the size of one.
        fractions = NEGLIGIBLE / np.sqrt(np.broadcast_to(omissions, wiring.links.shape))
        transfer = Transfer(wiring, self.codec, fractions)
        self._transfers.append(transfer)
        return transfer

    def _silence_blown_up(self, rows: Array, share: Share) -> tuple[Array, Array]:
        """Return the rows with zeros for the stations that have blown up, and a mask [L] of those.

        Their neighbours would refuse the true values, and the run must get as far as the verdict
        that it has diverged. Their part of `share.coding.g` is zeroed too. That is the g in belief
        propagation's values H x - C g, and a transfer adds it to them, times its error in C.
        """
        roster = self.roster
        station_count = len(roster.station_number)
        energies = np.bincount(roster.link_station, np.vecdot(rows, rows), station_count)
        blown_up = ~(energies < _BLOWN_UP_ENERGY)
        silenced_links = blown_up[roster.link_station]
        if share.coding.g is not None:
            g = np.where(silenced_links[:, None, None], 0, share.coding.g)
            share.coding = share.coding._replace(g=g)
        return np.where(silenced_links[:, None], 0, rows), blown_up

    def _measure_activity(self, sums: Array, layout: ValueRows) -> None:
        """Note how much each link's sum of values has changed since the last share."""
        last_sums = self._last_value_sums
        change = sums
        if last_sums is not None and last_sums.shape == sums.shape:
            change = sums - last_sums
        self._activity = np.vecdot(change, change) / layout.lengths(self.roster.user_antennas)
        self._last_value_sums = sums


class DirectRouter(Router):
    """Every station of a user sends its term to every other, in one hop."""

    def __init__(self, roster: Roster, method: Method) -> None:
        super().__init__(roster, method)
        terms = roster.terms
        links = np.arange(len(roster.link_station))
        if method.lossy_ms:
            # A user's stations miss different terms, so each link needs a column of its own.
            link_column = links
            columns = len(links)
        else:
            # All of a user's stations get the same terms, so those in the group share a column.
            link_column = roster.link_user
            columns = roster.user_count
        self._link_columns = as_slice(link_column)
        self._link_places = roster.slot * columns + link_column  # of each link's own term

        inside = Deliveries(links, self._link_places, np.full(len(links), NO_PAIR))
        if method.lossy_ms:
            internal = terms.where(terms.other_link >= 0)
            places = internal.slot * columns + link_column[internal.link]
            inside = _concatenate(inside, Deliveries(internal.other_link, places, internal.pair))
        external = terms.where(terms.other_link < 0)
        places = external.slot * columns + link_column[external.link]

        wiring = Wiring(
            roster,
            links,
            sent_rows=terms.link,
            sent_pairs=terms.pair,
            table_shape=TableShape(int(roster.degree.max(initial=1)), columns),
            inside=inside,
            outside=Deliveries(external.link, places, external.pair),
        )
        self._transfer = self._new_transfer(wiring, omissions=roster.degree)

    def _add_up(self, share: Share, layouts: ShareLayouts, rows: ShareRows) -> Hops[ShareRows]:
        values, covariances = yield from self._transfer.carry(
            share, layouts, rows, share.coding.negligible, self._activity
        )
        self.coding_error = self._transfer.coding_error
        return ShareRows(self._sums(values, share.others), self._sums(covariances, share.others))

    def _sums(self, table: SumTable | None, others: bool) -> Array | None:
        """Return each link's sum."""
        if table is None:
            return None
        if others:
            return table.others(self._link_places)
        return table.totals()[self._link_columns]


class AnchorRouter(Router):
    """Each user's anchor gathers the terms in one hop, and answers in a second.

    The other stations of the user are the anchor's *members*. On the way up, the table has a column
    for each user that is anchored in the group. On the way down it has a single slot, and a column
    for each link, where that link's answer lands.
    """

    def __init__(self, roster: Roster, method: Method) -> None:
        super().__init__(roster, method)
        terms = roster.terms
        link_count = len(roster.link_station)

        self._anchor_links = np.flatnonzero(roster.is_anchor)  # one for each column
        user_column = np.full(roster.user_count, -1)
        user_column[roster.link_user[self._anchor_links]] = np.arange(len(self._anchor_links))
        self._link_column = user_column[roster.link_user]  # -1 if the anchor is at another daemon
        # The links whose user is anchored in the group. The anchors' own are among them.
        self._local_links = np.flatnonzero(self._link_column >= 0)

        # The terms from the group's stations to their anchors, and from its anchors to members.
        leads_to_anchor = roster.neighbour_number[terms.pair] == roster.anchor_number[terms.link]
        self._to_anchors = terms.where(leads_to_anchor)
        self._to_members = terms.where(roster.is_anchor[terms.link])
        self._to_external_members = self._to_members.where(self._to_members.other_link < 0)
        self._pair_to_anchor = np.full(link_count, NO_PAIR)
        self._pair_to_anchor[self._to_anchors.link] = self._to_anchors.pair

        wiring = self._wiring_up()
        # The places of all terms at the group's anchors: local links, then external members.
        self._term_places = np.concatenate([wiring.inside.place, wiring.outside.place])
        # This hop gets half of the squared error that `NEGLIGIBLE` allows in a sum of values. The
        # answer gets the other half, by `omissions=2` in `_transfer_down`.
        self._up = self._new_transfer(wiring, omissions=2 * roster.degree)

        # [L] the most answers that a station works out for one user, if each member gets its own.
        self._answers_per_user = np.ones(len(roster.station_number))
        anchor_stations = roster.link_station[self._anchor_links]
        np.maximum.at(self._answers_per_user, anchor_stations, roster.degree[self._anchor_links])

    def _wiring_up(self) -> Wiring:
        """Return the hop to the anchors. Its rows are the links' terms."""
        roster = self.roster
        links = np.arange(len(roster.link_station))
        columns = len(self._anchor_links)
        local = self._local_links
        external = self._to_external_members

        # A member's term arrives over the pair that leads from the anchor to the member.
        internal = self._to_members.where(self._to_members.other_link >= 0)
        arrival_pair = np.full(len(links), NO_PAIR)
        arrival_pair[internal.other_link] = internal.pair

        local_places = roster.slot[local] * columns + self._link_column[local]
        external_places = external.slot * columns + self._link_column[external.link]
        return Wiring(
            roster,
            links,
            sent_rows=self._to_anchors.link,
            sent_pairs=self._to_anchors.pair,
            table_shape=TableShape(int(roster.degree[self._anchor_links].max(initial=1)), columns),
            inside=Deliveries(local, local_places, arrival_pair[local]),
            outside=Deliveries(external.link, external_places, external.pair),
            private_rows=self._anchor_links,
        )

    @cached_property
    def _down_with_totals(self) -> Transfer:
        """The hop in which all members get the same answer. Its rows are the columns' totals.

        The anchor itself takes a total as rounded for its members, so that their copies of a
        user's state agree.
        """
        return self._transfer_down(
            row_links=self._anchor_links,
            sent_rows=self._link_column[self._to_members.link],
            local_rows=self._link_column[self._local_links],
            private_rows=None,
        )

    @cached_property
    def _down_with_others(self) -> Transfer:
        """The hop in which each station gets the sum of the others. It has a row for each term.

        The rows are in the order of `_term_places`: local links, and then external members.
        """
        local = self._local_links
        anchors_of_local = self._anchor_links[self._link_column[local]]
        member_links = self._to_members.other_link
        is_external = member_links < 0
        row_if_local = np.searchsorted(local, member_links)
        row_if_external = len(local) + np.cumsum(is_external) - 1
        return self._transfer_down(
            row_links=np.concatenate([anchors_of_local, self._to_external_members.link]),
            sent_rows=np.where(is_external, row_if_external, row_if_local),
            local_rows=np.arange(len(local)),
            private_rows=np.flatnonzero(self.roster.is_anchor[local]),
        )

    def _transfer_down(
        self, row_links: Array, sent_rows: Array, local_rows: Array, private_rows: Array | None
    ) -> Transfer:
        """Return a hop from the anchors to their members.

        `row_links` has the anchor's link for each row. `sent_rows` has the row for each term of
        `_to_members`, and `local_rows` the row for each of `_local_links`.
        """
        local = self._local_links
        external = self._to_anchors.where(self._to_anchors.other_link < 0)
        wiring = Wiring(
            self.roster,
            row_links,
            sent_rows=sent_rows,
            sent_pairs=self._to_members.pair,
            table_shape=TableShape(slots=1, columns=len(self.roster.link_station)),
            inside=Deliveries(local_rows, place=local, pair=self._pair_to_anchor[local]),
            outside=Deliveries(external.link, place=external.link, pair=external.pair),
            private_rows=private_rows,
        )
        return self._new_transfer(wiring, omissions=2)

    def _add_up(self, share: Share, layouts: ShareLayouts, rows: ShareRows) -> Hops[ShareRows]:
        up = self._up
        down = self._down_with_others if share.others else self._down_with_totals
        negligible_size = share.coding.negligible
        if negligible_size is None and rows.covariances is not None:
            # A covariance that was held back as negligible may count now, even if it is unchanged.
            up.reconsider_covariances()

        values, covariances = yield from up.carry(
            share, layouts, rows, negligible_size, self._activity
        )
        answers = ShareRows(
            self._answers(values, share.others), self._answers(covariances, share.others)
        )
        # `negligible_size` is for one link's covariance, so it does not apply to their sums.
        values, covariances = yield from down.carry(share, layouts, answers, None, self._activity)

        answer_error = down.coding_error
        if share.others:  # a user's error counts once, and not for each of its answers
            answer_error = answer_error / self._answers_per_user
        self.coding_error = up.coding_error + answer_error
        return ShareRows(_totals(values), _totals(covariances))

    def _answers(self, table: SumTable | None, others: bool) -> Array | None:
        """Return the rows of the hop down, from the table of the hop up."""
        if table is None:
            return None
        if others:
            return table.others(self._term_places)
        return table.totals()


def _totals(table: SumTable | None) -> Array | None:
    return None if table is None else table.totals()


def _concatenate(first: Deliveries, second: Deliveries) -> Deliveries:
    return Deliveries(
        np.concatenate([first.source, second.source]),
        np.concatenate([first.place, second.place]),
        np.concatenate([first.pair, second.pair]),
    )


ROUTERS: dict[str, type[Router]] = {"direct": DirectRouter, "anchor": AnchorRouter}
