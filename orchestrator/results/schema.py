"""The result document, field by field. docs/results.md says what each figure means.

`ResultData`, near the end, is the whole document, and the other classes are its parts. They are
typed dicts, so a result is plain JSON. Their names and docstrings are also the schemas of the REST
API, which is why neither classes nor fields may be renamed.

A field that a later release added is `NotRequired`, since results that were stored earlier lack it.

A *block* is one coherence block, for which the stations find a precoder in one or more *rounds* of
messages. A *cable* is a backhaul link. `error` is the relative distance of the stations' output
from that of exact RZF, and `throughput` is the paper's own measure of that output.
"""

from typing import Any, Literal, NotRequired

from typing_extensions import TypedDict  # pydantic takes no other before Python 3.12

Status = Literal["paused", "running", "converged", "round_limit", "diverged", "failed", "cancelled"]
FINISHED_STATUSES = ("converged", "round_limit")  # a block that ends with one of these has rates


class Counts(TypedDict):
    """The messages that stations sent to their neighbours, and three measures of their size."""

    messages: int
    payload_bytes: int  # the coded numbers alone
    message_bytes: int  # the whole msgpack messages
    wire_bytes: int | None  # all that was written to sockets; None in-process


class Sent(Counts):
    """What was sent, in all and by class of traffic, and what faults of the backhaul cost."""

    by_class: dict[str, Counts]  # statistics, channel and data
    resent_bytes: int  # after a broken connection
    modelled_resent_bytes: int  # after an emulated loss
    late_messages: int  # that stations went on without, in lossy mode


class Totals(Sent):
    """The traffic and the duration of one round, or their sums over several."""

    hops: int  # crossings from neighbour to neighbour, one after the other
    seconds: float  # measured on the wall clock
    modelled_seconds: float  # that the messages take on the cables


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
    operations: NotRequired[int | None]  # of all processors; None unless all were counted
    sum_rate: NotRequired[float | None]  # with rates = rounds, once the block has ended
    p5_rate: NotRequired[float | None]
    # What it would have cost to end the block here, including the stations' agreement on power:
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
    fresh_sum: float | None  # None if the stations predict the channel
    fresh_p5: float | None
    predicted_ms: NotRequired[float]  # how far the stations looked ahead


class Rate(TypedDict):
    """What users get, in bit/s/Hz, and the power that each station spends on it."""

    sum: float
    per_user: list[float]
    sinr_db: list[float | None]
    station_power: list[float]
    power_limit: list[float]
    ber: NotRequired[float | None]  # uncoded, over all streams; null if symbols have no bits
    p5: NotRequired[float]  # the 5th percentile of `per_user`
    power: NotRequired[str]  # the power rule
    bound: NotRequired[str]  # what users know of their channel: genie or hardening
    prelog: NotRequired[float]
    estimate: NotRequired[str | None]  # why the rate is not exact, or None if it is
    ageing: NotRequired[Ageing]  # if the users have a speed
    cap: NotRequired[float]  # the highest rate that a stream may have
    receiver: NotRequired[str]  # mmse or joint, unless each antenna is decoded alone


class MeanRate(TypedDict):
    """Means over the blocks that have a rate. `p5` is of the users' means."""

    sum: float
    p5: float
    per_user: list[float]
    ber: NotRequired[float | None]
    blocks: int
    age_ms: float | None
    estimate: str | None  # why a block's rate is not exact


class OverTime(MeanRate):
    """The mean rates over a run's blocks, at their ends and within any deadline."""

    within_deadline: MeanRate | None  # a block that misses the deadline counts as 0


class BestRound(TypedDict):
    """The round after which it is best to stop, on an ageing channel and within any deadline."""

    round: int
    modelled_ms: float
    message_bytes: int
    rate: Rate


class Deadline(TypedDict):
    """A deadline in modelled time, and the figures of the last round that ends within it."""

    ms: float
    round: int | None  # None if not even the first round ends in time
    error: float | None
    throughput: float | None
    rate: Rate | None
    message_bytes: NotRequired[int]  # sent by then


class HandOver(TypedDict):
    """The round after which conjugate gradients took over from BP."""

    round: int
    cause: str


class Scores(TypedDict):
    """How good a block's precoding was, and how soon it got there."""

    error: float | None
    throughput: float | None
    within_1_percent: Near | None
    rounds_to_tol: int | None
    rate: Rate | None
    deadline: Deadline | None
    hand_overs: list[HandOver]
    best_round: NotRequired[BestRound | None]


# A class cannot declare a field called "from", so such fields come from bases like this one.
_Ends = TypedDict("_Ends", {"from": list[int | str], "to": list[int | str]})


