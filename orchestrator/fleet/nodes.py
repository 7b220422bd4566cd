"""Nodes: the orchestrator's handles on one run's stations at one daemon.

`RemoteNode` reaches a daemon through its REST routes. `InProcessNode` calls the same code that a
daemon runs, in this process and with no socket.
"""

import asyncio
import contextlib
import json
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from http import HTTPStatus
from typing import TypeVar

import httpx
from pydantic import BaseModel, ValidationError

from bsnode.credentials import Credentials
from bsnode.daemon.hosted_run import HostedRun
from bsnode.errors import BusyError, InputError, PeerError, TooLargeError
from bsnode.plug_in_usage import UsageReport
from bsnode.web.stalls import HELD_HEADER, STALLED_HEADER
from bsnode.wire import arrays
from bsnode.wire.control import Deployment, Emulation, Inputs, Order
from bsnode.wire.reports import PairReport, Report, TimingReport
from orchestrator.fleet.timeout import stall_proof_timeout

ReportType = TypeVar("ReportType", bound=BaseModel)

# A request with arrays gets more time than the run's timeout: a fixed part, and a part by its size.
UPLOAD_SECONDS = 5
SLOWEST_BYTES_PER_SECOND = 2e6
# A request that does no harm if it arrives twice is tried this often, should its connection fail.
REPEATABLE_TRIES = 3
RETRY_SECONDS = 0.1
DROP_SECONDS = 2  # the timeout for dropping a run
IN_PROCESS_TIMEOUT_SECONDS = 3600.0
LEASE_PATH = "/lease"


class RunDropped(PeerError):
    """The daemon answers, but no longer has the run."""


class Node(ABC):
    """One run at one daemon.

    If the daemon fails, a method raises a `PeerError` whose text is meant to follow the daemon's
    name, such as "has not answered for 20 s".
    """

    url = ""  # where the orchestrator reaches the daemon; empty in this process
    backhaul_url = ""  # where its neighbours reach it; empty in this process
    is_centre = False  # it hosts no station, but the solver at the switch
    fixed_stations: tuple[int, ...] = ()  # those that it must host; if none, the fleet chooses
    # The memory that the daemon may use. Infinite if it shares this machine's memory budget.
    memory_bytes = math.inf
    memory_pools: Mapping[str, float] = {}  # the bytes of each that it shares, such as its machine
    control_bytes = 0  # of the bodies of all requests to it, and of their responses
    # The longest time that a request has taken beyond what the daemon accounts for, since whoever
    # reads this set it back to 0. It was spent on the network, or in a stall of this process.
    unexplained_wait_s = 0.0

    @abstractmethod
    def renamed(self, run_name: str) -> "Node":
        """Return a new node at the same daemon and in the same role, for a run of this name."""

    @abstractmethod
    async def deploy(self, deployment: Deployment) -> None:
        """Set up the daemon's stations for this run."""

    @abstractmethod
    async def advance(self, order: Order) -> list[Report]:
        """Have the stations work up to a round, and return a report for each connected group."""

    @abstractmethod
    async def load(self, inputs: Inputs) -> None:
        """Begin the next block with these inputs."""

    @abstractmethod
    async def emulate(self, emulation: Emulation) -> None:
        """Replace the emulated backhaul."""

    @abstractmethod
    async def pair_reports(self) -> list[PairReport]:
        """Return, for each connected group, what its stations have sent to each neighbour."""

    @abstractmethod
    async def drain_logs(self, request: int) -> list[TimingReport]:
        """Return each group's logged messages, and empty its log. `request` is a new number."""

    async def plug_in_usage(self) -> UsageReport | None:
        """Return what the run's plug-in has used at a local daemon, or None in this process."""
        return None

    @abstractmethod
    async def keep_alive(self) -> None:
        """Renew the run's lease, without which the daemon drops it."""

    @abstractmethod
    async def close(self) -> None:
        """Drop the run. A daemon that is gone is no error."""


