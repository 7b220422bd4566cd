"""RZF in plain dense NumPy, to test against, and builders of a run's inner parts."""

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

TINY = {"stations": 3, "users": 3}  # these options make the preset paper-small quick to run


def rzf(h, s, beta):
    """Return x = H^H (H H^H + beta I)^-1 s, for the matrix h [streams, antennas]."""
    ridge = np.diag(np.broadcast_to(beta, len(h)))
    return h.conj().T @ np.linalg.solve(h @ h.conj().T + ridge, s)


def flat(h):
    """Return a channel [ue, ue_ant, bs, bs_ant] as the matrix [streams, antennas]."""
    return h.reshape(h.shape[0] * h.shape[1], -1)


def distance(a, b):
    """Return the norm of a - b, relative to that of b."""
    return np.linalg.norm(np.ravel(a) - np.ravel(b)) / np.linalg.norm(b)


def small_channel(seed=0, shape=(4, 2, 5, 3)):
    """Return a Rayleigh channel [ue, ue_ant, bs, bs_ant], and the options that read it."""
    return gaussian(np.random.default_rng(seed), *shape), {"layout": LAYOUT, "beta": 0.1}


def loaded(source, **options):
    """Return the spec of these options, and their network with its first channel."""
    spec, arrays = resolve(source, options)
    return spec, LoadedDrop(spec, find_inputs(spec, None, arrays), provider=None)


def timeline(source, **options):
    """Return the timeline that gives the scenario of each block of such a run."""
    spec, inputs = loaded(source, **options)
    return Timeline(inputs.drop, contract_of(spec))


def planned(source, **options):
    """Return the plan of such a run, and the scenario of its first block."""
    spec, inputs = loaded(source, **options)
    scenario = Timeline(inputs.drop, contract_of(spec)).first
    return inputs.plan(settings_of(spec), scenario), scenario


def deployment(hosted, source, address="", **options):
    """Return the deployment of a daemon that hosts these stations, with all others at `address`."""
    plan, scenario = planned(source, **options)
    spec, _ = resolve(source, options)
    addresses = dict.fromkeys(plan.stations, address)
    message = deployment_for(plan, scenario, hosted, addresses)
    message.emulation = emulation_for(plan, lay_cables(plan, settings_of(spec)), hosted)
    return message


def aged(scenario, rho):
    """Return the scenario with a later channel, which has the correlation rho with this one."""
    ageing = scenario.channel.ageing
    h = ageing.expected(scenario.h, rho) + np.sqrt(1 - rho**2) * ageing.draw(False)
    return replace(scenario, channel=replace(scenario.channel, h=h))


def matrix_of(scenario, serving_only=True, entry=0):
    """Return one draw of a scenario's true channel as the matrix [streams, antennas]."""
    network = scenario.network
    rows = network.user_starts
    columns = network.station_starts
    h = np.zeros((rows[-1], columns[-1]), complex)
    for link, (user, station) in enumerate(zip(network.ue, network.bs, strict=True)):
        if scenario.serving[link] or not serving_only:
            block = h[rows[user] : rows[user + 1], columns[station] : columns[station + 1]]
            block[:] = scenario.h[entry, link, : len(block), : block.shape[1]]
    return h
