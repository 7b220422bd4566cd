"""The cause that a message names is the true one."""

import resource

import pytest

from bsnode.credentials import Credentials
from bsnode.web.guard import refusal
from orchestrator import InputError
from tests.processes import rzf


def test_too_few_descriptors_are_named_at_deployment():
    done = rzf(
        *["run", "cell-free", "--daemons", 2, "--no-store"],
        status=2,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024)),
    )
    assert "ulimit -n" in done.stderr


def test_messages_that_can_be_followed(run):
    with pytest.raises(InputError, match=r"choose from ideal.*did you mean 'fibre'"):
        run("paper-small", backhaul="fiber")
    arrived = run("paper-small", algorithm="amp").rounds_to_tol
    assert f"by round {arrived}" in run("paper-small", algorithm="amp", rounds=arrived).message


def test_a_proxy_that_rewrites_the_host_is_told_the_remedy():
    status, words = refusal({"host": "127.0.0.1:8000", "origin": "http://lab"}, Credentials())
    assert (status, "proxy_set_header Host" in words) == (403, True)
