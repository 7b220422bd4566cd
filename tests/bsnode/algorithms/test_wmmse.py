"""`wmmse`, against a convex solver, its dense equations, a count by hand and reference figures."""

import shutil

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import minimize

from bsnode.algorithms import wmmse
from orchestrator import InputError, channel
from tests.dense import distance, timeline

WMMSE = {"algorithm": "wmmse", "receiver": "joint"}
SMALL = {"stations": 4, "users": 4, "station_antennas": 3, "user_antennas": 2, "strongest": None}
UNEQUAL_LIMITS = {"tx_power_dbm": [10, 20, 15, 0]}
PILOTS = {"pilots": 4, "pilot_power_dbm": 0}


def loads(result):
    """Return each station's power over its limit, as the rate was found with it."""
    return np.divide(result.rate["station_power"], result.rate["power_limit"])


def traffic(result):
    """Return the counts of a run's messages, without the times that were measured."""
    counts = [result.backhaul[name] for name in ("messages", "payload_bytes", "message_bytes")]
    load = result.backhaul["load"]
    busiest = load["busiest"] | {"measured_mbps": None}  # bytes over the time on the clock
    return [*counts, load | {"busiest": busiest}]


def station_powers(precoder, antennas):
    """Return each station's mean power under a precoder [B, N, M]."""
    by_antenna = (abs(precoder) ** 2).sum(2).mean(0)
    return np.add.reduceat(by_antenna, np.cumsum(antennas) - antennas)


@pytest.mark.parametrize(
    ("source", "options", "wanted_by_steps"),
    [
        ("line", {"stations": 4, "users": 8, "station_antennas": 4}, {10: 103, 100: 105}),
        ("cellular", {}, {10: 695}),
        pytest.param("cellular", {}, {100: 695}, marks=pytest.mark.slow),
        pytest.param("cellular", {"users": 76}, {10: 928, 100: 943}, marks=pytest.mark.slow),
        pytest.param("cell-free", {}, {10: 476, 100: 481}, marks=pytest.mark.slow),
    ],
)
def test_sum_rates_reach_those_of_a_dense_prototype(run, source, options, wanted_by_steps):
    for steps, wanted in wanted_by_steps.items():
        settings = options | WMMSE | {"strongest": None, "steps": steps}
        sums = [run(source, **settings, seed=seed).rate["sum"] for seed in range(3)]
        assert np.mean(sums) >= 0.97 * wanted


def capacity(h, antennas, limits):
    """Return the most that log2 det(I + H Q H^H) can be, under a limit for each station.

    The problem is convex, so this is the least value of its dual. For given prices, the best Q
    follows by water-filling on the channel over their roots.
    """

    def dual(log_prices):
        prices = np.exp(log_prices)
        gains = np.linalg.svd(h / np.sqrt(np.repeat(prices, antennas)), compute_uv=False) ** 2
        gains = gains[gains > 1]
        return (np.log(gains) - 1 + 1 / gains).sum() + prices @ limits

    tolerances = {"xatol": 1e-8, "fatol": 1e-12, "maxiter": 10_000}
    found = minimize(dual, -np.log(limits), method="Nelder-Mead", options=tolerances)
    assert found.success
    return found.fun / np.log(2)


@pytest.mark.parametrize(("user_antennas", "station_antennas"), [(1, 2), (2, 2), (3, 2), (4, 1)])
def test_one_user_gets_the_capacity(run, user_antennas, station_antennas):
    options = {"stations": 3, "users": 1, "tx_power_dbm": [30, 36, 24], "noise_dbm": 15}
    options |= {"user_antennas": user_antennas, "station_antennas": station_antennas, "beta": None}
    given = channel("paper-small", **options)
    h = given.h[0] / np.sqrt(given.noise[0])
    result = run("paper-small", **options, **WMMSE, steps=400)
    wanted = capacity(h, given.station_antennas, given.power)
    assert result.rate["sum"] == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize("seed", range(40))
