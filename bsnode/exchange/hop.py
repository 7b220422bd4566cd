"""The unit of traffic. Routing yields hops; a port carries them out."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.requests import Traffic
from bsnode.wire.messages import Part

NO_INDICES = np.zeros(0, int)


@dataclass(slots=True)
class Hop:
    """A message over each of `pairs`; then a wait for one over each of `expects`.

    Every message is counted from its sizes, and only those that leave the group are built. A meter
    knows a hop that it has seen by its arrays, so these are never written to.
    """

    pairs: Array  # [n], rising
    part_sizes: tuple[Array, ...]  # [n] for each part
    # The class of each part. Headers and framing go to the class of the first.
    classes: tuple[Traffic, ...]
    leaving: dict[int, Sequence[Part]]  # pairs that get the very same list share its encoding
    expects: Sequence[int] = ()
    note_sizes: Array | None = None  # [n]
    notes: dict[int, bytes] = field(default_factory=dict)  # of those that leave
    header_parts: int = 0  # leading parts that describe the others, and so are no payload
    crossings: int = 1  # crossings, one after the other, that this takes across the network
    ends_step: bool = True  # the next hop has a new step number
    chained: int = 0  # `reports.CHAINED` or above: a station first waits for this step's messages
    # Some of the pairs, and a number for each that is equal where one station's parts are.
    content_ids: tuple[Array, Array] | None = None
    # Some of the pairs, and a call for each part's `Growth` on them, as [parts, 2, pairs].
    growth: tuple[Array, Callable[[], Any]] | None = None
    agreeing: bool = False  # it settles the power, after the last round
    carries_symbols: bool = False  # its parts of the class data are users' symbols
    may_miss: bool = False  # lossy mode may go on without a message


def wait_for(pairs: Sequence[int]) -> Hop:
    """A hop that sends nothing, within a step."""
    return Hop(NO_INDICES, (), (), {}, pairs, crossings=0, ends_step=False)


@dataclass(slots=True)
class Arrivals:
    """What a hop brought from outside the group: each pair's fields [step, note, part, ...]."""

    messages: dict[int, list[Any]]
    # In lossy mode, [P + 1]: the neighbour's message missed the deadline. The last is False.
    late: Array | None = None

    def parts(self, pairs: Sequence[int], index: int) -> list[Part]:
        at, messages = index + 2, self.messages
        try:
            return [messages[pair][at] for pair in pairs]
        except IndexError:  # empty parts at the end are left out
            return [f[at] if len(f := messages[pair]) > at else b"" for pair in pairs]

    def part(self, pair: int, index: int) -> Part:
        return self.parts([pair], index)[0]


T = TypeVar("T")
Hops = Generator[Hop, Arrivals, T]
