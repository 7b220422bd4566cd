"""`make bench`, or `make bench ONLY="message peer"`."""

import subprocess
import sys
from importlib import import_module

from bsnode.machine import one_blas_thread

BENCHMARKS = {
    "savings": "backhaul",
    "precoder": "backhaul",
    "lossy": "backhaul",
    "delay": "daemons",
    "transport": "daemons",
    "telemetry": "daemons",
    "startup": "daemons",
    "large": "daemons",
    "carrier": "daemons",
    "message": "message",
    "peer": "peer",
    "links": "links",
    "batch": "batch",
    "release": "release",
    "instructions": "instructions",
    "frontier": "release",
    "large_frontier": "release",
    "previous": "release",
    "radios": "radios",
    "computing": "computing",
    "port": "port",
    "cables": "cables",
    "shaped": "shaped",
    "blocks": "blocks",
    "memory": "memory",
    "huge": "scaling",
    "scaling": "scaling",
    "containers": "containers",
}
# These make the manual's tables and pictures, and run only if they are named.
ON_REQUEST = {
    "headlines": "headlines",
    "computing_map": "headlines",
    "tables": "manual_tables",
    "pictures": "manual_pictures",
}


def run_one(name: str) -> None:
    print(f"\n== {name}", flush=True)
    module = import_module(f"benchmarks.{(BENCHMARKS | ON_REQUEST)[name]}")
    getattr(module, name)()


def run_several(names: list[str]) -> None:
    """Run each in a new process, and go on if one fails.

    A process's peak memory counts that of its parent, so one benchmark would spoil the next.
    """
    failed = []
    for name in names:
        if subprocess.run([sys.executable, "-m", "benchmarks", name]).returncode:
            failed.append(name)
    if failed:
        sys.exit(f"these benchmarks did not run to their end: {', '.join(failed)}")


if __name__ == "__main__":
    one_blas_thread()
    names = sys.argv[1:] or list(BENCHMARKS)
    known = [*BENCHMARKS, *ON_REQUEST]
    unknown = [name for name in names if name not in known]
    if unknown:
        sys.exit(f"no benchmark {', '.join(unknown)}; choose from {', '.join(known)}")
    if len(names) == 1:
        run_one(names[0])
    else:
        run_several(names)
