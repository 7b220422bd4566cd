"""A scheme's option that is an array or a file, on every way to the stations."""

import csv
import hashlib
import json
import os

import numpy as np
import pytest
from distributed import LocalCluster

import orchestrator
from orchestrator import InputError, Result, Testbed
from tests.processes import ok, rzf, server

PLUG_IN = """
import numpy as np
from bsnode.algorithms import Beamformer, Contract, Option

class Learned(Beamformer):
    contract = Contract(
        pattern="nobody",
        power="fractional",
        needs={"heard"},
        options={"weights": Option(None, "weights", array=True), "ridge": Option(1.0)},
    )

    def directions(self):
        site = self.site
        weights = self.params["weights"]
        if weights is None:
            ridge = self.params["ridge"]
        elif isinstance(weights, dict):
            assert weights["file"].dtype == np.float32 and weights["mask"].dtype == bool
            ridge = float(weights["file"][weights["mask"]].sum())
        else:
            ridge = weights.sum()
        gram = site.heard.conj().swapaxes(1, 2) @ site.heard + ridge * site.eye_n
        return site.h @ np.linalg.inv(gram)[:, None]
"""
FEW = {"stations": 2, "users": 3}


def layers(ridge):
    return {"file": np.float32([ridge, 7]), "mask": np.array([True, False])}


@pytest.fixture
def scheme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "learned.py").write_text(PLUG_IN)
    return f"{tmp_path}/learned.py:Learned"


@pytest.fixture
def rate_at(run, scheme):
    """Give the sum rate for a ridge that goes to the scheme as a plain number."""

    def rate(ridge):
        return pytest.approx(run("line", algorithm=scheme, ridge=ridge, **FEW).rate["sum"])

    assert rate(2) != rate(4096).expected
    return rate


def test_arrays_and_files_reach_the_stations(run, on_daemons, scheme, rate_at, tmp_path):
    np.save("one.npy", [4000, 96])
    for weights in (np.array([4000, 96]), [4096], layers(4096), "one.npy", tmp_path / "one.npy"):
        for runner in (run, on_daemons):
            result = runner("line", algorithm=scheme, weights=weights, **FEW)
            assert result.rate["sum"] == rate_at(4096)
            assert isinstance(json.loads(json.dumps(result.spec))["params"]["weights"], str)
    checksum = hashlib.sha256((tmp_path / "one.npy").read_bytes()).hexdigest()
    assert result.inputs == {"params.weights": checksum}


def test_a_claim_is_tested_with_the_arrays(run, tmp_path):
    code = PLUG_IN.partition("        site = self.site")[0].replace(
        'needs={"heard"}', "vectorized=True"
    )
    code += "        return self.site.h * self.params['weights'][0]"
    (tmp_path / "claims.py").write_text(code)
    result = run("line", algorithm=f"{tmp_path}/claims.py:Learned", weights=[200.0], **FEW)
    assert not any("vectorized" in warning for warning in result.warnings)
    assert result.status != "failed"


def test_a_scenario_file_names_a_file_beside_it(run, scheme, rate_at, tmp_path):
    (tmp_path / "sub").mkdir()
    np.save("sub/w.npy", [2.0])
    for line in ('weights = "w.npy"', 'params = {weights = "w.npy"}'):
        text = f'preset = "line"\nalgorithm = "{scheme}"\n{line}'
        (tmp_path / "sub/case.toml").write_text(text)
        assert run("sub/case.toml", **FEW).rate["sum"] == rate_at(2)


def test_a_comparison_tells_two_sets_of_weights_apart(scheme, rate_at):
    long = np.zeros(5000)  # whose middle NumPy does not print
    schemes = [(scheme, {"weights": np.insert(long, 2500, ridge)}) for ridge in (2, 4096)]
    found = orchestrator.compare("line", [*schemes, scheme], weights=[2], on="inprocess", **FEW)
    assert [result.rate["sum"] for result in found.values()] == [*map(rate_at, (2, 4096, 2))]
    assert max(map(len, found)) < 40


@pytest.mark.slow
def test_a_sweep_varies_weights_and_follows_a_file(scheme, rate_at, tmp_path):
    for ridge in (2, 4096):
        np.save("w.npy", [ridge])
        vary = {"weights": [np.array([1.0, 1.0]), layers(4096), "w.npy"]}
        rows = orchestrator.sweep("line", vary, algorithm=scheme, seeds=1, jobs=1, out="o", **FEW)
        assert [row["sum_rate"] for row in rows] == [*map(rate_at, (2, 4096, ridge))]
    assert (tmp_path / "o/journal.jsonl").read_text().count("\n") == 4
    with (tmp_path / "o/sweep.csv").open() as file:
        assert [row["weights"][:6] for row in csv.DictReader(file)] == ["array:", "array:", "w.npy"]


