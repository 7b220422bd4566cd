"""When a block's stations could transmit. This is the one place where a delay is put together.

    delay = the rounds' times + any agreement on power to come - a first exchange of statistics

After their last round, stations exchange a few more messages to agree on their transmit power. So
stopping after an earlier round would also have cost such an agreement. Statistics do not count,
since they can be exchanged before the CSI is measured.

A round's time comes from a replay of its messages over the cables. On a mesh, the stations have
emulated those cables themselves, with any loss and jitter, so there their own clocks are used. For
a whole carrier the replay is used on a mesh too, plus what loss and jitter added to those clocks.
So it is where processors have a limit, since only the replay knows their time (`processor_times`).
"""

from collections.abc import Callable
from typing import NamedTuple

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.power import power_rule_of
from orchestrator.evaluation.carrier_scale import CarrierScale
from orchestrator.evaluation.clocks import CarrierClock, Clock, MeshCounter
from orchestrator.evaluation.processor_times import BlockProcessors
from orchestrator.evaluation.replay_crossings import Tasks
from orchestrator.evaluation.side_work import side_work
from orchestrator.options.settings import Settings
from orchestrator.planning.csi_timing import CsiExchange
from orchestrator.record.blocks import Activity, BlockRecord, RoundRecord
from orchestrator.record.messages import SENDER, SentHop
from orchestrator.record.work import STATION, GroupWork

# Given a round's number and the step that follows it, this returns the messages and the work by
# which the stations would agree on power.
FindAgreement = Callable[[int, int], Activity]


class Usage(NamedTuple):
    """What a block has asked of the cables and of the processors, up to some moment."""

    byte_counts: Array  # [directions, `carrier_scale.COLUMNS`]
    processors: BlockProcessors | None  # None unless all of the scheme's operations are counted
    shares_csi: bool


class StoppingPoint(NamedTuple):
    """A block as it would be, had its stations stopped after some round and agreed on power."""

    ready_s: float  # when they could transmit, since the block began and with any statistics
    exchange: CsiExchange  # the delay by which the CSI has aged, and what kind of messages went
    message_bytes: int  # of all messages up to then


