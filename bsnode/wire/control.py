"""What the orchestrator tells a daemon. Whatever a network has many of is an array."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Field, InstanceOf, WithJsonSchema, model_validator

from bsnode import __version__
from bsnode.algorithms.linalg import Array
from bsnode.limits import MAX_ANTENNAS, MAX_ROUNDS
from bsnode.options import Method, StrictModel

CONTROL_VERSION = 4  # of deployments and reports


def _finite(array: Array) -> Array:
    if not np.isfinite(array).all():
        raise ValueError("the array holds a NaN or an infinity")
    return array


def _within(kinds: str, least: float, most: float) -> AfterValidator:
    def check(array: Array) -> Array:
        fits = array.ndim == 1 and array.dtype.kind in kinds
        if not (fits and ((least <= array) & (array <= most)).all()):
            what = "whole numbers" if kinds == "i" else "real numbers"
            raise ValueError(f"needs a vector of {what} from {least:g} to {most:g}")
        return array

    return AfterValidator(check)


_AS_JSON = {"type": "object", "description": "an array: the map of dtype, shape and data"}
AnyArray = Annotated[InstanceOf[np.ndarray], WithJsonSchema(_AS_JSON)]
Finite = Annotated[AnyArray, AfterValidator(_finite)]
Numbers = Annotated[AnyArray, _within("i", 0, (1 << 31) - 1)]
Antennas = Annotated[AnyArray, _within("i", 1, MAX_ANTENNAS)]


class ColumnTable(StrictModel):
    """A table, with a vector for each column."""

    @model_validator(mode="after")
    def _one_length(self) -> Self:
        if len({len(column) for column in vars(self).values()}) > 1:
            raise ValueError("the columns differ in length")
        return self


class StationTable(ColumnTable):
    """The hosted stations, by rising number, and their places in the spanning trees."""

    number: Numbers
    antennas: Antennas
    power: Annotated[AnyArray, _within("f", 1e-300, 1e300)]
    root: Numbers  # stations with the same root are connected
    parent: Numbers  # a root's is itself
    depth: Numbers
    height: Numbers  # the greatest depth in the tree


class ChildTable(ColumnTable):
    """The edges of the trees that lead down from hosted stations."""

    parent: Numbers
    child: Numbers


class CableNeighbourTable(ColumnTable):
    """The hosted stations' neighbours along the cables, for a scheme that follows them."""

    station: Numbers
    neighbour: Numbers


class UserTable(ColumnTable):
    """The users that a hosted station serves, by rising number."""

    number: Numbers
    antennas: Antennas
    beta: Annotated[AnyArray, _within("f", 0, 1e300)]
    anchor: Numbers
    first_stream: Numbers
    noise: Annotated[AnyArray, _within("f", 0, 1e300)]  # 0 where a run has none


class ClusterTable(ColumnTable):
    """All links of those users, hosted or not, by user and then by station."""

    user: Numbers
    station: Numbers


class HearingTable(ColumnTable):
    """All links of the hosted stations and their neighbours, by station and then by user."""

    station: Numbers
    user: Numbers
    station_antennas: Antennas
    user_antennas: Antennas
    beta: Annotated[AnyArray, _within("f", 0, 1e300)]
    first_stream: Numbers
    serves: Annotated[AnyArray, _within("i", 0, 1)]


class FedUserTable(ColumnTable):
    """All users of the network, for a root at which their symbols enter."""

    antennas: Antennas
    beta: Annotated[AnyArray, _within("f", 0, 1e300)]


class Inputs(StrictModel):
    """The hosted stations' own arrays, in the user's units. Those left out stay as they were.

    E runs over the links of `ClusterTable` whose station is hosted, and K over `UserTable`.
    M and N are the
    most antennas of one of these users and stations. V runs over the links of `HearingTable` whose
    station is hosted.
    """

    h: Finite | None = None  # [B, E, M, N]
    s: Finite | None = None  # [B, K, M, S]
    feed: Finite | None = None  # [B, the streams of `FedUserTable`, S]
    r: Finite | None = None  # [E, M, M]
    t: Finite | None = None  # [E, N, N]
    gains: Finite | None = None  # [E] the mean power of an entry of the true channel
    strengths: Finite | None = None  # [E] the expected squared norm of a row of h
    link_errors: Finite | None = None  # [E, N, N] E[e^H e] for the error e of h, to regularize by
    heard: Finite | None = None  # [B, V, the most antennas of a user heard, N]
    errors: Finite | None = None  # [V, N, N] E[e^H e] for the error e of the estimate
    # With these, `heard` is what the old CSI predicts for the moment of transmission:
    fresh: Finite | None = None  # like `heard`: what the station measures at that moment
    innovations: Finite | None = None  # [V, N, N] E[e^H e] for the error e of the prediction
    held: bool = False  # the last block's precoder stays in use, with its powers


