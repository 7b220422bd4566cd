"""`python -m orchestrator.studies.worker`: a line of specs in, a line of results out, as JSON."""

import json
import os
import queue
import sys
import threading
from typing import Any

from bsnode.errors import InputError
from bsnode.machine import one_blas_thread

_own = threading.local()


def work(specs: str) -> str:
    from orchestrator.api.testbed import DropRunner, Testbed
    from orchestrator.spec import Spec

    if not hasattr(_own, "runner"):
        _own.runner = DropRunner(Testbed("inprocess"), {}, full=False)  # it ends with the process
    return json.dumps([attempt(_own.runner, Spec.model_validate(s)) for s in json.loads(specs)])


def attempt(runner: Any, spec: Any) -> dict[str, Any]:
    try:
        return dict(runner.run(spec).data)
    except InputError as error:
        return {"status": "refused", "message": str(error)}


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
    while True:
        print(work(tasks.get()), file=answers, flush=True)


if __name__ == "__main__":
    main()
