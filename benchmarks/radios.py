"""What each effect of a real radio costs, beside the figures of an independent NumPy prototype."""

from statistics import fmean
from typing import Any

from benchmarks.measuring import say
from orchestrator import Testbed

COMMON = {"topology": "star", "backhaul": "fronthaul", "whole_carrier": True, "predict": 16}
CENTRAL = {"strongest": 19, "precoder": True, "power": "stream", "codec": "bfp9"}
SCHEMES = (
    {"algorithm": "central", **CENTRAL},
    {"algorithm": "l-mmse", "strongest": 5},
    {"algorithm": "l-mmse", "strongest": 1},
)
# A preset, its changes, and the prototype's delivered Mbit/s for each scheme.
ROWS: tuple[tuple[str, dict[str, Any], tuple[int, int, int]], ...] = (
    ("cellular-nr", {}, (8090, 3700, 3410)),
    ("cellular-nr", {"receiver": "mmse"}, (8180, 3810, 3510)),
    ("cellular-nr", {"receiver": "joint"}, (8270, 3880, 3600)),
    ("cellular-nr", {"receiver": "mmse", "layers": 1, "pilots": 38}, (5010, 3350, 3130)),
    ("cellular-nr", {"flight_times": True}, (6910, 3680, 3410)),
    ("cellular-nr", {"phase_error_deg": 10}, (6970, 3680, 3410)),
    ("cellular-nr", {"phase_error_deg": 20}, (5590, 3630, 3410)),
    ("cellular-nr", {"calibration_error_deg": 5}, (7210, 3550, 3300)),
    ("cellular-nr", {"gap_db": 2}, (7520, 3120, 2910)),
    ("cellular-field", {}, (4060, 2340, 2220)),
    ("cellular-field", {"precoder_khz": 180, "coherence_samples": 180}, (3400, 1750, 1640)),
    ("cellular-field", {"precoder_khz": 720, "coherence_samples": 720}, (3580, 2500, 2440)),
    ("cellular-field", {"phase_error_deg": 45}, (2320, 2150, 2220)),
)


def delivered_mbps(testbed: Testbed, preset: str, options: dict[str, Any]) -> float:
    results = (testbed.run(preset, **COMMON, **options, batch=6, seed=seed) for seed in range(3))
    return fmean(result.carrier["delivered_mbps"] for result in results)


def radios() -> None:
    with Testbed("inprocess") as testbed:
        for preset, changes, expected_mbps in ROWS:
            found_mbps = [delivered_mbps(testbed, preset, scheme | changes) for scheme in SCHEMES]
            print(preset, changes, *(f"{mbps:,.0f}" for mbps in found_mbps))
            pairs = zip(found_mbps, expected_mbps, strict=True)
            worst = max(abs(found / expected - 1) for found, expected in pairs)
            say("  the most that one differs from the prototype", worst, at_most=0.05)
