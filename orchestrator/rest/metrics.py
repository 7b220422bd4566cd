"""The server's runs, for Prometheus."""

from collections import Counter
from collections.abc import Iterator

from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily

from orchestrator.rest.manager import RunManager
from orchestrator.results.totals import block_row

MOST_CABLES = 200  # of a run, the busiest
OF_A_BLOCK = {
    "sum_rate": "Sum rate in bit/s/Hz",
    "p5_rate": "Rate of the 5% user in bit/s/Hz",
    "age_ms": "Age of the shared CSI",
    "message_bytes": "Message bytes",
    "delivered_mbps": "Mbit/s delivered to users",
}
OF_A_CABLE = {
    "message_bytes": "Message bytes on a cable",
    "mbps": "Mbit/s of messages on a cable",
    "data_mbps": "Mbit/s of users' data on a cable",
}


def metrics(manager: RunManager) -> Iterator[Metric]:
    runs = list(manager.runs.values())
    by_status = GaugeMetricFamily("rzf_runs", "Runs since the server started", labels=["status"])
    for status, count in (manager.retired + Counter(run.status for run in runs)).items():
        by_status.add_metric([status], count)
    rounds = GaugeMetricFamily("rzf_run_rounds", "Rounds of each open run", labels=["run"])
    blocks = GaugeMetricFamily("rzf_run_blocks", "Finished blocks of each open run", labels=["run"])
    of_block, of_cable = (
        {
            name: GaugeMetricFamily(
                f"rzf_{kind}_{name}", f"{text}, in the latest block", labels=labels
            )
            for name, text in texts.items()
        }
        for kind, texts, labels in (
            ("block", OF_A_BLOCK, ["run"]),
            ("cable", OF_A_CABLE, ["run", "from", "to"]),
        )
    )
    for run in runs:
        rounds.add_metric([run.id], len(run.rounds))
        blocks.add_metric([run.id], len(run.blocks))
        for block in run.blocks[-1:]:
            row, cables = block_row(block), block["cables"]
            for name in (name for name in OF_A_BLOCK if row.get(name) is not None):
                of_block[name].add_metric([run.id], row[name])
            ranked = sorted(
                zip(cables["mbps"], map(str, cables["from"]), map(str, cables["to"]), strict=True)
            )
            for _, a, b in ranked[-MOST_CABLES:]:
                for name in (name for name in OF_A_CABLE if f"{name}_{a}_to_{b}" in row):
                    of_cable[name].add_metric([run.id, a, b], row[f"{name}_{a}_to_{b}"])
    yield from (by_status, rounds, blocks, *of_block.values(), *of_cable.values())
