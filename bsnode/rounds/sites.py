"""From a deployment to the `Site` that an instance of the algorithm sees, checked on the way.

A deployment has the arrays of all stations of a daemon, in the units of whoever started the run.
A site has those of one *cohort*: the stations of a group that one instance serves. Its arrays are
cut to the cohort's own links and antennas, and are in the units in which stations work.

In those units every user's beta is 1: dividing H_k and s_k by sqrt(beta_k) does that, and leaves x
as it is. A user whose beta is 0 has the run's `channel_unit` in place of sqrt(beta_k).

B is the batch, U the cohort's links, M a user's antennas, N a station's antennas and S the symbols.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array, whitener
from bsnode.algorithms.neighbourhood import stream_keys
from bsnode.algorithms.power import power_rule_of
from bsnode.algorithms.randomness import BlockRandomness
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
# The inputs by which a block shows that the channel, the data or the statistics have changed.
INPUTS_BY_CLASS: dict[Traffic, set[str]] = {
    "channel": {"h"},
    "data": {"s"},
    "statistics": {"r", "t", "gains", "errors", "link_errors", "innovations"},
}


class Cohort(NamedTuple):
    """Stations of a group that one instance of the algorithm serves."""

    stations: slice  # of the roster's stations
    links: slice  # of the roster's links
    m: int  # the antennas of the largest user of each of these stations
    n: int  # the antennas of each of these stations


class _Sizes(NamedTuple):
    """The lengths of the axes of a daemon's inputs."""

    batch: int
    links: int
    users: int
    m: int
    n: int
    symbols: int


# Checks.


def check_inputs(run: Deployment, inputs: Inputs) -> None:
    """Raise `InputError` unless a block's inputs fit the deployment, and the stations' memory.

    `run.inputs` are the first block's. All later blocks keep its batch.
    """
    first = run.inputs
    if first.h is None or first.s is None:
        raise InputError("a deployment needs a channel h and symbols s")
    s = first.s if inputs.s is None else inputs.s
    sizes = _Sizes(
        batch=_length_of_axis(first.h, 0),
        links=int(np.isin(run.clusters.station, run.stations.number).sum()),
        users=len(run.users.number),
        m=int(run.users.antennas.max(initial=1)),
        n=int(run.stations.antennas.max()),
        symbols=_length_of_axis(s, 3),
    )

    if not run.hearing and (inputs.heard is not None or inputs.fresh is not None):
        raise InputError("heard channels need the table `hearing`")
    for name, shape in _expected_shapes(run, sizes).items():
        array = getattr(inputs, name)
        if array is not None and array.shape != shape:
            raise InputError(f"{name} has shape {list(array.shape)}, not {list(shape)}")
    if _largest_array(run, sizes) > LARGEST_STATE:
        raise InputError(
            f"the stations would need arrays of over {LARGEST_STATE} numbers; "
            "use fewer symbols, batch entries or links"
        )


def _length_of_axis(array: Array, axis: int) -> int:
    """Return an axis's length, or 1 if it is missing or empty, which the check of shapes finds."""
    if axis >= array.ndim:
        return 1
    return max(int(array.shape[axis]), 1)


def _expected_shapes(run: Deployment, sizes: _Sizes) -> dict[str, tuple[int, ...]]:
    """Return the shape of each input that this deployment can take."""
    batch, links, users, m, n, symbols = sizes
    shapes: dict[str, tuple[int, ...]] = {
        "h": (batch, links, m, n),
        "s": (batch, users, m, symbols),
        "r": (links, m, m),
        "t": (links, n, n),
        "link_errors": (links, n, n),
        "gains": (links,),
        "strengths": (links,),
    }
    if run.fed:
        shapes["feed"] = (batch, int(run.fed.antennas.sum()), symbols)
    if run.hearing:
        is_hosted = np.isin(run.hearing.station, run.stations.number)
        heard_links = int(is_hosted.sum())
        heard_m = int(run.hearing.user_antennas[is_hosted].max(initial=1))
        shapes["heard"] = (batch, heard_links, heard_m, n)
        shapes["fresh"] = (batch, heard_links, heard_m, n)
        shapes["errors"] = (heard_links, n, n)
        shapes["innovations"] = (heard_links, n, n)
    return shapes


