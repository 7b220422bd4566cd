"""All nodes of one run, ordered about as one; and who is to blame when one fails."""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from typing import TypeVar

from bsnode.errors import PeerError
from bsnode.wire.control import Deployment, Order
from bsnode.wire.reports import PairReport, Report
from orchestrator.fleet.centre import CentreMapping
from orchestrator.fleet.nodes import Node, RunDropped
from orchestrator.planning.assignments import deployment_for, emulation_for, inputs_for
from orchestrator.planning.cabling import Cabling
from orchestrator.planning.plan import BlockSetup, Plan
from orchestrator.planning.topology import place_on_daemons
from orchestrator.world.scenario import Scenario

T = TypeVar("T")
AT_ONCE = 8  # nodes whose arrays are in memory while they are sent


class StationsLost(PeerError):
    def __init__(self, message: str, stations: list[int]) -> None:
        super().__init__(message)
        self.stations = stations


class Fleet:
    def __init__(self, plan: Plan, nodes: list[Node]) -> None:
        self.plan, self.centre_node = plan, next((node for node in nodes if node.is_centre), None)
        hosts = [node for node in nodes if not node.is_centre]
        groups = place_on_daemons(plan.topology.neighbours, plan.stations, len(hosts))
        self.stations_by_node = dict(zip(hosts, groups, strict=True))
        self._apart = CentreMapping(plan)
        self._numbers = self.stations_by_node | (
            {self.centre_node: self._apart.numbers} if self.centre_node else {}
        )
        self._silent: set[Node] = set()
        self._awake, self._longest_stall = time.monotonic(), 0.0
        self._sending = asyncio.Semaphore(AT_ONCE)
        self._heartbeats = [asyncio.create_task(self._beat(node)) for node in nodes]

    @property
    def control_bytes(self) -> int:
        return sum(node.control_bytes for node in self._numbers)

    async def deploy(self, scenario: Scenario, cabling: Cabling) -> None:
        addresses = {
            s: node.backhaul_url for node, group in self.stations_by_node.items() for s in group
        }

        def deployment(node: Node) -> Deployment:
            stations = self._stands_for(node)
            run = deployment_for(self.plan, scenario, stations, addresses)
            run.emulation = emulation_for(self.plan, cabling, stations)
            if node is self.centre_node:
                return self._apart.of_its_own(run, addresses)
            return (
                self._apart.of_stations(run, self.centre_node.backhaul_url)
                if self.centre_node
                else run
            )

        async def deploy(node: Node) -> None:
            async with self._sending:
                await node.deploy(await asyncio.to_thread(deployment, node))

        await self._each(deploy)

    async def load(self, setup: BlockSetup) -> None:
        async def load(node: Node) -> None:
            async with self._sending:
                inputs = inputs_for(setup, self._stands_for(node))
                await node.load(self._apart.inputs(inputs) if node is self.centre_node else inputs)

        await self._each(load)

    async def emulate(self, cabling: Cabling) -> None:
        async def emulate(node: Node) -> None:
            await node.emulate(emulation_for(self.plan, cabling, self._stands_for(node)))

        await self._each(emulate)

    def as_planned(self, reports: list[Report]) -> list[Report]:
        """As if each root had stood in for the centre."""
        return list(map(self._apart.report, reports)) if self.centre_node else reports

    def _stands_for(self, node: Node) -> list[int]:
        return (
            self._apart.roots[:1].tolist()
            if node is self.centre_node
            else self.stations_by_node[node]
        )

    async def advance(self, order: Order) -> list[Report]:
        return [r for part in await self._each(lambda node: node.advance(order)) for r in part]

    def raise_failure(self, reports: list[Report]) -> None:
        """A station's own error comes first: silence may be its echo."""
        failed = [report for report in reports if report.error]
        for report in failed:
            if not report.silence:
                raise PeerError(f"{self._who(report.stations)} failed: {report.error}")
        for report in failed:
            if report.obstacle:
                raise PeerError(f"{self._who(report.stations)} {report.obstacle}")
        if failed:
            raise self._blame(reports)

    async def pair_reports(self) -> list[PairReport]:
        """Of the nodes that still answer."""
        asked = [node.pair_reports() for node in self._numbers if node not in self._silent]
        parts = await asyncio.gather(*asked, return_exceptions=True)
        reports = [report for part in parts if isinstance(part, list) for report in part]
        return [self._apart.pairs(reports)] if self.centre_node and reports else reports

    async def close(self) -> None:
        for heartbeat in self._heartbeats:
            heartbeat.cancel()
        await asyncio.wait(self._heartbeats)
        await asyncio.gather(*(node.close() for node in self._numbers))

    async def _beat(self, node: Node) -> None:
        while True:
            await asyncio.sleep(self.plan.lease_s / 4)
            self._note_stall()
            await node.keep_alive()

    def _note_stall(self) -> None:
        now = time.monotonic()
        self._awake, self._longest_stall = now, max(self._longest_stall, now - self._awake)

    async def _each(self, call: Callable[[Node], Awaitable[T]]) -> list[T]:
        answers = await asyncio.gather(*map(call, self._numbers), return_exceptions=True)
        lost = {
            n: a for n, a in zip(self._numbers, answers, strict=True) if isinstance(a, PeerError)
        }
        self._note_stall()
        dropped = any(isinstance(error, RunDropped) for error in lost.values())
        if dropped and self._longest_stall > 0.75 * self.plan.lease_s:
            raise PeerError(
                f"the orchestrator stood still for {self._longest_stall:.0f} s, and daemons keep "
                f"a run for {self.plan.lease_s:g} s without it; repeat it, or raise --timeout"
            )
        if lost:
            self._silent |= set(lost)
            causes = [f"{self._name(node)} {error}" for node, error in lost.items()]
            raise self._lost(list(lost), "; ".join(causes[:8]))
        results = []
        for answer in answers:
            if isinstance(answer, BaseException):
                raise answer
            results.append(answer)
        return results

    def _blame(self, reports: list[Report]) -> PeerError:
        """Every daemon answers us, so some cannot reach each other.

        A message is lost if its sender has got as far as the station that waits for it. A daemon
        that is cut off has a part in every such loss; its neighbours in only their own.
        """
        node_of = {station: node for node, group in self._numbers.items() for station in group}
        steps = {station: report.step for report in reports for station in report.stations}
        waits = [wait for report in reports for wait in report.missing]
        scores: dict[bool, Counter[Node]] = {True: Counter(), False: Counter()}
        for waiter, sender in waits:
            if node_of[waiter] is not node_of[sender]:
                scores[steps[sender] >= steps[waiter]].update([node_of[waiter], node_of[sender]])
        rank = {node: (scores[True][node], scores[False][node]) for node in self._numbers}
        worst = [node for node in rank if rank[node] == max(rank.values())]
        silence = f"no message for {self.plan.method.timeout:g} s"
        if len(worst) == 1:
            name = self._name(worst[0])
            return self._lost(worst, f"{name} is cut off or too slow: {silence}")
        names = " and ".join(map(self._name, worst[:8]))
        return PeerError(f"{silence} between {names}; check their network, or raise the timeout")

    def _lost(self, nodes: list[Node], message: str) -> PeerError:
        """No run survives its centre."""
        if self.centre_node in nodes:
            return PeerError(message)
        return StationsLost(
            message, sorted(n for node in nodes for n in self.stations_by_node[node])
        )

    def _name(self, node: Node) -> str:
        return f"{self._who(self._numbers[node])} (at {node.url or 'this process'})"

    def _who(self, stations: list[int]) -> str:
        return "the centre" if stations[0] >= self._apart.count else _listed(sorted(stations))


def _listed(stations: list[int]) -> str:
    names, more = ", ".join(f"station {n}" for n in stations[:12]), len(stations) - 12
    return f"{names} and {more} more" if more > 0 else names
