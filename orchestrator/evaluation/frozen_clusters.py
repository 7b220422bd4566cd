"""What it costs that a run's clusters did not follow its users."""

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

COSTLY = 0.9  # of the sum rate with new clusters
FROZEN = "The clusters are still the first block's, and the users have moved."


def frozen_clusters_warning(block: BlockEvaluation, reclustered: Scenario) -> list[str]:
    """Return a warning if the same block with new clusters would give much more."""
    setup = block.record.setup
    assert setup
    plan = setup.plan
    if (reclustered.serving == setup.scenario.serving).all() or not reclustered.serving.any():
        return []
    try:
        frozen = _sum_rate(block, plan, setup.scenario)
        moved = _sum_rate(block, plan.with_options(reclustered), reclustered)
    except InputError as error:  # the cables, or zero-forcing, may not allow those clusters
        return [f"{FROZEN} New clusters could not be tried: {error}."]
    except Exception as error:  # a plug-in may raise anything
        return [f"{FROZEN} The scheme failed on new ones ({type(error).__name__}: {error})."]
    if frozen >= COSTLY * moved:
        return []
    name = "exact RZF" if plan.contract.target else short_name(plan.method.algorithm)
    return [
        f"{FROZEN} In the last block, with no delay, {name} has a sum rate of {frozen:.1f}, and "
        f"{moved:.1f} with new clusters; give --recluster N."
    ]


@np.errstate(all="ignore")
def _sum_rate(block: BlockEvaluation, plan: Plan, scenario: Scenario) -> float:
    """Return the sum rate with no delay: of exact RZF, or of a scheme that has another aim."""
    if block.settings.time.continuous:  # a trace may end before any later moment
        known = scenario.channel.measured_at(0.0, plan.expectation.look_ahead.local_s)
        scenario = replace(scenario, known=known, predicted_s=0.0)
    window = UsageWindow(scenario.predicted_s)
    plan = replace(plan, expectation=block.timing.before_trial())
    scenario = block.timing.measure(scenario, plan.expectation, window.age_s)
    if plan.contract.target:
        exact = Downlink(scenario, plan.power_rule, block.settings).exact_rate(window)
        return exact["sum"] if exact else 0.0

    if plan.contract.output == "symbols":
        plan = plan.with_options(scenario, precoder=True)
    rerun = Rerun(plan, scenario)
    rerun.play_rounds(len(block.record.rounds))
    rates = Downlink(scenario, plan.power_rule, block.settings).rates_of(rerun.output(), window)
    return rates.figures["sum"] if rates else 0.0
