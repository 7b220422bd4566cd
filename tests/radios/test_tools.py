"""What a user runs beside the port: stand-in radios, the screens, and the bridge to ZeroMQ."""

import contextlib
import csv
import io
import json
import os
import shlex
import subprocess
import sys

import numpy as np
import pytest
import zmq

from orchestrator import channel
from orchestrator.cli import main
from tests.dense import distance
from tests.deploy.engine import sh
from tests.processes import ROOT, TOKEN, ok
from tests.radios.bench import BETA, draw, exact_rzf

pytestmark = pytest.mark.xdist_group("radios")


@pytest.fixture
def rzf(bench, monkeypatch, capsys):
    """Give a function that runs a command on the bench's orchestrator, and returns its text."""
    monkeypatch.setenv("RZF_TOKEN", TOKEN)

    def command(*arguments, status=0):
        found = main([*map(str, arguments), "--on", bench.orchestrator.url])
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed.err if status else printed.out

    return command


def test_stand_ins_play_a_preset_and_get_the_rate_of_an_ordinary_run(rzf, run, bench, tmp_path):
    flags = [
        "--stations",
        "4",
        "--users",
        "3",
        "--algorithm",
        "cluster",
        "--radios",
        "--deadline-ms",
        "20000",
    ]
    run_id = rzf("run", "paper-small", *flags).split()[1]
    try:
        played = json.loads(rzf("radios", run_id, "--blocks", 1, "--json"))
        ordinary = run("paper-small", stations=4, users=3, algorithm="cluster")
        assert played["over_time"]["sum"] == pytest.approx(ordinary.rate["sum"])

        again = rzf("radios", run_id, "--blocks", 3, "--every-ms", 50)
        assert "In 4 blocks" in again
        assert "has stations = 16, and the run 4" in rzf(
            "radios", run_id, "--source", "paper-small", status=2
        )
        events = bench.orchestrator.get("/events", params={"run": run_id, "seconds": 0}).text
        view = json.loads(events.split("event: view\ndata: ")[1])
        assert view["headline"].startswith("In 4 blocks")
        assert view["charts"][0]["series"][0]["x"] == [0, 1, 2, 3]
    finally:
        summary = rzf("runs", "cancel", run_id)
    assert "of 16 answers missed the deadline" in summary

    exported = bench.orchestrator.get(f"/runs/{run_id}/export", params={"format": "csv"}).text
    assert [row["block"] for row in csv.DictReader(io.StringIO(exported))] == list("0123")
    rzf("report", run_id, "--out", tmp_path)
    assert "slowest answer" in (tmp_path / "report.html").read_text()
    assert "cannot be retimed" in rzf("retime", run_id, "--backhaul", "fibre", status=2)


def test_stand_ins_play_a_trace(rzf, bench, tmp_path):
    trace = np.array([draw(step)[0].reshape(2, 3, 2, 4, 3) for step in range(2)])
    np.save(tmp_path / "trace.npy", trace)
    layout = "time,batch,ue,ue_ant,bs,bs_ant"
    with bench.run(algorithm="gram", precoder=True) as (path, radios):
        flags = "--source", tmp_path / "trace.npy", "--layout", layout, "--every-ms", 200
        rzf("radios", path.rpartition("/")[2], *flags)
        blocks = ok(bench.orchestrator.get(f"{path}/blocks"))
    assert len(blocks) == 2

    h = channel(trace, layout=layout, beta=BETA, block=1).h
    w = np.concatenate(exact_rzf(h.reshape(2, 6, 4, 3), radios[0].wants["power_limit"]), 1)
    received = abs(h @ w) ** 2
    signal = received.diagonal(0, 1, 2)
    wanted = np.log2(1 + signal / (received.sum(2) - signal + 0.01)).sum(1).mean()
    assert blocks[1]["rate"]["sum"] == pytest.approx(wanted)


def test_the_printed_command_plays_a_runs_own_file(rzf, tmp_path):
    np.save(tmp_path / "my h.npy", draw(0)[0])
    reading = "--layout", "batch,ue,bs,bs_ant", "--conjugate", "--beta", BETA
    scheme = "--algorithm", "cluster", "--radios", "--deadline-ms", 20_000
    printed = rzf("run", tmp_path / "my h.npy", *reading, *scheme)
    try:
        command = shlex.split(printed.split("stand-ins with: rzf ")[1].splitlines()[0])
        assert "In 1 blocks" in rzf(*command, "--blocks", 1)
    finally:
        rzf("runs", "cancel", printed.split()[1])


def test_the_example_plays_all_radios_at_once(bench):
    with bench.run(algorithm="gram", precoder=True) as (path, radios):
        command = sys.executable, ROOT / "examples/own_radios.py", bench.orchestrator.url + path
        printed = sh(*command, env=os.environ | {"RZF_TOKEN": TOKEN}).stdout
        powers = [float(line.split()[-1]) for line in printed.splitlines()]
        assert len(powers) == len(radios)
        assert max(powers) == pytest.approx(radios[0].wants["power_limit"], abs=1e-3)


def test_a_run_with_radios_needs_a_server(capsys):
    assert main(["run", "paper-small", "--radios", "--deadline-ms", "50"]) == 2
    assert "rzf serve" in capsys.readouterr().err


def test_the_bridge_to_zeromq_gives_exact_rzf(bench):
    h = draw(0)[0][:, :, :2]
    with (
        bench.run(algorithm="gram", precoder=True, stations=2) as (_, radios),
        contextlib.ExitStack() as stack,
    ):
        context = stack.enter_context(zmq.Context())
        sockets = []
        for radio in radios:
            port = f"ws{radio.url.removeprefix('http')}/radios/{radio.station}"
            command = [
                sys.executable,
                ROOT / "examples/zeromq_bridge.py",
                port,
                "tcp://127.0.0.1:*",
            ]
            environment = os.environ | {"RZF_TOKEN": TOKEN}
            bridge = subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment)
            stack.enter_context(bridge)
            stack.callback(bridge.kill)
            socket = stack.enter_context(context.socket(zmq.REQ))
            socket.rcvtimeo = 60_000
            socket.linger = 0
            socket.connect(bridge.stdout.readline().split()[-1])
            sockets.append(socket)

        for station, socket in enumerate(sockets):
            csi = h[:, :, station].astype("<c8").tobytes()
            socket.send_multipart([(9).to_bytes(8, "little"), csi])
        wanted = exact_rzf(h, radios[0].wants["power_limit"])
        for station, socket in enumerate(sockets):
            answer, weights = socket.recv_multipart()
            assert json.loads(answer)["of_block"] == 9
            assert distance(np.frombuffer(weights, "<c8").reshape(2, 3, 6), wanted[station]) < 1e-5
