"""Runs give what they gave in release 0.1.0, and what it stored opens whole."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from bsnode.algorithms import ALGORITHMS
from orchestrator import Result, Testbed
from tests.dense import distance
from tests.processes import rzf
from tests.released import record
from tests.released.plug_ins import PLUG_INS

RELEASE = Path(__file__).with_name("0.1.0")
FIGURES = json.loads((RELEASE / "runs.json").read_text())
CASES = {name: case for name, *case in record.cases()}


@pytest.mark.parametrize("name", FIGURES)
def test_a_run_is_as_released(run, monkeypatch, name):
    source, options = CASES[name]
    for key, kind in PLUG_INS.items():
        monkeypatch.setitem(ALGORITHMS, key, kind)
    result = run(source, **options)
    found, wanted = record.figures(result), dict(FIGURES[name])
    if options.get("algorithm") == "central":
        # It no longer agrees on an alpha that its root knows, which took half of the hops or more.
        assert 0 < 2 * np.sum(found["rounds"], 0)[0] <= np.sum(wanted["rounds"], 0)[0]
        if "precoder" not in options:
            assert found["by_class"]["channel"] == wanted["by_class"]["channel"]
        assert found["status"] == wanted["status"]
        kept = "error", "alpha"
        with np.load(RELEASE / "x.npz") as xs:
            assert "codec" in options or distance(result.x, xs[name]) < 1e-10
        assert [found[k] for k in kept] == pytest.approx(
            [wanted[k] for k in kept], rel=1e-6, abs=1e-10
        )
        return
    if "codec" in options:
        assert (found["status"], len(found["rounds"])) == (wanted["status"], len(wanted["rounds"]))
        assert np.sum(found["rounds"], 0) == pytest.approx(np.sum(wanted["rounds"], 0), rel=0.02)
        assert found["error"] == pytest.approx(wanted["error"], rel=0.05)
        return
    with np.load(RELEASE / "x.npz") as xs:
        assert distance(result.x, xs[name]) < 1e-10
    assert found.pop("error") == pytest.approx(wanted.pop("error"), rel=1e-9, abs=1e-10)
    for key in ("alpha", "modelled_seconds"):
        assert found.pop(key) == pytest.approx(wanted.pop(key), rel=1e-9)
    assert found == wanted


def test_a_stored_run_and_a_saved_result_open_and_repeat(tmp_path):
    saved = Result.load(RELEASE / "saved.npz")
    with Testbed("inprocess", store=shutil.copytree(RELEASE / "store", tmp_path / "s")) as testbed:
        stored = testbed.store.load(saved.id)
        again = testbed.repeat(stored)
    assert (stored.data, stored.version, len(stored.blocks)) == (saved.data, "0.1.0", 2)
    assert np.array_equal(stored.x, saved.x)
    assert distance(again.x, saved.x) < 1e-10
    shown = rzf("runs", "show", saved.id, env={"RZF_DATA_DIR": str(tmp_path / "s")})
    assert "converged" in shown.stdout


def test_a_journal_resumes_with_no_run_repeated(tmp_path):
    journal = Path(shutil.copy(RELEASE / "sweep/journal.jsonl", tmp_path))
    rzf(*record.SWEEP.split(), "--out", tmp_path)
    assert journal.read_bytes() == (RELEASE / "sweep/journal.jsonl").read_bytes()
    new, old = (
        list(csv.DictReader((folder / "sweep.csv").read_text().splitlines()))
        for folder in (tmp_path, RELEASE / "sweep")
    )
    assert [{key: row[key] for key in old[0]} for row in new] == old
