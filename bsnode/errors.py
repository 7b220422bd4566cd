"""The project's exceptions. Each has the HTTP status with which a server reports it.

RzfError
    InputError          the caller's fault: a file, an option, a request
        NotFoundError   no such run, station or upload
        TooLargeError   past a stated size limit
    StateError          a fair request at the wrong moment
    BusyError           past the limit on runs at once
    PeerError           another process failed, fell silent or sent nonsense
"""


class RzfError(Exception):
    """An error whose message names the cause and, where there is one, the remedy."""

    http_status = 400


class InputError(RzfError, ValueError):
    """A file, an option or a request is wrong, and the caller can mend it."""

    http_status = 422


class NotFoundError(InputError):
    """The run, station or upload that was named does not exist."""

    http_status = 404


class TooLargeError(InputError):
    """An input or a run is past a stated limit on size."""

    http_status = 413


class StateError(RzfError):
    """A request is valid, but cannot be met in the present state, such as in mid-round."""

    http_status = 409


class BusyError(RzfError):
    """Other runs take up the server, so the same request may succeed later."""

    http_status = 429


class PeerError(RzfError):
    """Another process failed, fell silent, or sent something that cannot be read."""

    http_status = 424
