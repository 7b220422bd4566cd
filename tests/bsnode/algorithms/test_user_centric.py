import numpy as np
import pytest
from scipy.io import loadmat

from tests.dense import deployment, distance, matrix_of, timeline
from tests.reference_files import BOOK, BOOK_OPTIONS, needs_shared
from tests.released.record import RAGGED

SCHEMES = {
    "MMSE": "cluster",
    "P_MMSE": "p-mmse",
    "P_RZF": "p-rzf",
    "L_MMSE": "l-mmse",
    "LP_MMSE": "lp-mmse",
    "MR": "mr",
}
ESTIMATED = {"estimate_variable": "Hhat", "error_variable": "C", "power": "fractional"}
HARDENING = [f"SE_{name}" for name in list(SCHEMES)[:5]]
GENIE = [f"Gen_SE_{name}" for name in ("P_MMSE", "P_RZF", "LP_MMSE", "MR")]


def book_options(name):
    options = BOOK_OPTIONS | (
        {"power": "fractional", "estimate_variable": "H"} if "Perfect" in name else ESTIMATED
    )
    options |= {} if "All" in name else {"serving_variable": "D"}
    bound = "genie" if "Gen" in name else "hardening"
    return options | {"algorithm": SCHEMES[name.partition("SE_")[2]], "bound": bound}


@needs_shared
@pytest.mark.parametrize(
    "name", [*HARDENING, *GENIE, "All_SE_MMSE", "All_SE_L_MMSE", "Perfect_All_Gen_SE_MR"]
)
def test_rates_match_those_of_the_books_code(run, name):
    found = run(BOOK, **book_options(name), routing="anchor").rate["per_user"]
    assert found == pytest.approx(loadmat(BOOK)[name].ravel(), abs=1e-6)


@needs_shared
@pytest.mark.parametrize("algorithm", ["central", "pcg"])
def test_rzf_on_all_links_is_the_books_p_rzf(run, algorithm):
    options = book_options("All_SE_P_RZF") | {
        "algorithm": algorithm,
        "tol": 1e-9,
        "routing": "anchor",
    }
    wanted = loadmat(BOOK)["All_SE_P_RZF"].ravel()
    assert run(BOOK, **options).rate["per_user"] == pytest.approx(wanted, abs=1e-6)


@needs_shared
@pytest.mark.parametrize(("routing", "hops"), [("direct", 2), ("anchor", 3)])
def test_the_books_mmse_on_daemons(on_daemons, routing, hops):
    result = on_daemons(BOOK, **book_options("SE_MMSE"), routing=routing)
    assert result.rate["per_user"] == pytest.approx(loadmat(BOOK)["SE_MMSE"].ravel(), abs=1e-6)
    assert (result.control["daemons"], result.backhaul["hops"]) == (16, hops)


@pytest.mark.parametrize("routing", ["direct", "anchor"])
def test_a_column_is_mmse_on_its_clusters_antennas(run, routing):
    scenario = timeline("paper-small", **RAGGED).first
    network, h = scenario.network, matrix_of(scenario, False, entry=1)
    beta = np.repeat(scenario.beta, network.user_antennas)
    wanted = np.zeros(h.T.shape, complex)
    for user in range(5):
        own = network.antenna_rows(network.bs[scenario.serving & (network.ue == user)])
        streams = slice(*network.user_starts[user : user + 2])
        part = h[:, own]
        wanted[own, streams] = (
            part.conj().T @ np.linalg.inv(part @ part.conj().T + np.diag(beta))
        )[:, streams]
    result = run("paper-small", **RAGGED, algorithm="cluster", power="common", routing=routing)
    assert distance(result.G[1], wanted) < 1e-10
    assert distance(result.x, result.G @ result.s) < 1e-12


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "cluster", "routing": "anchor", "codec": "floor"},
        {"algorithm": "p-mmse", "routing": "direct", "csi_error": 0.1, "blocks": 3, "tau": 2},
        {"algorithm": "p-rzf", "routing": "anchor", "power": "common", "codec": "bfp9"},
        {"algorithm": "lp-mmse", "power": "stream", "pilots": 4},
        {"algorithm": "central", "power": "fractional", "codec": "floor"},
        {"algorithm": "auto", "power": "stream", "routing": "anchor"},
        {"algorithm": "admm", "power": "fractional", "rounds": 5},
    ],
    ids=str,
)
def test_any_grouping_of_stations_gives_the_same_result(run, on_daemons, options):
    wanted = run("paper-small", **RAGGED, **options)
    for daemons in (3, 7):
        found = on_daemons("paper-small", **RAGGED, **options, daemons=daemons)
        assert distance(found.x, wanted.x) < 1e-10
        assert found.rate["sum"] == pytest.approx(wanted.rate["sum"])
        assert found.backhaul["message_bytes"] == wanted.backhaul["message_bytes"] > 0


