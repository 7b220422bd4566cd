"""Where the covariance messages of belief propagation (BP) come from, and how they may be sent.

BP reaches the same x for any covariances, which change only its speed. The option `covariances`
uses that to save traffic:

    live        they are computed anew in every round
    statistics  they come from the links' statistics, and stay until those change
    previous    they are live in the first block after a change of statistics, and then stay
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from bsnode.algorithms.linalg import Array, trace_of_product
from bsnode.algorithms.requests import Asking, Coding, Traffic
from bsnode.algorithms.site import Site
from bsnode.algorithms.statistics import bp_covariances
from bsnode.options import Method

# The fraction by which a covariance must move to be sent again, where not all are to be sent.
# Rounded covariances that were sent every round would flicker, and differences would never die out.
DEFAULT_SETTLE = 0.01


class CovarianceMessages:
    """One station's covariance message C for each of its users.

    `settle` is the fraction by which one must move to be sent again. With None, the run's options
    decide.
    """

    c: Array  # [B or 1, U, M, M]. BP replaces it in each round, unless it is `fixed`.
    fixed: bool  # whether c stays as it is for this block

    def __init__(self, method: Method, settle: float | None) -> None:
        self.source = method.covariances
        self.traffic: Traffic = "statistics" if self.source == "statistics" else "channel"
        self.settle: float | None
        if settle:
            self.settle = settle
        elif self.source != "live" or method.codec.startswith("delta"):
            self.settle = DEFAULT_SETTLE
        else:
            self.settle = None
        self._through_anchors = method.routing == "anchor"
        self._last_sent: Array | None = None

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        """Choose the covariances with which a block starts."""
        self.site = site
        self._negligible: Array | None = None
        new_statistics = "statistics" in changed
        if new_statistics:
            self._average_due = self.source == "statistics"
        if self.source == "previous":
            self.fixed = not new_statistics
        else:
            self.fixed = self.source == "statistics"

        starts_afresh = "channel" in changed and not warm and not self.fixed
        if self._last_sent is None or starts_afresh:
            self.c = site.project(site.eye_n)
        elif self.fixed:
            self.c = self._last_sent
        elif self._through_anchors:
            # The router looks again only at a new object. Nothing is negligible yet in this block,
            # so a covariance that it has held back may count.
            self.c = self.c.copy()

    def to_send(self) -> Asking[Array]:
        """Return this round's covariances. After new statistics, finding them takes messages."""
        if self._average_due:
            self.c = yield from bp_covariances(self.site)
            self._average_due = False
        self._last_sent = self.c
        return self.c

    def coding(self, g: Array) -> Coding:
        """Return what a codec must know of this round's messages, whose values are H x - C g."""
        return Coding(settle=self.settle, g=g, negligible=self._negligible)

    @contextmanager
    def charged_where_changed(self, sums: Array, last_sums: Array | None) -> Iterator[None]:
        """Charge the steps inside only to those stations whose sums of covariances have changed.

        Stations that share a site all work when one must. Each on its own would not.
        """
        site = self.site
        first = len(site.charges)
        yield
        if not self.settle or last_sums is None:
            return
        has_changed = (sums != last_sums).any((0, 2, 3))  # [U]
        is_working = np.array([has_changed[links].any() for _, links in site.each])
        if not is_working.all():
            site.charges[first:] = [
                (processor.only(is_working), work_class, multiply_adds)
                for processor, work_class, multiply_adds in site.charges[first:]
            ]

    def update_negligible(self, w: Array) -> None:
        """Find the size below which a covariance hardly matters, from W = (I + others' C)^-1.

        1 / tr(W) is about the user's weakest direction, and that is shared among its stations.
        """
        if self.settle:
            site = self.site
            padding = len(site.eye_m) - site.antennas  # each padded antenna adds 1 to tr(W)
            trace = np.maximum(trace_of_product(w, site.eye_m) - padding, 1e-15)
            self._negligible = 1 / (site.degree * trace)
