"""Who may talk to a server, and how much."""

import base64
import binascii
import ipaddress
from collections.abc import Mapping
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from bsnode.credentials import Credentials
from bsnode.limits import MAX_BODY_BYTES, MAX_JSON_BYTES

_BINARY = ("application/msgpack", "application/octet-stream")
_PROXY = "A proxy must pass the Host header on; in nginx: `proxy_set_header Host $http_host;`"

TOKEN_HINT = (
    "It is in the server's token file; under Compose, see "
    "`docker compose exec orchestrator cat /run/rzf/token`"
)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def refusal_for(headers: Mapping[str, str], credentials: Credentials) -> tuple[int, str] | None:
    """Why a request with these headers is refused, if it is."""
    host, origin = headers.get("host", ""), headers.get("origin")
    if credentials.token and not credentials.matches(_offered(headers.get("authorization", ""))):
        return (
            401,
            f"this server needs its token: send `Authorization: Bearer TOKEN`. {TOKEN_HINT}",
        )
    try:
        # Without a token, a page could reach this server under a name that it points at loopback.
        if not credentials.token and not is_loopback(urlsplit(f"//{host}").hostname or ""):
            return 403, (
                "this server answers only to a loopback name, such as localhost; "
                "for any other, give it a --token-file"
            )
        if origin is not None and urlsplit(origin).netloc != host:
            return 403, f"requests from the pages of another site are refused. {_PROXY}"
    except ValueError:
        return 403, "the Host or Origin header cannot be read"
    return None


def _offered(authorization: str) -> bytes:
    """A bearer token; or, as a browser sends it, the password of Basic authentication."""
    scheme, _, value = authorization.partition(" ")
    if scheme.lower() == "basic":
        try:
            return base64.b64decode(value).partition(b":")[2]
        except (binascii.Error, ValueError):
            return b""
    return value.encode("latin-1", "replace") if scheme.lower() == "bearer" else b""


class Guard:
    def __init__(self, app: ASGIApp, credentials: Credentials) -> None:
        self.app = app
        self.credentials = credentials

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        headers = Headers(scope=scope)
        binary = headers.get("content-type", "").startswith(_BINARY)
        limit = MAX_BODY_BYTES if binary else MAX_JSON_BYTES
        too_large = f"the body is larger than {limit} bytes"
        if not binary:
            too_large += f"; send large arrays as {_BINARY[0]} and files as {_BINARY[1]}"
        refused = None if scope["path"] == "/health" else refusal_for(headers, self.credentials)
        declared = headers.get("content-length", "")
        if not refused and declared.isdigit() and int(declared) > limit:
            refused = 413, too_large
        if refused:
            status, reason = refused
            challenge = {"WWW-Authenticate": 'Basic realm="rzf-testbed"'} if status == 401 else {}
            return await JSONResponse({"detail": reason}, status, challenge)(scope, receive, send)
        seen = 0

        async def counted() -> Message:
            nonlocal seen
            message = await receive()
            seen += len(message.get("body", b""))
            if seen > limit:
                raise HTTPException(413, too_large)
            return message

        return await self.app(scope, counted, send)
