"""What Windows and macOS lack, or do otherwise."""

import json
import resource
import socket
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement

from bsnode.machine import raise_file_limit
from bsnode.web.server import listen
from tests.processes import ROOT, needs, rzf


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


READS_ITS_INPUT = """
import sys
from bsnode.algorithms import Beamformer, Contract

class Reader(Beamformer):
    contract = Contract(pattern="nobody", power="fractional")

    def directions(self):
        assert sys.stdin.read() == ""  # this would wait for ever on the parent's pipe
        return self.site.h
"""


@pytest.mark.parametrize("on", ["inprocess", "local"])
def test_workers_and_daemons_do_not_wait_on_their_standard_input(tmp_path, on):
    (tmp_path / "reader.py").write_text(READS_ITS_INPUT)
    options = f"--stations 2 --users 2 --algorithm reader.py:Reader --seeds 1 --on {on} --out out"
    rzf("sweep", "line", *options.split(), cwd=tmp_path, stdin=subprocess.DEVNULL)
    entry = json.loads((tmp_path / "out/journal.jsonl").read_text())
    assert entry["figures"]["sum_rate"] > 0


def test_a_refused_rise_of_the_file_limit_is_survived(monkeypatch):
    def as_on_macos(kind, limits):
        if limits[0] > 10_240:
            raise ValueError("current limit exceeds maximum limit")

    monkeypatch.setattr(resource, "getrlimit", lambda kind: (256, resource.RLIM_INFINITY))
    monkeypatch.setattr(resource, "setrlimit", as_on_macos)
    assert raise_file_limit() == 10_240


def test_a_port_is_taken_for_one_server_alone_where_the_system_has_an_option_for_that(monkeypatch):
    stand_in = socket.SO_KEEPALIVE  # any option that Linux knows, and that is off by default
    monkeypatch.setattr(socket, "SO_EXCLUSIVEADDRUSE", stand_in, raising=False)
    with listen("127.0.0.1", 0) as listener:
        assert listener.getsockopt(socket.SOL_SOCKET, stand_in)
        assert not listener.getsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR)


def test_accelerate_gets_one_thread():
    code = "import os, bsnode.machine as m; m.one_blas_thread(); print(*os.environ.items())"
    done = subprocess.run([sys.executable, "-c", code], env={}, capture_output=True, timeout=60)
    assert b"('VECLIB_MAXIMUM_THREADS', '1')" in done.stdout


@needs("git")
def test_a_windows_clone_keeps_the_line_ends_of_scripts(tmp_path):
    source, script = tmp_path / "source", "deploy/entrypoint.sh"
    (source / "deploy").mkdir(parents=True)
    for path in [ROOT / script, *ROOT.glob(".gitattributes")]:
        (source / path.relative_to(ROOT)).write_bytes(path.read_bytes())
    for command in ("init", "add .", "-c core.autocrlf=true checkout-index -a --prefix=../clone/"):
        subprocess.run(["git", *command.split()], cwd=source, check=True, timeout=60)
    assert (tmp_path / "clone" / script).read_bytes() == (ROOT / script).read_bytes()


def test_what_pip_would_install():
    lines = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    needed = {each.name: each for each in map(Requirement, lines)}
    # We use interfaces of these that their next major version drops, or parts that are private.
    for name, version in (("httpx", "1.0"), ("uvicorn", "1.0"), ("pydantic", "3"), ("scipy", "2")):
        assert version not in needed[name].specifier
    assert "99" not in needed["websockets"].specifier
    marker = needed["uvloop"].marker
    assert marker and not marker.evaluate({"sys_platform": "win32"})
