import numpy as np
import pytest

from tests.dense import distance
from tests.families import gaussian

OPTIONS = {"layout": "time,ue,ue_ant,bs,bs_ant", "beta": 0.01, "strongest": 2}


def walking(steps=8):
    """Six users on a line of six stations. Halfway, they change places."""
    h = np.repeat(gaussian(np.random.default_rng(0), 1, 6, 1, 6, 4), steps, 0)
    places = np.array([np.arange(6)] * (steps // 2) + [[3, 5, 0, 4, 1, 2]] * (steps // 2)) + 0.2
    return h * 6.0 ** -abs(places[:, :, None] - np.arange(6))[:, :, None, :, None]


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "cluster", "backhaul": "fibre", "real_time": False},
        {"algorithm": "central", "topology": "chain", "power": "stream"},
        {"algorithm": "auto", "routing": "anchor", "power": "stream"},
        {"algorithm": "team", "whole_carrier": True, "share_every": 3, "speed_kmh": 0},
        {"algorithm": "local"},
    ],
    ids=str,
)
def test_clusters_follow_the_users(run, options):
    h = np.concatenate([walking(), walking()[-1:].repeat(40, 0)])
    result = run(h, **OPTIONS, **options, recluster=2, blocks=8)
    fresh = run(h[4:], **OPTIONS, **options, blocks=1)
    assert result.scenario["serving"] == fresh.scenario["serving"]
    assert result.blocks[6]["rate"]["sum"] == pytest.approx(fresh.rate["sum"], rel=1e-3)
    assert not any("--recluster" in warning for warning in result.warnings)
    sent = sum(sum(block["cables"]["message_bytes"]) for block in result.blocks)
    assert sent == sum(cable["message_bytes"] for cable in result.backhaul["cables"])


def test_a_reclustered_run_keeps_its_daemons_and_counts(run, on_daemons):
    here, there = (own(walking(), **OPTIONS, recluster=4) for own in (run, on_daemons))
    assert [event["event"] for event in there.events] == ["new clusters"]
    assert there.control["daemons"] == 6
    assert distance(there.x, here.x) < 1e-9
    assert (
        sum(link["message_bytes"] for link in there.backhaul["links"])
        == here.backhaul["message_bytes"]
    )


@pytest.mark.parametrize("algorithm", ["auto", "cluster", "team", "local"])
def test_frozen_clusters_are_said_to_cost(run, algorithm):
    h = np.concatenate([walking()[:1].repeat(12, 0), walking()[-3:]])
    options = OPTIONS | {"algorithm": algorithm, "power": "stream", "strongest": 1}
    frozen, moved = (run(h, **options, recluster=own) for own in (None, 1))
    (warning,) = [text for text in frozen.warnings if "--recluster" in text]
    if algorithm != "auto":
        assert f"{frozen.rate['sum']:.1f}, and {moved.rate['sum']:.1f} with new" in warning
    assert run(h[:12], **options).warnings == []


def test_new_statistics_bring_new_clusters(run):
    options = {"algorithm": "cluster", "blocks": 3, "tau": 1, "shadowing_db": 15}
    frozen, moved = (run("line", **options, recluster=own) for own in (None, 1))
    assert len(moved.events) == 2
    assert moved.rate["sum"] > frozen.rate["sum"]
