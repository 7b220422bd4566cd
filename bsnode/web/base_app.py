"""A FastAPI app with the guard, plain errors, a health check and Prometheus metrics."""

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


def binary_body(media_type: str) -> dict[str, Any]:
    """The OpenAPI text for a route that reads its body itself."""
    content = {media_type: {"schema": {"type": "string", "format": "binary"}}}
    return {"requestBody": {"required": True, "content": content}}


def parse_msgpack(body: bytes, model: type[Model]) -> Model:
    fields = arrays.unpack(body)
    if not isinstance(fields, dict):
        raise InputError("the body must be a msgpack map")
    arrays.check_nesting(fields)
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        raise InputError(describe_validation_error(error)) from None


class MsgpackResponse(JSONResponse):
    """A JSON response by descent, since OpenAPI shows the schema of no other."""

    media_type = arrays.MSGPACK

    def render(self, content: Any) -> bytes:
        return arrays.pack(content)


def base_app(
    title: str, credentials: Credentials, metrics: Callable[[], Iterable[Metric]], lifespan: Any
) -> FastAPI:
    app = FastAPI(title=title, version=__version__, lifespan=lifespan, redoc_url=None)
    app.add_middleware(Guard, credentials=credentials)

    @app.exception_handler(RzfError)
    async def refused(request: Request, error: RzfError) -> Response:
        return _detail(str(error), error.http_status)

    @app.exception_handler(RequestValidationError)
    async def malformed(request: Request, error: RequestValidationError) -> Response:
        return _detail(describe_findings(error.errors()), 422)

    @app.exception_handler(ClientDisconnect)
    async def gone(request: Request, error: ClientDisconnect) -> Response:
        return _detail("the client left in mid-request", 400)

    class Own(Collector):
        def collect(self) -> Iterable[Metric]:
            return metrics()

    registry = CollectorRegistry()
    registry.register(Own())
    ProcessCollector(registry=registry)

    @app.get("/health", tags=["service"])
    async def health() -> dict[str, str]:
        """The one route that needs no token."""
        return {"status": "ok"}

    @app.get("/metrics", tags=["service"], response_class=Response)
    async def prometheus() -> Response:
        """Counters in Prometheus text format."""
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    return app


def _detail(text: str, status: int) -> Response:
    # The text may quote input, and JSON input may hold halves of surrogate pairs.
    return JSONResponse({"detail": text.encode(errors="replace").decode()[:2000]}, status)
