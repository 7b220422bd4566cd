"""The server end of a neighbour's WebSocket. uvicorn hands it each request for an upgrade."""

import re
from typing import Any, ClassVar

from websockets.http11 import Request
from websockets.server import ServerProtocol

from bsnode.backhaul.frames import WebSocketConnection
from bsnode.backhaul.websocket import WebSocketTransport
from bsnode.daemon.host import RunHost
from bsnode.errors import NotFoundError, RzfError
from bsnode.web.guard import refusal_for

_PATH = re.compile(r"/runs/([\w-]{1,64})/links/([0-9]{1,10})/([0-9]{1,10})")


class WebSocketAcceptor(WebSocketConnection):
    masked = False
    host: ClassVar[RunHost]

    def __init__(self, **uvicorn_state: Any) -> None:
        super().__init__()

    @classmethod
    def bound_to(cls, host: RunHost) -> type["WebSocketAcceptor"]:
        return type(cls.__name__, (cls,), {"host": host})

    def handshake(self, head: bytes) -> None:
        protocol = ServerProtocol()
        protocol.receive_data(head)
        request = next(iter(protocol.events_received()), None)
        if not isinstance(request, Request):
            self.transport.abort()
            return
        end = None
        headers = {name.lower(): value for name, value in request.headers.raw_items()}
        refused = refusal_for(headers, self.host.credentials)
        if not refused:
            try:
                end = self._dialled_end(request.path)
            except RzfError as error:
                refused = error.http_status, str(error)
        response = protocol.reject(*refused) if refused else protocol.accept(request)
        data = response.serialize()
        self.transport.write(data)
        if end and response.status_code == 101:
            end.count_handshake(len(data))
            end.attach(self)
        else:
            self.transport.close()

    def _dialled_end(self, path: str) -> WebSocketTransport:
        match = _PATH.fullmatch(path)
        if match:
            port, pair = self.host.find(match[1]).find_receiver(int(match[2]), int(match[3]))
            end = port.transports[pair]
            if type(end) is WebSocketTransport:
                return end
        raise NotFoundError("there is no WebSocket at this path")
