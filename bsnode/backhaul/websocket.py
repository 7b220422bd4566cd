"""A transport over one persistent WebSocket, which serves both directions.

The station with the lower number dials, and dials again whenever the connection breaks. Each end
keeps a message until the neighbour is known to be past its step, and sends what it still keeps
over every new connection. The receiver drops what it already has.
"""

import asyncio
from collections import deque
from collections.abc import Callable

from websockets.client import ClientProtocol
from websockets.uri import parse_uri

from bsnode.backhaul import meter
from bsnode.backhaul.frames import FramedMessage, WebSocketConnection
from bsnode.backhaul.transport import Deliver, Transport, explain_connection_failure
from bsnode.credentials import Credentials

REDIAL_SECONDS = 0.05
HANDSHAKE_SECONDS = 10.0


class WebSocketTransport(Transport):
    """The end that is dialled. `attach` gives it a connection."""

    def __init__(self, deliver: Deliver, tally: meter.Tally) -> None:
        self.receive = deliver
        self.tally = tally
        self.connection: WebSocketConnection | None = None
        self._up = asyncio.Event()
        # (step, data, column, bytes written before)
        self._outbox: deque[tuple[int, bytes, int, int]] = deque()

    def count_handshake(self, size: int) -> None:
        self.tally[meter.OFFSET["data"] + meter.WIRE] += size

    def attach(self, connection: WebSocketConnection) -> None:
        if self.connection:
            self.connection.transport.abort()
        self.connection, self.obstacle = connection, None
        connection.on_message, connection.on_control = self.receive, self.count_handshake
        self._outbox = deque(kept for kept in self._outbox if kept[0] >= self.reached)
        for i, (step, data, column, written) in enumerate(list(self._outbox)):
            size = connection.write(FramedMessage(data))
            self.tally[column] += size
            if written:
                self.tally[meter.RESENT] += size
            self._outbox[i] = step, data, column, written + size
        self._up.set()

    async def open(self) -> None:
        await self._up.wait()

    def send(self, step: int, message: FramedMessage, column: int) -> None:
        size = self.connection.write(message) if self.connection else 0
        self.tally[column] += size
        outbox = self._outbox
        outbox.append((step, message.data, column, size))
        while outbox[0][0] < self.reached:
            outbox.popleft()

    async def close(self) -> None:
        if self.connection:
            self.connection.transport.abort()


class DiallingTransport(WebSocketTransport):
    def __init__(
        self,
        deliver: Deliver,
        tally: meter.Tally,
        url: str,
        credentials: Credentials,
    ) -> None:
        super().__init__(deliver, tally)
        self.uri = parse_uri("ws" + url.removeprefix("http"))
        self.credentials = credentials
        self._task: asyncio.Task[None] | None = None

    async def open(self) -> None:
        self._task = self._task or asyncio.create_task(self._stay_connected())
        await super().open()

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
        await super().close()

    async def _stay_connected(self) -> None:
        loop = asyncio.get_running_loop()
        context = self.credentials.client_context() if self.uri.secure else None
        pause = REDIAL_SECONDS
        while True:
            try:
                async with asyncio.timeout(HANDSHAKE_SECONDS):
                    transport, client = await loop.create_connection(
                        lambda: _Client(self.attach), self.uri.host, self.uri.port, ssl=context
                    )
                try:
                    self.count_handshake(client.greet(ClientProtocol(self.uri), self.credentials))
                    await asyncio.wait([client.closed], timeout=HANDSHAKE_SECONDS)
                    if self.connection is client:
                        pause = REDIAL_SECONDS / 10
                        await asyncio.wait([client.closed])
                    self.obstacle = client.refusal
                finally:
                    transport.abort()
            except OSError as error:
                self.obstacle = explain_connection_failure(error)
            await asyncio.sleep(pause)
            pause = min(2 * pause, 1.0)


class _Client(WebSocketConnection):
    masked = True
    refusal: str | None = None

    def __init__(self, accepted: Callable[[WebSocketConnection], None]) -> None:
        super().__init__()
        self.accepted = accepted

    def greet(self, protocol: ClientProtocol, credentials: Credentials) -> int:
        self.protocol = protocol
        request = protocol.connect()
        request.headers.update(credentials.headers)
        protocol.send_request(request)
        data = b"".join(protocol.data_to_send())
        self.transport.write(data)
        return len(data)

    def handshake(self, head: bytes) -> None:
        status = b"".join(head.split()[1:2])
        if status == b"401":
            self.refusal = "it refuses the token; give all daemons the same one"
        elif status.isdigit() and status != b"101" and int(status) < 500:
            self.refusal = (
                f"the WebSocket upgrade was answered with HTTP {int(status)}; a proxy on the way "
                "must pass the Upgrade and Connection headers, or use --transport http"
            )
        self.protocol.receive_data(head)
        if self.protocol.events_received() and not self.protocol.handshake_exc:
            self.accepted(self)
        else:
            self.transport.abort()
