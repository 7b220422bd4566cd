"""What a daemon tells the orchestrator about a run.

A daemon sends one report for each group, which is the stations that it hosts of one connected part
of the network. Most figures travel as tables of numbers, and the tuples here name their columns.
"""

from typing import Literal, Self

from pydantic import BaseModel, Field, model_validator

from bsnode.algorithms.processor import WORK_CLASSES
from bsnode.algorithms.requests import Traffic
from bsnode.wire.control import AnyArray, Finite

# How often a byte is paid: when the statistics change, in each block, or for each symbol.
TRAFFIC_CLASSES: tuple[Traffic, ...] = ("statistics", "channel", "data")

# What is counted for each class. The payload is the coded numbers, a message adds its msgpack
# envelope, and the wire adds what a transport writes around that.
COUNT_COLUMNS = ("messages", "payload_bytes", "message_bytes", "wire_bytes")
FAULT_COLUMNS = ("resent_bytes", "modelled_resent_bytes", "late_messages")
TIME_COLUMNS = ("compute_seconds", "encode_seconds", "wait_seconds")
# All that a meter counts, which are the columns of `PairReport.counts`.
METERED_COLUMNS = (
    *(f"{traffic}_{count}" for traffic in TRAFFIC_CLASSES for count in COUNT_COLUMNS),
    *FAULT_COLUMNS,
)
# The figures of a group's round, which are the columns of `Report.figures`.
ROUND_COLUMNS = (*METERED_COLUMNS, "hops", *TIME_COLUMNS, "modelled_seconds")

# The columns of `Report.hops`. A hop is a set of messages that a group sends at once.
HOP_COLUMNS = (
    "round",
    "step",
    "chained",  # 0, or one of the three values below
    "agreeing",  # whether the hop serves to agree on power, after the last round
    "pattern",  # its messages, as an index into `Report.patterns`; like hops share one
)
# In a chained hop, a station sends only when the messages to it of the same step have come.
CHAINED = 1
GATHERED = 2  # chained, and towards the centre, which may be at a switch
SCATTERED = 3  # chained, and away from the centre

# The columns of each of `Report.patterns`, which has a row for each message of a hop.
MESSAGE_COLUMNS: tuple[str, ...] = (
    "sender",
    "receiver",
    "content",  # messages of one sender with the same number here are the same
    *(f"{traffic}_bytes" for traffic in TRAFFIC_CLASSES),
    # The rest say how much of those bytes would grow on a whole carrier. Their unit is one byte
    # over `growth.GROWTH_UNITS_PER_BYTE`.
    "channel_by_entry",  # with the batch
    "data_by_entry",  # with the batch
    "data_by_sample",  # with the batch times the symbols
    "symbols_by_sample",  # the part of the last that is users' symbols, on their way to a centre
)

# The columns of each of `Report.work_tables`, which has a row for each processor and moment.
WORK_COLUMNS: tuple[str, ...] = (
    "step",  # of the messages that the work precedes, counted from the round's first
    "in_sweep",  # 1 if the station first waits for that same step's messages to it
    "agreeing",  # whether it serves to agree on power
    "at_centre",  # 1 if a centre does it. The station is then any of its tree
    "station",
    *(f"{work_class}_operations" for work_class in WORK_CLASSES),  # real ones
)

# The columns of `TimingReport.arrived`. The round counts from 1 in each block.
IDENTITY_COLUMNS = ("block", "round", "step", "sender", "receiver")
# The columns of `TimingReport.sent`.
SENT_COLUMNS = (
    *IDENTITY_COLUMNS,
    "class",  # of the message's first part, as an index into `TRAFFIC_CLASSES`
    "on_socket",
    *(f"{traffic}_bytes" for traffic in TRAFFIC_CLASSES),
)

# How a block ended. "solved" is for a scheme that needs only one round.
Outcome = Literal["converged", "diverged", "round_limit", "solved"]


