"""Unidirectional team MMSE, for stations along a chain such as a radio stripe.

It is from Miretti, Björnson and Gesbert (arXiv 2104.15027). A residual r starts as the symbols, at
the chain's first station, which alone has a `site.feed`. Each station l cancels what it can of r,
and hands on the rest:

    x_l = (H_l^H D_l H_l + Z_l)^-1 H_l^H D_l r            r <- r - H_l x_l

Z_l is I plus the covariances of the estimates' errors. The diagonal D_l is the share of each
stream's residual that the later stations will leave. It depends only on statistics. After those
change, it runs backward along the chain once, from D = I at the last station.

A residual travels only for the streams that a later station serves.

This file uses only the public interface for schemes, so a copy of it runs as a plug-in.

Axes: B is the batch, N a station's antennas and S the symbols.
"""

import numpy as np

from bsnode.algorithms.base import Algorithm, Site, Steps, Traffic, Transmission
from bsnode.algorithms.contract import Contract
from bsnode.algorithms.linalg import Array, adjoint, inverse_root
from bsnode.algorithms.processor import Processor
from bsnode.algorithms.requests import Parcel

SETTLED = 1e-9  # the size of a step at which Newton's method stops
MAX_STEPS = 60


def shares_left(
    t: Array, z: Array, later_d: Array, later_slopes: Array, processor: Processor
) -> tuple[Array, Array]:
    """Return the diagonal d of D before a station, and its slopes, from those after the station.

    `t` [streams, N, N] has T_k = E[h_k^H h_k] for the streams that the station serves, and `z` is
    its Z. The other arguments and the results are [streams]. Newton's method solves, from above,

        Q = (Z + sum_k d_k T_k)^-1        u_k = tr(T_k Q)        1 / d_k = 1 / later_d_k + u_k

    A slope is the derivative of d_k in the regularizer. At the first station, that is the mean
    squared norm of the precoder's column k.
    """
    streams = len(t)
    u = np.einsum("kij,ji->k", t, np.linalg.inv(z)).real
    for _ in range(MAX_STEPS):
        d = 1 / (1 / later_d + np.maximum(u, 0))
        q = processor.inverse(z + np.tensordot(d, t, 1), "statistics")
        dtq = processor.product(d[:, None, None] * t, q, "statistics")  # d_k T_k Q
        # tr(d_j T_j Q d_k T_k Q), for all j and k in one matrix product.
        rows = dtq.reshape(streams, -1)
        columns = dtq.mT.reshape(streams, -1).T
        pair_traces = processor.hermitian_product(rows, columns, "statistics").real
        jacobian = np.eye(streams) - pair_traces
        step = np.linalg.solve(jacobian, np.einsum("kii->k", dtq).real - d * u)
        processor.count(streams**3 / 3 / 4, "statistics")  # in real numbers, at a quarter each
        u = u + step / d
        if abs(step).max() < SETTLED:
            break
    # The regularizer moves d through the later stations, and through this station's Q.
    through_later = d * later_slopes / later_d**2
    through_q = np.einsum("kij,ji->k", dtq, q).real
    return d, d * np.linalg.solve(jacobian, through_later + through_q)


class Stripe(Algorithm):
    """One station of the chain. Streams go by their numbers in the network.

    The residual that it gets has a row for each of its `residual_streams`, which are those that it
    or a later station serves. Among those rows, `served_rows` are for its own users, and
    `onward_rows` go on to the next station.
    """

    contract = Contract(
        needs={"feed", "statistics", "heard"},
        pattern="chain",
        power="stream",
        scales="symbols",
        linear=True,
        counts_operations=True,
    )
    scales: Array | None = None  # [streams] at the first station, if it scales the symbols

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        self.served_streams = site.place.streams[site.real]
        self.changed = changed

    def round(self) -> Steps:
        if "statistics" in self.changed:
            yield from self.inward(self.update_shares)
        precoder_still_holds = self.method.precoder and self.changed == {"data"}
        if not precoder_still_holds:
            yield from self.outward(self.cancel)
        self.x = self.output

    def cancel(self, before: Parcel | None) -> Parcel:
        """Find this station's x from the residual [B, streams, S], and return what is left."""
        site = self.site
        if site.feed is not None:
            r = site.feed.s[:, self.residual_streams]
            if self.scales is not None:
                r = r * self.scales[:, None]
        else:
            assert before is not None
            r = np.array(before.data, complex)  # a copy, since it is changed below
        processor = site.per_station
        h = site.h[:, site.real]
        if self.changed != {"data"}:
            weighted = adjoint(h) * self.d  # H^H D
            gram = processor.hermitian_product(weighted, h)
            self.gain = processor.solve(gram + self.z, weighted)
        self.output = processor.apply(self.gain, r[:, self.served_rows])
        r[:, self.served_rows] -= processor.apply(h, self.output)
        return Parcel(data=r[:, self.onward_rows])

    def update_shares(self, after: dict[int, Parcel]) -> Parcel:
        """Take this station's D from the next station's table, and return the table before it.

        A table has three rows: the streams that are served from there on, their d, and its slopes.
        """
        table = np.zeros((3, 0))  # the last station gets none
        if after:
            table = np.asarray(next(iter(after.values())).statistics)
        later_streams, later_d, later_slopes = table

        self.residual_streams = np.union1d(self.served_streams, later_streams.astype(int))
        self.onward_rows = np.searchsorted(self.residual_streams, later_streams)
        self.served_rows = np.searchsorted(self.residual_streams, self.served_streams)
        d = np.ones(len(self.residual_streams))
        slopes = np.zeros(len(self.residual_streams))
        d[self.onward_rows] = later_d
        slopes[self.onward_rows] = later_slopes

        served = self.served_rows
        self.d = d[served]
        t, self.z = self._covariances()
        if len(served):
            d[served], slopes[served] = shares_left(
                t, self.z, self.d, slopes[served], self.site.per_station
            )
        if self.site.feed is not None and self.wants_scale:
            self.scales = inverse_root(slopes)
        return Parcel(statistics=np.array([self.residual_streams, d, slopes]))

    def transmission(self) -> Transmission:
        if not self.wants_scale:
            return super().transmission()
        batch = len(self.x)
        feed = self.site.feed
        if feed is None or self.scales is None:  # the first station speaks for all streams
            return Transmission(self.x, (np.zeros(0, int), np.zeros((batch, 0))))
        keys = feed.keys[self.residual_streams]
        return Transmission(self.x, (keys, np.tile(self.scales, (batch, 1))))

    def _covariances(self) -> tuple[Array, Array]:
        """Return E[h_k^H h_k] of each served stream's estimate, as [streams, N, N], and Z."""
        site = self.site
        gains = np.einsum("umm->um", site.need("r")).real
        t = (gains[..., None, None] * site.need("t")[:, None] / len(site.eye_n))[site.real]
        if site.errors is None:
            return t, site.eye_n
        errors = site.errors[np.searchsorted(site.place.heard_streams, self.served_streams)]
        return t - errors, site.eye_n + errors.sum(0)
