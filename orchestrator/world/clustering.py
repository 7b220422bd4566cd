"""Choose each user's cluster: the stations that serve it.

A link from a station of the cluster is a serving link. The user's other links only interfere.
Shapes: E is the number of links, K of users and L of stations.
"""

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.world.network import Network


def serving_links(
    network: Network,
    strengths: Array,
    *,
    allowed: Array | None,
    serving_matrix: Array | None,
    threshold_db: float | None,
    strongest: int | None,
) -> Array:
    """Return the mask [E] of the links that pass every rule. A rule that is None is left out.

    `strengths` [E] are the links' mean squared norms, and a link of strength 0 never serves. First,
    a link must be in the mask `allowed` [E], and have a 1 in `serving_matrix` [K, L]. Among a
    user's links that are left, it must be within `threshold_db` of the best, and be one of the
    `strongest` best.
    """
    serving: Array = strengths > 0
    if allowed is not None:
        serving &= allowed
    if serving_matrix is not None:
        _check_serving_matrix(serving_matrix, network)
        serving &= serving_matrix[network.ue, network.bs] == 1

    # Links are sorted by user already, so this only moves each user's links among themselves:
    # the strongest comes first, and those that are ruled out come last.
    ranked_links = np.lexsort((-strengths * serving, network.ue))
    first_of_user = np.searchsorted(network.ue, network.ue)  # [E] where each link's user begins
    if threshold_db is not None:
        best_of_user = strengths[ranked_links[first_of_user]]
        serving &= strengths >= best_of_user * 10 ** (-threshold_db / 10)
    if strongest is not None:
        ranks = np.arange(len(ranked_links)) - first_of_user
        serving[ranked_links[ranks >= strongest]] = False
    return serving


def _check_serving_matrix(matrix: Array, network: Network) -> None:
    expected_shape = (network.users, network.stations)
    if matrix.shape != expected_shape:
        message = (
            f"the serving matrix has shape {list(matrix.shape)}, "
            f"not [users, stations] = {list(expected_shape)}"
        )
        if matrix.shape == expected_shape[::-1]:
            message += "; transpose it"
        raise InputError(message)
    if not np.isin(matrix, (0, 1)).all():
        raise InputError("the serving matrix must hold only 0 and 1")
