"""The interface through which a station sends messages to one neighbour at another daemon."""

import errno
import ssl
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable

from bsnode.backhaul.frames import FramedMessage

Deliver = Callable[[bytes], None]  # takes a message that has come in, and puts it in the inbox


class Transport(ABC):
    """Sends one station's messages to one neighbour, and counts the bytes that it writes.

    A transport tries again for as long as it takes, and the port that uses it sets the deadline.
    It may deliver a message twice.
    """

    # Why it cannot connect and what to do about it, if that is known and is not the network.
    obstacle: str | None = None
    # The port sets this to the step that the neighbour has reached. The neighbour then has all
    # messages of earlier steps, and they need not be kept for resending.
    neighbour_step = 0

    async def open(self) -> None:  # noqa: B027
        """Return once messages can be sent."""

    @abstractmethod
    def send(self, step: int, message: FramedMessage, column: int) -> Awaitable[None] | None:
        """Send a message, and add the bytes written to this column of the pair's `meter.Tally`.

        Return None if there is nothing more to do, and else what the caller must await.
        """

    async def close(self) -> None:  # noqa: B027
        """Close the connection, and stop trying to make one."""


def explain_connection_failure(error: BaseException | None) -> str | None:
    """Return the cause and remedy of a failure to connect, or None if it may be the network.

    The exceptions that led to `error` are searched too, since HTTP clients wrap them.
    """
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
