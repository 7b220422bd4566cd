"""The record of a run's computing: who did how many operations, and before which messages.

The work of one group of stations in one round is a table, with a row for each processor and moment.
Most rounds repeat the last round's work. So each distinct table is kept once, as for messages.
"""

import hashlib
from array import array
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.wire.reports import WORK_COLUMNS, Report

MAX_ROWS = 2_000_000  # in the distinct tables of one log

# The columns of a table of work.
STEP = WORK_COLUMNS.index("step")
IN_SWEEP = WORK_COLUMNS.index("in_sweep")
AGREEING = WORK_COLUMNS.index("agreeing")
AT_CENTRE = WORK_COLUMNS.index("at_centre")
STATION = WORK_COLUMNS.index("station")
OPERATIONS = slice(STATION + 1, None)  # for each of `WORK_CLASSES`

_TRACE_COLUMNS = ("round", "first_step", "first_row", "row_count")


class GroupWork(NamedTuple):
    """What one group of stations computed in one round."""

    first_step: int  # of the round, from which the table counts its steps
    table: Array  # [rows, `WORK_COLUMNS`]


class _SharedTable(NamedTuple):
    """One distinct table of work."""

    table: Array
    first_row: int  # where it begins when all tables are put one after the other


class WorkLog:
    """The work of all rounds of a run. Once it is given up, it only hands out that of new ones."""

    def __init__(self) -> None:
        self._entries: array[int] | None = array("q")  # the rows of `trace_work_rounds`, in turn
        self._tables: dict[bytes, _SharedTable] = {}  # by a hash of their contents
        self._row_count = 0
        self._round_count = 0

    @property
    def is_complete(self) -> bool:
        """Return whether the log still has every round."""
        return self._entries is not None

    def give_up(self) -> None:
        """Drop all rounds, and keep no more."""
        self._entries = None
        self._tables = {}

    def add(self, reports: list[Report], done: int, count: int) -> list[list[GroupWork]]:
        """Log the `count` rounds after the block's first `done`, and return each one's work."""
        rounds: list[list[GroupWork]] = [[] for _ in range(count)]
        for report in reports:
            tables = [self._shared(table) for table in report.work_tables]
            for number, (first_step, index) in enumerate(report.work.tolist(), report.first):
                table, first_row = tables[index]
                if not (done < number <= done + count and len(table)):
                    continue
                rounds[number - done - 1].append(GroupWork(first_step, table))
                if self._entries is not None:
                    number_in_run = self._round_count + number - done
                    self._entries.extend((number_in_run, first_step, first_row, len(table)))
        self._round_count += count
        if self._row_count > MAX_ROWS:
            self.give_up()
        return rounds

    def arrays(self) -> dict[str, Array]:
        """Return the arrays that a result keeps, or none if the log was given up.

        `trace_work` has the rows of the distinct tables, with `WORK_COLUMNS`. `trace_work_rounds`
        has a row for each round of each group: the round, its first step, and then the first and
        the count of its rows in `trace_work`.
        """
        if self._entries is None:
            return {}
        # The run may add rounds from another thread meanwhile, so this works on copies.
        entries = self._entries[:]
        tables = [table for table, _ in list(self._tables.values())]
        return {
            "trace_work_rounds": np.asarray(entries).reshape(-1, len(_TRACE_COLUMNS)),
            "trace_work": np.concatenate([np.zeros((0, len(WORK_COLUMNS))), *tables]),
        }

    def _shared(self, table: Array) -> _SharedTable:
        """Return the log's table with this very work. A new one is added."""
        if self._entries is None:
            return _SharedTable(table, 0)
        key = hashlib.blake2b(table.tobytes(), digest_size=16).digest()
        if key not in self._tables:
            self._tables[key] = _SharedTable(table, self._row_count)
            self._row_count += len(table)
        return self._tables[key]


def stored_work(arrays: dict[str, Array], count: int) -> list[list[GroupWork]]:
    """Return the work of the first `count` rounds. Results of release 0.3.0 have none."""
    rounds: list[list[GroupWork]] = [[] for _ in range(count)]
    if "trace_work" not in arrays:
        return rounds
    all_rows = arrays["trace_work"]
    for number, first_step, first_row, row_count in arrays["trace_work_rounds"].tolist():
        if number <= count:
            table = all_rows[first_row : first_row + row_count]
            rounds[number - 1].append(GroupWork(first_step, table))
    return rounds
