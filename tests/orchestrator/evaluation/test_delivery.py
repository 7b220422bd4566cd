"""What a network delivers, against counts by hand and against runs of the carrier's full size."""

import numpy as np
import pytest
from scipy import integrate
from scipy.special import j0

import orchestrator
from bsnode.algorithms import Algorithm, Contract, Gather, Parcel
from orchestrator import InputError, Result, retime
from orchestrator.evaluation.delivery import DataDelivery, demand_of
from orchestrator.planning.cable_graph import CableGraph
from orchestrator.planning.cabling import Cabling
from orchestrator.record.blocks import ClusterLayout
from tests.dense import aged, matrix_of, small_channel, timeline
from tests.processes import ROOT, rzf
from tests.schemes import named

RELAY = f"{ROOT}/examples/own_algorithm/relay.py:Relay"
# 10 precoders of 100 samples a block.
NARROW = {"whole_carrier": True, "bandwidth_mhz": 1, "precoder_khz": 100}


def column(result, name):
    return {(c["from"], c["to"]): c[name] for c in result.backhaul["cables"]}


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "central", "codec": "bfp9"},
        {"algorithm": "central", "codec": "floor", "precoder": True, "power": "stream"},
        {"algorithm": "bp", "codec": "bfp9"},
        {"algorithm": "bp", "codec": "complex64", "routing": "anchor", "precoder": True},
        {"algorithm": "pcg", "power": "fractional"},
        {"algorithm": "cluster", "codec": "floor", "routing": "anchor", "power": "fractional"},
        {"algorithm": "team", "codec": "floor", "multicast": True, "speed_kmh": 3},
        {"algorithm": RELAY, "codec": "bfp9", "topology": "chain"},
        {"algorithm": named("Summing"), "topology": "tree"},
    ],
    ids=lambda options: " ".join(str(value).rpartition(":")[2] for value in options.values()),
)
def test_one_channel_and_one_symbol_stand_for_the_carrier(run, options):
    options = NARROW | {"rings": 1, "topology": "star", "rounds": 5, "tol": 0} | options
    small, full = (
        run("cellular", **options, **size, rates="none", trace=False)
        for size in ({}, {"batch": 10, "symbols": 100})
    )
    assert column(small, "mbps") == pytest.approx(column(full, "mbps"), rel=0.05)
    # At full size nothing is scaled: a block's bytes are paid a thousand times a second.
    once = full.backhaul["by_class"]["statistics"]["message_bytes"]
    for (sender, to), size in column(full, "message_bytes").items():
        if not once and (options["algorithm"], to) != ("central", "core"):
            assert column(full, "mbps")[sender, to] == pytest.approx(8e-3 * size)


def test_a_centres_load_is_that_of_o_rans_sample_application(run):
    """4 streams of 3,276 subcarriers, 28,000 symbols a second, 32 bits a sample: 11.7 Gbit/s.
    Ours has an exponent for each 12 samples too."""
    band = {"bandwidth_mhz": 3276 * 28_000 / 1e6, "topology": "star", "codec": "bfp16"}
    result = run("line", stations=2, station_antennas=4, algorithm="central", **band)
    assert column(result, "mbps")["core", 0] == pytest.approx(11_741 * 49 / 48, rel=1e-3)


def test_labels_do_not_grow_and_the_core_has_the_symbols(run):
    options = {"strongest": 19, "codec": "bfp9", "topology": "star", "precoder_khz": 400}
    mbps = column(run("cellular", algorithm="central", **options), "mbps")
    assert mbps["core", 0] == pytest.approx(8 * 20 * 28 / 12 * 8, rel=1e-3)
    assert mbps[0, "core"] == pytest.approx(76 * 8 * 28 / 12 * 50 * 8e-3, rel=0.01)


def by_hand(run, tmp_path, cables, serving, algorithm="cluster", **options):
    """Stations and users have one antenna, and every stream is at its cap of 4 Mbit/s."""
    (tmp_path / "cables.csv").write_text("from,to,delay_ms,rate_mbps\n" + cables)
    h = np.array(serving) * np.exp(1j * np.arange(np.size(serving)).reshape(np.shape(serving)) ** 2)
    options = NARROW | {"topology": tmp_path / "cables.csv", "rate_cap": 4} | options
    result = run(h, layout="ue,bs", beta=1e-6, algorithm=algorithm, **options)
    assert result.rate["per_user"] == pytest.approx([4] * len(h))
    return result


