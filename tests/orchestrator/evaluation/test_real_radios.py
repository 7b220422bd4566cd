"""Receivers and impairments, each against plain NumPy on the run's own precoder."""

import numpy as np
import pytest

import orchestrator
from orchestrator import InputError
from orchestrator.evaluation import response
from orchestrator.evaluation.receivers import Receivers
from orchestrator.options.groups import RadioOptions
from orchestrator.world import channel_matrix
from orchestrator.world.impairments import RadioImpairments
from tests.dense import distance, flat, rzf, small_channel, timeline
from tests.families import gaussian

MIXED = {
    "stations": 4,
    "users": 4,
    "user_antennas": [2, 3, 1, 2],
    "station_antennas": 3,
    "batch": 3,
}
RECEIVERS = ["antenna", "mmse", "joint"]


def rates_by_hand(h, w, noise, antennas, receiver, streams=None, gap=1, cap=np.inf, mean=False):
    """Return each user's rate for h [B, antennas of users, N] and w [B, N, streams]."""
    streams = antennas if streams is None else streams
    rows = np.split(np.arange(sum(antennas)), np.cumsum(antennas)[:-1])
    columns = np.split(np.arange(sum(streams)), np.cumsum(streams)[:-1])
    rates = []
    for own_rows, own_columns in zip(rows, columns, strict=True):
        g = (h @ w)[:, own_rows] / np.sqrt(noise)
        pairs = [(draw[:, own_columns], draw @ draw.conj().T) for draw in g]
        if mean:
            pairs = [tuple(np.mean(part, 0) for part in zip(*pairs, strict=True))]
        rates.append(np.mean([one_rate(s, total, receiver, gap, cap) for s, total in pairs]))
    return np.array(rates)


def one_rate(s, total, receiver, gap, cap):
    antennas, streams = s.shape
    total = total + np.eye(antennas)
    if receiver == "joint":
        q = s.conj().T @ np.linalg.solve(total - s @ s.conj().T, s)
        return min(np.log2(np.linalg.det(np.eye(streams) + q / gap).real), cap * streams)
    rate = 0
    for i, column in enumerate(s.T):
        if receiver == "mmse":
            others = total - np.outer(column, column.conj())
            sinr = (column.conj() @ np.linalg.solve(others, column)).real
        else:
            sinr = abs(column[i]) ** 2 / (total[i, i].real - abs(column[i]) ** 2)
        rate += min(np.log2(1 + sinr / gap), cap)
    return rate


def sent_precoder(result):
    return result.alpha * result.G


@pytest.mark.parametrize("bound", ["genie", "hardening"])
@pytest.mark.parametrize("receiver", RECEIVERS)
@pytest.mark.parametrize("algorithm", ["central", "l-mmse", "mr"])
def test_a_receiver_gives_the_rate_of_its_equations(run, algorithm, receiver, bound):
    options = MIXED | {"receiver": receiver, "gap_db": 2, "rate_cap": 6, "overhead": 0.26}
    result = run("line", **options, algorithm=algorithm, precoder=True, bound=bound)
    given = orchestrator.channel("line", **options)
    wanted = rates_by_hand(
        given.h,
        sent_precoder(result),
        given.noise[0],
        given.user_antennas,
        receiver,
        gap=10**0.2,
        cap=6,
        mean=bound == "hardening",
    )
    assert result.rate["per_user"] == pytest.approx(0.74 * wanted, rel=1e-6)
    assert result.rate["prelog"] == pytest.approx(0.74)


REAL = {"receiver": "mmse", "gap_db": 1}


@pytest.mark.parametrize("scheme", [{"algorithm": "central"}, {"algorithm": "bp", "rounds": 2}])
def test_symbol_mode_has_the_rate_of_precoder_mode(run, scheme):
    options = MIXED | REAL | scheme | {"speed_kmh": 10, "age_ms": 3, "delay_spread_ns": 300}
    by_symbols = run("line", **options).rate
    assert by_symbols["per_user"] == pytest.approx(
        run("line", **options, precoder=True).rate["per_user"], rel=1e-6
    )


