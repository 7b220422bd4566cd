"""Counts what a group's stations send: for each round, and for each pair of neighbours.

A pair is a station of the group and one of its neighbours, and there are P of them. A hop sends one
message over each of some pairs. A message has parts, and each part has a class of traffic:
statistics, channel or data. For each class, the meter counts:

    messages       a message counts in the class of its first part
    payload bytes  the coded numbers
    message bytes  the payload and the msgpack headers, which count in the first part's class
    wire bytes     all that a socket wrote, with WebSocket frames or HTTP heads

These counts and those of faults make a tally: a list with the columns of `METERED_COLUMNS`.

The first three follow from the sizes of the parts, so they are counted even for messages that stay
within the group and are never built. Wire bytes are counted by the transports, each in its own
tally.

Most rounds repeat the hops of the round before. So the meter works out a hop's counts once, keeps
them as a `MeteredHop`, and knows the hop again by the identity of its arrays. A repeat then costs a
few additions of integers and no NumPy call. The counts by pair are brought up to date only when the
hop is forgotten, or when they are read.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.requests import Traffic
from bsnode.exchange.hop import Hop
from bsnode.exchange.roster import Roster
from bsnode.wire import messages
from bsnode.wire.growth import GROWTH_UNITS_PER_BYTE
from bsnode.wire.reports import COUNT_COLUMNS, MESSAGE_COLUMNS, METERED_COLUMNS, TRAFFIC_CLASSES

Tally = list[int]  # a count for each of `METERED_COLUMNS`
WIDTH = len(METERED_COLUMNS)

# A class's count is in the tally's column OFFSET[class] + one of the four below.
OFFSET = {traffic: METERED_COLUMNS.index(f"{traffic}_messages") for traffic in TRAFFIC_CLASSES}
MESSAGES = COUNT_COLUMNS.index("messages")
PAYLOAD_BYTES = COUNT_COLUMNS.index("payload_bytes")
MESSAGE_BYTES = COUNT_COLUMNS.index("message_bytes")
WIRE_BYTES = COUNT_COLUMNS.index("wire_bytes")

# The tally's columns for faults, which have no class.
RESENT_BYTES = METERED_COLUMNS.index("resent_bytes")
MODELLED_RESENT_BYTES = METERED_COLUMNS.index("modelled_resent_bytes")
LATE_MESSAGES = METERED_COLUMNS.index("late_messages")

REMEMBERED_HOPS = 4

# Where each of `MESSAGE_COLUMNS` is, in a table of messages.
_COLUMN = {name: index for index, name in enumerate(MESSAGE_COLUMNS)}
# A message's `content` is its parts' id times this, plus the size of its note, which is smaller.
_NOTE_SIZE_BOUND = 32


@dataclass(slots=True)
class MeteredHop:
    """What one hop of n messages adds to the counts, and how often it has been sent."""

    # A copy without the messages' data, and with the classes in which its parts are counted. It
    # keeps alive the arrays by whose identity the meter knows the hop.
    hop: Hop
    sizes_bytes: Array  # [n] each whole message
    # For each column of a tally that the hop adds to: the column, the amounts [n] (or one amount
    # for all messages), and their sum. Plain tuples, since they are unpacked for every hop.
    additions: list[tuple[int, Array | int, int]]
    times_sent: int = 0

    def pattern(self, roster: Roster) -> Array:
        """Return the hop's messages as a table [n, columns], with `MESSAGE_COLUMNS`."""
        hop = self.hop
        table = np.zeros((len(self.sizes_bytes), len(MESSAGE_COLUMNS)), np.int64)
        receivers = roster.neighbour_number[hop.pairs]
        table[:, _COLUMN["sender"]] = roster.station_number[roster.pair_station[hop.pairs]]
        table[:, _COLUMN["receiver"]] = receivers
        table[:, _COLUMN["content"]] = _contents(hop, receivers)
        table[:, _COLUMN["statistics_bytes"] : _COLUMN["data_bytes"] + 1] = self.bytes_by_class()

        if hop.growth:
            columns = slice(_COLUMN["channel_by_entry"], _COLUMN["data_by_sample"] + 1)
            table[:, columns] = np.rint(GROWTH_UNITS_PER_BYTE * _growing_bytes(hop))
        if hop.carries_symbols:
            table[:, _COLUMN["symbols_by_sample"]] = table[:, _COLUMN["data_by_sample"]]
        return table

    def bytes_by_class(self) -> Array:
        """Return the bytes [n, classes] that each message adds to each of `TRAFFIC_CLASSES`."""
        table = np.zeros((len(self.sizes_bytes), len(TRAFFIC_CLASSES)), np.int64)
        for column, amounts, _ in self.additions:
            class_index, count_index = divmod(column, len(COUNT_COLUMNS))
            if count_index == MESSAGE_BYTES:
                table[:, class_index] = amounts
        return table

    def add_to(self, counts: Array) -> None:
        """Add all sendings of this hop to `counts` [WIDTH, P]."""
        for column, amounts, _ in self.additions:
            counts[column][self.hop.pairs] += amounts * self.times_sent


