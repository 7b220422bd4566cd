"""The stations of one run at one daemon. An in-process run is one of these with every station."""

import asyncio
import contextlib
from typing import Any

import numpy as np
from websockets.exceptions import InvalidURI

from bsnode.backhaul import meter
from bsnode.backhaul.http import HttpTransport
from bsnode.backhaul.port import Port
from bsnode.backhaul.transport import MemoryTransport, Transport
from bsnode.backhaul.websocket import DiallingTransport, SocketTransport
from bsnode.credentials import Credentials
from bsnode.daemon.runner import Runner
from bsnode.errors import InputError, NotFoundError, StateError
from bsnode.rounds.group import Station
from bsnode.rounds.sites import build_site, changes
from bsnode.wire.control import Block, Deployment, Emulation, Order


class HostedRun:
    def __init__(self, name: str, deployment: Deployment, credentials: Credentials) -> None:
        self.name = name
        self.deployment = deployment
        self.credentials = credentials
        self._news = asyncio.Event()
        self.runners = {
            assignment.station: Runner(Station(assignment, deployment), self._news.set)
            for assignment in deployment.stations
        }
        for runner in self.runners.values():
            assignment = runner.station.assignment
            runner.port.links = {
                other: self._link(runner.port, other, assignment.addresses.get(other))
                for other in assignment.neighbours
            }
        self.emulate(deployment.emulation)

    def _link(self, port: Port, other: int, address: str | None) -> Transport:
        if other in self.runners:
            return MemoryTransport(port.station, self.runners[other].port.deliver)
        if address is None or not address.startswith(("http://", "https://")):
            raise InputError(f"station {port.station} has no http(s) address for station {other}")
        tally = port.meter.links[other]
        url = f"{address}/runs/{self.name}/links/{port.station}/{other}"
        try:
            if self.deployment.method.transport == "http":
                return HttpTransport(other, tally, url, self.credentials)
            if port.station < other:
                return DiallingTransport(other, port.deliver, tally, url, self.credentials)
        except (InvalidURI, ValueError):
            raise InputError(f"the address of station {other} is not a URL") from None
        return SocketTransport(other, port.deliver, tally)

    def port_for(self, sender: int, receiver: int) -> Port:
        """The receiver's port, if the sender is a neighbour of it at another daemon."""
        runner = self.runners.get(receiver)
        link = runner.port.links.get(sender) if runner else None
        if runner is None or link is None or not link.on_socket:
            raise NotFoundError(f"this run has no link here from station {sender} to {receiver}")
        return runner.port

    async def advance(self, order: Order) -> list[dict[str, Any]]:
        """Aim at a round; report when all have reached it, one has failed, or the wait is over."""
        runners = self.runners.values()
        for runner in runners:
            if order.tol is not None:
                runner.station.monitor.judge.tol = order.tol
            runner.aim(order.to)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(order.wait):
                while any(r.busy for r in runners) and not any(r.error for r in runners):
                    self._news.clear()
                    await self._news.wait()
        return [runner.report(order.after) for runner in runners]

    async def load(self, block: Block) -> None:
        if set(block.inputs) != set(self.runners):
            raise InputError(f"a block needs inputs for exactly the stations {list(self.runners)}")
        if any(runner.busy for runner in self.runners.values()):
            raise StateError("the stations are in mid-round; pause the run first")
        sites = {}
        for number, inputs in block.inputs.items():
            station = self.runners[number].station
            old = station.algorithm.site
            sites[number] = build_site(station.assignment, self.deployment, inputs, old)
        for number, runner in self.runners.items():
            runner.station.renew(sites[number], changes(block.inputs[number]))
            runner.records.clear()
            runner.target = 0
            runner.port.restart_clock()
            await asyncio.sleep(0)

    def emulate(self, emulation: Emulation) -> None:
        for number, runner in self.runners.items():
            shapes = emulation.links.get(number, {}) if emulation.links else None
            runner.port.emulate(shapes, emulation.seed)

    def links(self) -> list[dict[str, Any]]:
        """Each station's counts per link, and its clock readings for latency."""
        return [
            {
                "station": number,
                "neighbours": list(port.meter.links),
                "on_socket": [port.links[other].on_socket for other in port.meter.links],
                "counts": np.array(list(port.meter.links.values()), np.int64).reshape(
                    -1, meter.WIDTH
                ),
                **port.timings(),
            }
            for number, port in ((n, runner.port) for n, runner in self.runners.items())
        ]

    async def close(self) -> None:
        await asyncio.gather(*(runner.stop() for runner in self.runners.values()))
        for runner in self.runners.values():
            for link in runner.port.links.values():
                await link.close()
            # Links and ports point at each other. Unhooked, their arrays are freed at once.
            runner.port.links = {}
        self.runners = {}
        self._news.set()
