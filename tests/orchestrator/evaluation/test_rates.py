"""The users' rates, against dense formulas and against many real runs."""

import numpy as np
import pytest

from bsnode.wire.reports import PairReport
from orchestrator.evaluation import probing, response
from orchestrator.planning.topology import find_topology, place_on_daemons
from orchestrator.record.latency import latencies
from tests import families
from tests.dense import flat, matrix_of, rzf, small_channel, timeline
from tests.reference_files import SHARED, needs_shared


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
    alpha = (abs(g) ** 2).reshape(19, -1).sum(1).max() ** -0.5
    wanted = user_rates(matrix_of(scenario, False), g, alpha, 10**-12.4, 2)
    assert result.rate["p5"] == pytest.approx(np.percentile(wanted, 5), rel=1e-6)
    assert result.rate["per_user"] == pytest.approx(wanted, rel=1e-6)
    assert wanted.sum() < 0.95 * user_rates(known, g, alpha, 10**-12.4, 2).sum()


def test_probes_come_close_to_the_exact_rate(run, monkeypatch):
    exact = run("cellular", algorithm="central").rate["sum"]
    monkeypatch.setattr(response, "MAX_EXACT_STREAMS", 0)
    probed = run("cellular", algorithm="central").rate
    assert 0 < abs(probed["sum"] / exact - 1) < 0.01
    assert "probes" in probed["estimate"]


@pytest.mark.parametrize("algorithm", ["bp", "amp", "ccoi", "admm"])
def test_every_rounds_rate_is_that_of_its_precoder(run, algorithm):
    options = {"algorithm": algorithm, "rounds": 6, "tol": 0, "rings": 1, "rates": "rounds"}
    symbols, matrix = (run("cellular", **options, precoder=flag) for flag in (False, True))
    found, wanted = ([row["sum_rate"] for row in r.rounds] for r in (symbols, matrix))
    assert found == pytest.approx(wanted, rel=1e-6)
    assert len(set(found)) == 6
    assert symbols.rate["estimate"] is None
    assert run("cellular", **options | {"rounds": 3, "rates": "last"}).rate["sum"] == pytest.approx(
        found[2]
    )


@needs_shared
def test_the_rate_does_not_hang_on_the_symbols(run):
    file = SHARED / "inputs/rate_spread.npy"
    sums = [run(file, layout="ue,bs", beta=0.04, seed=seed).rate["sum"] for seed in range(4)]
    assert sums == pytest.approx([5.36] * 4, abs=0.005)


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "pcg", "rounds": 6},
        {"algorithm": "bp", "rounds": 5, "codec": "delta3", "routing": "anchor"},
        {"algorithm": "auto", "rounds": 12},
    ],
    ids=str,
)
def test_a_fitted_rate_is_that_of_many_real_runs(run, options):
    """Each batch entry is a run with one symbol of its own."""
    h = (
        families.hotspot(0)[0]
        if options["algorithm"] == "auto"
        else small_channel(shape=(12, 2, 12, 4))[0]
    )
    options = options | {"beta": 0.1, "tol": 0}
    one = run(h, layout=families.LAYOUT, **options)
    many = run(np.array([h] * 600), layout=f"batch,{families.LAYOUT}", **options, rates="none")
    x, s = many.x[..., 0].T, many.s[..., 0].T
    y = flat(h) @ x / np.sqrt((abs(x) ** 2).reshape(12, 4, -1).sum(1).mean(1).max())
    signal = abs((y * s.conj()).mean(1)) ** 2
    sinr = signal / ((abs(y) ** 2).mean(1) - signal + 0.1 * 12 / 24)
    assert one.rate["sum"] == pytest.approx(np.log2(1 + sinr).sum(), rel=0.03)
    assert "fitted" in one.rate["estimate"]


def test_a_lossy_rounds_map_is_the_one_that_was_applied(run):
    options = {
        "algorithm": "bp",
        "rounds": 6,
        "tol": 0,
        "delay_ms": 1,
        "real_time": False,
        "lossy_ms": 2,
    }
    lossy, matrix, clean = (
        run("line", **options, **more).rate["sum"]
        for more in ({"loss": 0.3}, {"loss": 0.3, "precoder": True}, {})
    )
    assert lossy == pytest.approx(matrix, rel=1e-6)
    assert lossy != pytest.approx(clean, rel=0.01)


def test_a_part_of_a_huge_batch_stands_for_all(run, monkeypatch):
    options = {"algorithm": "bp", "rounds": 3, "tol": 0, "stations": 4, "users": 3, "batch": 40}
    whole = run("paper-small", **options).rate
    monkeypatch.setattr(probing, "MAX_PROBED_NUMBERS", 1)
    part = run("paper-small", **options).rate
    assert part["sum"] == pytest.approx(whole["sum"], rel=0.1)
    assert (whole["estimate"], part["estimate"]) == (None, "16 of the 40 batch entries were scored")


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
    mean = (abs(rzf(flat(h), np.eye(8), 0.1)) ** 2).reshape(5, -1).sum(1)
    assert result.rate["station_power"] == pytest.approx(mean / (mean / 10 ** (dbm / 10 - 3)).max())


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
    groups = place_on_daemons(graph, list(range(127)), 4)
    assert sorted(map(len, groups)) == [31, 32, 32, 32]
    inside = sum(graph[group][:, group].nnz for group in groups)
    assert inside > 0.55 * graph.nnz  # a quarter, by chance
