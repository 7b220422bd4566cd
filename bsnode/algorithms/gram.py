"""Exact regularized zero-forcing in one sweep inward and one outward along the cables.

This is the partially decentralized precoder of Li, Jeon, Cavallaro and Studer (arXiv 1804.10987),
and what belief propagation becomes on a tree. The stations add up the Gram matrix H H^H, in the
form of a triangular factor F from QR decompositions:

    inward     F_l = the triangular factor of [its children's F; H_l^H]       root: F^H F = H H^H
    root       R = the triangular factor of [F; I], so that R^H R = H H^H + I
    outward    g = (R^H R)^-1 s, from which station l has x_l = H_l^H g

All users' symbols enter at the root, which alone has a `site.feed`. For a precoder, F goes outward
in place of g, and each station finds R and its own rows by itself. It is F that travels and not R,
for two reasons. Rounding cannot make R singular then. And |F (R^H R)^-1 e_k| is column k's norm,
with no difference of nearly equal numbers.

A station's factor has a column for each stream that is served in its subtree. The streams' numbers
travel only after a change of statistics.

Operations are counted as a careful station would spend them. A QR decomposition skips the zeros of
the triangles that it is given, and (R^H R)^-1 costs one Hermitian inverse.

This file uses only the public interface for schemes, so a copy of it runs as a plug-in.

Axes: B is the batch, N a station's antennas and S the symbols.
"""

import numpy as np

from bsnode.algorithms.base import Algorithm, Site, Steps, Traffic, Transmission
from bsnode.algorithms.contract import Contract
from bsnode.algorithms.linalg import Array, adjoint, inverse_root
from bsnode.algorithms.requests import Parcel


def triangular_factor(stacked: Array) -> Array:
    """Return an upper triangular R with R^H R = A^H A, for each matrix A."""
    return np.asarray(np.linalg.qr(stacked, "r"))


def multiply_adds_of_qr(first_columns: Array, width: int) -> float:
    """Return the cost of a triangular factor, for rows that are 0 before their `first_columns`.

    Each of Householder's reflections clears one column below the diagonal. It takes two
    multiply-adds for every later entry of the rows that it clears.
    """
    columns = np.arange(width)
    rows_begun = np.searchsorted(np.sort(first_columns), columns, "right")
    rows_to_clear = np.maximum(rows_begun - columns - 1, 0)
    return float(2 * rows_to_clear @ (width - columns))


def solve_regularized(factor: Array, ridge: Array, s: Array) -> Array:
    """Return (F^H F + diag(ridge))^-1 s, without forming that matrix.

    `factor` is [B, rows, streams], `ridge` is [streams], and `s` is [..., streams, S].
    """
    streams = len(ridge)
    root_ridge = np.broadcast_to(np.diag(np.sqrt(ridge)), (len(factor), streams, streams))
    r = triangular_factor(np.concatenate([factor, root_ridge], 1))
    if not r.diagonal(0, 1, 2).all():  # with no ridge, a codec can round a stream away
        return np.zeros((len(r), *s.shape[-2:]), complex)
    # With its rows and columns reversed, R^H is upper triangular too, so no solve swaps rows.
    z = np.linalg.solve(adjoint(r)[:, ::-1, ::-1], s[..., ::-1, :])[:, ::-1]
    return np.linalg.solve(r, z)


def unit_norm_scales(factor: Array, inverse: Array) -> Array:
    """Return 1 over each column's norm [B, streams], from F and (F^H F + diag(ridge))^-1."""
    return inverse_root((abs(factor @ inverse) ** 2).sum(1))


