"""The store, which keeps runs on disk so that they outlive the process that ran them.

A run is a series of coherence blocks, and a block a series of rounds of an algorithm. The run's
*figures* are all of its result that is JSON, such as errors, rates and byte counts. Its *arrays*
are the rest, such as the transmitted signal x. The store's folder holds:

    runs.sqlite          the figures: a row for each run, for each round and for each block
    runs/ID.RANDOM.npz   a run's arrays
    runs/ID.messages     its timed messages, if it was asked to save them
    runs/ID.lock         locked by the process that is writing that run
    uploads/             input files (see `uploads.py`)

Several processes may use one store, and any of them may be killed at any moment. Three rules keep
it consistent:

1. The process that drives a live (paused or running) run holds the lock on `runs/ID.lock`. The
   system frees that lock however the process ends. So a run that is stored as live, and is not
   locked, was cut off. Whoever reads it next marks it as failed.
2. The database names each run's file of arrays, and a save writes a new file before it changes the
   database. So a run's figures and its arrays always belong together.
3. The lock's file is removed last. One that is left over marks a run that may have stray files,
   which the next process to open the store removes.

A store of version 1 has no tables `blocks` and `arrays`. A run's row holds its blocks, and its
arrays are in `runs/ID.npz`. Such a store is read as it is, and upgraded when a run is saved to it.
That only adds the tables, so its old runs keep their form, and any store may hold such runs. Code
that is only for them has `version_1` in its name.
"""

import contextlib
import json
import os
import secrets
import sqlite3
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import platformdirs

from bsnode.errors import InputError, NotFoundError, StateError
from orchestrator.results.locks import Lock, try_lock
from orchestrator.results.message_file import MessageFile, no_messages_error
from orchestrator.results.result import (
    LIVE_STATUSES,
    RunResult,
    atomic_write,
    read_arrays,
    write_arrays,
)
from orchestrator.results.schema import BlockSummary, Brief, ResultData, Round
from orchestrator.results.totals import brief_of_result, sum_totals
from orchestrator.results.uploads import Uploads

