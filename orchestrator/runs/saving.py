"""Keeps the store up to date while a run goes on, without slowing the run down.

A store that fails, say on a full disk, is no reason to fail the run. The run gets a warning
instead, and the next save that succeeds writes all that was missed and takes the warning back.
"""

import asyncio
import time
from collections.abc import Callable, Sequence

from bsnode.errors import RzfError
from orchestrator.results.result import RunResult
from orchestrator.results.schema import Round
from orchestrator.results.store import Store

NOT_STORED = "The run was not stored"  # the start of that warning
# Rounds are written no more often than this, since short ones come faster than a store can commit.
ROUNDS_INTERVAL_S = 0.2
MAX_SAVING_SHARE = 0.05  # of a run's time that may go to saving the blocks that finish on the way


class RunSaver:
    """Writes one run to a store. Without a store, it does nothing."""

    def __init__(
        self, store: Store | None, run_id: str, rounds: Sequence[Round], warnings: list[str]
    ) -> None:
        """`rounds` and `warnings` are the run's own lists, which grow as it goes on."""
        self._store = store
        self._run_id = run_id
        self._all_rounds = rounds
        self._warnings = warnings

        self._failure_warning = ""
        self._pending_rounds: list[Round] = []
        # The earliest times for the next writes, on the monotonic clock.
        self._next_rounds_s = 0.0
        self._next_save_s = 0.0

    @property
    def has_failed(self) -> bool:
        """Return whether the store lacks part of the run because a write failed."""
        return bool(self._failure_warning)

    async def add_rounds(self, rows: list[Round]) -> None:
        """Queue new or changed rounds, and write the queue if it is time to."""
        if not self._store:
            return
        self._pending_rounds += rows
        if time.monotonic() >= self._next_rounds_s:
            await self.flush_rounds()

    async def flush_rounds(self) -> None:
        """Write the queued rounds at once."""
        if not self._store or not self._pending_rounds:
            return
        rows = self._pending_rounds
        self._pending_rounds = []
        self._next_rounds_s = time.monotonic() + ROUNDS_INTERVAL_S
        if self.has_failed:  # the next save writes all rounds anyway
            return
        try:
            await asyncio.to_thread(self._store.add_rounds, self._run_id, rows)
        except RzfError as error:
            self._warn(error)

    async def save(
        self, make_result: Callable[[], RunResult], revised_rounds: Sequence[Round] = ()
    ) -> None:
        """Save the run as it stands. The `revised_rounds` are written again.

        The result is made only here, so that it lacks the warning of an earlier failure.
        """
        if not self._store:
            return
        await self.flush_rounds()
        if self.has_failed:
            self._warnings.remove(self._failure_warning)
            self._failure_warning = ""
            revised_rounds = self._all_rounds

        start_s = time.monotonic()
        try:
            await asyncio.to_thread(self._store.save, make_result(), revised_rounds)
        except RzfError as error:
            self._warn(error)
        duration_s = time.monotonic() - start_s
        self._next_save_s = start_s + duration_s / MAX_SAVING_SHARE

    async def save_if_due(self, make_result: Callable[[], RunResult]) -> None:
        """Save the run, unless saving would then take more than its share of the time."""
        if time.monotonic() >= self._next_save_s:
            await self.save(make_result)

    def _warn(self, error: RzfError) -> None:
        self._failure_warning = f"{NOT_STORED}: {error}"
        self._warnings.append(self._failure_warning)