def _contents(hop: Hop, receivers: Array) -> Array:
    """Return a number [n] for each message, equal where one station sends the same to several.

    A shared cable need carry such a message only once.
    """
    part_ids = -1 - receivers  # all differ, unless the hop says otherwise
    if hop.content_ids:
        pairs, ids = hop.content_ids
        part_ids[np.searchsorted(hop.pairs, pairs)] = ids
    contents: Array = part_ids * _NOTE_SIZE_BOUND
    if hop.note_sizes is not None:
        contents += hop.note_sizes
    return contents


def _growing_bytes(hop: Hop) -> Array:
    """Return the bytes of each message that would grow in a larger run, as [n, 3].

    The columns are the channel's bytes that grow with the batch, the data's that grow with the
    batch, and the data's that grow with the batch times the symbols.
    """
    assert hop.growth
    pairs, growth_of_parts = hop.growth
    rows = np.searchsorted(hop.pairs, pairs)
    growing = np.zeros((len(hop.pairs), 3))
    for traffic, (by_entry, by_sample) in zip(hop.classes, growth_of_parts(), strict=False):
        if traffic == "channel":
            growing[rows, 0] += by_entry + by_sample
        elif traffic == "data":
            growing[rows, 1] += by_entry
            growing[rows, 2] += by_sample
    return growing


