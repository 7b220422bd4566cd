"""Finished work outlives what comes after it."""

import sqlite3

import numpy as np
import psutil
import pytest

from orchestrator import Testbed
from orchestrator.results.store import Store
from tests.dense import TINY
from tests.processes import ok, server

SMALL = {"preset": "paper-small", **TINY}
NEW_SYMBOLS = {"real": [1, -1, 1, 1, -1, 1], "imag": [0] * 6}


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
