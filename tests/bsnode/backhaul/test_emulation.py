import numpy as np
import pytest

from bsnode.backhaul.emulation import Emulator
from bsnode.exchange.roster import build_rosters
from orchestrator import InputError
from orchestrator.options.groups import BackhaulOptions
from orchestrator.planning.cable_graph import CableGraph
from orchestrator.planning.cabling import make_cabling
from tests.dense import TINY, deployment

MODELLED = {"real_time": False}


@pytest.mark.parametrize(("routing", "hops"), [("direct", 1), ("anchor", 2)])
def test_modelled_time_of_delay(run, routing, hops):
    options = {"algorithm": "amp", "routing": routing, "rounds": 5, "tol": 0, "delay_ms": 10}
    result = run("paper-small", **TINY, **options, **MODELLED)
    times = [row["modelled_seconds"] for row in result.rounds]
    # The last round also agrees on alpha: one hop up the tree, and one down.
    assert times == pytest.approx([0.01 * hops] * 4 + [0.01 * (hops + 2)])


def test_modelled_time_of_a_slow_link(run):
    """ADMM's first message is 5 bytes of header and 2 antennas x 3 symbols x 16 bytes."""
    options = {"stations": 3, "users": 1, "symbols": 3, "algorithm": "admm", "rounds": 3}
    links = [{"between": [2, 1], "rate_mbps": 0.01}]
    result = run("paper-small", **options, delay_ms=4, links=links, **MODELLED)
    assert result.rounds[0]["modelled_seconds"] == pytest.approx(0.004 + 101 * 8 / 1e4)
    with pytest.raises(InputError, match="no cable joins stations 0 and 7"):
        run("paper-small", **options, links=[{"between": [0, 7]}])


def test_real_time_waits_and_models_the_same_on_daemons(run, on_daemons):
    options = TINY | {"backhaul": "wireless", "jitter_ms": 2, "loss": 0.1, "rounds": 8}
    real, modelled = on_daemons("paper-small", **options), run("paper-small", **options, **MODELLED)
    assert real.backhaul["modelled_seconds"] == pytest.approx(modelled.backhaul["modelled_seconds"])
    assert real.backhaul["seconds"] > 0.7 * real.backhaul["modelled_seconds"] > 0.04
    assert real.backhaul["modelled_resent_bytes"] > 0
    assert np.array_equal(real.x, run("paper-small", **TINY, rounds=8).x)


def test_jitter_and_loss_follow_their_settings():
    run = deployment([0], "paper-small", **TINY, delay_ms=10, jitter_ms=3, loss=0.2)
    emulator = Emulator(*build_rosters(run), run.emulation.impairments, 0)
    carried = [emulator.carry(*np.array([[0], [100], [now]])) for now in range(4000)]
    transits = [message.transit_s[0] for message in carried if not message.resends[0]]
    assert 1 - len(transits) / 4000 == pytest.approx(0.2, abs=0.02)
    assert (min(transits), max(transits)) == pytest.approx((0.007, 0.013), abs=1e-4)


@pytest.mark.parametrize(
    ("name", "delay", "rate"),
    [
        ("fibre", (5, 10), (100, 1000)),
        ("dsl", (15, 60), (10, 100)),
        ("wireless", (5, 35), (10, 100)),
    ],
)
def test_a_profile_draws_delays_and_rates_across_its_ranges(name, delay, rate):
    graph = CableGraph(16, [], np.column_stack(np.triu_indices(16, 1)), mesh=True)
    drawn = make_cabling(graph, BackhaulOptions(backhaul=name), seed=0).impairments
    for values, (low, high) in zip((drawn.delay_ms, drawn.rate_mbps), (delay, rate), strict=True):
        assert low <= values.min() < low + (high - low) / 10
        assert high >= values.max() > high - (high - low) / 10


@pytest.mark.parametrize("codec", ["complex128", "delta4"])
@pytest.mark.parametrize("routing", ["direct", "anchor"])
@pytest.mark.parametrize("preset", ["paper-small", "cellular"])
def test_lossy_bp_converges_with_a_tenth_lost(run, preset, routing, codec):
    options = {"algorithm": "bp", "routing": routing, "codec": codec, "delay_ms": 1, "loss": 0.1}
    result = run(preset, **options, lossy_ms=2, **MODELLED)
    assert (result.status, result.error < 1e-6) == ("converged", True), result
    assert result.backhaul["late_messages"] / result.backhaul["messages"] == pytest.approx(
        0.1, abs=0.03
    )


def test_lossy_mode_is_refused_where_it_cannot_work(run):
    with pytest.raises(InputError, match="amp does not work with lossy_ms; use bp"):
        run("paper-small", algorithm="amp", loss=0.1, lossy_ms=2)


def test_the_rate_by_a_deadline_is_that_of_a_run_cut_there(run):
    options = {"algorithm": "bp", "delay_ms": 10, **MODELLED}
    result = run("paper-small", **options, deadline_ms=65)  # four rounds, and two hops for alpha
    assert result.deadline["round"] == 4
    cut = run("paper-small", **options, rounds=4)
    assert result.deadline["rate"]["sum"] == pytest.approx(cut.rate["sum"])
    assert cut.rate["sum"] < 0.9 * result.rate["sum"]
    assert run("paper-small", **options, rounds=2, deadline_ms=5).deadline["rate"] is None
