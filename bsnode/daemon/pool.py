"""`python -m bsnode.daemon.pool COUNT`: local daemons, forked after the imports to start fast.

Prints one line, a JSON list of [pid, port]. Every daemon exits when standard input closes, which
also happens when the parent is killed. The token comes from RZF_TOKEN. Where there is no `fork`,
each daemon is a new interpreter, which runs this module without a count.
"""

import contextlib
import gc
import json
import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from importlib import import_module

from bsnode.machine import can_fork, one_blas_thread

Daemons = list[tuple[int, int]]
# uvicorn and NumPy import these on first use, which would be once in each daemon.
IMPORTED_LATE = ("uvloop", "uvicorn.protocols.http.httptools_impl", "numpy.ma", "numpy.random")


def forked(count: int) -> None:
    listen, serve = _prepare()
    daemons = []
    for _ in range(count):
        with listen() as listener:
            if (pid := os.fork()) == 0:
                serve(listener)
            daemons.append((pid, listener.getsockname()[1]))
    _announce_and_wait(daemons)
    # Nothing has been waited for yet, so each id is still that of a child, even a stopped one.
    for pid, _ in daemons:
        os.kill(pid, signal.SIGKILL)
    for pid, _ in daemons:
        os.waitpid(pid, 0)


def spawned(count: int) -> None:
    command, pipe = [sys.executable, "-P", "-m", "bsnode.daemon.pool"], subprocess.PIPE
    children = [subprocess.Popen(command, stdin=pipe, stdout=pipe) for _ in range(count)]
    try:
        _announce_and_wait([(c.pid, int(c.stdout.readline())) for c in children if c.stdout])
    finally:
        for child in children:
            child.kill()
        for child in children:
            child.wait()


def alone() -> None:
    listen, serve = _prepare()
    listener = listen()
    print(listener.getsockname()[1], flush=True)
    serve(listener)


def _prepare() -> tuple[Callable[[], socket.socket], Callable[[socket.socket], None]]:
    """How to listen, and how to serve until the end of the process."""
    one_blas_thread()
    for name in IMPORTED_LATE:
        with contextlib.suppress(ImportError):
            import_module(name)

    from bsnode.credentials import Credentials
    from bsnode.daemon.app import create_app
    from bsnode.web import logs, server

    logs.configure("error")
    app = create_app(Credentials.find(), loads_code=True)
    gc.freeze()

    def serve(listener: socket.socket) -> None:
        try:
            os.dup2(2, 1)  # what an algorithm prints reaches the user, and not a pipe
            sys.stdout = sys.stderr  # whose lines are not held back
            threading.Thread(target=_exit_with_parent, daemon=True).start()
            server.serve(app, listener)
        finally:
            os._exit(0)

    return lambda: server.listen("127.0.0.1", 0), serve


def _announce_and_wait(daemons: Daemons) -> None:
    print(json.dumps(daemons), flush=True)
    os.read(0, 1)


def _exit_with_parent() -> None:
    os.read(0, 1)
    os._exit(0)


if __name__ == "__main__":
    if sys.argv[1:]:
        (forked if can_fork() else spawned)(int(sys.argv[1]))
    else:
        alone()
    os._exit(0)
