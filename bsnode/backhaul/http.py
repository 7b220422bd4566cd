"""A transport that posts each message to the neighbour's daemon, over one kept-alive connection.

The neighbour's messages are POSTs to this daemon, whose route reads them with `receive` and puts
them in the inbox. A POST is repeated until it is answered, and the receiver drops duplicates.
"""

import asyncio
from collections.abc import AsyncIterable

import httpx

from bsnode.backhaul import meter
from bsnode.backhaul.frames import FramedMessage
from bsnode.backhaul.transport import CHECK_ADDRESS, Transport, describe_obstacle
from bsnode.credentials import Credentials
from bsnode.errors import PeerError
from bsnode.wire.arrays import MSGPACK

RETRY_SECONDS = 0.05
# httpx would send these with every message, and they would count as backhaul traffic.
_NEEDLESS_HEADERS = ("accept", "accept-encoding", "connection", "user-agent")


class HttpTransport(Transport):
    """Posts messages to `url`, for the station whose number is `neighbour`.

    Both a request and its response are counted in `tally`, with their HTTP heads.
    """

    def __init__(
        self, neighbour: int, tally: meter.Tally, url: str, credentials: Credentials
    ) -> None:
        self.neighbour = neighbour
        self.tally = tally
        self.url = httpx.URL(url)
        self.address = f"{self.url.scheme}://{self.url.netloc.decode()}"
        self._has_delivered = False
        self._awaits_answer = False
        self._arriving_bytes = 0
        # The port gives every hop a deadline, retries included.
        self.client = credentials.client(url, timeout=None)
        for name in _NEEDLESS_HEADERS:
            del self.client.headers[name]
        self.client.headers["content-type"] = MSGPACK

    async def send(self, step: int, message: FramedMessage, column: int) -> None:
        """Post a message until it is answered. Raise `PeerError` if the answer is an error."""
        request = self.client.build_request("POST", self.url, content=message.data)
        request_line = b"POST %s HTTP/1.1" % self.url.raw_path
        request_bytes = _head_bytes(request_line, request.headers) + len(message.data)

        self._awaits_answer = True
        is_resend = False
        while True:
            try:
                response = await self.client.send(request)
                break
            except httpx.ConnectError as error:  # nothing was written
                self.obstacle = describe_obstacle(self.address, error, self._has_delivered)
            except httpx.TransportError:  # the request was written, and got no answer
                self._count_request(column, request_bytes, is_resend)
                is_resend = True
            await asyncio.sleep(RETRY_SECONDS)
        self._awaits_answer = False
        self.obstacle = None
        self._count_request(column, request_bytes, is_resend)

        status_line = f"HTTP/1.1 {response.status_code} {response.reason_phrase}".encode()
        self.tally[column] += _head_bytes(status_line, response.headers) + len(response.content)
        if response.is_error:
            raise self._refusal_error(response)
        self._has_delivered = True

    async def receive(self, body: AsyncIterable[bytes]) -> bytes:
        """Return the message in a neighbour's POST, and count its bytes while they come in."""
        chunks = []
        try:
            async for chunk in body:
                chunks.append(chunk)
                self._arriving_bytes += len(chunk)
        finally:
            self._arriving_bytes = 0
        return b"".join(chunks)

    def is_unconfirmed(self, step: int) -> bool:
        return self._awaits_answer

    def arriving_bytes(self) -> int:
        return self._arriving_bytes

    def _refusal_error(self, response: httpx.Response) -> PeerError:
        message = (
            f"station {self.neighbour} refused a message at {self.address}: {response.text[:200]}"
        )
        if not self._has_delivered and response.status_code != httpx.codes.UNAUTHORIZED:
            message += f". Another server may be answering there; {CHECK_ADDRESS}"
        return PeerError(message)

    def _count_request(self, column: int, size_bytes: int, is_resend: bool) -> None:
        self.tally[column] += size_bytes
        if is_resend:
            self.tally[meter.RESENT_BYTES] += size_bytes

    async def close(self) -> None:
        await self.client.aclose()


def _head_bytes(first_line: bytes, headers: httpx.Headers) -> int:
    """Return the size of an HTTP head: its first line, each `name: value`, and an empty line."""
    # A header adds ": " and CR LF. The first line and the empty one add a CR LF each.
    header_bytes = sum(len(name) + len(value) + 4 for name, value in headers.raw)
    return len(first_line) + header_bytes + 4
