"""The server's runs as gauges for Prometheus. Users rely on the gauges' names and labels."""

from collections import Counter
from collections.abc import Iterator

from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily

from orchestrator.rest.manager import RunManager
from orchestrator.results.schema import BlockCables
from orchestrator.results.totals import block_row

MAX_CABLES = 200  # of one run; the busiest are reported

# The figures of a run's latest block, and those of each cable in it, with their help texts.
BLOCK_FIGURES = {
    "sum_rate": "Sum rate in bit/s/Hz",
    "p5_rate": "Rate of the 5% user in bit/s/Hz",
    "age_ms": "Age of the shared CSI",
    "message_bytes": "Message bytes",
    "delivered_mbps": "Mbit/s delivered to users",
}
CABLE_FIGURES = {
    "message_bytes": "Message bytes on a cable",
    "mbps": "Mbit/s of messages on a cable",
    "data_mbps": "Mbit/s of users' data on a cable",
}


def metrics(manager: RunManager) -> Iterator[Metric]:
    """Yield the number of runs by status, and then the figures of each open run."""
    runs = list(manager.runs.values())
    by_status = GaugeMetricFamily("rzf_runs", "Runs since the server started", labels=["status"])
    status_counts = manager.retired + Counter(run.status for run in runs)
    for status, count in status_counts.items():
        by_status.add_metric([status], count)

    rounds = GaugeMetricFamily("rzf_run_rounds", "Rounds of each open run", labels=["run"])
    blocks = GaugeMetricFamily("rzf_run_blocks", "Finished blocks of each open run", labels=["run"])
    block_gauges = _gauges("rzf_block", BLOCK_FIGURES, labels=["run"])
    cable_gauges = _gauges("rzf_cable", CABLE_FIGURES, labels=["run", "from", "to"])
    for run in runs:
        rounds.add_metric([run.id], len(run.rounds))
        blocks.add_metric([run.id], len(run.blocks))
        if not run.blocks:
            continue
        latest = run.blocks[-1]
        row = block_row(latest)
        for name, gauge in block_gauges.items():
            if row.get(name) is not None:
                gauge.add_metric([run.id], row[name])
        for sender, receiver in _busiest_cables(latest["cables"]):
            for name, gauge in cable_gauges.items():
                column = f"{name}_{sender}_to_{receiver}"
                if column in row:
                    gauge.add_metric([run.id, sender, receiver], row[column])

    yield from (by_status, rounds, blocks)
    yield from block_gauges.values()
    yield from cable_gauges.values()


def _gauges(
    prefix: str, figures: dict[str, str], labels: list[str]
) -> dict[str, GaugeMetricFamily]:
    """Return an empty gauge for each of these figures of the latest block."""
    return {
        name: GaugeMetricFamily(f"{prefix}_{name}", f"{text}, in the latest block", labels=labels)
        for name, text in figures.items()
    }


def _busiest_cables(cables: BlockCables) -> list[tuple[str, str]]:
    """Return the two ends of the directions with the most Mbit/s of messages, the busiest last."""
    senders = map(str, cables["from"])
    receivers = map(str, cables["to"])
    by_load = sorted(zip(cables["mbps"], senders, receivers, strict=True))
    return [(sender, receiver) for _, sender, receiver in by_load[-MAX_CABLES:]]
