"""Shares out memory among the runs that are deployed at the same time.

A run takes memory on the orchestrator's machine, which `memory_estimate` finds. It also takes some
at each daemon, and that is estimated here for the daemons that report a limit of their own.
Daemons on one machine, or in one container, also share a *pool* of memory with each other and
perhaps with the orchestrator, and their amounts must fit into it together.

The run reserves all these amounts with the provider of its daemons, and releases them when it
leaves.
"""

from typing import NamedTuple

import numpy as np

from bsnode.errors import BusyError, TooLargeError
from bsnode.machine import memory_limit_bytes, memory_pools
from orchestrator.fleet.fleet import MAX_NAMED_NODES, Fleet
from orchestrator.fleet.nodes import Node
from orchestrator.fleet.providers import DaemonProvider
from orchestrator.planning.plan import Plan
from orchestrator.runs.memory_estimate import (
    COMPLEX_BYTES,
    INTERPRETER_BYTES,
    SPAWNED_DAEMON_BYTES,
    RunSize,
)
from orchestrator.world.scenario import Scenario

THIS_MACHINE = ""  # stands for the orchestrator's machine, where a daemon has its URL


class MemoryBusyError(BusyError):
    """A run does not fit in memory at present, but would fit if other runs were not there."""


class _Reservation(NamedTuple):
    """What a run needs at one place, and what all runs together may take there."""

    needed_bytes: float
    available_bytes: float
    where: str  # the place in a message, such as "here"


def reserve_memory(
    provider: DaemonProvider, run_id: str, fleet: Fleet, scenario: Scenario, local_bytes: float
) -> None:
    """Reserve memory for a run at its daemons, and `local_bytes` on this machine.

    Raise `TooLargeError` if a daemon or a pool could not hold its part even when idle, and
    `MemoryBusyError` if other runs are in the way.
    """
    available_here = memory_limit_bytes() - INTERPRETER_BYTES
    reservations = {THIS_MACHINE: _Reservation(local_bytes, available_here, "here")}
    nodes = list(fleet.stations_by_node)
    if fleet.centre_node:
        nodes.append(fleet.centre_node)
    for node in nodes:
        if np.isfinite(node.memory_bytes):
            reservations[node.url] = _reservation_at(node, fleet, scenario)
    reservations |= _reservations_in_pools(nodes, reservations)

    for place, reservation in reservations.items():
        _check_beside_other_runs(provider, place, reservation)
    provider.reserved_bytes[run_id] = {
        place: reservation.needed_bytes for place, reservation in reservations.items()
    }


def release_memory(provider: DaemonProvider, run_id: str) -> None:
    """Give up a run's reservation, if it has one."""
    provider.reserved_bytes.pop(run_id, None)


def _reservation_at(node: Node, fleet: Fleet, scenario: Scenario) -> _Reservation:
    """Return what a run needs at one daemon, or raise `TooLargeError` if it can never fit there."""
    plan = fleet.plan
    stations = fleet.stations_by_node.get(node, [])
    if fleet.centre_node:
        hosts_centre = not stations  # the centre's own daemon has no stations
    else:  # the root of a tree stands in for it
        hosts_centre = bool((plan.topology.trees.depth[stations] == 0).any())

    needed_bytes = _estimate_daemon_bytes(plan, scenario, stations, hosts_centre)
    available_bytes = node.memory_bytes - SPAWNED_DAEMON_BYTES
    if needed_bytes > available_bytes:
        total_gb = (needed_bytes + SPAWNED_DAEMON_BYTES) / 1e9
        raise TooLargeError(
            f"this run needs about {total_gb:.3g} GB at the daemon {node.url}, which may use "
            f"{node.memory_bytes / 1e9:.3g} GB; use a smaller batch, fewer --symbols or more "
            "daemons, or raise that daemon's limit"
        )
    return _Reservation(needed_bytes, available_bytes, f"at {node.url}")


