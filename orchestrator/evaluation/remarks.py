"""What a result must say beside its figures, so that none is taken for more than it is."""

import math

import numpy as np

from bsnode.algorithms.power import POWER_RULES
from orchestrator.evaluation.block import BlockEvaluation
from orchestrator.options.schemes import short_name
from orchestrator.results.schema import BlockSummary, Rate

BETTER_RULE = 1.1  # times the sum rate
BETTER_NORMS = 1.02
CHANGED = 0.02  # the share of the sum rate from which a carrier's ages deserve a warning
HELD_STILL_MS = 1.0  # a modelled time from which ageing deserves a word
ENOUGH_SAMPLES = 24
SHORT_RUN = 10  # blocks, below which the first one weighs heavily
CARRIER_WARNING_START = "This run is timed by its own messages, and scored at one moment."
TWO_CLOCKS = (
    "Each block's precoder is scored on a channel that was drawn for its delay, and not on the "
    "later blocks' channels, which age more slowly. The mean rate is right all the same. With "
    "--fading jakes, one channel moves through both."
)


def notes_on(block: BlockEvaluation, summary: BlockSummary | None) -> list[str]:
    """Return the notes on a run whose result shows this block. They need no further solve."""
    notes = _notes_on_loads(block)
    if summary is None:
        return notes
    time = block.settings.time
    if not time.reports_age and 1e3 * summary["modelled_seconds"] >= HELD_STILL_MS:
        notes.append(
            "The channel was held still while messages travelled. A real one ages within "
            "milliseconds: give --speed-kmh."
        )
    if summary["rate"]:
        notes += _notes_on_rate(block, summary["rate"])
    return notes


def power_advice(block: BlockEvaluation, summary: BlockSummary) -> list[str]:
    """Return a note if the power rule sells the scheme short. It may take a re-run."""
    rate = summary["rate"]
    reference = summary["reference_rate"]
    setup = block.record.setup
    if not (rate and setup):
        return []
    plan = setup.plan
    name = short_name(plan.method.algorithm)
    if plan.power_rule is POWER_RULES["stream"] and summary["status"] == "converged" and reference:
        if reference["estimate"] or reference["sum"] <= BETTER_NORMS * rate["sum"]:
            return []
        return [
            f"{name} only estimates the columns' norms. Exact ones, as with --precoder, give a "
            f"sum rate of {reference['sum']:.1f} in place of {rate['sum']:.1f}."
        ]
    aged = "ageing" in rate and rate["ageing"]["age_ms"]
    if plan.power_rule is not POWER_RULES["common"] or aged:
        return []

    now: Rate | None = rate
    if plan.contract.target:
        name = "exact RZF"
        now = reference
        better = block.rates.of_exact_rzf(block.exchange, POWER_RULES["stream"])
    else:
        better = block.rates.under_rule("stream", block.exchange)
    if not (now and better and better["sum"] > BETTER_RULE * now["sum"]):
        return []
    return [
        f"With --power stream, {name} has a sum rate of {better['sum']:.1f} in place of "
        f"{now['sum']:.1f}, and a 5% user of {better['p5']:.2f} in place of {now['p5']:.2f}."
    ]


def carrier_warning(block: BlockEvaluation, summary: BlockSummary) -> list[str]:
    """Return a warning if a whole carrier's ages would change the rate. It may take a re-run."""
    time = block.settings.time
    rate = summary["rate"]
    if time.whole_carrier or time.predicts or not (rate and time.moves and block.record.setup):
        return []
    exchange = block.exchange._replace(delay_s=block.exchange.delay_s + block.times.pipeline_s)
    then = block.rates.on_a_carrier(exchange)
    if not (then and then["sum"]) or abs(then["sum"] - rate["sum"]) <= CHANGED * rate["sum"]:
        return []
    name = short_name(block.settings.method.algorithm)
    return [
        f"{CARRIER_WARNING_START} On a whole carrier, "
        f"with each precoder in use until the next, {name} has "
        f"about {then['sum']:.1f} bit/s/Hz in place of {rate['sum']:.1f}; --whole-carrier gives "
        "that."
    ]


def _notes_on_rate(block: BlockEvaluation, rate: Rate) -> list[str]:
    time = block.settings.time
    name = short_name(block.settings.method.algorithm)
    notes = []
    if rate.get("estimate"):
        notes.append(f"The rate of {name} is an estimate: {rate['estimate']}.")
    fullest = max(np.divide(rate["station_power"], rate["power_limit"]))
    if fullest > 1.001:
        notes.append(
            f"{name} meets the power limits in expectation under the file's T. On its "
            f"draws, the fullest station sends {fullest:.3g} times its limit."
        )
    delayed = "ageing" in rate and rate["ageing"]["age_ms"]
    if delayed and time.blocks > 1 and not time.continuous:
        notes.append(TWO_CLOCKS)
    return notes


def _notes_on_loads(block: BlockEvaluation) -> list[str]:
    """Return the ways in which this run's Mbit/s may not be those of a long run."""
    settings = block.settings
    time = settings.time
    if not settings.cables.spoken_of:
        return []
    notes = []
    if time.share_every > 1 and block.exchange.shares_csi:
        if not time.stands_for_longer and time.blocks % time.share_every:
            notes.append(
                f"The run ends before its last shared CSI has served {time.share_every} blocks, so "
                "its loads are above a long run's. Give --blocks a multiple of --share-every."
            )
        if time.stands_for_longer and not (time.reports_age or time.static):
            notes.append(
                "Without --speed-kmh, --share-every lowers the loads and costs no rate. On a real "
                "channel, CSI that is shared less often is older."
            )
    if block.record.layout.contract.iterative and time.blocks < SHORT_RUN:
        notes += _notes_on_a_short_iteration(block)
    return notes


def _notes_on_a_short_iteration(block: BlockEvaluation) -> list[str]:
    method = block.settings.method
    record = block.record
    remedy = f"give --blocks {SHORT_RUN} or more"
    notes = []
    if method.warm_start or method.covariances == "previous":
        notes.append(
            "The first block has no earlier one to start from, so the loads of this short run are "
            f"not those of a long one; {remedy}."
        )
    if method.codec.startswith("delta"):
        few_symbols = math.prod((record.batch, record.symbols)) < ENOUGH_SAMPLES
        if few_symbols and record.layout.contract.output == "symbols":
            remedy = f"give --symbols {ENOUGH_SAMPLES} or more"
        notes.append(
            f"{method.codec} leaves small differences out, and which ones hangs on the draw. In a "
            f"run as short as this, a cable's load may be 30% off a long run's; {remedy}."
        )
    return notes
