"""Drives all daemons of one run as one, and finds out who is to blame when the run fails.

A node is the orchestrator's handle on one daemon. The fleet spreads the run's stations over its
nodes, sends each request to all nodes together, and keeps renewing the run's lease at each, without
which a daemon drops the run.

A failure shows in one of these ways:

- A daemon does not answer the orchestrator. Its stations are lost.
- A daemon has dropped the run, because the orchestrator itself stood still. No station is blamed.
- A station reports an error of its own, or why it cannot connect to a neighbour.
- Stations report only that a neighbour fell silent. Silence spreads, since a station that waits
  sends nothing, so the daemon at its source is found from who waits for whom.

Where particular stations are lost, the error is `StationsLost`, and the run may go on without them.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from itertools import chain
from typing import TypeVar

from bsnode.errors import PeerError
from bsnode.plug_in_usage import UsageReport
from bsnode.web.stalls import StallClock
from bsnode.wire.control import Deployment, Order
from bsnode.wire.reports import PairReport, Report
from orchestrator.fleet.centre import CentreMapping
from orchestrator.fleet.nodes import Node, RunDropped
from orchestrator.fleet.outages import MIN_OUTAGE_SECONDS, MessageWatch
from orchestrator.planning.assignments import deployment_for, emulation_for, inputs_for
from orchestrator.planning.cabling import Cabling
from orchestrator.planning.plan import BlockSetup, Plan
from orchestrator.planning.topology import place_on_daemons
from orchestrator.world.scenario import Scenario

T = TypeVar("T")

MAX_CONCURRENT_UPLOADS = 8  # each node's arrays are in memory while they are sent
RENEWALS_PER_LEASE = 4
# A stall of the orchestrator may begin just before a renewal is due, when only this share of the
# lease is left. So a longer stall can let the lease run out.
FATAL_STALL_SHARE = 1 - 1 / RENEWALS_PER_LEASE
# How many of each an error message names.
MAX_NAMED_NODES = 8
MAX_NAMED_STATIONS = 12


class StationsLost(PeerError):
    """The daemons of `stations` are dead or cut off. The other stations could go on."""

    def __init__(self, message: str, stations: list[int]) -> None:
        super().__init__(message)
        self.stations = stations


class Fleet:
    """The nodes of one run. Make it on a running event loop, and `close` it when the run ends.

    Some schemes gather everything at one solver, the centre, which may stand at a backhaul switch.
    The plan lets a station stand in for it: the root of the spanning tree that joins the stations.
    At most one node runs the centre in the root's place, and hosts no real station. The centre then
    gets a spare station number, one for each tree if the network is in several parts.
    """

    def __init__(self, plan: Plan, nodes: list[Node], first_block: int = 0) -> None:
        self.plan = plan
        self._first_block = first_block  # above 0 if the run is deployed anew
        topology = plan.topology
        self.centre_node = next((node for node in nodes if node.is_centre), None)
        self.stations_by_node = _share_out(plan, [node for node in nodes if not node.is_centre])

        self._centre = CentreMapping(topology.trees.root, topology.anchors)
        # All nodes, each with the station numbers that it reports under, real or spare.
        self._numbers_by_node = dict(self.stations_by_node)
        if self.centre_node:
            self._numbers_by_node[self.centre_node] = self._centre.centre_numbers

        self._failed_nodes: set[Node] = set()
        self._last_awake = time.monotonic()
        self._longest_stall_s = 0.0  # the longest time in which this fleet's code has not run
        self._outages_s: dict[str, float] = {}  # the longest at each place, until they are taken
        self._message_watch = MessageWatch(plan.method.transport)
        self._stall_clock = StallClock()
        self._upload_slots = asyncio.Semaphore(MAX_CONCURRENT_UPLOADS)
        self._heartbeats = [asyncio.create_task(self._keep_renewing(node)) for node in nodes]

    @property
    def control_bytes(self) -> int:
        """The bytes of all bodies that have passed between the orchestrator and these daemons."""
        return sum(node.control_bytes for node in self._numbers_by_node)

    def nodes_for_redeployment(self, run_name: str, stations: list[int]) -> list[Node]:
        """Return nodes for a run of a new name, which keep these stations on their daemons."""
        remaining = set(stations)
        nodes = []
        for node, hosted in self.stations_by_node.items():
            if remaining.issuperset(hosted):  # a daemon's stations are all lost together
                successor = node.renamed(run_name)
                successor.fixed_stations = tuple(hosted)
                nodes.append(successor)
        if self.centre_node:
            nodes.append(self.centre_node.renamed(run_name))
        return nodes

    async def deploy(self, scenario: Scenario, cabling: Cabling) -> None:
        """Give each node its stations, with their inputs for the first block, and their cables."""
        addresses: dict[int, str] = {}
        for node, stations in self.stations_by_node.items():
            addresses |= dict.fromkeys(stations, node.backhaul_url)

        async def deploy_to(node: Node) -> None:
            async with self._upload_slots:
                deployment = await asyncio.to_thread(
                    self._deployment_of, node, scenario, cabling, addresses
                )
                await node.deploy(deployment)

        await self._on_all_nodes(deploy_to)

    async def load(self, setup: BlockSetup) -> None:
        """Begin the next block: give each node its stations' new inputs."""

        async def load_at(node: Node) -> None:
            async with self._upload_slots:
                inputs = inputs_for(setup, self._planned_stations(node))
                if node is self.centre_node:
                    inputs = self._centre.inputs_for_centre(inputs)
                await node.load(inputs)

        await self._on_all_nodes(load_at)

    async def emulate(self, cabling: Cabling) -> None:
        """Replace the emulated backhaul at every node."""

        async def emulate_at(node: Node) -> None:
            await node.emulate(emulation_for(self.plan, cabling, self._planned_stations(node)))

        await self._on_all_nodes(emulate_at)

    async def advance(self, order: Order) -> list[Report]:
        """Order all nodes to run up to a round of the current block, and return their reports.

        There is one report for each group, which is the stations that one daemon hosts of one
        connected part of the network.

        This raises if a daemon does not answer. Failures of stations are in the reports, which
        `raise_failure` judges.
        """
        reports_by_node = await self._on_all_nodes(lambda node: node.advance(order))
        reports = list(chain.from_iterable(reports_by_node))
        for pair, outage_s in self._message_watch.observe(reports, order.wait).items():
            lower, higher = (self._name_stations([number]) for number in sorted(pair))
            self._note_outage(f"between {lower} and {higher}", outage_s)
        return reports

    def take_outages(self) -> dict[str, float]:
        """Return the seconds of the outages that have ended since the last call, by their place."""
        outages_s = self._outages_s
        self._outages_s = {}
        return outages_s

    def as_planned(self, reports: list[Report]) -> list[Report]:
        """Return reports as the plan expects them, with a tree's root in place of the centre."""
        if not self.centre_node:
            return reports
        return [self._centre.report_as_planned(report) for report in reports]

    def raise_failure(self, reports: list[Report]) -> None:
        """If any of `advance`'s reports has an error, raise a `PeerError` for the likely cause."""
        failed = [report for report in reports if report.error]
        # A station's own error comes first, since its neighbours' silence may follow from it.
        for report in failed:
            if not report.silence:
                raise PeerError(f"{self._name_stations(report.stations)} failed: {report.error}")
        if failed:
            raise self._silence_error(reports)

    async def pair_reports(self) -> list[PairReport]:
        """Return what each station has sent to each neighbour, from the nodes that still answer."""
        nodes = [node for node in self._numbers_by_node if node not in self._failed_nodes]
        requests = [node.pair_reports() for node in nodes]
        reports = []
        for answer in await asyncio.gather(*requests, return_exceptions=True):
            if not isinstance(answer, BaseException):
                reports += answer
        if self.centre_node and reports:
            return [self._centre.pair_report_as_planned(reports)]
        return reports

    async def plug_in_usages(self) -> list[UsageReport | BaseException | None]:
        """Return what the plug-in has used at each local daemon, or the error if it cannot say."""
        requests = [node.plug_in_usage() for node in self._numbers_by_node]
        return await asyncio.gather(*requests, return_exceptions=True)

    async def with_each_node(self, call: Callable[[Node], Awaitable[None]]) -> None:
        """Make a call for every node at once. One that fails is blamed as in any other request."""
        await self._on_all_nodes(call)

    async def close(self) -> None:
        """Stop renewing the leases, and drop the run at every node."""
        self._stall_clock.stop()
        for heartbeat in self._heartbeats:
            heartbeat.cancel()
        await asyncio.wait(self._heartbeats)
        await asyncio.gather(*(node.close() for node in self._numbers_by_node))

    def _planned_stations(self, node: Node) -> list[int]:
        """Return the stations whose part of the plan a node gets.

        The centre's node gets a root's part, as a template. Any one root will do, since its own
        users and links are taken out of that part.
        """
        if node is self.centre_node:
            return [int(root) for root in self._centre.roots[:1]]
        return self.stations_by_node[node]

    def _deployment_of(
        self, node: Node, scenario: Scenario, cabling: Cabling, addresses: dict[int, str]
    ) -> Deployment:
        """Return one node's deployment. `addresses` has the URL of each station's daemon."""
        stations = self._planned_stations(node)
        deployment = deployment_for(self.plan, scenario, stations, addresses, self._first_block)
        deployment.emulation = emulation_for(self.plan, cabling, stations)
        if self.centre_node is None:
            return deployment
        if node is self.centre_node:
            return self._centre.deployment_for_centre(deployment, addresses)
        return self._centre.deployment_for_stations(deployment, self.centre_node.backhaul_url)

    async def _keep_renewing(self, node: Node) -> None:
        while True:
            await asyncio.sleep(self.plan.lease_s / RENEWALS_PER_LEASE)
            self._note_awake()
            await node.keep_alive()

    def _note_awake(self) -> None:
        """Note the time since the last call. A long one means that this process stood still."""
        now = time.monotonic()
        self._longest_stall_s = max(self._longest_stall_s, now - self._last_awake)
        self._last_awake = now

    def _note_outage(self, place: str, outage_s: float) -> None:
        self._outages_s[place] = max(outage_s, self._outages_s.get(place, 0.0))

    def _note_late_answers(self, own_stalls_s: float) -> None:
        """Note an outage for each daemon whose answer was late through no fault of either side."""
        for node in self._numbers_by_node:
            outage_s = node.unexplained_wait_s - own_stalls_s
            if outage_s >= MIN_OUTAGE_SECONDS:
                self._note_outage(f"between the orchestrator and {self._name_node(node)}", outage_s)

    async def _on_all_nodes(self, call: Callable[[Node], Awaitable[T]]) -> list[T]:
        """Make a call for every node at once, and return the results in the nodes' order.

        All calls finish before any error is raised, so that it can name every node that failed.
        """
        nodes = list(self._numbers_by_node)
        stalled_before_s = self._stall_clock.read_s()
        for node in nodes:
            node.unexplained_wait_s = 0.0
        answers = await asyncio.gather(*map(call, nodes), return_exceptions=True)
        self._note_awake()
        self._note_late_answers(own_stalls_s=self._stall_clock.read_s() - stalled_before_s)

        peer_errors = {}
        for node, answer in zip(nodes, answers, strict=True):
            if isinstance(answer, PeerError):
                peer_errors[node] = answer
        if peer_errors:
            self._raise_for_nodes(peer_errors)

        results = []
        for answer in answers:
            if isinstance(answer, BaseException):
                raise answer
            results.append(answer)
        return results

    def _raise_for_nodes(self, errors: dict[Node, PeerError]) -> None:
        """Raise one error for the nodes that failed a request, unless the fault was our own."""
        lease_s = self.plan.lease_s
        was_dropped = any(isinstance(error, RunDropped) for error in errors.values())
        if was_dropped and self._longest_stall_s > FATAL_STALL_SHARE * lease_s:
            raise PeerError(
                f"the orchestrator stood still for {self._longest_stall_s:.0f} s, and daemons keep "
                f"a run for {lease_s:g} s without it; repeat the run, or raise --timeout"
            )
        self._failed_nodes.update(errors)
        causes = [f"{self._name_node(node)} {error}" for node, error in errors.items()]
        raise self._loss_of(list(errors), "; ".join(causes[:MAX_NAMED_NODES]))

    def _silence_error(self, reports: list[Report]) -> PeerError:
        """Return the error for daemons that all answer us, but do not all reach each other."""
        suspects = _most_likely_cut_off(self._numbers_by_node, reports)
        message = self._explain_silence(reports, suspects)
        if len(suspects) == 1:
            return self._loss_of(suspects, message)
        return PeerError(message)

    def _explain_silence(self, reports: list[Report], suspects: list[Node]) -> str:
        # An obstacle is a known cause, such as a wrong address or an untrusted TLS certificate.
        for report in reports:
            if report.obstacle:
                return f"{self._name_stations(report.stations)} {report.obstacle}"

        silence = f"no message for {self.plan.method.timeout:g} s"
        names = " and ".join(self._name_with_backhaul(node) for node in suspects[:MAX_NAMED_NODES])
        if len(suspects) == 1:
            return f"{names} is cut off or too slow: {silence}"
        return f"{silence} between {names}; check their network, or raise the timeout"

    def _loss_of(self, nodes: list[Node], message: str) -> PeerError:
        """Return the error for losing these nodes. No run can go on without its centre."""
        if self.centre_node in nodes:
            return PeerError(message)
        stations = []
        for node in nodes:
            stations += self.stations_by_node[node]
        return StationsLost(message, sorted(stations))

    def _name_node(self, node: Node) -> str:
        """Return a node's name for a message, such as "station 3 (at http://10.0.0.7:8100)"."""
        stations = self._name_stations(self._numbers_by_node[node])
        return f"{stations} (at {node.url or 'this process'})"

    def _name_with_backhaul(self, node: Node) -> str:
        """Return a node's name, with the address that its neighbours dial if that is another."""
        if node.backhaul_url == node.url:
            return self._name_node(node)
        stations = self._name_stations(self._numbers_by_node[node])
        return f"{stations} (at {node.url}, with --advertise {node.backhaul_url})"

    def _name_stations(self, stations: list[int]) -> str:
        """Return "the centre", or a list such as "station 1, station 4"."""
        if self._centre.is_centre(stations[0]):
            return "the centre"
        return name_stations(stations)


