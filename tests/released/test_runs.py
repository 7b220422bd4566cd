"""Runs give what they gave in each release, and what those stored opens whole."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from bsnode.algorithms import ALGORITHMS
from orchestrator import Result, Testbed, retime
from orchestrator.spec import Spec
from tests.dense import distance
from tests.processes import rzf
from tests.released import record

HERE = Path(__file__).parent
RELEASE = HERE / "0.1.0"
FIGURES = {r: json.loads((HERE / r / "runs.json").read_text()) for r in record.CASES}
CASES = {name: case for cases in record.CASES.values() for name, *case in cases()}

# Figures that release 0.3.0 had wrong, by the case's name. docs/upgrading.md says why.
MATCHED_AT_A_CENTRE = (
    "cells algorithm=matched whole_carrier=True backhaul=fronthaul speed_kmh=10 topology=star "
    "rate_mbps=100000.0"
)
CORRECTED = {
    # Its stations precode the symbols, so the busiest cable has their users' data too.
    MATCHED_AT_A_CENTRE: {"needed_mbps": 569.6889 + 105.3504},
}
each_release = pytest.mark.parametrize("release", record.CASES)


@pytest.fixture(autouse=True)
def _plug_ins(monkeypatch):
    for key, kind in record.PLUG_INS.items():
        monkeypatch.setitem(ALGORITHMS, key, kind)


@pytest.mark.parametrize("name", FIGURES["0.3.0"])
def test_a_run_is_as_in_the_third_release(run, name):
    source, options = CASES[name]
    result = run(source, **options)
    found = record.figures(result) | record.scores(result) | record.carrier_figures(result)
    wanted = FIGURES["0.3.0"][name] | CORRECTED.get(name, {})
    # Single precision, team's difference quotient and max-min's iteration vary from CPU to CPU.
    close = 1e-5
    with np.load(HERE / "0.3.0/x.npz") as xs:
        assert distance(result.x, xs[name]) < close
    reals = ("error", "alpha", "modelled_seconds", "sum_rate", *record.carrier_figures(result))
    for key in reals:
        as_reals = [np.array(figures.pop(key), float) for figures in (found, wanted)]  # None is NaN
        np.testing.assert_allclose(*as_reals, rtol=close, atol=1e-6, err_msg=key)
    assert found == wanted


@pytest.mark.parametrize("name", FIGURES["0.2.0"])
def test_a_run_is_as_in_the_second_release(run, name, monkeypatch):
    # That release forwarded whole messages on shared cables, as if each were one packet.
    monkeypatch.setattr("orchestrator.evaluation.replay.PACKET", 1 << 40)
    source, options = CASES[name]
    result = run(source, **options)
    found, wanted = record.figures(result) | record.scores(result), dict(FIGURES["0.2.0"][name])
    # Where a codec rounds, one last bit of another CPU can tip a mantissa.
    close = 1e-2 if "codec" in options else 1e-8
    if options.get("algorithm") == "team" and options.get("speed_kmh"):
        # Its norms come from a difference quotient: 0.2.0 itself moves by 7e-8 from CPU to CPU.
        close = max(close, 1e-6)
    with np.load(HERE / "0.2.0/x.npz") as xs:
        assert distance(result.x, xs[name]) < close
    if wanted["sum_rate"] is None:  # it was an estimate
        found["sum_rate"] = None
    for key in ("error", "alpha", "modelled_seconds", "sum_rate"):
        if wanted[key] is not None:
            assert found.pop(key) == pytest.approx(wanted.pop(key), rel=close, abs=1e-9), key
    assert found == wanted


@pytest.mark.parametrize("name", FIGURES["0.1.0"])
def test_a_run_is_as_in_the_first_release(run, name):
    source, options = CASES[name]
    result = run(source, **options)
    found, wanted = record.figures(result), dict(FIGURES["0.1.0"][name])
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


@each_release
def test_a_stored_run_and_a_saved_result_open_and_repeat(tmp_path, release):
    saved = Result.load(HERE / release / "saved.npz")
    store = shutil.copytree(HERE / release / "store", tmp_path / "s")
    with Testbed("inprocess", store=store) as testbed:
        stored = testbed.store.load(saved.id)
        again = testbed.repeat(stored)
    assert (stored.data, stored.version, len(stored.blocks)) == (saved.data, release, 2)
    assert np.array_equal(stored.x, saved.x)
    assert distance(again.x, saved.x) < 1e-10
    shown = rzf("runs", "show", saved.id, env={"RZF_DATA_DIR": str(store)})
    assert ("converged" if release == "0.1.0" else "central: done") in shown.stdout


def test_a_stored_record_of_messages_is_timed_as_a_new_run(run):
    saved = Result.load(HERE / "0.2.0/saved.npz")
    again = retime(saved, backhaul="dsl")
    replayed = again.backhaul
    new = run(Spec(**saved.spec | {"backhaul": "dsl"})).backhaul
    assert replayed["modelled_seconds"] == pytest.approx(new["modelled_seconds"])
    # The record does not tell headers from numbers, so its Mbit/s are a bound, and it says so.
    assert any("loads are too high" in note for note in again.notes)
    for old, own in zip(replayed["cables"], new["cables"], strict=True):
        assert 0.99 * own["mbps"] < old["mbps"] < 1.25 * own["mbps"]
        assert old | {"mbps": 0} == own | {"mbps": 0}


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_a_stored_frontiers_points_repeat(run, release):
    stored = json.loads((HERE / release / "frontier/frontier.json").read_text())
    for point in stored["points"]:
        assert run("line", **point["options"]).rate["sum"] == pytest.approx(point["sum_rate"], 1e-3)


def test_a_frontiers_journal_resumes_to_as_good_an_answer(tmp_path):
    released = HERE / "0.3.0/frontier"
    journal = Path(shutil.copy(released / "frontier-journal.jsonl", tmp_path))
    found = json.loads(rzf(*record.FRONTIER.split(), "--json", "--out", tmp_path).stdout)
    wanted = json.loads((released / "frontier.json").read_text())
    # The search is wider now, so runs are added. None that the journal had is made again.
    old_lines = (released / "frontier-journal.jsonl").read_text().splitlines()
    lines = journal.read_text().splitlines()
    assert lines[: len(old_lines)] == old_lines
    fresh = tmp_path / "fresh"
    rzf(*record.FRONTIER.split(), "--out", fresh)
    runs_without_a_journal = (fresh / "frontier-journal.jsonl").read_text().count("\n")
    assert len(lines) - len(old_lines) <= runs_without_a_journal - 20
    assert max(p["delivered_mbps"] for p in found["points"]) >= wanted["best"]["delivered_mbps"]


@each_release
def test_a_journal_resumes_with_no_run_repeated(tmp_path, release):
    journal = Path(shutil.copy(HERE / release / "sweep/journal.jsonl", tmp_path))
    rzf(*record.SWEEP.split(), "--out", tmp_path)
    assert journal.read_bytes() == (HERE / release / "sweep/journal.jsonl").read_bytes()
    new, old = (
        list(csv.DictReader((folder / "sweep.csv").read_text().splitlines()))
        for folder in (tmp_path, HERE / release / "sweep")
    )
    assert [{key: row[key] for key in old[0]} for row in new] == old
