"""Means with their 95% confidence intervals. A band is half the width of such an interval."""

import numpy as np
from scipy.special import stdtrit


def mean_and_band(values: list[float]) -> tuple[float, float]:
    """Return the mean, and its band by Student's t. The band of a single value is 0."""
    count = len(values)
    if count < 2:
        return float(values[0]), 0.0
    t_quantile = stdtrit(count - 1, 0.975)
    band = t_quantile * np.std(values, ddof=1) / np.sqrt(count)
    return float(np.mean(values)), float(band)


def format_with_band(mean: float, band: float, form: str = ".1f") -> str:
    """Return a text such as `12.3 ± 0.4`, or the mean alone if the band is 0."""
    if not band:
        return f"{mean:{form}}"
    return f"{mean:{form}} ± {band:{form}}"
