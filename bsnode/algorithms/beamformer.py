"""Schemes whose columns keep to the users' clusters, so that each station holds its own blocks."""

from abc import abstractmethod
from collections.abc import Generator
from typing import Any

from bsnode.algorithms.base import Algorithm, Site, Steps, Traffic, Transmission
from bsnode.algorithms.contract import Contract
from bsnode.algorithms.linalg import Array
from bsnode.algorithms.requests import Request

Design = Generator[Request, Any, Array]


class Beamformer(Algorithm):
    """`weights` [B, U, M, N] are the blocks' adjoints: like the channel, a row for each stream.

    They follow the power rule, but for the one alpha of `common`.
    """

    contract = Contract(needs={"heard"}, output="weights", linear=True, vectorized=True)
    weights: Array | None

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        if changed - {"data"}:
            self.weights = None

    def round(self) -> Steps:
        if self.weights is None:
            self.weights = yield from self.design()
        self.x = self.site.stack(self.weights).adjoint_times(self.site.s)

    def transmission(self) -> Transmission:
        return Transmission(self.x, weights=self.weights)

    @abstractmethod
    def design(self) -> Design: ...
