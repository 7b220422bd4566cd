"""Locks on files, which are freed however the process that holds them ends.

The system's `flock` does that on one machine. On a cluster's file system it may fail, or hold on
one node only. So the holder also writes its machine's name into the file, and touches the file
every few seconds. Where `flock` cannot tell, a file with a name and a recent touch counts as
locked. A holder that was killed there frees its lock only after a minute.
"""

import contextlib
import errno
import os
import sqlite3
import threading
import time
from pathlib import Path
from typing import IO

from bsnode.machine import machine_id

TOUCH_EVERY_S = 5.0
ABANDONED_AFTER_S = 60.0  # with room for a node's cached file times, and for its clock
_NO_FLOCK_ERRORS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class _SignedLock:
    """A lock whose file names this machine, and is touched until the lock is closed."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._closed = threading.Event()
        with contextlib.suppress(OSError):  # on a full disk, `flock` alone must do
            file.truncate(0)
            file.write(machine_id().encode())
        self._toucher = threading.Thread(target=self._keep_touching, daemon=True)
        self._toucher.start()

    def close(self) -> None:
        self._closed.set()
        self._toucher.join(TOUCH_EVERY_S)
        with self._file, contextlib.suppress(OSError):
            self._file.truncate(0)

    def _keep_touching(self) -> None:
        while not self._closed.wait(TOUCH_EVERY_S):
            with contextlib.suppress(OSError):
                os.utime(self._file.name)


Lock = _SignedLock | IO[bytes] | sqlite3.Connection  # call `close` to free it


def try_lock(path: Path, shared: bool = False) -> Lock | None:
    """Lock a file without waiting, or return None if someone else holds its lock.

    The file is created if it is missing. A `shared` lock is refused only by an exclusive one, so
    it serves to find out whether the file is locked.
    """
    try:
        import fcntl
    except ImportError:  # on Windows
        return _try_sqlite_lock(path, shared)

    mode = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
    with contextlib.ExitStack() as unless_locked:
        file = unless_locked.enter_context(path.absolute().open("a+b", buffering=0))
        flock_works = True
        try:
            fcntl.flock(file, mode | fcntl.LOCK_NB)
        except BlockingIOError:
            return None
        except OSError as error:
            if error.errno not in _NO_FLOCK_ERRORS:
                raise
            flock_works = False
        if _has_unseen_holder(file, flock_works):
            return None
        unless_locked.pop_all()
    return file if shared else _SignedLock(file)


def _has_unseen_holder(file: IO[bytes], flock_works: bool) -> bool:
    """Return whether a process that `flock` cannot see has lately touched the file."""
    file.seek(0)
    holder = file.read()
    if not holder:
        return False
    if flock_works and holder == machine_id().encode():
        return False  # it was killed, or `flock` would have refused us
    untouched_s = time.time() - os.fstat(file.fileno()).st_mtime
    return untouched_s < ABANDONED_AFTER_S


def _try_sqlite_lock(path: Path, shared: bool) -> Lock | None:
    """Lock a file by opening it as a database, since SQLite knows each system's own locks.

    This is not used everywhere, because release 0.1.0 sees only the locks of `flock`.
    """
    database = sqlite3.connect(path, timeout=0, check_same_thread=False)
    try:
        database.execute("PRAGMA journal_mode = OFF")
        if shared:
            database.execute("SELECT * FROM sqlite_master")
        else:
            database.execute("BEGIN EXCLUSIVE")
    except sqlite3.OperationalError:
        database.close()
        return None
    return database
