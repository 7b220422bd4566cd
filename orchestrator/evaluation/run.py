"""The evaluation of a run: its blocks' figures, put together and written into a result.

A live run and `retime` use a `RunEvaluation` in the same way. For each coherence block:

1. `begin` gives the block's evaluation, and `write_times` copies its times into the rounds' rows.
2. `radio_figures` finds its rates, once it has finished.
3. `close` adds it to the run and returns its summary, or `abandon` counts only its messages.

At any time, `write_into` and `show_block` put the figures so far into a result. A round's row is
its entry in the result's list `rounds`.
"""

from typing import Any, Final, NamedTuple, cast

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.evaluation.block import Accounts, BlockEvaluation, EarlierBlocks
from orchestrator.evaluation.load_account import pad_to_directions
from orchestrator.evaluation.loads import BlockLoad, RunLoad
from orchestrator.evaluation.processor_loads import SHOWN_CLASSES
from orchestrator.evaluation.rerun import RerunHistory
from orchestrator.options.schemes import short_name
from orchestrator.options.settings import Settings
from orchestrator.planning.csi_timing import CsiExchange
from orchestrator.record.blocks import BlockRecord, ClusterLayout
from orchestrator.results.over_time import RunningMeanRates
from orchestrator.results.schema import (
    BestRound,
    BlockSummary,
    Deadline,
    HandOver,
    Rate,
    ResultData,
    Round,
    Status,
)
from orchestrator.results.totals import sum_totals

_FIGURES_OF_SHOWN_BLOCK: Final = (
    "within_1_percent",
    "rounds_to_tol",
    "rate",
    "deadline",
    "best_round",
)


class BlockEnding(NamedTuple):
    """How a block ended. None of this depends on the cables."""

    status: Status
    reference_throughput: float | None  # of exact RZF
    # The round, counted from 1, from which on the throughput stays within 1% of exact RZF's.
    within_1_percent_round: int | None
    rounds_to_tol: int | None
    hand_overs: list[HandOver]  # the scheme's changes to its second method


class RadioFigures(NamedTuple):
    """A block's rates, as its summary has them."""

    rate: Rate | None = None  # after the last round
    reference_rate: Rate | None = None  # of exact RZF, with the same delay
    deadline: Deadline | None = None  # the figures of the last round that meets the deadline
    best_round: BestRound | None = None  # when to stop, on a channel that ages
    age_ms: float | None = None  # of the CSI, when the precoder is first used


