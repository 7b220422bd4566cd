"""The unit of traffic. Routing yields hops; a port carries them out."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from bsnode.algorithms.base import Traffic


@dataclass(slots=True)
class Hop:
    """Send one message to each of `sends`, then wait for one from each of `expects`."""

    sends: dict[int, list[bytes]]
    expects: Sequence[int]
    # The class of each part. Headers and framing go to the class of the first.
    classes: tuple[Traffic, ...]
    notes: dict[int, bytes] = field(default_factory=dict)
    header_parts: int = 0  # leading parts that describe the others, and so are no payload
    length: int = 1  # link crossings, one after the other, that this takes across the network
    answers_last: bool = False  # only sends, under the step of the hop before
    may_miss: bool = False  # lossy mode may go on without a message


@dataclass(slots=True)
class Mail:
    """What a hop brought: each sender's fields [step, note, part, ...]."""

    messages: dict[int, list[Any]]
    late: frozenset[int] = frozenset()  # senders whose message missed the deadline

    def part(self, sender: int, index: int) -> bytes:
        fields = self.messages[sender]
        return fields[index + 2] if len(fields) > index + 2 else b""


T = TypeVar("T")
Hops = Generator[Hop, Mail, T]
