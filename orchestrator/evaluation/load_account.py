"""A coherence block's load, in bytes a second. Only here do bytes become a load.

What is sent once for several blocks, such as shared CSI, is paid off in equal parts over the blocks
that it serves. So the mean of the blocks' loads is the run's bytes over the run's time.

Two things outlast a run: the CSI of a run of one block, and statistics that a run sends only once.
They are charged as if the run went on, and sent them again as often as its options say.

A cable has two directions, and arrays have a row for each. Bytes are those of the whole carrier.
They come in three classes of traffic: statistics, channel (CSI) and data.

Work is paid off by the very same rules. Its account has a row for each processor, and holds
operations in place of bytes.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.wire.reports import TRAFFIC_CLASSES
from orchestrator.options.settings import TimeSettings
from orchestrator.planning.csi_timing import CsiUse


def pad_to_directions(values: Array, directions: int) -> Array:
    """Return values [directions, ...] with zeros for any new directions.

    On a mesh, new clusters may bring new pairs of neighbours, and each gets a cable.
    """
    if len(values) == directions:
        return values
    zeros = np.zeros((directions - len(values), *values.shape[1:]))
    return np.concatenate([values, zeros])


class Instalments(NamedTuple):
    """Bytes of one class that were sent earlier, and of which each block pays an equal part."""

    bytes_per_block: Array = np.zeros(0)  # [directions]
    blocks_left: float = 0
    must_be_paid: bool = False  # in full, even if they are replaced sooner than was planned

    def after_block(
        self, sent_bytes: Array, blocks_served: float, must_be_paid: bool
    ) -> tuple[Self, Array]:
        """Return the instalments after one more block, and the bytes [directions] that it pays.

        The block sent `sent_bytes`, which replace the earlier ones and will serve `blocks_served`
        blocks. If that is 0, they replace nothing and are paid at once.
        """
        bytes_per_block = pad_to_directions(self.bytes_per_block, len(sent_bytes))
        if blocks_served and (sent_bytes.any() or self.must_be_paid):
            owed_bytes = sent_bytes
            if self.must_be_paid:
                # Blocks are left only if something cut them short, such as a lost station.
                owed_bytes = sent_bytes + bytes_per_block * self.blocks_left
            instalment = owed_bytes / blocks_served
            return type(self)(instalment, blocks_served - 1, must_be_paid), instalment
        if self.blocks_left <= 0:
            return self, sent_bytes
        return self._replace(blocks_left=self.blocks_left - 1), sent_bytes + bytes_per_block

    def forever(self) -> Self:
        """Return the same instalments, with no end."""
        return self._replace(blocks_left=math.inf)


class LoadAccount(NamedTuple):
    """What earlier blocks have sent and have not yet paid for. It never changes in place."""

    statistics: Instalments = Instalments()
    channel: Instalments = Instalments()
    # [directions, classes] of a block that lost a station, and was begun again.
    abandoned_bytes: Array = np.zeros((0, len(TRAFFIC_CLASSES)))

    def after_block(
        self, sent_bytes: Array, recurring_csi_bytes: Array | float, csi: CsiUse, time: TimeSettings
    ) -> tuple[Self, Array]:
        """Return the account after one more block, and that block's bytes a second.

        Those and `sent_bytes` are [directions, classes]. `recurring_csi_bytes` [directions] is the
        part of the class channel that every block sends, and which so serves this block alone.
        """
        new_bytes = sent_bytes + pad_to_directions(self.abandoned_bytes, len(sent_bytes))
        statistics_bytes, channel_bytes, data_bytes = new_bytes.T
        statistics, paid_statistics = self._pay_statistics(statistics_bytes, csi, time)
        channel, paid_csi = self._pay_csi(channel_bytes - recurring_csi_bytes, csi, time)

        paid_bytes = np.column_stack([paid_statistics, paid_csi + recurring_csi_bytes, data_bytes])
        return type(self)(statistics, channel), paid_bytes / time.block_s

    def after_abandoning(self, sent_bytes: Array) -> Self:
        """Return the account after a block that will be begun again. The next try pays for both."""
        earlier_bytes = pad_to_directions(self.abandoned_bytes, len(sent_bytes))
        return self._replace(abandoned_bytes=sent_bytes + earlier_bytes)

    def _pay_statistics(
        self, sent_bytes: Array, csi: CsiUse, time: TimeSettings
    ) -> tuple[Instalments, Array]:
        if csi.blocks_for_statistics is None:  # they outlast the run
            instalments, paid_bytes = self.statistics.after_block(
                sent_bytes, time.statistics_blocks, must_be_paid=False
            )
            return instalments.forever(), paid_bytes
        blocks_served = min(csi.blocks_for_statistics, math.ceil(time.statistics_blocks))
        return self.statistics.after_block(sent_bytes, blocks_served, must_be_paid=True)

    def _pay_csi(
        self, sent_bytes: Array, csi: CsiUse, time: TimeSettings
    ) -> tuple[Instalments, Array]:
        if csi.blocks_for_csi is None:  # it outlasts the run
            return self.channel.after_block(sent_bytes, time.blocks_per_sharing, must_be_paid=False)
        return self.channel.after_block(sent_bytes, csi.blocks_for_csi, must_be_paid=True)
