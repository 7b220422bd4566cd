"""Runs the candidates of a frontier over the seeds, and makes points of their figures.

A candidate is a scheme with a value for each of its searched options. Its run under one seed is a
trial (see `frontier_trial`), which gives figures for each round after which the run could stop.
A point has the means over the seeds for one such round.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from statistics import fmean
from typing import Any, NamedTuple

from bsnode import __version__, algorithms
from orchestrator.api.comparing import spec_for_scheme
from orchestrator.api.scheme_choice import SchemeChoice
from orchestrator.spec import Spec
from orchestrator.studies.confidence import mean_and_band
from orchestrator.studies.frontier_points import RANKED_FIGURE, Point, processor_share
from orchestrator.studies.journal import Journal
from orchestrator.studies.workers import Workers

MAX_WAITING_RUNS = 1000  # that are handed to the workers at once
# A delta codec leaves out small differences. With fewer symbols, which ones depends on the draw.
DELTA_SYMBOLS = 24
AVERAGED_FIGURES = (
    "sum_rate",
    "p5_rate",
    "busiest_mbps",
    "delivery_mbps",
    "modelled_ms",
    "message_bytes",
    "delay_ms",
    "delivered_mbps",
    "p5_mbps",
    "needed_mbps",
    "busiest_gops",
    "centre_gops",
    "total_gops",
    "watts",
    "mbit_per_joule",
)

# The values of each ranked figure that a point's intervals come from. There is one for
# each seed, or if there is only one seed, one for each group of its draws.
Samples = dict[str, list[float]]
TrialData = dict[str, Any]  # a `TrialResult`, or a refusal with only a status and a message


class Measurement(NamedTuple):
    """What one candidate gave. An iterative scheme has a point for each round."""

    points: list[Point]
    samples: list[Samples]  # one for each point
    overload: float  # its least share of the fullest cable or processor. Above 1, nothing fits


@dataclass
class RunCount:
    """The progress of a call's frontiers. A run counts as done once it is made or ruled out."""

    planned: int = 0  # the most runs that the search can take
    done: int = 0


