"""A run's loads and what its network delivers: those of its blocks, put together in one place."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.wire.reports import TRAFFIC_CLASSES
from orchestrator.evaluation.delivery import DataDelivery, DataFlows
from orchestrator.evaluation.load_account import widened
from orchestrator.results import schema
from orchestrator.results.schema import BlockCables, CableLoad, Carrier, Load
from orchestrator.results.totals import format_mbps

FEED = "feed"  # where users' data comes from on a mesh
OVERLOAD_WARNING_START = "A cable is overloaded"


class BlockLoad(NamedTuple):
    """What the cables carry in one block."""

    delivery: DataDelivery
    message_bytes: Array  # [directions] as the run sent them
    mbps_by_class: Array  # [directions, classes] of the carrier's messages
    flows: DataFlows | None = None  # of users' data, if the block has a rate

    @property
    def mbps(self) -> Array:
        """Return the load [directions] of the carrier's messages."""
        return np.asarray(np.maximum(self.mbps_by_class.sum(1), 0))

    @property
    def overload(self) -> float:
        """Return the most that the messages take of a cable, as a share of it."""
        return self.delivery.overload(self.mbps)

    def with_data(self, radio_mbps: Array) -> Self:
        """Return the load with the data of users that have these radio rates."""
        return self._replace(flows=self.delivery.flows(self.mbps, radio_mbps))

    def cables(self) -> BlockCables:
        """Return the field `cables` of the block's summary."""
        graph = self.delivery.cabling.graph
        mbps = self.mbps
        shown = np.flatnonzero(mbps > 0) if graph.mesh else np.arange(len(mbps))
        senders, receivers = graph.directions[shown].T.tolist()
        return {
            "from": list(map(graph.node_name, senders)),
            "to": list(map(graph.node_name, receivers)),
            "message_bytes": self.message_bytes[shown].astype(int).tolist(),
            "mbps": mbps[shown].tolist(),
            "data_mbps": self.flows.on_cables[shown].tolist() if self.flows else None,
        }


