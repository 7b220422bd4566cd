"""What a scheme declares. The engine, the planner and the scorer know nothing else about it."""

from typing import Any, Literal, NamedTuple, Self

from pydantic import ConfigDict

from bsnode.options import Power, StrictModel

# heard: CSI of all users in reach, served or not. fresh: that CSI again at the moment of
# transmission, and the age of the older. statistics: R and T. gains: each link's large-scale gain.
# feed: all users' symbols enter at the root of the tree, and no other station gets any.
Need = Literal["heard", "fresh", "statistics", "gains", "feed"]
# Whom a station talks to. `cables` is a tree along the cables, and `chain` one path through all.
Pattern = Literal["nobody", "users", "centre", "cables", "chain"]
# Precoded symbols, a station's rows of a dense precoder, or weights for the users that it serves.
Output = Literal["symbols", "rows", "weights"]


class Option(NamedTuple):
    default: Any
    help: str = ""


class Contract(StrictModel):
    model_config = ConfigDict(frozen=True)

    needs: frozenset[Need] = frozenset()
    pattern: Pattern = "users"
    output: Output = "symbols"
    target: Literal["rzf"] | None = None
    baseline: bool = False  # it has no target, and yet a result keeps its distance from RZF
    options: dict[str, Option] = {}  # noqa: RUF012  # its own; a run's values are in `params`
    accepts: frozenset[str] = frozenset()  # the run's options that only some schemes honour
    power: Power = "common"  # the default rule
    iterative: bool = False
    # What it scales by itself. Under `stream`: its symbols, or by their `norms` a precoder's
    # columns too. Under any rule: its columns.
    scales: Literal["symbols", "norms", "columns"] | None = None
    # Two claims, which are tested on a small case before they are believed.
    linear: bool = False  # in the symbols
    vectorized: bool = False  # it also works on `Sites`, many stations at once

    @property
    def refreshes_csi(self) -> bool:
        """Return whether stations measure their own CSI again, just before they transmit."""
        return "fresh" in self.needs

    def but(self, **changes: Any) -> Self:
        return type(self)(**dict(self) | changes)

    def attributes(self) -> dict[str, Any]:
        """The class attributes that say the same in release 0.2.0."""
        return {
            "cooperative": self.pattern != "nobody",
            "default_power": self.power,
            "hears": "heard" in self.needs,
            "predicts": self.refreshes_csi,
            "parameters": {name: option.default for name, option in self.options.items()},
            "scales_streams": self.scales is not None,
        } | {name: getattr(self, name) for name in ("iterative", "accepts", "linear", "vectorized")}

    def adapted(self, kind: Any) -> Self:
        """With whatever a class says otherwise in those attributes."""
        needs = {"heard": kind.hears or kind.predicts, "fresh": kind.predicts}
        helps = {name: option.help for name, option in self.options.items()}
        changes = {
            "needs": {*self.needs.difference(needs), *filter(needs.get, needs)},
            "options": {k: (v, helps.get(k, "")) for k, v in kind.parameters.items()},
            "power": kind.default_power,
        }
        if self.scales not in ("norms", "columns"):
            changes["scales"] = "symbols" if kind.scales_streams else None
        if bool(kind.cooperative) != (self.pattern != "nobody"):
            changes["pattern"] = "users" if kind.cooperative else "nobody"
            changes["target"] = "rzf" if kind.cooperative else None
            changes["baseline"] = not kind.cooperative
        claims = {name: bool(getattr(kind, name)) for name in ("iterative", "linear", "vectorized")}
        return self.but(**changes, **claims, accepts=kind.accepts)
