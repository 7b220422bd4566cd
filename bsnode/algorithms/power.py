"""Power rules. `fractional` is that of Demir, Björnson and Sanguinetti, (6.36) and (7.43).

A rule first scales each column by itself. Then every stream is raised until the fullest station
that sends it is at its limit. A station's load is its mean power over its limit.
"""

from collections.abc import Generator
from typing import Any, TypeVar

import numpy as np

from bsnode.algorithms.linalg import Array, ratio
from bsnode.algorithms.requests import Message, Reduce, Send, Traffic
from bsnode.algorithms.site import Site

T = TypeVar("T")


def inverse_root(squares: Array) -> Array:
    """0 for a column of zeros."""
    return ratio(np.array(1.0), np.sqrt(np.maximum(squares, 0)))


def fractional_start(norm: Array, peak: Array, gain: Array) -> tuple[Array, Array]:
    """The scale of each column, and the power that it claims at each of its stations.

    `norm` is its mean squared norm, `peak` the most of that at one station, and `gain` the sum of
    its stations' large-scale gains.
    """
    omega = ratio(peak, norm)
    a = inverse_root(omega * gain)
    return np.sqrt(a) * inverse_root(norm), a * omega


def fractional_alone(site: Site, squares: Array) -> Array:
    """[U, M]: each station shares its power by the roots of the gains, with no word to another."""
    assert site.gains is not None and site.limit is not None
    shares = np.sqrt(site.gains)[:, None] * site.real
    rho = site.limit[:, None] * ratio(shares, site.station_sum(shares))
    scale: Array = np.sqrt(rho) * inverse_root(squares)
    return scale


def raised(
    site: Site, squares: Array, claims: Array | float, traffic: Traffic = "channel"
) -> Generator[Send, Any, Array]:
    """[U, 1] for columns that keep to their clusters. `squares` [U, M] is each block's power."""
    assert site.around and site.limit is not None
    loads = site.station_sum(np.maximum(squares, claims)) / site.limit[:, None]
    clusters = [site.around.clusters[user] for user in site.users.tolist()]
    messages = [
        Message(station, sorted(others), [loads[own.start]])
        for station, own in site.each
        if (others := set().union(*clusters[own]) - {station})
    ]
    awaited = {(other, m.sender): [(1,)] for m in messages for other in m.receivers}
    heard = yield Send((("reals", traffic),), messages, dict(awaited))
    fullest = loads.copy()
    for station, own in site.each:
        for link in range(own.start, own.stop):
            theirs = [heard[other, station][0][0] for other in clusters[link] if other != station]
            fullest[link] = max([loads[link, 0], *theirs])
    return inverse_root(fullest)


def dense_scale(
    rule: str, squares: Array, gains: Array, limits: Array
) -> Generator[Reduce, Any, Array]:
    """[B or 1, M] for columns that reach every station, as RZF's do. One alpha then follows.

    `squares` [L, B, M] are the blocks' squared norms. `gains` [L, M] is 0 outside a cluster.
    """
    if rule == "stream":
        return inverse_root((yield from Reduce(squares)))
    squares = squares.mean(1)
    norm, gain = yield from Reduce(np.stack([squares, gains], 1))
    scale, claims = fractional_start(norm, (yield from Reduce(squares, np.maximum)), gain)
    loads = (gains > 0) @ claims / limits
    fullest = yield from Reduce((gains > 0) * loads[:, None], np.maximum)
    return np.asarray(scale * inverse_root(fullest))[None]


def alone(steps: Generator[Reduce, Any, T]) -> T:
    """Follow a rule at one place that has all stations' figures."""
    try:
        request = next(steps)
        while True:
            request = steps.send(request.combine.reduce(request.values))
    except StopIteration as end:
        answer: T = end.value
        return answer


def alpha_for(rule: str | None, load: float) -> float | None:
    """From the fullest station's load. `fractional` has set the powers, so they are only cut."""
    if not 0 < load < np.inf:
        return None
    return float(max(load, 1.0 if rule == "fractional" else 0.0) ** -0.5)