def _largest_array(run: Deployment, sizes: _Sizes) -> int:
    """Return the numbers in the stations' own matrices, or in a router's table if that has more."""
    batch, links, users, m, n, symbols = sizes
    station_numbers = len(run.stations.number) * n * max(n, symbols)
    _, cluster_sizes = np.unique(run.clusters.user, return_counts=True)
    slots = int(cluster_sizes.max(initial=1))
    columns = links if run.method.lossy_ms else users
    table_numbers = slots * columns * m * max(m, symbols)
    return batch * max(station_numbers, table_numbers)


# Cohorts and their sites.


def form_cohorts(roster: Roster, inputs: Inputs, share_instances: bool) -> list[Cohort]:
    """Cut a group into cohorts. Unless stations may `share_instances`, each is one of its own."""
    assert inputs.h is not None and inputs.s is not None
    station_count = len(roster.station_number)
    link_starts = np.concatenate([[0], np.cumsum(roster.user_counts)])  # [L + 1]

    if share_instances:
        # The roster has sorted like stations side by side. Cut where the antennas change, and
        # after about every `COHORT_NUMBERS` numbers.
        batch, _, m, n = inputs.h.shape
        numbers_per_link = batch * m * (n + inputs.s.shape[3])
        piece = link_starts[:-1] * numbers_per_link // COHORT_NUMBERS
        differs_from_next = np.diff([roster.station_antennas, roster.max_user_antennas, piece])
        cuts = (np.flatnonzero(differs_from_next.any(0)) + 1).tolist()
    else:
        cuts = list(range(1, station_count))

    return [
        Cohort(
            stations=slice(start, end),
            links=slice(int(link_starts[start]), int(link_starts[end])),
            m=roster.max_user_antennas[start],
            n=roster.station_antennas[start],
        )
        for start, end in pairwise([0, *cuts, station_count])
    ]


def build_site(
    roster: Roster, cohort: Cohort, run: Deployment, coder: ArrayCoder, vectorized: bool
) -> Site:
    """Return a cohort's site for the first block: `Sites` if `vectorized`, and else one `Site`."""
    links = cohort.links
    numbers = roster.station_number[cohort.stations]
    beta = roster.beta[links]

    around = None
    if run.hearing:
        around = neighbourhood(run, numbers, roster.user_number[links])
    surroundings = roster.surroundings(cohort.stations.start)
    place = Place(
        neighbours=surroundings.neighbours,
        cabled=surroundings.cabled,
        parent=surroundings.parent,
        children=surroundings.children,
        streams=roster.streams[links, : cohort.m],
        heard_streams=heard_streams(run, numbers[:1]),
        all_streams=run.streams,
        all_users=run.all_users,
    )

    fields = site_arrays(roster, cohort, run, run.inputs, vectorized)
    fields.update(
        station=int(numbers[0]),
        # These are copies, so that an algorithm cannot spoil the roster.
        users=roster.user_number[links].copy(),
        antennas=roster.user_antennas[links].copy(),
        degree=roster.degree[links].copy(),
        anchored=roster.is_anchor[links].copy(),
        # Padding has the ridge 1, which keeps matrices invertible.
        ridge=np.where(_real_antennas(roster, cohort), beta[:, None] > 0, 1.0),
        limit=roster.power_limit[roster.link_station[links]],
        limits=run.limits,
        overloaded=run.overloaded,
        around=around,
        rounded=coder.rounded,
        noise=run.users.noise[roster.input_user[links]] / _user_units(beta, run) ** 2,
        power_per_stream=run.power_per_stream,
        age=run.age,
        hardening=run.hardening,
        place=place,
        randomness=BlockRandomness(run.seed, run.inputs.block),
    )
    site: Site
    if vectorized:
        site = Sites(**fields, stations=numbers, user_counts=roster.user_counts[cohort.stations])
    else:
        site = Site(**fields)
    return whitened(site, roster, cohort, run.inputs)


def changed_classes(inputs: Inputs) -> frozenset[Traffic]:
    """Return which of channel, data and statistics are new in a block with these inputs."""
    present = {name for name, value in inputs if value is not None}
    return frozenset(traffic for traffic, names in INPUTS_BY_CLASS.items() if present & names)


