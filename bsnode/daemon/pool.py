"""`python -m bsnode.daemon.pool COUNT`: local daemons, forked after the imports to start fast.

Prints one line, a JSON list of [pid, port]. Every daemon exits when standard input closes, which
also happens when the parent is killed. The token comes from RZF_TOKEN.
"""

import gc
import json
import os
import signal
import sys
import threading

from bsnode.machine import one_blas_thread


def main(count: int) -> None:
    one_blas_thread()
    import uvloop  # noqa: F401  (uvicorn would import it in each daemon)

    from bsnode.credentials import Credentials
    from bsnode.daemon.app import create_app
    from bsnode.web import logs, server

    logs.configure("error")
    app = create_app(Credentials.find(), loads_code=True)
    gc.freeze()
    daemons = []
    for _ in range(count):
        with server.listen("127.0.0.1", 0) as listener:
            pid = os.fork()
            if pid == 0:
                try:
                    os.dup2(2, 1)  # what an algorithm prints reaches the user, and not a pipe
                    sys.stdout = sys.stderr  # whose lines are not held back
                    threading.Thread(target=_exit_with_parent, daemon=True).start()
                    server.serve(app, listener)
                finally:
                    os._exit(0)
            daemons.append((pid, listener.getsockname()[1]))
    print(json.dumps(daemons), flush=True)
    os.read(0, 1)
    # Nothing has been waited for yet, so each id is still that of a child, even a stopped one.
    for pid, _ in daemons:
        os.kill(pid, signal.SIGKILL)
    for pid, _ in daemons:
        os.waitpid(pid, 0)


def _exit_with_parent() -> None:
    os.read(0, 1)
    os._exit(0)


if __name__ == "__main__":
    main(int(sys.argv[1]))
    os._exit(0)
