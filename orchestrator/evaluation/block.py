"""The evaluation of one coherence block, as it stands after any of its rounds.

`BlockEvaluation` reads the block's record, and answers one question for any round: had the
stations stopped here, when could they transmit, what would the cables and the processors
carry, and what rates would the users get? A run asks that of the last round, a deadline of the last
that is in time, and a frontier of each.

It joins three parts: `times` for the delay, `load_account` and `delivery` for the loads, and
`block_rates` for the rates. The record may still be growing, so `catch_up` takes its new rounds,
and nothing is found twice.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.backhaul.emulation import MEGABITS_PER_BYTE
from bsnode.wire.messages import step_bytes
from bsnode.wire.reports import TRAFFIC_CLASSES
from orchestrator.evaluation import probing
from orchestrator.evaluation.block_rates import BlockRates
from orchestrator.evaluation.carrier_scale import AS_SENT, SYMBOLS_COLUMN
from orchestrator.evaluation.delivery import DataDelivery, demand_of
from orchestrator.evaluation.downlink import UserRates
from orchestrator.evaluation.load_account import LoadAccount
from orchestrator.evaluation.loads import BlockLoad
from orchestrator.evaluation.processor_loads import SHOWN_CLASSES, ProcessorLoad
from orchestrator.evaluation.processor_times import GIGA
from orchestrator.evaluation.rerun import BlockRerun, RerunHistory
from orchestrator.evaluation.side_work import LOCAL
from orchestrator.evaluation.times import BlockTimes, StoppingPoint, Usage
from orchestrator.options.settings import Settings
from orchestrator.planning.cabling import Cabling
from orchestrator.planning.csi_timing import CsiExchange, csi_timing
from orchestrator.record.blocks import Activity, BlockRecord, ClusterLayout

CHANNEL_CLASS = TRAFFIC_CLASSES.index("channel")
MAX_FIXED_AGREEMENT_STEPS = 8  # of an agreement on power that is the same for every precoder
DEADLINE_SLACK_S = 1e-12  # so that rounding does not make a round late


class CachedDelivery(NamedTuple):
    """A `DataDelivery`, with what it was made for, so that later blocks can use it again."""

    layout: ClusterLayout
    gathers_symbols: bool
    delivery: DataDelivery

    def is_for(self, layout: ClusterLayout, cabling: Cabling, gathers_symbols: bool) -> bool:
        """Return whether it was made for these very clusters and cables."""
        return (
            self.layout is layout
            and self.delivery.cabling is cabling
            and self.gathers_symbols == gathers_symbols
        )


class Accounts(NamedTuple):
    """What earlier blocks have sent and computed for later blocks too."""

    cables: LoadAccount = LoadAccount()
    processors: LoadAccount = LoadAccount()


class EarlierBlocks(NamedTuple):
    """What a block's evaluation needs of the blocks before it."""

    accounts: Accounts
    exchange: CsiExchange  # of the last one, whose CSI this block may still use
    history: RerunHistory  # their inputs, for a scheme that must be run again from its first block
    cached_delivery: CachedDelivery | None = None