def test_no_station_passes_its_limit(run, seed):
    rng = np.random.default_rng(seed)
    stations = int(rng.integers(1, 6))
    users = int(rng.integers(1, 7))
    antennas = rng.integers(1, 5, stations)
    dbm = rng.uniform(-10, 40, stations) if seed % 2 else np.full(stations, 20.0)
    options = {
        "stations": stations,
        "users": users,
        "station_antennas": antennas.tolist(),
        "user_antennas": rng.integers(1, 4, users).tolist(),
        "tx_power_dbm": dbm,
        "noise_dbm": rng.uniform(-130, -60),
        "strongest": int(rng.integers(1, stations + 1)),
        "batch": int(rng.integers(1, 4)),
        "codec": str(rng.choice(["complex128", "complex64", "bfp6", "delta4", "floor"])),
        "topology": str(rng.choice(["mesh", "star", "chain"])),
        "csi_error": float(rng.choice([0, 0.1])),
        "steps": int(rng.integers(0, 30)),
        "user_weights": ",".join(map(str, [1, *rng.integers(0, 4, users - 1)])),
    }
    result = run("line", **options, **WMMSE, seed=seed)
    assert result.alpha == 1
    assert not [warning for warning in result.warnings if "scaled down" in warning]
    assert max(station_powers(result.G, antennas) / 10 ** (dbm / 10 - 3)) <= 1 + 1e-12


def test_no_step_leaves_rzf_under_stream(run):
    start = run("line", **SMALL, **WMMSE, steps=0)
    rzf = run("line", **SMALL, algorithm="central", power="stream", precoder=True)
    assert distance(start.G, rzf.alpha * rzf.G) < 1e-5


def dense_wmmse(h, errors, weights, steps):
    """Return W by the equations as they are printed, for noises and limits of 1.

    `h` is [K, m, N], and `errors` [K, L, n, n] has the covariance for one row of each link.
    """
    users, m, _ = h.shape
    _, stations, n, _ = errors.shape
    c = [block_diag(*blocks) for blocks in errors]

    def solve(u, a, shares):
        phi = u @ a @ u.conj().swapaxes(1, 2)
        traces = np.trace(phi, axis1=1, axis2=2).real
        system = np.diag(np.repeat(traces.sum() * shares / shares.sum(), n))
        for k in range(users):
            system = system + h[k].conj().T @ phi[k] @ h[k] + traces[k] * c[k]
        return np.linalg.solve(system, np.hstack(h.conj().swapaxes(1, 2) @ u @ a))

    def powers(w):
        return (abs(w) ** 2).reshape(stations, -1).sum(1)

    u = np.tile(np.eye(m, dtype=complex), (users, 1, 1))
    a = u.copy()
    shares = np.ones(stations)
    w = solve(u, a, shares)
    w /= np.linalg.norm(w, axis=0)
    w /= np.sqrt(powers(w).max())
    for _ in range(steps):
        sent = w @ w.conj().T
        for k in range(users):
            signal = h[k] @ w[:, k * m : (k + 1) * m]
            noise = 1 + np.trace(c[k] @ sent).real
            u[k] = np.linalg.solve(h[k] @ sent @ h[k].conj().T + noise * np.eye(m), signal)
            a[k] = weights[k] * np.linalg.inv(np.eye(m) - u[k].conj().T @ signal)
        w = solve(u, a, shares)
        for _ in range(2):
            shares = shares * np.sqrt(powers(w) / powers(w).mean())
            w = solve(u, a, shares)
        w /= np.sqrt(powers(w).max())
    return w


