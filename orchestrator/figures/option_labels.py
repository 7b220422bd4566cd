"""How a figure names an option that was varied, on an axis and in a legend."""

from typing import Any

from orchestrator.figures.chart import needs_log_axis

# The unit that an option's name ends in, and words for the rest of it.
_UNITS = {
    "dbm": "dBm",
    "db": "dB",
    "ms": "ms",
    "kmh": "km/h",
    "mbps": "Mbit/s",
    "mhz": "MHz",
    "khz": "kHz",
    "ghz": "GHz",
    "m": "m",
    "deg": "degrees",
}
_OPTION_WORDS = {
    "tx_power": "Transmit power per station",
    "snr": "SNR",
    "noise": "Noise power",
    "age": "Age of shared CSI",
    "strongest": "Stations per user",
    "beta": "Regularizer beta",
    "csi_error": "Share of the channel's power missed",
    "rate": "Rate of a cable",
    "delay": "Delay of a cable",
    "power": "Power rule",
    "algorithm": "Scheme",
    "rings": "Rings of cells",
    "speed": "Users' speed",
    "budget": "Budget of a cable",
    "gops": "Each station's processor (GOPS)",
    "centre_gops": "The centre's processor (GOPS)",
}


def axis_label(option: str) -> str:
    """Return an option's name in words, such as `Users' speed (km/h)` for `speed_kmh`."""
    stem, unit = _stem_and_unit(option)
    words = _OPTION_WORDS.get(stem, stem.replace("_", " ").capitalize())
    return f"{words} ({unit})" if unit else words


def value_label(option: str, value: Any) -> str:
    """Return an option with its value in a few words, such as `SNR 10 dB` or `beta 0.1`."""
    stem, unit = _stem_and_unit(option)
    words = "SNR" if stem == "snr" else stem.replace("_", " ")
    number = str(value).removesuffix(".0")
    return f"{words} {number} {unit}".rstrip()


def is_logarithmic(option: str, values: list[float]) -> bool:
    """Return whether an axis with these values of an option is logarithmic. Decibels never are."""
    _, unit = _stem_and_unit(option)
    return not unit.startswith("dB") and needs_log_axis(values)


def _stem_and_unit(option: str) -> tuple[str, str]:
    stem, _, suffix = option.rpartition("_")
    if stem and suffix in _UNITS:
        return stem, _UNITS[suffix]
    return option, ""
