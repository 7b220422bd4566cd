"""The evaluation of one block, as it stands after any of its rounds.

A run asks for the last round, a deadline for the last that is in time, and a frontier for each.
The record may still be growing, so `catch_up` takes its new rounds, and nothing is found twice.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.wire.messages import step_bytes
from bsnode.wire.reports import TRAFFIC_CLASSES
from orchestrator.evaluation import probing
from orchestrator.evaluation.block_rates import BlockRates
from orchestrator.evaluation.carrier_scale import AS_SENT, SYMBOLS_COLUMN
from orchestrator.evaluation.delivery import DataDelivery, demand_of
from orchestrator.evaluation.downlink import UserRates
from orchestrator.evaluation.load_account import LoadAccount
from orchestrator.evaluation.loads import BlockLoad
from orchestrator.evaluation.rerun import BlockRerun, RerunHistory
from orchestrator.evaluation.times import BlockTimes, StoppingPoint
from orchestrator.options.settings import Settings
from orchestrator.planning.csi_timing import CsiExchange, csi_timing
from orchestrator.record.blocks import BlockRecord, ClusterLayout
from orchestrator.record.messages import SentHop

CHANNEL = TRAFFIC_CLASSES.index("channel")
LONGEST_FIXED_AGREEMENT = 8  # steps


class CachedDelivery(NamedTuple):
    """A `DataDelivery`, with what it was made for, so that the next block can use it again."""

    layout: ClusterLayout
    gathers_symbols: bool
    delivery: DataDelivery


class EarlierBlocks(NamedTuple):
    """What a block's evaluation needs of the blocks before it."""

    account: LoadAccount
    exchange: CsiExchange
    history: RerunHistory
    routes: CachedDelivery | None = None


