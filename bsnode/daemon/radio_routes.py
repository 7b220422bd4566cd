"""A daemon's routes for runs with radios, over HTTP and over a WebSocket.

Those under /radios are the port. They name no run, so that a radio need not know it. The other two
are for the orchestrator, which collects what has happened.
"""

import asyncio
from functools import partial

from fastapi import APIRouter, Request, Response

from bsnode.backhaul.frames import TEXT, FramedMessage, WebSocketConnection, frame
from bsnode.daemon.host import RunHost
from bsnode.daemon.hosted_radio_run import HostedRadioRun
from bsnode.errors import RzfError, StateError
from bsnode.radios import bodies
from bsnode.radios.bodies import Answer
from bsnode.web.base_app import MsgpackResponse, binary_body
from bsnode.wire.arrays import MSGPACK
from bsnode.wire.radio_reports import ArraysOrder, BlockArrays, BlockReport, ReportsOrder

MAX_UNREAD_BYTES = 16 << 20  # of answers, after which a radio that reads none is disconnected


def router(host: RunHost) -> APIRouter:
    """Return the HTTP routes."""
    routes = APIRouter(tags=["radios"])

    @routes.get("/radios/{station}")
    async def describe(station: int) -> dict[str, object]:
        """Say which CSI a station wants. A WebSocket on this path takes its blocks."""
        return host.radio_run_of(station).describe(station)

    @routes.post("/radios/{station}/blocks/{number}", openapi_extra=binary_body(MSGPACK))
    async def block(station: int, number: int, request: Request) -> Response:
        """Take a block's CSI as JSON or msgpack, and answer in kind by the run's deadline."""
        is_json = "msgpack" not in request.headers.get("content-type", "")
        fields = bodies.read_fields(await request.body(), is_json)
        answered: asyncio.Future[Answer] = asyncio.get_running_loop().create_future()

        def reply(answer: Answer) -> None:
            if not answered.done():  # or the server is shutting down
                answered.set_result(answer)

        host.radio_run_of(station).ask(station, bodies.read_request(fields, number), reply)
        body = bodies.write_answer(await answered, is_json)
        return Response(body, media_type="application/json" if is_json else MSGPACK)

    def renew(name: str) -> HostedRadioRun:
        run = host.renew(name)
        if not isinstance(run, HostedRadioRun):
            raise StateError("this run has no radios")
        return run

    @routes.post(
        "/runs/{run}/block-reports",
        response_class=MsgpackResponse,
        response_model=list[BlockReport],
    )
    async def block_reports(run: str, order: ReportsOrder) -> Response:
        """Return the oldest reports on the radios' blocks that the orchestrator lacks."""
        return MsgpackResponse([report.model_dump() for report in renew(run).block_reports(order)])

    @routes.post(
        "/runs/{run}/block-arrays", response_class=MsgpackResponse, response_model=list[BlockArrays]
    )
    async def block_arrays(run: str, order: ArraysOrder) -> Response:
        """Return the CSI and the answers of some blocks, as far as they are still kept."""
        return MsgpackResponse([vars(arrays) for arrays in renew(run).log.take_arrays(order)])

    return routes


def serve_radio(host: RunHost, station: int, connection: WebSocketConnection) -> None:
    """Let an open WebSocket serve a station's radio. Text is JSON, and binary is msgpack.

    Each message finds the run anew, so the connection outlives a run.
    """

    def send(answer: Answer, is_json: bool) -> None:
        body = bodies.write_answer(answer, is_json)
        if connection.unsent_bytes > MAX_UNREAD_BYTES:
            connection.transport.abort()
        elif not is_json:
            connection.write(FramedMessage(body))
        elif not connection.transport.is_closing():
            connection.transport.write(frame(body, connection.masked, TEXT))

    def take(body: bytes, is_json: bool) -> None:
        block = None
        try:
            fields = bodies.read_fields(body, is_json)
            if type(fields.get("block")) is int:
                block = fields["block"]
            request = bodies.read_request(fields)
            host.radio_run_of(station).ask(station, request, partial(send, is_json=is_json))
        except RzfError as error:
            refusal = {"block": block, "status": "refused", "code": error.http_status}
            send(refusal | {"detail": str(error)}, is_json)

    connection.on_message = partial(take, is_json=False)
    connection.on_text = partial(take, is_json=True)
