"""What a port needs of a link, and the link between stations of one daemon."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable

Deliver = Callable[[int, bytes], None]  # (sender, bytes)


class Transport(ABC):
    """From one station to one neighbour. A socket link adds what it writes to its tally."""

    on_socket = True

    async def open(self) -> None:  # noqa: B027
        """Return once the link can carry messages."""

    @abstractmethod
    def send(self, step: int, data: bytes, column: int) -> Awaitable[None] | None:
        """Send a message, counting its wire bytes in this column. Await the answer, if any."""

    def confirm(self, step: int) -> None:  # noqa: B027
        """The neighbour has reached this step, so it has all messages of earlier ones."""

    async def close(self) -> None:  # noqa: B027
        pass


class MemoryTransport(Transport):
    on_socket = False

    def __init__(self, sender: int, deliver: Deliver) -> None:
        self.sender = sender
        self.deliver = deliver

    def send(self, step: int, data: bytes, column: int) -> None:
        self.deliver(self.sender, data)
