"""A group's instances of the algorithm, stepped as one.

A vectorized algorithm has one instance for all stations with the same antennas, or a few where
their arrays are large. Any other has one for each station. Their requests are joined into one for
the whole group, and each instance is handed its own part of the answer and no more.
"""

import dataclasses
from collections.abc import Callable, Generator, Iterable
from typing import Any

import numpy as np

from bsnode import algorithms
from bsnode.algorithms.base import Steps, Transmission
from bsnode.algorithms.linalg import Array
from bsnode.algorithms.requests import (
    Gather,
    Parcel,
    Reduce,
    Request,
    Scatter,
    Send,
    Share,
    Sums,
    TreeSweep,
)
from bsnode.algorithms.site import PerStation, Site
from bsnode.errors import InputError, RzfError
from bsnode.exchange.roster import Roster
from bsnode.rounds.sites import CHANGED_BY, build_site, changes, form_cohorts, own_arrays, whitened
from bsnode.wire.array_coder import ArrayCoder
from bsnode.wire.control import Deployment, Inputs

Map = Callable[..., Iterable[Any]]
# The inputs for a need, if not that of its own name. Only a root has a feed.
NEEDED = {"fresh": ["fresh", "innovations"], "statistics": ["r", "t"], "feed": []}


class Cohorts:
    def __init__(self, roster: Roster, run: Deployment) -> None:
        self.roster, self.run = roster, run
        kind, self.contract = algorithms.scheme_for(run.method)
        self._vectorized = vectorized = self.contract.vectorized
        for name in (name for need in self.contract.needs for name in NEEDED.get(need, [need])):
            if getattr(run.inputs, name) is None:
                raise InputError(f"{run.method.algorithm} needs the input {name}")
        step = run.method.floor_step * run.noise_unit / run.channel_unit
        self.array_coder = ArrayCoder(run.method.codec, step)
        self.cohorts = form_cohorts(roster, run.inputs, vectorized and not run.apart)
        self.algorithms = [
            kind(build_site(roster, cohort, run, self.array_coder, vectorized), run.method)
            for cohort in self.cohorts
        ]
        self._lone = vectorized and len(roster.station_number) == 1  # as on most daemons
        self._unused = frozenset(CHANGED_BY)  # the kinds of input that no round has seen yet
        self.map: Map = map  # may be replaced by one that uses several cores
        self._m = int(roster.max_user_antennas.max())
        self._offered: list[Array] = []  # the cohorts' last covariances, and then those joined
        self._answered: list[Array] = []  # the last sum of covariances, and then its parts

    @property
    def input_size(self) -> int:
        """In the channel and the symbols."""
        return sum(algorithm.site.h.size + algorithm.site.s.size for algorithm in self.algorithms)

    def renew(self, inputs: Inputs, warm: bool) -> None:
        self._unused |= changes(inputs)
        for algorithm, cohort in zip(self.algorithms, self.cohorts, strict=True):
            arrays = own_arrays(self.roster, cohort, self.run, inputs, self._vectorized)
            site = dataclasses.replace(algorithm.site, **arrays)
            algorithm.renew(whitened(site, self.roster, cohort, inputs), self._unused, warm)

    def transmission(self) -> Transmission:
        """x is [B, antennas, S], station after station, and weights are [B, E, M, N]."""
        own = [algorithm.transmission() for algorithm in self.algorithms]
        if self._lone and own[0].weights is None and self.algorithms[0].site.whitener is None:
            return Transmission(own[0].x[0], *own[0][1:])
        roots = (algorithm.site.whitener for algorithm in self.algorithms)
        xs = [part.x if q is None else q @ part.x for part, q in zip(own, roots, strict=True)]
        xs = [x.swapaxes(0, 1) if self._vectorized else x for x in xs]
        xs = [x.reshape(len(x), -1, x.shape[-1]) for x in xs]
        joined = own[0]._replace(x=xs[0] if len(xs) == 1 else np.concatenate(xs, 1))
        if joined.scaled:
            keys, scales = zip(*(part.scaled for part in own if part.scaled), strict=True)
            joined = joined._replace(scaled=(np.concatenate(keys), np.concatenate(scales, 1)))
        if joined.weights is not None:
            weights = self._padded(
                [part.weights for part in own], self.roster.station_antennas.max()
            )
            joined = joined._replace(weights=weights)
        return joined

    def per_station(self, figures: Callable[[algorithms.Algorithm], list[PerStation]]) -> Array:
        """[L, figures]."""
        columns = [figures(algorithm) for algorithm in self.algorithms]
        table = np.empty((len(self.roster.station_number), len(columns[0])))
        for cohort, own in zip(self.cohorts, columns, strict=True):
            for i, column in enumerate(own):
                table[cohort.stations, i] = column
        return table

    def round(self) -> Generator[Request, Any, None]:
        """A `Share` is over the group's links, and a `Reduce` over its stations."""
        self._unused = frozenset()
        rounds = [_steps(algorithm) for algorithm in self.algorithms]
        if len(rounds) == 1 and self._vectorized and self.contract.pattern != "centre":
            yield from rounds[0]
            return
        answers: list[Any] = [None] * len(rounds)
        while True:
            requests = list(self.map(_resume, rounds, answers))
            if len(set(map(_form, requests))) > 1:
                raise RzfError("all stations must make the same kinds of request, in one order")
            first = requests[0]
            if first is None:
                return
            if isinstance(first, Share):
                answers = self._split((yield self._join(requests)), first)
            elif isinstance(first, Reduce):
                join = np.concatenate if self._vectorized else np.stack
                values = join([request.values for request in requests])
                total = yield Reduce(values, first.combine, first.traffic)
                answers = [total.copy() for _ in requests]
            elif isinstance(first, Send):
                messages = [message for request in requests for message in request.messages]
                awaited = {k: shapes for r in requests for k, shapes in r.awaited.items()}
                arrived = yield Send(first.parts, messages, awaited)
                answers = [{ends: arrived[ends] for ends in r.awaited} for r in requests]
            elif isinstance(first, TreeSweep):
                gave = yield TreeSweep(
                    first.inward, {n: r.steps[n] for r in requests for n in r.steps}
                )
                answers = [{n: gave[n] for n in request.steps} for request in requests]
            elif isinstance(first, Scatter):
                parcels = yield Scatter(_all_parcels(requests))
                answers = [{n: parcels[n] for n, _ in a.site.each} for a in self.algorithms]
            else:
                for request, algorithm in zip(requests, self.algorithms, strict=True):
                    if request.symbols:
                        _check_symbols(request, algorithm.site)
                parcels = yield Gather(_all_parcels(requests), first.symbols)
                depths = self.roster.depth  # only the root's instance is answered
                answers = [{} if depths[c.stations].all() else parcels for c in self.cohorts]

    def _join(self, shares: list[Share]) -> Share:
        first = shares[0]
        covariances = [share.covariances for share in shares if share.covariances is not None]
        same = list(map(id, covariances)) == list(map(id, self._offered[:-1]))
        if covariances and not (first.coding.settle and same):
            self._offered = [*covariances, self._padded(covariances, self._m)]
        coding = first.coding._replace(g=None, negligible=None)
        # A codec that neither rounds nor holds back has no use for these.
        if first.coding.settle or self.run.method.codec != "complex128":
            g = self._padded([share.coding.g for share in shares])
            coding = coding._replace(g=g, negligible=self._slight(shares))
        values = self._padded([share.values for share in shares])
        joined = self._offered[-1] if covariances else None
        return Share(values, joined, first.others, first.traffic, coding=coding)

    def _slight(self, shares: list[Share]) -> Array | None:
        slights = [share.coding.negligible for share in shares]
        batch = max((len(slight) for slight in slights if slight is not None), default=0)
        joined = np.ones((batch, len(self.roster.link_station)))
        for cohort, slight in zip(self.cohorts, slights, strict=True):
            joined[:, cohort.links] = 1 if slight is None else slight
        return joined if batch else None

    def _padded(self, arrays: list[Any], width: int = 0) -> Any:
        """The cohorts' [B, U, M, S] as one, with zeros for what is missing; None if all is."""
        given = [array for array in arrays if array is not None]
        if not given:
            return None
        batch, width = max(map(len, given)), width or given[0].shape[3]
        # Link by link in memory, as rows are, so that making rows of it copies nothing.
        joined = np.zeros((len(self.roster.link_station), self._m, batch, width), complex)
        joined = joined.transpose(2, 0, 1, 3)

        def put(links: slice, array: Array | None) -> None:
            if array is not None:
                joined[:, links, : array.shape[2], : array.shape[3]] = array

        list(self.map(put, [cohort.links for cohort in self.cohorts], arrays))
        return joined

    def _split(self, sums: Sums, share: Share) -> list[Sums]:
        if not self._answered or sums.covariances is not self._answered[0]:
            c = sums.covariances
            parts = [c if c.ndim == 1 else c[:, own, :m, :m] for _, own, m, _ in self.cohorts]
            self._answered = [c, *parts]
        return [
            Sums(sums.values if share.values is None else sums.values[:, own, :m], covariances)
            for (_, own, m, _), covariances in zip(self.cohorts, self._answered[1:], strict=True)
        ]


