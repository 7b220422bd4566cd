"""What Windows and macOS lack, or do otherwise."""

import json
import resource

from bsnode.machine import raise_file_limit
from tests.processes import rzf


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


def test_a_refused_rise_of_the_file_limit_is_survived(monkeypatch):
    def as_on_macos(kind, limits):
        if limits[0] > 10_240:
            raise ValueError("current limit exceeds maximum limit")

    monkeypatch.setattr(resource, "getrlimit", lambda kind: (256, resource.RLIM_INFINITY))
    monkeypatch.setattr(resource, "setrlimit", as_on_macos)
    assert raise_file_limit() == 10_240
