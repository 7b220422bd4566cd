"""An in-process BP round on a wide batch, beside plain vectorised NumPy."""

import time
from functools import partial

import numpy as np

from benchmarks.measuring import in_turns, round_ms, say
from bsnode.algorithms.linalg import Array, adjoint
from orchestrator import Testbed
from orchestrator.runs.inputs import LoadedDrop
from orchestrator.spec import parse_spec

ROUNDS = 6


def plain_bp(h: Array, s: Array) -> tuple[Array, float]:
    """h is [B, L, K, M, N] and s [B, 1, K, M, S], with beta 1. The answer is x, and ms a round."""
    batch, stations, users, m, n = h.shape
    stacked = h.reshape(batch, stations, users * m, n)
    h_adjoint, stacked_adjoint = adjoint(h).copy(), adjoint(stacked).copy()
    y, c = np.zeros((*h.shape[:4], s.shape[-1]), complex), h @ h_adjoint
    start = time.perf_counter()
    for _ in range(ROUNDS):
        w = np.linalg.inv(c.sum(1, keepdims=True) + np.eye(m) - c)
        r = s - y.sum(1, keepdims=True) + y
        wh = (w @ h).reshape(stacked.shape)
        v = np.linalg.inv(np.eye(n) + stacked_adjoint @ wh)
        x = (v @ adjoint(wh)) @ r.reshape(batch, stations, users * m, -1)
        projected = (stacked @ v).reshape(h.shape) @ h_adjoint
        c = np.linalg.solve(np.eye(m) - projected @ w, projected)
        hx = (stacked @ x).reshape(y.shape)
        y = hx - c @ (w @ (r - hx))
    return x, 1e3 * (time.perf_counter() - start) / ROUNDS


def batch() -> None:
    network = {"preset": "cellular", "rings": 1, "sectors": 3, "strongest": None}
    spec = parse_spec(
        network
        | {"batch": 273, "symbols": 14, "algorithm": "bp", "rounds": ROUNDS, "rates": "none"}
    )
    scenario = LoadedDrop(spec, {}, provider=None).drop.first
    unit = np.sqrt(scenario.beta[0])
    h = scenario.h.reshape(273, 42, 21, 2, 8).transpose(0, 2, 1, 3, 4).copy() / unit
    s = scenario.s.reshape(273, 1, 42, 2, 14)
    with Testbed("inprocess") as testbed:
        ours, theirs = testbed.run(spec, routing="anchor").x, plain_bp(h, s)[0] / unit
        say(
            "difference in x",
            np.linalg.norm(ours.ravel() - theirs.ravel()) / np.linalg.norm(ours),
            1e-6,
        )

        def cpu_ms(routing: str) -> float:
            """Unscored, like the plain one. CPU too, since stations' threads use all cores."""
            spent = []
            for rounds in (ROUNDS + 1, 1):
                start = time.process_time()
                result = testbed.run(spec, routing=routing, rounds=rounds, trace=False)
                spent.append(time.process_time() - start)
                if rounds > 1:
                    walls[routing].append(round_ms(result))
            return 1e3 * (spent[0] - spent[1]) / ROUNDS

        walls: dict[str, list[float]] = {"anchor": [], "direct": []}
        plain, *cpus = in_turns(3, lambda: plain_bp(h, s)[1], *(partial(cpu_ms, r) for r in walls))
    say("plain NumPy round, ms", plain)
    for (routing, times), cpu in zip(walls.items(), cpus, strict=True):
        say(f"{routing} over plain, in time", float(np.median(times)) / plain, at_most=1.5)
        say("  in CPU", cpu / plain)
