"""The search for what delivers most, and the front of radio rate against what the cables need."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from typing_extensions import TypedDict

from bsnode import __version__, algorithms
from bsnode.errors import InputError, TooLargeError
from orchestrator.api.comparing import unused_notes
from orchestrator.api.scheme_choice import SchemeChoice, parse_schemes
from orchestrator.api.testbed import Testbed
from orchestrator.fleet.providers import InProcessProvider
from orchestrator.options import compatibility
from orchestrator.options.groups import ALIASES
from orchestrator.options.schemes import no_effect_note
from orchestrator.runs.inputs import LoadedDrop, find_inputs
from orchestrator.spec import Spec
from orchestrator.studies import search_space
from orchestrator.studies.confidence import mean_and_band
from orchestrator.studies.frontier_measuring import Measurement, PointMeasurer
from orchestrator.studies.frontier_points import (
    RANKED_FIGURE,
    Point,
    Rank,
    feasible_points,
    merit_by,
)
from orchestrator.studies.frontier_verification import verify
from orchestrator.studies.hill_climbing import SearchEffort, Wave, climb, climb_on
from orchestrator.studies.journal import open_journal
from orchestrator.studies.search_space import Position
from orchestrator.studies.workers import Workers
from orchestrator.world.network import Network

FORMAT_VERSION = 1
LARGEST = 20_000  # stations times seeds, in all searches of one question
VERIFIED = 3  # points
CONTENDS = 0.9  # of the leader's figure
# Streams times draws: in the search, in a final, and in a second final if that is undecided.
SEARCHED, FINAL, SECOND_FINAL = 128, 640, 2500
MOST_SEARCHED_DRAWS, FINALISTS = 16, 2  # the latter of each scheme that is cheap to run
DEAD_HEAT = 5e-3  # an interval so narrow that a tie needs no more draws


class FrontierData(TypedDict):
    format_version: int
    version: str
    spec: dict[str, Any]
    seeds: int
    rank: Rank  # by what all users get, or the 5% user
    budget_mbps: float | None
    deadline_ms: float | None
    cable_mbps: list[float]  # the slowest cable's rate and the fastest's, unless they have none
    points: list[Point]  # by rising `needed_mbps`
    best: Point | None  # of those that fit, the one that delivers most
    ties: list[Point]  # other schemes' best that cannot be told from it
    no_cooperation: Point | None  # the best that sends nothing per block
    own: list[str]  # the user's schemes, as points name them
    notes: list[str]


class FrontierQuery(NamedTuple):
    spec: Spec
    given: set[str]  # the options that the user named, which are not searched
    own: list[SchemeChoice]  # the user's schemes, which are searched beside ours
    schemes: list[SchemeChoice]  # if any, these alone
    seeds: int
    verify: bool
    rank: Rank = "sum"


def check_size(stations: int, seeds: int) -> None:
    if stations * seeds > LARGEST:
        raise TooLargeError(
            f"a frontier may have {LARGEST:,} stations times seeds, and this one has "
            f"{stations * seeds:,}; use fewer --seeds, or a smaller network"
        )


def network_of(spec: Spec) -> Network:
    """Refuses what no frontier can be found for."""
    if spec.is_trace:
        raise InputError(
            "a frontier stands for one block. Call the trace's axis batch in place of time, and "
            "give its --speed-kmh"
        )
    for name in compatibility.FRONTIER_REFUSES:
        if spec.changed(name):
            raise InputError(f"a frontier sets {name} itself; leave it out")
    scenario = LoadedDrop(spec, find_inputs(spec, None, {}), InProcessProvider()).drop.first
    if scenario.noise is None or not scenario.beta.all():
        raise InputError("a frontier needs noise, and a beta above 0")
    return scenario.network


def search_frontiers(
    questions: list[FrontierQuery], workers: Workers, folder: Path | None
) -> list[FrontierData]:
    """With a `folder`, each run goes into a journal there, from which the search is resumed."""
    workers.progress(0, 0)
    with contextlib.ExitStack() as stack:
        stack.enter_context(workers.kept())
        networks = [network_of(question.spec) for question in questions]
        check_size(sum(network.stations for network in networks), questions[0].seeds)
        journal = None
        if folder:
            journal = stack.enter_context(open_journal(folder, "trial", "frontier-journal"))
        found, done = [], 0
        for question, network in zip(questions, networks, strict=True):
            given = {ALIASES.get(name, name) for name in question.given}
            measurer = PointMeasurer(question.spec, given, question.seeds, workers, journal)
            measurer.done = done
            found.append(_Search(question, network, measurer).answer())
            done = measurer.done
    for question, data in zip(questions, found, strict=True):
        if question.verify:
            _verify(question.spec, data, lambda: workers.progress(done, done))
    return found


class _Search:
    def __init__(self, question: FrontierQuery, network: Network, measurer: PointMeasurer) -> None:
        spec, self.question, self.measurer = question.spec, question, measurer
        self.merit, self.figure = merit_by(question.rank), RANKED_FIGURE[question.rank]
        fair = question.rank == "p5"
        self.streams, self.thorough = (
            network.streams,
            network.stations <= search_space.THOROUGH_UP_TO,
        )
        own = question.own or parse_schemes(spec.algorithm)
        self.own = [one for one in own if one.options or not algorithms.is_built_in(one.algorithm)]
        self.own += [one for one in question.schemes if not algorithms.is_built_in(one.algorithm)]
        self.asked = list(question.schemes or search_space.ours(spec, network, fair))
        self.asked += [one for one in self.own if one not in self.asked]
        schemes = [
            *self.asked,
            *(one for one in search_space.silent_ones() if one not in self.asked),
        ]
        self.spaces = [
            search_space.space_of(one, spec, network, measurer.given, fair) for one in schemes
        ]
        # A file has its own draws, and the user may have named their number.
        self.draws = not (
            spec.changed("batch") or "batch" in measurer.given or (spec.channel and not spec.gains)
        )
        self.draws &= isinstance(spec.symbols, int)
        self.found: list[dict[Position, Measurement]] = [{} for _ in self.spaces]

    def answer(self) -> FrontierData:
        spec, measurer = self.question.spec, self.measurer
        self._climb(range(len(self.spaces)), climb)
        self._try_the_rivals_best()
        self._score_the_lightest()
        if self.draws and self.question.seeds == 1:
            self._finals()
        points = self._listed()
        if not points:
            raise InputError(next(iter(measurer.refusals), "no scheme gave a rate"))
        highest = -math.inf
        for point in points:
            point["on_front"], highest = (
                point["sum_rate"] > highest,
                max(highest, point["sum_rate"]),
            )
        allowed = feasible_points(points, spec.deadline_ms)
        best = max(allowed, key=self.merit, default=None)
        left_out = [f"Some runs were left out. {why}" for why in measurer.refusals]
        return FrontierData(
            format_version=FORMAT_VERSION,
            version=__version__,
            spec=spec.but(deadline_ms=None, whole_carrier=True, real_time=False).model_dump(
                mode="json"
            ),
            seeds=self.question.seeds,
            rank=self.question.rank,
            budget_mbps=spec.budget_mbps,
            deadline_ms=spec.deadline_ms,
            cable_mbps=measurer.cable_mbps,
            points=points,
            best=best,
            ties=[point for point, _ in self._ties(allowed)],
            no_cooperation=max(_silent(allowed), key=self.merit, default=None),
            own=[one.label for one in self.own],
            notes=self._unused_notes() + left_out[:5],
        )

    def _unused_notes(self) -> list[str]:
        """Return a sentence for each of the user's options that no searched scheme acts on."""
        spec = self.question.spec
        asked = []
        for space in self.spaces:
            # The search's own choices are not the user's, so they are not reported.
            scheme = {"algorithm": space.scheme.algorithm, "params": {}, "whole_carrier": True}
            asked.append(spec.model_copy(update=scheme | {"tol": Spec.model_fields["tol"].default}))
        ignored = [name for name in compatibility.FRONTIER_IGNORES if spec.changed(name)]
        return unused_notes(asked) + [no_effect_note(name, "on a frontier") for name in ignored]

    def _measure(self, places: list[tuple[int, Position]], draws: int, **more: Any) -> None:
        tried = [self.spaces[i].at(position) for i, position in places]
        more |= {"batch": draws} if self.draws and draws > 1 else {}
        all_the_same = more.pop("all_the_same", False)
        tried = [one._replace(options=one.options | more) for one in tried]
        for (i, position), found in zip(
            places, self.measurer.measure(tried, all_the_same), strict=True
        ):
            self.found[i][position] = found

    @property
    def _searched_draws(self) -> int:
        return min(max(SEARCHED // self.streams, 1), MOST_SEARCHED_DRAWS)

    def _score(self, found: Measurement) -> float:
        """What does not fit, or comes too late, scores below 0: the further off, the lower."""
        deadline = self.question.spec.deadline_ms
        if allowed := feasible_points(found.points, deadline):
            return max(point[self.figure] for point in allowed)
        late = min((p["modelled_ms"] / deadline for p in found.points if deadline), default=1)
        return -min(max(found.overload, late, 1), 1e300)

    def _tops(self) -> list[float]:
        return [max(map(self._score, own.values()), default=-math.inf) for own in self.found]

    def _climb(self, schemes: Iterable[int], way: Callable[..., Iterator[Wave]]) -> None:
        """Climb with these schemes in step, so that the workers always have enough to do."""
        scores = [
            {position: self._score(measured) for position, measured in tried.items()}
            for tried in self.found
        ]

        def climber(i: int) -> Iterator[Wave]:
            def contends() -> bool:
                tops = self._tops()
                return tops[i] > max(CONTENDS * max(tops), 0)

            space = self.spaces[i]
            named = bool(self.question.schemes) and not space.costly
            effort = SearchEffort(whole_lines=self.thorough or named, whole_planes=self.thorough)
            return way(space, scores[i], contends, effort)

        climbers = {i: climber(i) for i in schemes}
        while waves := {
            i: wave for i, own in climbers.items() if (wave := next(own, None)) is not None
        }:
            places = [
                (i, p)
                for i, wave in waves.items()
                for p in dict.fromkeys(wave)
                if p not in scores[i]
            ]
            self._measure(places, self._searched_draws)
            for i, position in places:
                scores[i][position] = self._score(self.found[i][position])

    def _try_the_rivals_best(self) -> None:
        """Try each scheme at the best options of similar ones, and climb on if that is much better.

        No scheme then loses only because its climb ended on a lower peak. A scheme may send more
        than its rival at the same options, so it is also tried sharing its CSI less often.
        """
        tops = self._tops()
        places: dict[tuple[int, Position], None] = {}
        for j, tried in enumerate(self.found):
            best = max(tried, key=lambda position: self._score(tried[position]))
            for i, space in enumerate(self.spaces):
                same = space.like(self.spaces[j], best)
                if same is None or space.costly or tops[j] <= max(tops[i], 0):
                    continue
                places[i, same] = None
                if tops[i] < CONTENDS * tops[j]:
                    places[i, space.shared_less_often(same)] = None
        self._measure([(i, p) for i, p in places if p not in self.found[i]], self._searched_draws)

        leapt = [i for i, top in enumerate(self._tops()) if CONTENDS * top > max(tops[i], 0)]
        self._climb(leapt, climb_on)

    def _score_the_lightest(self) -> None:
        """So that a scheme of which nothing fits has a point that says how far off it is."""
        places = [
            (i, min(own, key=lambda position: own[position].overload))
            for i, own in enumerate(self.found)
            if not any(found.points for found in own.values())
        ]
        places = [(i, p) for i, p in places if self.found[i][p].overload < math.inf]
        self._measure(places, self._searched_draws, all_the_same=True)

    def _finals(self) -> None:
        """The contenders once more on the same, larger number of draws."""
        tops, places = self._tops(), list[tuple[int, Position]]()
        silent = [
            all(not p["sends_per_block"] for m in own.values() for p in m.points)
            for own in self.found
        ]
        best_silent = max((top for top, own in zip(tops, silent, strict=True) if own), default=0)
        for i, own in enumerate(self.found):
            if tops[i] > max(CONTENDS * (best_silent if silent[i] else max(tops)), 0):
                ranked = sorted(own, key=lambda position: -self._score(own[position]))
                finalists = 1 if self.spaces[i].costly else FINALISTS
                places += [(i, position) for position in ranked[:finalists]]
        draws = self._searched_draws
        for size, least, most in ((FINAL, 4, 32), (SECOND_FINAL, 4, 128)):
            if (more := min(max(size // self.streams, least), most)) <= draws:
                return
            self._measure(places, draws := more)
            allowed = feasible_points(self._listed(), self.question.spec.deadline_ms)
            if all(band <= DEAD_HEAT * point[self.figure] for point, band in self._ties(allowed)):
                return

    def _listed(self) -> list[Point]:
        """A point that lost to a finalist on the same draws is left out if only the luck of those
        puts it above the finalist now."""
        each = [[p for found in own.values() for p in found.points] for own in self.found]
        points, deadline = [p for own in each for p in own], self.question.spec.deadline_ms
        most = max((point["draws"] for point in points), default=0)
        lucky: set[int] = set()
        for rivals in (
            feasible_points(points, deadline),
            _silent(feasible_points(points, deadline)),
        ):
            top = max((self.merit(p) for p in rivals if p["draws"] == most), default=(math.inf,))
            lucky |= {
                id(point) for point in rivals if self.merit(point) >= top and point["draws"] < most
            }
        if self.question.schemes:  # of the others, only the best
            others = [p for own in each[len(self.asked) :] for p in own if id(p) not in lucky]
            kept = max(feasible_points(others, deadline), key=self.merit, default=None)
            lucky |= {id(point) for point in others if point is not kept}
        points = [point for point in points if id(point) not in lucky]
        return sorted(points, key=lambda p: (p["needed_mbps"], -p["sum_rate"], p["modelled_ms"]))

    def _ties(self, allowed: list[Point]) -> list[tuple[Point, float]]:
        """Each other scheme's best that is within the interval of its paired difference."""
        samples = {
            id(point): own[self.figure]
            for space in self.found
            for found in space.values()
            for point, own in zip(found.points, found.samples, strict=True)
        }
        bests = list(
            {
                (p["algorithm"], p["sends_per_block"]): p for p in sorted(allowed, key=self.merit)
            }.values()
        )
        bests.sort(key=self.merit, reverse=True)
        ties = []
        for point in (p for p in bests[1:] if p["draws"] == bests[0]["draws"]):
            pairs = zip(samples[id(bests[0])], samples[id(point)], strict=True)
            band = mean_and_band([a - b for a, b in pairs])[1]
            if bests[0][self.figure] - point[self.figure] <= band + 1e-6:
                ties.append((point, band))
        return ties


def _silent(points: list[Point]) -> list[Point]:
    return [point for point in points if not point["sends_per_block"]]


def _verify(spec: Spec, data: FrontierData, pulse: Callable[[], None]) -> None:
    """The best, and then other schemes' best, of those that send anything."""
    merit = merit_by(data["rank"])
    ranked = (
        sorted(feasible_points(data["points"], data["deadline_ms"]), key=merit) or data["points"]
    )
    sending = [point for point in ranked if point["message_bytes"]]
    bests = sorted({point["algorithm"]: point for point in sending}.values(), key=merit)
    chosen = {id(point): point for point in (*reversed(bests), *reversed(sending))}
    with Testbed("inprocess") as here, Testbed("local") as daemons:
        for point in list(chosen.values())[:VERIFIED]:
            pulse()
            verify(spec, point, here, daemons)
