"""Every call takes NumPy's numbers where it takes Python's, and gives the same plain result."""

import json

import numpy as np

import orchestrator

PLAIN = {"stations": 2, "users": 2, "station_antennas": 2, "seed": 1, "snr_db": 8.5, "symbols": 2}
NUMPY = {
    "stations": np.int64(2),
    "users": np.int32(2),
    "station_antennas": np.array(2),
    "seed": np.uint8(1),
    "snr_db": np.float32(8.5),
    "symbols": np.int16(2),
}


def test_runs_scores_and_retiming(run):
    wanted = run("line", **PLAIN, algorithm="wmmse", steps=2, whole_carrier=True)
    found = run("line", **NUMPY, algorithm="wmmse", steps=np.int8(2), whole_carrier=np.True_)
    assert json.dumps(found.spec) == json.dumps(wanted.spec)
    assert orchestrator.retime(found, gops=np.int64(500)).spec["gops"] == 500
    scored = orchestrator.score("line", found.G, block=np.int64(0), keep_powers=np.True_, **NUMPY)
    assert scored == orchestrator.score("line", found.G, keep_powers=True, **PLAIN)


def test_an_open_run():
    with orchestrator.Testbed("inprocess") as testbed, testbed.open("line", **NUMPY) as live:
        assert live.step(np.int64(2))["rounds"] == 2
        live.step(blocks=np.uint8(1))
        assert np.array_equal(live.x(np.int64(0)), live.x())


def test_studies(studies_in_this_process, tmp_path):
    one = np.int64(1)
    vary = {"damping": np.linspace(0.5, 1, 2, dtype=np.float32)}
    rows = orchestrator.sweep("line", vary, seeds=one, jobs=one, **NUMPY)
    assert json.dumps([[row["damping"], row["seed"]] for row in rows]) == "[[0.5, 1], [1.0, 1]]"

    fixed = {"strongest": one, "layers": one, "beta": np.float32(1), "batch": one}
    study = {"schemes": ["mr"], "budget_mbps": np.float32(100), "seeds": one, "jobs": one}
    orchestrator.frontier("line", **study, **fixed, **NUMPY, out=tmp_path)
    saved = json.loads((tmp_path / "frontier.json").read_text())
    assert (saved["seeds"], saved["budget_mbps"]) == (1, 100)