def site_arrays(
    roster: Roster, cohort: Cohort, run: Deployment, inputs: Inputs, vectorized: bool
) -> dict[str, Any]:
    """Return those fields of a cohort's site that these inputs set, in the stations' units."""
    m = cohort.m
    n = cohort.n
    links = roster.input_link[cohort.links]
    users = roster.input_user[cohort.links]
    units = _user_units(roster.beta[cohort.links], run)[:, None, None]  # [U, 1, 1]
    mask = _real_antennas(roster, cohort)[..., None]  # [U, M, 1], to keep the padding at zero

    arrays: dict[str, Any] = {}
    if inputs.h is not None:
        arrays["h"] = _as_complex(inputs.h[:, links, :m, :n]) * (mask / units)
    if inputs.s is not None:
        factors = power_rule_of(run.method).symbol_factors(run.channel_unit, units)
        arrays["s"] = _as_complex(inputs.s[:, users, :m]) * (mask * factors / run.symbol_unit)
    if inputs.feed is not None and run.fed:
        has_root = roster.depth[cohort.stations].min() == 0
        if has_root:
            arrays["feed"] = _feed(run, run.fed, inputs.feed)
    if inputs.r is not None:
        arrays["r"] = _as_complex(inputs.r[links, :m, :m]) / units**2
    if inputs.t is not None:
        arrays["t"] = _as_complex(inputs.t[links, :n, :n])
    if inputs.gains is not None:
        arrays["gains"] = abs(inputs.gains[links]) / run.channel_unit**2
    if inputs.strengths is not None:
        arrays["strengths"] = abs(inputs.strengths[links]) / units.ravel() ** 2
    if run.hearing:
        numbers = roster.station_number[cohort.stations]
        for name, array in heard_arrays(run, inputs, numbers, n).items():
            arrays[name] = array if vectorized else array[0]  # a `Site` has no axis of stations
    return arrays


def whitened(site: Site, roster: Roster, cohort: Cohort, inputs: Inputs) -> Site:
    """Return a site that has just taken these inputs, with its whitener Q applied to them.

    Q = (I + C)^(-1/2), where C is the sum of the CSI errors of the station's links. An algorithm
    that solves for H Q, and whose station transmits Q x, has C added to its regularizer. New
    `link_errors` give a new Q. A site that has never had any is returned as it is.
    """
    q = site.whitener
    if inputs.link_errors is not None:
        n = cohort.n
        errors = inputs.link_errors[roster.input_link[cohort.links], :n, :n]
        # `Site.total` adds up values [B, U, M, S] by station, so each matrix poses as N^2 symbols.
        errors = errors.reshape(1, -1, 1, n * n) / roster.beta[cohort.links, None, None]
        sums = site.total(errors)
        q = whitener(sums.reshape(*sums.shape[:-1], n, n))
        site.count(n**3 / 3, "statistics")  # a Cholesky factor and its inverse would do
    if q is None:
        return site

    fields: dict[str, Any] = {"whitener": q}
    if inputs.h is not None:
        fields["h"] = site.forward(q, "channel")
    if inputs.t is not None:
        q_by_link = site.to_users(q)[0]
        fields["t"] = q_by_link @ site.t @ q_by_link
        site.per_user.count(1.5 * cohort.n**3, "statistics")
    return replace(site, **fields)


def _feed(run: Deployment, users: FedUserTable, s: Array) -> Feed:
    """Return all users' symbols [B, streams, S] as the root's site has them."""
    beta = np.repeat(users.beta, users.antennas)  # for each stream
    factors = power_rule_of(run.method).symbol_factors(run.channel_unit, _user_units(beta, run))
    return Feed(
        s=s * (factors[:, None] / run.symbol_unit).astype(complex),
        ridge=(beta > 0).astype(float),
        keys=stream_keys(np.arange(len(users.beta)), users.antennas),
    )


def _user_units(beta: Array, run: Deployment) -> Array:
    """Return what the channels of users with these betas are divided by."""
    return np.where(beta > 0, np.sqrt(beta), run.channel_unit)


def _real_antennas(roster: Roster, cohort: Cohort) -> Array:
    """Return the mask [U, M] that is false where an antenna is padding."""
    mask: Array = np.arange(cohort.m) < roster.user_antennas[cohort.links, None]
    return mask


def _as_complex(array: Array) -> Array:
    return np.ascontiguousarray(array, complex)
