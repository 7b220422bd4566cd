"""A trial: one run of a frontier's search, with the figures of stopping after each round.

A run of n rounds is usually the start of any longer run. So one run of an iterative scheme gives a
point for each of its rounds. A trial is stepped round by round, and saves work in two ways. It
ends once more rounds would not fit the cables or would gain next to nothing. And it finds no
rates for rounds that do not fit.

A warm start first runs through some blocks in which it settles, and only the next one is rated.

Loads are given as an overload: the share that the scheme takes of its fullest cable or processor.
Up to 1, it fits. A trial's result goes into the journal as JSON, so its keys must stay as they are.
"""

from typing import Any, NotRequired

import numpy as np
from typing_extensions import TypedDict

from orchestrator.evaluation.block import BlockEvaluation
from orchestrator.evaluation.downlink import UserRates
from orchestrator.evaluation.loads import BlockLoad, RunLoad
from orchestrator.results.schema import FullestProcessor
from orchestrator.runs.block import LiveBlock
from orchestrator.runs.run import Run
from orchestrator.runs.verdict import error_is_growing

DRAW_GROUPS = 8  # the draws are split into these, whose delivered rates give an interval
# A trial ends when its last `PATIENCE_ROUNDS` raised the sum rate by a share below `MIN_GAIN`,
# or when its error against exact RZF is below `SMALL_ERROR`.
PATIENCE_ROUNDS = 4
MIN_GAIN = 3e-3
SMALL_ERROR = 1e-2


class StopFigures(TypedDict):
    """The figures that a run would have if it ended after this round. `Point` explains them."""

    rounds: int
    sum_rate: float
    p5_rate: float
    busiest_mbps: float
    delivery_mbps: float
    modelled_ms: float
    message_bytes: float
    delay_ms: float
    fits: bool
    delivered_mbps: float
    p5_mbps: float
    needed_mbps: float
    sends_per_block: bool
    by_draws: dict[str, list[float]]  # each figure that points are ranked by, for groups of draws
    # If all operations were counted:
    busiest_gops: NotRequired[float]
    centre_gops: NotRequired[float]
    total_gops: NotRequired[float]
    fullest_processor: NotRequired[FullestProcessor | None]
    watts: NotRequired[float]
    mbit_per_joule: NotRequired[float]


class TrialResult(TypedDict, total=False):
    """What a trial found. One that failed has no `overload` and no `cable_mbps`."""

    status: str
    message: str
    draws: int
    stops: list[StopFigures]
    overload: float  # at the earliest round after which it could stop
    cable_mbps: list[float]  # the slowest cable's rate and the fastest's, if they have one


async def run_trial(run: Run, rate_overloaded: bool) -> TrialResult:
    """Deploy a run, step it as far as is worth it, and close it.

    The run's spec must have `rates="rounds"`. With `rate_overloaded`, rounds that do not fit the
    cables are rated too.
    """
    run.computes_rates = False  # we rate only the rounds that we need, and no reference
    await run.deploy()
    try:
        if run.spec.warm_up_blocks:
            await _warm_up(run, rate_overloaded)
        block = run.block if run.block.number == run.spec.warm_up_blocks else run.shown_block
        is_rated = block.number == run.spec.warm_up_blocks
        if _only_the_last_round_counts(block):
            block.evaluation.rates_as_it_goes = False
        to_the_end = rate_overloaded and _only_the_last_round_counts(block)
        while is_rated and run.status == "paused" and (to_the_end or not _has_run_enough(block)):
            await run.start(rounds=1)
            await run.wait()
        trial = TrialResult(status=run.status, message=run.message, draws=len(block.x), stops=[])
        if run.status != "failed" and block.rows:
            trial["cable_mbps"] = _range_of_cable_rates(block.evaluation)
            trial["overload"] = _least_overload(block)
            if is_rated:
                earlier_bytes = sum(
                    summary["message_bytes"] for summary in run.blocks[: block.number]
                )
                trial["stops"] = _stops(block, rate_overloaded, earlier_bytes)
        return trial
    finally:
        await run.close()


async def _warm_up(run: Run, rate_overloaded: bool) -> None:
    """Run the blocks in which a warm start settles, but stop at one that does not fit."""
    while run.status == "paused" and len(run.blocks) < run.spec.warm_up_blocks:
        block = run.block
        await run.start(blocks=1)
        await run.wait()
        is_overloaded = block.rows and block.evaluation.load_after(len(block.rows)).overload > 1
        if is_overloaded and not rate_overloaded:
            return


def _only_the_last_round_counts(block: LiveBlock) -> bool:
    """Return whether a shorter run would differ from the first rounds of this one.

    It would if chance decides how long messages take, if stations predict the channel for the end
    of the last round, or if earlier blocks have had as many rounds.
    """
    time = block.evaluation.settings.time
    return block.record.cabling.has_loss_or_jitter or time.predicts or time.warm_up_blocks > 0


def _has_run_enough(block: LiveBlock) -> bool:
    """Return whether more rounds would not fit, or would gain next to nothing."""
    evaluation = block.evaluation
    rounds = len(block.rows)
    if not rounds:
        return False
    if evaluation.load_after(rounds).overload > 1:
        return True
    if _only_the_last_round_counts(block):
        return False
    # In symbol mode, these rates would take a re-run, so only the error is watched there.
    if block.plan.precoder_mode and rounds > PATIENCE_ROUNDS:
        rates_by_round = evaluation.rates_after(range(1, rounds + 1))
        sum_rates = [rates.figures["sum"] if rates else 0 for rates in rates_by_round.values()]
        best_before = max(sum_rates[:-PATIENCE_ROUNDS])
        if max(sum_rates) < (1 + MIN_GAIN) * best_before:
            return True
    error = block.errors[-1]
    if not error:  # the scheme has none
        return False
    return error < SMALL_ERROR


