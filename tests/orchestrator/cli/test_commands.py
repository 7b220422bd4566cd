import asyncio
import contextlib
import json
import os
import pty
import re
import shlex
import signal
import subprocess

import numpy as np
import pytest

import orchestrator
from orchestrator.figures.styles import BUILT_IN
from tests import families
from tests.dense import TINY, small_channel
from tests.processes import BIN, all_gone, descendants, eventually, rzf, started

SMALL = ["paper-small", "--stations", "3", "--users", "3"]
SCRIPT = "<script>alert(1)</script>"


def test_run_prints_json_alone_and_the_store_has_it(tmp_path):
    env = {"RZF_DATA_DIR": str(tmp_path)}
    done = rzf("run", *SMALL, "--json", "--save", tmp_path / "x.npz", "--name", SCRIPT, env=env)
    result = json.loads(done.stdout)
    assert (result["status"], result["control"]["daemons"]) == ("converged", 3)
    for name in ("messages", "payload_bytes", "message_bytes", "wire_bytes"):
        assert result["backhaul"][name] == sum(row[name] for row in result["rounds"]) > 0
    assert orchestrator.Result.load(tmp_path / "x.npz").data == result
    assert SCRIPT in rzf("runs", env=env).stdout
    assert "latency" in rzf("runs", "show", result["id"], env=env).stdout
    rzf("runs", "export", result["id"], tmp_path / "rounds.csv", env=env)
    assert (tmp_path / "rounds.csv").read_text().count("\n") == 1 + len(result["rounds"])
    again = json.loads(
        rzf("runs", "repeat", result["id"], "--json", "--on", "inprocess", env=env).stdout
    )
    assert again["error"] == result["error"]

    rzf("report", result["id"], again["id"], "--out", tmp_path / "report", env=env)
    page = (tmp_path / "report/report.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert "http" not in page.replace("http-equiv", "").split("<figure>")[0]
    for kind in ("png", "pdf", "svg", "csv"):
        assert (tmp_path / f"report/error-bytes.{kind}").stat().st_size > 500
    assert BUILT_IN["auto"].colour.lower() in (tmp_path / "report/error-bytes.svg").read_text()
    rzf("runs", "delete", result["id"], env=env)
    assert "no run" in rzf("runs", "show", result["id"], status=2, env=env).stderr


def test_compare_shows_the_busiest_beside_the_totals():
    out = rzf("compare", *SMALL, "--on", "inprocess", "--damping", 0.9).stdout
    for word in ("busiest", "As a star", "5%"):
        assert word in out
    rows = [line.split("  ")[0] for line in out.split("─\n")[1].split("\n\n")[0].splitlines()]
    assert rows[:9] == [
        "auto, common",
        "bp",
        "amp",
        "ccoi",
        "admm",
        "pcg",
        "central, common",
        "local",
        "mr",
    ]
    assert rows[9:] == ["auto, stream", "central, stream", "cluster", "l-mmse", "gram", "stripe"]


@pytest.mark.parametrize("algorithm", ["mr", "cluster"])
def test_a_screen_opens_with_the_users_rate_and_says_nothing_of_rzf(algorithm):
    out = rzf("run", *SMALL, "--on", "inprocess", "--algorithm", algorithm).stdout
    assert out.startswith("Sum rate ")
    assert "done after 1 round" in out
    assert not any(word in out for word in ("round_limit", "error", "RZF"))


def test_the_help_leads_with_a_dozen_options():
    flags = re.findall(r"^  (--[\w-]+)", rzf("run", "--help").stdout, re.MULTILINE)
    assert {"--algorithm", "--layout", "--backhaul", "--tx-power-dbm"} <= set(flags[:12])


def test_the_help_opens_with_examples_that_run(tmp_path):
    opening = rzf("run", "--help").stdout.partition("positional arguments")[0]
    examples = re.findall(r"^  rzf (run .*)", opening.replace("\\\n", ""), re.MULTILINE)
    assert len(examples) == 3
    sionna_shape = (1, 4, 1, 2, 3, 1, 2)
    h = 1e-5 * families.gaussian(np.random.default_rng(0), *sionna_shape)
    np.save(tmp_path / "h.npy", h)
    for example in examples:
        done = rzf(*shlex.split(example), "--on", "inprocess", "--no-store", cwd=tmp_path)
        assert "um rate" in done.stdout


def test_a_diverged_run_exits_with_1(tmp_path):
    np.savez(tmp_path / "h.npz", h=families.hotspot(0)[0], beta=0.01)
    flags = "--layout", families.LAYOUT, "--algorithm", "amp", "--on", "inprocess"
    assert "--algorithm auto" in rzf("run", tmp_path / "h.npz", *flags, status=1).stdout


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("run paper-smal", "did you mean 'paper-small'"),
        ("run paper-small --algoritm bp", "did you mean '--algorithm'"),
        ("run paper-small --rounds many", "rounds: "),
        ("run paper-small --save no/folder.npz", "there is no folder"),
        ("run paper-small --symbols absent.npy", "cannot read"),
        ("run paper-small --on nowhere", "choose local, inprocess"),
        ("sweep paper-small --vary bta=1,2", "did you mean 'beta'"),
    ],
)
def test_bad_input_exits_with_2(arguments, words, tmp_path):
    done = rzf(*arguments.split(), status=2, cwd=tmp_path)
    assert (done.stdout, words in done.stderr) == ("", True), done.stderr


