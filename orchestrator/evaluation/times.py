"""When a block's stations could transmit. This is the one place where a delay is put together.

    delay = the rounds' times + any agreement on power to come - a first exchange of statistics

A round's time comes from a replay of its messages over the cables. On a mesh the stations have
emulated those cables themselves, with any loss and jitter, so there their own clocks are used.
For a whole carrier, what loss and jitter added to those clocks is added to the replay.
"""

from collections.abc import Callable
from typing import NamedTuple

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.power import power_rule_of
from orchestrator.evaluation.carrier_scale import CarrierScale
from orchestrator.evaluation.clocks import CarrierClock, Clock, MeshCounter
from orchestrator.options.settings import Settings
from orchestrator.planning.csi_timing import CsiExchange
from orchestrator.record.blocks import BlockRecord, RoundRecord
from orchestrator.record.messages import SENDER, SentHop

# From a round's number and the next step, the messages by which the stations would agree on power.
Agreement = Callable[[int, int], list[SentHop]]


class StoppingPoint(NamedTuple):
    """A block, had its stations stopped after some round and agreed on their power."""

    ready_s: float  # since the block began, with any exchange of statistics
    exchange: CsiExchange
    message_bytes: int


class BlockTimes:
    """The times of a block's rounds, which it is given one at a time."""

    def __init__(
        self, record: BlockRecord, settings: Settings, earlier: CsiExchange, timed: bool
    ) -> None:
        """`earlier` is the exchange of the block before.

        Unless `timed`, a mesh that its stations have emulated is counted and not replayed.
        """
        self._layout = record.layout
        self._whole_carrier = settings.time.whole_carrier
        cabling = record.cabling
        graph = cabling.graph
        flat = record.layout.direct_to_centre and not graph.mesh
        self.scale = CarrierScale.of(settings.carrier, record.batch, record.symbols, flat)

        centre = graph.core if flat else None
        arguments = cabling, settings.cables.multicast, centre, self.scale
        self._clock = CarrierClock(*arguments) if self._whole_carrier else Clock(*arguments)
        self._counter = None
        if graph.mesh and not (timed or self._whole_carrier):
            self._counter = MeshCounter(graph)
        # The emulated rounds, had there been no loss or jitter.
        self._calm_clock = Clock(*arguments)
        self._emulated_s = 0.0  # the same rounds on the stations' clocks

        # Stations that measure again in every block must also agree on their power in each.
        self._agreeing_clock = Clock(*arguments) if record.layout.contract.refreshes_csi else None
        self._balances = power_rule_of(settings.method).agreement_varies()

        self.round_seconds: list[float] = []
        self._seconds = 0.0
        self._message_bytes = 0
        # A block that goes on with earlier CSI has waited for that CSI's exchange too.
        inherited = earlier if record.csi.blocks_held else CsiExchange()
        self._least_delay_s = inherited.delay_s
        self._shares_csi = inherited.shares_csi
        self._sends_messages = inherited.sends_messages
        self._agreed: set[int] = set()  # the roots of the parts that have agreed on power
        self._latest: RoundRecord | None = None

    @property
    def carried(self) -> Array:
        """Return the counts [directions, columns] of the messages that were sent."""
        return (self._counter or self._clock).carried

    @property
    def carried_in_every_block(self) -> Array | None:
        """Return the part of `carried` that is sent again even where the shared CSI is held."""
        return self._agreeing_clock.carried if self._agreeing_clock else None

    @property
    def pipeline_s(self) -> float:
        """Return roughly by how much a whole carrier would be later than the run's own messages."""
        return self._clock.pipeline_s

    def play(self, sent: RoundRecord) -> None:
        """Take the next round."""
        self._latest = sent
        self._message_bytes += sent.message_bytes
        shares_csi = sent.channel_bytes > 0
        self._shares_csi |= shares_csi
        self._sends_messages |= shares_csi or sent.data_bytes > 0
        self._agreed.update(self._root_of(hop) for hop in sent.hops if hop.agreeing)

        if self._agreeing_clock:
            self._agreeing_clock.play(list(filter(self._is_on_power, sent.hops)), sent.cabling)
        if self._counter:
            self._counter.add(sent.hops)
        else:
            self._clock.play(sent.hops, sent.cabling)
        if sent.emulated_s is not None and not self._whole_carrier:
            seconds = sent.emulated_s
        else:
            seconds = self._clock.seconds + self._mishaps_s(sent) - self._seconds
        self._seconds += seconds
        self.round_seconds.append(seconds)

    def stop(self) -> StoppingPoint:
        """Return the block as it stands after the latest round."""
        return self._stop(self._seconds, self._message_bytes)

    def stop_after_agreeing(self, agreement: Agreement) -> tuple[StoppingPoint, Array]:
        """Return the block had its stations agreed on power now, and its counts then."""
        latest = self._latest
        assert latest and not self._counter
        talking = {self._root_of(hop) for hop in latest.hops}
        if talking <= self._agreed:
            return self.stop(), self.carried

        next_step = max(hop.step for hop in latest.hops) + 1
        hops = agreement(len(self.round_seconds), next_step)
        hops = [hop for hop in hops if self._root_of(hop) not in self._agreed]
        then = self._clock.fork()
        then.play(hops, latest.cabling)
        ready_s = self._seconds + (then.seconds - self._clock.seconds)
        more_bytes = RoundRecord.counted(hops, latest.cabling).message_bytes
        return self._stop(ready_s, self._message_bytes + more_bytes), then.carried

    def _stop(self, ready_s: float, message_bytes: int) -> StoppingPoint:
        delay_s = max(ready_s - self._clock.set_up_s, self._least_delay_s)
        exchange = CsiExchange(delay_s, self._shares_csi, self._sends_messages)
        return StoppingPoint(ready_s, exchange, message_bytes)

    def _mishaps_s(self, sent: RoundRecord) -> float:
        """Return what loss and jitter have added to the stations' clocks, with this round."""
        if sent.emulated_s is not None and sent.cabling.has_loss_or_jitter:
            self._calm_clock.play(sent.hops, sent.cabling)
            self._emulated_s += sent.emulated_s
        return max(self._emulated_s - self._calm_clock.seconds, 0)

    def _is_on_power(self, hop: SentHop) -> bool:
        """Weights are balanced within their round, in sweeps along the tree."""
        return hop.agreeing or (self._balances and bool(hop.chained))

    def _root_of(self, hop: SentHop) -> int:
        return int(self._layout.roots[hop.messages[0, SENDER]])
