"""A frontier's points on real daemons: as they were run, and at the carrier's own size."""

import contextlib

import numpy as np

from bsnode.errors import PeerError, TooLargeError
from orchestrator.api.testbed import DropRunner, Testbed
from orchestrator.api.views import Result
from orchestrator.options.groups import FILE_OPTIONS
from orchestrator.spec import Spec
from orchestrator.studies.frontier_points import Point

MOST_NUMBERS = 3e7  # in a round's channels and terms; beyond, a narrower carrier is run


def verify(base: Spec, point: Point, here: Testbed, daemons: Testbed) -> None:
    own = {name: value for name, value in point["options"].items() if name not in FILE_OPTIONS}
    spec = base.but(**own, rates="none", trace=False, deadline_ms=None)
    symbols = point["options"].get("symbols")
    spec = spec.but(real_time=False, symbols=symbols if isinstance(symbols, int) else spec.symbols)

    def both(small: Spec, large: Spec) -> tuple[Result, Result]:
        predicted = DropRunner(here, {}).run(small)
        measured = DropRunner(daemons, {}).run(large.but(timeout=max(large.timeout, 120)))
        if measured.status == "failed":
            raise PeerError(f"{point['label']} failed on daemons: {measured.message}")
        return predicted, measured

    predicted, measured = both(spec, spec)
    point["predicted_bytes"] = predicted.backhaul["message_bytes"]
    point["measured_bytes"] = measured.backhaul["message_bytes"]
    point["measured_wire_bytes"] = measured.backhaul["wire_bytes"]

    facts, prelog = predicted.scenario, 1 - (spec.pilots or 0) / (spec.coherence_samples or np.inf)
    samples = facts["symbols"]
    if predicted.scheme["output"] == "symbols" and isinstance(spec.symbols, int):
        samples = min(max(1, round(spec.precoder_khz * spec.block_ms * prelog)), 100_000)
    width = facts["streams"] if predicted.scheme["output"] == "rows" else samples
    each = (
        facts["links"]
        * facts["streams"]
        / facts["users"]
        * (facts["antennas"] / facts["stations"] + width)
    )
    count = max(1, int(min(1e3 * spec.bandwidth_mhz / spec.precoder_khz, MOST_NUMBERS / each)))
    drawn = not spec.channel or spec.gains  # a file has its own batch
    count = count if drawn else facts["batch"]
    while count:
        narrower = spec.but(bandwidth_mhz=count * spec.precoder_khz / 1e3 * (1 + 1e-12))
        full = {"batch": count} if drawn else {}
        full |= {"symbols": samples} if isinstance(spec.symbols, int) else {}
        with contextlib.suppress(TooLargeError):
            return _compare(point, *both(narrower, narrower.but(**full)))
        count = count // 2 if drawn else 0


def _compare(point: Point, predicted: Result, measured: Result) -> None:
    """At its own size, a run's Mbit/s are its bytes and nothing else."""
    small, full = (
        {(cable["from"], cable["to"]): cable["mbps"] for cable in result.backhaul["cables"]}
        for result in (predicted, measured)
    )
    point["verified_mhz"] = round(measured.spec["bandwidth_mhz"], 6)
    point["predicted_mbps"], point["measured_mbps"] = (
        max(own.values(), default=0) for own in (small, full)
    )
    errors = [abs(small.get(ends, 0) / mbps - 1) for ends, mbps in full.items() if mbps]
    point["worst_cable_error"] = max(errors, default=0.0)