class BlockTimes:
    """The times and the byte counts of a block's rounds, which it is given one at a time.

    Byte counts have a row for each direction of each cable, and the `carrier_scale.COLUMNS`.
    """

    def __init__(
        self, record: BlockRecord, settings: Settings, earlier: CsiExchange, always_replay: bool
    ) -> None:
        """`earlier` is the exchange of the block before.

        Unless `always_replay`, a mesh that its stations have emulated is counted and not replayed.
        """
        self._record = record
        self._settings = settings
        self._layout = record.layout
        self._whole_carrier = settings.time.whole_carrier
        cabling = record.cabling
        graph = cabling.graph
        direct_to_centre = record.layout.direct_to_centre and not graph.mesh
        self.scale = CarrierScale.of(
            settings.carrier, record.batch, record.symbols, symbols_free=direct_to_centre
        )
        centre = graph.core if direct_to_centre else None

        self._processors = None
        if record.layout.sizes:
            self._processors = BlockProcessors(record, settings, centre)
        computing_takes_time = bool(self._processors and self._processors.is_limited)
        self._computing_takes_time = computing_takes_time

        def new_clock(clock_type: type[Clock] = Clock) -> Clock:
            return clock_type(cabling, settings.cables.multicast, centre, self.scale)

        self._clock = new_clock(CarrierClock if self._whole_carrier else Clock)
        self._counter = None  # if there is one, it gets the messages in place of the clock
        if graph.mesh and not (always_replay or self._whole_carrier or computing_takes_time):
            self._counter = MeshCounter(graph)

        # The emulated rounds: had there been no loss or jitter, and on the stations' own clocks.
        self._lossless_clock = new_clock()
        self._emulated_s = 0.0

        # Stations that measure again in every block must also agree on their power in each. This
        # clock serves only to count those messages apart.
        self._power_clock = None
        if record.layout.contract.refreshes_csi:
            self._power_clock = new_clock()
        self._balances_power = power_rule_of(settings.method).agreement_varies()

        self.round_seconds: list[float] = []
        self.round_operations: list[int | None] = []  # of all processors
        self._elapsed_s = 0.0
        self._message_bytes = 0
        self._agreed_roots: set[int] = set()  # of the connected parts that have agreed on power
        self._latest_round: RoundRecord | None = None

        # A block that goes on with earlier CSI has waited for that CSI's exchange too.
        inherited = earlier if record.csi.blocks_held else CsiExchange()
        self._least_delay_s = inherited.delay_s
        self._shares_csi = inherited.shares_csi
        self._sends_messages = inherited.sends_messages

    @property
    def carried(self) -> Array:
        """Return the byte counts [directions, columns] of the messages that were sent."""
        if self._counter:
            return self._counter.carried
        return self._clock.carried

    @property
    def usage(self) -> Usage:
        """Return what the rounds so far have sent and computed."""
        processors = self._processors.fork() if self._processors else None
        return Usage(self.carried, processors, self._shares_csi)

    @property
    def carried_in_every_block(self) -> Array | None:
        """Return the part of `carried` that is sent again even where the shared CSI is held."""
        if self._power_clock is None:
            return None
        return self._power_clock.carried

    @property
    def pipeline_s(self) -> float:
        """Return roughly by how much a whole carrier would be later than the run's own messages."""
        return self._clock.pipeline_s

    def play(self, sent: RoundRecord) -> None:
        """Count the next round, and append to `round_seconds` and `round_operations`."""
        self._latest_round = sent
        self._message_bytes += sent.message_bytes
        if sent.channel_bytes > 0:
            self._shares_csi = True
        if sent.channel_bytes > 0 or sent.data_bytes > 0:
            self._sends_messages = True
        self._agreed_roots.update(self._root_of(hop) for hop in sent.hops if hop.agreeing)
        tasks = self._count_work(sent.work)

        if self._power_clock:
            power_hops = [hop for hop in sent.hops if self._is_about_power(hop)]
            self._power_clock.play(power_hops, sent.cabling)
        if self._counter:
            self._counter.add(sent.hops)
        else:
            self._clock.play(sent.hops, sent.cabling, tasks)

        if sent.emulated_s is not None and not (self._whole_carrier or self._computing_takes_time):
            round_s = sent.emulated_s
        else:
            round_s = self._clock.seconds + self._loss_and_jitter_s(sent) - self._elapsed_s
        self._elapsed_s += round_s
        self.round_seconds.append(round_s)

    def stop(self) -> StoppingPoint:
        """Return the block as it stands after the latest round, with no further message."""
        return self._stopping_point(self._elapsed_s, self._message_bytes)

    def stop_after_agreeing(self, find_agreement: FindAgreement) -> tuple[StoppingPoint, Usage]:
        """Return the block had its stations agreed on power now, and its usage then."""
        latest = self._latest_round
        assert latest and not self._counter
        active_roots = {self._root_of(hop) for hop in latest.hops}
        if active_roots <= self._agreed_roots:
            return self.stop(), self.usage

        next_step = max(hop.step for hop in latest.hops) + 1
        agreement = find_agreement(len(self.round_seconds), next_step)
        hops = [hop for hop in agreement.hops if self._root_of(hop) not in self._agreed_roots]
        clock_after = self._clock.fork()
        processors_after = None
        tasks = None
        if self._processors:
            processors_after = self._processors.fork()
            work = [group for group in agreement.work if self._has_yet_to_agree(group)]
            tasks = processors_after.add(work)
            clock_after.processors_pipeline_s = processors_after.pipeline_s
        clock_after.play(hops, latest.cabling, tasks)
        agreement_s = clock_after.seconds - self._clock.seconds
        agreement_bytes = RoundRecord.counted(Activity(hops, []), latest.cabling).message_bytes
        point = self._stopping_point(
            self._elapsed_s + agreement_s, self._message_bytes + agreement_bytes
        )
        return point, Usage(clock_after.carried, processors_after, self._shares_csi)

    def _count_work(self, work: list[GroupWork]) -> Tasks | None:
        """Give the processors a round's work, and return any of it that takes time."""
        processors = self._processors
        if processors is None:
            self.round_operations.append(None)
            return None
        if not self.round_seconds:
            work = work + side_work(self._record, self._settings, self._shares_csi)
        operations_before = processors.operations.sum()
        tasks = processors.add(work)
        self.round_operations.append(int(processors.operations.sum() - operations_before))
        self._clock.processors_pipeline_s = processors.pipeline_s
        return tasks

    def _has_yet_to_agree(self, work: GroupWork) -> bool:
        """Return whether work was done in a connected part that has not agreed on its power."""
        if not len(work.table):
            return False
        station = int(work.table[0, STATION])
        return int(self._layout.roots[station]) not in self._agreed_roots

    def _stopping_point(self, ready_s: float, message_bytes: int) -> StoppingPoint:
        delay_s = max(ready_s - self._clock.statistics_s, self._least_delay_s)
        local_s = self._processors.local_s if self._processors else 0.0
        ready_s += local_s
        if self._computing_takes_time and not self._sends_messages:  # so all its time is local
            local_s += delay_s
            delay_s = 0.0
        exchange = CsiExchange(delay_s, self._shares_csi, self._sends_messages, local_s)
        return StoppingPoint(ready_s, exchange, message_bytes)

    def _loss_and_jitter_s(self, sent: RoundRecord) -> float:
        """Take one more round, and return what loss and jitter have added to all rounds so far."""
        if sent.emulated_s is not None and sent.cabling.has_loss_or_jitter:
            self._lossless_clock.play(sent.hops, sent.cabling)
            self._emulated_s += sent.emulated_s
        return max(self._emulated_s - self._lossless_clock.seconds, 0)

    def _is_about_power(self, hop: SentHop) -> bool:
        """Return whether a hop serves the power rule, and not the scheme itself."""
        if hop.agreeing:
            return True
        # The powers of weights are balanced within their round, in sweeps along the tree.
        return self._balances_power and bool(hop.chained)

    def _root_of(self, hop: SentHop) -> int:
        """Return the root of the connected part of the network in which a hop was sent."""
        return int(self._layout.roots[hop.messages[0, SENDER]])
