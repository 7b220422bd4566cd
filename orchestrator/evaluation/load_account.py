"""A coherence block's load in Mbit/s. This is the one place where bytes become a load.

What is sent once for several blocks, such as shared CSI, is paid off in equal parts over the blocks
that it serves. So the mean of the blocks' loads is the run's bytes over the run's time.

Two things outlast a run, and are charged as if it went on and sent them again when the options
say: the CSI of a run of one block, and statistics that a run sends only once.

A cable has two directions. Bytes are those of the whole bandwidth, and come in three classes:
statistics, channel (CSI) and data.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.options.settings import TimeSettings
from orchestrator.planning.csi_timing import CsiUse

_NOTHING = np.zeros(0)


def widened(values: Array, directions: int) -> Array:
    """Return values [directions, ...] with zeros for any new directions.

    On a mesh, new clusters may bring new pairs of neighbours, and each gets a cable.
    """
    if len(values) == directions:
        return values
    return np.concatenate([values, np.zeros((directions - len(values), *values.shape[1:]))])


class Instalments(NamedTuple):
    """The bytes of one class that are being paid off, on each direction of the cables."""

    per_block: Array = _NOTHING
    blocks_left: float = 0
    must_be_paid: bool = False  # in full, even if they are replaced sooner than was planned

    def after(self, sent: Array, serves: float, in_full: bool) -> tuple[Self, Array]:
        """Return the instalments after one more block, and the bytes that it pays.

        The block has `sent` bytes, which will serve so many blocks. With 0, they replace nothing
        and are paid at once.
        """
        per_block = widened(self.per_block, len(sent))
        if serves and (sent.any() or self.must_be_paid):
            # Blocks are left only if something cut them short, such as a lost station.
            unpaid = per_block * self.blocks_left if self.must_be_paid else 0.0
            new_per_block = (sent + unpaid) / serves
            return type(self)(new_per_block, serves - 1, in_full), new_per_block
        if self.blocks_left <= 0:
            return self, sent
        return self._replace(blocks_left=self.blocks_left - 1), sent + per_block

    def forever(self) -> Self:
        """Return the same instalments, with no end."""
        return self._replace(blocks_left=math.inf)


class LoadAccount(NamedTuple):
    """What earlier blocks have sent and not yet paid for."""

    statistics: Instalments = Instalments()
    channel: Instalments = Instalments()
    abandoned: Array = np.zeros((0, 3))  # [directions, classes] of a block that was begun again

    def after(
        self, sent: Array, recurring_csi: Array | float, csi: CsiUse, time: TimeSettings
    ) -> tuple[Self, Array]:
        """Return the account after a block that `sent` a carrier's bytes, and that block's Mbit/s.

        Both of those are [directions, classes]. `recurring_csi` [directions] is the part of the
        class channel that every block sends, so it serves this one alone.
        """
        new_statistics, new_csi, data = (sent + widened(self.abandoned, len(sent))).T
        new_csi = new_csi - recurring_csi

        if csi.blocks_for_statistics is None:  # they outlast the run
            statistics, paid_statistics = self.statistics.after(
                new_statistics, time.statistics_blocks, in_full=False
            )
            statistics = statistics.forever()
        else:
            serve = min(csi.blocks_for_statistics, math.ceil(time.statistics_blocks))
            statistics, paid_statistics = self.statistics.after(new_statistics, serve, in_full=True)

        if csi.blocks_for_csi is None:  # it outlasts the run
            channel, paid_csi = self.channel.after(new_csi, time.blocks_per_sharing, in_full=False)
        else:
            channel, paid_csi = self.channel.after(new_csi, csi.blocks_for_csi, in_full=True)

        paid = np.column_stack([paid_statistics, paid_csi + recurring_csi, data])
        return type(self)(statistics, channel), 8e-6 * paid / time.block_s

    def after_abandoning(self, sent: Array) -> Self:
        """Return the account after a block that will be begun again, and pay for this try too."""
        return self._replace(abandoned=sent + widened(self.abandoned, len(sent)))