class InProcessNode(Node):
    """All stations of a run, in the orchestrator's own process."""

    def __init__(self, run_name: str) -> None:
        self.run_name = run_name
        self.run: HostedRun | None = None  # once it is deployed

    def renamed(self, run_name: str) -> Node:
        return InProcessNode(run_name)

    async def deploy(self, deployment: Deployment) -> None:
        # No station here can die alone, and they take turns, so a slow round must not time out.
        deployment.method = deployment.method.model_copy(
            update={"timeout": IN_PROCESS_TIMEOUT_SECONDS}
        )
        self.run = await asyncio.to_thread(HostedRun, self.run_name, deployment, Credentials())

    async def advance(self, order: Order) -> list[Report]:
        assert self.run
        return await self.run.advance(order)

    async def load(self, inputs: Inputs) -> None:
        assert self.run
        await self.run.load(inputs)

    async def emulate(self, emulation: Emulation) -> None:
        assert self.run
        self.run.emulate(emulation)

    async def pair_reports(self) -> list[PairReport]:
        if self.run is None:
            return []
        return self.run.pair_reports()

    async def drain_logs(self, request: int) -> list[TimingReport]:
        assert self.run
        return self.run.drain_logs(request)

    async def keep_alive(self) -> None:
        pass  # there is no lease

    async def close(self) -> None:
        if self.run:
            await self.run.close()


