"""The record of a run's messages: who sent how many bytes to whom, hop by hop."""

import hashlib
from array import array
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.wire.growth import PARTS
from bsnode.wire.reports import MESSAGE_COLUMNS, Report

MOST_KEPT = 4_000_000  # distinct messages


class SentHop(NamedTuple):
    step: int
    chained: int
    agreeing: bool
    messages: Array  # `MESSAGE_COLUMNS`. Hops that send the same share this very array

    @property
    def per_block(self) -> bool:
        """Whether it carries more than statistics."""
        return bool(self.messages[:, 4:6].any())


class Trace:
    def __init__(self, most_rounds: float = np.inf) -> None:
        self._most_rounds = most_rounds
        self._hops: array[int] | None = array("i")  # `trace_hops`; None once it has grown too large
        self._known: dict[bytes, tuple[Array, int]] = {}  # each pattern, and its first row
        self._kept = self._rounds = 0

    def add(self, reports: list[Report], done: int, count: int) -> list[list[SentHop]]:
        """The `count` rounds after the block's first `done`."""
        rounds: list[list[SentHop]] = [[] for _ in range(count)]
        starts: dict[int, int] = {}
        for report in reports:
            patterns = list(map(self._shared, report.patterns))
            starts |= {id(pattern): start for pattern, start in patterns}
            for number, step, chained, agreeing, pattern in report.hops.tolist():
                if done < number <= done + count:
                    hop = SentHop(step, chained, agreeing, patterns[pattern][0])
                    rounds[number - done - 1].append(hop)
        if self._kept > (MOST_KEPT if self._rounds <= self._most_rounds else MOST_KEPT // 100):
            self._hops, self._known, self._kept = None, {}, 0
        for number, own in enumerate(rounds, self._rounds + 1):
            for *facts, messages in own:
                if self._hops is not None:
                    self._hops.extend((number, *facts, starts[id(messages)], len(messages)))
        self._rounds += count
        if self._rounds > self._most_rounds:
            self._hops = None
        return rounds

    def arrays(self) -> dict[str, Array]:
        """`trace_hops` has round, step, chained, agreeing, and its rows of `trace_messages`.
        Those have the ends and bytes of messages, and `trace_growth` the other columns."""
        if self._hops is None:
            return {}
        hops, tables = self._hops[:], [np.zeros((0, len(MESSAGE_COLUMNS)), np.int64)]
        for messages, _ in list(self._known.values()):
            tables.append(table := messages.copy())
            table[:, 2] = np.unique(table[:, 2], return_inverse=True)[1]
        table = np.concatenate(tables)
        return {
            "trace_hops": np.asarray(hops).reshape(-1, 6),
            "trace_messages": table[:, :6].astype(np.int32),
            "trace_growth": table[:, 6:9],
            "trace_symbols": table[:, 9],
        }

    def _shared(self, pattern: Array) -> tuple[Array, int]:
        key = hashlib.blake2b(pattern.tobytes(), digest_size=16).digest()
        if key not in self._known:
            self._known[key] = pattern, self._kept
            self._kept += len(pattern)
        return self._known[key]


def stored_rounds(arrays: dict[str, Array], count: int) -> list[list[SentHop]]:
    rounds: list[list[SentHop]] = [[] for _ in range(count)]
    patterns: dict[int, Array] = {}
    sent = arrays["trace_messages"].astype(int)
    # Release 0.2.0 kept no growth, so there all of a message is taken to grow.
    table = np.hstack([sent, arrays.get("trace_growth", PARTS * sent[:, [4, 5, 5]] * [1, 0, 1])])
    table = np.column_stack([table, arrays.get("trace_symbols", 0 * table[:, 8])])
    for number, step, chained, agreeing, start, length in arrays["trace_hops"].tolist():
        if start not in patterns:
            patterns[start] = table[start : start + length]
        rounds[number - 1].append(SentHop(step, chained, agreeing, patterns[start]))
    return rounds
