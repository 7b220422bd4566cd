"""Schemes whose columns keep to the users' clusters, so that each station holds its own weights."""

from collections.abc import Generator

import numpy as np

from bsnode.algorithms.base import Algorithm, Site, Steps, Traffic, Transmission
from bsnode.algorithms.contract import Contract
from bsnode.algorithms.linalg import Array
from bsnode.algorithms.power import power_rule_of
from bsnode.algorithms.requests import Asking
from bsnode.errors import InputError
from bsnode.options import Method


class Beamformer(Algorithm):
    """`weights` [B, U, M, N] have a row for each stream, like the channel: x = sum_k W_k^H s_k.

    They follow the power rule, but for the one alpha of `common`.
    """

    contract = Contract(needs={"heard"}, output="weights", linear=True, vectorized=True)
    weights: Array | None = None

    @classmethod
    def contract_for(cls, method: Method) -> Contract:
        contract = super().contract_for(method)
        needs = contract.needs | {"heard"}
        return contract.but(needs=needs, output="weights", target=None, iterative=False)

    def __init__(self, site: Site, method: Method) -> None:
        self._contract, self.rule = self.contract_for(method), power_rule_of(method)
        super().__init__(site, method)

    def renew(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        if changed - {"data"} or site.fresh is not self.site.fresh:
            self.weights = None
        super().renew(site, changed, warm)

    def round(self) -> Steps:
        if self.weights is None:
            designed = yield from self.design()
            self.weights = yield from self.rule.finished(self.site, designed)
        self.x = self.site.stack(self.weights).adjoint_times(self.site.s)

    def transmission(self) -> Transmission:
        if self._contract.output != "weights":
            return super().transmission()
        return Transmission(self.x, weights=self.weights)

    def design(self) -> Asking[Array]:
        """The weights. A scheme whose own messages carry the rule's figures writes this itself."""
        found = self.directions()
        v = (yield from found) if isinstance(found, Generator) else found
        if self._contract.output != "weights":
            return v
        scale = yield from self.rule.of_weights(self.site, v, self._contract.pattern == "nobody")
        return np.asarray(v * scale[..., None])

    def directions(self) -> Array | Asking[Array]:
        """The weights before the power rule. It may make requests."""
        raise InputError(f"{type(self).__name__} needs a method `directions`")
