"""The Dockerfile and compose file that users get, on a real engine."""

import json

import httpx
import numpy as np
import pytest

from tests.deploy.engine import docker
from tests.deploy.stack import brought_up
from tests.processes import eventually, ok, rzf

pytestmark = [pytest.mark.xdist_group("docker"), pytest.mark.timeout(900)]
TIMEOUT = 8


@pytest.fixture(scope="module")
def stack():
    with brought_up(16) as stack:
        yield stack


@pytest.mark.parametrize("algorithm", ["bp", "amp", "ccoi"])
def test_16_containers_give_the_in_process_x(stack, run, algorithm):
    result, x = stack.finish(algorithm=algorithm)
    assert (result["status"], result["control"]["daemons"]) == ("converged", 16), result["message"]
    # Not bit for bit: the containers may pick other BLAS kernels than this process has.
    assert abs(x - run("paper-small", algorithm=algorithm).x).max() < 1e-10


def test_stand_in_radios_play_inside_the_orchestrators_container(stack):
    def inside(*arguments):
        command = "exec", "-T", "orchestrator", "rzf", *arguments, "--on", "http://localhost:8000"
        return stack.compose(*command)

    flags = "--stations", "4", "--algorithm", "cluster", "--radios", "--deadline-ms", "20000"
    run_id = inside("run", "paper-small", *flags).split()[1]
    try:
        played = inside("radios", run_id, "--blocks", "1")
    finally:
        inside("runs", "cancel", run_id)
    assert "0 of 4 answers missed" in played


def test_the_containers_are_locked_down(stack):
    station = stack.stations()[0]
    (about,) = json.loads(docker("inspect", station))
    assert (about["Config"]["User"], about["HostConfig"]["ReadonlyRootfs"]) == ("10001:10001", True)
    assert not about["HostConfig"]["PortBindings"]
    assert stack.compose("port", "orchestrator", "8000").strip() == stack.url.removeprefix(
        "http://"
    )
    packages = docker("exec", station, "sh", "-c", "ls /opt/rzf/lib/*/site-packages").split()
    assert {"numpy", "scipy", "matplotlib", "plotly"} & set(packages) == {"numpy"}
    assert httpx.get(f"{stack.url}/nodes", trust_env=False).status_code == 401
    ask = "import httpx; print(httpx.get('http://127.0.0.1:8100/info').status_code)"
    assert docker("exec", station, "python3", "-c", ask) == "401"


def test_wire_bytes_agree_with_the_interface_counters(stack):
    interfaces = []
    for about in json.loads(docker("inspect", *stack.stations())):
        address = about["NetworkSettings"]["Networks"][f"{stack.project}_backhaul"]["MacAddress"]
        interfaces.append(
            (about["Id"], f"$(dirname $(grep -l {address} /sys/class/net/*/address))")
        )

    def sent():
        script = "cd {}/statistics; cat tx_bytes tx_packets"
        counts = [
            docker("exec", name, "sh", "-c", script.format(path)).split()
            for name, path in interfaces
        ]
        return np.array(counts, int).sum(0)

    before = sent()
    result, _ = stack.finish(algorithm="amp", rounds=60, tol=0)
    size, packets = sent() - before
    headers = 14 + 20 + 32  # Ethernet, IP, and TCP with time stamps
    ratio = (result["backhaul"]["wire_bytes"] + headers * packets) / size
    print(f"wire bytes and headers over the counters: {ratio:.4f}")
    assert ratio == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("fault", ["kill", "pause", "disconnect"])
def test_a_fault_names_the_station_and_the_next_run_works(stack, fault):
    spec = {
        "preset": "paper-small",
        "tol": 0,
        "rounds": 100_000,
        "delay_ms": 100,
        "timeout": TIMEOUT,
    }
    path = "/runs/" + ok(stack.api.post("/runs", json=spec))["id"]
    victim = stack.container_of(ok(stack.api.get(path))["stations"][5]["node"])
    network = f"{stack.project}_backhaul"
    harm, heal = {
        "kill": (["kill"], ["start"]),
        "pause": (["pause"], ["unpause"]),
        "disconnect": (
            ["network", "disconnect", network],
            ["network", "connect", "--alias", "station-backhaul", network],
        ),
    }[fault]
    ok(stack.api.post(f"{path}/resume"))
    eventually(lambda: ok(stack.api.get(f"{path}/status"))["rounds"] > 1)
    docker(*harm, victim)
    try:
        state = ok(stack.api.get(f"{path}/status", params={"wait": TIMEOUT + 25}))
    finally:
        docker(*heal, victim)
    assert (state["status"], "station 5 " in state["message"]) == ("failed", True), state
    stack.wait_for(16)
    result, _ = stack.finish(tol=1e-2)
    assert (result["status"], result["control"]["daemons"]) == ("converged", 16), result["message"]


def test_fewer_containers_than_stations_and_a_clean_stop(stack):
    stopped = stack.stations()[:2]
    for container in stopped:
        docker("stop", "-t", 60, container)
    assert docker("inspect", "-f", "{{.State.ExitCode}}", *stopped).split() == ["0", "0"]
    stack.wait_for(14)
    done = rzf("run", "cellular", "--on", stack.url, "--json", env={"RZF_TOKEN": stack.token})
    result = json.loads(done.stdout)
    assert (result["status"], result["control"]["daemons"]) == ("converged", 14)
    assert {link["on_socket"] for link in result["backhaul"]["links"]} == {True, False}
    assert f'"run": "{result["id"]}"' in stack.compose("logs", "station")
