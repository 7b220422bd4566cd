"""The schemes in which a station finds its weights from its own CSI alone.

They are from Demir, Björnson and Sanguinetti, "Foundations of User-Centric Cell-Free Massive MIMO",
Section 6.2, whose equation numbers the classes give. Station l's direction for user k is

    v_kl = (sum_{i in S} (H_il^H H_il + C_il) + I)^-1 H_kl^H

where H_il is its estimate of the channel to user i, and C_il the covariance of that estimate's
error. The schemes differ in the set S of users that they avoid disturbing. Each returns v_kl^H, in
the shape of the channel. Under the power rule `fractional`, no message is sent at all.
"""

import numpy as np

from bsnode.algorithms.beamformer import Beamformer
from bsnode.algorithms.contract import Contract
from bsnode.algorithms.linalg import Array, adjoint
from bsnode.algorithms.power import power_rule_of
from bsnode.algorithms.site import Site
from bsnode.options import Method


class LocalMmse(Beamformer):
    """Local MMSE (L-MMSE, 6.25): S has every user that the station hears."""

    contract = Beamformer.contract.but(pattern="nobody", power="fractional")

    def directions(self) -> Array:
        site = self.site
        heard = site.need("heard")
        gram = site.per_heard_stream.hermitian_product(adjoint(heard), heard) + site.eye_n
        if site.errors is not None:
            gram += site.errors.sum(-3)[..., None, :, :]
        return site.forward(site.per_station.inverse(gram), "channel")


class LocalPartialMmse(LocalMmse):
    """Local partial MMSE (LP-MMSE, 6.33): S has the users that the station serves."""

    contract = LocalMmse.contract  # said again, to keep the parent's claims

    def directions(self) -> Array:
        site = self.site
        gram = site.gram() + site.eye_n
        if site.errors is not None and site.around:
            gram += _served_errors(site)[..., None, :, :]
        return site.forward(site.per_station.inverse(gram), "channel")


def _served_errors(site: Site) -> Array:
    """Return each station's sum [N, N] of the error covariances of the streams that it serves."""
    assert site.errors is not None and site.around
    is_served = np.zeros((len(site.each), site.errors.shape[-3]))  # [stations, heard streams]
    for index, (station, _) in enumerate(site.each):
        served = np.searchsorted(site.around.heard[station], site.around.served[station])
        is_served[index, served] = 1
    mask = is_served.reshape(site.errors.shape[:-2])  # a single `Site` has no axis of stations
    return np.asarray(np.einsum("...v,...vij->...ij", mask, site.errors))


class MaximumRatio(Beamformer):
    """Maximum ratio (MR, 6.26): S is empty. It is the limit of RZF for a large regularizer."""

    contract = LocalMmse.contract.but(needs=(), power="common", baseline=True)

    @classmethod
    def contract_for(cls, method: Method) -> Contract:
        """Return a contract for weights, or else one for precoded symbols.

        Under the rule `common` this scheme is a baseline for RZF, so it yields x as RZF does. It
        also does if a subclass has a `round` of its own, which makes x and no weights.
        """
        if power_rule_of(method).name != "common" and cls.round is Beamformer.round:
            return super().contract_for(method)
        as_plain_algorithm = super(Beamformer, cls).contract_for(method)
        return as_plain_algorithm.but(output="symbols")

    def directions(self) -> Array:
        return self.site.h


class LocalRzf(MaximumRatio):
    """RZF on a station's own channels, as if it were alone. It is LP-MMSE without the C."""

    contract = MaximumRatio.contract  # said again, to keep the parent's claims

    def directions(self) -> Array:
        site = self.site
        gram = site.gram() + site.eye_n
        return site.forward(site.per_station.inverse(gram), "channel")
