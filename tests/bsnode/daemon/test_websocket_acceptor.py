"""Both ends of a run's WebSocket face the `websockets` package."""

import contextlib
import os
import threading

import numpy as np
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from orchestrator import Testbed
from tests.lab import behind_websocket_servers


def test_a_standard_client_and_server_work_as_neighbours(run):
    def carry(source, target):
        with contextlib.suppress(ConnectionClosed):
            for message in source:
                if unusual:
                    pongs.append(target.ping(os.urandom(8)))
                target.send([message[:1], message[1:]] if unusual else message)
        target.close()

    def handle(caller, url):
        with connect(f"ws{url[4:]}{caller.request.path}", proxy=None, **quiet) as daemon:
            (back := threading.Thread(target=carry, args=(daemon, caller))).start()
            carry(caller, daemon)
            back.join(30)

    options, pongs, results = {"stations": 2, "users": 2, "timeout": 10}, [], []
    quiet = {"ping_interval": None, "compression": None}
    with behind_websocket_servers(handle, **quiet) as api, Testbed(api.url) as testbed:
        for unusual in (False, True):  # noqa: B007
            results.append(testbed.run("paper-small", **options))
    for result in results:
        assert np.array_equal(result.x, run("paper-small", **options).x), result.message
    plain, pinged = (result.backhaul for result in results)
    assert len(pongs) == pinged["messages"] == plain["messages"]
    # Half of the pongs are the dialling end's, with a mask of 4 bytes.
    assert pinged["wire_bytes"] - plain["wire_bytes"] == len(pongs) * (2 + 8) + len(pongs) // 2 * 4
