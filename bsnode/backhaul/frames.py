"""WebSocket connections that carry binary messages, with every written byte counted.

The `websockets` package does the opening handshake. Frames are written and read here, because its
frame objects and the ASGI queue cost several times what the socket does, and that cost is the floor
under every latency that the testbed reports.

A frame (RFC 6455, section 5.2) is:

    1 byte           the bit FINAL, three reserved bits, and an opcode
    1 byte           the bit MASKED, and the payload's length if that is below 126
    0, 2 or 8 bytes  the length, if the byte before says 126 or 127
    0 or 4 bytes     the key with which the payload is masked. A client masks, and a server does not
    the payload

We send each message as one final binary frame, with no compression and no pings. We take all that
the RFC lets a peer send, since a proxy may split a message into fragments, or ping. Only a radio
may send text.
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

# A frame's first byte is an opcode, with the bit _FINAL unless more fragments follow.
_FINAL = 0x80
_CONTINUATION = 0
TEXT = 1
_BINARY = 2
_CLOSE = 8
_PING = 9
_PONG = 10
_FINAL_BINARY = _FINAL | _BINARY

# Its second byte has the bit _MASKED, and a length or one of the two marks for a longer one.
_MASKED = 0x80
_LENGTH_BITS = 0x7F
_LENGTH_IN_2_BYTES = 126
_LENGTH_IN_8_BYTES = 127

_MASK_KEY_BYTES = 4
_MAX_CONTROL_BYTES = 125  # the payload of a close, a ping or a pong

# The status codes that we put in a close frame.
_PROTOCOL_ERROR = (1002).to_bytes(2)
_TOO_BIG = (1009).to_bytes(2)

_END_OF_HEAD = b"\r\n\r\n"
_MAX_HANDSHAKE_BYTES = 16_384


def frame(data: bytes, masked: bool, opcode: int = _BINARY) -> bytes:
    """Return one final frame with this payload."""
    size = len(data)
    mask_bit = _MASKED if masked else 0
    if size < _LENGTH_IN_2_BYTES:
        header = struct.pack("!BB", _FINAL | opcode, mask_bit | size)
    elif size < 1 << 16:
        header = struct.pack("!BBH", _FINAL | opcode, mask_bit | _LENGTH_IN_2_BYTES, size)
    else:
        header = struct.pack("!BBQ", _FINAL | opcode, mask_bit | _LENGTH_IN_8_BYTES, size)
    if not masked:
        return header + data
    key = random.randbytes(_MASK_KEY_BYTES)
    return b"".join((header, key, apply_mask(data, key)))


class FramedMessage(dict[bool, bytes]):
    """A message's `data`, and its frames: `message[True]` is masked, and `message[False]` is not.

    One message often goes to many neighbours, so each frame is made once, when it is first asked
    for. This is a dict so that asking again costs no Python call.
    """

    __slots__ = ("data",)

    def __init__(self, data: bytes) -> None:
        self.data = data

    def __missing__(self, masked: bool) -> bytes:
        framed = frame(self.data, masked)
        self[masked] = framed
        return framed


class WebSocketConnection(asyncio.Protocol, ABC):
    """Either end of a WebSocket.

    The first bytes to come in are the head of an HTTP request or response, which goes to a
    subclass's `handshake`. The connection is open for as long as `on_message` is set after that.
    """

    masked: bool  # whether this end masks what it sends, as the client must

    def __init__(self) -> None:
        self.on_message: Callable[[bytes], None] | None = None  # gets each message that comes in
        self.on_text: Callable[[bytes], None] | None = None  # the same for text, if it is allowed
        # Gets the size in bytes of each pong or close that this end writes of its own accord.
        self.on_control: Callable[[int], None] = lambda size: None
        self.closed: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._buffer = bytearray()  # the start of a head or a frame whose rest is yet to come
        self._fragments: bytearray | None = None  # the start of a message that comes in fragments
        self._fragments_are_text = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self.on_message = None
        if not self.closed.done():
            self.closed.set_result(None)

    @abstractmethod
    def handshake(self, head: bytes) -> None:
        """Take the peer's HTTP head, and either have `on_message` set or close the transport."""

    def write(self, message: FramedMessage) -> int:
        """Send one message, and return the bytes written: 0 if the connection is closing."""
        if self.transport.is_closing():
            return 0
        framed = message[self.masked]
        self.transport.write(framed)
        return len(framed)

    @property
    def unsent_bytes(self) -> int:
        """The bytes that have been written, and that the socket has not taken yet."""
        if self.transport.is_closing():
            return 0
        return self.transport.get_write_buffer_size()

    def buffered_bytes(self) -> int:
        """Return how much has come in of a message that is not whole yet."""
        return len(self._buffer) + len(self._fragments or b"")

    def data_received(self, data: bytes) -> None:
        if self.on_message and not self._buffer:
            # The usual case. Frames are read straight from `data`, which saves a copy.
            used_bytes = self._read_frames(data)
            if used_bytes < len(data):
                self._buffer += data[used_bytes:]
            return

        self._buffer += data
        if self.on_message is None and not self.transport.is_closing():
            self._read_handshake()
        if self.on_message:
            used_bytes = self._read_frames(self._buffer)
            del self._buffer[:used_bytes]

    def _read_handshake(self) -> None:
        """Take the HTTP head out of the buffer and pass it on, if all of it is there."""
        position = self._buffer.find(_END_OF_HEAD)
        if position >= 0:
            head_bytes = position + len(_END_OF_HEAD)
            self.handshake(bytes(self._buffer[:head_bytes]))
            del self._buffer[:head_bytes]
        elif len(self._buffer) > _MAX_HANDSHAKE_BYTES:
            self.transport.abort()

    def _read_frames(self, data: bytes | bytearray) -> int:
        """Handle each whole frame at the start of `data`, and return the bytes used up.

        Every message passes through this loop, so the header is parsed in line, with no calls.
        """
        start = 0
        total = len(data)
        while total - start >= 2 and self.on_message:
            second_byte = data[start + 1]
            size = second_byte & _LENGTH_BITS
            after_length = start + 2
            if size >= _LENGTH_IN_2_BYTES:
                after_length += 2 if size == _LENGTH_IN_2_BYTES else 8
                if after_length > total:
                    break
                if size == _LENGTH_IN_2_BYTES:
                    size = data[start + 2] << 8 | data[start + 3]
                else:
                    size = int.from_bytes(data[start + 2 : after_length])

            peer_masks = second_byte >= _MASKED
            if peer_masks == self.masked:  # exactly one end must mask
                self._close(_PROTOCOL_ERROR)
                return total
            if size > MAX_MESSAGE_BYTES:
                self._close(_TOO_BIG)
                return total

            payload_start = after_length
            if peer_masks:
                payload_start += _MASK_KEY_BYTES
            end = payload_start + size
            if end > total:
                break
            if peer_masks:
                payload = apply_mask(data[payload_start:end], data[after_length:payload_start])
            else:
                payload = bytes(data[payload_start:end])

            if data[start] == _FINAL_BINARY and self._fragments is None:
                self.on_message(payload)
            else:
                self._handle_other_frame(data[start], payload)
            start = end
        return start

    def _handle_other_frame(self, first_byte: int, payload: bytes) -> None:
        """Handle a frame that is no whole message: a fragment, a control frame, or an error."""
        begins_message = self._fragments is None
        if first_byte == _FINAL | TEXT and begins_message and self.on_text:
            self.on_text(payload)
        elif begins_message and (first_byte == _BINARY or (first_byte == TEXT and self.on_text)):
            self._fragments = bytearray(payload)
            self._fragments_are_text = first_byte == TEXT
        elif first_byte in (_CONTINUATION, _FINAL | _CONTINUATION) and self._fragments is not None:
            self._fragments += payload
            if len(self._fragments) > MAX_MESSAGE_BYTES:
                self._close(_TOO_BIG)
            elif first_byte & _FINAL and self.on_message:
                message = bytes(self._fragments)
                self._fragments = None
                if self._fragments_are_text and self.on_text:
                    self.on_text(message)
                else:
                    self.on_message(message)
        elif len(payload) > _MAX_CONTROL_BYTES:
            self._close(_PROTOCOL_ERROR)
        elif first_byte == _FINAL | _PING:
            self._write_control(_PONG, payload)
        elif first_byte == _FINAL | _CLOSE:
            if len(payload) == 1:  # half a status code
                self._close(_PROTOCOL_ERROR)
            else:
                self._close(payload[:2])  # echoes the peer's status code, if it sent one
        elif first_byte != _FINAL | _PONG:  # a pong needs no answer
            self._close(_PROTOCOL_ERROR)

    def _write_control(self, opcode: int, payload: bytes) -> None:
        if not self.transport.is_closing():
            framed = frame(payload, self.masked, opcode)
            self.transport.write(framed)
            self.on_control(len(framed))

    def _close(self, status_code: bytes) -> None:
        self._write_control(_CLOSE, status_code)
        self.on_message = None
        self.transport.close()
