"""The loads on the cables in one block and over a run, and the fields of a result that show them.

Two things load a cable: the scheme's messages (see `load_account`), and the users' own data (see
`delivery`). Arrays have an entry for each direction of each cable. On a mesh, those of users' data
end with one more for each station's feed, the line on which it gets that data.

The processors' loads (see `processor_loads`) are carried along, since a block must fit both.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.wire.reports import TRAFFIC_CLASSES
from orchestrator.evaluation.delivery import DataDelivery, DataFlows
from orchestrator.evaluation.load_account import pad_to_directions
from orchestrator.evaluation.processor_loads import ProcessorLoad
from orchestrator.options.groups import PowerModel
from orchestrator.results.schema import BlockCables, CableLoad, Carrier, Delivery, Load
from orchestrator.results.totals import format_mbps

FEED = "feed"  # the name that a result gives to the far end of a feed
OVERLOAD_WARNING_START = "A cable is overloaded"  # other modules know the warning by this


class BlockLoad(NamedTuple):
    """What the cables and the processors carry in one block."""

    delivery: DataDelivery  # the cables, and the routes of users' data over them
    message_bytes: Array  # [directions] as the run sent them
    mbps_by_class: Array  # [directions, classes] of the messages of a whole carrier
    processors: ProcessorLoad | None  # None unless all of the scheme's operations are counted
    # If the block has a rate:
    flows: DataFlows | None = None  # of users' data
    radiated_w: float = 0.0  # by all stations together

    @property
    def mbps(self) -> Array:
        """Return the load [directions] of a whole carrier's messages."""
        return np.asarray(np.maximum(self.mbps_by_class.sum(1), 0))

    @property
    def overload(self) -> float:
        """Return the most that the scheme takes of any cable or processor, as a share of it."""
        cables_overload = self.delivery.overload(self.mbps)
        if self.processors is None:
            return cables_overload
        return max(cables_overload, self.processors.overload)

    @property
    def overloads_a_processor(self) -> bool:
        """Return whether the work exceeds some processor, so that nothing is delivered."""
        return self.processors is not None and self.processors.overload > 1

    def with_data(self, radio_mbps: Array, station_powers: list[float]) -> Self:
        """Return the load with the data of users that have these radio rates [users]."""
        flows = self.delivery.flows(self.mbps, radio_mbps)
        if self.overloads_a_processor:
            flows = flows._replace(
                delivered_mbps=np.zeros_like(flows.delivered_mbps),
                on_cables_mbps=np.zeros_like(flows.on_cables_mbps),
            )
        return self._replace(flows=flows, radiated_w=sum(station_powers))

    def delivered_mbps(self, radio_mbps: Array) -> Array:
        """Return what users with these radio rates [users] get."""
        if self.overloads_a_processor:
            return np.zeros(len(radio_mbps))
        return self.delivery.delivered(self.mbps, radio_mbps)

    def cables(self) -> BlockCables:
        """Return the field `cables` of the block's summary. A mesh lists only those with a load."""
        graph = self.delivery.cabling.graph
        mbps = self.mbps
        listed = np.flatnonzero(mbps > 0) if graph.mesh else np.arange(len(mbps))
        senders, receivers = graph.directions[listed].T.tolist()
        return {
            "from": list(map(graph.node_name, senders)),
            "to": list(map(graph.node_name, receivers)),
            "message_bytes": self.message_bytes[listed].astype(int).tolist(),
            "mbps": mbps[listed].tolist(),
            "data_mbps": self.flows.on_cables_mbps[listed].tolist() if self.flows else None,
        }


