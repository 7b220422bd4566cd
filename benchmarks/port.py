"""A block through the radio port, through release 0.3.0's orchestrator, and through a bare server.

The case is 4 stations of 4 antennas, 4 users of 2, and 12 subcarriers. A block's time runs from
the first radio's sending until the last has its weights. The radios are plain blocking sockets in
this process, so that their own cost is small and alike for the port and the bare server.
"""

import contextlib
import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from itertools import count
from pathlib import Path
from time import perf_counter
from urllib.parse import urlsplit

import httpx
import numpy as np

from benchmarks.bare_server import ANTENNAS, BATCH, CSI_BYTES, STATIONS, STREAMS
from benchmarks.measuring import say
from benchmarks.release import ROOT, released
from bsnode.backhaul.frames import frame
from bsnode.wire import arrays

RUN = {"preset": "paper-small", "stations": STATIONS, "users": 4, "batch": BATCH, "precoder": True}
TURNS = 10
BLOCKS_IN_A_TURN = 100  # and a tenth of that through the orchestrator
WARM_UP_BLOCKS = 5

Block = Callable[[np.ndarray], None]  # gives CSI [stations, batch, streams, antennas], and waits


@contextlib.contextmanager
def started(tree: Path, *command: str) -> Iterator[str]:
    """Run a module of this tree, and yield the last word that it prints first."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": str(tree), "RZF_DATA_DIR": folder}
        arguments = [sys.executable, "-m", *command]
        with subprocess.Popen(
            arguments, stdout=subprocess.PIPE, text=True, cwd=folder, env=environment
        ) as process:
            try:
                yield process.stdout.readline().split()[-1]
            finally:
                process.terminate()


@contextlib.contextmanager
def orchestrator_of(tree: Path) -> Iterator[httpx.Client]:
    command = "orchestrator", "serve", "--port", "0", "--log-level", "error"
    with (
        started(tree, *command) as url,
        httpx.Client(base_url=url, timeout=60, trust_env=False) as client,
    ):
        yield client


def connected(port: int) -> socket.socket:
    connection = socket.create_connection(("127.0.0.1", port))
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


@contextlib.contextmanager
def through_bare_server() -> Iterator[Block]:
    with started(ROOT, "benchmarks.bare_server") as port:
        radios = [connected(int(port)) for _ in range(STATIONS)]

        def block(h: np.ndarray) -> None:
            for radio, csi in zip(radios, h, strict=True):
                radio.sendall(csi.tobytes())
            for radio in radios:
                np.frombuffer(radio.recv(CSI_BYTES, socket.MSG_WAITALL), complex)

        yield block


def websocket_to(url: str, station: int) -> socket.socket:
    connection = connected(urlsplit(url).port)
    connection.sendall(
        f"GET /radios/{station} HTTP/1.1\r\nHost: localhost\r\nUpgrade: websocket\r\n"
        "Connection: Upgrade\r\nSec-WebSocket-Version: 13\r\n"
        "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n".encode()
    )
    assert b" 101 " in connection.recv(4096)
    return connection


@contextlib.contextmanager
def through_port(algorithm: str) -> Iterator[Block]:
    with orchestrator_of(ROOT) as server:
        options = RUN | {"algorithm": algorithm, "radios": True, "deadline_ms": 1000}
        run = server.post("/runs", json=options | {"rates": "none"}).raise_for_status().json()
        ports = server.get(f"/runs/{run['id']}/radios").json()
        radios = [websocket_to(port["url"], port["station"]) for port in ports]
        numbers = count()

        def block(h: np.ndarray) -> None:
            number = next(numbers)
            for radio, csi in zip(radios, h, strict=True):
                radio.sendall(frame(arrays.pack({"block": number, "h": csi}), masked=True))
            for radio in radios:
                size = int.from_bytes(radio.recv(4, socket.MSG_WAITALL)[2:])
                assert arrays.unpack(radio.recv(size, socket.MSG_WAITALL))["status"] == "done"

        yield block


@contextlib.contextmanager
def through_orchestrator(tree: Path) -> Iterator[Block]:
    with orchestrator_of(tree) as server:
        options = RUN | {"algorithm": "gram", "rates": "none", "trace": False}
        path = f"/runs/{server.post('/runs', json=options).raise_for_status().json()['id']}"
        layout = {"layout": "bs,batch,ue,ue_ant,bs_ant"}

        def block(h: np.ndarray) -> None:
            body = arrays.pack({"h": h.reshape(STATIONS, BATCH, 4, 2, ANTENNAS)})
            headers = {"content-type": arrays.MSGPACK}
            server.put(f"{path}/csi", params=layout, content=body, headers=headers)
            assert server.post(f"{path}/run").json()["status"] == "converged"
            arrays.unpack(server.get(f"{path}/x", params={"format": "msgpack"}).content)

        yield block


def times_ms(block: Block, blocks: int) -> list[float]:
    rng = np.random.default_rng(0)
    times = []
    for _ in range(blocks):
        h = rng.normal(size=(STATIONS, BATCH, STREAMS, ANTENNAS, 2)) @ [0.3, 0.3j]
        start = perf_counter()
        block(h)
        times.append(1e3 * (perf_counter() - start))
    return times


def port() -> None:
    with contextlib.ExitStack() as stack:
        old_tree = stack.enter_context(released("0.3.0"))
        ways = {
            "orchestrator of 0.3.0": stack.enter_context(through_orchestrator(old_tree)),
            "bare server": stack.enter_context(through_bare_server()),
        }
        for algorithm in ("gram", "cluster", "central"):
            ways[f"port, {algorithm}"] = stack.enter_context(through_port(algorithm))
        samples: dict[str, list[float]] = {name: [] for name in ways}
        for block in ways.values():
            times_ms(block, WARM_UP_BLOCKS)
        for _ in range(TURNS):
            for name, block in ways.items():
                blocks = BLOCKS_IN_A_TURN // 10 if "orchestrator" in name else BLOCKS_IN_A_TURN
                samples[name] += times_ms(block, blocks)

    medians = {name: float(np.median(times)) for name, times in samples.items()}
    for name, times in samples.items():
        print(f"{name}: median {medians[name]:.2f} ms, 99% within {np.percentile(times, 99):.2f}")
    gain = medians["orchestrator of 0.3.0"] / medians["port, gram"]
    say("  the orchestrator's time over the port's, for gram", gain, at_least=4)
    best_ms = min(medians["port, gram"], medians["port, cluster"])
    say("  the port's time over the bare server's", best_ms / medians["bare server"], at_most=2)
