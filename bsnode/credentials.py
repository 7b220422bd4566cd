"""The token and the TLS settings with which a process talks to others."""

import hmac
import os
import ssl
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import httpx

from bsnode.errors import InputError

SHORTEST_TOKEN = 16
# Shorter than the servers' own limit, so that a client never picks a connection about to close.
KEEP_ALIVE_SECONDS = 60


@dataclass(frozen=True)
class Credentials:
    token: str | None = field(default=None, repr=False)
    ca_file: str | None = None

    @classmethod
    def find(cls, token_file: str | None = None, ca_file: str | None = None) -> "Credentials":
        """From the files given, or else from RZF_TOKEN, RZF_TOKEN_FILE and RZF_TLS_CA."""
        token = None if token_file else os.environ.get("RZF_TOKEN") or None
        path = token_file or os.environ.get("RZF_TOKEN_FILE")
        if token is None and path:
            try:
                token = Path(path).read_text("latin-1")
            except OSError as error:
                raise InputError(f"cannot read the token file {path}: {error.strerror}") from None
        if token is not None:
            token = token.strip()
            if len(token) < SHORTEST_TOKEN or not (token.isascii() and token.isprintable()):
                raise InputError(
                    f"a token needs at least {SHORTEST_TOKEN} printable ASCII characters; "
                    "`bsnode token FILE` makes one"
                )
        found = cls(token, ca_file or os.environ.get("RZF_TLS_CA"))
        if found.ca_file:
            found.client_context()
        return found

    @property
    def headers(self) -> dict[str, str]:
        return {"Authorization": f"Bearer {self.token}"} if self.token else {}

    def matches(self, offered: bytes) -> bool:
        return hmac.compare_digest(offered, (self.token or "").encode())

    def client_context(self) -> ssl.SSLContext:
        return _context(self.ca_file)

    def client(self, url: str, timeout: float | None) -> httpx.AsyncClient:
        """A client for one server: httpcore's pool gets slow with many. Proxies are ignored."""
        return httpx.AsyncClient(
            base_url=url,
            headers=self.headers,
            timeout=timeout,
            verify=self.client_context() if url.startswith("https") else _unused_context(),
            trust_env=False,
            limits=httpx.Limits(keepalive_expiry=KEEP_ALIVE_SECONDS),
        )


@cache
def _context(ca_file: str | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise InputError(f"cannot load the CA file {ca_file}: {error}") from None


@cache
def _unused_context() -> ssl.SSLContext:
    """Trusts no one. Without it, every plain HTTP client would load the CA bundle."""
    return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


def url_of(host: str, port: int, secure: bool) -> str:
    return f"http{'s' if secure else ''}://{f'[{host}]' if ':' in host else host}:{port}"
