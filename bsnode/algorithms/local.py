"""Baselines that use no backhaul."""

from bsnode.algorithms.base import Algorithm, Steps
from bsnode.algorithms.linalg import rzf


class MaximumRatio(Algorithm):
    """x_l = sum_k H_kl^H s_k / beta_k: the limit of RZF for large beta."""

    iterative = False
    cooperative = False

    def round(self) -> Steps:
        self.x = self.site.backward(self.site.s)
        yield from ()


class LocalRzf(MaximumRatio):
    """Each station runs RZF on its own channels, as if it were alone."""

    def round(self) -> Steps:
        site = self.site
        s = site.s.reshape(*site.stacked.shape[:2], site.s.shape[-1])
        self.x = rzf(site.stacked, s, site.ridge.ravel())
        yield from ()
