"""The one-way latency of messages between hosts whose clocks differ.

A message's time of arrival minus its time of sending is the latency plus the offset between the
two clocks. In the other direction the offset has the opposite sign. If the fastest message each
way is taken to be equally fast, the offset follows, as in NTP:

    offset = (least difference one way - least difference the other way) / 2
"""

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.wire.reports import PairReport
from orchestrator.results.schema import Latency

# The columns of `PairReport.sent` and `PairReport.arrived`.
_SENDER, _RECEIVER, _STEP, _TIME = range(4)
_ENDS = slice(_SENDER, _RECEIVER + 1)
_IDENTITY = slice(_SENDER, _STEP + 1)  # these columns tell one message from all others


def latencies(reports: list[PairReport]) -> dict[tuple[int, int], Array]:
    """Return the messages' latencies in seconds, by (sender, receiver).

    A pair is left out unless it has had messages both ways.
    """
    if not any(len(report.arrived) for report in reports):
        return {}
    differences_s = _clock_differences(reports)
    latencies_s = {}
    for (sender, receiver), forth_s in differences_s.items():
        back_s = differences_s.get((receiver, sender))
        if back_s is not None:
            offset_s = (forth_s.min() - back_s.min()) / 2
            latencies_s[sender, receiver] = forth_s - offset_s
    return latencies_s


def percentiles(samples_s: list[Array]) -> Latency | None:
    """Return the median, the 95th percentile and the maximum of all samples, in milliseconds."""
    if not samples_s:
        return None
    sorted_ms = np.sort(np.concatenate(samples_s)) * 1e3
    count = len(sorted_ms)
    ranks = np.array([0.5, 0.95]) * (count - 1)
    p50, p95 = np.interp(ranks, np.arange(count), sorted_ms).tolist()
    return {"p50": p50, "p95": p95, "max": float(sorted_ms[-1]), "samples": count}


def _clock_differences(reports: list[PairReport]) -> dict[tuple[int, int], Array]:
    """Return each message's time of arrival minus its time of sending, by (sender, receiver)."""
    sendings = [report.sent for report in reports]
    arrivals = [report.arrived for report in reports]
    events = np.concatenate(sendings + arrivals)
    # The sort is stable, so a message's arrival comes right after its sending.
    events = events[np.lexsort((events[:, _STEP], events[:, _RECEIVER], events[:, _SENDER]))]

    next_is_same_message = (events[1:, _IDENTITY] == events[:-1, _IDENTITY]).all(1)
    sending_rows = np.flatnonzero(next_is_same_message)
    differences_s = events[sending_rows + 1, _TIME] - events[sending_rows, _TIME]

    ends = events[sending_rows, _ENDS].astype(int)
    first_of_pair = np.flatnonzero(np.diff(ends, axis=0, prepend=-1).any(1))
    pairs = map(tuple, ends[first_of_pair].tolist())
    return dict(zip(pairs, np.split(differences_s, first_of_pair[1:]), strict=False))
