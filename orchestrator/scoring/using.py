"""When and where a precoder is used, and the channel that it meets there."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.scenario.ageing import Drift, doppler_hz
from orchestrator.scenario.matrix import ChannelMatrix, true_matrix
from orchestrator.scenario.network import Scenario
from orchestrator.scoring.response import Channels
from orchestrator.spec import Spec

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
    rho, mean = drift.correlation(moment), 0 if drift.mean is None else drift.mean
    other = rho * drift.z - math.sqrt(1 - rho**2) * (scenario.h - mean)
    later = [other] + ([] if drift.mean is None else [np.broadcast_to(mean, other.shape)])
    now = (
        scenario.derived(true_matrix)
        if rho == 1
        else ChannelMatrix(scenario.network, drift.aged(scenario.h, rho))
    )
    return [now, *(ChannelMatrix(scenario.network, h) for h in later)]


def mixes(spec: Spec, drift: Drift | None, use: Use, channels: int) -> tuple[Array, Array]:
    """The sums of `channels_of` [times, frequencies, K] over which a rate is the mean, and their
    weights [times, frequencies]."""
    if channels == 1 or not drift:
        return np.ones((1, 1, 1)), np.ones((1, 1))
    turns = doppler_hz(spec.speed_kmh or 0, spec.carrier_ghz) * use.span
    times, by_time = _gauss(min(NODES + int(8 * turns), MOST_NODES) if turns else 1)
    offsets, by_offset = _gauss(WIDTH_NODES if spec.delay_spread_ns else 1)
    phases = 2 * np.pi * offsets * 500 * spec.precoder_khz * 1e-9 * spec.delay_spread_ns
    rho = np.outer(
        [drift.correlation(use.age + t * use.span) for t in times], (1 + phases**2) ** -0.5
    )
    found = np.stack([rho, np.sqrt(1 - rho**2), 1 - rho], 2)
    return found[..., :channels], np.outer(by_time, by_offset)


@cache
def _gauss(count: int) -> tuple[Array, Array]:
    """Nodes and weights for a mean from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2
