"""What a daemon tells the orchestrator of a run with radios, after the radios have their answers.

The orchestrator first collects small reports on all blocks. It then asks for the arrays of as many
of those blocks as it has time to score.
"""

from typing import Literal

from pydantic import BaseModel, Field

from bsnode.options import StrictModel
from bsnode.wire.control import AnyArray
from bsnode.wire.reports import METERED_COLUMNS

MAX_REPORTS_AT_ONCE = 250  # packing more would hold up the radios' answers

AnswerStatus = Literal["done", "deadline"]


class AnswerReport(BaseModel):
    """How one radio's request for a block was answered."""

    station: int
    status: AnswerStatus
    seconds: float = Field(description="from the request's arrival until its answer")
    of_block: int | None = Field(description="whose weights or x it had; null if it had none")


class BlockReport(BaseModel):
    """What one group of a daemon's stations did for one block."""

    serial: int = Field(description="counts this daemon's reports from 1, so that a gap shows")
    block: int
    root: int = Field(description="of the group's tree, which tells a daemon's groups apart")
    started_s: float = Field(description="when the group learnt of the block, on this host's clock")
    seconds: float = Field(description="from then until it finished the block, or gave it up")
    csi_blocks: dict[int, int | None] = Field(
        description="for each station that took part: the block of its CSI, or null if it had none"
    )
    stale: list[int] = Field(description="all stations that it knows to have used older CSI")
    rounds: int
    hops: int
    finished: bool
    failure: str | None = Field(description="why it was not, if time was not the cause")
    counts: list[int] = Field(description=f"since the last report: {', '.join(METERED_COLUMNS)}")
    answers: list[AnswerReport]


class BlockArrays(BaseModel):
    """What one station's radio gave for a block, and what it was answered."""

    block: int
    station: int
    streams: AnyArray = Field(description="[V] those that it hears")
    h: AnyArray = Field(description="[batch, V, antennas]")
    s: AnyArray | None = Field(description="[batch, V, symbols], in symbol mode")
    output: AnyArray | None = Field(description="[batch, antennas, columns]: x, or the weights")
    columns: AnyArray | None = Field(description="the streams that the weights are for")


class ReportsOrder(StrictModel):
    """Asks for the reports that the orchestrator does not have yet."""

    after: int = Field(0, ge=0, description="the last serial number that it has")
    final: bool = Field(False, description="close the ports first, and report open blocks too")


class ArraysOrder(StrictModel):
    """Asks for the arrays of some blocks, and lets the daemon forget the older ones."""

    blocks: list[int]
    forget_through: int = Field(description="no block up to this one will be asked for again")
