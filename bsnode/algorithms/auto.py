"""The default scheme: belief propagation (BP), with conjugate gradients to fall back on.

BP reaches regularized zero-forcing in few rounds and bytes, but diverges on some channels.
Conjugate gradients always converge, but need a reduction over the whole network in every round.
So `Auto` starts with BP. If the stations' stopping rule finds that BP diverges or stalls, or if a
beta is 0, the engine calls `hand_over`, and conjugate gradients go on.
"""

from bsnode.algorithms.antenna_cg import AntennaCg
from bsnode.algorithms.base import Algorithm, HandOvers, Share, Site, Steps, Traffic
from bsnode.algorithms.bp import Bp
from bsnode.algorithms.column_norms import find_scale, with_scaled_symbols
from bsnode.algorithms.pcg import CODEC_NOTE, Pcg
from bsnode.algorithms.requests import Coding
from bsnode.options import Method


class SettlingBp(Bp):
    """BP that stops sending a covariance once it has settled."""

    # Coarser than this, an overloaded or line-of-sight network needs many more rounds.
    settle = 0.04


class Auto(Algorithm):
    """One station's `auto`. It passes each round on to the algorithm that is `active`."""

    # It is linear until it hands over.
    contract = Bp.contract.but(accepts={"damping", "covariances", "zero_beta"})
    active: Bp | Pcg | AntennaCg

    @property
    def can_hand_over(self) -> bool:
        return isinstance(self.active, Bp)

    @classmethod
    def remarks(cls, method: Method, hand_overs: HandOvers, zero_beta: bool) -> list[str]:
        notes = []
        for round_number, cause in hand_overs:
            notes.append(f"BP {cause}, and pcg took over after round {round_number}.")
        if zero_beta:
            notes.append("BP needs a beta above 0, so pcg ran from the start.")
        pcg_ran = bool(notes)
        if pcg_ran and method.codec != "complex128":
            notes.append(CODEC_NOTE.format(method.codec))
        return notes

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        self.common_g_due = False
        new_channel = "channel" in changed
        if new_channel:
            self.scale = None

        active: Algorithm | None = getattr(self, "active", None)
        if isinstance(active, Bp):
            active.renew(site, changed, warm)
        elif active is None or new_channel:
            self.active = SettlingBp(site, self.method)
        else:
            # A channel that defeated BP would do so again with other symbols.
            if self.scale is not None:
                site = with_scaled_symbols(site, self.scale)
            active.renew(site, changed, warm)

    def hand_over(self, warm: bool) -> None:
        bp = self.active
        if not isinstance(bp, Bp):
            return
        if self.site.overloaded:
            self.active = AntennaCg(self.site, self.method)
            if warm:
                self.active.x = bp.x
                self.active.warm = True
        else:
            self.active = Pcg(self.site, self.method, exact=True)
            if warm:
                self.active.g = bp.g
                self.active.warm = True
            self.common_g_due = warm

    def round(self) -> Steps:
        # Once its symbols are scaled, the fallback has a site of its own.
        if self.wants_scale and not self.can_hand_over and self.active.site is self.site:
            yield from self._scale_fallback_symbols()
        if self.common_g_due and isinstance(self.active, Pcg):
            # BP leaves each station with a g_k of its own. Their mean is the common start.
            sums = yield from Share(self.active.g * self.site.portion, coding=Coding(exact=True))
            self.active.g = sums.values
            self.common_g_due = False

        active = self.active
        yield from active.round()
        self.x = active.x
        self.primal = active.primal
        self.dual = active.dual
        if isinstance(active, Bp):
            self.scale = active.scale

    def _scale_fallback_symbols(self) -> Steps:
        """Give conjugate gradients the symbols with a power for each stream.

        In BP, only the scale at each user's anchor station counted. Here all of a user's stations
        need that same scale, so the anchor shares it. If BP has found none, they find one first.
        """
        if self.scale is None:
            self.scale = yield from find_scale(self.site)
        else:
            anchors_scale = self.scale * self.site.anchored[:, None, None]
            sums = yield from Share(anchors_scale, coding=Coding(exact=True))
            self.scale = sums.values.real
        self.active.site = with_scaled_symbols(self.site, self.scale)
