"""What a scheme declares about itself.

The engine, the planner and the evaluation know a scheme only by its contract. The manual's page
docs/scheme-interface.md explains the fields to those who write a scheme.
"""

from typing import Any, Literal, NamedTuple, Self

from pydantic import ConfigDict

from bsnode.options import Power, StrictModel

# The inputs that a station gets beside its own users' channels and symbols:
#   heard       its CSI of all users in reach, served or not
#   fresh       that CSI again at the moment of transmission, and the age of the older
#   statistics  each link's covariances R and T
#   gains       each link's large-scale gain
#   feed        all users' symbols enter at the root of the tree, and no other station gets any
Need = Literal["heard", "fresh", "statistics", "gains", "feed"]

# Whom a station talks to:
#   nobody  no other station
#   users   the stations with which it shares a user
#   centre  one place that solves for all
#   cables  its parent and children in a tree along the cables
#   chain   the stations before and after it on one path through all
Pattern = Literal["nobody", "users", "centre", "cables", "chain"]

# What a station ends with:
#   symbols  its precoded symbols
#   rows     its rows of a dense precoder
#   weights  its part of the precoder's columns for the users that it serves
Output = Literal["symbols", "rows", "weights"]


class Option(NamedTuple):
    """An option of a scheme's own, which becomes a flag and a keyword.

    With `array`, the user gives an array, a dict of arrays, or an .npy or .npz file. The scheme
    then finds the array or the dict in its `params`.
    """

    default: Any
    help: str = ""
    array: bool = False


class Contract(StrictModel):
    """What a scheme needs, whom it talks to, and what it puts out."""

    model_config = ConfigDict(frozen=True)

    needs: frozenset[Need] = frozenset()
    pattern: Pattern = "users"
    output: Output = "symbols"
    target: Literal["rzf"] | None = None  # with none, there is no error and no stopping rule
    baseline: bool = False  # it has no target, and yet a result keeps its distance from RZF
    options: dict[str, Option] = {}  # noqa: RUF012  # its own; a run's values are in `params`
    # The values that a frontier tries for some of those options. It starts with the first.
    search: dict[str, tuple[bool | int | float | str, ...]] = {}  # noqa: RUF012
    accepts: frozenset[str] = frozenset()  # which it honours of the options that only some do
    power: Power = "common"  # its default power rule
    # The users' receiver that it designs for, if one antenna for each stream would not do.
    receiver: Literal["mmse", "joint"] | None = None
    iterative: bool = False  # it takes more than one round
    # How much of a power rule it follows by itself:
    #   symbols  under the rule `stream`, it scales its symbols
    #   norms    under the rule `stream`, it scales a precoder's columns too
    #   columns  under every rule, it scales the columns
    scales: Literal["symbols", "norms", "columns"] | None = None
    # Two claims. A plug-in's are tested on a small case before they are believed.
    linear: bool = False  # x is linear in the symbols
    vectorized: bool = False  # it also works on `Sites`, which are many stations at once
    # All its products and inverses are counted, by the site's helpers or with `site.count`.
    counts_operations: bool = False

    @property
    def refreshes_csi(self) -> bool:
        """Return whether stations measure their own CSI again, just before they transmit."""
        return "fresh" in self.needs

    def but(self, **changes: Any) -> Self:
        """Return a copy with these fields changed."""
        return type(self)(**dict(self) | changes)

    # Up to release 0.2.0, a scheme declared itself with class attributes. Those still work, and
    # the next two methods translate in both directions.

    def attributes(self) -> dict[str, Any]:
        """Return the class attributes that say what this contract says."""
        return {
            "cooperative": self.pattern != "nobody",
            "default_power": self.power,
            "hears": "heard" in self.needs,
            "predicts": self.refreshes_csi,
            "parameters": {name: option.default for name, option in self.options.items()},
            "scales_streams": self.scales is not None,
            "iterative": self.iterative,
            "accepts": self.accepts,
            "linear": self.linear,
            "vectorized": self.vectorized,
        }

    def adapted(self, scheme: Any) -> Self:
        """Return this contract, overruled by the class attributes of the class `scheme`."""
        needs: set[Need] = set(self.needs - {"heard", "fresh"})
        if scheme.hears or scheme.predicts:
            needs.add("heard")
        if scheme.predicts:
            needs.add("fresh")

        options = {
            name: self.options.get(name, Option(None))._replace(default=default)
            for name, default in scheme.parameters.items()
        }
        changes = {
            "needs": needs,
            "options": options,
            "accepts": scheme.accepts,
            "power": scheme.default_power,
            "iterative": bool(scheme.iterative),
            "linear": bool(scheme.linear),
            "vectorized": bool(scheme.vectorized),
        }
        if self.scales not in ("norms", "columns"):  # the attributes cannot express those two
            changes["scales"] = "symbols" if scheme.scales_streams else None

        if scheme.cooperative and self.pattern == "nobody":
            changes.update(pattern="users", target="rzf", baseline=False)
        elif not scheme.cooperative and self.pattern != "nobody":
            changes.update(pattern="nobody", target=None, baseline=True)
        return self.but(**changes)
