"""The result document, field by field. docs/results.md says what each figure means.

A field that a later release added is not required, since stored results lack it.
"""

from typing import Any, Literal, NotRequired

from typing_extensions import TypedDict  # pydantic takes no other before Python 3.12

Status = Literal["paused", "running", "converged", "round_limit", "diverged", "failed", "cancelled"]


class Counts(TypedDict):
    """What was sent to neighbours. In-process there are no wire bytes."""

    messages: int
    payload_bytes: int
    message_bytes: int
    wire_bytes: int | None


class Sent(Counts):
    """The counts in all and by class (statistics, channel, data), and what faults cost."""

    by_class: dict[str, Counts]
    resent_bytes: int
    modelled_resent_bytes: int
    late_messages: int


class Totals(Sent):
    """Of one round, or of several."""

    hops: int
    seconds: float
    modelled_seconds: float


class Times(TypedDict):
    """Where a station's measured time went."""

    compute_seconds: float
    encode_seconds: float
    wait_seconds: float


class Round(Totals, Times):
    """One round's own figures. Rounds count from 1, through all blocks."""

    round: int
    block: int
    error: float | None
    throughput: float | None
    sum_rate: NotRequired[float | None]  # with rates = rounds, once the block has ended
    p5_rate: NotRequired[float | None]
    # Had the block ended here, with the agreement on power:
    ready_seconds: NotRequired[float]
    ready_bytes: NotRequired[int]
    busiest_mbps: NotRequired[float | None]


class Near(Totals):
    """The round from which throughput stays within 1% of exact RZF's, and the totals up to it."""

    round: int


class Ageing(TypedDict):
    """How old the CSI is when it is used, and the rates had it been fresh."""

    age_ms: float
    correlation: float
    fresh_sum: float | None  # not with prediction
    fresh_p5: float | None
    predicted_ms: NotRequired[float]  # how far the stations looked ahead


class Rate(TypedDict):
    """What users get, in bit/s/Hz, and the power that each station spends on it."""

    sum: float
    per_user: list[float]
    sinr_db: list[float | None]
    station_power: list[float]
    power_limit: list[float]
    p5: NotRequired[float]
    power: NotRequired[str]  # the rule
    bound: NotRequired[str]
    prelog: NotRequired[float]
    estimate: NotRequired[str | None]  # why it is not exact
    ageing: NotRequired[Ageing]  # with a speed
    cap: NotRequired[float]  # on each stream


class MeanRate(TypedDict):
    """Means over the blocks that have a rate. `p5` is of the users' means."""

    sum: float
    p5: float
    per_user: list[float]
    blocks: int
    age_ms: float | None
    estimate: str | None  # why a block's rate is not exact


class OverTime(MeanRate):
    within_deadline: MeanRate | None  # a block that misses it counts as 0


class BestRound(TypedDict):
    """The round after which to stop, on an ageing channel and within any deadline."""

    round: int
    modelled_ms: float
    message_bytes: int
    rate: Rate


class Deadline(TypedDict):
    """The last round that ends within this modelled time."""

    ms: float
    round: int | None
    error: float | None
    throughput: float | None
    rate: Rate | None
    message_bytes: NotRequired[int]  # sent by then


class HandOver(TypedDict):
    """The round after which conjugate gradients took over from BP."""

    round: int
    cause: str


class Scores(TypedDict):
    error: float | None
    throughput: float | None
    within_1_percent: Near | None
    rounds_to_tol: int | None
    rate: Rate | None
    deadline: Deadline | None
    hand_overs: list[HandOver]
    best_round: NotRequired[BestRound | None]


_Ends = TypedDict("_Ends", {"from": list[int | str], "to": list[int | str]})


class BlockCables(_Ends):
    """Columns, with an entry for each direction of a cable. They mean what `CableLoad`'s do."""

    message_bytes: list[int]
    mbps: list[float]
    data_mbps: list[float] | None  # null without a rate


class BlockSummary(Totals, Scores):
    """One coherence block."""

    block: int
    status: Status
    rounds: int
    reference_throughput: float | None
    reference_rate: Rate | None
    age_ms: NotRequired[float | None]  # of the shared CSI when it is first used, if it ages
    csi_of: NotRequired[int]  # the block in which that CSI was shared
    cables: NotRequired[BlockCables]
    delivered_mbps: NotRequired[float | None]  # with whole_carrier


class Latency(TypedDict):
    """One way, in ms."""

    p50: float
    p95: float
    max: float
    samples: int


_Stations = TypedDict("_Stations", {"from": int, "to": int})


class Pair(_Stations, Sent):
    """What one station sent to one neighbour."""

    on_socket: bool
    latency_ms: Latency | None


