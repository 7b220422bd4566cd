"""`rate.ber`, against a count of the bit errors on simulated symbols."""

import math

import numpy as np
import pytest

from orchestrator import channel


def counted_errors(h, w, noise, points, symbols, rng):
    """Send Gray-mapped QAM through `h @ w`, and return the share of wrong bits at each instant."""
    levels = math.isqrt(points)
    unit = math.sqrt(2 * (points - 1) / 3)
    effective = h @ w
    sent = rng.integers(levels, size=(*effective.shape[:2], symbols, 2))
    s = (2 * sent - levels + 1) @ [1, 1j] / unit
    y = effective @ s + np.sqrt(noise / 2)[:, None] * (rng.normal(size=sent.shape) @ [1, 1j])
    equalized = unit * y / effective.diagonal(0, 1, 2)[..., None]
    parts = np.stack([equalized.real, equalized.imag], -1)
    decided = np.clip(np.rint((parts + levels - 1) / 2), 0, levels - 1).astype(int)
    wrong_bits = np.bitwise_count((sent ^ sent >> 1) ^ (decided ^ decided >> 1))
    return wrong_bits.mean((0, 1, 3)) / math.log2(levels)


@pytest.mark.parametrize(
    ("modulation", "points", "snr_db", "algorithm"),
    [
        ("qpsk", 4, -15, "central"),
        ("16qam", 16, 0, "central"),
        ("64qam", 64, 5, "central"),
        ("256qam", 256, -10, "central"),
        ("16qam", 16, 0, "mr"),  # interference dominates, and comes from 299 streams
    ],
)
def test_it_is_within_the_95_percent_interval_of_a_count(
    run, modulation, points, snr_db, algorithm
):
    options = {"snr_db": snr_db, "batch": 2}
    if algorithm == "mr":
        options |= {
            "users": 300,
            "user_antennas": 1,
            "stations": 40,
            "station_antennas": 16,
            "batch": 1,
        }
    result = run(
        "paper-small", **options, algorithm=algorithm, precoder=True, modulation=modulation
    )
    given = channel("paper-small", **options)
    rng = np.random.default_rng(1)
    shares = counted_errors(given.h, result.alpha * result.G, given.noise, points, 1000, rng)
    half_interval = 1.96 * shares.std() / math.sqrt(len(shares))
    assert half_interval < 0.05 * shares.mean()
    assert abs(result.rate["ber"] - shares.mean()) < half_interval


def test_it_overstates_the_errors_that_one_bounded_interferer_causes(run):
    h = np.array([[1, 0.3], [0.3, 1]])
    options = {"layout": "ue,bs", "snr_db": 40}
    result = run(h, **options, algorithm="mr", precoder=True)
    noise = channel(h, **options).noise
    rng = np.random.default_rng(0)
    assert not counted_errors(h, result.alpha * result.G, noise, 4, 3000, rng).any()
    assert result.rate["ber"] > 0.01


def test_many_blocks_have_their_mean_and_gaussian_symbols_none(run):
    result = run("line", algorithm="l-mmse", blocks=3)
    mean = np.mean([block["rate"]["ber"] for block in result.blocks])
    assert result.over_time["ber"] == pytest.approx(mean)
    assert run("line", algorithm="l-mmse", modulation="gaussian").rate["ber"] is None
