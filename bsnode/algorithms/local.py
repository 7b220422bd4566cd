"""Baselines that use no backhaul."""

from bsnode.algorithms.base import SOLVER, Algorithm, Steps


class MaximumRatio(Algorithm):
    """x_l = sum_k H_kl^H s_k / beta_k: the limit of RZF for large beta."""

    contract = SOLVER.but(pattern="nobody", target=None, iterative=False)

    def round(self) -> Steps:
        self.x = self.site.backward(self.site.s)
        yield from ()


class LocalRzf(MaximumRatio):
    """Each station runs RZF on its own channels, as if it were alone."""

    contract = MaximumRatio.contract

    def round(self) -> Steps:
        self.x = self.site.channel.rzf(self.site.s)
        yield from ()