STORE_VERSION = 2
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS runs (
    id TEXT PRIMARY KEY, created TEXT NOT NULL, status TEXT NOT NULL,
    brief TEXT NOT NULL, result TEXT NOT NULL
);
CREATE TABLE IF NOT EXISTS rounds (
    run TEXT NOT NULL, round INTEGER NOT NULL, figures TEXT NOT NULL, PRIMARY KEY (run, round)
);
CREATE TABLE IF NOT EXISTS blocks (
    run TEXT NOT NULL, place INTEGER NOT NULL, figures TEXT NOT NULL, PRIMARY KEY (run, place)
);
CREATE TABLE IF NOT EXISTS arrays (run TEXT PRIMARY KEY, file TEXT NOT NULL);
PRAGMA user_version = {STORE_VERSION};
COMMIT;
"""

_BUSY_TIMEOUT_S = 30  # for which we wait while another process writes to the database
# What SQLite reports on a file system that has no locks, as some of a cluster's have not.
_SQLITE_LOCK_ERRORS = ("SQLITE_BUSY", "SQLITE_IOERR_LOCK", "SQLITE_IOERR_RDLOCK")
_LOCK_TRIES = 200
_LOCK_RETRY_S = 0.01


class Store:
    """A folder of stored runs. An argument called `run` is a run's id.

    A store that cannot be used, such as one on a full disk, raises `InputError`.
    """

    def __init__(self, folder: str | Path | None = None) -> None:
        """Open the store, or create it. The default is RZF_DATA_DIR, or the user's data folder."""
        default = os.environ.get("RZF_DATA_DIR") or platformdirs.user_data_dir("rzf-testbed")
        self.folder = Path(folder or default).expanduser()
        self.uploads = Uploads(self.folder / "uploads")
        self._runs_folder = self.folder / "runs"
        self._locks: dict[str, Lock] = {}  # those that we hold, by run

        with self._transaction() as database:
            version = _version(database)
            if version > STORE_VERSION:
                raise InputError(f"{self.folder} was written by a newer rzf-testbed; upgrade it")
            if version == 0:  # the database is new
                database.executescript(_SCHEMA)
        for lock_path in self._runs_folder.glob("*.lock"):
            with contextlib.suppress(OSError, InputError):  # a full store must still be readable
                self._clean_up_if_abandoned(lock_path.stem)

    def save(self, result: RunResult, revised: Iterable[Round]) -> None:
        """Store a run's figures and arrays, in place of any that it had.

        Of its rounds only the `revised` ones are written, since `add_rounds` has stored the rest.
        Save a live run only between blocks, when its x and figures are those of a finished block.
        Its arrays are kept in case it is cut off. It stays locked until it is saved as ended.
        """
        run = result.id
        is_live = result.status in LIVE_STATUSES
        with self._transaction() as database:
            self._lock(run)
            arrays_file = _arrays_file_of(database, run)
        try:
            if not is_live or result.has_finished_block:
                arrays_file = f"{run}.{secrets.token_hex(4)}.npz"
                with atomic_write(self._runs_folder / arrays_file) as file:
                    write_arrays(file, result.arrays)
            with self._transaction() as database:
                if _is_version_1(database):
                    database.executescript(_SCHEMA)
                _write_rounds(database, run, revised)
                _write_run(database, result.figures, arrays_file)
        finally:
            self._remove_stray_files(run)
            if not is_live:
                self._unlock(run)

    def add_rounds(self, run: str, rows: list[Round]) -> None:
        """Store some rounds of a live run, in place of any with the same numbers."""
        with self._transaction() as database:
            _write_rounds(database, run, rows)

    def briefs(self, limit: int = -1) -> list[Brief]:
        """Return a line for each run, newest first. A `limit` of -1 means all runs.

        A run that has not ended has the status `live`, because only the process that drives it
        knows whether it is paused or running.
        """
        with self._transaction() as database:
            query = "SELECT brief FROM runs ORDER BY created DESC LIMIT ?"
            briefs: list[Brief] = _json_values(database.execute(query, (limit,)))
            for index, brief in enumerate(briefs):
                if brief["status"] in LIVE_STATUSES:
                    briefs[index] = self._brief_of_live(database, brief)
            return briefs

    def load(self, run: str, with_arrays: bool = True) -> RunResult:
        """Return a stored run, or raise `NotFoundError`.

        A live run comes without arrays, since its next save may remove their file at any moment.
        """
        with self._transaction() as database:
            data = _read_run(database, run)
            if data["status"] in LIVE_STATUSES and not self._is_locked(run):
                data = self._mark_cut_off(database, run)
            arrays_file = _arrays_file_of(database, run)
        if not with_arrays or data["status"] in LIVE_STATUSES:
            return RunResult(data, {})

        if arrays_file:
            path = self._runs_folder / arrays_file
        else:  # the run is of version 1, or has no arrays
            path = self._version_1_arrays_path(run)
            if not path.exists() and data["status"] in ("failed", "cancelled"):
                return RunResult(data, {})  # it was cut off before any block had finished
        try:
            return RunResult(data, read_arrays(path))
        except Exception as error:
            raise InputError(
                f"the arrays of run {run} are lost or damaged ({error}); `rzf runs repeat {run}` "
                "runs it again"
            ) from None

    def messages_path(self, run: str) -> Path:
        """Return where a run keeps its timed messages. The run writes that file itself."""
        return self._runs_folder / f"{run}.messages"

    def messages(self, run: str) -> MessageFile:
        """Return a stored run's timed messages, or raise `NotFoundError`."""
        result = self.load(run, with_arrays=False)
        if not result.spec.get("save_messages"):
            raise no_messages_error(run)
        path = self.messages_path(run)
        if result.backhaul["messages"] and not path.exists():
            raise NotFoundError(f"the messages of run {run} are lost; repeat it")
        return MessageFile(path)

    def delete(self, run: str) -> None:
        """Remove a run that has ended.

        Its rows go before its files, so a delete that fails leaves the run whole.
        """
        if self.load(run, with_arrays=False).status in LIVE_STATUSES:
            raise StateError(f"run {run} is live; cancel it first")
        try:
            with self._transaction() as database:
                self._lock(run)
                database.execute("DELETE FROM runs WHERE id = ?", (run,))
                database.execute("DELETE FROM rounds WHERE run = ?", (run,))
                if not _is_version_1(database):
                    database.execute("DELETE FROM blocks WHERE run = ?", (run,))
                    database.execute("DELETE FROM arrays WHERE run = ?", (run,))
        finally:
            self._remove_stray_files(run)
            self._unlock(run)

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        """Open the database. What is written is committed at the end, unless there is an error."""
        try:
            self._runs_folder.mkdir(parents=True, exist_ok=True)
            database = sqlite3.connect(self.folder / "runs.sqlite", timeout=_BUSY_TIMEOUT_S)
            with contextlib.closing(database), database:
                yield database
        except (OSError, sqlite3.Error) as error:
            remedy = "make room there, or choose another with RZF_DATA_DIR"
            if getattr(error, "sqlite_errorname", None) in _SQLITE_LOCK_ERRORS:
                remedy = "it cannot be locked, so choose one on a local disk with RZF_DATA_DIR"
            raise InputError(f"cannot use the store in {self.folder}: {error}; {remedy}") from None

    def _version_1_arrays_path(self, run: str) -> Path:
        return self._runs_folder / f"{run}.npz"

    # Runs that were cut off.

    def _brief_of_live(self, database: sqlite3.Connection, brief: Brief) -> Brief:
        """Return the up-to-date line of a run that is stored as live."""
        run = brief["id"]
        if not self._is_locked(run):
            return brief_of_result(self._mark_cut_off(database, run))
        rounds = _first_value(database, "SELECT count(*) FROM rounds WHERE run = ?", run)
        return {**brief, "status": "live", "rounds": rounds}

    def _mark_cut_off(self, database: sqlite3.Connection, run: str) -> ResultData:
        """Mark a live run that nobody has locked as failed, and return its document."""
        data = _read_run(database, run)
        if data["status"] not in LIVE_STATUSES:  # its process ended it while we looked
            return data
        data["status"] = "failed"
        data["message"] = "The orchestrator stopped in mid-run, or could no longer write here."

        arrays_file = _arrays_file_of(database, run)
        has_arrays = arrays_file or self._version_1_arrays_path(run).exists()
        # If an x was stored, the error and throughput must stay those of that x.
        if not has_arrays and data["rounds"]:
            last_round = data["rounds"][-1]
            data["error"] = last_round["error"]
            data["throughput"] = last_round["throughput"]
        data["backhaul"] = {**data["backhaul"], **sum_totals(data["rounds"])}

        # A full store must still be readable.
        with contextlib.suppress(OSError, sqlite3.Error), database:
            _write_run(database, data, arrays_file)
            database.commit()
            self._clean_up_if_abandoned(run)
        return data

    def _clean_up_if_abandoned(self, run: str) -> None:
        """Remove a run's stray files and its lock's file, unless a process still drives it."""
        if self._is_locked(run):
            return
        self._recover_version_1_arrays(run)
        self._lock(run, tries=1)
        if run in self._locks:
            self._remove_stray_files(run)
            self._unlock(run)

    def _recover_version_1_arrays(self, run: str) -> None:
        """Finish a save that an earlier release was killed in.

        Those releases changed the run's row first, and renamed the draft of its arrays afterwards.
        """
        with self._transaction() as database:
            status = _status_of(database, run)
            if status is None or status in LIVE_STATUSES or _arrays_file_of(database, run):
                return
        for draft in self._runs_folder.glob(f".{run}.npz.*.part"):
            draft.replace(self._version_1_arrays_path(run))

    def _remove_stray_files(self, run: str) -> None:
        """Remove a run's drafts, and each of its files that the database does not account for."""
        with contextlib.suppress(OSError, InputError):
            file_in_use = None
            with self._transaction() as database:
                if _status_of(database, run) is not None:
                    version_1_file = self._version_1_arrays_path(run).name
                    file_in_use = _arrays_file_of(database, run) or version_1_file
                else:
                    self.messages_path(run).unlink(missing_ok=True)
            for pattern in (f"{run}.*npz", f".{run}.*.part"):
                for path in self._runs_folder.glob(pattern):
                    if path.name != file_in_use:
                        path.unlink()

    # Locks.

    def _lock_path(self, run: str) -> Path:
        return self._runs_folder / f"{run}.lock"

    def _lock(self, run: str, tries: int = _LOCK_TRIES) -> None:
        """Take a run's lock, and go on without it if all tries fail.

        Only one process ever saves a given run, so the lock does not keep writers apart. Another
        holds it only for a moment, to look at the run or to clean up after it. Without the lock,
        the run is open to being taken for cut off, and cleaned up, until the next save locks it.
        """
        if run in self._locks:
            return
        path = self._lock_path(run)
        for attempt in range(tries):
            if attempt > 0:
                time.sleep(_LOCK_RETRY_S)
            lock = try_lock(path)
            if lock is None:
                continue
            if path.exists():
                self._locks[run] = lock
                return
            lock.close()  # its last holder has removed the file, so nobody would see this lock

    def _unlock(self, run: str) -> None:
        """Remove the lock's file and free the lock, if we hold it."""
        if run not in self._locks:
            return
        with contextlib.closing(self._locks.pop(run)) as lock:
            if sys.platform == "win32":  # Windows removes no file that is open
                lock.close()
            with contextlib.suppress(OSError):
                self._lock_path(run).unlink()

    def _is_locked(self, run: str) -> bool:
        """Return whether any process, this one included, holds the run's lock."""
        if run in self._locks:
            return True
        path = self._lock_path(run)
        if not path.exists():
            return False
        lock = try_lock(path, shared=True)
        if lock is None:
            return True
        lock.close()
        return False


