"""The notes and warnings that go with a result, so that no figure is taken for more than it is.

Each function returns a list of sentences for the user, which is empty if there is nothing to say.
`notes_on` is cheap. `power_advice` and `carrier_warning` rate the block again, so a run asks for
them only when it has ended.
"""

import numpy as np

from bsnode.algorithms import has_directions_of_its_own
from bsnode.algorithms.power import POWER_RULES
from orchestrator.evaluation.block import BlockEvaluation
from orchestrator.options.schemes import short_name
from orchestrator.options.settings import TimeSettings
from orchestrator.planning.plan import Plan
from orchestrator.results.schema import BlockSummary, Rate

# Another choice is worth a note if it multiplies the sum rate by more than this.
NOTABLE_RULE_GAIN = 1.1
NOTABLE_NORMS_GAIN = 1.02
NOTABLE_CARRIER_CHANGE = 0.02  # of the sum rate
NOTABLE_DELAY_MS = 1.0  # from which on a real channel would have aged
NOTABLE_POWER_EXCESS = 1.001  # times a station's limit
NOTABLE_POWER_CUT = 1e-6  # of the amplitude; less than this is the rounding of single precision
MIN_SAMPLES = 24  # draws times symbols, for a delta codec's load to be steady
MIN_BLOCKS = 10  # in a shorter run, the first block weighs heavily

# Other modules know two of the warnings by these words.
RECEIVER_WARNING_WORDS = "designs for the receiver"
CARRIER_WARNING_START = "This run is timed by its own messages, and scored at one moment."
SEPARATE_AGEING_NOTE = (
    "Each block's precoder is scored on a channel that was drawn for its delay, and not on the "
    "later blocks' channels, which age more slowly. The mean rate is right all the same. With "
    "--fading jakes, one channel moves through both."
)


def notes_on(block: BlockEvaluation, summary: BlockSummary | None) -> list[str]:
    """Return the notes on a run whose result shows this block. It has a summary if it has ended."""
    notes = _notes_on_loads(block)
    if summary is None:
        return notes
    time = block.settings.time
    if not time.reports_age and 1e3 * summary["modelled_seconds"] >= NOTABLE_DELAY_MS:
        notes.append(
            "The channel was held still while messages travelled. A real one ages within "
            "milliseconds: give --speed-kmh."
        )
    if summary["rate"]:
        name = short_name(block.settings.method.algorithm)
        notes += _notes_on_rate(name, summary["rate"], time)
    return notes


def power_advice(block: BlockEvaluation, summary: BlockSummary) -> list[str]:
    """Return a note if the scheme would do much better with other powers. It may take a re-run."""
    rate = summary["rate"]
    reference = summary["reference_rate"]
    setup = block.record.setup
    if not rate or setup is None:
        return []
    plan = setup.plan
    if plan.power_rule is POWER_RULES["stream"] and summary["status"] == "converged" and reference:
        return _advice_on_exact_norms(short_name(plan.method.algorithm), rate, reference)
    if plan.power_rule is POWER_RULES["fractional"]:
        return _advice_on_fractional_power(plan)
    if plan.power_rule is POWER_RULES["common"] and not _has_aged(rate):
        return _advice_on_power_per_stream(block, plan, rate, reference)
    return []


def carrier_warning(block: BlockEvaluation, summary: BlockSummary) -> list[str]:
    """Return a warning if a whole carrier's older CSI would change the rate.

    It may take a re-run.
    """
    time = block.settings.time
    rate = summary["rate"]
    if time.whole_carrier or time.predicts or not time.moves:
        return []
    if not rate or block.record.setup is None:
        return []

    carrier_delay_s = block.exchange.delay_s + block.times.pipeline_s
    carrier_rate = block.rates.on_a_carrier(block.exchange._replace(delay_s=carrier_delay_s))
    if not carrier_rate or not carrier_rate["sum"]:
        return []
    if abs(carrier_rate["sum"] - rate["sum"]) <= NOTABLE_CARRIER_CHANGE * rate["sum"]:
        return []
    name = short_name(block.settings.method.algorithm)
    return [
        f"{CARRIER_WARNING_START} On a whole carrier, with each precoder in use until the next, "
        f"{name} has about {carrier_rate['sum']:.1f} bit/s/Hz in place of {rate['sum']:.1f}; "
        "--whole-carrier gives that."
    ]


def power_cut_warning(plan: Plan, least_alpha: float) -> list[str]:
    """Return a warning if a scheme's own powers passed a limit, in the block of this alpha."""
    if not plan.power_rule.keeps_powers or least_alpha > 1 - NOTABLE_POWER_CUT:
        return []
    name = short_name(plan.method.algorithm)
    return [
        f"The powers of {name} put a station at {least_alpha**-2:.6g} times its limit, so the "
        f"signal of all stations was scaled down by the factor {least_alpha:.6g}."
    ]


def receiver_warning(block: BlockEvaluation, summary: BlockSummary) -> list[str]:
    """Return a warning if users decode by antenna what was designed for a better receiver."""
    setup = block.record.setup
    if not summary["rate"] or setup is None or block.settings.receiver.kind != "antenna":
        return []
    designed_for = setup.plan.contract.receiver
    if designed_for is None or setup.scenario.network.user_antennas.max() == 1:
        return []
    name = short_name(setup.plan.method.algorithm)
    return [
        f"{name} {RECEIVER_WARNING_WORDS} {designed_for}, but these users decode each stream from "
        f"one antenna, which lowers its rate. Give --receiver {designed_for}."
    ]