def test_sparse_weights_have_the_rate_of_dense_ones(run, monkeypatch):
    options = MIXED | REAL | {"algorithm": "cluster", "speed_kmh": 10, "age_ms": 3}
    dense = run("line", **options).rate["per_user"]
    monkeypatch.setattr(channel_matrix, "ALWAYS_DENSE_ENTRIES", 0)
    monkeypatch.setattr(channel_matrix, "LEAST_DENSE_FILL", 2)
    assert run("line", **options).rate["per_user"] == pytest.approx(dense, rel=1e-9)


def test_random_probes_do_not_mix_up_a_users_streams(run, monkeypatch):
    options = MIXED | REAL | {"algorithm": "central"}
    exact = run("line", **options).rate
    monkeypatch.setattr(response, "MAX_EXACT_STREAMS", 0)
    probed = run("line", **options).rate
    assert "random probes" in probed["estimate"]
    assert probed["sum"] == pytest.approx(exact["sum"], rel=0.02)


def test_a_fit_to_many_symbols_finds_the_precoders_response():
    scenario = timeline("line", **MIXED).first
    antennas = scenario.network.user_antennas
    basis = response.Basis(((scenario.channel.matrix,),), Receivers.of(antennas, antennas, True))
    rng = np.random.default_rng(0)
    w = gaussian(rng, 3, 12, 8)
    s = gaussian(rng, 3, 8, 40_000)
    fit = response.fitted(basis, w @ s, s)
    exact = response.of_precoder(basis, w)
    for found, wanted in ((fit.gain, exact.gain), (fit.received, exact.received)):
        assert np.linalg.norm(found - wanted) < 0.03 * np.linalg.norm(wanted)


def test_score_and_retime_give_a_new_runs_rate(run):
    options = MIXED | {"algorithm": "central", "precoder": True}
    plain = run("line", **options)
    wanted = run("line", **options, **REAL).rate["per_user"]
    assert wanted != pytest.approx(plain.rate["per_user"], rel=0.01)
    assert orchestrator.retime(plain, **REAL).rate["per_user"] == pytest.approx(wanted)
    scored = orchestrator.score("line", plain.G, **MIXED, **REAL)
    assert scored["per_user"] == pytest.approx(wanted)


def test_overhead_lowers_the_load_of_symbols_and_not_of_csi(run):
    options = MIXED | {"algorithm": "central", "whole_carrier": True, "symbols": 4}
    plain = run("line", **options)
    lowered = run("line", **options, overhead=0.25)
    before, after = (result.backhaul["load"]["by_class"] for result in (plain, lowered))
    assert after["data"] == pytest.approx(0.75 * before["data"], rel=1e-3)
    assert after["channel"] == pytest.approx(before["channel"], rel=1e-3)
    assert lowered.carrier["delivered_mbps"] == pytest.approx(
        0.75 * plain.carrier["delivered_mbps"]
    )
    retimed = orchestrator.retime(plain, overhead=0.25)
    assert retimed.backhaul["load"]["by_class"] == pytest.approx(after)
    with pytest.raises(InputError, match="overhead"):
        run("line", **options, overhead=1)


@pytest.mark.parametrize("layers", [1, 2])
@pytest.mark.parametrize("receiver", RECEIVERS)
@pytest.mark.parametrize("algorithm", ["central", "cluster"])
def test_a_user_with_fewer_layers_still_receives_with_all_antennas(
    run, algorithm, receiver, layers
):
    options = MIXED | {"pilots": 4, "correlation": "exponential", "rician_k_db": 0}
    result = run(
        "line", **options, algorithm=algorithm, precoder=True, layers=layers, receiver=receiver
    )
    whole = orchestrator.channel("line", **options)
    streams = np.minimum(whole.user_antennas, layers)
    assert result.G.shape == (3, 12, streams.sum())
    wanted = rates_by_hand(
        whole.h, sent_precoder(result), whole.noise[0], whole.user_antennas, receiver, streams
    )
    assert result.rate["per_user"] == pytest.approx(wanted, rel=1e-6)


