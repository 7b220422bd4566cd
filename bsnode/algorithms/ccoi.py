"""CCoI-aided AMP (the paper's Algorithm 2): AMP whose matrices come from the statistics alone."""

from bsnode.algorithms.amp import Amp
from bsnode.algorithms.base import Share, Site, Steps, Traffic
from bsnode.algorithms.linalg import Array
from bsnode.algorithms.statistics import amp_matrices
from bsnode.options import Method


class Ccoi(Amp):
    vectorized = scales_streams = linear = True

    @classmethod
    def needs_statistics(cls, method: Method) -> bool:
        return True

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
