"""This program is one AMP station, written from part 1 of docs/protocol.md and nothing else.

    python tests/foreign_station.py --port 8102

It imports nothing of the testbed. To stay short, it listens only on loopback, knows no token,
speaks only WebSocket, does not recover from a broken connection, and keeps a run until that
is deleted. The names of the variables are those of the page.
"""

import argparse
import asyncio
import contextlib
import socket
import struct
import uuid
from collections import defaultdict

import msgpack
import numpy as np
import uvicorn
import websockets
from fastapi import FastAPI, HTTPException, Request, Response, WebSocket

MAX_MESSAGE_BYTES = 2**30
CONVERGED = 1
DIVERGED = 2
OUTCOMES = {CONVERGED: "converged", DIVERGED: "diverged"}
SUPPORTED_METHOD = {
    "algorithm": "amp",
    "routing": "direct",
    "codec": "complex128",
    "power": "common",
    "transport": "websocket",
    "precoder": False,
    "unit_norm": False,
}


# Arrays, tables and rows


def unpack_array(packed):
    return np.frombuffer(packed["data"], packed["dtype"]).reshape(packed["shape"])


def pack_array(array, dtype):
    array = np.asarray(array, dtype)
    return {"dtype": dtype, "shape": list(array.shape), "data": array.tobytes()}


def unpack_table(table):
    """Return a table as a list with a dict for each row."""
    columns = [unpack_array(column).tolist() for column in table.values()]
    return [dict(zip(table, row, strict=True)) for row in zip(*columns, strict=True)]


def pack_values(values):
    """Turn values [B, M, S] into a row."""
    return values.transpose(1, 0, 2).astype("<c16").tobytes()


def unpack_values(row, B, M, S):
    """Turn a row into values [B, M, S]."""
    return np.frombuffer(row, "<c16").reshape(M, B, S).transpose(1, 0, 2)


def pack_covariance(C):
    """Turn a covariance [B, M, M] into a row."""
    reals = []
    for i in range(C.shape[1]):
        for j in range(i):
            reals += [C[:, i, j].real, C[:, i, j].imag]
        reals.append(C[:, i, i].real)
    return np.array(reals, "<f8").tobytes()


def unpack_covariance(row, B, M):
    """Turn a row into a covariance [B, M, M]."""
    reals = iter(np.frombuffer(row, "<f8").reshape(M * M, B))
    C = np.zeros((B, M, M), complex)
    for i in range(M):
        for j in range(i):
            C[:, i, j] = next(reals) + 1j * next(reals)
            C[:, j, i] = C[:, i, j].conj()
        C[:, i, i] = next(reals)
    return C


# AMP's arithmetic


def hermitian(A):
    return A.conj().swapaxes(-1, -2)


def energy(A):
    return np.sum(np.abs(A) ** 2)


