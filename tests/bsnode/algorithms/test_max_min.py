"""`--power max-min`, against a linear program and the reference figures."""

import numpy as np
import pytest
from scipy.optimize import linprog

from orchestrator import InputError, channel, score
from tests.dense import distance, rzf

SMALL = {"stations": 4, "users": 4, "station_antennas": 3, "tx_power_dbm": [10, 20, 15, 0]}


def loads(rate):
    return np.divide(rate["station_power"], rate["power_limit"])


def best_sinr(given, g):
    """By bisection, with a linear program for each SINR. Under a batch, the hardening bound's."""
    y, g = given.h @ g / np.sqrt(given.noise)[:, None], abs(g) ** 2
    signal = abs(y.diagonal(0, 1, 2).mean(0)) ** 2
    cross = ((abs(y) ** 2).mean(0) - np.diag(signal)) / signal
    starts = np.cumsum(given.station_antennas) - given.station_antennas
    shares = np.add.reduceat(g.mean(0), starts) / given.power[:, None] / signal
    (low, high), count = (1e-3, 1e7), len(signal)
    for _ in range(40):
        middle = np.sqrt(low * high)
        rows = np.vstack([cross - np.eye(count) / middle, shares])
        found = linprog(np.zeros(count), rows, np.repeat([-1, 1], [count, len(shares)]))
        low, high = (middle, high) if found.success else (low, middle)
    return low


@pytest.mark.parametrize("bound", [{}, {"bound": "hardening", "batch": 20}])
@pytest.mark.parametrize("algorithm", ["central", "cluster", "gram", "stripe", "l-mmse", "team"])
def test_the_common_sinr_is_the_optimum_of_a_linear_program(run, algorithm, bound):
    options = SMALL | bound | {"strongest": 2}
    result = run("line", **options, algorithm=algorithm, power="max-min", precoder=True)
    best = best_sinr(channel("line", **options), result.G)
    assert 10 ** (np.array(result.rate["sinr_db"]) / 10) == pytest.approx(best, rel=5e-3)
    assert loads(result.rate).max() == pytest.approx(1)


@pytest.mark.parametrize("algorithm", ["central", "cluster", "gram"])
@pytest.mark.parametrize(
    ("source", "options"),
    [("cellular", {"batch": 3}), ("line", {"strongest": 1, "topology": "star"})],
)
def test_sinrs_are_equal_with_interference_from_outside_the_clusters(
    run, algorithm, source, options
):
    rate = run(source, **options, algorithm=algorithm, power="max-min").rate
    assert np.ptp(rate["sinr_db"]) < 10 * np.log10(1.01)
    assert loads(rate).max() == pytest.approx(1)


@pytest.mark.parametrize(
    ("source", "options", "wanted"), [("cell-free", {}, 8.1), ("line", {"strongest": 12}, 6.9)]
)
def test_the_weakest_stream_has_the_rate_of_the_prototype(run, source, options, wanted):
    results = [
        run(source, **options, algorithm="central", power="max-min", seed=n) for n in range(3)
    ]
    rates = [own.rate["sum"] / own.scenario["streams"] for own in results]
    assert np.mean(rates) == pytest.approx(wanted, rel=0.03)


@pytest.mark.parametrize("algorithm", ["central", "cluster", "gram", "mr"])
def test_stations_agree_on_it_among_themselves_and_pay_for_it(run, on_daemons, algorithm):
    options = SMALL | {"algorithm": algorithm, "pilots": 8, "batch": 2, "blocks": 2, "strongest": 2}
    here, there = (own("line", **options, power="max-min") for own in (run, on_daemons))
    assert distance(there.x, here.x) < 1e-9
    plain = run("line", **options, power="stream", precoder=True).backhaul
    assert there.backhaul["message_bytes"] == here.backhaul["message_bytes"]
    assert there.backhaul["hops"] > plain["hops"]


@pytest.mark.parametrize("algorithm", ["central", "cluster"])
def test_the_estimates_errors_count_as_interference(run, algorithm):
    options = {"stations": 4, "users": 4, "pilots": 8, "pilot_power_dbm": 5, "batch": 3000}
    result = run("line", **options, algorithm=algorithm, power="max-min", bound="hardening")
    assert np.ptp(result.rate["sinr_db"]) < 0.5


def test_what_cannot_be_balanced_is_refused(run):
    with pytest.raises(InputError, match="use --bound hardening"):
        run("line", algorithm="team", power="max-min", speed_kmh=3)
    with pytest.raises(InputError, match="needs noise"):
        run(np.eye(2), layout="ue,bs", beta=0, algorithm="central", power="max-min")


def test_a_users_own_precoder_gets_the_rule_or_keeps_its_powers(run):
    options = SMALL | {"strongest": 4}
    given = channel("line", **options)
    g = rzf(given.h[0], np.eye(8), given.beta)
    ruled = score("line", g, **options, power="max-min")
    assert 10 ** (ruled["sinr_db"][0] / 10) == pytest.approx(best_sinr(given, g[None]), rel=5e-3)

    g *= np.linspace(1, 2, 8) * 1e-3 / np.linalg.norm(g, axis=0)
    y = abs(given.h[0] @ g) ** 2
    by_hand = np.log2(1 + y.diagonal() / (y.sum(1) - y.diagonal() + given.noise)).sum()
    kept = score("line", g, **options, keep_powers=True)
    assert (kept["sum"], kept["power"]) == (pytest.approx(by_hand), "own")
    with pytest.raises(InputError, match="times its limit"):
        score("line", 1e3 * g, **options, keep_powers=True)


def test_under_the_hardening_bound_a_columns_scale_is_the_same_in_every_draw(run):
    options = SMALL | {"strongest": 4, "batch": 6, "power": "max-min", "bound": "hardening"}
    by_clusters = run("line", **options, algorithm="cluster")
    exact = run("line", **options, algorithm="central")
    assert by_clusters.rate["sum"] == pytest.approx(exact.rate["sum"], rel=1e-3)
