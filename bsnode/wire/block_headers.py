"""What stations add to their messages in a run with radios, where no orchestrator starts a block.

Every message between two daemons then begins with a msgpack value of one of two kinds:

- A `BlockHeader`, as an array. The usual message follows it, whose steps count from 1 in each
  block.
- A `Notice`, as a map. Nothing follows it.

docs/protocol.md has the rules by which stations act on them.
"""

from typing import Any, NamedTuple

import msgpack
from pydantic import Field, ValidationError

from bsnode.errors import InputError, PeerError
from bsnode.options import StrictModel
from bsnode.wire import arrays
from bsnode.wire.control import Finite, Numbers

MAX_BLOCK = (1 << 53) - 1  # the largest whole number that every reader of JSON keeps exactly

# The state that a station's scheme has kept from earlier blocks: the block in which it last started
# afresh, and the last that it finished. None stands for a fresh start.
History = tuple[int, int] | None


class BlockHeader(NamedTuple):
    """Says which block a message belongs to, and what it was computed from."""

    block: int
    history: History  # of the sender. Only stations with the same one can work together
    stale: list[int]  # the stations that the sender knows to take part with older CSI


class Notice(StrictModel):
    """Tells a neighbour of a block that the sender is still waiting to finish."""

    block: int = Field(ge=0, le=MAX_BLOCK)
    age_s: float = Field(ge=0)  # since the first station got CSI for it, as far as the sender knows
    given_up: int = Field(ge=-1)  # the sender sends no more for this block, or for an earlier one
    afresh: bool  # the sender works on the block with no history, so all must
    # In symbol mode, the block's symbols of the users that both stations serve.
    streams: Numbers | None = None  # [n]
    s: Finite | None = None  # [batch, n, symbols]


def encode_header(header: BlockHeader) -> bytes:
    """Return the bytes that go before each message."""
    data: bytes = msgpack.packb(header)
    return data


def encode_notice(notice: Notice) -> bytes:
    """Return the bytes of a notice, which is a message by itself."""
    return arrays.pack(notice.model_dump(exclude_none=True))


def decode(data: bytes) -> tuple[BlockHeader, bytes] | Notice:
    """Return a header with the message after it, or a notice. Else raise `PeerError`."""
    try:
        msgpack.unpackb(data, max_array_len=len(data))
    except msgpack.ExtraData as split:
        return _checked_header(split.unpacked), split.extra
    except (ValueError, TypeError, msgpack.UnpackException):
        raise PeerError("a message that is not msgpack") from None
    try:
        return Notice.model_validate(arrays.unpack(data))
    except (InputError, ValidationError):
        raise PeerError("a message that names no block") from None


def _checked_header(fields: Any) -> BlockHeader:
    match fields:
        case [int(block), None | [int(), int()] as history, list(stale)]:
            if 0 <= block <= MAX_BLOCK and all(type(station) is int for station in stale):
                return BlockHeader(block, tuple(history) if history else None, stale)
    raise PeerError("a message whose block header cannot be read")
