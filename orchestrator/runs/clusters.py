"""Clusters that follow the users, and what it costs when they do not."""

from dataclasses import replace

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.evaluation.rates import Rates
from orchestrator.evaluation.rerun import Course, Lap, Rerun
from orchestrator.evaluation.using import Use
from orchestrator.options.schemes import short_name
from orchestrator.planning.plan import EVERYTHING, Plan
from orchestrator.runs.block import Block
from orchestrator.world.network import Scenario
from orchestrator.world.timeline import Timeline

COSTLY = 0.9  # of the sum rate with new clusters
RECENT = 0.1  # the share of a trace that tells where the users are at its end
FROZEN = (
    "The clusters are still the first block's, and the users have moved. In the last block, with "
    "no delay, {} has a sum rate of {:.1f}, and {:.1f} with new clusters; give --recluster N."
)


class Clusters:
    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline
        self.strengths = self._used = timeline.strengths  # [E] the latest, and the clusters' own

    def due(self, scenario: Scenario, block: int, dead: list[int]) -> Scenario | None:
        """The scenario with new clusters, if it is time and a user's links or its best one
        differ."""
        every = self.timeline.spec.recluster
        if not every or block % every:
            return None
        strengths = self._recent(block, every)
        new = self._for(scenario, strengths, dead)
        before, now = (_best_links(new, own) for own in (self._used, strengths))
        if not new.serving.any() or ((new.serving == scenario.serving).all() and before == now):
            return None
        self._used = strengths
        return new

    def warnings(self, block: Block, dead: list[int]) -> list[str]:
        plan, old = block.plan, block.scenario
        if plan.spec.recluster or not block.number or old.noise is None:
            return []
        new = self._for(old, self._recent(block.number, 1 + int(RECENT * block.number)), dead)
        if (new.serving == old.serving).all() or not new.serving.any():
            return []
        try:
            plans = plan, Plan(plan.spec, new, plan)
            frozen, moved = map(_sum_rate, plans, (old, new), (len(block.rows),) * 2)
        except InputError:  # the cables, or zero-forcing, may not allow those clusters
            return []
        name = "exact RZF" if plan.contract.target else short_name(plan.spec.algorithm)
        return [FROZEN.format(name, frozen, moved)] * (frozen < COSTLY * moved)

    def _recent(self, block: int, count: int) -> Array:
        trace = self.timeline.origin.trace
        return (
            trace.strengths_up_to(min(block, trace.steps - 1), count) if trace else self.strengths
        )

    def _for(self, scenario: Scenario, strengths: Array, dead: list[int]) -> Scenario:
        gains = strengths / scenario.network.link_entries
        serving = self.timeline.clusters(strengths * ~np.isin(scenario.network.bs, dead), gains)
        return replace(scenario, serving=serving, gains=gains)


def _best_links(scenario: Scenario, strengths: Array) -> list[int]:
    ue = scenario.network.ue
    order = np.lexsort((-strengths * scenario.serving, ue))
    return list(order[np.diff(ue, prepend=-1) > 0])


@np.errstate(all="ignore")
def _sum_rate(plan: Plan, scenario: Scenario, rounds: int) -> float:
    if not plan.contract.target and plan.contract.output == "symbols":
        plan = Plan(plan.spec.but(precoder=True), scenario, plan)
    if scenario.later:  # it may end before any later moment
        scenario = replace(scenario, known=scenario.later.known(0), held=None, ahead=0.0, lead=0.0)
    rates, use = Rates(plan.spec, scenario, plan.rule), Use(scenario.ahead)
    plan = plan.at(0.0)
    if plan.contract.target:
        rate = rates.exact_rate(use)
    else:
        lap, rerun = Lap(scenario, None, EVERYTHING), Rerun(plan, scenario)
        lap.courses = dict.fromkeys(plan.topology.trees.root.tolist(), Course(rounds))
        list(rerun.play(lap, scenario))
        rate = rates.rate(rates.of_precoder(rerun.output()), use)
    return rate["sum"] if rate else 0.0
