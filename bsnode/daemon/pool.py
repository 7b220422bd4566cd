"""`python -m bsnode.daemon.pool COUNT` starts that many local daemons, on loopback.

The orchestrator runs this for a run that is given no daemons. The pool prints one line, a JSON list
with [pid, port] for each daemon. It ends, and so does every daemon, when its standard input closes,
which also happens if the orchestrator is killed. The daemons' token comes from RZF_TOKEN.
It would let a client load code, so radios have another, in RZF_RADIO_TOKEN, or none.

The daemons are forked after all imports, so that they start fast and share memory. Where `fork` is
missing or unsafe, each is a new interpreter, which runs this module without a count.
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
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple, NoReturn

from bsnode.machine import can_fork, one_blas_thread, take_stdin

if TYPE_CHECKING:
    from fastapi import FastAPI

# uvicorn and NumPy import these on first use, which would be once in each daemon.
IMPORTED_LATE = ("uvloop", "uvicorn.protocols.http.httptools_impl", "numpy.ma", "numpy.random")

_STDIN = 0
_STDOUT = 1
_STDERR = 2


class StartedDaemon(NamedTuple):
    """A local daemon's process id, and the port on which it listens."""

    pid: int
    port: int


def run_forked_daemons(count: int) -> None:
    """Fork and announce the daemons, and kill them when standard input closes."""
    app = _load_app()
    daemons = []
    for _ in range(count):
        with _listen() as listener:
            pid = os.fork()
            if pid == 0:
                _serve_and_exit(app, listener)
            daemons.append(StartedDaemon(pid, _port_of(listener)))
    _announce(daemons)
    _wait_until_stdin_closes()

    # No child has been waited for yet, so each id is still that of a child, even one that has
    # ended. SIGKILL also ends one that is stopped.
    for daemon in daemons:
        os.kill(daemon.pid, signal.SIGKILL)
    for daemon in daemons:
        os.waitpid(daemon.pid, 0)


def run_spawned_daemons(count: int) -> None:
    """Start and announce the daemons as new interpreters, and kill them when stdin closes."""
    command = [sys.executable, "-P", "-m", "bsnode.daemon.pool"]
    children = [
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        for _ in range(count)
    ]
    try:
        daemons = []
        for child in children:
            assert child.stdout
            daemons.append(StartedDaemon(child.pid, port=int(child.stdout.readline())))
        _announce(daemons)
        _wait_until_stdin_closes()
    finally:
        for child in children:
            child.kill()
        for child in children:
            child.wait()


def run_one_daemon() -> None:
    """Be one spawned daemon: print the port, and serve until standard input closes."""
    app = _load_app()
    listener = _listen()
    print(_port_of(listener), flush=True)
    _serve_and_exit(app, listener)


def _load_app() -> "FastAPI":
    """Import all that a daemon needs, and return its app.

    The server's modules are imported inside this file's functions, because they load NumPy, which
    must come after its threads are set. A pool that only spawns never loads them.
    """
    one_blas_thread()
    for name in IMPORTED_LATE:
        with contextlib.suppress(ImportError):
            import_module(name)

    from bsnode.credentials import Credentials
    from bsnode.daemon.app import create_app
    from bsnode.web import logs, server  # noqa: F401 (`server` is loaded before the fork too)

    logs.configure("error", as_json=False)  # the user's own terminal shows these
    radio_credentials = Credentials(os.environ.get("RZF_RADIO_TOKEN") or None)
    app = create_app(Credentials.find(), is_local=True, radio_credentials=radio_credentials)
    gc.freeze()  # or each daemon's garbage collector would write to, and so copy, shared pages
    return app


def _listen() -> socket.socket:
    from bsnode.web import server

    return server.listen("127.0.0.1", 0)


def _port_of(listener: socket.socket) -> int:
    port: int = listener.getsockname()[1]
    return port


def _serve_and_exit(app: "FastAPI", listener: socket.socket) -> NoReturn:
    """Serve as a daemon, and then end the process: a forked one must not run its parent's code."""
    try:
        import numpy as np

        from bsnode.web import server

        np.random.seed()  # or all forked daemons would draw the same numbers from `np.random`
        # What an algorithm prints must reach the user, and not the pipe to the orchestrator.
        os.dup2(_STDERR, _STDOUT)
        sys.stdout = sys.stderr  # whose lines are not held back in a buffer
        threading.Thread(target=_exit_when_closed, args=[take_stdin()], daemon=True).start()
        server.serve(app, listener)
    finally:
        os._exit(0)


def _announce(daemons: list[StartedDaemon]) -> None:
    print(json.dumps(daemons), flush=True)


def _wait_until_stdin_closes() -> None:
    os.read(_STDIN, 1)  # nothing is ever written to it


def _exit_when_closed(descriptor: int) -> None:
    os.read(descriptor, 1)
    os._exit(0)


def main(arguments: list[str]) -> None:
    """Run a pool of as many daemons as the argument says, or without one be a single daemon."""
    if not arguments:
        run_one_daemon()
    elif can_fork():
        run_forked_daemons(int(arguments[0]))
    else:
        run_spawned_daemons(int(arguments[0]))


if __name__ == "__main__":
    main(sys.argv[1:])
    os._exit(0)  # skips the interpreter's slow clean-up
