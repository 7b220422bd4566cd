"""Makes a study's many runs: on all cores, on a Dask cluster, or one by one on daemons.

Runs that share a scenario are bundled into tasks, so that a worker draws that scenario once. Tasks
and their answers travel as JSON text, which `worker` describes. Local workers are plain processes,
since `multiprocessing` would run a user's script again in each.

While it waits for answers, this module reports its progress several times a second. That is also
how a study is stopped: the progress function raises an error.
"""

import contextlib
import json
import os
import queue
import subprocess
import sys
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from bsnode import __version__, plug_ins
from bsnode.credentials import Credentials
from bsnode.errors import InputError, PeerError, RzfError
from bsnode.machine import cores, memory_limit_bytes
from bsnode.plug_in_usage import changed_files
from orchestrator.api.class_files import check_others_can_load
from orchestrator.api.testbed import DropRunner, Testbed
from orchestrator.runs import array_options, session_files
from orchestrator.runs.inputs import checksums, find_inputs
from orchestrator.spec import Spec
from orchestrator.studies.worker import TOO_LARGE_KEY, attempt_run, work_on_dask

MIN_TASKS_PER_JOB = 4  # so that no worker is left alone with a long last task
MAX_RUNS_PER_TASK = 8  # a task's results are lost with its worker, and shown only at its end
WAIT_FOR_WORKER_S = 1800  # a cluster's batch queue may take this long to start one
PROGRESS_INTERVAL_S = 0.25

NumberedResult = tuple[int, dict[str, Any]]  # a spec's place in its list, and its result's data
# These two yield what has finished, and None whenever the wait has gone on for a while.
Results = Generator[NumberedResult | None, None, None]
Answers = Iterator[tuple[int, str] | None]  # a task's number, and its answer


