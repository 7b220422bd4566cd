import csv
import json
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

from orchestrator import InputError, Result, Testbed
from orchestrator.figures.report import write_report
from orchestrator.results.store import Store
from tests.dense import TINY, distance, flat, rzf, small_channel
from tests.processes import all_gone, descendants, eventually, ok, server

VERSION_1 = Path(__file__).with_name("store-version-1")


def test_a_store_of_version_1_opens_whole(tmp_path):
    store = Store(shutil.copytree(VERSION_1, tmp_path / "store"))
    (line,) = store.briefs()
    result = store.load(line["id"])
    h, _ = small_channel()
    assert (result.name, result.status, len(result.rounds)) == ("kept", "converged", line["rounds"])
    assert distance(result.x, rzf(flat(h), result.s[0], 0.1)) < 1e-3
    assert Result.load(VERSION_1 / "saved.npz").data == result.data
    assert write_report([result.data], tmp_path / "report").exists()
    with Testbed("inprocess", store=store.folder) as testbed:
        assert distance(testbed.repeat(result).x, result.x) < 1e-3


def test_a_newer_store_is_left_alone(tmp_path):
    database = sqlite3.connect(tmp_path / "runs.sqlite")
    database.execute("PRAGMA user_version = 3")
    database.close()
    with pytest.raises(InputError, match="newer rzf-testbed"):
        Store(tmp_path)


def test_store_repeat_and_delete(tmp_path):
    h, options = small_channel()
    np.save(tmp_path / "h.npy", h)
    with Testbed("inprocess", store=tmp_path) as testbed:
        result = testbed.run(tmp_path / "h.npy", **options, seed=3)
        stored = testbed.store.load(result.id)
        assert stored.data == json.loads(json.dumps(result.data))
        assert np.array_equal(testbed.repeat(stored).x, stored.x)
        np.save(tmp_path / "h.npy", 2 * h)
        with pytest.raises(InputError, match="has changed since"):
            testbed.repeat(stored)
        testbed.store.delete(result.id)
        assert len(testbed.store.briefs()) == len(list(tmp_path.glob("runs/*"))) == 1


def test_a_result_is_exported_in_each_format(run, tmp_path):
    result = run("paper-small", **TINY, batch=2, symbols=3, name="=1+1", seed=7)
    for kind in ("npz", "mat", "csv", "json"):
        result.save(tmp_path / f"run.{kind}")
    with np.load(tmp_path / "run.npz") as npz:
        assert (npz["x"].shape, npz["s"].shape, npz["beta"]) == ((2, 12, 3), (2, 6, 3), 0.01)
        assert npz["alpha"] == result.alpha
    mat = loadmat(tmp_path / "run.mat", simplify_cells=True)
    assert np.array_equal(mat["x"], result.x)
    assert mat["rounds"]["error"][-1] == result.error
    rows = list(csv.DictReader((tmp_path / "run.csv").read_text().splitlines()))
    assert (len(rows), rows[0]["name"]) == (len(result.rounds), "'=1+1")
    for spec in (
        json.loads(rows[0]["spec"]),
        json.loads(mat["result"])["spec"],
        Result.load(tmp_path / "run.json").spec,
    ):
        assert np.array_equal(run("paper-small", **spec).x, result.x)


def test_after_kill_9_finished_runs_are_whole_and_a_cut_off_one_has_failed(tmp_path):
    with server("rzf", "serve", env={"RZF_DATA_DIR": str(tmp_path)}) as client:
        spec = {"preset": "paper-small", **TINY}
        done = ok(client.post("/runs", json=spec))["id"]
        ok(client.post(f"/runs/{done}/run"))
        cut = ok(client.post("/runs", json=spec | {"tol": 0, "rounds": 9999, "delay_ms": 20}))["id"]
        ok(client.post(f"/runs/{cut}/resume"))
        store = Store(tmp_path)
        eventually(lambda: len(store.load(cut).rounds) > 3)
        assert store.briefs()[0]["status"] == "live"
        daemons = descendants(client.process)
        client.process.kill()
        eventually(lambda: all_gone(daemons))
    assert len(daemons) == 4
    assert (store.load(done).status, store.load(done).x.shape) == ("converged", (1, 12, 1))
    result = store.load(cut)
    assert result.status == "failed"
    assert result.backhaul["messages"] == 6 * len(result.rounds) > 18
