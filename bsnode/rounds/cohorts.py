"""A group's instances of the algorithm, stepped as if they were one.

A group is the stations that one process hosts of a connected part of the network, and a *cohort* is
those of them that one instance of the algorithm serves. A vectorized algorithm has one cohort for
all stations with the same antennas, or a few where their arrays are large. Any other has one for
each station.

A round of an instance is a generator of requests. All instances are advanced in step. Their
requests are joined into one for the whole group, and each instance is handed its own part of the
answer and no more.

B is the batch, L the group's stations, E their links to the users that they serve, M a user's
antennas, N a station's antennas and S the symbols.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from bsnode import algorithms
from bsnode.algorithms.base import Algorithm, Steps, Transmission
from bsnode.algorithms.contract import Contract
from bsnode.algorithms.linalg import Array
from bsnode.algorithms.randomness import BlockRandomness
from bsnode.algorithms.requests import (
    Asking,
    Delivered,
    Gather,
    Parcel,
    Reduce,
    Request,
    Scatter,
    Send,
    Share,
    TreeSweep,
)
from bsnode.algorithms.site import PerStation, Site
from bsnode.errors import InputError, RzfError
from bsnode.exchange.roster import Roster
from bsnode.rounds.failures import plug_in_failures
from bsnode.rounds.plug_in_shapes import PlugInShapes, checked_transmission
from bsnode.rounds.share_joining import Map, ShareJoiner
from bsnode.rounds.sites import (
    INPUTS_BY_CLASS,
    build_site,
    changed_classes,
    form_cohorts,
    site_arrays,
    whitened,
)
from bsnode.wire.array_coder import ArrayCoder
from bsnode.wire.control import Deployment, Inputs

# The inputs for a contract's need, where they are not just the one of its own name.
INPUTS_BY_NEED = {
    "fresh": ["fresh", "innovations"],
    "statistics": ["r", "t"],
    "feed": [],  # only a root has it
}


class Cohorts:
    """All instances of the algorithm in one group. `algorithms[i]` serves `cohorts[i]`."""

    def __init__(self, roster: Roster, run: Deployment) -> None:
        self.roster = roster
        self.run = run
        scheme, self.contract = algorithms.scheme_for(run.method)
        _check_needs(self.contract, run)
        self.map: Map = map  # the daemon may replace it by one that uses several cores

        floor_step = run.method.floor_step * run.noise_unit / run.channel_unit
        self.array_coder = ArrayCoder(run.method.codec, floor_step)

        vectorized = self.contract.vectorized
        self.cohorts = form_cohorts(roster, run.inputs, vectorized and not run.apart)
        sites = [
            build_site(roster, cohort, run, self.array_coder, vectorized) for cohort in self.cohorts
        ]
        with plug_in_failures(sites[0].station):
            self.algorithms = [scheme(site, run.method) for site in sites]

        self._shapes = None  # the checks for a plug-in
        if not algorithms.is_built_in(run.method.algorithm):
            self._shapes = PlugInShapes(self.contract, run.method.codec)

        self._vectorized = vectorized
        self._is_lone_station = vectorized and len(roster.station_number) == 1  # as on most daemons
        # One vectorized instance makes requests for the whole group already. A centre's scheme is
        # joined all the same, so that its claim to gather symbols is checked, and so is a plug-in.
        self._needs_no_joining = (
            vectorized
            and len(self.cohorts) == 1
            and self.contract.pattern != "centre"
            and not self._shapes
        )
        self._joiner = ShareJoiner(roster, self.cohorts, run.method.codec)
        self._unseen_changes = frozenset(INPUTS_BY_CLASS)  # the classes that no round has seen yet

    @property
    def input_size(self) -> int:
        """How many numbers the group's channel and symbols have."""
        return sum(algorithm.site.h.size + algorithm.site.s.size for algorithm in self.algorithms)

    @property
    def warnings(self) -> list[str]:
        """What the user should know of a plug-in's requests, each to follow the scheme's name."""
        return list(self._shapes.warnings) if self._shapes else []

    def renew(self, inputs: Inputs, warm: bool) -> None:
        """Give each instance its part of a new block's inputs. If `warm`, it keeps its state."""
        self._unseen_changes |= changed_classes(inputs)
        randomness = BlockRandomness(self.run.seed, inputs.block)
        for algorithm, cohort in zip(self.algorithms, self.cohorts, strict=True):
            arrays = site_arrays(self.roster, cohort, self.run, inputs, self._vectorized)
            site = dataclasses.replace(algorithm.site, **arrays, randomness=randomness)
            site = whitened(site, self.roster, cohort, inputs)
            with plug_in_failures(site.station):
                algorithm.renew(site, self._unseen_changes, warm)

    def per_station(self, figures_of: Callable[[Algorithm], list[PerStation]]) -> Array:
        """Return the table [L, figures] of the figures that a function reads from an instance."""
        figures_by_cohort = [figures_of(algorithm) for algorithm in self.algorithms]
        table = np.empty((len(self.roster.station_number), len(figures_by_cohort[0])))
        for cohort, figures in zip(self.cohorts, figures_by_cohort, strict=True):
            for column, figure in enumerate(figures):
                table[cohort.stations, column] = figure
        return table

    # The output.

    def transmission(self) -> Transmission:
        """Return what the whole group is ready to send, in the units in which stations work.

        x is [B, antennas, S], station after station, and weights are [B, E, M, N].
        """
        if self._shapes:
            with plug_in_failures(self.algorithms[0].site.station):
                parts = [checked_transmission(algorithm) for algorithm in self.algorithms]
        else:
            parts = [algorithm.transmission() for algorithm in self.algorithms]
        x, scaled, weights, load = parts[0]
        if self._is_lone_station and weights is None and self.algorithms[0].site.whitener is None:
            # A traced run asks in every round, and this saves it several NumPy calls.
            return Transmission(x[0], scaled, weights, load)

        xs = [
            self._antenna_rows(part.x, algorithm.site)
            for part, algorithm in zip(parts, self.algorithms, strict=True)
        ]
        x = xs[0] if len(xs) == 1 else np.concatenate(xs, 1)
        if scaled:
            keys, scales = zip(*(part.scaled for part in parts if part.scaled), strict=True)
            scaled = (np.concatenate(keys), np.concatenate(scales, 1))
        if weights is not None:
            antennas = self.roster.station_antennas.max()
            weights = self._joiner.pad([part.weights for part in parts], self.map, antennas)
        return Transmission(x, scaled, weights, load)

    def _antenna_rows(self, x: Array, site: Site) -> Array:
        """Return what an instance's stations transmit for its `x`, as [B, antennas, S]."""
        if site.whitener is not None:
            x = site.whitener @ x
        if self._vectorized:
            x = x.swapaxes(0, 1)  # from [L, B, N, S]
        return x.reshape(len(x), -1, x.shape[-1])

    # Rounds.

    def round(self) -> Steps:
        """Run a round of all instances, and yield each of their requests joined into one.

        A `Share` then runs over the group's links, and a `Reduce` over its stations.
        """
        self._unseen_changes = frozenset()
        rounds = [_round_of(algorithm) for algorithm in self.algorithms]
        if self._needs_no_joining:
            yield from rounds[0]
            return

        answers: list[Any] = [None] * len(rounds)
        while True:
            requests = list(self.map(_next_request, rounds, answers))
            if len(set(map(_kind_of, requests))) > 1:
                raise RzfError("all stations must make the same kinds of request, in one order")
            if requests[0] is None:
                break
            if self._shapes:
                requests = self._shapes.checked_requests(requests, self.algorithms)
            first = requests[0]
            if isinstance(first, Share):
                sums = yield self._joiner.join(requests, self.map)
                answers = self._joiner.split(sums, has_values=first.values is not None)
            elif isinstance(first, Reduce):
                answers = yield from self._reduce(requests)
            elif isinstance(first, Send):
                answers = yield from self._send(requests)
            elif isinstance(first, TreeSweep):
                answers = yield from self._sweep(requests)
            elif isinstance(first, Scatter):
                answers = yield from self._scatter(requests)
            else:
                answers = yield from self._gather(requests)

        if self._shapes:
            for algorithm in self.algorithms:
                self._shapes.check_state(algorithm)

    # Each of these takes a request from every instance, and returns an answer for every instance.

    def _reduce(self, requests: list[Reduce]) -> Asking[list[Array]]:
        # A vectorized instance's values have an axis over its stations already.
        join = np.concatenate if self._vectorized else np.stack
        values = join([request.values for request in requests])
        total = yield Reduce(values, requests[0].combine, requests[0].traffic)
        return [total.copy() for _ in requests]

    def _send(self, requests: list[Send]) -> Asking[list[Delivered]]:
        joined = Send(requests[0].parts, messages=[], awaited={})
        for request in requests:
            joined.messages.extend(request.messages)
            joined.awaited.update(request.awaited)
        delivered = yield joined
        return [_only(delivered, request.awaited) for request in requests]

    def _sweep(self, requests: list[TreeSweep]) -> Asking[list[dict[int, Any]]]:
        joined = TreeSweep(requests[0].inward, steps={})
        for request in requests:
            joined.steps.update(request.steps)
        results = yield joined
        return [_only(results, request.steps) for request in requests]

    def _scatter(self, requests: list[Scatter]) -> Asking[list[dict[int, Parcel]]]:
        parcels = yield Scatter(_all_parcels(requests))
        numbers = self.roster.station_number
        return [_only(parcels, numbers[cohort.stations].tolist()) for cohort in self.cohorts]

    def _gather(self, requests: list[Gather]) -> Asking[list[dict[int, Parcel]]]:
        for request, algorithm in zip(requests, self.algorithms, strict=True):
            if request.symbols:
                _check_symbols(request, algorithm.site)
        parcels = yield Gather(_all_parcels(requests), requests[0].symbols)
        answers = []
        for cohort in self.cohorts:
            has_root = self.roster.depth[cohort.stations].min() == 0
            answers.append(parcels if has_root else {})
        return answers


