"""What a run says when a lab's daemons live, but the network between them is at fault."""

import contextlib
import itertools
import signal
import socket
import threading
import time

import numpy as np
import pytest

from orchestrator.fleet import fleet, outages
from tests.lab import on_daemons_of
from tests.processes import server
from tests.relay import Cable
from tests.schemes import named

PAIR = {"stations": 2, "users": 4, "algorithm": "bp"}


@pytest.fixture(scope="module")
def daemons():
    with server("bsnode") as near, server("bsnode") as far:
        yield near, far


@contextlib.contextmanager
def with_far_daemon_at(daemons, backhaul_url, url=None):
    """Yield a `Testbed` whose second daemon advertises `backhaul_url`, and is listed as `url`."""
    near, far = daemons
    with on_daemons_of([near.url, url or far.url]) as testbed:
        probe = testbed.supply._probe

        async def probe_with_address(url, timeout_s):
            info = await probe(url, timeout_s)
            return info if url == near.url else info | {"backhaul_url": backhaul_url}

        testbed.supply._probe = probe_with_address
        yield testbed


@pytest.mark.parametrize("transport", ["websocket", "http"])
@pytest.mark.parametrize("mistake", ["closed", "silent", "another daemon"])
def test_a_wrong_advertised_address_is_named(daemons, mistake, transport):
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        address = f"http://127.0.0.1:{listener.getsockname()[1]}"
        if mistake == "silent":
            listener.listen()
        elif mistake == "another daemon":
            address = daemons[0].url
        with with_far_daemon_at(daemons, address) as testbed:
            result = testbed.run("paper-small", **PAIR, transport=transport, timeout=2)
    assert result.status == "failed"
    if mistake == "silent":
        assert f"with --advertise {address}" in result.message
    else:
        assert f"at {address}" in result.message
        assert "check that daemon's --advertise" in result.message


@pytest.fixture
def cable(daemons, monkeypatch):
    """A cable to the second daemon. Shorter outages count, so that the tests need not wait long."""
    for module in (outages, fleet):
        monkeypatch.setattr(module, "MIN_OUTAGE_SECONDS", 0.75)
    with contextlib.closing(Cable(daemons[1].url)) as cable:
        yield cable


def disturbed(testbed, harm, **options):
    """Return the result of a run that is harmed after its first round."""
    with testbed.open("paper-small", **PAIR, **options) as run:
        run.step()
        harm()
        run.run()
        return run.result()


def after_a_while(heal):
    """Call `heal` in a thread after 2 s, or later on a machine that is loaded."""

    def wait_and_heal():
        for _ in range(200):
            time.sleep(0.01)
        heal()

    threading.Thread(target=wait_and_heal, daemon=True).start()


@pytest.mark.parametrize("options", [{"transport": "http"}, {"delay_ms": 1, "lossy_ms": 50}])
def test_a_cut_between_stations_is_reported(run, daemons, cable, options, monkeypatch):
    advance = fleet.Fleet.advance
    orders = itertools.count()

    async def advance_and_heal(self, order):
        if not cable.whole.is_set() and next(orders) == 6:
            cable.whole.set()
        return await advance(self, order)

    monkeypatch.setattr(fleet.Fleet, "advance", advance_and_heal)
    with with_far_daemon_at(daemons, cable.url) as testbed:
        result = disturbed(testbed, cable.whole.clear, **options)
    (warning,) = result.warnings
    assert "s between station 0 and station 1. A cable may have been cut" in warning
    assert np.array_equal(result.x, run("paper-small", **PAIR, **options).x)


def test_a_cut_that_stops_the_orders_too_is_reported(daemons, cable):
    def cut():
        cable.whole.clear()
        after_a_while(cable.whole.set)

    with with_far_daemon_at(daemons, cable.url, url=cable.url) as testbed:
        (warning,) = disturbed(testbed, cut).warnings
    assert f"between the orchestrator and station 1 (at {cable.url})" in warning


def test_a_daemon_that_stands_still_is_no_cut(daemons, cable):
    def stop():
        daemons[1].process.send_signal(signal.SIGSTOP)
        after_a_while(lambda: daemons[1].process.send_signal(signal.SIGCONT))

    with with_far_daemon_at(daemons, cable.url) as testbed:
        result = disturbed(testbed, stop)
    assert (result.status, result.warnings) == ("converged", [])


def test_an_orchestrator_that_stands_still_is_no_cut(daemons, cable):
    with with_far_daemon_at(daemons, cable.url) as testbed:

        def block_its_loop():
            loop = testbed._loop
            loop.call_soon_threadsafe(loop.call_later, 0.1, time.sleep, 1.5)

        result = disturbed(testbed, block_its_loop, delay_ms=30, rounds=20, tol=0)
    assert (len(result.rounds), result.warnings) == (20, [])


@pytest.mark.parametrize("transport", ["websocket", "http"])
def test_a_slow_cable_is_no_cut(daemons, cable, transport):
    cable.pause_s = 0.02
    options = {"symbols": 700, "rounds": 1, "tol": 0, "transport": transport}
    with with_far_daemon_at(daemons, cable.url) as testbed:
        result = testbed.run("paper-small", **PAIR, **options)
    assert result.backhaul["seconds"] > 2 * outages.MIN_OUTAGE_SECONDS
    assert result.warnings == []


def test_a_neighbour_that_computes_for_long_is_no_cut(on_daemons, monkeypatch):
    monkeypatch.setattr(outages, "MIN_OUTAGE_SECONDS", 0.75)
    result = on_daemons("paper-small", stations=2, users=2, algorithm=named("Ponderous"))
    assert result.backhaul["seconds"] > 1.4
    assert result.warnings == []
