"""Power rules, one object each. They are written as requests: stations follow them among
themselves, and whoever has all stations' figures follows them `alone`.

A rule first scales each column by itself. Then every stream is raised until the fullest station
that sends it is at its limit. A station's load is its mean power over its limit. `squares` are the
squared norms of a station's part of each column.
"""

from typing import Any

import numpy as np

from bsnode.algorithms.balancing import Part, balance
from bsnode.algorithms.contract import Output
from bsnode.algorithms.linalg import Array, adjoint, inverse_root, ratio
from bsnode.algorithms.requests import (
    Asking,
    Coding,
    Message,
    Reduce,
    Send,
    Share,
    Sweep,
    T,
    Traffic,
)
from bsnode.algorithms.site import Site
from bsnode.options import Method


class Rule:
    """`common`, the paper's: the columns stay as they are, and one alpha scales them all."""

    name = "common"
    scales_columns = False
    per_stream = False  # it sets each stream's scale anew, and a result has those scales
    by_gains = False  # it needs the gains, and a column claims power at its stations
    by_sinr = False  # it needs all that stations hear, and `balanced` sets the powers
    silent: tuple[Output, ...] = ("symbols", "rows")  # what a lone station scales with no message

    def alpha(self, load: float) -> float | None:
        """From the fullest station's load."""
        return float(load**-0.5) if 0 < load < np.inf else None

    def figures(self, squares: Array, gains: Array) -> Array:
        """What a station tells of its columns, from squares [B, ...] and gains [...]."""
        return squares

    def start(self, total: Array, peak: Array) -> tuple[Array, Array]:
        """Each column's scale and claim, from the sum of its figures and the most of the first."""
        return np.ones(peak.shape), np.zeros(peak.shape)

    def of_columns(self, squares: Array, gains: Array, limits: Array) -> Asking[Array]:
        """[B or 1, M] for columns that reach every station, as RZF's do. One alpha then follows.

        `squares` is [L, B, M], and `gains` [L, M] is 0 outside a cluster.
        """
        total = yield from Reduce(squares)
        return self.start(total, total[0])[0]

    def balanced(self, parts: dict[int, Part], hardening: bool) -> Asking[dict[int, Array]]:
        """In place of that under `by_sinr`: each station's scales for its part of the columns."""
        raise NotImplementedError

    def of_weights(self, site: Site, v: Array, lone: bool) -> Asking[Array]:
        """[B or 1, U, M] for directions v [B, U, M, N]. A `lone` station found them by itself."""
        return (yield from self.agreed(site, np.vecdot(v, v).real, "channel"))

    def agreed(self, site: Site, squares: Array, traffic: Traffic) -> Asking[Array]:
        """The same from squares [B, U, M], which the stations of each user tell each other."""
        if not self.per_stream or self.by_sinr:
            return np.ones(squares.shape)
        gains = site.need("gains")[:, None] * site.real if self.by_gains else site.real
        figures = self.figures(squares, gains)
        places = {pair: (links, site.real[links]) for pair, links in site.shared_links.items()}
        shape = (-1,) if self.by_gains else (len(figures), -1)  # means have no axis for the batch
        told = {p: figures[:, links][:, real].reshape(shape) for p, (links, real) in places.items()}
        heard = yield from Send.of(told, traffic, "reals")
        total, peak = figures.copy(), figures[0].copy()
        for (a, b), (links, real) in places.items():
            theirs = np.zeros((len(figures), *real.shape))
            theirs[:, real] = heard[b, a][0].reshape(len(figures), -1)
            total[:, links] += theirs
            peak[links] = np.maximum(peak[links], theirs[0])
        scale, claims = self.start(total, peak)
        means = np.maximum((squares * scale**2).mean(0), claims)
        return np.asarray(scale * (yield from self.raised(site, means, traffic)))

    def raised(self, site: Site, powers: Array, traffic: Traffic = "channel") -> Asking[Array]:
        """[U, 1], from the mean power [U, M] that each stream takes at its station."""
        if not self.per_stream or self.by_sinr:
            return np.ones((len(powers), 1))
        loads, others = site.load(powers), dict[int, list[int]]()
        for station, other in site.shared_links:
            others.setdefault(station, []).append(other)
        heard = yield from Send(
            (("reals", traffic),),
            [Message(n, others[n], [loads[own.start]]) for n, own in site.each if n in others],
            {(b, a): [(1,)] for a, b in site.shared_links},
        )
        fullest = loads.copy()
        for (a, b), links in site.shared_links.items():
            fullest[links] = np.maximum(fullest[links], heard[b, a][0])
        return inverse_root(fullest)


