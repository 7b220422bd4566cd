"""Times and memory of real daemons."""

import asyncio
import threading
import time
from functools import partial
from typing import Any

import httpx
import psutil

from benchmarks import empty
from benchmarks.measuring import in_turns, round_ms, say
from orchestrator import Testbed
from orchestrator.fleet.providers import DaemonRequest, LocalProvider

AMP = {"algorithm": "amp", "tol": 0}


def _round(testbed: Testbed, **options: Any) -> float:
    return round_ms(testbed.run("paper-small", **AMP | options))


def transport() -> None:
    with empty.installed(), Testbed() as testbed:
        one = partial(_round, testbed)
        socket, http, bare = in_turns(
            3,
            partial(one, rounds=150),
            partial(one, rounds=20, transport="http"),
            partial(one, rounds=150, algorithm="empty"),
        )
        pair = one(rounds=2000, algorithm="empty", stations=2, users=2)
    say("AMP round over WebSockets, ms", socket)
    say("over HTTP, ms", http)
    say("ratio", http / socket, at_least=10)
    say("empty round of 16 daemons (240 messages), ms", bare)
    say("empty round of 2 daemons, ms", pair)


def delay() -> None:
    with Testbed() as testbed:
        for routing, wanted in (("direct", 10), ("anchor", 20)):
            one = partial(_round, testbed, stations=3, users=3, rounds=100, routing=routing)
            ideal, slow = in_turns(3, one, partial(one, delay_ms=10))
            say(f"{routing}: rise of a round with 10 ms a link, ms", slow - ideal)
            say("  off by, as a share", abs((slow - ideal) / wanted - 1), at_most=0.2)


def telemetry() -> None:
    def seconds(testbed: Testbed, trace: bool) -> float:
        begin = time.perf_counter()
        testbed.run("paper-small", **AMP, rounds=300, trace=trace)
        return time.perf_counter() - begin

    for on in ("local", "inprocess"):
        with Testbed(on) as testbed:
            traced, bare = in_turns(7, *(partial(seconds, testbed, flag) for flag in (True, False)))
            say(f"{on}: a run with per-round x and scoring, over one without", traced / bare, 1.1)


def startup() -> None:
    async def start(count: int) -> float:
        provider, begin = LocalProvider(), time.perf_counter()
        try:
            nodes = await provider.nodes(DaemonRequest("none", count, None, 20))
            seconds = time.perf_counter() - begin
            await asyncio.gather(*(node.close() for node in nodes))
            return seconds
        finally:
            await provider.close()

    one, many = in_turns(5, lambda: asyncio.run(start(1)), lambda: asyncio.run(start(16)))
    say("starting one daemon, s", one)
    say("16 over one", many / one, at_most=3)


def large() -> None:
    me = psutil.Process()

    def cpu() -> float:
        return sum(sum(p.cpu_times()[:2]) for p in me.children(recursive=True))

    def message_us(testbed: Testbed, preset: str, rounds: int) -> float:
        """From the difference between a long and a short run, which leaves set-up out."""
        spent = []
        for count in (rounds, 5):
            before = cpu()
            result = testbed.run(preset, **AMP, routing="anchor", rounds=count, timeout=120)
            spent.append((cpu() - before, result.backhaul["messages"]))
        return float(1e6 * (spent[0][0] - spent[1][0]) / (spent[0][1] - spent[1][1]))

    peak = [0.0]

    def watch(*_: object) -> None:
        memory = sum(p.memory_full_info().pss for p in [me, *me.children(recursive=True)])
        peak.append(memory / 1e9)

    with Testbed(progress=watch) as testbed:
        result = testbed.run("paper-large", routing="anchor")
        print(
            f"{result} on {result.control['daemons']} daemons, {result.backhaul['seconds']:.1f} s"
        )
        say("peak memory of all processes (PSS), GB", max(peak), at_most=8)
        testbed.progress = lambda *_: None
        small, big = in_turns(
            3,
            partial(message_us, testbed, "paper-small", 500),
            partial(message_us, testbed, "paper-large", 35),
        )
    say("daemons' CPU per message in paper-small, compute included, us", small)
    say("paper-large over paper-small", big / small, at_most=1.5)


def carrier() -> None:
    waits, done = [0.0], threading.Event()

    def check_health(provider: LocalProvider) -> None:
        with httpx.Client(trust_env=False, timeout=60) as client:
            while not done.wait(0.2):
                for url in provider.urls[::7]:
                    begin = time.perf_counter()
                    client.get(f"{url}/health").raise_for_status()
                    waits.append(time.perf_counter() - begin)

    sectors = {"rings": 1, "sectors": 3, "strongest": 8, "routing": "anchor"}
    with Testbed() as testbed:
        testbed.run("cellular", **sectors, rounds=1)
        watcher = threading.Thread(target=check_health, args=[testbed.supply])
        watcher.start()
        try:
            result = testbed.run("cellular", **sectors, batch=3276, symbols=14, tol=1e-2)
        finally:
            done.set()
            watcher.join()
    print(result, result.message)
    say("a round of 3,276 subcarriers x 14 symbols on 21 daemons, s", round_ms(result) / 1e3)
    say(f"slowest of {len(waits) - 1} health checks, s", max(waits), at_most=5)
