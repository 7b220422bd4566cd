"""Schemathesis on both servers. Real names take its requests past each route's 404."""

import os
import subprocess

import pytest

from tests.bsnode.daemon.test_app import deploy, deployment
from tests.dense import TINY
from tests.processes import BIN, ok, server

HOOKS = """import schemathesis
schemathesis.serializer.alias("application/msgpack", "application/octet-stream")
"""
pytestmark = pytest.mark.parametrize(
    "examples", [12, pytest.param(150, marks=[pytest.mark.slow, pytest.mark.timeout(1800)])]
)


def check_no_server_error(api, folder, examples, settings):
    (folder / "schemathesis.toml").write_text(settings)
    (folder / "hooks.py").write_text(HOOKS)
    flags = f"--checks not_a_server_error --max-examples {examples} --generation-deterministic"
    flags += " --phases coverage,fuzzing --suppress-health-check all"
    for methods in ("--exclude-method DELETE", "--include-method DELETE"):
        done = subprocess.run(
            [BIN / "schemathesis", "run", f"{api.url}/openapi.json", *f"{flags} {methods}".split()],
            capture_output=True,
            text=True,
            cwd=folder,
            env=os.environ | {"SCHEMATHESIS_HOOKS": "hooks", "no_proxy": "*"},
            timeout=23 * examples,
        )
        assert done.returncode == 0, done.stdout[-4000:]


def test_a_daemon_has_no_server_error(examples, tmp_path):
    with server("bsnode", "--log-level", "error") as api:
        deploy(api, "real", deployment(api, [0, 1, 2, 3]) | {"lease": 3600})
        check_no_server_error(api, tmp_path, examples, '[parameters]\nrun = "real"\n')


def test_an_orchestrator_has_no_server_error(examples, tmp_path):
    flags = "--on", "inprocess", "--log-level", "error"
    env = {"RZF_DATA_DIR": str(tmp_path), "RZF_MEMORY_GB": "1"}
    with server("rzf", "serve", *flags, env=env) as api:
        run = ok(api.post("/runs", json={"preset": "paper-small", **TINY, "rounds": 20}))["id"]
        narrow = {"strongest": 1, "codec": "complex64", "routing": "direct", "rounds": 2}
        options = {"preset": "paper-small", "stations": 1, "users": 1, **narrow}
        frontier = ok(api.post("/frontiers", json={"options": options}))["id"]
        assert ok(api.get(f"/frontiers/{frontier}?wait=100"))["status"] == "done"
        settings = f"""
            [parameters]
            run_id = "{run}"
            [[operations]]
            include-path-regex = "^/frontiers/"
            parameters = {{ name = "{frontier}" }}
            [[operations]]
            include-path = "/events"
            parameters = {{ seconds = 0 }}
        """
        check_no_server_error(api, tmp_path, examples, settings)
        assert api.get(f"/runs/{run}").status_code == 404  # so the real names were used
        assert api.get(f"/frontiers/{frontier}").status_code == 404