class PointMeasurer:
    """Measures the candidates of one frontier, with runs from the journal where it has them."""

    def __init__(
        self,
        spec: Spec,
        named_options: set[str],
        seeds: int,
        workers: Workers,
        journal: Journal | None,
        count: RunCount,
        usual_beta: float,
        needs_watts: bool,
    ) -> None:
        """Take the user's spec, and the names of the options that they gave beside its source.

        If it `needs_watts`, runs that an older release put into the journal are made again.
        """
        self._needs_watts = needs_watts
        self._spec = spec
        self._named_options = named_options
        self._seeds = seeds
        self._workers = workers
        self._journal = journal
        self._count = count
        self._usual_beta = usual_beta  # of the user's spec, against which a label states another
        self.refusals: list[str] = []  # why candidates could not be run, with no repeats
        self.cable_mbps: list[float] = []  # the lowest and highest rate of a cable, if any has one

    def measure(
        self, candidates: list[SchemeChoice], rate_overloaded: bool = False
    ) -> Iterator[Measurement]:
        """Yield each candidate's measurement, in their order.

        With `rate_overloaded`, rounds whose messages do not fit the cables get a point too.
        """
        seeds = self._seeds
        chunk_size = max(1, MAX_WAITING_RUNS // seeds)
        for start in range(0, len(candidates), chunk_size):
            chunk = candidates[start : start + chunk_size]
            specs = [self._spec_of(candidate) for candidate in chunk]
            trial_specs = []
            for spec in specs:
                if spec is not None:
                    trial_specs += self._trial_specs(spec, rate_overloaded)
            trials = iter(self._run_trials(trial_specs))
            for candidate, spec in zip(chunk, specs, strict=True):
                if spec is None:
                    self.pass_over(1)
                    yield Measurement([], [], math.inf)
                else:
                    yield self._join_trials(candidate, spec, list(islice(trials, seeds)))

    def pass_over(self, candidates: int) -> None:
        """Count the runs of so many planned candidates as done, since they are not needed."""
        self._count.done += candidates * self._seeds

    def _spec_of(self, candidate: SchemeChoice) -> Spec | None:
        """Return the user's spec with a candidate's options, for the whole carrier.

        Return None if the candidate's pilots would fill its whole block.
        """
        pilots = candidate.options.get("pilots", self._spec.pilots)
        samples = candidate.options.get("coherence_samples", self._spec.coherence_samples)
        # A scheme's own options may still be text, which the spec will check.
        if isinstance(pilots, int) and isinstance(samples, int) and pilots >= samples:
            return None
        options = candidate.options | {"whole_carrier": True}
        spec = spec_for_scheme(self._spec, candidate._replace(options=options))
        iterative = algorithms.declared_contract(spec.algorithm).iterative
        sends_symbol_deltas = iterative and spec.codec.startswith("delta") and not spec.precoder
        user_chose_symbols = spec.changed("symbols") or "symbols" in self._named_options
        if sends_symbol_deltas and not user_chose_symbols:
            return spec.but(symbols=DELTA_SYMBOLS)
        return spec

    def _trial_specs(self, spec: Spec, rate_overloaded: bool) -> list[Spec]:
        """Return a candidate's spec for each seed."""
        changes: dict[str, Any] = {
            "real_time": False,
            "deadline_ms": None,  # it is held against the points afterwards
            "rates": "rounds" if rate_overloaded else "last",  # as `worker.attempt_run` reads it
        }
        seeds = range(spec.seed, spec.seed + self._seeds)
        return [spec.model_copy(update=changes | {"seed": seed}) for seed in seeds]

    def _run_trials(self, specs: list[Spec]) -> list[TrialData]:
        """Return each spec's trial. Those that the journal lacks are run, and added to it."""
        trials: dict[int, TrialData] = {}
        if self._journal:
            for number, trial in self._journal.find_all(specs).items():
                if trial["version"] == __version__ or not self._needs_watts:
                    trials[number] = trial
        missing = [number for number in range(len(specs)) if number not in trials]
        missing_specs = [specs[number] for number in missing]
        runs_done = self._count.done + len(trials)
        later_runs = self._count.planned - runs_done - len(missing)
        for index, trial in self._workers.run(missing_specs, runs_done, later_runs, trials=True):
            trials[missing[index]] = trial
            # A failure is the testbed's fault, so a resumed search tries again.
            if self._journal and trial["status"] != "failed":
                self._journal.add(missing_specs[index], trial, result=trial)
        self._count.done += len(specs)
        return [trials[number] for number in range(len(specs))]

    def _join_trials(
        self, candidate: SchemeChoice, spec: Spec, trials: list[TrialData]
    ) -> Measurement:
        """Return a point for each round after which the trials of all seeds could stop."""
        for trial in trials:
            if "overload" not in trial:  # it was refused, or failed
                refusal = f"{candidate.label}: {trial['message']}"
                if refusal not in self.refusals:
                    self.refusals.append(refusal)
                return Measurement([], [], math.inf)

        rates_mbps = [rate for trial in trials for rate in trial["cable_mbps"]] + self.cable_mbps
        if rates_mbps:
            self.cable_mbps = [min(rates_mbps), max(rates_mbps)]

        options = self._options_that_repeat(candidate, spec)
        stops_by_seed = []
        for trial in trials:
            stops_by_seed.append({stop["rounds"]: stop for stop in trial["stops"]})
        common_rounds = set(stops_by_seed[0]).intersection(*stops_by_seed)

        measurement = Measurement([], [], overload=max(trial["overload"] for trial in trials))
        for rounds in sorted(common_rounds):
            stops = [seed_stops[rounds] for seed_stops in stops_by_seed]
            samples = _samples_of(stops)
            point_options = dict(options)
            if _stops_at_a_round(candidate.options):
                point_options["rounds"] = rounds
            point: Any = {
                "label": _label(candidate, point_options, self._usual_beta),
                "algorithm": candidate.label,
                "power": spec.power or algorithms.declared_contract(spec.algorithm).power,
                "options": point_options,
                "fits": all(stop["fits"] for stop in stops),
                **_means_of(stops),
                "delivered_band": _band(samples["delivered_mbps"]),
                "sum_rate_band": _band([stop["sum_rate"] for stop in stops]),
                "sends_per_block": any(stop["sends_per_block"] for stop in stops),
                "draws": trials[0]["draws"],
                "on_front": False,  # known only once all points are
            }
            if "total_gops" in point:
                point["fullest_processor"] = max(stops, key=processor_share)["fullest_processor"]
            measurement.points.append(point)
            measurement.samples.append(samples)
        return measurement

    def _options_that_repeat(self, candidate: SchemeChoice, spec: Spec) -> dict[str, Any]:
        """Return the options that give a candidate's `spec`, together with the user's source."""
        named = {"algorithm", *self._named_options, *candidate.options}
        named.discard("deadline_ms")
        if spec.params:
            named.add("params")
        user_values = self._spec.model_dump(mode="json")
        options = {}
        for name, value in spec.model_dump(mode="json").items():
            if name in named or value != user_values[name]:
                options[name] = value
        return options


def _figures_in_all(stops: list[dict[str, Any]], names: Iterable[str]) -> Samples:
    """Return each seed's value of those of these figures that all seeds have."""
    return {
        name: [stop[name] for stop in stops]
        for name in names
        if all(name in stop for stop in stops)
    }


def _means_of(stops: list[dict[str, Any]]) -> dict[str, float]:
    """Return a point's mean figures, given each seed's figures after the point's round."""
    by_seed = _figures_in_all(stops, AVERAGED_FIGURES)
    return {name: fmean(values) for name, values in by_seed.items()}


def _samples_of(stops: list[dict[str, Any]]) -> Samples:
    """Return a point's samples, given each seed's figures after the point's round."""
    if len(stops) == 1:
        by_draws: Samples = stops[0]["by_draws"]
        return by_draws
    return _figures_in_all(stops, RANKED_FIGURE.values())


def _band(values: list[float]) -> float:
    _, band = mean_and_band(values)
    return band


def _stops_at_a_round(options: dict[str, Any]) -> bool:
    """Return whether a candidate iterates. The search sets `tol` for just those."""
    return "tol" in options


def _label(candidate: SchemeChoice, point_options: dict[str, Any], usual_beta: float) -> str:
    """Return a point's label, such as `bp, 3 stations, anchor, delta4, precoder, round 2`.

    It names only the candidate's own options, and leaves out their usual values.
    """
    options = {name: point_options[name] for name in candidate.options if name in point_options}
    words = [options.get("name") or candidate.label, options.get("covariances")]
    cluster_size = options.get("strongest")
    if cluster_size:
        words.append(f"{cluster_size} stations" if cluster_size > 1 else "1 station")
    words.append(options.get("routing"))
    if options.get("floor_step"):
        words.append(f"floor {options['floor_step']:g}")
    else:
        words.append(options.get("codec"))
    if options.get("power") != "stream":
        words.append(options.get("power"))
    if "precoder" in options:
        words.append("precoder" if options["precoder"] else "symbols")
    if options.get("multicast"):
        words.append("multicast")
    if options.get("share_every", 1) > 1:
        words.append(f"shared every {options['share_every']}")
    words += _radio_words(options, usual_beta)
    for name in algorithms.declared_contract(candidate.algorithm).search:
        if name in candidate.options and f" {name}=" not in candidate.label:
            words.append(f"{name} {candidate.options[name]}")
    if options.get("predict"):
        words.append("predicted")
    if options.get("warm_start"):
        words.append("warm")
    if _stops_at_a_round(options):
        words.append(f"round {options['rounds']}")
    return ", ".join(str(word) for word in words if word)


def _radio_words(options: dict[str, Any], usual_beta: float) -> list[str]:
    """Return a label's words for the options of `radio_choices`."""
    words = []
    if "precoder_khz" in options:
        words.append(f"{options['precoder_khz']:g} kHz")
    if "pilots" in options:
        words.append(f"{options['pilots']} pilots")
    if options.get("layers"):
        words.append("1 layer" if options["layers"] == 1 else f"{options['layers']} layers")
    if options.get("beta"):
        factor = float(f"{options['beta'][0] / usual_beta:.2g}")
        words.append(f"beta x{factor:g}")
    return words
