"""What the names and numbers of a variable say about what it holds.

`rzf inspect` uses this so as not to offer positions, rays or raw samples as a channel. It is
guesswork, so it leads to advice or a refusal, and never changes a number that a run reads.
"""

import re

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.readers import vocabulary
from orchestrator.readers.variable import Variable, split_name

POLAR_FORM = "a channel's amplitude and phase"
MARKED_GAINS = "gains with a mark for no link"
# Each kind of content that is neither a channel nor gains, and what the user can do about it.
ADVICE = {
    "positions": "Save them as a table with the columns x and y, or lon and lat.",
    "rays": "Save the channel on subcarriers in their place: with Sionna RT, paths.cfr(...) or the "
    "a and tau of paths.cir(...); with DeepMIMO, its OFDM channels.",
    "raw samples": "Estimate the channel from them first, and save that.",
    "labels": "",
    POLAR_FORM: "Save amplitude * exp(1j * phase), with the phase in "
    "radians, as one complex array, or as the columns re and im.",
    MARKED_GAINS: "Leave those entries empty or NaN, and give --nan missing.",
    "QuaDRiGa's own format": "Load it with qd_channel.mat_load, and save the coeff and delay of "
    "its links in a struct array of users by stations.",
}
# The words by which a real array gives away its kind.
_WORDS_OF_KIND = {
    "positions": r"pos(itions?)?|loc(ation)?s?|coord(inate)?s?|xyz?|lat(itude)?|lon(gitude)?"
    r"|dist\w*",
    "rays": r"rays?|paths|[adt]o[ad]|tau|delays?|angles?|azimuths?|zeniths?",
    "labels": r"ids?|idx|index|indices|pci|time|timestamps?|times",
}
# A complex array of positions has them as x + iy, as the cell-free book's `APpositions` does.
_COMPLEX_POSITION_WORDS = r"(ap|ue|bs)?(positions?|locations?|coordinates?)"
_AMPLITUDE_WORDS = r"abs|amp|ampl|amplitudes?|mag|magnitudes?"
_PHASE_WORDS = r"phases?|angles?|arg"
_LEAST_MARK_DB = 50  # among gains below 0 dB, no true gain is this high
_GAIN_WORDS = r"gains?|loss|pathloss|pl|beta|lsf|snr|db|dbm"
_RECEIVED_POWER_WORDS = r"rsrp|rss|rssi|p ?rx|rx ?(power|lev\w*)|received|dbm"
_RAW_SAMPLE_WORDS = r"iq samples|waveform|adc|(pilot|raw|rx|uplink) samples"
# What ray tracers call the gains of their paths, and the delays: Sionna RT, and DeepMIMO.
_DELAYS_BESIDE = {"a": "tau", "channel": "toa"}


def mentions(variable: Variable, words: str) -> bool:
    """Return whether a variable's own name or its table's header has a word of this pattern."""
    _, name = split_name(variable.name)
    # Without their brackets, units such as (dBm) count as words too.
    text = re.sub(r"[(\[\])]", " ", f"{name} {variable.title}")
    return bool(re.search(rf"\b({words})\d*\b", vocabulary.plain_words(text)))


def is_named_as_gains(variable: Variable) -> bool:
    return mentions(variable, f"{_GAIN_WORDS}|{_RECEIVED_POWER_WORDS}")


def is_received_power(variable: Variable) -> bool:
    """Return whether a name such as RSRP suggests gains that include the transmit power."""
    return mentions(variable, _RECEIVED_POWER_WORDS)


def note_on_received_power(variable: Variable) -> str:
    return (
        f"{variable.title or variable.name} seems to be received power, which already includes "
        "the transmit power. To avoid counting that twice, give --tx-power-dbm 0 if the numbers "
        "are in dBm or mW, or 30 if they are in watts. Give the noise for the same bandwidth."
    )


def notes_on_amplitudes(variable: Variable) -> list[str]:
    """Return a warning note if linear gains are named as amplitudes."""
    if not mentions(variable, _AMPLITUDE_WORDS) or mentions(variable, "db|dbm|squared?|sq"):
        return []
    return [
        f"{variable.title or variable.name} seems to hold amplitudes, but linear gains are powers. "
        "Square it first, or every loss in dB is halved."
    ]


