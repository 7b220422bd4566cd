"""The daemon's routes."""

import asyncio
import contextlib
import socket
import uuid
from collections.abc import AsyncIterator, Iterator
from functools import partial
from typing import Annotated

from fastapi import FastAPI, Path, Request, Response
from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from bsnode import __version__
from bsnode.credentials import Credentials, url_of
from bsnode.daemon.host import RunHost
from bsnode.daemon.websocket_acceptor import WebSocketAcceptor
from bsnode.errors import StateError
from bsnode.limits import MAX_RUNS
from bsnode.machine import cpu_quota, memory_limit_bytes
from bsnode.web.base_app import MsgpackResponse, base_app, binary_body, parse_msgpack
from bsnode.wire.arrays import MSGPACK
from bsnode.wire.control import CONTROL_VERSION, Deployment, Emulation, Inputs, Order
from bsnode.wire.messages import WIRE_VERSION
from bsnode.wire.reports import PairReport, Report

RunName = Annotated[str, Path(pattern=r"^[A-Za-z0-9_-]{1,64}$")]


def create_app(
    credentials: Credentials,
    max_runs: int = MAX_RUNS,
    advertise: str | None = None,
    loads_code: bool = False,
    centre: bool = False,
) -> FastAPI:
    """`advertise` is the URL for neighbours, or a DNS name of which one address is this host's."""
    host = RunHost(credentials, max_runs, loads_code)

    @contextlib.asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        app.state.id = uuid.uuid4().hex[:12]  # here, because local daemons fork from one app
        expiry = asyncio.create_task(host.expire())
        yield
        expiry.cancel()
        for name in list(host.runs):
            await host.drop(name)

    app = base_app("bsnode", credentials, partial(_metrics, host), lifespan)
    app.state.websocket_protocol = WebSocketAcceptor.bound_to(host)
    msgpack_body = binary_body(MSGPACK)

    @app.post("/runs/{run}/links/{sender}/{receiver}", status_code=204, openapi_extra=msgpack_body)
    async def message(run: RunName, sender: int, receiver: int, request: Request) -> None:
        """A neighbour's message. A WebSocket on the same path carries them in both directions."""
        port, pair = host.find(run).find_receiver(sender, receiver)
        port.inbox.deliver(pair, await request.body())

    @app.get("/info")
    async def info(request: Request) -> dict[str, str | bool | int | float | None]:
        """Who this daemon is, and where neighbours reach it if not where this request did."""
        url = advertise
        if advertise and "://" not in advertise:
            port = request.scope["server"][1]
            url = url_of(await _own_address(advertise), port, request.url.scheme == "https")
        return {
            "id": app.state.id,
            "host": socket.gethostname(),
            "version": __version__,
            "wire_version": WIRE_VERSION,
            "control_version": CONTROL_VERSION,
            "backhaul_url": url,
            "runs": len(host.runs),
            "centre": centre,
            "memory_bytes": int(memory_limit_bytes()),
            "cpus": cpu_quota(),
        }

    @app.put("/runs/{run}", status_code=204, openapi_extra=msgpack_body)
    async def deploy(run: RunName, request: Request) -> None:
        """Take the assignments of this daemon's stations."""
        deployment = await asyncio.to_thread(parse_msgpack, await request.body(), Deployment)
        await host.deploy(run, deployment)

    @app.post("/runs/{run}/advance", response_class=MsgpackResponse, response_model=list[Report])
    async def advance(run: RunName, order: Order) -> Response:
        """Aim at a round, and get each group's records."""
        return MsgpackResponse([r.model_dump() for r in await host.renew(run).advance(order)])

    @app.post("/runs/{run}/lease", status_code=204)
    async def renew(run: RunName) -> None:
        """Keep a run that is not advancing."""
        host.renew(run)

    @app.put("/runs/{run}/block", status_code=204, openapi_extra=msgpack_body)
    async def load(run: RunName, request: Request) -> None:
        """Replace symbols, CSI or CCoI."""
        inputs = await asyncio.to_thread(parse_msgpack, await request.body(), Inputs)
        await host.renew(run).load(inputs)

    @app.put("/runs/{run}/emulation", status_code=204, openapi_extra=msgpack_body)
    async def emulate(run: RunName, request: Request) -> None:
        """Replace the emulated backhaul."""
        emulation = parse_msgpack(await request.body(), Emulation)
        host.renew(run).emulate(emulation)

    @app.get("/runs/{run}/links", response_class=MsgpackResponse, response_model=list[PairReport])
    async def links(run: RunName) -> Response:
        """Counts and clock readings for each pair of neighbours."""
        return MsgpackResponse([report.model_dump() for report in host.renew(run).pair_reports()])

    @app.delete("/runs/{run}", status_code=204)
    async def drop(run: RunName) -> None:
        await host.drop(run)

    return app


async def _own_address(name: str) -> str:
    """The address behind a DNS name that this host can bind. Nothing is sent to any of them."""
    with contextlib.suppress(OSError):
        async with asyncio.timeout(3):
            found = await asyncio.get_running_loop().getaddrinfo(name, 0, type=socket.SOCK_STREAM)
        for family, kind, _, _, address in found:
            with contextlib.suppress(OSError), socket.socket(family, kind) as probe:
                probe.bind(address)
                return str(address[0])
    raise StateError(f"no address of {name} is this daemon's; is it on the neighbour network?")


def _metrics(host: RunHost) -> Iterator[Metric]:
    yield GaugeMetricFamily("bsnode_runs", "Runs hosted now", len(host.runs))
    yield CounterMetricFamily("bsnode_runs_started", "Runs ever deployed", host.runs_started)
    for count, by_class in host.totals().items():
        family = CounterMetricFamily(f"bsnode_{count}", "Sent to neighbours", labels=["class"])
        for traffic, value in by_class.items():
            family.add_metric([traffic], value)
        yield family
