"""Each statement of the manual's "What a station knows", held against a run."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from bsnode.algorithms import ALGORITHMS, Algorithm, Contract, Site
from orchestrator import channel
from tests.dense import distance
from tests.families import gaussian

# Three users of two antennas, each with its own beta, and two stations of four antennas.
BETA = np.array([0.5, 2.0, 8.0])
BETA_0 = 2.0
H = gaussian(np.random.default_rng(0), 5, 3, 2, 2, 4)
SERVING = np.array([[1, 0], [1, 1], [1, 1]])
GIVEN = {"layout": "batch,ue,ue_ant,bs,bs_ant", "beta": BETA, "serving": SERVING}
SYMBOLS = 3 * gaussian(np.random.default_rng(1), 5, 6, 2)
MAGNITUDE = abs(SYMBOLS).mean()
DRAWN = {"stations": 2, "users": 3, "station_antennas": 4, "user_antennas": 2, "batch": 3000}
DRAWN |= {"strongest": 2}


@pytest.fixture
def spy(run, monkeypatch):
    """Give a function that returns a run's sites by station, and its result. x is all ones."""

    def sites_of(source, contract=None, **options):
        sites = {}

        class Spy(Algorithm):
            def round(self):
                sites[self.site.station] = self.site
                self.x = self.site.zero_x() + 1e-3

        members = {"contract": Contract(**contract or {})}
        monkeypatch.setitem(ALGORITHMS, "spy", type("Spy", (Spy,), members))
        result = run(source, **options, algorithm="spy", rates="none")
        return sites, result

    return sites_of


def mean_outer_products(rows):
    """Return E[e^H e] as [V, N, N], over the draws of rows [B, V, N]."""
    return np.einsum("bvi,bvj->vij", rows.conj(), rows) / len(rows)


def test_the_manual_names_every_field():
    manual = (Path(__file__).parents[3] / "docs/scheme-interface.md").read_text()
    section = manual.partition("## What a station knows")[2].partition("\n## ")[0]
    names = {field.name for field in dataclasses.fields(Site)} - {"charges", "randomness"}
    assert [name for name in names if f"`{name}" not in section] == []


def test_channels_noise_and_powers(spy):
    options = GIVEN | {"tx_power_dbm": [30, 20], "noise_dbm": 10}
    sites, _ = spy(H, {"needs": {"heard", "gains"}, "pattern": "centre"}, **options)
    site = sites[1]
    assert site.h == approx(H[:, 1:, :, 1] / np.sqrt(BETA[1:, None, None]))
    assert site.heard == approx((H[:, :, :, 1] / np.sqrt(BETA[:, None, None])).reshape(5, 6, 4))
    assert site.noise == approx(0.01 / BETA[1:])
    assert site.limit == approx([0.1, 0.1])
    assert site.power_per_stream == approx(1.1 / 6)
    assert site.gains == approx((abs(H[:, 1:, :, 1]) ** 2).mean((0, 2, 3)) / BETA_0)
    assert (site.errors, site.strengths, site.whitener) == (None, None, None)
    [centre] = [site for site in sites.values() if site.place.parent is None]
    assert centre.limits == approx([1, 0.1])

    snr = site.limit * (abs(site.h) ** 2).sum((2, 3)) / site.noise
    assert snr == approx(0.1 * (abs(H[:, 1:, :, 1]) ** 2).sum((2, 3)) / 0.01)

    assert (site.users.tolist(), site.antennas.tolist()) == ([1, 2], [2, 2])
    assert sites[0].degree.tolist() == [1, 2, 2]
    assert sites[0].portion.ravel() == approx([1, 0.5, 0.5])
    assert site.anchored.tolist() == (~sites[0].anchored[1:]).tolist()
    assert site.place.streams.tolist() == [[2, 3], [4, 5]]
    assert site.place.heard_streams.tolist() == list(range(6))
    assert (site.place.all_streams, site.place.all_users) == (6, 3)
    assert site.around.clusters == {1: (0, 1), 2: (0, 1)}
    assert (site.overloaded, site.hardening) == (False, False)


def test_the_default_beta_makes_the_noise_equal_to_the_power_per_stream(spy):
    sites, _ = spy("line", stations=3, users=4)
    assert sites[1].noise == approx(sites[1].power_per_stream)


def test_a_beta_of_zero(spy):
    contract = {"accepts": {"zero_beta"}}
    sites, _ = spy(H, contract, **GIVEN | {"beta": np.array([0, 2.0, 8.0]), "noise": 1})
    assert sites[0].h[:, 0] == approx(H[:, 0, :, 0] / np.sqrt(5))
    assert sites[0].ridge.tolist() == [[0, 0], [1, 1], [1, 1]]

    sites, _ = spy(H, contract, **GIVEN | {"beta": 0, "noise": 1})
    squared_norms = (abs(H) ** 2).sum((2, 4)).mean(0)[SERVING > 0]
    assert sites[0].h == approx(H[:, :, :, 0] / np.sqrt(np.median(squared_norms)))