def _steps(algorithm: algorithms.Algorithm) -> Steps:
    yield from algorithm.round() or ()  # a round that asks for nothing need be no generator


def _all_parcels(requests: list[Gather | Scatter]) -> dict[int, Parcel]:
    return {station: parcel for request in requests for station, parcel in request.parcels.items()}


def _check_symbols(gather: Gather, site: Site) -> None:
    """Spot-check the claim that parcels hold users' symbols, since those travel for free."""
    given = [parcel.data for parcel in gather.parcels.values() if parcel.data is not None]
    arrays = [np.ravel(data) for data in given if np.size(data)]
    too_many = sum(map(len, arrays)) > site.s.size
    if too_many or (arrays and arrays[0][0] not in site.s):
        raise RzfError(
            "it gathers with symbols=True, but the parcels' data are not the users' symbols; "
            "leave symbols=True out"
        )


def _resume(steps: Steps, answer: Any) -> Request | None:
    try:
        return steps.send(answer)
    except StopIteration:
        return None


def _form(request: Request | None) -> tuple[Any, ...]:
    if isinstance(request, Share):
        absent = request.values is None, request.covariances is None
        return *absent, request.others, request.traffic, *request.coding[:2]
    if not isinstance(request, Request | None):
        raise RzfError(f"it yielded a {type(request).__name__}; did you mean `yield from`?")
    return type(request), getattr(request, "inward", None), getattr(request, "symbols", None)
