"""Named scenarios, each a set of options. An option given beside a preset overrides the preset's.

The presets are released, so their values never change. docs/scenarios.md describes each.
"""

from typing import Any

_PAPER = {"model": "kronecker", "beta": 0.01, "noise": 0.01}
_RADIO = {"tx_power_dbm": 30.0, "noise_dbm": -94.0, "station_antennas": 8, "user_antennas": 2}
_CELLULAR = {**_RADIO, "model": "hexagonal", "strongest": 7, "correlation": "exponential"}
_CELLULAR_NR = {
    **_CELLULAR,
    "wrap_around": True,
    "speed_kmh": 3.0,
    "pilots": 76,  # one for each stream
    "coherence_samples": 360,  # a block of 360 kHz by 1 ms
    "rate_cap": 7.4,  # 256-QAM
    "delay_spread_ns": 100.0,
}
_CELL_FREE = {
    "model": "cell-free",
    "stations": 100,
    "users": 40,
    "station_antennas": 4,
    "tx_power_dbm": 23.0103,  # 200 mW
    "noise_dbm": -94.0,
    "correlation": "local-scattering",
}

PRESETS: dict[str, dict[str, Any]] = {
    "paper-small": {
        **_PAPER,
        "stations": 16,
        "users": 16,
        "station_antennas": 4,
        "user_antennas": 2,
    },
    "paper-large": {
        **_PAPER,
        "stations": 100,
        "users": 100,
        "station_antennas": 8,
        "user_antennas": 4,
    },
    "cellular": _CELLULAR,  # 19 cells
    "cellular-nr": _CELLULAR_NR,
    # docs/radios.md says which of these figures have been measured, and which are assumed.
    "cellular-field": {
        **_CELLULAR_NR,
        "receiver": "mmse",
        "flight_times": True,
        "phase_error_deg": 10.0,
        "calibration_error_deg": 3.0,
        "gap_db": 2.0,
        "overhead": 0.26,
    },
    "cellular-large": {**_CELLULAR, "rings": 18},  # 1,027 cells
    "cell-free": _CELL_FREE,
    # The running example of Demir, Björnson and Sanguinetti.
    "cell-free-book": {
        **_CELL_FREE,
        "wrap_around": True,
        "correlation": "local-scattering-3d",
        "noise_dbm": -93.9897,  # 20 MHz, with a noise figure of 7 dB
        "beta": 10 ** (-11.39897),  # the noise over the pilot power
        "pilots": 10,
        "pilot_clusters": True,
        "coherence_samples": 200,
        "batch": 100,
        "routing": "anchor",
    },
    "line": {**_RADIO, "model": "line", "stations": 12, "users": 24, "strongest": 3},
    # After the radio stripe of Shaik, Björnson and Larsson (arXiv 2012.13928).
    "stripe": {
        **_CELL_FREE,
        "model": "hall",
        "area_m": 125.0,
        "height_m": 5.0,
        "stations": 36,
        "tx_power_dbm": 17.0,
        "users": 60,
        "speed_kmh": 3.0,
        "pilots": 60,
        "coherence_samples": 360,
        "rate_cap": 7.4,
        "delay_spread_ns": 50.0,
        "topology": "chain",
        "backhaul": "fronthaul",
        "delay_ms": 0.005,
    },
}
