"""Limits on what a server accepts. docs/security.md lists them."""

_MIB = 1 << 20
_GIB = 1 << 30

MAX_JSON_BYTES = 8 * _MIB  # a request's body, unless it is binary
MAX_BODY_BYTES = 2 * _GIB  # a binary body: msgpack, or an uploaded file
MAX_MESSAGE_BYTES = 1 * _GIB  # one message on a neighbour's WebSocket
MAX_OPTION_BYTES = 256 * _MIB  # the arrays of one option of a scheme, such as trained weights
MAX_NESTING = 32  # levels of maps and lists in a body
MAX_ARRAY_AXES = 8
MAX_ROUNDS = 100_000  # in one block
MAX_ANTENNAS = 4096  # of one station, or of one user
MAX_RUNS = 8  # at once, unless --max-runs says otherwise

# How many steps ahead of a station its neighbour's messages may be. An honest neighbour is three
# ahead at most, since it has to wait for the station's own messages.
MAX_EARLY_MESSAGES = 8
# In a scheme that follows the cables, messages may flow one way only, and then nothing holds the
# first station back. Its neighbours keep this many bytes of messages that are further ahead.
MAX_EARLY_BYTES = 1 * _GIB
