"""Runs of many blocks on a moving channel, and the one block that stands for them."""

import csv

import numpy as np
import pytest

import orchestrator
from orchestrator import InputError, retime
from tests.orchestrator.world.test_time import OPTIONS, drifting, sum_rate

MOVING = {"stations": 4, "users": 6, "speed_kmh": 10, "pilots": 12, "pilot_power_dbm": 0}
MOVING |= {"topology": "star", "delay_ms": 0.7, "power": "stream", "whole_carrier": True}


@pytest.mark.parametrize("algorithm", ["central", "cluster", "team"])
@pytest.mark.parametrize(
    "more",
    [
        {"whole_carrier": False},
        {"whole_carrier": False, "predict": 8},
        {},
        {"predict": 8, "share_every": 3},
    ],
    ids=str,
)
def test_one_block_stands_for_a_long_run(run, algorithm, more):
    options = MOVING | more | {"algorithm": algorithm, "precoder": algorithm == "central"}
    one = run("line", **options, batch=100)
    long = run("line", **options, batch=50, fading="jakes", blocks=12)
    assert long.over_time["sum"] == pytest.approx(one.rate["sum"], rel=0.03)


def test_a_block_uses_the_newest_precoder_that_has_arrived(run):
    h = drifting(12)
    options = OPTIONS | {"whole_carrier": True, "share_every": 3, "precoder": True, "age_ms": 2}
    result = run(h, **options, blocks=7)
    assert [b["csi_of"] for b in result.blocks] == [0, 0, 0, 3, 3, 3, 6]
    assert [b["age_ms"] for b in result.blocks] == pytest.approx([2, 3, 4, 2, 3, 4, 2])
    moments = (np.arange(100) + 0.5) / 100
    for t, block in enumerate(result.blocks):
        met = [h[t + 2] + share * (h[t + 3] - h[t + 2]) for share in moments]
        by_hand = np.mean([sum_rate(h[t - t % 3], own) for own in met])
        assert block["rate"]["sum"] == pytest.approx(by_hand, rel=1e-4)
        assert (block["by_class"]["channel"]["message_bytes"] > 0) == (t % 3 == 0)


@pytest.mark.parametrize("fading", ["markov", "jakes"])
@pytest.mark.parametrize("algorithm", ["cluster", "team", "central"])
def test_each_block_has_its_cables(run, algorithm, fading):
    options = MOVING | {"algorithm": algorithm, "share_every": 2}
    one, long = run("line", **options), run("line", **options, fading=fading, blocks=4)
    whole = long.backhaul["cables"]
    sent = np.sum([block["cables"]["message_bytes"] for block in long.blocks], 0)
    assert sent.tolist() == [cable["message_bytes"] for cable in whole]
    wanted = [cable["mbps"] for cable in one.backhaul["cables"]]
    assert [cable["mbps"] for cable in whole] == pytest.approx(wanted, rel=0.01)
    for block in long.blocks:
        assert block["cables"]["to"] == [cable["to"] for cable in whole]
        assert block["cables"]["mbps"] == pytest.approx(wanted, rel=0.01)
        assert block["delivered_mbps"] == pytest.approx(20 * block["rate"]["sum"])
    assert long.blocks[1]["age_ms"] == pytest.approx(long.blocks[0]["age_ms"] + 1)
    again = retime(long, delay_ms=0.7).backhaul["cables"]
    assert [cable["mbps"] for cable in again] == pytest.approx([cable["mbps"] for cable in whole])
    with pytest.raises(InputError, match="run them again"):
        retime(long, share_every=4)


def test_a_scheme_that_shares_nothing_holds_on_to_nothing(run):
    options = MOVING | {"algorithm": "l-mmse", "power": None, "fading": "jakes", "blocks": 3}
    every, rarely = (run("line", **options, share_every=n) for n in (1, 3))
    assert rarely.over_time == every.over_time


def test_blocks_are_in_the_csv_and_the_plots(run, tmp_path):
    result = run("line", **MOVING, algorithm="cluster", fading="jakes", blocks=3)
    result.save(tmp_path / "run.csv")
    rows = list(csv.DictReader((tmp_path / "run.csv").read_text().splitlines()))
    sums = [block["rate"]["sum"] for block in result.blocks]
    assert [float(row["block_sum_rate"]) for row in rows] == sums
    assert float(rows[2]["block_mbps_0_to_core"]) == result.blocks[2]["cables"]["mbps"][0]
    assert result.plot("rate_by_block").lines[0].get_ydata().tolist() == sums
    assert len(result.plot("cables_by_block").lines) == 3
    assert f"{result.over_time['sum']:.1f} bit/s/Hz" in result._repr_html_()


def test_a_warm_up_counts_in_the_bytes_and_in_no_mean(run):
    options = {"stations": 4, "users": 4, "algorithm": "bp", "precoder": True, "codec": "delta4"}
    options |= {"rounds": 1, "tol": 0, "warm_start": True, "blocks": 6, "fading": "jakes"}
    options |= {"speed_kmh": 3, "whole_carrier": True, "backhaul": "fronthaul", "real_time": False}
    whole = run("line", **options)
    settled = run("line", **options, warm_up_blocks=4)

    late_blocks = whole.blocks[4:]
    assert [block["rate"] for block in settled.blocks] == [None] * 4 + [
        b["rate"] for b in late_blocks
    ]
    wanted_mbps = np.mean([block["delivered_mbps"] for block in late_blocks])
    assert settled.carrier["delivered_mbps"] == pytest.approx(wanted_mbps)
    assert wanted_mbps > 1.01 * whole.carrier["delivered_mbps"]
    wanted_load = np.mean([sum(block["cables"]["mbps"]) for block in late_blocks])
    assert settled.backhaul["load"]["total_mbps"] == pytest.approx(wanted_load)
    sent_bytes = sum(cable["message_bytes"] for cable in settled.backhaul["cables"])
    assert sent_bytes == whole.backhaul["message_bytes"]
    assert orchestrator.retime(settled).carrier == settled.carrier
    with pytest.raises(orchestrator.InputError, match="no block to rate"):
        run("line", **options, warm_up_blocks=6)