class Impairments(ColumnTable):
    """One row for each direction between two neighbours. One that is left out is ideal."""

    sender: Numbers
    receiver: Numbers
    delay_ms: Annotated[AnyArray, _within("f", 0, 10_000)]
    jitter_ms: Annotated[AnyArray, _within("f", 0, 10_000)]
    rate_mbps: Annotated[AnyArray, _within("f", 1e-3, np.inf)]
    loss: Annotated[AnyArray, _within("f", 0, 0.9)]


class Emulation(StrictModel):
    seed: int = Field(0, ge=0)
    impairments: Impairments | None = None  # None: no emulation


class Deployment(StrictModel):
    """The stations of one run that one daemon hosts."""

    version: int
    method: Method
    # Network-wide scales that bring the numbers near 1, so that no codec depends on units.
    channel_unit: float = Field(gt=0)
    symbol_unit: float = Field(gt=0)
    noise_unit: float = Field(1.0, gt=0)  # the channel at which a station's power equals the noise
    zero_forcing: bool = False  # some user, maybe elsewhere, has beta = 0
    overloaded: bool = False  # the network has more streams than antennas, and no beta is 0
    hardening: bool = False  # the bound for which a power rule plans
    centre_apart: bool = False  # the centre is a switch, for which the root's daemon stands in
    streams: int = Field(ge=0, lt=1 << 31)  # of the whole network
    age: float = Field(0.0, ge=0)  # of `heard` at the moment of `fresh`
    apart: bool = False  # no instance of the algorithm serves several stations
    stations: StationTable
    children: ChildTable
    cabled: CableNeighbourTable
    users: UserTable
    clusters: ClusterTable
    hearing: HearingTable | None = None  # for a scheme that hears
    fed: FedUserTable | None = None
    limits: Annotated[AnyArray, _within("f", 1e-300, 1e300)] | None = None  # of all stations
    # In precoder mode on a network in parts: the root of the part that each column belongs to.
    column_roots: Numbers | None = None
    inputs: Inputs
    addresses: dict[int, str]  # of neighbours at other daemons
    emulation: Emulation = Emulation()
    # Seconds without an order until the run is dropped.
    lease: float = Field(60.0, gt=0, le=400_000)
    # Orders come in turns, each after all daemons have answered the last. A neighbour's silence
    # then counts from the next order: until it comes, the neighbour may have had none.
    stepped: bool = False

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        version = values.get("version") if isinstance(values, dict) else None
        if isinstance(version, int) and version != CONTROL_VERSION:
            older = "the orchestrator" if version < CONTROL_VERSION else "this daemon"
            raise ValueError(
                f"this daemon, of release {__version__}, takes deployments of version "
                f"{CONTROL_VERSION} and was sent version {version}; upgrade {older}"
            )
        return StrictModel._known_keys.__func__(cls, values)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        stations, users, clusters = self.stations, self.users, self.clusters
        links = clusters.user << 31 | clusters.station
        if any((np.diff(v) <= 0).any() for v in (stations.number, users.number, links)):
            raise ValueError("stations, users and clusters must be sorted, with no row twice")
        served = clusters.user[np.isin(clusters.station, stations.number)]
        if not (
            len(stations.number)
            and np.array_equal(np.unique(served), users.number)
            and np.isin(clusters.user, users.number).all()
            and np.isin(users.number << 31 | users.anchor, links).all()
        ):
            raise ValueError("each user's cluster must hold a hosted station, and the anchor")
        if (stations.depth > stations.height).any() or stations.height.max() > MAX_ROUNDS:
            raise ValueError("a station lies deeper than its tree is high")
        if not np.isin([*self.children.parent, *self.cabled.station], stations.number).all():
            raise ValueError(
                "a cable or an edge of the tree leads from a station that is not hosted"
            )
        if hearing := self.hearing:
            served = (hearing.user << 31 | hearing.station)[hearing.serves > 0]
            ordered = (np.diff(hearing.station << 31 | hearing.user) > 0).all()
            if not (ordered and np.isin(links, served).all()):
                raise ValueError("hearing must be sorted, and hold every link of the clusters")
        return self


class Order(StrictModel):
    to: int = Field(ge=0, le=MAX_ROUNDS, description="start no round after this one")
    after: int = Field(0, ge=0, le=MAX_ROUNDS, description="report the rounds after this one")
    wait: float = Field(0.0, ge=0, le=30, description="answer after this many seconds at most")
    tol: float | None = Field(None, ge=0, lt=1, description="a new tolerance")