class BlockEvaluation:
    """The times, loads and rates of one block."""

    def __init__(self, record: BlockRecord, settings: Settings, earlier: EarlierBlocks) -> None:
        self.record = record
        self.settings = settings
        self.earlier = earlier
        self.routes = earlier.routes
        contract = record.layout.contract
        time = settings.time
        self.timing = csi_timing(time, contract, settings.method.covariances)
        self.rates_every_round = self._rates_every_round()

        # An iteration may stop after any round, and its stations must then agree on their power.
        could_stop = self.rates_every_round or bool(time.deadline_ms)
        self._stops_early = contract.iterative and could_stop and record.setup is not None
        ages = time.reports_age and record.cabling.takes_time
        unemulated = any(sent.emulated_s is None for sent in record.rounds)
        self.times = BlockTimes(
            record, settings, earlier.exchange, could_stop or ages or unemulated
        )
        self.stopping_points: list[StoppingPoint] = []  # after each round
        self.busiest_mbps: list[float] = []  # after each round, if every round is rated
        self._stop_counts: dict[int, Array] = {}  # by round, if every round was asked for
        self._agreements: dict[tuple[int, ...], list[SentHop]] = {}

    def catch_up(self) -> None:
        """Time the record's new rounds. Those with a precoder are rated before it is dropped."""
        record = self.record
        first_new = len(self.stopping_points) + 1
        for number in range(first_new, len(record.rounds) + 1):
            self.times.play(record.rounds[number - 1])
            if self._stops_early:
                stop, counts = self.times.stop_after_agreeing(self._agreement)
            else:
                stop, counts = self.times.stop(), None
            self.stopping_points.append(stop)
            if self.rates_every_round:
                self._note_load(number, self.times.carried if counts is None else counts)
        if self.rates_every_round and record.layout.contract.output == "rows" and record.setup:
            self.rates_after(number for number in record.outputs if number >= first_new)

    def outputs_needed(self) -> set[int]:
        """Return the rounds whose outputs must stay in the record. The others can be dropped."""
        record = self.record
        needed = {len(record.rounds)}
        if self.settings.time.deadline_ms:
            needed.add(self.last_round_in_time())
        if self.rates_every_round and record.layout.contract.output == "symbols":
            needed.update(n for n, x in record.outputs.items() if probing.worth_keeping(n, x))
        return needed

    def last_round_in_time(self) -> int:
        """Return the last round after which the stations could transmit by the deadline, or 0."""
        limit_s = (self.settings.time.deadline_ms or np.inf) / 1e3 + 1e-12
        in_time = (n for n, stop in enumerate(self.stopping_points, 1) if stop.ready_s <= limit_s)
        return max(in_time, default=0)

    @property
    def exchange(self) -> CsiExchange:
        """Return what the block's messages so far did to its CSI."""
        return self.stopping_points[-1].exchange if self.stopping_points else self.earlier.exchange

    def load(self) -> tuple[LoadAccount, BlockLoad]:
        """Return the account after this block, and the load of the messages that it sent."""
        return self._load_of(self.times.carried)

    def load_after(self, number: int) -> BlockLoad:
        """Return the load had the block ended after this round. It needs `--rates rounds`."""
        return self._load_of(self._stop_counts[number])[1]

    def rates_after(self, rounds: Iterable[int]) -> dict[int, UserRates | None]:
        """Return the users' rates had the block ended after each of these rounds."""
        return self.rates.after_rounds({n: self.stopping_points[n - 1].exchange for n in rounds})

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
        return BlockRerun(history.script_for(record.setup, record.progress, record.rounds), history)

    def _rates_every_round(self) -> bool:
        """On an ageing channel, a short run finds its best round without being asked."""
        settings = self.settings
        time = settings.time
        if settings.rates != "last":
            return settings.rates == "rounds"
        if time.continuous and time.blocks > 1:
            return False
        ages = time.moves and (self.record.cabling.takes_time or bool(time.fixed_age_s))
        return ages and settings.method.trace and self.record.layout.contract.iterative

    def _note_load(self, number: int, counts: Array) -> None:
        _, mbps_by_class = self._paid(counts)
        self.busiest_mbps.append(float(mbps_by_class.sum(1).max(initial=0)))
        if self.settings.rates == "rounds":
            self._stop_counts[number] = counts

    def _paid(self, counts: Array) -> tuple[LoadAccount, Array]:
        scale = self.times.scale
        recurring = self.times.carried_in_every_block
        recurring_csi = 0.0 if recurring is None else scale.by_class(recurring)[:, CHANNEL]
        return self.earlier.account.after(
            scale.by_class(counts), recurring_csi, self.record.csi, self.settings.time
        )

    def _load_of(self, counts: Array) -> tuple[LoadAccount, BlockLoad]:
        account, mbps_by_class = self._paid(counts)
        delivery = self._delivery(gathers_symbols=bool(counts[:, SYMBOLS_COLUMN].any()))
        return account, BlockLoad(delivery, counts @ AS_SENT, mbps_by_class)

    def _delivery(self, gathers_symbols: bool) -> DataDelivery:
        record = self.record
        cabling = record.rounds[-1].cabling if record.rounds else record.cabling
        routes = self.routes
        if (
            routes is None
            or record.reach is not None
            or routes.layout is not record.layout
            or routes.gathers_symbols != gathers_symbols
            or routes.delivery.cabling is not cabling
        ):
            demand = demand_of(record.layout, cabling.graph, record.reach, gathers_symbols)
            delivery = DataDelivery(cabling, demand, self.settings.cables.budget_mbps)
            routes = self.routes = CachedDelivery(record.layout, gathers_symbols, delivery)
        return routes.delivery

    def _agreement(self, number: int, step: int) -> list[SentHop]:
        """Return the power rule's messages, had it begun at this step, after this round."""
        setup = self.record.setup
        assert setup
        if setup.plan.precoder_mode and setup.plan.power_rule.agreement_varies():
            return self.rates.agreeing_stations.agreement(step, self._rows_after(number))
        # Sizes then hang on nothing but the length of the steps' numbers.
        key = tuple(step_bytes(step + i) for i in range(LONGEST_FIXED_AGREEMENT))
        if key not in self._agreements:
            self._agreements[key] = self.rates.agreeing_stations.agreement(step, None)
        return self._agreements[key]

    @cached_property
    def _rerun_outputs(self) -> Iterator[tuple[int, Array]]:
        return self.rates.outputs()

    def _rows_after(self, number: int) -> Array:
        """Return a round's precoder. If no re-run gives it, the last round's stands in."""
        outputs = self.record.outputs
        if number in outputs:
            return outputs[number]
        later = (rows for found, rows in self._rerun_outputs if found == number)
        return next(later, outputs[max(outputs)])