def name_stations(stations: list[int]) -> str:
    """Return a list for a message, such as "station 1, station 4"."""
    names = ", ".join(f"station {number}" for number in sorted(stations)[:MAX_NAMED_STATIONS])
    if len(stations) > MAX_NAMED_STATIONS:
        names += f" and {len(stations) - MAX_NAMED_STATIONS} more"
    return names


def _share_out(plan: Plan, nodes: list[Node]) -> dict[Node, list[int]]:
    """Return each node's stations: its fixed ones, or else its share of those that are left."""
    stations_by_node = {node: list(node.fixed_stations) for node in nodes}
    free_nodes = [node for node in nodes if not node.fixed_stations]
    if free_nodes:
        fixed = set(chain.from_iterable(stations_by_node.values()))
        left = [station for station in plan.stations if station not in fixed]
        shares = place_on_daemons(plan.topology.neighbours, left, len(free_nodes))
        stations_by_node.update(zip(free_nodes, shares, strict=True))
    return stations_by_node


def _most_likely_cut_off(
    stations_by_node: dict[Node, list[int]], reports: list[Report]
) -> list[Node]:
    """Return the node that the missing messages point to, or all that they point to equally.

    A missing message is undelivered if its sender has got as far as the step that waits for it.
    Otherwise it is only unsent, because the sender is itself waiting.

    Each undelivered message counts against the daemons at both its ends. A daemon that is cut off
    is at one end of them all, while a neighbour is counted only for those between the two of them.
    Unsent messages break a tie.
    """
    node_of: dict[int, Node] = {}
    for node, stations in stations_by_node.items():
        node_of |= dict.fromkeys(stations, node)
    step_of: dict[int, int] = {}
    for report in reports:
        step_of |= dict.fromkeys(report.stations, report.step)

    undelivered: Counter[Node] = Counter()
    unsent: Counter[Node] = Counter()
    for report in reports:
        for waiter, sender in report.missing:
            if node_of[waiter] is node_of[sender]:
                continue
            ends = [node_of[waiter], node_of[sender]]
            if step_of[sender] >= step_of[waiter]:
                undelivered.update(ends)
            else:
                unsent.update(ends)

    suspicion = {node: (undelivered[node], unsent[node]) for node in stations_by_node}
    highest = max(suspicion.values())
    return [node for node in suspicion if suspicion[node] == highest]