class UnitNorm(Rule):
    """Sionna's: columns of unit norm, and then one alpha."""

    scales_columns, silent = True, ()

    def start(self, total: Array, peak: Array) -> tuple[Array, Array]:
        return inverse_root(total), np.zeros(peak.shape)


class Stream(UnitNorm):
    """Unit norms in each batch entry, and then raised. `norms` estimates them for symbols."""

    name, per_stream = "stream", True

    def of_weights(self, site: Site, v: Array, lone: bool) -> Asking[Array]:
        sums = yield from Share(covariances=v @ adjoint(v), coding=Coding(exact=True))
        scale = inverse_root(np.einsum("...ii->...i", sums.covariances).real)
        powers = (np.vecdot(v, v).real * scale**2).mean(0)
        return np.asarray(scale * (yield from self.raised(site, powers)))


class Fractional(Rule):
    """Demir, Björnson and Sanguinetti: (6.36) for a lone station, and else (7.43)."""

    name, silent = "fractional", ("weights",)
    scales_columns = per_stream = by_gains = True

    def alpha(self, load: float) -> float | None:
        """The rule has set the powers, so they are only cut."""
        return super().alpha(load) and min(load**-0.5, 1.0)

    def figures(self, squares: Array, gains: Array) -> Array:
        return np.stack([squares.mean(0), gains])

    def start(self, total: Array, peak: Array) -> tuple[Array, Array]:
        norm, gain = total
        omega = ratio(peak, norm)
        a = inverse_root(omega * gain)
        return np.sqrt(a) * inverse_root(norm), a * omega

    def of_columns(self, squares: Array, gains: Array, limits: Array) -> Asking[Array]:
        figures = self.figures(squares.swapaxes(0, 1), gains)
        total = (yield from Reduce(np.hstack(list(figures)))).reshape(2, -1)
        scale, claims = self.start(total, (yield from Reduce(figures[0], np.maximum)))
        loads = (gains > 0) @ claims / limits
        fullest = yield from Reduce((gains > 0) * loads[:, None], np.maximum)
        return np.asarray(scale * inverse_root(fullest))[None]

    def of_weights(self, site: Site, v: Array, lone: bool) -> Asking[Array]:
        if not lone:
            return (yield from super().of_weights(site, v, lone))
        squares = np.vecdot(v, v).real.mean(0)
        if v is site.h and site.strengths is not None:  # (6.26) takes the channel's expected norm
            squares = site.strengths[:, None] * site.real
        roots = np.sqrt(site.need("gains"))[:, None] * site.real
        return np.asarray(np.sqrt(ratio(roots, site.load(roots))) * inverse_root(squares))


class MaxMin(Rule):
    """One SINR for all streams, as high as the limits allow. The steps that a scheme takes for the
    other rules leave its columns as they are, and `balanced` comes after them."""

    name, silent = "max-min", ()
    scales_columns = per_stream = by_sinr = True

    def balanced(self, parts: dict[int, Part], hardening: bool) -> Asking[dict[int, Array]]:
        return balance(parts, hardening)


RULES = {rule.name: rule for rule in (Rule(), Stream(), Fractional(), MaxMin())}
_UNIT_NORM = UnitNorm()


def rule_of(method: Method) -> Rule:
    return _UNIT_NORM if method.unit_norm else RULES[method.power or "common"]


def alone(steps: Asking[T]) -> T:
    """Follow a rule for dense columns at one place that has all stations' figures."""
    try:
        request = next(steps)
        while isinstance(request, Reduce | Sweep):
            if isinstance(request, Reduce):
                request = steps.send(request.combine.reduce(request.values))
            else:
                request = steps.send(_in_a_row(request))
    except StopIteration as end:
        answer: T = end.value
        return answer
    raise TypeError(f"a {type(request).__name__} needs stations to answer it")


def _in_a_row(sweep: Sweep) -> dict[int, Any]:
    """As if the stations were on a chain, with the first as its root."""
    came: dict[int, Any] = {}
    for station in list(sweep.steps)[:: -1 if sweep.inward else 1]:
        own = {n: given[station] if isinstance(given, dict) else given for n, given in came.items()}
        came = {station: sweep.steps[station](own)}
    return came
