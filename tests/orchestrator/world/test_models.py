import numpy as np
import pytest
from scipy.special import j0

from orchestrator import InputError
from orchestrator.world.channel_matrix import ChannelMatrix
from orchestrator.world.symbols import draw_symbols
from tests.dense import distance, matrix_of, rzf, timeline

ONE_LINK = {"stations": 1, "users": 1, "batch": 20_000, "station_antennas": 4, "user_antennas": 2}


def covariance(h):
    vectors = h.reshape(len(h), -1)
    return vectors.T @ vectors.conj() / len(h)


def gains_db(line):
    network = line.first.network
    entries = network.user_antennas[network.ue] * network.station_antennas[network.bs]
    return 10 * np.log10(line.drop.epoch.statistics.strengths() / entries)


def ways(network):
    return (network.user_xy[network.ue] - network.station_xy[network.bs]) @ [1, 1j]


@pytest.mark.parametrize(
    ("preset", "options"),
    [
        ("paper-small", {}),
        ("line", {"correlation": "exponential", "correlation_rho": 0.8}),
        ("line", {"correlation": "local-scattering"}),
    ],
)
def test_sample_covariance_is_the_kronecker_product(preset, options):
    scenario = timeline(preset, **ONE_LINK, **options, algorithm="ccoi").first
    wanted = np.kron(scenario.r[0], scenario.t[0].T) / 4
    assert distance(covariance(scenario.h), wanted) < 0.03


def test_the_papers_gains_and_correlations_are_uniform():
    scenario = timeline("paper-small", stations=40, users=40, algorithm="ccoi").first
    gain, rho_t = scenario.r[:, 0, 0].real, scenario.t[:, 0, 1].real
    assert np.allclose(scenario.t[:, 0], rho_t[:, None] ** np.arange(4))
    for drawn in (gain, rho_t, scenario.r[:, 0, 1].real / gain):
        assert np.quantile(drawn, [0.1, 0.5, 0.9]) == pytest.approx([0.1, 0.5, 0.9], abs=0.04)


def test_local_scattering_equals_its_integral():
    options = ONE_LINK | {"batch": 1, "correlation": "local-scattering", "angular_spread_deg": 20}
    scenario = timeline("line", **options, algorithm="ccoi").first
    offsets = np.linspace(-6, 6, 4001)
    weights = np.exp(-(offsets**2) / 2)
    sines = np.sin(np.angle(ways(scenario.network)) + np.radians(20) * offsets)
    wanted = np.exp(1j * np.pi * np.outer(np.arange(4), sines)) @ weights / weights.sum()
    assert np.allclose(scenario.t[0, :, 0], wanted, atol=1e-6)


def test_rician_fading_keeps_the_gain():
    scenario = timeline("line", **ONE_LINK, rician_k_db=6, shadowing_db=0).first
    h, metres = scenario.h[:, 0], np.hypot(abs(ways(scenario.network)[0]), 10)
    assert (abs(h.mean(0)) ** 2).mean() / h.var(0).mean() == pytest.approx(10**0.6, rel=0.03)
    assert (abs(h) ** 2).mean() == pytest.approx(10**-3.05 * metres**-3.67, rel=0.02)


def test_the_cell_free_preset_has_its_sizes_path_loss_and_powers():
    line = timeline("cell-free")
    scenario, network = line.first, line.first.network
    assert (network.stations, network.users, network.station_starts[-1]) == (100, 40, 400)
    assert 900 < network.station_xy.max() < 1000
    shadowing = gains_db(line) + 30.5 + 36.7 * np.log10(np.hypot(abs(ways(network)), 10))
    assert (shadowing.mean(), shadowing.std()) == pytest.approx((0, 4), abs=0.2)
    assert scenario.power_limits == pytest.approx(0.2, rel=1e-5)
    assert scenario.beta / 10**-12.4 == pytest.approx(40 / 20, rel=1e-5)


