"""An in-process BP round, scored and counted, beside plain NumPy over a list of links."""

import time
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.measuring import in_turns, say
from bsnode.algorithms.linalg import Array, adjoint
from orchestrator import Testbed
from orchestrator.api.testbed import DropRunner
from orchestrator.runs.inputs import LoadedDrop
from orchestrator.spec import Spec, parse_spec
from orchestrator.world.scenario import Scenario

ROUNDS = 100
CASES: dict[str, dict[str, Any]] = {
    "cellular": {"preset": "cellular"},
    "217 cells": {"preset": "cellular", "rings": 8},
    "cell-free": {"preset": "cell-free"},
    "cell-free, 10 links a user": {"preset": "cell-free", "strongest": 10},
}


def _summing(ends: Array, count: int) -> Any:
    """As a sparse product, which is several times faster than add.at or add.reduceat."""
    ones = sparse.csr_array((np.ones(len(ends)), (ends, np.arange(len(ends)))), (count, len(ends)))
    return lambda a: (
        (ones @ a.reshape(len(a), -1).view(float)).view(complex).reshape(count, *a.shape[1:])
    )


def plain_bp(scenario: Scenario, rounds: int) -> tuple[Array, float]:
    """The answer is x, and the CPU of a round in ms. It scores, counts and stops nothing."""
    network, unit = scenario.network, np.sqrt(scenario.beta[0])
    ue, bs = network.ue[scenario.serving], network.bs[scenario.serving]
    h = scenario.h[0, scenario.serving] / unit
    m, n = h.shape[1:]
    s = scenario.s[0].reshape(network.users, m, -1)[ue]
    by_user, by_station = _summing(ue, network.users), _summing(bs, network.stations)
    inverse = np.reciprocal if m == 1 else np.linalg.inv
    times = np.multiply if m == 1 else np.matmul  # over the axis of user antennas
    h_adjoint = adjoint(h).copy()
    y, c = np.zeros_like(s), h @ h_adjoint
    start = time.process_time()
    for _ in range(rounds):
        w = inverse(by_user(c)[ue] - c + np.eye(m))
        r = s - by_user(y)[ue] + y
        hw = times(h_adjoint, w)
        v = np.linalg.inv(np.eye(n) + by_station(times(hw, h)))
        x = v @ by_station(times(hw, r))
        projected = h @ v[bs] @ h_adjoint
        c = times(inverse(np.eye(m) - times(projected, w)), projected)
        hx = h @ x[bs]
        y = hx - times(c, times(w, r - hx))
    return x / unit, 1e3 * (time.process_time() - start) / rounds


def _our_round(runner: DropRunner, spec: Spec) -> float:
    """The CPU of a long run less that of a short one, which leaves set-up out."""
    spent = []
    for rounds in (3 + ROUNDS, 3):
        start = time.process_time()
        result = runner.run(spec.but(rounds=rounds))
        spent.append(time.process_time() - start)
        if len(result.rounds) != rounds:
            raise SystemExit(f"the run {result.status}: {result.message}")
    return 1e3 * (spent[0] - spent[1]) / ROUNDS


def links() -> None:
    with Testbed("inprocess") as testbed:
        for name, options in CASES.items():
            spec = parse_spec(options | {"algorithm": "bp", "tol": 0, "rates": "none"})
            runner, scenario = (
                DropRunner(testbed, {}),
                LoadedDrop(spec, {}, provider=None).drop.first,
            )
            ours, theirs = (
                runner.run(spec.but(rounds=8)).x.ravel(),
                plain_bp(scenario, 8)[0].ravel(),
            )
            plain, exact, lean = in_turns(
                5,
                partial(lambda case: plain_bp(case, ROUNDS)[1], scenario),
                partial(_our_round, runner, spec),
                partial(_our_round, runner, spec.but(routing="anchor", codec="delta4")),
            )
            say(f"{name}: a plain round, ms", plain)
            say("  difference in x", np.linalg.norm(ours - theirs) / np.linalg.norm(ours), 1e-6)
            say("  ours over plain", exact / plain, at_most=4)
            say("  with anchor and delta4", lean / plain)
