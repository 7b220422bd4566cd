"""Which daemon gets which station, when some are bound, some are spare and some are dead."""

import asyncio
import contextlib

import numpy as np
import pytest

from bsnode.credentials import Credentials
from bsnode.errors import InputError, PeerError
from bsnode.machine import memory_pools
from bsnode.wire import arrays
from orchestrator import retime
from orchestrator.fleet import providers
from orchestrator.fleet.providers import DaemonRequest, ExternalProvider, unusable
from tests import dense
from tests.lab import on_daemons_of
from tests.orchestrator.runs.test_reclustering import OPTIONS, walking
from tests.processes import ok, server

CENTRE = {"centre": True}


class ImaginedLab(ExternalProvider):
    """Daemons that exist only as answers. Each is given as its station, `CENTRE` or None."""

    def __init__(self, dead="", **roles):
        super().__init__([f"http://{name}" for name in roles], [], Credentials())
        self.roles = roles
        self.dead = dead

    async def _probe(self, url, timeout_s):
        name = url.removeprefix("http://")
        if name in self.dead:
            return unusable(url, "it is off")
        role = CENTRE if self.roles[name] is CENTRE else {"station": self.roles[name]}
        return {"url": url, "alive": True, "backhaul_url": None, "memory_bytes": 1e9, **role}

    def place(self, stations, max_daemons=None, **request):
        """Return the nodes as words such as "a=0", "b" and "c=centre", and the warnings."""
        warnings = []
        request = DaemonRequest("run", stations, max_daemons, 0.1, warn=warnings.append, **request)
        words = []
        for node in asyncio.run(self.nodes(request)):
            roles = ["centre"] if node.is_centre else node.fixed_stations
            words.append("=".join([node.url.removeprefix("http://"), *map(str, roles)]))
        return " ".join(words), " ".join(warnings)


def test_a_spare_takes_a_dead_daemons_place_and_no_other_station_moves():
    lab = ImaginedLab(dead="b", a=None, b=None, c=None, d=None)
    assert lab.place(3) == (
        "a d c",
        "In this run station 1 is on http://d, because http://b does not answer (it is off).",
    )
    assert lab.place(1) == ("a", "")
    for nodes, warning in (lab.place(4), lab.place(9, max_daemons=2)):
        assert "b" not in nodes
        assert "http://b does not answer" in warning


def test_unbound_daemons_take_the_stations_that_are_not_bound():
    lab = ImaginedLab(a=None, b=2, c=7, d=0, e=None)
    assert lab.place(4) == ("d=0 b=2 a e", "")
    assert lab.place(4, max_daemons=3) == ("d=0 b=2 a", "")
    assert lab.place(1) == ("d=0", "")
    with pytest.raises(InputError, match=r"--daemons 2 is too few.*at least 3"):
        lab.place(4, max_daemons=2)


def test_the_centre_takes_no_bound_daemon_and_does_not_move_in_silence():
    assert ImaginedLab(a=0, b=1, c=2).place(2, wants_centre=True) == ("a=0 b=1", "")
    lab = ImaginedLab(a=CENTRE, b=0, c=None, d=None)
    assert lab.place(2, wants_centre=True) == ("b=0 c a=centre", "")
    lab.dead = "a"
    assert lab.place(2) == ("b=0 c", "")
    nodes, warning = lab.place(2, wants_centre=True)
    assert nodes == "b=0 c d=centre"
    assert warning.startswith("The centre is on http://d, because http://a does not answer")
    assert lab.place(2, max_daemons=2, wants_centre=True)[0] == "b=0 c"


def test_two_claims_to_one_station_are_named():
    with pytest.raises(PeerError, match="http://a and http://c both claim station 1"):
        ImaginedLab(a=1, b=0, c=1).place(2)


def test_no_spare_stands_in_for_a_bound_daemon_unless_it_is_bound_too():
    lab = ImaginedLab(a=None, b=0, c=1)
    lab.place(2)
    lab.dead = "c"
    with pytest.raises(PeerError, match=r"station 1 is bound .* http://c does not answer"):
        lab.place(2)
    assert lab.place(1) == ("b=0", "")
    lab.roles["a"] = 1
    assert lab.place(2) == ("b=0 a=1", "")


