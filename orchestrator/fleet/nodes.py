"""One run's stations at one daemon, seen from here: over REST, or in this process."""

import asyncio
import contextlib
import math
from abc import ABC, abstractmethod
from typing import TypeVar

import httpx
from pydantic import BaseModel, ValidationError

from bsnode.credentials import Credentials
from bsnode.daemon.hosted_run import HostedRun
from bsnode.errors import BusyError, InputError, PeerError
from bsnode.wire import arrays
from bsnode.wire.control import Deployment, Emulation, Inputs, Order
from bsnode.wire.reports import PairReport, Report
from orchestrator.fleet.timeout import stall_proof_timeout

Answer = TypeVar("Answer", bound=BaseModel)
SLOWEST_BYTES_PER_SECOND = 2e6  # a large body's deadline grows at this rate
TRIES = 3


class RunDropped(PeerError):
    """The daemon answers, and no longer has the run."""


class Node(ABC):
    url = backhaul_url = ""  # both empty in this process
    is_centre = False  # it hosts no station
    memory_bytes = (
        math.inf
    )  # bytes that its daemon may use, unless that is on this machine's account
    control_bytes = 0  # bodies, in both directions

    @abstractmethod
    async def deploy(self, deployment: Deployment) -> None: ...

    @abstractmethod
    async def advance(self, order: Order) -> list[Report]: ...

    @abstractmethod
    async def load(self, inputs: Inputs) -> None: ...

    @abstractmethod
    async def emulate(self, emulation: Emulation) -> None: ...

    @abstractmethod
    async def pair_reports(self) -> list[PairReport]: ...

    @abstractmethod
    async def keep_alive(self) -> None: ...

    @abstractmethod
    async def close(self) -> None: ...


class InProcessNode(Node):
    def __init__(self, run: str) -> None:
        self.name = run
        self.run: HostedRun | None = None

    async def deploy(self, deployment: Deployment) -> None:
        # No station here can die alone, and they take turns: a slow round is no silence.
        deployment.method = deployment.method.model_copy(update={"timeout": 3600.0})
        self.run = await asyncio.to_thread(HostedRun, self.name, deployment, Credentials())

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
        return self.run.pair_reports() if self.run else []

    async def keep_alive(self) -> None:
        pass

    async def close(self) -> None:
        if self.run:
            await self.run.close()


class RemoteNode(Node):
    def __init__(
        self, run: str, url: str, backhaul_url: str, credentials: Credentials, timeout: float
    ) -> None:
        self.path = f"/runs/{run}"
        self.url, self.backhaul_url = url, backhaul_url
        self.timeout = timeout
        self.client = credentials.client(url, None)

    async def deploy(self, deployment: Deployment) -> None:
        deployment.stepped = True
        await self._put_arrays("", deployment)

    async def advance(self, order: Order) -> list[Report]:
        body = order.model_dump_json().encode()
        return await self._reports(Report, "POST", "/advance", body, order.wait)

    async def load(self, inputs: Inputs) -> None:
        await self._put_arrays("/block", inputs)

    async def emulate(self, emulation: Emulation) -> None:
        await self._put_arrays("/emulation", emulation, TRIES)

    async def pair_reports(self) -> list[PairReport]:
        return await self._reports(PairReport, "GET", "/links", b"", 0)

    async def keep_alive(self) -> None:
        # A daemon that is gone is noticed, and named, by the next order.
        with contextlib.suppress(PeerError):
            await self._call("POST", "/lease", b"")

    async def close(self) -> None:
        # A daemon that misses this drops the run when its lease ends.
        with contextlib.suppress(httpx.HTTPError):
            await self.client.delete(self.path, timeout=2)
        await self.client.aclose()

    async def _put_arrays(self, path: str, model: BaseModel, tries: int = 1) -> None:
        body = await asyncio.to_thread(lambda: arrays.pack(model.model_dump()))
        wait = 5 + len(body) / SLOWEST_BYTES_PER_SECOND
        await self._call("PUT", path, body, arrays.MSGPACK, wait, tries)

    async def _reports(
        self, kind: type[Answer], method: str, path: str, body: bytes, wait: float
    ) -> list[Answer]:
        answer = await self._call(method, path, body, wait=wait, tries=TRIES)
        try:
            return [kind.model_validate(fields) for fields in arrays.unpack(answer)]
        except (InputError, ValidationError, TypeError):
            raise PeerError("sent an answer that cannot be read") from None

    async def _call(
        self,
        method: str,
        path: str,
        body: bytes,
        media_type: str = "application/json",
        wait: float = 0.0,
        tries: int = 1,
    ) -> bytes:
        """A `PeerError`'s text goes on from the daemon's name."""
        try:
            response = await self._request(method, path, body, media_type, self.timeout + wait)
        except TimeoutError:
            raise PeerError(f"has not answered for {self.timeout:g} s") from None
        except httpx.HTTPError as error:
            if tries == 1:
                raise PeerError(f"cannot be reached ({error or type(error).__name__})") from None
            await asyncio.sleep(0.1)
            return await self._call(method, path, body, media_type, wait, tries - 1)
        self.control_bytes += len(body) + len(response.content)
        if response.status_code == BusyError.http_status:
            raise BusyError(f"{self.url}: {error_detail(response)}")
        if response.status_code in (413, 422):
            raise InputError(error_detail(response))
        if response.is_error:
            kind = RunDropped if response.status_code == 404 else PeerError
            raise kind(f"refused: {error_detail(response)}")
        return response.content

    async def _request(
        self, method: str, path: str, body: bytes, media_type: str, seconds: float
    ) -> httpx.Response:
        """A long answer may take long, as long as it keeps coming."""
        headers, chunks = {"content-type": media_type}, []
        async with (
            stall_proof_timeout(seconds) as again,
            self.client.stream(method, self.path + path, content=body, headers=headers) as answer,
        ):
            async for chunk in answer.aiter_bytes():
                chunks.append(chunk)
                again()
        return httpx.Response(answer.status_code, content=b"".join(chunks))


def error_detail(response: httpx.Response) -> str:
    """The words of an error response."""
    try:
        return str(response.json()["detail"])
    except (ValueError, KeyError, TypeError):
        return f"HTTP status {response.status_code}"
