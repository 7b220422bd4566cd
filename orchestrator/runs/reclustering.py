"""Clusters that follow the users."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.world.drop import Drop
from orchestrator.world.scenario import Scenario


@dataclass(frozen=True)
class Reclustering:
    """The links' strengths [E] by which clusters are made. A trace has its own for each block."""

    drop: Drop
    latest: Array
    in_use: Array  # those of the present clusters
    dead: tuple[int, ...] = ()

    @classmethod
    def first(cls, drop: Drop) -> Self:
        """Return the clusters of a drop's first block."""
        return cls(drop, drop.cluster_strengths, drop.cluster_strengths)

    def with_strengths(self, strengths: Array) -> Self:
        """Return the same clusters, after the links' strengths have changed."""
        return replace(self, latest=strengths)

    def without(self, stations: list[int]) -> Self:
        """Return the same clusters, after these stations were lost."""
        return replace(self, dead=(*self.dead, *stations))

    def due(self, scenario: Scenario, block: int) -> Scenario | None:
        """Return the scenario with new clusters, if it is time for them and they differ.

        They differ if a user's links do, or its best one.
        """
        every = self.drop.settings.time.recluster
        if not every or block % every:
            return None
        strengths = self._recent(block, every)
        new = self._for(scenario, strengths)
        same_links = (new.serving == scenario.serving).all()
        same_best = _best_links(new, self.in_use) == _best_links(new, strengths)
        if not new.serving.any() or (same_links and same_best):
            return None
        return new

    def adopted(self, block: int) -> Self:
        """Return the clusters that were `due` in this block."""
        every = self.drop.settings.time.recluster
        assert every
        return replace(self, in_use=self._recent(block, every))

    def made_anew(self, scenario: Scenario, block: int, steps: int) -> Scenario:
        """Return the scenario with new clusters. A trace's strengths are of its last `steps`."""
        return self._for(scenario, self._recent(block, steps))

    def _recent(self, block: int, steps: int) -> Array:
        trace = self.drop.origin.trace
        if trace is None:
            return self.latest
        return trace.strengths_up_to(min(block, trace.steps - 1), steps)

    def _for(self, scenario: Scenario, strengths: Array) -> Scenario:
        network = scenario.network
        gains = strengths / network.link_entries
        alive = ~np.isin(network.bs, self.dead)
        return replace(
            scenario, serving=self.drop.choose_serving_links(strengths * alive, gains), gains=gains
        )


def _best_links(scenario: Scenario, strengths: Array) -> list[int]:
    """Return each user's strongest serving link."""
    users = scenario.network.ue
    order = np.lexsort((-strengths * scenario.serving, users))
    return list(order[np.diff(users, prepend=-1) > 0])