def test_a_star_by_hand(run, tmp_path):
    """Stations 0 and 1 serve user 0, and station 2 serves user 1. A precoder's CSI is 16 bytes, and
    a load 8, each with a header of 5. For 10 precoders that is 165 + 13 bytes a millisecond."""
    result = by_hand(run, tmp_path, "0,core,1,8\n1,core,1,4\n2,core,1,8\n", [[1, 1, 0], [0, 0, 1]])
    messages = 178 * 8e-3
    assert column(result, "mbps")["core", 1] == pytest.approx(messages)
    # A byte takes 1 us on a cable of 8 Mbit/s, and 2 us on the slow one.
    one_precoder = (21 + 13) * 3e-3 + 4
    assert result.carrier["delay_ms"] == pytest.approx(one_precoder + 0.9 * 178 * 2e-3)
    assert result.carrier["per_user_mbps"] == pytest.approx([4 - messages, 4])
    data = column(result, "data_mbps")
    assert [data["core", n] for n in range(3)] == pytest.approx([4 - messages, 4 - messages, 4])
    assert not any(data[n, "core"] for n in range(3))
    assert result.carrier["needed_mbps"] == pytest.approx(4 + messages)
    assert result.carrier["delivered_mbps"] == pytest.approx(8 - messages)


def test_a_chain_by_hand(run, tmp_path):
    """Data enters in the middle of five stations. Stations 3 and 4 serve user 2, whose data crosses
    the cable from 2 to 3 once."""
    cables = "0,1,1,100\n1,2,1,6\n2,3,1,100\n3,4,1,8\n"
    result = by_hand(run, tmp_path, cables, [[1, 0, 0, 0, 0], [0, 1, 0, 0, 0], [0, 0, 0, 1, 1]])
    assert result.carrier["per_user_mbps"] == pytest.approx([3, 3, 4])
    flowing = {ends: mbps for ends, mbps in column(result, "data_mbps").items() if mbps}
    assert flowing == pytest.approx({(2, 1): 6, (1, 0): 3, (2, 3): 4, (3, 4): 4})
    assert result.carrier["delay_ms"] == pytest.approx(2 + (21 + 13) * 1e-3 + 0.9 * 178e-3)


TREE = "0,a,1,100\n1,a,1,1\n2,b,1,100\na,core,1,4\nb,core,1,100\n"


def test_a_tree_by_hand(run, tmp_path):
    """User 1 stops at its own cable, and user 0 takes what that leaves of their shared one."""
    result = by_hand(run, tmp_path, TREE, np.eye(3), "l-mmse")
    assert (result.carrier["per_user_mbps"], result.carrier["delay_ms"]) == ([3, 1, 4], 0)
    assert column(result, "data_mbps")["core", "a"] == 4
    limited = by_hand(run, tmp_path, TREE, np.eye(3), "l-mmse", budget_mbps=2.5)
    assert limited.carrier["per_user_mbps"] == [1.5, 1, 2.5]


def test_dense_columns_need_all_data_everywhere_and_a_centre_needs_none(run, tmp_path):
    star, serving = "0,core,0,1e6\n1,core,0,1e6\n2,core,0,1e6\n", [[1, 1, 0], [0, 1, 1]]
    found = [
        [column(result, "data_mbps")["core", n] for n in range(3)]
        for result in (
            by_hand(run, tmp_path, star, serving, name, precoder=flag)
            for name, flag in (("central", True), ("central", False), ("bp", False))
        )
    ]
    assert found == [[8, 8, 8], [0, 0, 0], [4, 8, 4]]


def test_messages_that_exceed_a_cable_deliver_nothing_and_sharing_less_often_fits(run, tmp_path):
    cables, serving = "0,core,0,8\n1,core,0,1\n", [[1, 1]]
    tight = by_hand(run, tmp_path, cables, serving).carrier
    assert (tight["fits"], tight["delivered_mbps"], tight["per_user_mbps"]) == (False, 0, [0])
    seldom = by_hand(run, tmp_path, cables, serving, share_every=4).carrier
    assert seldom["per_user_mbps"] == pytest.approx([1 - 178 * 8e-3 / 4])
    assert seldom["delay_ms"] == pytest.approx(tight["delay_ms"])


def test_on_a_mesh_each_station_has_a_feed(run):
    result = run(
        "line", stations=3, algorithm="l-mmse", strongest=1, rate_mbps=50, whole_carrier=True
    )
    assert column(result, "data_mbps") == pytest.approx({("feed", n): 50 for n in range(3)})


