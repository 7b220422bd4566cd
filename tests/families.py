"""Seeded channels, ordinary and hard. Each is a source and options for `Testbed.run`."""

import numpy as np

LAYOUT = "ue,ue_ant,bs,bs_ant"


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def paper(seed):
    return "paper-small", {"seed": seed}


def cellular(seed):
    return "cellular", {"seed": seed}


def fully_loaded(seed):
    return "paper-small", {"seed": seed, "stations": 10, "users": 20}


def overloaded(seed):
    return "paper-small", {"seed": seed, "stations": 10, "users": 30}


def _array(h, seed):
    return h / 2, {"seed": seed, "layout": LAYOUT, "beta": 0.01}


def hotspot(seed):
    rng = np.random.default_rng(seed)
    return _array(0.95 * gaussian(rng, 1, 2, 12, 4) + 0.3 * gaussian(rng, 12, 2, 12, 4), seed)


def common_mean(seed):
    rng = np.random.default_rng(seed)
    return _array(gaussian(rng, 12, 2, 12, 4) + rng.uniform(0.3, 2), seed)


def line_of_sight(seed):
    rng = np.random.default_rng(seed)
    users = rng.uniform(-30, 30, (12, 2)) @ [1, 1j]
    ways = users[:, None] - 150 * np.exp(2j * np.pi * np.arange(12) / 12)
    phases = abs(ways)[..., None] / 0.043 + np.sin(np.angle(ways))[..., None] * np.arange(4)
    return _array(np.exp(1j * np.pi * phases)[:, None], seed)


def twin_users(seed):
    h = gaussian(np.random.default_rng(seed), 12, 2, 12, 4)
    h[1] = h[0]
    return _array(h, seed)


FAMILIES = [
    paper,
    cellular,
    fully_loaded,
    overloaded,
    hotspot,
    common_mean,
    line_of_sight,
    twin_users,
]
