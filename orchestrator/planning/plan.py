"""From a scenario to each daemon's own part of it."""

import copy
from functools import cached_property

import numpy as np

from bsnode.algorithms.base import Traffic
from bsnode.algorithms.linalg import Array
from bsnode.algorithms.power import rule_of
from bsnode.errors import InputError
from bsnode.options import Method
from bsnode.wire import control
from bsnode.wire.control import Deployment, Emulation, Impairments, Inputs
from orchestrator.options.groups import BackhaulOptions
from orchestrator.options.schemes import contract_of, settled
from orchestrator.planning.cables import Graph
from orchestrator.planning.cabling import Cabling, lay, shared_graph
from orchestrator.planning.layouts import built_in
from orchestrator.planning.profiles import impairments, is_ideal
from orchestrator.planning.topology import along_cables, find_topology
from orchestrator.readers.graph_file import GraphFile
from orchestrator.spec import Spec
from orchestrator.world.network import Scenario, link_strengths

EVERYTHING: frozenset[Traffic] = frozenset({"statistics", "channel", "data"})
LEAST_LEASE_SECONDS = 15.0
FORGOTTEN = 0.01  # a correlation below which shared CSI is not worth sending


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
    least = np.bincount(ue, gains)[ue] / np.bincount(ue)[ue] / 30
    return float(np.clip(np.exp(-np.log(np.maximum(gains, least + 1e-300)).mean()), 1e-11, 1e11))


