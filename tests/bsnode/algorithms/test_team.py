import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import j0

from bsnode.algorithms.linalg import adjoint
from bsnode.algorithms.team_local import Forecast
from orchestrator import retime
from tests.dense import aged, distance, matrix_of, small_channel, timeline
from tests.families import gaussian
from tests.released.record import RAGGED

DOPPLER = 3 / 3.6 * 3.5e9 / 299_792_458


def age_ms(rho):
    return 0 if rho == 1 else 1e3 * brentq(lambda t: j0(2 * np.pi * DOPPLER * t) - rho, 0, 0.05)


@pytest.mark.parametrize(
    "options", [{}, {"routing": "anchor", "power": "fractional"}, {"pilots": 3}], ids=str
)
def test_team_is_cluster_at_age_zero(run, options):
    team, cluster = (
        run("paper-small", **RAGGED, **options, algorithm=a, speed_kmh=3)
        for a in ("team", "cluster")
    )
    assert distance(team.G, cluster.G) < 1e-8


def test_the_closed_form_agrees_with_a_mean_over_draws():
    rng = np.random.default_rng(0)
    gains, angles = rng.uniform(1, 5, (12, 1)), rng.uniform(-3, 3, (12, 1, 1))
    lags = np.subtract.outer(np.arange(8), np.arange(8))
    t = 0.7 ** abs(lags) * np.exp(1j * angles * lags)

    def draw(count):
        return gains * (gaussian(rng, count, 12, 1, 8) @ adjoint(np.linalg.cholesky(t)))[:, :, 0]

    m = 0.8 * draw(1)
    h = m + 0.6 * draw(20_000)
    f = np.linalg.solve(adjoint(h) @ h + np.eye(8), adjoint(h))
    forecast = Forecast(
        m[None], (0.36 * gains[..., None] ** 2 * t)[None], np.eye(8)[None, None] + 0j
    )
    psi = np.diag(forecast.d[0, 0]) + forecast.whitened[0, 0] @ adjoint(forecast.whitened[0, 0])
    assert distance(np.eye(12) - np.linalg.inv(np.eye(12) + psi), (h @ f).mean(0)) < 0.02
    u = gaussian(rng, 1, 12, 5)
    assert forecast.mean_squares(0, u)[0] == pytest.approx(
        (abs(f @ u) ** 2).sum(1).mean(0), rel=0.1
    )


@pytest.mark.parametrize(
    ("source", "options", "team", "cluster"),
    [
        ("cellular", {}, (549, 510, 394, 333, 328), (489, 358, 154)),
        ("cell-free", {"strongest": 10}, (423, 405, 339, 288, 284), (385, 313, 196)),
    ],
)
def test_the_prototypes_rates_against_age(run, source, options, team, cluster):
    def mean(algorithm, rho):
        more = {"correlation": "none", "routing": "anchor", "speed_kmh": 3, "age_ms": age_ms(rho)}
        return np.mean(
            [
                run(source, **options, **more, algorithm=algorithm, seed=s).rate["sum"]
                for s in range(3)
            ]
        )

    rhos = 0.999, 0.99, 0.9, 0.5, 0
    found, plain = [mean("team", rho) for rho in rhos], [mean("cluster", rho) for rho in rhos[:3]]
    assert found == pytest.approx(team, rel=0.05)
    assert plain == pytest.approx(cluster, rel=0.05)
    assert min(found) > mean("l-mmse", 0.5)


def test_team_beats_both_rivals_at_ten_ms(run):
    rates = [
        run("cellular", algorithm=a, speed_kmh=3, age_ms=10).rate
        for a in ("team", "cluster", "l-mmse")
    ]
    assert rates[0]["sum"] > 1.15 * max(rates[1]["sum"], rates[2]["sum"])
    assert rates[0]["ageing"]["fresh_sum"] == pytest.approx(rates[1]["ageing"]["fresh_sum"])
    assert [rate["ageing"]["age_ms"] for rate in rates] == [10, 10, 0]
    assert max(np.divide(rates[0]["station_power"], rates[0]["power_limit"])) <= 1 + 1e-9


