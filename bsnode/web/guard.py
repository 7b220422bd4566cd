"""Who may talk to a server, and how large a body they may send.

A server is the orchestrator's REST service, or a daemon, which hosts stations for an orchestrator.
Its token is a shared secret. A request is refused if:

- the server has a token, and the request does not (401);
- the server has no token, and the request names a host other than loopback, which is a
  machine's name or address for itself (403);
- a browser sent it for a page of another site, as its Origin header shows (403);
- its body is past the limit (413).

Only the last rule holds for `/health`, so that a container's health check needs no token.

`Guard` applies these rules to HTTP requests. A WebSocket's handshake does not pass through it, so
a daemon calls `refusal_for` for those itself.
"""

import base64
import binascii
import ipaddress
from collections.abc import Mapping
from typing import NamedTuple
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from bsnode.credentials import Credentials
from bsnode.limits import MAX_BODY_BYTES, MAX_JSON_BYTES

_MSGPACK = "application/msgpack"
_OCTET_STREAM = "application/octet-stream"

_PROXY_HINT = "A proxy must pass the Host header on; in nginx: `proxy_set_header Host $http_host;`"
TOKEN_HINT = (
    "It is in the server's token file; under Compose, see "
    "`docker compose exec orchestrator cat /run/rzf/token`"
)


class HttpRefusal(NamedTuple):
    """The HTTP status with which a request is refused, and the reason for its sender."""

    status: int
    reason: str


def is_loopback(host: str) -> bool:
    """Return whether a host, given as a name or an address, is `localhost` or a loopback one."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def refusal_for(headers: Mapping[str, str], credentials: Credentials) -> HttpRefusal | None:
    """Return why a request with these headers is refused, or None if it may pass.

    The headers are looked up by their names in lower case.
    """
    if credentials.token:
        offered = _offered_token(headers.get("authorization", ""))
        if not credentials.matches(offered):
            return HttpRefusal(
                401,
                f"this server needs its token: send `Authorization: Bearer TOKEN`. {TOKEN_HINT}",
            )

    host = headers.get("host", "")
    origin = headers.get("origin")
    try:
        # A site's owner can make its name resolve to 127.0.0.1 (DNS rebinding). Its page then
        # reaches this server with an Origin that matches the Host, and would pass the next check.
        # A server with a token is safe from this, because the page does not know the token.
        if not credentials.token and not is_loopback(urlsplit(f"//{host}").hostname or ""):
            return HttpRefusal(
                403,
                "this server answers only to a loopback name, such as localhost; "
                "for any other, give it a --token-file",
            )
        if origin is not None and urlsplit(origin).netloc != host:
            return HttpRefusal(
                403, f"requests from the pages of another site are refused. {_PROXY_HINT}"
            )
    except ValueError:
        return HttpRefusal(403, "the Host or Origin header cannot be read")
    return None


def _offered_token(authorization: str) -> bytes:
    """Return the token in an Authorization header, or no bytes if it has none.

    That is a bearer token, or, as a browser sends it, the password of Basic authentication.
    """
    scheme, _, value = authorization.partition(" ")
    if scheme.lower() == "bearer":
        # Headers are decoded as Latin-1, so this gives back the bytes sent. Any other character
        # becomes "?" and raises no error.
        return value.encode("latin-1", "replace")
    if scheme.lower() == "basic":
        try:
            _, _, password = base64.b64decode(value).partition(b":")
        except (binascii.Error, ValueError):
            return b""
        return password
    return b""


class Guard:
    """ASGI middleware that answers a refused HTTP request itself, and passes all others on.

    ASGI is how a Python web server calls an app: `scope` has the request's path and headers,
    `receive` returns the next chunk of its body, and `send` writes the response.
    """

    def __init__(
        self, app: ASGIApp, credentials: Credentials, radio_credentials: Credentials | None = None
    ) -> None:
        self.app = app
        self.credentials = credentials
        self.radio_credentials = radio_credentials or credentials

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self.app(scope, receive, send)
            return

        headers = Headers(scope=scope)
        limit_bytes, too_large = _body_limit(headers.get("content-type", ""))
        refusal = None
        if scope["path"].startswith("/radios/"):
            refusal = refusal_for(headers, self.radio_credentials)
        elif scope["path"] != "/health":
            refusal = refusal_for(headers, self.credentials)
        declared_bytes = headers.get("content-length", "")
        if not refusal and declared_bytes.isdigit() and int(declared_bytes) > limit_bytes:
            refusal = HttpRefusal(413, too_large)

        if refusal:
            await _response_for(refusal)(scope, receive, send)
        else:
            # A body may come in chunks, with no length declared, so it is counted too.
            await self.app(scope, _limited(receive, limit_bytes, too_large), send)


def _body_limit(content_type: str) -> tuple[int, str]:
    """Return the most bytes that a body of this type may have, and the message for a larger one."""
    if content_type.startswith((_MSGPACK, _OCTET_STREAM)):
        return MAX_BODY_BYTES, f"the body is larger than {MAX_BODY_BYTES} bytes"
    return MAX_JSON_BYTES, (
        f"the body is larger than {MAX_JSON_BYTES} bytes; "
        f"send large arrays as {_MSGPACK} and files as {_OCTET_STREAM}"
    )


def _response_for(refusal: HttpRefusal) -> JSONResponse:
    headers = {}
    if refusal.status == 401:
        headers["WWW-Authenticate"] = 'Basic realm="rzf-testbed"'  # a browser then asks for it
    return JSONResponse({"detail": refusal.reason}, refusal.status, headers)


def _limited(receive: Receive, limit_bytes: int, too_large: str) -> Receive:
    """Return a `receive` that raises HTTP 413 as soon as the body has passed the limit."""
    received_bytes = 0

    async def receive_within_limit() -> Message:
        nonlocal received_bytes
        message = await receive()
        received_bytes += len(message.get("body", b""))
        if received_bytes > limit_bytes:
            raise HTTPException(413, too_large)
        return message

    return receive_within_limit
