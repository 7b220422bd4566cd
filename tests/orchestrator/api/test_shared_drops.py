"""Runs of a study share what they have in common, and still give the figures of a run alone."""

import pytest

from orchestrator import Testbed
from orchestrator.api.resolving import resolve
from orchestrator.api.testbed import DropRunner
from orchestrator.evaluation import delay_trial
from orchestrator.world.drop import Drop

MOVING = {"stations": 4, "users": 4, "pilots": 4, "predict": 4, "speed_kmh": 10, "real_time": False}
MOVING |= {"algorithm": "cluster", "codec": "floor", "backhaul": "fronthaul", "whole_carrier": True}
IN_DBM = [{}, {"share_every": 3}, {"strongest": 2}, {"beta": 1e-9}, {"rate_mbps": 50}]


@pytest.mark.parametrize(
    ("source", "changes", "drops", "trials"),
    [("line", IN_DBM, 1, 3), ("paper-small", [{}, {"beta": 0.1}], 2, 2)],
    ids=["in dBm", "where the pilots follow beta"],
)
def test_runs_share_a_channel_and_a_trial(run, monkeypatch, source, changes, drops, trials):
    alone = [run(source, **MOVING, **change) for change in changes]
    calls = []

    def count_calls(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given: calls.append(name) or original(*given))

    count_calls(Drop, "__init__")
    count_calls(delay_trial, "_trial_rounds")

    with Testbed("inprocess") as testbed:
        runner = DropRunner(testbed, {})
        together = [runner.run(resolve(source, MOVING | change)[0]) for change in changes]
    assert [result.carrier for result in together] == [result.carrier for result in alone]
    assert (calls.count("__init__"), calls.count("_trial_rounds")) == (drops, trials)
