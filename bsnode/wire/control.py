"""What the orchestrator tells a daemon: a `Deployment`, later blocks' `Inputs`, and `Order`s.

A daemon hosts some of the network's stations, and is told only what concerns them. Whatever a
network has many of is a table with a NumPy vector for each column, which stays quick to send and
to check for thousands of stations. Stations and users go by their numbers in the whole network.

Three words recur. A user's cluster is the stations that serve it. Its anchor is the one of these
that speaks for it. Each connected part of the network has a spanning tree, which carries the
sums over all of its stations.
"""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Field, InstanceOf, WithJsonSchema, model_validator

from bsnode import __version__
from bsnode.algorithms.linalg import Array
from bsnode.limits import MAX_ANTENNAS, MAX_ROUNDS
from bsnode.options import Method, StrictModel

CONTROL_VERSION = 4  # of deployments and reports
NUMBER_BITS = 31  # that the number of a station, a user or a stream may take
MAX_NUMBER = (1 << NUMBER_BITS) - 1


def combined_key(first: Array, second: Array) -> Array:
    """Return an integer for each two numbers, which sorts by the first and then by the second."""
    keys: Array = first << NUMBER_BITS | second
    return keys


def _check_finite(array: Array) -> Array:
    if not np.isfinite(array).all():
        raise ValueError("the array holds a NaN or an infinity")
    return array


def _vector_of(dtype_kind: str, least: float, most: float) -> AfterValidator:
    """Return a validator for vectors of integers (kind "i") or floats ("f") within these bounds."""

    def check(array: Array) -> Array:
        is_vector = array.ndim == 1 and array.dtype.kind == dtype_kind
        if is_vector and ((least <= array) & (array <= most)).all():
            return array
        numbers = "whole numbers" if dtype_kind == "i" else "real numbers"
        raise ValueError(f"needs a vector of {numbers} from {least:g} to {most:g}")

    return AfterValidator(check)


_ARRAY_SCHEMA = {"type": "object", "description": "an array: the map of dtype, shape and data"}
AnyArray = Annotated[InstanceOf[np.ndarray], WithJsonSchema(_ARRAY_SCHEMA)]
Finite = Annotated[AnyArray, AfterValidator(_check_finite)]
Numbers = Annotated[AnyArray, _vector_of("i", 0, MAX_NUMBER)]
Antennas = Annotated[AnyArray, _vector_of("i", 1, MAX_ANTENNAS)]
NonNegative = Annotated[AnyArray, _vector_of("f", 0, 1e300)]
Positive = Annotated[AnyArray, _vector_of("f", 1e-300, 1e300)]


class ColumnTable(StrictModel):
    """A table whose fields are its columns, which are vectors of one length."""

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        lengths = {len(column) for column in vars(self).values()}
        if len(lengths) > 1:
            raise ValueError("the columns differ in length")
        return self


class StationTable(ColumnTable):
    """The hosted stations, by rising number, and their places in the spanning trees."""

    number: Numbers
    antennas: Antennas
    power: Positive  # the station's limit
    root: Numbers  # stations with the same root are connected
    parent: Numbers  # a root is its own parent
    depth: Numbers  # edges between the station and its root
    height: Numbers  # the greatest depth in the station's tree


class ChildTable(ColumnTable):
    """The edges of the spanning trees that lead down from hosted stations."""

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
    beta: NonNegative  # the regularizer of RZF
    anchor: Numbers
    first_stream: Numbers  # streams are numbered through the network, user by user
    noise: NonNegative  # 0 where a run has none


class ClusterTable(ColumnTable):
    """All serving links of the users in `UserTable`, hosted or not, by user and then by station."""

    user: Numbers
    station: Numbers


class HearingTable(ColumnTable):
    """All links of the hosted stations and of their neighbours, by station and then by user.

    A station may hear users that it does not serve, and some schemes take account of them.
    """

    station: Numbers
    user: Numbers
    station_antennas: Antennas
    user_antennas: Antennas
    beta: NonNegative
    first_stream: Numbers
    serves: Annotated[AnyArray, _vector_of("i", 0, 1)]


class FedUserTable(ColumnTable):
    """All users of the network, for a scheme that has all symbols fed in at the tree's root."""

    antennas: Antennas
    beta: NonNegative


