"""`python -m orchestrator.studies.worker`: a line of specs in, a line of results out, as JSON."""

import json
import os
import queue
import sys
import threading
from pathlib import Path
from typing import Any

from bsnode import __version__
from bsnode.errors import InputError, TooLargeError
from bsnode.machine import one_blas_thread

CRAMPED = "too_large"  # marks a refusal that more memory might lift
_own = threading.local()


def work(task: str) -> str:
    """From a list of whether they are a frontier's trials, and the specs."""
    from orchestrator.spec import Spec

    trials, specs = json.loads(task)
    return json.dumps([attempt_run(_runner(), Spec.model_validate(s), trials) for s in specs])


def work_elsewhere(task: str, version: str, digests: dict[str, str]) -> str:
    """On a worker that outlives its clients, and has files and a release of its own."""
    from orchestrator.results.uploads import checksum

    if version != __version__:
        return json.dumps(f"it has release {__version__}, and you have {version}; install the same")
    for name, digest in digests.items():
        try:
            with Path(name).open("rb") as file:
                if checksum(file) != digest:
                    return json.dumps(f"its {name} differs from yours; copy yours there")
        except OSError as error:
            return json.dumps(f"it cannot read {name} ({error.strerror}); copy that file there")
    if getattr(_own, "digests", None) != digests:
        _own.digests = digests
        _runner().forget()
    return work(task)


def attempt_run(runner: Any, spec: Any, trial: bool = False) -> dict[str, Any]:
    from orchestrator.studies.frontier_trial import run_trial

    try:
        if not trial:
            return dict(runner.run(spec).data)
        asked = spec.rates == "rounds"  # for every round's rate, whether or not it fits
        spec = spec.model_copy(update={"rates": "rounds"})
        return dict(runner.drive(spec, lambda run: run_trial(run, asked)))
    except InputError as error:
        too_large = isinstance(error, TooLargeError)
        return {"status": "refused", "message": str(error)} | ({CRAMPED: True} if too_large else {})


def _runner() -> Any:
    from orchestrator.api.testbed import DropRunner, Testbed

    if not hasattr(_own, "runner"):
        _own.runner = DropRunner(Testbed("inprocess"), {}, full=False)  # it ends with the process
    return _own.runner


def main() -> None:
    one_blas_thread()
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # what an algorithm prints is no answer
    tasks: queue.SimpleQueue[str] = queue.SimpleQueue()

    def listen() -> None:
        for line in sys.stdin:
            tasks.put(line)
        os._exit(0)  # the parent is done or dead, so no task matters any more

    threading.Thread(target=listen, daemon=True).start()
    _runner()  # its imports need not wait for a task
    while True:
        print(work(tasks.get()), file=answers, flush=True)


if __name__ == "__main__":
    main()
