"""BP whose covariances stop once they have settled, with conjugate gradients to fall back on."""

from bsnode.algorithms.antenna_cg import AntennaCg
from bsnode.algorithms.base import Algorithm, HandOvers, Share, Site, Steps, Traffic
from bsnode.algorithms.bp import Bp
from bsnode.algorithms.column_norms import find_scale, scaled
from bsnode.algorithms.pcg import ROUNDING, Pcg
from bsnode.algorithms.requests import Coding
from bsnode.options import Method


class SettlingBp(Bp):
    # Coarser than this, an overloaded or line-of-sight network needs many more rounds.
    settle = 0.04


class Auto(Algorithm):
    # It is linear until it hands over.
    contract = Bp.contract.but(accepts={"damping", "covariances", "zero_beta"})

    @property
    def can_hand_over(self) -> bool:
        return isinstance(self.active, Bp)

    @classmethod
    def remarks(cls, method: Method, hand_overs: HandOvers, zero_beta: bool) -> list[str]:
        notes = [f"BP {cause}, and pcg took over after round {n}." for n, cause in hand_overs]
        notes += ["BP needs a beta above 0, so pcg ran from the start."] * zero_beta
        rounded = bool(notes) and method.codec != "complex128"
        return notes + [ROUNDING.format(method.codec)] * rounded

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        self.guess_due = False
        if "channel" in changed:
            self.scale = None
        active: Algorithm | None = getattr(self, "active", None)
        # A channel that defeated BP would do so again with other symbols.
        if active is not None and (isinstance(active, Bp) or "channel" not in changed):
            if self.scale is not None and not isinstance(active, Bp):
                site = scaled(site, self.scale)
            active.renew(site, changed, warm)
        else:
            self.active: Bp | Pcg | AntennaCg = SettlingBp(site, self.method)

    def hand_over(self, warm: bool) -> None:
        if not isinstance(self.active, Bp):
            return
        if self.site.overloaded:
            last, self.active = self.active, AntennaCg(self.site, self.method)
            if warm:
                self.active.x, self.active.warm = last.x, True
            return
        pcg = Pcg(self.site, self.method, exact=True)
        if warm:
            pcg.g, pcg.warm = self.active.g, True
        self.active, self.guess_due = pcg, warm

    def round(self) -> Steps:
        if self.wants_scale and not self.can_hand_over and self.active.site is self.site:
            yield from self._scale_for_pcg()
        if self.guess_due and isinstance(self.active, Pcg):
            # BP leaves each station with a g_k of its own. Their mean is the common start.
            sums = yield from Share(self.active.g * self.site.portion, coding=Coding(exact=True))
            self.active.g, self.guess_due = sums.values, False
        yield from self.active.round()
        self.x, self.primal, self.dual = self.active.x, self.active.primal, self.active.dual
        if isinstance(self.active, Bp):
            self.scale = self.active.scale

    def _scale_for_pcg(self) -> Steps:
        """In BP only the anchors needed the scale. Now all do."""
        if self.scale is None:
            self.scale = yield from find_scale(self.site)
        else:
            own = self.scale * self.site.anchored[:, None, None]
            self.scale = (yield from Share(own, coding=Coding(exact=True))).values.real
        self.active.site = scaled(self.site, self.scale)
