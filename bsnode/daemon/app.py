"""The daemon's REST routes.

An orchestrator finds a daemon with `GET /info`, and deploys its part of a run with
`PUT /runs/{run}`. It then posts to `advance` until the block is done, puts the next `block`, and so
on, and at last deletes the run. Each of its requests about a run renews that run's lease.

Neighbouring daemons use only `/runs/{run}/links/{sender}/{receiver}`. Bodies with arrays are in
msgpack, and the others in JSON. `radio_routes` has the routes of a run with radios.
"""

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

from bsnode import __version__, plug_ins
from bsnode.backhaul.http import HttpTransport
from bsnode.credentials import Credentials, url_of
from bsnode.daemon import radio_routes
from bsnode.daemon.host import RunHost
from bsnode.daemon.websocket_acceptor import WebSocketAcceptor
from bsnode.errors import StateError
from bsnode.limits import MAX_RUNS
from bsnode.machine import cpu_quota, memory_limit_bytes, memory_pools
from bsnode.plug_in_usage import UsageReport
from bsnode.web.base_app import MsgpackResponse, base_app, binary_body, parse_msgpack
from bsnode.web.stalls import TimingHeaders
from bsnode.wire.arrays import MSGPACK
from bsnode.wire.control import CONTROL_VERSION, Deployment, Emulation, Inputs, Order
from bsnode.wire.messages import WIRE_VERSION
from bsnode.wire.reports import PairReport, Report, TimingReport

RunName = Annotated[str, Path(pattern=r"^[A-Za-z0-9_-]{1,64}$")]

DNS_TIMEOUT_SECONDS = 3


def create_app(
    credentials: Credentials,
    max_runs: int = MAX_RUNS,
    advertise: str | None = None,
    is_local: bool = False,
    centre: bool = False,
    radio_credentials: Credentials | None = None,
    station: int | None = None,
) -> FastAPI:
    """Return the app of one daemon.

    `advertise` says where neighbours reach it, if not where the orchestrator does: a URL, or a DNS
    name of which one address is this machine's. `is_local` is for a daemon that a user's own
    process started, and lets it run the user's plug-ins. A `centre` stands at the core switch, and
    tells the orchestrator to give it no station. With `station`, it hosts that one and no other.
    Radios show `radio_credentials`, if those differ from the daemon's own.
    """
    host = RunHost(credentials, max_runs, is_local, station)

    @contextlib.asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        app.state.id = uuid.uuid4().hex[:12]  # not earlier: local daemons fork from one app
        expiry = asyncio.create_task(host.drop_expired_runs())
        yield
        expiry.cancel()
        for name in list(host.runs):
            await host.drop(name)

    app = base_app("bsnode", credentials, partial(_metrics, host), lifespan, radio_credentials)
    app.state.websocket_protocol = WebSocketAcceptor.bound_to(
        host, radio_credentials or credentials
    )
    app.include_router(radio_routes.router(host))
    if not is_local:  # no cable lies between a local daemon and its orchestrator
        app.add_middleware(TimingHeaders)
    msgpack_body = binary_body(MSGPACK)

    @app.post("/runs/{run}/links/{sender}/{receiver}", status_code=204, openapi_extra=msgpack_body)
    async def message(run: RunName, sender: int, receiver: int, request: Request) -> None:
        """Take a neighbour's message. A WebSocket on this path carries messages both ways."""
        port, pair = host.find(run).find_receiver(sender, receiver)
        transport = port.transports[pair]
        if isinstance(transport, HttpTransport):
            data = await transport.receive(request.stream())
        else:
            data = await request.body()
        port.inbox.deliver(pair, data)

    @app.get("/info")
    async def info(request: Request) -> dict[str, str | bool | int | float | dict[str, int] | None]:
        """Describe this daemon. `backhaul_url` is null if neighbours reach it as you did."""
        backhaul_url = await _advertised_url(advertise, request)
        return {
            "id": app.state.id,
            "host": socket.gethostname(),
            "version": __version__,
            "wire_version": WIRE_VERSION,
            "control_version": CONTROL_VERSION,
            "backhaul_url": backhaul_url,
            "runs": len(host.runs),
            "centre": centre,
            "station": station,
            "memory_bytes": int(memory_limit_bytes()),
            "memory_pools": memory_pools(),
            "cpus": cpu_quota(),
        }

    @app.put("/runs/{run}", status_code=204, openapi_extra=msgpack_body)
    async def deploy(run: RunName, request: Request) -> None:
        """Set up this daemon's stations for a new run, from a `Deployment`."""
        deployment = await asyncio.to_thread(parse_msgpack, await request.body(), Deployment)
        await host.deploy(run, deployment)

    @app.post("/runs/{run}/advance", response_class=MsgpackResponse, response_model=list[Report])
    async def advance(run: RunName, order: Order) -> Response:
        """Work up to a round, and return a report for each connected group of stations."""
        reports = await host.renew(run).advance(order)
        return MsgpackResponse([report.model_dump() for report in reports])

    @app.post("/runs/{run}/lease", status_code=204)
    async def renew(run: RunName) -> None:
        """Renew the lease of a run that is not advancing, so that it is not dropped."""
        host.renew(run)

    @app.put("/runs/{run}/block", status_code=204, openapi_extra=msgpack_body)
    async def load(run: RunName, request: Request) -> None:
        """Begin the next block, with new symbols, CSI or channel statistics."""
        inputs = await asyncio.to_thread(parse_msgpack, await request.body(), Inputs)
        await host.renew(run).load(inputs)

    @app.put("/runs/{run}/emulation", status_code=204, openapi_extra=msgpack_body)
    async def emulate(run: RunName, request: Request) -> None:
        """Replace the emulated backhaul."""
        emulation = parse_msgpack(await request.body(), Emulation)
        host.renew(run).emulate(emulation)

    @app.get("/runs/{run}/links", response_class=MsgpackResponse, response_model=list[PairReport])
    async def links(run: RunName) -> Response:
        """Return what each station has sent to each neighbour, and when."""
        reports = host.renew(run).pair_reports()
        return MsgpackResponse([report.model_dump() for report in reports])

    @app.post("/runs/{run}/log", response_class=MsgpackResponse, response_model=list[TimingReport])
    async def drain_logs(run: RunName, request: int) -> Response:
        """Empty the logs of timed messages. The same `request` number gets the same ones again."""
        reports = host.renew(run).drain_logs(request)
        return MsgpackResponse([report.model_dump() for report in reports])

    if is_local:  # no other daemon tells the names of its files

        @app.get("/runs/{run}/plug-in")
        async def plug_in_usage(run: RunName) -> UsageReport | None:
            """Return the files that the run's plug-in has used at this daemon."""
            usage = plug_ins.usage_of(host.renew(run).deployment.method.algorithm)
            return usage.report() if usage else None

    @app.delete("/runs/{run}", status_code=204)
    async def drop(run: RunName) -> None:
        """Stop a run and forget it."""
        await host.drop(run)

    return app


