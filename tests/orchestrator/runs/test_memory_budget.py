"""Daemons that share a machine or a container share its memory."""

import contextlib

import psutil
import pytest

from bsnode import machine
from bsnode.errors import BusyError, TooLargeError
from orchestrator.fleet.nodes import RemoteNode
from tests.lab import on_daemons_of

URLS = [f"http://127.0.0.1:{port}" for port in range(1, 5)]  # nothing is sent to them
# By the estimate, each of four daemons needs 70 MB when idle, and about 50 MB more for this run.
RUN = {"stations": 4, "users": 4, "algorithm": "bp", "symbols": 12_000, "rates": "none"}


@pytest.fixture
def lab(monkeypatch):
    """Give a function that takes the pools of each of four imagined daemons, for a `Testbed`."""

    async def accept(self, *arguments):
        return []

    for method in ("deploy", "pair_reports", "keep_alive", "close"):
        monkeypatch.setattr(RemoteNode, method, accept)

    with contextlib.ExitStack() as stack:

        def testbed_with(pools):
            async def probe(url, timeout_s):
                own = pools[URLS.index(url)]
                memory = {"memory_bytes": min(own.values()), "memory_pools": own}
                return {"url": url, "alive": True, "backhaul_url": None, **memory}

            testbed = stack.enter_context(on_daemons_of(URLS))
            testbed.supply._probe = probe
            return testbed

        yield testbed_with


def test_daemons_on_one_machine_must_fit_into_it_together(lab):
    lab([{name: 3e8} for name in "abcd"]).open("paper-small", **RUN)
    with pytest.raises(TooLargeError, match=f"of {URLS[1]}, {URLS[2]}, {URLS[3]}, which has 0.3"):
        lab([{name: 3e8} for name in "abbb"]).open("paper-small", **RUN)


def test_open_runs_share_a_pool_that_is_above_the_daemons_containers(lab):
    testbed = lab([{"host": 5.5e8, name: 5e8} for name in "abcd"])
    first = testbed.open("paper-small", **RUN)
    with pytest.raises(BusyError, match=r"on the machine or container of .* other runs take"):
        testbed.open("paper-small", **RUN)
    first.close()
    testbed.open("paper-small", **RUN)


def test_the_orchestrator_counts_on_its_own_machine(lab):
    this_machine = next(iter(machine.memory_pools()))
    with pytest.raises(TooLargeError, match="container of the orchestrator, http"):
        lab([{this_machine: 5.5e8}] * 4).open("paper-small", **RUN)


def test_a_pool_has_one_name_for_all_who_share_it(tmp_path, monkeypatch):
    for group, limit in (("job", 3 * 10**8), ("job/a", 2 * 10**8), ("job/b", "max")):
        (tmp_path / group).mkdir()
        (tmp_path / group / "memory.max").write_text(f"{limit}\n")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "cgroup")

    def pools_in(group):
        (tmp_path / "cgroup").write_text(f"0::/{group}\n")
        return machine.memory_pools()

    total = psutil.virtual_memory().total
    assert sorted(pools_in("job/a").values()) == [2e8, 3e8, total]
    assert sorted(pools_in("job/b").values()) == [3e8, total]
    assert pools_in("job/b").items() < pools_in("job/a").items()
    monkeypatch.setenv("RZF_MEMORY_GB", "0.25")
    assert pools_in("job/a") == pools_in("job/b")