class BlockCables(_Ends):
    """One block's loads, as columns with an entry for each direction of each cable.

    The columns mean what the fields of `CableLoad` do.
    """

    message_bytes: list[int]
    mbps: list[float]
    data_mbps: list[float] | None  # null without a rate


class RadioAnswer(TypedDict):
    """How one radio's request for a block was answered."""

    station: int
    status: str  # done or deadline
    ms: float  # from the request's arrival at its daemon
    of_block: int | None  # whose weights or x it had


class BlockSummary(Totals, Scores):
    """The figures of one coherence block that has ended."""

    block: int
    status: Status
    rounds: int
    reference_throughput: float | None
    reference_rate: Rate | None
    age_ms: NotRequired[float | None]  # of the shared CSI when it is first used, if it ages
    csi_of: NotRequired[int]  # the block in which that CSI was shared
    cables: NotRequired[BlockCables]
    delivered_mbps: NotRequired[float | None]  # with whole_carrier
    # Only in a run with radios:
    stale: NotRequired[list[int]]  # the stations that took part with older CSI
    csi_blocks: NotRequired[list[int | None]]  # for each station, the block whose CSI it used
    answers: NotRequired[list[RadioAnswer]]
    missed_deadlines: NotRequired[int]
    measured_mbps: NotRequired[float | None]  # all its messages, over its measured time


class Latency(TypedDict):
    """The measured one-way latency of messages on sockets, in ms."""

    p50: float
    p95: float
    max: float
    samples: int


_Stations = TypedDict("_Stations", {"from": int, "to": int})


class Pair(_Stations, Sent):
    """What one station sent to one neighbour."""

    on_socket: bool  # false if one daemon hosts both stations
    measured_mbps: NotRequired[float | None]  # message bytes over the run's measured time
    latency_ms: Latency | None


class BusiestStation(TypedDict):
    """The station with the most message bytes, in and out together."""

    station: int
    message_bytes: int


class BusiestPair(TypedDict):
    """The two neighbours with the most message bytes, in both directions together."""

    between: list[int]
    message_bytes: int


class Star(TypedDict):
    """The traffic that `central` would have if each station had its own cable to the centre."""

    message_bytes: int
    busiest_link_bytes: int


class Loads(TypedDict):
    """How the traffic was spread over the stations and their pairs."""

    latency_ms: Latency | None
    busiest_station: BusiestStation
    busiest_link: BusiestPair
    links: list[Pair]  # each direction of each pair of neighbours


_Nodes = TypedDict("_Nodes", {"from": int | str, "to": int | str})


class CableLoad(_Nodes):
    """The load on one direction of a cable. An end is a station's number or a switch's name."""

    message_bytes: int
    mbps: float  # the scheme's own messages, as modelled for a whole carrier
    measured_mbps: NotRequired[float | None]  # message bytes over the run's measured time
    data_mbps: NotRequired[float]  # users' data, as delivered
    rate_mbps: float | None  # what it can carry


class Delivery(TypedDict):
    """The load of carrying the users' data to their stations, at the users' radio rates."""

    total_mbps: float
    busiest_mbps: float


class Carrier(TypedDict):
    """What the network delivers over the whole carrier.

    If the run has no rate, only `delay_ms` and `fits` are known, and the others are null.
    """

    delay_ms: float
    fits: bool  # the scheme's messages alone exceed no cable, and its work no processor
    delivered_mbps: float | None
    per_user_mbps: list[float] | None
    p5_mbps: float | None
    needed_mbps: float | None  # on the busiest cable, had no user been held back
    watts: NotRequired[float | None]  # of the whole network; null if `computing` is
    mbit_per_joule: NotRequired[float | None]


class Work(TypedDict):
    """Real operations: those of the run itself, and billions a second for a whole carrier."""

    operations: int  # of all processors
    station_operations: list[int]
    centre_operations: int
    station_gops: list[float]
    centre_gops: float
    total_gops: float


class FullestProcessor(TypedDict):
    """The processor that a whole carrier would fill most, among those with a limit."""

    at: int | str  # a station's number, or "centre"
    gops: float
    limit_gops: float


class Computing(Work):
    """What the stations and any centre compute, in all and by class."""

    by_class: dict[str, Work]  # statistics, channel and data
    fullest: FullestProcessor | None


class Load(TypedDict):
    """The load that the scheme's messages put on the cables, in Mbit/s for the carrier."""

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
    """One station's totals over the run."""

    station: int
    node: str | None  # the URL of its daemon; None in-process
    alive: bool
    message_bytes: int


