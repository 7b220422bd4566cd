"""Where BP's covariance messages come from, and how coarsely they may be sent."""

import numpy as np

from bsnode.algorithms.linalg import Array, trace_of_product
from bsnode.algorithms.requests import Asking, Coding, Traffic
from bsnode.algorithms.site import Site
from bsnode.algorithms.statistics import bp_covariances
from bsnode.options import Method

# Rounded covariances that were sent every round would flicker, and differences would never die out.
ROUNDING = 0.01


class CovarianceMessages:
    """`c` follows each round (`live`), or stays as the statistics or an earlier block left it."""

    c: Array

    def __init__(self, method: Method, settle: float | None) -> None:
        self.source = method.covariances
        self.traffic: Traffic = "statistics" if self.source == "statistics" else "channel"
        coarse = self.source != "live" or method.codec.startswith("delta")
        self.settle = settle or (ROUNDING if coarse else None)
        self._to_anchor = method.routing == "anchor"
        self._sent: Array | None = None

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        self.site = site
        if "statistics" in changed:
            self._average_due = self.source == "statistics"
        # Whether c stays as it is for this block.
        self.fixed = self.source == "statistics" or (
            self.source == "previous" and "statistics" not in changed
        )
        if self._sent is None or ("channel" in changed and not warm and not self.fixed):
            self.c = site.project(site.eye_n)
        elif self.fixed:
            self.c = self._sent
        elif self._to_anchor:
            self.c = self.c.copy()  # offered anew: nothing is slight yet, so all may count
        self._slight: Array | None = None

    def next(self) -> Asking[Array]:
        """The c to send now."""
        if self._average_due:
            self.c = yield from bp_covariances(self.site)
            self._average_due = False
        self._sent = self.c
        return self.c

    def coding(self, g: Array) -> Coding:
        return Coding(settle=self.settle, g=g, negligible=self._slight)

    def weigh(self, w: Array) -> None:
        """Find what is too small to matter: the user's weakest direction, over its stations."""
        if self.settle:
            site = self.site
            padding = len(site.eye_m) - site.antennas  # each adds 1 to tr W
            inverse = np.maximum(trace_of_product(w, site.eye_m) - padding, 1e-15)
            self._slight = 1 / (site.degree * inverse)
