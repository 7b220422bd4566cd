"""The stations of one run at one daemon. An in-process run is one of these with every station.

The stations fall into groups, one for each connected part of the network, and each group has a
runner. This module makes the runners, gives them transports to their neighbours at other daemons,
and passes the orchestrator's orders on to all of them.
"""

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
from bsnode.wire.reports import PairReport, Report, TimingReport


class HostedRun:
    """One run's stations at this daemon, as its `Deployment` describes them.

    Making one opens no connection and starts no round. The first `advance` does both.
    """

    def __init__(self, name: str, deployment: Deployment, credentials: Credentials) -> None:
        self.name = name
        self.deployment = deployment
        self.credentials = credentials
        check_inputs(deployment, deployment.inputs)

        self._runner_stopped = asyncio.Event()
        self.runners = [
            GroupRunner(Group(roster, deployment), on_stop=self._runner_stopped.set)
            for roster in build_rosters(deployment)
        ]
        # Where a message from another daemon goes: by (sender, receiver), the receiver's port and
        # the index that this pair of stations has there.
        self._receivers: dict[tuple[int, int], tuple[Port, int]] = {}
        self._transports: dict[tuple[int, int], Transport] = {}  # by the same keys
        for runner in self.runners:
            runner.port.inbox.deadline_awaits_order = deployment.stepped
            self._add_transports(runner.port)
        self.emulate(deployment.emulation)

    def _add_transports(self, port: Port) -> None:
        """Give a port a transport for each pair whose neighbour is at another daemon."""
        roster = port.roster
        for pair in port.meter.socket_tallies:
            station = int(roster.station_number[roster.pair_station[pair]])
            neighbour = int(roster.neighbour_number[pair])
            port.transports[pair] = self._make_transport(port, pair, station, neighbour)
            self._receivers[neighbour, station] = (port, pair)
            self._transports[neighbour, station] = port.transports[pair]

    def _make_transport(self, port: Port, pair: int, station: int, neighbour: int) -> Transport:
        """Return the transport of one pair. On a WebSocket, the lower station is to dial."""
        address = self.deployment.addresses.get(neighbour, "")
        if not address.startswith(("http://", "https://")):
            raise InputError(f"station {station} has no http(s) address for station {neighbour}")
        url = f"{address}/runs/{self.name}/links/{station}/{neighbour}"
        tally = port.meter.socket_tallies[pair]
        deliver = partial(port.inbox.deliver, pair)
        try:
            if self.deployment.method.transport == "http":
                return HttpTransport(neighbour, tally, url, self.credentials)
            if station < neighbour:
                return DiallingTransport(deliver, tally, url, self.credentials)
        except (InvalidURI, ValueError):
            raise InputError(f"the address of station {neighbour} is not a URL") from None
        return WebSocketTransport(deliver, tally)

    @property
    def socket_count(self) -> int:
        """The sockets that this run needs for its neighbours at other daemons."""
        if self.deployment.method.transport == "http":
            return 2 * len(self._receivers)  # one for each direction
        return len(self._receivers)

    def find_receiver(self, sender: int, receiver: int) -> tuple[Port, int]:
        """Return the port, and the pair there, that take messages between these two stations.

        Raise `NotFoundError` unless the receiver is here, and the sender is its neighbour at
        another daemon.
        """
        if (sender, receiver) not in self._receivers:
            raise NotFoundError(
                f"in this run, this daemon expects no messages from station {sender} "
                f"to station {receiver}"
            )
        return self._receivers[sender, receiver]

    def find_transport(self, sender: int, receiver: int) -> Transport:
        """Return the receiver's transport to the sender, or raise as `find_receiver` does."""
        self.find_receiver(sender, receiver)
        return self._transports[sender, receiver]

    def start(self) -> None:
        """Begin whatever needs no order. Call this on the event loop, once the run is accepted."""

    async def advance(self, order: Order) -> list[Report]:
        """Let the groups work up to the round `order.to`, and return a report for each.

        This returns when all have stopped, when one has failed, or after `order.wait` seconds. In
        the last case they work on, and a later order collects their rounds.
        """
        for runner in self.runners:
            if order.tol is not None:
                runner.group.stopping_rule.tol = order.tol
            if order.log_as_block is not None:
                runner.log_messages(order.log_as_block)
            runner.port.note_order()
            runner.run_until(order.to)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(order.wait):
                await self._wait_until_idle_or_failed()
        return [runner.report(order.after) for runner in self.runners]

    async def _wait_until_idle_or_failed(self) -> None:
        runners = self.runners
        while any(runner.busy for runner in runners):
            if any(runner.error for runner in runners):
                return
            self._runner_stopped.clear()
            await self._runner_stopped.wait()

    async def load(self, inputs: Inputs) -> None:
        """Begin a new block with these inputs. Rounds count from 1 again."""
        check_inputs(self.deployment, inputs)
        if any(runner.busy for runner in self.runners):
            raise StateError("the stations are in mid-round; pause the run first")
        for runner in self.runners:
            await runner.begin_block(inputs)

    def emulate(self, emulation: Emulation) -> None:
        """Replace the emulated backhaul."""
        for runner in self.runners:
            runner.port.emulate(emulation)

    def pair_reports(self) -> list[PairReport]:
        """Return, for each group, what its stations have sent to each neighbour."""
        return [runner.port.report() for runner in self.runners]

    def drain_logs(self, request: int) -> list[TimingReport]:
        """Return the logged messages of each group that has a log, and empty the logs."""
        logs = [runner.port.log for runner in self.runners]
        return [log.drain(request) for log in logs if log is not None]

    async def close(self) -> None:
        """Stop all rounds, and close all connections."""
        await asyncio.gather(*(runner.stop() for runner in self.runners if runner.busy))
        for runner in self.runners:
            runner.port.inbox.close()
            for transport in runner.port.transports.values():
                await transport.close()
        self.runners = []
        self._receivers = {}
        self._transports = {}
        self._runner_stopped.set()  # releases an `advance` that is still waiting
