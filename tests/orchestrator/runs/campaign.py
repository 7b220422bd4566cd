"""Shared by the fault campaigns, which make many seeded runs with a random fault in each.

It has the options that they draw, and the check that every result must pass.
"""

import numpy as np
import pytest

from tests.dense import distance, rzf

NETWORK = {"stations": 4, "users": 4}  # of paper-small, with 4 and 2 antennas
ITERATIVE = ["auto", "bp", "pcg"]
ONE_ROUND = ["central", "cluster", "p-mmse", "team", "gram", "stripe"]
FINISHED = ("converged", "round_limit")


def batches(short, count, each):
    """Return a campaign's parameters, as pairs of a seed and a number of runs.

    One batch of `short` runs is always run. `make test-all` adds `count` batches of `each` runs.
    """
    marks = [pytest.mark.slow, pytest.mark.timeout(1800)]
    slow_batches = [pytest.param(seed, each, marks=marks) for seed in range(1, count + 1)]
    return [(0, short), *slow_batches]


def draw_options(rng):
    """Return random options for one run, drawn with a `random.Random`."""
    algorithm = rng.choice(ITERATIVE + ONE_ROUND)
    options = {
        "seed": rng.randrange(1 << 30),
        "algorithm": algorithm,
        "routing": rng.choice(["direct", "anchor"]),
        "codec": rng.choice(["complex128", "delta4" if algorithm in ITERATIVE else "floor"]),
        "daemons": rng.choice([2, 3, 4]),
    }
    if algorithm in ("auto", "central", "gram"):
        options["power"] = rng.choice(["common", "stream"])
    if algorithm == "stripe":
        options["codec"] = "complex128"  # it sends no CSI
    if algorithm in ("gram", "stripe"):
        options["topology"] = rng.choice(["mesh", "chain", "tree"])
    return options


def check_error(result, h):
    """Check a result's error against NumPy's RZF on `h`, and that `converged` means it is small."""
    if result.error is not None:
        scale = result.arrays["stream_scale"][0, :, None] if "stream_scale" in result.arrays else 1
        error = distance(result.x, rzf(h, scale * result.s[0], 0.01))
        assert result.error == pytest.approx(error, rel=1e-3, abs=1e-11)
    assert result.status != "converged" or result.error <= 1e-5


def without(h, stations):
    """Return the channel [streams, antennas] with zeros for these stations' antennas."""
    is_alive = ~np.isin(range(NETWORK["stations"]), stations)
    return h * np.repeat(is_alive, 4)