def test_a_daemon_that_has_never_answered_may_have_been_bound():
    nodes, warning = ImaginedLab(dead="c", a=None, b=0, c=1).place(2)
    assert nodes == "b=0 a"
    assert "station 1 is on http://a, because http://c does not answer" in warning
    with pytest.raises(PeerError, match=r"free for station 1, .* http://c does not answer"):
        ImaginedLab(dead="c", b=0, c=1).place(2)


def test_waiting_for_daemons_counts_only_those_that_the_run_can_use(monkeypatch):
    monkeypatch.setattr(providers, "WAITING_SECONDS", 0.1)
    lab = ImaginedLab(a=0, b=1, c=5, d=None)
    lab.place(2)
    lab.dead = "b"
    with pytest.raises(PeerError, match=r"only 1 of 2 daemons answered.* http://b does not"):
        lab.place(2, min_daemons=2)


def test_daemons_that_leave_a_dns_name_move_no_station_in_silence(monkeypatch):
    lab = ImaginedLab(a=None, b=None, c=None, d=2)
    addresses = lab.urls
    lab.urls = []
    lab.names = ["http://stations"]

    async def resolve(name):
        return addresses

    monkeypatch.setattr(providers, "_resolve", resolve)
    assert lab.place(3) == ("d=2 a b", "")
    addresses.remove("http://a")
    assert "http://b is in the place of http://a" in lab.place(3)[1]
    assert lab.place(3) == ("d=2 b c", "")
    addresses.remove("http://d")
    with pytest.raises(PeerError, match=r"station 2 is bound .* http://d .* left its DNS name"):
        lab.place(3)


def hosts(result):
    return [station["node"] for station in result.stations]


def test_real_daemons_keep_their_stations_through_new_clusters_and_losses(run):
    with contextlib.ExitStack() as stack:
        free = stack.enter_context(server("bsnode"))
        two = stack.enter_context(server("bsnode", "--station", 2))
        zero = stack.enter_context(server("bsnode", "--station", 0))
        testbed = stack.enter_context(on_daemons_of([free.url, two.url, zero.url]))
        assert [ok(daemon.get("/info"))["station"] for daemon in (free, two, zero)] == [None, 2, 0]
        assert ok(free.get("/info"))["memory_pools"] == memory_pools()

        for stations in ([1], [1, 2]):
            deployment = dense.deployment(stations, "paper-small", free.url, **dense.TINY)
            body = arrays.pack(deployment.model_dump())
            refusal = two.put("/runs/other", content=body)
            assert refusal.status_code == 422
            assert "--station 2 hosts no other station, and was sent station 1" in refusal.text

        reclustered = testbed.run(walking(), **OPTIONS, recluster=4)
        assert [event["event"] for event in reclustered.events] == ["new clusters"]
        assert hosts(reclustered) == [zero.url, free.url, two.url, free.url, free.url, free.url]
        assert dense.distance(reclustered.x, run(walking(), **OPTIONS, recluster=4).x) < 1e-9

        interrupted = testbed.open("paper-small", **dense.TINY, survive=True)
        interrupted.step()
        zero.process.kill()
        zero.process.wait()
        interrupted.step(1000)
        for options in ({}, {"radios": True, "deadline_ms": 100, "survive": True}):
            with pytest.raises(PeerError, match=f"station 0 is bound .* {zero.url} does not"):
                testbed.open("paper-small", **dense.TINY, **options)
        begun_without = testbed.run("paper-small", **dense.TINY, survive=True)

        h = dense.matrix_of(dense.timeline("paper-small", **dense.TINY).first)
        h[:, :4] = 0
        for result in (interrupted.result(), begun_without):
            assert hosts(result) == [None, free.url, two.url]
            assert zero.url in result.warnings[0]
            assert dense.distance(result.x, dense.rzf(h, result.s[0], 0.01)) < 1e-6
        assert np.array_equal(retime(begun_without, delay_ms=1).x, begun_without.x)
