"""A lab's table of hosts, which `rzf serve --hosts` reads, and the daemons that it lists.

    host,station
    tile-a,0
    tile-b:8101,1
    https://rack.example.org:8100,centre
    spare-pc,

A row binds its daemon as `bsnode --station` or `--centre` would. An empty cell leaves that to the
daemon's own flags. Other columns are the lab's own, and are not read.
"""

import re
from pathlib import Path
from urllib.parse import urlsplit

from bsnode.credentials import Credentials, url_of
from bsnode.errors import InputError
from orchestrator.fleet.placement import DaemonInfo
from orchestrator.fleet.providers import (
    DEFAULT_DAEMON_PORT,
    ExternalProvider,
    checked_url,
    role_of,
    unusable,
)
from orchestrator.readers.tables import padded, read_table

# A name, an IPv4 address or an IPv6 address in brackets, and perhaps a port.
_HOST = re.compile(r"([\w.-]+|\[[\w:.%]+\])(:\d+)?")


class HostTableProvider(ExternalProvider):
    """Provides the daemons of a table, in the roles that it gives them, alive or not."""

    def __init__(self, path: Path, credentials: Credentials) -> None:
        self.table_name = path.name
        self.listed_roles = read_host_table(path, secure=bool(credentials.ca_file))
        super().__init__(list(self.listed_roles), [], credentials)

    async def survey(self) -> list[DaemonInfo]:
        answers = self._with_last_roles(await self._probe_all())
        infos = []
        for answer in answers:
            listed_role = self.listed_roles[answer["url"]]
            problem = self._disagreement(answer, answers)
            if problem:
                infos.append(unusable(answer["url"], problem) | {"version": answer["version"]})
            elif listed_role:
                infos.append(answer | {"station": None, "centre": False} | listed_role)
            else:
                infos.append(answer)
        return infos

    def _disagreement(self, answer: DaemonInfo, answers: list[DaemonInfo]) -> str | None:
        """Return how one of the daemons' answers contradicts the table, or None if it does not."""
        if not answer["alive"]:
            return None
        first = next(other for other in answers if other.get("id") == answer["id"])
        if first is not answer:
            return f"it is the same daemon as {first['url']}; list it once in {self.table_name}"
        own_role = role_of(answer)
        listed_role = self.listed_roles[answer["url"]]
        if own_role and listed_role and own_role != listed_role:
            return (
                f"it was started with --{_role_name(own_role)}, but {self.table_name} lists it as "
                f"{_role_name(listed_role)}; correct one of the two"
            )
        return None


def read_host_table(path: Path, secure: bool) -> dict[str, DaemonInfo]:
    """Return each daemon's role by its URL, in the table's order, or raise `InputError`.

    A host that is given without a scheme gets https if `secure`, and else http.
    """
    header, *rows = read_table(path).rows
    columns = [cell.lower() for cell in header.cells]
    if columns.count("host") != 1 or columns.count("station") != 1:
        raise InputError(
            f"{path.name}, line {header.line}: the first row must name the columns, "
            "with one `host` and one `station`"
        )
    if not rows:
        raise InputError(f"{path.name} lists no host; add a row for each")

    roles: dict[str, DaemonInfo] = {}
    first_lines: dict[str, int] = {}  # of each URL and each station
    for line, cells in rows:
        row = dict(zip(columns, padded(cells, len(columns)), strict=False))
        try:
            if any(cells[len(columns) :]):
                raise InputError("it has more cells than the first row has names")
            url = _parse_host(row["host"], secure)
            role = _parse_role(row["station"])
            unique_names = [url]
            if "station" in role:
                unique_names.append(_role_name(role))
            for name in unique_names:
                if first_lines.setdefault(name, line) != line:
                    raise InputError(f"{name} is in line {first_lines[name]} too; list it once")
        except InputError as error:
            raise InputError(f"{path.name}, line {line}: {error}") from None
        roles[url] = role
    return roles


def _parse_host(text: str, secure: bool) -> str:
    """Return the URL of a daemon that is given by its host, by host:port, or by its URL."""
    if "://" in text:
        return checked_url(text)
    if not _HOST.fullmatch(text) or text.isdecimal():
        raise InputError(f"the host is {text!r}; give one such as tile-a, 10.0.0.7:8100 or a URL")
    parts = urlsplit(checked_url(f"http://{text}"))
    return url_of(str(parts.hostname), parts.port or DEFAULT_DAEMON_PORT, secure)


def _parse_role(text: str) -> DaemonInfo:
    if not text:
        return {}
    if text.lower() in ("centre", "center"):
        return {"centre": True}
    if not text.isdecimal():
        raise InputError(f"the station is {text!r}; give a number from 0, `centre`, or nothing")
    return {"station": int(text)}


def _role_name(role: DaemonInfo) -> str:
    """Return "centre", or a name such as "station 2"."""
    if role.get("centre"):
        return "centre"
    return f"station {role['station']}"
