"""The cause that a message names is the true one."""

import resource
import ssl

import numpy as np
import pytest
import trustme

from bsnode.credentials import Credentials
from bsnode.web.guard import refusal_for
from orchestrator import InputError
from tests.lab import behind_websocket_servers
from tests.processes import rzf


def test_too_few_descriptors_are_named_at_deployment():
    done = rzf(
        *["run", "cell-free", "--daemons", 2, "--no-store"],
        status=2,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024)),
    )
    assert "ulimit -n" in done.stderr


@pytest.mark.parametrize("words", ["Upgrade", "--tls-ca"])
def test_what_keeps_neighbours_apart_is_named(words):
    settings = {"process_request": lambda connection, request: connection.respond(405, "")}
    if words == "--tls-ca":
        settings["ssl"] = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        trustme.CA().issue_cert("127.0.0.1").configure_cert(settings["ssl"])
    with behind_websocket_servers(None, **settings) as api:
        flags = "--stations", 2, "--users", 2, "--timeout", 3, "--on", api.url
        said = rzf("run", "paper-small", *flags, status=1).stdout
    assert (words in said, "their network" in said) == (True, False), said


def test_a_mistyped_word_gets_the_choices(run):
    with pytest.raises(InputError, match=r"choose from ideal.*did you mean 'fibre'"):
        run("paper-small", backhaul="fiber")


def test_a_run_that_had_long_arrived_says_so(run):
    errors = [row["error"] for row in run("paper-small", algorithm="amp").rounds]
    arrived = 1 + int(np.argmax(np.array(errors) <= 1e-6))
    assert f"by round {arrived}" in run("paper-small", algorithm="amp", rounds=arrived).message


def test_auto_does_not_recommend_itself(run):
    rng = np.random.default_rng(0)
    result = run(rng.normal(size=(6, 2)) @ rng.normal(size=(2, 6)) + 0j, layout="ue,bs", beta=1e-18)
    assert (result.status, "--algorithm auto" in result.message) == ("diverged", False)


def test_a_proxy_that_rewrites_the_host_is_told_the_remedy():
    status, words = refusal_for({"host": "127.0.0.1:8000", "origin": "http://lab"}, Credentials())
    assert (status, "proxy_set_header Host" in words) == (403, True)