class ScenarioFacts(TypedDict):
    """The sizes of the network, where its stations and users are, and who serves whom."""

    stations: int
    users: int
    antennas: int  # of all stations
    streams: int  # the antennas of all users
    links: int  # pairs of a user and a station that serves it
    batch: int  # draws of the channel
    symbols: int
    rho: float | None
    station_xy: list[list[float]] | None
    user_xy: list[list[float]] | None
    station_names: NotRequired[list[list[str]]]  # each column of the positions that names them
    serving: list[list[int]]  # each user's stations
    pilots: NotRequired[list[int] | None]  # of each stream


class Scheme(TypedDict):
    """What the scheme declared about itself in this run. It tells which figures apply to it."""

    iterative: bool
    aims_at_rzf: bool
    needs: NotRequired[list[str]]
    pattern: NotRequired[str]
    output: NotRequired[str]
    target: NotRequired[str | None]
    options: NotRequired[dict[str, str]]  # with their help texts; `spec.params` has given values
    power: NotRequired[str]  # its default rule
    counts_operations: NotRequired[bool]


class Reference(TypedDict):
    """The scores of exact RZF."""

    throughput: float | None
    rate: Rate | None


class Control(TypedDict):
    """The daemons, and the orchestrator's traffic with them, which does not count as backhaul."""

    daemons: int  # that host stations
    bytes: int
    centre: NotRequired[str | None]  # the URL of a centre's own daemon


class DaemonClock(TypedDict):
    """How a daemon's clock was put on that of the saved messages, which is the first daemon's."""

    node: str  # the daemon's URL
    offset_seconds: float  # what it showed beyond the first daemon's, at its last message
    bound_seconds: float  # the most by which its offset was wrong at any message of the run


class Event(TypedDict):
    """A change in mid-run: new inputs, new clusters, another backhaul, or lost stations."""

    round: int  # the rounds that the run had done by then
    event: str
    block: NotRequired[int]  # with radios: the last one that was recorded by then
    classes: NotRequired[list[str]]  # the kinds of input that were replaced
    backhaul: NotRequired[dict[str, Any]]  # the new options
    stations: NotRequired[list[int]]  # that were lost
    cause: NotRequired[str]  # of their loss


class AnswerTimes(TypedDict):
    """The times from a radio's request to its answer, in ms. The percentiles are within 1%."""

    p50: float
    p99: float
    max: float


class RadioCounts(TypedDict):
    """How one radio or all of them have been answered."""

    answers: int
    missed_deadlines: int  # answers that were not `done`
    answer_ms: AnswerTimes | None


class RadioPort(TypedDict):
    """A station, and the daemon at which its radio finds it."""

    station: int
    url: str


class RadioStation(RadioPort, RadioCounts):
    """One station's port, and its radio's figures."""

    reachable: bool  # its daemon answered the orchestrator's last request
    stale_blocks: int


class Radios(RadioCounts):
    """The figures of a run with radios."""

    blocks: int  # that are recorded
    scored_blocks: int
    stations: list[RadioStation]


class Heading(TypedDict):
    """The fields with which both a result and its line in a list begin."""

    id: str
    name: str | None
    created: str
    message: str  # why the run ended as it did, and what to do about it


class PlugInFiles(TypedDict):
    """What a plug-in has used. It has the fields of `bsnode.plug_in_usage.UsageReport`."""

    files: dict[str, str]  # the SHA-256 of each file of its code and its data
    unseen: list[str]  # the names in its code by which it may get data that `files` lacks


class ResultData(Heading, Scores):
    """A run's result. Over several blocks, the scores are the last one's."""

    format_version: int
    version: str
    status: Status
    alpha: float | None  # the factor on x that keeps the stations within their power
    scheme: NotRequired[Scheme]
    carrier: NotRequired[Carrier | None]
    computing: NotRequired[Computing | None]  # null unless all operations were counted
    radios: NotRequired[Radios]  # only in a run with radios
    block: NotRequired[int]  # whose x, error and rate these are
    over_time: NotRequired[OverTime | None]
    reference: Reference
    events: list[Event]
    warnings: list[str]
    notes: list[str]
    spec: dict[str, Any]  # the options
    inputs: dict[str, str]  # the SHA-256 of each input file, by option
    plug_in: NotRequired[PlugInFiles]  # only if the user's own process ran a plug-in
    scenario: ScenarioFacts
    rounds: list[Round]
    blocks: list[BlockSummary]
    backhaul: Backhaul
    control: Control
    stations: list[Station]
    clocks: NotRequired[list[DaemonClock]]  # only with save_messages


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