@dataclass(frozen=True)
class RunLoad:
    """The sums of `BlockLoad` over a run's blocks, from which its mean loads follow.

    Messages count in all blocks, and users' data only in those that have a rate.
    """

    delivery: DataDelivery  # of the latest block
    blocks: int
    rated_blocks: int
    message_bytes: Array  # [directions]
    mbps_by_class: Array  # [directions, classes]
    overloaded_blocks: Array  # [directions] in how many the messages alone did not fit
    flows: DataFlows | None
    processors: ProcessorLoad | None
    overloads_a_processor: bool  # in any block
    radiated_w: float

    @classmethod
    def of(cls, block: BlockLoad) -> Self:
        """Return the sums of one block."""
        directions = len(block.mbps_by_class)
        is_overloaded = block.mbps > block.delivery.usable_mbps[:directions]
        return cls(
            block.delivery,
            blocks=1,
            rated_blocks=0 if block.flows is None else 1,
            message_bytes=block.message_bytes,
            mbps_by_class=block.mbps_by_class,
            overloaded_blocks=is_overloaded.astype(float),
            flows=block.flows,
            processors=block.processors,
            overloads_a_processor=block.overloads_a_processor,
            radiated_w=block.radiated_w,
        )

    def plus(self, block: BlockLoad) -> Self:
        """Return the sums with one more block, which may have more cables than those before."""
        new = self.of(block)
        directions = len(block.message_bytes)

        def added(earlier: Array, latest: Array) -> Array:
            return np.asarray(pad_to_directions(earlier, directions) + latest)

        flows = self._padded_flows(directions)
        if flows is None:
            flows = new.flows
        elif new.flows is not None:
            flows = flows.plus(new.flows)
        processors = None
        if self.processors and new.processors:
            processors = self.processors.plus(new.processors)
        return replace(
            new,
            blocks=self.blocks + 1,
            rated_blocks=self.rated_blocks + new.rated_blocks,
            message_bytes=added(self.message_bytes, new.message_bytes),
            mbps_by_class=added(self.mbps_by_class, new.mbps_by_class),
            overloaded_blocks=added(self.overloaded_blocks, new.overloaded_blocks),
            flows=flows,
            processors=processors,
            overloads_a_processor=self.overloads_a_processor or new.overloads_a_processor,
            radiated_w=self.radiated_w + new.radiated_w,
        )

    def with_other_bytes(self, message_bytes: Array) -> Self:
        """Return the sums with bytes that belong to no block of the mean."""
        other_bytes = pad_to_directions(message_bytes, len(self.message_bytes))
        return replace(self, message_bytes=self.message_bytes + other_bytes)

    @property
    def mbps(self) -> Array:
        """Return the mean load [directions] of messages."""
        return np.asarray(np.maximum(self.mbps_by_class.sum(1), 0) / self.blocks)

    def load_figures(self) -> Load:
        """Return the field `backhaul.load` of a result."""
        mbps = self.mbps
        busiest = None
        if mbps.any():
            [busiest] = self._cable_loads([int(mbps.argmax())])

        delivery = None
        flows = self._mean_flows()
        if flows:
            delivery = Delivery(
                total_mbps=flows.at_stations_mbps,
                busiest_mbps=float(flows.unhindered_mbps.max(initial=0)),
            )
        class_mbps = self.mbps_by_class.sum(0) / self.blocks
        return Load(
            busiest=busiest,
            busiest_mbps=float(mbps.max(initial=0)),
            total_mbps=float(mbps.sum()),
            by_class=dict(zip(TRAFFIC_CLASSES, class_mbps.tolist(), strict=True)),
            overloaded=int(np.count_nonzero(self.overloaded_blocks)),
            delivery=delivery,
        )

    def cables(self, with_feeds: bool) -> list[CableLoad]:
        """Return the field `backhaul.cables`. A mesh lists only those that carried anything."""
        directions = len(self.message_bytes)
        if self.delivery.cabling.graph.mesh:
            listed = np.flatnonzero(self.message_bytes).tolist()
        else:
            listed = list(range(directions))
        if with_feeds:
            listed.extend(range(directions, len(self.delivery.rate_mbps)))
        return self._cable_loads(listed)

    def carrier_figures(self, delay_s: float, power_model: PowerModel) -> Carrier:
        """Return the field `carrier`. Without a rate, only messages and work are judged."""
        carrier = Carrier(
            delay_ms=1e3 * delay_s,
            fits=not (self.overloaded_blocks.any() or self.overloads_a_processor),
            delivered_mbps=None,
            per_user_mbps=None,
            p5_mbps=None,
            needed_mbps=None,
            watts=None,
            mbit_per_joule=None,
        )
        flows = self._mean_flows()
        if flows:
            needed_mbps = self.delivery.with_feeds(self.mbps) + flows.unhindered_mbps
            carrier["delivered_mbps"] = float(flows.delivered_mbps.sum())
            carrier["per_user_mbps"] = flows.delivered_mbps.tolist()
            carrier["p5_mbps"] = float(np.percentile(flows.delivered_mbps, 5))
            carrier["needed_mbps"] = float(needed_mbps.max(initial=0))
        if flows and self.processors:
            watts = self.processors.watts(self.radiated_w / self.rated_blocks, power_model)
            carrier["watts"] = watts
            carrier["mbit_per_joule"] = float(flows.delivered_mbps.sum()) / watts
        return carrier

    def overload_warning(self, scheme: str, bandwidth_mhz: float) -> str | None:
        """Return a warning if a whole carrier would need more than some cable has."""
        usable_mbps = self.delivery.usable_mbps
        needed_mbps = self.delivery.with_feeds(self.mbps)
        traffic = f"the messages of {scheme} alone"
        flows = self._mean_flows()
        if flows and (needed_mbps <= usable_mbps).all():
            needed_mbps = needed_mbps + flows.unhindered_mbps
            traffic = f"the messages of {scheme} and the data of its users"
        if (needed_mbps <= usable_mbps).all():
            return None

        worst = int((needed_mbps - usable_mbps).argmax())
        [cable] = self._cable_loads([worst])
        return (
            f"{OVERLOAD_WARNING_START}: for {bandwidth_mhz:g} MHz, {traffic} take "
            f"{format_mbps(needed_mbps[worst])} Mbit/s from {cable['from']} to {cable['to']}, "
            f"where there are {format_mbps(usable_mbps[worst])}. --whole-carrier says what is "
            "delivered."
        )

    def _mean_flows(self) -> DataFlows | None:
        if self.flows is None:
            return None
        return self.flows.divided_by(self.rated_blocks)

    def _padded_flows(self, directions: int) -> DataFlows | None:
        """Return the flows with zeros for a mesh's new cables, which come before the feeds."""
        old_directions = len(self.message_bytes)
        if self.flows is None or old_directions == directions:
            return self.flows
        zeros = np.zeros(directions - old_directions)
        return self.flows._replace(
            on_cables_mbps=np.insert(self.flows.on_cables_mbps, old_directions, zeros),
            unhindered_mbps=np.insert(self.flows.unhindered_mbps, old_directions, zeros),
        )

    def _cable_loads(self, indices: list[int]) -> list[CableLoad]:
        """Return the figures of these directions and feeds, as a result lists them."""
        delivery = self.delivery
        message_bytes = delivery.with_feeds(self.message_bytes)
        mbps = delivery.with_feeds(self.mbps)
        flows = self._mean_flows()
        data_mbps = flows.on_cables_mbps if flows else np.zeros(len(mbps))
        graph = delivery.cabling.graph
        directions = len(graph.directions)

        loads: list[CableLoad] = []
        for index in indices:
            if index < directions:
                sender, receiver = map(graph.node_name, graph.directions[index].tolist())
            else:
                sender = FEED
                receiver = index - directions
            rate_mbps = float(delivery.rate_mbps[index])
            loads.append(
                {
                    "from": sender,
                    "to": receiver,
                    "message_bytes": int(message_bytes[index]),
                    "mbps": float(mbps[index]),
                    "measured_mbps": None,  # `results.measured_load` fills it in
                    "data_mbps": float(data_mbps[index]),
                    "rate_mbps": rate_mbps if rate_mbps < np.inf else None,
                }
            )
        return loads
