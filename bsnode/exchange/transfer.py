"""One hop of a `Share`: its values and covariances, coded, sent and received.

This is where rounding and holding back are made harmless. BP's value is y = H x - C g. When the
receivers hold another C than the sender's, y is mended to H x - C_held g, and the fixed point stays
exact RZF. The same holds for an anchor's sums of such terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array, trace_of_product
from bsnode.algorithms.requests import Share
from bsnode.exchange.hop import Hop, Hops
from bsnode.exchange.part_coding import PartDecoder, PartEncoder, Sent
from bsnode.exchange.sum_tables import SumTable, check
from bsnode.exchange.wiring import Wiring, as_slice
from bsnode.wire.codecs import covariance_codec, value_codec
from bsnode.wire.messages import Part
from bsnode.wire.rows import MatrixRows, ValueRows


class Coders(NamedTuple):
    key: tuple[object, ...]  # what they were made for
    sender: PartEncoder
    receiver: PartDecoder


@dataclass(slots=True)
class ShareRows:
    """Of values and of covariances. Covariances are None where there is nothing new."""

    values: Array | None
    covariances: Array | None


class ShareLayouts(NamedTuple):
    values: ValueRows | None
    covariances: MatrixRows | None
    symbols_per_block: int | None


class Transfer:
    def __init__(self, wiring: Wiring, codec: str, negligible: Array) -> None:
        """A difference is left out below `negligible` (per row) times its user's activity."""
        self.wiring = wiring
        self.codec = codec
        self.lost: Array | float = 0.0  # each station's squared error in the values, as last sent
        self._links = as_slice(wiring.links)
        self._owner = wiring.roster.link_station[wiring.links]
        self._senders = wiring.roster.station_number[self._owner]
        self._thresholds = negligible**2
        self._coded = np.ones(len(wiring.links), bool)
        if wiring.kept is not None:
            self._coded[wiring.kept] = False
        self._values: Coders | None = None
        self._covariances: Coders | None = None
        self._mismatch: Array | None = None  # [B, rows, M, M]: held minus true covariances
        # The covariances last offered, and those last sent, both before rounding: rounding alone
        # must never look like a move.
        self._offered = self._sent = np.zeros(0)

    def forget_values(self) -> None:
        self._values = None

    def reconsider(self) -> None:
        """Weigh all covariances that are offered next, and not only those that have changed."""
        self._offered = np.array(np.nan)

    def carry(
        self,
        share: Share,
        layouts: ShareLayouts,
        rows: ShareRows,
        slight: Array | None,
        activity: Array,
    ) -> Hops[tuple[SumTable | None, SumTable | None]]:
        """The answer is the tables of values and, if they may have changed, of covariances."""
        wiring, codec = self.wiring, "complex128" if share.coding.exact else self.codec
        sent: list[Sent] = []
        changed = False
        if layouts.covariances:
            part, changed = self._send_covariances(
                share, layouts.covariances, codec, rows.covariances, slight
            )
            sent.append(part)
        if layouts.values:
            assert rows.values is not None
            sent.insert(0, self._send_values(share, layouts, codec, rows.values, activity))
        sizes, columns = zip(*sent, strict=True)
        senders = layouts.values and self._values, layouts.covariances and self._covariances
        leaving: dict[int, Sequence[Part]] = {}
        for pairs, *parts in zip(wiring.leaving[1].values(), *columns, strict=True):
            leaving.update(dict.fromkeys(pairs, parts))
        arrivals = yield Hop(
            wiring.sent.pairs,
            sizes,
            ("data", share.traffic) if layouts.values else (share.traffic,),
            leaving,
            wiring.expects,
            content_ids=wiring.alike,
            growth=(wiring.sent.pairs, partial(_growth, senders, sizes)),
            may_miss=layouts.values is not None,
        )
        values = covariances = None
        if layouts.values and self._values:
            _, sender, receiver = self._values
            receiver.receive(sender.held, arrivals.parts(wiring.expects, 0), arrivals.late)
            values = receiver.table
        if layouts.covariances and self._covariances:
            _, sender, receiver = self._covariances
            parts = arrivals.parts(wiring.expects, len(sent) - 1)
            if changed or any(parts) or arrivals.late is not None:
                receiver.receive(sender.held, parts, arrivals.late)
                covariances = receiver.table
        return values, covariances

    def _send_values(
        self, share: Share, layouts: ShareLayouts, codec: str, rows: Array, activity: Array
    ) -> Sent:
        layout = layouts.values
        assert layout
        if share.coding.g is not None and self._mismatch is not None:
            rows = rows - layout.flatten(self._mismatch @ share.coding.g[:, self._links])
        key = layout, codec, share.others
        if self._values is None or self._values.key != key:
            coder = value_codec(codec, layout.in_blocks(layouts.symbols_per_block))
            lengths = layout.lengths(self.wiring.roster.user_antennas)
            ends = self.wiring, coder, lengths, coder.differential
            self._values = Coders(key, PartEncoder(*ends), PartDecoder(*ends))
        sender = self._values.sender
        chosen = None
        if sender.sparse:
            sizes = _squares(rows - sender.held) / sender.lengths
            chosen = np.flatnonzero(
                self._coded & (sizes > self._thresholds * activity[self._links])
            )
        sent = sender.send(rows, chosen)
        self.lost = 0.0
        if not sender.codec.exact:
            stations = len(self.wiring.roster.station_number)
            self.lost = np.bincount(self._owner, _squares(rows - sender.held), stations)
        return sent

    def _send_covariances(
        self, share: Share, layout: MatrixRows, codec: str, rows: Array | None, slight: Array | None
    ) -> tuple[Sent, bool]:
        """Also says whether the rows as held may have changed."""
        if rows is None:
            assert self._covariances
            return self._covariances.sender.nothing, False
        roster, settle = self.wiring.roster, share.coding.settle
        check(rows, self._senders)
        key = layout, codec, share.others, settle is None
        chosen, changed = None, True
        if self._covariances is None or self._covariances.key != key:
            coder = covariance_codec(codec, layout)
            ends = self.wiring, coder, layout.lengths(roster.user_antennas), settle is not None
            self._covariances = Coders(key, PartEncoder(*ends), PartDecoder(*ends))
            if settle is not None:
                chosen, self._sent = np.flatnonzero(self._coded), rows.copy()
        elif settle == 0:
            chosen = np.flatnonzero(self._coded)
        elif settle:
            new = (rows != self._offered).any(1)
            chosen = np.flatnonzero(new & self._coded)
            least = None if slight is None else slight[:, chosen]
            moved = _moved(layout, self._sent[chosen], rows[chosen], least)
            chosen = chosen[moved / roster.max_user_antennas[self._owner[chosen]] > settle**2]
            self._sent[chosen] = rows[chosen]
            changed = bool(len(chosen) or (new & ~self._coded).any())
        self._offered, sender = rows, self._covariances.sender
        sent = sender.send(rows, chosen)
        mend = share.coding.g is not None and (settle or not sender.codec.exact)
        self._mismatch = layout.restore(sender.held - rows) if mend else None
        return sent, changed


def _growth(
    coders: tuple[Coders | None, ...], sizes: tuple[Array, ...]
) -> list[tuple[Array, Array]]:
    """Values grow with the symbols, but for a codec's scales. Covariances grow with the batch."""
    values, covariances = coders
    found = [values.sender.growing(sizes[0])] if values else []
    if covariances:
        scales, numbers = covariances.sender.growing(sizes[-1])
        found.append((scales + numbers, 0 * numbers))
    return found


def _squares(rows: Array) -> Array:
    squares: Array = np.vecdot(rows, rows)
    return squares


def _moved(layout: MatrixRows, held: Array, rows: Array, slight: Array | None) -> Array:
    """Per row, the trace of the square of (held + slight I)^-1 (new - held), over the batch."""
    old = layout.restore(held)
    eye = np.eye(layout.antennas)
    # The trace keeps the matrix invertible where rounding has made a huge one singular.
    least = (1.0 if slight is None else slight) + 1e-12 * abs(trace_of_product(old, eye))
    change = np.linalg.solve(old + least[..., None, None] * eye, layout.restore(rows - held))
    moved: Array = trace_of_product(change, change).mean(0)
    return moved
