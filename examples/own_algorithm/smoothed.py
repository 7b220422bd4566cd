"""Local MMSE on a running mean of the channel estimates, which has less of the pilots' noise."""

import numpy as np

from bsnode.algorithms import Beamformer, Contract, Option


class Smoothed(Beamformer):
    contract = Contract(
        pattern="nobody",
        power="fractional",
        options={"memory": Option(0.7, "the weight of the earlier blocks' mean")},
    )
    served = heard = None

    def directions(self) -> np.ndarray:
        site, memory = self.site, self.params["memory"]
        if self.served is None:
            self.served, self.heard = site.h, site.heard
        self.served = memory * self.served + (1 - memory) * site.h
        self.heard = memory * self.heard + (1 - memory) * site.heard
        gram = self.heard.conj().swapaxes(1, 2) @ self.heard + site.eye_n
        return self.served @ np.linalg.inv(gram)[:, None]
