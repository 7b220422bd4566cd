"""Locks on files that the system frees however their process ends."""

import sqlite3
from pathlib import Path
from typing import IO

Lock = IO[bytes] | sqlite3.Connection  # closing it frees it


def try_lock(path: Path, shared: bool = False) -> Lock | None:
    """None if another has it."""
    try:
        import fcntl
    except ImportError:
        return _through_sqlite(path, shared)
    file = path.open("a+b")
    try:
        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        return None
    return file


def _through_sqlite(path: Path, shared: bool) -> Lock | None:
    """SQLite knows each system's own locks. Release 0.1.0 sees only those of `flock`."""
    database = sqlite3.connect(path, timeout=0, check_same_thread=False)
    try:
        database.execute("PRAGMA journal_mode = OFF")
        database.execute("SELECT * FROM sqlite_master" if shared else "BEGIN EXCLUSIVE")
    except sqlite3.OperationalError:
        database.close()
        return None
    return database
