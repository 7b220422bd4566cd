"""From the bytes of a run's messages to those of a carrier.

A count has the `COLUMNS` below, and each way of scaling it is a vector of weights for them.
"""

from typing import NamedTuple, Self

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.wire.growth import PARTS
from bsnode.wire.reports import MESSAGE_COLUMNS
from orchestrator.spec import Spec

COLUMNS = MESSAGE_COLUMNS[3:]
CLASS_OF = np.array([0, 1, 2, 1, 2, 2, 2])  # each column's
AS_SENT = np.array([1, 1, 1, 0, 0, 0, 0.0])


class Scale(NamedTuple):
    precoders: float  # of the carrier
    one_precoder: Array  # its bytes in a block that renews shared CSI, statistics aside
    block: Array  # the same for all precoders
    mbps: Array

    @classmethod
    def of(cls, spec: Spec, batch: int, symbols: int, fed: bool) -> Self:
        """For a run of this size. A centre that is `fed` from the core has the symbols already."""
        prelog = 1 - (spec.pilots or 0) / (spec.coherence_samples or np.inf)
        precoders = 1e3 * spec.bandwidth_mhz / spec.precoder_khz
        samples = spec.precoder_khz * spec.block_ms * prelog

        def weights(count: float) -> Array:
            by_entry, by_sample = count / batch, count * samples / (batch * symbols)
            growth = np.array([by_entry - 1, by_entry - 1, by_sample - 1, -by_sample * fed])
            return np.concatenate([[0, 1, 1], growth / PARTS])

        between_changes = spec.tau * spec.block_ms if spec.tau else spec.statistics_ms
        share_every = spec.share_every if spec.whole_carrier else 1
        ms = np.array([between_changes, share_every * spec.block_ms, spec.block_ms])
        mbps = 8e-3 * (weights(precoders) + (CLASS_OF == 0)) / ms[CLASS_OF]
        return cls(precoders, weights(1), weights(precoders), mbps)