@pytest.mark.parametrize("seed", range(40))
def test_no_cable_is_overfull_and_no_user_could_get_more(seed):
    rng = np.random.default_rng(seed)
    count, users = int(rng.integers(2, 9)), int(rng.integers(1, 12))
    above = [rng.integers(n + 1, count + 2) for n in range(count + 1)]  # a tree, with two switches
    graph = CableGraph(
        count, ["hub", "core"], np.column_stack([range(count + 1), above]), count + 1
    )
    rates = np.repeat(rng.uniform(5, 60, count + 1), 2)
    serving = [rng.permutation(count)[: rng.integers(1, 4)].tolist() for _ in range(users)]
    layout = ClusterLayout(
        Contract(output="weights"), serving, np.zeros(count), direct_to_centre=False
    )
    demand = demand_of(layout, graph, reach=None, gathers_symbols=False)
    messages, radio = rates * rng.random(len(rates)), rng.uniform(0, 20, users)
    got = DataDelivery(Cabling(graph, 0 * rates, rates), demand, None).delivered(messages, radio)
    crosses = np.zeros((len(rates), users), bool)
    for user, stations in enumerate(serving):
        for node in stations:
            while node <= count:
                crosses[2 * node + 1, user], node = True, above[node]
    loads = messages + crosses @ got
    assert (loads <= rates + 1e-9).all()
    assert (got <= radio).all()
    for user in np.flatnonzero(got < radio - 1e-9):
        full = np.flatnonzero(crosses[:, user] & (loads > rates - 1e-9))
        assert any(got[user] >= got[crosses[cable]].max() - 1e-9 for cable in full)


@pytest.mark.parametrize("rician", [None, 3])
def test_the_rate_is_the_mean_over_the_ages_and_the_width(run, rician):
    options = {"stations": 3, "users": 3, "speed_kmh": 10, "age_ms": 2, "rician_k_db": rician}
    options |= {"share_every": 3, "delay_spread_ns": 300, "rate_cap": 6, "whole_carrier": True}
    result, scenario = (
        run("line", algorithm="cluster", **options),
        timeline("line", **options).first,
    )

    def rate(khz, ms):
        rho = j0(2e-3 * np.pi * 10 / 3.6 * 3.5e9 / 299_792_458 * ms)
        rho /= np.hypot(1, 2e3 * np.pi * khz * 300e-9)
        h = matrix_of(aged(scenario, rho), False)
        through = abs(h @ result.G[0]) ** 2
        sinr = np.diag(through) / (through.sum(1) - np.diag(through) + scenario.noise[0])
        return np.minimum(np.log2(1 + sinr), 6).sum()

    grid = np.linspace(-180, 180, 41), np.linspace(2, 5, 21)
    values = [[rate(khz, ms) for khz in grid[0]] for ms in grid[1]]
    mean = integrate.trapezoid(integrate.trapezoid(values, grid[0]), grid[1]) / 360 / 3
    assert result.rate["sum"] == pytest.approx(mean, rel=3e-3)


def test_a_precoder_that_is_seldom_renewed_loses_and_team_keeps_its_own_csi_fresh(run):
    def rate(algorithm, **options):
        options |= {"speed_kmh": 3, "whole_carrier": True, "batch": 4, "routing": "anchor"}
        return run("line", algorithm=algorithm, **options).rate["sum"]

    local = rate("l-mmse")
    assert rate("l-mmse", share_every=50) == local > 3 * rate("l-mmse", block_ms=1000)
    assert rate("team", share_every=10) > local > rate("cluster", share_every=10)
    assert rate("team") == pytest.approx(rate("cluster"))


TABLE = [  # of a NumPy prototype: plain, with the cap, and with 100 ns too
    ({"algorithm": "central"}, (11_570, 10_690, 9_960)),
    ({"algorithm": "central", "precoder": True}, (9_370, 9_370, 9_370)),
    ({"algorithm": "l-mmse", "strongest": 3}, (5_710, 5_330, 5_180)),
    ({"algorithm": "l-mmse", "strongest": 1, "rate_mbps": 500}, (5_390, 5_040, 4_910)),
    ({"algorithm": "l-mmse", "strongest": 3, "rate_mbps": 500}, (2_640, 2_640, 2_640)),
]


@pytest.mark.parametrize(("options", "wanted"), TABLE, ids=str)
def test_delivered_rates_are_those_of_the_prototype(run, options, wanted):
    if options["algorithm"] == "central":
        options = options | {"strongest": 19, "power": "stream", "codec": "bfp9"}
    options |= {"topology": "star", "backhaul": "fronthaul", "speed_kmh": 3, "batch": 8}
    results = [run("cellular", **options, whole_carrier=True, seed=seed) for seed in range(8)]
    found = [np.mean([result.carrier["delivered_mbps"] for result in results])]
    for more in ({}, {"delay_spread_ns": 100}):
        again = [run("cellular", **r.spec | more | {"rate_cap": 7.4}) for r in results]
        found.append(np.mean([result.carrier["delivered_mbps"] for result in again]))
    assert found == pytest.approx(wanted, rel=0.025)


