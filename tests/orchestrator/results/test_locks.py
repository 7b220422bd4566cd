"""Locks on a cluster's file system, where `flock` fails or holds on one node only."""

import errno
import fcntl
import os
import time

import pytest

import orchestrator
from orchestrator import Testbed
from orchestrator.results import locks
from orchestrator.results.store import Store
from tests.dense import TINY
from tests.processes import eventually


@pytest.fixture(params=["ENOSYS", "ENOLCK", "EOPNOTSUPP", "one node only"])
def go_to_another_node(request, monkeypatch):
    """Make `flock` useless, and return a function that gives this process another machine."""

    def flock(file, mode):
        if hasattr(errno, request.param):
            raise OSError(getattr(errno, request.param), "no locks here")

    monkeypatch.setattr(fcntl, "flock", flock)
    return lambda: monkeypatch.setattr(locks, "machine_id", lambda: "another node")


def make_old(path):
    long_ago = time.time() - 2 * locks.ABANDONED_AFTER_S
    os.utime(path, (long_ago, long_ago))


def test_another_nodes_live_run_is_not_marked_as_failed(tmp_path, go_to_another_node):
    with Testbed("inprocess", store=tmp_path) as testbed:
        live = testbed.open("paper-small", **TINY)
        live.step()
        go_to_another_node()
        assert [brief["status"] for brief in Store(tmp_path).briefs()] == ["live"]
        live.run()
    assert [brief["status"] for brief in Store(tmp_path).briefs()] == ["converged"]


def test_a_lock_is_held_while_it_is_touched(tmp_path, monkeypatch, go_to_another_node):
    monkeypatch.setattr(locks, "TOUCH_EVERY_S", 0.01)
    path = tmp_path / "lock"
    held = locks.try_lock(path)
    go_to_another_node()
    make_old(path)
    eventually(lambda: time.time() - path.stat().st_mtime < locks.ABANDONED_AFTER_S)
    assert locks.try_lock(path) is None
    held.close()
    locks.try_lock(path).close()


def test_a_killed_holders_lock_is_free_after_a_while(tmp_path, go_to_another_node):
    path = tmp_path / "lock"
    path.write_text("a node that died")
    assert locks.try_lock(path) is None
    make_old(path)
    locks.try_lock(path).close()


def test_a_sweep_needs_no_flock(tmp_path, go_to_another_node):
    rows = orchestrator.sweep("line", stations=2, users=2, algorithm="mr", seeds=1, out=tmp_path)
    assert rows[0]["sum_rate"] > 0
