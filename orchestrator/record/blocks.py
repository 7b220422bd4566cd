"""The record of one block: what its stations were given, what they sent, and what they put out.

It holds facts and no judgement. Every time, load and rate is found from it by `evaluation`.
"""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from bsnode.algorithms import Contract
from bsnode.algorithms.linalg import Array
from orchestrator.planning.cabling import Cabling
from orchestrator.planning.csi_timing import CsiUse
from orchestrator.planning.plan import BlockSetup, Plan
from orchestrator.record.messages import BYTES, SentHop
from orchestrator.results.schema import Round


@dataclass(frozen=True, eq=False)
class ClusterLayout:
    """Who works with whom in one deployment. It is all that times and loads need of a plan."""

    contract: Contract
    members: list[list[int]]  # each user's stations, strongest first
    roots: Array  # [stations] the root of each one's connected part
    flat: bool  # every station sent straight to a centre, over shared cables

    @classmethod
    def of(cls, plan: Plan) -> Self:
        """Return the layout of a plan."""
        return cls(
            plan.contract,
            plan.topology.serving_stations,
            plan.topology.trees.root,
            plan.direct_to_centre,
        )


class RoundRecord(NamedTuple):
    """The messages of one round, and the cables that they went over."""

    hops: list[SentHop]
    cabling: Cabling
    statistics_bytes: int
    channel_bytes: int
    data_bytes: int
    # Where stations emulated these very cables: how far the round moved their modelled clocks.
    emulated_s: float | None = None

    @classmethod
    def metered(
        cls, row: Round, hops: list[SentHop], cabling: Cabling, emulated_s: float | None
    ) -> Self:
        """Return the record of a round whose bytes the daemons have counted."""
        by_class = row["by_class"]
        sizes = [by_class[name]["message_bytes"] for name in ("statistics", "channel", "data")]
        return cls(hops, cabling, sizes[0], sizes[1], sizes[2], emulated_s)

    @classmethod
    def counted(cls, hops: list[SentHop], cabling: Cabling) -> Self:
        """Return the record of a round that no daemon ran."""
        sizes = np.zeros(3, int)
        for hop in hops:
            sizes += hop.messages[:, BYTES].sum(0)
        statistics, channel, data = sizes.tolist()
        return cls(hops, cabling, statistics, channel, data)

    @property
    def message_bytes(self) -> int:
        """Return the bytes of all classes."""
        return self.statistics_bytes + self.channel_bytes + self.data_bytes


class PartProgress(NamedTuple):
    """How a block went in one connected part of the network."""

    rounds: int
    hand_over: tuple[int, str] | None = None  # its round and its cause
    ended: bool = True  # with the agreement on power


@dataclass(eq=False)
class BlockRecord:
    """One block. A run adds to it round by round, and it never changes otherwise."""

    number: int
    layout: ClusterLayout
    csi: CsiUse
    batch: int
    symbols: int
    cabling: Cabling  # when the block began
    # What the stations were given. A stored record lacks it until its world is made again.
    setup: BlockSetup | None = None
    rounds: list[RoundRecord] = field(default_factory=list)
    progress: dict[int, PartProgress] = field(default_factory=dict)  # by the root of each part
    # By round, from 1: x, a precoder's rows, or weights. The last is always there.
    outputs: dict[int, Array] = field(default_factory=dict)
    symbol_scales: Array | None = None  # [B, streams]: the last x is for the symbols times these
    # [stations, users] where a precoder is not zero, if the contract does not tell.
    reach: Array | None = None

    @classmethod
    def begun(cls, setup: BlockSetup, layout: ClusterLayout, cabling: Cabling) -> Self:
        """Return the record of a block that has had no round yet."""
        batch, _, symbols = setup.scenario.s.shape
        return cls(setup.number, layout, setup.csi, batch, symbols, cabling, setup)

    @property
    def ended(self) -> bool:
        """Return whether all stations have stopped, and have agreed on their power."""
        return all(course.ended for course in self.progress.values())