class Inputs(StrictModel):
    """The hosted stations' arrays for one block. Those that are left out stay as they were.

    They are in the units of whoever started the run. B is the batch and S the symbols. E runs over
    the links of `ClusterTable` whose station is hosted, and K over `UserTable`. M and N are the
    most antennas of one of these users and stations. V runs over the links of `HearingTable` whose
    station is hosted.
    """

    h: Finite | None = None  # [B, E, M, N] the channel, as the stations know it
    s: Finite | None = None  # [B, K, M, S] the users' symbols
    feed: Finite | None = None  # [B, the streams of `FedUserTable`, S] all users' symbols
    r: Finite | None = None  # [E, M, M] each link's correlation at the user
    t: Finite | None = None  # [E, N, N] each link's correlation at the station
    gains: Finite | None = None  # [E] the mean power of an entry of the true channel
    strengths: Finite | None = None  # [E] the expected squared norm of a row of h
    link_errors: Finite | None = None  # [E, N, N] E[e^H e] for the error e of h, to regularize by
    heard: Finite | None = None  # [B, V, the most antennas of a user heard, N] channels
    errors: Finite | None = None  # [V, N, N] E[e^H e] for the error e of the estimate
    # With the next two, `heard` is what the old CSI predicts for the moment of transmission.
    fresh: Finite | None = None  # like `heard`: what the station measures at that moment
    innovations: Finite | None = None  # [V, N, N] E[e^H e] for the error e of the prediction
    held: bool = False  # the last block's precoder stays in use, with its powers
    block: int = Field(0, ge=0)  # its number in the run, on which the stations' random draws depend


class Impairments(ColumnTable):
    """Emulated cables: a row for each direction between two neighbours. One left out is ideal."""

    sender: Numbers
    receiver: Numbers
    delay_ms: Annotated[AnyArray, _vector_of("f", 0, 10_000)]
    jitter_ms: Annotated[AnyArray, _vector_of("f", 0, 10_000)]
    rate_mbps: Annotated[AnyArray, _vector_of("f", 1e-3, np.inf)]
    loss: Annotated[AnyArray, _vector_of("f", 0, 0.9)]  # a probability


class Emulation(StrictModel):
    """The backhaul that the hosted stations emulate, and the seed of its jitter and losses."""

    seed: int = Field(0, ge=0)
    impairments: Impairments | None = None  # None: no emulation


class RadioSettings(StrictModel):
    """How a daemon serves a run whose CSI comes from radios, and not from the orchestrator."""

    deadline_s: float = Field(gt=0, le=3600)  # from a radio's request until its answer
    stations: int = Field(ge=1)  # of the network. A higher number is a centre, which has no radio
    keeps_arrays: bool  # CSI and answers are kept, for the orchestrator to score
    logs_messages: bool = False  # each message's times are kept too
    rejoins: bool = False  # the run is under way, and this daemon was restarted