class Meter:
    """The counts of all that one group has sent."""

    def __init__(self, on_socket: Array, precoder: bool) -> None:
        """`on_socket` [P] says which pairs lead to another daemon. `precoder` is the run's mode."""
        self.on_socket = on_socket
        # The class in which each class is counted. In precoder mode, the "data" are columns of the
        # precoder, which is paid for once per channel.
        self._counted_as: dict[Traffic, Traffic] = {name: name for name in TRAFFIC_CLASSES}
        if precoder:
            self._counted_as["data"] = "channel"
        # `OFFSET`, with that taken into account.
        self.offset = {name: OFFSET[self._counted_as[name]] for name in TRAFFIC_CLASSES}

        # What each pair's socket has written. Its transport adds to the tally.
        self.socket_tallies: dict[int, Tally] = {
            pair: [0] * WIDTH for pair in np.flatnonzero(on_socket).tolist()
        }
        self._hop_tally = [0] * WIDTH  # of all pairs, without what the transports count
        self._totals_at_round_start = [0] * WIDTH
        self._remembered: dict[tuple[object, ...], MeteredHop] = {}  # the oldest first

    def count(self, hop: Hop, step: int) -> MeteredHop:
        """Count a hop's messages, as they are at this step, and return what they added."""
        key = (
            id(hop.pairs),
            *map(id, hop.part_sizes),
            id(hop.note_sizes),
            hop.classes,
            messages.step_bytes(step),  # a higher step takes more bytes in each message
        )
        metered = self._remembered.get(key)
        if metered is None:
            if len(self._remembered) >= REMEMBERED_HOPS:
                oldest_key = next(iter(self._remembered))
                self._remembered.pop(oldest_key).add_to(self._settled_by_pair)
            metered = self._measure(hop, step)
            self._remembered[key] = metered

        metered.times_sent += 1
        for column, _, total in metered.additions:
            self._hop_tally[column] += total
        return metered

    def add(self, column: int, pairs: Array, amounts: Array) -> None:
        """Add `amounts` [n] to one column, for each of `pairs` [n]."""
        self._settled_by_pair[column, pairs] += amounts
        self._hop_tally[column] += int(amounts.sum())

    def totals(self) -> Tally:
        """Return the counts of all pairs together, since the run began."""
        columns = zip(self._hop_tally, *self.socket_tallies.values(), strict=True)
        return list(map(sum, columns))

    def close_round(self) -> Tally:
        """Return the counts of all pairs together, since the last call."""
        at_start = self._totals_at_round_start
        at_end = self.totals()
        self._totals_at_round_start = at_end
        return [end - start for end, start in zip(at_end, at_start, strict=True)]

    def by_pair(self) -> Array:
        """Return each pair's counts [P, WIDTH]. This changes nothing, so it works in mid-round."""
        counts = self._settled_by_pair.copy()
        for metered in list(self._remembered.values()):
            metered.add_to(counts)
        for pair, tally in self.socket_tallies.items():
            counts[:, pair] += tally
        return counts.T

    @cached_property
    def _settled_by_pair(self) -> Array:
        """The counts [WIDTH, P], without the remembered hops and what the transports count."""
        return np.zeros((WIDTH, len(self.on_socket)), np.int64)

    def _measure(self, hop: Hop, step: int) -> MeteredHop:
        """Work out what a hop adds to the counts, each time that it is sent."""
        note_sizes = 0 if hop.note_sizes is None else hop.note_sizes
        sizes_bytes = messages.encoded_sizes(step, note_sizes, hop.part_sizes)

        additions: list[tuple[int, Array | int, int]] = []
        for column, amounts in self._bytes_by_column(hop, sizes_bytes).items():
            additions.append((column, amounts, int(amounts.sum())))
        additions.append((self.offset[hop.classes[0]] + MESSAGES, 1, len(sizes_bytes)))

        # The hop itself is not kept, since its parts may be large.
        without_data = Hop(
            hop.pairs,
            hop.part_sizes,
            classes=tuple(self._counted_as[traffic] for traffic in hop.classes),
            leaving={},
            note_sizes=hop.note_sizes,
            chained=hop.chained,
            content_ids=hop.content_ids,
            growth=hop.growth,
            carries_symbols=hop.carries_symbols,
        )
        return MeteredHop(without_data, sizes_bytes, additions)

    def _bytes_by_column(self, hop: Hop, sizes_bytes: Array) -> dict[int, Array]:
        """Return the bytes [n] that a hop's messages add to each column of a tally.

        A whole message counts in the class of its first part, here and at its socket. Each part of
        another class then moves its own bytes from the first class to its own.
        """
        first_offset = self.offset[hop.classes[0]]
        by_column = {first_offset + MESSAGE_BYTES: sizes_bytes}

        def add(column: int, amounts: Array) -> None:
            if column in by_column:
                amounts = by_column[column] + amounts  # not in place: the arrays are the hop's
            by_column[column] = amounts

        for part in range(hop.header_parts, len(hop.part_sizes)):
            offset = self.offset[hop.classes[part]]
            part_bytes = hop.part_sizes[part]
            add(offset + PAYLOAD_BYTES, part_bytes)
            if offset == first_offset:
                continue
            add(offset + MESSAGE_BYTES, part_bytes)
            add(first_offset + MESSAGE_BYTES, -part_bytes)
            if self.socket_tallies:
                socket_bytes = np.where(self.on_socket[hop.pairs], part_bytes, 0)
                add(offset + WIRE_BYTES, socket_bytes)
                add(first_offset + WIRE_BYTES, -socket_bytes)
        return by_column
