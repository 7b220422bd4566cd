"""Stored runs: figures in SQLite, and arrays in one file a run.

The process that drives a live run holds a lock on `runs/ID.lock`. The system frees it however that
process ends, so a live run without a lock was cut off.

A run's row names its file of arrays, and each save writes a new file before it changes the row. So
the two always belong together. The lock's file goes last, and marks a run to clear up after.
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

import platformdirs

from bsnode.errors import InputError, NotFoundError, StateError
from orchestrator.results.locks import Lock, try_lock
from orchestrator.results.result import (
    LIVE_STATUSES,
    RunResult,
    atomic_write,
    read_arrays,
    write_arrays,
)
from orchestrator.results.schema import Brief, ResultData, Round
from orchestrator.results.totals import brief_of_result, sum_totals
from orchestrator.results.uploads import Uploads

STORE_VERSION = 2  # in 1, a run's row held its blocks, and did not name its arrays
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


class Store:
    def __init__(self, folder: str | Path | None = None) -> None:
        default = os.environ.get("RZF_DATA_DIR") or platformdirs.user_data_dir("rzf-testbed")
        self.folder = Path(folder or default).expanduser()
        self.uploads = Uploads(self.folder / "uploads")
        self._locks: dict[str, Lock] = {}
        with self._database() as database:
            version = database.execute("PRAGMA user_version").fetchone()[0]
            if version > STORE_VERSION:
                raise InputError(f"{self.folder} was written by a newer rzf-testbed; upgrade it")
            if not version:
                database.executescript(_SCHEMA)
        for lock in (self.folder / "runs").glob("*.lock"):
            with contextlib.suppress(OSError, InputError):  # a full store can be read
                self._clear_up_after(lock.stem)

    def save(self, result: RunResult, revised: Iterable[Round]) -> None:
        """All but the rounds, which `add_rounds` has stored, unless they are `revised`.

        Save a live run only between blocks: its x and figures are then those of a finished one.
        """
        run, live = result.id, result.status in LIVE_STATUSES
        with self._database() as database:
            self._lock(run)
            name = _arrays_of(database, run)
        try:
            if not live or _has_finished_block(result.figures):
                name = f"{run}.{secrets.token_hex(4)}.npz"
                with atomic_write(self.folder / "runs" / name) as file:
                    write_arrays(file, result.arrays)
            with self._database() as database:
                if not _has_blocks(database):  # an older store is only changed by a new run
                    database.executescript(_SCHEMA)
                _put_rounds(database, run, revised)
                _put_run(database, result.figures, name)
        finally:
            self._tidy(run, unlock=not live)

    def add_rounds(self, run: str, rows: list[Round]) -> None:
        with self._database() as database:
            _put_rounds(database, run, rows)

    def briefs(self, limit: int = -1) -> list[Brief]:
        """Newest first. Only its own process knows whether a live run is paused or running."""
        with self._database() as database:
            rows = database.execute(
                "SELECT brief FROM runs ORDER BY created DESC LIMIT ?", (limit,)
            )
            briefs: list[Brief] = [json.loads(text) for (text,) in rows]
            return [
                self._brief_of_live(database, row) if row["status"] in LIVE_STATUSES else row
                for row in briefs
            ]

    def _brief_of_live(self, database: sqlite3.Connection, row: Brief) -> Brief:
        if not self._is_driven(row["id"]):
            return brief_of_result(self._as_it_ended(database, row["id"]))
        query = database.execute("SELECT count(*) FROM rounds WHERE run = ?", (row["id"],))
        return {**row, "status": "live", "rounds": query.fetchone()[0]}

    def load(self, run: str, with_arrays: bool = True) -> RunResult:
        with self._database() as database:
            data = _get(database, run)
            if data["status"] in LIVE_STATUSES and not self._is_driven(run):
                data = self._as_it_ended(database, run)
            name = _arrays_of(database, run)
        if not with_arrays or data["status"] in LIVE_STATUSES:
            return RunResult(data, {})
        path = self.folder / "runs" / (name or f"{run}.npz")
        if not (name or path.exists()) and data["status"] in ("failed", "cancelled"):
            return RunResult(data, {})  # it was cut off before any block had finished
        try:
            return RunResult(data, read_arrays(path))
        except Exception as error:
            raise InputError(
                f"the arrays of run {run} are lost or damaged ({error}); `rzf runs repeat {run}` "
                "runs it again"
            ) from None

    def delete(self, run: str) -> None:
        """The row goes first, so a delete that fails leaves the run whole."""
        if self.load(run, with_arrays=False).status in LIVE_STATUSES:
            raise StateError(f"run {run} is live; cancel it first")
        try:
            with self._database() as database:
                self._lock(run)
                database.execute("DELETE FROM runs WHERE id = ?", (run,))
                database.execute("DELETE FROM rounds WHERE run = ?", (run,))
                if _has_blocks(database):
                    database.execute("DELETE FROM blocks WHERE run = ?", (run,))
                    database.execute("DELETE FROM arrays WHERE run = ?", (run,))
        finally:
            self._tidy(run, unlock=True)

    def _lock(self, run: str, tries: int = 200) -> None:
        """Another process may hold it for a moment, to look or to clear up."""
        path = self._path(run, "lock")
        for left in reversed(range(tries * (run not in self._locks))):
            if (lock := try_lock(path)) and path.exists():
                self._locks[run] = lock
                return
            if lock:
                lock.close()
            time.sleep(0.01 * bool(left))

    def _tidy(self, run: str, unlock: bool) -> None:
        """Remove the run's files that its row does not name."""
        with contextlib.suppress(OSError, InputError):
            with self._database() as database:
                there = database.execute("SELECT 1 FROM runs WHERE id = ?", (run,)).fetchone()
                kept = there and (_arrays_of(database, run) or f"{run}.npz")
            for pattern in (f"{run}.*npz", f".{run}.*.part"):
                for path in (self.folder / "runs").glob(pattern):
                    if path.name != kept:
                        path.unlink()
        if unlock and run in self._locks:
            with contextlib.closing(self._locks.pop(run)) as lock:
                if sys.platform == "win32":  # which removes no file that is open
                    lock.close()
                with contextlib.suppress(OSError):
                    self._path(run, "lock").unlink()

    def _clear_up_after(self, run: str) -> None:
        """Unless a process still drives it."""
        if self._is_driven(run):
            return
        with self._database() as database:
            found = database.execute("SELECT status FROM runs WHERE id = ?", (run,)).fetchone()
            ended = found and found[0] not in LIVE_STATUSES and not _arrays_of(database, run)
        # Earlier releases changed the row first. If they were killed then, its arrays are a draft.
        for draft in (self.folder / "runs").glob(f".{run}.npz.*.part") if ended else ():
            draft.replace(self._path(run, "npz"))
        self._lock(run, tries=1)
        if run in self._locks:
            self._tidy(run, unlock=True)

    def _path(self, run: str, suffix: str) -> Path:
        return self.folder / "runs" / f"{run}.{suffix}"

    @contextlib.contextmanager
    def _database(self) -> Iterator[sqlite3.Connection]:
        try:
            (self.folder / "runs").mkdir(parents=True, exist_ok=True)
            database = sqlite3.connect(self.folder / "runs.sqlite", timeout=30)
            with contextlib.closing(database), database:
                yield database
        except (OSError, sqlite3.Error) as error:
            raise InputError(
                f"cannot use the store in {self.folder}: {error}; "
                "make room there, or choose another with RZF_DATA_DIR"
            ) from None

    def _as_it_ended(self, database: sqlite3.Connection, run: str) -> ResultData:
        """Of a run that was stored as live, and that no process drives."""
        data = _get(database, run)
        if data["status"] not in LIVE_STATUSES:  # its owner ended it while we looked
            return data
        data["status"] = "failed"
        data["message"] = "The orchestrator stopped in mid-run, or could no longer write here."
        name = _arrays_of(database, run)
        if not (name or self._path(run, "npz").exists()):  # else the figures are those of its x
            for last in data["rounds"][-1:]:
                data["error"], data["throughput"] = last["error"], last["throughput"]
        data["backhaul"] = {**data["backhaul"], **sum_totals(data["rounds"])}
        with contextlib.suppress(OSError, sqlite3.Error), database:  # a full store can be read
            _put_run(database, data, name)
            database.commit()
            self._clear_up_after(run)
        return data

    def _is_driven(self, run: str) -> bool:
        if run in self._locks:
            return True
        path = self._path(run, "lock")
        if not path.exists():
            return False
        if lock := try_lock(path, shared=True):
            lock.close()
        return not lock


