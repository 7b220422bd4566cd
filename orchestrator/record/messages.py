"""The record of a run's messages: who sent how many bytes to whom, hop by hop.

Most rounds repeat the last one's messages. So each distinct table of messages is kept once, and
the hops that send it share that very array.
"""

import hashlib
from array import array
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.wire.growth import GROWTH_UNITS_PER_BYTE
from bsnode.wire.reports import MESSAGE_COLUMNS, Report

MOST_KEPT = 4_000_000  # distinct messages

# Columns of a table of messages.
SENDER = MESSAGE_COLUMNS.index("sender")
RECEIVER = MESSAGE_COLUMNS.index("receiver")
CONTENT = MESSAGE_COLUMNS.index("content")
STATISTICS = MESSAGE_COLUMNS.index("statistics_bytes")
CHANNEL = MESSAGE_COLUMNS.index("channel_bytes")
DATA = MESSAGE_COLUMNS.index("data_bytes")
DATA_BY_SAMPLE = MESSAGE_COLUMNS.index("data_by_sample")
SYMBOLS_BY_SAMPLE = MESSAGE_COLUMNS.index("symbols_by_sample")
BYTES = slice(STATISTICS, DATA + 1)
GROWTH = slice(DATA + 1, DATA_BY_SAMPLE + 1)


class SentHop(NamedTuple):
    """The messages that one group of stations sent in one step."""

    step: int
    chained: int  # 0, or how it passes along the tree: see `wire.reports`
    agreeing: bool  # it settles the power, after the last round
    messages: Array  # [messages, `MESSAGE_COLUMNS`]

    @property
    def per_block(self) -> bool:
        """Return whether it carries more than statistics."""
        return bool(self.messages[:, CHANNEL : DATA + 1].any())


class _Table(NamedTuple):
    messages: Array
    first_row: int  # among all tables


class MessageLog:
    """The hops of all rounds of a run. One that grows too large is given up."""

    def __init__(self, most_rounds: float = np.inf) -> None:
        self._most_rounds = most_rounds
        self._hops: array[int] | None = array("i")  # the rows of `trace_hops`, flat
        self._tables: dict[bytes, _Table] = {}
        self._messages = 0  # in those tables
        self._rounds = 0

    @property
    def is_complete(self) -> bool:
        """Return whether it still has every round."""
        return self._hops is not None

    def add(self, reports: list[Report], done: int, count: int) -> list[list[SentHop]]:
        """Take the `count` rounds after the block's first `done`, and return each one's hops."""
        rounds: list[list[SentHop]] = [[] for _ in range(count)]
        first_rows: dict[int, int] = {}  # by the identity of a table
        for report in reports:
            tables = [self._table_like(pattern) for pattern in report.patterns]
            first_rows |= {id(table.messages): table.first_row for table in tables}
            for number, step, chained, agreeing, table in report.hops.tolist():
                if done < number <= done + count:
                    hop = SentHop(step, chained, agreeing, tables[table].messages)
                    rounds[number - done - 1].append(hop)

        most_messages = MOST_KEPT
        if self._rounds > self._most_rounds:
            most_messages //= 100  # the tables now only serve to be shared
        if self._messages > most_messages:
            self._hops = None
            self._tables = {}
            self._messages = 0
        if self._hops is not None:
            for number, hops in enumerate(rounds, self._rounds + 1):
                for step, chained, agreeing, messages in hops:
                    rows = first_rows[id(messages)], len(messages)
                    self._hops.extend((number, step, chained, agreeing, *rows))
        self._rounds += count
        if self._rounds > self._most_rounds:
            self._hops = None
        return rounds

    def arrays(self) -> dict[str, Array]:
        """Return the arrays that a result keeps, or none if the log was given up.

        `trace_hops` has a hop's round, step, chained and agreeing, and the first and the count of
        its rows in the other three. Those are the columns of `MESSAGE_COLUMNS`, side by side.
        """
        if self._hops is None:
            return {}
        hops = self._hops[:]
        tables = [np.zeros((0, len(MESSAGE_COLUMNS)), np.int64)]
        for messages, _ in list(self._tables.values()):
            renumbered = messages.copy()  # so that contents fit in 32 bits
            renumbered[:, CONTENT] = np.unique(messages[:, CONTENT], return_inverse=True)[1]
            tables.append(renumbered)
        table = np.concatenate(tables)
        return {
            "trace_hops": np.asarray(hops).reshape(-1, 6),
            "trace_messages": table[:, : GROWTH.start].astype(np.int32),
            "trace_growth": table[:, GROWTH],
            "trace_symbols": table[:, SYMBOLS_BY_SAMPLE],
        }

    def _table_like(self, pattern: Array) -> _Table:
        key = hashlib.blake2b(pattern.tobytes(), digest_size=16).digest()
        if key not in self._tables:
            self._tables[key] = _Table(pattern, self._messages)
            self._messages += len(pattern)
        return self._tables[key]


def stored_rounds(arrays: dict[str, Array], count: int) -> list[list[SentHop]]:
    """Return the hops of the first `count` rounds, from the arrays of a result."""
    sent = arrays["trace_messages"].astype(int)
    growth = arrays.get("trace_growth")
    if growth is None:  # release 0.2.0 kept none, so all of a message is taken to grow
        growth = GROWTH_UNITS_PER_BYTE * sent[:, [CHANNEL, DATA, DATA]] * [1, 0, 1]
    symbols = arrays.get("trace_symbols", np.zeros(len(sent), int))
    table = np.column_stack([sent, growth, symbols])

    rounds: list[list[SentHop]] = [[] for _ in range(count)]
    tables: dict[int, Array] = {}
    for number, step, chained, agreeing, first_row, length in arrays["trace_hops"].tolist():
        if first_row not in tables:
            tables[first_row] = table[first_row : first_row + length]
        if number <= count:
            rounds[number - 1].append(SentHop(step, chained, agreeing, tables[first_row]))
    return rounds
