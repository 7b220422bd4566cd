"""From a deployment in the user's units to what algorithms see, checked on the way."""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array, whitener
from bsnode.algorithms.neighbourhood import stream_keys
from bsnode.algorithms.power import power_rule_of
from bsnode.algorithms.requests import Traffic
from bsnode.algorithms.site import Feed, Place, Site, Sites
from bsnode.errors import InputError
from bsnode.exchange.roster import Roster
from bsnode.rounds.hearing import heard_arrays, heard_streams, neighbourhood
from bsnode.wire.array_coder import ArrayCoder
from bsnode.wire.control import Deployment, FedUserTable, Inputs

LARGEST_STATE = 1 << 29  # complex numbers in any one array that a group builds
# Numbers in a cohort's channel and symbols. Much larger, and its arrays fall out of the cache.
COHORT_NUMBERS = 150_000
CHANGED_BY: dict[Traffic, set[str]] = {"channel": {"h"}, "data": {"s"}}
CHANGED_BY["statistics"] = {"r", "t", "gains", "errors", "link_errors", "innovations"}


class Cohort(NamedTuple):
    """Stations of a group that one instance of the algorithm serves."""

    stations: slice
    links: slice
    m: int
    n: int


def changes(inputs: Inputs) -> frozenset[Traffic]:
    given = {name for name, array in inputs if array is not None}
    return frozenset(traffic for traffic, names in CHANGED_BY.items() if given & names)


def check_inputs(run: Deployment, inputs: Inputs) -> None:
    """`run.inputs` are the first block's, whose batch all later ones keep."""
    first = run.inputs
    if first.h is None or first.s is None:
        raise InputError("a deployment needs a channel h and symbols s")
    links = int(np.isin(run.clusters.station, run.stations.number).sum())
    users, stations = len(run.users.number), len(run.stations.number)
    m, n = int(run.users.antennas.max(initial=1)), int(run.stations.antennas.max())
    batch = max((*first.h.shape[:1], 1))
    symbols = max((*(first.s if inputs.s is None else inputs.s).shape[3:4], 1))
    shapes = {
        "h": (batch, links, m, n),
        "s": (batch, users, m, symbols),
        "r": (links, m, m),
        "t": (links, n, n),
        "link_errors": (links, n, n),
        "gains": (links,),
        "strengths": (links,),
    }
    if run.fed:
        shapes["feed"] = batch, int(run.fed.antennas.sum()), symbols
    if run.hearing:
        heard = run.hearing.user_antennas[np.isin(run.hearing.station, run.stations.number)]
        shapes["heard"] = shapes["fresh"] = batch, len(heard), int(heard.max(initial=1)), n
        shapes["errors"] = shapes["innovations"] = len(heard), n, n
    elif inputs.heard is not None or inputs.fresh is not None:
        raise InputError("heard channels need the table `hearing`")
    for name, shape in shapes.items():
        if (array := getattr(inputs, name)) is not None and array.shape != shape:
            raise InputError(f"{name} has shape {list(array.shape)}, not {list(shape)}")
    slots = int(np.unique(run.clusters.user, return_counts=True)[1].max(initial=1))
    terms = (links if run.method.lossy_ms else users) * slots * m * max(m, symbols)
    if batch * max(stations * n * max(n, symbols), terms) > LARGEST_STATE:
        raise InputError(
            f"the stations would need arrays of over {LARGEST_STATE} numbers; "
            "use fewer symbols, batch entries or links"
        )


def form_cohorts(roster: Roster, inputs: Inputs, vectorized: bool) -> list[Cohort]:
    assert inputs.h is not None and inputs.s is not None
    starts = np.concatenate([[0], np.cumsum(roster.user_counts)])
    cuts = np.arange(len(starts))
    if vectorized:
        batch, _, m, n = inputs.h.shape
        piece = starts[:-1] * (batch * m * (n + inputs.s.shape[3])) // COHORT_NUMBERS
        new = np.diff([roster.station_antennas, roster.max_user_antennas, piece]).any(0)
        cuts = cuts[np.concatenate([[True], new, [True]])]
    return [
        Cohort(
            slice(a, b),
            slice(*starts[[a, b]].tolist()),
            roster.max_user_antennas[a],
            roster.station_antennas[a],
        )
        for a, b in pairwise(cuts.tolist())
    ]


