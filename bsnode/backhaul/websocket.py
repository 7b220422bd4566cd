"""A transport over one persistent WebSocket, which serves both directions between two stations.

The station with the lower number dials, and dials again whenever the connection breaks. Each end
keeps a message until the neighbour is known to be past its step, and sends what it still keeps
over every new connection. The receiver drops what it already has.
"""

import asyncio
import ssl
from collections import deque
from collections.abc import Callable

from websockets.client import ClientProtocol
from websockets.uri import parse_uri

from bsnode.backhaul import meter
from bsnode.backhaul.frames import FramedMessage, WebSocketConnection
from bsnode.backhaul.transport import CHECK_ADDRESS, Deliver, Transport, describe_obstacle
from bsnode.credentials import Credentials, url_of

# The pause before dialling again doubles with each failure, up to the maximum. After a connection
# that worked, it starts from a tenth of the first.
FIRST_REDIAL_SECONDS = 0.05
MAX_REDIAL_SECONDS = 1.0
HANDSHAKE_SECONDS = 10.0  # the timeout for connecting, and again for the WebSocket handshake


class WebSocketTransport(Transport):
    """One end of a WebSocket, which sends over whatever connection `attach` last gave it.

    By itself this is the end that is dialled, whose connections come from the daemon's server.
    Incoming messages go to `deliver`, and the bytes written are counted in `tally`.
    """

    max_redial_s = MAX_REDIAL_SECONDS  # if this is the end that dials

    def __init__(self, deliver: Deliver, tally: meter.Tally) -> None:
        self.deliver = deliver
        self.tally = tally
        self.connection: WebSocketConnection | None = None
        self._connected_once = asyncio.Event()
        # The messages that may need resending, the oldest first. Each is (step, data, column of
        # the tally, bytes written so far), as a plain tuple since one is made for every message.
        self._outbox: deque[tuple[int, bytes, int, int]] = deque()

    def count_overhead(self, size_bytes: int) -> None:
        """Count bytes that belong to no message: a handshake, a pong or a close."""
        self.tally[meter.OFFSET["data"] + meter.WIRE_BYTES] += size_bytes

    def attach(self, connection: WebSocketConnection) -> None:
        """Use a newly opened connection from now on, and send what the neighbour may lack."""
        if self.connection:
            self.connection.transport.abort()
        self.connection = connection
        self.obstacle = None
        connection.on_message = self.deliver
        connection.on_control = self.count_overhead

        unconfirmed = self._outbox
        self._outbox = deque()
        for step, data, column, written_before in unconfirmed:
            if step < self.neighbour_step:
                continue
            size_bytes = connection.write(FramedMessage(data))
            self.tally[column] += size_bytes
            if written_before:
                self.tally[meter.RESENT_BYTES] += size_bytes
            self._outbox.append((step, data, column, written_before + size_bytes))
        self._connected_once.set()

    async def open(self) -> None:
        await self._connected_once.wait()

    def send(self, step: int, message: FramedMessage, column: int) -> None:
        size_bytes = self.connection.write(message) if self.connection else 0
        self.tally[column] += size_bytes
        outbox = self._outbox
        outbox.append((step, message.data, column, size_bytes))
        while outbox[0][0] < self.neighbour_step:  # the oldest message's step
            outbox.popleft()

    def is_unconfirmed(self, step: int) -> bool:
        if not self._outbox:
            return False
        last_step, *_ = self._outbox[-1]
        return last_step == step

    def arriving_bytes(self) -> int:
        return self.connection.buffered_bytes() if self.connection else 0

    async def close(self) -> None:
        if self.connection:
            self.connection.transport.abort()