def _has_finished_block(data: ResultData) -> bool:
    return any(block["status"] in ("converged", "round_limit") for block in data["blocks"])


def _has_blocks(database: sqlite3.Connection) -> bool:
    return bool(database.execute("PRAGMA user_version").fetchone()[0] > 1)


def _arrays_of(database: sqlite3.Connection, run: str) -> str | None:
    """The name of its file. In version 1, that was always the run's id."""
    query = "SELECT file FROM arrays WHERE run = ?"
    found = _has_blocks(database) and database.execute(query, (run,)).fetchone()
    return str(found[0]) if found else None


def _put_run(database: sqlite3.Connection, data: ResultData, arrays: str | None) -> None:
    """A finished block does not change, so it is written once."""
    run, blocks, rest = data["id"], data["blocks"], data | {"rounds": []}
    if _has_blocks(database):
        (there,) = database.execute("SELECT count(*) FROM blocks WHERE run = ?", (run,)).fetchone()
        rows = ((run, place, json.dumps(blocks[place])) for place in range(there, len(blocks)))
        database.executemany("INSERT INTO blocks VALUES (?, ?, ?)", rows)
        rest["blocks"] = []
    if arrays:
        database.execute("INSERT OR REPLACE INTO arrays VALUES (?, ?)", (run, arrays))
    texts = json.dumps(brief_of_result(data)), json.dumps(rest)
    database.execute(
        "INSERT OR REPLACE INTO runs VALUES (?, ?, ?, ?, ?)",
        (data["id"], data["created"], data["status"], *texts),
    )


def _put_rounds(database: sqlite3.Connection, run: str, rows: Iterable[Round]) -> None:
    database.executemany(
        "INSERT OR REPLACE INTO rounds VALUES (?, ?, ?)",
        ((run, row["round"], json.dumps(row)) for row in rows),
    )


def _get(database: sqlite3.Connection, run: str) -> ResultData:
    found = (
        run.isascii()
        and database.execute("SELECT result FROM runs WHERE id = ?", (run,)).fetchone()
    )
    if not found:
        raise NotFoundError(f"there is no run {run!r}; `rzf runs` lists them")
    rows = database.execute("SELECT figures FROM rounds WHERE run = ? ORDER BY round", (run,))
    data: ResultData = json.loads(found[0])
    data["rounds"] = [json.loads(text) for (text,) in rows]
    if _has_blocks(database):
        rows = database.execute("SELECT figures FROM blocks WHERE run = ? ORDER BY place", (run,))
        data["blocks"] += [json.loads(text) for (text,) in rows]
    return data
