"""Processors with a limit, and the power that a network draws, against calculations by hand."""

import math

import numpy as np
import pytest

from orchestrator import InputError, retime
from orchestrator.runs.reconstruction import OtherInputsError
from tests.orchestrator.evaluation.test_one_evaluation import differences

# 4 stations of 8 antennas serve 3 users of 2. The carrier has 50 precoders of 400 samples.
n, N, M = 8, 32, 6
SMALL = {"stations": 4, "users": 3, "strongest": 4, "power": "stream"}
SMALL |= {"whole_carrier": True, "precoder_khz": 400}
CENTRAL = SMALL | {"algorithm": "central", "precoder": True, "topology": "star"}


def gops(multiply_adds_of_a_precoder):
    return 8 * multiply_adds_of_a_precoder * 50 / 1e-3 / 1e9


CENTRE_GOPS = gops(M**2 * N / 2 + M**3 / 2 + M**2 * N + M * N)
APPLYING_GOPS = gops(400 * n * M)


def processor_watts(load_gops):
    return 20.8 * math.ceil(load_gops / 180) + 74 * load_gops / 180


def test_a_full_centre_by_hand(run):
    carrier = run("line", **CENTRAL, centre_gops=1.001 * CENTRE_GOPS).carrier
    assert carrier["fits"]
    assert carrier["delay_ms"] == pytest.approx(1 / 1.001)

    result = run("line", **CENTRAL, centre_gops=0.5 * CENTRE_GOPS)
    assert not result.carrier["fits"]
    assert result.carrier["delivered_mbps"] == result.carrier["mbit_per_joule"] == 0
    assert result.carrier["delay_ms"] == pytest.approx(2)
    fullest = {"at": "centre", "gops": CENTRE_GOPS, "limit_gops": 0.5 * CENTRE_GOPS}
    assert result.data["computing"]["fullest"] == pytest.approx(fullest)


def test_watts_by_hand(run):
    result = run("line", **CENTRAL)
    station_w = 6.8 * n + 7.7 + processor_watts(APPLYING_GOPS + 3.75 * n)
    radiated_w = sum(result.rate["station_power"])
    watts = 4 * station_w + 4 * radiated_w + 120 + processor_watts(CENTRE_GOPS) / 0.9
    assert 1 < radiated_w < 4
    assert result.carrier["watts"] == pytest.approx(watts)
    assert result.carrier["mbit_per_joule"] == pytest.approx(20 * result.rate["sum"] / watts)

    cheaper = run("line", **CENTRAL, energy='{"core_w": 20, "antenna_w": 5.8}')
    assert cheaper.carrier["watts"] == pytest.approx(watts - 100 - N)


def test_sharing_less_often_relieves_a_processor_and_ages_the_csi(run):
    options = CENTRAL | {"speed_kmh": 3, "share_every": 3}
    limited = run("line", **options, centre_gops=0.4 * CENTRE_GOPS)
    assert limited.carrier["fits"]
    assert limited.data["computing"]["centre_gops"] == pytest.approx(CENTRE_GOPS / 3)
    assert limited.rate["sum"] == pytest.approx(run("line", **options, age_ms=2.5).rate["sum"])


def test_data_is_served_first(run):
    options = SMALL | {"algorithm": "cluster", "routing": "direct"}
    renewal_gops = gops(M**2 * N / 2 + M**3 / 6 + M**3 + M**2 * N + n * M)
    result = run("line", **options, gops=APPLYING_GOPS + 4 * renewal_gops)
    assert result.data["computing"]["station_gops"] == pytest.approx(
        4 * [APPLYING_GOPS + renewal_gops]
    )
    assert result.carrier["delay_ms"] == pytest.approx(1 / 4)
    assert not run("line", **options, gops=0.99 * APPLYING_GOPS, share_every=1000).carrier["fits"]


def test_one_precoder_waits_for_cables_and_processor_and_the_rest_for_the_slower(run):
    cables = CENTRAL | {"delay_ms": 0.2, "rate_mbps": 2000}
    unlimited = run("line", **cables)
    cables_ms = unlimited.backhaul["load"]["busiest_mbps"] / 2000
    first_ms = unlimited.carrier["delay_ms"] - 49 / 50 * cables_ms
    for processor_ms in (cables_ms / 2, 2 * cables_ms):
        limited = run("line", **cables, centre_gops=CENTRE_GOPS / processor_ms)
        by_hand = first_ms + processor_ms / 50 + 49 / 50 * max(cables_ms, processor_ms)
        assert limited.carrier["delay_ms"] == pytest.approx(by_hand)


def test_stations_of_a_chain_compute_one_after_the_other(run):
    options = {"stations": 4, "users": 3, "strongest": 4, "topology": "chain", "gops": 1e-3}
    stripe = run("line", **options, algorithm="stripe", rates="none")
    by_class = stripe.data["computing"]["by_class"]
    for_power = 8 * n  # all stations do this at once, after the pass
    in_the_pass = by_class["channel"]["operations"] + by_class["data"]["operations"] - 4 * for_power
    assert stripe.backhaul["modelled_seconds"] == pytest.approx((in_the_pass + for_power) / 1e6)


