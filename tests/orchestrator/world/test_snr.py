"""The option `snr_db`, against its definition and against runs with the same noise."""

import numpy as np
import pytest

from orchestrator import InputError, channel


@pytest.mark.parametrize(("powers", "watts"), [({}, 1), ({"tx_power_dbm": [30, 40]}, [1, 10])])
def test_the_median_users_best_link_has_the_snr(powers, watts):
    h = np.array([[1, 0.1], [0.2, 0.5], [3, 1]])
    given = channel(h, layout="ue,bs", snr_db=7, **powers)
    best = (h**2 * watts).max(1)
    assert given.noise == pytest.approx([np.median(best) / 10**0.7] * 3)
    assert given.beta == pytest.approx(3 * given.noise / given.power.sum())


@pytest.mark.parametrize("preset", ["paper-small", "line", "cell-free-book"])
def test_beta_follows_it_on_a_preset_unless_it_is_given(preset):
    low, high = (channel(preset, snr_db=snr_db, batch=1) for snr_db in (0, 10))
    assert low.noise == pytest.approx(10 * high.noise, rel=1e-9, abs=0)
    assert low.beta == pytest.approx(10 * high.beta, rel=1e-9, abs=0)
    kept = channel(preset, snr_db=0, batch=1, beta=0.5)
    assert (kept.beta == 0.5).all()
    assert (kept.noise == low.noise).all()


def test_a_run_is_that_with_the_same_noise_and_pilots_suffer_from_it_too(run):
    options = {"algorithm": "l-mmse", "pilots": 8, "pilot_power_dbm": 10}
    result = run("line", snr_db=-20, **options)
    noise_dbm = 10 * np.log10(channel("line", snr_db=-20).noise[0]) + 30
    assert result.rate["sum"] == pytest.approx(
        run("line", noise_dbm=noise_dbm, **options).rate["sum"]
    )
    assert not result.warnings  # an SNR that was asked for is no sign of wrong units


def test_it_is_refused_beside_a_noise(run):
    with pytest.raises(InputError, match="snr_db sets the noise"):
        run("paper-small", snr_db=0, noise=1)


def test_a_presets_beta_is_not_kept_beside_another_noise_in_silence(run):
    options = {"stations": 2, "users": 2, "algorithm": "central", "noise": 1}
    assert "--beta none" in run("paper-small", **options).warnings[0]
    followed = run("paper-small", **options, beta="none")
    assert not followed.warnings
    assert followed.beta == 2  # 4 streams over 2 stations