class RunEvaluation:
    """The sums over the blocks of a run that have ended, and what they pass on to the next."""

    def __init__(self, settings: Settings, lists_cables: bool = True) -> None:
        """Unless `lists_cables`, the figures lack each cable's own, which no study reads."""
        self.settings = settings
        self.means = RunningMeanRates()
        # Why a figure of some block is missing. The keys serve as a set that keeps its order.
        self.problems: dict[str, None] = {}
        self._lists_cables = lists_cables
        self._load: RunLoad | None = None
        self._other_bytes = np.zeros(0)  # [directions] of abandoned blocks, and of a warm-up
        self._other_operations: Array | float = 0.0  # [processors, classes] of the same
        self._last_layout: ClusterLayout | None = None
        self._earlier = EarlierBlocks(Accounts(), CsiExchange(), RerunHistory())

    def begin(self, record: BlockRecord) -> BlockEvaluation:
        """Return the evaluation of the block that follows those that have ended."""
        earlier = self._earlier
        if record.layout is not self._last_layout:  # stations that are deployed anew forget all
            earlier = earlier._replace(history=RerunHistory())
        return BlockEvaluation(record, self.settings, earlier)

    def radio_figures(self, block: BlockEvaluation, rows: list[Round]) -> RadioFigures:
        """Return a finished block's rates. If every round is rated, write those into its `rows`."""
        if block.is_warming_up:
            return RadioFigures()
        time = self.settings.time
        last = len(rows)
        last_in_time = block.last_round_in_time()
        rates = _rates_by_round(block, last, last_in_time)

        best_round = None
        if block.rates_every_round:
            _write_rates(rows, rates)
            if time.moves and block.record.layout.contract.iterative:
                best_round = _best_round(block, rows[:last_in_time], rates)
        deadline = None
        if time.deadline_ms:
            deadline = _deadline(block, rows, rates, time.deadline_ms)
        reference_rate = block.rates.of_exact_rzf(block.exchange)
        self.problems |= block.rates.problems
        age_ms = None
        if time.moves:
            age_ms = 1e3 * block.rates.window(block.exchange).age_s
        return RadioFigures(rates[last], reference_rate, deadline, best_round, age_ms)

    def close(
        self, block: BlockEvaluation, rows: list[Round], ending: BlockEnding, radio: RadioFigures
    ) -> BlockSummary:
        """Add a block to the run, and return its summary. Its `rows` must have their times."""
        accounts, load = block.accounts_and_load()
        if radio.rate:
            bandwidth_mhz = self.settings.carrier.bandwidth_mhz
            radio_mbps = bandwidth_mhz * np.array(radio.rate["per_user"])
            load = load.with_data(radio_mbps, radio.rate["station_power"])

        summary = _summary(block.record, rows, ending, radio)
        if self._lists_cables:
            summary["cables"] = load.cables()
            if self.settings.time.whole_carrier:
                summary["delivered_mbps"] = _delivered_mbps(load)

        self.means.add(summary)
        if not block.record.rounds:
            return summary
        if block.is_warming_up:
            self._count_only_the_totals(load)
        else:
            self._load = self._load.plus(load) if self._load else RunLoad.of(load)
        self._pass_on(block, accounts)
        return summary

    def abandon(self, block: BlockEvaluation) -> None:
        """Count the messages and the work of a block that lost a station, and will begin again."""
        _, load = block.accounts_and_load()
        self._count_only_the_totals(load)

        usage = block.times.usage
        cables, processors = self._earlier.accounts
        cables = cables.after_abandoning(block.times.scale.by_class(usage.byte_counts))
        if usage.processors:
            operations = usage.processors.carrier_operations @ SHOWN_CLASSES
            processors = processors.after_abandoning(operations)
        self._earlier = self._earlier._replace(accounts=Accounts(cables, processors))

    def write_into(
        self, data: ResultData, shown: BlockEvaluation, unfinished: BlockEvaluation | None
    ) -> None:
        """Write the run's loads, its mean rates and what it delivers into a result.

        `shown` is the block whose x the result has, and `unfinished` one that has not ended.
        """
        settings = self.settings
        whole_carrier = settings.time.whole_carrier
        load = self._load_so_far(shown, unfinished).with_other_bytes(self._other_bytes)

        data["over_time"] = self.means.over_time()
        data["backhaul"]["load"] = load.load_figures()
        data["backhaul"]["cables"] = []
        if self._lists_cables:
            data["backhaul"]["cables"] = load.cables(with_feeds=whole_carrier)
        data["warnings"].extend(self.problems)

        processors = load.processors
        data["computing"] = None
        if processors:
            all_operations = processors.operations + self._other_operations
            data["computing"] = processors._replace(operations=all_operations).figures()

        if whole_carrier:
            power_model = settings.computing.power_model
            data["carrier"] = load.carrier_figures(shown.exchange.total_s, power_model)
            return
        data["carrier"] = None
        scheme = short_name(settings.method.algorithm)
        bandwidth_mhz = settings.carrier.bandwidth_mhz
        warnings = [load.overload_warning(scheme, bandwidth_mhz)]
        if processors:
            warnings.append(processors.overload_warning(scheme, bandwidth_mhz))
        data["warnings"].extend(filter(None, warnings))

    def _count_only_the_totals(self, load: BlockLoad) -> None:
        """Add a block's bytes and operations to the totals, and leave it out of the mean loads."""
        if load.processors:
            self._other_operations = self._other_operations + load.processors.operations
        earlier_bytes = pad_to_directions(self._other_bytes, len(load.message_bytes))
        self._other_bytes = earlier_bytes + load.message_bytes

    def _load_so_far(self, shown: BlockEvaluation, unfinished: BlockEvaluation | None) -> RunLoad:
        """Return the load of the blocks that have ended, and of one that is under way."""
        ended_load = self._load
        if ended_load is None:
            _, only_load = (unfinished or shown).accounts_and_load()
            if not unfinished and shown.is_warming_up:  # its totals are counted already
                only_load = _without_totals(only_load)
            return RunLoad.of(only_load)
        if unfinished and unfinished.stopping_points:
            _, unfinished_load = unfinished.accounts_and_load()
            return ended_load.plus(unfinished_load)
        return ended_load

    def _pass_on(self, block: BlockEvaluation, accounts: Accounts) -> None:
        """Keep what the next block's evaluation needs of this one."""
        record = block.record
        history = block.earlier.history
        contract = record.layout.contract
        # Only such schemes may ever need a re-run that goes back to the first block.
        may_rerun = contract.iterative or contract.output == "symbols" or contract.refreshes_csi
        if may_rerun and record.setup and self.settings.rates != "none":
            history.add(block.rerun.script)
        self._last_layout = record.layout
        self._earlier = EarlierBlocks(accounts, block.exchange, history, block.cached_delivery)


def show_block(data: ResultData, summary: BlockSummary | None) -> None:
    """Make a block's figures those at the top of a result. An unfinished block has no summary."""
    for name in _FIGURES_OF_SHOWN_BLOCK:
        data[name] = summary[name] if summary else None
    data["reference"]["rate"] = summary["reference_rate"] if summary else None


