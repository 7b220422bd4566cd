"""What an algorithm may ask for. It never learns how the answer travelled.

`answer = yield from request` has the type that the request's class names. A plain `yield` gives
the same answer, untyped.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import numpy as np

from bsnode.algorithms.linalg import Array

T = TypeVar("T")
# How often a byte is paid: per change of CCoI, per coherence block, or per symbol.
Traffic = Literal["statistics", "channel", "data"]
# What an array holds, for a codec: whitened CSI [..., N], other complex numbers, or exact reals.
# A factor [..., rows, columns] is in the units of CSI, and upper triangular with a real diagonal.
Form = Literal["csi", "values", "reals", "factor"]
Pair = tuple[int, int]  # two stations' numbers
Delivered = dict[Pair, Sequence[Array]]


class Ask(Generic[T]):
    def __iter__(self) -> Generator[Any, Any, T]:
        answer: T = yield self
        return answer


class Coding(NamedTuple):
    """What a codec may do to a share's terms, and what it needs to know for that."""

    exact: bool = False  # use complex128, whatever the run's codec
    # Send a covariance only when it has moved by more than this fraction. None: always.
    settle: float | None = None
    # BP's values are H x - C g. Given g, a codec that rounds or holds back C mends them to match.
    g: Array | None = None  # [B, U, M, S]
    # [B or 1, U]. A covariance well below this size hardly matters to its user.
    negligible: Array | None = None


def _of_coding(name: str) -> Any:
    def change(share: "Share", value: Any) -> None:
        share.coding = share.coding._replace(**{name: value})

    return property(lambda share: getattr(share.coding, name), change)


class Sums(NamedTuple):
    """Covariances that are the very object of the last answer have not changed."""

    values: Array
    covariances: Array


@dataclass(init=False)
class Share(Ask[Sums]):
    """Add up one term per user over that user's stations."""

    values: Array | None  # [B, U, M, S]
    covariances: Array | None  # [B or 1, U, M, M], Hermitian and not negative
    others: bool  # leave this station's own term out of its sum
    traffic: Traffic  # the class of the covariances; values are always data
    coding: Coding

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
        self.values, self.covariances = values, covariances
        self.others, self.traffic = others, traffic
        self.coding = Coding(*hints) if hints else coding
        for name, value in named_hints.items():
            if name not in ("exact", "settle", "pull", "floor"):
                raise TypeError(f"a Share has no field {name!r}")
            setattr(self, name, value)

    # The fields of `coding` can also be given, read and set one by one, under these names.
    exact, settle, pull, floor = map(_of_coding, Coding._fields)


@dataclass
class Reduce(Ask[Array]):
    """Combine a real array over all connected stations. Each gets the same answer.

    From `Sites`, the values have a first axis over stations, and the answer has none.
    """

    values: Array
    combine: np.ufunc = np.add
    traffic: Traffic = "data"


class Parcel(NamedTuple):
    """An array for each class of traffic. Its shape travels with it, and real ones stay exact."""

    data: Array | None = None
    channel: Array | None = None
    statistics: Array | None = None
    labels: Sequence[float] = ()  # a few plain numbers, which count as the message's header
    form: Form | None = None  # of a complex `channel`, if not CSI inward and values outward


@dataclass
class Gather(Ask[dict[int, Parcel]]):
    """Carry each station's parcel to the centre, which alone is answered, with all of them.

    Set `symbols` if the parcels' `data` are users' symbols, unchanged. On shared cables a centre
    has those already, so they add nothing to a carrier's load. All else that is gathered counts.
    """

    parcels: dict[int, Parcel]  # by station
    symbols: bool = False


@dataclass
class Scatter(Ask[dict[int, Parcel]]):
    """Carry the centre's parcels to their stations. The others give none, and get their own."""

    parcels: dict[int, Parcel]


@dataclass
class TreeSweep(Ask[dict[int, Any]]):
    """Pass along the tree. A station's step gets the parcels of those before it, by sender, and
    gives one parcel for those after it, or one each. The answer has what each step gave;
    inward, only what the root's gave, so that no process must hold every station's parcel."""

    inward: bool
    steps: dict[int, Callable[[dict[int, Parcel]], Any]]  # by station


class Message(NamedTuple):
    sender: int
    receivers: list[int]  # neighbours
    arrays: Sequence[Array]  # one for each part


@dataclass
class Send(Ask[Delivered]):
    """Arrays for chosen neighbours, in one hop. The answer has the arrays for each of `awaited`."""

    parts: tuple[tuple[Form, Traffic], ...]
    messages: list[Message]
    awaited: dict[Pair, Sequence[tuple[int, ...]]]  # (sender, receiver): shapes

    @classmethod
    def of(cls, arrays: dict[Pair, Array], traffic: Traffic, form: Form = "values") -> "Send":
        """One array over each pair, for one of the same shape the other way."""
        messages = [Message(a, [b], [array]) for (a, b), array in arrays.items()]
        return cls(((form, traffic),), messages, {p[::-1]: [a.shape] for p, a in arrays.items()})


Request = Share | Reduce | Gather | Scatter | TreeSweep | Send
Asking = Generator[Request, Any, T]  # a function that makes requests, and then gives a T
