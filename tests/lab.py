"""Daemons that someone else started, and that their neighbours reach through other software."""

import contextlib
import threading

from websockets.sync.server import serve

from bsnode.credentials import Credentials
from orchestrator import Testbed
from orchestrator.fleet.providers import ExternalProvider
from tests.processes import server


@contextlib.contextmanager
def on_daemons_of(urls):
    """Yield a `Testbed` that uses these daemons as `rzf serve --nodes` does, but with no server."""
    with Testbed("inprocess") as testbed:
        testbed.supply = ExternalProvider(urls, [], Credentials())
        yield testbed


@contextlib.contextmanager
def behind_websocket_servers(handle, **settings):
    """Yield a client of an orchestrator with two daemons, each behind a WebSocket server.

    A daemon advertises its server's address, so its neighbour connects there. The server then
    calls `handle(connection, daemon_url)`. The `settings` go to the servers.
    """
    scheme = "https" if "ssl" in settings else "http"
    with contextlib.ExitStack() as stack:
        urls = []
        for index in range(2):

            def accept(connection, index=index):
                handle(connection, urls[index])

            front = serve(accept, "127.0.0.1", 0, **settings)
            stack.enter_context(front)
            threading.Thread(target=front.serve_forever, daemon=True).start()
            _, port = front.socket.getsockname()
            address = f"{scheme}://127.0.0.1:{port}"
            daemon = stack.enter_context(server("bsnode", "--advertise", address))
            urls.append(daemon.url)
        yield stack.enter_context(server("rzf", "serve", "--nodes", ",".join(urls)))
