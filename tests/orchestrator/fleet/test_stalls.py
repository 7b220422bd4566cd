"""The orchestrator's own stall is nobody's death."""

import asyncio
import itertools
import os
import signal
import time

from orchestrator.fleet.nodes import RemoteNode
from tests.dense import TINY
from tests.processes import eventually, ok, server

SMALL = {"preset": "paper-small", **TINY}


def test_a_stalled_orchestrator_blames_no_one():
    options = {"delay_ms": 4, "tol": 0, "rounds": 400, "timeout": 3, "survive": True}
    with server("rzf", "serve") as client:
        run = ok(client.post("/runs", json=SMALL | options))["id"]
        ok(client.post(f"/runs/{run}/resume"))
        eventually(lambda: ok(client.get(f"/runs/{run}/status"))["rounds"])
        os.kill(client.process.pid, signal.SIGSTOP)
        time.sleep(17)  # longer than the timeout, and than a lease
        os.kill(client.process.pid, signal.SIGCONT)
        ok(client.get(f"/runs/{run}/status?wait=60"))
        result = ok(client.get(f"/runs/{run}"))
    assert (result["status"], len(result["rounds"]), result["events"]) == ("round_limit", 400, [])


def test_a_stall_between_two_daemons_orders_is_no_silence(on_daemons, monkeypatch):
    advance, calls = RemoteNode.advance, itertools.count()

    async def late_once(node, order):
        if next(calls) == 1:
            await asyncio.sleep(3)
        return await advance(node, order)

    monkeypatch.setattr(RemoteNode, "advance", late_once)
    result = on_daemons("paper-small", stations=3, users=3, timeout=2, survive=True)
    assert (result.status, result.events) == ("converged", [])


def test_a_stall_beyond_the_lease_of_a_labs_daemons_is_owned_up_to():
    options = {"delay_ms": 4, "tol": 0, "rounds": 100_000, "timeout": 3, "survive": True}
    with (
        server("bsnode") as one,
        server("bsnode") as two,
        server("rzf", "serve", "--nodes", f"{one.url},{two.url}") as client,
    ):
        run = ok(client.post("/runs", json=SMALL | options))["id"]
        ok(client.post(f"/runs/{run}/resume"))
        os.kill(client.process.pid, signal.SIGSTOP)
        try:
            eventually(lambda: not any(ok(each.get("/info"))["runs"] for each in (one, two)))
        finally:
            os.kill(client.process.pid, signal.SIGCONT)
        ok(client.get(f"/runs/{run}/status?wait=60"))
        result = ok(client.get(f"/runs/{run}"))
    assert (result["status"], result["events"]) == ("failed", [])
    assert "the orchestrator stood still" in result["message"]
    assert all(station["alive"] for station in result["stations"])