@dataclass
class Workers:
    """Where and how a study's runs are made."""

    on: str = "inprocess"  # or `local`, or an orchestrator's URL, to run on daemons
    jobs: int | None = None  # the number of worker processes; by default, one for each core
    scheduler: str | None = None  # a Dask scheduler's address
    credentials: Credentials | None = None  # for an orchestrator's URL
    progress: Callable[[int, int], None] = lambda done, total: None  # both count runs
    _lasting_pool: "_Pool | None" = field(default=None, init=False)
    # The checksum of each file that a plug-in has used in any run of the study.
    _plug_in_files: dict[str, str] = field(default_factory=dict, init=False)
    # For each reference to an option's arrays, the copy that all runs of the study get.
    _array_copies: dict[str, Path] = field(default_factory=dict, init=False)

    @contextlib.contextmanager
    def keep_processes(self) -> Iterator[None]:
        """Use the same worker processes for all calls of `run` inside this context."""
        if self.scheduler:
            yield
            return
        with contextlib.closing(_Pool(self.jobs or cores())) as pool:
            self._lasting_pool = pool
            yield
        self._lasting_pool = None

    def run(
        self, specs: list[Spec], done: int = 0, later: int = 0, trials: bool = False
    ) -> Iterator[NumberedResult]:
        """Yield each spec's number and result, as they finish. Bad input has the status `refused`.

        `done` and `later` count the study's other runs, for the progress. With `trials`, the specs
        are run as a frontier's trials, which never go to daemons.

        Each worker process has an equal share of the memory. Runs that need more are tried again
        with half as many processes, and so on down to one.
        """
        total = done + len(specs) + later
        self.progress(done, total)
        for spec in specs:
            check_others_can_load(spec.algorithm)
        specs = [self._with_array_copies(spec) for spec in specs]
        on_daemons = self.on != "inprocess" and not trials
        jobs = self.jobs or cores()
        waiting = list(range(len(specs)))
        while waiting:
            if self.scheduler and self.on != "inprocess":
                raise InputError("Dask workers run in-process; give --scheduler or --on, not both")
            if not self._lasting_pool:
                jobs = min(jobs, len(waiting))
            can_get_more_memory = jobs > 1 and not self.scheduler and not on_daemons
            waiting_specs = [specs[number] for number in waiting]
            if on_daemons:
                results = self._run_on_daemons(waiting_specs)
            else:
                results = self._run_on_workers(waiting_specs, trials, jobs)

            to_try_again = []
            with contextlib.closing(results):  # an error must end the workers at once
                for finished in results:
                    if finished:
                        index, result = finished
                        self._check_plug_in_files(result)
                        too_large = result.pop(TOO_LARGE_KEY, False)
                        if too_large and can_get_more_memory:
                            to_try_again.append(waiting[index])
                        else:
                            done += 1
                            yield waiting[index], result
                    self.progress(done, total)
            waiting = to_try_again
            jobs //= 2

    def run_all(self, specs: list[Spec]) -> list[dict[str, Any]]:
        """Return each spec's result, in their order, or raise `PeerError` if one has none."""
        results = {}
        for number, result in self.run(specs):
            if result["status"] in ("failed", "refused"):
                raise PeerError(result["message"])
            results[number] = result
        return [results[number] for number in range(len(specs))]

    def _check_plug_in_files(self, result: dict[str, Any]) -> None:
        """Raise an error if a run's plug-in used other files than ours, or than earlier runs."""
        if "plug_in" not in result:
            return
        for name, checksum in result["plug_in"]["files"].items():
            if self._plug_in_files.get(name) == checksum:
                continue
            is_new = name not in self._plug_in_files
            if is_new and not changed_files({name: checksum}):
                self._plug_in_files[name] = checksum
            elif is_new and self.scheduler:
                raise PeerError(
                    f"a Dask worker cannot take part: its {name} differs from yours; copy yours "
                    "there, or give it as an option with array=True"
                )
            else:
                raise InputError(
                    f"{name} changed while the study ran, and its runs must not mix two versions; "
                    "give the command again"
                )

    def _with_array_copies(self, spec: Spec) -> Spec:
        """Return a spec whose array options name copies, which no training can change meanwhile."""
        paths = {}
        for name, reference in array_options.references_in(spec).items():
            if reference not in self._array_copies:
                copy = array_options.keep(array_options.read(name, reference, None))
                self._array_copies[reference] = array_options.path_of(name, copy, None)
            paths[name] = str(self._array_copies[reference])
        return array_options.with_params(spec, paths)

    def _run_on_daemons(self, specs: list[Spec]) -> Results:
        """Yield the results of one run after the other.

        Daemons use all cores already, and runs side by side would spoil each other's times.
        """
        with Testbed(self.on, credentials=self.credentials) as testbed:
            runner = DropRunner(testbed, {}, full=False)
            for number in chain.from_iterable(_tasks(specs, runs_per_task=len(specs))):
                yield number, attempt_run(runner, specs[number])

    def _run_on_workers(self, specs: list[Spec], trials: bool, jobs: int) -> Results:
        """Yield the results from Dask or from `jobs` local processes, and None while waiting."""
        tasks = _tasks(specs, _runs_per_task(specs, trials, jobs))
        texts = []
        for task in tasks:
            task_specs = [specs[number].model_dump(mode="json") for number in task]
            texts.append(json.dumps([trials, task_specs]))

        with contextlib.ExitStack() as stack:
            if self.scheduler:
                answers = _dask_answers(texts, self.scheduler, _digests(specs), _contents(specs))
            elif self._lasting_pool and self._lasting_pool.jobs == jobs:
                answers = self._lasting_pool.answers(texts)
            else:
                answers = stack.enter_context(contextlib.closing(_Pool(jobs))).answers(texts)
            for answer in answers:
                if answer is None:
                    yield None
                else:
                    task_number, text = answer
                    yield from zip(tasks[task_number], json.loads(text), strict=True)


def _runs_per_task(specs: list[Spec], trials: bool, jobs: int) -> int:
    if trials and len({spec.seed for spec in specs}) == 1:
        return 1  # trials differ widely in length, and a worker keeps their few scenarios anyway
    even_share = len(specs) // (jobs * MIN_TASKS_PER_JOB)
    return min(max(even_share, 1), MAX_RUNS_PER_TASK)


def _tasks(specs: list[Spec], runs_per_task: int) -> list[list[int]]:
    """Return the specs' numbers in tasks of up to `runs_per_task`, each with one scenario."""
    by_scenario: dict[str, list[int]] = {}
    for number, spec in enumerate(specs):
        by_scenario.setdefault(spec.scenario_key(), []).append(number)
    tasks = []
    for numbers in by_scenario.values():
        for start in range(0, len(numbers), runs_per_task):
            tasks.append(numbers[start : start + runs_per_task])
    return tasks


