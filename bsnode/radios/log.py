"""Keeps a daemon's reports on its blocks until the orchestrator collects them.

The orchestrator may stand still for a while, and the radios must not notice. So both the reports
and the arrays are bounded, and the oldest go first.
"""

from collections import deque
from itertools import islice
from typing import NamedTuple

from bsnode.wire.radio_reports import ArraysOrder, BlockArrays, BlockReport

MAX_REPORTS = 20_000
MAX_ARRAY_BYTES = 32 << 20
_ENTRY_BYTES = 1000  # about the memory that an entry takes, beside its numbers


class _KeptArrays(NamedTuple):
    arrays: BlockArrays
    size_bytes: int


class RadioLog:
    """The reports and arrays of all groups of one run at one daemon."""

    def __init__(self) -> None:
        self._serial = 0
        self._reports: deque[BlockReport] = deque(maxlen=MAX_REPORTS)
        self._arrays: deque[_KeptArrays] = deque()
        self._array_bytes = 0

    def next_serial(self) -> int:
        self._serial += 1
        return self._serial

    def add_report(self, report: BlockReport) -> None:
        self._reports.append(report)

    def add_arrays(self, arrays: BlockArrays) -> None:
        size_bytes = _ENTRY_BYTES
        for array in (arrays.h, arrays.s, arrays.output):
            if array is not None:
                size_bytes += array.nbytes
        self._arrays.append(_KeptArrays(arrays, size_bytes))
        self._array_bytes += size_bytes
        while self._array_bytes > MAX_ARRAY_BYTES and self._arrays[0].arrays.block < arrays.block:
            self._array_bytes -= self._arrays.popleft().size_bytes

    def reports_after(self, serial: int, most: int) -> list[BlockReport]:
        """Forget the reports up to this serial number, and return so many of the next."""
        while self._reports and self._reports[0].serial <= serial:
            self._reports.popleft()
        return list(islice(self._reports, most))

    def take_arrays(self, order: ArraysOrder) -> list[BlockArrays]:
        """Return those of the ordered blocks' arrays that are kept, and forget the older ones."""
        wanted_blocks = set(order.blocks)
        found = [kept.arrays for kept in self._arrays if kept.arrays.block in wanted_blocks]
        newer = (kept for kept in self._arrays if kept.arrays.block > order.forget_through)
        self._arrays = deque(newer)
        self._array_bytes = sum(kept.size_bytes for kept in self._arrays)
        return found
