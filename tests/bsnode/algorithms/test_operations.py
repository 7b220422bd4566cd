"""The schemes' counts of operations, against counts by hand.

In the formulas, M is all streams, N all antennas, n a station's antennas and m a user's.
"""

import numpy as np
import pytest

from bsnode.algorithms import ALGORITHMS, Algorithm, Contract, Share
from bsnode.algorithms.amp import Amp
from bsnode.algorithms.gram import multiply_adds_of_qr
from orchestrator import InputError

SIZES = [(12, 8, 16, 2), (24, 16, 96, 1)]  # stations, n, users, m


def multiply_adds(result, traffic, where="station_operations"):
    return np.mean(result.data["computing"]["by_class"][traffic][where]) / 8


def all_links(run, stations, n, users, m, **options):
    sizes = {"stations": stations, "station_antennas": n, "users": users, "user_antennas": m}
    return run("paper-small", **sizes, power="stream", rates="none", **options)


@pytest.mark.parametrize("size", SIZES)
def test_central_costs_a_gram_matrix_an_inverse_and_the_rows(run, size):
    stations, n, users, m = size
    streams, antennas = users * m, stations * n
    precoder = 1.5 * streams**2 * antennas + streams**3 / 2

    rows = all_links(run, *size, algorithm="central", precoder=True, symbols=5)
    assert multiply_adds(rows, "channel", "centre_operations") == pytest.approx(precoder, rel=0.03)
    assert multiply_adds(rows, "data") == 5 * n * streams
    assert multiply_adds(rows, "data", "centre_operations") == multiply_adds(rows, "channel") == 0

    symbols = all_links(run, *size, algorithm="central", symbols=5)
    for traffic, by_hand in (("channel", precoder), ("data", 5 * antennas * streams)):
        counted = multiply_adds(symbols, traffic, "centre_operations")
        assert counted == pytest.approx(by_hand, rel=0.03)
    assert not any(symbols.data["computing"]["station_operations"])


@pytest.mark.parametrize("size", SIZES)
def test_each_anchor_of_cluster_solves_once_for_its_own_users(run, size):
    stations, n, users, m = size
    streams, antennas = users * m, stations * n
    result = all_links(run, *size, algorithm="cluster", routing="anchor")
    by_station = np.array(result.data["computing"]["by_class"]["channel"]["station_operations"]) / 8
    one_factor = streams**2 * antennas / 2 + streams**3 / 6
    anchors = np.count_nonzero(by_station > one_factor)
    all_columns = streams * (streams**2 + streams * antennas)
    assert anchors > stations / 2
    assert by_station.sum() == pytest.approx(anchors * one_factor + all_columns, rel=0.02)
    assert multiply_adds(result, "data") == n * streams


def test_under_direct_routing_every_member_pays_for_the_solution(run):
    stations, n, users, m = SIZES[0]
    streams, antennas = users * m, stations * n
    result = all_links(run, *SIZES[0], algorithm="cluster", routing="direct")
    by_hand = 1.5 * streams**2 * antennas + (1 + 1 / 6) * streams**3
    assert multiply_adds(result, "channel") == pytest.approx(by_hand, rel=0.01)


@pytest.mark.parametrize("size", SIZES)
def test_a_station_of_gram_adds_its_rows_and_inverts(run, size):
    _, n, users, m = size
    streams = users * m
    result = all_links(run, *size, algorithm="gram", precoder=True, topology="chain")
    by_hand = 2 * n * streams**2 + streams**3 / 2
    assert multiply_adds(result, "channel") == pytest.approx(by_hand, rel=0.1)


def test_a_qr_decomposition_costs_what_the_textbook_says():
    # Golub and Van Loan: 2 c^2 (r - c / 3) flops for [r, c], which is half as many multiply-adds.
    assert multiply_adds_of_qr(np.zeros(300), 100) == pytest.approx(100**2 * (300 - 100 / 3), 0.02)
    on_a_triangle = np.append(np.zeros(8), np.arange(100))
    assert multiply_adds_of_qr(on_a_triangle, 100) == pytest.approx(8 * 100**2, rel=0.02)


@pytest.mark.parametrize("size", [(12, 8, 32, 2), (24, 16, 48, 4)])
def test_a_round_of_bp(run, size):
    _, n, users, m = size
    streams = users * m
    options = {"algorithm": "bp", "tol": 0, "symbols": 7, "batch": 2}
    nine, ten = (all_links(run, *size, **options, rounds=rounds) for rounds in (9, 10))
    for traffic, by_hand in (("channel", 3 * n**2 * streams), ("data", 7 * 2 * (n + m) * streams)):
        one_round = multiply_adds(ten, traffic) - multiply_adds(nine, traffic)
        assert one_round == pytest.approx(2 * by_hand, rel=0.1)


