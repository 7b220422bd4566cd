"""A transport that posts each message over one kept-alive connection."""

import asyncio

import httpx

from bsnode.backhaul import meter
from bsnode.backhaul.frames import FramedMessage
from bsnode.backhaul.transport import Transport, explain_connection_failure
from bsnode.credentials import Credentials
from bsnode.errors import PeerError
from bsnode.wire.arrays import MSGPACK

RETRY_SECONDS = 0.05


class HttpTransport(Transport):
    def __init__(
        self, neighbour: int, tally: meter.Tally, url: str, credentials: Credentials
    ) -> None:
        self.neighbour = neighbour
        self.tally = tally
        self.url = httpx.URL(url)
        # The port gives every hop a deadline, retries included.
        self.client = credentials.client(url, timeout=None)
        for name in ("accept", "accept-encoding", "connection", "user-agent"):
            del self.client.headers[name]
        self.client.headers["content-type"] = MSGPACK

    async def send(self, step: int, message: FramedMessage, column: int) -> None:
        data = message.data
        request = self.client.build_request("POST", self.url, content=data)
        size = _head_size(b"POST %s HTTP/1.1" % self.url.raw_path, request.headers) + len(data)
        written = False
        while True:
            try:
                response = await self.client.send(request)
            except httpx.ConnectError as error:
                response, self.obstacle = None, explain_connection_failure(error)
            except httpx.TransportError:
                response = None
                self._count(column, size, written)
                written = True
            if response is not None:
                self.obstacle = None
                break
            await asyncio.sleep(RETRY_SECONDS)
        self._count(column, size, written)
        status = f"HTTP/1.1 {response.status_code} {response.reason_phrase}".encode()
        self.tally[column] += _head_size(status, response.headers) + len(response.content)
        if response.is_error:
            raise PeerError(f"station {self.neighbour} refused a message: {response.text[:200]}")

    def _count(self, column: int, size: int, again: bool) -> None:
        self.tally[column] += size
        self.tally[meter.RESENT] += size * again

    async def close(self) -> None:
        await self.client.aclose()


def _head_size(first_line: bytes, headers: httpx.Headers) -> int:
    """The first line, each `name: value`, and an empty line, all ending in CR LF."""
    return len(first_line) + 4 + sum(len(name) + len(value) + 4 for name, value in headers.raw)