class RemoteNode(Node):
    """A run at the daemon at `url`, which counts as dead after `timeout_s` of silence."""

    def __init__(
        self, run_name: str, url: str, backhaul_url: str, credentials: Credentials, timeout_s: float
    ) -> None:
        self.run_path = f"/runs/{run_name}"
        self.url = url
        self.backhaul_url = backhaul_url
        self.credentials = credentials
        self.timeout_s = timeout_s
        self.client = credentials.client(url, timeout=None)  # `_request` has its own timeout
        self._daemon_stalled_s: float | None = None  # as its last response said

    def renamed(self, run_name: str) -> Node:
        node = RemoteNode(run_name, self.url, self.backhaul_url, self.credentials, self.timeout_s)
        node.is_centre = self.is_centre
        node.memory_bytes = self.memory_bytes
        node.memory_pools = self.memory_pools
        return node

    async def deploy(self, deployment: Deployment) -> None:
        # The fleet sends an order only once all daemons have answered the last. Knowing that, a
        # daemon does not count the time until its next order as a neighbour's silence.
        deployment.stepped = True
        await self._put_arrays("", deployment)

    async def advance(self, order: Order) -> list[Report]:
        body = order.model_dump_json().encode()
        answer = await self._call(
            "POST", "/advance", body, extra_s=order.wait, tries=REPEATABLE_TRIES
        )
        return _parse_reports(answer, Report)

    async def load(self, inputs: Inputs) -> None:
        await self._put_arrays("/block", inputs)

    async def emulate(self, emulation: Emulation) -> None:
        await self._put_arrays("/emulation", emulation, tries=REPEATABLE_TRIES)

    async def pair_reports(self) -> list[PairReport]:
        answer = await self._call("GET", "/links", tries=REPEATABLE_TRIES)
        return _parse_reports(answer, PairReport)

    async def ask(self, path: str, order: BaseModel, kind: type[ReportType]) -> list[ReportType]:
        """Post an order that may arrive twice to a path below the run's, and return the reports."""
        answer = await self._call("POST", path, order.model_dump_json().encode())
        return _parse_reports(answer, kind)

    async def drain_logs(self, request: int) -> list[TimingReport]:
        answer = await self._call("POST", f"/log?request={request}", tries=REPEATABLE_TRIES)
        return _parse_reports(answer, TimingReport)

    async def plug_in_usage(self) -> UsageReport | None:
        answer = await self._call("GET", "/plug-in", tries=REPEATABLE_TRIES)
        report: UsageReport | None = json.loads(answer)
        return report

    async def keep_alive(self) -> None:
        # A daemon that is gone is noticed, and named, by the next order.
        with contextlib.suppress(PeerError):
            await self._call("POST", LEASE_PATH)

    async def close(self) -> None:
        # A daemon that misses this drops the run when its lease ends.
        with contextlib.suppress(httpx.HTTPError):
            await self.client.delete(self.run_path, timeout=DROP_SECONDS)
        await self.client.aclose()

    async def _put_arrays(self, path: str, model: BaseModel, tries: int = 1) -> None:
        """Put a model that holds arrays, as msgpack."""
        body = await asyncio.to_thread(lambda: arrays.pack(model.model_dump()))
        extra_s = UPLOAD_SECONDS + len(body) / SLOWEST_BYTES_PER_SECOND
        await self._call("PUT", path, body, arrays.MSGPACK, extra_s, tries)

    async def _call(
        self,
        method: str,
        path: str,
        body: bytes = b"",
        media_type: str = "application/json",
        extra_s: float = 0.0,
        tries: int = 1,
    ) -> bytes:
        """Make a request for a path below the run's own, and return the response's body.

        `extra_s` is added to the timeout. A broken connection is tried again, but not a timeout.
        """
        try:
            response = await self._request(method, path, body, media_type, self.timeout_s + extra_s)
        except TimeoutError:
            raise PeerError(f"has not answered for {self.timeout_s:g} s") from None
        except httpx.HTTPError as error:
            if tries == 1:
                cause = str(error) or type(error).__name__  # a reset connection has no text
                raise PeerError(f"cannot be reached ({cause})") from None
            await asyncio.sleep(RETRY_SECONDS)
            return await self._call(method, path, body, media_type, extra_s, tries - 1)
        self.control_bytes += len(body) + len(response.content)
        self._raise_for_status(response)
        return response.content

    async def _request(
        self, method: str, path: str, body: bytes, media_type: str, timeout_s: float
    ) -> httpx.Response:
        """Make one request. The timeout starts again with each chunk of a long response."""
        url = self.run_path + path
        headers = {"content-type": media_type}
        chunks = []
        start = time.monotonic()
        stalled_before_s = self._daemon_stalled_s
        async with (
            stall_proof_timeout(timeout_s) as restart_timeout,
            self.client.stream(method, url, content=body, headers=headers) as response,
        ):
            if path != LEASE_PATH:  # no run waits for a renewal
                self._note_wait(time.monotonic() - start, stalled_before_s, response.headers)
            async for chunk in response.aiter_bytes():
                chunks.append(chunk)
                restart_timeout()
        return httpx.Response(response.status_code, content=b"".join(chunks))

    def _note_wait(
        self, waited_s: float, stalled_before_s: float | None, headers: httpx.Headers
    ) -> None:
        """Keep what is left of a wait for a response, without the daemon's work and its stalls."""
        try:
            held_s = float(headers[HELD_HEADER])
            self._daemon_stalled_s = float(headers[STALLED_HEADER])
        except (KeyError, ValueError):  # a local daemon does not say
            return
        if stalled_before_s is not None:
            stalled_s = self._daemon_stalled_s - stalled_before_s
            self.unexplained_wait_s = max(self.unexplained_wait_s, waited_s - held_s - stalled_s)

    def _raise_for_status(self, response: httpx.Response) -> None:
        """Raise the exception that a daemon's error response stands for, if it is one."""
        if not response.is_error:
            return
        detail = error_detail(response)
        if response.status_code == BusyError.http_status:
            raise BusyError(f"{self.url}: {detail}")
        if response.status_code in (InputError.http_status, TooLargeError.http_status):
            raise InputError(detail)
        if response.status_code == HTTPStatus.NOT_FOUND:
            raise RunDropped(f"refused: {detail}")
        raise PeerError(f"refused: {detail}")


def _parse_reports(body: bytes, report_type: type[ReportType]) -> list[ReportType]:
    try:
        return [report_type.model_validate(fields) for fields in arrays.unpack(body)]
    except (InputError, ValidationError, TypeError):
        raise PeerError("sent an answer that cannot be read") from None


def error_detail(response: httpx.Response) -> str:
    """Return the message in one of our servers' error responses, or else the response's status."""
    try:
        return str(response.json()["detail"])
    except (ValueError, KeyError, TypeError):
        return f"HTTP status {response.status_code}"
