"""What a daemon tells the orchestrator, once for each group of connected stations that it hosts."""

from typing import Literal

from pydantic import BaseModel, Field

from bsnode.algorithms.requests import Traffic
from bsnode.wire.control import AnyArray

TRAFFIC_CLASSES: tuple[Traffic, ...] = ("statistics", "channel", "data")
COUNT_COLUMNS = ("messages", "payload_bytes", "message_bytes", "wire_bytes")
FAULT_COLUMNS = ("resent_bytes", "modelled_resent_bytes", "late_messages")
TIME_COLUMNS = ("compute_seconds", "encode_seconds", "wait_seconds")
# What a meter counts, and the figures of a group's round.
METERED_COLUMNS = (
    *(f"{traffic}_{count}" for traffic in TRAFFIC_CLASSES for count in COUNT_COLUMNS),
    *FAULT_COLUMNS,
)
ROUND_COLUMNS = (*METERED_COLUMNS, "hops", *TIME_COLUMNS, "modelled_seconds")
# The record of messages. Hops that send the same share a pattern. A hop that is `agreeing` settles
# the power after the last round. Messages of one sender with the same `content` are the same.
HOP_COLUMNS = ("round", "step", "chained", "agreeing", "pattern")
# `chained` is 0, or one of these. A centre at a switch is the far end of the last two.
CHAINED, GATHERED, SCATTERED = 1, 2, 3
MESSAGE_COLUMNS: tuple[str, ...] = (
    "sender",
    "receiver",
    "content",
    *(f"{traffic}_bytes" for traffic in TRAFFIC_CLASSES),
)
# Of those bytes, what would grow with the batch, or with the symbols too, in `growth.PARTS`.
MESSAGE_COLUMNS += ("channel_by_entry", "data_by_entry", "data_by_sample")
# The part of the last that is users' symbols, on their way to a centre.
MESSAGE_COLUMNS += ("symbols_by_sample",)

Outcome = Literal["converged", "diverged", "round_limit", "solved"]


class Report(BaseModel):
    """A group's rounds since the one that the order named."""

    stations: list[int] = Field(min_length=1, description="in the order of their rows in x")
    started: int = Field(description="the last round that was begun")
    busy: bool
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
    outcome: Outcome | None
    alpha: float | None
    hand_over: tuple[int, str] | None = Field(description="its round and its cause")
    star_bytes: tuple[int, int] = Field(description="parcels on a star: all, and a station's most")
    error: str | None
    silence: bool = Field(description="the error is that a neighbour's message did not come")
    obstacle: str | None = Field(None, description="what keeps it from that neighbour, if known")
    step: int
    missing: list[tuple[int, int]] = Field(description="who waits for a message, and from whom")


class PairReport(BaseModel):
    """What each station of a group has sent to each neighbour, and when, on this host's clock."""

    pairs: AnyArray = Field(description="[pairs, 3]: sender, receiver, and 1 on a socket")
    counts: AnyArray = Field(description=f"[pairs, columns]: {', '.join(METERED_COLUMNS)}")
    sent: AnyArray = Field(description="[messages, 4]: sender, receiver, step, time")
    arrived: AnyArray = Field(description="the same, of the messages that came in")
