"""Runs on all cores, or on a Dask cluster. Specs and results travel as JSON text.

Workers are plain processes, since multiprocessing would run a user's script again in each.
"""

import contextlib
import json
import os
import queue
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any

from bsnode import __version__, plug_ins
from bsnode.credentials import Credentials
from bsnode.errors import InputError, PeerError, RzfError
from bsnode.machine import cores, memory_limit_bytes
from orchestrator.api.testbed import DropRunner, Testbed
from orchestrator.runs.inputs import checksums, find_inputs
from orchestrator.spec import Spec
from orchestrator.studies.worker import CRAMPED, attempt_run, work_elsewhere

TASKS_PER_JOB = 4  # at least, so that no worker is left alone with a long last task
MOST_IN_A_TASK = 8  # runs; a task's results are lost with its worker, and shown only at its end
NO_WORKER_SECONDS = 1800  # a batch queue may take this long to start one

PULSE_SECONDS = 0.25  # how often a wait reports progress, which is also how it is stopped

Answers = Iterator[tuple[int, str] | None]  # a task's number and its results, or a pulse


@dataclass
class Workers:
    on: str = "inprocess"
    jobs: int | None = None
    scheduler: str | None = None
    credentials: Credentials | None = None
    progress: Callable[[int, int], None] = lambda done, total: None
    _kept: "_Pool | None" = field(default=None, init=False)

    @contextlib.contextmanager
    def kept(self) -> Iterator[None]:
        """The same processes for many calls of `run`."""
        with contextlib.ExitStack() as stack:
            if not self.scheduler:
                self._kept = stack.enter_context(contextlib.closing(_Pool(self.jobs or cores())))
            yield
        self._kept = None

    def run(
        self, specs: list[Spec], done: int = 0, later: int = 0, trials: bool = False
    ) -> Iterator[tuple[int, dict[str, Any]]]:
        """Each spec's number and result, as they finish. Bad input gives the status `refused`.
        `done` and `later` count other runs, for progress. A frontier's `trials` are in-process."""
        self.progress(done, total := done + len(specs) + later)
        jobs, left = self.jobs or cores(), list(range(len(specs)))
        while left:
            # Each job has an equal share of the memory. What needs more runs with half as many.
            numbers, left, jobs = left, [], jobs if self._kept else min(jobs, len(left))
            here = jobs > 1 and not self.scheduler and (trials or self.on == "inprocess")
            for finished in self._results([specs[n] for n in numbers], trials, jobs):
                if finished and finished[1].pop(CRAMPED, False) and here:
                    left.append(numbers[finished[0]])
                elif finished:
                    done += 1
                    yield numbers[finished[0]], finished[1]
                self.progress(done, total)
            jobs //= 2

    def _results(
        self, specs: list[Spec], trials: bool, jobs: int
    ) -> Iterator[tuple[int, Any] | None]:
        if self.scheduler and self.on != "inprocess":
            raise InputError("Dask workers run in-process; give --scheduler or --on, not both")
        if self.on != "inprocess" and not trials:
            # Daemons use all cores already, and runs side by side would spoil each other's times.
            with Testbed(self.on, credentials=self.credentials) as testbed:
                runner = DropRunner(testbed, {}, full=False)
                for number in chain(*_tasks(specs, len(specs))):
                    yield number, attempt_run(runner, specs[number])
        else:
            most = min(MOST_IN_A_TASK, max(1, len(specs) // (jobs * TASKS_PER_JOB)))
            # Trials differ widely in length, and a worker keeps their few scenarios anyway.
            tasks = _tasks(specs, 1 if trials and len({s.seed for s in specs}) == 1 else most)
            texts = [
                json.dumps([trials, [specs[n].model_dump(mode="json") for n in task]])
                for task in tasks
            ]
            with contextlib.ExitStack() as stack:
                if self.scheduler:
                    answers = _on_dask(texts, self.scheduler, _digests(specs))
                else:
                    kept = self._kept if self._kept and len(self._kept.workers) == jobs else None
                    pool = kept or stack.enter_context(contextlib.closing(_Pool(jobs)))
                    answers = pool.answers(texts)
                for answer in answers:
                    yield from (
                        zip(tasks[answer[0]], json.loads(answer[1]), strict=True)
                        if answer
                        else [None]
                    )


def _tasks(specs: list[Spec], most: int) -> list[list[int]]:
    """The numbers of up to `most` specs with one scenario."""
    alike: dict[str, list[int]] = {}
    for number, spec in enumerate(specs):
        alike.setdefault(spec.scenario_key(), []).append(number)
    return [own[i : i + most] for own in alike.values() for i in range(0, len(own), most)]


class _Pool:
    def __init__(self, jobs: int) -> None:
        command, pipe = [sys.executable, "-P", "-m", "orchestrator.studies.worker"], subprocess.PIPE
        share = os.environ | {"RZF_MEMORY_GB": repr(memory_limit_bytes() / jobs / 1e9)}
        # In sessions of their own, so that Ctrl-C reaches only us.
        self.workers = [
            subprocess.Popen(
                command, stdin=pipe, stdout=pipe, text=True, start_new_session=True, env=share
            )
            for _ in range(jobs)
        ]
        self.idle: queue.SimpleQueue[subprocess.Popen[str]] = queue.SimpleQueue()
        for worker in self.workers:
            self.idle.put(worker)
        self.threads = ThreadPoolExecutor(jobs)

    def answers(self, texts: list[str]) -> Answers:
        finished: queue.SimpleQueue[Future[str]] = queue.SimpleQueue()
        futures = {self.threads.submit(self._ask, text): i for i, text in enumerate(texts)}
        for future in list(futures):
            future.add_done_callback(finished.put)
        while futures:
            try:
                future = finished.get(timeout=PULSE_SECONDS)
            except queue.Empty:
                yield None
            else:
                yield futures.pop(future), future.result()

    def close(self) -> None:
        self.threads.shutdown(wait=False, cancel_futures=True)
        for worker in self.workers:
            worker.kill()
        self.threads.shutdown()
        for worker in self.workers:
            with contextlib.suppress(OSError), worker:  # closes its pipes, and waits for it
                pass

    def _ask(self, text: str) -> str:
        worker = self.idle.get()
        assert worker.stdin and worker.stdout
        try:
            print(text, file=worker.stdin, flush=True)
            answer = worker.stdout.readline()
        except OSError:
            answer = ""
        self.idle.put(worker)
        if not answer.endswith("\n"):
            raise PeerError("a worker died, maybe for lack of memory; go on with fewer --jobs")
        return str(answer)


def _digests(specs: list[Spec]) -> dict[str, str]:
    """Of each file that the runs read, by its path."""
    paths = {path for spec in specs for path in find_inputs(spec, None, {}).values()}
    paths |= {plug_ins.file_of(spec.algorithm) for spec in specs}
    return checksums({str(path): path for path in paths})


def _on_dask(texts: list[str], address: str, digests: dict[str, str]) -> Answers:
    """The scheduler gives a lost worker's tasks to another."""
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'rzf-testbed[dask]'") from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError):
        raise PeerError(
            f"no Dask scheduler answers at {address}; start one with `dask scheduler`"
        ) from None
    with client:
        try:
            task = partial(work_elsewhere, version=__version__, digests=digests)
            futures = {f: i for i, f in enumerate(client.map(task, texts, pure=False))}
            finished, seen = distributed.as_completed(futures, loop=client.loop), time.monotonic()
            while futures:
                if finished.has_ready():
                    future = next(finished)
                    answer = future.result(NO_WORKER_SECONDS)
                    if answer.startswith('"'):  # in place of results, why it has none
                        raise PeerError(f"a Dask worker cannot take part: {json.loads(answer)}")
                    yield futures.pop(future), answer
                    continue
                time.sleep(0.1)
                yield None
                if client.nthreads():
                    seen = time.monotonic()
                elif time.monotonic() - seen > NO_WORKER_SECONDS:
                    raise TimeoutError(f"no worker for {NO_WORKER_SECONDS} s")
        except RzfError:
            raise
        except Exception as error:
            raise PeerError(
                f"Dask failed ({type(error).__name__}: {error}). Each worker needs this release "
                "and the same files; give the command again to go on"
            ) from None
