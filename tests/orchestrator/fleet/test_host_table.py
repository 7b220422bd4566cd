"""A lab's table of hosts: how it is read, and how it is held against the daemons' own flags."""

import asyncio

import pytest

from bsnode.credentials import Credentials
from bsnode.errors import InputError, PeerError
from orchestrator.fleet.host_table import HostTableProvider, read_host_table
from orchestrator.fleet.providers import DaemonRequest, unusable


@pytest.fixture
def table(tmp_path):
    def write(text):
        (tmp_path / "hosts.csv").write_text(text)
        return tmp_path / "hosts.csv"

    return write


@pytest.mark.parametrize("delimiter", [",", ";", "\t", "   "])
def test_hosts_ports_urls_and_roles_are_read(table, delimiter):
    rows = ["Host,Station,room", "a,1,hall", "# off", "[::1]:9,0", "http://c:80/,centre", "d"]
    path = table("\n".join(rows).replace(",", delimiter))
    assert list(read_host_table(path, secure=True).items()) == [
        ("https://a:8100", {"station": 1}),
        ("https://[::1]:9", {"station": 0}),
        ("http://c:80", {"centre": True}),
        ("https://d:8100", {}),
    ]
    assert "http://a:8100" in read_host_table(path, secure=False)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "is empty"),
        ("a,0\nb,1", "line 1: the first row must name the columns"),
        ("host,station", "lists no host"),
        ("host,station\na,0\nb,00", "line 3: station 0 is in line 2 too"),
        ("host,station\na,0\nA:8100,1", "line 3: http://a:8100 is in line 2 too"),
        ("host,station\na,-1", "line 2: the station is '-1'"),
        ("host,station\na,0,1", "line 2: it has more cells"),
        ("host,station\n0,a", "line 2: the host is '0'"),
        ("host,station\n,1", "line 2: the host is ''"),
        ("host,station\na:99999,1", "line 2: .* is not a URL"),
        ("host,station\n[a],1", "line 2: .* is not a URL"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(table, text, words):
    with pytest.raises(InputError, match=words):
        read_host_table(table(text), secure=False)


@pytest.mark.parametrize(
    ("answer_of_b", "words"),
    [
        (None, "station 1 is bound to its daemon, but http://b:8100 does not answer"),
        ({"station": 2}, "b:8100: it was started with --station 2, but hosts.csv .* station 1"),
        ({"centre": True}, "started with --centre, but hosts.csv lists it as station 1"),
        ({"id": "http://a:8100"}, "b:8100: it is the same daemon as http://a:8100"),
    ],
)
def test_a_daemon_that_is_not_as_listed_stops_the_run(table, answer_of_b, words):
    async def probe(url, timeout_s):
        info = {"url": url, "alive": True, "id": url, "version": "1"}
        if url != "http://b:8100":
            return info
        return info | answer_of_b if answer_of_b else unusable(url, "it is off")

    provider = HostTableProvider(table("host,station\na,0\nb,1\nspare,"), Credentials())
    provider._probe = probe
    with pytest.raises(PeerError, match=words):
        asyncio.run(provider.nodes(DaemonRequest("run", 2, None, 1)))
