"""What the cables carry, block by block."""

from typing import NamedTuple, Self

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.evaluation.sizes import CLASS_OF, COLUMNS, Scale

_CHANNEL = CLASS_OF == 1


class Ledger(NamedTuple):
    """Counts are [directions, columns]. New clusters may add directions to a mesh."""

    carried: Array = np.zeros((0, len(COLUMNS)))
    renewals: Array = np.zeros(len(COLUMNS))  # the blocks that sent each column's class anew
    standing: Array = carried  # the latest such block's counts
    beside: Array = carried  # of the class channel in the latest block, if it shared no CSI

    def after(self, carried: Array, held: bool) -> Self:
        """One more block. One that has `held` on to shared CSI renews nothing of that class."""
        total, standing = (
            np.pad(own, ((0, len(carried) - len(own)), (0, 0)))
            for own in (self.carried, self.standing)
        )
        renewed = np.take(carried[:, :3].any(0), CLASS_OF) & ~(held & _CHANNEL)
        return type(self)(
            total + carried,
            self.renewals + renewed,
            np.where(renewed, carried, standing),
            carried * (held & _CHANNEL),
        )

    def mean_mbps(self, scale: Scale) -> Array:
        """[directions, columns]."""
        return np.asarray(self.carried * scale.mbps / np.maximum(self.renewals, 1))

    def latest_mbps(self, scale: Scale, share_every: int) -> Array:
        """[directions]. What is sent once for several blocks is spread over them."""
        return np.asarray(((self.standing + share_every * self.beside) @ scale.mbps).clip(0))
