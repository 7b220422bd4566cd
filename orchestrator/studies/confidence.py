"""Means with their 95% confidence intervals."""

import numpy as np
from scipy.special import stdtrit


def mean_and_band(values: list[float]) -> tuple[float, float]:
    """The mean, and half the width of its 95% confidence interval by Student's t."""
    count = len(values)
    if count < 2:
        return float(values[0]), 0.0
    half = stdtrit(count - 1, 0.975) * np.std(values, ddof=1) / np.sqrt(count)
    return float(np.mean(values)), float(half)


def with_band(mean: float, band: float, form: str = ".1f") -> str:
    """One seed has no interval."""
    return format(mean, form) + f" ± {band:{form}}" * bool(band)
