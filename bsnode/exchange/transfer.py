"""One hop of a `Share`: its values and covariances are coded, sent, received and put into tables.

Theory of operation
-------------------
A router hands a `Transfer` the group's terms as rows, one for each station and user. The transfer's
`Wiring` says where each row goes. For values and for covariances it keeps an encoder and a decoder
from round to round, and so knows what every receiver *holds* of each row: the rounded row that was
last sent, or the sum of the rounded differences.

Two things save bytes, beside the codec's rounding:

- Under a differential codec, a row of values is left out while its difference from what is held is
  negligible beside the last change in its user's sum. That change is the user's *activity*.
- With `Coding.settle`, a covariance is left out until it has moved by more than that fraction.

This is also where rounding and leaving out are made harmless. BP's value is y = H x - C g. When the
receivers hold another C than the sender's, y is corrected to H x - C_held g, and the fixed point
stays exact RZF. The same holds for an anchor's sums of such terms. So covariances are encoded
before the values, although they follow them in the message.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array, trace_of_product
from bsnode.algorithms.requests import Share, Traffic
from bsnode.exchange.hop import Hop, HopGrowth, Hops
from bsnode.exchange.part_coding import EncodedPart, PartDecoder, PartEncoder
from bsnode.exchange.sum_tables import SumTable, check_rows
from bsnode.exchange.wiring import Wiring, as_slice
from bsnode.wire.codecs import Codec, covariance_codec, value_codec
from bsnode.wire.messages import Part
from bsnode.wire.rows import MatrixRows, ValueRows


@dataclass(slots=True)
class ShareRows:
    """The terms or the sums of a `Share`, as rows [R, width]."""

    values: Array | None  # None if the share has none
    covariances: Array | None  # None if the share has none, or if they have not changed


class ShareLayouts(NamedTuple):
    """How the arrays of a `Share` are laid out as rows. A layout is None if the array is."""

    values: ValueRows | None
    covariances: MatrixRows | None
    symbols_per_block: int | None  # see `Router.symbols_per_block`


class _Coders(NamedTuple):
    """The two ends for one quantity. They start anew when a share comes with other settings."""

    settings: tuple[object, ...]
    encoder: PartEncoder
    decoder: PartDecoder


class Transfer:
    """Carries out the same hop in every round, and remembers what its receivers hold."""

    def __init__(self, wiring: Wiring, codec: str, negligible_fractions: Array) -> None:
        """A row's difference is left out below its fraction [R] of the last change in its sum."""
        self.wiring = wiring
        self.codec = codec
        # Each station's squared error [L] in the values that receivers hold, or 0 if it is exact.
        self.coding_error: Array | float = 0.0

        # For each row:
        self._links = as_slice(wiring.links)
        self._stations = wiring.roster.link_station[wiring.links]
        self._station_numbers = wiring.roster.station_number[self._stations]
        self._squared_fractions = negligible_fractions**2
        self._travels = np.ones(len(wiring.links), bool)
        if wiring.private_rows is not None:
            self._travels[wiring.private_rows] = False

        self._value_coders: _Coders | None = None
        self._covariance_coders: _Coders | None = None
        self._covariance_error: Array | None = None  # [B, R, M, M] held minus true covariances
        # The rows of covariances that were last offered, and those last sent. Both are kept before
        # rounding, since rounding alone must never look like a move.
        self._last_offered = np.zeros(0)
        self._last_sent = np.zeros(0)

    def forget_values(self) -> None:
        """Start the differences of values from zero again."""
        self._value_coders = None

    def reconsider_covariances(self) -> None:
        """Test all covariances that are offered next for a move, even those that are as before."""
        self._last_offered = np.array(np.nan)  # which differs from everything

    def carry(
        self,
        share: Share,
        layouts: ShareLayouts,
        rows: ShareRows,
        negligible_size: Array | None,
        activity: Array,
    ) -> Hops[tuple[SumTable | None, SumTable | None]]:
        """Send the group's rows, and return the tables of values and of covariances.

        A table is None if the share has no such terms, and that of covariances also if no row of
        it can have changed. `negligible_size` [B or 1, R] is as in `Coding.negligible`. `activity`
        [E] is the mean square of the last change in the sum of each link's user.
        """
        wiring = self.wiring
        codec = "complex128" if share.coding.exact else self.codec

        parts: list[EncodedPart] = []
        classes: tuple[Traffic, ...] = (share.traffic,)
        value_coders = None
        covariance_coders = None
        covariances_changed = False
        if layouts.covariances is not None:
            covariance_part, covariances_changed = self._encode_covariances(
                share, layouts.covariances, codec, rows.covariances, negligible_size
            )
            parts.append(covariance_part)
            covariance_coders = self._covariance_coders
        if layouts.values is not None:
            assert rows.values is not None
            parts.insert(0, self._encode_values(share, layouts, codec, rows.values, activity))
            classes = ("data", share.traffic)
            value_coders = self._value_coders

        part_sizes, part_bodies = zip(*parts, strict=True)
        leaving: dict[int, Sequence[Part]] = {}
        for pairs, *bodies in zip(wiring.leaving.bundle_pairs, *part_bodies, strict=True):
            for pair in pairs:
                leaving[pair] = bodies
        pairs = wiring.sent.pairs
        arrivals = yield Hop(
            pairs,
            part_sizes,
            classes,
            leaving,
            wiring.expects,
            content_ids=wiring.content_ids,
            growth=HopGrowth(pairs, partial(_growth, value_coders, covariance_coders, part_sizes)),
            may_miss=value_coders is not None,
        )

        value_table = None
        if value_coders is not None:
            _, encoder, decoder = value_coders
            decoder.receive(encoder.held, arrivals.parts(wiring.expects, 0), arrivals.late)
            value_table = decoder.table
        covariance_table = None
        if covariance_coders is not None:
            _, encoder, decoder = covariance_coders
            arrived_parts = arrivals.parts(wiring.expects, len(parts) - 1)
            # In lossy mode, rows that came late before may be due in the table now.
            if covariances_changed or any(arrived_parts) or arrivals.late is not None:
                decoder.receive(encoder.held, arrived_parts, arrivals.late)
                covariance_table = decoder.table
        return value_table, covariance_table

    def _encode_values(
        self, share: Share, layouts: ShareLayouts, codec: str, rows: Array, activity: Array
    ) -> EncodedPart:
        """Return the part with the values, and set `coding_error`."""
        layout = layouts.values
        assert layout
        g = share.coding.g
        if g is not None and self._covariance_error is not None:
            rows = rows - layout.flatten(self._covariance_error @ g[:, self._links])

        settings = (layout, codec, share.others)
        if self._value_coders is None or self._value_coders.settings != settings:
            row_codec = value_codec(codec, layout.in_blocks(layouts.symbols_per_block))
            self._value_coders = self._new_coders(
                settings, row_codec, layout, sparse=row_codec.differential
            )
        encoder = self._value_coders.encoder

        chosen = None
        if encoder.sparse:
            mean_squares = _squared_norms(rows - encoder.held) / encoder.lengths
            matters = mean_squares > self._squared_fractions * activity[self._links]
            chosen = np.flatnonzero(self._travels & matters)
        part = encoder.encode(rows, chosen)

        if encoder.codec.exact:
            self.coding_error = 0.0
        else:
            station_count = len(self.wiring.roster.station_number)
            row_errors = _squared_norms(rows - encoder.held)
            self.coding_error = np.bincount(self._stations, row_errors, station_count)
        return part

    def _encode_covariances(
        self,
        share: Share,
        layout: MatrixRows,
        codec: str,
        rows: Array | None,
        negligible_size: Array | None,
    ) -> tuple[EncodedPart, bool]:
        """Return the part with the covariances, and whether the held rows may have changed."""
        if rows is None:
            assert self._covariance_coders
            return self._covariance_coders.encoder.empty_part, False
        check_rows(rows, self._station_numbers)

        settle = share.coding.settle
        sparse = settle is not None
        settings = (layout, codec, share.others, sparse)
        chosen = None
        changed = True
        if self._covariance_coders is None or self._covariance_coders.settings != settings:
            row_codec = covariance_codec(codec, layout)
            self._covariance_coders = self._new_coders(settings, row_codec, layout, sparse)
            if sparse:  # the receivers hold nothing yet
                chosen = np.flatnonzero(self._travels)
                self._last_sent = rows.copy()
        elif settle == 0:
            chosen = np.flatnonzero(self._travels)
        elif settle is not None:
            chosen, changed = self._choose_moved(layout, rows, settle, negligible_size)
        self._last_offered = rows

        encoder = self._covariance_coders.encoder
        part = encoder.encode(rows, chosen)
        self._covariance_error = None
        if share.coding.g is not None and (settle or not encoder.codec.exact):
            self._covariance_error = layout.restore(encoder.held - rows)
        return part, changed

    def _choose_moved(
        self, layout: MatrixRows, rows: Array, settle: float, negligible_size: Array | None
    ) -> tuple[Array, bool]:
        """Return the rows to send, which have moved by more than the fraction `settle`.

        Also return whether any held row changes. A private row does so with every change.
        """
        differs = (rows != self._last_offered).any(1)
        candidates = np.flatnonzero(differs & self._travels)
        if negligible_size is not None:
            negligible_size = negligible_size[:, candidates]
        moves = _squared_moves(
            layout, self._last_sent[candidates], rows[candidates], negligible_size
        )
        antennas = self.wiring.roster.max_user_antennas[self._stations[candidates]]
        chosen = candidates[moves / antennas > settle**2]
        self._last_sent[chosen] = rows[chosen]
        changed = len(chosen) > 0 or bool((differs & ~self._travels).any())
        return chosen, changed

    def _new_coders(
        self,
        settings: tuple[object, ...],
        codec: Codec,
        layout: ValueRows | MatrixRows,
        sparse: bool,
    ) -> _Coders:
        link_lengths = layout.lengths(self.wiring.roster.user_antennas)
        encoder = PartEncoder(self.wiring, codec, link_lengths, sparse)
        decoder = PartDecoder(self.wiring, codec, link_lengths, sparse)
        return _Coders(settings, encoder, decoder)


