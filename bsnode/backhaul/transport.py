"""What a port needs of the way between a station and a neighbour at another daemon."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable

from bsnode.backhaul.frames import Framed

Deliver = Callable[[bytes], None]


class Transport(ABC):
    """It adds what it writes to its tally."""

    async def open(self) -> None:  # noqa: B027
        """Return once it can carry messages."""

    @abstractmethod
    def send(self, step: int, message: Framed, column: int) -> Awaitable[None] | None:
        """Send a message, counting its wire bytes in this column. Await the answer, if any."""

    def confirm(self, step: int) -> None:  # noqa: B027
        """The neighbour has reached this step, so it has all messages of earlier ones."""

    async def close(self) -> None:  # noqa: B027
        pass
