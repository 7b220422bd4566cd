"""Where a run's daemons come from.

A run puts a `DaemonRequest` to a provider, and gets a `Node` for each daemon that it is to use.

- `InProcessProvider` has no daemons: all stations compute in this process.
- `ExternalProvider` uses daemons that others started, and finds them by URL or by DNS name.
- `LocalProvider` starts daemons on this machine as they are needed, and keeps them for later runs.
"""

import asyncio
import contextlib
import json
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

DEFAULT_DAEMON_PORT = 8100

# Up to this many stations, each gets a local daemon of its own, unless the user gives a number.
MAX_FORKED_DAEMONS = 128
MAX_SPAWNED_DAEMONS = 21  # the same where there is no `fork`, so that daemons share no memory
# More stations share one daemon for each core, within these bounds.
MIN_SHARED_DAEMONS = 2
MAX_SHARED_DAEMONS = 8

PROBE_SECONDS = 5.0  # for a daemon to describe itself, and for a DNS name to be looked up
START_SECONDS = 120.0  # for local daemons to start
STOP_SECONDS = 10  # for them to end
WAITING_SECONDS = 120.0  # for a run's `min_daemons` to answer, unless its timeout is longer
POLL_SECONDS = 0.5  # between surveys during that wait

# What is known of one daemon. It always has `url` and `alive`. One that is alive also has all that
# its route `/info` says. One that is not has `problem`, and `version` if it answered but is of a
# release that cannot take part.
DaemonInfo = dict[str, Any]


class DaemonRequest(NamedTuple):
    """What one run asks of a provider."""

    run_name: str
    stations: int
    max_daemons: int | None  # None leaves the number to the provider
    timeout_s: float  # the silence after which a daemon counts as dead
    avoid_urls: tuple[str, ...] = ()  # daemons that have failed this run before
    wants_centre: bool = False  # the run has a solver at a switch, which may get its own daemon
    min_daemons: int = 0  # wait until this many daemons for stations answer


class DaemonProvider(ABC):
    """A source of daemons, which several runs may share."""

    is_external = False  # others started its daemons, so some may be missing
    # If the daemons' cables really are limited in rate: the run options that describe them.
    shaped_cables: Mapping[str, Any] = {}

    def __init__(self) -> None:
        # The memory that each open run is expected to take: by run, and then by a daemon's URL,
        # or by "" for this machine.
        self.reserved_bytes: dict[str, dict[str, float]] = {}

    @abstractmethod
    async def survey(self) -> list[DaemonInfo]:
        """Ask every known daemon to describe itself, and return what is known of each."""

    @abstractmethod
    async def nodes(self, request: DaemonRequest) -> list[Node]:
        """Return a run's nodes: at least one for its stations, and at most one for each.

        A node for the centre may follow those.
        """

    def local_daemon_count(self, stations: int, limit: int | None) -> int:
        """Return the daemons on this machine for a run's stations, given its limit on daemons."""
        return 0

    async def close(self) -> None:  # noqa: B027
        """Stop any daemons that this provider has started."""


class InProcessProvider(DaemonProvider):
    """Gives each run one node, which computes all its stations in this process."""

    async def survey(self) -> list[DaemonInfo]:
        return []

    async def nodes(self, request: DaemonRequest) -> list[Node]:
        if request.min_daemons:
            raise InputError("a run in-process has no daemons; leave min_daemons out")
        return [InProcessNode(request.run_name)]


