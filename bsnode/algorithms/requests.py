"""The requests through which an algorithm talks to other stations.

An algorithm does no I/O. It writes `answer = yield from request`, and the engine that runs it
sends the messages, counts their bytes, and resumes it with the answer. The algorithm never learns
how the answer travelled. All stations must make the same kinds of request in the same order.

    Share            adds up a term for each user over the stations that serve that user
    Reduce           combines a real array over the whole network
    Gather, Scatter  carry parcels to the centre, which solves for all, and back
    TreeSweep        passes parcels along the spanning tree, towards its root or away from it
    Send             sends arrays to chosen neighbours

`yield from` gives the answer the type that the request's class names. A plain `yield` gives the
same answer, untyped.

Axes: B is the batch, U a station's users, M a user's antennas, N a station's antennas, and S the
symbols.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import numpy as np

from bsnode.algorithms.linalg import Array

T = TypeVar("T")

# The class of a byte says how often it is paid: once per change of the channel's statistics, once
# per coherence block, or for every symbol.
Traffic = Literal["statistics", "channel", "data"]

# What an array holds, so that a codec knows how to round it:
#   csi     rows [..., N] of a channel, divided by sqrt(beta)
#   values  any other complex numbers
#   reals   real numbers, which stay exact
#   factor  an upper triangular [..., rows, columns] with a real diagonal, in the units of CSI
Form = Literal["csi", "values", "reals", "factor"]

Pair = tuple[int, int]  # two stations' numbers
Delivered = dict[Pair, Sequence[Array]]  # the arrays that have arrived, by (sender, receiver)


class Ask(Generic[T]):
    """The base of all requests. It makes `yield from request` give an answer of the type T."""

    def __iter__(self) -> Generator[Any, Any, T]:
        answer: T = yield self
        return answer


class Coding(NamedTuple):
    """What a codec may do to the terms of a `Share`, and what it needs to know for that."""

    exact: bool = False  # use complex128, whatever the run's codec is
    # Send a covariance only when it has moved by more than this fraction. None: send it always.
    settle: float | None = None
    # [B, U, M, S]. Belief propagation's values are H x - C g, where C is the covariance beside
    # them. Given g, a codec that rounds C or holds it back mends the values to match.
    g: Array | None = None
    # [B or 1, U]. A covariance well below this size hardly matters to its user.
    negligible: Array | None = None


def _coding_property(field: str) -> Any:
    """Return a property of `Share` that reads and sets one field of its `coding`."""

    def read(share: "Share") -> Any:
        return getattr(share.coding, field)

    def write(share: "Share", value: Any) -> None:
        share.coding = share.coding._replace(**{field: value})

    return property(read, write)


class Sums(NamedTuple):
    """The answer to a `Share`: each user's sums, in the shapes of the terms.

    If `covariances` is the very same object as in the last answer, it has not changed, and
    whatever was computed from it still holds.
    """

    values: Array
    covariances: Array


@dataclass(init=False)
class Share(Ask[Sums]):
    """Add up one term for each user over the stations that serve that user."""

    values: Array | None  # [B, U, M, S]
    covariances: Array | None  # [B or 1, U, M, M], Hermitian and positive semidefinite
    others: bool  # leave this station's own term out of its sums
    traffic: Traffic  # the class of the covariances; values are always data
    coding: Coding

    # Release 0.1.0 had the fields of `coding` on the share itself. They can still be read and set
    # under these names, and given to the constructor by name or in this order.
    exact = _coding_property("exact")
    settle = _coding_property("settle")
    pull = _coding_property("g")
    floor = _coding_property("negligible")

    def __init__(
        self,
        values: Array | None = None,
        covariances: Array | None = None,
        others: bool = False,
        traffic: Traffic = "channel",
        *hints: Any,
        coding: Coding = Coding(),  # noqa: B008
        **named_hints: Any,
    ) -> None:
        self.values = values
        self.covariances = covariances
        self.others = others
        self.traffic = traffic
        self.coding = Coding(*hints) if hints else coding
        for name, value in named_hints.items():
            if name not in ("exact", "settle", "pull", "floor"):
                raise TypeError(f"a Share has no field {name!r}")
            setattr(self, name, value)


@dataclass
class Reduce(Ask[Array]):
    """Combine a real array over all connected stations. Each gets the same answer.

    From an algorithm that runs on `Sites`, the values have a first axis over its stations, and
    the answer has none.
    """

    values: Array
    combine: np.ufunc = np.add
    traffic: Traffic = "data"


class Parcel(NamedTuple):
    """What one station hands to another in a gather, a scatter or a sweep.

    It has room for one array of each class of traffic. An array's shape travels with it. Complex
    arrays are rounded by the run's codec, and real ones stay exact.
    """

    data: Array | None = None
    channel: Array | None = None
    statistics: Array | None = None
    labels: Sequence[float] = ()  # a few plain numbers, which count as the message's header
    # The form of a complex `channel`. None means CSI on the way inward, and values outward.
    form: Form | None = None


@dataclass
class Gather(Ask[dict[int, Parcel]]):
    """Carry each station's parcel to the centre. It is answered with all, the others with none.

    Set `symbols` if the parcels' `data` are users' symbols, unchanged. On shared cables a centre
    has those already, so they add nothing to a carrier's load. All else that is gathered counts.
    """

    parcels: dict[int, Parcel]  # by station
    symbols: bool = False


@dataclass
class Scatter(Ask[dict[int, Parcel]]):
    """Carry the centre's parcels to their stations. The others give none, and get their own."""

    parcels: dict[int, Parcel]  # by station


@dataclass
class TreeSweep(Ask[dict[int, Any]]):
    """Pass parcels along the spanning tree, inward to its root or outward to its leaves.

    Each station has a step, a function that is called when its turn comes. It gets the parcels of
    the stations before it, by sender. It returns one parcel for all stations after it, or a dict
    with one for each.

    The answer has what each station's step returned. Inward it has only what the root's returned,
    so that no process must hold every station's parcel.
    """

    inward: bool
    steps: dict[int, Callable[[dict[int, Parcel]], Any]]  # by station


class Message(NamedTuple):
    """The arrays that one station sends to some of its neighbours in a `Send`."""

    sender: int
    receivers: list[int]
    arrays: Sequence[Array]  # one for each of the request's parts


@dataclass
class Send(Ask[Delivered]):
    """Send arrays to chosen neighbours, in one hop. The answer has the arrays that were awaited.

    No shapes travel, so a receiver must say which it expects.
    """

    parts: tuple[tuple[Form, Traffic], ...]  # what each array of a message is
    messages: list[Message]
    awaited: dict[Pair, Sequence[tuple[int, ...]]]  # the arrays' shapes, by (sender, receiver)

    @classmethod
    def of(cls, arrays: dict[Pair, Array], traffic: Traffic, form: Form = "values") -> "Send":
        """Return a swap: an array for each (sender, receiver), and one of its shape in return."""
        messages = []
        awaited: dict[Pair, Sequence[tuple[int, ...]]] = {}
        for (sender, receiver), array in arrays.items():
            messages.append(Message(sender, [receiver], [array]))
            awaited[receiver, sender] = [array.shape]
        return cls(((form, traffic),), messages, awaited)


Request = Share | Reduce | Gather | Scatter | TreeSweep | Send
Asking = Generator[Request, Any, T]  # what a function gives that makes requests, and returns a T
