"""Start our real commands and servers as processes, wait for them, and end them."""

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
    """Return a mark that skips a test if this program is missing. In CI it fails instead."""
    missing = not shutil.which(tool) and not os.environ.get("RZF_NO_SKIPS")
    return pytest.mark.skipif(missing, reason=f"{tool} is not installed")


def rzf(*arguments, status=0, env=None, **settings):
    """Run `rzf`, check its exit status and that it shows no traceback, and return the process."""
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
    """Yield a running process of `rzf` or `bsnode`, and end it afterwards."""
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
def server(command, *arguments, token=None, env=None, verify=True, port=0, **settings):
    """Start a server, by default on a free port, and yield an httpx client of it.

    The client also has the server's `process` and `url` as attributes.
    """
    env = dict(env or {})
    headers = {}
    if token:
        env["RZF_TOKEN"] = token
        headers["authorization"] = f"Bearer {token}"
    with started(command, *arguments, "--port", port, env=env, **settings) as process:
        readable, _, _ = select.select([process.stdout], [], [], 120)
        assert readable, "the server did not start"
        url = process.stdout.readline().split()[-1]  # a server's first line ends with its URL
        with httpx.Client(
            base_url=url, headers=headers, timeout=120, trust_env=False, verify=verify
        ) as client:
            client.get("/health").raise_for_status()
            client.process = process
            client.url = url
            yield client


@contextlib.contextmanager
def unable_to_write(process):
    """Make each of a process's writes to a file fail for a while, as on a full disk."""
    limits = resource.prlimit(process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, limits)


def ok(response):
    """Check that an HTTP request succeeded, and return its JSON."""
    assert response.is_success, response.text
    return response.json()


def eventually(condition, seconds=60):
    """Call `condition` until its value is true, and return that. Fail after `seconds`."""
    deadline = time.monotonic() + seconds
    while True:
        value = condition()
        if value:
            return value
        assert time.monotonic() < deadline, "the condition did not come true in time"
        time.sleep(0.05)


def descendants(process):
    return psutil.Process(process.pid).children(recursive=True)


def all_gone(processes):
    """Return whether all these psutil processes have ended."""

    def gone(process):
        try:
            return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(gone, processes))
