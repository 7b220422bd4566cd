"""The stations of one run at one daemon. An in-process run is one of these with every station."""

import asyncio
import contextlib
from functools import partial

from websockets.exceptions import InvalidURI

from bsnode.backhaul.http import HttpTransport
from bsnode.backhaul.port import Port
from bsnode.backhaul.transport import Transport
from bsnode.backhaul.websocket import DiallingTransport, WebSocketTransport
from bsnode.credentials import Credentials
from bsnode.daemon.runner import GroupRunner
from bsnode.errors import InputError, NotFoundError, StateError
from bsnode.exchange.roster import build_rosters
from bsnode.rounds.group import Group
from bsnode.rounds.sites import check_inputs
from bsnode.wire.control import Deployment, Emulation, Inputs, Order
from bsnode.wire.reports import PairReport, Report


class HostedRun:
    def __init__(self, name: str, deployment: Deployment, credentials: Credentials) -> None:
        self.name = name
        self.deployment = deployment
        self.credentials = credentials
        self._news = asyncio.Event()
        check_inputs(deployment, deployment.inputs)
        self.runners = [
            GroupRunner(Group(r, deployment), self._news.set) for r in build_rosters(deployment)
        ]
        self._ways_in: dict[tuple[int, int], tuple[Port, int]] = {}
        for port in (runner.port for runner in self.runners):
            port.inbox.stepped = deployment.stepped
            for pair in port.meter.socket_tallies:
                station = int(port.roster.station_number[port.roster.pair_station[pair]])
                other = int(port.roster.neighbour_number[pair])
                port.transports[pair] = self._transport(port, pair, station, other)
                self._ways_in[other, station] = port, pair
        self.emulate(deployment.emulation)

    def _transport(self, port: Port, pair: int, station: int, other: int) -> Transport:
        address = self.deployment.addresses.get(other, "")
        if not address.startswith(("http://", "https://")):
            raise InputError(f"station {station} has no http(s) address for station {other}")
        tally, deliver = port.meter.socket_tallies[pair], partial(port.inbox.deliver, pair)
        url = f"{address}/runs/{self.name}/links/{station}/{other}"
        try:
            if self.deployment.method.transport == "http":
                return HttpTransport(other, tally, url, self.credentials)
            if station < other:
                return DiallingTransport(deliver, tally, url, self.credentials)
        except (InvalidURI, ValueError):
            raise InputError(f"the address of station {other} is not a URL") from None
        return WebSocketTransport(deliver, tally)

    @property
    def sockets(self) -> int:
        """HTTP takes one for each direction."""
        return len(self._ways_in) * (2 if self.deployment.method.transport == "http" else 1)

    def find_receiver(self, sender: int, receiver: int) -> tuple[Port, int]:
        """The receiver's port and pair, if the sender is a neighbour of it at another daemon."""
        if (sender, receiver) not in self._ways_in:
            raise NotFoundError(f"station {sender} sends nothing here to {receiver} in this run")
        return self._ways_in[sender, receiver]

    async def advance(self, order: Order) -> list[Report]:
        """Aim at a round; report when all have reached it, one has failed, or the wait is over."""
        runners = self.runners
        for runner in runners:
            if order.tol is not None:
                runner.group.stopping_rule.tol = order.tol
            runner.port.note_order()
            runner.aim(order.to)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(order.wait):
                while any(r.busy for r in runners) and not any(r.error for r in runners):
                    self._news.clear()
                    await self._news.wait()
        return [runner.report(order.after) for runner in self.runners]

    async def load(self, inputs: Inputs) -> None:
        """Begin a new block. Rounds count from 1 again."""
        check_inputs(self.deployment, inputs)
        if any(runner.busy for runner in self.runners):
            raise StateError("the stations are in mid-round; pause the run first")
        for runner in self.runners:
            await asyncio.to_thread(runner.group.renew, inputs)
            runner.records.clear()
            runner.target = 0
            runner.port.restart_clock()

    def emulate(self, emulation: Emulation) -> None:
        for runner in self.runners:
            runner.port.emulate(emulation)

    def pair_reports(self) -> list[PairReport]:
        return [runner.port.report() for runner in self.runners]

    async def close(self) -> None:
        await asyncio.gather(*(runner.stop() for runner in self.runners if runner.busy))
        for runner in self.runners:
            runner.port.inbox.close()
            for transport in runner.port.transports.values():
                await transport.close()
        self.runners, self._ways_in = [], {}
        self._news.set()
