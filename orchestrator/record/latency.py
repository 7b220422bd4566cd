"""One-way latency between hosts whose clocks differ.

Arrival time minus sending time is the latency plus the offset between the two clocks, and the other
direction has the opposite offset. Taking the fastest message each way to be equally fast gives the
offset, as in NTP.
"""

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.wire.reports import PairReport
from orchestrator.results.schema import Latency


def latencies(reports: list[PairReport]) -> dict[tuple[int, int], Array]:
    """Seconds for each (sender, receiver) that has had messages both ways."""
    if not any(len(report.arrived) for report in reports):
        return {}
    # Sorted by sender, receiver and step, a message's arrival comes right after its sending.
    rows = np.concatenate([r.sent for r in reports] + [r.arrived for r in reports])
    rows = rows[np.lexsort(rows[:, 2::-1].T)]
    matched = np.flatnonzero((rows[1:, :3] == rows[:-1, :3]).all(1))
    ends, gaps = rows[matched, :2].astype(int), rows[matched + 1, 3] - rows[matched, 3]
    starts = np.flatnonzero(np.diff(ends, axis=0, prepend=-1).any(1))
    raw = dict(zip(map(tuple, ends[starts].tolist()), np.split(gaps, starts[1:]), strict=False))
    return {
        (a, b): forth - (forth.min() - raw[b, a].min()) / 2
        for (a, b), forth in raw.items()
        if (b, a) in raw
    }


def percentiles(samples: list[Array]) -> Latency | None:
    if not samples:
        return None
    ms = np.sort(np.concatenate(samples)) * 1e3
    p50, p95 = np.interp(np.array([0.5, 0.95]) * (len(ms) - 1), np.arange(len(ms)), ms).tolist()
    return {"p50": p50, "p95": p95, "max": float(ms[-1]), "samples": len(ms)}
