"""One run of a frontier, with the figures of stopping after each round. It goes no further than is
worth it, and scores nothing that cannot fit."""

from typing import Any

import numpy as np
from typing_extensions import TypedDict

from orchestrator.evaluation.block import BlockEvaluation
from orchestrator.evaluation.downlink import UserRates
from orchestrator.evaluation.loads import BlockLoad, RunLoad
from orchestrator.runs.block import LiveBlock
from orchestrator.runs.run import Run
from orchestrator.runs.verdict import error_is_growing

GROUPS = 8  # of draws, whose delivered rates give an interval
PATIENCE, WORTH_A_ROUND = 4, 3e-3  # it stops when so many rounds gain less than this together
ARRIVED = 1e-2  # or at this error


class StopFigures(TypedDict):
    """Had the run ended after this round."""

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
    by_draws: dict[str, list[float]]  # `delivered_mbps` and `p5_mbps`


class TrialResult(TypedDict, total=False):
    status: str
    message: str
    draws: int
    stops: list[StopFigures]
    overload: float  # the share of its fullest cable that messages take, at its earliest stop
    cable_mbps: list[float]  # the slowest cable's rate and the fastest's, if they have one


async def run_trial(run: Run, all_the_same: bool) -> TrialResult:
    """Run a point as far as is worth it. `all_the_same` also rates a round that does not fit.

    The run must rate every round.
    """
    block = run.block
    run.computes_rates = False  # only the rounds that fit are rated, and no reference
    await run.deploy()
    try:
        to_the_end = all_the_same and _only_the_last_counts(block)
        while run.status == "paused" and (to_the_end or not _has_enough(block)):
            await run.start(rounds=1)
            await run.wait()
        trial = TrialResult(status=run.status, message=run.message, draws=len(block.x), stops=[])
        if run.status != "failed" and block.rows:
            usable_mbps = block.evaluation.load_after(1).delivery.usable_mbps
            limits = usable_mbps[np.isfinite(usable_mbps)].tolist()
            trial["cable_mbps"] = [min(limits), max(limits)] if limits else []
            trial["overload"] = _least_overload(block)
            trial["stops"] = _stops(block, all_the_same)
        return trial
    finally:
        await run.close()


def _only_the_last_counts(block: LiveBlock) -> bool:
    """Return whether a run of fewer rounds would have gone otherwise than this one's first."""
    return block.record.cabling.has_loss_or_jitter or block.evaluation.settings.time.predicts


def _least_overload(block: LiveBlock) -> float:
    evaluation = block.evaluation
    if not _only_the_last_counts(block):
        return evaluation.load_after(1).overload
    overload = evaluation.load_after(len(block.rows)).overload
    if block.status:
        return overload
    # With the rounds that were left out, the search sees that fewer would help.
    return overload * block.plan.method.rounds / len(block.rows)


def _has_enough(block: LiveBlock) -> bool:
    """Return whether more rounds would not fit, or would gain next to nothing."""
    evaluation = block.evaluation
    rounds = len(block.rows)
    if not rounds:
        return False
    if evaluation.load_after(rounds).overload > 1:
        return True
    if _only_the_last_counts(block):
        return False
    if block.plan.precoder_mode and rounds > PATIENCE:  # in symbol mode, rates would take a re-run
        rated = evaluation.rates_after(range(1, rounds + 1)).values()
        sums = [rates.figures["sum"] if rates else 0 for rates in rated]
        if max(sums) < (1 + WORTH_A_ROUND) * max(sums[:-PATIENCE]):
            return True
    return (block.errors[-1] or 1) < ARRIVED


def _stops(block: LiveBlock, all_the_same: bool) -> list[StopFigures]:
    evaluation = block.evaluation
    loads = {number: evaluation.load_after(number) for number in _rounds_that_could_be_last(block)}
    wanted = [number for number, load in loads.items() if all_the_same or load.overload <= 1]
    if block.plan.precoder_mode:  # their rates are there already
        wanted = list(loads)
    rated = evaluation.rates_after(wanted)
    return [_stop(evaluation, n, loads[n], rates) for n, rates in rated.items() if rates]


def _rounds_that_could_be_last(block: LiveBlock) -> list[int]:
    """A run of so many rounds must itself end with a rate, and after the very same time."""
    last = len(block.rows)
    if _only_the_last_counts(block):
        rounds = [last] if block.status else []
    else:
        rounds = list(range(1, last + 1))
    if block.status == "diverged":
        rounds = [number for number in rounds if number != last]
    contract = block.plan.contract
    if contract.iterative and contract.target:
        errors = block.errors
        rounds = [number for number in rounds if not error_is_growing(errors[:number])]
    return rounds


def _stop(
    evaluation: BlockEvaluation, number: int, load: BlockLoad, rates: UserRates
) -> StopFigures:
    """Return the figures that a run of so many rounds would have."""
    stop = evaluation.stopping_points[number - 1]
    bandwidth_mhz = evaluation.settings.carrier.bandwidth_mhz
    run_load = RunLoad.of(load.with_data(bandwidth_mhz * rates.by_draw.mean(0)))
    carrier: Any = run_load.carrier_figures(stop.exchange.delay_s)
    cables: Any = run_load.load_figures()

    groups = np.array_split(bandwidth_mhz * rates.by_draw, min(GROUPS, len(rates.by_draw)))
    delivered = np.array([load.delivery.delivered(load.mbps, group.mean(0)) for group in groups])
    return StopFigures(
        rounds=number,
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
            "delivered_mbps": delivered.sum(1).tolist(),
            "p5_mbps": np.percentile(delivered, 5, 1).tolist(),
        },
    )
