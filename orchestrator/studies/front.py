"""The front of sum rate against the load on the busiest cable."""

import math
from collections.abc import Iterator
from statistics import fmean
from typing import Any, NotRequired

from typing_extensions import TypedDict

from bsnode import __version__, algorithms
from bsnode.errors import InputError, PeerError
from orchestrator.api.comparing import fitted
from orchestrator.api.entrants import Entrant, entrants
from orchestrator.api.testbed import DropRunner, Testbed
from orchestrator.fleet.supply import InProcess
from orchestrator.runs.inputs import Drop, find_inputs
from orchestrator.spec import FILE_OPTIONS, Spec
from orchestrator.studies.candidates import Options, candidates
from orchestrator.studies.sweep_report import mean_and_band
from orchestrator.studies.workers import Workers

FORMAT_VERSION = 1
VERIFIED = 3  # points
TRIES = 3  # a run that diverged is repeated up to its least error, since early rounds still count


class Point(TypedDict):
    """Means over the seeds. `options`, beside the source, repeat the first seed's run."""

    label: str
    algorithm: str
    power: NotRequired[str]
    options: dict[str, Any]
    sum_rate: float
    sum_rate_band: float  # half of the 95% interval; 0 for one seed
    p5_rate: float
    busiest_mbps: float
    delivery_mbps: float  # of the users' data, on the busiest cable
    modelled_ms: float
    message_bytes: float
    on_front: bool
    predicted_bytes: NotRequired[int]  # when verified, of the first seed
    measured_bytes: NotRequired[int]
    measured_wire_bytes: NotRequired[int | None]


class FrontierData(TypedDict):
    format_version: int
    version: str
    spec: dict[str, Any]
    seeds: int
    budget_mbps: float | None
    deadline_ms: float | None
    points: list[Point]  # by rising load
    best: Point | None
    no_cooperation: Point | None  # the best that sends nothing
    notes: list[str]


def search(
    spec: Spec,
    given: Options,
    seeds: int,
    budget_mbps: float | None,
    verify: bool,
    workers: Workers,
    own: list[Entrant],
) -> FrontierData:
    """`given` are the options that the user named, which are not searched. `own` are the user's
    schemes, which are searched beside ours."""
    own = [one for one in own or entrants(spec.algorithm) if one.options or not _ours(one)]
    if budget_mbps is not None and not budget_mbps >= 0:
        raise InputError("budget_mbps must be 0 or more")
    for name in ("blocks", "unit_norm", "rates", "trace"):
        if spec.changed(name):
            raise InputError(f"a frontier sets {name} itself; leave it out")
    deadline, spec = spec.deadline_ms, spec.but(deadline_ms=None, real_time=False)
    scenario = Drop(spec, find_inputs(spec, None, {}), InProcess()).timeline.first
    if scenario.noise is None or not scenario.beta.all():
        raise InputError("a frontier needs noise, and a beta above 0")
    pending, points, refusals = candidates(spec, scenario, given, own), list[Point](), []
    for _ in range(TRIES):
        runs, shorter = _measure(spec, pending, seeds, workers), []
        for tried, ran in zip(pending, runs, strict=True):
            refusals += [run["message"] for run in ran if run["status"] in ("refused", "failed")]
            if all(run["figures"] for run in ran):
                points += _points(spec, given, tried, [run["figures"] for run in ran])
            elif sound := [run["nearest"] for run in ran if run["status"] == "diverged"]:
                shorter.append(tried._replace(options=tried.options | {"rounds": min(sound)}))
        pending = shorter
    if not points:
        raise InputError(refusals[0] if refusals else "no scheme gave a rate")
    points.sort(key=lambda point: (point["busiest_mbps"], -point["sum_rate"], point["modelled_ms"]))
    highest = -math.inf
    for point in points:
        point["on_front"], highest = point["sum_rate"] > highest, max(highest, point["sum_rate"])
    allowed = within(points, budget_mbps, deadline)
    best = max(allowed, key=lambda point: point["sum_rate"], default=None)
    if verify:
        runners_up = [p for p in reversed(allowed) if p["on_front"] and p is not best]
        sending = [p for p in [*filter(None, [best]), *runners_up, *points] if p["message_bytes"]]
        _verify(spec, list({id(p): p for p in sending}.values())[:VERIFIED])
    return FrontierData(
        format_version=FORMAT_VERSION,
        version=__version__,
        spec=spec.model_dump(mode="json"),
        seeds=seeds,
        budget_mbps=budget_mbps,
        deadline_ms=deadline,
        points=points,
        best=best,
        no_cooperation=next((point for point in points if not point["message_bytes"]), None),
        notes=[f"Some runs were left out: {message}" for message in dict.fromkeys(refusals)][:5],
    )