def _version(database: sqlite3.Connection) -> int:
    version: int = _first_value(database, "PRAGMA user_version")
    return version


def _is_version_1(database: sqlite3.Connection) -> bool:
    return _version(database) <= 1


def _status_of(database: sqlite3.Connection, run: str) -> str | None:
    """Return the status that a run is stored with, or None if there is no such run."""
    status: str | None = _first_value(database, "SELECT status FROM runs WHERE id = ?", run)
    return status


def _arrays_file_of(database: sqlite3.Connection, run: str) -> str | None:
    """Return the name of a run's file of arrays, if the database names one."""
    if _is_version_1(database):
        return None
    name: str | None = _first_value(database, "SELECT file FROM arrays WHERE run = ?", run)
    return name


def _write_run(database: sqlite3.Connection, data: ResultData, arrays_file: str | None) -> None:
    """Write a run's row, its new blocks and the name of its file of arrays, but not its rounds."""
    run = data["id"]
    document = data | {"rounds": []}
    if not _is_version_1(database):
        _write_new_blocks(database, run, data["blocks"])
        document["blocks"] = []
    if arrays_file:
        database.execute("INSERT OR REPLACE INTO arrays VALUES (?, ?)", (run, arrays_file))
    brief = brief_of_result(data)
    database.execute(
        "INSERT OR REPLACE INTO runs VALUES (?, ?, ?, ?, ?)",
        (run, data["created"], data["status"], json.dumps(brief), json.dumps(document)),
    )


