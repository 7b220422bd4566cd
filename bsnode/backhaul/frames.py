"""WebSocket connections that carry binary messages, with every written byte counted.

The `websockets` package does the opening handshake. Frames are written and read here, because its
frame objects and the ASGI queue cost several times what the socket does, and that cost is the floor
under every latency that the testbed reports. There is no compression. We send whole messages
and no pings, and take all that RFC 6455 lets a peer send, but for text.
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

_FINAL, _BINARY, _CLOSE, _PING, _PONG = 0x80, 2, 8, 9, 10
_FINAL_BINARY = _FINAL | _BINARY
_PROTOCOL_ERROR, _TOO_BIG = (1002).to_bytes(2), (1009).to_bytes(2)
_MASKED = 0x80
_LONGEST_HANDSHAKE = 16_384


def frame(data: bytes, masked: bool, opcode: int = _BINARY) -> bytes:
    """One final frame. RFC 6455 has clients mask theirs."""
    size, flag = len(data), _MASKED if masked else 0
    if size < 126:
        head = struct.pack("!BB", _FINAL | opcode, flag | size)
    elif size < 1 << 16:
        head = struct.pack("!BBH", _FINAL | opcode, flag | 126, size)
    else:
        head = struct.pack("!BBQ", _FINAL | opcode, flag | 127, size)
    if not masked:
        return head + data
    key = random.randbytes(4)
    return b"".join((head, key, apply_mask(data, key)))


class FramedMessage(dict[bool, bytes]):
    """A message, framed once for all connections that mask and once for those that do not."""

    __slots__ = ("data",)

    def __init__(self, data: bytes) -> None:
        self.data = data

    def __missing__(self, masked: bool) -> bytes:
        framed = self[masked] = frame(self.data, masked)
        return framed


class WebSocketConnection(asyncio.Protocol, ABC):
    """Either end. A subclass handles the head of the HTTP exchange and then sets `on_message`."""

    masked: bool

    def __init__(self) -> None:
        self.on_message: Callable[[bytes], None] | None = None
        self.closed: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.on_control: Callable[[int], None] = lambda size: None  # bytes of a pong or a close
        self._buffer = bytearray()
        self._fragments: bytearray | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self.on_message = None
        if not self.closed.done():
            self.closed.set_result(None)

    @abstractmethod
    def handshake(self, head: bytes) -> None: ...

    def write(self, message: FramedMessage) -> int:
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
        if self.on_message is None and not self.transport.is_closing():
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
                if size == 126:
                    size = data[body - 2] << 8 | data[body - 1]
                else:
                    size = int.from_bytes(data[start + 2 : body])
            masked = data[start + 1] >= _MASKED
            if masked == self.masked or size > MAX_MESSAGE_BYTES:
                self._close(_PROTOCOL_ERROR if masked == self.masked else _TOO_BIG)
                return total
            end = body + 4 * masked + size
            if end > total:
                break
            if masked:
                payload = apply_mask(data[body + 4 : end], data[body : body + 4])
            else:
                payload = bytes(data[body:end])
            if data[start] == _FINAL_BINARY and self._fragments is None:
                self.on_message(payload)
            else:
                self._other_frame(data[start], payload)
            start = end
        return start

    def _other_frame(self, first: int, payload: bytes) -> None:
        control = first ^ _FINAL if len(payload) < 126 else None
        if control == _PING:
            self._write_control(_PONG, payload)
        elif control == _CLOSE:
            self._close(payload[:2] if len(payload) != 1 else _PROTOCOL_ERROR)
        elif first == _BINARY and self._fragments is None:
            self._fragments = bytearray(payload)
        elif first in (0, _FINAL) and self._fragments is not None:
            self._fragments += payload
            if len(self._fragments) > MAX_MESSAGE_BYTES:
                self._close(_TOO_BIG)
            elif first and self.on_message:
                whole, self._fragments = bytes(self._fragments), None
                self.on_message(whole)
        elif control != _PONG:
            self._close(_PROTOCOL_ERROR)

    def _write_control(self, opcode: int, payload: bytes) -> None:
        if not self.transport.is_closing():
            self.transport.write(framed := frame(payload, self.masked, opcode))
            self.on_control(len(framed))

    def _close(self, code: bytes) -> None:
        self._write_control(_CLOSE, code)
        self.on_message = None
        self.transport.close()
