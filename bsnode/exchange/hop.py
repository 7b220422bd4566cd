"""The unit of traffic: the messages that a group of stations sends at once, and what it gets back.

The code that serves a request is a generator. It yields a `Hop`, the daemon's port sends and waits,
and the generator is resumed with the `Arrivals`.

A pair is a station of the group together with one of its neighbours, and goes by its index among
the P pairs of the group's `Roster`. The neighbour may be in the group too. Its message is then
counted but never built, since the numbers are in this process already.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.requests import Traffic
from bsnode.wire.messages import FIRST_PART_FIELD, Part

NO_INDICES = np.zeros(0, int)


class ContentIds(NamedTuple):
    """Which messages of a hop are the same, so that a multicast could carry them as one."""

    pairs: Array  # some or all of the hop's
    ids: Array  # equal where one station sends the same parts


class HopGrowth(NamedTuple):
    """How the messages of a hop would grow on a whole carrier."""

    pairs: Array  # some or all of the hop's
    # Returns the two fields of each part's `Growth`, as [parts, 2, pairs]. It is called only when
    # a record is written, which saves the work in each round.
    compute: Callable[[], Any]


@dataclass(slots=True)
class Hop:
    """A message over each of `pairs`, and then a wait for one over each of `expects`.

    Every message is counted from its sizes, and only those that leave the group are built. A meter
    recognises a hop that it has seen by the identity of its arrays, so these are never written to.
    """

    pairs: Array  # [n], rising
    part_sizes: tuple[Array, ...]  # for each part, its bytes [n] in each message
    # The class of traffic of each part. Headers and framing count to the class of the first.
    classes: tuple[Traffic, ...]
    # The parts for each pair that leads out of the group. Pairs that get the very same list share
    # one encoded message.
    leaving: dict[int, Sequence[Part]]
    expects: Sequence[int] = ()  # pairs whose neighbour is outside the group

    # Notes carry the stopping rule's figures and its verdict.
    note_sizes: Array | None = None  # [n] bytes
    notes: dict[int, bytes] = field(default_factory=dict)  # for pairs that lead out of the group

    header_parts: int = 0  # leading parts that describe the others, and so are no payload
    crossings: int = 1  # how many messages, one after the other, this takes across the network
    ends_step: bool = True  # the next hop has a new step number
    # 0, or `reports.CHAINED` or above if a station first waits for this step's messages to it.
    chained: int = 0
    content_ids: ContentIds | None = None
    growth: HopGrowth | None = None
    agreeing: bool = False  # it serves to agree on power, after the last round
    carries_symbols: bool = False  # its parts of the class data are users' symbols
    may_miss: bool = False  # lossy mode may go on without one of its messages


def wait_for(pairs: Sequence[int]) -> Hop:
    """Return a hop that sends nothing, and waits for these pairs without ending the step."""
    return Hop(NO_INDICES, (), (), {}, expects=pairs, crossings=0, ends_step=False)


@dataclass(slots=True)
class Arrivals:
    """What a hop brought from outside the group."""

    messages: dict[int, list[Any]]  # each pair's fields [step, note, part, ...]
    # In lossy mode, [P + 1]: whether the pair's message missed the deadline. The last is False, so
    # that the pair -1, which stands for a station's own term, is never late.
    late: Array | None = None

    def parts(self, pairs: Sequence[int], index: int) -> list[Part]:
        """Return the part with this index from the message of each of these pairs."""
        position = FIRST_PART_FIELD + index
        messages = self.messages
        try:
            return [messages[pair][position] for pair in pairs]
        except IndexError:  # a sender has left out an empty part
            return [
                messages[pair][position] if position < len(messages[pair]) else b""
                for pair in pairs
            ]

    def part(self, pair: int, index: int) -> Part:
        """Return the part with this index from one pair's message."""
        return self.parts([pair], index)[0]


T = TypeVar("T")
Hops = Generator[Hop, Arrivals, T]  # a generator that yields hops, and then returns a T
