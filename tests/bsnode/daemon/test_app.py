import json
import re
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from bsnode.wire import arrays
from tests import dense
from tests.processes import BIN, TOKEN, eventually, ok, server

MSGPACK = {"content-type": "application/msgpack"}


@pytest.fixture(scope="module")
def daemon():
    with server("bsnode", "--max-runs", 2) as client:
        yield client


def deployment(client, stations):
    options = {"stations": 4, "users": 4, "strongest": 2}
    return dense.deployment(stations, "line", client.url, **options).model_dump()


def deploy(client, name, fields):
    return client.put(f"/runs/{name}", content=arrays.pack(fields), headers=MSGPACK)


def test_a_message_is_taken_only_from_a_neighbour_in_a_known_run(daemon):
    fields = deployment(daemon, [3])
    assert deploy(daemon, "one", fields).status_code == 204
    assert list(fields["addresses"]) == [2]
    for path, status in (("one/links/2/3", 204), ("one/links/0/3", 404), ("old/links/2/3", 404)):
        assert daemon.post(f"/runs/{path}", content=b"\x92\x01\xc0").status_code == status
    with pytest.raises(InvalidStatus, match="404"):
        connect(f"ws{daemon.url[4:]}/runs/one/links/0/3", proxy=None)
    assert [deploy(daemon, name, fields).status_code for name in ("one", "two", "three")] == [
        409,
        204,
        429,
    ]
    for name in ("one", "two"):
        daemon.delete(f"/runs/{name}")


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda inputs: inputs.update(h=inputs["h"] * np.nan), "NaN"),
        (lambda inputs: inputs.update(s=inputs["s"][0]), "s has shape"),
        (lambda inputs: inputs.update(h=None), "needs a channel"),
        (lambda inputs: inputs.update(h=json.loads("[" * 50 + "]" * 50)), "nested"),
    ],
)
def test_a_bad_assignment_is_refused(daemon, spoil, words):
    fields = deployment(daemon, [0])
    spoil(fields["inputs"])
    answer = deploy(daemon, "bad", fields)
    assert (answer.status_code, words in answer.text) == (422, True), answer.text


@pytest.mark.parametrize(
    ("version", "older"),
    [(1, "the orchestrator"), (2, "the orchestrator"), (3, "the orchestrator"), (5, "this daemon")],
)
def test_a_deployment_of_another_version_says_what_to_upgrade(daemon, version, older):
    answer = deploy(daemon, "other", {"version": version, "stations": [{"station": 0}]})
    assert (answer.status_code, f"upgrade {older}" in answer.text) == (422, True), answer.text


def test_a_run_whose_orchestrator_has_gone_is_dropped(daemon):
    assert deploy(daemon, "orphan", deployment(daemon, [0]) | {"lease": 0.5}).status_code == 204
    eventually(lambda: ok(daemon.get("/info"))["runs"] == 0)
    assert daemon.post("/runs/orphan/lease").status_code == 404


def test_a_web_page_cannot_drive_a_loopback_server(daemon):
    assert daemon.url.startswith("http://127.0.0.1:")
    assert daemon.get("/info", headers={"host": "rebound.example"}).status_code == 403
    assert daemon.get("/info", headers={"origin": "http://page.example"}).status_code == 403
    assert daemon.get("/info", headers={"origin": daemon.url}).status_code == 200
    with pytest.raises(InvalidStatus, match="403"):
        connect(f"ws{daemon.url[4:]}/runs/a/links/0/1", origin="http://page.example", proxy=None)


def test_a_large_body_is_refused_from_its_header(daemon):
    with socket.create_connection(("127.0.0.1", daemon.base_url.port), timeout=30) as connection:
        connection.sendall(
            b"PUT /runs/a HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9999999999\r\n\r\n"
        )
        assert b" 413 " in connection.recv(100)


@pytest.mark.parametrize("command", [["bsnode"], ["rzf", "serve"]], ids=" ".join)
def test_every_route_but_the_health_check_needs_the_token(command, tmp_path):
    with (tmp_path / "log").open("w") as log, server(*command, token=TOKEN, stderr=log) as client:
        paths = ok(client.get("/openapi.json"))["paths"]
        routes = [(method, re.sub(r"{\w+}", "1", path)) for path in paths for method in paths[path]]
        routes += [("get", path) for path in ("/", "/docs", "/openapi.json", "/static/app.js")]
        del client.headers["authorization"]
        for headers in ({}, {"authorization": f"Bearer {TOKEN}x"}):
            for method, path in routes:
                status = client.request(method, path, headers=headers).status_code
                assert status == (200 if path == "/health" else 401), path
            with pytest.raises(InvalidStatus, match="401"):
                connect(
                    f"ws{client.url[4:]}/runs/a/links/0/1", additional_headers=headers, proxy=None
                )
        assert client.get("/metrics", auth=("anyone", TOKEN)).status_code == 200
    assert TOKEN not in (tmp_path / "log").read_text()


def test_listening_beyond_loopback_needs_a_token():
    done = subprocess.run(
        [BIN / "bsnode", "--host", "0.0.0.0"], capture_output=True, text=True, timeout=60
    )
    assert (done.returncode, "needs a token" in done.stderr) == (2, True)


def test_metrics_logs_and_a_clean_exit():
    with server("bsnode", stderr=subprocess.PIPE) as client:
        deploy(client, "logged", deployment(client, [0, 1, 2, 3]))
        answer = client.post("/runs/logged/advance", json={"to": 2, "wait": 30})
        messages = sum(report["figures"][:, 8].sum() for report in arrays.unpack(answer.content))
        families = {f.name: f for f in text_string_to_metric_families(client.get("/metrics").text)}
        assert sum(sample.value for sample in families["bsnode_messages"].samples) == messages > 0
        client.process.send_signal(signal.SIGTERM)
        assert client.process.wait(30) == 0
        assert {json.loads(line)["run"] for line in client.process.stderr} == {"logged"}


def test_a_daemon_loads_no_scipy_and_help_loads_no_numpy():
    code = """if True:
        import sys, orchestrator.cli
        orchestrator.cli.build_parser().format_help()
        assert not {"numpy", "fastapi"} & set(sys.modules)
        import bsnode.daemon.app
        assert not {"scipy", "matplotlib", "plotly"} & set(sys.modules)
    """
    assert subprocess.run([sys.executable, "-c", code], timeout=60).returncode == 0
