"""Progress on standard error."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from orchestrator.options.schemes import short_name
from orchestrator.results.totals import Row
from orchestrator.spec import Spec

LOG_SECONDS = 10


@contextlib.contextmanager
def _live(*columns: Any) -> Iterator[Progress]:
    console = Console(stderr=True)
    text = TextColumn("{task.description}", markup=False)
    with Progress(
        text,
        *columns,
        TimeElapsedColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
        refresh_per_second=4,
        redirect_stdout=False,
    ) as progress:
        yield progress


@contextlib.contextmanager
def round_progress() -> Iterator[Callable[[Spec, Row], None]]:
    with _live() as progress:
        task = progress.add_task("setting up")

        def update(spec: Spec, row: Row) -> None:
            text = f"{short_name(spec.algorithm)}: round {row['round']}"
            text += "" if row["error"] is None else f", error {row['error']:.1e}"
            progress.update(task, description=text)

        yield update


@contextlib.contextmanager
def count_progress(logged: bool = False) -> Iterator[Callable[[int, int], None]]:
    """If `logged`, a log that is no terminal gets a line now and then."""
    start = due = time.monotonic()

    def update(done: int, total: int) -> None:
        nonlocal due
        progress.update(task, completed=done, total=total or None)
        if logged and not sys.stderr.isatty() and (now := time.monotonic()) >= due:
            due = now + min(max(now - start, 1), LOG_SECONDS)
            words = (
                f"{done} of {total} runs so far, after {now - start:.0f} s" if total else "starting"
            )
            print(f"rzf: {words}", file=sys.stderr, flush=True)

    with _live(BarColumn(), MofNCompleteColumn()) as progress:
        task = progress.add_task("runs", total=None)
        yield update
