import asyncio
import contextlib
import json
import socket
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import pytest

from bsnode import machine
from bsnode.credentials import Credentials
from bsnode.errors import InputError, PeerError, RzfError
from orchestrator import Testbed, sweep
from orchestrator.fleet.providers import DaemonRequest, ExternalProvider
from orchestrator.studies import workers
from tests.processes import ok, server, started


def test_many_stations_get_a_few_daemons(on_daemons):
    result = on_daemons("line", stations=129, users=130, algorithm="central")
    assert (result.status, 2 <= result.control["daemons"] <= 8) == ("converged", True)


@pytest.mark.parametrize(
    ("info", "older"),
    [
        ({"version": "0.1.0", "wire_version": 1}, "that daemon"),
        ({"version": "9.0.0", "wire_version": 1, "control_version": 9}, "the orchestrator"),
    ],
)
def test_a_daemon_of_another_release_is_named_with_what_to_upgrade(info, older):
    async def answer(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.1 200 OK\r\n\r\n" + json.dumps(info).encode())
        writer.close()

    async def deploy():
        async with await asyncio.start_server(answer, "127.0.0.1", 0) as daemon:
            url = f"http://127.0.0.1:{daemon.sockets[0].getsockname()[1]}"
            await ExternalProvider([url], [], Credentials()).nodes(DaemonRequest("run", 2, None, 5))

    with pytest.raises(PeerError, match=f"127.0.0.1.*release {info['version']}.*upgrade {older}"):
        asyncio.run(deploy())


STAR = {"stations": 3, "users": 4, "algorithm": "central", "topology": "star", "rate_mbps": 100}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"precoder": True, "power": "fractional", "codec": "floor"},
        {"power": "max-min", "pilots": 8, "speed_kmh": 3, "predict": 2, "blocks": 2},
        {"strongest": 1, "power": "stream", "precoder": True},
        {"users": 1, "strongest": 2, "blocks": 2, "trace": False},
    ],
)
def test_a_centre_at_a_switch_is_a_daemon_of_its_own(run, on_daemons, options):
    here, there = (own("line", **STAR | options) for own in (run, on_daemons))
    assert there.control["centre"] not in {None, *(own["node"] for own in there.stations)}
    assert np.allclose(there.x, here.x, rtol=1e-9, atol=0)
    modelled_cables = [cable | {"measured_mbps": None} for cable in there.backhaul["cables"]]
    assert modelled_cables == here.backhaul["cables"]
    assert there.backhaul["modelled_seconds"] == here.backhaul["modelled_seconds"]
    assert all(link["on_socket"] for link in there.backhaul["links"])
    assert (
        sum(link["wire_bytes"] for link in there.backhaul["links"]) == there.backhaul["wire_bytes"]
    )


@pytest.fixture
def lab():
    """An orchestrator of two small daemons, a centre's, and the port of one that is not up yet."""
    with contextlib.ExitStack() as stack:
        small = {"RZF_MEMORY_GB": "0.2"}
        daemons = [stack.enter_context(server("bsnode", env=small)) for _ in range(2)]
        centre = stack.enter_context(server("bsnode", "--centre"))
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        urls = [centre.url, *(own.url for own in daemons), f"http://127.0.0.1:{port}"]
        api = stack.enter_context(server("rzf", "serve", "--nodes", ",".join(urls)))
        api.centre, api.late_port = centre, port
        yield api


def test_a_lab_with_too_few_daemons_little_memory_and_a_centre(lab):
    assert [own["url"] for own in ok(lab.get("/nodes?centre=true"))] == [lab.centre.url]
    assert [own.get("memory_bytes") for own in ok(lab.get("/nodes"))] == [2e8, 2e8, None]
    with Testbed(lab.url) as testbed, ThreadPoolExecutor(1) as thread:
        few = testbed.run("line", **STAR)
        assert (few.control["daemons"], few.control["centre"]) == (2, lab.centre.url)
        assert any("Only 2 daemons answered, for 3 stations" in text for text in few.warnings)
        assert not any("answered" in w for w in testbed.run("line", **STAR, daemons=2).warnings)

        with pytest.raises(InputError, match=r"GB at the daemon .* which may use 0\.2 GB"):
            testbed.run("cellular", algorithm="central", strongest=19, batch=200)

        # One such run fits at the daemons. A second must wait until the first has ended.
        large = {"preset": "cellular", "algorithm": "mr", "batch": 280}
        first = ok(lab.post("/runs", json=large))["id"]
        refusal = lab.post("/runs", json=large)
        assert (refusal.status_code, "other runs take" in refusal.text) == (429, True)
        ok(lab.post(f"/runs/{first}/run", json={"wait": 100}))
        ok(lab.post("/runs", json=large))

        waiting = thread.submit(testbed.run, "line", **STAR, min_daemons=3)
        assert not wait([waiting], 1).done
        with started("bsnode", "--port", lab.late_port):
            whole = waiting.result(100)
        assert (whole.control["daemons"], whole.status) == (3, "converged")
        assert not any("answered" in text for text in whole.warnings)

        paused = testbed.open("line", **STAR)
        lab.centre.process.kill()
        state = paused.step()
        assert (state["status"], state["message"][:10]) == ("failed", "the centre")


def test_waiting_for_daemons_has_a_deadline(monkeypatch):
    monkeypatch.setattr("orchestrator.fleet.providers.WAITING_SECONDS", 0.2)
    with pytest.raises(PeerError, match=r"only 0 of 2 daemons answered within 0\.2 s"):
        asyncio.run(
            ExternalProvider([], [], Credentials()).nodes(
                DaemonRequest("run", 2, None, 0.1, min_daemons=2)
            )
        )


def test_runs_that_are_open_together_share_the_memory(monkeypatch):
    monkeypatch.setenv("RZF_MEMORY_GB", "0.3")
    with Testbed("inprocess") as testbed:
        first = testbed.open("paper-small", algorithm="mr", batch=100)
        with pytest.raises(RzfError, match="other runs take"):
            testbed.open("paper-small", algorithm="mr", batch=100)
        first.close()
        testbed.open("paper-small", algorithm="mr", batch=100)


def test_a_sweeps_jobs_share_the_memory_and_a_large_run_goes_alone(monkeypatch):
    monkeypatch.setenv("RZF_MEMORY_GB", "0.3")
    sizes, pool = [], workers._Pool
    monkeypatch.setattr(workers, "_Pool", lambda jobs: sizes.append(jobs) or pool(jobs))
    table = sweep("paper-small", {"batch": [1, 100, 1000]}, algorithm="mr", seeds=1, jobs=2)
    assert [row["status"] for row in table] == ["round_limit", "round_limit", "refused"]
    assert sizes == [2, 1]


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/pod", {"pod/cpu.max": "50000 100000", "cpu.max": "max 100000"}),
        (
            "3:cpu,cpuacct:/pod",
            {"cpu,cpuacct/cpu.cfs_quota_us": "50000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
        ),
    ],
)
def test_a_quota_limits_the_cores(line, files, tmp_path, monkeypatch):
    for name, text in ({"cgroup": line} | files).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    assert (machine.cpu_quota(), machine.cores()) == (0.5, 1)
