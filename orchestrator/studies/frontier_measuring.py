"""Runs over the seeds, joined into points."""

from collections.abc import Iterator
from statistics import fmean
from typing import Any, NamedTuple

from bsnode import algorithms
from orchestrator.api.comparing import spec_for_scheme
from orchestrator.api.scheme_choice import SchemeChoice
from orchestrator.spec import Spec
from orchestrator.studies.confidence import mean_and_band
from orchestrator.studies.frontier_points import RANKED_FIGURE, Point
from orchestrator.studies.journal import Journal
from orchestrator.studies.search_space import DELTA_SYMBOLS, Options
from orchestrator.studies.workers import Workers

AT_ONCE = 1000  # runs that wait for a worker
MEANS = ["sum_rate", "p5_rate", "busiest_mbps", "delivery_mbps", "modelled_ms", "message_bytes"]
MEANS += ["delay_ms", "delivered_mbps", "p5_mbps", "needed_mbps"]


class Measurement(NamedTuple):
    """One set of options. An iterative scheme has a point for each round."""

    points: list[Point]
    samples: list[dict[str, list[float]]]  # each point's ranked figures, by seed or else by draw
    overload: float  # above 1, none of its points fits


class PointMeasurer:
    def __init__(
        self, spec: Spec, given: set[str], seeds: int, workers: Workers, journal: Journal | None
    ) -> None:
        """`spec` is the user's, and `given` the options that they named beside its source."""
        self.spec, self.given, self.seeds = spec, given, seeds
        self.workers, self.journal = workers, journal
        self.done, self.refusals, self.cable_mbps = 0, dict[str, None](), list[float]()

    def measure(
        self, tried: list[SchemeChoice], all_the_same: bool = False
    ) -> Iterator[Measurement]:
        """In their order. `all_the_same` scores what does not fit too."""
        step = max(1, AT_ONCE // self.seeds)
        for start in range(0, len(tried), step):
            some = [(one, self._spec(one)) for one in tried[start : start + step]]
            rates = "rounds" if all_the_same else "last"
            quiet: Options = {"real_time": False, "deadline_ms": None, "rates": rates}
            specs = [
                spec.model_copy(update=quiet | {"seed": spec.seed + i})
                for _, spec in some
                for i in range(self.seeds)
            ]
            runs = self._run(specs, later=(len(tried) - start - len(some)) * self.seeds)
            for i, (one, spec) in enumerate(some):
                yield self._joined(one, spec, runs[i * self.seeds : (i + 1) * self.seeds])

    def _spec(self, tried: SchemeChoice) -> Spec:
        spec = spec_for_scheme(
            self.spec, tried._replace(options=tried.options | {"whole_carrier": True})
        )
        few = spec.codec.startswith("delta") and not (spec.precoder or spec.changed("symbols"))
        iterates = (
            algorithms.declared_contract(spec.algorithm).iterative and "symbols" not in self.given
        )
        return spec.but(symbols=DELTA_SYMBOLS) if few and iterates else spec

    def _run(self, specs: list[Spec], later: int) -> list[dict[str, Any]]:
        journal = self.journal
        runs = [(journal and journal.find(spec)) or {} for spec in specs]
        missing = [number for number, run in enumerate(runs) if not run]
        known = self.done + len(specs) - len(missing)
        for i, run in self.workers.run([specs[n] for n in missing], known, later, trials=True):
            runs[missing[i]] = run
            if journal and run["status"] != "failed":  # a failure is the testbed's fault
                journal.add(specs[missing[i]], run)
        self.done += len(specs)
        return runs

    def _joined(self, tried: SchemeChoice, spec: Spec, runs: list[dict[str, Any]]) -> Measurement:
        if refused := [run["message"] for run in runs if "overload" not in run]:
            self.refusals[f"{tried.label}: {refused[0]}"] = None
            return Measurement([], [], float("inf"))
        if rates := [rate for run in runs for rate in run["cable_mbps"]] + self.cable_mbps:
            self.cable_mbps = [min(rates), max(rates)]
        ours, theirs = spec.model_dump(mode="json"), self.spec.model_dump(mode="json")
        named = {"algorithm", *self.given, *tried.options, *["params"] * bool(spec.params)}
        options = {k: v for k, v in ours.items() if k in named - {"deadline_ms"} or v != theirs[k]}
        by_round = [{stop["rounds"]: stop for stop in run["stops"]} for run in runs]
        found = Measurement([], [], max(run["overload"] for run in runs))
        for rounds in sorted(set(by_round[0]).intersection(*by_round)):
            stops = [own[rounds] for own in by_round]
            samples: Any = {name: [stop[name] for stop in stops] for name in RANKED_FIGURE.values()}
            found.samples.append(samples if len(stops) > 1 else stops[0]["by_draws"])
            own = options | ({"rounds": rounds} if "tol" in tried.options else {})
            point: Any = {
                "label": _label(
                    tried.label, {key: own[key] for key in tried.options if key in own}
                ),
                "algorithm": tried.label,
                "power": spec.power or algorithms.declared_contract(spec.algorithm).power,
                "options": own,
                "fits": all(stop["fits"] for stop in stops),
                **{name: fmean(stop[name] for stop in stops) for name in MEANS},
                "delivered_band": mean_and_band(found.samples[-1]["delivered_mbps"])[1],
                "sum_rate_band": mean_and_band([stop["sum_rate"] for stop in stops])[1],
                "sends_per_block": any(stop["sends_per_block"] for stop in stops),
                "draws": runs[0]["draws"],
                "on_front": False,
            }
            found.points.append(point)
        return found


def _label(scheme: str, options: Options) -> str:
    size, step, every = (options.get(key) for key in ("strongest", "floor_step", "share_every"))
    words = [
        scheme,
        options.get("covariances"),
        size and f"{size} station{'s' * (size > 1)}",
        options.get("routing"),
        f"floor {step:g}" if step else options.get("codec"),
        options.get("power") != "stream" and options.get("power"),
        {True: "precoder", False: "symbols", None: ""}[options.get("precoder")],
        options.get("multicast") and "multicast",
        every and every > 1 and f"shared every {every}",
        options.get("predict") and "predicted",
        "tol" in options and f"round {options['rounds']}",
    ]
    return ", ".join(str(word) for word in words if word)
