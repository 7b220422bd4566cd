"""Each daemon's own part of a block: what is sent to deploy its stations, and their new inputs."""

import numpy as np

from bsnode.algorithms.base import Traffic
from bsnode.algorithms.linalg import Array
from bsnode.wire import control
from bsnode.wire.control import Deployment, Emulation, Impairments, Inputs
from orchestrator.planning.cabling import Cabling
from orchestrator.planning.plan import ALL_TRAFFIC, BlockSetup, Plan, symbols_to_precode
from orchestrator.world.scenario import LocalCsi, Scenario


def deployment_for(
    plan: Plan, scenario: Scenario, stations: list[int], addresses: dict[int, str]
) -> Deployment:
    """Return the deployment of a daemon that hosts these stations, on an ideal backhaul.

    `addresses` says where each station of the network is reached.
    """
    network = scenario.network
    topology = plan.topology
    trees = topology.trees
    needs = plan.contract.needs
    hosted = np.array(stations)
    users = np.unique(network.ue[_serving_links(scenario, stations)])
    clusters = scenario.serving & np.isin(network.ue, users)
    children = np.flatnonzero(np.isin(trees.parent, hosted) & (trees.depth > 0))
    near, far = topology.cabled_pairs[np.isin(topology.cabled_pairs[:, 0], hosted)].T
    partners = np.concatenate([network.bs[clusters], children, trees.parent[hosted], far])

    hearing = None
    if "heard" in needs:
        hearing = _hearing(scenario, np.union1d(network.bs[clusters], hosted))
    fed = None
    if "feed" in needs and _hosts_a_root(plan, stations):
        fed = control.FedUserTable(antennas=network.user_antennas, beta=scenario.beta)
    limits = None
    if plan.contract.pattern == "centre" and _hosts_a_root(plan, stations):
        limits = scenario.power_limits

    return Deployment(
        version=control.CONTROL_VERSION,
        method=plan.station_method,
        channel_unit=plan.units.channel,
        symbol_unit=plan.units.symbol,
        noise_unit=plan.units.noise,
        centre_apart=plan.centre_switch is not None,
        streams=network.streams,
        age=plan.expectation.age_s,
        hardening=plan.conditions.hardening,
        apart=plan.instance_per_station,
        cabled=control.CableNeighbourTable(station=near, neighbour=far),
        zero_forcing=plan.zero_forcing,
        overloaded=network.streams > int(network.station_starts[-1]) and not plan.zero_forcing,
        stations=control.StationTable(
            number=hosted,
            antennas=network.station_antennas[hosted],
            power=scenario.power_limits[hosted],
            **{name: column[hosted] for name, column in trees._asdict().items()},
        ),
        children=control.ChildTable(parent=trees.parent[children], child=children),
        users=control.UserTable(
            number=users,
            antennas=network.user_antennas[users],
            beta=scenario.beta[users],
            anchor=topology.anchors[users],
            first_stream=network.user_starts[users],
            noise=np.zeros(len(users)) if scenario.noise is None else scenario.noise[users],
        ),
        clusters=control.ClusterTable(user=network.ue[clusters], station=network.bs[clusters]),
        hearing=hearing,
        fed=fed,
        limits=limits,
        column_roots=_column_roots(plan, scenario),
        inputs=inputs_for(BlockSetup(0, plan, scenario, ALL_TRAFFIC), stations),
        addresses={n: addresses[n] for n in np.setdiff1d(partners, hosted).tolist()},
        lease=plan.lease_s,
    )


def inputs_for(setup: BlockSetup, stations: list[int]) -> Inputs:
    """Return those arrays of these stations that have changed since the last block."""
    plan = setup.plan
    scenario = setup.scenario
    network = scenario.network
    links = _serving_links(scenario, stations)
    users = np.unique(network.ue[links])
    m = network.user_antennas[users].max(initial=1)
    n = network.station_antennas[stations].max()

    arrays = {}
    if "channel" in setup.changed:
        arrays["h"] = scenario.known[:, links, :m, :n]
    if "data" in setup.changed:
        symbols = symbols_to_precode(scenario, plan.precoder_mode)
        arrays["s"] = network.by_user(symbols, users)
        if "feed" in plan.contract.needs:  # all symbols enter at the root, and nowhere else
            arrays["s"] = np.zeros_like(arrays["s"])
            if _hosts_a_root(plan, stations):
                arrays["feed"] = symbols
    if "statistics" in setup.changed:
        arrays |= _statistics(plan, scenario, links, m, n)
    if "heard" in plan.contract.needs:
        arrays |= _of_heard_links(setup, stations, n)

    # Symbols must be precoded anew in any case, and a second measurement makes a new precoder.
    keeps_precoder = (
        setup.csi_held and plan.contract.output != "symbols" and scenario.local_csi is None
    )
    return Inputs(**arrays, held=keeps_precoder and setup.changed == {"data"})


