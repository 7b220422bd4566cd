"""A worker, which makes a study's runs in-process. `workers` starts it and gives it tasks.

`python -m orchestrator.studies.worker` reads one task from each line of its input, and answers
with one line of output. A Dask worker calls `work_on_dask` instead. A task is the JSON text
`[trials, specs]`, and its answer is the JSON list of their results. If `trials` is true, the specs
are run as a frontier's trials (see `frontier_trial`).

The orchestrator is imported only inside functions, since the number of BLAS threads must be set
before NumPy is loaded.
"""

import json
import os
import queue
import threading
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bsnode import __version__
from bsnode.errors import InputError, TooLargeError
from bsnode.machine import one_blas_thread, take_stdin

if TYPE_CHECKING:
    from orchestrator.api.testbed import DropRunner
    from orchestrator.runs.run import Run
    from orchestrator.spec import Spec

TOO_LARGE_KEY = "too_large"  # marks a refusal that more memory might lift
_thread_state = threading.local()  # a Dask worker may have several threads


def main() -> None:
    """Answer tasks until the input ends."""
    one_blas_thread()
    # Answers keep the real stdout to themselves. What an algorithm prints goes to stderr.
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    task_lines = os.fdopen(take_stdin())
    tasks: queue.SimpleQueue[str] = queue.SimpleQueue()

    def listen() -> None:
        for line in task_lines:
            tasks.put(line)
        os._exit(0)  # the parent is done or dead, so even a task in progress no longer matters

    threading.Thread(target=listen, daemon=True).start()
    _runner()  # its imports need not wait for a task
    while True:
        print(work(tasks.get()), file=answers, flush=True)


def work(task: str) -> str:
    """Run a task's specs, and return the answer."""
    from orchestrator.spec import Spec

    trials, specs = json.loads(task)
    results = [attempt_run(_runner(), Spec.model_validate(spec), trials) for spec in specs]
    return json.dumps(results)


def work_on_dask(
    task: str, version: str, digests: dict[str, str], contents: dict[str, bytes]
) -> str:
    """Return a task's answer, or in its place a JSON string that says why this worker cannot.

    A Dask worker has a release and files of its own. They must match the client's `version`, and
    its `digests`, which are the checksums of the input files by their paths. `contents` are the
    client's temporary files by their paths, of which the worker keeps copies.
    """
    from distributed import get_worker

    from orchestrator.results.uploads import checksum
    from orchestrator.runs import session_files

    if version != __version__:
        return json.dumps(f"it has release {__version__}, and you have {version}; install the same")
    for path, digest in digests.items():
        try:
            with Path(path).open("rb") as file:
                if checksum(file) != digest:
                    return json.dumps(f"its {path} differs from yours; copy yours there")
        except OSError as error:
            return json.dumps(f"it cannot read {path} ({error.strerror}); copy that file there")
    # The worker outlives its clients, so it may hold scenarios from a file's earlier contents.
    if getattr(_thread_state, "digests", None) != digests:
        _thread_state.digests = digests
        _runner().forget()
    for path, content in contents.items():
        copy = session_files.keep(Path(path).name, content)
        task = task.replace(_as_json_text(path), _as_json_text(str(copy)))
    limit_bytes = get_worker().memory_manager.memory_limit  # Dask kills a worker that passes it
    if limit_bytes and not os.environ.get("RZF_MEMORY_GB"):
        _runner().testbed.supply.own_limit_bytes = limit_bytes
    return work(task)


def _as_json_text(path: str) -> str:
    """Return a path as it stands within the quotes of a JSON string."""
    return json.dumps(path)[1:-1]


def attempt_run(runner: "DropRunner", spec: "Spec", trial: bool = False) -> dict[str, Any]:
    """Return the data of a run's result, or of a frontier's trial.

    Bad input raises no error, but gives the status `refused` and a message.
    """
    try:
        if not trial:
            return dict(runner.run(spec).data)
        # In a trial's spec, this asks for the rates of rounds that do not fit the cables, too.
        rate_overloaded = spec.rates == "rounds"
        spec = spec.model_copy(update={"rates": "rounds"})
        return runner.drive(spec, partial(_trial_with_inputs, rate_overloaded=rate_overloaded))
    except InputError as error:
        refusal: dict[str, Any] = {"status": "refused", "message": str(error)}
        if isinstance(error, TooLargeError):
            refusal[TOO_LARGE_KEY] = True
        return refusal


async def _trial_with_inputs(run: "Run", rate_overloaded: bool) -> dict[str, Any]:
    """Return a trial's data, with the fields in which a result says which files it used."""
    from orchestrator.studies.frontier_trial import run_trial

    trial: dict[str, Any] = dict(await run_trial(run, rate_overloaded))
    trial["inputs"] = run.checksums
    if run.plug_in:
        trial["plug_in"] = run.plug_in.report()
    return trial


def _runner() -> "DropRunner":
    """Return this thread's runner, which keeps recent scenarios, and ends with the process."""
    from orchestrator.api.testbed import DropRunner, Testbed

    if not hasattr(_thread_state, "runner"):
        _thread_state.runner = DropRunner(Testbed("inprocess"), {}, full=False)
    runner: DropRunner = _thread_state.runner
    return runner


if __name__ == "__main__":
    main()
