"""`gram` and `stripe`, against dense NumPy, the reference figures and counts by hand."""

import msgpack
import numpy as np
import pytest

from bsnode.wire.array_coder import ArrayCoder
from orchestrator import channel, score
from tests import reference_files
from tests.dense import distance, rzf, timeline
from tests.families import gaussian
from tests.reference_files import OTHERS, SIONNA, needs_shared

CHAIN = {"topology": "chain", "cable_order": "number"}
ROAD = {"stations": 6, "users": 8, "station_antennas": 3, "batch": 2, "symbols": 3}
THREE = {"layout": "ue,bs,bs_ant", "beta": 0.1, **CHAIN, "delay_ms": 1, "rate_mbps": 1}


def adjoint(a):
    return a.conj().swapaxes(-1, -2)


def link(result, sender, receiver):
    ends = sender, receiver
    return next(own for own in result.backhaul["links"] if (own["from"], own["to"]) == ends)


@needs_shared
@pytest.mark.parametrize("name", [*SIONNA, *OTHERS])
def test_gram_is_exact_on_every_reference_channel(run, name):
    source, options = reference_files.channel(name)
    given = channel(source, **options)
    result = run(source, **options, algorithm="gram", topology="chain")
    assert distance(result.x[0], rzf(given.h[0], result.s[0], given.beta)) < 1e-8


@pytest.mark.parametrize("precoder", [False, True])
@pytest.mark.parametrize("topology", ["mesh", "chain", "ring", "tree", "star"])
def test_gram_is_rzf_of_the_links_that_serve_on_any_cables(run, topology, precoder):
    options = ROAD | {"beta": np.linspace(1, 3, 8) * 1e-12, "user_antennas": [1, 2] * 4}
    given = channel("line", **options)
    serving = given.serving.repeat(given.user_antennas, 0).repeat(given.station_antennas, 1)
    for power in ("common", "stream"):
        settings = {"topology": topology, "precoder": precoder, "power": power}
        result = run("line", **options, algorithm="gram", **settings)
        g = np.array([rzf(h * serving, np.eye(12), given.beta) for h in given.h])
        g /= np.linalg.norm(g, axis=1, keepdims=True) if power == "stream" else 1
        assert distance(result.x, g @ result.s) < 1e-9
        assert result.status == "converged"


def test_gram_forces_zeros(run):
    h = gaussian(np.random.default_rng(0), 3, 4, 2)
    result = run(h, layout="ue,bs,bs_ant", beta=0, algorithm="gram", topology="chain")
    assert distance(h.reshape(3, 8) @ result.x[0], result.s[0]) < 1e-10


def test_a_factor_covers_only_the_streams_below_it(run):
    result = run("line", stations=40, users=40, algorithm="gram", **CHAIN)
    serving = channel("line", stations=40, users=40).serving
    for last in (0, 3, 10):
        streams, antennas = 2 * serving[:, : last + 1].any(1).sum(), 8 * (last + 1)
        entries = sum(streams - row for row in range(min(streams, antennas)))
        sent = link(result, last, last + 1)["by_class"]["channel"]["payload_bytes"]
        assert sent == 16 * entries