class ExternalProvider(DaemonProvider):
    """Provides daemons that others started.

    Each of `urls` is one daemon. Each of `names` is `host:port` or a URL, and every address of its
    host is one daemon. Names are looked up anew for every run, so daemons may come and go.
    """

    is_external = True

    def __init__(self, urls: list[str], names: list[str], credentials: Credentials) -> None:
        super().__init__()
        self.urls = [checked_url(url) for url in urls]
        self.names = [checked_url(_with_scheme(name)) for name in names]
        self.credentials = credentials

    async def survey(self) -> list[DaemonInfo]:
        urls = list(self.urls)
        for name in self.names:
            urls += await _resolve(name)
        infos = await asyncio.gather(*(self._probe(url, PROBE_SECONDS) for url in urls))
        # One daemon may have several addresses, and answers with the same id at each.
        by_identity = {info.get("id", info["url"]): info for info in infos}
        return list(by_identity.values())

    async def nodes(self, request: DaemonRequest) -> list[Node]:
        centres, hosts = await self._wait_for_daemons(request)
        allowed_hosts = hosts[: request.max_daemons]
        nodes = [self._node(request, info) for info in allowed_hosts[: request.stations]]

        # A daemon that stands at the switch comes before one that is merely spare.
        centre_candidates = centres + allowed_hosts[request.stations :]
        if request.wants_centre and centre_candidates:
            centre_node = self._node(request, centre_candidates[0])
            centre_node.is_centre = True
            nodes.append(centre_node)
        return nodes

    async def _wait_for_daemons(
        self, request: DaemonRequest
    ) -> tuple[list[DaemonInfo], list[DaemonInfo]]:
        """Return the usable daemons that were started as centres, and those that host stations.

        Wait until there are `request.min_daemons` of the second kind, and raise if there is none.
        """
        wait_s = max(request.timeout_s, WAITING_SECONDS)
        deadline = time.monotonic() + wait_s
        while True:
            infos = await self._candidates(request)
            _refuse_other_releases(infos)
            alive = [info for info in infos if info["alive"]]
            usable = [info for info in alive if info["url"] not in request.avoid_urls]
            hosts = [info for info in usable if not info.get("centre")]
            if len(hosts) >= request.min_daemons:
                break
            if time.monotonic() > deadline:
                raise PeerError(
                    f"only {len(hosts)} of {request.min_daemons} daemons answered within "
                    f"{wait_s:g} s; start more, or lower --min-daemons"
                )
            await asyncio.sleep(POLL_SECONDS)

        if not hosts:
            raise PeerError(f"no daemon answers ({_why_no_host(infos)})")
        centres = [info for info in usable if info.get("centre")]
        return centres, hosts

    async def _candidates(self, request: DaemonRequest) -> list[DaemonInfo]:
        """Return the daemons from which a run's are chosen."""
        return await self.survey()

    def _node(self, request: DaemonRequest, info: DaemonInfo) -> Node:
        url = info["url"]
        backhaul_url = info["backhaul_url"] or url
        node = RemoteNode(request.run_name, url, backhaul_url, self.credentials, request.timeout_s)
        if self.is_external:
            node.memory_bytes = info["memory_bytes"]
        return node

    async def _probe(self, url: str, timeout_s: float) -> DaemonInfo:
        """Ask the daemon at `url` to describe itself. A failure is returned, and not raised."""
        try:
            async with self.credentials.client(url, timeout_s) as client:
                response = await client.get("/info")
            if response.is_error:
                return _unusable(url, error_detail(response))
            info = response.json()
            mismatch = _release_mismatch(info)
            if mismatch:
                return _unusable(url, mismatch) | {"version": info["version"]}
            return {"url": url, "alive": True, **info}
        except httpx.HTTPError as error:
            return _unusable(url, _describe_failure(error))
        except (ValueError, KeyError, TypeError):
            return _unusable(url, "it is not a bsnode")


