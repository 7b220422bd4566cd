"""Cut out each daemon's own part of a run: its deployment, and each block's new arrays.

A daemon is a process that hosts some of the stations. It is told only what those stations could
know: their own links and users, and whom they talk to. `bsnode.wire.control` defines the messages.

A station serves some users, and may also hear others, with which it only interferes. A user's
cluster is the stations that serve it. Arrays are cut down to m and n, the most antennas of one of
the daemon's own users and stations.
"""

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.wire import control
from bsnode.wire.control import Deployment, Emulation, Impairments, Inputs
from orchestrator.planning.cabling import Cabling
from orchestrator.planning.plan import ALL_TRAFFIC, BlockSetup, Plan, symbols_to_precode
from orchestrator.planning.topology import SpanningTrees
from orchestrator.world.network import Network
from orchestrator.world.scenario import LocalCsi, Scenario


def deployment_for(
    plan: Plan, scenario: Scenario, stations: list[int], addresses: dict[int, str], block: int = 0
) -> Deployment:
    """Return the deployment of a daemon that hosts these stations, on an ideal backhaul.

    `addresses` says where each station of the network is reached. `block` is the number of the
    block that the stations begin with.
    """
    network = scenario.network
    trees = plan.topology.trees
    contract = plan.contract
    hosted = np.array(stations)

    users = np.unique(network.ue[_serving_links(scenario, stations)])
    cluster_links = scenario.serving & np.isin(network.ue, users)  # hosted here or not
    cluster_stations = network.bs[cluster_links]
    children = np.flatnonzero(np.isin(trees.parent, hosted) & (trees.depth > 0))
    cabled_pairs = plan.topology.cabled_pairs
    cabled_from, cabled_to = cabled_pairs[np.isin(cabled_pairs[:, 0], hosted)].T
    partners = np.concatenate([cluster_stations, children, trees.parent[hosted], cabled_to])
    remote_partners = np.setdiff1d(partners, hosted).tolist()

    hearing = None
    if "heard" in contract.needs:
        hearing = _hearing_table(scenario, np.union1d(cluster_stations, hosted))
    fed_users = None
    if "feed" in contract.needs and _hosts_a_root(plan, stations):
        fed_users = control.FedUserTable(antennas=network.user_antennas, beta=scenario.beta)
    all_power_limits = None
    if contract.pattern == "centre" and _hosts_a_root(plan, stations):
        all_power_limits = scenario.power_limits

    return Deployment(
        version=control.CONTROL_VERSION,
        method=plan.station_method,
        channel_unit=plan.units.channel,
        symbol_unit=plan.units.symbol,
        noise_unit=plan.units.noise,
        centre_apart=plan.centre_switch is not None,
        streams=network.streams,
        all_users=network.users,
        power_per_stream=float(scenario.power_limits.sum() / network.streams),
        age=plan.expectation.age_s,
        hardening=plan.conditions.hardening,
        apart=plan.instance_per_station,
        seed=plan.conditions.seed,
        cabled=control.CableNeighbourTable(station=cabled_from, neighbour=cabled_to),
        zero_forcing=plan.zero_forcing,
        overloaded=network.streams > network.antennas and not plan.zero_forcing,
        stations=_station_table(scenario, trees, hosted),
        children=control.ChildTable(parent=trees.parent[children], child=children),
        users=_user_table(scenario, plan.topology.anchors, users),
        clusters=control.ClusterTable(user=network.ue[cluster_links], station=cluster_stations),
        hearing=hearing,
        fed=fed_users,
        limits=all_power_limits,
        column_roots=_column_roots(plan, network.user_antennas),
        inputs=inputs_for(BlockSetup(block, plan, scenario, ALL_TRAFFIC), stations),
        addresses={station: addresses[station] for station in remote_partners},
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
        with_gains = "gains" in plan.contract.needs
        arrays |= _statistics_of_served_links(scenario, links, m, n, with_gains)
    if "heard" in plan.contract.needs:
        arrays |= _arrays_of_heard_links(setup, stations, n)
    return Inputs(**arrays, held=_keeps_last_precoder(setup), block=setup.number)


def emulation_for(plan: Plan, cabling: Cabling, stations: list[int]) -> Emulation:
    """Return the delay, rate, jitter and loss that these stations emulate when they send.

    Only a mesh is emulated, where each pair of stations has a cable of its own.
    """
    impairments = cabling.impairments
    if impairments is None:
        return Emulation(seed=cabling.seed)
    rows = np.flatnonzero(np.isin(impairments.sender, stations))
    if len(rows):
        # A mesh keeps the cables of earlier clusters and of lost stations. They are left out here.
        in_use = plan.topology.neighbours[impairments.sender[rows], impairments.receiver[rows]]
        rows = rows[in_use > 0]
    columns = {name: column[rows] for name, column in impairments}
    return Emulation(seed=cabling.seed, impairments=Impairments(**columns))


def _keeps_last_precoder(setup: BlockSetup) -> bool:
    """Return whether the stations go on with the last block's precoder, and compute nothing."""
    if setup.plan.contract.output == "symbols":  # such a scheme has no precoder to keep
        return False
    if setup.scenario.local_csi is not None:  # each second measurement makes a new precoder
        return False
    return setup.csi_held and setup.changed == {"data"}


def _statistics_of_served_links(
    scenario: Scenario, links: Array, m: int, n: int, with_gains: bool
) -> dict[str, Array]:
    """Return the fields of `Inputs` that change only with the statistics of these links."""
    arrays = {}
    if scenario.r is not None and scenario.t is not None:
        arrays["r"] = scenario.r[links, :m, :m]
        arrays["t"] = scenario.t[links, :n, :n]
    if scenario.regularized and scenario.errors is not None:
        arrays["link_errors"] = scenario.errors[links, :n, :n]
    if with_gains:
        arrays["gains"] = scenario.gains[links]
        if scenario.strengths is not None:
            arrays["strengths"] = scenario.strengths[links]
    return arrays


def _arrays_of_heard_links(setup: BlockSetup, stations: list[int], n: int) -> dict[str, Array]:
    """Return the fields of `Inputs` for all links that these stations hear, served or not.

    If stations measure a second time just before they transmit, `fresh` is that measurement, and
    `heard` is what the older, shared CSI lets them expect of it.
    """
    scenario = setup.scenario
    network = scenario.network
    local_csi = scenario.local_csi
    links = _heard_links(network, stations)
    m = network.user_antennas[network.ue[links]].max(initial=1)
    new_channel = "channel" in setup.changed
    new_statistics = "statistics" in setup.changed

    arrays = {}
    if new_channel:
        heard = scenario.known
        if local_csi and local_csi.extra_errors is None:  # no predictor has carried it forward
            heard = scenario.channel.ageing.expected(heard, local_csi.correlation)
        arrays["heard"] = heard[:, links, :m, :n]
    if new_statistics and scenario.errors is not None:
        arrays["errors"] = scenario.errors[links, :n, :n]
    if local_csi is None:
        return arrays

    if new_channel or setup.csi_held:
        fresh = scenario.channel.measured_at(local_csi.measured_s, local_csi.ahead_s)
        arrays["fresh"] = fresh[:, links, :m, :n]
    if new_statistics:
        arrays["innovations"] = _innovations(scenario, local_csi, links)[:, :n, :n]
    return arrays


def _innovations(scenario: Scenario, local_csi: LocalCsi, links: Array) -> Array:
    """Return each link's covariance of what the second measurement adds to the shared CSI."""
    if local_csi.extra_errors is not None:
        return local_csi.extra_errors[links]
    statistics = scenario.channel.ageing.statistics().of_streams(scenario.network)
    covariances = statistics.of_links(links).transmit_covariances().sum(1)
    if scenario.errors is not None:  # stations see only the estimate, which lacks the error
        covariances = covariances - scenario.errors[links]
    return np.asarray((1 - local_csi.correlation**2) * covariances)


def _column_roots(plan: Plan, user_antennas: Array) -> Array | None:
    """Return for each column of the precoder the root of the part of the network that it is in.

    Return None unless stations compute a whole precoder, on a network of several parts.
    """
    if not plan.precoder_mode:
        return None
    root_of_user = plan.topology.trees.root[plan.topology.anchors]
    if root_of_user.min() == root_of_user.max():
        return None
    return np.repeat(root_of_user, user_antennas)


def _station_table(scenario: Scenario, trees: SpanningTrees, hosted: Array) -> control.StationTable:
    return control.StationTable(
        number=hosted,
        antennas=scenario.network.station_antennas[hosted],
        power=scenario.power_limits[hosted],
        root=trees.root[hosted],
        parent=trees.parent[hosted],
        depth=trees.depth[hosted],
        height=trees.height[hosted],
    )


def _user_table(scenario: Scenario, anchors: Array, users: Array) -> control.UserTable:
    network = scenario.network
    return control.UserTable(
        number=users,
        antennas=network.user_antennas[users],
        beta=scenario.beta[users],
        anchor=anchors[users],
        first_stream=network.user_starts[users],
        noise=np.zeros(len(users)) if scenario.noise is None else scenario.noise[users],
    )


def _hosts_a_root(plan: Plan, stations: list[int]) -> bool:
    """Return whether one of these stations is the root of its spanning tree."""
    return bool((plan.topology.trees.depth[stations] == 0).any())


def _serving_links(scenario: Scenario, stations: list[int]) -> Array:
    """Return the numbers of the links on which these stations serve a user."""
    return np.flatnonzero(scenario.serving & np.isin(scenario.network.bs, stations))


def _heard_links(network: Network, stations: Array | list[int]) -> Array:
    """Return the numbers of all links of these stations, station by station."""
    links = np.flatnonzero(np.isin(network.bs, stations))
    return links[np.argsort(network.bs[links], kind="stable")]


def _hearing_table(scenario: Scenario, stations: Array) -> control.HearingTable:
    """Return the table of which users these stations hear, and which of those they serve."""
    network = scenario.network
    links = _heard_links(network, stations)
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
