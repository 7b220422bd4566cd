"""The uncoded bit error rate of square QAM with Gray's mapping, in Gaussian noise.

The real and the imaginary part each carry one of the levels ..., -3, -1, 1, 3, ..., and the
receiver decides for the nearest. Its boundaries lie at the distances 1, 3, 5, ... from the level
that was sent. Noise that crosses one changes one bit, for the worse or for the better. So

    BER = sum over i of w_i Q((2 i + 1) / sigma)

where w_i is the mean change in the share of wrong bits at the i-th boundary. This is exact, also at
a low SINR, if interference and noise together are Gaussian.
"""

import math
from functools import cache

import numpy as np
from scipy.special import erfc

from bsnode.algorithms.linalg import Array

POINTS = {"qpsk": 4, "16qam": 16, "64qam": 64, "256qam": 256}  # the modulations that have bits


def bit_error_rates(sinr: Array, modulation: str) -> Array:
    """Return the bit error rate at each of these SINRs."""
    points = POINTS[modulation]
    symbol_energy = 2 * (points - 1) / 3
    # This is 1 / (sigma sqrt 2), where sigma^2 is the noise's variance in each of the two parts.
    scale = np.sqrt(sinr / symbol_energy)
    rates = np.zeros(sinr.shape)
    for boundary, weight in enumerate(_boundary_weights(math.isqrt(points))):
        rates += weight * erfc((2 * boundary + 1) * scale) / 2
    return rates


@cache
def _boundary_weights(levels: int) -> list[float]:
    """Return w_i for each boundary, counted outwards from the level that was sent."""
    codes = [level ^ (level >> 1) for level in range(levels)]
    bits = math.log2(levels)
    weights = [0.0] * (levels - 1)
    for sent, code in enumerate(codes):
        wrong_bits = [(code ^ other).bit_count() for other in codes]
        for outwards in (wrong_bits[sent:], wrong_bits[sent::-1]):
            for boundary, change in enumerate(np.diff(outwards).tolist()):
                weights[boundary] += change / (levels * bits)
    return weights
