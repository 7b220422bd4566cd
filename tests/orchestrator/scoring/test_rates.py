import numpy as np
import pytest

from bsnode.wire.reports import PairReport
from orchestrator.planning.topology import find_topology, place
from orchestrator.scoring import rates
from orchestrator.scoring.latency import latencies
from tests.dense import flat, matrix_of, rzf, small_channel, timeline


def user_rates(h, g, alpha, noise, antennas):
    through = abs(alpha * h @ g) ** 2
    sinr = np.diag(through) / (through.sum(1) - np.diag(through) + noise)
    return np.log2(1 + sinr).reshape(-1, antennas).sum(1)


@pytest.mark.parametrize("options", [{}, {"precoder": True}, {"algorithm": "mr"}], ids=str)
def test_rates_count_the_links_outside_a_cluster(run, options):
    scenario = timeline("cellular", strongest=3).first
    result = run("cellular", strongest=3, tol=1e-9, **options)
    known = matrix_of(scenario)
    g = rzf(known, np.eye(76), scenario.beta[0])
    if "algorithm" in options:
        g = known.conj().T / scenario.beta[0]
    wanted = user_rates(matrix_of(scenario, False), g, result.alpha, 10**-12.4, 2)
    assert result.rate["per_user"] == pytest.approx(wanted, rel=1e-6)
    assert wanted.sum() < 0.95 * user_rates(known, g, result.alpha, 10**-12.4, 2).sum()


def test_probes_come_close_to_the_exact_rate(run, monkeypatch):
    exact = run("cellular", algorithm="central").rate["sum"]
    monkeypatch.setattr(rates, "EXACT_UP_TO", 0)
    assert 0 < abs(run("cellular", algorithm="central").rate["sum"] / exact - 1) < 0.01


def test_the_rate_of_an_unfinished_run_is_close_to_its_precoders(run):
    options = {"algorithm": "bp", "rounds": 5, "tol": 0}
    from_symbols = run("paper-small", **options, symbols=200).rate["sum"]
    assert from_symbols == pytest.approx(
        run("paper-small", **options, precoder=True).rate["sum"], rel=0.06
    )


@pytest.mark.parametrize("stronger", ["channel", "power"])
def test_every_power_limit_holds_and_one_is_met(run, stronger):
    h, options = small_channel()
    dbm = np.full(5, 30.0)
    if stronger == "channel":
        h[:, :, 2] *= 10**1.5
    else:
        dbm[2] += 30
    result = run(h, **options, tx_power_dbm=dbm, noise_dbm=10, symbols=6)
    powers = (abs(result.alpha * result.x[0]) ** 2).reshape(5, 3, 6).sum(1).mean(1)
    assert (powers / 10 ** (dbm / 10 - 3)).max() == pytest.approx(1, abs=1e-12)
    assert result.rate["station_power"] == pytest.approx(powers)


def test_a_files_throughput_takes_its_noise_from_beta(run):
    h, options = small_channel()
    result = run(h, **options, symbols=4)
    s = result.s[0]
    x = rzf(flat(h), s, 0.1)
    noise = 0.1 * (abs(x) ** 2).sum(0).mean() / 8
    wanted = np.log2(1 + abs(s) ** 2 / (abs(flat(h) @ x - s) ** 2 + noise)).mean()
    assert result.reference["throughput"] == pytest.approx(wanted)


def test_imperfect_csi_costs_rate_but_no_accuracy(run):
    perfect, rough = (run("paper-small", algorithm="pcg", csi_error=e) for e in (0, 0.1))
    assert rough.error < 1e-6
    assert rough.rate["sum"] < 0.8 * perfect.rate["sum"]


def test_latency_holds_when_clocks_differ():
    steps, sends = np.arange(3.0), np.array([1.0, 2.0, 3.0])
    forth, back, offset = np.array([0.002, 0.005, 0.003]), np.array([0.004, 0.002, 0.009]), 777.0
    there, home = np.c_[[0] * 3, [1] * 3, steps], np.c_[[1] * 3, [0] * 3, steps]
    times = [
        (np.c_[there, sends], np.c_[home, sends + back]),
        (np.c_[home, sends + offset], np.c_[there, sends + forth + offset]),
    ]
    reports = [PairReport.model_construct(sent=sent, arrived=arrived) for sent, arrived in times]
    found = latencies(reports)
    assert np.allclose([found[0, 1], found[1, 0]], [forth, back])


def test_anchors_are_spread_and_neighbours_placed_together():
    assert np.bincount(find_topology(timeline("paper-small").first, True).anchors).max() <= 2
    graph = find_topology(timeline("cellular", rings=6).first, False).neighbours
    groups = place(graph, list(range(127)), 4)
    assert sorted(map(len, groups)) == [31, 32, 32, 32]
    inside = sum(graph[group][:, group].nnz for group in groups)
    assert inside > 0.55 * graph.nnz  # a quarter, by chance
