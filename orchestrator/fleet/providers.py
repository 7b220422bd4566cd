"""Where a run's daemons come from.

A run puts a `DaemonRequest` to a provider, and gets a `Node` for each daemon that it is to use.

- `InProcessProvider` has no daemons: all stations compute in this process.
- `ExternalProvider` uses daemons that others started, and finds them by URL or by DNS name.
- `LocalProvider` starts daemons on this machine as they are needed, and keeps them for later runs.
"""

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
from collections.abc import Callable, Mapping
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
from orchestrator.fleet.placement import DaemonInfo, DaemonsByRole, name_dead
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


class DaemonRequest(NamedTuple):
    """What one run asks of a provider."""

    run_name: str
    stations: int  # how many the network has
    max_daemons: int | None  # None leaves the number to the provider
    timeout_s: float  # the silence after which a daemon counts as dead
    lost_stations: tuple[int, ...] = ()  # the run goes ahead without these
    wants_centre: bool = False  # the run has a solver at a switch, which may get its own daemon
    min_daemons: int = 0  # wait until this many daemons for stations answer
    # Takes a warning that a station, or the centre, is not on its usual daemon.
    warn: Callable[[str], None] = lambda warning: None


class DaemonProvider(ABC):
    """A source of daemons, which several runs may share."""

    is_external = False  # others started its daemons, so some may be missing
    # If the daemons' cables really are limited in rate: the run options that describe them.
    shaped_cables: Mapping[str, Any] = {}

    def __init__(self) -> None:
        # The memory that each open run is expected to take: by run, and then by a daemon's URL,
        # by the name of a pool that daemons share, or by "" for this machine.
        self.reserved_bytes: dict[str, dict[str, float]] = {}
        # A limit on this process's memory that the system does not know of, as a Dask worker has.
        self.own_limit_bytes = math.inf

    @abstractmethod
    async def survey(self) -> list[DaemonInfo]:
        """Ask every known daemon to describe itself, and return what is known of each."""

    @abstractmethod
    async def nodes(self, request: DaemonRequest) -> list[Node]:
        """Return a run's nodes: at least one for its stations, and at most one for each.

        A node for the centre may follow those. Raise `StationsLost` if some stations are left
        without a daemon.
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
        # By URL, the role that each bound daemon and each centre had when it last answered.
        self._last_roles: dict[str, DaemonInfo] = {}
        self._last_unbound_urls: list[str] = []  # in their order, when the last run began

    async def survey(self) -> list[DaemonInfo]:
        infos = await self._probe_all()
        # One daemon may have several addresses, and answers with the same id at each.
        by_identity = {info.get("id", info["url"]): info for info in infos}
        return self._with_last_roles(list(by_identity.values()))

    async def nodes(self, request: DaemonRequest) -> list[Node]:
        stations = sorted(set(range(request.stations)).difference(request.lost_stations))
        daemons = await self._wait_for_daemons(request, stations)
        placement = daemons.place(stations, request.max_daemons, request.wants_centre)
        for warning in placement.warnings:
            request.warn(warning)
        if self.names:
            self._warn_of_new_order(request, daemons, used=len(placement.unbound))

        nodes = []
        for station, info in placement.bound.items():
            node = self._node(request, info)
            node.fixed_stations = (station,)
            nodes.append(node)
        nodes += [self._node(request, info) for info in placement.unbound]
        if placement.centre:
            centre_node = self._node(request, placement.centre)
            centre_node.is_centre = True
            nodes.append(centre_node)
        return nodes

    async def _probe_all(self) -> list[DaemonInfo]:
        """Ask at each URL, and at each address that the names have now."""
        urls = list(self.urls)
        for name in self.names:
            urls += await _resolve(name)
        return await asyncio.gather(*(self._probe(url, PROBE_SECONDS) for url in urls))

    def _with_last_roles(self, infos: list[DaemonInfo]) -> list[DaemonInfo]:
        """Return the daemons, where one that is silent has the role that it last had.

        One that has left its DNS name is added. A role is forgotten once another daemon has it.
        """
        alive = [info for info in infos if info["alive"]]
        taken_roles = [role_of(info) for info in alive]
        answering_urls = {info["url"] for info in alive}
        silent_roles = {
            url: role
            for url, role in self._last_roles.items()
            if url not in answering_urls and role not in taken_roles
        }
        present_roles = {info["url"]: role_of(info) for info in alive if role_of(info)}
        self._last_roles = silent_roles | present_roles

        by_url = {info["url"]: info for info in infos}
        for url, role in silent_roles.items():
            by_url[url] = by_url.get(url, unusable(url, "it has left its DNS name")) | role
        return list(by_url.values())

    def _warn_of_new_order(self, request: DaemonRequest, daemons: DaemonsByRole, used: int) -> None:
        """Warn if the DNS names' first `used` unbound daemons are not those of the last run."""
        last_urls = self._last_unbound_urls
        urls = [info["url"] for info in daemons.unbound]
        self._last_unbound_urls = urls
        for last_url, url in zip(last_urls, urls[:used], strict=False):
            if url != last_url:
                request.warn(
                    "Daemons have left or joined since the last run, so stations have moved: "
                    f"{url} is in the place of {last_url}. `bsnode --station N` keeps a station "
                    "on its host."
                )
                return

    async def _wait_for_daemons(self, request: DaemonRequest, stations: list[int]) -> DaemonsByRole:
        """Return the known daemons, once `request.min_daemons` of them can host these stations.

        Raise `PeerError` if that takes too long, or if no daemon for stations answers.
        """
        wait_s = max(request.timeout_s, WAITING_SECONDS)
        deadline = time.monotonic() + wait_s
        while True:
            infos = await self._candidates(request)
            _refuse_wrong_set_ups(infos)
            daemons = DaemonsByRole(infos)
            usable = daemons.usable_count(stations)
            if usable >= request.min_daemons:
                break
            if time.monotonic() > deadline:
                message = (
                    f"only {usable} of {request.min_daemons} daemons answered within "
                    f"{wait_s:g} s; start more, or lower --min-daemons"
                )
                dead = [info for info in infos if not info["alive"]]
                if dead:
                    message += f". {name_dead(dead)}"
                raise PeerError(message)
            await asyncio.sleep(POLL_SECONDS)

        if not any(info["alive"] and not info.get("centre") for info in infos):
            raise PeerError(f"no daemon answers ({_why_no_host(infos)})")
        return daemons

    async def _candidates(self, request: DaemonRequest) -> list[DaemonInfo]:
        """Return the daemons from which a run's are chosen."""
        return await self.survey()

    def _node(self, request: DaemonRequest, info: DaemonInfo) -> Node:
        url = info["url"]
        backhaul_url = info["backhaul_url"] or url
        node = RemoteNode(request.run_name, url, backhaul_url, self.credentials, request.timeout_s)
        if self.is_external:
            node.memory_bytes = info["memory_bytes"]
            node.memory_pools = info.get("memory_pools", {})
        return node

    async def _probe(self, url: str, timeout_s: float) -> DaemonInfo:
        """Ask the daemon at `url` to describe itself. A failure is returned, and not raised."""
        try:
            async with self.credentials.client(url, timeout_s) as client:
                response = await client.get("/info")
            if response.is_error:
                return unusable(url, error_detail(response))
            info = response.json()
            mismatch = _release_mismatch(info)
            if mismatch:
                return unusable(url, mismatch) | {"version": info["version"]}
            return {"url": url, "alive": True, **info}
        except httpx.HTTPError as error:
            return unusable(url, _describe_failure(error))
        except (ValueError, KeyError, TypeError):
            return unusable(url, "it is not a bsnode")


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


def unusable(url: str, problem: str) -> DaemonInfo:
    """Return what is known of a daemon that cannot take part."""
    return {"url": url, "alive": False, "problem": problem}


def role_of(info: DaemonInfo) -> DaemonInfo:
    """Return the fields that make a daemon a centre or a bound one, which most do not have."""
    if info.get("centre"):
        return {"centre": True}
    if info.get("station") is not None:
        return {"station": info["station"]}
    return {}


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


def _refuse_wrong_set_ups(infos: list[DaemonInfo]) -> None:
    """Raise `PeerError` if a daemon answers but cannot take part, such as one of another release.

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
