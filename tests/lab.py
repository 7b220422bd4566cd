"""Daemons that someone else started, and that their neighbours reach through other software."""

import contextlib
import threading

from websockets.sync.server import serve

from tests.processes import server


@contextlib.contextmanager
def behind_websocket_servers(handle, **settings):
    """An orchestrator of two daemons. `handle(connection, daemon's URL)` takes their callers."""
    with contextlib.ExitStack() as stack:
        urls = []
        for i in range(2):
            front = serve(lambda each, i=i: handle(each, urls[i]), "127.0.0.1", 0, **settings)
            stack.enter_context(front)
            threading.Thread(target=front.serve_forever, daemon=True).start()
            address = f"http{'s' * ('ssl' in settings)}://127.0.0.1:{front.socket.getsockname()[1]}"
            urls.append(stack.enter_context(server("bsnode", "--advertise", address)).url)
        yield stack.enter_context(server("rzf", "serve", "--nodes", ",".join(urls)))
