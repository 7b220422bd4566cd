"""What `retime` does with runs that were steered, and where it cannot give a new run's figures."""

import json

import numpy as np
import pytest

from orchestrator import InputError, Result, Testbed, retime
from tests.dense import small_channel
from tests.orchestrator.evaluation.test_one_evaluation import differences
from tests.processes import rzf

SMALL = {"stations": 4, "users": 4, "strongest": 2, "topology": "star", "speed_kmh": 3}


def steered(**cables):
    """An open run that is given symbols, then CSI, and is left in the middle of a block."""
    h, options = small_channel()
    options |= {"algorithm": "bp", "rounds": 4, "tol": 0, "precoder": True, "speed_kmh": 3}
    with Testbed("inprocess") as testbed, testbed.open(h, **options, **cables) as live:
        live.run()
        live.give(symbols=np.ones(8))
        live.run()
        live.give(csi=0.5 * h[::-1])
        live.run()
        live.give(csi=h)
        live.step(2)
        return live.result()


def test_an_open_run_with_given_inputs_is_retimed_as_a_new_one():
    result = steered(topology="star", delay_ms=1)
    assert not list(differences(retime(result).data, result.data))
    new = steered(topology="star", delay_ms=0.2)
    assert not list(differences(retime(result, delay_ms=0.2).data, new.data))
    assert new.blocks[2]["rate"]["sum"] > result.blocks[2]["rate"]["sum"]


def test_a_run_with_losses_repeats_on_its_own_cables_and_on_no_other_lossy_ones(run):
    options = SMALL | {"topology": "mesh", "algorithm": "cluster", "real_time": False}
    result = run("line", **options, delay_ms=1, loss=0.3, whole_carrier=True)
    assert result.backhaul["modelled_resent_bytes"]
    assert not list(differences(retime(result).data, result.data))
    with pytest.raises(InputError, match="loss or jitter"):
        retime(result, delay_ms=2, loss=0.3)


def test_sharing_at_other_times_is_refused(run):
    result = run("line", **SMALL, algorithm="cluster", whole_carrier=True, blocks=4)
    with pytest.raises(InputError, match="share their CSI at other times"):
        retime(result, share_every=2)


def test_team_at_another_delay_has_loads_and_a_warning_but_no_rate(run):
    retimed = retime(run("line", **SMALL, algorithm="team", delay_ms=1), delay_ms=5)
    assert retimed.rate is None
    assert retimed.backhaul["modelled_seconds"] > 5e-3
    assert any("shapes its messages by how old" in text for text in retimed.warnings)


def test_a_channel_file_that_has_changed_gives_no_rate_and_says_why(run, tmp_path):
    h, options = small_channel()
    np.save(tmp_path / "h.npy", h)
    run(tmp_path / "h.npy", **options, algorithm="cluster", speed_kmh=3).save(tmp_path / "run.npz")
    np.save(tmp_path / "h.npy", 2 * h)
    retimed = retime(Result.load(tmp_path / "run.npz"), delay_ms=5)
    assert retimed.rate is None
    assert any("has changed since that run" in note for note in retimed.notes)


ANCHORED = {"stations": 6, "users": 6, "strongest": 4, "algorithm": "cluster", "routing": "anchor"}


def warns(result, words):
    return any(words in warning for warning in result.warnings)


def test_a_delay_alone_replaces_the_whole_backhaul_and_a_note_says_so(run):
    result = run("line", **SMALL, algorithm="cluster", backhaul="fibre")
    assert retime(result, delay_ms=1).notes[-1].endswith("want to keep them: backhaul.")
    assert "keep them" not in " ".join(retime(result, backhaul="fibre", delay_ms=1).notes)


def test_other_predictions_are_noticed_in_a_run_without_rates(run):
    options = SMALL | {"algorithm": "cluster", "pilots": 6, "predict": 4, "rates": "none"}
    result = run("line", **options, backhaul="fronthaul")
    assert warns(retime(result, backhaul="dsl"), "shapes its messages by how old")
    assert not warns(retime(result, rate_cap=4), "A new run")


def test_retiming_twice_does_not_hide_that_the_anchors_are_others(run):
    once = retime(run("line", **ANCHORED, topology="star"), topology="chain")
    assert warns(once, "other anchors")
    assert warns(retime(once), "retime the original run")


def test_an_edited_file_of_cables_is_noticed(run, tmp_path):
    cables = tmp_path / "cables.csv"
    cables.write_text("from,to\n0,1\n1,2\n2,3\n3,4\n4,5\n")
    result = run("line", **ANCHORED, topology=cables)
    assert not warns(retime(result), "A new run")
    cables.write_text("from,to\n0,3\n3,1\n1,4\n4,2\n2,5\n")
    assert warns(retime(result), "file of cables has changed")


def test_without_the_channel_it_says_that_the_anchors_were_not_checked(run, tmp_path):
    h, options = small_channel()
    result = run(h, **options, algorithm="cluster", routing="anchor", topology="star")
    result.save(tmp_path / "run.npz")
    loaded = Result.load(tmp_path / "run.npz")
    assert warns(retime(loaded, topology="chain"), "not be checked, because its channel was an")
    assert not warns(retime(loaded, delay_ms=1), "A new run")


@pytest.mark.parametrize(("old", "new"), [("joint", "antenna"), ("antenna", "joint")])
def test_the_warning_on_the_receiver_is_a_new_runs(run, old, new):
    options = {"stations": 3, "users": 3, "algorithm": "wmmse"}
    retimed = retime(run("line", **options, receiver=old), receiver=new)
    assert warns(retimed, "designs for the receiver") == (new == "antenna")


def test_the_command_takes_another_length_of_a_block(run, tmp_path):
    options = SMALL | {"algorithm": "cluster", "whole_carrier": True}
    run("line", **options).save(tmp_path / "run.npz")
    retimed = json.loads(rzf("retime", tmp_path / "run.npz", "--block-ms", 2, "--json").stdout)
    new = run("line", **options, block_ms=2)
    assert retimed["carrier"]["needed_mbps"] == pytest.approx(new.carrier["needed_mbps"])