def _growth(
    value_coders: _Coders | None, covariance_coders: _Coders | None, part_sizes: tuple[Array, ...]
) -> list[tuple[Array, Array]]:
    """Return each part's bytes that grow with the batch, and those that grow with the symbols too.

    Values grow with the symbols, but for a codec's scales. Covariances grow with the batch alone.
    """
    growth = []
    if value_coders:
        scales, numbers = value_coders.encoder.growing_bytes(part_sizes[0])
        growth.append((scales, numbers))
    if covariance_coders:
        scales, numbers = covariance_coders.encoder.growing_bytes(part_sizes[-1])
        growth.append((scales + numbers, np.zeros_like(numbers)))
    return growth


def _squared_norms(rows: Array) -> Array:
    squares: Array = np.vecdot(rows, rows)
    return squares


def _squared_moves(
    layout: MatrixRows, old_rows: Array, new_rows: Array, negligible_size: Array | None
) -> Array:
    """Return how far each row's covariances have moved, relative to their size, squared.

    That is tr(D^2) with D = (C_old + e I)^-1 (C_new - C_old), as a mean over the batch. e is
    `negligible_size`, or 1 without it, so that a move of a covariance far below e hardly counts.
    """
    old = layout.restore(old_rows)
    eye = np.eye(layout.antennas)
    e = 1.0 if negligible_size is None else negligible_size
    # The trace keeps the matrix invertible where rounding has made a huge one singular.
    ridge = e + 1e-12 * abs(trace_of_product(old, eye))
    d = np.linalg.solve(old + ridge[..., None, None] * eye, layout.restore(new_rows - old_rows))
    moves: Array = trace_of_product(d, d).mean(0)
    return moves