class _Pool:
    """Local worker processes, with as many threads that hand out tasks and wait for answers."""

    def __init__(self, jobs: int) -> None:
        self.jobs = jobs
        memory_share_gb = memory_limit_bytes() / jobs / 1e9
        environment = os.environ | {"RZF_MEMORY_GB": repr(memory_share_gb)}
        self._processes: list[subprocess.Popen[str]] = []
        self._idle: queue.SimpleQueue[subprocess.Popen[str]] = queue.SimpleQueue()
        for _ in range(jobs):
            process = subprocess.Popen(
                # With -P, no file in the user's folder can stand in for a module.
                [sys.executable, "-P", "-m", "orchestrator.studies.worker"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                start_new_session=True,  # so that Ctrl-C reaches only us
                env=environment,
            )
            self._processes.append(process)
            self._idle.put(process)
        self._threads = ThreadPoolExecutor(jobs)

    def answers(self, tasks: list[str]) -> Answers:
        """Hand out the tasks, and yield their answers."""
        finished: queue.SimpleQueue[Future[str]] = queue.SimpleQueue()
        task_numbers = {}
        for number, task in enumerate(tasks):
            future = self._threads.submit(self._ask_an_idle_worker, task)
            task_numbers[future] = number
            future.add_done_callback(finished.put)
        while task_numbers:
            try:
                future = finished.get(timeout=PROGRESS_INTERVAL_S)
            except queue.Empty:
                yield None
            else:
                yield task_numbers.pop(future), future.result()

    def close(self) -> None:
        """Drop the waiting tasks and end the processes, even in the middle of a run."""
        self._threads.shutdown(wait=False, cancel_futures=True)
        for process in self._processes:
            process.kill()
        self._threads.shutdown()
        for process in self._processes:
            with contextlib.suppress(OSError), process:  # closes its pipes, and waits for it
                pass

    def _ask_an_idle_worker(self, task: str) -> str:
        """Return a task's answer, or raise `PeerError` if its worker dies."""
        process = self._idle.get()
        assert process.stdin and process.stdout
        try:
            print(task, file=process.stdin, flush=True)
            answer = process.stdout.readline()
        except OSError:
            answer = ""
        self._idle.put(process)
        if not answer.endswith("\n"):
            raise PeerError("a worker died, maybe for lack of memory; go on with fewer --jobs")
        return str(answer)


def _digests(specs: list[Spec]) -> dict[str, str]:
    """Return the checksum of each file that a Dask worker must have, by its path."""
    paths = set()
    for spec in specs:
        paths.add(plug_ins.file_of(spec.algorithm))
        paths.update(find_inputs(spec, None, {}).values())
    paths -= _temporary_files(specs)
    return checksums({str(path): path for path in paths})


def _contents(specs: list[Spec]) -> dict[str, bytes]:
    """Return the content of each file that is sent to a Dask worker, by its path."""
    return {str(path): path.read_bytes() for path in _temporary_files(specs)}


def _temporary_files(specs: list[Spec]) -> set[Path]:
    """Return the files that this process has written for these runs' arrays and classes."""
    paths = set()
    for spec in specs:
        paths.add(plug_ins.file_of(spec.algorithm))
        paths.update(map(Path, array_options.references_in(spec).values()))
    return {path for path in paths if path and path.parent == session_files.folder()}


def _dask_answers(
    tasks: list[str], address: str, digests: dict[str, str], contents: dict[str, bytes]
) -> Answers:
    """Give the tasks to the Dask scheduler at this address, and yield their answers.

    If a worker is lost, the scheduler gives its tasks to another.
    """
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
            yield from _submit_and_wait(client, tasks, digests, contents)
        except RzfError:
            raise
        except Exception as error:
            raise PeerError(
                f"Dask failed ({type(error).__name__}: {error}). Each worker needs this release "
                "and the same files; give the command again to go on"
            ) from None


def _submit_and_wait(
    client: Any, tasks: list[str], digests: dict[str, str], contents: dict[str, bytes]
) -> Answers:
    """Yield the tasks' answers from a Dask client. Give up if it has no worker for too long."""
    import distributed

    work = partial(work_on_dask, version=__version__, digests=digests)
    # As the result of a task of its own, the contents travel to each worker only once.
    shared_contents = client.submit(partial(dict, contents), pure=False)
    task_numbers = {}
    for number, future in enumerate(client.map(work, tasks, contents=shared_contents, pure=False)):
        task_numbers[future] = number
    finished = distributed.as_completed(task_numbers, loop=client.loop)
    last_had_worker = time.monotonic()
    while task_numbers:
        if finished.has_ready():
            future = next(finished)
            answer = future.result(WAIT_FOR_WORKER_S)
            if answer.startswith('"'):  # a JSON string, which says why there are no results
                raise PeerError(f"a Dask worker cannot take part: {json.loads(answer)}")
            yield task_numbers.pop(future), answer
            continue
        time.sleep(0.1)
        yield None
        if client.nthreads():
            last_had_worker = time.monotonic()
        elif time.monotonic() - last_had_worker > WAIT_FOR_WORKER_S:
            raise TimeoutError(f"no worker for {WAIT_FOR_WORKER_S} s")
