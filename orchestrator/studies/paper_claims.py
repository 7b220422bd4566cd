"""What a claim of the paper is, and what we take its words to mean.

`reproduce_paper` judges the claims on speed and traffic, and `reproduce_cost` those on computing.
"""

from typing import Any, NamedTuple

NAMES = {"bp": "BP", "amp": "AMP", "ccoi": "CCoI-aided AMP", "admm": "ADMM"}

# The ratios that we take the paper's words to mean.
MUCH_FASTER = 2
SIMILAR = 1.5
MUCH_LESS = 0.75

SeedResults = list[dict[str, Any]]  # the result of each seed
PaperRuns = dict[tuple[str, str], SeedResults]  # by preset and algorithm


class PaperClaim(NamedTuple):
    """A statement of the paper, and what the runs say of it."""

    statement: str
    measured: str
    holds: bool | None  # None if the runs ended too early to tell

    @property
    def verdict(self) -> str:
        """Return in words whether the claim holds."""
        if self.holds is None:
            return "not decided"
        return "holds" if self.holds else "does not hold"


def paper_presets(runs: PaperRuns) -> list[str]:
    """Return those of the paper's two networks that were run."""
    return [preset for preset in ("paper-large", "paper-small") if (preset, "bp") in runs]