def test_hexagonal_cells_sectors_and_wrap_around():
    options = {"shadowing_db": 0, "height_m": 0, "users": 570}
    line = timeline("cellular", **options, sectors=3)
    way = ways(line.first.network).reshape(570, 57)
    sites = line.first.network.station_xy[::3] @ [1, 1j]
    assert np.sort(abs(sites[:, None] - sites))[:, 1] == pytest.approx(200)
    assert np.array_equal(abs(way).argmin(1) // 3, np.arange(570) % 57 // 3)
    off = np.degrees(np.angle(way * np.exp(-2j * np.pi * np.arange(57) / 3)))
    wanted = -30.5 - 36.7 * np.log10(abs(way).clip(1)) + 8 - np.minimum(12 * (off / 65) ** 2, 30)
    assert np.allclose(gains_db(line), wanted.ravel())
    wrapped = gains_db(timeline("cellular", **options, wrap_around=True)).reshape(570, 19)
    # Every user then has its own site and six more within the same short reach.
    seventh = 10 ** ((-30.5 - np.sort(wrapped)[:, -7]) / 36.7)
    assert seventh.max() < 200 * (1 + 1 / np.sqrt(3))


def test_clusters_follow_a_count_a_threshold_or_a_matrix():
    options = {"strongest": None}
    gains = gains_db(timeline("cellular")).reshape(38, 19)
    best = timeline("cellular", strongest=3).first.serving.reshape(38, 19)
    assert np.array_equal(best, gains >= np.sort(gains)[:, [-3]])
    near = timeline("cellular", **options, threshold_db=12).first.serving.reshape(38, 19)
    assert np.array_equal(near, gains >= gains.max(1, keepdims=True) - 12)
    assert np.array_equal(timeline("cellular", serving=near).first.serving, near.ravel())
    with pytest.raises(InputError, match="transpose it"):
        timeline("cellular", serving=near.T)


@pytest.mark.parametrize(
    ("name", "points"),
    [("qpsk", 4), ("16qam", 16), ("64qam", 64), ("256qam", 256), ("gaussian", 40_000)],
)
def test_symbols_have_unit_energy(name, points):
    s = draw_symbols(name, (1, 200, 200), np.random.default_rng(0))
    assert len(np.unique(s)) == points
    assert (abs(s) ** 2).mean() == pytest.approx(1, abs=0.02)


def test_blocks_correlate_by_j0_and_an_estimate_misses_its_share():
    line = timeline("paper-small", **ONE_LINK, speed_kmh=60, blocks=2, csi_error=0.2)
    old, (new, changed) = line.first, line.next_block(line.first, 1)
    power = np.vdot(old.h, old.h).real
    assert changed == {"channel", "data"}
    assert np.vdot(old.h, new.h).real / power == pytest.approx(j0(2 * np.pi * 0.1946), abs=0.01)
    error = old.h - old.known
    assert np.vdot(error, error).real / power == pytest.approx(0.2, abs=0.01)
    assert abs(np.vdot(error, old.known)) / power < 0.01


def test_a_large_network_is_solved_sparsely_and_rightly():
    scenario = timeline("cellular", rings=6, batch=2, symbols=2).first
    matrix = ChannelMatrix(scenario.network, scenario.h, scenario.serving)
    assert matrix.dense is None
    for beta in (scenario.beta, 0 * scenario.beta):
        wanted = rzf(matrix_of(scenario, entry=1), scenario.s[1], beta[0])
        assert distance(matrix.rzf(beta)(scenario.s)[1], wanted) < 1e-8


@pytest.mark.parametrize(("stations", "dense"), [(3, True), (40, False)])
def test_exact_rzf_with_more_streams_than_antennas(stations, dense):
    scenario = timeline("line", stations=stations, users=10 * stations, symbols=2).first
    matrix = ChannelMatrix(scenario.network, scenario.h, scenario.serving)
    beta = scenario.beta * np.linspace(1, 3, 10 * stations)
    wanted = rzf(matrix_of(scenario), scenario.s[0], np.repeat(beta, 2))
    assert (matrix.dense is not None) == dense
    assert distance(matrix.rzf(beta)(scenario.s), wanted) < 1e-8


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rings": 3}, "rings has no effect on the kronecker model"),
        ({"layout": "sionna"}, "layout has no effect"),
        ({"algoritm": "bp"}, "did you mean 'algorithm'"),
        ({"algorithm": "ampp"}, "did you mean 'amp'"),
        ({"beta": [0.1, 0.2]}, "one per user"),
        ({"tx_power_dbm": 3}, "go together"),
        ({"codec": "bfp5"}, "bfp6 to bfp16"),
        ({"rho": 0.1}, "auto does not work with rho; use admm"),
        ({"symbols": np.ones(5)}, "streams = 32"),
        ({"stations": 20_000, "users": 100_000}, "the limit is"),
    ],
)
def test_bad_options_name_the_cause(run, options, words):
    with pytest.raises(InputError, match=words):
        run("paper-small", **options)
