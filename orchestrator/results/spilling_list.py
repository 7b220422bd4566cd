"""A long run's rows, kept out of memory until they are read."""

import contextlib
import tempfile
import threading
import weakref
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any, Self, TypeVar, overload

import msgpack

T = TypeVar("T")


class _File:
    """Packed rows in a temporary file, or in memory if there is no room for one."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def put(self, packed: bytes) -> tuple[int, int] | bytes:
        with self._lock, contextlib.suppress(OSError):
            if not self._file:
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            start = self._file.seek(0, 2)
            if self._file.write(packed) == len(packed):
                return start, len(packed)
        return packed

    def get(self, place: tuple[int, int] | bytes) -> bytes:
        if isinstance(place, bytes):
            return place
        with self._lock:
            assert self._file
            self._file.seek(place[0])
            return self._file.read(place[1])


class SpillingList(Sequence[T]):
    """A list of plain values that only grows. Those that are put away can no longer change."""

    def __init__(self, at_once: int) -> None:
        self._at_once, self._file = at_once, _File()
        # Replaced as one, since other threads read: where each part is and begins, and the rest.
        self._state: tuple[list[Any], list[int], list[T]] = [], [0], []
        self._latest: tuple[int, list[T]] = -1, []

    def extend(self, rows: Iterable[T]) -> None:
        self._state[2].extend(rows)

    def spill(self) -> None:
        places, starts, rest = self._state
        if len(rest) >= self._at_once:
            place = self._file.put(msgpack.packb(rest))
            self._state = [*places, place], [*starts, starts[-1] + len(rest)], []

    def snapshot(self) -> "list[T] | Self":
        """A copy that does not grow: a plain list, unless the run is long."""
        places, starts, rest = self._state
        if not places:
            return list(rest)
        other = type(self)(self._at_once)
        other._file, other._state = self._file, (places, starts, list(rest))
        return other

    def __len__(self) -> int:
        _, starts, rest = self._state
        return starts[-1] + len(rest)

    def __iter__(self) -> Iterator[T]:
        places, _, rest = self._state
        for place in places:
            yield from msgpack.unpackb(self._file.get(place))
        yield from rest

    @overload
    def __getitem__(self, index: int) -> T: ...
    @overload
    def __getitem__(self, index: slice) -> list[T]: ...
    def __getitem__(self, index: int | slice) -> T | list[T]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        (places, starts, rest), index = self._state, range(len(self))[index]
        part, latest = bisect_right(starts, index) - 1, self._latest
        if part < len(places) and latest[0] != part:
            self._latest = latest = part, msgpack.unpackb(self._file.get(places[part]))
        return (latest[1] if part < len(places) else rest)[index - starts[part]]