class BlockEvaluation:
    """The times, loads and rates of one block. Rounds are numbered from 1.

    Byte counts have a row for each direction of each cable, and the `carrier_scale.COLUMNS`.
    """

    def __init__(self, record: BlockRecord, settings: Settings, earlier: EarlierBlocks) -> None:
        """Begin with no round timed. Call `catch_up` before asking for any figure."""
        self.record = record
        self.settings = settings
        self.earlier = earlier
        self.cached_delivery = earlier.cached_delivery
        contract = record.layout.contract
        time = settings.time
        self.timing = csi_timing(time, contract, settings.method.covariances)
        self.rates_every_round = self._rates_every_round()
        self.is_warming_up = record.number < settings.time.warm_up_blocks
        # A caller that will not ask for the rates of earlier rounds may turn this off.
        self.rates_as_it_goes = self.rates_every_round and not self.is_warming_up

        # An iteration may stop after any round, and its stations must then agree on their power.
        # Finding that agreement's messages takes the block's inputs.
        may_stop_early = self.rates_every_round or bool(time.deadline_ms)
        self._adds_agreements = may_stop_early and contract.iterative and record.setup is not None

        csi_ages = time.reports_age and record.cabling.takes_time
        lacks_emulated_times = any(sent.emulated_s is None for sent in record.rounds)
        always_replay = may_stop_early or csi_ages or lacks_emulated_times
        self.times = BlockTimes(record, settings, earlier.exchange, always_replay)

        self.stopping_points: list[StoppingPoint] = []  # after each round
        self.busiest_mbps: list[float] = []  # after each round, if every round is rated
        self._usage_after: dict[int, Usage] = {}  # by round, with `--rates rounds`
        self._fixed_agreements: dict[tuple[int, ...], Activity] = {}

    def catch_up(self) -> None:
        """Time the rounds that have been added to the record since the last call."""
        record = self.record
        first_new = len(self.stopping_points) + 1
        for number in range(first_new, len(record.rounds) + 1):
            self._time_round(number)
        if self.rates_as_it_goes and record.layout.contract.output == "rows" and record.setup:
            # Precoders are large, so the run drops them soon. Rate them while they are there.
            self.rates_after(number for number in record.outputs if number >= first_new)

    def outputs_needed(self) -> set[int]:
        """Return the rounds whose outputs must stay in the record. The others can be dropped."""
        record = self.record
        needed = {len(record.rounds)}
        if self.settings.time.deadline_ms:
            needed.add(self.last_round_in_time())
        if self.rates_every_round and record.layout.contract.output == "symbols":
            for number, x in record.outputs.items():
                if probing.worth_keeping(number, x):
                    needed.add(number)
        return needed

    def last_round_in_time(self) -> int:
        """Return the last round after which the stations could transmit by the deadline, or 0.

        With no deadline, every round is in time.
        """
        deadline_ms = self.settings.time.deadline_ms or np.inf
        limit_s = deadline_ms / 1e3 + DEADLINE_SLACK_S
        last_in_time = 0
        for number, point in enumerate(self.stopping_points, 1):
            if point.ready_s <= limit_s:
                last_in_time = number
        return last_in_time

    @property
    def exchange(self) -> CsiExchange:
        """Return the delay of the block's messages so far, and whether they shared CSI."""
        if not self.stopping_points:
            return self.earlier.exchange
        return self.stopping_points[-1].exchange

    def accounts_and_load(self) -> tuple[Accounts, BlockLoad]:
        """Return the accounts after this block, and the load of what it sent and computed."""
        return self._accounts_and_load_of(self.times.usage)

    def load_after(self, number: int) -> BlockLoad:
        """Return the load had the block ended after this round. It needs `--rates rounds`."""
        _, load = self._accounts_and_load_of(self._usage_after[number])
        return load

    def rates_after(self, rounds: Iterable[int]) -> dict[int, UserRates | None]:
        """Return the users' rates had the block ended after each of these rounds."""
        exchanges = {number: self.stopping_points[number - 1].exchange for number in rounds}
        return self.rates.after_rounds(exchanges)

    @cached_property
    def rates(self) -> BlockRates:
        """Return the block's rates. The record must say what the stations were given."""
        return BlockRates(self.record, self.settings, self.timing, self.rerun)

    @cached_property
    def rerun(self) -> BlockRerun:
        """Return the block's re-runs. The record must say what the stations were given."""
        record = self.record
        assert record.setup
        history = self.earlier.history
        script = history.script_for(record.setup, record.progress, record.rounds)
        return BlockRerun(script, history)

    def _rates_every_round(self) -> bool:
        """Return whether every round gets a rate, and not only the last."""
        settings = self.settings
        time = settings.time
        if settings.rates != "last":
            return settings.rates == "rounds"
        if time.continuous and time.blocks > 1:
            return False
        # On an ageing channel more rounds can be worse, so a short run finds its best unasked.
        takes_time = self.record.cabling.takes_time or settings.computing.is_limited
        has_delay = takes_time or bool(time.fixed_age_s)
        csi_ages = time.moves and has_delay
        return csi_ages and settings.method.trace and self.record.layout.contract.iterative

    def _time_round(self, number: int) -> None:
        """Play the next round's messages, and note what stopping after it would mean."""
        self.times.play(self.record.rounds[number - 1])
        usage = None
        if self._adds_agreements:
            point, usage = self.times.stop_after_agreeing(self._agreement_after)
        else:
            point = self.times.stop()
        self.stopping_points.append(point)

        if self.rates_every_round:
            if usage is None:
                usage = self.times.usage
            _, mbps_by_class = self._charge_cables(usage.byte_counts)
            self.busiest_mbps.append(float(mbps_by_class.sum(1).max(initial=0)))
            if self.settings.rates == "rounds":
                self._usage_after[number] = usage

    def _charge_cables(self, counts: Array) -> tuple[LoadAccount, Array]:
        """Return the account after a block with these counts, and its Mbit/s by class."""
        scale = self.times.scale
        recurring_csi_bytes: Array | float = 0.0
        recurring_counts = self.times.carried_in_every_block
        if recurring_counts is not None:
            recurring_csi_bytes = scale.by_class(recurring_counts)[:, CHANNEL_CLASS]
        account, bytes_per_s = self.earlier.accounts.cables.after_block(
            scale.by_class(counts), recurring_csi_bytes, self.record.csi, self.settings.time
        )
        return account, MEGABITS_PER_BYTE * bytes_per_s

    def _charge_processors(self, usage: Usage) -> tuple[LoadAccount, ProcessorLoad | None]:
        """Return the account after a block with this usage, and its load if that is known."""
        account = self.earlier.accounts.processors
        processors = usage.processors
        sizes = self.record.layout.sizes
        if processors is None or sizes is None:
            return account, None
        time = self.settings.time
        operations = processors.carrier_operations
        by_class = operations @ SHOWN_CLASSES
        in_every_block: Array | float = operations[:, LOCAL]
        if time.static:
            in_every_block = 0.0
        elif not usage.shares_csi:  # a station that waits for no other renews its own at once
            in_every_block = by_class[:, CHANNEL_CLASS]
        account, per_second = account.after_block(by_class, in_every_block, self.record.csi, time)
        own_by_class = processors.operations @ SHOWN_CLASSES
        return account, ProcessorLoad(
            processors.limits_gops, sizes.station_antennas, own_by_class, per_second / GIGA
        )

    def _accounts_and_load_of(self, usage: Usage) -> tuple[Accounts, BlockLoad]:
        counts = usage.byte_counts
        cable_account, mbps_by_class = self._charge_cables(counts)
        processor_account, processor_load = self._charge_processors(usage)
        delivery = self._delivery(gathers_symbols=bool(counts[:, SYMBOLS_COLUMN].any()))
        load = BlockLoad(delivery, counts @ AS_SENT, mbps_by_class, processor_load)
        return Accounts(cable_account, processor_account), load

    def _delivery(self, gathers_symbols: bool) -> DataDelivery:
        """Return the routes of the users' data over the cables of the latest round."""
        record = self.record
        cabling = record.rounds[-1].cabling if record.rounds else record.cabling
        cached = self.cached_delivery
        depends_on_precoder = record.reach is not None
        if (
            cached
            and not depends_on_precoder
            and cached.is_for(record.layout, cabling, gathers_symbols)
        ):
            return cached.delivery

        demand = demand_of(record.layout, cabling.graph, record.reach, gathers_symbols)
        delivery = DataDelivery(cabling, demand, self.settings.cables.budget_mbps)
        self.cached_delivery = CachedDelivery(record.layout, gathers_symbols, delivery)
        return delivery

    def _agreement_after(self, number: int, step: int) -> Activity:
        """Return an agreement on power after this round, with messages from this step on."""
        setup = self.record.setup
        assert setup
        stations = self.rates.agreeing_stations
        if setup.plan.precoder_mode and setup.plan.power_rule.agreement_varies():
            return stations.agreement(step, self._precoder_after(number))

        # Otherwise the messages' sizes depend only on how many bytes their step numbers take.
        steps = range(step, step + MAX_FIXED_AGREEMENT_STEPS)
        key = tuple(map(step_bytes, steps))
        if key not in self._fixed_agreements:
            self._fixed_agreements[key] = stations.agreement(step, None)
        return self._fixed_agreements[key]

    @cached_property
    def _rerun_outputs(self) -> Iterator[tuple[int, Array]]:
        """Return one pass through the rounds' outputs. Rounds are asked for in rising order."""
        return self.rates.rerun_outputs()

    def _precoder_after(self, number: int) -> Array:
        """Return a round's precoder. If no re-run gives it, the last round's stands in."""
        outputs = self.record.outputs
        if number in outputs:
            return outputs[number]
        for rerun_number, precoder in self._rerun_outputs:
            if rerun_number == number:
                return precoder
        return outputs[max(outputs)]
