"""Finished work outlives what comes after it."""

import sqlite3
import subprocess

import numpy as np
import psutil
import pytest

from orchestrator import Testbed
from orchestrator.results.store import Store
from tests.dense import TINY
from tests.processes import eventually, ok, server, started, unable_to_write

SMALL = {"preset": "paper-small", **TINY}
NEW_SYMBOLS = {"s": {"real": [1, -1, 1, 1, -1, 1], "imag": [0] * 6}}


@pytest.mark.parametrize("mishap", ["cancel", "step and cancel", "daemon dies", "server dies"])
def test_a_finished_block_outlives_what_follows(mishap, tmp_path):
    with server("rzf", "serve", env={"RZF_DATA_DIR": str(tmp_path)}) as client:
        run = ok(client.post("/runs", json=SMALL))["id"]
        ok(client.post(f"/runs/{run}/run"))
        before = Store(tmp_path).load(run)
        if mishap == "daemon dies":
            psutil.Process(client.process.pid).children()[0].children()[0].kill()
        answer = client.put(f"/runs/{run}/symbols", json=NEW_SYMBOLS)
        assert answer.status_code == (424 if mishap == "daemon dies" else 200), answer.text
        if mishap == "server dies":
            client.process.kill()
            client.process.wait()
        elif "cancel" in mishap:
            if "step" in mishap:
                ok(client.post(f"/runs/{run}/step"))
            ok(client.post(f"/runs/{run}/cancel"))
    after = Store(tmp_path).load(run)
    assert (before.status, after.status in ("cancelled", "failed")) == ("converged", True)
    assert np.array_equal(after.x, before.x) and np.array_equal(after.s, before.s)
    assert (after.error, after.alpha, after.rate) == (before.error, before.alpha, before.rate)


@pytest.mark.parametrize("freed", [False, True])
def test_a_store_that_fills_up_costs_a_warning(freed, tmp_path):
    def sql(statement):
        database = sqlite3.connect(tmp_path / "runs.sqlite")
        database.execute(statement)
        database.close()

    def progress(spec, row):
        seen.append(row["round"])
        if len(seen) == 1:
            sql("CREATE TRIGGER t BEFORE INSERT ON rounds BEGIN SELECT RAISE(FAIL, 'full'); END")
        elif freed:
            sql("DROP TRIGGER IF EXISTS t")

    seen = []
    with Testbed("inprocess", store=tmp_path, progress=progress) as testbed:
        result = testbed.run("paper-small", blocks=2)
    assert result.status == "converged"
    assert any("not stored" in warning for warning in result.warnings) != freed
    if freed:
        assert Store(tmp_path).load(result.id).rounds == result.rounds


def test_new_symbols_leave_x_alone_until_they_have_had_a_round():
    with server("rzf", "serve", "--on", "inprocess") as client:
        path = "/runs/" + ok(client.post("/runs", json=SMALL))["id"]
        ok(client.post(f"{path}/run"))
        finished = ok(client.get(f"{path}/x"))
        ok(client.put(f"{path}/symbols", json=NEW_SYMBOLS))
        assert ok(client.get(f"{path}/x")) == finished
        ok(client.post(f"{path}/step"))
        assert ok(client.get(f"{path}/x")) != finished


def test_a_killed_command_leaves_a_block_that_had_finished(run, tmp_path):
    flags = "--stations", 3, "--users", 3, "--blocks", 1000, "--on", "inprocess"
    with started("rzf", "run", "paper-small", *flags, env={"RZF_DATA_DIR": str(tmp_path)}) as rzf:
        store = Store(tmp_path)
        eventually(lambda: any(store.load(row["id"]).blocks for row in store.briefs()))
        rzf.kill()
    stored = Store(tmp_path).load(Store(tmp_path).briefs()[0]["id"])
    assert stored.status == "failed"
    assert np.array_equal(stored.x, run("paper-small", **TINY, blocks=len(stored.blocks)).x)


def test_a_server_that_cannot_write_still_runs_lists_and_says_why(tmp_path):
    settings = {"env": {"RZF_DATA_DIR": str(tmp_path)}, "stderr": subprocess.PIPE}
    with server("rzf", "serve", "--on", "inprocess", **settings) as client:
        with unable_to_write(client.process):
            run = ok(client.post("/runs", json=SMALL))["id"]
            assert ok(client.post(f"/runs/{run}/run"))["status"] == "converged"
            assert [row["id"] for row in ok(client.get("/runs"))] == [run]
            assert "make room" in ok(client.get(f"/runs/{run}"))["warnings"][0]
            answer = client.post("/uploads", content=b"1,2")
            assert (answer.status_code, "cannot keep" in answer.text) == (422, True)
        ok(client.post(f"/runs/{run}/cancel"))
    stored = Store(tmp_path).load(run)
    assert (stored.status, stored.warnings) == ("converged", [])
