"""Testbeds whose cables have a real rate. Bytes are checked here, and times in the benchmarks."""

import json
import os
import secrets
import signal
import sys
from pathlib import Path

import pytest

from bsnode.credentials import Credentials
from orchestrator import Testbed
from tests.deploy.engine import ROOT, docker, sh
from tests.deploy.stack import brought_up
from tests.processes import descendants, eventually, ok, rzf, started

pytestmark = [
    pytest.mark.timeout(900),
    pytest.mark.skipif(os.geteuid() != 0, reason="network namespaces need root"),
]
FOUR = {"stations": 4, "users": 4, "batch": 32, "symbols": 14}
HEADERS = 14 + 20 + 32  # Ethernet, IP, and TCP with time stamps


def carried(shown):
    """The bytes that a token bucket has let through, without their headers."""
    bucket = next(own for own in json.loads(shown) if own["kind"] == "tbf")
    assert bucket["options"]["rate"] == 20e6 / 8
    return bucket["bytes"] - HEADERS * bucket["packets"]


def sends_single_frames(device, *inside):
    """Whether an interface has the model's packet size and no offload. `inside` is a prefix."""
    (link,) = json.loads(sh(*inside, "ip", "-json", "link", "show", device).stdout)
    features = sh(*inside, "ethtool", "--show-offload", device).stdout
    offloads = ("tcp-segmentation", "generic-segmentation", "generic-receive")
    return link["mtu"] == 1500 and all(f"{name}-offload: off" in features for name in offloads)


@pytest.mark.slow
@pytest.mark.xdist_group("docker")
def test_compose_shapes_each_stations_cable_and_a_run_ends_in_a_figure(tmp_path):
    files, bridge = (
        ("docker-compose.yml", "docker-compose.shaped.yml"),
        f"rzf{secrets.token_hex(4)}",
    )
    with brought_up(4, *files, RATE_MBPS="20", BRIDGE=bridge) as stack:
        about = json.loads(docker("inspect", *docker("ps", "-q", "-f", stack.label).split()))
        privileged = [own for own in about if own["HostConfig"]["CapAdd"]]
        assert [own["Config"]["Labels"]["com.docker.compose.service"] for own in privileged] == [
            "shaper"
        ]

        def tc(device, *inside):
            return sh(*inside, "tc", "-s", "-json", "qdisc", "show", "dev", device).stdout

        links = json.loads(sh("ip", "-json", "link", "show", "master", bridge).stdout)
        ports = {own["ifindex"]: own["ifname"] for own in links if own}
        devices = {}  # up and down, by each daemon's URL
        for url in (node["url"] for node in ok(stack.api.get("/nodes"))):
            pid = docker("inspect", "-f", "{{.State.Pid}}", stack.container_of(url))
            inside = "nsenter", "--target", pid, "--net"
            links = json.loads(sh(*inside, "ip", "-json", "link", "show").stdout)
            (own,) = (link for link in links if link.get("link_index") in ports)
            devices[url] = (own["ifname"], *inside), (ports.pop(own["link_index"]),)
        assert "tbf" not in tc(*ports.values())  # the centre's
        assert sends_single_frames(*ports.values())
        assert all(sends_single_frames(*device) for pair in devices.values() for device in pair)

        before = {device: carried(tc(*device)) for pair in devices.values() for device in pair}
        words = [word for name, value in FOUR.items() for word in (f"--{name}", value)]
        words += ["--algorithm", "central", "--on", stack.url, "--report", tmp_path]
        done = rzf("run", "paper-small", *words, env={"RZF_TOKEN": stack.token})
        assert "times the modelled time" in done.stdout
        assert (tmp_path / "measured-against-modelled.png").stat().st_size
        result = ok(stack.api.get(f"/runs/{ok(stack.api.get('/runs'))[0]['id']}"))
        assert (result["spec"]["topology"], result["spec"]["rate_mbps"]) == ("star", 20)
        assert len(result["backhaul"]["cables"]) == 8
        for cable in result["backhaul"]["cables"]:
            down = cable["from"] == "core"
            device = devices[result["stations"][cable["to" if down else "from"]]["node"]][down]
            sent = carried(tc(*device)) - before[device]
            assert cable["message_bytes"] < sent < cable["message_bytes"] + 3000  # handshakes


def test_a_file_of_cables_becomes_namespaces_that_carry_each_cables_bytes(tmp_path):
    # A ring of four through a switch, so that some ways tie.
    rows = ["0,1,5,20", "1,2,,", "2,hub,,20", "hub,0,,20", "3,hub,,20"]
    (tmp_path / "cables.csv").write_text("\n".join(["from,to,delay_ms,rate_mbps", *rows]))
    flags = [tmp_path / "cables.csv", "--stations", 4, "--rate-mbps", 20, "--port", 0]

    def as_a_background_job():
        signal.signal(signal.SIGINT, signal.SIG_IGN)

    path = ROOT / "deploy/namespaces.py"
    with started(sys.executable, path, *flags, preexec_fn=as_a_background_job) as script:
        _, token, url = (script.stdout.readline().replace("=", " ").split()[-1] for _ in range(3))
        for process in descendants(script):
            assert "CapEff:\t0000000000000000\n" in Path(f"/proc/{process.pid}/status").read_text()
        ends = [(0, 1), (1, 2), (2, "hub"), ("hub", 0), (3, "hub")]
        devices = {
            pair[::way]: (
                f"rzf{script.pid}-{4 if pair[::way][0] == 'hub' else pair[::way][0]}",
                f"c{2 * i + (way < 0)}",
            )
            for i, pair in enumerate(ends)
            for way in (1, -1)
        }

        for namespace, device in devices.values():
            assert sends_single_frames(device, "ip", "netns", "exec", namespace)

        def counters():
            show = "-s", "-json", "qdisc", "show", "dev"
            return {
                k: carried(sh("tc", "-n", n, *show, dev).stdout) for k, (n, dev) in devices.items()
            }

        with Testbed(url, credentials=Credentials(token)) as testbed:
            for algorithm in ("cluster", "central"):
                before = counters()
                result = testbed.run("paper-small", **FOUR, algorithm=algorithm)
                after = counters()
                assert result.backhaul["testbed_seconds"] > 0
                counted = {
                    (c["from"], c["to"]): c["message_bytes"] for c in result.backhaul["cables"]
                }
                for pair in devices:
                    assert -100 < after[pair] - before[pair] - counted.get(pair, 0) < 3000
            other = testbed.run("paper-small", **FOUR, algorithm="cluster", topology="ring")
        assert "testbed_seconds" not in other.backhaul
        assert any("modelled on other cables" in text for text in other.warnings)
        script.send_signal(signal.SIGINT)
        eventually(lambda: script.poll() is not None)
        assert script.returncode == 0
    assert f"rzf{script.pid}" not in sh("ip", "netns").stdout
