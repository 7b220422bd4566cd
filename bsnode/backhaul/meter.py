"""Counts of what a group's stations send, by pair and by round, each split by class."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.exchange.hop import Hop
from bsnode.exchange.roster import Roster
from bsnode.wire import messages
from bsnode.wire.growth import GROWTH_UNITS_PER_BYTE
from bsnode.wire.reports import (
    COUNT_COLUMNS,
    FAULT_COLUMNS,
    MESSAGE_COLUMNS,
    METERED_COLUMNS,
    TRAFFIC_CLASSES,
)

MESSAGES, PAYLOAD, MESSAGE, WIRE = range(len(COUNT_COLUMNS))
OFFSET = {traffic: i * len(COUNT_COLUMNS) for i, traffic in enumerate(TRAFFIC_CLASSES)}
RESENT, MODELLED_RESENT, LATE = map(METERED_COLUMNS.index, FAULT_COLUMNS)
WIDTH = len(METERED_COLUMNS)
REMEMBERED = 4  # hops

Tally = list[int]  # the columns of `METERED_COLUMNS`


@dataclass(slots=True)
class MeteredHop:
    """What one hop adds. Most rounds repeat the last one's hops, and then only `times` grows."""

    hop: Hop  # keeps alive the arrays by whose identity the charge is found
    sizes: Array
    columns: list[tuple[int, Array | int, int]]  # column, amount for each pair, total
    times: int = 0

    def pattern(self, roster: Roster) -> Array:
        """Its messages, with the columns of `MESSAGE_COLUMNS`."""
        hop, count = self.hop, len(self.sizes)
        table = np.zeros((count, len(MESSAGE_COLUMNS)), np.int64)
        table[:, 0], table[:, 1] = (
            roster.station_number[roster.pair_station[hop.pairs]],
            roster.neighbour_number[hop.pairs],
        )
        content = -1 - table[:, 1]
        if hop.content_ids:
            content[np.searchsorted(hop.pairs, hop.content_ids[0])] = hop.content_ids[1]
        table[:, 2] = content * 32 + (0 if hop.note_sizes is None else hop.note_sizes)
        for column, amounts, _ in self.columns:
            if column % len(COUNT_COLUMNS) == MESSAGE:
                table[:, 3 + column // len(COUNT_COLUMNS)] = amounts
        if hop.growth:
            rows, growing = np.searchsorted(hop.pairs, hop.growth[0]), np.zeros((count, 3))
            for traffic, (entries, samples) in zip(hop.classes, hop.growth[1](), strict=False):
                if traffic == "channel":
                    growing[rows, 0] += entries + samples
                elif traffic == "data":
                    growing[rows, 1] += entries
                    growing[rows, 2] += samples
            table[:, 6:9] = np.rint(GROWTH_UNITS_PER_BYTE * growing)
        if hop.carries_symbols:
            table[:, 9] = table[:, 8]
        return table


class Meter:
    def __init__(self, on_socket: Array, precoder: bool) -> None:
        """`on_socket` is [P]."""
        self.on_socket = on_socket
        # A precoder is paid for once per channel, whatever carries it.
        self.offset = OFFSET | ({"data": OFFSET["channel"]} if precoder else {})
        # What each socket has written. Its transport adds to this.
        self.socket_tallies: dict[int, Tally] = {
            pair: [0] * WIDTH for pair in np.flatnonzero(on_socket).tolist()
        }
        self._counted, self._before = [0] * WIDTH, [0] * WIDTH
        self._charges: dict[tuple[object, ...], MeteredHop] = {}

    def count(self, hop: Hop, step: int) -> MeteredHop:
        key = id(hop.pairs), *map(id, hop.part_sizes), id(hop.note_sizes), hop.classes
        key = *key, messages.step_bytes(step)
        charge = self._charges.get(key)
        if charge is None:
            if len(self._charges) >= REMEMBERED:
                self._settle([self._charges.pop(next(iter(self._charges)))])
            charge = self._charges[key] = self._charge(hop, step)
        charge.times += 1
        for column, _, total in charge.columns:
            self._counted[column] += total
        return charge

    def add(self, column: int, pairs: Array, amounts: Array) -> None:
        self._by_pair[column, pairs] += amounts
        self._counted[column] += int(amounts.sum())

    def totals(self) -> Tally:
        return list(map(sum, zip(self._counted, *self.socket_tallies.values(), strict=True)))

    def close_round(self) -> Tally:
        """The counts of all pairs since the last call."""
        before, self._before = self._before, self.totals()
        return [a - b for a, b in zip(self._before, before, strict=True)]

    def by_pair(self) -> Array:
        """[P, WIDTH]. It changes nothing, so it can be read in mid-round."""
        counts = self._by_pair.copy()
        self._settle(list(self._charges.values()), counts)
        for pair, tally in self.socket_tallies.items():
            counts[:, pair] += tally
        return counts.T

    @cached_property
    def _by_pair(self) -> Array:
        return np.zeros((WIDTH, len(self.on_socket)), np.int64)

    def _settle(self, charges: Iterable[MeteredHop], counts: Array | None = None) -> None:
        counts = self._by_pair if counts is None else counts
        for charge in charges:
            for column, amounts, _ in charge.columns:
                counts[column][charge.hop.pairs] += amounts * charge.times

    def _charge(self, hop: Hop, step: int) -> MeteredHop:
        """A socket counts all that it writes in the first class; other classes take theirs back."""
        sizes = messages.encoded_sizes(
            step, 0 if hop.note_sizes is None else hop.note_sizes, hop.part_sizes
        )
        first = self.offset[hop.classes[0]]
        amounts = {first + MESSAGE: sizes}

        def add(column: int, amount: Array) -> None:
            amounts[column] = amounts[column] + amount if column in amounts else amount

        for i in range(hop.header_parts, len(hop.part_sizes)):
            offset, part = self.offset[hop.classes[i]], hop.part_sizes[i]
            add(offset + PAYLOAD, part)
            if offset != first:
                add(offset + MESSAGE, part)
                add(first + MESSAGE, -part)
                if self.socket_tallies:
                    part = part * self.on_socket[hop.pairs]
                    add(offset + WIRE, part)
                    add(first + WIRE, -part)
        columns = [(column, amount, int(amount.sum())) for column, amount in amounts.items()]
        paid = tuple(
            TRAFFIC_CLASSES[self.offset[traffic] // len(COUNT_COLUMNS)] for traffic in hop.classes
        )
        # Not the hop itself, whose parts may be large.
        known = Hop(hop.pairs, hop.part_sizes, paid, {}, note_sizes=hop.note_sizes)
        known.chained, known.content_ids, known.growth = hop.chained, hop.content_ids, hop.growth
        known.carries_symbols = hop.carries_symbols
        return MeteredHop(known, sizes, [*columns, (first + MESSAGES, 1, len(sizes))])
