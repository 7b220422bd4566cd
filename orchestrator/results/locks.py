"""Locks on files, which the operating system frees however the process that holds them ends."""

import sqlite3
from pathlib import Path
from typing import IO

Lock = IO[bytes] | sqlite3.Connection  # call `close` to free it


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
    file = path.open("a+b")
    try:
        fcntl.flock(file, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        return None
    return file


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
