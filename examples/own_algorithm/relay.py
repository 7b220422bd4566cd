"""A radio stripe: each station cancels what it can of the symbols, and hands on the rest."""

import numpy as np

from bsnode.algorithms import Algorithm, Contract, Option, Parcel, Steps


class Relay(Algorithm):
    contract = Contract(
        pattern="chain",
        needs={"heard"},
        linear=True,
        options={"ridge": Option(100.0, "a station's regularizer, in units of beta")},
    )

    def round(self) -> Steps:
        yield from self.outward(self.cancel)

    def cancel(self, before: Parcel | None) -> Parcel:
        site, place = self.site, self.site.place
        batch, _, _, symbols = site.s.shape
        rest = before.data if before else np.zeros((batch, place.all_streams, symbols), complex)
        # A user's symbols enter at its anchor, which is the first of its stations on the chain.
        entering, rest = site.real & site.anchored[:, None], rest.copy()
        rest[:, place.streams[entering]] += site.s[:, entering]
        h = site.heard[:, : len(place.heard_streams)]
        h_adjoint = h.conj().swapaxes(1, 2)
        gram = h_adjoint @ h + self.params["ridge"] * site.eye_n
        self.x = np.linalg.solve(gram, h_adjoint @ rest[:, place.heard_streams])
        rest[:, place.heard_streams] -= h @ self.x
        return Parcel(data=rest)
