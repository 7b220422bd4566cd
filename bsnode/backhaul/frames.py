"""WebSocket connections that carry binary messages, with every written byte counted.

The `websockets` package does the opening handshake. Frames are written and read here, because its
frame objects and the ASGI queue cost several times what the socket does, and that cost is the floor
under every latency that the testbed reports. There is no compression and there are no pings.
"""

import asyncio
import random
import struct
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import cast

from bsnode.limits import MAX_MESSAGE_BYTES

try:
    from websockets.speedups import apply_mask
except ImportError:
    from websockets.utils import apply_mask  # type: ignore[assignment,unused-ignore]

_FINAL_BINARY = 0x82
_MASKED = 0x80
_LONGEST_HANDSHAKE = 16_384


def frame(data: bytes, masked: bool) -> bytes:
    """One final binary frame. RFC 6455 has clients mask theirs."""
    size, flag = len(data), _MASKED if masked else 0
    if size < 126:
        head = struct.pack("!BB", _FINAL_BINARY, flag | size)
    elif size < 1 << 16:
        head = struct.pack("!BBH", _FINAL_BINARY, flag | 126, size)
    else:
        head = struct.pack("!BBQ", _FINAL_BINARY, flag | 127, size)
    if not masked:
        return head + data
    key = random.randbytes(4)
    return b"".join((head, key, apply_mask(data, key)))


class Framed(dict[bool, bytes]):
    """A message, framed once for all connections that mask and once for those that do not."""

    __slots__ = ("data",)

    def __init__(self, data: bytes) -> None:
        self.data = data

    def __missing__(self, masked: bool) -> bytes:
        framed = self[masked] = frame(self.data, masked)
        return framed


class Connection(asyncio.Protocol, ABC):
    """Either end. A subclass handles the head of the HTTP exchange and then sets `on_message`."""

    masked: bool

    def __init__(self) -> None:
        self.on_message: Callable[[bytes], None] | None = None
        self.closed: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._buffer = bytearray()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self.on_message = None
        if not self.closed.done():
            self.closed.set_result(None)

    @abstractmethod
    def handshake(self, head: bytes) -> None: ...

    def write(self, message: Framed) -> int:
        """Send one message. The answer is the bytes written."""
        if self.transport.is_closing():
            return 0
        framed = message[self.masked]
        self.transport.write(framed)
        return len(framed)

    def data_received(self, data: bytes) -> None:
        if self.on_message and not self._buffer:
            if (used := self._read_frames(data)) < len(data):
                self._buffer += data[used:]
            return
        self._buffer += data
        if self.on_message is None:
            end = self._buffer.find(b"\r\n\r\n")
            if end < 0:
                if len(self._buffer) > _LONGEST_HANDSHAKE:
                    self.transport.abort()
                return
            self.handshake(bytes(self._buffer[: end + 4]))
            del self._buffer[: end + 4]
        if self.on_message:
            del self._buffer[: self._read_frames(self._buffer)]

    def _read_frames(self, data: bytes | bytearray) -> int:
        """Pass on each whole frame. The answer is the bytes used up."""
        start, total = 0, len(data)
        while total - start >= 2 and self.on_message:
            size = data[start + 1] & 0x7F
            body = start + 2
            if size >= 126:
                body += 2 if size == 126 else 8
                if body > total:
                    break
                size = int.from_bytes(data[start + 2 : body])
            # Anything but a whole binary message, a close frame included, ends the connection.
            masked = data[start + 1] >= _MASKED
            if data[start] != _FINAL_BINARY or masked == self.masked or size > MAX_MESSAGE_BYTES:
                self.on_message = None
                self.transport.abort()
                return total
            end = body + 4 * masked + size
            if end > total:
                break
            if masked:
                self.on_message(apply_mask(data[body + 4 : end], data[body : body + 4]))
            else:
                self.on_message(bytes(data[body:end]))
            start = end
        return start
