"""All that a group of stations knows of one block, from its first word of it until its report."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter

from bsnode.algorithms.linalg import Array
from bsnode.radios.bodies import Answer, RadioRequest
from bsnode.wire.block_headers import BlockHeader
from bsnode.wire.radio_reports import AnswerReport

Reply = Callable[[Answer], None]  # sends an answer to the radio that asked


@dataclass(slots=True)
class Question:
    """A radio's request for a block, and in the end its answer."""

    request: RadioRequest
    reply: Reply
    arrived_s: float  # on `perf_counter`
    deadline_timer: asyncio.TimerHandle | None = None
    report: AnswerReport | None = None  # once it is answered
    output: Array | None = None  # the weights or the x that it was answered with


@dataclass(slots=True)
class Block:
    """One block at one group. Stations go by their numbers, and times are on `perf_counter`."""

    number: int
    started_s: float  # when the first station got CSI for it, as far as is known here
    learnt_s: float  # when this group learnt of it
    timer: asyncio.TimerHandle | None = None  # rings at the next age that matters

    # What has come in.
    questions: dict[int, Question] = field(default_factory=dict)  # by station
    symbols: dict[int, Array] = field(default_factory=dict)  # [batch, symbols] by stream
    # The pair, the header and the bytes of each message that came before the group began.
    early_messages: list[tuple[int, BlockHeader, bytes]] = field(default_factory=list)
    early_bytes: int = 0
    stale: set[int] = field(default_factory=set)  # the stations known to use older CSI

    # What the group has done.
    announced: bool = False  # its neighbours have had a notice
    afresh: bool = False  # the scheme must work on it with no history
    announced_afresh: bool = False
    arrays: dict[str, Array] | None = None  # the inputs that it takes part with, once it does
    csi_blocks: dict[int, int | None] = field(default_factory=dict)  # whose CSI each station used
    rounds: int = 0
    hops: int = 0
    outputs: dict[int, Array] | None = None  # by station, once the scheme has finished
    failure: str | None = None
    ended_s: float | None = None  # when it was finished, or given up
    reported: bool = False

    @property
    def age_s(self) -> float:
        return perf_counter() - self.started_s
