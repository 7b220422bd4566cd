"""Train the allocator for the sum rate, and write weights.npz. Usage: python train.py [STEPS]"""

import sys

import numpy as np
from allocator import precode
from scipy.optimize import minimize

from orchestrator import channel

STATIONS, USERS, M, N, HIDDEN = 4, 6, 2, 4, 4
NETWORK = {"stations": STATIONS, "users": USERS, "station_antennas": N, "strongest": None}


def training_set() -> np.ndarray:
    """Return channels [samples, streams, antennas] at three SNRs, for a noise and limits of 1."""
    samples = []
    for snr_db in (0, 15, 30):
        data = channel("line", **NETWORK, snr_db=snr_db, drops=30, seed=1000 + 10 * snr_db)
        samples.append(data.h[:, 0] * np.sqrt(data.power[:, :1] / data.noise[:, :1])[..., None])
    return np.concatenate(samples)


def sum_rate(h: np.ndarray, weights: dict[str, np.ndarray]) -> float:
    """Return the mean sum rate under the receiver `joint`, as the testbed finds it."""
    by_station = h.reshape(-1, USERS, M, STATIONS, N).transpose(0, 3, 1, 2, 4)
    w = precode(by_station, weights).conj().transpose(0, 1, 4, 2, 3)
    received = (h @ w.reshape(-1, STATIONS * N, USERS * M)).reshape(-1, USERS, M, USERS, M)
    covariances = np.einsum("bkmjs,bknjs->bkjmn", received, received.conj())  # of j's signal at k
    everything = covariances.sum(2) + np.eye(M)
    disturbance = everything - np.einsum("bkkmn->bkmn", covariances)
    nats = np.linalg.slogdet(everything).logabsdet - np.linalg.slogdet(disturbance).logabsdet
    return nats.sum(1).mean() / np.log(2)


def as_weights(vector: np.ndarray) -> dict[str, np.ndarray]:
    rows = vector.reshape(4, HIDDEN)
    return {"first": rows[:2], "bias": rows[2], "second": rows[3]}


if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    h = training_set()
    start = np.random.default_rng(0).normal(0, 0.3, 4 * HIDDEN)
    found = minimize(lambda x: -sum_rate(h, as_weights(x)), start, options={"maxiter": steps})
    print(f"sum rate {sum_rate(h, as_weights(start)):.1f} at first, and {-found.fun:.1f} trained")
    np.savez("weights.npz", **as_weights(found.x))
