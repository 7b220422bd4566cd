"""From a scenario to each station's own part of it."""

import numpy as np

from bsnode import algorithms
from bsnode.algorithms.base import Traffic
from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from bsnode.options import Method
from bsnode.wire.control import Assignment, Deployment, Emulation, Inputs, User
from orchestrator.planning.profiles import Shapes, link_shapes
from orchestrator.planning.topology import find_topology
from orchestrator.scenario.network import Network, Scenario, check_size, link_strengths
from orchestrator.spec import BackhaulOptions, Spec

ALGORITHM_OPTIONS = ("damping", "rho", "covariances", "lossy_ms")
EVERYTHING: frozenset[Traffic] = frozenset({"statistics", "channel", "data"})
LEAST_LEASE_SECONDS = 15.0


def check_options(spec: Spec, scenario: Scenario) -> None:
    """Refuse what the algorithm would ignore, or cannot do."""
    wanted = {name: name for name in ALGORITHM_OPTIONS if spec.changed(name)}
    if not scenario.beta.all():
        wanted["zero_beta"] = "beta = 0"
    for name, words in wanted.items():
        if name not in algorithms.find(spec.algorithm).accepts:
            able = [key for key, kind in algorithms.ALGORITHMS.items() if name in kind.accepts]
            raise InputError(
                f"{spec.algorithm} does not work with {words}; use {' or '.join(able)}"
            )
    if spec.precoder:
        network = scenario.network
        check_size("the precoder", len(scenario.h), network.station_starts[-1], network.streams)


def transmitted(scenario: Scenario, precoder: bool) -> Array:
    """What the stations precode: the symbols, or for a precoder the identity."""
    batch, streams, _ = scenario.s.shape
    if precoder:
        return np.broadcast_to(np.eye(streams, dtype=complex), (batch, streams, streams))
    return scenario.s


def default_rho(scenario: Scenario) -> float:
    """One over the geometric mean of the links' gains per stream, in units of beta."""
    network, serving = scenario.network, scenario.serving
    ue = network.ue[serving]
    gains = link_strengths(scenario.known)[serving] / (scenario.beta * network.user_antennas)[ue]
    # A link far below its user's others has no say in the speed, and must not drag the mean down.
    floor = np.bincount(ue, gains)[ue] / np.bincount(ue)[ue] / 30
    return float(np.clip(np.exp(-np.log(np.maximum(gains, floor + 1e-300)).mean()), 1e-11, 1e11))


class Plan:
    """What stays the same through all blocks of a run."""

    def __init__(self, spec: Spec, scenario: Scenario, shapes: Shapes | None = None) -> None:
        """`shapes` carries an emulated backhaul over from an earlier plan."""
        self.spec = spec
        self.kind = algorithms.find(spec.algorithm)
        self.topology = find_topology(scenario, spec.routing == "anchor" and self.kind.iterative)
        fields = spec.model_dump(include=set(Method.model_fields))
        if "rho" in self.kind.accepts and spec.rho is None:
            fields["rho"] = default_rho(scenario)
        self.method = Method(**fields)
        self.shapes = shapes or {}
        if shapes is None:
            self.reshape(spec)
        if spec.deadline_ms and not self.shapes:
            raise InputError("deadline_ms needs a backhaul that takes time: try --backhaul fibre")
        network, serving = scenario.network, np.flatnonzero(scenario.serving)
        by_station = serving[np.argsort(network.bs[serving], kind="stable")]
        ends = np.cumsum(np.bincount(network.bs[serving], minlength=network.stations))
        self.links: list[Array] = np.split(by_station, ends[:-1])
        self.users = {
            k: User(
                user=k,
                antennas=int(network.user_antennas[k]),
                beta=float(scenario.beta[k]),
                stations=sorted(members),
                anchor=self.topology.anchors[k],
            )
            for k, members in enumerate(self.topology.members)
            if members
        }
        self.zero_forcing = not scenario.beta.all()
        regularized = scenario.beta[scenario.beta > 0]
        squares = regularized if len(regularized) else link_strengths(scenario.known)[serving]
        self.channel_unit = float(np.sqrt(np.median(squares))) or 1.0
        self.symbol_unit = 1.0 if spec.precoder else float(abs(scenario.s).mean()) or 1.0
        self.lease = max(LEAST_LEASE_SECONDS, 3 * spec.timeout)

    def reshape(self, options: BackhaulOptions) -> None:
        shapes = link_shapes(options, self.topology.neighbours, self.spec.seed)
        if self.spec.lossy_ms and not shapes:
            raise InputError("lossy mode needs an emulated backhaul: try --loss 0.1")
        self.shapes = shapes

    def emulation(self, stations: list[int]) -> Emulation:
        links = {s: self.shapes.get(s, {}) for s in stations} if self.shapes else {}
        return Emulation(seed=self.spec.seed, links=links)

    def inputs(self, scenario: Scenario, station: int, changed: frozenset[Traffic]) -> Inputs:
        network, links = scenario.network, self.links[station]
        m = network.user_antennas[network.ue[links]].max(initial=1)
        n = network.station_antennas[station]
        arrays = {}
        if "channel" in changed:
            arrays["h"] = scenario.known[:, links, :m, :n]
        if "data" in changed:
            arrays["s"] = self.symbols_of(
                network, station, transmitted(scenario, self.spec.precoder)
            )
        if "statistics" in changed and scenario.r is not None and scenario.t is not None:
            arrays["r"], arrays["t"] = scenario.r[links, :m, :m], scenario.t[links, :n, :n]
        return Inputs(**arrays)

    def symbols_of(self, network: Network, station: int, s: Array) -> Array:
        """[B, U, M, S]. Padding repeats a user's own last row, so that no other's symbol leaks."""
        users = network.ue[self.links[station], None]
        antennas = network.user_antennas[users]
        within = np.minimum(np.arange(antennas.max(initial=1)), antennas - 1)
        return s[:, network.user_starts[users] + within]

    def deployment(
        self, scenario: Scenario, stations: list[int], addresses: dict[int, str]
    ) -> Deployment:
        """For one daemon. `addresses` says where each station of the network is reached."""
        graph, hosted = self.topology.neighbours, set(stations)
        assignments = []
        for station in stations:
            neighbours = graph.indices[graph.indptr[station] : graph.indptr[station + 1]].tolist()
            assignments.append(
                Assignment(
                    station=station,
                    power=float(scenario.power[station]),
                    users=[
                        self.users[k] for k in scenario.network.ue[self.links[station]].tolist()
                    ],
                    tree=self.topology.places[station],
                    inputs=self.inputs(scenario, station, EVERYTHING),
                    addresses={n: addresses[n] for n in neighbours if n not in hosted},
                )
            )
        return Deployment(
            version=1,
            method=self.method,
            channel_unit=self.channel_unit,
            symbol_unit=self.symbol_unit,
            zero_forcing=self.zero_forcing,
            stations=assignments,
            emulation=self.emulation(stations),
            lease=self.lease,
        )
