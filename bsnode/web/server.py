"""Serving an app with uvicorn."""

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


def listen(host: str, port: int) -> socket.socket:
    try:
        family, kind, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        if not 0 <= port < 1 << 16:
            raise OSError("there is no such port")
        # With protocol 0, asyncio would not set TCP_NODELAY, and a message would take 40 ms.
        listener = socket.socket(family, kind, socket.IPPROTO_TCP)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
        listener.listen(2048)
    except OSError as error:
        raise InputError(
            f"cannot listen on {host}:{port}: {error}; change --host or --port"
        ) from None
    return listener


def serve(app: FastAPI, listener: socket.socket, **settings: Any) -> None:
    """Serve until SIGINT or SIGTERM, and return."""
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
        timeout_keep_alive=KEEP_ALIVE_SECONDS + 15,
        timeout_graceful_shutdown=2,
        **settings,
    )
    try:
        config.load()
    except OSError as error:
        raise InputError(f"cannot load the TLS certificate and key: {error}") from None
    # uvicorn raises the signal again once it has shut down. These make that a clean exit.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: None)
    uvicorn.Server(config).run([listener])


def serve_from_flags(flags: argparse.Namespace, build: Callable[[Credentials], FastAPI]) -> None:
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
        url = url_of(flags.host, listener.getsockname()[1], bool(flags.tls_cert))
        print(f"listening on {url}", flush=True)
        if credentials.token:
            log.info("clients need the token. %s", TOKEN_HINT)
        serve(app, listener, ssl_certfile=flags.tls_cert, ssl_keyfile=flags.tls_key)
