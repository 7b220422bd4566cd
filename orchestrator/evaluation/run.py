"""The evaluation of a run: its blocks' figures, put together.

For each block, `begin` gives its evaluation, and `close` or `abandon` ends it. `fill` then writes
the run's loads and delivered rates into a result.
"""

from typing import Any, NamedTuple, cast

import numpy as np

from orchestrator.evaluation.block import BlockEvaluation, EarlierBlocks
from orchestrator.evaluation.downlink import UserRates
from orchestrator.evaluation.load_account import LoadAccount, widened
from orchestrator.evaluation.loads import RunLoad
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

FINISHED_STATUSES = ("converged", "round_limit")


class BlockEnding(NamedTuple):
    """How a block ended. None of this hangs on the cables."""

    status: Status
    reference_throughput: float | None
    within_1_percent_round: (
        int | None
    )  # from 1: from it on, throughput stays within 1% of exact RZF's
    rounds_to_tol: int | None
    hand_overs: list[HandOver]


class RadioFigures(NamedTuple):
    """A block's rates, as its summary has them."""

    rate: Rate | None = None
    reference_rate: Rate | None = None
    deadline: Deadline | None = None
    best_round: BestRound | None = None
    age_ms: float | None = None


class RunEvaluation:
    """The sums over the blocks that have ended."""

    def __init__(self, settings: Settings, lists_cables: bool = True) -> None:
        """Unless `lists_cables`, the figures lack each cable's own, which no study reads."""
        self.settings = settings
        self.means = RunningMeanRates()
        self.problems: dict[str, None] = {}  # why a figure of some block is missing
        self._lists_cables = lists_cables
        self._load: RunLoad | None = None
        self._abandoned_bytes = np.zeros(0)
        self._layout: ClusterLayout | None = None
        self._inheritance = EarlierBlocks(LoadAccount(), CsiExchange(), RerunHistory())

    def begin(self, record: BlockRecord) -> BlockEvaluation:
        """Return the evaluation of the block that follows those that have ended."""
        inheritance = self._inheritance
        if record.layout is not self._layout:  # stations that are deployed anew remember nothing
            inheritance = inheritance._replace(history=RerunHistory())
        return BlockEvaluation(record, self.settings, inheritance)

    def close(
        self, block: BlockEvaluation, rows: list[Round], ending: BlockEnding, radio: RadioFigures
    ) -> BlockSummary:
        """Add a block to the run, and return its summary. `rows` must have their times."""
        record = block.record
        account, load = block.load()
        if radio.rate:
            bandwidth_mhz = self.settings.carrier.bandwidth_mhz
            load = load.with_data(bandwidth_mhz * np.array(radio.rate["per_user"]))

        near: Any = None
        if ending.within_1_percent_round:
            near = {
                "round": ending.within_1_percent_round,
                **sum_totals(rows[: ending.within_1_percent_round]),
            }
        summary: BlockSummary = {
            "block": record.number,
            "status": ending.status,
            "rounds": len(rows),
            "error": rows[-1]["error"] if rows else None,
            "throughput": rows[-1]["throughput"] if rows else None,
            "reference_throughput": ending.reference_throughput,
            "within_1_percent": near,
            "rounds_to_tol": ending.rounds_to_tol,
            "hand_overs": ending.hand_overs,
            **sum_totals(rows),  # type: ignore[typeddict-item]  # the cables come below
            "rate": radio.rate,
            "reference_rate": radio.reference_rate,
            "deadline": radio.deadline,
            "best_round": radio.best_round,
            "age_ms": radio.age_ms,
            "csi_of": record.number - record.csi.blocks_held,
        }
        if self._lists_cables:
            summary["cables"] = load.cables()
            if self.settings.time.whole_carrier:
                summary["delivered_mbps"] = (
                    float(load.flows.delivered.sum()) if load.flows else None
                )

        self.means.add(summary)
        if record.rounds:
            self._load = self._load.plus(load) if self._load else RunLoad.of(load)
            self._pass_on(block, account)
        return summary

    def abandon(self, block: BlockEvaluation) -> None:
        """Count the messages of a block that lost a station, and will be begun again."""
        sent_bytes = block.load()[1].message_bytes
        self._abandoned_bytes = widened(self._abandoned_bytes, len(sent_bytes)) + sent_bytes
        carrier_bytes = block.times.scale.by_class(block.times.carried)
        account = self._inheritance.account.after_abandoning(carrier_bytes)
        self._inheritance = self._inheritance._replace(account=account)

    def write_into(
        self, data: ResultData, shown: BlockEvaluation, unfinished: BlockEvaluation | None
    ) -> None:
        """Write the run's loads, its mean rates and what it delivers into a result.

        `shown` is the block whose x the result has, and `unfinished` one that has not ended.
        """
        settings = self.settings
        load = self._load
        if load and unfinished and unfinished.stopping_points:
            load = load.plus(unfinished.load()[1])
        load = load or RunLoad.of((unfinished or shown).load()[1])
        load = load.with_bytes(self._abandoned_bytes)

        whole_carrier = settings.time.whole_carrier
        data["over_time"] = self.means.over_time()
        data["backhaul"]["load"] = load.load_figures()
        data["backhaul"]["cables"] = load.cables(whole_carrier) if self._lists_cables else []
        data["carrier"] = load.carrier_figures(shown.exchange.delay_s) if whole_carrier else None
        data["warnings"] += list(self.problems)
        if not whole_carrier:
            scheme = short_name(settings.method.algorithm)
            warning = load.overload_warning(scheme, settings.carrier.bandwidth_mhz)
            data["warnings"] += [warning] if warning else []

    def radio_figures(self, block: BlockEvaluation, rows: list[Round]) -> RadioFigures:
        """Return a finished block's rates, and write those of its rounds into the `rows`."""
        time = self.settings.time
        last = len(rows)
        in_time = block.last_round_in_time()
        wanted = {last, in_time or last}
        if block.rates_every_round:
            wanted = set(range(1, last + 1))
        rates = {n: _figures(found) for n, found in block.rates_after(sorted(wanted)).items()}
        last_rate = rates[last]
        if last_rate:
            rates[last] = block.rates.with_fresh_rates(last_rate)

        best_round = None
        if block.rates_every_round:
            for number, row in enumerate(rows, 1):
                rate = rates[number]
                row["sum_rate"] = rate["sum"] if rate else None
                row["p5_rate"] = rate["p5"] if rate else None
            if time.moves and block.record.layout.contract.iterative:
                best_round = _best_round(block, rows[:in_time], rates)
        deadline = None
        if time.deadline_ms:
            deadline = _deadline(block, rows, rates, time.deadline_ms)
        reference_rate = block.rates.of_exact_rzf(block.exchange)
        self.problems |= block.rates.problems
        age_ms = 1e3 * block.rates.window(block.exchange).age_s if time.moves else None
        return RadioFigures(rates[last], reference_rate, deadline, best_round, age_ms)

    def _pass_on(self, block: BlockEvaluation, account: LoadAccount) -> None:
        record = block.record
        history = block.earlier.history
        contract = record.layout.contract
        # Only these outputs may ever need a re-run that goes back to the first block.
        may_rerun = contract.iterative or contract.output == "symbols" or contract.refreshes_csi
        if may_rerun and record.setup and self.settings.rates != "none":
            history.add(block.rerun.script)
        self._layout = record.layout
        self._inheritance = EarlierBlocks(account, block.exchange, history, block.routes)