class BusiestStation(TypedDict):
    station: int
    message_bytes: int


class BusiestPair(TypedDict):
    between: list[int]
    message_bytes: int


class Star(TypedDict):
    """`central`'s traffic, had each station a cable of its own to the one that solves."""

    message_bytes: int
    busiest_link_bytes: int


class Loads(TypedDict):
    latency_ms: Latency | None
    busiest_station: BusiestStation
    busiest_link: BusiestPair
    links: list[Pair]


_Nodes = TypedDict("_Nodes", {"from": int | str, "to": int | str})


class CableLoad(_Nodes):
    """One direction of a cable. A number is a station, and a name a switch."""

    message_bytes: int
    mbps: float  # the scheme's own messages
    data_mbps: NotRequired[float]  # users' data, as delivered
    rate_mbps: float | None  # what it can carry


class Delivery(TypedDict):
    """Of the users' data to their stations, at the radio rates."""

    total_mbps: float
    busiest_mbps: float


class Carrier(TypedDict):
    """What the network delivers over the whole carrier. Without a rate, the last four are null."""

    delay_ms: float
    fits: bool  # the scheme's messages alone exceed no cable
    delivered_mbps: float | None
    per_user_mbps: list[float] | None
    p5_mbps: float | None
    needed_mbps: float | None  # on the busiest cable, had no user been held back


class Load(TypedDict):
    """In Mbit/s for the carrier."""

    busiest: CableLoad | None
    busiest_mbps: float
    total_mbps: float
    by_class: dict[str, float]
    overloaded: int  # directions whose load is above their rate
    delivery: Delivery | None


class Backhaul(Totals, Loads):
    """The whole run's traffic, and where it gathered."""

    star: Star | None
    cables: NotRequired[list[CableLoad]]
    load: NotRequired[Load]
    # Only on shaped cables: the part of `seconds` that is the testbed's computing and coding.
    testbed_seconds: NotRequired[float]


class Station(Times):
    station: int
    node: str | None
    alive: bool
    message_bytes: int


class ScenarioFacts(TypedDict):
    stations: int
    users: int
    antennas: int
    streams: int
    links: int
    batch: int
    symbols: int
    rho: float | None
    station_xy: list[list[float]] | None
    user_xy: list[list[float]] | None
    station_names: NotRequired[list[list[str]]]  # each column of the positions that names them
    serving: list[list[int]]
    pilots: NotRequired[list[int] | None]  # of each stream


class Scheme(TypedDict):
    """The scheme's contract in this run, and so which figures say something about it."""

    iterative: bool
    aims_at_rzf: bool
    needs: NotRequired[list[str]]
    pattern: NotRequired[str]
    output: NotRequired[str]
    target: NotRequired[str | None]
    options: NotRequired[dict[str, str]]  # with their help texts; `spec.params` has given values
    power: NotRequired[str]  # its default rule


class Reference(TypedDict):
    """The scores of exact RZF."""

    throughput: float | None
    rate: Rate | None


class Control(TypedDict):
    """The orchestrator's own traffic, which is no backhaul."""

    daemons: int  # that host stations
    bytes: int
    centre: NotRequired[str | None]  # the URL of a centre's own daemon


class Event(TypedDict):
    round: int
    event: str
    classes: NotRequired[list[str]]
    backhaul: NotRequired[dict[str, Any]]
    stations: NotRequired[list[int]]
    cause: NotRequired[str]


class Heading(TypedDict):
    id: str
    name: str | None
    created: str
    message: str


class ResultData(Heading, Scores):
    """A run's result. Over several blocks, the scores are the last one's."""

    format_version: int
    version: str
    status: Status
    alpha: float | None
    scheme: NotRequired[Scheme]
    carrier: NotRequired[Carrier | None]
    block: NotRequired[int]  # whose x, error and rate these are
    over_time: NotRequired[OverTime | None]
    reference: Reference
    events: list[Event]
    warnings: list[str]
    notes: list[str]
    spec: dict[str, Any]
    inputs: dict[str, str]
    scenario: ScenarioFacts
    rounds: list[Round]
    blocks: list[BlockSummary]
    backhaul: Backhaul
    control: Control
    stations: list[Station]


class Brief(Heading):
    """A run's line in a list. One that another process drives has the status `live`."""

    status: Status | Literal["live"]
    error: float | None
    throughput: float | None
    source: str
    algorithm: str
    routing: str
    codec: str
    rounds: int
    message_bytes: int
    outcome: NotRequired[str]  # the status in words
    sum_rate: NotRequired[float | None]
    seed: NotRequired[int]
    block: NotRequired[int]  # of an open run: the one that its stations are at
