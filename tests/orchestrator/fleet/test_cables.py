"""What a run says when a lab's daemons live, but the network between them is at fault."""

import contextlib
import socket

import pytest

from tests.lab import on_daemons_of
from tests.processes import server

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
            result = testbed.run("paper-small", **PAIR, transport=transport, timeout=3)
    assert result.status == "failed"
    if mistake == "silent":
        assert f"with --advertise {address}" in result.message
    else:
        assert f"at {address}" in result.message
        assert "check that daemon's --advertise" in result.message
