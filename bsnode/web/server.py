"""Opens a listening socket, and serves a FastAPI app on it with uvicorn."""

import argparse
import logging
import signal
import socket
from collections.abc import Callable
from typing import Any

import uvicorn
from fastapi import FastAPI

from bsnode.credentials import KEEP_ALIVE_SECONDS, Credentials, url_of
from bsnode.errors import InputError
from bsnode.machine import raise_file_limit
from bsnode.web import logs
from bsnode.web.guard import TOKEN_HINT, is_loopback

log = logging.getLogger(__name__)

MAX_PORT = 65_535
LISTEN_BACKLOG = 2048  # connections that may wait to be accepted
# Longer than the clients' own limit. With equal limits, a client could send a request on a
# connection just as the server closes it.
SERVER_KEEP_ALIVE_SECONDS = KEEP_ALIVE_SECONDS + 15


def listen(host: str, port: int) -> socket.socket:
    """Return a TCP socket that listens on this address, or raise `InputError`. Port 0 picks one."""
    try:
        family, kind, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        if not 0 <= port <= MAX_PORT:
            raise OSError("there is no such port")
        # With protocol 0, asyncio would not set TCP_NODELAY, and a message would take 40 ms.
        listener = socket.socket(family, kind, socket.IPPROTO_TCP)
        # SO_REUSEADDR lets a server restart on its port at once. On Windows, which allows that
        # anyway, it would let two servers take one port, and the option for Windows forbids that.
        port_rule = getattr(socket, "SO_EXCLUSIVEADDRUSE", socket.SO_REUSEADDR)
        listener.setsockopt(socket.SOL_SOCKET, port_rule, 1)
        listener.bind(address)
        listener.listen(LISTEN_BACKLOG)
    except OSError as error:
        raise InputError(
            f"cannot listen on {host}:{port}: {error}; change --host or --port"
        ) from None
    return listener


def serve(app: FastAPI, listener: socket.socket, **settings: Any) -> None:
    """Serve `app` until SIGINT or SIGTERM, and return. `settings` go to `uvicorn.Config`.

    If the app has a `state.websocket_protocol`, uvicorn hands it each request for a WebSocket.
    """
    raise_file_limit()
    config = uvicorn.Config(
        app,
        http="httptools",
        ws=getattr(app.state, "websocket_protocol", "none"),
        log_config=None,
        access_log=False,
        server_header=False,
        date_header=False,
        proxy_headers=False,
        timeout_keep_alive=SERVER_KEEP_ALIVE_SECONDS,
        timeout_graceful_shutdown=2,
        **settings,
    )
    try:
        config.load()
    except OSError as error:
        raise InputError(f"cannot load the TLS certificate and key: {error}") from None
    # uvicorn raises the signal again once it has shut down. Handlers that do nothing make that a
    # clean exit.
    for signal_number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(signal_number, lambda *_: None)
    uvicorn.Server(config).run([listener])


def serve_from_flags(flags: argparse.Namespace, build: Callable[[Credentials], FastAPI]) -> None:
    """Serve the app that `build` makes, as the flags of `add_server_flags` say.

    The server's URL is printed first, for scripts that started it with `--port 0`.
    """
    credentials = Credentials.find(flags.token_file, flags.tls_ca)
    if not credentials.token and not is_loopback(flags.host):
        raise InputError(
            f"listening on {flags.host} needs a token: make one with `bsnode token FILE`, "
            "and pass --token-file FILE"
        )
    if flags.tls_key and not flags.tls_cert:
        raise InputError("--tls-key needs --tls-cert")
    logs.configure(flags.log_level)
    with listen(flags.host, flags.port) as listener:
        app = build(credentials)
        port = listener.getsockname()[1]
        url = url_of(flags.host, port, secure=bool(flags.tls_cert))
        print(f"listening on {url}", flush=True)
        if credentials.token:
            log.info("clients need the token. %s", TOKEN_HINT)
        serve(app, listener, ssl_certfile=flags.tls_cert, ssl_keyfile=flags.tls_key)
