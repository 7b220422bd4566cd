"""A run's timed messages, kept on disk while it goes on so that its memory stays level.

The file is nothing but one `MESSAGE` record after the other. `message_formats` turns it into what
a user opens.
"""

import os
import tempfile
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError, NotFoundError

CENTRE = -1  # the sender or receiver that stands for a centre on a daemon of its own
# Stores hold files of these records, so another layout needs another suffix in `Store`.
MESSAGE = np.dtype(
    [
        ("block", "<i8"),
        ("round", "<i4"),  # from 1 in each block
        ("step", "<i8"),
        ("sender", "<i4"),
        ("receiver", "<i4"),
        ("class", "u1"),  # of its first part, as an index into `TRAFFIC_CLASSES`
        ("on_socket", "u1"),
        ("statistics_bytes", "<u4"),
        ("channel_bytes", "<u4"),
        ("data_bytes", "<u4"),
        ("sent_s", "<f8"),  # since the first message, on one clock
        ("arrived_s", "<f8"),  # NaN if it crossed no socket, or was never taken
    ]
)
MAX_MESSAGES = 50_000_000  # in one file, which then has 2.9 GB
MESSAGES_PER_CHUNK = 5000


class Message(NamedTuple):
    """One `MESSAGE` record, as Python's own numbers."""

    block: int
    round: int
    step: int
    sender: int
    receiver: int
    first_class: int
    on_socket: int
    statistics_bytes: int
    channel_bytes: int
    data_bytes: int
    sent_s: float
    arrived_s: float

    @property
    def size_bytes(self) -> int:
        """Return the bytes of all classes."""
        return self.statistics_bytes + self.channel_bytes + self.data_bytes


class MessageFile:
    """A file of messages that only grows. It may be read while it is written."""

    def __init__(self, path: Path | None = None) -> None:
        """Without a `path`, the file is a temporary one. Either is made for the first message."""
        self._path = path
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def __len__(self) -> int:
        """Return the number of whole records. A write that failed may have left part of one."""
        if self._file:
            return os.fstat(self._file.fileno()).st_size // MESSAGE.itemsize
        if self._path and self._path.exists():
            return self._path.stat().st_size // MESSAGE.itemsize
        return 0

    def append(self, messages: Array) -> None:
        """Add records, or raise `InputError`. Append no more after that."""
        if len(self) + len(messages) > MAX_MESSAGES:
            raise InputError(f"a run keeps {MAX_MESSAGES:,} at most; run fewer blocks")
        unwritten = memoryview(messages.tobytes())
        try:
            with self._lock:
                file = self._opened("a+b")
                while unwritten:
                    unwritten = unwritten[file.write(unwritten) :]
        except OSError as error:
            folder = self._path.parent if self._path else "the temporary folder"
            raise InputError(
                f"{folder} takes no more ({error.strerror}); make room there"
            ) from None

    def chunks(self) -> Iterator[list[Message]]:
        """Yield the records that the file has now, some thousands at a time."""
        count = len(self)
        for start in range(0, count, MESSAGES_PER_CHUNK):
            size_bytes = min(MESSAGES_PER_CHUNK, count - start) * MESSAGE.itemsize
            with self._lock:
                file = self._opened("rb")
                file.seek(start * MESSAGE.itemsize)
                data = file.read(size_bytes)
            yield list(map(Message._make, np.frombuffer(data, MESSAGE).tolist()))

    def _opened(self, mode: str) -> IO[bytes]:
        """Return the open file. It stays open for as long as anyone holds this object."""
        if self._file is None:
            if self._path:
                self._file = self._path.open(mode, buffering=0)
            else:
                self._file = tempfile.TemporaryFile(mode, buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        return self._file


def no_messages_error(run: str) -> NotFoundError:
    """Return the error for a request for the messages of a run that has not saved them."""
    return NotFoundError(
        f"run {run} has not saved its messages; run it again with --save-messages FILE, or over "
        'REST with "save_messages": true'
    )
