"""Covariance recursions that need R and T alone, run once per change of statistics.

Both stop when no station's V moves any more. Stopping early costs speed, never accuracy: the fixed
points of AMP and BP do not depend on these matrices.
"""

from typing import Any

import numpy as np

from bsnode.algorithms.base import Reduce, Share, Site
from bsnode.algorithms.linalg import Array, trace_of_product
from bsnode.algorithms.requests import Asking

SETTLED = 1e-3
CHECK_EVERY = 5
MOST_STEPS = 200
# CCoI-aided AMP follows the paper's iterates for at least this many rounds.
FAITHFUL_STEPS = 30


def amp_matrices(site: Site) -> Asking[list[tuple[Array, Array]]]:
    """(Omega_k + I)^-1 and V_l for each round of CCoI-aided AMP."""
    return (yield from _recursion(site, others=False, least=FAITHFUL_STEPS))[0]


def bp_covariances(site: Site) -> Asking[Array]:
    """The C_kl [1, U, M, M] that BP reaches on the average channel."""
    return (yield from _recursion(site, others=True, least=1))[1]


def _recursion(site: Site, others: bool, least: int) -> Asking[tuple[list[Any], Array]]:
    v, matrices = site.zero_x()[..., :1, :, :1] + site.eye_n, []
    c = _mean_projection(site, v)
    for step in range(1, MOST_STEPS + 1):
        sums = yield from Share(covariances=c, others=others, traffic="statistics")
        w = np.linalg.inv(sums.covariances + site.eye_m)
        old, v = v, _mean_v(site, w)
        matrices.append((w, v))
        c = _mean_projection(site, v)
        c = np.linalg.solve(site.eye_m - c @ w, c) if others else c
        if step >= least and step % CHECK_EVERY == 0:
            change = np.asarray(site.energy(np.linalg.solve(old, v - old))) / len(site.eye_n)
            if (yield from Reduce(change[..., None], np.maximum, "statistics"))[0] < SETTLED**2:
                break
    return matrices, c


def _mean_projection(site: Site, v: Array) -> Array:
    """E[H V H^H] = tr(T V) / N * R, as [1, U, M, M]."""
    traces = trace_of_product(site.need("t"), site.to_users(v))
    return np.asarray(traces[..., None, None] / len(site.eye_n) * site.need("r"))


def _mean_v(site: Site, w: Array) -> Array:
    """(I + sum_k E[H^H W H])^-1, with E[H^H W H] = tr(R W) / N * T."""
    weights = trace_of_product(site.need("r"), w) / (n := len(site.eye_n))
    total = site.total(weights[..., None, None] * site.need("t").reshape(-1, 1, n * n))
    return np.linalg.inv(site.eye_n + total.reshape(*total.shape[:-1], n, n))
