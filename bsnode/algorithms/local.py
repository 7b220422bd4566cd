"""Directions from a station's own CSI (Demir, Björnson and Sanguinetti, Section 6.2).

    v_kl = (sum_{i in S} (H_il^H H_il + C_il) + I)^-1 H_kl^H

C_il is the covariance of the estimate's error. Under `fractional` power nothing is sent.
"""

import numpy as np

from bsnode.algorithms.beamformer import Beamformer
from bsnode.algorithms.contract import Contract
from bsnode.algorithms.linalg import Array, adjoint
from bsnode.algorithms.power import power_rule_of
from bsnode.options import Method


class LocalMmse(Beamformer):
    """L-MMSE (6.25): S has every user that the station hears."""

    contract = Beamformer.contract.but(pattern="nobody", power="fractional")

    def directions(self) -> Array:
        site, heard = self.site, self.site.need("heard")
        gram = adjoint(heard) @ heard + site.eye_n
        if site.errors is not None:
            gram += site.errors.sum(-3)[..., None, :, :]
        return site.forward(np.linalg.inv(gram))


class LocalPartialMmse(LocalMmse):
    """LP-MMSE (6.33): S has the users that the station serves."""

    contract = LocalMmse.contract

    def directions(self) -> Array:
        site = self.site
        gram = site.backward(site.h) + site.eye_n
        if site.errors is not None and site.around:
            served = np.zeros((len(site.each), site.errors.shape[-3]))
            for row, (station, _) in zip(served, site.each, strict=True):
                row[np.searchsorted(site.around.heard[station], site.around.served[station])] = 1
            weights = served.reshape(site.errors.shape[:-2])
            gram += np.einsum("...v,...vij->...ij", weights, site.errors)[..., None, :, :]
        return site.forward(np.linalg.inv(gram))


class MaximumRatio(Beamformer):
    """(6.26), the limit of RZF for large beta."""

    contract = LocalMmse.contract.but(needs=(), power="common", baseline=True)

    @classmethod
    def contract_for(cls, method: Method) -> Contract:
        """As the paper's baseline it yields x, like RZF. So it does if a subclass makes its own."""
        if power_rule_of(method).name != "common" and cls.round is Beamformer.round:
            return super().contract_for(method)
        return super(Beamformer, cls).contract_for(method).but(output="symbols")

    def directions(self) -> Array:
        return self.site.h


class LocalRzf(MaximumRatio):
    """Each station runs RZF on its own channels, as if it were alone: LP-MMSE without C."""

    contract = MaximumRatio.contract

    def directions(self) -> Array:
        return self.site.forward(np.linalg.inv(self.site.backward(self.site.h) + self.site.eye_n))
