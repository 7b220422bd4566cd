"""The record of a run's messages: who sent how many bytes to whom, hop by hop.

Stations exchange messages in numbered steps, and a round has one or more. A hop is all that one
group of stations sent in one step. It is recorded as a table with a row for each message. Only
sizes are recorded, and never the numbers that a message held.

Most rounds repeat the last round's messages. So each distinct table is kept once, and the hops
that send it share that very array. The evaluation relies on this: it knows a table by its `id`.
"""

import hashlib
from array import array
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.wire.growth import GROWTH_UNITS_PER_BYTE
from bsnode.wire.reports import MESSAGE_COLUMNS, Report

MAX_MESSAGES = 4_000_000  # in the distinct tables of one log

# The columns of a table of messages.
SENDER = MESSAGE_COLUMNS.index("sender")
RECEIVER = MESSAGE_COLUMNS.index("receiver")
CONTENT = MESSAGE_COLUMNS.index("content")  # equal where one sender's messages are the same
STATISTICS = MESSAGE_COLUMNS.index("statistics_bytes")
CHANNEL = MESSAGE_COLUMNS.index("channel_bytes")
DATA = MESSAGE_COLUMNS.index("data_bytes")
DATA_BY_SAMPLE = MESSAGE_COLUMNS.index("data_by_sample")
SYMBOLS_BY_SAMPLE = MESSAGE_COLUMNS.index("symbols_by_sample")
BYTES = slice(STATISTICS, DATA + 1)  # the bytes of each class of traffic
GROWTH = slice(DATA + 1, DATA_BY_SAMPLE + 1)  # how much of them grows with the batch or the symbols

_TRACE_HOP_COLUMNS = ("round", "step", "chained", "agreeing", "first_row", "row_count")


class SentHop(NamedTuple):
    """The messages that one group of stations sent in one step."""

    step: int
    # 0 if all stations send at once. Else each first waits for this same step's messages, as on
    # a tree, and this is CHAINED, GATHERED or SCATTERED of `bsnode.wire.reports`.
    chained: int
    agreeing: bool  # it is part of the agreement on power, which follows the last round
    messages: Array  # [messages, `MESSAGE_COLUMNS`]

    @property
    def per_block(self) -> bool:
        """Return whether it carries CSI or data, and not only statistics, which last longer."""
        return bool(self.messages[:, CHANNEL : DATA + 1].any())


class _MessageTable(NamedTuple):
    """One distinct table of messages."""

    messages: Array
    first_row: int  # where it begins when all tables are put one after the other


