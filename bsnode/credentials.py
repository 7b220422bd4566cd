"""The token and the TLS settings with which a process talks to others."""

import hmac
import os
import ssl
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import httpx

from bsnode.errors import InputError

MIN_TOKEN_LENGTH = 16
# How long a client keeps an idle connection. Servers keep one for longer, so that a client never
# picks a connection that is about to be closed.
KEEP_ALIVE_SECONDS = 60


@dataclass(frozen=True)
class Credentials:
    """The token that a process shows and asks for, and the certificates that it trusts.

    `token` is the bearer token that all processes of a testbed share, if they have one. `ca_file`
    has the CA certificates to trust for https addresses, in place of the system's.
    """

    token: str | None = field(default=None, repr=False)
    ca_file: str | None = None

    @classmethod
    def find(cls, token_file: str | None = None, ca_file: str | None = None) -> "Credentials":
        """Return the credentials in these files, or else those that the environment names.

        The token comes from the first that is set of `token_file`, RZF_TOKEN and RZF_TOKEN_FILE.
        The CA file is `ca_file`, or else RZF_TLS_CA. A bad token or file raises `InputError`.
        """
        token = _find_token(token_file)
        if token is not None:
            token = token.strip()
            _check_token(token)
        credentials = cls(token, ca_file or os.environ.get("RZF_TLS_CA"))
        if credentials.ca_file:
            credentials.client_context()  # refuses a bad file now, and not at the first connection
        return credentials

    @property
    def headers(self) -> dict[str, str]:
        """The HTTP headers that show the token to a server."""
        if not self.token:
            return {}
        return {"Authorization": f"Bearer {self.token}"}

    def matches(self, offered: bytes) -> bool:
        """Return whether a client offered the token, in a time that does not give it away."""
        return hmac.compare_digest(offered, (self.token or "").encode())

    def client_context(self) -> ssl.SSLContext:
        """Return the TLS context with which to connect to an https address."""
        return _context_trusting(self.ca_file)

    def client(self, url: str, timeout: float | None) -> httpx.AsyncClient:
        """Return an HTTP client for the one server at `url`, with a timeout in seconds or none.

        Each server gets its own client, because httpcore's pool gets slow with many connections.
        The environment's proxies are ignored, since a proxy's time would be measured too.
        """
        context = self.client_context() if url.startswith("https") else _context_trusting_no_one()
        return httpx.AsyncClient(
            base_url=url,
            headers=self.headers,
            timeout=timeout,
            verify=context,
            trust_env=False,
            limits=httpx.Limits(keepalive_expiry=KEEP_ALIVE_SECONDS),
        )


def _find_token(token_file: str | None) -> str | None:
    """Return the token's text from `token_file` or the environment, or None if none is set."""
    if token_file:
        return _read_token(token_file)
    if os.environ.get("RZF_TOKEN"):
        return os.environ["RZF_TOKEN"]
    if os.environ.get("RZF_TOKEN_FILE"):
        return _read_token(os.environ["RZF_TOKEN_FILE"])
    return None


def _read_token(path: str) -> str:
    try:
        return Path(path).read_text("latin-1")  # decodes any bytes; `_check_token` judges them
    except OSError as error:
        raise InputError(f"cannot read the token file {path}: {error.strerror}") from None


def _check_token(token: str) -> None:
    if len(token) < MIN_TOKEN_LENGTH or not token.isascii() or not token.isprintable():
        raise InputError(
            f"a token needs at least {MIN_TOKEN_LENGTH} printable ASCII characters; "
            "`bsnode token FILE` makes one"
        )


@cache
def _context_trusting(ca_file: str | None) -> ssl.SSLContext:
    """Return a TLS context that trusts the CAs in this file, or without one the system's."""
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise InputError(f"cannot load the CA file {ca_file}: {error}") from None


@cache
def _context_trusting_no_one() -> ssl.SSLContext:
    """Return a TLS context for plain HTTP clients, each of which would else load the CA bundle."""
    return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


def url_of(host: str, port: int, secure: bool) -> str:
    """Return a server's URL, such as `http://127.0.0.1:8100`. A secure one has https."""
    scheme = "https" if secure else "http"
    if ":" in host:  # an IPv6 address
        host = f"[{host}]"
    return f"{scheme}://{host}:{port}"