async def _advertised_url(advertise: str | None, request: Request) -> str | None:
    """Return `advertise` as a URL. A DNS name gets the scheme and port that served `request`."""
    if not advertise or "://" in advertise:
        return advertise
    _, port = request.scope["server"]
    address = await _local_address_of(advertise)
    return url_of(address, port, secure=request.url.scheme == "https")


async def _local_address_of(name: str) -> str:
    """Return that address of a DNS name which is this machine's, or raise `StateError`.

    Under Compose, one name lists all daemons. Ours is the address that a socket can be bound to,
    so nothing is sent to any of them.
    """
    loop = asyncio.get_running_loop()
    with contextlib.suppress(OSError):
        async with asyncio.timeout(DNS_TIMEOUT_SECONDS):
            candidates = await loop.getaddrinfo(name, 0, type=socket.SOCK_STREAM)
        for family, kind, _, _, address in candidates:
            with contextlib.suppress(OSError), socket.socket(family, kind) as probe:
                probe.bind(address)
                return str(address[0])
    raise StateError(
        f"no address of {name}, its --advertise, is this daemon's; is it on the neighbour network?"
    )


def _metrics(host: RunHost) -> Iterator[Metric]:
    """Yield the daemon's Prometheus metrics: its runs, and its traffic by class."""
    yield GaugeMetricFamily("bsnode_runs", "Runs hosted now", len(host.runs))
    yield CounterMetricFamily("bsnode_runs_started", "Runs ever deployed", host.runs_started)
    for count, by_class in host.totals().items():
        family = CounterMetricFamily(f"bsnode_{count}", "Sent to neighbours", labels=["class"])
        for traffic, value in by_class.items():
            family.add_metric([traffic], value)
        yield family
