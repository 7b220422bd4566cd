"""What the fault campaigns draw, and what they hold every result to."""

import numpy as np
import pytest

from tests.dense import distance, rzf

NETWORK = {"stations": 4, "users": 4}  # of paper-small, with 4 and 2 antennas
ITERATIVE = ["auto", "bp", "pcg"]
ONE_ROUND = ["central", "cluster", "p-mmse", "team", "gram", "stripe"]
FINISHED = ("converged", "round_limit")


def batches(short, count, each):
    """(seed, runs): a short one for every test run, and `count` for `make test-all`."""
    marks = [pytest.mark.slow, pytest.mark.timeout(1800)]
    return [(0, short), *(pytest.param(seed + 1, each, marks=marks) for seed in range(count))]


def draw_options(rng):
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
    """The error is that of the x beside it, by NumPy's RZF, and `converged` means what it says."""
    if result.error is not None:
        scale = result.arrays["stream_scale"][0, :, None] if "stream_scale" in result.arrays else 1
        error = distance(result.x, rzf(h, scale * result.s[0], 0.01))
        assert result.error == pytest.approx(error, rel=1e-3, abs=1e-11)
    assert result.status != "converged" or result.error <= 1e-5


def without(h, stations):
    return h * np.repeat(~np.isin(range(NETWORK["stations"]), stations), 4)
