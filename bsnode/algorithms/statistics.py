"""The covariance recursions of AMP and belief propagation (BP), on the average channel.

They need only each link's covariances, R at the user and T at the station, so the stations run
them once per change of statistics. For station l and user k, from V_l = I, a step is:

    C_kl = E[H_kl V_l H_kl^H] = tr(T_kl V_l) / N R_kl
    W_k  = (I + sum_l C_kl)^-1
    V_l  = (I + sum_k E[H_kl^H W_k H_kl])^-1 = (I + sum_k tr(R_kl W_k) / N T_kl)^-1

BP differs in that a station leaves its own C_kl out of W_k, and user k out of the V_l in C_kl.

Both stop when no station's V moves any more. Stopping early costs speed, never accuracy: the fixed
points of AMP and BP do not depend on these matrices.

Axes: U is a station's users, M a user's antennas and N a station's antennas. The batch axis has
the length 1, since all batch entries share the statistics.
"""

from typing import NamedTuple

import numpy as np

from bsnode.algorithms.base import Reduce, Share, Site
from bsnode.algorithms.linalg import Array, trace_of_product
from bsnode.algorithms.requests import Asking

SETTLED = 1e-3  # the relative change of V in one step, below which it counts as settled
CHECK_EVERY = 5  # steps; each check is a reduction over the whole network
MAX_STEPS = 200
# CCoI-aided AMP follows the iterates of its paper for at least this many rounds.
FAITHFUL_STEPS = 30


class StepMatrices(NamedTuple):
    """The matrices of one step of the recursion."""

    w: Array  # [1, U, M, M]
    v: Array  # [1, N, N]


def amp_matrices(site: Site) -> Asking[list[StepMatrices]]:
    """Return W and V for each round of CCoI-aided AMP, until they have settled."""
    steps, _ = yield from _recursion(site, leave_own_out=False, min_steps=FAITHFUL_STEPS)
    return steps


def bp_covariances(site: Site) -> Asking[Array]:
    """Return the covariance messages C_kl [1, U, M, M] that BP reaches on the average channel."""
    _, c = yield from _recursion(site, leave_own_out=True, min_steps=1)
    return c


def _recursion(
    site: Site, leave_own_out: bool, min_steps: int
) -> Asking[tuple[list[StepMatrices], Array]]:
    """Return each step's matrices, and the last C. `leave_own_out` makes it BP's recursion."""
    v = site.zero_x()[..., :1, :, :1] + site.eye_n  # an identity for each station of the site
    c = _mean_projection(site, v)
    steps = []
    for step in range(1, MAX_STEPS + 1):
        sums = yield from Share(covariances=c, others=leave_own_out, traffic="statistics")
        w = site.per_user.inverse(sums.covariances + site.eye_m, "statistics")
        last_v = v
        v = _mean_v(site, w)
        steps.append(StepMatrices(w, v))
        c = _mean_projection(site, v)
        if leave_own_out:
            cw = site.per_user.product(c, w, "statistics")
            c = site.per_user.solve(site.eye_m - cw, c, "statistics")  # by the inversion lemma

        if step >= min_steps and step % CHECK_EVERY == 0:
            relative_change = np.linalg.solve(last_v, v - last_v)
            mean_square = np.asarray(site.energy(relative_change)) / len(site.eye_n)
            largest = yield from Reduce(mean_square[..., None], np.maximum, "statistics")
            if largest[0] < SETTLED**2:
                break
    return steps, c


def _mean_projection(site: Site, v: Array) -> Array:
    """Return E[H V H^H] = tr(T V) / N R for each user, as [1, U, M, M]."""
    traces = trace_of_product(site.need("t"), site.to_users(v))
    site.per_user.count(len(site.eye_n) ** 2 / 2, "statistics")
    return np.asarray(traces[..., None, None] / len(site.eye_n) * site.need("r"))


def _mean_v(site: Site, w: Array) -> Array:
    """Return V = (I + sum_k tr(R_k W_k) / N T_k)^-1, as [1, N, N]."""
    n = len(site.eye_n)
    weights = trace_of_product(site.need("r"), w) / n
    # `site.total` adds up rows, so each T is laid out as one row for it.
    flat_sum = site.total(weights[..., None, None] * site.need("t").reshape(-1, 1, n * n))
    site.per_user.count((len(site.eye_m) ** 2 + n**2) / 2, "statistics")
    sigma = flat_sum.reshape(*flat_sum.shape[:-1], n, n)
    return site.per_station.inverse(site.eye_n + sigma, "statistics")