@pytest.mark.parametrize("users", [2, 4], ids=["more antennas", "more streams"])
def test_weights_and_errors_enter_as_the_equations_say(run, users):
    options = {"stations": 3, "users": users, "station_antennas": 2, "user_antennas": 2}
    options |= {"tx_power_dbm": [10, 20, 15], "strongest": None, "pilots": 4}
    known = timeline("line", **options).first
    network = known.network
    gains = known.power_limits / known.noise[0]
    h = np.zeros((users, 3, 2, 2), complex)
    errors = np.zeros((users, 3, 2, 2), complex)
    h[network.ue, network.bs] = known.known[0] * np.sqrt(gains[network.bs, None, None])
    errors[network.ue, network.bs] = known.errors * gains[network.bs, None, None] / 2
    weights = [3, 1, 2, 1][:users]
    wanted = dense_wmmse(h.swapaxes(1, 2).reshape(users, 2, 6), errors, weights, steps=4)

    text = ",".join(map(str, weights))
    result = run("line", **options, **WMMSE, steps=4, user_weights=text, codec="complex128")
    assert distance(result.G[0], np.repeat(np.sqrt(known.power_limits), 2)[:, None] * wanted) < 1e-7


def test_a_user_gains_by_its_weight_and_gets_nothing_without_one(run):
    plain = run("line", **SMALL, **WMMSE).rate["per_user"]
    weighted = run("line", **SMALL, **WMMSE, user_weights="8,1,1,0").rate["per_user"]
    assert weighted[0] > plain[0]
    assert weighted[3] == 0


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"user_weights": "1,2"}, "one for each of the 4 users, not 2"),
        ({"user_weights": 2}, "one for each of the 4 users, not 1"),
        ({"user_weights": "1,-1,1,1"}, "none may be negative"),
        ({"user_weights": "1,nan,1,1"}, "must be finite"),
        ({"user_weights": "1,a,1,1"}, "give numbers with commas"),
        ({"user_weights": "0,0,0,0"}, "at least one must be above 0"),
        ({"steps": -1}, "from 0 to 10000, not -1"),
        ({"steps": 10**6}, "from 0 to 10000, not 1000000"),
        ({"steps": 2.5}, "a whole number"),
        ({"beta": 0}, "does not work with beta = 0"),
    ],
    ids=str,
)
def test_bad_options_are_refused_in_words(run, option, message):
    with pytest.raises(InputError, match=message):
        run("line", **SMALL, **WMMSE, **option)


def test_a_larger_beta_designs_for_more_noise_and_a_smaller_one_changes_nothing(run):
    options = SMALL | WMMSE | UNEQUAL_LIMITS | {"codec": "complex128"}
    plain = run("line", **options, noise_dbm=-90)
    beta = float(np.mean(plain.beta))
    cautious = run("line", **options, noise_dbm=-90, beta=100 * beta)
    assert distance(cautious.G, run("line", **options, noise_dbm=-70).G) < 1e-8
    assert distance(plain.G, run("line", **options, noise_dbm=-90, beta=beta / 100).G) < 1e-8


def test_each_batch_entry_is_designed_by_itself(run):
    rng = np.random.default_rng(0)
    h = rng.normal(size=(3, 2, 2, 2, 3, 2)) @ [1, 1j]
    options = WMMSE | {"layout": "batch,ue,ue_ant,bs,bs_ant", "beta": 0.1, "codec": "complex128"}
    together = run(h, **options).G
    for entry in range(3):
        assert distance(together[entry], run(h[entry : entry + 1], **options).G[0]) < 1e-9


@pytest.mark.parametrize("power", ["common", "stream", "fractional", "max-min"])
def test_another_rule_keeps_the_directions(run, power):
    options = SMALL | WMMSE | UNEQUAL_LIMITS | {"codec": "complex128", "steps": 3}
    own = run("line", **options).G[0]
    result = run("line", **options, power=power)
    norms = np.linalg.norm(result.G[0], axis=0)
    assert distance(result.G[0] / norms, own / np.linalg.norm(own, axis=0)) < 1e-9
    assert loads(result).max() <= 1 + 1e-9
    if power == "stream":
        assert norms == pytest.approx(norms[0])


def test_it_warns_of_a_receiver_that_it_does_not_design_for(run):
    def warnings(**options):
        result = run("line", **SMALL | options, algorithm="wmmse")
        return [warning for warning in result.warnings if "--receiver joint" in warning]

    assert warnings()[0].startswith("wmmse designs for the receiver joint")
    assert not warnings(receiver="joint")
    assert not warnings(user_antennas=1)
    assert not warnings(layers=1)


