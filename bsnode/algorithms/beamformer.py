"""The base class of the schemes that yield weights.

In such a scheme, a user's column of the precoder is sent only by the stations that serve that user.
So each station can hold its own part of the precoder, and precode symbols with no more messages.

Axes: B is the batch, U the station's users, M a user's antennas and N the station's antennas.
"""

from collections.abc import Generator

import numpy as np

from bsnode.algorithms.base import Algorithm, Site, Steps, Traffic, Transmission
from bsnode.algorithms.contract import Contract
from bsnode.algorithms.linalg import Array
from bsnode.algorithms.power import power_rule_of
from bsnode.algorithms.processor import WorkClass
from bsnode.algorithms.requests import Asking
from bsnode.algorithms.shapes import like_channel
from bsnode.errors import InputError
from bsnode.options import Method


class Beamformer(Algorithm):
    """A scheme in which each station finds weights W_k for its users, and sends sum_k W_k^H s_k.

    A subclass implements `directions`, and the run's power rule scales those into `weights`. Both
    are [B, U, M, N], with a row for each stream, like the channel. The weights lack only the one
    network-wide factor alpha of the rule `common`. They are kept while only the symbols change.
    """

    contract = Contract(needs={"heard"}, output="weights", linear=True, vectorized=True)
    weights: Array | None = None

    @classmethod
    def contract_for(cls, method: Method) -> Contract:
        contract = super().contract_for(method)
        needs = contract.needs | {"heard"}
        return contract.but(needs=needs, output="weights", target=None, iterative=False)

    def __init__(self, site: Site, method: Method) -> None:
        self._contract = self.contract_for(method)
        self.rule = power_rule_of(method)
        super().__init__(site, method)

    def renew(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        if changed - {"data"} or site.fresh is not self.site.fresh:
            self.weights = None
        super().renew(site, changed, warm)

    def round(self) -> Steps:
        if self.weights is None:
            designed = yield from self.design()
            designed = like_channel("the weights from `design`", designed, self.site.h)
            self.weights = yield from self.rule.finish_weights(self.site, designed)
            # A power rule squares each weight and scales it, at half a multiply-add for either.
            batch, _, _, n = self.weights.shape
            work_class: WorkClass = "local" if self._contract.refreshes_csi else "channel"
            self.site.per_stream.count(batch * n, work_class)
        self.x = self.site.stack(self.weights).adjoint_times(self.site.s)

    def transmission(self) -> Transmission:
        if self._contract.output != "weights":
            return super().transmission()
        return Transmission(self.x, weights=self.weights)

    def design(self) -> Asking[Array]:
        """Return the directions, scaled by the power rule.

        A scheme whose own messages carry the rule's figures overrides this, not `directions`.
        """
        directions = self.directions()
        if isinstance(directions, Generator):
            directions = yield from directions
        directions = like_channel("the directions", directions, self.site.h)
        if self._contract.output != "weights":
            return directions  # as a baseline it yields x, which is scaled like that of RZF
        lone = self._contract.pattern == "nobody"
        scale = yield from self.rule.direction_scales(self.site, directions, lone)
        return np.asarray(directions * scale[..., None])

    def directions(self) -> Array | Asking[Array]:
        """Return the weights before the power rule. This may be a generator of requests."""
        raise InputError(f"{type(self).__name__} needs a method `directions`")
