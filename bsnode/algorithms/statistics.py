"""Covariance recursions that need R and T alone, run once per change of statistics.

Both stop when no station's V moves any more. Stopping early costs speed, never accuracy: the fixed
points of AMP and BP do not depend on these matrices.
"""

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
    matrices = []
    v = _first_v(site)
    for step in range(1, MOST_STEPS + 1):
        sums = yield from Share(covariances=_mean_projection(site, v), traffic="statistics")
        w = np.linalg.inv(sums.covariances + site.eye_m)
        old, v = v, _mean_v(site, w)
        matrices.append((w, v))
        if step >= FAITHFUL_STEPS and (yield from _settled(site, step, v, old)):
            break
    return matrices


def bp_covariances(site: Site) -> Asking[Array]:
    """The C_kl [1, U, M, M] that BP reaches on the average channel."""
    v = _first_v(site)
    c = _mean_projection(site, v)
    for step in range(1, MOST_STEPS + 1):
        sums = yield from Share(covariances=c, others=True, traffic="statistics")
        w = np.linalg.inv(sums.covariances + site.eye_m)
        old, v = v, _mean_v(site, w)
        s = _mean_projection(site, v)
        c = np.linalg.solve(site.eye_m - s @ w, s)
        if (yield from _settled(site, step, v, old)):
            break
    return c


def _first_v(site: Site) -> Array:
    """Each station's identity, with a batch of one."""
    return site.zero_x()[..., :1, :, :1] + site.eye_n


def _mean_projection(site: Site, v: Array) -> Array:
    """E[H V H^H] = tr(T V) / N * R, as [1, U, M, M]."""
    assert site.r is not None and site.t is not None
    traces = trace_of_product(site.t, site.to_users(v))
    c: Array = traces[..., None, None] / len(site.eye_n) * site.r
    return c


def _mean_v(site: Site, w: Array) -> Array:
    """(I + sum_k E[H^H W H])^-1, with E[H^H W H] = tr(R W) / N * T."""
    assert site.r is not None and site.t is not None
    weights = trace_of_product(site.r, w) / len(site.eye_n)
    n = len(site.eye_n)
    total = site.total(weights[..., None, None] * site.t.reshape(-1, 1, n * n))
    return np.linalg.inv(site.eye_n + total.reshape(*total.shape[:-1], n, n))


def _settled(site: Site, step: int, v: Array, old: Array) -> Asking[bool]:
    if step % CHECK_EVERY:
        return False
    change = np.asarray(site.energy(np.linalg.solve(old, v - old))) / len(site.eye_n)
    largest = yield from Reduce(change[..., None], np.maximum, "statistics")
    return bool(largest[0] < SETTLED**2)
