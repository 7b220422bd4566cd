"""What the orchestrator tells a daemon, and the columns of what it hears back."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, InstanceOf, model_validator

from bsnode.algorithms.linalg import Array
from bsnode.limits import MAX_ANTENNAS, MAX_ROUNDS
from bsnode.options import Impairments, Method, Strict

CLASSES = ("statistics", "channel", "data")
COUNTS = ("messages", "payload_bytes", "message_bytes", "wire_bytes")
# One station's record of a round: the counts for each class, then these.
EXTRAS = (
    "resent_bytes",
    "modelled_resent_bytes",
    "late_messages",
    "hops",
    "compute_seconds",
    "encode_seconds",
    "wait_seconds",
    "modelled_seconds",
)


def _finite(array: Array) -> Array:
    if not np.isfinite(array).all():
        raise ValueError("the array holds a NaN or an infinity")
    return array


Finite = Annotated[InstanceOf[np.ndarray], AfterValidator(_finite)]
Number = Annotated[int, Field(ge=0, lt=1 << 31)]


class User(Strict):
    user: Number
    antennas: int = Field(ge=1, le=MAX_ANTENNAS)
    beta: float = Field(ge=0)
    stations: list[Number]  # all that serve the user, in rising order
    anchor: Number


class TreePlace(Strict):
    """A station's place in the spanning tree of its connected component."""

    parent: Number | None
    children: list[Number]
    depth: Number
    height: Number  # the greatest depth in the tree


class Inputs(Strict):
    """A station's own arrays, in the user's units. Those left out stay as they were."""

    h: Finite | None = None  # [B, U, M, N]
    s: Finite | None = None  # [B, U, M, S]
    r: Finite | None = None  # [U, M, M]
    t: Finite | None = None  # [U, N, N]


class Assignment(Strict):
    station: Number
    power: float = Field(gt=0)
    users: list[User]
    tree: TreePlace
    inputs: Inputs
    addresses: dict[Number, str]  # of neighbours at other daemons

    @property
    def neighbours(self) -> set[int]:
        return {station for user in self.users for station in user.stations} - {self.station}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for user in self.users:
            members = set(user.stations)
            if user.stations != sorted(members) or not {self.station, user.anchor} <= members:
                raise ValueError(f"user {user.user} must list this station and its anchor, sorted")
        if not {self.tree.parent, *self.tree.children} - {None} <= self.neighbours:
            raise ValueError("the tree has a link to a station that is not a neighbour")
        return self


class Emulation(Strict):
    seed: int = Field(0, ge=0)
    # For each sending station, the links to its neighbours. Empty: no emulation.
    links: dict[Number, dict[Number, Impairments]] = Field(default_factory=dict)


class Deployment(Strict):
    """The stations of one run that one daemon hosts."""

    version: Literal[1]
    method: Method
    # Network-wide scales that bring the numbers near 1, so that no codec depends on units.
    channel_unit: float = Field(gt=0)
    symbol_unit: float = Field(gt=0)
    zero_forcing: bool = False  # some user, maybe elsewhere, has beta = 0
    stations: list[Assignment] = Field(min_length=1)
    emulation: Emulation = Emulation()
    lease: float = Field(
        60.0, gt=0, le=400_000
    )  # seconds without an order until the run is dropped


class Block(Strict):
    """New inputs for every hosted station. Rounds count from 1 again."""

    inputs: dict[Number, Inputs]


class Order(Strict):
    to: int = Field(ge=0, le=MAX_ROUNDS, description="start no round after this one")
    after: int = Field(0, ge=0, le=MAX_ROUNDS, description="report the rounds after this one")
    wait: float = Field(0.0, ge=0, le=30, description="answer after this many seconds at most")
    tol: float | None = Field(None, ge=0, lt=1, description="a new tolerance")
