"""A group's links to its neighbours in a run with radios, where each message names its block.

The port and the scheme know nothing of blocks. So each block gets an empty inbox that starts at
step 1, and each transport is wrapped in one that puts the block's header before every message.
"""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from bsnode.algorithms.requests import Traffic
from bsnode.backhaul import meter
from bsnode.backhaul.frames import FramedMessage
from bsnode.backhaul.inbox import Inbox, SilenceError, StepMessages
from bsnode.backhaul.port import Port
from bsnode.backhaul.transport import Transport
from bsnode.backhaul.websocket import WebSocketTransport
from bsnode.limits import MAX_EARLY_BYTES
from bsnode.wire.block_headers import BlockHeader, Notice, encode_header, encode_notice

# A connection that has not taken this much of earlier blocks is stalled, and is made anew.
MAX_UNSENT_BYTES = 1 << 20
REDIAL_SECONDS = 0.05  # short, so that a neighbour which has restarted misses few blocks


class BlockLinks:
    """Sends a group's messages and notices, and hands all that comes in to `on_message`."""

    def __init__(self, port: Port, on_message: Callable[[int, bytes], None]) -> None:
        """`on_message` gets the pair that each message came over, and its bytes."""
        self.port = port
        self.header = b""  # of the messages that are sent now
        self.block = 0
        # By pair: the neighbour will send no more for this block, or for an earlier one.
        self.given_up = dict.fromkeys(port.transports, -1)
        self._sockets: dict[int, WebSocketTransport] = {}
        for pair, socket in port.transports.items():
            assert isinstance(socket, WebSocketTransport)
            socket.deliver = partial(on_message, pair)
            socket.max_redial_s = REDIAL_SECONDS
            self._sockets[pair] = socket
            port.transports[pair] = _HeadedTransport(socket, self)

    @property
    def pairs(self) -> list[int]:
        """The pairs whose neighbours are at other daemons."""
        return list(self._sockets)

    async def connect(self) -> None:
        """Begin to dial, and return once every neighbour has been connected."""
        await asyncio.gather(*(socket.open() for socket in self._sockets.values()))

    def begin(self, header: BlockHeader) -> None:
        """Make the port ready for the first step of a block."""
        self.block = header.block
        self.set_header(header)
        self.port.inbox = _BlockInbox(self)
        self.port.restart_clock()
        self.forget_before(header.block)

    def set_header(self, header: BlockHeader) -> None:
        self.header = encode_header(header)
        if self.port.log:
            self.port.log.header_bytes = len(self.header)

    def forget_before(self, block: int) -> None:
        """Let no message of an earlier block be sent again, or pile up on a stalled connection."""
        for socket in self._sockets.values():
            socket.neighbour_step = max(socket.neighbour_step, block)
            connection = socket.connection
            if connection and connection.unsent_bytes > MAX_UNSENT_BYTES:
                connection.transport.abort()

    def note_given_up(self, pair: int, block: int) -> None:
        """Note that a neighbour has left this block behind, and end any wait for it in vain."""
        if block > self.given_up[pair]:
            self.given_up[pair] = block
            inbox = self.port.inbox
            if isinstance(inbox, _BlockInbox) and inbox.missing:
                inbox.fail_if_abandoned(inbox.missing)

    def send_notice(self, pair: int, notice: Notice) -> None:
        """Send a notice, and count it as a message."""
        data = encode_notice(notice)
        socket = self._sockets[pair]
        traffic: Traffic = "channel" if notice.s is None else "data"
        if self.port.log:
            self.port.log.add_notice(notice.block, pair, traffic, len(data))
        offset = meter.OFFSET[traffic]
        socket.tally[offset + meter.MESSAGES] += 1
        socket.tally[offset + meter.MESSAGE_BYTES] += len(data)
        block = max(notice.block, socket.neighbour_step)
        socket.send(block, FramedMessage(data), offset + meter.WIRE_BYTES)


class _HeadedTransport(Transport):
    """Sends each message with its block's header. The socket keeps it by block, and not by step."""

    def __init__(self, socket: WebSocketTransport, links: BlockLinks) -> None:
        self._socket = socket
        self._links = links

    @property
    def obstacle(self) -> str | None:  # type: ignore[override]  # only the socket sets one
        return self._socket.obstacle

    def send(self, step: int, message: FramedMessage, column: int) -> None:
        socket = self._socket
        header = self._links.header
        socket.tally[column - meter.WIRE_BYTES + meter.MESSAGE_BYTES] += len(header)
        block = max(self._links.block, socket.neighbour_step)
        socket.send(block, FramedMessage(header + message.data), column)

    async def close(self) -> None:
        await self._socket.close()


class _BlockInbox(Inbox):
    """The inbox of one block. A wait has no timer, but ends if its neighbour has given up."""

    def __init__(self, links: BlockLinks) -> None:
        super().__init__(links.port.roster.neighbour_number, links.port.method)
        self._links = links
        self.deadline_awaits_order = True  # and no order comes: the scheduler keeps the deadline
        self.early_budget_bytes = MAX_EARLY_BYTES

    async def collect(self, pairs: Sequence[int]) -> StepMessages:
        arrived = self._steps[self.step].fields
        self.fail_if_abandoned([pair for pair in pairs if pair not in arrived])
        return await super().collect(pairs)

    def fail_if_abandoned(self, awaited_pairs: Iterable[int]) -> None:
        """Fail the inbox if the neighbour of one of these pairs has given this block up."""
        links = self._links
        for pair in awaited_pairs:
            if links.given_up[pair] >= links.block:
                self._fail(SilenceError(f"station {self.neighbours[pair]} has gone on"))
                return