@dataclass(frozen=True)
class RunLoad:
    """Sums over a run's blocks. Messages count in all blocks, and data in those with a rate."""

    delivery: DataDelivery  # of the latest block
    blocks: int
    rated_blocks: int
    message_bytes: Array
    mbps_by_class: Array
    overloaded: Array  # [directions] in how many blocks the messages alone did not fit
    flows: DataFlows | None

    @classmethod
    def of(cls, block: BlockLoad) -> Self:
        """Return the sums of one block."""
        overloaded = block.mbps > block.delivery.usable_mbps[: len(block.mbps_by_class)]
        return cls(
            block.delivery,
            blocks=1,
            rated_blocks=int(block.flows is not None),
            message_bytes=block.message_bytes,
            mbps_by_class=block.mbps_by_class,
            overloaded=overloaded.astype(float),
            flows=block.flows,
        )

    def plus(self, block: BlockLoad) -> Self:
        """Return the sums with one more block."""
        new = self.of(block)
        directions = len(block.message_bytes)
        flows = self._flows_widened(directions)
        if flows and new.flows:
            flows = flows.plus(new.flows)
        return replace(
            new,
            blocks=self.blocks + 1,
            rated_blocks=self.rated_blocks + new.rated_blocks,
            message_bytes=widened(self.message_bytes, directions) + new.message_bytes,
            mbps_by_class=widened(self.mbps_by_class, directions) + new.mbps_by_class,
            overloaded=widened(self.overloaded, directions) + new.overloaded,
            flows=flows or new.flows,
        )

    def with_bytes(self, message_bytes: Array) -> Self:
        """Return the sums with the bytes of tries that were given up, which are no blocks."""
        more = widened(message_bytes, len(self.message_bytes))
        return replace(self, message_bytes=self.message_bytes + more)

    @property
    def mbps(self) -> Array:
        """Return the mean load [directions] of messages."""
        return np.asarray(np.maximum(self.mbps_by_class.sum(1), 0) / self.blocks)

    def load_figures(self) -> Load:
        """Return the field `backhaul.load` of a result."""
        mbps = self.mbps
        by_class = self.mbps_by_class.sum(0) / self.blocks
        flows = self._mean_flows()
        delivery = None
        if flows:
            busiest = float(flows.unhindered.max(initial=0))
            delivery = schema.Delivery(total_mbps=flows.at_stations, busiest_mbps=busiest)
        return Load(
            busiest=self._cable_loads([int(mbps.argmax())])[0] if mbps.any() else None,
            busiest_mbps=float(mbps.max(initial=0)),
            total_mbps=float(mbps.sum()),
            by_class=dict(zip(TRAFFIC_CLASSES, by_class.tolist(), strict=True)),
            overloaded=int(np.count_nonzero(self.overloaded)),
            delivery=delivery,
        )

    def cables(self, with_feeds: bool) -> list[CableLoad]:
        """Return the field `backhaul.cables`. A mesh lists only those that carried anything."""
        directions = len(self.message_bytes)
        shown = list(range(directions))
        if self.delivery.cabling.graph.mesh:
            shown = np.flatnonzero(self.message_bytes).tolist()
        if with_feeds:
            shown += range(directions, len(self.delivery.rate_mbps))
        return self._cable_loads(shown)

    def carrier_figures(self, delay_s: float) -> Carrier:
        """Return the field `carrier`. Without a rate, only the messages are judged."""
        carrier = Carrier(
            delay_ms=1e3 * delay_s,
            fits=not self.overloaded.any(),
            delivered_mbps=None,
            per_user_mbps=None,
            p5_mbps=None,
            needed_mbps=None,
        )
        flows = self._mean_flows()
        if flows:
            needed = self.delivery.with_feeds(self.mbps) + flows.unhindered
            carrier["delivered_mbps"] = float(flows.delivered.sum())
            carrier["per_user_mbps"] = flows.delivered.tolist()
            carrier["p5_mbps"] = float(np.percentile(flows.delivered, 5))
            carrier["needed_mbps"] = float(needed.max(initial=0))
        return carrier

    def overload_warning(self, scheme: str, bandwidth_mhz: float) -> str | None:
        """Return a warning if a whole carrier would need more than a cable has."""
        usable = self.delivery.usable_mbps
        needed = self.delivery.with_feeds(self.mbps)
        flows = self._mean_flows()
        what = "alone"
        if flows and (needed <= usable).all():
            needed = needed + flows.unhindered
            what = "and the data of its users"
        if (needed <= usable).all():
            return None
        worst = int((needed - usable).argmax())
        [cable] = self._cable_loads([worst])
        return (
            f"{OVERLOAD_WARNING_START}: for {bandwidth_mhz:g} MHz, "
            f"the messages of {scheme} {what} take "
            f"{format_mbps(needed[worst])} Mbit/s from {cable['from']} to {cable['to']}, where "
            f"there are {format_mbps(usable[worst])}. --whole-carrier says what is delivered."
        )

    def _mean_flows(self) -> DataFlows | None:
        if self.flows is None:
            return None
        return self.flows.divided_by(self.rated_blocks)

    def _flows_widened(self, directions: int) -> DataFlows | None:
        """Return the flows with zeros for a mesh's new cables, which come before the feeds."""
        before = len(self.message_bytes)
        if self.flows is None or before == directions:
            return self.flows
        new_cables = np.zeros(directions - before)
        return self.flows._replace(
            on_cables=np.insert(self.flows.on_cables, before, new_cables),
            unhindered=np.insert(self.flows.unhindered, before, new_cables),
        )

    def _cable_loads(self, entries: list[int]) -> list[CableLoad]:
        delivery = self.delivery
        graph = delivery.cabling.graph
        flows = self._mean_flows()
        sizes = delivery.with_feeds(self.message_bytes)
        mbps = delivery.with_feeds(self.mbps)
        data_mbps = flows.on_cables if flows else np.zeros(len(mbps))
        loads: list[CableLoad] = []
        for entry in entries:
            ends: list[int | str] = [FEED, entry - len(graph.directions)]
            if entry < len(graph.directions):
                ends = [graph.node_name(node) for node in graph.directions[entry].tolist()]
            rate_mbps = float(delivery.rate_mbps[entry])
            loads.append(
                {
                    "from": ends[0],
                    "to": ends[1],
                    "message_bytes": int(sizes[entry]),
                    "mbps": float(mbps[entry]),
                    "data_mbps": float(data_mbps[entry]),
                    "rate_mbps": rate_mbps if rate_mbps < np.inf else None,
                }
            )
        return loads