@pytest.mark.parametrize(
    ("power", "s_factors", "x_factor"),
    [("common", np.sqrt(BETA_0 / BETA), BETA_0**-0.5), ("own", np.ones(3), 1)],
)
def test_symbols_and_x(spy, power, s_factors, x_factor):
    options = GIVEN | {"symbols": SYMBOLS, "power": power}
    sites, result = spy(H, **options)
    wanted = SYMBOLS.reshape(5, 3, 2, 2) / MAGNITUDE * s_factors[:, None, None]
    assert sites[0].s == approx(wanted)
    assert result.x == approx(np.full((5, 8, 2), 1e-3 * MAGNITUDE * x_factor))

    sites, _ = spy(H, {"needs": {"feed"}, "pattern": "chain"}, **options)
    [root] = [site for site in sites.values() if site.feed]
    assert (root.place.parent, root.s.any()) == (None, False)
    assert root.feed.s == approx(wanted.reshape(5, 6, 2))

    sites, _ = spy(H, **GIVEN, power=power, precoder=True)
    assert sites[0].s[0] == approx(np.eye(6).reshape(3, 2, 6) * s_factors[:, None, None])


def test_statistics_are_those_of_the_draws(spy):
    sites, _ = spy("line", {"needs": {"statistics", "gains"}}, **DRAWN, beta=1e-10 * BETA)
    site = sites[0]
    at_user = (site.h @ site.h_adjoint).mean(0)
    at_station = (site.h_adjoint @ site.h).mean(0)
    for user in range(3):
        assert distance(site.r[user], at_user[user]) < 0.1
        assert distance(site.t[user], 4 * at_station[user] / np.trace(at_station[user])) < 0.1
    assert site.gains == approx((abs(site.h) ** 2).mean((0, 2, 3)) * BETA / BETA_0, rel=0.1)


def test_errors_are_those_of_the_estimates(spy):
    options = DRAWN | {"pilots": 6, "pilot_power_dbm": -20}
    sites, _ = spy("line", {"needs": {"heard"}}, **options)
    truth = channel("line", **options)
    roots = np.sqrt(truth.beta[:, None])
    assert sites[0].heard == approx(truth.known[:, :, :4] / roots)
    errors = mean_outer_products((truth.h - truth.known)[:, :, :4] / roots)
    for stream in range(6):
        assert distance(sites[0].errors[stream], errors[stream]) < 0.15


def test_innovations_are_what_the_fresh_measurement_adds(spy):
    sites, _ = spy("line", {"needs": {"fresh"}}, **DRAWN, speed_kmh=10, age_ms=4)
    site = sites[0]
    assert site.age == 4e-3
    innovations = mean_outer_products(site.fresh - site.heard)
    for stream in range(6):
        assert distance(site.innovations[stream], innovations[stream]) < 0.15


def test_the_whitener_under_prediction(spy):
    options = DRAWN | {"batch": 2, "pilots": 6, "predict": 2, "speed_kmh": 10, "age_ms": 4}
    sites, result = spy("line", {"needs": {"heard"}, "target": "rzf"}, **options)
    site = sites[0]
    [q] = site.whitener
    assert np.linalg.inv(q @ q) == approx(np.eye(4) + site.errors.sum(0))
    assert site.stacked == approx(site.heard @ q)
    x = result.x[0, :4, 0]
    assert x / np.linalg.norm(x) == approx(q.sum(1) / np.linalg.norm(q.sum(1)))


def test_strengths_from_a_files_covariances(spy, tmp_path):
    r = np.broadcast_to(3 * np.eye(2), (3, 2, 2, 2))
    t = np.broadcast_to(np.eye(4), (3, 2, 4, 4))
    np.savez(tmp_path / "given.npz", H=H, R=r, T=t)
    options = GIVEN | {"variable": "H", "r_variable": "R", "t_variable": "T"}
    sites, _ = spy(str(tmp_path / "given.npz"), {"needs": {"gains", "statistics"}}, **options)
    assert sites[0].strengths == approx(3 / BETA)
    assert sites[0].r == approx(r[:, 0] / BETA[:, None, None])


def test_rounded_is_in_the_runs_codec(spy):
    sites, _ = spy(H, **GIVEN, codec="complex64")
    assert np.array_equal(sites[0].rounded(H, "values"), H.astype(np.complex64))