def test_stations_know_only_the_first_antennas(run):
    h, options = small_channel(shape=(4, 3, 5, 3))
    other = h.copy()
    other[:, 2] *= 1j
    first, second = (run(one, **options, layers=2, algorithm="central") for one in (h, other))
    assert np.array_equal(first.x, second.x)
    assert distance(first.x, rzf(flat(h[:, :2]), first.s[0], 0.1)) < 1e-10
    noises = [orchestrator.channel(h, **options, layers=n).noise[0] for n in (2, None)]
    assert noises[0] == noises[1]
    assert any("--layers has no effect" in note for note in run(h, **options, layers=3).notes)


@pytest.mark.parametrize("algorithm", ["ccoi", "team", "bp", "l-mmse", "gram"])
@pytest.mark.parametrize(
    "time",
    [
        {"pilots": 3, "predict": 4, "fading": "jakes", "blocks": 3, "share_every": 2},
        {"csi_error": 0.1, "blocks": 4, "tau": 2, "rician_k_db": 3},
        {"fading": "jakes", "blocks": 3, "recluster": 2},
        {"pilots": 4, "predict": 4, "share_every": 3},
    ],
    ids=["history", "new statistics", "exact", "one block"],
)
def test_layers_work_through_time_and_more_antennas_only_help(run, algorithm, time):
    options = MIXED | time | {"speed_kmh": 10, "delay_ms": 0.1, "whole_carrier": True}
    options |= {"algorithm": algorithm, "layers": 1, "rounds": 3, "real_time": False}
    alone = run("line", **options)
    combined = orchestrator.retime(alone, receiver="mmse").carrier["per_user_mbps"]
    gains = np.divide(combined, alone.carrier["per_user_mbps"])
    assert gains[2] == pytest.approx(1)  # this user has one antenna
    assert (gains[[0, 1, 3]] > 1).all()


def positions_file(folder, stations, users):
    """Write the rows (x, y, z) of stations and users, and return the options that name them."""
    files = {"positions": folder / "stations.csv", "user_positions": folder / "users.csv"}
    for path, points in zip(files.values(), (stations, users), strict=True):
        np.savetxt(path, points, delimiter=",", header="x,y,z", comments="")
    return files


def mean_over_the_band(h, w, distances_m, width_khz, noise):
    """Return the rates of users with 2 antennas on 400 frequencies, for h [B, K, 2, L, N]."""
    batch, users = h.shape[:2]
    rates = []
    for offset_hz in (np.arange(400) - 199.5) / 400 * 1e3 * width_khz:
        turns = np.exp(-2j * np.pi * offset_hz * distances_m / 299_792_458)
        turned = (h * turns[:, None, :, None]).reshape(batch, 2 * users, -1)
        rates.append(rates_by_hand(turned, w, noise, [2] * users, "mmse"))
    return np.mean(rates, 0)


@pytest.mark.parametrize("width_khz", [360, 2880])
@pytest.mark.parametrize("time_axis", [False, True], ids=["file", "trace"])
def test_flight_times_give_the_mean_over_the_precoders_width(run, tmp_path, width_khz, time_axis):
    h, options = small_channel(shape=(3, 2, 4, 2))
    rng = np.random.default_rng(1)
    stations = rng.uniform(0, [600, 600, 200], (4, 3))
    users = rng.uniform(0, [600, 600, 2], (3, 3))
    options |= positions_file(tmp_path, stations, users) | {"beta": 0.003, "receiver": "mmse"}
    options |= {"algorithm": "central", "precoder": True, "precoder_khz": width_khz}
    source = h
    if time_axis:
        source = np.stack([h, h])
        options["layout"] = f"time,{options['layout']}"
    result = run(source, **options, flight_times=True)

    distances_m = np.linalg.norm(users[:, None] - stations, axis=2)
    noise = 0.003 * 4 / 6
    wanted = mean_over_the_band(h[None], sent_precoder(result), distances_m, width_khz, noise)
    assert result.rate["per_user"] == pytest.approx(wanted, rel=0.01)
    plain = run(source, **options)
    assert result.rate["sum"] < 0.8 * plain.rate["sum"]
    retimed = orchestrator.retime(plain, flight_times=True)
    assert retimed.rate["per_user"] == pytest.approx(result.rate["per_user"])