def _range_of_cable_rates(evaluation: BlockEvaluation) -> list[float]:
    """Return the lowest and the highest rate of a cable in Mbit/s, or nothing if none has one."""
    usable_mbps = evaluation.load_after(1).delivery.usable_mbps
    limits_mbps = usable_mbps[np.isfinite(usable_mbps)].tolist()
    if not limits_mbps:
        return []
    return [min(limits_mbps), max(limits_mbps)]


def _least_overload(block: LiveBlock) -> float:
    """Return the overload at the earliest round after which this run could stop."""
    evaluation = block.evaluation
    if not _only_the_last_round_counts(block):
        return evaluation.load_after(1).overload
    overload = evaluation.load_after(len(block.rows)).overload
    if block.status:  # it ran to its end
        return overload
    # It was cut short. Counting the rounds that it left out shows the search that fewer would help.
    return overload * block.plan.method.rounds / len(block.rows)


def _stops(block: LiveBlock, rate_overloaded: bool, earlier_bytes: int) -> list[StopFigures]:
    """Return the figures of each round that could be the last, and that is worth rating.

    `earlier_bytes` were sent in the blocks before this one.
    """
    evaluation = block.evaluation
    loads = {number: evaluation.load_after(number) for number in _rounds_that_could_be_last(block)}
    if rate_overloaded or block.plan.precoder_mode:  # a precoder's rates take no re-run
        rounds_to_rate = list(loads)
    else:
        rounds_to_rate = [number for number, load in loads.items() if load.overload <= 1]
    stops = []
    for number, rates in evaluation.rates_after(rounds_to_rate).items():
        if rates:
            stop = _stop_figures(evaluation, number, loads[number], rates)
            stop["message_bytes"] += earlier_bytes
            stops.append(stop)
    return stops


def _rounds_that_could_be_last(block: LiveBlock) -> list[int]:
    """Return each n for which a run of just n rounds would repeat this one's figures after n.

    Such a run must take the very same time. It must also end with a rate, which it does not if
    it counts as diverged.
    """
    last = len(block.rows)
    if not _only_the_last_round_counts(block):
        rounds = list(range(1, last + 1))
    elif block.status:  # it ran to its end
        rounds = [last]
    else:
        rounds = []
    if block.status == "diverged":
        rounds = [number for number in rounds if number != last]
    contract = block.plan.contract
    if contract.iterative and contract.target:
        errors = block.errors
        rounds = [number for number in rounds if not error_is_growing(errors[:number])]
    return rounds


def _stop_figures(
    evaluation: BlockEvaluation, rounds: int, load: BlockLoad, rates: UserRates
) -> StopFigures:
    """Return the figures that a run of so many rounds would have, given its load and rates."""
    stop = evaluation.stopping_points[rounds - 1]
    bandwidth_mhz = evaluation.settings.carrier.bandwidth_mhz
    station_powers = rates.figures["station_power"]
    run_load = RunLoad.of(load.with_data(bandwidth_mhz * rates.by_draw.mean(0), station_powers))
    power_model = evaluation.settings.computing.power_model
    carrier: Any = run_load.carrier_figures(stop.exchange.total_s, power_model)
    cables: Any = run_load.load_figures()

    radio_mbps = bandwidth_mhz * rates.by_draw  # [draws, K]
    groups = np.array_split(radio_mbps, min(DRAW_GROUPS, len(radio_mbps)))
    delivered_mbps = np.array(  # [groups, K]
        [load.delivered_mbps(group.mean(0)) for group in groups]
    )
    figures = StopFigures(
        rounds=rounds,
        sum_rate=rates.figures["sum"],
        p5_rate=rates.figures["p5"],
        busiest_mbps=cables["busiest_mbps"],
        delivery_mbps=cables["delivery"]["busiest_mbps"],
        modelled_ms=1e3 * stop.ready_s,
        message_bytes=stop.message_bytes,
        delay_ms=carrier["delay_ms"],
        fits=carrier["fits"],
        delivered_mbps=carrier["delivered_mbps"],
        p5_mbps=carrier["p5_mbps"],
        needed_mbps=carrier["needed_mbps"],
        sends_per_block=stop.exchange.sends_messages,
        by_draws={
            "delivered_mbps": delivered_mbps.sum(axis=1).tolist(),
            "p5_mbps": np.percentile(delivered_mbps, 5, axis=1).tolist(),
        },
    )
    if load.processors:
        computing = load.processors.figures()
        figures["busiest_gops"] = max(computing["station_gops"])
        figures["centre_gops"] = computing["centre_gops"]
        figures["total_gops"] = computing["total_gops"]
        figures["fullest_processor"] = computing["fullest"]
        figures["watts"] = carrier["watts"]
        figures["mbit_per_joule"] = carrier["mbit_per_joule"]
        per_joule = delivered_mbps.sum(axis=1) / carrier["watts"]
        figures["by_draws"]["mbit_per_joule"] = per_joule.tolist()
    return figures
