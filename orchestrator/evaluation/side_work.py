"""The work that stations would do beside their scheme, and that no daemon does or counts.

There are two kinds.

- In precoder mode a run ends with the precoder. A station would then apply its n antennas' rows to
  the symbols, at one multiply-add for each antenna, stream and symbol.
- With `--predict`, daemons are handed the predicted channel. A station would turn each pilot that
  it needs into the eigenbasis of its covariance, at n^2, and filter it with real weights, at n / 2
  for each tap (see `world/prediction.py`). The rest is estimation, which no scheme is charged for.
"""

from itertools import chain

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.processor import OPERATIONS_PER_MULTIPLY_ADD, WORK_CLASSES
from bsnode.wire.reports import WORK_COLUMNS
from orchestrator.options.settings import Settings
from orchestrator.record.blocks import BlockRecord, ClusterLayout
from orchestrator.record.work import OPERATIONS, STATION, GroupWork

_, CHANNEL, LOCAL, DATA = range(len(WORK_CLASSES))  # the columns of the classes


def side_work(record: BlockRecord, settings: Settings, shares_csi: bool) -> list[GroupWork]:
    """Return a block's side work, which is counted before the first step of its first round."""
    layout = record.layout
    assert layout.sizes
    in_precoder_mode = layout.contract.output == "rows"
    if not (in_precoder_mode or settings.time.predicts):
        return []

    antennas = layout.sizes.station_antennas
    multiply_adds = np.zeros((len(antennas), len(WORK_CLASSES)))  # for one entry of the batch
    if in_precoder_mode:
        multiply_adds[:, DATA] = antennas * _streams_sent(layout, record.reach) * record.symbols
    if settings.time.predicts:
        multiply_adds += _prediction(record, settings, shares_csi)

    table = np.zeros((len(antennas), len(WORK_COLUMNS)))
    table[:, STATION] = np.arange(len(antennas))
    table[:, OPERATIONS] = OPERATIONS_PER_MULTIPLY_ADD * record.batch * multiply_adds
    return [GroupWork(first_step=0, table=table)]


def _prediction(record: BlockRecord, settings: Settings, shares_csi: bool) -> Array:
    """Return the multiply-adds [stations, classes] of the block's predictions for one precoder."""
    layout = record.layout
    sizes = layout.sizes
    options = settings.world.pilots
    assert sizes and options.predict and options.pilots
    streams = sizes.heard_streams if "heard" in layout.contract.needs else _served_streams(layout)
    pilots = np.minimum(streams, options.pilots)
    to_eigenbasis = pilots * sizes.station_antennas**2
    filtering = pilots * sizes.station_antennas * options.predict / 2

    multiply_adds = np.zeros((len(pilots), len(WORK_CLASSES)))
    renews_csi = record.csi.blocks_for_csi != 0
    if layout.contract.refreshes_csi:
        if not record.csi.local_blocks_held:
            multiply_adds[:, LOCAL] = to_eigenbasis + filtering
        if renews_csi and shares_csi:  # what it shares is predicted further ahead
            multiply_adds[:, CHANNEL] = filtering
    elif renews_csi:
        new_blocks = min(settings.time.share_every, options.predict) if shares_csi else 1
        multiply_adds[:, CHANNEL] = new_blocks * to_eigenbasis + filtering
    return multiply_adds


def _streams_sent(layout: ClusterLayout, reach: Array | None) -> Array:
    """Return for each station how many of a precoder's columns are not zero on its antennas."""
    assert layout.sizes
    user_streams = layout.sizes.user_streams
    if reach is not None:
        return np.asarray(reach @ user_streams)
    served = _served_streams(layout)
    if layout.contract.pattern == "nobody":
        return served
    # The columns are dense within each connected part of the network.
    streams_by_root = np.zeros(len(served), int)
    for cluster, streams in zip(layout.serving_stations, user_streams.tolist(), strict=True):
        if cluster:
            streams_by_root[layout.roots[cluster[0]]] += streams
    return np.where(served > 0, streams_by_root[layout.roots], 0)


def _served_streams(layout: ClusterLayout) -> Array:
    """Return how many streams each station serves."""
    assert layout.sizes
    clusters = layout.serving_stations
    stations = np.array(list(chain.from_iterable(clusters)), int)
    streams = np.repeat(layout.sizes.user_streams, list(map(len, clusters)))
    return np.bincount(stations, streams, len(layout.roots)).astype(int)
