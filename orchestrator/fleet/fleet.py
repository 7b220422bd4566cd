"""All nodes of one run, ordered about as one; and who is to blame when one fails."""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from typing import TypeVar

from bsnode.algorithms.base import Traffic
from bsnode.errors import PeerError
from bsnode.wire.control import Order
from bsnode.wire.reports import PairReport, Report
from orchestrator.fleet.nodes import Node, RunDropped
from orchestrator.planning.plan import Plan
from orchestrator.planning.topology import place
from orchestrator.scenario.network import Scenario

T = TypeVar("T")
AT_ONCE = 8  # nodes whose arrays are in memory while they are sent


class StationsLost(PeerError):
    def __init__(self, message: str, stations: list[int]) -> None:
        super().__init__(message)
        self.stations = stations


class Fleet:
    def __init__(self, plan: Plan, nodes: list[Node], stations: list[int]) -> None:
        self.plan = plan
        groups = place(plan.topology.neighbours, stations, len(nodes))
        self.hosted = dict(zip(nodes, groups, strict=True))
        self._silent: set[Node] = set()
        self._awake, self._longest_stall = time.monotonic(), 0.0
        self._sending = asyncio.Semaphore(AT_ONCE)
        self._heartbeats = [asyncio.create_task(self._beat(node)) for node in nodes]

    async def deploy(self, scenario: Scenario) -> None:
        addresses = {s: node.backhaul_url for node, group in self.hosted.items() for s in group}

        async def deploy(node: Node) -> None:
            async with self._sending:
                arguments = scenario, self.hosted[node], addresses
                await node.deploy(await asyncio.to_thread(self.plan.deployment, *arguments))

        await self._each(deploy)

    async def load(self, scenario: Scenario, changed: frozenset[Traffic]) -> None:
        async def load(node: Node) -> None:
            async with self._sending:
                await node.load(self.plan.inputs(scenario, self.hosted[node], changed))

        await self._each(load)

    async def emulate(self) -> None:
        await self._each(lambda node: node.emulate(self.plan.emulation(self.hosted[node])))

    async def advance(self, order: Order) -> list[Report]:
        return [r for part in await self._each(lambda node: node.advance(order)) for r in part]

    def raise_failure(self, reports: list[Report]) -> None:
        """A station's own error comes first: silence may be its echo."""
        failed = [report for report in reports if report.error]
        for report in failed:
            if not report.silence:
                raise PeerError(f"{_listed(sorted(report.stations))} failed: {report.error}")
        for report in failed:
            if report.obstacle:
                raise PeerError(f"{_listed(sorted(report.stations))} {report.obstacle}")
        if failed:
            raise self._blame(reports)

    async def pairs(self) -> list[PairReport]:
        """Of the nodes that still answer."""
        asked = [node.pairs() for node in self.hosted if node not in self._silent]
        parts = await asyncio.gather(*asked, return_exceptions=True)
        return [report for part in parts if isinstance(part, list) for report in part]

    async def close(self) -> None:
        for heartbeat in self._heartbeats:
            heartbeat.cancel()
        await asyncio.wait(self._heartbeats)
        await asyncio.gather(*(node.close() for node in self.hosted))

    async def _beat(self, node: Node) -> None:
        while True:
            await asyncio.sleep(self.plan.lease / 4)
            self._note_stall()
            await node.keep_alive()

    def _note_stall(self) -> None:
        now = time.monotonic()
        self._awake, self._longest_stall = now, max(self._longest_stall, now - self._awake)

    async def _each(self, call: Callable[[Node], Awaitable[T]]) -> list[T]:
        answers = await asyncio.gather(*map(call, self.hosted), return_exceptions=True)
        lost = {n: a for n, a in zip(self.hosted, answers, strict=True) if isinstance(a, PeerError)}
        self._note_stall()
        dropped = any(isinstance(error, RunDropped) for error in lost.values())
        if dropped and self._longest_stall > 0.75 * self.plan.lease:
            raise PeerError(
                f"the orchestrator stood still for {self._longest_stall:.0f} s, and daemons keep "
                f"a run for {self.plan.lease:g} s without it; repeat it, or raise --timeout"
            )
        if lost:
            self._silent |= set(lost)
            causes = [f"{self._name(node)} {error}" for node, error in lost.items()]
            stations = sorted(station for node in lost for station in self.hosted[node])
            raise StationsLost("; ".join(causes[:8]), stations)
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
        node_of = {station: node for node, group in self.hosted.items() for station in group}
        steps = {station: report.step for report in reports for station in report.stations}
        waits = [wait for report in reports for wait in report.missing]
        scores: dict[bool, Counter[Node]] = {True: Counter(), False: Counter()}
        for waiter, sender in waits:
            if node_of[waiter] is not node_of[sender]:
                scores[steps[sender] >= steps[waiter]].update([node_of[waiter], node_of[sender]])
        rank = {node: (scores[True][node], scores[False][node]) for node in self.hosted}
        worst = [node for node in rank if rank[node] == max(rank.values())]
        silence = f"no message for {self.plan.method.timeout:g} s"
        if len(worst) == 1:
            name = self._name(worst[0])
            return StationsLost(f"{name} is cut off or too slow: {silence}", self.hosted[worst[0]])
        names = " and ".join(map(self._name, worst[:8]))
        return PeerError(f"{silence} between {names}; check their network, or raise the timeout")

    def _name(self, node: Node) -> str:
        return f"{_listed(self.hosted[node])} (at {node.url or 'this process'})"


def _listed(stations: list[int]) -> str:
    names, more = ", ".join(f"station {n}" for n in stations[:12]), len(stations) - 12
    return f"{names} and {more} more" if more > 0 else names
