import numpy as np
import pytest
from scipy.io import loadmat
from scipy.optimize import least_squares

from orchestrator.world.antenna_correlation import local_scattering
from tests.dense import distance, timeline
from tests.reference_files import BOOK, BOOK_OPTIONS, needs_shared


def by_link(matrices):
    return matrices.transpose(3, 2, 0, 1).reshape(160, 4, 4)


@needs_shared
def test_pilots_clusters_and_covariances_are_the_books():
    book, line = loadmat(BOOK), timeline(BOOK, **BOOK_OPTIONS, pilot_clusters=True)
    scenario = line.first
    assert 10 * np.log10(scenario.gains) == pytest.approx(book["gainOverNoisedB"].T.ravel())
    assert np.array_equal(scenario.pilots + 1, book["pilotIndex"].ravel())
    assert np.array_equal(scenario.serving, book["D"].T.ravel())
    estimated = line.drop.epoch.statistics.transmit_covariances()[:, 0] - scenario.errors
    for found, name in ((scenario.errors, "C"), (estimated, "B")):
        assert max(map(distance, found, by_link(book[name]))) < 1e-7


@pytest.mark.parametrize(
    "options", [{}, {"user_antennas": [1, 2, 2, 1], "rician_k_db": 0}], ids=str
)
def test_drawn_estimates_and_errors_have_the_stated_covariances(options):
    small = {"stations": 3, "users": 4, "pilots": 2, "batch": 8000, "area_m": 400}
    line = timeline("cell-free-book", **small, **options)
    scenario = line.first
    error, known = scenario.h - scenario.known, scenario.known - scenario.known.mean(0)

    def covariance(a, b):
        return np.einsum("bemi,bemj->eij", a.conj(), b) / len(a)

    whole = line.drop.epoch.statistics.transmit_covariances().sum(1)
    assert max(map(distance, covariance(error, error), scenario.errors)) < 0.05
    assert max(map(distance, covariance(known, known), whole - scenario.errors)) < 0.05


@needs_shared
def test_two_angle_scattering_gives_the_books_covariances():
    """The file has no angles, so two are fitted to the six numbers of each matrix."""
    for wanted in by_link(loadmat(BOOK)["R"])[::20]:

        def miss(angles, wanted=wanted):
            return (
                (local_scattering(angles[:1], angles[1], 4, 15)[0] - wanted / wanted[0, 0])
                .view(float)
                .ravel()
            )

        fits = [least_squares(miss, [start, 0.1], xtol=1e-12, gtol=1e-12) for start in (-1, 0, 1)]
        assert min(abs(fit.fun).max() for fit in fits) < 1e-5


def test_pilots_cost_their_share_of_a_block_and_shared_ones_cost_rate(run):
    options = {
        "stations": 12,
        "users": 8,
        "batch": 20,
        "algorithm": "l-mmse",
        "pilot_clusters": False,
    }

    def rate(pilots, samples):
        return run("cell-free-book", **options, pilots=pilots, coherence_samples=samples).rate[
            "sum"
        ]

    assert rate(4, 10) == pytest.approx(0.6 * rate(4, None))
    assert rate(1, None) < 0.8 * rate(8, None)
