"""Clusters that follow the users as they move.

A user's *cluster* is the set of stations that serve it, and is chosen by the strengths of its
links. With `--recluster N` the clusters are chosen again every N blocks. A link is the radio
channel between one station and one user, and arrays here have an entry for each link.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.world.drop import Drop
from orchestrator.world.scenario import Scenario


@dataclass(frozen=True)
class Reclustering:
    """What is needed to choose a run's clusters again. Its methods return changed copies.

    Attributes:
        drop: The network, with the rule by which its clusters are chosen.
        latest_strengths: [links], as they are now. If the channel is a trace, they are not used,
            since a trace has strengths of its own for each block.
        strengths_in_use: [links], by which the present clusters were chosen.
        lost_stations: The stations that can no longer serve anyone.
    """

    drop: Drop
    latest_strengths: Array
    strengths_in_use: Array
    lost_stations: tuple[int, ...] = ()

    @classmethod
    def at_start(cls, drop: Drop) -> Self:
        """Return the state in a drop's first block."""
        return cls(drop, drop.cluster_strengths, drop.cluster_strengths)

    def with_strengths(self, strengths: Array) -> Self:
        """Return the state after the links' strengths have changed. The clusters stay."""
        return replace(self, latest_strengths=strengths)

    def without_stations(self, stations: list[int]) -> Self:
        """Return the state after these stations were lost."""
        return replace(self, lost_stations=(*self.lost_stations, *stations))

    def reclustered_if_due(self, scenario: Scenario, block: int) -> Scenario | None:
        """Return the scenario with new clusters, or None if the present ones stay in this block.

        They stay if it is not yet time for new ones, or if those would serve nobody. They also
        stay if every user would keep both its serving links and its strongest link.
        """
        period = self.drop.settings.time.recluster
        if not period or block % period != 0:
            return None
        strengths = self._recent_strengths(block, period)
        candidate = self._with_clusters_by(scenario, strengths)
        if not candidate.serving.any():
            return None

        same_links = (candidate.serving == scenario.serving).all()
        old_strongest = _strongest_links(candidate, self.strengths_in_use)
        new_strongest = _strongest_links(candidate, strengths)
        if same_links and old_strongest == new_strongest:
            return None
        return candidate

    def after_reclustering(self, block: int) -> Self:
        """Return the state after the run has adopted the clusters that were due in this block."""
        period = self.drop.settings.time.recluster
        assert period
        return replace(self, strengths_in_use=self._recent_strengths(block, period))

    def reclustered(self, scenario: Scenario, block: int, steps: int) -> Scenario:
        """Return the scenario with new clusters, whether or not they are due.

        A trace's strengths are taken over its last `steps` time steps up to this block.
        """
        return self._with_clusters_by(scenario, self._recent_strengths(block, steps))

    def _recent_strengths(self, block: int, steps: int) -> Array:
        trace = self.drop.origin.trace
        if trace is None:
            return self.latest_strengths
        last_step = min(block, trace.steps - 1)
        return trace.strengths_up_to(last_step, steps)

    def _with_clusters_by(self, scenario: Scenario, strengths: Array) -> Scenario:
        network = scenario.network
        gains = strengths / scenario.channel.network.link_entries  # of one pair of antennas
        usable_strengths = np.where(np.isin(network.bs, self.lost_stations), 0, strengths)
        serving = self.drop.choose_serving_links(usable_strengths, gains)
        return replace(scenario, serving=serving, gains=gains)


def _strongest_links(scenario: Scenario, strengths: Array) -> list[int]:
    """Return the index of each user's strongest serving link."""
    users = scenario.network.ue  # of each link, in ascending order
    serving_strengths = np.where(scenario.serving, strengths, 0)
    links = np.lexsort((-serving_strengths, users))  # by user, and each user's strongest first
    is_users_first = np.diff(users, prepend=-1) > 0
    return list(links[is_users_first])
