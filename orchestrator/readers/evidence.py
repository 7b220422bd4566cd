"""What a variable's names and numbers say that it is, where that is no channel and no gain."""

import re

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.readers import vocabulary
from orchestrator.readers.variable import Variable

ADVICE = {
    "positions": "Save them as a table with the columns x and y, or lon and lat.",
    "rays": "Save the channel on subcarriers in their place: with Sionna RT, paths.cfr(...) or the "
    "a and tau of paths.cir(...); with DeepMIMO, its OFDM channels.",
    "raw samples": "Estimate the channel from them first, and save that.",
    "labels": "",
    "QuaDRiGa's own format": "Load it with qd_channel.mat_load, and save the coeff and delay of "
    "its links in a struct array of users by stations.",
}
_NAMED = {
    "positions": r"pos(itions?)?|loc(ation)?s?|coord(inate)?s?|xyz?|lat(itude)?|lon(gitude)?"
    r"|dist\w*",
    "rays": r"rays?|paths|[adt]o[ad]|tau|delays?|angles?|azimuths?|zeniths?",
    "labels": r"ids?|idx|index|indices|pci|time|timestamps?|times",
}
_GAIN = r"gains?|loss|pathloss|pl|beta|lsf|snr|db|dbm"
_RECEIVED = r"rsrp|rss|rssi|p ?rx|rx ?(power|lev\w*)|received|dbm"


def says(variable: Variable, pattern: str) -> bool:
    """Whether its own name, or its header, has such a word."""
    text = re.sub(r"[(\[\])]", " ", f"{re.split('[./]', variable.name)[-1]} {variable.title}")
    return bool(re.search(rf"\b({pattern})\d*\b", vocabulary.plain_words(text)))


def names_gains(variable: Variable) -> bool:
    return says(variable, f"{_GAIN}|{_RECEIVED}")


def is_received_power(variable: Variable) -> bool:
    return says(variable, _RECEIVED)


def seems(variable: Variable, array: Array, found: list[Variable]) -> str | None:
    """One of `ADVICE`."""
    stem, last = re.fullmatch(r"(.*?)([^./]*)", variable.name).groups()  # type: ignore[union-attr]
    beside = {v.name.removeprefix(stem).lower(): v for v in found if v.name.startswith(stem)}
    if re.fullmatch(r"channel_\d+_\w+|Order|Dimension", last) and "channel_00001_coeffs" in beside:
        return "QuaDRiGa's own format"
    # Delays with an entry for each along the last axis, that did not make an impulse response.
    delays = beside.get("tau" if last == "a" else "toa" if last == "channel" else "/")
    if delays and not variable.impulse_response and delays.shape[-1:] == array.shape[-1:]:
        return "rays"
    stored_whole = "int" in variable.kind and array.dtype.kind in "iu"
    if (stored_whole and array.ndim > 2 and not says(variable, r"h|csi|channel|gains?")) or says(
        variable, r"iq samples|waveform|adc|(pilot|raw|rx|uplink) samples"
    ):
        return "raw samples"
    if np.iscomplexobj(array) or names_gains(variable):
        return None
    named = next((kind for kind, pattern in _NAMED.items() if says(variable, pattern)), None)
    return named or ("rays" if _has_delays(array) else None)


def _has_delays(array: Array) -> bool:
    """Among rows of powers in dB and of angles, one of delays in seconds."""
    for axis in (axis for axis, length in enumerate(array.shape) if 3 < length < 17):
        rows = np.moveaxis(np.nan_to_num(array), axis, 0).reshape(array.shape[axis], -1)
        peaks = abs(rows).max(1)
        tiny = (rows >= 0).all(1) & (peaks > 0) & (peaks < 1e-4)
        if tiny.sum() == 1 and (peaks > 10).sum() > 2 and rows.shape[1] > 2:
            return True
    return False
