"""The plan: what stays the same while a run is deployed on its daemons.

That is the method (a scheme with its options), the topology (which station talks to which) and the
units. A scheme's contract declares what it needs and what it puts out. A plan never changes: new
clusters or a lost station make a new one. `BlockSetup` adds what differs from block to block.

The backhaul is either a mesh, with a cable for each pair of stations that talk, or shared cables.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bsnode.algorithms import Contract
from bsnode.algorithms.base import Traffic
from bsnode.algorithms.linalg import Array
from bsnode.algorithms.power import PowerRule, power_rule_of
from bsnode.options import Method
from orchestrator.options.schemes import contract_of, settled
from orchestrator.planning.built_in_graphs import built_in_graph
from orchestrator.planning.cable_graph import CableGraph
from orchestrator.planning.csi_timing import CsiExpectation, CsiUse
from orchestrator.planning.topology import Topology, along_cables, find_topology
from orchestrator.world.network import link_strengths
from orchestrator.world.scenario import Scenario

# The three kinds of input, and of traffic: the slow statistics, the channel, and the symbols.
ALL_TRAFFIC: frozenset[Traffic] = frozenset({"statistics", "channel", "data"})
LEAST_LEASE_S = 15.0
TIMEOUTS_PER_LEASE = 3


class PlanConditions(NamedTuple):
    """What a plan is made for, besides a method and a scenario."""

    shared_cables: CableGraph | None  # None for a mesh
    stations: list[int]  # those that are not lost
    whole_carrier: bool  # anchors follow the large-scale gains, as a carrier's fading averages out
    hardening: (
        bool  # users know only the mean of their effective channel, and power is set for that
    )
    seed: int  # the run's, from which the stations' random generators follow


class Units(NamedTuple):
    """Scales that bring all stations' numbers near 1, so that units affect no codec."""

    channel: float  # a typical sqrt(beta), or under zero-forcing a typical link's norm
    symbol: float  # the mean magnitude of a symbol
    noise: float  # the channel amplitude at which a station's power arrives as strong as the noise


@dataclass(frozen=True, eq=False)
class Plan:
    """How the stations of one deployment work together."""

    method: Method  # with every default filled in
    contract: Contract
    conditions: PlanConditions
    topology: Topology
    units: Units
    zero_forcing: bool  # some user has beta = 0
    instance_per_station: bool = False  # the scheme's claim to be vectorized was found false
    # What stations are told beforehand of how old their CSI will be when they use it.
    expectation: CsiExpectation = field(default_factory=CsiExpectation)

    @property
    def power_rule(self) -> PowerRule:
        """Return the rule that scales the precoder to the stations' power limits."""
        return power_rule_of(self.method)

    @property
    def stations(self) -> list[int]:
        """Return the stations that are not lost."""
        return self.conditions.stations

    @property
    def precoder_mode(self) -> bool:
        """Return whether the stations precode the identity, and so yield a precoder's rows."""
        return self.contract.output == "rows"

    @property
    def dense_columns(self) -> bool:
        """Return whether a user's column of the precoder may reach stations beyond its cluster."""
        return self.contract.output != "weights"

    @property
    def direct_to_centre(self) -> bool:
        """Return whether every station sends straight to a centre, over shared cables."""
        return self.contract.pattern == "centre" and self.conditions.shared_cables is not None

    @property
    def centre_may_run_apart(self) -> bool:
        """Whether a centre at a switch can have a daemon of its own, and send the same messages."""
        if self.centre_switch is None or "switch" not in self.contract.accepts:
            return False
        # Stations balance max-min powers along their own tree, in which such a centre has no place.
        return self.method.power != "max-min" or self.contract.scales == "columns"

    @property
    def centre_switch(self) -> int | None:
        """Return the switch at which a central scheme computes, or None if it is not at one."""
        cables = self.conditions.shared_cables
        if cables is None or not self.direct_to_centre:
            return None
        return cables.core

    @property
    def lease_s(self) -> float:
        """Return for how long a daemon keeps the run without word from the orchestrator."""
        return max(LEAST_LEASE_S, TIMEOUTS_PER_LEASE * self.method.timeout)

    @cached_property
    def station_method(self) -> Method:
        """Return the method that stations follow. CSI that would be too old is not sent at all."""
        if self.expectation.shares_csi:
            return self.method
        return self.method.model_copy(update={"covariances": "statistics"})

    def cable_crossings(self) -> float:
        """Return about how many shared cables the messages of one hop cross, all added up."""
        cables = self.conditions.shared_cables
        if cables is None:
            return 0.0
        pairs = self._talking_pairs()
        if not len(pairs):
            return 0.0
        return cables.estimate_crossings(pairs)

    def _talking_pairs(self) -> Array:
        """Return the pairs of stations [P, 2] that send each other messages in a round."""
        topology = self.topology
        if self.contract.pattern != "users":
            parents = topology.trees.parent
            return np.column_stack([np.arange(len(parents)), parents])
        # Under any routing, a scheme of weights sends its power loads to every neighbour.
        if self.method.routing == "direct" or not self.dense_columns:
            return topology.pairs
        clusters = topology.serving_stations
        anchors = np.repeat(topology.anchors, [len(cluster) for cluster in clusters])
        members = np.concatenate(clusters)
        return np.unique([anchors, members], axis=1).T.astype(int)

    def with_options(self, scenario: Scenario, **options: Any) -> "Plan":
        """Return the plan for other options of the method, or for a scenario's other clusters."""
        plan = make_plan(self.method.model_copy(update=options), scenario, self.conditions)
        return plan.with_findings_of(self)

    def with_findings_of(self, earlier: "Plan") -> "Plan":
        """Return this plan with what was learnt for an `earlier` one of the same scheme.

        That is whether the scheme's claims passed their tests, and what delay its stations expect.
        """
        return replace(
            self,
            contract=self.contract.but(linear=earlier.contract.linear),
            instance_per_station=earlier.instance_per_station,
            expectation=earlier.expectation,
        )