def test_bytes_match_a_count_by_hand(run):
    """Three stations of 2 antennas hear three users. Each user is served by two of them."""
    serving = np.array([[1, 1, 0], [0, 1, 1], [1, 0, 1]])
    options = {
        "stations": 3,
        "users": 3,
        "station_antennas": 2,
        "user_antennas": 1,
        "serving": serving,
    }
    csi, block, load = 3 * 2 * 16, 2 * 16, 8
    for routing, wanted in (("direct", 6 * (csi + load)), ("anchor", 3 * (csi + block) + 6 * load)):
        backhaul = run("paper-small", **options, algorithm="cluster", routing=routing).backhaul
        assert (
            backhaul["payload_bytes"] == backhaul["by_class"]["channel"]["payload_bytes"] == wanted
        )
    for algorithm in ("l-mmse", "lp-mmse", "mr"):
        assert (
            run("paper-small", **options, algorithm=algorithm, power="fractional").backhaul[
                "messages"
            ]
            == 0
        )


def test_the_floor_codec_keeps_the_rate_on_few_bytes(run):
    exact, lean = (
        run("cellular", algorithm="cluster", routing="anchor", codec=c)
        for c in ("complex128", "floor")
    )
    assert 0.98 < lean.rate["sum"] / exact.rate["sum"] < 1
    assert lean.backhaul["message_bytes"] <= 150_000
    assert lean.backhaul["hops"] == 3


def test_a_large_networks_columns_stay_sparse(run):
    result = run(
        "cellular", rings=5, algorithm="cluster", routing="anchor", precoder=True, horizon=19
    )
    scenario = timeline("cellular", rings=5, horizon=19).first
    through = abs(matrix_of(scenario, False) @ result.G[0]) ** 2
    sinr = np.diag(through) / (through.sum(1) - np.diag(through) + scenario.noise[0])
    assert result.rate["sum"] == pytest.approx(np.log2(1 + sinr).sum())
    assert result.W.shape == (1, 182 * 7, 8, 2)


def test_a_station_is_given_its_own_channels_and_its_users_symbols_alone():
    options = {"algorithm": "cluster", "strongest": 2}
    scenario, given = timeline("line", **options).first, deployment([4], "line", **options)
    own = scenario.network.bs == 4
    served = scenario.network.ue[own & scenario.serving]
    assert 0 < len(served) < own.sum()
    assert np.array_equal(given.inputs.s, scenario.s.reshape(1, 24, 2, 1)[:, served])
    assert np.array_equal(given.inputs.h, scenario.h[:, own & scenario.serving])
    assert np.array_equal(given.inputs.heard, scenario.h[:, own])
    assert [name for name, array in given.inputs if np.ndim(array)] == ["h", "s", "heard"]


@pytest.mark.parametrize("routing", ["direct", "anchor"])
def test_another_stations_channel_arrives_only_in_a_message(run, routing, monkeypatch):
    """With the CSI in the messages blanked, x at station 0 no longer depends on station 1's."""
    h = np.random.default_rng(0).normal(size=(2, 3, 2, 2)) + 0j
    other = h * np.array([1, 1j])[:, None] ** np.arange(3)[:, None, None]
    options = {"layout": "ue,ue_ant,bs,bs_ant", "beta": 0.1, "routing": routing, "power": "common"}

    def moves():
        before, after = (run(c, **options, algorithm="cluster").x[0, :2] for c in (h, other))
        return distance(after, before) > 1e-12

    assert moves()
    monkeypatch.setattr(
        "bsnode.wire.array_coder.ArrayCoder.encode", lambda _, array, form: bytes(array.nbytes)
    )
    assert not moves()
