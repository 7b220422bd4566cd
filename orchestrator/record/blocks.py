"""The record of one block: what its stations were given, what they sent, and what they put out.

It holds facts and no judgement. The package `evaluation` finds every time, load and rate from it.

A network may fall into connected parts: sets of stations that exchange no message with any other
station. Each part stops by itself, and is known by its root, the station at the top of its tree.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from bsnode.algorithms import Contract
from bsnode.algorithms.linalg import Array
from orchestrator.planning.cabling import Cabling
from orchestrator.planning.csi_timing import CsiUse
from orchestrator.planning.plan import BlockSetup, Plan
from orchestrator.record.messages import BYTES, SentHop
from orchestrator.record.work import GroupWork
from orchestrator.results.schema import Round
from orchestrator.world.network import Network


class NetworkSizes(NamedTuple):
    """The sizes from which the work follows that stations do beside their scheme."""

    station_antennas: Array  # [stations]
    user_streams: Array  # [users]
    heard_streams: Array  # [stations] of all users that each has a link to

    @classmethod
    def of(cls, network: Network) -> Self:
        """Return the sizes of a network."""
        heard = np.bincount(network.bs, network.user_antennas[network.ue], network.stations)
        columns = network.station_antennas, network.user_antennas, heard
        return cls(*(column.astype(np.int64) for column in columns))


@dataclass(frozen=True, eq=False)
class ClusterLayout:
    """Who works with whom in one deployment. It is all that times and loads need of a plan."""

    contract: Contract  # what the scheme declares about itself
    serving_stations: list[list[int]]  # each user's cluster, strongest station first
    roots: Array  # [stations] the root of each station's connected part
    direct_to_centre: bool  # every station sent straight to a centre, over shared cables
    sizes: NetworkSizes | None = None  # None unless all of the scheme's operations were counted

    @classmethod
    def of(cls, plan: Plan, network: Network) -> Self:
        """Return the layout of a plan for this network."""
        topology = plan.topology
        sizes = NetworkSizes.of(network) if plan.contract.counts_operations else None
        return cls(
            plan.contract,
            topology.serving_stations,
            topology.trees.root,
            plan.direct_to_centre,
            sizes,
        )


class Activity(NamedTuple):
    """What some stations sent and computed, in a round or in an agreement on power."""

    hops: list[SentHop]
    work: list[GroupWork]

    @classmethod
    def joined(cls, parts: "Iterable[Activity]") -> Self:
        """Return all these parts as one."""
        whole = cls([], [])
        for hops, work in parts:
            whole.hops.extend(hops)
            whole.work.extend(work)
        return whole


class RoundRecord(NamedTuple):
    """The messages and the work of one round, and the cables that the messages went over."""

    hops: list[SentHop]
    work: list[GroupWork]
    cabling: Cabling
    # The bytes of all of the round's messages, in each class of traffic.
    statistics_bytes: int
    channel_bytes: int
    data_bytes: int
    # If the stations emulated these very cables: how far the round moved their modelled clocks.
    emulated_s: float | None = None

    @classmethod
    def metered(
        cls, row: Round, activity: Activity, cabling: Cabling, emulated_s: float | None
    ) -> Self:
        """Return the record of a round whose bytes the daemons have counted in `row`."""
        by_class = row["by_class"]
        return cls(
            activity.hops,
            activity.work,
            cabling,
            statistics_bytes=by_class["statistics"]["message_bytes"],
            channel_bytes=by_class["channel"]["message_bytes"],
            data_bytes=by_class["data"]["message_bytes"],
            emulated_s=emulated_s,
        )

    @classmethod
    def counted(cls, activity: Activity, cabling: Cabling) -> Self:
        """Return the record of a round that no daemon ran, by adding up its messages' bytes."""
        bytes_by_class = np.zeros(3, int)
        for hop in activity.hops:
            bytes_by_class += hop.messages[:, BYTES].sum(0)
        statistics_bytes, channel_bytes, data_bytes = bytes_by_class.tolist()
        return cls(
            activity.hops, activity.work, cabling, statistics_bytes, channel_bytes, data_bytes
        )

    @property
    def message_bytes(self) -> int:
        """Return the bytes of all classes."""
        return self.statistics_bytes + self.channel_bytes + self.data_bytes


class PartProgress(NamedTuple):
    """How far one connected part of the network has come in a block."""

    rounds: int
    # The round after which the scheme handed over to its second method, and why, if it did.
    hand_over: tuple[int, str] | None = None
    ended: bool = True  # its stations have stopped, and have agreed on their power


@dataclass(eq=False)
class BlockRecord:
    """The record of one coherence block. A run adds to it round by round."""

    number: int
    layout: ClusterLayout
    csi: CsiUse  # how old the block's CSI is, and how long what it shares will serve
    batch: int  # the number of draws of the channel
    symbols: int  # the number of symbols of each stream in each draw
    cabling: Cabling  # as it was when the block began
    # What the stations were given. A stored record lacks it until its channels are made again.
    setup: BlockSetup | None = None
    rounds: list[RoundRecord] = field(default_factory=list)
    progress: dict[int, PartProgress] = field(default_factory=dict)  # by the root of each part
    # What the stations put out after a round, by its number from 1: x, a precoder's rows, or
    # weights. The last round's is always there, and others only while the evaluation needs them.
    outputs: dict[int, Array] = field(default_factory=dict)
    # [batch, streams] If the power rule scales the symbols, the last x is for these multiples.
    symbol_scales: Array | None = None
    # [stations, users] Where the precoder is not zero, unless the scheme's contract tells that.
    reach: Array | None = None

    @classmethod
    def begun(cls, setup: BlockSetup, layout: ClusterLayout, cabling: Cabling) -> Self:
        """Return the record of a block that has had no round yet."""
        batch, _, symbols = setup.scenario.s.shape
        return cls(setup.number, layout, setup.csi, batch, symbols, cabling, setup)

    @property
    def ended(self) -> bool:
        """Return whether all stations have stopped, and have agreed on their power."""
        return all(part.ended for part in self.progress.values())