def test_flight_times_go_round_the_wrap(run):
    options = {
        "stations": 5,
        "users": 4,
        "station_antennas": 2,
        "wrap_around": True,
        "strongest": 5,
    }
    options |= {"receiver": "mmse", "algorithm": "central", "precoder": True}
    result = run("line", **options, flight_times=True)
    network = timeline("line", **options).first.network
    along_m, across_m = np.moveaxis(network.user_xy[:, None] - network.station_xy, 2, 0)
    along_m = (along_m + 500) % 1000 - 500
    distances_m = np.sqrt(along_m**2 + across_m**2 + 10**2)
    given = orchestrator.channel("line", **options)
    h = given.h.reshape(1, 4, 2, 5, 2)
    wanted = mean_over_the_band(h, sent_precoder(result), distances_m, 360, given.noise[0])
    assert result.rate["per_user"] == pytest.approx(wanted, rel=0.01)


def test_flight_times_without_positions_are_refused_in_words(run):
    h, options = small_channel()
    with pytest.raises(InputError, match="needs the positions"):
        run(h, **options, flight_times=True)
    with pytest.raises(InputError, match="needs the positions"):
        orchestrator.retime(run("paper-small", stations=2, users=2), flight_times=True)


PHASES = {"phase_error_deg": 20, "calibration_error_deg": 5}


def drawn_phases_rad(network, batch, block=0):
    return RadioImpairments(RadioOptions(**PHASES), 0, block).phase_errors_rad(network, batch)


def test_phase_errors_have_their_deviations():
    phases_deg = np.degrees(drawn_phases_rad(timeline("line").first.network, 4000))
    within_a_station = phases_deg.var(2, ddof=1).mean()
    assert within_a_station == pytest.approx(5**2, rel=0.02)
    assert phases_deg.var() == pytest.approx(20**2 + 5**2, rel=0.02)
    assert abs(np.corrcoef(phases_deg[:, 0, 0], phases_deg[:, 1, 0])[0, 1]) < 0.05


@pytest.mark.parametrize("algorithm", ["central", "cluster", "bp"])
def test_phase_errors_turn_the_channel_anew_in_each_block(run, algorithm):
    options = MIXED | {"blocks": 3, "aging": 1, "receiver": "joint"}
    result = run("line", **options, **PHASES, algorithm=algorithm, precoder=True)
    given = orchestrator.channel("line", **options)
    network = timeline("line", **options).first.network
    for number, block in enumerate(result.blocks):
        turns = np.exp(1j * drawn_phases_rad(network, 3, number)).reshape(3, 1, -1)
        wanted = rates_by_hand(
            given.h * turns, sent_precoder(result), given.noise[0], given.user_antennas, "joint"
        )
        assert block["rate"]["per_user"] == pytest.approx(wanted, rel=1e-4)
    assert len({block["rate"]["sum"] for block in result.blocks}) == 3


def test_a_stations_phase_costs_nothing_if_it_serves_its_users_alone(run):
    options = MIXED | {"algorithm": "l-mmse", "strongest": 1}
    plain = run("line", **options).rate["per_user"]
    assert run("line", **options, phase_error_deg=45).rate["per_user"] == pytest.approx(plain)
    assert run("line", **options, calibration_error_deg=20).rate["sum"] < 0.95 * sum(plain)


def test_all_effects_together_on_daemons_in_retime_and_in_score(run, on_daemons):
    effects = PHASES | REAL | {"flight_times": True, "overhead": 0.2}
    options = MIXED | {"layers": 2, "blocks": 2, "algorithm": "central", "precoder": True}
    result = on_daemons("line", **options, **effects)
    wanted = result.rate["per_user"]
    assert orchestrator.retime(run("line", **options), **effects).rate["per_user"] == pytest.approx(
        wanted
    )
    scored = orchestrator.score("line", result.G, block=1, **options, **effects)
    assert scored["per_user"] == pytest.approx(wanted)


def test_the_preset_delivers_what_an_independent_prototype_found(run):
    options = {"topology": "star", "backhaul": "fronthaul", "whole_carrier": True, "predict": 16}
    options |= {"algorithm": "central", "strongest": 19, "precoder": True, "power": "stream"}
    results = [run("cellular-field", **options, codec="bfp9", batch=2, seed=n) for n in range(3)]
    delivered_mbps = np.mean([result.carrier["delivered_mbps"] for result in results])
    assert delivered_mbps == pytest.approx(4060, rel=0.05)
