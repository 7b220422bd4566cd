"""Nothing takes memory, a core or a slot that no one wants it to."""

import json
import os
import resource
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from orchestrator import InputError, Testbed
from orchestrator.results.store import Store
from tests.dense import TINY
from tests.processes import eventually, ok, rzf, server, started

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
    monkeypatch.setattr("orchestrator.world.drop.Drop.draw_channel", None)
    with pytest.raises(InputError, match=words):
        run(source, **options)


def test_a_whole_carrier_that_fits_is_not_refused(on_daemons, monkeypatch):
    def drawing(*_, **__):
        raise LookupError

    monkeypatch.setenv("RZF_MEMORY_GB", "24")  # on which `make bench ONLY=carrier` runs it
    monkeypatch.setattr("orchestrator.world.drop.Drop.draw_channel", drawing)
    sectors = {"rings": 1, "sectors": 3, "strongest": 8, "routing": "anchor"}
    with pytest.raises(LookupError):
        on_daemons("cellular", **sectors, batch=3276, symbols=14)


def test_a_cap_on_the_address_space_is_heeded():
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))

    done = rzf("run", "paper-small", "--batch", 10_000, status=2, preexec_fn=cap)
    assert "3.2" in done.stderr and "smaller batch" in done.stderr


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/job/step", "job/memory.max"),
        ("4:memory:/job/step", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_job_around_this_process_is_heeded(run, line, file, tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text(f"{line}\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("200000000\n")
    monkeypatch.setattr("bsnode.machine._MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr("bsnode.machine._GROUPS", tmp_path)
    with pytest.raises(InputError, match=r" 0\.2\b"):
        run("paper-small", batch=1000)


def test_local_daemons_count_towards_the_memory(run, on_daemons, monkeypatch):
    monkeypatch.setenv("RZF_MEMORY_GB", "0.25")
    assert run("paper-small").status == "converged"
    with pytest.raises(InputError, match="--on inprocess"):
        on_daemons("paper-small")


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
        answer = client.get(f"/runs/{run}/x")
    # One piece would keep the server from all other requests while it is made.
    assert answer.headers.get("transfer-encoding") == "chunked"
    found = ok(answer)
    assert np.array_equal(
        np.array(found["real"]) + 1j * np.array(found["imag"]), Store().load(run).x
    )


def test_ctrl_c_does_not_wait_for_the_set_up(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import time\nfrom orchestrator.world.drop import Drop\n"
        "Drop.__init__ = lambda *_, **__: (open('begun', 'w').close(), time.sleep(600))"
    )
    settings = {"env": {"PYTHONPATH": str(tmp_path)}, "cwd": tmp_path}
    with started("rzf", "run", "paper-small", "--on", "inprocess", **settings) as process:
        eventually((tmp_path / "begun").exists)
        process.send_signal(signal.SIGTERM)  # as Ctrl-C, which a test runner may have ignored
        assert process.wait(60) == 130


def test_ctrl_c_in_python_ends_the_set_up():
    code = """if True:
        import os, signal, threading, time
        from orchestrator import run
        from orchestrator.world.drop import Drop

        def endless(*_, **__):
            threads.append(threading.current_thread())
            os.kill(os.getpid(), signal.SIGINT)
            while True:
                time.sleep(0.01)

        signal.signal(signal.SIGINT, signal.default_int_handler)
        threads, Drop.__init__ = [], endless
        try:
            run("paper-small", on="inprocess")
        except KeyboardInterrupt:
            threads[0].join(30)
            print(threads[0].is_alive())
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=90)
    assert done.stdout == "False\n", done.stderr


def test_a_client_rests_while_its_run_is_paused():
    def progress(spec, row):
        if row.get("status") == "paused":
            asked.append(row)

    asked = []
    with (
        server("rzf", "serve", "--on", "inprocess") as client,
        ThreadPoolExecutor() as threads,
        Testbed(client.url, progress=progress) as testbed,
    ):
        result = threads.submit(testbed.run, "paper-small", tol=0, rounds=100_000)
        row = eventually(lambda: [r for r in ok(client.get("/runs")) if r["status"] == "running"])
        ok(client.post(f"/runs/{row[0]['id']}/pause"))
        start = time.monotonic()
        eventually(lambda: len(asked) >= 5)
        rate = len(asked) / (time.monotonic() - start)
        ok(client.post(f"/runs/{row[0]['id']}/cancel"))
        assert result.result(60).status == "cancelled"
    assert rate < 5  # questions a second; a busy machine only lowers it


@pytest.mark.parametrize(
    "words",
    [
        "cell-free --stations 300 --algorithm cluster --topology chain --backhaul fronthaul",
        "cellular --station-antennas 32 --user-antennas 4 --pilots 20 --algorithm l-mmse",
    ],
)
def test_long_ways_and_large_covariances_count_towards_the_memory(run, words, monkeypatch):
    monkeypatch.setenv("RZF_MEMORY_GB", "0.25")
    source, *flags = words.split()
    options = {
        flag[2:].replace("-", "_"): value
        for flag, value in zip(flags[::2], flags[1::2], strict=True)
    }
    with pytest.raises(InputError, match="GB of memory"):
        run(source, **options)


def test_a_file_name_that_is_not_in_utf_8_is_refused_in_words(tmp_path):
    np.save(path := tmp_path / os.fsdecode(b"caf\xe9.npy"), np.eye(2))
    assert "rename it" in rzf("run", path, "--layout", "ue,bs", "--beta", 1, status=2).stderr
