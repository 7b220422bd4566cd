"""A list that moves its older rows to a temporary file, so that a long run's memory stays small.

Rows are appended in memory. When the owner calls `spill`, and enough rows have gathered, they are
packed with msgpack and written to the file as one *chunk*. Reading a row unpacks its chunk again.
"""

import contextlib
import os
import tempfile
import threading
import weakref
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any, NamedTuple, Self, TypeVar, overload

import msgpack

T = TypeVar("T")


class _FileRange(NamedTuple):
    """Where a chunk lies in the temporary file."""

    offset: int
    size_bytes: int


_Chunk = _FileRange | bytes  # the packed rows themselves, if the file had no room for them


class _ChunkFile:
    """The temporary file. It is made for the first chunk, and closed when no list needs it."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def write(self, rows: list[Any]) -> _Chunk:
        """Append the rows as a chunk. If they cannot be written, they stay packed in memory."""
        packed: bytes = msgpack.packb(rows)
        with self._lock, contextlib.suppress(OSError):
            if not self._file:
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            offset = self._file.seek(0, os.SEEK_END)
            written_bytes = self._file.write(packed)
            if written_bytes == len(packed):
                return _FileRange(offset, len(packed))
        return packed

    def read(self, chunk: _Chunk) -> list[Any]:
        """Return the rows of a chunk that `write` returned."""
        if isinstance(chunk, bytes):
            packed = chunk
        else:
            with self._lock:
                assert self._file
                self._file.seek(chunk.offset)
                packed = self._file.read(chunk.size_bytes)
        rows: list[Any] = msgpack.unpackb(packed)
        return rows


class _Contents(NamedTuple):
    """All rows of a list. A spill replaces this as a whole, since other threads may be reading."""

    chunks: list[_Chunk]
    starts: list[int]  # the index of each chunk's first row, and last that of the first recent row
    recent_rows: list[Any]  # not yet spilled


class _UnpackedChunk(NamedTuple):
    """A chunk's rows, and its position among the chunks."""

    number: int
    rows: list[Any]


class SpillingList(Sequence[T]):
    """A list of plain values, such as JSON could hold, that only grows.

    A row that has been spilled is read back as a copy, so it can no longer be changed.
    """

    def __init__(self, at_once: int) -> None:
        """Make an empty list, which spills no fewer than `at_once` rows at a time."""
        self._min_chunk_rows = at_once
        self._file = _ChunkFile()
        self._contents = _Contents(chunks=[], starts=[0], recent_rows=[])
        self._last_read = _UnpackedChunk(-1, [])  # so that a slice unpacks each chunk only once

    def extend(self, rows: Iterable[T]) -> None:
        self._contents.recent_rows.extend(rows)

    def spill(self) -> None:
        """Move the rows in memory to the file, if there are enough. Call it when they are final."""
        chunks, starts, recent_rows = self._contents
        if len(recent_rows) < self._min_chunk_rows:
            return
        chunk = self._file.write(recent_rows)
        end = starts[-1] + len(recent_rows)
        self._contents = _Contents([*chunks, chunk], [*starts, end], recent_rows=[])

    def snapshot(self) -> "list[T] | Self":
        """Return a copy that does not grow with this list. It is a plain list if none spilled."""
        chunks, starts, recent_rows = self._contents
        if not chunks:
            return list(recent_rows)
        copy = type(self)(self._min_chunk_rows)
        copy._file = self._file
        copy._contents = _Contents(chunks, starts, list(recent_rows))
        return copy

    def __len__(self) -> int:
        contents = self._contents
        return contents.starts[-1] + len(contents.recent_rows)

    def __iter__(self) -> Iterator[T]:
        contents = self._contents
        for chunk in contents.chunks:
            yield from self._file.read(chunk)
        yield from contents.recent_rows

    @overload
    def __getitem__(self, index: int) -> T: ...
    @overload
    def __getitem__(self, index: slice) -> list[T]: ...
    def __getitem__(self, index: int | slice) -> T | list[T]:
        # Indexing a range treats negative indices, slices and bounds just as a list does.
        positions = range(len(self))
        if isinstance(index, slice):
            return [self._row_at(position) for position in positions[index]]
        return self._row_at(positions[index])

    def _row_at(self, position: int) -> T:
        chunks, starts, recent_rows = self._contents
        number = bisect_right(starts, position) - 1
        rows: list[T] = recent_rows
        if number < len(chunks):
            unpacked = self._last_read  # read once, since another thread may replace it
            if unpacked.number != number:
                unpacked = _UnpackedChunk(number, self._file.read(chunks[number]))
                self._last_read = unpacked
            rows = unpacked.rows
        return rows[position - starts[number]]
