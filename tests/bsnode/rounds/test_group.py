"""Stations that share a process behave as if each had its own."""

import numpy as np
import pytest

from bsnode.algorithms import ALGORITHMS
from bsnode.rounds import sites
from tests.dense import distance, small_channel
from tests.released.record import NETWORKS, figures

LOSSY = {"algorithm": "bp", "delay_ms": 1, "loss": 0.2, "lossy_ms": 2}
METHODS = [
    *({"algorithm": name} for name in ("auto", "amp", "ccoi", "admm", "pcg", "central", "local")),
    {"codec": "delta4"},
    {"algorithm": "amp", "codec": "bfp9"},
    {"algorithm": "central", "codec": "bfp9"},
    {"precoder": True, "unit_norm": True},
    {"algorithm": "mr", "precoder": True, "unit_norm": True},
    {"blocks": 2, "aging": 0.99, "warm_start": True, "backhaul": "dsl", "jitter_ms": 1},
    LOSSY,
    LOSSY | {"codec": "delta4"},
]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: " ".join(map(str, method.values())))
@pytest.mark.parametrize(("network", "routing"), [("ragged", "direct"), ("chain", "anchor")])
def test_any_grouping_gives_the_same_x_and_bytes(run, on_daemons, network, routing, method):
    source, options = NETWORKS[network]
    options = options | method | {"routing": routing, "rounds": 25, "tol": 1e-3, "real_time": False}
    together = run(source, **options)
    for daemons in (3, None):
        apart = on_daemons(source, **options, daemons=daemons)
        assert distance(apart.x, together.x) < 1e-12, apart.message
        found, wanted = figures(apart), figures(together)
        found["links"] = [link for link in found["links"] if link[2]]  # not a handshake alone
        for name in ("error", "alpha", "modelled_seconds"):
            assert found.pop(name) == pytest.approx(wanted.pop(name), rel=1e-9, abs=1e-12)
        assert found == wanted


@pytest.mark.parametrize("algorithm", ["auto", "ccoi", "pcg", "central"])
def test_a_group_cut_into_cohorts_gives_the_same(run, monkeypatch, algorithm):
    options = {"algorithm": algorithm, "rings": 1, "codec": "delta4", "rounds": 12}
    whole = run("cellular", **options)
    monkeypatch.setattr(sites, "COHORT_NUMBERS", 500)
    cut = run("cellular", **options)
    assert distance(cut.x, whole.x) < 1e-12
    assert cut.backhaul["message_bytes"] == whole.backhaul["message_bytes"]


def reached(run, algorithm, rounds, routing="direct"):
    """The stations of a chain whose x depends on station 0's channel, or its own user's symbol."""
    h, options = small_channel(shape=(9, 2, 8, 3))
    options |= {"serving": np.eye(9, 8) + np.eye(9, 8, -1), "rounds": rounds, "tol": 0}
    options |= {"algorithm": algorithm, "routing": routing} | (
        {"rho": 1} if algorithm == "admm" else {}
    )
    other, s = h.copy(), np.ones(18)
    other[:, :, 0] *= 1j
    before = run(h, **options, symbols=s).x
    after = run(other, **options, symbols=np.r_[-s[:2], s[2:]]).x
    return np.flatnonzero((before != after).reshape(8, 3).any(1)).tolist()


@pytest.mark.parametrize("routing", ["direct", "anchor"])
@pytest.mark.parametrize("algorithm", ["bp", "amp", "admm"])
def test_within_a_group_news_travels_one_neighbour_a_round(run, algorithm, routing):
    idle = algorithm == "admm"  # its first x is zero
    assert reached(run, algorithm, 4 + idle, routing) == [0, 1, 2, 3]


@pytest.mark.parametrize("algorithm", ["local", "mr"])
def test_within_a_group_nothing_travels_unsent(run, algorithm):
    assert reached(run, algorithm, 1) == [0]


def test_a_leak_between_stations_of_a_group_would_be_seen(run, monkeypatch):
    class Leaky(ALGORITHMS["bp"]):
        vectorized = True

        def round(self):
            yield from super().round()
            self.x = self.x + 1e-9 * self.x.mean(0)

    monkeypatch.setitem(ALGORITHMS, "leaky", Leaky)
    assert reached(run, "leaky", 4) == list(range(8))