def _reservations_in_pools(
    nodes: list[Node], by_process: dict[str, _Reservation]
) -> dict[str, _Reservation]:
    """Add up the processes' needs in each pool, or raise `TooLargeError` if one is too small.

    `by_process` has each daemon's reservation under its URL, and the orchestrator's.
    """
    members_by_pool: dict[str, list[Node]] = {}
    for node in nodes:
        for pool in node.memory_pools:
            members_by_pool.setdefault(pool, []).append(node)
    if not members_by_pool:
        return {}

    orchestrators_pools = memory_pools()
    reservations = {}
    for pool, members in members_by_pool.items():
        pool_bytes = min(node.memory_pools[pool] for node in members)
        needed_bytes = sum(by_process[node.url].needed_bytes for node in members)
        idle_bytes = len(members) * SPAWNED_DAEMON_BYTES
        sharers = [node.url for node in members]
        if pool in orchestrators_pools:
            needed_bytes += by_process[THIS_MACHINE].needed_bytes
            idle_bytes += INTERPRETER_BYTES
            sharers.insert(0, "the orchestrator")

        where = f"on the machine or container of {', '.join(sharers[:MAX_NAMED_NODES])}"
        if len(sharers) > MAX_NAMED_NODES:
            where += f" and {len(sharers) - MAX_NAMED_NODES} more"
        if needed_bytes + idle_bytes > pool_bytes:
            raise TooLargeError(
                f"this run needs about {(needed_bytes + idle_bytes) / 1e9:.3g} GB {where}, which "
                f"has {pool_bytes / 1e9:.3g} GB for them all; use a smaller batch or fewer "
                "--symbols, or spread the daemons over more machines"
            )
        reservations[pool] = _Reservation(needed_bytes, pool_bytes - idle_bytes, where)
    return reservations


def _check_beside_other_runs(
    provider: DaemonProvider, place: str, reservation: _Reservation
) -> None:
    """Raise `MemoryBusyError` if other runs leave too little at this place."""
    needed_bytes, available_bytes, where = reservation
    taken_bytes = sum(by_place.get(place, 0) for by_place in provider.reserved_bytes.values())
    if taken_bytes and taken_bytes + needed_bytes > available_bytes:
        raise MemoryBusyError(
            f"this run needs about {needed_bytes / 1e9:.3g} GB {where}, and other runs take "
            f"{taken_bytes / 1e9:.3g} of the {available_bytes / 1e9:.3g} GB there are; wait for "
            "one, or cancel it"
        )


def _estimate_daemon_bytes(
    plan: Plan, scenario: Scenario, stations: list[int], hosts_centre: bool
) -> float:
    """Return the bytes that a daemon needs for these stations, beyond those of an idle daemon.

    Each term is the size of one kind of array, times a factor for how many of them the daemon holds
    at once. The factors were fitted to measured peaks. A user has `m` antennas, and a station `n`.
    """
    network = scenario.network
    contract = plan.contract
    streams = network.streams
    batch, _, m, n = scenario.h.shape
    symbols = streams if plan.precoder_mode else scenario.s.shape[2]

    is_hosted = np.isin(network.bs, stations)  # for each station-user link
    link_users = network.ue[is_hosted & scenario.serving]  # the user of each link that it serves
    serving_links = len(link_users)
    cluster_sizes = RunSize.of(scenario).cluster_sizes[link_users]

    # Complex numbers for one draw, first of each link and of each station.
    numbers = serving_links * m * (6 * n + 4 * symbols)
    numbers += 8 * len(stations) * n * (n + symbols)
    measurement_numbers = 5 * is_hosted.sum() * m * n
    if "heard" in contract.needs:  # the CSI of all users, served or not
        numbers += measurement_numbers
    if scenario.local_csi is not None:  # a second, fresher measurement
        numbers += measurement_numbers

    if contract.iterative:  # each link's state, and the terms that its messages carry
        is_direct = plan.method.routing == "direct"
        terms = cluster_sizes.sum() if is_direct else 3 * serving_links
        numbers += m * (m + symbols) * (10 * serving_links + 3.2 * terms)
    elif contract.pattern == "users":  # its neighbours' CSI, and one cluster's system
        neighbours = network.bs[np.isin(network.ue, link_users) & scenario.serving]
        neighbours_rows = np.isin(network.bs, neighbours).sum() * m
        cluster_antennas = int(cluster_sizes.max(initial=0)) * n
        streams_per_station = m * len(network.ue) / network.stations
        numbers += 2.5 * neighbours_rows * n
        numbers += 3 * cluster_antennas * (cluster_antennas + streams_per_station)
    elif contract.pattern == "centre" and hosts_centre:  # the whole network's CSI, system and x
        gathered_links = plan.power_rule.links_used(scenario.serving).sum()
        antennas = network.station_starts[-1]
        numbers += 3 * gathered_links * m * n + 2.5 * streams**2
        numbers += 4 * (antennas + streams) * symbols
    elif contract.pattern in ("cables", "chain"):  # a factor of the system, or a residual
        columns = streams if contract.target else symbols
        numbers += 7 * streams * columns

    numbers += 7 * plan.power_rule.coupled_streams(streams) ** 2  # the power rule's own system
    return float(COMPLEX_BYTES * batch * numbers)
