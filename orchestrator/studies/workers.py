"""Runs on all cores. Specs and results cross between processes as JSON text."""

import json
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from bsnode.credentials import Credentials
from bsnode.errors import InputError, PeerError
from orchestrator.api import Testbed
from orchestrator.spec import Spec


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_all(
    specs: list[Spec], on: str, jobs: int | None, credentials: Credentials
) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each spec's number and result, as they finish. Bad input gives the status `refused`."""
    if on != "inprocess":
        # Daemons use all cores already, and runs side by side would spoil each other's times.
        with Testbed(on, credentials=credentials) as testbed:
            for number, spec in enumerate(specs):
                yield number, _attempt(testbed, spec)
        return
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(max(1, min(jobs or cores(), len(specs))), context, _set_up)
    try:
        numbers = {pool.submit(_work, spec.model_dump_json()): n for n, spec in enumerate(specs)}
        for future in as_completed(numbers):
            yield numbers.pop(future), json.loads(future.result())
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


def _set_up() -> None:
    def exit_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=exit_with_parent, daemon=True).start()


def _work(spec: str) -> str:
    with Testbed("inprocess") as testbed:
        return json.dumps(_attempt(testbed, Spec.model_validate_json(spec)))


def _attempt(testbed: Testbed, spec: Spec) -> dict[str, Any]:
    try:
        data = testbed.run(spec).data
    except InputError as error:
        return {"status": "refused", "message": str(error)}
    data["backhaul"]["links"] = []  # most of the text, and no study reads them
    return data
