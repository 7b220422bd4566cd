"""Room for a run beside the others: on this machine, and at daemons with limits of their own.

The weights stand for the arrays that a daemon holds at once. They were set from measured peaks.
"""

import numpy as np

from bsnode.errors import BusyError, TooLargeError
from bsnode.machine import memory_limit_bytes
from orchestrator.fleet.fleet import Fleet
from orchestrator.fleet.providers import DaemonProvider
from orchestrator.planning.plan import Plan
from orchestrator.runs.memory_estimate import INTERPRETER_BYTES, SPAWNED_DAEMON_BYTES
from orchestrator.world.scenario import Scenario


class MemoryBusyError(BusyError):
    """It would fit if other runs were not there."""


def reserve_memory(
    supply: DaemonProvider, run: str, fleet: Fleet, scenario: Scenario, here: float
) -> None:
    """Put a run on the supply's account, if it fits. It takes `here` bytes on this machine."""
    wanted, limits, plan = {"": here}, {"": memory_limit_bytes() - INTERPRETER_BYTES}, fleet.plan
    for node in filter(None, [*fleet.stations_by_node, fleet.centre_node]):
        stations = fleet.stations_by_node.get(node, [])
        if np.isfinite(node.memory_bytes):
            root = (
                not stations if fleet.centre_node else not plan.topology.trees.depth[stations].all()
            )
            wanted[node.url] = at_daemon(plan, scenario, stations, root)
            limits[node.url] = node.memory_bytes - SPAWNED_DAEMON_BYTES
            if wanted[node.url] > limits[node.url]:
                raise TooLargeError(
                    f"this run needs about {(wanted[node.url] + SPAWNED_DAEMON_BYTES) / 1e9:.3g} "
                    "GB at "
                    f"the daemon {node.url}, which may use {node.memory_bytes / 1e9:.3g} GB; use a "
                    "smaller batch, fewer --symbols or more daemons, or raise that daemon's limit"
                )
    for place, size in wanted.items():
        taken = sum(own.get(place, 0) for own in supply.reserved_bytes.values())
        if taken and taken + size > limits[place]:
            raise MemoryBusyError(
                f"this run needs about {size / 1e9:.3g} GB {f'at {place}' if place else 'here'}, "
                f"and other runs take {taken / 1e9:.3g} of the {limits[place] / 1e9:.3g} GB there "
                "are; wait for one, or cancel it"
            )
    supply.reserved_bytes[run] = wanted


def at_daemon(plan: Plan, scenario: Scenario, stations: list[int], root: bool) -> float:
    """Bytes, beside the idle daemon's."""
    network, contract, streams = scenario.network, plan.contract, scenario.network.streams
    (batch, _, m, n), symbols = (
        scenario.h.shape,
        streams if plan.precoder_mode else scenario.s.shape[2],
    )
    hosted = np.isin(network.bs, stations)
    users = network.ue[hosted & scenario.serving]
    degree = np.bincount(network.ue[scenario.serving], minlength=network.users)[users]
    numbers = len(users) * m * (6 * n + 4 * symbols) + 8 * len(stations) * n * (n + symbols)
    measurements = int("heard" in contract.needs) + int(scenario.local_csi is not None)
    numbers += 5 * hosted.sum() * m * n * measurements
    if contract.iterative:
        terms = degree.sum() if plan.method.routing == "direct" else 3 * len(users)
        numbers += m * (m + symbols) * (10 * len(users) + 3.2 * terms)
    elif contract.pattern == "users":  # its neighbours' CSI, and one cluster's system
        near = np.isin(network.ue, users) & scenario.serving
        heard = np.isin(network.bs, network.bs[near]).sum() * m
        side = int(degree.max(initial=0)) * n
        numbers += 2.5 * heard * n + 3 * side * (side + m * len(network.ue) / network.stations)
    elif contract.pattern == "centre" and root:
        links = plan.power_rule.links_used(scenario.serving).sum()
        numbers += 3 * links * m * n + 2.5 * streams**2
        numbers += 4 * (network.station_starts[-1] + streams) * symbols
    elif contract.pattern in ("cables", "chain"):
        numbers += 7 * streams * (streams if contract.target else symbols)
    numbers += 7 * plan.power_rule.coupled_streams(streams) ** 2
    return float(16 * batch * numbers)
