"""The FastAPI app that both servers start from, and their msgpack requests and responses."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Metric, generate_latest
from prometheus_client.process_collector import ProcessCollector
from prometheus_client.registry import Collector
from pydantic import BaseModel, ValidationError
from starlette.requests import ClientDisconnect

from bsnode import __version__
from bsnode.credentials import Credentials
from bsnode.errors import InputError, RzfError
from bsnode.options import describe_findings, describe_validation_error
from bsnode.web.guard import Guard
from bsnode.wire import arrays

Model = TypeVar("Model", bound=BaseModel)

MAX_DETAIL_CHARACTERS = 2000  # of an error response's text


def base_app(
    title: str,
    credentials: Credentials,
    metrics: Callable[[], Iterable[Metric]],
    lifespan: Any,
    radio_credentials: Credentials | None = None,
) -> FastAPI:
    """Return an app with the guard, plain error responses, `/health` and `/metrics`.

    `metrics` is called for the server's own Prometheus metrics whenever they are asked for.
    `lifespan` is FastAPI's context manager for start-up and shutdown. Any `radio_credentials` take
    the place of `credentials` under /radios.
    """
    app = FastAPI(title=title, version=__version__, lifespan=lifespan, redoc_url=None)
    app.add_middleware(Guard, credentials=credentials, radio_credentials=radio_credentials)
    _add_error_handlers(app)

    registry = CollectorRegistry()
    registry.register(_CallbackCollector(metrics))
    ProcessCollector(registry=registry)  # adds the process's CPU time, memory and open files

    @app.get("/health", tags=["service"])
    async def health() -> dict[str, str]:
        """Say that the server is up. This is the one route that needs no token."""
        return {"status": "ok"}

    @app.get("/metrics", tags=["service"], response_class=Response)
    async def prometheus() -> Response:
        """Return the server's counters, in Prometheus's text format."""
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    return app


class _CallbackCollector(Collector):
    """A Prometheus collector that gets its metrics from a function."""

    def __init__(self, metrics: Callable[[], Iterable[Metric]]) -> None:
        self._metrics = metrics

    def collect(self) -> Iterable[Metric]:
        return self._metrics()


def _add_error_handlers(app: FastAPI) -> None:
    """Answer each expected exception with its HTTP status and the JSON `{"detail": text}`."""

    @app.exception_handler(RzfError)
    async def on_rzf_error(request: Request, error: RzfError) -> Response:
        return _error_response(str(error), error.http_status)

    @app.exception_handler(RequestValidationError)
    async def on_malformed_request(request: Request, error: RequestValidationError) -> Response:
        return _error_response(describe_findings(error.errors()), 422)

    @app.exception_handler(ClientDisconnect)
    async def on_disconnect(request: Request, error: ClientDisconnect) -> Response:
        return _error_response("the client left in mid-request", 400)


def _error_response(text: str, status: int) -> Response:
    # The text may quote input, and JSON input may hold halves of surrogate pairs.
    valid_text = text.encode(errors="replace").decode()
    return JSONResponse({"detail": valid_text[:MAX_DETAIL_CHARACTERS]}, status)


def binary_body(media_type: str) -> dict[str, Any]:
    """Return the `openapi_extra` that documents the body of a route that reads it itself."""
    content = {media_type: {"schema": {"type": "string", "format": "binary"}}}
    return {"requestBody": {"required": True, "content": content}}


def parse_msgpack(body: bytes, model: type[Model]) -> Model:
    """Return a msgpack body as a validated `model`, or raise `InputError`."""
    fields = arrays.unpack(body)
    if not isinstance(fields, dict):
        raise InputError("the body must be a msgpack map")
    arrays.check_nesting(fields)
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        raise InputError(describe_validation_error(error)) from None


class MsgpackResponse(JSONResponse):
    """A response in msgpack, which may hold NumPy arrays.

    It subclasses `JSONResponse` only because FastAPI documents the schema of no other response.
    """

    media_type = arrays.MSGPACK

    def render(self, content: Any) -> bytes:
        return arrays.pack(content)