class Plan:
    """What stays the same through all blocks of a run."""

    def __init__(
        self,
        spec: Spec,
        scenario: Scenario,
        earlier: "Plan | None" = None,
        file: GraphFile | None = None,
        stations: list[int] | None = None,
    ) -> None:
        """The backhaul is carried over from an `earlier` plan. `stations` are those not lost."""
        self.spec = spec = settled(spec)
        self.rule = rule_of(spec)
        self.contract = contract = contract_of(spec)
        self.rows = contract.output == "rows"  # the stations precode the identity
        self.dense = contract.output != "weights"  # its columns may reach every station
        anchored = spec.routing == "anchor" and contract.iterative
        network, centred = scenario.network, contract.pattern == "centre"
        self.shared: Graph | None = (
            earlier.shared
            if earlier
            else shared_graph(spec, network.stations, network.station_xy, file, network.names)
        )
        flat = centred and self.shared is not None
        self.centre = self.shared.core if self.shared and centred else None  # a switch
        heeds_interference = (self.rule.heeded_links(scenario.serving) > scenario.serving).any()
        kinds = anchored, spec.whole_carrier, bool(heeds_interference)
        if self.shared:
            self.topology = find_topology(scenario, *kinds, self.shared, flat)
        else:
            self.topology = scenario.derived(find_topology, *kinds)
        self.stations: list[int] = stations or (
            earlier.stations if earlier else list(range(network.stations))
        )
        if contract.pattern in ("cables", "chain"):
            chain, along = contract.pattern == "chain", self.shared
            if chain and not along:  # a mesh gets a cable for each step of a short path
                along = built_in("chain", network.stations, network.station_xy)
            self.topology = along_cables(self.topology, along, self.stations, chain)
        self.apart = False  # the scheme's claim to be vectorized was found false
        if earlier and earlier.spec.algorithm == spec.algorithm:
            self.apart, self.contract = earlier.apart, contract.but(linear=earlier.contract.linear)
        # For a scheme that needs fresh CSI: the age that it foresees, and the older's correlation.
        self.shared_age, self.shared_rho = 0.0, float(spec.covariances != "statistics")
        fields = spec.model_dump(include=set(Method.model_fields)) | {"precoder": self.rows}
        if "rho" in contract.accepts and spec.rho is None:
            fields["rho"] = default_rho(scenario)
        self.method = Method(**fields)
        self.impairments: Impairments | None = None
        self._stations, self._drift = (
            network.stations,
            scenario.drift and scenario.drift.correlation,
        )
        self._cabling: Cabling | None = None
        self._pairs: Array = (
            self.topology.pairs
        )  # of a mesh, whose earlier cables keep their numbers
        if earlier:
            now, old = [pairs @ [network.stations, 1] for pairs in (self._pairs, earlier._pairs)]
            self._pairs = np.concatenate([earlier._pairs, self._pairs[~np.isin(now, old)]])
        if earlier and (self.shared or len(self._pairs) == len(earlier._pairs)):
            self.impairments, self._cabling = earlier.impairments, earlier.cabling
            self._options: BackhaulOptions = earlier._options
        else:
            self.reshape(earlier._options if earlier else spec)
        if spec.deadline_ms and not self.takes_time:
            raise InputError("deadline_ms needs a backhaul that takes time: try --backhaul fibre")
        self.zero_forcing = not scenario.beta.all()
        squares = scenario.beta[scenario.beta > 0]
        if not len(squares):
            squares = link_strengths(scenario.known)[scenario.serving]
        self.channel_unit = float(np.sqrt(np.median(squares))) or 1.0
        self.symbol_unit = 1.0 if self.rows else float(abs(scenario.s).mean()) or 1.0
        noise = 1.0 if scenario.noise is None else np.median(scenario.noise)
        self.noise_unit = float(np.sqrt(noise / np.median(scenario.power)))
        self.lease = max(LEAST_LEASE_SECONDS, 3 * spec.timeout)

    def at(self, age: float) -> "Plan":
        """For stations that expect shared CSI of this age. What is too old is not sent at all."""
        plan = copy.copy(self)
        if self._drift and self.spec.covariances != "statistics":
            rho = self._drift(age)
            useful = abs(rho) >= FORGOTTEN or bool(self.spec.predict)
            sent = useful or "covariances" not in self.contract.accepts
            source = self.spec.covariances if sent else "statistics"
            plan.shared_age, plan.shared_rho = age, rho * sent
            plan.method = self.method.model_copy(update={"covariances": source})
        return plan

    def reshape(self, options: BackhaulOptions) -> None:
        self.__dict__.pop("whole_emulation", None)
        if self.shared:  # stations do not wait for shared cables: the replay alone times them
            self._cabling = lay(self.shared, options, self.spec.seed)
            self._options = options
            return
        found = None if is_ideal(options) else impairments(options, self._pairs, self.spec.seed)
        if self.spec.lossy_ms and not found:
            raise InputError("lossy mode needs an emulated backhaul: try --loss 0.1")
        self.impairments, self._cabling, self._options = found, None, options

    @property
    def cabling(self) -> Cabling:
        if self._cabling is None:
            mesh = Graph(self._stations, [], self._pairs, mesh=True)
            self._cabling = lay(mesh, self._options, self.spec.seed)
        return self._cabling

    @property
    def crossings(self) -> float:
        """Roughly, of a message and a shared cable in one step."""
        topology = self.topology
        pairs = np.column_stack([np.arange(self._stations), topology.trees.parent])
        if self.contract.pattern == "users" and (self.spec.routing == "direct" or not self.dense):
            pairs = topology.pairs  # under any routing, weights' loads go to every neighbour
        elif self.contract.pattern == "users":
            anchors = np.repeat(topology.anchors, list(map(len, topology.members)))
            pairs = np.unique([anchors, np.concatenate(topology.members)], axis=1).T.astype(int)
        return self.shared.crossings(pairs) if self.shared and len(pairs) else 0.0

    @property
    def takes_time(self) -> bool:
        return self.cabling.takes_time if self.shared else self.impairments is not None

    @property
    def by_chance(self) -> bool:
        """Whether messages meet loss or jitter."""
        given = self.impairments
        return bool(given and (given.loss.any() or given.jitter_ms.any()))

    @property
    def lag(self) -> float:
        """Seconds from the first block that uses shared CSI to the middle one."""
        return self.spec.whole_carrier * (self.spec.share_every - 1) * self.spec.block_ms / 2e3

    def moment(self, scenario: Scenario) -> float:
        """Seconds from the shared CSI to the fresh, as a scheme that needs both foresees them."""
        if scenario.held is None or not self.shared_age:
            return self.shared_age
        return max(self.shared_age - self.lag + scenario.held * self.spec.block_ms / 1e3, 0.0)

    @cached_property
    def whole_emulation(self) -> Emulation:
        """The very same object until the backhaul changes."""
        return self.emulation(self.stations)

    def emulation(self, stations: list[int]) -> Emulation:
        if not (given := self.impairments):
            return Emulation(seed=self.spec.seed)
        own = np.flatnonzero(np.isin(given.sender, stations))
        if len(own):  # an earlier plan's pairs include those with a lost station
            own = own[self.topology.neighbours[given.sender[own], given.receiver[own]] > 0]
        columns = {name: column[own] for name, column in given}
        return Emulation(seed=self.spec.seed, impairments=Impairments(**columns))

    def inputs(
        self, scenario: Scenario, stations: list[int], changed: frozenset[Traffic]
    ) -> Inputs:
        network = scenario.network
        links, users = _hosted(scenario, stations)
        m, n = network.user_antennas[users].max(initial=1), network.station_antennas[stations].max()
        arrays = {}
        if "channel" in changed:
            arrays["h"] = scenario.known[:, links, :m, :n]
        if "data" in changed:
            arrays["s"] = network.by_user(transmitted(scenario, self.rows), users)
        if "data" in changed and "feed" in self.contract.needs:
            arrays["s"] = np.zeros_like(arrays["s"])
            if not self.topology.trees.depth[stations].all():
                arrays["feed"] = transmitted(scenario, self.rows)
        if "statistics" in changed and scenario.r is not None and scenario.t is not None:
            arrays["r"], arrays["t"] = scenario.r[links, :m, :m], scenario.t[links, :n, :n]
        if "statistics" in changed and scenario.regularized and scenario.errors is not None:
            arrays["link_errors"] = scenario.errors[links, :n, :n]
        if "statistics" in changed and "gains" in self.contract.needs:
            arrays["gains"] = scenario.gains[links]
            if scenario.strengths is not None:
                arrays["strengths"] = scenario.strengths[links]
        if "heard" in self.contract.needs:
            heard = _heard(scenario, stations)
            if "channel" in changed or scenario.held:
                m = network.user_antennas[network.ue[heard]].max(initial=1)
            if "channel" in changed:
                arrays["heard"] = scenario.known[:, heard, :m, :n]
            if "fresh" in self.contract.needs:
                arrays |= self._prediction(scenario, heard, changed, m, n)
            if "statistics" in changed and scenario.errors is not None:
                arrays["errors"] = scenario.errors[heard, :n, :n]
        held = scenario.held and not (self.contract.output == "symbols" or "fresh" in arrays)
        return Inputs(**arrays, held=bool(held) and changed == {"data"})

    def _column_roots(self, scenario: Scenario) -> Array | None:
        if not self.rows:
            return None
        roots = self.topology.trees.root[self.topology.anchors]
        return np.repeat(roots, scenario.network.user_antennas) if np.ptp(roots) else None

    def _prediction(
        self, scenario: Scenario, links: Array, changed: frozenset[Traffic], m: int, n: int
    ) -> dict[str, Array]:
        drift, rho, arrays = scenario.drift, self.shared_rho, {}
        # A predictor has done what one factor on the last estimate does otherwise.
        filtered = scenario.innovations if self.spec.covariances != "statistics" else None
        if "channel" in changed or scenario.held:
            arrays["fresh"] = scenario.known_after(self.moment(scenario))[:, links, :m, :n]
        if "channel" in changed and drift and filtered is None:
            arrays["heard"] = drift.predicted(scenario.known, rho)[:, links, :m, :n]
        if "statistics" in changed:
            arrays["innovations"] = np.zeros((len(links), n, n), complex)
            if filtered is not None:
                arrays["innovations"] = filtered[links, :n, :n]
            elif drift:
                errors = 0 if scenario.errors is None else scenario.errors[links]
                arrays["innovations"] = (1 - rho**2) * (drift.covariances(links) - errors)[
                    :, :n, :n
                ]
        return arrays

    def deployment(
        self, scenario: Scenario, stations: list[int], addresses: dict[int, str]
    ) -> Deployment:
        """For one daemon. `addresses` says where each station of the network is reached."""
        network, trees, numbers = scenario.network, self.topology.trees, np.array(stations)
        users = _hosted(scenario, stations)[1]
        clusters = scenario.serving & np.isin(network.ue, users)
        children = np.flatnonzero(np.isin(trees.parent, numbers) & (trees.depth > 0))
        near, far = self.topology.cabled[np.isin(self.topology.cabled[:, 0], numbers)].T
        partners = np.concatenate([network.bs[clusters], children, trees.parent[numbers], far])
        solves = not trees.depth[numbers].all()
        return Deployment(
            version=control.CONTROL_VERSION,
            method=self.method,
            channel_unit=self.channel_unit,
            symbol_unit=self.symbol_unit,
            noise_unit=self.noise_unit,
            centre_apart=self.centre is not None,
            streams=network.streams,
            age=self.shared_age,
            hardening=self.spec.bound == "hardening",
            apart=self.apart,
            cabled=control.Cabled(station=near, neighbour=far),
            zero_forcing=self.zero_forcing,
            overloaded=network.streams > int(network.station_starts[-1]) and not self.zero_forcing,
            stations=control.Stations(
                number=numbers,
                antennas=network.station_antennas[numbers],
                power=scenario.power[numbers],
                **{name: column[numbers] for name, column in trees._asdict().items()},
            ),
            children=control.Children(parent=trees.parent[children], child=children),
            users=control.Users(
                number=users,
                antennas=network.user_antennas[users],
                beta=scenario.beta[users],
                anchor=self.topology.anchors[users],
                first_stream=network.user_starts[users],
                noise=np.zeros(len(users)) if scenario.noise is None else scenario.noise[users],
            ),
            clusters=control.Clusters(user=network.ue[clusters], station=network.bs[clusters]),
            hearing=_hearing(scenario, np.union1d(network.bs[clusters], numbers))
            if "heard" in self.contract.needs
            else None,
            fed=control.Fed(antennas=network.user_antennas, beta=scenario.beta)
            if "feed" in self.contract.needs and solves
            else None,
            limits=scenario.power if self.contract.pattern == "centre" and solves else None,
            column_roots=self._column_roots(scenario),
            inputs=self.inputs(scenario, stations, EVERYTHING),
            addresses={n: addresses[n] for n in np.setdiff1d(partners, numbers).tolist()},
            emulation=self.emulation(stations),
            lease=self.lease,
        )


def _hosted(scenario: Scenario, stations: list[int]) -> tuple[Array, Array]:
    """These stations' links that cooperate, and the users of those."""
    links = np.flatnonzero(scenario.serving & np.isin(scenario.network.bs, stations))
    return links, np.unique(scenario.network.ue[links])


def _heard(scenario: Scenario, stations: Array | list[int]) -> Array:
    """All links of these stations, station by station."""
    links = np.flatnonzero(np.isin(scenario.network.bs, stations))
    return links[np.argsort(scenario.network.bs[links], kind="stable")]


def _hearing(scenario: Scenario, stations: Array) -> control.Hearing:
    network, links = scenario.network, _heard(scenario, stations)
    ue, bs = network.ue[links], network.bs[links]
    return control.Hearing(
        station=bs,
        user=ue,
        station_antennas=network.station_antennas[bs],
        user_antennas=network.user_antennas[ue],
        beta=scenario.beta[ue],
        first_stream=network.user_starts[ue],
        serves=scenario.serving[links].astype(int),
    )
