"""One hop of a `Share`: its values and covariances, coded, sent and received.

This is where rounding and holding back are made harmless. BP's value is y = H x - C g. When the
receivers hold another C than the sender's, y is mended to H x - C_held g, and the fixed point stays
exact RZF. The same holds for an anchor's sums of such terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.base import Share
from bsnode.algorithms.linalg import Array, trace_of_product
from bsnode.exchange.hop import Hop, Mail
from bsnode.exchange.parts import Receiver, Sender, Wiring
from bsnode.wire.codecs import covariance_codec, value_codec
from bsnode.wire.messages import Part
from bsnode.wire.rows import MatrixRows, ValueRows


@dataclass
class Stream:
    key: tuple[object, ...]
    sender: Sender
    receiver: Receiver


@dataclass(slots=True)
class Terms:
    """Rows of values and of covariances. Covariances are None where there is nothing new."""

    values: Array | None
    covariances: Array | None


class Layouts(NamedTuple):
    values: ValueRows | None
    covariances: MatrixRows | None


class Leg:
    def __init__(self, wiring: Wiring, antennas: Array, codec: str, negligible: Array) -> None:
        """A difference is left out below `negligible` (per row) times its user's activity."""
        self.wiring = wiring
        self.antennas = antennas
        self.codec = codec
        self.negligible = negligible
        self.values: Stream | None = None
        self.covariances: Stream | None = None
        self.excess: Array | None = None  # [B, rows, M, M]: held minus true covariances
        # The covariances last sent, before rounding: rounding alone must never look like a move.
        self._offered = np.zeros(0)
        self.lost = 0.0  # squared error of the values, as last sent

    def send(
        self, share: Share, layouts: Layouts, terms: Terms, floor: Array | None, activity: Array
    ) -> Hop:
        codec = "complex128" if share.exact else self.codec
        columns = []
        if layouts.covariances:
            columns.append(
                self._send_covariances(share, layouts.covariances, codec, terms.covariances, floor)
            )
        if layouts.values:
            assert terms.values is not None
            rows = terms.values
            if share.pull is not None and self.excess is not None:
                rows = rows - layouts.values.flatten(self.excess @ share.pull[:, self.wiring.users])
            columns.insert(0, self._send_values(share, layouts.values, codec, rows, activity))
        sends: dict[int, Sequence[Part]] = {}
        for neighbours, *parts in zip(self.wiring.groups.values(), *columns, strict=True):
            sends.update(dict.fromkeys(neighbours, parts))
        return Hop(
            sends,
            list(self.wiring.receives),
            ("data", share.traffic) if layouts.values else (share.traffic,),
            may_miss=layouts.values is not None,
        )

    def receive(self, layouts: Layouts, mail: Mail) -> bool:
        """Fill the receivers' tables, and say whether the covariances may have changed."""
        senders = self.wiring.receives
        if layouts.values:
            assert self.values
            self.values.receiver.receive(mail.parts(senders, 0), mail.late)
        if not layouts.covariances:
            return False
        assert self.covariances
        index = 1 if layouts.values else 0
        return self.covariances.receiver.receive(mail.parts(senders, index), mail.late)

    def _send_values(
        self, share: Share, layout: ValueRows, codec: str, rows: Array, activity: Array
    ) -> list[Part]:
        key = layout, codec, share.others
        if self.values is None or self.values.key != key:
            coder = value_codec(codec, layout)
            ends = self.wiring, coder, layout.lengths(self.antennas), coder.differential
            self.values = Stream(key, Sender(*ends), Receiver(*ends))
        sender = self.values.sender
        chosen = None
        if sender.sparse:
            sizes = ((rows - sender.held) ** 2).sum(1) / sender.lengths
            chosen = np.flatnonzero(sizes > self.negligible**2 * activity[self.wiring.users])
        parts = sender.send(rows, chosen)
        if sender.codec.exact:
            self.lost = 0.0
        else:
            error = rows - sender.held
            self.lost = float(np.vdot(error, error))
        return parts

    def _send_covariances(
        self, share: Share, layout: MatrixRows, codec: str, rows: Array | None, floor: Array | None
    ) -> list[Part]:
        if rows is None:
            return [b""] * len(self.wiring.groups)
        key = layout, codec, share.others, share.settle is None
        fresh = self.covariances is None or self.covariances.key != key
        if self.covariances is None or fresh:
            coder = covariance_codec(codec, layout)
            ends = self.wiring, coder, layout.lengths(self.antennas), share.settle is not None
            self.covariances = Stream(key, Sender(*ends), Receiver(*ends))
        sender = self.covariances.sender
        chosen = None
        if share.settle and not fresh:
            chosen = np.flatnonzero(_moved(layout, self._offered, rows, floor) > share.settle**2)
            self._offered[chosen] = rows[chosen]
        elif sender.sparse:
            chosen, self._offered = np.arange(len(rows)), rows.copy()
        parts = sender.send(rows, chosen)
        mend = share.pull is not None and (share.settle or not sender.codec.exact)
        self.excess = layout.restore(sender.held - rows) if mend else None
        return parts


def _moved(layout: MatrixRows, held: Array, rows: Array, floor: Array | None) -> Array:
    """Per row, the mean square of (held + floor I)^-1 (new - held) over batch and antennas."""
    old = layout.restore(held)
    eye = np.eye(layout.antennas)
    # The trace keeps the matrix invertible where rounding has made a huge one singular.
    least = (1.0 if floor is None else floor) + 1e-12 * abs(trace_of_product(old, eye))
    change = np.linalg.solve(old + least[..., None, None] * eye, layout.restore(rows - held))
    moved: Array = trace_of_product(change, change).mean(0) / layout.antennas
    return moved
