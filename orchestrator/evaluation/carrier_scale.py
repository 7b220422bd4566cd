"""From the bytes of a run's messages to those of a whole carrier.

A count of bytes has the `COLUMNS` below: what was sent of each class, and how much of that grows
with the batch or with the symbols. Each way of scaling a count is a vector of weights for them.
"""

from typing import NamedTuple, Self

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.wire.growth import GROWTH_UNITS_PER_BYTE
from bsnode.wire.reports import MESSAGE_COLUMNS, TRAFFIC_CLASSES
from orchestrator.options.settings import CarrierSettings
from orchestrator.record.messages import STATISTICS

COLUMNS = MESSAGE_COLUMNS[STATISTICS:]
SYMBOLS_COLUMN = COLUMNS.index("symbols_by_sample")
AS_SENT = np.array([1, 1, 1, 0, 0, 0, 0.0])
_STATISTICS_ALONE = np.array([1, 0, 0, 0, 0, 0, 0.0])
_IN_CLASS = np.eye(len(TRAFFIC_CLASSES))[[0, 1, 2, 1, 2, 2, 2]]  # [columns, classes]


class CarrierScale(NamedTuple):
    """The weights that turn a block's counts into a carrier's bytes. Statistics have weight 0."""

    precoders: float
    one_precoder: Array
    all_precoders: Array

    @classmethod
    def of(cls, carrier: CarrierSettings, batch: int, symbols: int, symbols_free: bool) -> Self:
        """Return the scale for a run of this size.

        With `symbols_free`, a centre has the users' symbols already, so gathering them is free.
        """

        def weights(precoders: float) -> Array:
            by_entry = precoders / batch
            by_sample = precoders * carrier.samples / (batch * symbols)
            refund = -by_sample if symbols_free else 0.0
            growth = np.array([by_entry - 1, by_entry - 1, by_sample - 1, refund])
            return np.concatenate([[0, 1, 1], growth / GROWTH_UNITS_PER_BYTE])

        return cls(carrier.precoders, weights(1), weights(carrier.precoders))

    def by_class(self, counts: Array) -> Array:
        """Return a carrier's bytes [directions, classes], from counts [directions, columns]."""
        weights = self.all_precoders + _STATISTICS_ALONE
        return np.asarray(counts @ (weights[:, None] * _IN_CLASS))