class DiallingTransport(WebSocketTransport):
    """The end that dials the http(s) address `url`, and keeps a connection up until `close`."""

    def __init__(
        self, deliver: Deliver, tally: meter.Tally, url: str, credentials: Credentials
    ) -> None:
        super().__init__(deliver, tally)
        self.uri = parse_uri("ws" + url.removeprefix("http"))  # https becomes wss
        self.address = url_of(self.uri.host, self.uri.port, self.uri.secure)
        self.credentials = credentials
        self._dialling: asyncio.Task[None] | None = None

    async def open(self) -> None:
        if self._dialling is None:
            self._dialling = asyncio.create_task(self._stay_connected())
        await super().open()

    async def close(self) -> None:
        if self._dialling:
            self._dialling.cancel()
        await super().close()

    async def _stay_connected(self) -> None:
        """Dial, and dial again whenever that fails or the connection breaks, until cancelled."""
        context = self.credentials.client_context() if self.uri.secure else None
        pause_s = FIRST_REDIAL_SECONDS
        while True:
            try:
                was_open = await self._dial_and_hold(context)
                if was_open:
                    pause_s = FIRST_REDIAL_SECONDS / 10
            except OSError as error:  # TimeoutError is one too
                self._note_failure(error)
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, self.max_redial_s)

    async def _dial_and_hold(self, context: ssl.SSLContext | None) -> bool:
        """Make one connection and wait until it ends. Return whether its handshake succeeded."""
        loop = asyncio.get_running_loop()
        async with asyncio.timeout(HANDSHAKE_SECONDS):
            socket, client = await loop.create_connection(
                lambda: _ClientConnection(self.attach), self.uri.host, self.uri.port, ssl=context
            )
        try:
            request_bytes = client.request_upgrade(ClientProtocol(self.uri), self.credentials)
            self.count_overhead(request_bytes)
            await asyncio.wait([client.closed], timeout=HANDSHAKE_SECONDS)
            was_open = self.connection is client  # a good handshake has called `attach`
            if was_open:
                await asyncio.wait([client.closed])
            if client.refusal:
                self.obstacle = f"at {self.address}, {client.refusal}"
            else:
                self._note_failure(None)
        finally:
            socket.abort()
        return was_open

    def _note_failure(self, error: OSError | None) -> None:
        self.obstacle = describe_obstacle(self.address, error, self._connected_once.is_set())


class _ClientConnection(WebSocketConnection):
    """The dialling side of one connection. It calls `on_open` when the handshake has succeeded."""

    masked = True
    refusal: str | None = None  # why the server refused the handshake, and what to do about it

    def __init__(self, on_open: Callable[[WebSocketConnection], None]) -> None:
        super().__init__()
        self.on_open = on_open

    def request_upgrade(self, protocol: ClientProtocol, credentials: Credentials) -> int:
        """Send the HTTP request that asks for a WebSocket, and return its size in bytes."""
        self.protocol = protocol
        request = protocol.connect()
        request.headers.update(credentials.headers)
        protocol.send_request(request)
        data = b"".join(protocol.data_to_send())
        self.transport.write(data)
        return len(data)

    def handshake(self, head: bytes) -> None:
        self.refusal = _explain_refusal(head)
        self.protocol.receive_data(head)
        if self.protocol.events_received() and not self.protocol.handshake_exc:
            self.on_open(self)
        else:
            self.transport.abort()


def _explain_refusal(response_head: bytes) -> str | None:
    """Return the cause and remedy if this response refuses the upgrade, and else None.

    A status of 500 or more gets no explanation, since it says nothing about the set-up.
    """
    words = response_head.split()  # HTTP/1.1 101 Switching Protocols ...
    if len(words) < 2 or not words[1].isdigit():
        return None
    status = int(words[1])
    if status == 401:
        return "it refuses the token; give all daemons the same one"
    if status == 404:
        return f"another server answers, which does not have that station; {CHECK_ADDRESS}"
    if status != 101 and status < 500:
        return (
            f"the WebSocket upgrade was answered with HTTP {status}; a proxy on the way "
            "must pass the Upgrade and Connection headers, or use --transport http. If there is "
            "no proxy, check that daemon's --advertise"
        )
    return None