def test_with_statistics_alone_nothing_is_sent_per_block(run):
    result = run("line", algorithm="team", covariances="statistics", blocks=3)
    assert [block["message_bytes"] > 0 for block in result.blocks] == [True, False, False]
    assert (
        result.backhaul["message_bytes"]
        == result.backhaul["by_class"]["statistics"]["message_bytes"]
    )
    assert result.rate["sum"] > run("line", algorithm="l-mmse", blocks=3).rate["sum"]


@pytest.mark.parametrize("routing", ["direct", "anchor"])
def test_on_daemons_at_the_modelled_age(run, on_daemons, routing):
    options = RAGGED | {
        "algorithm": "team",
        "routing": routing,
        "speed_kmh": 3,
        "topology": "star",
        "delay_ms": 1,
    }
    here, there = (
        run("paper-small", **options, codec="floor"),
        on_daemons("paper-small", **options, codec="floor"),
    )
    assert distance(there.G, here.G) < 1e-9
    assert there.rate["ageing"]["age_ms"] == pytest.approx(1e3 * there.backhaul["modelled_seconds"])


@pytest.mark.parametrize("from_file", [False, True])
def test_the_aged_channel_has_jakes_correlation(from_file):
    h, reading = small_channel(shape=(40, 2, 30, 4))
    source, options = (h, reading) if from_file else ("paper-small", {"batch": 10})
    scenario = timeline(source, **options, speed_kmh=3).first
    for seconds in (0.01, 0.03, 0.06):
        later = scenario.channel.at(seconds)
        power = np.vdot(scenario.h, scenario.h).real
        assert np.vdot(scenario.h, later).real / power == pytest.approx(
            j0(2 * np.pi * DOPPLER * seconds), abs=0.03
        )
        assert np.vdot(later, later).real / power == pytest.approx(1, abs=0.04)


def test_a_rate_is_scored_on_the_channel_of_its_moment(run):
    options = {"speed_kmh": 3, "delay_ms": 0.5, "real_time": False, "power": "stream"}
    result = run("line", **options, precoder=True, tol=1e-3)
    scenario, ageing = timeline("line", **options).first, result.rate["ageing"]
    assert ageing["age_ms"] == pytest.approx(1e3 * result.backhaul["modelled_seconds"])
    later = aged(scenario, j0(2e-3 * np.pi * DOPPLER * ageing["age_ms"]))
    for channel, found in ((later, result.rate["sum"]), (scenario, ageing["fresh_sum"])):
        through = abs(result.alpha * matrix_of(channel, False) @ result.G[0]) ** 2
        sinr = np.diag(through) / (through.sum(1) - np.diag(through) + scenario.noise[0])
        assert found == pytest.approx(np.log2(1 + sinr).sum())
    best = result.best_round
    assert best["round"] < len(result.rounds)
    stopped = run("line", **options, precoder=True, tol=0, rounds=best["round"])
    assert stopped.rate["sum"] == pytest.approx(best["rate"]["sum"])
    assert any("held still" in note for note in run("line", delay_ms=1, real_time=False).notes)


LATE = {"stations": 4, "users": 4, "algorithm": "team", "speed_kmh": 3, "real_time": False}


@pytest.mark.parametrize("mishap", [{"loss": 0.2}, {"jitter_ms": 2}], ids=str)
def test_team_is_scored_at_the_age_that_its_messages_had(run, mishap):
    result, calm = (run("paper-small", **LATE, delay_ms=2, **more) for more in (mishap, {}))
    age = 1e3 * result.backhaul["modelled_seconds"]
    assert result.rate["ageing"]["age_ms"] == pytest.approx(age)
    assert result.rate["sum"] == pytest.approx(run("paper-small", **LATE, age_ms=age).rate["sum"])
    assert result.rate["sum"] < 0.95 * calm.rate["sum"]
    assert ("not 6 as foreseen" in result.rate["estimate"], calm.rate["estimate"]) == (True, None)
    if "loss" in mishap:
        assert result.rate["sum"] == pytest.approx(19.5, abs=0.1)


def test_a_replay_says_that_team_would_send_other_messages(run):
    result = run("paper-small", **LATE, topology="star", backhaul="fronthaul", codec="floor")
    for options, differs in (({"backhaul": "fibre"}, True), ({"bandwidth_mhz": 100}, False)):
        assert ("run it again" in "".join(retime(result, **options).warnings)) == differs
