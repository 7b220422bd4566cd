"""The unit of traffic. Routing yields hops; a port carries them out."""

from collections.abc import Generator, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from bsnode.algorithms.base import Traffic
from bsnode.wire.messages import Part


@dataclass(slots=True)
class Hop:
    """Send one message to each of `sends`, then wait for one from each of `expects`."""

    sends: dict[int, Sequence[Part]]  # neighbours that get the very same list share its encoding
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

    def parts(self, senders: Iterable[int], index: int) -> list[Part]:
        at = index + 2
        return [f[at] if len(f := self.messages[sender]) > at else b"" for sender in senders]

    def part(self, sender: int, index: int) -> Part:
        return self.parts([sender], index)[0]


T = TypeVar("T")
Hops = Generator[Hop, Mail, T]
