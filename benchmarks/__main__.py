"""`make bench`, or `make bench ONLY="message peer"`."""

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

if __name__ == "__main__":
    one_blas_thread()
    modules = BENCHMARKS | ON_REQUEST
    if unknown := set(sys.argv[1:]) - set(modules):
        sys.exit(f"no benchmark {', '.join(unknown)}; choose from {', '.join(modules)}")
    for name in sys.argv[1:] or BENCHMARKS:
        print(f"\n== {name}", flush=True)
        getattr(import_module(f"benchmarks.{modules[name]}"), name)()
