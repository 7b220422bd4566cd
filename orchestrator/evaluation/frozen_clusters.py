"""A warning for a run whose clusters did not follow its users.

Without `--recluster`, each user keeps the stations that it had in the first block, however far it
moves. To see what that costs, the last block is rated once with those clusters and once with new
ones. Both are rated with no delay, so that nothing but the clusters differs.
"""

from dataclasses import replace

import numpy as np

from bsnode.errors import InputError
from orchestrator.evaluation.block import BlockEvaluation
from orchestrator.evaluation.downlink import Downlink
from orchestrator.evaluation.rerun import Rerun
from orchestrator.options.schemes import short_name
from orchestrator.planning.plan import Plan
from orchestrator.world.scenario import Scenario
from orchestrator.world.true_channel import UsageWindow

ACCEPTABLE_SHARE = 0.9  # of the sum rate with new clusters. The old ones get a warning below it
WARNING_START = "The clusters are still the first block's, and the users have moved."


def frozen_clusters_warning(block: BlockEvaluation, reclustered: Scenario) -> list[str]:
    """Return a warning if the block would give much more as `reclustered`, and else no warning."""
    setup = block.record.setup
    assert setup
    plan = setup.plan
    has_same_clusters = (reclustered.serving == setup.scenario.serving).all()
    if has_same_clusters or not reclustered.serving.any():
        return []

    try:
        frozen_rate = _sum_rate(block, plan, setup.scenario)
        reclustered_rate = _sum_rate(block, plan.with_options(reclustered), reclustered)
    except InputError as error:  # the cables, or zero-forcing, may not allow those clusters
        return [f"{WARNING_START} New clusters could not be tried: {error}."]
    except Exception as error:  # a plug-in may raise anything
        return [f"{WARNING_START} The scheme failed on new ones ({type(error).__name__}: {error})."]
    if frozen_rate >= ACCEPTABLE_SHARE * reclustered_rate:
        return []

    name = "exact RZF" if plan.contract.target else short_name(plan.method.algorithm)
    return [
        f"{WARNING_START} In the last block, with no delay, {name} has a sum rate of "
        f"{frozen_rate:.1f}, and {reclustered_rate:.1f} with new clusters; give --recluster N."
    ]


@np.errstate(all="ignore")
def _sum_rate(block: BlockEvaluation, plan: Plan, scenario: Scenario) -> float:
    """Return the sum rate with no delay, or 0 if there is none.

    For a scheme that aims at RZF, it is that of exact RZF. Any other scheme is run again.
    """
    if block.settings.time.continuous:  # a trace may end before any later moment
        known = scenario.channel.measured_at(0.0, plan.expectation.look_ahead.local_s)
        scenario = replace(scenario, known=known, predicted_s=0.0)
    window = UsageWindow(age_s=scenario.predicted_s)  # the very moment that the CSI is about
    plan = replace(plan, expectation=block.timing.before_trial())
    scenario = block.timing.measure(scenario, plan.expectation, window.age_s)

    downlink = Downlink(scenario, plan.power_rule, block.settings, block.record.number)
    if plan.contract.target:
        exact_rate = downlink.exact_rate(window)
        return exact_rate["sum"] if exact_rate else 0.0

    if plan.contract.output == "symbols":  # a rate needs the precoder, and not only x
        plan = plan.with_options(scenario, precoder=True)
    rerun = Rerun(plan, scenario, block.record.number)
    rerun.play_rounds(len(block.record.rounds))
    rates = downlink.rates_of(rerun.output(), window)
    return rates.figures["sum"] if rates else 0.0