class Amp:
    """This is a station's state in AMP, in units in which each regularizer is 1."""

    def __init__(self, deployment):
        h = unpack_array(deployment["inputs"]["h"])  # [B, K, M, N]
        s = unpack_array(deployment["inputs"]["s"])  # [B, K, M, S]
        self.B, _, _, self.N = h.shape
        self.S = s.shape[-1]
        self.damping = deployment["method"]["damping"]
        self.x_unit = deployment["symbol_unit"] / deployment["channel_unit"]

        self.serving = defaultdict(list)  # each user's stations, in rising order
        for row in unpack_table(deployment["clusters"]):
            self.serving[row["user"]].append(row["station"])

        self.M, self.H, self.s, self.g = {}, {}, {}, {}
        for index, user in enumerate(unpack_table(deployment["users"])):
            k, M = user["number"], user["antennas"]
            self.M[k] = M
            self.H[k] = h[:, index, :M] / np.sqrt(user["beta"])  # [B, M, N]
            self.s[k] = s[:, index, :M] / (np.sqrt(user["beta"]) * self.x_unit)  # [B, M, S]
            self.g[k] = np.zeros((self.B, M, self.S), complex)

        self.x = np.zeros((self.B, self.N, self.S), complex)
        self.b = np.zeros((self.B, self.N, self.S), complex)
        self.V = np.tile(np.eye(self.N), (self.B, 1, 1))

    @property
    def x_out(self):
        return self.x * self.x_unit

    def users_of(self, station):
        """Return those of our users that a station serves, in rising order."""
        return [k for k, stations in self.serving.items() if station in stations]

    def pack_terms(self, users):
        """Return the two parts of a message that hold our terms for these users."""
        values = covariances = b""
        for k in users:
            H = self.H[k]
            values += pack_values(H @ self.x)
            covariances += pack_covariance(H @ self.V @ hermitian(H))
        return values, covariances

    def add_terms(self, parts):
        """Return each user's sums y and Omega, given the two parts of each station."""
        y, Omega = defaultdict(int), defaultdict(int)
        for station in sorted(parts):
            values, covariances = parts[station]
            for k in self.users_of(station):
                M = self.M[k]
                size = 16 * M * self.B * self.S
                y[k] = y[k] + unpack_values(values[:size], self.B, M, self.S)
                values = values[size:]
                size = 8 * M * M * self.B
                Omega[k] = Omega[k] + unpack_covariance(covariances[:size], self.B, M)
                covariances = covariances[size:]
        return y, Omega

    def update(self, y, Omega):
        """Move on by one round, and return its figures R, D, X and Q."""
        R = Q = 0.0
        D = energy(self.x - self.b)
        precision = np.tile(np.eye(self.N, dtype=complex), (self.B, 1, 1))
        self.b = np.zeros_like(self.x)
        for k, H in self.H.items():
            W = np.linalg.inv(Omega[k] + np.eye(self.M[k]))
            precision += hermitian(H) @ W @ H
            r = self.s[k] - y[k] - self.g[k]
            R += energy(r) / len(self.serving[k])
            Q += energy(self.s[k]) / len(self.serving[k])
            self.g[k] += self.damping * W @ r
            self.b += hermitian(H) @ self.g[k]
        self.V = np.linalg.inv(precision)
        self.x = self.x + self.damping * self.V @ (self.b - self.x)
        return np.array([R, D, energy(self.x), Q])


def judge(figures, tol):
    """Return the root's verdict on the whole tree's figures of a round, or None."""

    def root_of_ratio(a, b):
        if b == 0:
            return 0 if a == 0 else np.inf
        return np.sqrt(a / b)

    R, D, X, Q = figures
    residual = root_of_ratio(R, Q)
    bound = root_of_ratio(D, X) + min(1000 * residual, root_of_ratio(R, X) / 2)
    if not residual < 1e6:
        return DIVERGED
    if tol > 0 and bound <= tol:
        return CONVERGED
    return None


# Messages to and from neighbours


class Links:
    """These are a run's connections to the neighbours, and the messages that came over them."""

    def __init__(self, timeout_s):
        self.timeout_s = timeout_s
        self.step = 1
        self.senders = defaultdict(asyncio.Future)  # by neighbour: the function that sends to it
        self.inbox = defaultdict(asyncio.Future)  # by step and sender: the note and two parts
        self.awaited = []

    async def listen(self, neighbour, send, messages):
        """Take a new connection into use, and file its messages until it closes."""
        self.senders[neighbour].set_result(send)
        async for message in messages:
            step, note, *parts = msgpack.unpackb(message)
            parts += [b""] * (2 - len(parts))
            if step >= self.step and not self.inbox[step, neighbour].done():
                self.inbox[step, neighbour].set_result((note, parts))

    async def dial(self, neighbour, url):
        with contextlib.suppress(websockets.ConnectionClosed):
            async with websockets.connect(
                url, compression=None, proxy=None, max_size=MAX_MESSAGE_BYTES
            ) as connection:
                await self.listen(neighbour, connection.send, connection)

    async def wait_for(self, neighbour, future):
        self.awaited = [neighbour]
        await asyncio.wait([future], timeout=self.timeout_s)
        if not future.done():
            raise TimeoutError(f"Station {neighbour} sent nothing for {self.timeout_s} s.")
        self.awaited = []
        return future.result()

    async def send(self, neighbour, note, *parts):
        message = [self.step, note, *parts]
        while message[-1] == b"":
            message.pop()
        send = await self.wait_for(neighbour, self.senders[neighbour])
        await send(msgpack.packb(message))

    async def receive(self, neighbour):
        """Return the note and the parts of a neighbour's message of this step."""
        message = await self.wait_for(neighbour, self.inbox[self.step, neighbour])
        del self.inbox[self.step, neighbour]
        return message


# A run