@dataclass(frozen=True, eq=False)
class BlockSetup:
    """All that the stations are given for one block."""

    number: int  # of the block, from 0
    plan: Plan
    scenario: Scenario
    changed: frozenset[Traffic] = ALL_TRAFFIC  # the kinds of input that are new in this block
    csi_held: bool = False  # shared CSI is not due, so the stations hold on to what they have
    csi: CsiUse = field(default_factory=CsiUse)  # how old that CSI is, and how long it serves


def make_plan(method: Method, scenario: Scenario, conditions: PlanConditions) -> Plan:
    """Return the plan for a scheme on this scenario. Its stations expect no delay yet."""
    method = settled(method)
    contract = contract_of(method)
    implied_options: dict[str, Any] = {"precoder": contract.output == "rows"}
    if "rho" in contract.accepts and method.rho is None:
        implied_options["rho"] = default_rho(scenario)
    method = method.model_copy(update=implied_options)
    return Plan(
        method,
        contract,
        conditions,
        _plan_topology(method, contract, scenario, conditions),
        _find_units(scenario, precoder=method.precoder),
        zero_forcing=not scenario.beta.all(),
    )


def symbols_to_precode(scenario: Scenario, precoder: bool) -> Array:
    """Return the symbols [batch, streams, symbols], or to get a whole `precoder` the identity."""
    if not precoder:
        return scenario.s
    batch, streams, _ = scenario.s.shape
    return np.broadcast_to(np.eye(streams, dtype=complex), (batch, streams, streams))


def default_rho(scenario: Scenario) -> float:
    """Return the default of ADMM's penalty `rho`.

    It is one over the geometric mean of the serving links' gains per stream, in units of beta.
    """
    network = scenario.network
    users = network.ue[scenario.serving]
    strengths = link_strengths(scenario.known)[scenario.serving]
    gains = strengths / (scenario.beta * network.user_antennas)[users]

    # A link far below its user's others has no say in the speed, and must not drag the mean down.
    mean_gain_of_user = np.bincount(users, gains)[users] / np.bincount(users)[users]
    floor = mean_gain_of_user / 30 + 1e-300  # and never 0, which has no logarithm
    mean_log_gain = np.log(np.maximum(gains, floor)).mean()
    return float(np.clip(np.exp(-mean_log_gain), 1e-11, 1e11))


def _plan_topology(
    method: Method, contract: Contract, scenario: Scenario, conditions: PlanConditions
) -> Topology:
    """Return the anchors and the trees that suit the scheme's pattern of messages."""
    cables = conditions.shared_cables
    is_chain = contract.pattern == "chain"
    is_chain_on_mesh = is_chain and cables is None
    through_anchors = method.routing == "anchor" and contract.iterative
    flat_trees = contract.pattern == "centre" and cables is not None

    # A power rule that also weighs the links which only interfere needs a tree across those.
    # The chain through a mesh joins all stations anyway.
    links_for_power = power_rule_of(method).links_used(scenario.serving)
    weighs_interference = bool((links_for_power & ~scenario.serving).any())
    join_interferers = weighs_interference and not is_chain_on_mesh

    rank_by_gains = conditions.whole_carrier
    topology = scenario.derived(
        find_topology, through_anchors, rank_by_gains, join_interferers, cables, flat_trees
    )
    if contract.pattern not in ("cables", "chain"):
        return topology
    if is_chain_on_mesh:  # the mesh gets a cable for each step of a short path
        network = scenario.network
        cables = built_in_graph("chain", network.stations, network.station_xy)
    return along_cables(topology, cables, conditions.stations, is_chain)


def _find_units(scenario: Scenario, precoder: bool) -> Units:
    """Return the typical sizes of the channel, the symbols and the noise."""
    channel_squares = scenario.beta[scenario.beta > 0]
    if not len(channel_squares):
        channel_squares = link_strengths(scenario.known)[scenario.serving]
    channel_unit = float(np.sqrt(np.median(channel_squares)))
    symbol_unit = 1.0 if precoder else float(abs(scenario.s).mean())
    noise = 1.0 if scenario.noise is None else np.median(scenario.noise)
    noise_unit = float(np.sqrt(noise / np.median(scenario.power_limits)))
    # Stations divide by these, so inputs that are all zero get the unit 1.
    return Units(channel_unit or 1.0, symbol_unit or 1.0, noise_unit)
