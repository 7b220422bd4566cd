"""Adds up the operations that a group's stations have counted, and notes when they did them.

The algorithm charges each step to its site (see `algorithms/processor.py`). Whenever it stops to
make a request, the group has the meter take those charges. They then belong to the step of messages
that they precede, so that the orchestrator can put each processor's time into its replay.

Most rounds repeat the work of the round before. So a round's table is worked out once, and known
again by its charges.
"""

from collections.abc import Callable

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.processor import (
    OPERATIONS_PER_MULTIPLY_ADD,
    WORK_CLASSES,
    Charge,
    Processor,
)
from bsnode.wire.reports import WORK_COLUMNS

REMEMBERED_TABLES = 8
NO_WORK = np.zeros((0, len(WORK_COLUMNS)))

# Charges that were taken together, after the first three of `WORK_COLUMNS`.
_Phase = tuple[int, bool, bool, tuple[Charge, ...]]


class WorkMeter:
    """The operations of one group's stations, round by round."""

    def __init__(self, precoder: bool) -> None:
        """In `precoder` mode the "symbols" are columns, whose work counts in the class channel."""
        self._column_of = {work_class: index for index, work_class in enumerate(WORK_CLASSES)}
        if precoder:
            self._column_of["data"] = self._column_of["channel"]
        # Whoever wants the counts sets this to give the number of the next step of messages.
        self.next_step: Callable[[], int] | None = None
        self.agreeing = False  # set while the stations agree on power
        self._first_step = 0
        self._phases: list[_Phase] = []
        self._tables: dict[tuple[_Phase, ...], Array] = {}

    def begin_round(self) -> int:
        """Begin a round, and return the number of its first step."""
        assert self.next_step
        self._phases = []
        self._first_step = self.next_step()
        return self._first_step

    def take(self, charges: list[Charge], in_sweep: bool = False) -> None:
        """Empty a site's `charges`, for work that precedes the next step.

        With `in_sweep`, it was done within the step that has just ended, as each station's turn
        came.
        """
        if self.next_step:
            step = self.next_step() - self._first_step
            if in_sweep:
                step -= 1
            self._phases.append((step, in_sweep, self.agreeing, tuple(charges)))
        charges.clear()

    def close_round(self) -> Array:
        """Return the round's work as [rows, `WORK_COLUMNS`]. Like rounds share one array."""
        key = tuple(self._phases)
        table = self._tables.get(key)
        if table is None:
            if len(self._tables) >= REMEMBERED_TABLES:
                self._tables.clear()
            table = self._tabulate(self._phases)
            self._tables[key] = table
        return table

    def _tabulate(self, phases: list[_Phase]) -> Array:
        """Return a table with one row for each processor in each phase."""
        # Whole numbers add up to the same in any order, and so under any grouping of the stations.
        per_item: dict[tuple[int, bool, bool, Processor], list[int]] = {}
        for step, in_sweep, agreeing, charges in phases:
            for processor, work_class, multiply_adds in charges:
                key = step, in_sweep, agreeing, processor
                operations = per_item.setdefault(key, [0] * len(WORK_CLASSES))
                column = self._column_of[work_class]
                operations[column] += round(OPERATIONS_PER_MULTIPLY_ADD * multiply_adds)
        if not per_item:
            return NO_WORK

        processors = [processor for *_, processor in per_item]
        lengths = [len(processor.stations) for processor in processors]
        labels = [(*phase, processor.is_centre) for *phase, processor in per_item]
        stations = np.concatenate([processor.stations for processor in processors])
        items = np.concatenate([processor.items for processor in processors])
        row_labels = np.column_stack([np.repeat(labels, lengths, 0), stations])
        row_operations = np.repeat(np.array(list(per_item.values()), float), lengths, 0)
        return _merge_rows(np.hstack([row_labels, row_operations * items[:, None]]))


def _merge_rows(table: Array) -> Array:
    """Return a table of work in which rows with equal labels are added up, and none is empty."""
    labels, operations = np.split(table, [-len(WORK_CLASSES)], axis=1)
    order = np.lexsort(labels.T[::-1])
    labels = labels[order]
    is_first = np.append(True, (labels[1:] != labels[:-1]).any(1))
    sums = np.add.reduceat(operations[order], np.flatnonzero(is_first))
    return np.asarray(np.hstack([labels[is_first], sums])[sums.any(1)])