@pytest.mark.parametrize("algorithm", ["central", "cluster", "l-mmse", "auto"])
def test_a_replay_for_a_carrier_equals_a_new_run(run, algorithm, tmp_path):
    h, options = small_channel()
    np.save(tmp_path / "h.npy", h)
    options |= {"algorithm": algorithm, "topology": "star", "speed_kmh": 3, "tol": 1e-8}
    carrier = NARROW | {"rate_mbps": 1e5, "delay_ms": 0.01, "share_every": 2, "rate_cap": 5}
    found = retime(run(tmp_path / "h.npy", **options), **carrier)
    wanted = run(tmp_path / "h.npy", **options, **carrier)
    for name, value in wanted.carrier.items():
        assert found.carrier[name] == pytest.approx(value, rel=1e-4), name
    assert column(found, "mbps") == pytest.approx(column(wanted, "mbps"))


def test_a_replay_that_cannot_find_a_rate_still_says_what_fits(run, tmp_path):
    h, options = small_channel()
    run(h, **options, algorithm="cluster", speed_kmh=3).save(tmp_path / "without_its_channel.npz")
    result = Result.load(tmp_path / "without_its_channel.npz")
    carrier = retime(result, whole_carrier=True, backhaul="dsl").carrier
    assert (carrier["fits"], carrier["delivered_mbps"]) == (False, None)
    with pytest.raises(InputError, match="run it again"):
        retime(Result.load(ROOT / "tests/released/0.2.0/saved.npz"), whole_carrier=True)


def test_without_the_flag_a_run_keeps_its_times_and_warns(run):
    options = {"algorithm": "cluster", "topology": "star", "backhaul": "fronthaul", "speed_kmh": 3}
    own, whole = (run("cellular", **options, whole_carrier=flag) for flag in (False, True))
    assert (own.carrier, whole.warnings) == (None, [])
    assert own.backhaul["modelled_seconds"] < 0.5 * whole.backhaul["modelled_seconds"]
    moment, overloaded = own.warnings
    guess = float(moment.split("has about ")[1].split()[0])
    assert guess == pytest.approx(whole.rate["sum"], rel=0.02)
    assert "A cable is overloaded" in overloaded
    assert run("cellular", algorithm="l-mmse", topology="star", backhaul="fronthaul").warnings == []


def test_screens_show_mbps_only_where_the_user_spoke_of_cables():
    flags = "line", "--stations", 3, "--algorithm", "cluster", "--on", "inprocess", "--no-store"
    for verb in ("run", "compare"):
        assert "Mbit" not in rzf(verb, *flags).stdout
        assert "Mbit" in rzf(verb, *flags, "--topology", "star").stdout
    assert "it delivers" in rzf("run", *flags, "--whole-carrier").stdout
    assert "does not fit" in rzf("run", *flags, "--whole-carrier", "--rate-mbps", 1).stdout
    words = rzf("compare", *flags, "--blocks", 2).stdout.split()
    assert {"mean", "all", "blocks"} <= set(words)


class SendsSamples(Algorithm):
    """Sends its precoded samples to the centre, which has no other way to get them."""

    contract = Contract(pattern="centre", linear=True)
    claims_symbols = False

    def round(self):
        self.x = self.site.backward(self.site.s)
        yield from Gather({self.site.station: Parcel(data=self.x)}, symbols=self.claims_symbols)


class CallsSamplesSymbols(SendsSamples):
    claims_symbols = True


def test_gathered_samples_are_charged_and_cannot_pass_for_symbols(run):
    options = {"stations": 5, "users": 6, "topology": "star", "whole_carrier": True}
    result = run("line", **options, algorithm=SendsSamples)
    by_hand = 8 * 20 * 16 * 8  # antennas, million samples a second, bytes, bits
    for evaluated in (result, retime(result, backhaul="fronthaul")):
        assert column(evaluated, "mbps")[0, "core"] == pytest.approx(by_hand, rel=1e-4)
    refused = run("line", **options, algorithm=CallsSamplesSymbols)
    assert (refused.status, "not the users' symbols" in refused.message) == ("failed", True)


@pytest.mark.parametrize("topology", ["mesh", "star", "file"])
def test_a_rate_factor_scales_every_cable_in_a_run_and_in_retime(run, tmp_path, topology):
    if topology == "file":
        topology = tmp_path / "cables.csv"
        topology.write_text("from,to,rate_mbps\n0,1,300\n1,2,\n")
    options = {"stations": 3, "users": 3, "algorithm": "cluster", "whole_carrier": True}
    options |= {"topology": topology, "backhaul": "fibre", "real_time": False}
    plain = run("line", **options)
    halved = run("line", **options, rate_factor=0.5)
    wanted = [cable["rate_mbps"] / 2 for cable in plain.backhaul["cables"]]
    assert [cable["rate_mbps"] for cable in halved.backhaul["cables"]] == pytest.approx(wanted)
    retimed = orchestrator.retime(plain, rate_factor=0.5)
    assert retimed.backhaul["cables"] == halved.backhaul["cables"]
    assert retimed.carrier["delay_ms"] == pytest.approx(halved.carrier["delay_ms"])
