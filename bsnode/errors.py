"""The exception tree.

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
    http_status = 422


class NotFoundError(InputError):
    http_status = 404


class TooLargeError(InputError):
    http_status = 413


class StateError(RzfError):
    http_status = 409


class BusyError(RzfError):
    http_status = 429


class PeerError(RzfError):
    http_status = 424
