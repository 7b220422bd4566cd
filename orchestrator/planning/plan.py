"""What stays the same while a run is deployed: the method, the topology and the units.

A plan never changes. New clusters or a lost station make a new one.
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

ALL_TRAFFIC: frozenset[Traffic] = frozenset({"statistics", "channel", "data"})
LEAST_LEASE_SECONDS = 15.0


class PlanConditions(NamedTuple):
    """What a plan is made for, besides a method and a scenario."""

    shared_cables: CableGraph | None  # the cables, or None for a mesh
    stations: list[int]  # those that are not lost
    whole_carrier: bool  # anchors follow the large-scale gains, as a carrier's fading averages out
    hardening: bool  # the bound for which the power rule plans


class Units(NamedTuple):
    """Network-wide scales that bring the stations' numbers near 1, so no codec hangs on units."""

    channel: float
    symbol: float
    noise: float  # the channel at which a station's power equals the noise


@dataclass(frozen=True, eq=False)
class Plan:
    """How the stations of one deployment work together."""

    method: Method
    contract: Contract
    conditions: PlanConditions
    topology: Topology
    units: Units
    zero_forcing: bool  # some user has beta = 0
    instance_per_station: bool = False  # the scheme's claim to be vectorized was found false
    expectation: CsiExpectation = field(default_factory=CsiExpectation)

    @property
    def power_rule(self) -> PowerRule:
        """Return the power rule."""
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
        """Return whether a column may reach every station, and not only its user's cluster."""
        return self.contract.output != "weights"

    @property
    def direct_to_centre(self) -> bool:
        """Return whether every station sends straight to a centre, over shared cables."""
        return self.contract.pattern == "centre" and self.conditions.shared_cables is not None

    @property
    def centre_switch(self) -> int | None:
        """Return the switch at which the centre sits, if it does."""
        shared = self.conditions.shared_cables
        return shared.core if shared and self.direct_to_centre else None

    @property
    def lease_s(self) -> float:
        """Return the seconds for which a daemon keeps the run without an order."""
        return max(LEAST_LEASE_SECONDS, 3 * self.method.timeout)

    @cached_property
    def station_method(self) -> Method:
        """Return the method that stations follow. CSI that would be too old is not sent at all."""
        if self.expectation.shares_csi:
            return self.method
        return self.method.model_copy(update={"covariances": "statistics"})

    def cable_crossings(self) -> float:
        """Return roughly how often a message crosses a shared cable in one step."""
        shared = self.conditions.shared_cables
        if shared is None:
            return 0.0
        topology = self.topology
        if self.contract.pattern != "users":
            parents = topology.trees.parent
            pairs = np.column_stack([np.arange(len(parents)), parents])
        elif self.method.routing == "direct" or not self.dense_columns:
            pairs = topology.pairs  # under any routing, weights' loads go to every neighbour
        else:
            anchors = np.repeat(topology.anchors, list(map(len, topology.serving_stations)))
            pairs = np.unique(
                [anchors, np.concatenate(topology.serving_stations)], axis=1
            ).T.astype(int)
        return shared.crossings(pairs) if len(pairs) else 0.0

    def with_options(self, scenario: Scenario, **options: Any) -> "Plan":
        """Return the plan for other options of the method, or for other clusters."""
        plan = make_plan(self.method.model_copy(update=options), scenario, self.conditions)
        return plan.with_findings_of(self)

    def with_findings_of(self, earlier: "Plan") -> "Plan":
        """Return this plan with what was learnt for an `earlier` one of the same scheme."""
        return replace(
            self,
            contract=self.contract.but(linear=earlier.contract.linear),
            instance_per_station=earlier.instance_per_station,
            expectation=earlier.expectation,
        )


@dataclass(frozen=True, eq=False)
class BlockSetup:
    """All that the stations are given for one block."""

    number: int
    plan: Plan
    scenario: Scenario
    changed: frozenset[Traffic] = (
        ALL_TRAFFIC  # the kinds of input that differ from the last block's
    )
    csi_held: bool = False  # shared CSI is not due, so the stations hold on to what they have
    csi: CsiUse = field(default_factory=CsiUse)


def make_plan(method: Method, scenario: Scenario, premises: PlanConditions) -> Plan:
    """Return the plan for a scheme on this scenario. Its stations expect no delay yet."""
    method = settled(method)
    contract = contract_of(method)
    filled: dict[str, Any] = {"precoder": contract.output == "rows"}
    if "rho" in contract.accepts and method.rho is None:
        filled["rho"] = default_rho(scenario)
    method = method.model_copy(update=filled)
    return Plan(
        method,
        contract,
        premises,
        _topology(method, contract, scenario, premises),
        _units(scenario, precoder=method.precoder),
        zero_forcing=not scenario.beta.all(),
    )


def symbols_to_precode(scenario: Scenario, precoder: bool) -> Array:
    """Return what the stations precode: the symbols, or for a precoder the identity."""
    batch, streams, _ = scenario.s.shape
    if precoder:
        return np.broadcast_to(np.eye(streams, dtype=complex), (batch, streams, streams))
    return scenario.s


def default_rho(scenario: Scenario) -> float:
    """Return one over the geometric mean of the links' gains per stream, in units of beta."""
    network = scenario.network
    users = network.ue[scenario.serving]
    strengths = link_strengths(scenario.known)[scenario.serving]
    gains = strengths / (scenario.beta * network.user_antennas)[users]
    # A link far below its user's others has no say in the speed, and must not drag the mean down.
    least = np.bincount(users, gains)[users] / np.bincount(users)[users] / 30
    mean_log = np.log(np.maximum(gains, least + 1e-300)).mean()
    return float(np.clip(np.exp(-mean_log), 1e-11, 1e11))


def _topology(
    method: Method, contract: Contract, scenario: Scenario, premises: PlanConditions
) -> Topology:
    network = scenario.network
    cables = premises.shared_cables
    through_anchors = method.routing == "anchor" and contract.iterative
    heeded = power_rule_of(method).links_used(scenario.serving)
    joins_interferers = bool((heeded & ~scenario.serving).any())
    if contract.pattern == "chain" and cables is None:
        joins_interferers = False  # the chain through a mesh joins all stations anyway
    flat = contract.pattern == "centre" and cables is not None
    topology = scenario.derived(
        find_topology, through_anchors, premises.whole_carrier, joins_interferers, cables, flat
    )
    if contract.pattern not in ("cables", "chain"):
        return topology
    chain = contract.pattern == "chain"
    if chain and cables is None:  # a mesh gets a cable for each step of a short path
        cables = built_in_graph("chain", network.stations, network.station_xy)
    return along_cables(topology, cables, premises.stations, chain)


def _units(scenario: Scenario, precoder: bool) -> Units:
    squares = scenario.beta[scenario.beta > 0]
    if not len(squares):
        squares = link_strengths(scenario.known)[scenario.serving]
    symbol = 1.0 if precoder else float(abs(scenario.s).mean())
    noise = 1.0 if scenario.noise is None else np.median(scenario.noise)
    return Units(
        channel=float(np.sqrt(np.median(squares))) or 1.0,
        symbol=symbol or 1.0,
        noise=float(np.sqrt(noise / np.median(scenario.power_limits))),
    )