class Deployment(StrictModel):
    """All that one daemon needs to host its stations of one run."""

    version: int
    method: Method

    # Network-wide scales that bring the numbers near 1, so that no codec depends on units.
    channel_unit: float = Field(gt=0)
    symbol_unit: float = Field(gt=0)
    noise_unit: float = Field(1.0, gt=0)  # the channel at which a station's power equals the noise

    zero_forcing: bool = False  # some user, maybe elsewhere, has beta = 0
    overloaded: bool = False  # the network has more streams than antennas, and no beta is 0
    hardening: bool = False  # a power rule plans for the channel-hardening bound on rates
    centre_apart: bool = False  # the centre is a switch, for which the root's daemon stands in
    streams: int = Field(ge=0, lt=1 << NUMBER_BITS)  # of the whole network
    all_users: int = Field(0, ge=0, lt=1 << NUMBER_BITS)  # how many the whole network has
    power_per_stream: float = Field(0.0, ge=0)  # the sum of all stations' limits, over `streams`
    age: float = Field(0.0, ge=0)  # seconds from `Inputs.heard` to `Inputs.fresh`
    apart: bool = False  # no instance of the algorithm serves several stations
    seed: int = Field(0, ge=0)  # of the stations' random generators

    stations: StationTable
    children: ChildTable
    cabled: CableNeighbourTable
    users: UserTable
    clusters: ClusterTable
    hearing: HearingTable | None = None  # for a scheme that needs `heard`
    fed: FedUserTable | None = None  # for a scheme that needs `feed`, at a root
    limits: Positive | None = None  # the power limits of all stations, for a centre
    # In precoder mode on a network in parts: the root of the part that each column belongs to.
    column_roots: Numbers | None = None
    inputs: Inputs  # of the first block

    addresses: dict[int, str]  # of neighbours at other daemons
    emulation: Emulation = Emulation()
    radios: RadioSettings | None = None
    # Seconds without an order until the run is dropped.
    lease: float = Field(60.0, gt=0, le=400_000)
    # Orders come in turns, each after all daemons have answered the last. A neighbour's silence
    # then counts from the next order: until it comes, the neighbour may have had none.
    stepped: bool = False

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        """Check the version before the keys, since another version has other keys."""
        if isinstance(values, dict):
            _check_version(values.get("version"))
        return StrictModel._known_keys.__func__(cls, values)

    @model_validator(mode="after")
    def _check_tables(self) -> Self:
        """Check that the tables fit together, so that no index made from them can be wrong."""
        _check_clusters(self.stations, self.users, self.clusters)
        _check_trees(self.stations, self.children, self.cabled)
        if self.hearing:
            _check_hearing(self.hearing, self.clusters)
        return self


class Order(StrictModel):
    """An order to run up to a round of the current block, and to answer with reports."""

    to: int = Field(ge=0, le=MAX_ROUNDS, description="start no round after this one")
    after: int = Field(0, ge=0, le=MAX_ROUNDS, description="report the rounds after this one")
    wait: float = Field(0.0, ge=0, le=30, description="answer after this many seconds at most")
    tol: float | None = Field(None, ge=0, lt=1, description="a new tolerance")
    log_as_block: int | None = Field(
        None, ge=0, le=MAX_NUMBER, description="log each message's times, under this block's number"
    )


def _check_version(version: Any) -> None:
    if isinstance(version, int) and version != CONTROL_VERSION:
        older = "the orchestrator" if version < CONTROL_VERSION else "this daemon"
        raise ValueError(
            f"this daemon, of release {__version__}, takes deployments of version "
            f"{CONTROL_VERSION} and was sent version {version}; upgrade {older}"
        )


def _check_clusters(stations: StationTable, users: UserTable, clusters: ClusterTable) -> None:
    """Check that the users are just those of the hosted stations, each with its whole cluster."""
    link_keys = combined_key(clusters.user, clusters.station)
    if not (_rises(stations.number) and _rises(users.number) and _rises(link_keys)):
        raise ValueError("stations, users and clusters must be sorted, with no row twice")

    served_users = clusters.user[np.isin(clusters.station, stations.number)]
    anchor_keys = combined_key(users.number, users.anchor)
    if not (
        len(stations.number)
        and np.array_equal(np.unique(served_users), users.number)
        and np.isin(clusters.user, users.number).all()
        and np.isin(anchor_keys, link_keys).all()
    ):
        raise ValueError("each user's cluster must hold a hosted station, and the anchor")


def _check_trees(stations: StationTable, children: ChildTable, cabled: CableNeighbourTable) -> None:
    if (stations.depth > stations.height).any() or stations.height.max() > MAX_ROUNDS:
        raise ValueError("a station lies deeper than its tree is high")
    if not np.isin([*children.parent, *cabled.station], stations.number).all():
        raise ValueError("a cable or an edge of the tree leads from a station that is not hosted")


def _check_hearing(hearing: HearingTable, clusters: ClusterTable) -> None:
    is_sorted = _rises(combined_key(hearing.station, hearing.user))
    serving_keys = combined_key(hearing.user, hearing.station)[hearing.serves > 0]
    link_keys = combined_key(clusters.user, clusters.station)
    if not (is_sorted and np.isin(link_keys, serving_keys).all()):
        raise ValueError("hearing must be sorted, and hold every link of the clusters")


def _rises(values: Array) -> bool:
    """Return whether a vector is sorted, with no value twice."""
    return bool((np.diff(values) > 0).all())
