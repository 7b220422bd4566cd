"""From the bytes of a small run's messages to those of a whole carrier.

A run precodes a few draws of the channel (its batch) and a few symbols. A real carrier has many
precoders side by side, and each serves many symbols, or samples, in a block. Its messages would be
longer, but not in proportion, because headers do not grow. So bytes are counted in `COLUMNS`:

    statistics_bytes, channel_bytes, data_bytes   what was sent of each class of traffic
    channel_by_entry, data_by_entry               the parts that grow with the batch's entries
    data_by_sample                                the part that grows with entries times symbols
    symbols_by_sample                             of that part, users' symbols sent to a centre

The last four are in units of 1 / `GROWTH_UNITS_PER_BYTE` of a byte. Each way of scaling such counts
is a vector with a weight for each column, and the scaled bytes are `counts @ weights`.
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

AS_SENT = np.array([1, 1, 1, 0, 0, 0, 0], float)  # the weights that give the run's own bytes
_STATISTICS_ALONE = np.array([1, 0, 0, 0, 0, 0, 0], float)
_CLASS_OF_COLUMN = [0, 1, 2, 1, 2, 2, 2]  # among `TRAFFIC_CLASSES`
_IN_CLASS = np.eye(len(TRAFFIC_CLASSES))[_CLASS_OF_COLUMN]  # [columns, classes]


class CarrierScale(NamedTuple):
    """The weights that turn a block's byte counts into a carrier's bytes.

    Statistics have weight 0 in both vectors, since all precoders share one exchange of them.
    """

    precoders: float  # how many lie side by side on the carrier
    one_precoder: Array  # [columns] for the messages of one of them
    all_precoders: Array  # [columns] for the messages of all

    @classmethod
    def of(cls, carrier: CarrierSettings, batch: int, symbols: int, symbols_free: bool) -> Self:
        """Return the scale for a run with this batch and so many symbols.

        With `symbols_free`, a centre has the users' symbols already, so gathering them is free.
        """

        def weights(precoders: float) -> Array:
            entry_factor = precoders / batch
            sample_factor = precoders * carrier.samples / (batch * symbols)
            symbols_refund = -sample_factor if symbols_free else 0.0
            # The first three columns count every byte once. So growth adds its factor less 1.
            growth = np.array(
                [entry_factor - 1, entry_factor - 1, sample_factor - 1, symbols_refund]
            )
            return np.concatenate([[0, 1, 1], growth / GROWTH_UNITS_PER_BYTE])

        return cls(carrier.precoders, weights(1), weights(carrier.precoders))

    def by_class(self, counts: Array) -> Array:
        """Return a carrier's bytes [directions, classes], from counts [directions, columns].

        Here the statistics are included, as they were sent.
        """
        weights = self.all_precoders + _STATISTICS_ALONE
        return np.asarray(counts @ (weights[:, None] * _IN_CLASS))
