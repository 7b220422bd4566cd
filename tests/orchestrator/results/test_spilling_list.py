import copy
import json
import tempfile

import pytest

from orchestrator import Testbed, retime
from orchestrator.results.spilling_list import SpillingList
from tests.dense import TINY


@pytest.mark.parametrize("room", [True, False])
def test_a_spilling_list_reads_as_a_plain_list_does(room, monkeypatch, tmp_path):
    if not room:
        monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    spilling, rows = SpillingList(at_once=4), [{"n": n, "x": [n / 3, None]} for n in range(23)]
    for start in range(0, 23, 3):
        spilling.extend(rows[start : start + 3])
        spilling.spill()
        if start == 9:
            early = spilling.snapshot()
    assert (list(spilling), len(spilling), spilling[-1], spilling[5:20:4]) == (
        rows,
        23,
        rows[-1],
        rows[5:20:4],
    )
    assert list(early) == rows[:12]


def test_a_long_run_is_whole_in_the_result_and_in_the_store(tmp_path):
    with Testbed("inprocess", store=tmp_path) as testbed:
        result = testbed.run("paper-small", **TINY, blocks=230, rounds=10, tol=0, algorithm="amp")
        assert isinstance(result.figures["rounds"], SpillingList)
        assert copy.deepcopy(result).data == testbed.store.load(result.id).data
    assert [row["round"] for row in result.rounds] == list(range(1, 2301))
    assert len(json.loads(json.dumps(result.data))["blocks"]) == 230
    assert retime(result, delay_ms=1).backhaul["message_bytes"] == result.backhaul["message_bytes"]
