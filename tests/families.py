"""Families of channels, ordinary and hard.

Each takes a seed, and returns the source and the options of a run:

    source, options = hotspot(seed=0)
    result = run(source, **options, algorithm="auto")
"""

import numpy as np

LAYOUT = "ue,ue_ant,bs,bs_ant"


def gaussian(rng, *shape):
    """Return complex Gaussian numbers of variance 1."""
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def paper(seed):
    return "paper-small", {"seed": seed}


def cellular(seed):
    return "cellular", {"seed": seed}


def fully_loaded(seed):
    """Return a network with as many streams as antennas."""
    return "paper-small", {"seed": seed, "stations": 10, "users": 20}


def overloaded(seed):
    """Return a network with more streams than antennas."""
    return "paper-small", {"seed": seed, "stations": 10, "users": 30}


def _array(h, seed):
    return h / 2, {"seed": seed, "layout": LAYOUT, "beta": 0.01}


def hotspot(seed):
    """Return users that stand close together, and so have nearly the same channel."""
    rng = np.random.default_rng(seed)
    common = gaussian(rng, 1, 2, 12, 4)
    individual = gaussian(rng, 12, 2, 12, 4)
    return _array(0.95 * common + 0.3 * individual, seed)


def common_mean(seed):
    """Return a channel whose entries all have the same mean, which AMP takes to be 0."""
    rng = np.random.default_rng(seed)
    return _array(gaussian(rng, 12, 2, 12, 4) + rng.uniform(0.3, 2), seed)


def line_of_sight(seed):
    """Return a channel with no fading, from stations on a circle to users near its middle."""
    rng = np.random.default_rng(seed)
    half_wavelength_m = 0.043
    users_m = rng.uniform(-30, 30, (12, 2)) @ [1, 1j]  # positions in the complex plane
    stations_m = 150 * np.exp(2j * np.pi * np.arange(12) / 12)
    paths_m = (users_m[:, None] - stations_m)[..., None]
    phases = abs(paths_m) / half_wavelength_m + np.sin(np.angle(paths_m)) * np.arange(4)
    return _array(np.exp(1j * np.pi * phases)[:, None], seed)


def twin_users(seed):
    """Return a channel that is singular, since two users have the same one."""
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
