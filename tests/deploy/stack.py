"""A Compose project of our files, on a real engine."""

import contextlib
import os
import secrets
import socket
import time
import warnings

import httpx
import numpy as np
import pytest

from tests.deploy import engine
from tests.deploy.engine import ROOT, docker, sh
from tests.processes import eventually, ok


class Stack:
    """A Compose project with a name and a port of its own, so that several can run at once.

    `files` are its Compose files, and `settings` their environment variables. `brought_up` adds
    `token`, and `api`, an HTTP client for the orchestrator.
    """

    def __init__(self, base, files, settings):
        self.project = f"rzftest{secrets.token_hex(3)}"
        self.label = f"label=com.docker.compose.project={self.project}"
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        self.url = f"http://127.0.0.1:{port}"
        self.command = [*engine.compose_command(), "-p", self.project]
        for name in files:
            self.command += ["-f", name]
        fixed = {"BASE_IMAGE": base, "RZF_PORT": str(port), "COMPOSE_HTTP_TIMEOUT": "300"}
        self.env = os.environ | settings | fixed

    def compose(self, *arguments, check=True):
        """Run Compose on this project, and return its output."""
        return sh(*self.command, *arguments, cwd=ROOT, env=self.env, check=check).stdout

    def stations(self):
        """Return the ids of the stations' containers, running or not."""
        return docker(
            "ps", "-aq", "-f", self.label, "-f", "label=com.docker.compose.service=station"
        ).split()

    def wait_for(self, count):
        """Wait until the orchestrator sees exactly this many daemons alive."""

        def ready():
            try:
                return sum(node["alive"] for node in ok(self.api.get("/nodes"))) == count
            except httpx.TransportError:
                return False

        eventually(ready, 240)

    def finish(self, **spec):
        """Run `paper-small` with these options to its end, and return its result and its x."""
        path = "/runs/" + ok(self.api.post("/runs", json={"preset": "paper-small", **spec}))["id"]
        ok(self.api.post(f"{path}/run", json={"wait": 200}))
        x = ok(self.api.get(f"{path}/x"))
        return ok(self.api.get(path)), np.array(x["real"]) + 1j * np.array(x["imag"])

    def container_of(self, url):
        """Return the id of the container whose daemon has this URL."""
        host = next(node["host"] for node in ok(self.api.get("/nodes")) if node["url"] == url)
        return next(container for container in self.stations() if container.startswith(host))

    def tear_down(self):
        """Remove the project's containers, networks, volumes and images."""
        # One at a time: engine 20.10 can miscount a network's endpoints when many leave at once.
        for container in docker("ps", "-aq", "-f", self.label).split():
            docker("unpause", container, check=False)
            docker("rm", "-f", container, check=False)
        for _ in range(3):
            self.compose("down", "--volumes", "--remove-orphans", check=False)
            if not docker("network", "ls", "-q", "-f", self.label):
                break
            time.sleep(2)
        for volume in docker("volume", "ls", "-q", "-f", self.label).split():
            docker("volume", "rm", volume, check=False)
        names = docker("images", "--format", "{{.Repository}}").split()
        for image in [name for name in names if name.startswith(self.project)]:
            docker("rmi", image, check=False)
        assert not docker("ps", "-aq", "-f", self.label)
        assert not docker("volume", "ls", "-q", "-f", self.label)
        # After such a miscount, the engine keeps the empty network until it is restarted.
        for network in docker("network", "ls", "-q", "-f", self.label).split():
            with warnings.catch_warnings(action="always"):
                warnings.warn(f"the engine would not remove network {network}", stacklevel=1)


@contextlib.contextmanager
def brought_up(stations, *files, **settings):
    """Yield a running `Stack` with this many stations, or skip the test if Docker cannot run it."""
    if not engine.answers():
        pytest.skip("no Docker engine answers")
    if not (engine.compose_command() and engine.can_make_base()):
        reason = "needs Compose, and BASE_IMAGE=python:3.11-slim or debootstrap as root"
        if os.environ.get("RZF_NO_SKIPS"):
            pytest.fail(reason)
        pytest.skip(reason)
    base = engine.base_image()
    for target in ("station", "orchestrator"):
        engine.build(target, base)
    stack = Stack(base, files, {"STATIONS": str(stations)} | settings)
    try:
        stack.compose("up", "-d")
        stack.token = stack.compose(
            "exec", "-T", "orchestrator", "sh", "-c", "cat /run/rzf/token"
        ).strip()
        headers = {"authorization": f"Bearer {stack.token}"}
        with httpx.Client(
            base_url=stack.url, headers=headers, timeout=240, trust_env=False
        ) as stack.api:
            stack.wait_for(stations)
            yield stack
    finally:
        stack.tear_down()
