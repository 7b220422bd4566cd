"""Where a run's daemons come from: this process, processes started here, or DNS names and URLs."""

import asyncio
import contextlib
import json
import math
import os
import secrets
import socket
import subprocess
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import httpx

from bsnode import __version__
from bsnode.backhaul.transport import explain_connection_failure
from bsnode.credentials import Credentials, url_of
from bsnode.errors import InputError, PeerError
from bsnode.machine import can_fork, check_file_limit, cores, raise_file_limit
from bsnode.wire.control import CONTROL_VERSION
from bsnode.wire.messages import WIRE_VERSION
from orchestrator.fleet.nodes import InProcessNode, Node, RemoteNode, error_detail
from orchestrator.fleet.timeout import stall_proof_timeout

DEFAULT_LOCAL_DAEMONS = 128  # up to this many stations, each gets a daemon of its own
SPAWNED_DAEMONS = 21  # the same where daemons share no memory
PROBE_SECONDS = 5.0
START_SECONDS = 120.0
WAITING_SECONDS = 120.0  # for daemons that a run has asked for, unless its timeout is longer

DaemonInfo = dict[str, Any]


class DaemonRequest(NamedTuple):
    run_name: str
    stations: int
    max_daemons: int | None  # on daemons
    timeout_s: float
    avoid_urls: tuple[str, ...] = ()  # URLs
    wants_centre: bool = False  # it has a centre at a switch
    min_daemons: int = 0  # daemons to wait for


class DaemonProvider(ABC):
    is_external = False  # others started its daemons, so some may be missing
    shaped_cables: Mapping[
        str, Any
    ] = {}  # the options that describe their cables, if those have a rate

    def __init__(self) -> None:
        # What each run on it is expected to take: bytes here under "", and at each daemon's URL.
        self.reserved_bytes: dict[str, dict[str, float]] = {}

    @abstractmethod
    async def survey(self) -> list[DaemonInfo]:
        """Every daemon known now, with `url`, `alive`, and what it says of itself."""

    @abstractmethod
    async def nodes(self, need: DaemonRequest) -> list[Node]:
        """At least one node, and at most one a station. A centre's may follow them."""

    def local_daemon_count(self, stations: int, limit: int | None) -> int:
        """How many such a run would have on this machine."""
        return 0

    async def close(self) -> None:  # noqa: B027
        pass


class InProcessProvider(DaemonProvider):
    async def survey(self) -> list[DaemonInfo]:
        return []

    async def nodes(self, need: DaemonRequest) -> list[Node]:
        if need.min_daemons:
            raise InputError("a run in-process has no daemons; leave min_daemons out")
        return [InProcessNode(need.run_name)]


class ExternalProvider(DaemonProvider):
    """Daemons that others started. Names are looked up anew for every run."""

    is_external = True

    def __init__(self, urls: list[str], names: list[str], credentials: Credentials) -> None:
        """A name is `host:port`, or a URL, whose every address is one daemon."""
        super().__init__()
        self.urls = [checked_url(url) for url in urls]
        self.names = [checked_url(name if "://" in name else f"http://{name}") for name in names]
        self.credentials = credentials

    async def survey(self) -> list[DaemonInfo]:
        urls = list(self.urls)
        for name in self.names:
            urls += await _addresses(name)
        infos = await asyncio.gather(*(self._probe(url, PROBE_SECONDS) for url in urls))
        # One daemon may have several addresses.
        return list({info.get("id", info["url"]): info for info in infos}.values())

    async def nodes(self, need: DaemonRequest) -> list[Node]:
        deadline = time.monotonic() + (seconds := max(need.timeout_s, WAITING_SECONDS))
        while True:
            infos = await self._supply(need)
            # Going on without it would quietly put several stations on one of the others.
            for info in infos:
                if not info["alive"] and "version" in info:
                    raise PeerError(f"{info['url']}: {info['problem']}")
            alive = [info for info in infos if info["alive"] and info["url"] not in need.avoid_urls]
            hosts = [info for info in alive if not info.get("centre")]
            if len(hosts) >= need.min_daemons:
                break
            if time.monotonic() > deadline:
                raise PeerError(
                    f"only {len(hosts)} of {need.min_daemons} daemons answered "
                    f"within {seconds:g} s; "
                    "start more, or lower --min-daemons"
                )
            await asyncio.sleep(0.5)
        if not hosts:
            causes = [f"{i['url']}: {i.get('problem', 'it hosts no station')}" for i in infos[:3]]
            raise PeerError(f"no daemon answers ({'; '.join(causes) or 'the name has no address'})")
        used = hosts[: need.stations][: need.max_daemons]
        # A daemon that stands at the switch comes before one that is merely spare.
        spare = [info for info in alive if info.get("centre")]
        spare += hosts[len(used) : need.max_daemons]
        nodes = [self._node(need, info) for info in used + spare[: need.wants_centre]]
        nodes[-1].is_centre = len(nodes) > len(used)
        return nodes

    def _node(self, need: DaemonRequest, info: DaemonInfo) -> Node:
        url, address = info["url"], info["backhaul_url"] or info["url"]
        node = RemoteNode(need.run_name, url, address, self.credentials, need.timeout_s)
        if self.is_external:
            node.memory_bytes = info["memory_bytes"]
        return node

    async def _supply(self, need: DaemonRequest) -> list[DaemonInfo]:
        return await self.survey()

    async def _probe(self, url: str, timeout: float) -> DaemonInfo:
        try:
            async with self.credentials.client(url, timeout) as client:
                response = await client.get("/info")
            if response.is_error:
                problem = error_detail(response)
            elif not (problem := _mismatch(info := response.json())):
                return {"url": url, "alive": True, **info}
            else:
                return {"url": url, "alive": False, "problem": problem, "version": info["version"]}
        except httpx.HTTPError as error:
            problem = explain_connection_failure(error) or str(error) or type(error).__name__
        except (ValueError, KeyError, TypeError):
            problem = "it is not a bsnode"
        return {"url": url, "alive": False, "problem": problem}