def _write_new_blocks(database: sqlite3.Connection, run: str, blocks: list[BlockSummary]) -> None:
    """Write the blocks that are not stored yet. A block that has ended never changes."""
    stored_count = _first_value(database, "SELECT count(*) FROM blocks WHERE run = ?", run)
    new_places = range(stored_count, len(blocks))
    database.executemany(
        "INSERT INTO blocks VALUES (?, ?, ?)",
        ((run, place, json.dumps(blocks[place])) for place in new_places),
    )


def _write_rounds(database: sqlite3.Connection, run: str, rows: Iterable[Round]) -> None:
    database.executemany(
        "INSERT OR REPLACE INTO rounds VALUES (?, ?, ?)",
        ((run, row["round"], json.dumps(row)) for row in rows),
    )


def _read_run(database: sqlite3.Connection, run: str) -> ResultData:
    """Return a run's document with its rounds and blocks, or raise `NotFoundError`."""
    document = None
    if run.isascii():  # all ids are, and SQLite refuses text that cannot be encoded
        document = _first_value(database, "SELECT result FROM runs WHERE id = ?", run)
    if document is None:
        raise NotFoundError(f"there is no run {run!r}; `rzf runs` lists them")
    data: ResultData = json.loads(document)

    query = "SELECT figures FROM rounds WHERE run = ? ORDER BY round"
    data["rounds"] = _json_values(database.execute(query, (run,)))
    if not _is_version_1(database):
        query = "SELECT figures FROM blocks WHERE run = ? ORDER BY place"
        # A run of version 1 has its blocks in its document. Rounds are always in their table.
        data["blocks"] += _json_values(database.execute(query, (run,)))
    return data


def _first_value(database: sqlite3.Connection, query: str, *parameters: str) -> Any:
    """Return the first column of a query's first row, or None if it has no row."""
    row = database.execute(query, parameters).fetchone()
    return None if row is None else row[0]


def _json_values(rows: sqlite3.Cursor) -> list[Any]:
    """Return the decoded values of a query's one column of JSON text."""
    return [json.loads(text) for (text,) in rows]
