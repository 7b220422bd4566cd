"""CPU per neighbour message, from array to array, beside the same bytes over bare asyncio TCP.

Both run all ends in this one process, so that its CPU time is sender plus receiver.
"""

import asyncio
import itertools
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import uvloop

from benchmarks import empty
from benchmarks.measuring import in_turns, say
from bsnode.credentials import Credentials
from bsnode.daemon.host import RunHost
from bsnode.daemon.websocket_acceptor import WebSocketAcceptor
from bsnode.wire.control import Order
from orchestrator.options.settings import settings_of
from orchestrator.planning.assignments import deployment_for
from orchestrator.runs.inputs import LoadedDrop
from orchestrator.spec import parse_spec

BYTES = 16 * (2 * 16 + 4 * 8) + 9  # paper-small's AMP message


async def _ours(stations: int, rounds: int) -> float:
    fields = {"preset": "paper-small", "algorithm": "empty", "tol": 0, "rounds": rounds + 9}
    spec = parse_spec(fields | {"stations": stations})
    loaded = LoadedDrop(spec, {}, provider=None)
    scenario = loaded.drop.first
    plan = loaded.plan(settings_of(spec), scenario)
    loop = asyncio.get_running_loop()
    hosts = [RunHost(Credentials(), 1) for _ in range(stations)]
    acceptors = [WebSocketAcceptor.bound_to(host, Credentials()) for host in hosts]
    servers = [await loop.create_server(acceptor, "127.0.0.1", 0) for acceptor in acceptors]
    urls = {i: f"http://127.0.0.1:{s.sockets[0].getsockname()[1]}" for i, s in enumerate(servers)}
    for station, host in enumerate(hosts):
        await host.deploy("bench", deployment_for(plan, scenario, [station], urls))

    async def advance(to: int) -> float:
        await asyncio.gather(*(h.find("bench").advance(Order(to=to, wait=30)) for h in hosts))
        return time.process_time()

    seconds = -await advance(3) + await advance(3 + rounds)
    for host, server in zip(hosts, servers, strict=True):
        await host.drop("bench")
        server.close()
    return seconds


class _Bare(asyncio.Protocol):
    def __init__(self, heard: Callable[[int], None]) -> None:
        self.heard, self.count = heard, 0

    def data_received(self, data: bytes) -> None:
        before, self.count = self.count, self.count + len(data)
        for round_ in range(before // BYTES, self.count // BYTES):
            self.heard(round_)


async def _bare(stations: int, rounds: int) -> float:
    """The same pattern: send to all, and go on when all have been heard."""
    loop, data = asyncio.get_running_loop(), bytes(BYTES)
    transports: list[list[Any]] = [[] for _ in range(stations)]
    counts = [[0] * rounds for _ in range(stations)]
    done = [loop.create_future() for _ in range(stations)]

    def heard(station: int, round_: int) -> None:
        counts[station][round_] += 1
        if counts[station][round_] == stations - 1:
            if round_ == rounds - 1:
                done[station].set_result(None)
            else:
                for transport in transports[station]:
                    transport.write(data)

    class End(_Bare):
        def __init__(self, station: int) -> None:
            super().__init__(partial(heard, station))
            self.station = station

        def connection_made(self, transport: asyncio.BaseTransport) -> None:
            transports[self.station].append(transport)

    servers = [await loop.create_server(partial(End, i), "127.0.0.1", 0) for i in range(stations)]
    for a, b in itertools.combinations(range(stations), 2):
        await loop.create_connection(partial(End, a), *servers[b].sockets[0].getsockname())
    await asyncio.sleep(0.1)
    start = time.process_time()
    for transport in itertools.chain(*transports):
        transport.write(data)
    await asyncio.wait_for(asyncio.gather(*done), 60)
    seconds = time.process_time() - start
    for closable in itertools.chain(servers, *transports):
        closable.close()
    return seconds


def message() -> None:
    for stations, rounds in ((16, 150), (2, 3000)):

        def cost(run: Any, work: Any, stations: int = stations, rounds: int = rounds) -> float:
            return float(1e6 * run(work(stations, rounds)) / (rounds * stations * (stations - 1)))

        with empty.installed():
            ours, bare, fast = in_turns(
                5,
                partial(cost, uvloop.run, _ours),
                partial(cost, asyncio.run, _bare),
                partial(cost, uvloop.run, _bare),
            )
        say(f"{stations} stations: a message, us", ours)
        say("  bare asyncio TCP, us", bare)
        say("  ratio", ours / bare, at_most=5)
        say("  ratio to bare TCP on uvloop", ours / fast)
