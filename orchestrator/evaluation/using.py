"""When and where a precoder is used, and the channel that it meets there."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.evaluation.response import Channels
from orchestrator.spec import Spec
from orchestrator.world.ageing import doppler_hz
from orchestrator.world.matrix import ChannelMatrix, true_matrix
from orchestrator.world.network import Scenario

NODES, MOST_NODES, WIDTH_NODES = 6, 64, 4  # of Gauss's rule, over time and over frequency


class Use(NamedTuple):
    """The CSI is `age` seconds old at first, and is used for `span` more."""

    age: float = 0.0
    span: float = 0.0


def use_of(spec: Spec, delay: float, sent: tuple[bool, bool], carrier: bool) -> Use:
    """`sent` says whether a block has messages of the class channel, and whether any at all."""
    age = (delay if spec.age_ms is None else spec.age_ms / 1e3) * sent[1]
    return Use(age, carrier * (spec.share_every if sent[0] else 1) * spec.block_ms / 1e3)


def channels_of(scenario: Scenario, moves: bool, moment: float) -> Channels:
    """The channel `moment` seconds after it was measured. If it `moves`, also what is independent
    of that, and any line of sight."""
    drift = scenario.drift
    if not (moves and drift):
        return [scenario.derived(true_matrix)]
    rho, mean = drift.correlation(moment - scenario.ahead), 0 if drift.mean is None else drift.mean
    other = rho * drift.z - math.sqrt(1 - rho**2) * (scenario.h - mean)
    later = [other] + ([] if drift.mean is None else [np.broadcast_to(mean, other.shape)])
    now = (
        scenario.derived(true_matrix)
        if rho == 1
        else ChannelMatrix(scenario.network, drift.aged(scenario.h, rho))
    )
    return [now, *(ChannelMatrix(scenario.network, h) for h in later)]


def channels_in_use(spec: Spec, scenario: Scenario, use: Use) -> Channels:
    """Of a channel that goes on by itself: at the pilots, at each moment of its use, and with a
    delay spread what is independent of it, and any line of sight."""
    later, drift = scenario.later, scenario.drift
    assert later and drift
    arrays = [later.true(use.age + t * use.span) for t in _times(spec, use)[0]] if any(use) else []
    if spec.delay_spread_ns:
        arrays += [drift.z] + ([] if drift.mean is None else [drift.mean + 0 * drift.z])
    return [scenario.derived(true_matrix), *(ChannelMatrix(scenario.network, h) for h in arrays)]


def mixes(spec: Spec, scenario: Scenario, use: Use, channels: int) -> tuple[Array, Array]:
    """The sums of those channels [times, frequencies, K] over which a rate is the mean, and their
    weights [times, frequencies]."""
    if channels == 1 or not (drift := scenario.drift):
        return np.ones((1, 1, 1)), np.ones((1, 1))
    times, by_time = _times(spec, use)
    offsets, by_offset = _gauss(WIDTH_NODES if spec.delay_spread_ns else 1)
    phases = 2 * np.pi * offsets * 500 * spec.precoder_khz * 1e-9 * spec.delay_spread_ns
    kept = np.ones(len(times))
    if not scenario.later:
        kept = np.array([drift.correlation(use.age + t * use.span) for t in times])
    rho = np.outer(kept, (1 + phases**2) ** -0.5)
    found = np.stack([rho, np.sqrt(1 - rho**2), 1 - rho], 2)
    if scenario.later:
        others = bool(spec.delay_spread_ns) * (1 + (drift.mean is not None))
        own = np.eye(len(times), channels - others, k=any(use))[:, None] * found[..., :1]
        found = np.concatenate([own, found[..., 1:]], 2)
    return found[..., :channels], np.outer(by_time, by_offset)


def _times(spec: Spec, use: Use) -> tuple[Array, Array]:
    turns = doppler_hz(spec.speed_kmh or 0, spec.carrier_ghz) * use.span
    return _gauss(min(NODES + int(8 * turns), MOST_NODES) if use.span and spec.moves else 1)


@cache
def _gauss(count: int) -> tuple[Array, Array]:
    """Nodes and weights for a mean from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2
