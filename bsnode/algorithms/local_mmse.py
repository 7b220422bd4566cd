"""Directions from a station's own CSI (Demir, Björnson and Sanguinetti, Section 6.2).

    v_kl = (sum_{i in S} (H_il^H H_il + C_il) + I)^-1 H_kl^H

C_il is the covariance of the estimate's error. Under `fractional` power nothing is sent.
"""

import numpy as np

from bsnode.algorithms import power
from bsnode.algorithms.beamformer import Beamformer, Design
from bsnode.algorithms.linalg import Array, adjoint
from bsnode.algorithms.requests import Coding, Share


class LocalMmse(Beamformer):
    """L-MMSE (6.25): S has every user that the station hears."""

    contract = Beamformer.contract.but(pattern="nobody", power="fractional")

    def design(self) -> Design:
        site, v = self.site, self.directions()
        if self.method.power == "fractional":
            return v * power.fractional_alone(site, self.mean_squares(v))[..., None]
        if self.method.power == "stream":
            sums = yield from Share(covariances=v @ adjoint(v), coding=Coding(exact=True))
            v = v * power.inverse_root(np.einsum("...ii->...i", sums.covariances).real)[..., None]
            v = v * (yield from power.raised(site, np.vecdot(v, v).real.mean(0), 0.0))[..., None]
        return v

    def mean_squares(self, v: Array) -> Array:
        squares: Array = np.vecdot(v, v).real.mean(0)
        return squares

    def directions(self) -> Array:
        site = self.site
        assert site.heard is not None
        gram = adjoint(site.heard) @ site.heard + site.eye_n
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


class LocalRzfWeights(LocalMmse):
    """`local` under a rule that needs its columns."""

    contract = LocalMmse.contract

    def directions(self) -> Array:
        return self.site.forward(np.linalg.inv(self.site.backward(self.site.h) + self.site.eye_n))


class MaximumRatioWeights(LocalMmse):
    """`mr` under such a rule (6.26)."""

    contract = LocalMmse.contract

    def directions(self) -> Array:
        return self.site.h

    def mean_squares(self, v: Array) -> Array:
        expected = self.site.strengths
        return super().mean_squares(v) if expected is None else expected[:, None] * self.site.real
