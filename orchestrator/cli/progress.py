"""Progress on standard error. A bar is drawn only at a terminal, and is gone afterwards."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    ProgressColumn,
    TextColumn,
    TimeElapsedColumn,
)

from orchestrator.options.schemes import short_name
from orchestrator.results.totals import Row
from orchestrator.spec import Spec

SHORTEST_LOG_INTERVAL_S = 1
LONGEST_LOG_INTERVAL_S = 10


@contextlib.contextmanager
def round_progress() -> Iterator[Callable[[Spec, Row], None]]:
    """Show the round that a run has reached. Yield the function to call with each round's row."""
    with _progress_display() as display:
        task = display.add_task("setting up")

        def update(spec: Spec, row: Row) -> None:
            text = f"{short_name(spec.algorithm)}: round {row['round']}"
            if row["error"] is not None:
                text += f", error {row['error']:.1e}"
            display.update(task, description=text)

        yield update


@contextlib.contextmanager
def count_progress(
    logged: bool = False, noun: str = "runs"
) -> Iterator[Callable[[int, int], None]]:
    """Show how many runs, or other things, are done. Yield the function to call with (done, total).

    If `logged` is set and standard error is no terminal, it gets a line now and then instead.
    """
    log = _ProgressLog()
    with _progress_display(BarColumn(), MofNCompleteColumn()) as display:
        task = display.add_task(noun, total=None)

        def update(done: int, total: int) -> None:
            display.update(task, completed=done, total=total or None)
            if logged and not sys.stderr.isatty():
                log.write_if_due(done, total)

        yield update


class _ProgressLog:
    """Lines of progress for a log file, which come less often as time goes on."""

    def __init__(self) -> None:
        self._start_s = time.monotonic()
        self._due_s = self._start_s

    def write_if_due(self, done: int, total: int) -> None:
        now_s = time.monotonic()
        if now_s < self._due_s:
            return
        elapsed_s = now_s - self._start_s
        self._due_s = now_s + min(max(elapsed_s, SHORTEST_LOG_INTERVAL_S), LONGEST_LOG_INTERVAL_S)
        line = "starting"
        if total:
            line = f"{done} of {total} runs so far, after {elapsed_s:.0f} s"
        print(f"rzf: {line}", file=sys.stderr, flush=True)


def _progress_display(*columns: ProgressColumn) -> Progress:
    console = Console(stderr=True)
    return Progress(
        TextColumn("{task.description}", markup=False),
        *columns,
        TimeElapsedColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
        refresh_per_second=4,
        redirect_stdout=False,
    )
