"""From a Sionna channel to a result.

In Sionna, `h` is what `cir_to_ofdm_channel` returns, and the tensor can go in as it is. So that
this runs without Sionna, a random array of the same axes and scale stands in for it.
"""

import numpy as np

from orchestrator import run

# batch, users, user antennas, stations, station antennas, OFDM symbols, subcarriers
shape = (1, 6, 2, 4, 8, 1, 12)
rng = np.random.default_rng(0)
h = 1e-6 * (rng.normal(size=shape) + 1j * rng.normal(size=shape))

result = run(h, layout="sionna", tx_power_dbm=44, noise_dbm=-92, precoder=True, unit_norm=True)
print(result, "sum rate:", round(result.rate["sum"], 1), "bit/s/Hz")

first = h[0, ..., 0, 0].reshape(12, 32)
g = first.conj().T @ np.linalg.inv(first @ first.conj().T + result.beta * np.eye(12))
print("G differs from NumPy's by", abs(result.G[0] - g / np.linalg.norm(g, axis=0)).max())