class Run:
    """This is our station's part in one run, from the deployment to the outcome."""

    def __init__(self, name, deployment):
        self.name = name
        self.method = deployment["method"]
        self.addresses = deployment["addresses"]
        self.amp = Amp(deployment)
        self.links = Links(self.method["timeout"])

        (station,) = unpack_table(deployment["stations"])
        self.number = station["number"]
        self.power = station["power"]
        self.parent = station["parent"]
        self.children = [row["child"] for row in unpack_table(deployment["children"])]
        self.is_root = station["depth"] == 0
        self.height = station["height"]
        self.lag = station["height"] - station["depth"]

        self.figures = defaultdict(lambda: np.zeros(4))  # by round: our subtree's R, D, X and Q
        self.verdict = None
        self.verdict_round = None  # the round in which the verdict takes effect
        self.note_down = None  # the verdict's note, until it has gone to the children

        self.to = 0
        self.started = 0
        self.finished = {}  # by round: x_out
        self.x_out = self.amp.x_out
        self.outcome = self.alpha = self.error = None
        self.silence = False
        self.dialers = None
        self.worker = None

    async def advance(self, order):
        """Follow an order, and return the report."""
        self.to = order["to"]
        if order["tol"] is not None:
            self.method["tol"] = order["tol"]
        if self.dialers is None:
            self.dialers = [self.dial(other) for other in self.addresses if other > self.number]
        if self.worker is None or self.worker.done():
            self.worker = asyncio.create_task(self.work())
        await asyncio.wait([self.worker], timeout=order["wait"])
        return self.report(order["after"])

    def dial(self, neighbour):
        base = self.addresses[neighbour].replace("http", "ws", 1)
        url = f"{base}/runs/{self.name}/links/{self.number}/{neighbour}"
        return asyncio.create_task(self.links.dial(neighbour, url))

    def stop(self):
        if self.worker is not None:
            for task in [self.worker, *self.dialers]:
                task.cancel()

    async def work(self):
        try:
            while self.started < self.to and self.outcome is None and self.error is None:
                self.started += 1
                await self.run_round(self.started)
                await asyncio.sleep(0)  # A station with no neighbour must hear orders too.
        except Exception as error:
            self.error = str(error) or repr(error)
            self.silence = isinstance(error, TimeoutError)

    async def run_round(self, t):
        parts = await self.exchange_terms(t)
        y, Omega = self.amp.add_terms(parts)
        self.figures[t] += self.amp.update(y, Omega)

        if self.is_root and self.verdict is None and t > self.height:
            verdict = judge(self.figures.pop(t - self.height), self.method["tol"])
            if verdict is not None:
                self.take_verdict(struct.pack("<BI", verdict, t + self.height))

        outcome = None
        if t == self.verdict_round:
            outcome = OUTCOMES[self.verdict]
        elif t == self.method["rounds"]:
            outcome = "round_limit"
        if outcome in ("converged", "round_limit"):
            await self.agree_on_power()
        self.finished[t] = self.x_out = self.amp.x_out
        self.outcome = outcome

    async def exchange_terms(self, t):
        """Take the step of round t, and return each station's two parts, ours included."""
        notes = dict.fromkeys(self.children, self.note_down)
        self.note_down = None
        if not self.is_root and t - self.lag - 1 >= 1:
            figures = self.figures.pop(t - self.lag - 1)
            notes[self.parent] = struct.pack("<4f", *np.fmin(figures, 3e38))
        for neighbour in self.addresses:
            terms = self.amp.pack_terms(self.amp.users_of(neighbour))
            await self.links.send(neighbour, notes.get(neighbour), *terms)

        parts = {self.number: self.amp.pack_terms(self.amp.users_of(self.number))}
        for neighbour in self.addresses:
            note, parts[neighbour] = await self.links.receive(neighbour)
            if note is not None and neighbour in self.children:
                self.figures[t - self.lag] += struct.unpack("<4f", note)
            if note is not None and neighbour == self.parent:
                self.take_verdict(note)
        self.links.step += 1
        return parts

    def take_verdict(self, note):
        self.verdict, self.verdict_round = struct.unpack("<BI", note)
        self.note_down = note

    async def agree_on_power(self):
        load = energy(self.amp.x_out) / (self.amp.B * self.amp.S * self.power)
        for child in self.children:
            load = max(load, await self.receive_load(child))
        if not self.is_root:
            await self.links.send(self.parent, None, struct.pack("<d", load))
        self.links.step += 1

        if not self.is_root:
            load = await self.receive_load(self.parent)
        for child in self.children:
            await self.links.send(child, None, struct.pack("<d", load))
        self.links.step += 1
        self.alpha = float(1 / np.sqrt(load)) if load > 0 else None

    async def receive_load(self, neighbour):
        _, parts = await self.links.receive(neighbour)
        return struct.unpack("<d", parts[0])[0]

    def report(self, after):
        self.finished = {t: x for t, x in self.finished.items() if t > after}
        n = len(self.finished)
        x = list(self.finished.values()) if self.method["trace"] else [self.x_out]
        empty = pack_array([], "<f8")
        return {
            "stations": [self.number],
            "started": self.started,
            "busy": not self.worker.done(),
            "first": after + 1,
            "figures": pack_array(np.zeros((n, 20)), "<f8"),
            "x": pack_array(np.reshape(x, (len(x), *self.x_out.shape)), "<c16"),
            "outcome": self.outcome,
            "alpha": self.alpha,
            "step": self.links.step,
            "error": self.error,
            "silence": self.silence,
            "missing": [[self.number, sender] for sender in self.links.awaited],
            **dict.fromkeys(["streams", "scales", "links", "weights", "hops", "work"], empty),
            "patterns": [],
            "work_tables": [],
            "hand_over": None,
            "star_bytes": [0, 0],
        }


