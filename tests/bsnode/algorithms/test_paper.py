"""The paper's algorithms, against its equations and an independent implementation."""

from statistics import median

import numpy as np
import pytest
from numpy.linalg import inv

from orchestrator.evaluation.accuracy import Accuracy
from tests.dense import distance, matrix_of, rzf, timeline
from tests.families import gaussian
from tests.reference_files import SHARED, needs_shared

VECTORS = {"bp": {}, "amp": {}, "amp_damped": {"damping": 0.7}, "ccoi": {}, "admm": {"rho": 0.1}}


@pytest.fixture
def iterates(run, monkeypatch):
    """Every round's x of a run."""

    def of(*arguments, **options):
        seen, score = [], Accuracy.score
        with monkeypatch.context() as patch:
            patch.setattr(Accuracy, "score", lambda self, x: seen.append(x) or score(self, x))
            run(*arguments, tol=0, **options)
        return np.array(seen[1:])  # the first is the exact solution

    return of


def on_vectors(iterates, name, routing):
    with np.load(SHARED / "vectors/iterates.npz") as file:
        v = dict(file)
    found = iterates(
        {key: v[key] for key in "HRT"},
        layout="ue,bs,ue_ant,bs_ant",
        beta=v["beta"],
        symbols=v["s"].ravel(),
        algorithm=name.split("_")[0],
        routing=routing,
        rounds=30,
        **VECTORS.get(name, {}),
    )
    return found.reshape(v[name].shape), v[name], v["x"]


@needs_shared
@pytest.mark.parametrize("routing", ["direct", "anchor"])
@pytest.mark.parametrize("name", VECTORS)
def test_iterates_match_the_vectors(iterates, name, routing):
    found, wanted, _ = on_vectors(iterates, name, routing)
    assert abs(found - wanted).max() < 1e-9


@needs_shared
@pytest.mark.parametrize("routing", ["direct", "anchor"])
def test_pcg_matches_the_vectors_while_the_error_is_above_1e_6(iterates, routing):
    found, wanted, exact = on_vectors(iterates, "pcg", routing)
    early = np.array([distance(x, exact) > 1e-6 for x in wanted])
    assert early.sum() > 10
    assert abs(found - wanted)[early].max() < 1e-6


@pytest.mark.parametrize("routing", ["direct", "anchor"])
def test_bp_equals_the_papers_per_edge_equations(iterates, routing):
    rng = np.random.default_rng(1)
    m, n, beta = [1, 3, 2, 2], [2, 4, 3], [0.05, 0.2, 0.1, 0.3]
    edges = [(k, j) for k in range(4) for j in range(3) if (k, j) not in [(0, 1), (3, 0), (3, 2)]]
    h = {(k, j): gaussian(rng, m[k], n[j]) for k, j in edges}
    s = [gaussian(rng, size) for size in m]
    x = {(k, j): np.zeros(n[j]) for k, j in edges}
    v = {(k, j): np.eye(n[j]) for k, j in edges}
    wanted = []
    for _ in range(12):
        e, f = {}, {}
        for k, j in edges:
            others = [edge for edge in edges if edge[0] == k and edge[1] != j]
            spread = sum(h[o] @ v[o] @ h[o].conj().T for o in others) + beta[k] * np.eye(m[k])
            e[k, j] = h[k, j].conj().T @ inv(spread) @ h[k, j]
            f[k, j] = h[k, j].conj().T @ inv(spread) @ (s[k] - sum(h[o] @ x[o] for o in others))

        def belief(j, without, e=e, f=f):
            own = [edge for edge in edges if edge[1] == j and edge[0] != without]
            covariance = inv(sum(e[o] for o in own) + np.eye(n[j]))
            return covariance @ sum(f[o] for o in own), covariance

        for k, j in edges:
            x[k, j], v[k, j] = belief(j, without=k)
        wanted.append(np.concatenate([belief(j, None)[0] for j in range(3)]))

    found = iterates(
        np.block([[h.get((k, j), np.zeros((m[k], n[j]))) for j in range(3)] for k in range(4)]),
        layout="ue*ue_ant,bs*bs_ant",
        user_antennas=m,
        station_antennas=n,
        beta=beta,
        symbols=np.concatenate(s),
        algorithm="bp",
        routing=routing,
        rounds=12,
    )
    assert abs(found[:, 0, :, 0] - wanted).max() < 1e-11


@pytest.mark.parametrize(
    ("preset", "seeds", "algorithm", "most"),
    [
        *[("paper-small", 7, name, 13) for name in ("bp", "amp", "ccoi")],
        ("paper-small", 5, "admm", 1.5 * 50),
        ("cellular", 5, "admm", 1.5 * 36),
        ("paper-large", 1, "bp", 13),
        *[
            pytest.param(
                "paper-large", 3, name, most, marks=[pytest.mark.slow, pytest.mark.timeout(1800)]
            )
            for name, most in (("bp", 13), ("amp", 13), ("ccoi", 14), ("admm", 1.5 * 161))
        ],
    ],
)
def test_throughput_is_within_one_percent_after_the_expected_rounds(
    run, preset, seeds, algorithm, most
):
    options = {"algorithm": algorithm, "routing": "anchor", "tol": 0, "rounds": int(1.5 * most)}
    options["rates"] = "none"  # throughput alone is read, and a large network's rate takes long
    near = [run(preset, seed=seed, **options).within_1_percent for seed in range(seeds)]
    assert median(found["round"] if found else np.inf for found in near) <= most


@pytest.mark.parametrize("routing", ["direct", "anchor"])
@pytest.mark.parametrize("algorithm", ["auto", "bp", "amp", "ccoi", "admm", "pcg", "central"])
def test_a_ragged_disconnected_batched_network_reaches_rzf(run, algorithm, routing):
    """Station 4 and user 5 have no link; the rest form two components."""
    serving = np.zeros((6, 6))
    serving[:3, :3] = serving[3:5, [3, 5]] = 1
    serving[0, 0] = 0
    options = {
        "stations": 6,
        "users": 6,
        "station_antennas": [4, 6, 5, 8, 2, 6],
        "user_antennas": [1, 2, 3, 1, 2, 2],
        "beta": [0.1, 0.3, 0.2, 0.5, 0.1, 0.2],
        "serving": serving,
        "batch": 2,
        "symbols": 3,
    }
    result = run("paper-small", algorithm=algorithm, routing=routing, **options)
    scenario = timeline("paper-small", **options).first
    beta = np.repeat(options["beta"], options["user_antennas"])
    wanted = [rzf(matrix_of(scenario, entry=b), result.s[b], beta) for b in range(2)]
    assert result.status == "converged"
    assert distance(result.x, wanted) < 1e-6
    assert result.error == pytest.approx(distance(result.x, wanted), abs=1e-12)
    assert result.warnings == ["Users with no link: 5.", "Stations with no link: 4."]


def test_throughput_is_the_papers_measure(run):
    result = run("paper-small", algorithm="amp", rounds=3)
    h, s = matrix_of(timeline("paper-small").first), result.s[0]
    sinr = abs(s) ** 2 / (abs(h @ result.x[0] - s) ** 2 + 0.01)
    assert result.throughput == pytest.approx(np.log2(1 + sinr).mean())