def mark_for_no_link(gains_db: Array) -> float | None:
    """Return one large value that stands among negative ones, as 100 does for "not heard"."""
    numbers = gains_db[np.isfinite(gains_db)]
    not_negative = np.unique(numbers[numbers >= 0])
    if len(not_negative) != 1 or not_negative[0] < _LEAST_MARK_DB or not (numbers < 0).any():
        return None
    return float(not_negative[0])


def note_on_mark(mark: float) -> str:
    """Return the sentence that tells the user of a value from `mark_for_no_link`."""
    return f"The value {mark:g} stands among gains below 0 dB, and seems to mean 'not heard'."


def is_deepmimo_field(variable: Variable) -> bool:
    """Return whether a variable is DeepMIMO's `dataset{bs}.user{ue}.channel`."""
    return variable.name.endswith(".user.channel")


def other_content(variable: Variable, array: Array, variables: list[Variable]) -> str | None:
    """Return the key of `ADVICE` for what a variable seems to hold, or None if nothing fits.

    `array` has its numbers, and `variables` are all those of its file.
    """
    parent, name = split_name(variable.name)
    siblings = {}
    for other in variables:
        if other.name.startswith(parent):
            siblings[other.name.removeprefix(parent).lower()] = other

    if (
        re.fullmatch(r"channel_\d+_\w+|Order|Dimension", name)
        and "channel_00001_coeffs" in siblings
    ):
        return "QuaDRiGa's own format"
    if name in _DELAYS_BESIDE and not variable.impulse_response:
        # With a delay for each entry along it, the last axis counts paths.
        delays = siblings.get(_DELAYS_BESIDE[name])
        if delays and delays.shape[-1:] == array.shape[-1:]:
            return "rays"
    if _seems_raw_samples(variable, array):
        return "raw samples"
    if np.iscomplexobj(array):
        is_channel = mentions(variable, "h|g|csi|channels?")
        if mentions(variable, _COMPLEX_POSITION_WORDS) and not is_channel:
            return "positions"
        return None
    if _is_half_of_polar_form(variable, variables):
        return POLAR_FORM
    if mark_for_no_link(array) is not None:
        return MARKED_GAINS
    if is_named_as_gains(variable):
        return None
    for kind, words in _WORDS_OF_KIND.items():
        if mentions(variable, words):
            return kind
    if _seems_table_of_rays(array):
        return "rays"
    return None


def _is_half_of_polar_form(variable: Variable, variables: list[Variable]) -> bool:
    alike = [other for other in variables if other.shape == variable.shape]
    has_amplitude = any(mentions(other, _AMPLITUDE_WORDS) for other in alike)
    has_phase = any(mentions(other, _PHASE_WORDS) for other in alike)
    return has_amplitude and has_phase and mentions(variable, f"{_AMPLITUDE_WORDS}|{_PHASE_WORDS}")


def _seems_raw_samples(variable: Variable, array: Array) -> bool:
    """Return whether it is named as samples, or is integers on many axes and no named channel."""
    if mentions(variable, _RAW_SAMPLE_WORDS):
        return True
    holds_integers = "int" in variable.kind and array.dtype.kind in "iu"
    return holds_integers and array.ndim > 2 and not mentions(variable, r"h|csi|channel|gains?")


def _seems_table_of_rays(array: Array) -> bool:
    """Return whether a short axis seems to list the properties of rays.

    Just one of its rows is then tiny, as delays in seconds are. At least three reach above 10, as
    angles in degrees and powers in dB do.
    """
    for axis, length in enumerate(array.shape):
        if not 4 <= length <= 16:
            continue
        rows = np.moveaxis(np.nan_to_num(array), axis, 0).reshape(length, -1)
        ray_count = rows.shape[1]
        peaks = abs(rows).max(1)
        like_delays = (rows >= 0).all(1) & (peaks > 0) & (peaks < 1e-4)
        like_angles_or_powers = peaks > 10
        if like_delays.sum() == 1 and like_angles_or_powers.sum() >= 3 and ray_count >= 3:
            return True
    return False
