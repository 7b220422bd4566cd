"""One-way latency between hosts whose clocks differ.

Arrival time minus sending time is the latency plus the offset between the two clocks, and the other
direction has the opposite offset. Taking the fastest message each way to be equally fast gives the
offset, as in NTP.
"""

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.fleet.nodes import Report


def latencies(reports: list[Report]) -> dict[tuple[int, int], Array]:
    """Seconds for each (sender, receiver) that has had messages both ways."""
    sent = {report["station"]: report["sent"] for report in reports}
    raw = {}
    for report in reports:
        steps, senders, times = report["arrived"].T
        for sender in np.unique(senders).astype(int).tolist():
            if sender in sent:
                mine = senders == sender
                _, i, j = np.intersect1d(steps[mine], sent[sender][:, 0], return_indices=True)
                if len(i):
                    raw[sender, report["station"]] = times[mine][i] - sent[sender][j, 1]
    return {
        (a, b): forth - (forth.min() - raw[b, a].min()) / 2
        for (a, b), forth in raw.items()
        if (b, a) in raw
    }


def percentiles(samples: list[Array]) -> dict[str, float] | None:
    if not samples:
        return None
    ms = np.sort(np.concatenate(samples)) * 1e3
    p50, p95 = np.interp(np.array([0.5, 0.95]) * (len(ms) - 1), np.arange(len(ms)), ms).tolist()
    return {"p50": p50, "p95": p95, "max": float(ms[-1]), "samples": len(ms)}
