"""Approximate message passing (AMP), aided by channel covariance information (CCoI).

This is Algorithm 2 of Wen, Chen, Wong and Ting (arXiv 1303.6387). It updates g and x as `amp.py`
does, but takes the matrices W_k and V_l from the links' covariances R and T in place of the
channel:

    Omega_k = sum_l tr(T_kl V_l) / N R_kl        W_k = (Omega_k + I)^-1
    Sigma_l = sum_k tr(R_kl W_k) / N T_kl        V_l = (Sigma_l + I)^-1

The stations run that recursion once per change of statistics, and keep each step's matrices. After
that, a round sends only H_kl x_l and inverts nothing.
"""

from bsnode.algorithms.amp import Amp
from bsnode.algorithms.base import Share, Site, Steps, Traffic
from bsnode.algorithms.statistics import StepMatrices, amp_matrices


class Ccoi(Amp):
    """One station's CCoI-aided AMP."""

    contract = Amp.contract.but(needs={"statistics"})

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        super().begin(site, changed, warm)
        if "statistics" in changed:
            self.matrices: list[StepMatrices] = []
        if not warm:
            self.rounds_done = 0

    def round(self) -> Steps:
        if not self.matrices:
            self.matrices = yield from amp_matrices(self.site)
        # The recursion ended when it had settled, so its last step serves all later rounds.
        w, v = self.matrices[min(self.rounds_done, len(self.matrices) - 1)]
        sums = yield from Share(self.site.forward(self.x))
        self.rescale(self.matrices[-1].w)
        self.update_means(sums.values, w, v)
        self.rounds_done += 1