class LocalProvider(ExternalProvider):
    """Daemons started on demand, on loopback, with a token that only they and we know."""

    is_external = False

    def __init__(self) -> None:
        super().__init__([], [], Credentials(secrets.token_urlsafe(32)))
        self.pids: dict[str, int] = {}
        self._pools: list[subprocess.Popen[bytes]] = []
        self._starting = asyncio.Lock()
        raise_file_limit()

    def local_daemon_count(self, stations: int, limit: int | None) -> int:
        """Once stations must share daemons anyway, more daemons than cores only add sockets."""
        if limit or stations <= (DEFAULT_LOCAL_DAEMONS if can_fork() else SPAWNED_DAEMONS):
            return min(stations, limit or stations)
        return min(max(cores(), 2), 8)

    async def nodes(self, need: DaemonRequest) -> list[Node]:
        count = max(self.local_daemon_count(need.stations, need.max_daemons), need.min_daemons)
        count += (
            need.wants_centre and count == need.stations and (need.max_daemons or math.inf) > count
        )
        check_file_limit(2 * count, "the orchestrator", "use fewer --daemons")
        return await super().nodes(need._replace(max_daemons=count))

    async def _supply(self, need: DaemonRequest) -> list[DaemonInfo]:
        async with self._starting:
            infos = [info for info in await self.survey() if info["alive"]]
            missing = (need.max_daemons or 0) - len(infos)
            if missing > 0:
                urls = await self._start(missing)
                infos += await asyncio.gather(*(self._probe(url, START_SECONDS) for url in urls))
            # One that was only slow to answer is kept, behind the others.
            alive = [info["url"] for info in infos]
            self.urls = alive + [u for u in self.urls if u not in alive][-DEFAULT_LOCAL_DAEMONS:]
            return infos

    async def _start(self, count: int) -> list[str]:
        environment = {k: v for k, v in os.environ.items() if k != "RZF_TLS_CA"}
        # In a session of its own, so that Ctrl-C reaches only us, and we end it in order.
        pool = subprocess.Popen(
            [sys.executable, "-P", "-m", "bsnode.daemon.pool", str(count)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment | {"RZF_TOKEN": self.credentials.token or ""},
            start_new_session=True,
        )
        self._pools.append(pool)
        assert pool.stdout
        try:
            async with stall_proof_timeout(START_SECONDS):
                daemons = json.loads(await asyncio.to_thread(pool.stdout.readline))
        except (TimeoutError, ValueError):
            raise PeerError(
                f"{count} local daemons did not start; try fewer, with --daemons"
            ) from None
        started = {url_of("127.0.0.1", port, secure=False): pid for pid, port in daemons}
        self.pids |= started
        return list(started)

    async def close(self) -> None:
        while self._pools:
            pool = self._pools.pop()
            assert pool.stdin and pool.stdout
            pool.stdin.close()
            try:
                await asyncio.to_thread(pool.wait, 10)
            except subprocess.TimeoutExpired:
                pool.kill()
                await asyncio.to_thread(pool.wait, 10)
            pool.stdout.close()


def _mismatch(info: DaemonInfo) -> str:
    """Why a daemon of another release cannot take part, if it cannot."""
    theirs = info["wire_version"], info.get("control_version", 1)
    if theirs == (ours := (WIRE_VERSION, CONTROL_VERSION)):
        return ""
    older = "that daemon" if theirs < ours else "the orchestrator"
    return (
        f"it is of release {info['version']} and the orchestrator of {__version__}, "
        f"whose messages differ; upgrade {older}"
    )


def checked_url(url: str) -> str:
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return url.rstrip("/")
    raise InputError(f"{url!r} is not a URL such as http://localhost:8000")


async def _addresses(name: str) -> list[str]:
    parts = urlsplit(name)
    port = parts.port or 8100
    try:
        async with asyncio.timeout(PROBE_SECONDS):
            loop = asyncio.get_running_loop()
            found = await loop.getaddrinfo(parts.hostname, port, type=socket.SOCK_STREAM)
    except OSError:
        return []
    hosts = sorted({str(address[4][0]) for address in found}, key=lambda host: (len(host), host))
    return [url_of(host, port, parts.scheme == "https") for host in hosts]
