"""A station that was written from docs/protocol.md alone takes part in a run beside ours."""

import contextlib
import sys

import numpy as np
import pytest

import orchestrator
from tests.processes import ROOT, server, started

# Each user hears two stations of a line, so the tree is 0 - 1 - 2 - 3, with station 1 as its
# root. The sizes of a row's axes are over 1, so that a wrong order of the axes shows.
NETWORK = {
    "stations": 4,
    "users": 6,
    "user_antennas": 2,
    "horizon": 2,
    "batch": 2,
    "beta": 1e-10,
}


@pytest.fixture(scope="module")
def our_urls():
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(server("bsnode")).url for _ in range(3)]


def run_amp(**options):
    return orchestrator.run("line", algorithm="amp", symbols=3, **NETWORK, **options)


def hermitian(matrices):
    return matrices.conj().swapaxes(-1, -2)


@pytest.mark.parametrize(
    ("number", "place"),
    [
        pytest.param(1, "parent 1, children [0, 2]", id="root"),
        pytest.param(2, "parent 1, children [3]", id="inner"),
        pytest.param(3, "parent 2, children []", id="leaf"),
    ],
)
def test_amp_reaches_rzf_with_a_foreign_station(our_urls, number, place):
    with started(sys.executable, ROOT / "tests/foreign_station.py", "--port", 0) as foreign:
        urls = list(our_urls)
        urls.insert(number, foreign.stdout.readline().split()[-1])
        with server("rzf", "serve", "--nodes", ",".join(urls)) as testbed:
            result = run_amp(on=testbed.url)
            early = run_amp(on=testbed.url, rounds=4)
        assert foreign.stdout.readline() == f"Station {number}: {place}\n"

    channel = orchestrator.channel("line", **NETWORK)
    h = channel.h  # [batch, streams, antennas]
    x = hermitian(h) @ np.linalg.solve(h @ hermitian(h) + np.diag(channel.beta), result.s)
    assert result.status == "converged"
    assert np.linalg.norm(result.x - x) <= 1e-6 * np.linalg.norm(x)

    # The station with the highest load must just reach its power limit.
    by_station = x.reshape(NETWORK["batch"], NETWORK["stations"], -1, x.shape[-1])
    powers = np.sum(np.abs(by_station) ** 2, axis=2).mean(axis=(0, 2))
    assert result.alpha**2 * np.max(powers / channel.power) == pytest.approx(1, rel=1e-5)

    # AMP can reach RZF even with wrong covariances, but it then takes another way there.
    ours = run_amp(on="inprocess", rounds=4)
    assert early.status == "round_limit"
    assert np.linalg.norm(early.x - ours.x) <= 1e-10 * np.linalg.norm(ours.x)