class Report(BaseModel):
    """A group's state, and its rounds after the one that the order named in `after`."""

    stations: list[int] = Field(min_length=1, description="in the order of their rows in x")
    started: int = Field(description="the last round that was begun")
    busy: bool = Field(description="whether the group is still running rounds")
    first: int = Field(description="the round of the first row of `figures`")
    figures: AnyArray = Field(description=f"[rounds, columns]: {', '.join(ROUND_COLUMNS)}")
    x: AnyArray = Field(description="[rounds, batch, antennas, symbols]; without a trace, the last")
    streams: AnyArray = Field(description="[n]: user times 4096 plus antenna, for `scales`")
    scales: AnyArray = Field(
        description="[rounds, batch, n]: each x is for the symbols times these"
    )
    links: AnyArray = Field(description="[links, 2]: user and station, for `weights`")
    weights: AnyArray = Field(description="[batch, links, M, N], where columns keep to clusters")
    hops: AnyArray = Field(description=f"[hops, columns]: {', '.join(HOP_COLUMNS)}")
    patterns: list[AnyArray] = Field(
        description=f"[messages, columns]: {', '.join(MESSAGE_COLUMNS)}"
    )
    work: AnyArray = Field(description="[rounds, 2]: the first step, and one of `work_tables`")
    work_tables: list[AnyArray] = Field(description=f"[rows, columns]: {', '.join(WORK_COLUMNS)}")
    outcome: Outcome | None = Field(description="how the block ended, once it has")
    alpha: float | None = Field(description="the agreed factor that brings x to the power limits")
    hand_over: tuple[int, str] | None = Field(
        description="the round in which the scheme changed to a safer method, and the cause"
    )
    star_bytes: tuple[int, int] = Field(
        description="what gathers and scatters would send on a star: in all, and at most a station"
    )
    error: str | None
    silence: bool = Field(description="whether the error is that a neighbour sent nothing")
    obstacle: str | None = Field(None, description="what keeps it from that neighbour, if known")
    step: int = Field(description="the step number of the messages that the group is at")
    missing: list[tuple[int, int]] = Field(description="who waits for a message, and from whom")
    unconfirmed: list[tuple[int, int]] = Field(
        [], description="who has sent this step's message and does not know it arrived, and to whom"
    )
    arriving_bytes: int = Field(0, description="what has come in of messages that are not whole")
    warnings: list[str] = Field([], description="on a plug-in, each to follow the scheme's name")


class PairReport(BaseModel):
    """What each station of a group has sent to each neighbour, and when, on this host's clock."""

    pairs: AnyArray = Field(description="[pairs, 3]: sender, receiver, and 1 on a socket")
    counts: AnyArray = Field(description=f"[pairs, columns]: {', '.join(METERED_COLUMNS)}")
    sent: AnyArray = Field(description="[messages, 4]: sender, receiver, step, time")
    arrived: AnyArray = Field(description="like `sent`, for the messages that came in")


class TimingReport(BaseModel):
    """Each message that a group has sent or taken since the last such report, and when."""

    clock: str = Field(description="names the clock of these times; a new process has a new one")
    now_s: float = Field(allow_inf_nan=False, description="what that clock shows now")
    sent: AnyArray = Field(description=f"[messages, columns]: {', '.join(SENT_COLUMNS)}")
    sent_s: Finite = Field(description="[messages]: when the sending of each one's hop began")
    arrived: AnyArray = Field(description=f"[arrivals, columns]: {', '.join(IDENTITY_COLUMNS)}")
    arrived_s: Finite = Field(description="[arrivals]: when each had been read from its socket")
    dropped: int = Field(description="messages that were sent while the log was full")

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        sent_fits = self.sent.shape == (*self.sent_s.shape, len(SENT_COLUMNS))
        arrived_fits = self.arrived.shape == (*self.arrived_s.shape, len(IDENTITY_COLUMNS))
        if not (sent_fits and arrived_fits):
            raise ValueError("a table of messages does not fit its times")
        return self