@pytest.mark.parametrize("users", [4, 8], ids=["more antennas", "more streams"])
def test_operations_agree_with_a_count_by_hand(run, users):
    m = 2
    streams = users * m
    antennas = 12
    entries = streams * antennas
    steps = 5
    batch = 2

    # Filtering the channel comes once for each set of receivers, and a solution for each price.
    filtering = m * entries
    if streams <= antennas:
        solution = streams * entries / 2 + streams**3 / 2 + m * streams**2 + streams * entries
    else:
        filtering += antennas * entries / 2 + m * entries
        solution = antennas**3 / 6 + antennas * entries
    one_receiver = m * m * streams / 2 + (4 / 3 + 1 / 2 + 1 / 6 + 1 / 2) * m**3
    receivers = streams * entries + users * one_receiver
    start = filtering + solution + 2 * entries
    step = receivers + filtering + 3 * solution + 2 * entries
    multiply_adds = batch * (start + steps * step + entries / 2)

    result = run("line", **SMALL | {"users": users}, **WMMSE, steps=steps, batch=batch)
    computing = result.data["computing"]
    assert computing["centre_operations"] == pytest.approx(8 * multiply_adds, abs=8)
    assert computing["by_class"]["channel"]["operations"] == computing["centre_operations"]


def test_the_limits_take_no_hop_of_their_own(run):
    options = SMALL | {"topology": "star", "backhaul": "fronthaul", "codec": "bfp6"}
    central = run("line", **options, algorithm="central", precoder=True)
    result = run("line", **options, **WMMSE)
    assert result.backhaul["messages"] == central.backhaul["messages"]
    assert loads(result).max() == pytest.approx(1, abs=0.05)


MOVING = {"blocks": 4, "speed_kmh": 3, "backhaul": "fronthaul", "age_ms": 1}
CASES = {
    "a mesh": UNEQUAL_LIMITS | {"batch": 2, "codec": "bfp8", "user_weights": "2,1,1,1"},
    "a centre at the switch": PILOTS | {"topology": "star", "codec": "floor", "strongest": 2},
    "parts": {"strongest": 1, "users": 3, "topology": "star"},
    "unequal antennas": {"station_antennas": [1, 2, 3, 4], "user_antennas": [3, 1, 2, 1]},
    "layers": {"layers": 1, "topology": "chain"},
    "prediction": MOVING | PILOTS | {"predict": 4, "topology": "star"},
    "rare sharing": MOVING | PILOTS | {"share_every": 2, "whole_carrier": True},
    "a still channel": {"blocks": 3, "aging": 1, "topology": "star"},
    "stream": {"power": "stream", "topology": "star"},
    "fractional": {"power": "fractional", "topology": "star"},
    "max-min": {"power": "max-min", "topology": "star"},
}


@pytest.mark.parametrize("case", CASES)
def test_daemons_give_the_result_of_one_process(run, on_daemons, case):
    options = SMALL | WMMSE | CASES[case] | {"real_time": False}
    here = run("line", **options)
    there = on_daemons("line", **options)
    assert here.rate["sum"] > 0
    assert distance(there.G, here.G) < 1e-9
    assert there.rate["sum"] == pytest.approx(here.rate["sum"])
    assert traffic(there) == traffic(here)
    assert there.data["computing"] == here.data["computing"]


@pytest.mark.parametrize("case", ["a mesh", "a centre at the switch", "prediction"])
def test_a_copy_of_the_file_is_a_plug_in_with_the_same_result(run, tmp_path, case):
    copy = shutil.copy(wmmse.__file__, tmp_path / "mine.py")
    options = SMALL | WMMSE | CASES[case]
    ours = run("line", **options)
    mine = run("line", **options | {"algorithm": f"{copy}:Wmmse"})
    assert distance(mine.G, ours.G) == 0
    assert mine.rate == ours.rate
    assert traffic(mine) == traffic(ours)
    assert mine.data["computing"] == ours.data["computing"]
    assert [warning.replace("Wmmse", "wmmse") for warning in mine.warnings] == ours.warnings