def own_arrays(
    roster: Roster, cohort: Cohort, run: Deployment, inputs: Inputs, several: bool
) -> dict[str, Any]:
    """Dividing H_k and s_k by sqrt(beta_k) makes every beta 1, and leaves x as it is."""
    stations, own, m, n = cohort
    links, users = roster.input_link[own], roster.input_user[own]
    scale = _unit(roster.beta[own], run)[:, None, None]
    real = (np.arange(m) < roster.user_antennas[own, None])[..., None]
    factor = (
        real * power_rule_of(run.method).symbol_factors(run.channel_unit, scale) / run.symbol_unit
    )

    arrays, whole = {}, partial(np.ascontiguousarray, dtype=complex)
    if inputs.h is not None:
        arrays["h"] = whole(inputs.h[:, links, :m, :n]) * (real / scale)
    if inputs.s is not None:
        arrays["s"] = whole(inputs.s[:, users, :m]) * factor
    if inputs.feed is not None and run.fed and not roster.depth[stations].all():
        arrays["feed"] = _feed(run, run.fed, inputs.feed)
    if inputs.r is not None:
        arrays["r"] = whole(inputs.r[links, :m, :m]) / scale**2
    if inputs.t is not None:
        arrays["t"] = whole(inputs.t[links, :n, :n])
    if inputs.gains is not None:
        arrays["gains"] = abs(inputs.gains[links]) / run.channel_unit**2
    if inputs.strengths is not None:
        arrays["strengths"] = abs(inputs.strengths[links]) / scale.ravel() ** 2
    if run.hearing:
        heard = heard_arrays(run, inputs, roster.station_number[stations], n)
        arrays |= {name: array if several else array[0] for name, array in heard.items()}
    return arrays


def build_site(
    roster: Roster, cohort: Cohort, run: Deployment, packing: ArrayCoder, vectorized: bool
) -> Site:
    stations, own, m, _ = cohort
    real = np.arange(m) < roster.user_antennas[own, None]
    heard = heard_streams(run, roster.station_number[stations][:1])
    fields: dict[str, Any] = own_arrays(roster, cohort, run, run.inputs, vectorized) | {
        "station": int(roster.station_number[stations.start]),
        "users": roster.user_number[own].copy(),
        "antennas": roster.user_antennas[own].copy(),
        "degree": roster.degree[own].copy(),
        "anchored": roster.is_anchor[own].copy(),
        "ridge": np.where(real, roster.beta[own, None] > 0, 1.0),
        "limit": roster.power_limit[roster.link_station[own]],
        "limits": run.limits,
        "overloaded": run.overloaded,
        "around": run.hearing
        and neighbourhood(run, roster.station_number[stations], roster.user_number[own]),
        "rounded": packing.rounded,
        "noise": run.users.noise[roster.input_user[own]] / _unit(roster.beta[own], run) ** 2,
        "age": run.age,
        "hardening": run.hardening,
        "place": Place(
            *roster.surroundings(stations.start), roster.streams[own, :m], heard, run.streams
        ),
    }
    numbers, counts = roster.station_number[stations], roster.user_counts[stations]
    site = Sites(**fields, stations=numbers, user_counts=counts) if vectorized else Site(**fields)
    return whitened(site, roster, cohort, run.inputs)


def whitened(site: Site, roster: Roster, cohort: Cohort, inputs: Inputs) -> Site:
    """A site that has just taken these inputs, with its `whitener` applied to them."""
    q, n = site.whitener, cohort.n
    if inputs.link_errors is not None:
        errors = inputs.link_errors[roster.input_link[cohort.links], :n, :n]
        errors = errors.reshape(1, -1, 1, n * n) / roster.beta[cohort.links, None, None]
        sums = site.total(errors)
        q = whitener(sums.reshape(*sums.shape[:-1], n, n))
    if q is None:
        return site
    fields: dict[str, Any] = {"whitener": q}
    if inputs.h is not None:
        fields["h"] = site.forward(q)
    if inputs.t is not None:
        fields["t"] = site.to_users(q)[0] @ site.t @ site.to_users(q)[0]
    return replace(site, **fields)


def _feed(run: Deployment, users: FedUserTable, s: Array) -> Feed:
    beta = np.repeat(users.beta, users.antennas)
    factor = power_rule_of(run.method).symbol_factors(run.channel_unit, _unit(beta, run))
    keys = stream_keys(np.arange(len(users.beta)), users.antennas)
    return Feed(s * (factor[:, None] / run.symbol_unit + 0j), (beta > 0) * 1.0, keys)


def _unit(beta: Array, run: Deployment) -> Array:
    return np.where(beta > 0, np.sqrt(beta), run.channel_unit)