class LocalProvider(ExternalProvider):
    """Starts daemons on demand, on loopback, with a token that only they and this process know.

    They are started in batches, each by one process of `bsnode.daemon.pool`. Once started, they are
    found and used like external ones.
    """

    is_external = False

    def __init__(self, radio_token: str | None = None) -> None:
        """Radios show `radio_token` to these daemons. It opens their ports, and nothing else."""
        super().__init__([], [], Credentials(secrets.token_urlsafe(32)))
        self._radio_token = radio_token
        self.pids: dict[str, int] = {}  # each daemon's process id, by its URL
        self._pools: list[subprocess.Popen[bytes]] = []
        self._start_lock = asyncio.Lock()  # or two runs would both start the missing daemons
        raise_file_limit()

    def local_daemon_count(self, stations: int, limit: int | None) -> int:
        if limit:
            return min(stations, limit)
        max_unshared = MAX_FORKED_DAEMONS if can_fork() else MAX_SPAWNED_DAEMONS
        if stations <= max_unshared:
            return stations
        # Once stations must share daemons anyway, more daemons than cores only add sockets.
        return min(max(cores(), MIN_SHARED_DAEMONS), MAX_SHARED_DAEMONS)

    async def nodes(self, request: DaemonRequest) -> list[Node]:
        count = self.local_daemon_count(request.stations, request.max_daemons)
        count = max(count, request.min_daemons)
        # The centre gets a daemon only if every station has its own, and the limit allows one more.
        below_limit = not request.max_daemons or count < request.max_daemons
        if request.wants_centre and count == request.stations and below_limit:
            count += 1
        # For each daemon, one connection carries the orders and another renews the lease.
        check_file_limit(2 * count, "the orchestrator", "use fewer --daemons")
        return await super().nodes(request._replace(max_daemons=count))

    async def _candidates(self, request: DaemonRequest) -> list[DaemonInfo]:
        """Return the daemons that answer, after starting those that the request still lacks."""
        async with self._start_lock:
            infos = [info for info in await self.survey() if info["alive"]]
            missing = (request.max_daemons or 0) - len(infos)
            if missing > 0:
                urls = await self._start(missing)
                infos += await asyncio.gather(*(self._probe(url, START_SECONDS) for url in urls))

            # One that did not answer may only have been slow, so it is kept, behind the others.
            current_urls = [info["url"] for info in infos]
            silent_urls = [url for url in self.urls if url not in current_urls]
            self.urls = current_urls + silent_urls[-MAX_FORKED_DAEMONS:]
            return infos

    async def _start(self, count: int) -> list[str]:
        """Start a pool of `count` daemons, and return their URLs."""
        environment = dict(os.environ)
        environment.pop("RZF_TLS_CA", None)  # local daemons use no TLS
        environment["RZF_TOKEN"] = self.credentials.token or ""
        environment["RZF_RADIO_TOKEN"] = self._radio_token or ""
        pool = subprocess.Popen(
            [sys.executable, "-P", "-m", "bsnode.daemon.pool", str(count)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            start_new_session=True,  # so that Ctrl-C reaches only us, and we end the pool in order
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
        pids = {url_of("127.0.0.1", port, secure=False): pid for pid, port in daemons}
        self.pids |= pids
        return list(pids)

    async def close(self) -> None:
        while self._pools:
            pool = self._pools.pop()
            assert pool.stdin and pool.stdout
            pool.stdin.close()  # tells the pool and its daemons to end
            try:
                await asyncio.to_thread(pool.wait, STOP_SECONDS)
            except subprocess.TimeoutExpired:
                pool.kill()
                await asyncio.to_thread(pool.wait, STOP_SECONDS)
            pool.stdout.close()


def checked_url(url: str) -> str:
    """Return an http(s) URL without a slash at its end, or raise `InputError` if it is none."""
    with contextlib.suppress(ValueError):  # raised for a port that is no number, or out of range
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return url.rstrip("/")
    raise InputError(f"{url!r} is not a URL such as http://localhost:8000")


def _with_scheme(name: str) -> str:
    if "://" in name:
        return name
    return f"http://{name}"


async def _resolve(url: str) -> list[str]:
    """Return a URL for each address of this URL's host, or none if the look-up fails."""
    parts = urlsplit(url)
    port = parts.port or DEFAULT_DAEMON_PORT
    loop = asyncio.get_running_loop()
    try:
        async with asyncio.timeout(PROBE_SECONDS):
            entries = await loop.getaddrinfo(parts.hostname, port, type=socket.SOCK_STREAM)
    except OSError:
        return []
    addresses = {str(socket_address[0]) for *_, socket_address in entries}
    # DNS shuffles its answers. Sorting by length first puts 10.0.0.9 before 10.0.0.10.
    in_order = sorted(addresses, key=lambda address: (len(address), address))
    return [url_of(address, port, secure=parts.scheme == "https") for address in in_order]


def _unusable(url: str, problem: str) -> DaemonInfo:
    return {"url": url, "alive": False, "problem": problem}


def _describe_failure(error: httpx.HTTPError) -> str:
    explanation = explain_connection_failure(error)
    if explanation:
        return explanation
    return str(error) or type(error).__name__  # a timeout has no text


def _release_mismatch(info: DaemonInfo) -> str | None:
    """Return why a daemon's release cannot work with this one, or None if it can."""
    ours = (WIRE_VERSION, CONTROL_VERSION)
    theirs = (info["wire_version"], info.get("control_version", 1))  # 0.1.0 does not say it
    if theirs == ours:
        return None
    older = "that daemon" if theirs < ours else "the orchestrator"
    return (
        f"it is of release {info['version']} and the orchestrator of {__version__}, "
        f"whose messages differ; upgrade {older}"
    )


def _refuse_other_releases(infos: list[DaemonInfo]) -> None:
    """Raise `PeerError` if a daemon is of a release that cannot take part.

    Going on without it would quietly put several stations on one of the others.
    """
    for info in infos:
        if not info["alive"] and "version" in info:
            raise PeerError(f"{info['url']}: {info['problem']}")


def _why_no_host(infos: list[DaemonInfo]) -> str:
    """Return what is wrong with the first few of these daemons, none of which hosts stations."""
    if not infos:
        return "the name has no address"
    causes = [f"{info['url']}: {info.get('problem', 'it hosts no station')}" for info in infos[:3]]
    return "; ".join(causes)