def within(
    points: list[Point], budget_mbps: float | None, deadline_ms: float | None
) -> list[Point]:
    budget = math.inf if budget_mbps is None else budget_mbps
    return [
        p
        for p in points
        if p["busiest_mbps"] <= budget and p["modelled_ms"] <= (deadline_ms or math.inf)
    ]


def _ours(scheme: Entrant) -> bool:
    return algorithms.find(scheme.algorithm).__module__.startswith(f"{algorithms.__name__}.")


def _measure(
    base: Spec, tried: list[Entrant], seeds: int, workers: Workers
) -> list[list[dict[str, Any]]]:
    """For each candidate and seed: its status, and the figures of stopping after each round."""
    specs = [
        fitted(base, o).but(seed=base.seed + i, rates="rounds") for o in tried for i in range(seeds)
    ]
    found = {}
    for number, data in workers.run(specs) if specs else ():
        rows = [row for row in data.get("rounds", []) if row["sum_rate"] is not None]
        whole = data["status"] in ("converged", "round_limit")
        rate = data["rate"]["sum"] if whole and rows else 0
        delivery = data["backhaul"]["load"]["delivery"]["busiest_mbps"] / rate if rate else 0
        figures = {
            row["round"]: (
                row["sum_rate"],
                row["p5_rate"],
                row["busiest_mbps"],
                1e3 * row["ready_seconds"],
                row["ready_bytes"],
                row["sum_rate"] * delivery,
            )
            for row in rows * whole
        }
        found[number] = {"status": data["status"], "message": data["message"], "figures": figures}
        errors = [row["error"] or math.inf for row in data.get("rounds", [])]
        found[number]["nearest"] = 1 + errors.index(min(errors)) if errors else 1
    return [[found[i * seeds + seed] for seed in range(seeds)] for i in range(len(tried))]


def _points(
    base: Spec, given: Options, tried: Entrant, seeds: list[dict[int, Any]]
) -> Iterator[Point]:
    spec, options = fitted(base, tried), tried.options
    named = {*given, *options, "algorithm", *["params"] * bool(spec.params)} - {"deadline_ms"}
    kept = spec.model_dump(mode="json", include=named)
    for rounds in sorted(set(seeds[0]).intersection(*seeds)):
        own = {"rounds": rounds} if "tol" in options else {}
        columns = list(zip(*(figures[rounds] for figures in seeds), strict=True))
        rate, p5, mbps, ms, size, delivery = map(fmean, columns)
        yield Point(
            label=_label(tried.label, spec.model_dump(include=set(options)) | own),
            algorithm=tried.label,
            power=spec.power or algorithms.declared(spec.algorithm).power,
            options=kept | own,
            sum_rate=rate,
            sum_rate_band=mean_and_band(list(columns[0]))[1],
            p5_rate=p5,
            busiest_mbps=mbps,
            delivery_mbps=delivery,
            modelled_ms=ms,
            message_bytes=size,
            on_front=False,
        )


def _label(scheme: str, options: Options) -> str:
    words = [scheme, options.get("covariances")]
    size = options.get("strongest")
    words += [f"{size} station{'s' * (size > 1)}" if size else None, options.get("routing")]
    step, power = options.get("floor_step"), options.get("power")
    words += [
        f"floor {step:g}" if step else options.get("codec"),
        power if power != "stream" else None,
    ]
    words += [{True: "precoder", False: "symbols"}.get(options.get("precoder", ""))]
    words += [f"round {options['rounds']}" if "tol" in options else None]
    return ", ".join(filter(None, words))


def _verify(base: Spec, points: list[Point]) -> None:
    with Testbed("inprocess") as here, Testbed("local") as daemons:
        for point in points:
            own = {k: v for k, v in point["options"].items() if k not in FILE_OPTIONS}
            spec = fitted(base, Entrant(own.pop("algorithm"), own, "")).but(rates="none")
            predicted, measured = (DropRunner(t, {}, full=False).run(spec) for t in (here, daemons))
            if measured.status == "failed":
                raise PeerError(f"{point['label']} failed on daemons: {measured.message}")
            point["predicted_bytes"] = predicted.backhaul["message_bytes"]
            point["measured_bytes"] = measured.backhaul["message_bytes"]
            point["measured_wire_bytes"] = measured.backhaul["wire_bytes"]