def show_block(data: ResultData, summary: BlockSummary | None) -> None:
    """Make a block's figures those at the top of a result. An unfinished block has none."""
    data["within_1_percent"] = summary["within_1_percent"] if summary else None
    data["rounds_to_tol"] = summary["rounds_to_tol"] if summary else None
    data["rate"] = summary["rate"] if summary else None
    data["deadline"] = summary["deadline"] if summary else None
    data["best_round"] = summary["best_round"] if summary else None
    data["reference"]["rate"] = summary["reference_rate"] if summary else None


def write_times(block: BlockEvaluation, rows: list[Round], first: int = 1) -> None:
    """Write the modelled times into the rows of a block's rounds, which begin with the `first`."""
    for index, row in enumerate(rows, first - 1):
        row["modelled_seconds"] = block.times.round_seconds[index]
        if block.rates_every_round:
            stop = block.stopping_points[index]
            row["sum_rate"] = row["p5_rate"] = None  # until the block has ended
            row["ready_seconds"] = stop.ready_s
            row["busiest_mbps"] = block.busiest_mbps[index]
            row["ready_bytes"] = stop.message_bytes


def _figures(rates: UserRates | None) -> Rate | None:
    return rates.figures if rates else None


def _deadline(
    block: BlockEvaluation, rows: list[Round], rates: dict[int, Rate | None], deadline_ms: float
) -> Deadline:
    number = block.last_round_in_time()
    if not number:
        missed = dict.fromkeys(("round", "error", "throughput", "rate"))
        return cast(Deadline, missed | {"ms": deadline_ms, "message_bytes": 0})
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
    """Return the round with the highest sum rate, of these `rows`."""
    if not rows:
        return None
    index = max(range(len(rows)), key=lambda i: rows[i]["sum_rate"] or 0)
    rate = rates[index + 1]
    if rate is None:
        return None
    stop = block.stopping_points[index]
    return BestRound(
        round=rows[index]["round"],
        modelled_ms=1e3 * stop.ready_s,
        message_bytes=stop.message_bytes,
        rate=rate,
    )
