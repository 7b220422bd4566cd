"""Which links cooperate."""

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.options.groups import SignalOptions
from orchestrator.world.network import Network


def serving_links(
    network: Network,
    strengths: Array,
    signals: SignalOptions,
    matrix: Array | None,
    allowed: Array | bool = True,
) -> Array:
    """[E]: those `allowed` that pass every rule given. A link of strength 0 never does."""
    serving: Array = (strengths > 0) & allowed
    if matrix is not None:
        wanted = network.users, network.stations
        if matrix.shape != wanted:
            hint = "; transpose it" if matrix.shape == wanted[::-1] else ""
            raise InputError(
                f"the serving matrix has shape {list(matrix.shape)}, "
                f"not [users, stations] = {list(wanted)}{hint}"
            )
        if not np.isin(matrix, (0, 1)).all():
            raise InputError("the serving matrix must hold only 0 and 1")
        serving &= matrix[network.ue, network.bs] == 1
    order = np.lexsort((-strengths * serving, network.ue))
    first = np.searchsorted(network.ue, network.ue)  # of each link's user
    if signals.threshold_db is not None:
        serving &= strengths >= strengths[order[first]] * 10 ** (-signals.threshold_db / 10)
    if signals.strongest is not None:
        serving[order[np.arange(len(order)) - first >= signals.strongest]] = False
    return serving
