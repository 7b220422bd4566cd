"""CCoI-aided AMP (the paper's Algorithm 2): AMP whose matrices come from the statistics alone."""

from bsnode.algorithms.amp import Amp
from bsnode.algorithms.base import Share, Site, Steps, Traffic
from bsnode.algorithms.linalg import Array
from bsnode.algorithms.statistics import amp_matrices


class Ccoi(Amp):
    contract = Amp.contract.but(needs={"statistics"})

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        super().begin(site, changed, warm)
        if "statistics" in changed:
            self.matrices: list[tuple[Array, Array]] = []
        if not warm:
            self.done = 0

    def round(self) -> Steps:
        if not self.matrices:
            self.matrices = yield from amp_matrices(self.site)
        w, v = self.matrices[min(self.done, len(self.matrices) - 1)]
        sums = yield from Share(self.site.forward(self.x))
        self.rescale(self.matrices[-1][0])
        self.update_means(sums.values, w, v)
        self.done += 1