class Gram(Algorithm):
    """One station's part in the two sweeps. Streams go by their numbers in the network."""

    contract = Contract(
        needs={"feed"},
        pattern="cables",
        target="rzf",
        accepts={"floor", "zero_beta"},
        scales="norms",
        linear=True,
        counts_operations=True,
    )
    scales: Array | None = None  # [B, streams] at the root, under the power rule `stream`
    ridge: Array  # [streams] of the root's factor: 1, or 0 for plain zero-forcing

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        self.served_streams = site.place.streams[site.real]
        self.h_adjoint = adjoint(site.h[:, site.real])  # [B, N, served streams]
        self.factor_due = changed != {"data"}
        self.statistics_due = "statistics" in changed
        self.normalizes_columns = self.method.power == "stream"

    def round(self) -> Steps:
        if self.factor_due:
            yield from self.inward(self.add_factors)
        if not self.method.precoder:
            yield from self.outward(self.precode_symbols)
        elif self.factor_due:
            yield from self.outward(self.find_rows)
        self.x = self.output

    def add_factors(self, children: dict[int, Parcel]) -> Parcel:
        """Return the factor of this station's subtree. The root keeps it."""
        streams_to_send = None
        if self.statistics_due:
            self.streams_by_child = {
                child: np.asarray(parcel.statistics, int) for child, parcel in children.items()
            }
            listed = np.concatenate([self.served_streams, *self.streams_by_child.values()])
            self.subtree_streams = np.unique(listed)
            streams_to_send = self.subtree_streams

        factor = triangular_factor(self._stacked(children))
        self._count_qr(children)
        if self.site.feed is not None:
            self._keep_at_root(factor, self.site.feed.ridge)
        return Parcel(channel=factor, statistics=streams_to_send, form="factor")

    def precode_symbols(self, parent: Parcel | None) -> dict[int, Parcel]:
        """Find this station's x from g, and return each child's rows of g."""
        feed = self.site.feed
        if feed is not None:
            s = feed.s[:, self.subtree_streams]
            if self.scales is not None:
                s = s * self.scales[..., None]
            # The root goes by the same rounded numbers as the others.
            g = self.site.rounded(solve_regularized(self.factor, self.ridge, s), "values")
            self.site.count(g.size * len(self.ridge), "data")
        else:
            assert parent is not None and parent.data is not None
            g = parent.data
        served_g = g[:, self._places_of(self.served_streams)]
        self.output = self.site.per_station.apply(self.h_adjoint, served_g)
        return {
            child: Parcel(data=g[:, self._places_of(streams)])
            for child, streams in self.streams_by_child.items()
        }

    def find_rows(self, parent: Parcel | None) -> Parcel:
        """Find this station's rows of the precoder from the root's factor, and pass that on.

        After a change of statistics, a table comes with the factor. It has each stream's number,
        its ridge, and its entry on the diagonal of s, which is the identity in scaled units.
        """
        feed = self.site.feed
        if feed is not None:
            table = None
            if self.statistics_due:
                diagonal = feed.s[0].diagonal().real[self.subtree_streams]
                table = np.array([self.subtree_streams, self.ridge, diagonal])
            parent = Parcel(channel=self.factor, statistics=table, form="factor")
        assert parent is not None and parent.channel is not None
        if parent.statistics is not None:
            self.all_streams = parent.statistics[0].astype(int)
            self.ridge = parent.statistics[1]
            self.symbol_units = parent.statistics[2]

        inverse = self._inverse(parent.channel)
        self.site.count(inverse.size * len(self.ridge) / 2, "channel")
        column_factors = self.symbol_units
        if self.normalizes_columns:
            column_factors = unit_norm_scales(parent.channel, inverse)[:, None] * column_factors
        served_rows = inverse[:, np.searchsorted(self.all_streams, self.served_streams)]
        self.output = self.site.zero_x()
        rows = self.site.per_station.product(self.h_adjoint, served_rows)
        self.output[..., self.all_streams] = rows * column_factors
        return parent

    def transmission(self) -> Transmission:
        if not self.normalizes_columns:
            return super().transmission()
        feed = self.site.feed
        if feed is None or self.scales is None:  # the root speaks for all streams
            return Transmission(self.x, (np.zeros(0, int), np.zeros((len(self.x), 0))))
        return Transmission(self.x, (feed.keys[self.subtree_streams], self.scales))

    def _stacked(self, children: dict[int, Parcel]) -> Array:
        """Return H_l^H on top of the children's factors, as [B, rows, the subtree's streams]."""
        blocks = [(self.served_streams, self.h_adjoint)]
        for child, parcel in sorted(children.items()):
            blocks.append((self.streams_by_child[child], np.asarray(parcel.channel)))
        rows = sum(block.shape[1] for _, block in blocks)
        stacked = np.zeros((len(self.h_adjoint), rows, len(self.subtree_streams)), complex)
        start = 0
        for streams, block in blocks:
            end = start + block.shape[1]
            stacked[:, start:end, self._places_of(streams)] = block
            start = end
        return stacked

    def _count_qr(self, children: dict[int, Parcel]) -> None:
        batch, n, _ = self.h_adjoint.shape
        first_columns = [np.repeat(self._places_of(self.served_streams[:1]), n)]
        for child, parcel in children.items():
            rows = np.shape(np.asarray(parcel.channel))[1]
            first_columns.append(self._places_of(self.streams_by_child[child][:rows]))
        cost = multiply_adds_of_qr(np.concatenate(first_columns), len(self.subtree_streams))
        self.site.count(batch * cost, "channel")

    def _keep_at_root(self, factor: Array, all_ridges: Array) -> None:
        if self.method.precoder:
            # The factor goes outward, and the root goes by the same rounded numbers as the others.
            factor = self.site.rounded(factor, "factor")
        self.factor = factor
        self.ridge = all_ridges[self.subtree_streams]
        if self.normalizes_columns:
            self.scales = unit_norm_scales(factor, self._inverse(factor))
        if not self.method.precoder:  # or else `find_rows` counts the inverse, as at every station
            # The columns' norms take the whole inverse, and symbols only a Cholesky factor.
            share = 1 / 2 if self.normalizes_columns else 1 / 6
            self.site.count(len(factor) * share * len(self.ridge) ** 3, "channel")

    def _places_of(self, streams: Array) -> Array:
        """Return where these streams are among those of the subtree."""
        return np.searchsorted(self.subtree_streams, streams)

    def _inverse(self, factor: Array) -> Array:
        """Return (F^H F + diag(ridge))^-1 for the root's factor F."""
        return solve_regularized(factor, self.ridge, np.eye(len(self.ridge)))