def test_a_packed_factor_has_the_bits_of_a_count_by_hand():
    factor = np.array([[[100.2, 3 - 1j, 0.4], [0, -7, 0.2j]]])
    packing = ArrayCoder("floor", 1.0)
    body = packing.encode(factor, "factor")
    # Three widths. Four reals of 3 bits, a row that rounds to nothing, and a diagonal of 8 bits.
    assert len(body) == -(-(3 * 5 + 4 * 3 + 2 * 8) // 8)
    assert (packing.decode(body, factor.shape, "factor", 0) == factor.round()).all()


def test_bytes_and_time_of_gram_on_a_chain_of_three_are_those_of_a_count_by_hand(run):
    result = run(gaussian(np.random.default_rng(1), 2, 3, 2), **THREE, algorithm="gram")

    def size(step, *parts):
        return len(msgpack.packb([step, None, *parts]))

    # An end sends 3 entries of a factor of 2 by 2, and 2 streams' numbers. It gets 2 entries of g.
    head = msgpack.packb([[0, [], [8, 48, 2, 2, -1], None, [-2, 16]]])
    up = size(1, head, bytes(48), b"", bytes(16))
    down = size(2, msgpack.packb([[1, [], None, [4, 32, 2, 1]]]), b"", bytes(32))
    load = size(3, bytes(8))
    for end in (0, 2):
        assert link(result, end, 1)["message_bytes"] == up + load
        assert link(result, 1, end)["message_bytes"] == down + load
    by_hand = 4e-3 + 8e-6 * (up + down + 2 * load)
    assert result.backhaul["modelled_seconds"] == pytest.approx(by_hand)


def test_bytes_and_time_of_stripe_on_a_chain_of_three_are_those_of_a_count_by_hand(run):
    result = run(gaussian(np.random.default_rng(1), 2, 3, 2), **THREE, algorithm="stripe")

    def size(head, data, statistics):
        parts = [msgpack.packb([head]), b"", bytes(data), *[bytes(statistics)] * bool(statistics)]
        return len(msgpack.packb([1, None, *parts]))

    # For 2 streams, their numbers, D and its slope go back. Then 2 residuals go forth.
    back, forth = (
        size([1, [], None, None, [-6, 48, 2]], 0, 48),
        size([0, [], None, [4, 32, 2, 1]], 32, 0),
    )
    load = len(msgpack.packb([3, None, bytes(8)]))
    assert result.backhaul["message_bytes"] == 2 * (back + forth + 2 * load)
    by_hand = 8e-3 + 2 * 8e-6 * (back + forth + 2 * load)
    assert result.backhaul["modelled_seconds"] == pytest.approx(by_hand)


@pytest.mark.parametrize(
    ("source", "options", "wanted"),
    [("cell-free", {}, (376, 428, 389, 426)), ("line", {"strongest": 12}, (340, 429, 410, 429))],
)
def test_rates_are_those_of_the_prototypes(run, source, options, wanted):
    rounded = [{"codec": "floor", "floor_step": step} for step in (1 / 16, 1 / 256)]
    for own, rate in zip([{"algorithm": "stripe"}, {}, *rounded], wanted, strict=True):
        settings = (
            {"algorithm": "gram", "power": "stream", "precoder": True} | CHAIN | options | own
        )
        found = [run(source, **settings, seed=seed).rate["sum"] for seed in range(3)]
        assert np.mean(found) == pytest.approx(rate, rel=0.03), own


def test_gram_keeps_centrals_rate_on_a_quarter_of_its_load_which_does_not_grow(run):
    common = {"topology": "chain", "precoder": True, "power": "stream"}
    central = run("cell-free", **common, algorithm="central", codec="bfp9")
    common |= {"algorithm": "gram", "codec": "floor", "floor_step": 1 / 256}
    # All links count in both. The larger network's are stronger, which takes a few more bits.
    small, large = (run("cell-free", **common, stations=n, horizon=n) for n in (100, 400))
    loads = [own.backhaul["load"]["busiest_mbps"] for own in (central, small, large)]
    for own in (small, large):
        assert own.rate["sum"] >= 0.99 * own.reference["rate"]["sum"]
    assert small.rate["sum"] >= central.rate["sum"]
    assert loads[1] <= loads[0] / 4
    assert loads[2] <= 1.05 * loads[1]


def team_by_draws(draws, h, antennas):
    """Each D as a full matrix, from a mean over `draws`. All channels are whitened."""
    (batch, streams, total), weights = h.shape, []
    d, eye = np.eye(streams), np.eye(antennas)
    for start in range(total - antennas, -1, -antennas):
        weights.insert(0, d)
        own = draws[..., start : start + antennas]
        d = (d - d @ own @ np.linalg.solve(adjoint(own) @ d @ own + eye, adjoint(own) @ d)).mean(0)
    r, rows = np.tile(np.eye(streams) + 0j, (batch, 1, 1)), []
    for own, d in zip(np.split(h, total // antennas, 2), weights, strict=True):
        rows.append(np.linalg.solve(adjoint(own) @ d @ own + eye, adjoint(own) @ d @ r))
        r = r - own @ rows[-1]
    return np.concatenate(rows, 1)


@pytest.mark.parametrize(
    ("source", "options"),
    [("cell-free", {"stations": 30, "users": 16, "area_m": 500}), ("line", {"strongest": 12})],
)
def test_stripes_closed_form_is_within_2_percent_of_a_mean_over_draws(run, source, options):
    given = channel(source, **options, batch=200)
    h = given.h / np.sqrt(given.beta)[:, None]
    g = team_by_draws(h[20:], h[:20], given.station_antennas[0])
    settings = options | CHAIN | {"batch": 20, "algorithm": "stripe"}
    result = run(source, **settings, precoder=True)
    by_draws = score(source, g, **options, batch=20, power="stream")
    assert result.rate["sum"] == pytest.approx(by_draws["sum"], rel=0.02)
    # The mean norms that symbols are scaled by.
    scales = run(source, **settings).stream_scale[0] / np.sqrt(given.beta)
    ratios = scales**2 * (abs(g) ** 2).sum(1).mean(0)
    assert np.median(ratios) == pytest.approx(1, rel=0.1)


def test_a_station_of_a_stripe_depends_on_no_instantaneous_channel_after_it(run, tmp_path):
    rng, outputs = np.random.default_rng(2), []
    h = gaussian(rng, 4, 5, 2)
    for name, own in (("a", h), ("b", np.concatenate([h[:, :3], gaussian(rng, 4, 2, 2)], 1))):
        np.savez(tmp_path / f"{name}.npz", h=own, t=np.tile(np.eye(2), (4, 5, 1, 1)))
        reading = {"layout": "ue,bs,bs_ant", "variable": "h", "t_variable": "t", "beta": 0.1}
        outputs.append(run(tmp_path / f"{name}.npz", **reading, **CHAIN, algorithm="stripe").x[0])
    assert (outputs[0][:6] == outputs[1][:6]).all()
    assert distance(outputs[0][6:], outputs[1][6:]) > 0.1


@pytest.mark.parametrize("precoder", [False, True])
@pytest.mark.parametrize("algorithm", ["gram codec=floor floor_step=0.01", "stripe codec=bfp12"])
def test_daemons_give_the_same_on_a_moving_carrier_with_prediction(
    run, on_daemons, algorithm, precoder
):
    moving = {"pilots": 16, "speed_kmh": 3, "predict": 4, "fading": "jakes", "blocks": 3}
    cables = {"topology": "tree", "backhaul": "fronthaul", "whole_carrier": True, "share_every": 2}
    options = (
        ROAD | moving | cables | {"algorithm": algorithm, "precoder": precoder, "power": "stream"}
    )
    here, there = run("line", **options), on_daemons("line", **options)
    assert distance(there.x, here.x) < 1e-6
    assert there.backhaul["message_bytes"] == here.backhaul["message_bytes"]
    assert there.backhaul["wire_bytes"] > there.backhaul["message_bytes"]
    assert there.over_time["sum"] > 0.6 * there.reference["rate"]["sum"]
    assert there.blocks[1]["message_bytes"] < there.blocks[2]["message_bytes"] or not precoder


@pytest.mark.parametrize(("algorithm", "root"), [("gram", 2), ("stripe", 0)])
def test_users_data_goes_to_the_root_alone_unless_there_is_a_precoder(run, algorithm, root):
    options = {"stations": 5, "users": 4, "strongest": 5, "algorithm": algorithm, **CHAIN}
    for precoder, cables in ((False, 2 - root), (True, 4)):
        result = run("line", **options, precoder=precoder, whole_carrier=True)
        loads = [own["data_mbps"] for own in result.backhaul["cables"] if own["data_mbps"]]
        assert loads == pytest.approx([result.carrier["delivered_mbps"]] * cables)


def test_the_preset_has_its_stations_along_the_walls_on_one_chain(run):
    result = run("stripe", algorithm="gram", stations=8, users=4, pilots=4)
    network = timeline("stripe", stations=8).first.network
    walls = [[1, 0], [3, 0], [4, 1], [4, 3], [3, 4], [1, 4], [0, 3], [0, 1]]
    assert network.station_xy == pytest.approx(np.multiply(walls, 125 / 4))
    assert (abs(network.user_xy - 62.5) <= 62.5).all()
    cables = result.backhaul["cables"]
    assert len(cables) == 14
    assert {(own["to"] - own["from"]) % 8 for own in cables} == {1, 7}
    assert {own["rate_mbps"] for own in cables} == {10_000}
    assert result.backhaul["modelled_seconds"] == pytest.approx(4 * 4 * 5e-6, rel=0.05)
    slow = run("stripe", algorithm="mr", stations=8, backhaul="fibre").spec
    assert slow["delay_ms"] is None


@pytest.mark.parametrize("power", ["stream", "max-min"])
@pytest.mark.parametrize("algorithm", ["gram", "stripe"])
def test_stations_that_serve_nobody_pass_things_on(run, algorithm, power):
    h = gaussian(np.random.default_rng(3), 2, 5, 2)
    h[:, [0, 2, 4]] = 0
    for precoder in (False, True):
        result = run(h, **THREE, algorithm=algorithm, power=power, precoder=precoder)
        assert (result.x[0, :, 0] != 0).tolist() == [False, False, True, True] * 2 + [False] * 2
        assert result.rate["sum"] > 0.5 * result.reference["rate"]["sum"]


@pytest.mark.parametrize("algorithm", ["gram", "stripe"])
def test_one_sweep_sends_no_differences_and_says_so(run, algorithm):
    options = {"stations": 4, "users": 3, "algorithm": algorithm, "tol": 1e-10}
    result = run("paper-small", **options, codec="delta4")
    single = run("paper-small", **options, codec="complex64")
    assert result.backhaul["message_bytes"] == single.backhaul["message_bytes"]
    assert any("it sent complex64" in note for note in result.notes)
    assert ("Use complex128" in result.message) == (algorithm == "gram")
