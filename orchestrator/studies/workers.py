"""Runs on all cores. Specs and results cross between processes as JSON text."""

import json
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from functools import cache
from itertools import chain
from typing import Any

from bsnode.credentials import Credentials
from bsnode.errors import InputError, PeerError
from bsnode.machine import cores
from orchestrator.api.testbed import Series, Testbed
from orchestrator.spec import Spec

TASKS_PER_JOB = 4  # at least, so that no worker is left alone with a long last task


def run_all(
    specs: list[Spec], on: str, jobs: int | None, credentials: Credentials
) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each spec's number and result, as they finish. Bad input gives the status `refused`."""
    if on != "inprocess":
        # Daemons use all cores already, and runs side by side would spoil each other's times.
        with Testbed(on, credentials=credentials) as testbed:
            series = Series(testbed, {}, full=False)
            for number in chain(*_tasks(specs, len(specs))):
                yield number, _attempt(series, specs[number])
        return
    jobs = max(1, min(jobs or cores(), len(specs)))
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(jobs, context, _set_up)
    try:
        tasks = {
            pool.submit(_work, [specs[n].model_dump_json() for n in numbers]): numbers
            for numbers in _tasks(specs, max(1, len(specs) // (jobs * TASKS_PER_JOB)))
        }
        for future in as_completed(tasks):
            yield from zip(tasks.pop(future), json.loads(future.result()), strict=True)
    except BrokenProcessPool:
        raise PeerError(
            "a worker died, maybe for lack of memory; go on with fewer --jobs"
        ) from None
    except BaseException:
        for worker in context.active_children():
            worker.kill()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _tasks(specs: list[Spec], most: int) -> list[list[int]]:
    """The numbers of up to `most` specs with one scenario."""
    alike: dict[str, list[int]] = {}
    for number, spec in enumerate(specs):
        alike.setdefault(spec.scenario_key(), []).append(number)
    return [own[i : i + most] for own in alike.values() for i in range(0, len(own), most)]


def _set_up() -> None:
    def exit_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=exit_with_parent, daemon=True).start()


@cache
def _series() -> Series:
    """A worker's own. Its testbed ends with the process."""
    return Series(Testbed("inprocess"), {}, full=False)


def _work(specs: list[str]) -> str:
    return json.dumps([_attempt(_series(), Spec.model_validate_json(spec)) for spec in specs])


def _attempt(series: Series, spec: Spec) -> dict[str, Any]:
    try:
        return dict(series.run(spec).data)
    except InputError as error:
        return {"status": "refused", "message": str(error)}