def _advice_on_fractional_power(plan: Plan) -> list[str]:
    """Return a note if a plug-in gets the rule for joint columns, which may not suit it."""
    name = plan.method.algorithm
    contract = plan.contract
    if contract.output != "weights" or contract.pattern == "nobody":
        return []
    if not has_directions_of_its_own(name):
        return []
    return [
        f"{short_name(name)} talks to its neighbours, so fractional power scales each user's whole "
        "column, as for p-mmse. If each station designs its directions by itself, as under l-mmse, "
        'that can halve the rate; set the powers yourself then, with power="own".'
    ]


def _advice_on_exact_norms(name: str, rate: Rate, reference: Rate) -> list[str]:
    """Return a note if a scheme that has converged still falls short of exact RZF's rate."""
    if reference["estimate"] or reference["sum"] <= NOTABLE_NORMS_GAIN * rate["sum"]:
        return []
    return [
        f"{name} only estimates the columns' norms. Exact ones, as with --precoder, give a "
        f"sum rate of {reference['sum']:.1f} in place of {rate['sum']:.1f}."
    ]


def _advice_on_power_per_stream(
    block: BlockEvaluation, plan: Plan, rate: Rate, reference: Rate | None
) -> list[str]:
    """Return a note if the power rule `stream` would give much more than `common` does."""
    if plan.contract.target:  # exact RZF stands for the scheme, which saves a re-run
        name = "exact RZF"
        common = reference
        per_stream = block.rates.of_exact_rzf(block.exchange, POWER_RULES["stream"])
    else:
        name = short_name(plan.method.algorithm)
        common = rate
        per_stream = block.rates.under_rule("stream", block.exchange)
    if common and per_stream and per_stream["sum"] > NOTABLE_RULE_GAIN * common["sum"]:
        return [
            f"With --power stream, {name} has a sum rate of {per_stream['sum']:.1f} in place of "
            f"{common['sum']:.1f}, and a 5% user of {per_stream['p5']:.2f} in place of "
            f"{common['p5']:.2f}."
        ]
    return []


def _has_aged(rate: Rate) -> bool:
    """Return whether a rate is for CSI with an age above 0."""
    return "ageing" in rate and bool(rate["ageing"]["age_ms"])


def _notes_on_rate(name: str, rate: Rate, time: TimeSettings) -> list[str]:
    """Return the ways in which the rate of the scheme of this name may mislead."""
    notes = []
    if rate.get("estimate"):
        notes.append(f"The rate of {name} is an estimate: {rate['estimate']}.")
    highest_load = max(np.divide(rate["station_power"], rate["power_limit"]))
    if highest_load > NOTABLE_POWER_EXCESS:
        notes.append(
            f"{name} meets the power limits in expectation under the file's T. On its "
            f"draws, the fullest station sends {highest_load:.4g} times its limit."
        )
    if _has_aged(rate) and time.blocks > 1 and not time.continuous:
        notes.append(SEPARATE_AGEING_NOTE)
    return notes


def _notes_on_loads(block: BlockEvaluation) -> list[str]:
    """Return the ways in which this run's Mbit/s may not be those of a long run."""
    settings = block.settings
    time = settings.time
    if not settings.cables.spoken_of:  # the user has shown no interest in Mbit/s
        return []
    notes = []
    if time.share_every > 1 and block.exchange.shares_csi:
        notes += _notes_on_rare_sharing(time)
    if block.record.layout.contract.iterative and time.blocks < MIN_BLOCKS:
        notes += _notes_on_a_short_iteration(block)
    return notes


def _notes_on_rare_sharing(time: TimeSettings) -> list[str]:
    """Return the notes on a run whose stations share their CSI only every few blocks."""
    if not time.stands_for_longer and time.blocks % time.share_every:
        return [
            f"The run ends before its last shared CSI has served {time.share_every} blocks, so "
            "its loads are above a long run's. Give --blocks a multiple of --share-every."
        ]
    if time.stands_for_longer and not (time.reports_age or time.static):
        return [
            "Without --speed-kmh, --share-every lowers the loads and costs no rate. On a real "
            "channel, CSI that is shared less often is older."
        ]
    return []


def _notes_on_a_short_iteration(block: BlockEvaluation) -> list[str]:
    """Return the notes on the loads of an iterative scheme in a run of few blocks."""
    method = block.settings.method
    record = block.record
    remedy = f"give --blocks {MIN_BLOCKS} or more"
    notes = []
    if method.warm_start or method.covariances == "previous":
        notes.append(
            "The first block has no earlier one to start from, so the loads of this short run are "
            f"not those of a long one; {remedy}."
        )
    if method.codec.startswith("delta"):
        has_few_samples = record.batch * record.symbols < MIN_SAMPLES
        if has_few_samples and record.layout.contract.output == "symbols":
            remedy = f"give --symbols {MIN_SAMPLES} or more"
        notes.append(
            f"{method.codec} leaves small differences out, and which ones depends on the draw. In "
            f"a run as short as this, a cable's load may be 30% off a long run's; {remedy}."
        )
    return notes
