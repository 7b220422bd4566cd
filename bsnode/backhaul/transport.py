"""What a port needs of the way between a station and a neighbour at another daemon."""

import errno
import ssl
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable

from bsnode.backhaul.frames import FramedMessage

Deliver = Callable[[bytes], None]


class Transport(ABC):
    """It adds what it writes to its tally."""

    obstacle: str | None = None  # why it cannot connect, where that is not the network
    reached = 0  # the neighbour has got to this step, so it has all messages of earlier ones

    async def open(self) -> None:  # noqa: B027
        """Return once it can carry messages."""

    @abstractmethod
    def send(self, step: int, message: FramedMessage, column: int) -> Awaitable[None] | None:
        """Send a message, counting its wire bytes in this column. Await the answer, if any."""

    async def close(self) -> None:  # noqa: B027
        pass


def explain_connection_failure(error: BaseException | None) -> str | None:
    """The cause and remedy of a failure to connect, unless the network may be at fault."""
    while error:
        if isinstance(error, ssl.SSLCertVerificationError):
            return (
                f"its certificate is not trusted ({error.verify_message}); give --tls-ca, "
                "to the daemons too"
            )
        if isinstance(error, ssl.SSLError) and error.reason == "WRONG_VERSION_NUMBER":
            return "it does not speak TLS; use an http:// address"
        if isinstance(error, OSError) and error.errno in (errno.EMFILE, errno.ENFILE):
            return "no file descriptor is left; raise `ulimit -n`"
        error = error.__cause__ or error.__context__
    return None