@pytest.mark.parametrize("scheme", [{"algorithm": "l-mmse"}, {"algorithm": "team"}])
def test_a_stations_own_csi_ages_while_it_computes(run, scheme):
    options = SMALL | scheme | {"power": "fractional", "speed_kmh": 30, "share_every": 2}
    if scheme["algorithm"] == "team":
        options["covariances"] = "statistics"
    unlimited = run("line", **options)
    renewal_gops = unlimited.data["computing"]["by_class"]["channel"]["station_gops"][0]
    limited = run("line", **options, gops=APPLYING_GOPS + 2 * renewal_gops)
    assert limited.carrier["delay_ms"] == pytest.approx(0.5)  # in every block, as nothing is shared
    assert limited.rate["ageing"]["age_ms"] == pytest.approx(0.5)
    assert limited.rate["sum"] < 0.9 * unlimited.rate["sum"]


def test_stations_predict_for_the_time_that_they_compute(run):
    options = CENTRAL | {"speed_kmh": 3, "pilots": 6, "predict": 4, "centre_gops": CENTRE_GOPS * 2}
    ageing = run("line", **options).rate["ageing"]
    assert ageing["age_ms"] > 0.5
    assert ageing["predicted_ms"] == pytest.approx(ageing["age_ms"] + 0.5)


SCHEMES = [
    {"algorithm": "central"},
    {"algorithm": "central", "precoder": True, "topology": "star"},
    {"algorithm": "cluster", "routing": "anchor", "topology": "tree"},
    {"algorithm": "team"},
    {"algorithm": "l-mmse", "power": "fractional"},
    {"algorithm": "gram", "precoder": True, "topology": "chain"},
    {"algorithm": "stripe", "topology": "chain"},
    {"algorithm": "bp", "rounds": 3, "tol": 0, "precoder": True},
]
MOVING = SMALL | {"speed_kmh": 3, "backhaul": "fronthaul", "real_time": False}


@pytest.mark.parametrize("scheme", SCHEMES, ids=lambda scheme: scheme["algorithm"])
def test_one_small_block_has_the_gops_of_a_longer_and_wider_run(run, scheme):
    options = MOVING | scheme | {"share_every": 3}
    small = run("line", **options).data["computing"]
    large = run("line", **options, blocks=6, batch=3, symbols=2).data["computing"]
    for traffic in ("channel", "data"):
        expected = large["by_class"][traffic]["total_gops"]
        assert small["by_class"][traffic]["total_gops"] == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("scheme", SCHEMES, ids=lambda scheme: scheme["algorithm"])
def test_a_limit_far_above_the_need_changes_nothing(run, scheme):
    unlimited = run("line", **MOVING | scheme).carrier
    limited = run("line", **MOVING | scheme, gops=1e9, centre_gops=1e9).carrier
    for figure in ("delay_ms", "delivered_mbps", "watts"):
        assert limited[figure] == pytest.approx(unlimited[figure], rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("scheme", SCHEMES, ids=lambda scheme: scheme["algorithm"])
def test_retime_gives_the_figures_of_a_new_run_under_a_limit(run, scheme):
    options = MOVING | scheme | {"blocks": 3, "rate_mbps": 1e6}
    limits = {"gops": 30, "centre_gops": 50, "energy": {"core_w": 1}}
    retimed = retime(run("line", **options), **limits)
    if scheme["algorithm"] == "team":  # it would have designed for the longer delay
        assert any(warning.startswith(OtherInputsError.START) for warning in retimed.warnings)
        return
    new = run("line", **options, **limits)
    assert new.carrier["fits"]
    assert new.carrier["delay_ms"] > run("line", **options).carrier["delay_ms"]
    assert list(differences(retimed.data["computing"], new.data["computing"])) == []
    assert list(differences(retimed.carrier, new.carrier)) == []


def test_stopping_after_a_round_is_timed_like_a_run_of_so_many_rounds(run):
    options = MOVING | {"algorithm": "bp", "tol": 0, "gops": 100}
    long = run("line", **options, rounds=5, rates="rounds")
    short = run("line", **options, rounds=2)
    assert 1e3 * long.rounds[1]["ready_seconds"] == pytest.approx(short.carrier["delay_ms"])
    assert long.rounds[1]["sum_rate"] == pytest.approx(short.rate["sum"])


def test_without_a_whole_carrier_a_full_processor_is_a_warning(run):
    result = run("line", **CENTRAL | {"whole_carrier": False}, gops=1)
    [warning] = [warning for warning in result.warnings if "processor" in warning]
    assert f"takes {APPLYING_GOPS:.4g} GOPS at station 0, which has 1." in warning
    assert not [one for one in retime(result, gops=100).warnings if "processor" in one]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"gops": -1}, "gops: must be greater"),
        ({"centre_gops": 1e12}, "centre_gops: must be less"),
        ({"gops": np.inf}, "finite"),
        ({"energy": {"antena_w": 1}}, "did you mean 'antenna_w'"),
        ({"energy": {"antenna_w": -1}}, "antenna_w: must be greater"),
        ({"energy": "antenna_w=1"}, "give JSON"),
        ({"energy": "[1]"}, "give JSON"),
    ],
)
def test_bad_limits_and_constants_are_refused(run, options, words):
    with pytest.raises(InputError, match=words):
        run("line", **SMALL, **options)