def test_inspect_asks_at_a_terminal_and_prints_a_command_that_works(tmp_path):
    np.savez(tmp_path / "my file.npz", h=1e-6 * small_channel()[0], noise=np.ones((4, 4)))
    assert json.loads(rzf("inspect", tmp_path / "my file.npz", "--json").stdout)["command"] is None
    ours, theirs = pty.openpty()
    asking = [BIN / "rzf", "inspect", tmp_path / "my file.npz"]
    with (
        os.fdopen(ours, "r+b", 0) as terminal,
        subprocess.Popen(asking, stdin=theirs, stdout=theirs),
    ):
        os.close(theirs)
        terminal.write(b"1\n")
        out = b""
        with contextlib.suppress(OSError):  # which is how a terminal ends
            while chunk := terminal.read(4096):
                out += chunk
    assert b"1. h: 5 stations of 3 antennas, 4 users of 2 antennas" in out
    command = shlex.split(out.decode().splitlines()[-1])
    assert "converged" in rzf(*command[1:], "--on", "inprocess").stdout


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_leaves_no_daemon(number, tmp_path):
    env = {"RZF_DATA_DIR": str(tmp_path)}
    endless = "--tol", 0, "--rounds", 99999, "--delay-ms", 5

    def listen():
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # a shell's background job inherits "ignore"

    with started(
        "rzf", "run", *SMALL, *endless, env=env, stderr=subprocess.PIPE, preexec_fn=listen
    ) as process:
        eventually(
            lambda: any(r["rounds"] for r in json.loads(rzf("runs", "--json", env=env).stdout))
        )
        daemons = descendants(process)
        process.send_signal(number)
        assert process.wait(60) == 130
        assert process.stderr.read() == "rzf: interrupted\n"
    assert len(daemons) == 4
    assert all_gone(daemons)
    assert json.loads(rzf("runs", "--json", env=env).stdout)[0]["status"] == "cancelled"


def test_the_python_interface_inside_a_running_loop():
    async def cell():
        return orchestrator.compare("paper-small", ["bp", "central"], **TINY)

    results = asyncio.run(cell())
    assert np.allclose(results["bp"].x, results["central"].x, atol=1e-5)


def test_a_report_is_drawn_whatever_backend_a_notebook_passes_on(tmp_path):
    env = {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    rzf("run", *SMALL, "--on", "inprocess", "--no-store", "--report", tmp_path, env=env)
    assert list(tmp_path.glob("*.pdf"))


INTERRUPTS_IN_ITS_FIFTH_BLOCK = """
import os, signal
from bsnode.algorithms import Beamformer, Contract

class Interrupter(Beamformer):
    contract = Contract(pattern="nobody", power="fractional")
    calls = 0

    def directions(self):
        self.calls += 1
        if self.calls == 5 and self.site.station == 0:
            os.kill(os.getpid(), signal.SIGTERM)
        return self.site.h
"""


def test_an_interrupted_run_saves_its_finished_blocks(tmp_path):
    (tmp_path / "own.py").write_text(INTERRUPTS_IN_ITS_FIFTH_BLOCK)
    options = "--algorithm own.py:Interrupter --blocks 100000 --on inprocess --no-store"
    rzf("run", *SMALL, *options.split(), "--save", "r.npz", cwd=tmp_path, status=130)
    saved = orchestrator.Result.load(tmp_path / "r.npz")
    assert saved.status == "cancelled"
    assert all(block["rate"]["sum"] > 0 for block in saved.blocks[:4])
    assert saved.x.any()


def test_an_interrupted_comparison_saves_its_finished_schemes(tmp_path):
    (tmp_path / "own.py").write_text(INTERRUPTS_IN_ITS_FIFTH_BLOCK)
    options = "--algorithms mr,own.py:Interrupter --blocks 100 --on inprocess --no-store"
    rzf("compare", *SMALL, *options.split(), "--save", "r.npz", cwd=tmp_path, status=130)
    [path] = tmp_path.glob("r*.npz")
    assert len(orchestrator.Result.load(path).blocks) == 100
