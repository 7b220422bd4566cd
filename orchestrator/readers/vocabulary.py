"""What researchers call things, in headers, dimensions and variables."""

import re
from collections import Counter

_ID = r"(?: ?(?:id|ids|idx|index|no|nr|num|number|name))?"
_UE, _BS = (
    r"(?:ues?|users?|uts?|rx|receivers?|terminals?|ms)",
    r"(?:bs|bss|aps?|stations?|base ?stations?|tx|transmitters?|cells?|"
    r"sites?|gnbs?|enbs?|rrhs?|r?rus?|o rus?|trps?|access ?points?)",
)
_ANT = r" ?(?:ant|ants|antennas?|elements?|ports?)"
_AXES = {
    "ue_ant": _UE + _ANT,
    "bs_ant": rf"{_BS}{_ANT}|antennas?",
    "ue": _UE,
    "bs": _BS,
    "subcarrier": r"sub ?carriers?|sc|freq|frequency|frequencies|rb|tones?",
    "drop": r"drops?|setups?|seeds?",
    "batch": r"batch|samples?|draws?|reali[sz]ations?|snapshots?|time|slots?|symbols?",
    "re_im": r"re ?im|ri|complex|real ?imag|iq",
}
_SUMMARY = re.compile(
    r"(grand |sub)?totals?|sums?|summe|gesamt|means?|avg|averages?|"
    r"medians?|min(imum)?|max(imum)?|std|stdev|count|best"
)
NO_NUMBER = ("", "na", "n/a", "#n/a", "null", "none", "nan", "-")
# Scalars of a workspace that give a count.
_COUNTS = {"K": "ue", "L": "bs", "N": "bs_ant", "Nt": "bs_ant", "Nr": "ue_ant"}


def plain_words(text: str) -> str:
    """Lower-case words, without a unit in brackets."""
    text = re.sub(r"dB([mW]?)(?![a-z])", r" db\1 ", re.sub(r"[(\[].*?[)\]]", "", text))
    text = re.sub(r"(?<=[a-z])(?=[A-Z][A-Za-z])", " ", text)
    return " ".join(re.findall(r"[^\W_]+", text.lower()))


def axis_named(text: str) -> str | None:
    words = re.sub(r"^(?:n|num|nbr of|number of|nb) ", "", plain_words(text))
    spellings = words, words.replace(" ", "")
    return next(
        (axis for axis, p in _AXES.items() for s in spellings if re.fullmatch(f"(?:{p}){_ID}", s)),
        None,
    )


def count_named(name: str) -> str | None:
    """The axis whose length a scalar of this name gives."""
    name = name.rpartition(".")[2]
    counting = re.match(r"n|num|nbr|number", plain_words(name))
    axis = _COUNTS.get(name) or (axis_named(name) if counting else None)
    return axis if axis in ("ue", "bs", "ue_ant", "bs_ant") else None


def is_summary(text: str) -> bool:
    return bool(_SUMMARY.fullmatch((plain_words(text).removeprefix("grand ").split() or [""])[0]))


def is_remark(cells: list[str]) -> bool:
    """A sentence in a row of its own."""
    filled = [cell for cell in cells if cell]
    return len(filled) == 1 and bool(re.match(r"(?![(']?[+-]?\.?\d).*[^\W\d]{3}.* ", filled[0]))


def is_label_column(text: str) -> bool:
    generic = re.fullmatch(
        r"|id|idx|index|no|nr|n|k|l|i|name|label|row|unnamed \d+", plain_words(text)
    )
    return bool(generic) or axis_named(text) in ("ue", "bs")


def names_links(header: list[str]) -> bool:
    """Whether a table has a column for each station or user, or a row for each link."""
    numbered = Counter(
        re.sub(r"\d+", "#", plain_words(cell)) for cell in header if re.search(r"\d", cell)
    )
    many = any(n > 1 and not re.search("addr|name|line|wgs", stem) for stem, n in numbered.items())
    return many or {"ue", "bs"} <= set(map(axis_named, header))


def natural_sort_key(text: str) -> list[int | str]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", text)]