@pytest.mark.parametrize(
    ("options", "power"),
    [
        ({"algorithm": "central", "precoder": True}, 3),
        ({"algorithm": "cluster", "routing": "direct"}, 4),
        ({"algorithm": "gram", "precoder": True, "topology": "chain"}, 4),
        ({"algorithm": "bp", "rounds": 2, "tol": 0}, 2),
        ({"algorithm": "bp", "rounds": 2, "tol": 0, "precoder": True}, 3),
    ],
)
def test_the_total_grows_by_the_right_power_of_the_network(run, options, power):
    small, large = (
        all_links(run, stations, 2, 2 * stations, 1, **options).data["computing"]["operations"]
        for stations in (24, 48)
    )
    assert np.log2(large / small) == pytest.approx(power, abs=0.2)


def test_ccoi_does_its_matrices_once_for_the_statistics(run):
    options = {"rounds": 5, "tol": 0, "blocks": 3, "stations": 4, "users": 4}
    amp, ccoi = (run("paper-small", algorithm=name, **options) for name in ("amp", "ccoi"))
    assert multiply_adds(ccoi, "data") == multiply_adds(amp, "data")
    assert multiply_adds(ccoi, "channel") == multiply_adds(amp, "statistics") == 0
    assert multiply_adds(ccoi, "statistics") > 0


def test_local_mmse_and_its_prediction(run):
    options = {"algorithm": "l-mmse", "stations": 3, "users": 6, "strongest": 3, "pilots": 4}
    plain = run("line", **options, speed_kmh=3)
    predicted = run("line", **options, speed_kmh=3, predict=10)
    n, streams = 8, 12
    by_hand = streams * n**2 / 2 + n**3 / 2 + streams * n**2 + streams * n
    assert multiply_adds(plain, "channel") == by_hand
    assert multiply_adds(predicted, "channel") == by_hand + 4 * (n**2 + 10 * n / 2)


def test_a_station_that_serves_nobody_computes_nothing(run):
    result = run("line", algorithm="central", stations=6, users=2, strongest=1, topology="star")
    assert result.status == "converged"
    assert result.data["computing"]["operations"] == result.data["computing"]["centre_operations"]


UNEVEN = {"stations": 4, "users": 5, "strongest": 2, "horizon": 3, "batch": 2, "symbols": 3}
UNEVEN |= {"station_antennas": [4, 4, 4, 3], "user_antennas": [2, 1, 2, 1, 2], "blocks": 2}
UNEVEN |= {"pilots": 8, "speed_kmh": 3, "age_ms": 1, "rates": "none"}
CASES = [{"algorithm": name} for name in ALGORITHMS] + [
    {"algorithm": "central", "topology": "star", "predict": 2, "power": "max-min"},
    {"algorithm": "cluster", "routing": "anchor", "power": "max-min"},
    {"algorithm": "gram", "precoder": True, "power": "fractional", "predict": 2},
    {"algorithm": "bp", "codec": "delta4", "routing": "anchor", "power": "stream", "tol": 1e-3},
]


@pytest.mark.parametrize("options", CASES, ids=lambda options: "-".join(map(str, options.values())))
def test_every_scheme_has_the_same_count_in_process_and_on_daemons(run, on_daemons, options):
    together = run("line", **UNEVEN, **options)
    apart = on_daemons("line", **UNEVEN, **options)
    computing = together.data["computing"]
    assert computing["operations"] == sum(row["operations"] for row in together.rounds) > 0
    assert apart.data["computing"] == computing


class Matched(Algorithm):
    """One step of Richardson's iteration, with a product by hand."""

    contract = Contract(counts_operations=True)

    def round(self):
        site = self.site
        sums = yield from Share(site.forward(site.backward(site.s)))
        self.x = site.backward(site.s - 1e-9 * sums.values)
        site.count(1000, "channel")


class Unsure(Matched):
    def begin(self, site, changed, warm):
        self.inverse = np.linalg.inv(site.eye_n)


class BorrowsAContract(Amp):
    contract = Amp.contract


class CountsBadly(Matched):
    contract = Matched.contract

    def begin(self, site, changed, warm):
        site.count(-1, "data")


def test_a_plug_in_is_counted_by_the_helpers_and_by_its_own_call(run):
    result = run("paper-small", algorithm=Matched, stations=3, users=2, symbols=5)
    n, streams = 4, 4
    assert multiply_adds(result, "channel") == 1000
    assert multiply_adds(result, "data") == 5 * (3 * n * streams + n)  # the last is for its power


@pytest.mark.parametrize("scheme", [Unsure, BorrowsAContract])
def test_a_plug_in_has_no_count_unless_it_says_that_its_count_is_complete(run, scheme):
    result = run("line", algorithm=scheme, stations=3, users=2, whole_carrier=True, gops=1e-3)
    assert result.data["computing"] is None
    assert result.rounds[0]["operations"] is None
    assert result.carrier["fits"] and result.carrier["watts"] is None
    assert "--gops has no effect where the scheme's operations are not all counted." in result.notes


def test_a_negative_count_is_refused(run):
    with pytest.raises(InputError, match="count takes one number from 0"):
        run("paper-small", algorithm=CountsBadly, stations=3, users=2)
