"""Control over time, from Python and so over REST too."""

import numpy as np
import pytest

from orchestrator import RzfError, Testbed
from tests.dense import distance, flat, rzf, small_channel
from tests.orchestrator.world.test_time import OPTIONS, drifting
from tests.processes import ok, server

pytestmark = pytest.mark.xdist_group("open")


@pytest.fixture(scope="module")
def api():
    with server("rzf", "serve") as client:
        yield client


@pytest.fixture(params=["local", "server"])
def testbed(request, api):
    with Testbed("local" if request.param == "local" else api.url) as own:
        yield own


def test_give_step_and_read(testbed, run):
    channels, (_, options) = [small_channel(seed)[0] for seed in range(3)], small_channel()
    symbols = np.exp(1j * np.arange(24)).reshape(3, 8)
    with testbed.open(channels[0], **options, algorithm="bp", tol=1e-9) as live:
        for h, s in zip(channels, symbols, strict=True):
            live.give(csi=h, symbols=s)
            assert live.step(2)["status"] == "paused"
        assert live.run()["status"] == "converged"
        assert distance(live.x(), rzf(flat(channels[2]), symbols[2], 0.1)) < 1e-8
        stepped = run(channels[1], **options, algorithm="bp", rounds=2, symbols=symbols[1])
        assert distance(live.x(block=1), stepped.x) < 1e-12
        with pytest.raises(RzfError, match="no x of block 3, only of blocks 0 to 2"):
            live.x(block=3)
        result = live.result()
    assert [block["status"] for block in result.blocks] == ["round_limit"] * 2 + ["converged"]
    assert result.blocks[1]["rate"]["sum"] == pytest.approx(stepped.rate["sum"])
    assert result.over_time["blocks"] == 3


def test_a_trace_is_stepped_block_by_block_with_symbols_of_ones_own(testbed):
    h, s = drifting(4), np.exp(1j * np.arange(16)).reshape(4, 4)
    with testbed.open(h, **OPTIONS) as live:
        with pytest.raises(RzfError, match="takes no other CSI"):
            live.give(csi=h[0])
        for t in range(4):
            live.give(symbols=s[t])
            state = live.step(blocks=1)
            assert distance(live.x(), rzf(flat(h[t]), s[t], 0.1)) < 1e-10
        assert (state["status"], state["block"]) == ("converged", 3)


def test_inputs_that_no_round_has_used_are_not_forgotten(testbed, run):
    """The statistics of the first block were still due when the new CSI came."""
    (h, options), new = small_channel(), small_channel(1)[0]
    with testbed.open(h, **options, algorithm="cluster") as live:
        live.give(csi=new)
        live.step()
        assert live.result().rate["sum"] == pytest.approx(
            run(new, **options, algorithm="cluster").rate["sum"]
        )


def test_blocks_over_rest_and_in_prometheus(api):
    spec = {"preset": "line", "stations": 3, "users": 3, "algorithm": "cluster", "blocks": 5}
    spec |= {"speed_kmh": 3, "fading": "jakes", "topology": "star", "backhaul": "fronthaul"}
    name = ok(api.post("/runs", json=spec))["id"]
    state = ok(api.post(f"/runs/{name}/step", json={"blocks": 3}))
    assert (state["status"], state["block"]) == ("paused", 3)
    (block,) = ok(api.get(f"/runs/{name}/blocks?after=2"))
    metrics = dict(line.rsplit(" ", 1) for line in api.get("/metrics").text.splitlines())
    assert float(metrics[f'rzf_block_sum_rate{{run="{name}"}}']) == block["rate"]["sum"]
    cable = f'rzf_cable_mbps{{from="0",run="{name}",to="core"}}'
    assert float(metrics[cable]) == block["cables"]["mbps"][0]
    assert [ok(api.get(f"/runs/{name}/x{query}"))["block"] for query in ("", "?block=0")] == [2, 0]
    assert api.get(f"/runs/{name}/x?block=3").status_code == 404
    ok(api.post(f"/runs/{name}/cancel"))