# The routes

app = FastAPI()
runs = {}
DAEMON_ID = f"foreign-{uuid.uuid4().hex[:8]}"


def find_run(name):
    if name not in runs:
        raise HTTPException(404, f"There is no run {name}.")
    return runs[name]


def msgpack_response(content):
    return Response(msgpack.packb(content), media_type="application/msgpack")


def check_deployment(deployment):
    if deployment["version"] != 4:
        raise HTTPException(422, "This station needs control version 4.")
    for option, value in SUPPORTED_METHOD.items():
        if deployment["method"][option] != value:
            raise HTTPException(422, f"This station needs {option} to be {value}.")
    if deployment["inputs"]["link_errors"] is not None:
        raise HTTPException(422, "This station cannot use link_errors.")
    if deployment["emulation"]["impairments"] is not None:
        raise HTTPException(422, "This station needs an ideal backhaul.")
    if len(unpack_table(deployment["stations"])) != 1:
        raise HTTPException(422, "This program is one station. Start a daemon for each.")


@app.get("/info")
async def info():
    return {
        "id": DAEMON_ID,
        "version": "1.0",
        "wire_version": 1,
        "control_version": 4,
        "backhaul_url": None,
        "memory_bytes": 10**9,
    }


@app.put("/runs/{name}", status_code=204)
async def deploy(name: str, request: Request):
    deployment = msgpack.unpackb(await request.body(), strict_map_key=False)
    check_deployment(deployment)
    run = runs[name] = Run(name, deployment)
    print(f"Station {run.number}: parent {run.parent}, children {run.children}", flush=True)


@app.post("/runs/{name}/advance")
async def advance(name: str, request: Request):
    report = await find_run(name).advance(await request.json())
    return msgpack_response([report])


@app.put("/runs/{name}/block")
async def refuse_block():
    raise HTTPException(422, "This station runs only one block.")


@app.post("/runs/{name}/lease", status_code=204)
async def renew_lease(name: str):
    find_run(name)


@app.get("/runs/{name}/links")
async def count_bytes(name: str):
    find_run(name)
    return msgpack_response([])


@app.delete("/runs/{name}", status_code=204)
async def delete(name: str):
    if name in runs:
        runs.pop(name).stop()


@app.websocket("/runs/{name}/links/{sender}/{receiver}")
async def accept_neighbour(connection: WebSocket, name: str, sender: int):
    links = find_run(name).links
    await connection.accept()
    await links.listen(sender, connection.send_bytes, connection.iter_bytes())


def main():
    parser = argparse.ArgumentParser(description="Be one station in AMP runs.")
    parser.add_argument("--port", type=int, default=8102, help="0 picks a free port.")
    listener = socket.create_server(("127.0.0.1", parser.parse_args().port))
    print(f"Listening on http://127.0.0.1:{listener.getsockname()[1]}", flush=True)
    config = uvicorn.Config(app, log_level="warning", ws_max_size=MAX_MESSAGE_BYTES)
    uvicorn.Server(config).run([listener])


if __name__ == "__main__":
    main()