class MessageLog:
    """The hops of all rounds of a run.

    A log is given up when it has more than `most_rounds` rounds or `MAX_MESSAGES` messages. It
    then still hands out the hops of new rounds, but a result gets no arrays from it.
    """

    def __init__(self, most_rounds: float = np.inf) -> None:
        self._max_rounds = most_rounds
        # The rows of `trace_hops`, one after the other. It is None once the log is given up.
        self._hop_rows: array[int] | None = array("i")
        self._tables: dict[bytes, _MessageTable] = {}  # by a hash of their contents
        self._message_count = 0  # in those tables
        self._round_count = 0

    @property
    def is_complete(self) -> bool:
        """Return whether the log still has every round."""
        return self._hop_rows is not None

    def add(self, reports: list[Report], done: int, count: int) -> list[list[SentHop]]:
        """Log the `count` rounds after the block's first `done`, and return each one's hops."""
        rounds: list[list[SentHop]] = [[] for _ in range(count)]
        first_rows: dict[int, int] = {}  # by the `id` of a table's array
        for report in reports:
            tables = [self._shared_table(pattern) for pattern in report.patterns]
            for table in tables:
                first_rows[id(table.messages)] = table.first_row
            for number, step, chained, agreeing, table_index in report.hops.tolist():
                if done < number <= done + count:
                    hop = SentHop(step, chained, agreeing, tables[table_index].messages)
                    rounds[number - done - 1].append(hop)

        self._drop_tables_if_too_large()
        if self._hop_rows is not None:
            for number, hops in enumerate(rounds, self._round_count + 1):
                for step, chained, agreeing, messages in hops:
                    row = number, step, chained, agreeing, first_rows[id(messages)], len(messages)
                    self._hop_rows.extend(row)
        self._round_count += count
        if self._round_count > self._max_rounds:
            self._hop_rows = None
        return rounds

    def arrays(self) -> dict[str, Array]:
        """Return the arrays that a result keeps, or none if the log was given up.

        `trace_messages`, `trace_growth` and `trace_symbols` have a row for each message of the
        distinct tables. Side by side, their columns are `MESSAGE_COLUMNS`. `trace_hops` has a row
        for each hop: its round, step, chained and agreeing, and then the first and the count of
        its rows in the other three.
        """
        if self._hop_rows is None:
            return {}
        # The run may add rounds from another thread meanwhile, so this works on copies.
        hop_rows = self._hop_rows[:]
        tables = [np.zeros((0, len(MESSAGE_COLUMNS)), np.int64)]
        for messages, _ in list(self._tables.values()):
            renumbered = messages.copy()  # so that contents fit in 32 bits
            _, renumbered[:, CONTENT] = np.unique(messages[:, CONTENT], return_inverse=True)
            tables.append(renumbered)
        all_messages = np.concatenate(tables)
        return {
            "trace_hops": np.asarray(hop_rows).reshape(-1, len(_TRACE_HOP_COLUMNS)),
            "trace_messages": all_messages[:, : GROWTH.start].astype(np.int32),
            "trace_growth": all_messages[:, GROWTH],
            "trace_symbols": all_messages[:, SYMBOLS_BY_SAMPLE],
        }

    def _shared_table(self, messages: Array) -> _MessageTable:
        """Return the log's table with these very messages. A new one is added."""
        key = hashlib.blake2b(messages.tobytes(), digest_size=16).digest()
        if key not in self._tables:
            self._tables[key] = _MessageTable(messages, self._message_count)
            self._message_count += len(messages)
        return self._tables[key]

    def _drop_tables_if_too_large(self) -> None:
        max_messages = MAX_MESSAGES
        if self._round_count > self._max_rounds:
            max_messages //= 100  # no result will get the tables, so they only serve to be shared
        if self._message_count > max_messages:
            self._hop_rows = None
            self._tables = {}
            self._message_count = 0


def stored_rounds(arrays: dict[str, Array], count: int) -> list[list[SentHop]]:
    """Return the hops of the first `count` rounds, from what `MessageLog.arrays` gave a result."""
    all_messages = _stored_messages(arrays)
    rounds: list[list[SentHop]] = [[] for _ in range(count)]
    tables: dict[int, Array] = {}  # by their first row, so that hops share them as in the run
    for number, step, chained, agreeing, first_row, row_count in arrays["trace_hops"].tolist():
        if first_row not in tables:
            tables[first_row] = all_messages[first_row : first_row + row_count]
        if number <= count:
            rounds[number - 1].append(SentHop(step, chained, agreeing, tables[first_row]))
    return rounds


def _stored_messages(arrays: dict[str, Array]) -> Array:
    """Return all of a result's messages, as [messages, `MESSAGE_COLUMNS`]."""
    messages = arrays["trace_messages"].astype(int)
    growth = arrays.get("trace_growth")
    if growth is None:
        # Release 0.2.0 kept none. So all CSI is taken to grow with the batch, and all data with
        # the batch times the symbols.
        channel_by_entry = GROWTH_UNITS_PER_BYTE * messages[:, CHANNEL]
        data_by_entry = np.zeros(len(messages), int)
        data_by_sample = GROWTH_UNITS_PER_BYTE * messages[:, DATA]
        growth = np.column_stack([channel_by_entry, data_by_entry, data_by_sample])
    symbols_by_sample = arrays.get("trace_symbols", np.zeros(len(messages), int))
    return np.column_stack([messages, growth, symbols_by_sample])
