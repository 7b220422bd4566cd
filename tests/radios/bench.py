"""A lab on loopback: four daemons and an orchestrator, with cables that can be cut."""

import contextlib
import os
import signal
import socket
import threading

import numpy as np

from tests.processes import TOKEN, eventually, ok, server
from tests.radios.radio import Radio

STATIONS = 4
BETA = 0.05
SMALL = {"preset": "paper-small", "stations": STATIONS, "users": 3, "batch": 2, "beta": BETA}
SMALL |= {"station_antennas": 3, "user_antennas": 2, "radios": True}
PATIENT_MS = 20_000  # a deadline that a loaded machine meets


class Cable:
    """A TCP relay in front of one daemon. While it is cut, it passes nothing."""

    def __init__(self):
        self.port = None  # the daemon's
        self.is_whole = threading.Event()
        self.is_whole.set()
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self.listener.getsockname()[1]}"
        self._sockets = []
        threading.Thread(target=self._accept, daemon=True).start()

    def reset(self):
        """Break its connections, and lose what they hold."""
        while self._sockets:
            with contextlib.suppress(OSError), self._sockets.pop() as end:
                end.shutdown(socket.SHUT_RDWR)

    def close(self):
        with contextlib.suppress(OSError), self.listener:
            self.listener.shutdown(socket.SHUT_RDWR)
        self.reset()
        self.is_whole.set()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, _ = self.listener.accept()
                try:
                    far = socket.create_connection(("127.0.0.1", self.port))
                except OSError:
                    near.close()
                    continue
                self._sockets += [near, far]
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._carry, args=ends, daemon=True).start()

    def _carry(self, source, goal):
        with contextlib.suppress(OSError):
            goal.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1 << 16):
                self.is_whole.wait()
                goal.sendall(data)
        with contextlib.suppress(OSError):
            goal.shutdown(socket.SHUT_RDWR)


class Bench:
    def __init__(self, stack):
        self._stack = stack
        self.cables = [stack.enter_context(contextlib.closing(Cable())) for _ in range(STATIONS)]
        self.daemons = [self._start_daemon(cable, port=0) for cable in self.cables]
        urls = ",".join(daemon.url for daemon in self.daemons)
        self.orchestrator = stack.enter_context(
            server("rzf", "serve", "--nodes", urls, token=TOKEN)
        )

    def _start_daemon(self, cable, port):
        daemon = server("bsnode", "--advertise", cable.url, token=TOKEN, port=port)
        daemon = self._stack.enter_context(daemon)
        cable.port = int(daemon.url.rpartition(":")[2])
        return daemon

    def kill(self, station):
        self.daemons[station].process.kill()
        self.daemons[station].process.wait()

    def reboot(self, station):
        """Start a killed daemon again, and wait until it has rejoined."""
        cable = self.cables[station]
        self.daemons[station] = self._start_daemon(cable, cable.port)
        eventually(lambda: self.daemons[station].get(f"/radios/{station}").is_success)

    @contextlib.contextmanager
    def run(self, **options):
        """Yield the path of a new run with radios, and those radios."""
        options = SMALL | {"deadline_ms": PATIENT_MS} | options
        path = f"/runs/{ok(self.orchestrator.post('/runs', json=options))['id']}"
        radios = []
        try:
            for port in ok(self.orchestrator.get(f"{path}/radios")):
                radios.append(Radio(port["station"], port["url"], TOKEN))
            yield path, radios
        finally:
            self.orchestrator.post(f"{path}/cancel")
            for radio in radios:
                radio.http.close()

    def ended(self, path):
        """Cancel a run, and return its result."""
        ok(self.orchestrator.post(f"{path}/cancel"))
        return ok(self.orchestrator.get(path))


@contextlib.contextmanager
def stopped(client):
    """Keep a server's process stopped for a while."""
    os.kill(client.process.pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(client.process.pid, signal.SIGCONT)


def draw(seed, symbols=1):
    """Return CSI [batch, streams, stations, antennas] and symbols [batch, streams, symbols]."""
    rng = np.random.default_rng(seed)
    h = rng.normal(size=(2, 6, STATIONS, 3, 2)) @ [1, 1j] / 3
    return h, np.exp(2j * np.pi * rng.random((2, 6, symbols)))


def exact_rzf(h, limit, s=None):
    """Return each station's RZF weights or x [stations, batch, antennas, columns] at full power."""
    batch, streams, stations, _ = h.shape
    flat = h.reshape(batch, streams, -1)
    adjoint = flat.conj().swapaxes(1, 2)
    w = adjoint @ np.linalg.inv(flat @ adjoint + BETA * np.eye(streams))
    uses = batch
    if s is not None:
        w = w @ s
        uses = batch * s.shape[2]
    by_station = np.array(np.split(w, stations, axis=1))
    return by_station * np.sqrt(limit * uses / (abs(by_station) ** 2).sum((1, 2, 3)).max())


def output_of(answer):
    return answer["x"] if "x" in answer else answer["weights"]


def power_of(answer):
    output = output_of(answer)
    uses = len(output) * (output.shape[2] if "x" in answer else 1)
    return (abs(output) ** 2).sum() / uses