def _check_needs(contract: Contract, run: Deployment) -> None:
    """Raise `InputError` if the deployment lacks an input that the scheme's contract needs."""
    for need in contract.needs:
        for name in INPUTS_BY_NEED.get(need, [need]):
            if getattr(run.inputs, name) is None:
                raise InputError(
                    f"{run.method.algorithm} needs the input {name}, and the deployment has none"
                )


def _round_of(algorithm: Algorithm) -> Steps:
    """Run an instance's round, which need not be a generator if it asks for nothing."""
    steps = algorithm.round()
    if steps:
        yield from steps


def _next_request(steps: Steps, answer: Any) -> Request | None:
    """Resume a round with the answer to its last request. Return None if it ends."""
    try:
        return steps.send(answer)
    except StopIteration:
        return None


def _kind_of(request: Request | None) -> tuple[Any, ...]:
    """Return all in which the instances' requests must agree, to be joined into one."""
    if isinstance(request, Share):
        return (
            request.values is None,
            request.covariances is None,
            request.others,
            request.traffic,
            request.coding.exact,
            request.coding.settle,
        )
    if isinstance(request, TreeSweep):
        return type(request), request.inward
    if isinstance(request, Gather):
        return type(request), request.symbols
    if isinstance(request, Request | None):
        return (type(request),)
    raise RzfError(
        f"the algorithm yielded a {type(request).__name__}, which is no request; "
        "did you mean `yield from`?"
    )


def _only(mapping: dict[Any, Any], keys: Iterable[Any]) -> dict[Any, Any]:
    return {key: mapping[key] for key in keys}


def _all_parcels(requests: Iterable[Gather | Scatter]) -> dict[int, Parcel]:
    parcels: dict[int, Parcel] = {}
    for request in requests:
        parcels.update(request.parcels)
    return parcels


def _check_symbols(gather: Gather, site: Site) -> None:
    """Spot-check the claim that parcels hold users' symbols, since those travel for free."""
    arrays = []
    for parcel in gather.parcels.values():
        if parcel.data is not None and np.size(parcel.data):
            arrays.append(np.ravel(parcel.data))
    if not arrays:
        return
    too_many = sum(map(len, arrays)) > site.s.size
    first_number = arrays[0][0]
    if too_many or first_number not in site.s:
        raise RzfError(
            "the algorithm gathers with symbols=True, but the parcels' data are not the users' "
            "symbols; leave symbols=True out"
        )
