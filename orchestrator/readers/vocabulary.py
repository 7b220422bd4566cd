"""What researchers call things, in the headers of tables and the names of axes and variables.

A name is first reduced to plain lower-case words, so that `UE_ID`, `ueId` and `UE id` are alike.
It is then matched against the patterns below. `ue` is a user and `bs` is a station.
"""

import re
from collections import Counter

# How people write that a cell has no value, in lower case.
NO_NUMBER = ("", "na", "n/a", "#n/a", "null", "none", "nan", "-")

_USER = r"(?:ues?|users?|uts?|rx|receivers?|terminals?|ms)"
_STATION = (
    r"(?:bs|bss|aps?|stations?|base ?stations?|tx|transmitters?|cells?|"
    r"sites?|gnbs?|enbs?|rrhs?|r?rus?|o rus?|trps?|access ?points?)"
)
_ANTENNA = r" ?(?:ant|ants|antennas?|elements?|ports?)"
_ID_SUFFIX = r"(?: ?(?:id|ids|idx|index|no|nr|num|number|name))?"
# The names of each axis of a layout. The first pattern that matches decides.
_AXIS_PATTERNS = {
    "ue_ant": _USER + _ANTENNA,
    "bs_ant": rf"{_STATION}{_ANTENNA}|antennas?",
    "ue": _USER,
    "bs": _STATION,
    "subcarrier": r"sub ?carriers?|sc|freq|frequency|frequencies|rb|tones?",
    "drop": r"drops?|setups?|seeds?",
    "batch": r"batch|samples?|draws?|reali[sz]ations?|snapshots?|time|slots?|symbols?",
    "re_im": r"re ?im|ri|complex|real ?imag|iq",
}
_SUMMARY = re.compile(
    r"(grand |sub)?totals?|sums?|summe|gesamt|means?|avg|averages?|"
    r"medians?|min(imum)?|max(imum)?|std|stdev|count|best"
)
# It does not start as a number does, and has three letters in a row and then a space somewhere.
_SENTENCE = re.compile(r"(?![(']?[+-]?\.?\d).*[^\W\d]{3}.* ")
# The header of a column of row labels. It may be empty, and pandas writes "Unnamed: 0".
_LABEL_HEADER = re.compile(r"|id|idx|index|no|nr|n|k|l|i|name|label|row|unnamed \d+")
# The letters that the literature uses for counts, and the axis whose length each gives.
_COUNT_SYMBOLS = {"K": "ue", "L": "bs", "N": "bs_ant", "Nt": "bs_ant", "Nr": "ue_ant"}


def plain_words(text: str) -> str:
    """Return a name as lower-case words, without anything in brackets.

    For example, `txPower_dBm (max)` becomes `tx power dbm`.
    """
    text = re.sub(r"[(\[].*?[)\]]", "", text)
    text = re.sub(r"dB([mW]?)(?![a-z])", r" db\1 ", text)  # or the next line would split it
    text = re.sub(r"(?<=[a-z])(?=[A-Z][A-Za-z])", " ", text)  # camelCase
    return " ".join(re.findall(r"[^\W_]+", text.lower()))


def mask_numbers(text: str) -> str:
    """Return the text with `#` for each number, so that `AP1` and `AP12` compare equal."""
    return re.sub(r"\d+", "#", text)


def axis_named(text: str) -> str | None:
    """Return the axis of a layout that a name stands for, such as `bs` for `AP index`."""
    words = re.sub(r"^(?:n|num|nbr of|number of|nb) ", "", plain_words(text))
    unspaced = words.replace(" ", "")
    for axis, pattern in _AXIS_PATTERNS.items():
        with_suffix = f"(?:{pattern}){_ID_SUFFIX}"
        if re.fullmatch(with_suffix, words) or re.fullmatch(with_suffix, unspaced):
            return axis
    return None


def axis_of_numbered(text: str) -> str | None:
    """Return the axis that a name stands for if its number is ignored, such as `bs` for `AP7`."""
    return axis_named(re.sub(r"\d+", "", text))


def axis_counted_by(scalar_name: str) -> str | None:
    """Return the axis whose length a scalar gives, such as `ue` for `K` or `sim.numUsers`."""
    name = scalar_name.rpartition(".")[2]
    if name in _COUNT_SYMBOLS:
        return _COUNT_SYMBOLS[name]
    if not re.match(r"n|num|nbr|number", plain_words(name)):
        return None
    axis = axis_named(name)
    if axis in ("ue", "bs", "ue_ant", "bs_ant"):
        return axis
    return None


def is_summary(text: str) -> bool:
    """Return whether a label starts with a word such as Total or Mean."""
    words = plain_words(text).removeprefix("grand ").split()
    if not words:
        return False
    return bool(_SUMMARY.fullmatch(words[0]))


def is_remark(cells: list[str]) -> bool:
    """Return whether a row of a table holds one sentence and nothing else."""
    filled = [cell for cell in cells if cell]
    return len(filled) == 1 and bool(_SENTENCE.match(filled[0]))


def is_label_column(title: str) -> bool:
    """Return whether a column with this title seems to number or name the rows."""
    if _LABEL_HEADER.fullmatch(plain_words(title)):
        return True
    return axis_named(title) in ("ue", "bs")


def received_power_word(title: str) -> str | None:
    """Return the word by which a title names a measured signal strength, such as "rsrp"."""
    match = re.search(r"\b(rsrp|rssi?|rscp|rx ?lev)", plain_words(title))
    return match[1] if match else None


def is_header_of_links(header: list[str]) -> bool:
    """Return whether a table with this header holds a value for each station-user link.

    It then has numbered columns such as AP1 and AP2, or named ones such as rssi_lab and rssi_roof,
    or a column of users and one of stations.
    """
    power_words = Counter(filter(None, map(received_power_word, header)))
    if any(count > 1 for count in power_words.values()):
        return True
    numbered = [title for title in header if re.search(r"\d", title)]
    patterns = Counter(mask_numbers(plain_words(title)) for title in numbered)
    for pattern, count in patterns.items():
        # Lists of sites have numbered columns too, such as "Address 1" and "Address 2".
        if count > 1 and not re.search("addr|name|line|wgs|az|bearing|tilt|sector", pattern):
            return True
    axes = {axis_named(title) for title in header}
    return "ue" in axes and "bs" in axes


def natural_sort_key(text: str) -> list[int | str]:
    """Return a key that sorts the numbers in names by value, so `AP2` comes before `AP10`."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", text)]
