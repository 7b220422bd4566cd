"""Prints the manual's figures that no other benchmark gives, under the names of their pages."""

from statistics import fmean
from typing import Any

from orchestrator import frontier, run

NETWORKS = {"cellular": {}, "cell-free": {"strongest": 10}, "line": {}, "paper-small": {}}
RATE_COLUMNS = [
    {"algorithm": "central"},
    {"algorithm": "l-mmse"},
    {"algorithm": "central", "power": "stream"},
    {"algorithm": "auto", "power": "stream"},
    {"algorithm": "cluster"},
    {"algorithm": "cluster", "routing": "anchor", "codec": "floor"},
]
CHAIN = {"topology": "chain", "cable_order": "number", "precoder": True, "power": "stream"}
CHAIN_ROWS = [
    {"algorithm": "stripe"},
    {"algorithm": "stripe", "precoder": False},
    {"algorithm": "central"},
    {"algorithm": "gram", "codec": "floor", "floor_step": 1 / 16},
    {"algorithm": "gram", "codec": "floor", "floor_step": 1 / 256},
]


def tables() -> None:
    for print_figures in (_performance, _algorithms, _results, _findings):
        print(f"{print_figures.__name__.lstrip('_')}.md")
        print_figures()


def _mean_rate(source: str, options: dict[str, Any]) -> str:
    """Return the mean sum rate over the seeds 0 to 2, as text."""
    results = [run(source, on="inprocess", seed=seed, **options) for seed in range(3)]
    return f"{fmean(result.rate['sum'] for result in results):.0f}"


def _performance() -> None:
    for preset, network in NETWORKS.items():
        rates = [_mean_rate(preset, network | scheme) for scheme in RATE_COLUMNS]
        print(f"  {preset}: {', '.join(rates)}")
    for scheme in RATE_COLUMNS[-2:]:
        backhaul = run("cellular", on="inprocess", **scheme).backhaul
        print(f"  {scheme}: {backhaul['message_bytes']:,} bytes in {backhaul['hops']} hops")


def _algorithms() -> None:
    for scheme in CHAIN_ROWS:
        cell_free = _mean_rate("cell-free", CHAIN | scheme)
        line = _mean_rate("line", CHAIN | scheme | {"strongest": 12})
        print(f"  {scheme}: {cell_free}, {line}")

    fine_gram = CHAIN_ROWS[-1]
    for scheme in (
        fine_gram,
        {"algorithm": "central", "codec": "bfp9"},
        fine_gram | {"stations": 400, "horizon": 400},
        fine_gram | {"stations": 400},
    ):
        result = run("cell-free", on="inprocess", **CHAIN | {"cable_order": "path"}, **scheme)
        share = result.rate["sum"] / result.reference["rate"]["sum"]
        mbps = result.backhaul["load"]["busiest_mbps"]
        print(f"  {scheme}: {share:.1%} of exact RZF's rate, on {mbps:,.0f} Mbit/s")


def _results() -> None:
    warm = {"algorithm": "bp", "blocks": 3, "aging": 0.99, "warm_start": True, "tol": 0}
    for rounds in (3, 12):
        for precoder in (False, True):
            result = run("paper-small", on="inprocess", rounds=rounds, precoder=precoder, **warm)
            print(f"  {rounds} warm rounds, precoder={precoder}: {result.rate['sum']:.0f}")


def _findings() -> None:
    print(frontier("stripe", stations=48, speed_kmh=30, schemes="central,gram"))
