"""The interface through which a station sends messages to one neighbour at another daemon."""

import errno
import socket
import ssl
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterator

from bsnode.backhaul.frames import FramedMessage

Deliver = Callable[[bytes], None]  # takes a message that has come in, and puts it in the inbox

CHECK_ADDRESS = (
    "check that daemon's --advertise, or give it one, with an address that its neighbours can reach"
)
_OTHER_HOST_CODES = (62, 64)  # OpenSSL's, for a certificate of another name or another address


class Transport(ABC):
    """Sends one station's messages to one neighbour, and counts the bytes that it writes.

    A transport tries again for as long as it takes, and the port that uses it sets the deadline.
    It may deliver a message twice.
    """

    # Why it cannot connect and what to do about it, if the set-up seems to be at fault.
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

    def is_unconfirmed(self, step: int) -> bool:
        """Return whether it has sent a message in this step that is not known to have arrived."""
        return False

    def arriving_bytes(self) -> int:
        """Return how much has come in of a message from the neighbour that is not whole yet."""
        return 0

    async def close(self) -> None:  # noqa: B027
        """Close the connection, and stop trying to make one."""


def describe_obstacle(address: str, error: BaseException | None, has_connected: bool) -> str | None:
    """Return a transport's `obstacle` after an `error` in dialling, or a failed handshake.

    An address that has never worked is probably wrong. If it has, the network is to blame.
    """
    explanation = explain_connection_failure(error)
    if explanation:
        return f"at {address}, {explanation}"
    if has_connected:
        return None
    if any(isinstance(cause, socket.gaierror) for cause in _causes(error)):
        return f"the name in {address} is not known; {CHECK_ADDRESS}"
    return f"no daemon answers at {address}; {CHECK_ADDRESS}"


def explain_connection_failure(error: BaseException | None) -> str | None:
    """Return the cause and remedy of a failure to connect, or None if it may be the network."""
    for cause in _causes(error):
        if isinstance(cause, ssl.SSLCertVerificationError):
            if cause.verify_code in _OTHER_HOST_CODES:
                return (
                    "its certificate is for another name or address; add this one to it, or use "
                    "one that it has, in --advertise too"
                )
            return (
                f"its certificate is not trusted ({cause.verify_message}); give --tls-ca, "
                "to the daemons too"
            )
        if isinstance(cause, ssl.SSLError) and cause.reason == "WRONG_VERSION_NUMBER":
            return "it does not speak TLS; use an http:// address"
        if isinstance(cause, OSError) and cause.errno in (errno.EMFILE, errno.ENFILE):
            return "no file descriptor is left; raise `ulimit -n`"
    return None


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield an exception and those that led to it, since HTTP clients wrap them."""
    while error:
        yield error
        error = error.__cause__ or error.__context__
