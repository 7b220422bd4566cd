import asyncio
import os
import random
import re
import signal
import time

import numpy as np
import psutil
import pytest

from orchestrator.runs.run import open_run
from orchestrator.spec import parse_spec
from tests.dense import distance, matrix_of, rzf, timeline
from tests.families import LAYOUT, gaussian
from tests.orchestrator.runs.campaign import (
    FINISHED,
    ITERATIVE,
    NETWORK,
    batches,
    check_error,
    draw_options,
)
from tests.processes import all_gone
from tests.relay import RelayedProvider

FAULTS = ["kill", "stop", "reset", "duplicate", "reorder", "stale"]
TIMEOUT = 5


def with_provider(test):
    async def main():
        provider = RelayedProvider()
        try:
            await test(provider)
        finally:
            daemons = [psutil.Process(pid) for pid in provider.pids.values()]
            await provider.close()
        assert all_gone(daemons)

    asyncio.run(main())


async def disturbed(provider, fault, victim=0, after=3, trace=None, **options):
    """A run that meets a fault after some rounds, while it is going."""
    fields = {"preset": "paper-small", "delay_ms": 3, "timeout": 60, **NETWORK, **options}
    if fault in ("stop", "cut"):
        fields["timeout"] = TIMEOUT
    if trace is not None:
        fields = {k: v for k, v in fields.items() if k not in ("preset", *NETWORK)} | {
            "channel": "-"
        }
    inputs = {} if trace is None else {"channel": trace}
    run = await open_run(parse_spec(fields), inputs, provider, None)
    url = run.result().stations[victim]["node"]
    try:
        if after:
            await run.start(after)
            await run.wait()
        # Made before any await, so the fault is in place while the run has rounds to go.
        await run.start()
        if fault in ("kill", "stop"):
            os.kill(provider.pids[url], signal.SIGKILL if fault == "kill" else signal.SIGSTOP)
        elif fault == "cut":
            provider.cut_off = {url}
        elif fault == "reset":
            for _ in range(10):
                provider.reset()
                await asyncio.sleep(0.02)
        else:
            provider.fault = fault
        await run.wait(100)
        assert run.status != "running", "the run hangs"
    finally:
        provider.fault, provider.cut_off = None, set()
        if fault == "stop":
            os.kill(provider.pids[url], signal.SIGCONT)
        await run.close()
    return run.result()


@pytest.mark.parametrize(("seed", "count"), batches(12, 4, 100))
def test_fault_campaign(run, seed, count):
    async def campaign(provider):
        rng = random.Random(seed)
        for number in range(count):
            fault, victim, options = FAULTS[number % 6], rng.randrange(4), draw_options(rng)
            if fault in FAULTS[:3]:
                options["transport"] = rng.choice(["websocket", "http"])
            after = rng.randrange(1, 6) if options["algorithm"] in ITERATIVE else 0
            print(number, fault, victim, after, options)
            result = await disturbed(provider, fault, victim, after, **options)
            if fault in ("kill", "stop"):
                node = result.stations[victim]["node"]
                assert result.status == "failed"
                assert re.search(rf"station {victim}\b", result.message)
                assert all(s["alive"] == (s["node"] != node) for s in result.stations)
            else:
                calm = run("paper-small", **NETWORK, **options)
                assert result.status == calm.status and calm.status in FINISHED, result.message
                assert np.array_equal(result.x, calm.x)
                assert result.backhaul["message_bytes"] == calm.backhaul["message_bytes"]
            check_error(result, matrix_of(timeline("paper-small", **NETWORK, **options).first))
        assert provider.faults_made > count

    with_provider(campaign)


@pytest.mark.parametrize(("seed", "count"), batches(5, 1, 100))
def test_fault_campaign_on_traces(run, seed, count):
    """The fault comes after a block or more, and what has finished is kept."""

    async def campaign(provider):
        rng = random.Random(seed)
        for number in range(count):
            trace = gaussian(np.random.default_rng([seed, number]), 8, 4, 2, 4, 4)
            fault, options = FAULTS[number % 6], draw_options(rng) | {"rounds": 2, "tol": 0}
            options |= {"layout": f"time,{LAYOUT}", "beta": 0.01, "age_ms": 0}
            print(number, fault, options)
            result = await disturbed(provider, fault, rng.randrange(4), 4, trace, **options)
            assert (result.status == "failed") == (fault in ("kill", "stop")), result.message
            assert (result.block == 7) == (result.status != "failed")
            calm = run(trace, **options, blocks=result.block + 1)
            assert distance(result.x, calm.x) < 1e-9
            assert result.rate["sum"] == pytest.approx(calm.rate["sum"])

    with_provider(campaign)


def test_resent_bytes_are_counted_apart(run):
    async def test(provider):
        result = await disturbed(provider, "reset")
        assert result.backhaul["resent_bytes"] > 0
        assert (
            result.backhaul["message_bytes"]
            == run("paper-small", **NETWORK).backhaul["message_bytes"]
        )

    with_provider(test)


def test_a_station_cut_off_from_its_neighbours_is_named():
    async def test(provider):
        # All of station 3's links are dialled by the others, so they all pass its relay.
        start = time.monotonic()
        result = await disturbed(provider, "cut", victim=3)
        assert time.monotonic() - start > TIMEOUT
        assert (result.status, result.message[:10]) == ("failed", "station 3 ")

    with_provider(test)


def test_the_rest_go_on_without_a_lost_station():
    async def test(provider):
        links = [{"between": [1, 2], "delay_ms": 5}]
        result = await disturbed(provider, "kill", 1, survive=True, routing="anchor", links=links)
        h = matrix_of(timeline("paper-small", **NETWORK).first)
        h[:, 4:8] = 0
        assert result.status == "converged", result.message
        assert distance(result.x, rzf(h, result.s[0], 0.01)) < 1e-6
        assert result.events[0]["stations"] == [1]
        assert "without 1 of its 4 stations" in result.warnings[0]

    with_provider(test)