def emulation_for(plan: Plan, cabling: Cabling, stations: list[int]) -> Emulation:
    """Return the cables that these stations emulate. Only a mesh is emulated."""
    impairments = cabling.impairments
    if impairments is None:
        return Emulation(seed=cabling.seed)
    rows = np.flatnonzero(np.isin(impairments.sender, stations))
    if len(rows):  # a mesh keeps the cables of earlier clusters, and those of lost stations
        in_use = plan.topology.neighbours[impairments.sender[rows], impairments.receiver[rows]]
        rows = rows[in_use > 0]
    columns = {name: column[rows] for name, column in impairments}
    return Emulation(seed=cabling.seed, impairments=Impairments(**columns))


def _statistics(plan: Plan, scenario: Scenario, links: Array, m: int, n: int) -> dict[str, Array]:
    arrays = {}
    if scenario.r is not None and scenario.t is not None:
        arrays["r"] = scenario.r[links, :m, :m]
        arrays["t"] = scenario.t[links, :n, :n]
    if scenario.regularized and scenario.errors is not None:
        arrays["link_errors"] = scenario.errors[links, :n, :n]
    if "gains" in plan.contract.needs:
        arrays["gains"] = scenario.gains[links]
        if scenario.strengths is not None:
            arrays["strengths"] = scenario.strengths[links]
    return arrays


def _of_heard_links(setup: BlockSetup, stations: list[int], n: int) -> dict[str, Array]:
    """Return the arrays of all links that these stations hear, whether or not they serve them."""
    scenario = setup.scenario
    network = scenario.network
    local = scenario.local_csi
    links = _heard_links(scenario, stations)
    m = network.user_antennas[network.ue[links]].max(initial=1)
    changed: frozenset[Traffic] = setup.changed

    arrays = {}
    if "channel" in changed:
        heard = scenario.known
        if local and local.extra_errors is None:  # no predictor has carried it to that moment
            heard = scenario.channel.ageing.expected(heard, local.correlation)
        arrays["heard"] = heard[:, links, :m, :n]
    if "statistics" in changed and scenario.errors is not None:
        arrays["errors"] = scenario.errors[links, :n, :n]
    if local and ("channel" in changed or setup.csi_held):
        fresh = scenario.channel.measured_at(local.measured_s, local.ahead_s)
        arrays["fresh"] = fresh[:, links, :m, :n]
    if local and "statistics" in changed:
        arrays["innovations"] = _innovations(scenario, local, links)[:, :n, :n]
    return arrays


def _innovations(scenario: Scenario, local: LocalCsi, links: Array) -> Array:
    """Return the covariances of what the second measurement adds to the shared CSI."""
    if local.extra_errors is not None:
        return local.extra_errors[links]
    statistics = scenario.channel.ageing.statistics()
    covariances = statistics.of_links(links).transmit_covariances().sum(1)
    if scenario.errors is not None:
        covariances = covariances - scenario.errors[links]
    return np.asarray((1 - local.correlation**2) * covariances)


def _column_roots(plan: Plan, scenario: Scenario) -> Array | None:
    """Return the part of the network that each column belongs to, if there are several."""
    if not plan.precoder_mode:
        return None
    roots = plan.topology.trees.root[plan.topology.anchors]
    if not np.ptp(roots):
        return None
    return np.repeat(roots, scenario.network.user_antennas)


def _hosts_a_root(plan: Plan, stations: list[int]) -> bool:
    return not plan.topology.trees.depth[stations].all()


def _serving_links(scenario: Scenario, stations: list[int]) -> Array:
    return np.flatnonzero(scenario.serving & np.isin(scenario.network.bs, stations))


def _heard_links(scenario: Scenario, stations: Array | list[int]) -> Array:
    """Return all links of these stations, station by station."""
    links = np.flatnonzero(np.isin(scenario.network.bs, stations))
    return links[np.argsort(scenario.network.bs[links], kind="stable")]


def _hearing(scenario: Scenario, stations: Array) -> control.HearingTable:
    network = scenario.network
    links = _heard_links(scenario, stations)
    users = network.ue[links]
    return control.HearingTable(
        station=network.bs[links],
        user=users,
        station_antennas=network.station_antennas[network.bs[links]],
        user_antennas=network.user_antennas[users],
        beta=scenario.beta[users],
        first_stream=network.user_starts[users],
        serves=scenario.serving[links].astype(int),
    )