def write_costs(block: BlockEvaluation, rows: list[Round], first: int = 1) -> None:
    """Write the modelled time and the operations into these rows, which begin with the `first`."""
    for index, row in enumerate(rows, first - 1):
        row["modelled_seconds"] = block.times.round_seconds[index]
        row["operations"] = block.times.round_operations[index]


def write_times(block: BlockEvaluation, rows: list[Round], first: int = 1) -> None:
    """Do what `write_costs` does, and add what stopping after each round would have cost."""
    write_costs(block, rows, first)
    if block.rates_every_round:
        for index, row in enumerate(rows, first - 1):
            point = block.stopping_points[index]
            row["sum_rate"] = None  # the rates come when the block has ended
            row["p5_rate"] = None
            row["ready_seconds"] = point.ready_s
            row["busiest_mbps"] = block.busiest_mbps[index]
            row["ready_bytes"] = point.message_bytes


def _without_totals(load: BlockLoad) -> BlockLoad:
    """Return the same load in Mbit/s and GOPS, with no bytes and no operations of the run's own."""
    processors = load.processors
    if processors:
        processors = processors._replace(operations=0 * processors.operations)
    return load._replace(message_bytes=0 * load.message_bytes, processors=processors)


def _summary(
    record: BlockRecord, rows: list[Round], ending: BlockEnding, radio: RadioFigures
) -> BlockSummary:
    """Return a block's summary, without the figures of its cables."""
    within_1_percent: Any = None
    near_round = ending.within_1_percent_round
    if near_round:
        within_1_percent = {"round": near_round, **sum_totals(rows[:near_round])}
    return {
        "block": record.number,
        "status": ending.status,
        "rounds": len(rows),
        "error": rows[-1]["error"] if rows else None,
        "throughput": rows[-1]["throughput"] if rows else None,
        "reference_throughput": ending.reference_throughput,
        "within_1_percent": within_1_percent,
        "rounds_to_tol": ending.rounds_to_tol,
        "hand_overs": ending.hand_overs,
        **sum_totals(rows),  # type: ignore[typeddict-item]  # the caller adds the cables
        "rate": radio.rate,
        "reference_rate": radio.reference_rate,
        "deadline": radio.deadline,
        "best_round": radio.best_round,
        "age_ms": radio.age_ms,
        "csi_of": record.number - record.csi.blocks_held,
    }


def _delivered_mbps(load: BlockLoad) -> float | None:
    """Return what all users together get through the cables, if the block has a rate."""
    if load.flows is None:
        return None
    return float(load.flows.delivered_mbps.sum())


def _rates_by_round(block: BlockEvaluation, last: int, last_in_time: int) -> dict[int, Rate | None]:
    """Return the rate after each round that the result needs, by the round's number."""
    wanted = {last}
    if block.rates_every_round:
        wanted = set(range(1, last + 1))
    elif last_in_time:
        wanted.add(last_in_time)

    rates: dict[int, Rate | None] = {}
    for number, user_rates in block.rates_after(sorted(wanted)).items():
        rates[number] = user_rates.figures if user_rates else None
    last_rate = rates[last]
    if last_rate:
        rates[last] = block.rates.with_fresh_rates(last_rate)
    return rates


def _write_rates(rows: list[Round], rates: dict[int, Rate | None]) -> None:
    for number, row in enumerate(rows, 1):
        rate = rates[number]
        row["sum_rate"] = rate["sum"] if rate else None
        row["p5_rate"] = rate["p5"] if rate else None


def _deadline(
    block: BlockEvaluation, rows: list[Round], rates: dict[int, Rate | None], deadline_ms: float
) -> Deadline:
    """Return the figures of the last round that meets the deadline. They are None if none does."""
    number = block.last_round_in_time()
    if not number:
        no_figures = dict.fromkeys(("round", "error", "throughput", "rate"))
        return cast(Deadline, no_figures | {"ms": deadline_ms, "message_bytes": 0})
    row = rows[number - 1]
    return Deadline(
        round=row["round"],
        error=row["error"],
        throughput=row["throughput"],
        ms=deadline_ms,
        rate=rates[number],
        message_bytes=block.stopping_points[number - 1].message_bytes,
    )


def _best_round(
    block: BlockEvaluation, rows: list[Round], rates: dict[int, Rate | None]
) -> BestRound | None:
    """Return the round with the highest sum rate among these `rows`, which are a block's first."""
    if not rows:
        return None
    sum_rates = [row["sum_rate"] or 0 for row in rows]
    index = sum_rates.index(max(sum_rates))
    rate = rates[index + 1]
    if rate is None:
        return None
    point = block.stopping_points[index]
    return BestRound(
        round=rows[index]["round"],
        modelled_ms=1e3 * point.ready_s,
        message_bytes=point.message_bytes,
        rate=rate,
    )
