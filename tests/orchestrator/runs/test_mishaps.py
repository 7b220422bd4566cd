"""Faults of ordinary use: nothing is lost, and the cause that is named is the true one."""

import asyncio
import itertools
import json
import os
import resource
import signal
import socket
import sqlite3
import subprocess
import time

import numpy as np
import psutil
import pytest

from bsnode.credentials import Credentials
from bsnode.machine import raise_file_limit
from bsnode.web.guard import refusal
from orchestrator import InputError, Testbed
from orchestrator.fleet.nodes import RemoteNode
from orchestrator.results.store import Store
from tests.dense import distance
from tests.dense import rzf as exact
from tests.families import gaussian
from tests.processes import eventually, ok, rzf, server, started

SMALL = {"preset": "paper-small", "stations": 3, "users": 3}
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


def test_a_stalled_orchestrator_blames_no_one():
    options = {"delay_ms": 4, "tol": 0, "rounds": 400, "timeout": 3, "survive": True}
    with server("rzf", "serve") as client:
        run = ok(client.post("/runs", json=SMALL | options))["id"]
        ok(client.post(f"/runs/{run}/resume"))
        eventually(lambda: ok(client.get(f"/runs/{run}/status"))["rounds"])
        os.kill(client.process.pid, signal.SIGSTOP)
        time.sleep(17)  # longer than the timeout, and than a lease
        os.kill(client.process.pid, signal.SIGCONT)
        ok(client.get(f"/runs/{run}/status?wait=60"))
        result = ok(client.get(f"/runs/{run}"))
    assert (result["status"], len(result["rounds"]), result["events"]) == ("round_limit", 400, [])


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


def test_too_few_descriptors_are_named_at_deployment():
    done = rzf(
        *["run", "cell-free", "--daemons", 2, "--no-store"],
        status=2,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024)),
    )
    assert "ulimit -n" in done.stderr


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


def test_messages_that_can_be_followed(run):
    with pytest.raises(InputError, match=r"choose from ideal.*did you mean 'fibre'"):
        run("paper-small", backhaul="fiber")
    arrived = run("paper-small", algorithm="amp").rounds_to_tol
    assert f"by round {arrived}" in run("paper-small", algorithm="amp", rounds=arrived).message


@pytest.mark.parametrize(
    "options", [{}, {"routing": "anchor", "daemons": 3}, {"blocks": 2, "aging": 1}]
)
def test_auto_converges_when_streams_far_outnumber_antennas(on_daemons, options):
    rng = np.random.default_rng(1)
    h = gaussian(rng, 80, 1) * 10 ** rng.uniform(0, 3.5, (80, 12))  # a user's links share a fade
    result = on_daemons(h, layout="ue,bs", beta=1, rounds=120, **options)
    assert (result.status, bool(result.hand_overs) or "blocks" in options) == ("converged", True)
    assert distance(result.x, exact(h, result.s[0], 1)) < 1e-6


def test_runs_and_sweeps_need_nothing_that_windows_lacks(tmp_path):
    hiding = (
        "import os, sys\ndel os.fork\nsys.modules.update(resource=None, fcntl=None, uvloop=None)"
    )
    (tmp_path / "sitecustomize.py").write_text(hiding)
    env = {"PYTHONPATH": str(tmp_path), "RZF_DATA_DIR": str(tmp_path)}
    small = "paper-small", "--stations", 2, "--users", 2
    result = json.loads(rzf("run", *small, "--json", env=env).stdout)
    assert (result["status"], result["control"]["daemons"]) == ("converged", 2)
    rzf("sweep", *small, "--seeds", 2, "--jobs", 2, "--out", tmp_path / "out", env=env)
    assert len((tmp_path / "out/journal.jsonl").read_text().splitlines()) == 2


def test_a_stall_between_two_daemons_orders_is_no_silence(on_daemons, monkeypatch):
    advance, calls = RemoteNode.advance, itertools.count()

    async def late_once(node, order):
        if next(calls) == 1:
            await asyncio.sleep(3)
        return await advance(node, order)

    monkeypatch.setattr(RemoteNode, "advance", late_once)
    result = on_daemons("paper-small", stations=3, users=3, timeout=2, survive=True)
    assert (result.status, result.events) == ("converged", [])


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


def test_a_proxy_that_rewrites_the_host_is_told_the_remedy():
    status, words = refusal({"host": "127.0.0.1:8000", "origin": "http://lab"}, Credentials())
    assert (status, "proxy_set_header Host" in words) == (403, True)


def test_a_refused_rise_of_the_file_limit_is_survived(monkeypatch):
    def as_on_macos(kind, limits):
        if limits[0] > 10_240:
            raise ValueError("current limit exceeds maximum limit")

    monkeypatch.setattr(resource, "getrlimit", lambda kind: (256, resource.RLIM_INFINITY))
    monkeypatch.setattr(resource, "setrlimit", as_on_macos)
    assert raise_file_limit() == 10_240
