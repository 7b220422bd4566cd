"""One run of a frontier, with the figures of stopping after each round. It goes no further than is
worth it, and scores nothing that cannot fit."""

from typing import Any

import numpy as np
from typing_extensions import TypedDict

from orchestrator.evaluation.delivery import Delivery
from orchestrator.runs.block import Block, is_growing
from orchestrator.runs.run import Run

GROUPS = 8  # of draws, whose delivered rates give an interval
PATIENCE, WORTH_A_ROUND = 4, 3e-3  # it stops when so many rounds gain less than this together
ARRIVED = 1e-2  # or at this error


class Stop(TypedDict):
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


class Trial(TypedDict, total=False):
    status: str
    message: str
    draws: int
    stops: list[Stop]
    overload: float  # the share of its fullest cable that messages take, at its earliest stop
    cable_mbps: list[float]  # the slowest cable's rate and the fastest's, if they have one


async def try_out(run: Run, all_the_same: bool) -> Trial:
    """`all_the_same` scores a first round that does not fit. The run must rate every round."""
    block, loads = run.block, list[Any]()
    assert block.rating
    block.rated_at_close, block.rating.draws, delivery = False, {}, block.delivery()
    await run.deploy()
    try:
        whole = all_the_same and _last_alone(block)  # a part of such a run has no figures
        while run.status == "paused" and (whole or not (loads and _enough(block, delivery, loads))):
            await run.start(rounds=1)
            await run.wait()
            loads += [block.timing.mbps] * (len(block.rows) - len(loads))
        found = Trial(status=run.status, message=run.message, draws=len(block.x), stops=[])
        if run.status != "failed" and loads:
            rates = delivery.usable[np.isfinite(delivery.usable)]
            found["cable_mbps"] = [float(rates.min()), float(rates.max())] if len(rates) else []
            found["overload"] = delivery.overload(loads[0])
            if _last_alone(block):  # so that the search sees that fewer rounds would help
                left_out = block.plan.spec.rounds / len(loads) if run.status == "paused" else 1
                found["overload"] = delivery.overload(loads[-1]) * left_out
            found["stops"] = _stops(block, loads, all_the_same)
        return found
    finally:
        await run.close()


def _last_alone(block: Block) -> bool:
    """Whether a shorter run would have gone otherwise."""
    return block.plan.by_chance or bool(block.plan.spec.predict)


def _enough(block: Block, delivery: Delivery, loads: list[Any]) -> bool:
    assert block.rating
    if delivery.overload(loads[-1]) > 1:
        return True
    if _last_alone(block):
        return False
    sums = [rate["sum"] if rate else 0 for rate in block.rating.rated.values()]
    stalled = len(sums) > PATIENCE and max(sums) < (1 + WORTH_A_ROUND) * max(sums[:-PATIENCE])
    return stalled or (block.rows[-1]["error"] or 1) < ARRIVED


def _stops(block: Block, loads: list[Any], all_the_same: bool) -> list[Stop]:
    rating, delivery, last = block.rating, block.delivery(), len(block.rows)
    assert rating
    errors = [row["error"] for row in block.rows]
    judged = block.plan.contract.iterative and block.plan.contract.target
    # A run of so many rounds must itself end with a rate, and after the very same time.
    counts = [n for n in range(1, last + 1) if not (judged and is_growing(errors[:n]))]
    counts = [n for n in counts if not (n == last and block.status == "diverged")]
    if _last_alone(block):
        counts = [n for n in counts if n == last and block.status]
    wanted = {n for n in counts if all_the_same or delivery.overload(loads[n - 1]) <= 1}
    rating.rate_rounds(
        wanted, last, block.x if block.weights is None else block.weights, block.scale
    )
    stops = []
    for count in counts:
        if not (rate := rating.rated.get(count)):
            continue
        ready, mbps, draws = (
            block.timing.ready[count - 1],
            loads[count - 1],
            (rating.draws or {})[count],
        )
        carrier: Any = delivery.carrier(mbps, rate["per_user"], ready.delay)
        groups = np.array_split(delivery.bandwidth * draws, min(GROUPS, len(draws)))
        each = np.array([delivery.delivered(mbps, group.mean(0)) for group in groups])
        radio = delivery.bandwidth * np.array(rate["per_user"])
        stops.append(
            Stop(
                rounds=count,
                sum_rate=rate["sum"],
                p5_rate=rate["p5"],
                busiest_mbps=float(mbps.max(initial=0)),
                delivery_mbps=float(delivery.loads(radio).max(initial=0)),
                modelled_ms=1e3 * ready.seconds,
                message_bytes=ready.message_bytes,
                delay_ms=carrier["delay_ms"],
                fits=carrier["fits"],
                delivered_mbps=carrier["delivered_mbps"],
                p5_mbps=carrier["p5_mbps"],
                needed_mbps=carrier["needed_mbps"],
                sends_per_block=block.timing.sent[1],
                by_draws={
                    "delivered_mbps": each.sum(1).tolist(),
                    "p5_mbps": np.percentile(each, 5, 1).tolist(),
                },
            )
        )
    return stops
