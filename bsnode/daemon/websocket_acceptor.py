"""The server end of a neighbour's WebSocket, or of a radio's.

uvicorn hands the socket of each request for an upgrade to `WebSocketAcceptor`, in place of its own
WebSocket code. Such a request passes neither FastAPI nor its middleware, so the token and the path
are checked here.
"""

import re
from http import HTTPStatus
from typing import Any, ClassVar

from websockets.http11 import Request, Response
from websockets.server import ServerProtocol

from bsnode.backhaul.frames import WebSocketConnection
from bsnode.backhaul.websocket import WebSocketTransport
from bsnode.credentials import Credentials
from bsnode.daemon.host import RunHost
from bsnode.daemon.radio_routes import serve_radio
from bsnode.errors import NotFoundError, RzfError
from bsnode.web.guard import refusal_for

_RADIO_PATH = re.compile(r"/radios/(?P<station>[0-9]{1,10})")
_PATH = re.compile(
    r"/runs/(?P<run>[\w-]{1,64})/links/(?P<sender>[0-9]{1,10})/(?P<receiver>[0-9]{1,10})"
)


class WebSocketAcceptor(WebSocketConnection):
    """An incoming connection, which after its handshake serves what its path names."""

    masked = False
    host: ClassVar[RunHost]
    radio_credentials: ClassVar[Credentials]

    def __init__(self, **uvicorn_state: Any) -> None:
        super().__init__()

    @classmethod
    def bound_to(cls, host: RunHost, radio_credentials: Credentials) -> type["WebSocketAcceptor"]:
        """Return a subclass that serves this host's runs. uvicorn takes a class, and no object."""
        return type(cls.__name__, (cls,), {"host": host, "radio_credentials": radio_credentials})

    def handshake(self, head: bytes) -> None:
        """Answer the request for an upgrade. If it is granted, serve the neighbour or the radio."""
        protocol = ServerProtocol()
        protocol.receive_data(head)
        request = next(iter(protocol.events_received()), None)
        if not isinstance(request, Request):
            self.transport.abort()
            return

        headers = {name.lower(): value for name, value in request.headers.raw_items()}
        radio = _RADIO_PATH.fullmatch(request.path)
        refusal = refusal_for(headers, self.radio_credentials if radio else self.host.credentials)
        if refusal:
            self._refuse(protocol.reject(refusal.status, refusal.reason))
            return
        try:
            if radio:
                self.host.radio_run_of(int(radio["station"]))
            else:
                pair_transport = self._transport_at(request.path)
        except RzfError as error:
            self._refuse(protocol.reject(error.http_status, str(error)))
            return
        response = protocol.accept(request)
        if response.status_code != HTTPStatus.SWITCHING_PROTOCOLS:  # a malformed handshake
            self._refuse(response)
            return

        data = response.serialize()
        self.transport.write(data)
        if radio:
            serve_radio(self.host, int(radio["station"]), self)
        else:
            pair_transport.count_overhead(len(data))
            pair_transport.attach(self)

    def _refuse(self, response: Response) -> None:
        self.transport.write(response.serialize())
        self.transport.close()

    def _transport_at(self, path: str) -> WebSocketTransport:
        """Return the transport that waits to be dialled at this path, or raise `NotFoundError`."""
        match = _PATH.fullmatch(path)
        if match:
            run = self.host.find(match["run"])
            transport = run.find_transport(int(match["sender"]), int(match["receiver"]))
            if type(transport) is WebSocketTransport:  # and not its subclass, which dials
                return transport
        raise NotFoundError("there is no WebSocket at this path")
