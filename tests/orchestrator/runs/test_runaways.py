"""Nothing takes memory, a core or a slot that no one wants it to."""

import json
import signal
import socket
import subprocess
import time

import numpy as np
import pytest

from orchestrator import InputError
from orchestrator.results.store import Store
from tests.dense import TINY
from tests.processes import eventually, ok, server, started

SMALL = {"preset": "paper-small", **TINY}


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        ("paper-small", {"batch": 100_000}, "GB of memory.*smaller batch"),
        ("cellular-large", {"precoder": True}, "GB of memory.*cluster"),
        ("paper-small", {"stations": 1000, "users": 1000}, "--strongest"),
    ],
)
def test_too_much_is_refused_before_anything_is_drawn(run, source, options, words, monkeypatch):
    monkeypatch.setenv("RZF_MEMORY_GB", "4")
    monkeypatch.setattr("orchestrator.scenario.timeline.Timeline._new_statistics", None)
    with pytest.raises(InputError, match=words):
        run(source, **options)


def test_a_run_whose_client_left_holds_no_slot_and_a_cancelled_one_exits_with_130(tmp_path):
    with server("rzf", "serve", "--on", "inprocess", env={"RZF_DATA_DIR": str(tmp_path)}) as client:
        body = json.dumps({"preset": "cellular", "rings": 8})
        with socket.create_connection(("127.0.0.1", client.base_url.port)) as connection:
            head = "POST /runs HTTP/1.1\r\nhost: localhost\r\ncontent-type: application/json"
            connection.sendall(f"{head}\r\ncontent-length: {len(body)}\r\n\r\n{body}".encode())
            time.sleep(0.1)
        eventually(lambda: [row["status"] for row in ok(client.get("/runs"))] == ["cancelled"])
        endless = "run", "paper-small", "--tol", 0, "--rounds", 100_000, "--on", client.url
        with started("rzf", *endless, stderr=subprocess.DEVNULL) as process:
            rows = eventually(lambda: [r for r in ok(client.get("/runs")) if r["rounds"]])
            ok(client.post(f"/runs/{rows[0]['id']}/cancel"))
            process.communicate(timeout=60)
            assert process.returncode == 130


def test_a_large_x_comes_whole_in_pieces():
    with server("rzf", "serve", "--on", "inprocess") as client:
        spec = SMALL | {"symbols": 21_000, "batch": 2, "stations": 1, "algorithm": "mr"}
        run = ok(client.post("/runs", json=spec))["id"]
        ok(client.post(f"/runs/{run}/run"))
        found = ok(client.get(f"/runs/{run}/x"))
    assert np.array_equal(
        np.array(found["real"]) + 1j * np.array(found["imag"]), Store().load(run).x
    )


def test_ctrl_c_does_not_wait_for_the_set_up(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import time\nfrom orchestrator.runs.inputs import Drop\n"
        "Drop.__init__ = lambda *_: (open('begun', 'w').close(), time.sleep(600))"
    )
    settings = {"env": {"PYTHONPATH": str(tmp_path)}, "cwd": tmp_path}
    with started("rzf", "run", "paper-small", "--on", "inprocess", **settings) as process:
        eventually((tmp_path / "begun").exists)
        process.send_signal(signal.SIGTERM)  # as Ctrl-C, which a test runner may have ignored
        assert process.wait(60) == 130
