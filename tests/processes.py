"""Real commands and servers."""

import contextlib
import os
import resource
import select
import shutil
import subprocess
import sys
import time
from pathlib import Path

import httpx
import psutil
import pytest

BIN = Path(sys.executable).parent
ROOT = Path(__file__).resolve().parents[1]
TOKEN = "a-token-for-the-tests-only"


def needs(tool):
    missing = not shutil.which(tool) and not os.environ.get("RZF_NO_SKIPS")
    return pytest.mark.skipif(missing, reason=f"{tool} is not installed")


def rzf(*arguments, status=0, env=None, **settings):
    done = subprocess.run(
        [BIN / "rzf", *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=280,
        env=os.environ | (env or {}),
        **settings,
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stdout + done.stderr
    return done


@contextlib.contextmanager
def started(command, *arguments, env=None, **settings):
    process = subprocess.Popen(
        [BIN / command, *map(str, arguments)],
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | (env or {}),
        **settings,
    )
    with process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(30)
            except subprocess.TimeoutExpired:
                process.kill()


@contextlib.contextmanager
def server(command, *arguments, token=None, env=None, verify=True, **settings):
    """A client of a new server; `.process` and `.url` say which."""
    env = (env or {}) | ({"RZF_TOKEN": token} if token else {})
    with started(command, *arguments, "--port", 0, env=env, **settings) as process:
        assert select.select([process.stdout], [], [], 120)[0], "the server did not start"
        url = process.stdout.readline().split()[-1]
        headers = {"authorization": f"Bearer {token}"} if token else {}
        with httpx.Client(
            base_url=url, headers=headers, timeout=120, trust_env=False, verify=verify
        ) as client:
            client.get("/health").raise_for_status()
            client.process, client.url = process, url
            yield client


@contextlib.contextmanager
def unable_to_write(process):
    """Each write to a file fails, as on a full disk."""
    limits = resource.prlimit(process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, limits)


def ok(response):
    assert response.is_success, response.text
    return response.json()


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition did not come true in time"
        time.sleep(0.05)
    return found


def descendants(process):
    return psutil.Process(process.pid).children(recursive=True)


def all_gone(processes):
    def gone(process):
        try:
            return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(gone, processes))
