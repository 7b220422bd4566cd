import numpy as np
import pytest
from scipy.special import j0

from orchestrator import InputError, channel
from orchestrator.world.timeline import LookAhead
from tests.dense import distance, timeline
from tests.orchestrator.world.test_time import TURN
from tests.reference_files import TRACE, TRACE_OPTIONS, needs_shared

SMALL = {"stations": 4, "users": 4, "speed_kmh": 3, "pilots": 8, "pilot_power_dbm": 0}


def test_the_filter_is_that_of_the_equations():
    """Uncorrelated antennas and a pilot for each stream: the formula for one link holds."""
    line = timeline("line", **SMALL, algorithm="central", predict=6)
    scenario, times = line.look_ahead(LookAhead(0.01)), -np.arange(6)
    noise = 10 ** (-94 / 10) / 8
    for gain, errors in zip(scenario.gains, scenario.errors, strict=True):
        r = j0(TURN * (10 - times))
        a = np.linalg.solve(j0(TURN * (times[:, None] - times)) + noise / gain * np.eye(6), r)
        assert errors == pytest.approx(2 * gain * (1 - a @ r) * np.eye(8), abs=1e-6 * gain)


@pytest.mark.parametrize("blocks", [1, 2], ids=["closed form", "history"])
def test_a_prediction_misses_by_what_it_says(blocks):
    """With correlated antennas, a line of sight and shared pilots too."""
    options = SMALL | {"pilots": 4, "correlation": "exponential", "rician_k_db": 0, "batch": 400}
    line = timeline("line", **options, predict=8, fading="jakes", blocks=blocks)
    scenario = line.look_ahead(LookAhead(0.02))
    miss = scenario.channel.at(0.02) - scenario.known
    found = np.einsum("bemi,bemj->eij", miss.conj(), miss) / 400
    assert max(map(distance, found, scenario.errors)) < 0.2
    assert np.einsum("eii->e", found) == pytest.approx(
        np.einsum("eii->e", scenario.errors), rel=0.1
    )


@pytest.mark.parametrize("assumed_speed_kmh", [0, 2, 4.5])
@pytest.mark.parametrize("blocks", [1, 2], ids=["closed form", "history"])
def test_a_predictor_for_another_speed_misses_as_the_equations_say(blocks, assumed_speed_kmh):
    options = SMALL | {"batch": 100, "predict": 8, "fading": "jakes", "blocks": blocks}
    line = timeline("line", **options, assumed_speed_kmh=assumed_speed_kmh)
    scenario = line.look_ahead(LookAhead(0.02))
    missed = (abs(scenario.channel.at(0.02) - scenario.known) ** 2).mean((0, 2, 3))

    noise = 10 ** (-94 / 10) / 8
    ages = np.arange(8)
    lags = ages[:, None] - ages
    assumed_turn = TURN * assumed_speed_kmh / 3
    for gain, found, believed in zip(scenario.gains, missed, scenario.errors, strict=True):
        ridge = noise / gain * np.eye(8)
        r = j0(assumed_turn * (20 + ages))
        a = np.linalg.solve(j0(assumed_turn * lags) + ridge, r)
        error = 1 - 2 * a @ j0(TURN * (20 + ages)) + a @ (j0(TURN * lags) + ridge) @ a
        assert found == pytest.approx(gain * error, rel=0.12)
        assert believed[0, 0] == pytest.approx(2 * gain * (1 - a @ r), abs=1e-6 * gain)


@pytest.mark.parametrize("algorithm", ["central", "bp", "pcg", "ccoi"])
def test_the_errors_are_in_the_regularizer(run, algorithm):
    options = SMALL | {"predict": 8, "age_ms": 20, "strongest": 4, "correlation": "exponential"}
    options["algorithm"] = algorithm
    result = run("line", **options, tol=1e-9, **{"damping": 0.7} if algorithm == "ccoi" else {})
    scenario, given = (
        timeline("line", **options).look_ahead(LookAhead(0.02)),
        channel("line", **options),
    )
    h, ridge = given.known[0], given.beta[0] * np.eye(32, dtype=complex)
    for station, errors in zip(scenario.network.bs, scenario.errors, strict=True):
        own = slice(8 * station, 8 * station + 8)
        ridge[own, own] += errors
    x = np.linalg.solve(h.conj().T @ h + ridge, h.conj().T @ result.s[0])
    assert result.status == "converged"
    assert distance(result.x[0], x) < 1e-7
    assert result.rate["ageing"]["predicted_ms"] == pytest.approx(20)


