"""A store whose process is killed at each of its steps, or whose disk is full."""

import itertools
import os
import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from orchestrator import InputError, Result
from orchestrator.results.store import Store
from tests.dense import TINY
from tests.processes import rzf

RELEASED = Path(__file__).parents[2] / "released/0.2.0"
# It forks for each step, and the child dies just before that step: any call that changes the disk.
KILLER = """
import itertools, os, sys
from orchestrator.results.result import RunResult
from orchestrator.results.store import Store

def work(folder, left):
    def step(event, arguments=()):
        nonlocal left
        if event in ("open", "os.rename", "os.remove", "sqlite3.connect"):
            if not (left := left - 1):
                os._exit(9)
    results = [RunResult.load(name) for name in sys.argv[2:]]
    store = Store(folder)
    sys.addaudithook(step)
    for result in results:
        store.save(result, result.rounds)
    store.delete(result.id)
    os._exit(0)

for count in itertools.count(1):
    if not (child := os.fork()):
        work(f"{sys.argv[1]}/{count}", count)
    if not os.waitpid(child, 0)[1]:
        break
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks")
def test_a_kill_at_any_step_leaves_each_runs_own_arrays_and_no_stray_file(run, tmp_path):
    versions = [run("paper-small", **TINY, seed=seed, algorithm="central") for seed in (0, 1)]
    for number, result in enumerate(versions):  # one run, which took new inputs
        result.data["id"] = "same"
        result.save(tmp_path / f"{number}.npz")
    files = [tmp_path / f"{number}.npz" for number in (0, 1)]
    subprocess.run([sys.executable, "-c", KILLER, tmp_path, *files], check=True, timeout=200)
    seen = []
    for count in itertools.takewhile(lambda n: (tmp_path / str(n)).exists(), itertools.count(1)):
        store = Store(tmp_path / str(count))
        found = [store.load(row["id"]) for row in store.briefs()]
        assert len(list((store.folder / "runs").iterdir())) == len(found)
        for result in found:
            assert np.array_equal(result.x, versions[result.spec["seed"]].x)
        seen.append(found[0].spec["seed"] if found else None)
    assert [state for state, _ in itertools.groupby(seen)] == [None, 0, 1, None]


def test_a_delete_that_fails_leaves_the_run_whole(run, tmp_path, monkeypatch):
    store, result = Store(tmp_path), run("paper-small", **TINY)
    store.save(result, result.rounds)
    connect = sqlite3.connect
    with monkeypatch.context() as patch:
        patch.setattr(
            sqlite3, "connect", lambda path, **_: connect(f"file:{path}?mode=ro", uri=True)
        )
        with pytest.raises(InputError, match="make room"):
            store.delete(result.id)
    assert np.array_equal(store.load(result.id).x, result.x)


def test_what_an_earlier_release_left_is_mended_or_named(tmp_path):
    saved, folder = (
        Result.load(RELEASED / "saved.npz"),
        shutil.copytree(RELEASED / "store", tmp_path / "s"),
    )
    arrays = folder / f"runs/{saved.id}.npz"
    arrays.rename(folder / f"runs/.{saved.id}.npz.0123abcd.part")
    np.savez(arrays, x=0 * saved.x)
    (folder / f"runs/{saved.id}.lock").touch()
    assert np.array_equal(Store(folder).load(saved.id).x, saved.x)

    arrays.unlink()
    there = {"RZF_DATA_DIR": str(folder)}
    refused = rzf("runs", "export", saved.id, tmp_path / "x.npz", env=there, status=2)
    assert f"rzf runs repeat {saved.id}" in refused.stderr
    rzf("runs", "show", saved.id, env=there)
