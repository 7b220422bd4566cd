"""RZF in plain dense NumPy, to test against."""

from dataclasses import replace

import numpy as np

from orchestrator.api.resolving import resolve
from orchestrator.options.schemes import contract_of
from orchestrator.options.settings import settings_of
from orchestrator.planning.assignments import deployment_for, emulation_for
from orchestrator.runs.inputs import LoadedDrop, find_inputs
from orchestrator.runs.sequence import lay_cables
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


def loaded(source, **options):
    """The spec of these options, and their drop."""
    spec, arrays = resolve(source, options)
    return spec, LoadedDrop(spec, find_inputs(spec, None, arrays), supply=None)


def timeline(source, **options):
    spec, found = loaded(source, **options)
    return Timeline(found.drop, contract_of(spec))


def planned(source, **options):
    """The plan and the scenario of a run's first block."""
    spec, found = loaded(source, **options)
    scenario = Timeline(found.drop, contract_of(spec)).first
    return found.plan(settings_of(spec), scenario), scenario


def deployment(hosted, source, address="", **options):
    """What a daemon that hosts these stations is sent."""
    plan, scenario = planned(source, **options)
    sent = deployment_for(plan, scenario, hosted, dict.fromkeys(plan.stations, address))
    cabling = lay_cables(plan, settings_of(resolve(source, options)[0]))
    sent.emulation = emulation_for(plan, cabling, hosted)
    return sent


def aged(scenario, rho):
    """The scenario whose channel has this correlation with the given one's."""
    fading = scenario.channel.ageing
    h = fading.expected(scenario.h, rho) + np.sqrt(1 - rho**2) * fading.draw(False)
    return replace(scenario, channel=replace(scenario.channel, h=h))


def matrix_of(scenario, serving_only=True, entry=0):
    network = scenario.network
    rows, columns = network.user_starts, network.station_starts
    h = np.zeros((rows[-1], columns[-1]), complex)
    for link, (k, j) in enumerate(zip(network.ue, network.bs, strict=True)):
        if scenario.serving[link] or not serving_only:
            block = h[rows[k] : rows[k + 1], columns[j] : columns[j + 1]]
            block[:] = scenario.h[entry, link, : len(block), : block.shape[1]]
    return h
