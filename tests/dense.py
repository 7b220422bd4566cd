"""RZF in plain dense NumPy, to test against."""

import numpy as np

from orchestrator.api.resolving import resolve
from orchestrator.planning.plan import Plan
from orchestrator.runs.inputs import find_inputs
from orchestrator.world.timeline import Timeline
from tests.families import LAYOUT, gaussian

TINY = {"stations": 3, "users": 3}  # with paper-small


def rzf(h, s, beta):
    ridge = np.diag(np.broadcast_to(beta, len(h)))
    return h.conj().T @ np.linalg.solve(h @ h.conj().T + ridge, s)


def flat(h):
    """[ue, ue_ant, bs, bs_ant] as a matrix."""
    return h.reshape(h.shape[0] * h.shape[1], -1)


def distance(a, b):
    return np.linalg.norm(np.ravel(a) - np.ravel(b)) / np.linalg.norm(b)


def small_channel(seed=0, shape=(4, 2, 5, 3)):
    """A channel, and the options that read it."""
    return gaussian(np.random.default_rng(seed), *shape), {"layout": LAYOUT, "beta": 0.1}


def timeline(source, **options):
    spec, arrays = resolve(source, options)
    return Timeline(spec, find_inputs(spec, None, arrays)).for_run(spec)


def deployment(hosted, source, **options):
    """What a daemon that hosts these stations is sent."""
    line = timeline(source, **options)
    addresses = dict.fromkeys(range(line.first.network.stations), "")
    return Plan(line.spec, line.first).deployment(line.first, hosted, addresses)


def matrix_of(scenario, serving_only=True, entry=0):
    network = scenario.network
    rows, columns = network.user_starts, network.station_starts
    h = np.zeros((rows[-1], columns[-1]), complex)
    for link, (k, j) in enumerate(zip(network.ue, network.bs, strict=True)):
        if scenario.serving[link] or not serving_only:
            block = h[rows[k] : rows[k + 1], columns[j] : columns[j + 1]]
            block[:] = scenario.h[entry, link, : len(block), : block.shape[1]]
    return h
