"""Local MMSE, with a small neural network that shares each station's power among its users."""

import numpy as np

from bsnode.algorithms import Beamformer, Contract, Option


def precode(g: np.ndarray, weights: dict[str, np.ndarray]) -> np.ndarray:
    """Return a station's weights, like `g`, with a power of at most 1.

    `g` [..., users, user antennas, antennas] is its channel, for a noise and a power limit of 1.
    """
    *leading, users, m, n = g.shape
    rows = g.reshape(*leading, users * m, n)
    gram = rows.conj().swapaxes(-1, -2) @ rows + users * m * np.eye(n)
    directions = (rows @ np.linalg.inv(gram)).reshape(g.shape)
    directions /= np.linalg.norm(directions, axis=(-2, -1), keepdims=True)

    # The network sees each user's SNR, and how far that is below the station's best.
    log_snr = np.log10((abs(g) ** 2).sum((-2, -1)))
    features = np.stack([log_snr / 3, log_snr - log_snr.max(-1, keepdims=True)], -1)
    hidden = np.tanh(features @ weights["first"] + weights["bias"])
    wishes = np.exp(hidden @ weights["second"])
    shares = wishes / (wishes.sum(-1, keepdims=True) + 0.1)  # it may also hold power back
    return np.sqrt(shares)[..., None, None] * directions


class Allocator(Beamformer):
    contract = Contract(
        pattern="nobody",
        power="own",
        options={"weights": Option(None, "the file that train.py writes", array=True)},
    )

    def directions(self) -> np.ndarray:
        site = self.site
        limit = site.limit[:, None, None]
        g = site.h * np.sqrt(limit / site.noise[:, None, None])
        return np.sqrt(limit) * precode(g, self.params["weights"])