def test_dask_workers_are_sent_the_arrays(scheme, rate_at):
    local = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as cluster:
        there = {"scheduler": cluster.scheduler_address, "seeds": 1}
        vary = {"weights": [layers(4096), np.ones(2)]}
        rows = orchestrator.sweep("line", vary, algorithm=scheme, **there, **FEW)
    assert [row["sum_rate"] for row in rows] == [rate_at(4096), rate_at(2)]


@pytest.mark.slow
def test_a_frontiers_point_repeats_with_its_arrays(run, scheme):
    fixed = {"strongest": 2, "power": "fractional", "layers": 2, "beta": 1e-12, "batch": 2}
    found = orchestrator.frontier(
        "line", schemes=[scheme], weights=layers(2), jobs=1, **fixed, **FEW
    )
    point = next(point for point in found.points if point["algorithm"] == "Learned")
    assert run("line", **point["options"]).rate["sum"] == pytest.approx(point["sum_rate"])


def test_a_stored_run_keeps_arrays_and_notices_a_changed_file(scheme, rate_at, tmp_path):
    np.save("w.npy", [2.0])
    with Testbed("inprocess", store=True) as testbed:
        from_memory = testbed.run("line", algorithm=scheme, weights=layers(4096), **FEW)
        from_file = testbed.run("line", algorithm=scheme, weights="w.npy", **FEW)
        assert testbed.repeat(from_file).rate["sum"] == rate_at(2)
        retimed = orchestrator.retime(from_file, receiver="mmse")
        new = testbed.run("line", algorithm=scheme, weights="w.npy", receiver="mmse", **FEW)
        assert retimed.rate["sum"] == pytest.approx(new.rate["sum"])
        np.save("w.npy", [3.0])
        with pytest.raises(InputError, match=r"w\.npy has changed since that run"):
            testbed.repeat(from_file)
    again = rzf("runs", "repeat", from_memory.id, "--on", "inprocess", "--json")
    assert json.loads(again.stdout)["rate"]["sum"] == rate_at(4096)


def test_a_saved_result_says_that_its_arrays_are_gone(run, scheme):
    run("line", algorithm=scheme, weights=[2.0], **FEW).save("saved.npz")
    saved = Result.load("saved.npz")
    saved.spec["params"]["weights"] = "array:" + "0" * 12
    with Testbed("inprocess") as testbed, pytest.raises(InputError, match="store=True"):
        testbed.repeat(saved)


def test_bad_arrays_are_refused_in_words(run, scheme, tmp_path):
    np.save("pickled.npy", np.array([{}], object))
    np.save("cut.npy", np.ones(100))
    os.truncate("cut.npy", 200)
    np.savez("words.npz", name="Ada")
    for options, words in (
        ({"weights": "pickled.npy"}, "no whole .npy or .npz file"),
        ({"weights": "cut.npy"}, "no whole .npy or .npz file"),
        ({"weights": "words.npz"}, "give only numbers"),
        ({"weights": "missing.npz"}, "missing.npz is no file"),
        ({"weights": {"layer": {"w": [1]}}}, r"weights\['layer'\] holds more than numbers"),
        ({"weights": [[1, 2], [3]]}, "is no array"),
        ({"ridge": np.ones(2)}, "array=True"),
    ):
        with pytest.raises(InputError, match=words):
            run("line", algorithm=scheme, **options, **FEW)


def test_a_server_takes_uploads_and_reads_no_path(rate_at, tmp_path):
    installed = tmp_path / "only-on-the-server"
    about = installed / "learned-1.dist-info"
    about.mkdir(parents=True)
    (installed / "learned.py").write_text(PLUG_IN)
    (about / "METADATA").write_text("Name: learned\nVersion: 1\n")
    (about / "entry_points.txt").write_text("[rzf.algorithms]\nlearned = learned:Learned\n")
    np.save("w.npy", [4096.0])
    path = str(tmp_path / "w.npy")
    search_path = os.pathsep.join([str(installed), os.environ.get("PYTHONPATH", "")])
    env = {"PYTHONPATH": search_path, "RZF_DATA_DIR": str(tmp_path / "store")}
    with server("rzf", "serve", env=env) as api:
        with Testbed(api.url) as testbed:
            for weights in (layers(4096), "w.npy"):
                result = testbed.run(
                    "line", algorithm="learned", params={"weights": weights}, **FEW
                )
                assert result.rate["sum"] == rate_at(4096)
            again = testbed.repeat(result)
            assert again.rate["sum"] == rate_at(4096)
            assert "learned may have changed" in again.warnings[-1]
            with pytest.raises(InputError, match="array=True"):
                testbed.run("line", algorithm="learned", params={"ridge": [1, 2]}, **FEW)

        named = {"preset": "line", "algorithm": "learned", "params": {"weights": path}}
        for route, body in (
            ("/runs", named),
            ("/frontiers", {"options": named}),
            ("/frontiers", {"options": {"preset": "line"}, "schemes": [f"learned weights={path}"]}),
        ):
            assert "a server reads no paths" in api.post(route, json=body).text
        assert len(ok(api.get("/uploads"))) == 3
