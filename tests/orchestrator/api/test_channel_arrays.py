"""What `channel` gives beside the channel, against the moments of its own draws."""

import copy

import numpy as np
import pytest

from orchestrator import InputError, channel
from tests.dense import distance

SMALL = {"stations": 3, "users": 2, "station_antennas": 3, "correlation": "exponential"}


def by_link(matrix):
    """Return [batch, streams, antennas] as [batch, users, stations, 2, 3]."""
    return matrix.reshape(-1, 2, 2, 3, 3).swapaxes(2, 3)


def test_the_statistics_are_the_moments_of_the_draws():
    given = channel("line", **SMALL, batch=4000, pilots=2, pilot_power_dbm=-10)
    h = by_link(given.h)
    error = by_link(given.h - given.known)
    traces = np.einsum("ulmm->ul", given.r)[..., None, None]
    for measured, stated in [
        ((abs(h) ** 2).mean((0, 3, 4)), given.gains),
        ((h @ h.conj().swapaxes(3, 4)).mean(0), given.r),
        ((h.conj().swapaxes(3, 4) @ h).mean(0), traces * given.t / 3),
        ((error.conj().swapaxes(3, 4) @ error).mean(0), given.errors),
    ]:
        for link in np.ndindex(2, 3):
            assert distance(measured[link], stated[link]) < 0.08


def test_drops_are_those_of_the_seeds_and_the_positions_those_of_a_run(run):
    many = channel("line", **SMALL, seed=5, drops=np.int64(3), snr_db=10)
    last = channel("line", **SMALL, seed=7, snr_db=10)
    for name in ("h", "known", "serving", "beta", "power", "noise", "gains", "r", "t", "errors"):
        assert np.array_equal(getattr(many, name)[2], getattr(last, name))
    assert not many.errors.any()
    facts = run("line", **SMALL, seed=7, algorithm="mr").scenario
    assert many.user_xy[2] == pytest.approx(np.array(facts["user_xy"]), abs=0.01)
    assert last.station_xy == pytest.approx(np.array(facts["station_xy"]), abs=0.01)
    assert channel("paper-small", drops=2).user_xy is None


def test_it_still_unpacks_into_eight_and_can_be_copied():
    given = channel("line", **SMALL)
    h, _, _, _, _, _, _, noise = given
    assert h is given.h
    assert noise is given.noise
    assert np.array_equal(copy.deepcopy(given).gains, given.gains)


@pytest.mark.parametrize("drops", [0, 1.5, "many"])
def test_bad_drops_are_refused(drops):
    with pytest.raises(InputError, match="whole number above 0"):
        channel("line", drops=drops)


def test_a_channel_file_has_no_drops():
    with pytest.raises(InputError, match="one drop"):
        channel(np.eye(2), layout="ue,bs", beta=1, drops=2)