@pytest.mark.parametrize("algorithm", ["central", "team", "auto"])
def test_prediction_on_daemons_equals_that_in_process(run, on_daemons, algorithm):
    options = SMALL | {"predict": 4, "fading": "jakes", "blocks": 3, "backhaul": "fronthaul"}
    here, there = (
        own("line", **options, algorithm=algorithm, power="stream") for own in (run, on_daemons)
    )
    assert distance(there.x, here.x) < 1e-6
    assert there.over_time["sum"] == pytest.approx(here.over_time["sum"])
    assert max(np.divide(there.rate["station_power"], there.rate["power_limit"])) < 1 + 1e-9
    ageing = there.blocks[0]["rate"]["ageing"]
    assert ageing["predicted_ms"] == pytest.approx(ageing["age_ms"], rel=0.05)


@pytest.mark.parametrize("algorithm", ["central", "cluster", "team", "bp", "l-mmse"])
def test_prediction_sends_nothing_more_in_a_block(run, algorithm):
    options = SMALL | {"fading": "jakes", "blocks": 3, "age_ms": 5, "rounds": 3, "tol": 0}
    plain, predicted = (run("line", **options, algorithm=algorithm, predict=p) for p in (None, 8))
    assert [b["by_class"] for b in predicted.blocks[1:]] == [
        b["by_class"] for b in plain.blocks[1:]
    ]
    if algorithm == "central":  # each other station's 8 x 8 whitener, once, and as it is relayed
        assert predicted.backhaul["by_class"]["statistics"]["payload_bytes"] >= 3 * 64 * 8


@pytest.mark.parametrize("algorithm", ["central", "cluster", "team", "l-mmse"])
def test_no_precoder_knows_the_future(run, algorithm):
    """The change leaves each link's mean gain as it is. `team` measures again after 2 steps."""
    drawn = SMALL | {"fading": "jakes", "blocks": 12}
    h = np.array([channel("line", **drawn, block=t).h[0].reshape(4, 2, 4, 8) for t in range(12)])
    other = np.concatenate([h[:8], h[8:, :, ::-1, :, ::-1]])
    options = {"layout": "time,ue,ue_ant,bs,bs_ant", "tx_power_dbm": 30, "noise_dbm": -94}
    options |= {"pilots": 8, "speed_kmh": 3, "predict": 4, "age_ms": 2, "algorithm": algorithm}
    last = 6 if algorithm == "team" else 8
    for blocks, same in ((last, True), (last + 1, False)):
        one, two = (run(own, **options, blocks=blocks).x for own in (h, other))
        assert (distance(one, two) < 1e-9) == same


@needs_shared
def test_the_reference_figures_with_prediction(run):
    options = TRACE_OPTIONS | {"pilots": 42, "speed_kmh": 3, "age_ms": 10, "predict": 16}
    blocks = run(TRACE, **options, algorithm="central", power="stream").blocks[15:54]
    assert np.mean([block["rate"]["sum"] for block in blocks]) == pytest.approx(340, rel=0.02)
    options = {"correlation": "none", "pilots": 76, "pilot_power_dbm": 11.2, "speed_kmh": 3}
    options |= {"age_ms": 10, "predict": 16, "power": "stream", "batch": 2}
    for algorithm, links, wanted in (("central", 19, 437), ("cluster", 7, 402), ("team", 7, 459)):
        runs = [
            run("cellular", **options, algorithm=algorithm, strongest=links, seed=s)
            for s in range(3)
        ]
        assert np.mean([own.rate["sum"] for own in runs]) == pytest.approx(wanted, rel=0.03)


@pytest.mark.parametrize(
    ("options", "words"), [({"speed_kmh": 3}, "needs --pilots"), ({"pilots": 8}, "needs --speed")]
)
def test_prediction_needs_pilots_and_a_speed(run, options, words):
    with pytest.raises(InputError, match=words):
        run("line", predict=4, **options)
